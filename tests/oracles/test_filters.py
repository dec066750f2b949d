"""Our filters against FilterPy, and their pieces against textbook forms."""

import numpy as np
import pytest
from filterpy.common import van_loan_discretization
from filterpy.kalman import KalmanFilter
from scipy.sparse.csgraph import connected_components

from benchmarks.references import FilterPyPaper
from estimator import estimate
from estimator.observations import fit_lines
from estimator.reduction import PRIOR_SIGMAS, filter_station_clock
from estimator.support.clock_model import Densities, process_noise, transition
from estimator.support.numerics import groups
from tests.helpers import world

BUSY = {"clocks.adjustments.interval_hours": 1, "faults.satellite_cutoffs": {"sv": 3, "start_hours": 0.3}}


@pytest.mark.parametrize(
    "overrides",
    [
        {"duration_hours": 3, **BUSY},
        {"duration_hours": 1, "clocks.initial_bias_ns": 1e6, "clocks.adjustments.enabled": False},
    ],
)
def test_the_papers_filter_matches_filterpy(overrides):
    observations = world(overrides)[1]
    ours, theirs = estimate(observations, "paper"), estimate(observations, FilterPyPaper())
    np.testing.assert_allclose(ours.bias_ns, theirs.bias_ns, rtol=0, atol=1e-3)
    np.testing.assert_allclose(ours.sigma_ns, theirs.sigma_ns, rtol=0, atol=1e-3)
    assert [step[:2] for step in ours.steps] == [step[:2] for step in theirs.steps]


def test_groups_match_scipy():
    generator = np.random.default_rng(4)
    for links in range(60):
        (a, b), use, joined = generator.integers(0, 20, (2, links)), generator.random(links) < 0.7, np.zeros((20, 20))
        joined[a[use], b[use]] = 1
        label = connected_components(joined, directed=False)[1]
        assert groups(20, a, b, use).tolist() == [np.flatnonzero(label == own)[0] for own in label]


@pytest.mark.parametrize("step_s", [1.0, 10.0, 600.0])
def test_equations_6_and_9_match_van_loan(step_s):
    densities = Densities(2e-3, 2e-8, 3e-14)
    moves, noise = van_loan_discretization(np.eye(3, k=1), np.diag(np.sqrt(densities)), step_s)
    np.testing.assert_allclose(transition(step_s), moves, rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(process_noise(densities, step_s), noise, rtol=1e-6, atol=0)


def test_station_filter_matches_filterpy_through_a_loss_of_gps():
    densities, solutions_ns = (
        Densities(1e-4, 1e-10, 1e-22),
        500.0 + 30.0 * np.random.default_rng(1).standard_normal(600),
    )
    solutions_ns[300:400] = np.nan
    oracle = KalmanFilter(3, 1)
    oracle.F, oracle.Q, oracle.H = transition(10.0), process_noise(densities, 10.0), np.eye(1, 3)
    oracle.P, oracle.R = np.diag(PRIOR_SIGMAS**2), np.array([[900.0]])
    means = oracle.batch_filter([None if np.isnan(z) else z for z in solutions_ns], update_first=True)[0]
    ours = filter_station_clock(solutions_ns, 30.0, densities, 10.0)
    np.testing.assert_allclose(ours.bias_ns, means[:, 0, 0], rtol=0, atol=1e-5)
    assert np.flatnonzero(ours.holdover_ns).tolist() == list(range(300, 400))


def test_pass_fit_matches_polyfit_and_ignores_outliers():
    time_s = 1000.0 + np.arange(400.0)
    clean_ns = 50.0 + 0.3 * time_s + 600.0 * np.random.default_rng(2).standard_normal(400)
    spoilt_ns, good = clean_ns.copy(), np.ones(400, bool)
    spoilt_ns[[0, 17, 200]], good[[0, 17, 200]] = [1e7, -4e4, 9e3], False
    middle_s = time_s[good].mean()
    (slope, level), covariance = np.polyfit(time_s[good] - middle_s, clean_ns[good], 1, cov=True)
    expected = [middle_s, level, np.sqrt(covariance[1, 1]), slope, np.sqrt(covariance[0, 0])]
    np.testing.assert_allclose(fit_lines(time_s, spoilt_ns, np.array([0]), np.array([400]))[:, 0], expected, rtol=1e-8)
