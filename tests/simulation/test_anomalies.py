"""What the simulator does for mixed fleets, failing parts and links between epochs."""

import numpy as np
import pytest

import igps_sim
from estimator.support.errors import InputError
from igps_sim.estimation import design_assumptions
from igps_sim.geometry.layout import fleet_of
from igps_sim.preflight import check_scenario
from igps_sim.scenario.inputs import Inputs
from tests.helpers import NO_ERRORS, ROOT, rms, rms_bound, scenario, world

TWO_RINGS = {
    "constellation": {"pattern": "star", "planes": 2, "slots": 8, "inclination_deg": 80, "altitude_km": 1500},
    "duration_hours": 1,
    "step_s": 30,
    "stations": 4,
    "onboard_gnss.share": 0.25,
    "filters": "calibrating",
}
QUIET = {"white_adev_1s": 0, "flicker_adev": 0, "random_walk_adev_1000s": 0, "drift_per_day": 0, "relativity": False}


def told(*overrides):
    given = scenario(*overrides)
    return design_assumptions(given, fleet_of(given, Inputs()), Inputs())


def mix(fleet, other, svs, **keys):
    return {"clocks.type": fleet, "clocks.overrides": {sv: {"type": other, **keys} for sv in svs}}


def test_each_clock_is_told_what_a_whole_fleet_of_its_kind_would_be():
    mixed = told(TWO_RINGS, mix("tcxo", "rubidium", [3]))
    assert list(mixed.clocks) == ["3"]
    assert mixed.of_clock("3") == told(TWO_RINGS, {"clocks.type": "rubidium"})
    assert mixed.of_clock("4") == told(TWO_RINGS, {"clocks.type": "tcxo"})
    assert mixed.of_clock("3").adjustment_size_ns < mixed.adjustment_size_ns


@pytest.mark.parametrize("atomic", [2, 8])
def test_every_spelling_of_a_fleet_is_one_world(atomic):
    few = range(1, atomic + 1)
    rest = range(atomic + 1, 17)
    _, one, truth = world(TWO_RINGS, mix("tcxo", "rubidium", few))
    _, other, same_truth = world(TWO_RINGS, mix("rubidium", "tcxo", rest))
    assert one.assumptions.model_dump_json() == other.assumptions.model_dump_json()
    np.testing.assert_array_equal(truth.signal_ns, same_truth.signal_ns)
    np.testing.assert_array_equal(one.crosslinks.offset_ns, other.crosslinks.offset_ns)


def test_surprises_are_not_told():
    assert told(TWO_RINGS, mix("tcxo", "rubidium", range(1, 13), told=False)) == told(
        TWO_RINGS, {"clocks.type": "tcxo"}
    )
    assert not told().clocks
    assert not told({"clocks.overrides.80.built_in": False}).clocks
    assert told({"clocks.overrides.80.told": True}).of_clock("80").clock_flicker_adev == 8e-12
    assert not igps_sim.load_scenario(ROOT / "tests/stored/1/run/scenario.yaml").clocks.is_told("80")


def test_a_fleet_wide_assumption_mistunes_every_clock_and_a_clocks_own_wins():
    wrong = {"assumptions": {"clock_flicker_adev": 7e-11, "clocks": {"05": {"clock_flicker_adev": 1e-13}}}}
    assumed = told(TWO_RINGS, mix("tcxo", "rubidium", [3]), wrong)
    assert [assumed.of_clock(sv).clock_flicker_adev for sv in "345"] == [7e-11, 7e-11, 1e-13]
    assert assumed.of_clock("3").clock_white_adev_1s == 1e-11
    with pytest.raises(InputError, match=r"clocks\.5: unknown key.*clock_flicker_adev"):
        scenario({"assumptions.clocks.5.clock_flicker": 1e-12})


