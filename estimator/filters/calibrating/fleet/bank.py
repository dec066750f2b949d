"""Many small Kalman filters, side by side and independent. Each one's first states are a clock's."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from estimator.filters.calibrating.model.clock import BIAS, RATE
from estimator.filters.calibrating.model.processes import Path, covariance_with_end
from estimator.support.arrays import Floats, Ints, blanked

_LOST_SQUARE = 36.0  # beyond this an innovation is a step that nobody saw
_FREED = 1e4  # its variance is then this much more than the innovation's


class Term(NamedTuple):
    """One of the processes whose sum each filter follows."""

    path: Path
    scales: Floats  # (member, component)


class Measured(NamedTuple):
    """One mean for each member."""

    weights: Floats  # (member, epoch of the block)
    value_ns: Floats
    variance_ns2: Floats  # infinite where there is none


@dataclass
class Bank:
    mean: Floats = field(default_factory=lambda: np.zeros((0, 0)))  # (member, state)
    covariance: Floats = field(default_factory=lambda: np.zeros((0, 0, 0)))

    def enrol(self, members: Ints, priors: Floats) -> None:
        size = priors.shape[1]
        self.mean = blanked(self.mean.reshape(len(self.mean), size), members)
        self.covariance = blanked(self.covariance.reshape(len(self.covariance), size, size), members)
        self.covariance[members] = priors

    def step(self, members: Ints, signs: Floats | float, fault: np.void, start: int, step_s: float) -> None:
        """The fault is taken as if it had come at the block's `start`, so only what follows it may be measured."""
        self.mean[members, BIAS] += signs * fault["step_ns"]
        turned = np.array([start - fault["onset"], 1.0 / step_s])
        added = np.diag([fault["step_ns2"], 0.0]) + fault["ramp_ns2"] * np.outer(turned, turned)
        self.covariance[members, : RATE + 1, : RATE + 1] += added

    def advance(self, terms: list[Term], measured: Measured, step_s: float) -> tuple[Floats, Floats]:
        """To the end of the block, by the equations of slow/kalman.py. Returns the innovations and their variances."""
        weights = measured.weights
        count, size = self.mean.shape
        span = weights.shape[1] - 1
        transition = np.zeros((size, size))
        gained = np.zeros((count, size, size))
        design, with_end = np.zeros((2, count, size))
        noise_ns2 = measured.variance_ns2.copy()
        own = slice(0, 0)
        for path, scales in terms:
            own = slice(own.stop, own.stop + path.size)
            transition[own, own] = path.transitions[span]
            gained[:, own, own] = np.tensordot(scales, path.noises[:, span], 1)
            design[:, own] = weights @ path.outputs[: span + 1]
            with_end[:, own] = np.einsum("mc,cms->ms", scales, weights @ covariance_with_end(path, span))
            for component in np.flatnonzero(path.variances[:, -1] * scales.any(axis=0)):
                shared = weights @ path.covariances[component, : span + 1, : span + 1]
                noise_ns2 += scales[:, component] * np.einsum("me,me->m", shared, weights)

        first_ns, first_ns2, _ = self._innovation(design, measured.value_ns, noise_ns2)
        lost = np.flatnonzero(first_ns**2 > _LOST_SQUARE * first_ns2)
        self.mean[lost, BIAS] += first_ns[lost]
        self.covariance[lost, BIAS, BIAS] += _FREED * first_ns2[lost]
        self.covariance[lost, RATE, RATE] += np.minimum(_FREED * first_ns2, first_ns**2)[lost] / (span * step_s) ** 2
        innovation_ns, variance_ns2, with_state = self._innovation(design, measured.value_ns, noise_ns2)
        self.mean = self.mean @ transition.T
        moved = transition @ (self.covariance.reshape(-1, size) @ transition.T).reshape(gained.shape)
        self.covariance = (moved + moved.mT) / 2.0 + gained
        self._correct(with_state @ transition.T + with_end, innovation_ns, variance_ns2)
        return first_ns, first_ns2

    def measure_bias(self, design: Floats, value_ns: Floats, variance_ns2: Floats) -> None:
        """Of the states as they are. `design` (state,) is the same for all."""
        design = np.broadcast_to(design, self.mean.shape)
        innovation_ns, total_ns2, with_state = self._innovation(design, value_ns, variance_ns2)
        self._correct(with_state, innovation_ns, total_ns2)

    def _innovation(self, design: Floats, value_ns: Floats, noise_ns2: Floats) -> tuple[Floats, Floats, Floats]:
        with_state = np.einsum("mab,mb->ma", self.covariance, design)
        variance_ns2 = np.einsum("ma,ma->m", with_state, design) + noise_ns2
        return value_ns - np.einsum("ma,ma->m", self.mean, design), variance_ns2, with_state

    def _correct(self, with_state: Floats, innovation_ns: Floats, variance_ns2: Floats) -> None:
        whitened = with_state / np.sqrt(variance_ns2)[:, None]  # so that the covariance stays exactly symmetric
        self.mean += with_state * (innovation_ns / variance_ns2)[:, None]
        self.covariance -= np.einsum("ma,mb->mab", whitened, whitened)
