"""The live object ignores nothing that it is given without saying so."""

from dataclasses import replace

import numpy as np
import pytest

from estimator import Assumptions, InputError, InputWarning, LiveEstimator
from estimator.filters.calibrating import stream
from estimator.observations import select_rows
from tests import synthetic
from tests.synthetic_systems import piece

pytestmark = pytest.mark.filterwarnings("error::estimator.InputWarning")

START_S = synthetic.START_GPS_S
YEAR_S = 365 * 86_400
TERMS = [{"amplitude_ns": 1.0, "period_s": 6028.0, "peak_gps_s": 0.0}]


def downlink(time_s, **changes):
    return {"time": START_S + time_s, "station": "Boulder", "sv": 7, "residual_ns": 5.0, "sigma_ns": 1.0} | changes


def fed(live, times_s):
    return [live.update(START_S + time_s, downlinks=[downlink(time_s)]) for time_s in times_s][-1]


@pytest.mark.parametrize("name", ["boulder", " BOULDER "])
def test_a_calibrated_station_is_named_in_any_case(tmp_path, name):
    LiveEstimator(calibrated=[name]).save(tmp_path / "state.npz")
    lives = LiveEstimator.load(tmp_path / "state.npz"), LiveEstimator(calibrated=["Boulder"]), LiveEstimator()
    ours, exact, uncalibrated = (fed(live, range(0, 700, 10)).sigma_ns[0] for live in lives)
    assert ours == exact < uncalibrated


def test_a_station_of_exactly_that_spelling_is_the_only_one_calibrated():
    live = LiveEstimator(calibrated=["boulder"])
    with pytest.warns(InputWarning, match="differ only in case"):
        now = live.update(START_S, downlinks=[downlink(0), downlink(0, station="boulder", sv=8)])
    assert now.sigma_ns[1] < now.sigma_ns[0]


@pytest.mark.parametrize("respelt", [{"station": "BOULDER", "sv": "a1"}, {"sv": "A1"}])
def test_a_label_that_changes_its_case_gets_one_warning(respelt):
    live = LiveEstimator(calibrated=["Boulder"])
    live.update(START_S, downlinks=[downlink(0, sv="a1")])
    with pytest.warns(InputWarning, match="differ only in case"):
        live.update(START_S + 10, downlinks=[downlink(10, **respelt)])
    live.update(START_S + 20, downlinks=[downlink(20, **respelt), downlink(20, station="Other", sv=9)])


@pytest.mark.parametrize(("name", "quiet_s"), [("Bolder", 0), ("Svalbard", 600)])
def test_a_calibrated_station_that_is_not_heard_gets_one_warning(name, quiet_s):
    live = LiveEstimator(calibrated=[name])
    if quiet_s:
        fed(live, range(0, quiet_s, 100))
    with pytest.warns(InputWarning, match=f"no downlink has come from a station '{name}'.*Boulder"):
        fed(live, [quiet_s])
    fed(live, [quiet_s + 10, 1000])


def test_feeding_warns_of_a_misspelt_station_too():
    observations = synthetic.observe(np.zeros((80, 2)), [(0, 1)], [(0, 0)])
    with pytest.warns(InputWarning, match="'Hear'"):
        LiveEstimator(10, observations.assumptions, ["Hear", "here"]).feed(observations)


def test_feeding_warns_if_the_defaults_take_the_place_of_the_observations_own_assumptions():
    observations = synthetic.observe(np.zeros((80, 2)), [(0, 1)], [(0, 0)])
    LiveEstimator().feed(replace(observations, assumptions=Assumptions(pass_gap_s=180)))
    with pytest.warns(InputWarning, match="assumptions of their own"):
        LiveEstimator().feed(replace(observations, assumptions=Assumptions(downlink_noise_ns=3)))


@pytest.mark.parametrize(
    "stated",
    [{"assumptions": Assumptions(clocks={"07": {}, "70": {}})}, {"relativity": {"07": TERMS, "70": TERMS}}],
)
def test_a_satellite_that_is_stated_and_not_measured_in_an_orbit_gets_a_warning(stated):
    live = LiveEstimator(60, **stated)
    fed(live, [0, 6000])
    with pytest.warns(InputWarning, match="no measurement has come from SV '70'") as caught:
        fed(live, [6060, 6120])
    assert len(caught) == 1


