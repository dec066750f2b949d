"""The calibrating filter against a plain one, and its algebra against textbook forms."""

import numpy as np
import pytest
from filterpy.common import van_loan_discretization
from filterpy.kalman import KalmanFilter, rts_smoother
from scipy.linalg import block_diag

from estimator import estimate
from estimator.filters.calibrating.fast import laplacian
from estimator.filters.calibrating.slow.kalman import Belief, Innovation, Stage
from estimator.filters.calibrating.slow.matrices import Entries, Sparse
from estimator.filters.calibrating.smoothing.backward import no_hindsight, step_back
from tests.helpers import rms
from tests.synthetic_systems import STEP_S, System

STATES, ROWS, UNKNOWNS = 5, 3, 2


def plain_filter(system, observations):
    """FilterPy at every epoch, told the true model. Signal time and its σ in real time, and then smoothed.

    The states are each clock's bias and rate, two delays for each satellite, and a bias for each station.
    """
    n, links, samples = system.satellites, observations.crosslinks, observations.downlinks
    roots = [1e9 * system.white_adev_1s, 1e9 * system.walk_adev_1000s * np.sqrt(3 / 1000)]
    moves, noise = van_loan_discretization(np.eye(2, k=1), np.diag(roots), STEP_S)
    unit, kalman = np.eye(4 * n + 2), KalmanFilter(4 * n + 2, 1)
    kalman.F = block_diag(np.kron(moves, np.eye(n)), np.eye(2 * n + 2))
    kalman.Q = block_diag(np.kron(noise, np.eye(n)), np.zeros((2 * n + 2, 2 * n + 2)))
    kalman.P = np.diag(np.repeat([3e3, 0.03, *np.array([1, 0.1, 1]) * system.hardware_ns], [n, n, 2 * n, 1, 1]) ** 2)
    signal, linked = unit[:n] + unit[2 * n : 3 * n], unit[:n] + unit[3 * n : 4 * n]
    history = []
    for epoch, offsets_ns in enumerate(links.offset_ns):
        kalman.predict()
        for a, b, offset_ns in zip(links.satellite_a, links.satellite_b, offsets_ns, strict=True):
            kalman.update(offset_ns, system.link_noise_ns**2, (linked[a] - linked[b])[None])
        for index in np.flatnonzero(np.ceil(samples.time_s / STEP_S) == epoch):
            satellite, early_s = samples.satellite[index], epoch * STEP_S - samples.time_s[index]
            row = unit[4 * n + samples.station[index]] - signal[satellite] + early_s * unit[n + satellite]
            kalman.update(samples.residual_ns[index], system.downlink_noise_ns**2, row[None])
        history.append((kalman.x.copy(), kalman.P.copy()))
    forward = tuple(map(np.array, zip(*history, strict=True)))
    backward = rts_smoother(*forward, [kalman.F] * len(history), [kalman.Q] * len(history))[:2]
    return [
        (x[..., 0] @ signal.T, np.sqrt(np.einsum("ia,kab,ib->ki", signal, p, signal))) for x, p in (forward, backward)
    ]


def test_both_filters_are_close_to_a_plain_optimal_one():
    system = System(epochs=720, start_ns=1e3, pass_error_ns=0, steps=0, sample_s=5.0, downlink_noise_ns=50.0)
    observations, settled = system.observe()[0], slice(360, None)
    for name, (bias_ns, sigma_ns) in zip(("calibrating", "smoothed"), plain_filter(system, observations), strict=True):
        ours = estimate(observations, name)
        # In real time, downlinks wait for the end of their block. A gap of 0.4σ adds 8 % to the error.
        gap, widest = (0.4, 1.2) if name == "calibrating" else (0.1, 1.06)
        assert rms(((ours.bias_ns - bias_ns) / sigma_ns)[settled]) < gap
        assert 1.0 < rms((ours.sigma_ns / sigma_ns)[settled]) < widest


def entries(matrix):
    return Entries(*np.indices(matrix.shape).reshape(2, -1), matrix.ravel())


def random_stage(generator):
    root = generator.standard_normal((STATES + ROWS, STATES + ROWS))
    noise, moves, design = root @ root.T, *np.split(generator.standard_normal((STATES + ROWS, STATES)), [STATES])
    parts = entries(noise[:STATES, :STATES]), entries(noise[STATES:, :STATES]), noise[STATES:, STATES:].copy()
    return Stage(
        *(Sparse.of(entries(each), each.shape) for each in (moves, design)), generator.standard_normal(ROWS), *parts
    ), noise


