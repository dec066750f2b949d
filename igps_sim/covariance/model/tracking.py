"""The error of following noisy clocks from epoch to epoch, which a mean over a node's samples hides.

The eigenvectors of the links' and receivers' information matrix, Σ hᵀh / σ², split the fleet into independent modes.
Each is one clock under white noise, for which the steady state is solved twice: as it is measured, and as the nodes
have it. The difference is the excess. In a mixed fleet it is the mean, over the satellites, of what a whole fleet of
each one's kind would give.
"""

from typing import NamedTuple

import numpy as np

from estimator.support.arrays import Floats
from igps_sim.covariance.linear.nodes import Nodes
from igps_sim.covariance.linear.sources import ErrorSource
from igps_sim.covariance.linear.system import NO_STATE
from igps_sim.covariance.model.clock_states import ClockStates
from igps_sim.covariance.model.space_rows import Means

_NOISES = np.array(
    [ErrorSource.IN_PLANE_NOISE, ErrorSource.CROSS_PLANE_NOISE, ErrorSource.UWP_NOISE, ErrorSource.ONBOARD_NOISE]
)
_LEAST_VARIANCE_NS2 = 1e-6
_UNSEEN = 1e-12  # a mode with less than this share of the best one's information is rounding
_DOUBLINGS = 40
_TABLE_POINTS = 32
_NUDGE = 1.01


class Share(NamedTuple):
    """One kind of clock."""

    clock: ClockStates
    of_fleet: float


class Tracking:
    def __init__(self, nodes: Nodes, shares: list[Share], means: list[Means], satellites: int) -> None:
        self._nodes = nodes
        self._shares = shares
        self._found: dict[bytes, Floats] = {}
        window_s = nodes.sums(np.full(nodes.epochs, nodes.step_s))
        rows = Means(*map(np.concatenate, zip(*means, strict=True)))
        self._information = np.zeros((len(nodes), len(_NOISES), satellites))  # of each mode, a second
        if nodes.stride > 1:
            order = np.argsort(rows.node, kind="stable")
            for node, own in enumerate(np.split(order, np.searchsorted(rows.node[order], np.arange(1, len(nodes))))):
                self._information[node] = (
                    _modes(Means._make(column[own] for column in rows), satellites) / window_s[node]
                )
        # Links in turn refresh each mode once in the time taken by as many samples as there are modes.
        samples = rows.samples[rows.source != ErrorSource.UWP_NOISE].sum()
        modes_s = window_s @ (self._information.sum(axis=1) > 0.0).sum(axis=1)
        self._refresh_s = float(np.clip(modes_s / max(samples, 1.0), nodes.step_s, nodes.spacing_s))

    def parts_ns2(self, scale: Floats) -> Floats:
        """(node, source) the excess variance, as a mean over satellites."""
        clock = self._shares[0].clock
        key = scale[[*_NOISES, *clock.white, *clock.walk]].tobytes()
        if key not in self._found:
            parts_ns2 = [each.of_fleet * self._parts_ns2(each.clock, scale) for each in self._shares]
            self._found[key] = np.sum(parts_ns2, axis=0)
        return self._found[key]

    def _parts_ns2(self, clock: ClockStates, scale: Floats) -> Floats:
        """The excess is of degree one in the variances, so by Euler's theorem its slopes by them add up to it."""
        by_noise = self._information / scale[_NOISES, None]
        information = by_noise.sum(axis=1)  # (node, mode)
        parts_ns2 = np.zeros((len(self._nodes), len(ErrorSource)))
        seen = information > 0.0
        if not seen.any():
            return parts_ns2
        logs = np.log(np.where(seen, information, information.max()))
        table = np.linspace(logs.min() - 0.1, logs.max() + 0.1, _TABLE_POINTS)

        def excess_ns2(scale: Floats) -> Floats:
            tabled_ns2 = np.maximum(self._excess_ns2(clock, np.exp(table), scale), 1e-30)
            return seen * np.exp(np.interp(logs, table, np.log(tabled_ns2)))

        whole_ns2 = excess_ns2(scale)
        of_noise_ns2 = whole_ns2.copy()
        for source in clock.sources:
            nudged = scale.copy()
            nudged[source] *= _NUDGE
            part_ns2 = (excess_ns2(nudged) - whole_ns2) / (_NUDGE - 1.0)
            parts_ns2[:, source] = part_ns2.mean(axis=1)
            of_noise_ns2 -= part_ns2
        parts_ns2[:, _NOISES] = (by_noise * (of_noise_ns2 / np.where(seen, information, 1.0))[:, None]).mean(axis=2)
        return parts_ns2

    def _excess_ns2(self, clock: ClockStates, information_per_s: Floats, scale: Floats) -> Floats:
        nodes = self._nodes
        measured = _steady_state(*_matrices(clock, self._refresh_s, scale), information_per_s * self._refresh_s)
        transition, noise = _matrices(clock, (self._refresh_s - nodes.step_s) / 2.0, scale)  # to a sample's mean age
        aged = transition @ measured @ transition.T + noise
        at_nodes = _steady_state(*_matrices(clock, nodes.spacing_s, scale), information_per_s * nodes.spacing_s)
        return aged[:, 0, 0] - at_nodes[:, 0, 0]


def _matrices(clock: ClockStates, step_s: float, scale: Floats) -> tuple[Floats, Floats]:
    """F and Q."""
    process = clock.process(step_s)
    return process.transition, np.sum([scale[source] * each for source, each in process.noises.items()], axis=0)


def _steady_state(transition: Floats, noise: Floats, information: Floats) -> Floats:
    """(case, state, state) the covariance just after a measurement of phase, for each of its `information`, 1/R.

    By the doubling algorithm (Anderson and Moore, Optimal Filtering). From A = Fᵀ, G = Hᵀ R⁻¹ H and P = Q, with
    W = (I + G P)⁻¹, each round doubles the horizon of the Riccati recursion for the predicted covariance P:

        P ← P + Aᵀ P W A        G ← G + A W G Aᵀ        A ← A W A
    """
    driven = np.flatnonzero(noise.diagonal() > 0.0)  # the others are known exactly in the end
    covariance = np.zeros((len(information), *noise.shape))
    if not len(driven):
        return covariance
    block = np.ix_(driven, driven)
    unit = np.eye(len(driven))
    a = transition[block].T[None]
    g = information[:, None, None] * np.outer(unit[0], unit[0])
    p = noise[block][None]
    for _ in range(_DOUBLINGS):
        w = np.linalg.inv(unit + g @ p)
        p = p + a.swapaxes(1, 2) @ p @ w @ a
        g = g + a @ w @ g @ a.swapaxes(1, 2)
        a = a @ w @ a
        if np.abs(a).max() < 1e-12:
            break
    gain = p[:, :, :1] / (p[:, :1, :1] + 1.0 / information[:, None, None])
    covariance[:, block[0], block[1]] = p - gain @ p[:, :1]
    return covariance


def _modes(rows: Means, satellites: int) -> Floats:
    """(noise, mode) the information that each kind of row gives each eigenvector of their sum."""
    whitened = np.zeros((len(rows.node), satellites))
    whitened[np.arange(len(rows.node)), rows.other] -= rows.other != NO_STATE
    whitened[np.arange(len(rows.node)), rows.satellite] += 1.0
    whitened *= np.sqrt(rows.samples / np.maximum(rows.variance_ns2, _LEAST_VARIANCE_NS2))[:, None]
    values, vectors = np.linalg.eigh(whitened.T @ whitened)
    return (rows.source == _NOISES[:, None]) @ (whitened @ vectors) ** 2 * (values > _UNSEEN * values[-1])
