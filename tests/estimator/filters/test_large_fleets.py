"""The faster method against the exact filter, and word of a long run's progress."""

from dataclasses import replace
from itertools import count

import numba
import numpy as np
import pytest

from benchmarks.drawn import draw_system
from estimator import InputWarning, estimate
from estimator.support.progress import COMPILING, progress_said, reached
from igps_sim.scoring.metrics import measured_satellites
from tests.helpers import allowing, rms, run, world

RINGS = {"duration_hours": 4, "constellation.planes": 3, "constellation.node_spacing_deg": 31.6}
GOOD_GROUND = {
    "downlinks.noise_ns": 60,
    "downlinks.multipath_ns": 3,
    "downlinks.ionosphere_ns": 1,
    "ephemeris.error_m": 2,
}
CUT_OFF = {"faults.satellite_cutoffs": {"sv": 3, "start_hours": 1.5, "duration_hours": 1}}


@pytest.mark.parametrize(
    "overrides",
    [CUT_OFF, {"crosslinks.cross_plane": False, "crosslinks.uwp": True}, {"onboard_gnss.share": 0.2}],
    ids=["one leaves and returns", "separate rings with UWP", "receivers"],
)
@allowing("faster method")
def test_the_faster_method_stays_close_to_the_exact_filter(overrides):
    _, observations, truth = world(RINGS, overrides, {"clocks.overrides": {}})
    fast, exact = (estimate(observations, exact_satellites=most) for most in (1, 100))
    settled = slice(720, None)
    # An optimal filter's error is independent of any other's gap from it, so a gap of 0.35σ costs 6 %.
    assert rms(((fast.bias_ns - exact.bias_ns) / exact.sigma_ns)[settled]) < 0.35
    assert 0.95 < np.median((fast.sigma_ns / exact.sigma_ns)[settled]) < 1.1
    worst, at_best = (np.abs((each.bias_ns - truth.signal_ns) / each.sigma_ns).max() for each in (fast, exact))
    assert worst < max(6.0, 1.1 * at_best)  # a clock may step while it is cut off
    always_linked = [[step[:2] for step in each.steps if step.satellite != 2] for each in (fast, exact)]
    assert always_linked[0] == always_linked[1] != []


def test_planes_that_few_links_join_stay_close_to_the_exact_filter():
    observations = world({"duration_hours": 5, "crosslinks.cutoff_latitude_deg": 20})[1]
    fast, exact = (estimate(observations, exact_satellites=most) for most in (1, 100))
    assert rms(((fast.bias_ns - exact.bias_ns) / exact.sigma_ns)[720:]) < 0.6
    np.testing.assert_array_equal(estimate(observations).bias_ns, exact.bias_ns)  # that gap is not worth the speed


def test_it_takes_over_what_the_exact_filter_has_learnt_when_the_fleet_grows():
    late = [{"sv": sv, "start_hours": 0, "duration_hours": 3} for sv in range(1, 5)]
    observations = world(RINGS, {"faults.satellite_cutoffs": late, "clocks.overrides": {}})[1]
    fast, exact = (estimate(observations, exact_satellites=most) for most in (30, 100))
    np.testing.assert_array_equal(fast.bias_ns[:1080], exact.bias_ns[:1080])
    assert 0.0 < rms(((fast.bias_ns - exact.bias_ns) / exact.sigma_ns)[1080:]) < 0.35


def test_the_exact_filter_is_kept_where_downlinks_are_as_good_as_links():
    observations = world(RINGS, GOOD_GROUND, {"duration_hours": 1})[1]
    np.testing.assert_array_equal(estimate(observations).bias_ns, estimate(observations, exact_satellites=100).bias_ns)
    with pytest.warns(InputWarning, match="33 satellites linked.* raise the option exact_satellites"):
        estimate(observations, exact_satellites=30)


