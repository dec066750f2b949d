"""The user on the ground and the time scale, given made-up estimates whose errors are known."""

from dataclasses import replace
from types import SimpleNamespace

import allantools
import numpy as np
import pytest
from allantools import mask as itu

import igps_sim
from estimator import Estimates
from estimator.ranging import LIGHT_M_PER_NS, MARGIN
from estimator.support.clock_model import Densities, process_noise, transition
from igps_sim.geometry.layout import turned
from igps_sim.scenario.inputs import Inputs
from igps_sim.scenario.system import EARTH_RADIUS_M
from igps_sim.scoring.metrics import assess
from igps_sim.simulation.error_sources import OrbitErrors
from igps_sim.users.broadcast import map_places, radial_weight
from igps_sim.users.receiver import IDLE, Design, ReceiverMeasurements, filter_receiver_clock
from igps_sim.users.timing import MASKS, code_cells, limit_ns, simulate_sky
from tests.helpers import NO_ERRORS, SMALL, allowing, rms, rms_bound, run, scenario, world

pytestmark = allowing("no station has a usable pass")

MEDIUM_ORBIT = {
    "constellation": {"pattern": "delta", "planes": 3, "slots": 8, "inclination_deg": 55, "altitude_km": 20200},
    "clocks": {"type": "rubidium", "adjustments": {"enabled": False}},
    "duration_hours": 3,
    "step_s": 60,
    "stations": 0,
    "users.correction_age_s": 0,
}
RECEIVER = {"users.receivers": [{"site": "Boulder", "clock": "ocxo"}]}
ATOMIC = {1: {"type": "maser"}, 9: {"type": "maser"}}


def bench(*settings):
    geometry, observations, truth = world(*settings)

    def assessed(error_ns=0.0, *overrides, **fields):
        estimates = replace(Estimates(truth.signal_ns + error_ns, np.full_like(truth.signal_ns, 0.1)), **fields)
        return assess(scenario(*settings, *overrides), geometry, Inputs(), observations, truth, estimates, True)

    return SimpleNamespace(geometry=geometry, truth=truth, assessed=assessed, shape=truth.signal_ns.shape)


@pytest.fixture(scope="module")
def quiet():
    return bench(NO_ERRORS, MEDIUM_ORBIT)


def at_boulder(quiet, error_ns=0.0, *overrides, **fields):
    return quiet.assessed(error_ns, RECEIVER, *overrides, **fields).service.receivers["Boulder"]


def test_an_error_common_to_the_fleet_passes_whole_into_time_and_not_into_position(quiet):
    found = quiet.assessed(50.0, RECEIVER, {"users.positioning": True, "requirement_on": "user_time"})
    assert found.service.receivers["Boulder"].error_ns[45:] == pytest.approx(-50.0, abs=0.1)
    assert found.metrics.judged_error_ns == pytest.approx(50.0, abs=0.1)
    assert found.metrics.ranging_error_m == pytest.approx(50.0 * LIGHT_M_PER_NS)
    assert found.metrics.fix_share > 0.95
    assert found.metrics.position_error_p95_m == pytest.approx(0.0, abs=1e-6)


def test_a_receiver_leaves_out_flagged_satellites_and_coasts_without_any(quiet):
    bad = np.arange(24) % 2 == 0
    usable = np.broadcast_to(~bad, quiet.shape).copy()
    assert at_boulder(quiet, 0.3 * bad, usable=usable).rms_ns < 0.3 * at_boulder(quiet, 0.3 * bad).rms_ns
    usable[:] = True
    usable[100:130] = False
    timing = at_boulder(quiet, 1e3 * ~usable, usable=usable)
    assert timing.longest_gap_s == 1800.0
    assert 0.2 < np.abs(timing.error_ns[100:130]).max() < 5 * np.sqrt(2) * 1800 * 3.4e-3  # √2 τ σ_y(τ), five times
    assert np.abs(timing.error_ns[130:]).max() < 0.2


def test_a_receiver_refuses_one_wild_satellite_follows_them_all_and_knows_no_future(quiet):
    late = (np.arange(quiet.shape[0]) >= 100)[:, None]
    assert at_boulder(quiet, 1e3 * late * (np.arange(24) % 5 == 0)).largest_ns < 0.2
    stepped = at_boulder(quiet, 1e3 * late)
    assert stepped.error_ns[110:] == pytest.approx(-1e3, abs=0.5)
    np.testing.assert_array_equal(stepped.error_ns[:100], at_boulder(quiet).error_ns[:100])


