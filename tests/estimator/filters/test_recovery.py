"""Inputs that are far from what `calibrating` assumes. Each result must be right, or flagged with its true cause."""

from dataclasses import replace

import numpy as np
import pytest

import estimator
from benchmarks.hard_inputs import after_gap, as_simulated, moved_sigmas, with_free_station
from benchmarks.measured import against_igs
from tests.helpers import SMALL, allowing, estimate_command, rms, run, world

pytestmark = allowing("has failed", "do not trust", "no station has")

TWO_PLANES = SMALL | {"duration_hours": 3, "stations": 5, "clocks.adjustments.interval_hours": 4}


def is_sound(outcome, alerts=()):
    return outcome.worst_sigmas < 6.0 and outcome.usable > 0.98 and outcome.alerts == list(alerts)


def test_clocks_may_start_a_millisecond_off():
    near, far = (as_simulated(TWO_PLANES | {"clocks.initial_bias_ns": start_ns}) for start_ns in (1e3, 1e6))
    assert is_sound(far)
    assert far.error_ns == pytest.approx(near.error_ns, rel=0.1)


def test_a_station_with_a_free_crystal_is_named_and_does_no_harm():
    assert is_sound(with_free_station(TWO_PLANES, "Rota"), ["station Rota"])


@pytest.mark.parametrize("gap_hours", [3, 11])
def test_the_adjustments_made_during_a_gap_raise_no_alert(gap_hours):
    assert is_sound(after_gap(TWO_PLANES | {"duration_hours": gap_hours + 2}, 1, gap_hours))


def test_link_noise_that_is_assumed_a_hundred_times_too_high_is_learnt():
    overrides = TWO_PLANES | {"assumptions.in_plane_noise_ns": 200}
    assert is_sound(as_simulated(overrides))
    assert estimator.estimate(world(overrides)[1]).assumptions.in_plane_noise_ns < 5.0  # the truth is 2


def test_the_eleventh_digit_of_the_links_does_not_matter():
    assert moved_sigmas(TWO_PLANES | {"crosslinks.interval_s": 60}) < 1e-3


def test_outliers_on_both_links_of_a_satellite_are_not_taken_for_a_step():
    """A step and a steep ramp fit them too, and explain more than any one outlier does."""
    observations = world(SMALL, {"crosslinks.cross_plane": False, "clocks.adjustments.enabled": False})[1]
    links, generator = observations.crosslinks, np.random.default_rng(1)
    wrong = generator.random(links.offset_ns.shape) < 0.03
    wrong[:10] = False
    wrong[200::40, (links.satellite_a == 3) | (links.satellite_b == 3)] = True
    offset_ns = links.offset_ns + wrong * generator.normal(0.0, 1e4, wrong.shape)
    estimates = estimator.estimate(replace(observations, crosslinks=replace(links, offset_ns=offset_ns)))
    assert not estimates.steps
    assert not estimates.alerts


def test_a_measured_day_with_one_free_running_receiver(data, tmp_path):
    network = data / "dutch_network"
    assert estimate_command(network, "--calibrated", "EIJS", "--out", tmp_path, "--no-report").exit_code == 0
    table = against_igs(tmp_path, network)
    assert 2.0 * rms(table.error_ns[table.scored]) < 12.0
    alerts = (tmp_path / "alerts.csv").read_text().splitlines()[1:]
    assert {line.split(",")[2] for line in alerts if line.lower().endswith("true")} == {"DELF"}


def test_perfect_links_beside_useless_ones_still_give_a_time_scale():
    noises = {"crosslinks.in_plane_noise_ns": 0, "crosslinks.cross_plane_noise_ns": 1e5}
    outcome = run(SMALL, noises, {"stations": 0, "step_s": 60, "time_scale": True, "filters": "calibrating"})
    assert np.isfinite(outcome.estimates["calibrating"].bias_ns).all()


@pytest.mark.parametrize(("fault", "fewest", "most"), [("rounded", 0.97, 1.0), ("frozen", 0.0, 0.03)])
def test_rounded_downlinks_are_used_and_frozen_ones_are_not(fault, fewest, most):
    generator, live, used = np.random.default_rng(2), estimator.LiveEstimator(60), []
    values_ns = generator.normal(0.0, 3.0, 400)
    values_ns = values_ns.round(-1) if fault == "rounded" else np.append(values_ns[:200], np.full(200, values_ns[199]))
    for epoch, value_ns in enumerate(values_ns):
        time_s = 1e9 + 60.0 * epoch
        live.update(time_s, downlinks=[{"time": time_s, "station": "A", "sv": "1", "residual_ns": value_ns}])
        used.append(live._stream.kalman.sampler.pairs["last"][0, 0] == epoch)
    assert fewest <= np.mean(used[200:]) <= most


def test_a_very_wide_prior_does_not_make_the_smoother_overconfident():
    wide = {"assumptions.station_bias_ns": 1e6, "assumptions.satellite_offset_ns": 1e5, "filters": "smoothed"}
    assert run(SMALL, wide).metrics["smoothed"].largest_usable_error_sigmas < 6.0


def test_a_step_is_followed_at_once_although_an_outlier_cancels_it_in_the_mean_of_its_links():
    observations, truth = world(SMALL, {"stations": 0, "constellation.planes": 3})[1:]
    links, epoch = observations.crosslinks, 200
    sign = 1.0 * (links.satellite_a[:, None] == np.arange(33)) - 1.0 * (links.satellite_b[:, None] == np.arange(33))
    sign *= np.isfinite(links.offset_ns[epoch - 5 : epoch + 5]).all(axis=0)[:, None]
    satellite = np.abs(sign).sum(axis=0).argmax()
    own, weights = sign[:, satellite], np.where(links.cross_plane, 5.0, 2.0) ** -2.0
    offset_ns = links.offset_ns + 1000.0 * own * (np.arange(len(links.offset_ns)) >= epoch)[:, None]
    wrong = np.flatnonzero(own)[0]
    offset_ns[epoch, wrong] -= 1000.0 * own[wrong] * (np.abs(own) @ weights) / weights[wrong]
    estimates = estimator.estimate(replace(observations, crosslinks=replace(links, offset_ns=offset_ns)))
    error_ns = (estimates.bias_ns - truth.signal_ns)[epoch - 1 : epoch + 1, satellite]
    assert error_ns[1] - error_ns[0] == pytest.approx(1000.0, abs=50.0)
