"""The one test for faults, against closed forms, and the alerts that come of it."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from estimator import InputWarning, Onboard, estimate
from estimator.filters.calibrating.faults.hypotheses import Evidence, Priors, weigh
from tests import synthetic
from tests.helpers import SMALL, run

RECEIVERS = {"onboard_gnss.share": 0.5, "clocks.type": "rubidium"}
QUIET = synthetic.WHITE_ONLY.model_copy(
    update={"onboard_wander_ns": 0.0, "clock_flicker_adev": 0.0, "clock_random_walk_adev_1000s": 0.0}
)


def weighed(signatures, innovations, log_odds, variances):
    evidence = Evidence(innovations @ signatures, signatures.T @ signatures)
    return weigh(evidence, Priors(np.arange(len(log_odds)), np.array(log_odds), np.array(variances, float)))


@pytest.mark.parametrize("seed", range(3))
def test_probabilities_are_those_of_the_gaussian_densities(seed):
    generator = np.random.default_rng(seed)
    signatures = generator.standard_normal((5, 6))  # more columns than rows: rank does not matter
    innovations, log_odds = generator.uniform(-1.0, 1.0, 5), [1.0, 0.0, 2.0]  # too small to widen a prior
    posterior = weighed(signatures, innovations, log_odds, np.full((3, 2), 4.0))
    weights = {}
    for held in (each for size in range(4) for each in combinations(range(3), size)):
        own = signatures.reshape(5, 3, 2)[:, list(held)].reshape(5, -1)
        density = multivariate_normal(cov=np.eye(5) + 4.0 * own @ own.T).pdf(innovations)
        weights[held] = density * np.exp(sum(log_odds[each] for each in held))
    for holds, probability in zip(posterior.holds, posterior.probability, strict=True):
        assert probability == pytest.approx(
            weights[tuple(np.flatnonzero(holds))] / sum(weights.values()), rel=0.05
        )  # the search may skip an unlikely set


def test_the_smallest_step_that_is_likelier_than_not_is_the_closed_form():
    samples, odds, variance = 4, 1e-6, 400.0
    information = samples * variance
    smallest = np.sqrt((np.log1p(information) - 2.0 * np.log(odds)) * (1.0 + 1.0 / information) / samples)
    signatures = np.column_stack([np.ones(samples), np.zeros(samples)])
    posterior = weighed(signatures, np.full(samples, smallest), [np.log(odds)], [[variance, 0.0]])
    assert posterior.of_any(np.array([True])) == pytest.approx(0.5)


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


@pytest.mark.parametrize("seed", range(3))
def test_the_sizes_of_each_hypothesis_are_those_of_plain_algebra(seed):
    generator = np.random.default_rng(seed)
    signatures, innovations = generator.standard_normal((9, 8)), generator.standard_normal(9)
    posterior = weighed(signatures, innovations, np.full(4, 2.0), generator.uniform(1.0, 9.0, (4, 2)))
    assert posterior.holds.sum(axis=1).max() >= 3
    matrix = generator.standard_normal((3, 8))
    second_moment = np.zeros((8, 8))
    for hypothesis, holds in enumerate(posterior.holds):
        own = np.flatnonzero(holds.repeat(2))
        normal = signatures[:, own].T @ signatures[:, own] + np.diag(1.0 / posterior.priors.ravel()[own])
        covariance = np.zeros((8, 8))
        covariance[np.ix_(own, own)] = np.linalg.inv(normal)
        mean = covariance @ (innovations @ signatures)
        second_moment += posterior.probability[hypothesis] * (covariance + np.outer(mean, mean))
        np.testing.assert_allclose(posterior.sizes[hypothesis], mean, atol=1e-12)
        np.testing.assert_allclose(posterior.variances[hypothesis], covariance.diagonal(), atol=1e-12)
        effects = np.array(posterior.effects(matrix))[:, hypothesis]
        np.testing.assert_allclose(effects, [matrix @ mean, np.diag(matrix @ covariance @ matrix.T)], atol=1e-11)
    np.testing.assert_allclose(
        posterior.covariance + np.outer(posterior.mean, posterior.mean), second_moment, atol=1e-12
    )
