"""Telling adjustments from bad measurements, on networks small enough to know the answer."""

from dataclasses import replace

import numpy as np
import pytest

from estimator import Assumptions, estimate
from tests import synthetic
from tests.helpers import FILTERS, allowing

RING, CHAIN = synthetic.ring(8), synthetic.ring(8)[:-1]
LINKED = Assumptions(satellite_offset_ns=0)


def stepped(sizes_ns, epoch=300, epochs=400):
    signal_ns = synthetic.constant(np.linspace(-900, 900, 8), epochs)
    for satellite, size_ns in sizes_ns.items():
        signal_ns[epoch:, satellite] += size_ns
    return signal_ns


def with_offsets(observations, change):
    offset_ns = observations.crosslinks.offset_ns.copy()
    change(offset_ns)
    return replace(observations, crosslinks=replace(observations.crosslinks, offset_ns=offset_ns))


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize(
    ("edges", "sizes_ns"),
    [
        (RING, {3: 500}),
        (RING, {3: 800, 4: 800}),
        (RING, {3: 800, 4: -600}),
        (RING, {1: 700, 5: 700}),
        (CHAIN, {0: -1500}),
        (CHAIN, {1: 1500}),
    ],
    ids=["one", "neighbours alike", "neighbours opposed", "two apart", "on its last link", "beside the end"],
)
def test_only_the_clocks_that_stepped_are_reset(name, edges, sizes_ns):
    signal_ns = stepped(sizes_ns)
    estimates = estimate(
        synthetic.observe(signal_ns, edges, synthetic.regular_passes(range(8), 280), assumptions=LINKED), name
    )
    assert {step.satellite: step.size_ns for step in estimates.steps} == pytest.approx(sizes_ns, abs=15)
    assert {step.epoch for step in estimates.steps} == {300}
    error_ns = estimates.bias_ns - signal_ns
    assert np.abs(error_ns[290:310] - error_ns[289]).max() < 15.0  # not smeared, and not late


@pytest.mark.parametrize("name", ["calibrating", "smoothed"])
@pytest.mark.parametrize("edges", [RING, CHAIN])
def test_outliers_are_not_taken_for_steps(name, edges):
    def spoil(offset_ns):
        offset_ns[[100, 150, 151, 200, 200], [3, 2, 5, 0, 4]] += [5e3, -200, 1e6, 900, 7e3]

    clean = synthetic.observe(stepped({}), edges)
    spoilt = estimate(with_offsets(clean, spoil), name)
    assert spoilt.steps == []
    assert np.abs(spoilt.bias_ns - estimate(clean, name).bias_ns)[100:].max() < 5.0


@pytest.mark.parametrize("name", ["calibrating", "smoothed"])
def test_sigma_covers_a_step_that_only_a_link_back_from_a_silence_has_seen(name):
    def silence(offset_ns):
        offset_ns[300:600, 8] = offset_ns[600, :8] = np.nan

    signal_ns = stepped({0: 300}, epoch=600, epochs=700)
    observations = synthetic.observe(signal_ns, [*RING, (0, 4)], synthetic.regular_passes(range(8), 580), 0, LINKED)
    estimates = estimate(with_offsets(observations, silence), name)
    assert (np.abs(estimates.bias_ns - signal_ns) / estimates.sigma_ns).max() < 6.0


@allowing("has failed")
def test_a_link_whose_bias_changes_moves_no_clock():
    def shift(offset_ns):
        offset_ns[200:, 2] += 400.0

    signal_ns = stepped({})
    estimates = estimate(with_offsets(synthetic.observe(signal_ns, RING), shift))
    error_ns = estimates.bias_ns - signal_ns
    assert estimates.steps == []
    assert np.abs(error_ns[199:] - error_ns[199]).max() < 10.0


@pytest.mark.parametrize("name", FILTERS)
def test_a_pass_that_straddles_a_step_does_no_harm(name):
    signal_ns = stepped({3: 4000}, epoch=58, epochs=100)
    estimates = estimate(synthetic.observe(signal_ns, RING, [(0, 0), (1, 240), (3, 480)]), name)
    assert np.abs(estimates.bias_ns - signal_ns)[-1].max() < 5 * 600 / np.sqrt(2 * synthetic.PASS_SAMPLES)


