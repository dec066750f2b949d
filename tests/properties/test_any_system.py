"""Properties that `calibrating` and `smoothed` have on any system."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from estimator import LiveEstimator, estimate
from tests.helpers import allowing
from tests.synthetic_systems import System, piece, systems

pytestmark = allowing("faster method")

METHODS = {"exact": {}, "for large fleets": {"exact_satellites": 1}, "smoothed": {"filter": "smoothed"}}
each_method = pytest.mark.parametrize("options", METHODS.values(), ids=METHODS)
half, fewer = (settings(max_examples=settings().max_examples // share) for share in (2, 5))
BOUND_SIGMAS = 6.0  # passed by chance twice in a billion, and an example has a few thousand errors


def measured_by_a_link(observations):
    heard = np.isfinite(observations.crosslinks.offset_ns)
    return heard | np.roll(heard, 1, axis=1)  # in a ring


@each_method
@half
@given(systems)
def test_no_error_passes_its_bound_at_any_epoch(options, system):
    observations, signal_ns = system.observe()
    estimates = estimate(observations, **options)
    sigmas = np.abs(estimates.bias_ns - signal_ns) / estimates.sigma_ns
    assert sigmas[measured_by_a_link(observations)].max() < BOUND_SIGMAS
    # So that the bound is not met by being wide: the best clock is known better than from one sample.
    sample_ns = system.downlink_noise_ns + system.pass_error_ns + system.hardware_ns
    assert estimates.sigma_ns.min() < 2.0 * sample_ns


@each_method
@fewer
@given(systems, st.sampled_from([1 / 3, 8.0]))
def test_scaling_every_error_and_assumption_scales_the_result(options, system, scale):
    system, base = replace(system, start_ns=min(system.start_ns, 1e6)), 30.0  # clear of the resolution of 1 ps
    plain, scaled = (
        estimate(replace(system, scale=each).observe()[0], smallest_step_ns=0, **options)
        for each in (base, base * scale)
    )
    tied = plain.sigma_ns < 1e9
    np.testing.assert_allclose(scaled.sigma_ns[tied] / scale, plain.sigma_ns[tied], rtol=1e-2)
    assert (np.abs(scaled.bias_ns / scale - plain.bias_ns) / plain.sigma_ns).max() < 1e-2
    assert [step[:2] for step in scaled.steps] == [step[:2] for step in plain.steps]


@fewer
@given(systems, st.sets(st.integers(1, System.epochs - 1), max_size=6), st.sampled_from([1, 30]))
def test_any_cut_into_pieces_gives_the_same_estimates(tmp_path_factory, system, cuts, most):
    observations, path = system.observe()[0], tmp_path_factory.mktemp("live") / "state.npz"
    whole, live, steps = (
        estimate(observations, exact_satellites=most),
        LiveEstimator(assumptions=observations.assumptions, exact_satellites=most),
        [],
    )
    for first, stop in pairwise([0, *sorted(cuts), system.epochs]):
        part = live.feed(piece(observations, first, stop))
        np.testing.assert_allclose(part.bias_ns, whole.bias_ns[first:stop], rtol=0, atol=1e-4)
        np.testing.assert_allclose(part.sigma_ns, whole.sigma_ns[first:stop], rtol=1e-6)
        steps += [(first + step.epoch, step.satellite) for step in part.steps]
        live.save(path)
        live = LiveEstimator.load(path)
    assert sorted(steps) == [step[:2] for step in whole.steps]


@each_method
def test_errors_are_as_large_as_their_sigma(options):
    """A run's errors are nearly one draw, so each gives one square, and their mean is χ²/runs at its widest."""
    runs, squares = 30, []
    for seed in range(runs):
        observations, signal_ns = System(seed=seed, epochs=120, steps=1).observe()
        estimates = estimate(observations, **options)
        squares.append(np.mean(((estimates.bias_ns - signal_ns) / estimates.sigma_ns)[60:] ** 2))
    assert abs(np.mean(squares) - 1.0) < 2.5 * np.sqrt(2.0 / runs)