def test_the_receivers_filter_is_the_best_linear_estimate():
    """Against the conditional mean from the joint covariance of one pass and the gap after it."""
    epochs = 40
    time_s = 10.0 * np.arange(1, epochs + 1)
    design = Design(10.0, Densities(0.1, 1e-4), np.array([100.0, 0.1, 1e-5]), 5.0, np.array([np.inf, 200.0]), 60.0)
    generator = np.random.default_rng(1)
    sizes_ns = generator.uniform(1.0, 9.0, (epochs, 2))
    lags_s = np.abs(time_s - time_s[:, None])
    prior = np.diag(design.prior_sigmas**2)
    states = [transition(t) @ prior @ transition(t).T + process_noise(design.densities, t) for t in time_s]
    clock = np.array([[(transition(lags_s[i, j]) @ states[min(i, j)])[0, 0] for j in range(40)] for i in range(40)])
    joint = clock + 9.0 * np.exp(-lags_s / 600.0) + 25.0 * np.eye(epochs)
    for size_ns, decay_s in zip(sizes_ns.T, design.error_times_s, strict=True):
        joint += np.outer(size_ns, size_ns) * np.exp(-lags_s / decay_s)
    offset_ns = np.linalg.cholesky(joint) @ generator.standard_normal(epochs)
    satellite = np.where(np.arange(epochs) < 30, 7, IDLE)[:, None]
    measured = ReceiverMeasurements(satellite, offset_ns[:, None], np.full((epochs, 1), 3.0), sizes_ns[:, None])
    expected_ns = clock[29:, :30] @ np.linalg.solve(joint[:30, :30], offset_ns[:30])
    assert filter_receiver_clock(measured, design)[0][29:] == pytest.approx(expected_ns, abs=1e-6)


def test_a_receiver_suffers_the_errors_that_a_station_at_its_place_does(quiet):
    def sky(overrides):
        given = scenario(NO_ERRORS, MEDIUM_ORBIT, RECEIVER, overrides)
        orbit_errors = OrbitErrors(given, geometry, np.zeros(given.epochs, bool))
        return simulate_sky(given, given.users.receivers[0], geometry, orbit_errors)

    geometry = quiet.geometry
    noisy = sky({"downlinks.noise_ns": 600}).error_ns
    assert rms(noisy) == pytest.approx(600 / np.sqrt(60), rel=rms_bound(len(noisy)))
    slow = {
        "ephemeris.error_m": 20,
        "downlinks.troposphere_removed": 0.5,
        "downlinks.ionosphere_mean_ns": 4,
        "downlinks.ionosphere_daily_ns": 18,
    }
    _, observations, truth = world(NO_ERRORS, MEDIUM_ORBIT, slow, {"stations": 1})
    samples = observations.downlinks
    at_epochs = samples.time_s % 60 == 0
    where = ((samples.time_s[at_epochs] / 60).astype(int), samples.satellite[at_epochs])
    seen = sky(slow)
    assert (seen.sample != IDLE).sum() == pytest.approx(at_epochs.sum(), abs=1)
    station_ns = samples.residual_ns[at_epochs] + truth.signal_ns[where]
    assert seen.error_ns[seen.sample[where]] == pytest.approx(station_ns, abs=0.1)


def test_mtie_tdev_and_the_verdicts_are_those_of_allantools(quiet):
    verdicts = []
    for noise_ns in (1, 60, 600):
        timing = at_boulder(quiet, 0.0, {"downlinks.noise_ns": noise_ns, "users.receivers.0.clock": "tcxo"})
        phase_s = 1e-9 * timing.error_ns[45:]
        assert 12 * timing.tdev.tau_s[-1] <= timing.mtie.tau_s[-1] == 60 * (len(phase_s) - 1)
        meets = np.abs(phase_s).max() <= 100e-9
        for curve, oracle, limit in (
            (timing.mtie, allantools.mtie, itu.prtcA_mtie),
            (timing.tdev, allantools.tdev, itu.prtcA_tdev),
        ):
            tau_s, size_s, *_ = oracle(phase_s, 1 / 60, taus=curve.tau_s[:-1] + 1e-6)
            assert curve.size_ns[:-1] == pytest.approx(1e9 * size_s, rel=1e-9)
            meets &= all(size_s <= list(map(limit, tau_s)))
        assert timing.mtie.size_ns[-1] == pytest.approx(1e9 * np.ptp(phase_s))
        assert timing.meets("PRTC-A") == meets
        verdicts.append(meets)
    assert verdicts[0] != verdicts[-1]


