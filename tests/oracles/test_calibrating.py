"""The calibrating filter against a plain one, and its algebra against textbook forms."""

from functools import cache

import numpy as np
import pytest
from scipy.linalg import block_diag

from estimator import estimate
from estimator.filters.calibrating.matrices import (
    add_edge,
    banded_network,
    factor_network,
    invert_network,
    node_variance,
    solve_network,
)
from estimator.filters.calibrating.noise import StateNoise
from estimator.filters.calibrating.normal_points import Cuts, equations_of, normal_points
from estimator.filters.calibrating.samples import DROPPED, HELD
from estimator.filters.calibrating.stream import CalibratingFilter, Stream
from tests.helpers import rms
from tests.oracles.plain_filter import HARSH, STEP_S, USUAL, PlainModel, discretised

ROUNDING = 1e-6  # in σ. The filter keeps the factors of a downlink's geometry in single precision.
every_system = pytest.mark.parametrize(
    ("assumed", "receiver"),
    [(USUAL, True), (USUAL, False), (HARSH, True), (HARSH, False)],
    ids=["usual", "usual, no receiver", "harsh", "harsh, no receiver"],
)


@cache
def solved(assumed, receiver):
    """Observations, and what the plain filter and the plain smoother make of them."""
    model = PlainModel(assumed, receiver=receiver)
    values = model.draw(seed=0)
    return model.observations(values), dict(zip(("calibrating", "smoothed"), model.solve(values), strict=True))


@every_system
@pytest.mark.parametrize("name", ["calibrating", "smoothed"])
def test_with_an_update_at_every_epoch_the_filter_is_the_textbook_one(name, assumed, receiver, monkeypatch):
    for adaptation in ("adapt_processes", "adapt_constants"):
        monkeypatch.setattr(StateNoise, adaptation, lambda *_: None)
    observations, plain = solved(assumed, receiver)
    ours, (bias_ns, sigma_ns) = estimate(observations, name, block_s=STEP_S), plain[name]
    assert np.abs((ours.bias_ns - bias_ns) / sigma_ns).max() < ROUNDING
    np.testing.assert_allclose(ours.sigma_ns, sigma_ns, rtol=ROUNDING)


@every_system
@pytest.mark.parametrize(("name", "gap", "widest"), [("calibrating", 0.7, 1.18), ("smoothed", 0.2, 1.1)])
def test_with_the_default_block_the_filter_stays_close_to_the_textbook_one(name, gap, widest, assumed, receiver):
    """In these first 25 minutes every downlink is news, so waiting for an update costs more than it does later."""
    observations, plain = solved(assumed, receiver)
    ours, (bias_ns, sigma_ns) = estimate(observations, name), plain[name]
    assert rms((ours.bias_ns - bias_ns) / sigma_ns) < gap
    assert 1.0 < rms(ours.sigma_ns / sigma_ns) < widest
    assert (ours.sigma_ns / sigma_ns).min() > (0.85 if name == "calibrating" else 0.99)


def open_block(start, span):
    """A filter at the epoch `start`, and `span` epochs of samples that lie between epochs and differ in noise."""
    observations = solved(HARSH, True)[0].until(start)
    stream = Stream(CalibratingFilter().setup_for(observations))
    stream.feed(observations)
    kalman, generator = stream.kalman, np.random.default_rng(5)
    channels = np.flatnonzero(kalman.layout.channels["open"])
    samples = np.zeros(span * len(channels), kalman.samples.dtype)
    samples["channel"] = np.tile(channels, span)
    samples["epoch"] = start + 1 + np.arange(span).repeat(len(channels))
    # Two channels stay at the epochs and have equal noise, as most links do.
    irregular = samples["channel"] > channels[1]
    samples["time"] = samples["epoch"] - irregular * generator.random(len(samples))
    samples["variance_ns2"] = 1.0 + irregular * generator.uniform(0.0, 8.0, len(samples))
    samples["value_ns"] = generator.normal(0.0, 100.0, len(samples))
    samples["factors"] = generator.uniform(0.5, 2.0, (len(kalman.layout.channels), 7))[samples["channel"]]
    samples["factors"][:, 0] = 1.0
    return kalman, samples


def process_of(model, process):
    """F and Q of one epoch at unit density: the four noises of a clock, and then the Gauss–Markov errors."""
    if process < 4:
        dynamics = np.array([[0, 1, 0, 1], [0, 0, 1, 0], [0, 0, 0, 0], [0, 0, 0, -1 / 200]])
        return discretised(dynamics, np.diag(np.eye(4)[process] * [1, 1, 1, 2 / 200]), STEP_S)
    times_s = HARSH.orbit_period_s / 16, HARSH.onboard_wander_time_s, HARSH.station_wander_time_s, model.pass_s / 8
    return discretised(np.array([[-1 / times_s[process - 4]]]), np.array([[2 / times_s[process - 4]]]), STEP_S)


