"""The Kalman filter with which a timing receiver estimates its own clock. It never sees the truth.

The receiver's position is known, so each satellite that it tracks measures its clock bias x:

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
CORRECTION_TIME_S = 600.0  # the assumed correlation time of a correction's error, which is about one pass
_GATE_SIGMAS = 5.0
_LEAST_NOISE_NS = 1e-2  # keeps the filter well conditioned in a simulation with no noise


@dataclass(frozen=True)
class Design:
    """The parameters that the receiver's filter assumes."""

    step_s: float
    densities: Densities
    prior_sigmas: Floats  # (3,) of its bias, frequency and drift when it is switched on
    noise_ns: float  # of v
    error_times_s: Floats  # (error,) correlation time of each uⱼ
    patience_s: float  # how long a correction may stay wrong through no fault of the receiver's clock


@dataclass(frozen=True)
class ReceiverMeasurements:
    """The arrays are (epoch, channel), except `error_sizes_ns`."""

    satellite: Ints  # or IDLE
    offset_ns: Floats  # z
    correction_sigma_ns: Floats  # of b, as broadcast
    error_sizes_ns: Floats  # (epoch, channel, error) hⱼ


class _State(NamedTuple):
    mean: Floats  # (state,)
    covariance: Floats  # (state, state)


def filter_receiver_clock(measured: ReceiverMeasurements, design: Design) -> tuple[Floats, Floats]:
    """(epoch,) the real-time estimate of x, and its σ. The clock coasts while no satellite is tracked."""
    channels = measured.satellite.shape[1]
    model = _Model(design, channels)
    state = model.prior()
    monitor = _LockMonitor(design.patience_s / design.step_s)
    bias_ns, variance_ns2 = np.empty((2, len(measured.satellite)))
    for epoch, satellite in enumerate(measured.satellite):
        state = model.predict(state, measured, epoch)
        tracking = np.flatnonzero(satellite != IDLE)
        if len(tracking):
            matrix = model.measurement_matrix(measured.error_sizes_ns[epoch], tracking)
            innovation_ns = measured.offset_ns[epoch, tracking] - matrix @ state.mean
            accepted = _accepted_rows(state, matrix, innovation_ns, model.noise_ns2)
            if monitor.is_lost(epoch, satellite[tracking], len(accepted)):
                state = model.reset_clock(state, float(np.abs(innovation_ns).max()))
                accepted = _accepted_rows(state, matrix, innovation_ns, model.noise_ns2)
            state = _correct(state, matrix[accepted], innovation_ns[accepted], model.noise_ns2)
        bias_ns[epoch], variance_ns2[epoch] = state.mean[0], state.covariance[0, 0]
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

    def prior(self) -> _State:
        sigmas = np.append(self._design.prior_sigmas, np.zeros(self._own.size))
        return _State(np.zeros(len(sigmas)), np.diag(sigmas**2))

    def predict(self, state: _State, measured: ReceiverMeasurements, epoch: int) -> _State:
        """A state of variance σ² and decay φ gains σ² (1 − φ²). b also gains any change in its broadcast σ²."""
        before = max(epoch - 1, 0)
        mean = self._transition @ state.mean
        covariance = self._transition @ state.covariance @ self._transition.T
        covariance[:_CLOCK_STATES, :_CLOCK_STATES] += self._clock_noise
        variances = np.ones(self._own.shape)
        variances[:, 0] = measured.correction_sigma_ns[epoch] ** 2
        process_variances = variances * (1.0 - self._decay**2)
        process_variances[:, 0] += np.abs(variances[:, 0] - measured.correction_sigma_ns[before] ** 2)
        fresh = (measured.satellite[epoch] != measured.satellite[before]) | (epoch == 0)
        if fresh.any():
            renewed = self._own[fresh].ravel()
            mean[renewed] = 0.0
            covariance[renewed] = 0.0
            covariance[:, renewed] = 0.0
            process_variances[fresh] = variances[fresh]
        covariance[self._own, self._own] += process_variances
        return _State(mean, covariance)

    def measurement_matrix(self, error_sizes_ns: Floats, tracking: Ints) -> Floats:
        """H (tracking channel, state)."""
        rows = np.arange(len(tracking))
        matrix = np.zeros((len(rows), len(self._transition)))
        matrix[:, 0] = 1.0
        matrix[rows, self._own[tracking, 0]] = 1.0
        matrix[rows[:, None], self._own[tracking, 1:]] = error_sizes_ns[tracking]
        return matrix

    def reset_clock(self, state: _State, offset_ns: float) -> _State:
        """Resets the clock's covariance to its prior, and adds the square of the rejected offset to the bias's."""
        covariance = state.covariance.copy()
        covariance[:_CLOCK_STATES, :_CLOCK_STATES] += np.diag(self._design.prior_sigmas**2)
        covariance[0, 0] += offset_ns**2
        return _State(state.mean, covariance)


class _LockMonitor:
    """Decides when the receiver's own clock is at fault.

    If one satellite's measurements are rejected, that satellite may be faulty. If those of several are rejected for a
    long time and none is accepted, the receiver is wrong.
    """

    def __init__(self, patience_epochs: float) -> None:
        self._patience_epochs = patience_epochs
        self._since = 0
        self._rejected: set[int] = set()

    def is_lost(self, epoch: int, satellites: Ints, accepted: int) -> bool:
        if accepted or not self._rejected:
            self._since = epoch
        self._rejected = set() if accepted else self._rejected | set(satellites.tolist())
        is_lost = len(self._rejected) > 1 and epoch - self._since > self._patience_epochs
        if is_lost:
            self._rejected = set()
        return is_lost


def _accepted_rows(state: _State, matrix: Floats, innovation_ns: Floats, noise_ns2: float) -> Ints:
    """The rows that pass Baarda's w-test.

    With S = H P Hᵀ + R, the row with the largest |(S⁻¹ν)ᵢ| / √(S⁻¹)ᵢᵢ is removed until all rows pass.
    """
    spread_ns2 = matrix @ state.covariance @ matrix.T + noise_ns2 * np.eye(len(matrix))
    rows = np.arange(len(matrix))
    while len(rows):
        weight = np.linalg.inv(spread_ns2[rows[:, None], rows])
        squares = (weight @ innovation_ns[rows]) ** 2 / weight.diagonal()
        if squares.max() <= _GATE_SIGMAS**2:
            break
        rows = np.delete(rows, squares.argmax())
    return rows


def _correct(state: _State, matrix: Floats, innovation_ns: Floats, noise_ns2: float) -> _State:
    """Joseph's form: P ← (I − K H) P (I − K H)ᵀ + K R Kᵀ, with K = P Hᵀ S⁻¹. `matrix` (H) is (row, state)."""
    cross = matrix @ state.covariance
    gain = np.linalg.solve(cross @ matrix.T + noise_ns2 * np.eye(len(matrix)), cross).T
    half = state.covariance - gain @ cross
    covariance = half - (half @ matrix.T) @ gain.T + noise_ns2 * gain @ gain.T
    return _State(state.mean + gain @ innovation_ns, (covariance + covariance.T) / 2.0)
