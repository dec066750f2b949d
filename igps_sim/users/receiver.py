"""A timing receiver's filter of its own clock. Like any filter, it never sees truth.

Its place is known, so each satellite that it tracks measures its clock bias x:

    z = x + b + Σⱼ hⱼ uⱼ + v

b is the error of the broadcast correction. Each uⱼ is a slow error of unit variance, such as multipath or one axis of
the ephemeris, and hⱼ is its size on this line of sight. v is white. The states are the clock's bias, frequency and
drift (Eq. 5–9 of Pratt et al.), and then b and the uⱼ of each channel, which start afresh with each pass.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from estimator.support.arrays import Floats, Ints
from estimator.support.clock_model import Densities, process_noise, transition

IDLE = -1  # a channel that tracks nothing
_CLOCK_STATES = 3
CORRECTION_TIME_S = 600.0  # over which the error of a correction is taken to renew itself: about a pass
_GATE_SIGMAS = 5.0
_LEAST_NOISE_NS = 1e-2  # in a world with no errors, rounding would otherwise rule


@dataclass(frozen=True)
class Design:
    """What the receiver's maker knows."""

    step_s: float
    densities: Densities
    prior_sigmas: Floats  # (3,) of its bias, frequency and drift when it is switched on
    noise_ns: float  # of v
    error_times_s: Floats  # (error,) correlation time of each uⱼ
    patience_s: float  # how long a correction may stay wrong through no fault of the receiver's clock


@dataclass(frozen=True)
class ReceiverMeasurements:
    """Each is (epoch, channel), but for the last."""

    satellite: Ints  # or IDLE
    offset_ns: Floats  # z
    correction_sigma_ns: Floats  # of b, as broadcast
    error_sizes_ns: Floats  # (epoch, channel, error) hⱼ


class Belief(NamedTuple):
    mean: Floats  # (state,)
    covariance: Floats  # (state, state)


def filter_receiver_clock(measured: ReceiverMeasurements, design: Design) -> tuple[Floats, Floats]:
    """(epoch,) the estimate of x and its σ, from that epoch and those before. With nothing to track, it coasts."""
    channels = measured.satellite.shape[1]
    model = _Model(design, channels)
    belief = model.prior()
    doubt = _Doubt(design.patience_s / design.step_s)
    bias_ns, variance_ns2 = np.empty((2, len(measured.satellite)))
    for epoch, satellite in enumerate(measured.satellite):
        belief = model.predict(belief, measured, epoch)
        tracking = np.flatnonzero(satellite != IDLE)
        if len(tracking):
            matrix = model.measurement_matrix(measured.error_sizes_ns[epoch], tracking)
            innovation_ns = measured.offset_ns[epoch, tracking] - matrix @ belief.mean
            believed = _believed(belief, matrix, innovation_ns, model.noise_ns2)
            if doubt.is_lost(epoch, satellite[tracking], len(believed)):
                belief = model.reopened(belief, float(np.abs(innovation_ns).max()))
                believed = _believed(belief, matrix, innovation_ns, model.noise_ns2)
            belief = _correct(belief, matrix[believed], innovation_ns[believed], model.noise_ns2)
        bias_ns[epoch], variance_ns2[epoch] = belief.mean[0], belief.covariance[0, 0]
    return bias_ns, np.sqrt(np.maximum(variance_ns2, 0.0))