def test_normal_points_have_the_covariances_of_the_samples_that_they_average():
    start, span = 40, 12
    kalman, samples = open_block(start, span)
    layout, count = kalman.layout, len(kalman.layout.channels)
    samples["status"][[20, 43]] = HELD, DROPPED
    cuts = Cuts(
        np.tile([start + 4.5, np.inf], (count, 1)), np.full(count, 2), np.full(count, 2), kalman.model.pass_epochs / 4
    )
    points = normal_points(layout, samples, cuts, start, span)
    densities = np.random.default_rng(6).uniform(0.5, 2.0, len(layout.states))
    densities *= np.array([1.0, 1e-4, 1e-8, 1e-2, 50.0, 50.0, 500.0, 50.0])[layout.states["process"]]  # so all matter
    ours = equations_of(layout, points, kalman.model.shapes(start), densities)

    table = points.table
    member = (table["channel"][:, None] == samples["channel"]) & (samples["status"] != DROPPED)
    member &= (table["first"][:, None] <= samples["time"]) & (samples["time"] <= table["last"][:, None])
    assert np.array_equal(member.sum(axis=0), samples["status"] != DROPPED)
    assert member[member[:, 20]].sum() == 1  # a held sample stands alone
    assert not np.any((table["first"] < start + 4.5) & (table["last"] >= start + 4.5))
    mean = member / samples["variance_ns2"]
    mean /= mean.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(table["value_ns"], mean @ samples["value_ns"], rtol=1e-10)

    # Each sample sees a straight line between two epochs.
    line = np.maximum(1.0 - np.abs(samples["time"][:, None] - start - np.arange(span + 1)), 0.0)
    sees = np.zeros((len(samples), len(layout.states)))
    np.add.at(
        sees.T,
        (layout.slots.state[samples["channel"]].T, np.arange(len(samples))),
        layout.slots.sign[samples["channel"]].T,
    )
    sees *= samples["factors"][:, layout.states["factor"]]
    design = sees * (line @ kalman.model.shapes(start)[: span + 1])[:, layout.states["shape"]]
    noise, with_end = np.diag(samples["variance_ns2"]), np.zeros(sees.shape)
    model = PlainModel(HARSH)
    for state in np.flatnonzero(sees.any(axis=0) & (layout.states["process"] >= 0)):
        process = layout.states["process"][state]
        transition, added = process_of(model, process)
        size = len(transition)
        # The state at each epoch, as a linear function of the noise of every epoch.
        reach = [np.zeros((size, size * span))]
        for epoch in range(span):
            reach.append(transition @ reach[-1] + np.eye(size, size * span, size * epoch))
        gathered = sees[:, [state]] * (line @ np.array(reach)[:, 0])
        covariance = densities[state] * block_diag(*[added] * span)
        noise += gathered @ covariance @ gathered.T
        clocks = layout.members["clock"][:, :4]
        moved = clocks[clocks[:, process] == state][0] if process < 4 else [state]
        with_end[:, moved] += gathered @ covariance @ reach[-1].T

    unit = np.eye(len(layout.states))
    np.testing.assert_allclose(ours.times(unit)[:, 1:], (mean @ design)[:, 1:], rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(ours.noise(), np.tril(mean @ noise @ mean.T), rtol=1e-9, atol=1e-12)
    ours_with_end = ours._replace(design=ours.with_end).times(unit)
    np.testing.assert_allclose(ours_with_end, mean @ with_end, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("links", [0, 10, 60])
def test_the_sparse_solver_matches_a_dense_inverse(links):
    generator, nodes = np.random.default_rng(links), 20
    a = generator.integers(0, nodes, links)
    b = (a + generator.integers(1, nodes, links)) % nodes
    weights, anchors, values = (10.0 ** generator.uniform(-2, 2, size) for size in (links, nodes, nodes))
    design = np.eye(nodes)[a] - np.eye(nodes)[b]
    inverse, net = np.linalg.inv(design.T * weights @ design + np.diag(anchors)), banded_network(nodes, a, b)
    solved = np.empty(nodes)
    net.anchor[net.place], solved[net.place] = anchors, values
    for edge in zip(a, b, weights, strict=True):
        add_edge(net, *edge)
    factor_network(net)
    solve_network(net, solved)
    np.testing.assert_allclose(solved[net.place], inverse @ values, rtol=1e-9)
    invert_network(net)
    np.testing.assert_allclose([node_variance(net, node) for node in range(nodes)], inverse.diagonal(), rtol=1e-9)