@allowing("has failed")
def test_only_a_downlink_that_agrees_vouches_for_a_clock_between_its_links():
    in_turn = {"crosslinks.interval_s": 120, "downlinks.noise_ns": 30, "duration_hours": 0.5, "stations": 16}
    observations = world(RINGS, in_turn, {"assumptions.adjustment_size_ns": 2e4})[1]
    assumed, downlinks = observations.assumptions, observations.downlinks
    unseen, heard = ~measured_satellites(observations), np.zeros((182, 33), bool)
    heard[np.ceil(downlinks.time_s / 10.0).astype(int), downlinks.satellite] = True
    unseen = unseen & np.roll(unseen, 1, axis=0) & (np.arange(181) >= 60)[:, None]
    now, before = heard[:181], np.roll(heard[:181], 1, axis=0)
    # Since its last link, any clock may have been adjusted: the variance of that grows by size² / interval a second.
    least_ns = assumed.adjustment_size_ns * np.sqrt(20.0 / (3600.0 * assumed.adjustment_interval_hours))
    sigma_ns = estimate(observations, block_s=10, exact_satellites=1).sigma_ns
    assert sigma_ns[unseen & ~now & ~before].min() > least_ns > np.median(sigma_ns[unseen & now])

    epoch, satellite = np.argwhere(unseen & now & before & (sigma_ns < least_ns))[0]
    stepped = (downlinks.satellite == satellite) & (downlinks.time_s > 10.0 * epoch - 5.0)
    disagreeing = replace(downlinks, residual_ns=downlinks.residual_ns + 2e4 * stepped)
    estimates = estimate(replace(observations, downlinks=disagreeing).until(epoch), block_s=10, exact_satellites=1)
    # The downlinks of the epoch before did agree, so one epoch and a part of another are unchecked.
    assert estimates.sigma_ns[epoch, satellite] > least_ns / np.sqrt(2.0)
    assert not estimates.usable[epoch, satellite]


def test_a_long_wait_is_said_with_the_time_left_and_a_short_one_is_not():
    said, seconds = [], count(step=4)
    with progress_said(said.append, lambda: next(seconds)):
        for share in (0.2, 0.6, 1.0, 0.01, 0.02, 0.03, 0.04, 0.05):
            reached(share)
    assert said == ["Filtering: 4%, 0:06:24 left"]


@pytest.mark.parametrize("name", ["paper", "calibrating"])
def test_filters_say_how_far_they_have_got(name, monkeypatch):
    observations, said, seconds = world(RINGS, {"duration_hours": 1})[1], [], count(step=10)
    whole = estimate(observations, name)
    monkeypatch.setattr("estimator.filters.paper._WORK_AT_ONCE", 50 * 33**3)
    monkeypatch.setattr("estimator.filters.calibrating.stream._SAMPLES_AT_ONCE", 1)
    with progress_said(said.append, lambda: next(seconds)):
        np.testing.assert_allclose(estimate(observations, name).bias_ns, whole.bias_ns, rtol=0, atol=1e-6)
    assert len(said) >= 3


def test_compiling_is_said_once_and_running_compiled_code_is_not():
    said, double = [], numba.njit(lambda value: 2 * value)
    with progress_said(said.append):
        assert (double(1), double(1.5)) == (2, 3.0)
    with progress_said(said.append):
        assert double(2) == 4
    assert said == [COMPILING]


def test_the_frequencies_of_atomic_clocks_do_not_become_overconfident():
    """Their own noise is too small to make the filter forget a link error that it has counted many times."""
    rubidium = {"white_adev_1s": 5e-12, "flicker_adev": 5e-14, "random_walk_adev_1000s": 1e-14, "drift_per_day": 1e-13}
    overrides = {"trial": 13, "duration_hours": 6, "filters": "calibrating", "clocks": rubidium | {"overrides": {}}}
    metrics = run(overrides).metrics["calibrating"]
    assert metrics.false_alerts == 0
    assert metrics.largest_error_sigmas < 6.0


def test_links_that_return_from_the_polar_gap_are_not_named_as_failed():
    assert run(draw_system(11126), {"trial": 7, "duration_hours": 2.5}).metrics["calibrating"].false_alerts == 0


def test_the_exact_filter_is_kept_where_clocks_have_thermal_cycles():
    warm = {"duration_hours": 0.8, "clocks.thermal_frequency": 2e-11}
    observations = world(warm)[1]
    np.testing.assert_array_equal(estimate(observations).bias_ns, estimate(observations, exact_satellites=100).bias_ns)
