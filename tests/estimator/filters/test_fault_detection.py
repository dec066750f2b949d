"""The one test for faults, against closed forms, and the alerts that come of it."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from estimator import InputWarning, Onboard, estimate
from estimator.filters.calibrating.hypotheses import weigh
from tests import synthetic
from tests.helpers import SMALL, allowing, run

RECEIVERS = {"onboard_gnss.share": 0.5, "clocks.type": "rubidium"}
QUIET = synthetic.WHITE_ONLY.model_copy(
    update={"onboard_wander_ns": 0.0, "clock_flicker_adev": 0.0, "clock_random_walk_adev_1000s": 0.0}
)


def weighed(signatures, innovations, log_odds, variances):
    evidence, unrelated = np.column_stack([signatures, innovations]), np.eye(len(log_odds), dtype=bool)
    return weigh(evidence, np.array(variances, float), np.array(log_odds, float), unrelated)


def enumerated(signatures, innovations, log_odds, variances):
    """For every set of candidates: its probability, and the mean and covariance of the sizes."""
    count, found = len(log_odds), {}
    for held in (each for size in range(count + 1) for each in combinations(range(count), size)):
        prior = np.diag((variances * np.isin(np.arange(count), held)[:, None]).ravel())
        spread = np.eye(len(innovations)) + signatures @ prior @ signatures.T
        gain = np.linalg.solve(spread, signatures @ prior).T
        log_weight = multivariate_normal(cov=spread).logpdf(innovations) + log_odds[list(held)].sum()
        found[held] = log_weight, gain @ innovations, prior - gain @ signatures @ prior
    total = np.logaddexp.reduce([each[0] for each in found.values()])
    return {held: (np.exp(log_weight - total), *sizes) for held, (log_weight, *sizes) in found.items()}


def mixed(hypotheses):
    """The mean and the covariance of a mixture."""
    mean = sum(probability * own for probability, own, _ in hypotheses)
    return mean, sum(each * (covariance + np.outer(own - mean, own - mean)) for each, own, covariance in hypotheses)


def small_faults(seed, rows, count):
    """The innovations are too small to widen any prior."""
    generator = np.random.default_rng(seed)
    signatures, innovations = generator.standard_normal((rows, 2 * count)), generator.uniform(-1.0, 1.0, rows)
    return signatures, innovations, generator.uniform(0.0, 3.0, count), generator.uniform(1.0, 9.0, (count, 2))


@pytest.mark.parametrize(("rows", "count"), [(4, 1), (5, 3), (9, 4), (6, 5)])  # the rank does not matter
@pytest.mark.parametrize("seed", range(3))
def test_probabilities_and_sizes_are_those_of_the_gaussian_densities(seed, rows, count):
    problem = small_faults(seed, rows, count)
    posterior, plain = weighed(*problem), enumerated(*problem)
    sets = [tuple(np.flatnonzero(holds)) for holds in posterior.holds]
    assert sorted(sets) == sorted(plain)
    probability, sizes, covariances = map(np.array, zip(*(plain[each] for each in sets), strict=True))
    np.testing.assert_allclose(posterior.probability, np.sort(probability)[::-1], rtol=1e-9)
    np.testing.assert_allclose(posterior.sizes, sizes, atol=1e-10)
    np.testing.assert_allclose(posterior.variances, covariances.diagonal(axis1=1, axis2=2), atol=1e-10)
    np.testing.assert_allclose(posterior.covariance, mixed(plain.values())[1], atol=1e-10)


def test_faults_that_share_no_measurement_are_weighed_apart_with_the_same_result():
    signatures, *others = zip(small_faults(0, 5, 2), small_faults(1, 6, 3), strict=True)
    problem = block_diag(*signatures), *map(np.concatenate, others)
    posterior, plain = weighed(*problem), enumerated(*problem)
    assert posterior.cluster.tolist() == [0, 0, 2, 2, 2]
    chances = [sum(each[0] for held, each in plain.items() if candidate in held) for candidate in range(5)]
    mean, covariance = mixed(plain.values())
    np.testing.assert_allclose(posterior.probability @ posterior.holds, chances, rtol=1e-9)
    np.testing.assert_allclose(posterior.probability @ posterior.sizes, mean, atol=1e-10)
    np.testing.assert_allclose(posterior.covariance, covariance, atol=1e-10)


@pytest.mark.parametrize("seed", range(3))
def test_the_search_finds_nearly_all_the_weight_of_trying_every_set(seed):
    generator = np.random.default_rng(seed)
    signatures = 4.0 * generator.standard_normal((30, 16))
    innovations = 0.5 * signatures[:, :6].sum(axis=1) + generator.standard_normal(30)
    problem = signatures, innovations, np.full(8, 2.0), np.full((8, 2), 4.0)
    posterior, plain = weighed(*problem), enumerated(*problem)
    probability = [plain[tuple(np.flatnonzero(holds))][0] for holds in posterior.holds]
    assert posterior.holds[0, :3].all()
    assert 0.99 < sum(probability) < 1.0 + 1e-9
    np.testing.assert_allclose(posterior.probability, probability / np.sum(probability), rtol=1e-9)


def test_the_smallest_step_that_is_likelier_than_not_is_the_closed_form():
    samples, odds, variance = 4, 1e-6, 400.0
    information = samples * variance
    smallest = np.sqrt((np.log1p(information) - 2.0 * np.log(odds)) * (1.0 + 1.0 / information) / samples)
    signatures = np.column_stack([np.ones(samples), np.zeros(samples)])
    posterior = weighed(signatures, np.full(samples, smallest), [np.log(odds)], [[variance, 0.0]])
    assert posterior.probability.tolist() == pytest.approx([0.5, 0.5])


def test_a_step_of_a_second_is_told_from_a_rival_that_differs_by_nanoseconds():
    """Both steps are a million times their usual size. The rival misses one of four samples by 10σ."""
    signatures = np.zeros((4, 4))
    signatures[:, 0], signatures[:, 2] = 1.0, [1.0, 1.0, 1.0, 1.0 + 1e-8]
    posterior = weighed(signatures, np.full(4, 1e9), [-14.0, -14.0], [[1e6, 0.0]] * 2)
    assert posterior.holds[0].tolist() == [True, False]
    assert posterior.probability[0] > 0.999
    assert posterior.sizes[0, 0] == pytest.approx(1e9, abs=1e-3)


@pytest.mark.parametrize(("sigmas", "found"), [(1.5, False), (8.5, True)])
def test_a_step_is_found_at_once_above_the_gate_and_not_below(sigmas, found):
    """The gate is 5σ of a link's 2 ns, and noise moves a sample by under 3.5σ."""
    signal_ns = synthetic.constant(range(6), 203)
    signal_ns[200:, 2] += 2.0 * sigmas
    steps = estimate(synthetic.observe(signal_ns, synthetic.ring(6), assumptions=QUIET), smallest_step_ns=0).steps
    assert [step[:2] for step in steps] == [(200, 2)] * found