def changes(anomaly, *overrides):
    """The world without the anomaly, and what it adds to each thing."""
    keys = (TWO_RINGS, {"crosslinks.uwp": True, "downlinks.phase": True}, *overrides)
    worlds = [world(*keys, {"faults.anomalies": each}) for each in ([], [anomaly])]
    before, after = (
        {
            "clock": truth.clock_ns,
            "signal": truth.signal_ns,
            "links": seen.crosslinks.offset_ns,
            "uwp": seen.crosslinks.uwp_ns,
            "downlinks": seen.downlinks.residual_ns,
            "phase": seen.downlinks.phase_ns,
            "onboard": seen.onboard.offset_ns,
        }
        for _, seen, truth in worlds
    )
    return worlds[0][1], {name: after[name] - before[name] for name in before}


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("part", ["clock", "transmitter", "link", "station", "receiver"])
def test_an_anomaly_moves_what_its_part_touches_and_nothing_else(part, named):
    seen = world(TWO_RINGS)[1]
    links = seen.crosslinks
    down = seen.downlinks
    in_window = (down.time_s > 1000) & (down.time_s < 2600)
    sample = np.flatnonzero(in_window & np.isin(down.satellite, seen.onboard.satellite))[0]
    name = {
        "link": {"sv_a": seen.satellites[links.satellite_b[2]], "sv_b": seen.satellites[links.satellite_a[2]]},
        "station": {"station": seen.stations[down.station[sample]]},
    }.get(part, {"sv": seen.satellites[down.satellite[sample]]})
    anomaly = {"part": part, "start_hours": 0.251, "duration_hours": 0.5, "step_ns": 100, "ramp_ns_per_hour": -36}
    seen, found = changes(anomaly | (name if named else {}), {"crosslinks.between_epochs": True})

    def error_ns(time_s):
        return (time_s > 903.6) * (time_s < 2703.6) * (100 - 0.01 * (time_s - 903.6))

    satellite = (np.arange(16) == down.satellite[sample]) | (not named)
    station = (part == "station") * ((down.station == down.station[sample]) | (not named))
    link = (part == "link") * (-1.0 * (np.arange(len(links.satellite_a)) == 2) if named else 1.0)
    clock = 1.0 * satellite * (part == "clock")
    signal = 1.0 * satellite * (part in ("clock", "transmitter"))
    receiver = (satellite * (part in ("clock", "receiver")))[seen.onboard.satellite]
    time_s = seen.time_s[:, None]
    on_links = error_ns(time_s - seen.crosslinks.age_s) * (link + clock[links.satellite_a] - clock[links.satellite_b])
    on_links[np.isnan(seen.crosslinks.offset_ns)] = np.nan
    on_ground = error_ns(down.time_s) * (station - signal[down.satellite])
    expected = {
        "clock": error_ns(time_s) * clock,
        "signal": error_ns(time_s) * signal,
        "onboard": error_ns(time_s) * receiver,
        **dict.fromkeys(["links", "uwp"], on_links),
        **dict.fromkeys(["downlinks", "phase"], on_ground),
    }
    assert max(np.nanmax(np.abs(each)) for each in expected.values()) > 80
    for thing, values_ns in expected.items():
        np.testing.assert_allclose(found[thing], values_ns, atol=1e-6, err_msg=thing)


def test_truth_lists_only_anomalies_that_happen():
    idle = [{"step_ns": 0}, {"step_ns": 5, "duration_hours": 0}, {"step_ns": 5, "start_hours": 2}]
    listed = [{"part": "clock", **each} for each in [*idle, {"step_ns": 7}]]
    assert [each.step_ns for each in world(TWO_RINGS, {"faults.anomalies": listed})[2].anomalies] == [7]


@pytest.mark.parametrize(
    ("anomaly", "more", "message"),
    [
        ({"part": "antenna"}, {}, "part: must be 'clock'"),
        ({"part": "clock", "step_ns": None}, {}, "give step_ns, ramp_ns_per_hour or both"),
        ({"part": "station", "sv": 3}, {}, "identified by station, not by sv"),
        ({"part": "link", "sv_a": 3}, {}, "both sv_a and sv_b"),
        ({"part": "link", "sv_a": 3, "sv_b": 3}, {}, "must differ"),
        ({"part": "link", "sv_a": 1, "sv_b": 5}, {}, "never linked to SV 5. Its partners are: 2, "),
        ({"part": "clock", "sv": 99}, {}, "there is no '99'"),
        ({"part": "station", "station": "Bolder"}, {}, "Boulder"),
        ({"part": "station"}, {"stations": 0}, "no stations"),
        ({"part": "receiver", "sv": 2}, {}, "SV 2 carries no GNSS receiver. The satellites that carry one are: 1, "),
        ({"part": "receiver"}, {"onboard_gnss.share": 0}, "Set onboard_gnss.share"),
    ],
)
def test_a_wrong_anomaly_is_refused_with_its_cause(anomaly, more, message):
    def attempt():
        keys = (TWO_RINGS, more, {"faults.anomalies": [{"step_ns": 1} | anomaly]})
        check_scenario(scenario(*keys), Inputs())
        world(*keys)

    with pytest.raises(InputError, match=message):
        attempt()


def test_a_link_between_epochs_reads_the_clocks_at_its_own_time():
    keys = {
        "clocks": QUIET | {"frequency_offset": 1e-8, "adjustments.enabled": False},
        "crosslinks.between_epochs": True,
    }
    _, seen, truth = world(TWO_RINGS, NO_ERRORS, keys)
    links = seen.crosslinks
    apart_ns = truth.clock_ns[:, links.satellite_a] - truth.clock_ns[:, links.satellite_b]
    rate_ns_per_s = (apart_ns[1] - apart_ns[0]) / 30
    assert np.nanmax(np.abs(links.offset_ns - (apart_ns - links.age_s * rate_ns_per_s))) < 1e-5
    assert rms(links.offset_ns - apart_ns) > 100
    assert 0 < links.age_s.min() < links.age_s.max() < 30
    assert np.isnan(links.offset_ns[0]).all()
    assert world(TWO_RINGS)[1].crosslinks.age_s is None


def test_white_frequency_noise_goes_on_between_epochs():
    clocks = QUIET | {"white_adev_1s": 1e-9, "frequency_offset": 0, "adjustments.enabled": False}
    _, seen, truth = world(TWO_RINGS, NO_ERRORS, {"clocks": clocks, "crosslinks.between_epochs": True})
    links = seen.crosslinks
    apart_ns = truth.clock_ns[:, links.satellite_a] - truth.clock_ns[:, links.satellite_b]
    # Each of two clocks walks by 1 ns² a second. Links share clocks, so half are counted as independent.
    walked = (links.offset_ns - apart_ns) / np.sqrt(2.0 * links.age_s)
    assert rms(walked) == pytest.approx(1.0, rel=rms_bound(np.isfinite(walked).sum() / 2))