@pytest.mark.parametrize(("name", "oracle"), [("PRTC-A", "prtcA"), ("PRTC-B", "prtcB"), ("ePRTC", "eprtc")])
def test_the_masks_are_those_of_allantools(name, oracle):
    for kind in ("mtie", "tdev"):
        segments = getattr(MASKS[name], kind)
        tau_s = np.geomspace(0.5, min(segments[-1].until_s, 1e6), 200)
        expected_ns = [1e9 * getattr(itu, f"{oracle}_{kind}")(each) for each in tau_s]
        assert limit_ns(segments, tau_s) == pytest.approx(expected_ns, rel=1e-9)


def test_code_cells_cover_the_time_error_and_never_exceed_the_code():
    assert [code_cells(each) for each in (0, 244, 245, 733, 734, 1e4, 1e7)] == [1, 1, 3, 3, 5, 41, 2046]


def test_the_ranging_weights_are_the_published_ones():
    weights = radial_weight(EARTH_RADIUS_M + 1e3 * np.array([780, 1200, 20200]), 0.0)
    assert weights == pytest.approx([0.535, 0.618, 0.979], abs=1e-3)


def test_ranging_and_position_errors_are_those_of_ranges_worked_out_in_full(quiet):
    geometry = quiet.geometry
    error_ns = np.random.default_rng(2).normal(0.0, 10.0, 24)
    found = quiet.assessed(error_ns, {"users.positioning": True, "ephemeris.error_m": 20}).service.positioning
    never_lost = np.zeros(len(geometry.time_s), bool)
    told_m = OrbitErrors(scenario({"ephemeris.error_m": 20}), geometry, never_lost).ephemeris().position_teme_m
    squares_m2 = []
    for row in range(MARGIN + 45, MARGIN + 181, 5):
        up = turned(map_places(), geometry.ephemeris.earth_angle_rad[row])
        sight_m = geometry.ephemeris.position_teme_m[:, row] - EARTH_RADIUS_M * up[:, None]
        range_m = np.linalg.norm(sight_m, axis=2)
        seen = np.einsum("psi,pi->ps", sight_m, up) >= range_m * np.sin(np.radians(8.2))
        measured_m = range_m + LIGHT_M_PER_NS * error_ns
        wrong_m = measured_m - np.linalg.norm(told_m[:, row] - EARTH_RADIUS_M * up[:, None], axis=2)
        squares_m2 += (wrong_m[seen] ** 2).tolist()
    assert found.ranging_error_m == pytest.approx(np.sqrt(np.mean(squares_m2)), rel=0.01)
    for place in (100, 700):  # of the last epoch, by Gauss–Newton from the centre of the Earth
        fix_m = np.zeros(4)
        for _ in range(8):
            towards_m = told_m[seen[place], row] - fix_m[:3]
            distance_m = np.linalg.norm(towards_m, axis=1)
            rows = np.column_stack([-towards_m / distance_m[:, None], np.ones(len(distance_m))])
            fix_m += np.linalg.lstsq(rows, measured_m[place, seen[place]] - distance_m - fix_m[3], rcond=None)[0]
        expected_m = np.linalg.norm(fix_m[:3] - EARTH_RADIUS_M * up[place])
        assert found.position_error_m[-1].ravel()[place] == pytest.approx(expected_m, rel=1e-3)