def kriged(belief, stages, noises):
    """The mean and covariance of the state at each stage, from all measurements at once (universal kriging)."""
    covariance = block_diag(belief.covariance, *noises)
    unit = np.eye(1 + UNKNOWNS + len(covariance))  # columns: a constant, the unknowns, and every random error
    states, rows = [np.column_stack([belief.mean, belief.diffuse, np.eye(STATES, len(covariance))])], []
    for stage, own in zip(stages, np.split(unit[1 + UNKNOWNS + STATES :], len(stages)), strict=True):
        rows.append(stage.design @ states[-1] + own[STATES:])
        states.append(stage.transition @ states[-1] + own[:STATES])
    constant, reach, design = np.split(np.vstack(rows), [1, 1 + UNKNOWNS], axis=1)
    system = np.block([[design @ covariance @ design.T, reach], [reach.T, np.zeros((UNKNOWNS, UNKNOWNS))]])
    for state in states:
        mean, own_reach, own = np.split(state, [1, 1 + UNKNOWNS], axis=1)
        gain = np.linalg.solve(system, np.vstack([design @ covariance @ own.T, own_reach.T]))[: len(design)].T
        error = own - gain @ design
        measured = np.concatenate([stage.measured for stage in stages])
        yield mean[:, 0] + gain @ (measured - constant[:, 0]), error @ covariance @ error.T


@pytest.mark.parametrize("seed", range(3))
def test_steps_forward_and_back_match_one_batch_solution(seed):
    generator = np.random.default_rng(seed)
    stages, noises = zip(*(random_stage(generator) for _ in range(3)), strict=True)
    # The first block sees only one combination of the unknowns.
    unknown = np.column_stack([np.ones(STATES), np.linalg.svd(stages[0].design @ np.eye(STATES))[2][-1]])
    beliefs, gains = (
        [Belief(generator.standard_normal(STATES), noises[0][:STATES, :STATES], unknown, np.zeros((STATES, 0)))],
        [],
    )
    for stage in stages:
        innovation = Innovation(beliefs[-1], stage)
        beliefs.append(innovation.update())
        gains.append(innovation.gain())
    assert [belief.diffuse.shape[1] for belief in beliefs] == [2, 1, 0, 0]
    expected = list(kriged(beliefs[0], stages, noises))
    np.testing.assert_allclose(beliefs[-1].mean, expected[-1][0], rtol=1e-6)
    np.testing.assert_allclose(beliefs[-1].covariance, expected[-1][1], rtol=1e-6)
    hindsight = no_hindsight(STATES, 0)
    for belief, stage, gain, (mean, covariance) in reversed(list(zip(beliefs, stages, gains, expected, strict=False))):
        hindsight, p = step_back(hindsight, stage, gain)[0], belief.covariance
        np.testing.assert_allclose(belief.mean + p @ hindsight.score + belief.diffuse @ hindsight.solved, mean, 1e-6)
        np.testing.assert_allclose(hindsight.variances(p.diagonal(), p, belief.diffuse), covariance.diagonal(), 1e-6)


@pytest.mark.parametrize("links", [0, 10, 60])
def test_the_sparse_solver_matches_a_dense_inverse(links):
    generator, nodes = np.random.default_rng(links), 20
    a = generator.integers(0, nodes, links)
    b = (a + generator.integers(1, nodes, links)) % nodes
    weights, anchors, values = (10.0 ** generator.uniform(-2, 2, size) for size in (links, nodes, nodes))
    design = np.eye(nodes)[a] - np.eye(nodes)[b]
    inverse, net = np.linalg.inv(design.T * weights @ design + np.diag(anchors)), laplacian.network(nodes, a, b)
    solved = np.empty(nodes)
    net.anchor[net.place], solved[net.place] = anchors, values
    for edge in zip(a, b, weights, strict=True):
        laplacian.connect(net, *edge)
    laplacian.factor(net)
    laplacian.solve(net, solved)
    np.testing.assert_allclose(solved[net.place], inverse @ values, rtol=1e-9)
    laplacian.invert(net)
    np.testing.assert_allclose([laplacian.variance(net, node) for node in range(nodes)], inverse.diagonal(), rtol=1e-9)