class _Model:
    def __init__(self, design: Design, channels: int) -> None:
        self._design = design
        self._decay = np.exp(-design.step_s / np.append(CORRECTION_TIME_S, design.error_times_s))
        self._own = _CLOCK_STATES + np.arange(channels * len(self._decay)).reshape(channels, -1)  # b comes first
        self._transition = np.diag(np.append(np.ones(_CLOCK_STATES), np.tile(self._decay, channels)))
        self._transition[:_CLOCK_STATES, :_CLOCK_STATES] = transition(design.step_s)
        self._clock_noise = process_noise(design.densities, design.step_s)
        self.noise_ns2 = max(design.noise_ns, _LEAST_NOISE_NS) ** 2

    def prior(self) -> Belief:
        sigmas = np.append(self._design.prior_sigmas, np.zeros(self._own.size))
        return Belief(np.zeros(len(sigmas)), np.diag(sigmas**2))

    def predict(self, belief: Belief, measured: ReceiverMeasurements, epoch: int) -> Belief:
        """A state of variance σ² and decay φ gains σ² (1 − φ²). b also gains any change in its broadcast σ²."""
        before = max(epoch - 1, 0)
        mean = self._transition @ belief.mean
        covariance = self._transition @ belief.covariance @ self._transition.T
        covariance[:_CLOCK_STATES, :_CLOCK_STATES] += self._clock_noise
        whole = np.ones(self._own.shape)
        whole[:, 0] = measured.correction_sigma_ns[epoch] ** 2
        gained = whole * (1.0 - self._decay**2)
        gained[:, 0] += np.abs(whole[:, 0] - measured.correction_sigma_ns[before] ** 2)
        fresh = (measured.satellite[epoch] != measured.satellite[before]) | (epoch == 0)
        if fresh.any():
            renewed = self._own[fresh].ravel()
            mean[renewed] = 0.0
            covariance[renewed] = 0.0
            covariance[:, renewed] = 0.0
            gained[fresh] = whole[fresh]
        covariance[self._own, self._own] += gained
        return Belief(mean, covariance)

    def measurement_matrix(self, error_sizes_ns: Floats, tracking: Ints) -> Floats:
        """H (tracking channel, state)."""
        rows = np.arange(len(tracking))
        matrix = np.zeros((len(rows), len(self._transition)))
        matrix[:, 0] = 1.0
        matrix[rows, self._own[tracking, 0]] = 1.0
        matrix[rows[:, None], self._own[tracking, 1:]] = error_sizes_ns[tracking]
        return matrix

    def reopened(self, belief: Belief, offset_ns: float) -> Belief:
        """With the clock as uncertain as at the start, and at least by the offset that it has been refusing."""
        covariance = belief.covariance.copy()
        covariance[:_CLOCK_STATES, :_CLOCK_STATES] += np.diag(self._design.prior_sigmas**2)
        covariance[0, 0] += offset_ns**2
        return Belief(belief.mean, covariance)


class _Doubt:
    """One satellite that disagrees with the receiver may be faulty. If several do, and for long, the receiver is."""

    def __init__(self, patience_epochs: float) -> None:
        self._patience_epochs = patience_epochs
        self._since = 0
        self._refused: set[int] = set()

    def is_lost(self, epoch: int, satellites: Ints, believed: int) -> bool:
        if believed or not self._refused:
            self._since = epoch
        self._refused = set() if believed else self._refused | set(satellites.tolist())
        is_lost = len(self._refused) > 1 and epoch - self._since > self._patience_epochs
        if is_lost:
            self._refused = set()
        return is_lost


def _believed(belief: Belief, matrix: Floats, innovation_ns: Floats, noise_ns2: float) -> Ints:
    """The rows left by Baarda's w-test: with S = H P Hᵀ + R, drop the largest |(S⁻¹ν)ᵢ| / √(S⁻¹)ᵢᵢ while it fails."""
    spread_ns2 = matrix @ belief.covariance @ matrix.T + noise_ns2 * np.eye(len(matrix))
    rows = np.arange(len(matrix))
    while len(rows):
        weight = np.linalg.inv(spread_ns2[rows[:, None], rows])
        squares = (weight @ innovation_ns[rows]) ** 2 / weight.diagonal()
        if squares.max() <= _GATE_SIGMAS**2:
            break
        rows = np.delete(rows, squares.argmax())
    return rows


def _correct(belief: Belief, matrix: Floats, innovation_ns: Floats, noise_ns2: float) -> Belief:
    """Joseph's form: P ← (I − K H) P (I − K H)ᵀ + K R Kᵀ, with K = P Hᵀ S⁻¹. `matrix` (H) is (row, state)."""
    cross = matrix @ belief.covariance
    gain = np.linalg.solve(cross @ matrix.T + noise_ns2 * np.eye(len(matrix)), cross).T
    half = belief.covariance - gain @ cross
    covariance = half - (half @ matrix.T) @ gain.T + noise_ns2 * gain @ gain.T
    return Belief(belief.mean + gain @ innovation_ns, (covariance + covariance.T) / 2.0)