def test_gnss_satellites_under_the_defaults_for_iridium_get_a_warning():
    with pytest.warns(InputWarning, match="default assumptions suit Iridium"):
        LiveEstimator().update(START_S, downlinks=[downlink(0, sv="G07")])
    LiveEstimator(assumptions=Assumptions()).update(START_S, downlinks=[downlink(0, sv="G07")])


@pytest.mark.parametrize("before", [[], [downlink(0, sv=8)]])
def test_a_misspelt_column_in_any_row_gets_a_warning(before):
    with pytest.warns(InputWarning, match="'elevation' is not read. If it is 'elevation_deg'"):
        LiveEstimator().update(START_S, downlinks=[*before, downlink(0, elevation=30.0, snr=40.0)])


@pytest.mark.parametrize("column", ["Time", "time_utc", "timestamp"])
def test_a_misspelt_time_does_not_silently_become_that_of_the_epoch(column):
    row = {column: START_S - 5, "sv": 7, "offset_ns": 1.0}
    with pytest.warns(InputWarning, match=f"'{column}' is not read. If it is 'time'"):
        LiveEstimator().update(START_S, onboard=[row])
    LiveEstimator().update(START_S, onboard=[row | {"time": START_S}])


def test_an_integer_too_large_for_a_float_is_refused():
    with pytest.raises(InputError, match="not in GPS seconds"):
        LiveEstimator().update(10**400)
    with pytest.raises(InputError, match=r"downlinks, row 0: .*too large"):
        LiveEstimator().update(START_S, downlinks=[downlink(0, residual_ns=10**400)])


def stored(live, path):
    live.save(path)
    with np.load(path) as arrays:
        return {name: array.tobytes() for name, array in arrays.items()}


@pytest.mark.parametrize(
    "rows",
    [
        {"downlinks": [downlink(3 * YEAR_S, station="Other", sv=9)]},
        {"crosslinks": [{"time": START_S + YEAR_S, "sv_a": 7, "sv_b": 9, "kind": "in_plane", "offset_ns": 1.0}]},
        {"onboard": [{"time": START_S + YEAR_S, "sv": 7, "offset_ns": 1.0}]},
    ],
)
def test_a_row_dated_years_ahead_leaves_no_trace(tmp_path, rows):
    live, untouched = LiveEstimator(), LiveEstimator()
    fed(live, [0])
    fed(untouched, [0])
    with pytest.warns(InputWarning, match="over a day after .* are not used.* Number of such rows: 1"):
        live.update(START_S + 10, **rows)
    untouched.update(START_S + 10)
    assert stored(live, tmp_path / "a.npz") == stored(untouched, tmp_path / "b.npz")


def test_such_a_row_in_a_stored_state_is_dropped_and_one_that_is_nearly_due_is_kept(tmp_path, monkeypatch):
    live, untouched = LiveEstimator(), LiveEstimator()
    with (
        monkeypatch.context() as earlier_release,
        pytest.warns(InputWarning, match="are kept until the filter reaches"),
    ):
        earlier_release.setattr(stream, "_LONGEST_WAIT_S", np.inf)
        live.update(START_S, downlinks=[downlink(0), downlink(600), downlink(YEAR_S)])
    live.save(tmp_path / "old.npz")
    with pytest.warns(InputWarning, match="are not used.* Number of such rows: 1"):
        live = LiveEstimator.load(tmp_path / "old.npz")
    untouched.update(START_S, downlinks=[downlink(0), downlink(600)])
    assert stored(live, tmp_path / "a.npz") == stored(untouched, tmp_path / "b.npz")


def test_a_piece_with_only_the_last_epoch_returns_its_estimates_again():
    observations = synthetic.observe(np.zeros((80, 2)), [(0, 1)], [(0, 0)])
    live = LiveEstimator(assumptions=observations.assumptions)
    before, last = live.feed(observations), piece(observations, 79, 80)
    links = replace(last.crosslinks, offset_ns=np.full((1, 1), np.nan))
    again = live.feed(replace(last, crosslinks=links, downlinks=select_rows(last.downlinks, last.downlinks.time_s > 0)))
    np.testing.assert_allclose(again.bias_ns, before.bias_ns[-1:])
    np.testing.assert_allclose(again.sigma_ns, before.sigma_ns[-1:])