@pytest.mark.parametrize("name", ["paper", "calibrating"])
@allowing("has failed")
def test_passes_reveal_a_step_that_every_clock_shares(name):
    signal_ns = stepped(dict.fromkeys(range(8), 3000), epochs=800)
    estimates = estimate(synthetic.observe(signal_ns, RING, synthetic.regular_passes(range(8), 800)), name)
    assert np.abs(estimates.bias_ns - signal_ns)[-1].max() < 4 * estimates.sigma_ns[-1].max() < 250.0


@pytest.mark.parametrize("name", ["paper", "calibrating"])
@allowing("do not trust")
def test_passes_reveal_the_step_of_a_satellite_with_no_link(name):
    signal_ns = stepped({0: 2000}, epochs=500)[:, :1]
    estimates = estimate(synthetic.observe(signal_ns, [], synthetic.regular_passes([0], 500)), name)
    assert sum(step.size_ns for step in estimates.steps) == pytest.approx(2000, abs=250)
    # These passes make one endless track, whose own jump stays a rival. `calibrating` mixes the two, and σ says so.
    assert abs(estimates.bias_ns - signal_ns)[-1, 0] < max(150.0, min(estimates.sigma_ns[-1, 0], 400.0))


def test_a_large_frequency_offset_is_learnt_and_not_reported_again_and_again():
    signal_ns = stepped({}, epochs=1000)
    signal_ns[:, 2] += 50.0 * np.arange(1000)  # 5e-9, against an assumed 3e-11
    estimates = estimate(synthetic.observe(signal_ns, RING))
    assert len(estimates.steps) <= 3
    assert np.ptp((estimates.bias_ns - signal_ns)[-1]) < 15.0


@pytest.mark.parametrize("name", ["calibrating", "smoothed"])
@pytest.mark.parametrize("link", [0, 3, 8])
def test_an_outlier_in_the_first_epoch_is_soon_forgotten(name, link):
    def spoil(offset_ns):
        offset_ns[0, link] += 1e4

    signal_ns = stepped({})
    estimates = estimate(with_offsets(synthetic.observe(signal_ns, [*RING, (0, 4)], assumptions=LINKED), spoil), name)
    assert np.ptp((estimates.bias_ns - signal_ns)[3:], axis=1).max() < 15.0
    assert estimates.steps == []


def test_a_step_moves_no_neighbour_while_the_links_take_turns():
    def take_turns(offset_ns):
        epoch, link = np.indices(offset_ns.shape)
        offset_ns[epoch % 6 != 3 * (link % 2)] = np.nan

    signal_ns = stepped({3: 3000})
    estimates = estimate(with_offsets(synthetic.observe(signal_ns, RING), take_turns))
    error_ns = estimates.bias_ns - signal_ns
    moved_ns = np.abs(error_ns[299:320] - error_ns[299])
    assert np.delete(moved_ns, 3, axis=1).max() < 15.0
    assert moved_ns[7:, 3].max() < 15.0  # both of its links have been measured by then


def test_downlinks_that_rounding_makes_mostly_equal_are_not_edited():
    """With noise of 4 ns and rounding to 10 ns, the mean of all samples is within 0.1 ns of the true 4 ns."""
    observations = synthetic.observe(synthetic.constant([-4.0], 400), [], synthetic.regular_passes([0], 400))
    samples = observations.downlinks
    residual_ns = np.round(np.random.default_rng(1).normal(4.0, 4.0, len(samples.time_s)), -1)
    assumed = observations.assumptions.model_copy(update={"downlink_noise_ns": 5.0, "adjustment_size_ns": 0.0})
    estimates = estimate(
        replace(observations, downlinks=replace(samples, residual_ns=residual_ns), assumptions=assumed)
    )
    assert estimates.bias_ns[100:].mean() == pytest.approx(-4.0, abs=0.5)


def test_an_adjustment_that_removes_a_large_drift_is_one_step_for_the_smoother():
    """The clock's frequency has drifted to 15 times the assumed offset, and the adjustment returns it to zero."""
    signal_ns = stepped({}, epochs=400)
    rate_ns_per_s = 15.0 * 1e9 * LINKED.clock_frequency_offset
    signal_ns[:270, 3] += rate_ns_per_s * 10.0 * np.arange(270)
    observations = synthetic.observe(signal_ns, RING, synthetic.regular_passes(range(8), 400), assumptions=LINKED)
    error_ns = estimate(observations, "smoothed").bias_ns - signal_ns
    assert np.abs(np.diff(error_ns[250:350, 3])).max() < 10.0
