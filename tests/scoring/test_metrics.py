"""Metrics of made-up estimates, whose right scores are known."""

from dataclasses import replace

import numpy as np
import pytest

from estimator import Estimates, Step
from igps_sim.scoring.errors import PooledExceedance, Sizes
from igps_sim.scoring.metrics import consistency, score
from tests.helpers import NO_ERRORS, SMALL, allowing, scenario, world

pytestmark = allowing("no station has a usable pass")

SETTINGS = (NO_ERRORS, {"duration_hours": 8, "clocks.adjustments.interval_hours": 2, "clocks.overrides": {}})


@pytest.fixture(scope="module")
def case():
    geometry, observations, truth = world(*SETTINGS)
    perfect = Estimates(truth.signal_ns, np.full_like(truth.signal_ns, 5.0))

    def scored(overrides=None, **changes):
        return score(
            scenario(*SETTINGS, overrides or {}), geometry.users, observations, truth, replace(perfect, **changes)
        )

    return truth, scored


def test_a_constant_error_counts_in_full_but_only_after_settling(case):
    truth, scored = case
    bias_ns = truth.signal_ns + 10.0
    bias_ns[:720] += 1e4  # the first quarter
    metrics = scored(bias_ns=bias_ns)
    assert (metrics.signal_error_2sigma_ns, metrics.max_signal_error_ns, metrics.mean_nees) == pytest.approx(
        (20, 10, 4)
    )
    assert metrics.downlink_residual_2sigma_ns == pytest.approx(20, abs=0.2)
    assert metrics.meets_requirement
    bias_ns[720, 0] += 491.0
    assert not scored(bias_ns=bias_ns).meets_requirement


def test_step_error_allows_three_epochs_and_no_more(case):
    truth, scored = case
    steps = truth.adjustments
    assert scored(bias_ns=np.roll(truth.signal_ns, 2, axis=0)).step_error_2sigma_ns < 3
    missed_ns = 2 * np.sqrt(np.mean(steps.size_ns[steps.epoch >= 720] ** 2))
    assert scored(bias_ns=np.roll(truth.signal_ns, 3, axis=0)).step_error_2sigma_ns == pytest.approx(
        missed_ns, rel=0.02
    )


def test_detections_are_matched_once_each(case):
    truth, scored = case
    true = [
        Step(*each)
        for each in zip(truth.adjustments.epoch, truth.adjustments.satellite, truth.adjustments.size_ns, strict=True)
    ]
    early, twice, late = (true[0]._replace(epoch=true[0].epoch - 1), true[5], true[9]._replace(epoch=true[9].epoch + 3))
    metrics = scored(steps=sorted([early, twice, twice, late, true[13]._replace(epoch=true[13].epoch + 2)]))
    assert (metrics.adjustments_detected, metrics.false_resets) == (2, 2)
    assert scored(steps=sorted(true)).detected_share_above_100ns == 1.0


def test_broadcast_error_grows_with_the_share_of_corrections_that_a_step_overtakes(case):
    truth, scored = case
    steps = truth.adjustments
    expected_ns = 2 * np.sqrt(6 * np.sum(steps.size_ns[steps.epoch >= 726] ** 2) / truth.signal_ns[726:].size)
    assert scored().broadcast_error_2sigma_ns == pytest.approx(expected_ns, rel=0.03)
    assert scored({"users.correction_age_s": 0}).broadcast_error_2sigma_ns == 0.0


def test_a_correction_made_before_settling_is_not_scored_however_old_it_is(case):
    truth, scored = case
    cold_ns = truth.signal_ns + 1e6 * (np.arange(len(truth.signal_ns)) < 720)[:, None]
    old = {"users.correction_age_s": 10000}
    assert scored(old, bias_ns=cold_ns).max_broadcast_error_ns == scored(old).max_broadcast_error_ns


def test_the_verdict_is_on_the_error_that_is_asked_for(case):
    truth, scored = case
    verdicts = [
        scored({"requirement_on": kind, "users.correction_age_s": age_s}, bias_ns=truth.signal_ns + common_ns)
        for kind, age_s, common_ns in (
            ("signal", 60, 0),
            ("broadcast", 60, 0),
            ("broadcast", 0, 0),
            ("signal", 0, 600),
            ("between_satellites", 0, 600),
        )
    ]
    assert [each.meets_requirement for each in verdicts] == [True, False, True, False, True]


def test_coverage_is_whole_if_every_error_is_within_the_requirement_though_the_sky_is_often_empty():
    settings = (SMALL, {"users.correction_age_s": 0})
    geometry, observations, truth = world(*settings)
    perfect = Estimates(truth.signal_ns, np.ones_like(truth.signal_ns))
    metrics = score(scenario(*settings), geometry.users, observations, truth, perfect)
    assert (metrics.user_coverage, metrics.user_coverage_highest) == (1.0, 1.0)
    assert metrics.in_view_share < 22 * (1 - np.cos(np.radians(20))) / 2  # each covers a cap of 20°


def test_coverage_is_global_and_falls_with_the_share_of_bad_clocks(case):
    truth, scored = case
    assert scored().user_coverage > 0.99
    metrics = scored(bias_ns=truth.signal_ns + 1e3 * (np.arange(66) % 2))
    assert metrics.user_coverage_highest == pytest.approx(0.5, abs=0.02)
    assert 0.55 < metrics.user_coverage < 0.85