@pytest.mark.parametrize("ramp_ns", [0.005, 0.04])
def test_the_time_to_alert_of_a_ramp_follows_the_cube_law(ramp_ns):
    """After n samples of unit noise a ramp r has the log likelihood r²n³/6, or r²n³/24 if its onset must be fitted.

    It has to outweigh prior odds of about e⁻²⁰, and twice that covers the prior's width and the level of certainty.
    """
    epochs, onset, block = 1100, 600, 12
    observations = synthetic.observe(np.zeros((epochs, 6)), synthetic.ring(6), assumptions=QUIET)
    offset_ns = np.random.default_rng(1).standard_normal((epochs, 6))
    offset_ns[onset:, 0] += ramp_ns * np.arange(epochs - onset)
    with pytest.warns(InputWarning, match="receiver 1"):
        alerts = estimate(replace(observations, onboard=Onboard(np.arange(6), offset_ns)), block_s=10 * block).alerts
    soonest, latest = np.cbrt(np.array([6.0 * 10.0, 24.0 * 40.0 * 3.0]) / ramp_ns**2)  # links make its noise √3
    assert {(alert.part, alert.name) for alert in alerts} == {("receiver", "1")}
    assert soonest < alerts[0].epoch - onset < latest + block


@pytest.mark.filterwarnings("ignore::estimator.InputWarning")
@pytest.mark.parametrize(
    ("anomaly", "name"),
    [
        ({"part": "transmitter", "sv": 3, "step_ns": 1000}, "3"),
        ({"part": "clock", "step_ns": -300}, "all"),
        ({"part": "link", "sv_a": 1, "sv_b": 2, "step_ns": 100}, "1-2"),
        ({"part": "station", "station": "Svalbard", "step_ns": 1500}, "Svalbard"),
        ({"part": "receiver", "step_ns": 2000}, "all"),
    ],
    ids=lambda each: each["part"] if isinstance(each, dict) else "",
)
def test_a_part_that_fails_is_named_and_the_estimates_recover(anomaly, name):
    failing = {"faults.anomalies": [anomaly | {"start_hours": 2}], "duration_hours": 7, "stations": 12}
    result = run(SMALL, RECEIVERS, failing, {"filters": "calibrating"})
    estimates = result.estimates["calibrating"]
    assert (anomaly["part"], name) in {(alert.part, alert.name) for alert in estimates.alerts}
    assert estimates.usable[-1].all()
    assert np.abs((estimates.bias_ns - result.truth.signal_ns) / estimates.sigma_ns)[-1].max() < 4.0