def test_a_time_scale_of_known_weights_is_measured_as_such():
    steered = {"clocks.overrides": ATOMIC, "clocks.adjustments": {"enabled": True, "interval_hours": 2}}
    settings = (MEDIUM_ORBIT, {"duration_hours": 16, "time_scale": True, "clocks.relativity": False})
    free = bench(*settings, {"clocks.overrides": ATOMIC})
    weights = np.random.default_rng(3).dirichlet(np.ones(24))
    scale_ns = free.truth.clock_ns @ weights
    scale = bench(*settings, steered).assessed(-scale_ns[:, None]).time_scale
    assert scale.weights.fitted == pytest.approx(weights, abs=1e-6)
    for ours, oracle in zip(scale.scale, (allantools.oadev, allantools.tdev, allantools.mtie), strict=True):
        expected = oracle(1e-9 * scale_ns[240:], 1 / 60, taus=scale.tau_s + 1e-6)[1]
        assert ours == pytest.approx(expected * (1.0 if oracle is allantools.oadev else 1e9), rel=1e-6, abs=0.0)
    maser = 5e-13**2 / 60 + 7e-15**2
    rubidium = 1e-11**2 / 60 + 2.5e-13**2
    assert scale.ideal.adev[0] == pytest.approx((2 / maser + 22 / rubidium) ** -0.5, rel=rms_bound(480), abs=0.0)
    assert scale.best_clock.adev[0] == pytest.approx(maser**0.5, rel=rms_bound(480), abs=0.0)


def test_the_links_noise_in_a_ring_is_its_closed_form():
    """Two opposite clocks of a ring of n carry the scale. Each arc then bears a current linear in place."""
    ring = {"constellation": {"planes": 1, "slots": 16}, "clocks.type": "tcxo", "clocks.overrides": ATOMIC}
    scale = bench(MEDIUM_ORBIT, ring, {"time_scale": True}).assessed().time_scale
    currents = (np.arange(8) - 3.5) / 16
    assert scale.link_adev == pytest.approx(
        np.sqrt(3 * 2 * np.sum(currents**2)) * 2e-9 / scale.tau_s, rel=1e-3, abs=0.0
    )
    assert scale.over_ideal is None


def test_links_add_no_noise_to_an_ensemble_of_equal_clocks():
    """The ideal weights are then those of the plain mean, and their rounding error must not be reported as noise."""
    result = run(MEDIUM_ORBIT, {"constellation": {"planes": 1, "slots": 13}, "time_scale": True, "filters": "paper"})
    scale = result.summary()["time_scale"]["paper"]
    assert scale["link_adev"] == [0.0] * len(scale["tau_s"])
    assert result.figure("time_scale").axes[0].get_ylim()[0] > 0.01 * min(scale["ideal_ensemble"]["adev"])


def test_a_run_stores_and_draws_what_was_asked_for_and_nothing_otherwise():
    name = "<b>$a$"
    asked = {
        "users": {
            "receivers": ["Svalbard", {"site": name, "latitude_deg": 80, "longitude_deg": 0}],
            "positioning": True,
        },
        "time_scale": True,
    }
    result = run(SMALL, {"filters": "paper"}, asked)
    stored = result.to_xarray().user_time_error_ns
    assert stored.dims == ("filter", "receiver", "time")
    largest_ns = result.summary()["receivers"][name]["paper"]["max_time_error_ns"]
    assert float(abs(stored.sel(receiver=name)).max()) == largest_ns
    assert all(result.figure(each).axes for each in ("masks", "time_scale"))
    plain = run(SMALL, {"filters": "paper"})
    assert plain.metrics["paper"].signal_error_2sigma_ns == result.metrics["paper"].signal_error_2sigma_ns
    assert result.summary().keys() - plain.summary().keys() == {"receivers", "positioning", "time_scale"}


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"users.receivers": ["Bolder"]}, "not a built-in site.*Boulder"),
        ({"users.receivers": ["Guam", "guam"]}, "appears twice"),
        ({"users.receivers": [{"site": "Home", "latitude_deg": 3}]}, "both latitude_deg and longitude_deg"),
        ({"requirement_on": "user_time"}, "needs a receiver"),
        ({"requirement_on": "broadcast", "filters": "smoothed"}, "none of the filters works in real time"),
        ({"requirement_on": "broadcast", "users.correction_age_s": 3000}, "Raise duration_hours"),
    ],
)
def test_what_cannot_be_answered_is_refused(overrides, message):
    with pytest.raises(igps_sim.InputError, match=message):
        run(SMALL, overrides)