def test_consistency_is_a_verdict():
    verdicts = [consistency(*each) for each in ((1.1, 5000), (30, 5000), (0.2, 5000), (1.0, 20), (None, 5000))]
    assert verdicts == ["consistent", "overconfident", "underconfident", "too few samples", "too few samples"]
    assert [consistency(1.0, 5000, largest) for largest in (5.9, 6.1)] == ["consistent", "overconfident"]


def test_the_largest_error_in_sigmas_covers_measured_satellites_from_the_first_epoch():
    settings = (SMALL, {"faults.satellite_cutoffs": {"sv": 3, "start_hours": 0.5}})
    geometry, observations, truth = world(*settings)
    bias_ns, alone = truth.signal_ns.copy(), observations.satellites.index("3")
    bias_ns[0, alone] -= 35.0
    bias_ns[180:, alone] += 1000.0
    estimates = Estimates(bias_ns, np.full_like(bias_ns, 5.0))
    metrics = score(scenario(*settings), geometry.users, observations, truth, estimates)
    assert metrics.largest_error_sigmas == pytest.approx(7.0)


def test_announced_adjustments_leave_a_perfect_filters_broadcast_with_the_clocks_own_noise():
    quiet = {"clocks": dict.fromkeys(["white_adev_1s", "flicker_adev", "random_walk_adev_1000s", "drift_per_day"], 0)}
    settings = (*SETTINGS, quiet, {"clocks.relativity": False, "stations": 0, "users.correction_age_s": 300})
    geometry, observations, truth = world(*settings)
    slopes = np.diff(truth.signal_ns, axis=0) / 10.0
    ahead, behind = np.vstack([slopes, slopes[-1:]]), np.vstack([slopes[:1], slopes])
    perfect = Estimates(truth.signal_ns, np.ones_like(ahead), rate_ns_per_s=ahead)
    before = (truth.adjustments.epoch - 1, truth.adjustments.satellite)
    ahead[before] = behind[before]
    largest_ns = [
        score(
            scenario(*settings, {"users.adjustments_announced": each}), geometry.users, observations, truth, perfect
        ).max_broadcast_error_ns
        for each in (False, True)
    ]
    assert largest_ns[0] > 300
    assert largest_ns[1] < 1e-6


def test_common_error_and_error_between_satellites_are_told_apart(case):
    truth, scored = case
    metrics = scored(bias_ns=truth.signal_ns + 3.0 + 4.0 * (-1.0) ** np.arange(66))
    parts_ns = (metrics.common_error_2sigma_ns, metrics.between_satellites_2sigma_ns, metrics.signal_error_2sigma_ns)
    assert parts_ns == pytest.approx((6, 8, 10))


def test_holdover_runs_from_the_longest_loss_to_the_first_error_beyond_the_requirement(case):
    denials = [{"start_hours": 0.1, "duration_hours": 0.1}, {"start_hours": 0.4, "duration_hours": 0.5}]
    settings = (SMALL, {"faults.gnss_denials": denials})
    geometry, observations, truth = world(*settings)
    bias_ns = truth.signal_ns.copy()
    bias_ns[:, 5] -= np.maximum(observations.time_s - 1440.0, 0.0)  # a nanosecond a second, from 0.4 h
    estimates = Estimates(bias_ns, np.ones_like(bias_ns))
    for requirement_ns, expected in ((355, (0.1, False)), (5000, (0.5, True))):
        given = scenario(*settings, {"requirement_ns": requirement_ns})
        metrics = score(given, geometry.users, observations, truth, estimates)
        assert (pytest.approx(metrics.holdover_hours), metrics.held_through_loss) == expected
    assert case[1]().holdover_hours is None


def test_a_requirement_may_be_on_a_share_of_the_errors(case):
    truth, scored = case
    errors_ns = 200.0 * np.random.default_rng(1).standard_normal(truth.signal_ns.shape)
    metrics = scored({"requirement_share": 0.98}, bias_ns=truth.signal_ns + errors_ns)
    assert (metrics.signal_error_p95_ns, metrics.signal_error_p999_ns) == pytest.approx((392, 658), rel=0.025)
    assert metrics.share_within_requirement == pytest.approx(0.98758, abs=0.001)
    assert metrics.meets_requirement
    assert not scored({"requirement_share": 0.99}, bias_ns=truth.signal_ns + errors_ns).meets_requirement


def pooled(trials):
    pool = PooledExceedance()
    for errors_ns in trials:
        pool.add(Sizes(errors_ns).digest())
    return pool


@pytest.mark.parametrize("share", [0.5, 0.95, 0.999, 1.0])
def test_pooled_levels_are_those_of_all_the_samples(share):
    generator = np.random.default_rng(2)
    trials = generator.standard_t(3, (40, 5000)) + 3.0 * generator.standard_normal((40, 1))
    assert pooled(trials).level(share)["ns"] == pytest.approx(np.quantile(np.abs(trials), share), rel=0.01)


def test_trials_are_too_few_when_the_tail_comes_from_a_few_of_them():
    generator = np.random.default_rng(3)
    white = generator.standard_normal((40, 20000))
    assert pooled(white).level(0.999)["enough_trials"]
    assert not pooled(white[:9]).level(0.999)["enough_trials"]
    assert not pooled(white + 5.0 * generator.standard_normal((40, 1))).level(0.999)["enough_trials"]