def test_an_innocent_neighbour_is_not_moved_while_links_take_turns():
    signal_ns = synthetic.constant(range(6), 400)
    signal_ns[301:, 2] += 3000.0
    observations = synthetic.observe(signal_ns, synthetic.ring(6), synthetic.regular_passes(range(6), 400))
    in_turn = np.arange(400)[:, None] % 6 == np.arange(6)
    links = replace(observations.crosslinks, offset_ns=np.where(in_turn, observations.crosslinks.offset_ns, np.nan))
    estimates = estimate(replace(observations, crosslinks=links))
    moved_ns = np.abs(estimates.bias_ns[301:330] - estimates.bias_ns[300])
    assert np.delete(moved_ns, 2, axis=1).max() < 100.0
    assert not estimates.usable[301, 1:3].any()
    assert [step.satellite for step in estimates.steps] == [2]


def test_weighing_leaves_evidence_of_one_row_as_it_was():
    evidence = np.array([[2.0, 0.5, 7.0]])
    weigh(evidence, np.array([[100.0, 4.0]]), np.array([-3.0]), np.eye(1, dtype=bool))
    assert evidence.tolist() == [[2.0, 0.5, 7.0]]


@pytest.mark.parametrize("trial", [2, 4])
@allowing("has failed")
def test_a_drifting_receiver_is_not_taken_for_its_clock_while_the_links_wait_for_their_turn(trial):
    ramp = {"part": "receiver", "sv": "14", "start_hours": 1.17 + 0.113 * trial, "ramp_ns_per_hour": 2000}
    outcome = run(
        {
            "trial": trial,
            "filters": "calibrating",
            "duration_hours": 2.5,
            "step_s": 30,
            "stations": 4,
            "constellation": {"pattern": "star", "planes": 2, "slots": 8, "inclination_deg": 80, "altitude_km": 1500},
            "onboard_gnss.share": 0.125,
            "crosslinks.interval_s": 120,
            "faults.anomalies": [ramp],
        }
    )
    certain = {(alert.part, alert.name) for alert in outcome.estimates["calibrating"].alerts if alert.certain}
    assert certain == {("receiver", "14")}
    assert outcome.metrics["calibrating"].largest_usable_error_sigmas < 6.0
