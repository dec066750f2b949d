"""A clock as states: phase x, frequency y, drift d, and Gauss–Markov frequencies mⱼ that stand in for flicker.

    dx/dt = y + Σ mⱼ + white noise of density q₁
    dy/dt = d + white noise of density q₂
    dmⱼ/dt = −mⱼ / τⱼ + white noise of density 2σⱼ² / τⱼ

Its Allan variance is q₁/τ + q₂τ/3, and a hump for each mⱼ. Without the humps this is Eq. 5–9 of Pratt et al.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from estimator.support.arrays import Floats
from estimator.support.timescale import DAY_S
from igps_sim.clocks.noise import ZERO_MEAN_SPAN_S, ClockNoise, hump_avar
from igps_sim.covariance.linear.sources import ErrorSource
from igps_sim.covariance.linear.system import StateBlock

_AVAR_TOLERANCE = 0.06  # 3 % of the Allan deviation
_MOST_HUMPS = 6
_PLACES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_FIRST_HUMP = 3  # after x, y and d


@dataclass(frozen=True)
class ClockStates:
    """Sizes are in ns and s."""

    white: dict[ErrorSource, float]  # q₁
    walk: dict[ErrorSource, float]  # q₂
    hump_times_s: Floats  # τⱼ
    hump_variances: Floats  # σⱼ²

    @property
    def size(self) -> int:
        return _FIRST_HUMP + len(self.hump_times_s)

    @property
    def sources(self) -> list[ErrorSource]:
        """Those that drive it."""
        return [source for source, noise in self._noises(1.0).items() if noise.any()]

    def process(
        self, step_s: float, bias_ns: float = 0.0, frequency: float = 0.0, drift_per_day: float = 0.0
    ) -> StateBlock:
        """With these uncertainties at the start."""
        return StateBlock(
            self._priors(bias_ns, frequency, drift_per_day), self._transition(step_s), self._noises(step_s)
        )

    def _humps(self) -> list[tuple[int, float, float]]:
        """The state, τⱼ and σⱼ² of each."""
        return list(zip(range(_FIRST_HUMP, self.size), self.hump_times_s, self.hump_variances, strict=True))

    def _transition(self, step_s: float) -> Floats:
        transition = np.eye(self.size)
        transition[0, 1] = transition[1, 2] = step_s
        transition[0, 2] = step_s**2 / 2.0
        for hump, time_s, _ in self._humps():
            transition[0, hump] = -time_s * np.expm1(-step_s / time_s)
            transition[hump, hump] = np.exp(-step_s / time_s)
        return transition

    def _priors(self, bias_ns: float, frequency: float, drift_per_day: float) -> dict[ErrorSource, Floats]:
        sources = [source for source in ErrorSource if source <= ErrorSource.CLOCK_FLICKER]
        priors: dict[ErrorSource, Floats] = {source: np.zeros((self.size, self.size)) for source in sources}
        priors[ErrorSource.CLOCK_START][0, 0] = bias_ns**2
        priors[ErrorSource.CLOCK_FREQUENCY_OFFSET][1, 1] = (1e9 * frequency) ** 2
        priors[ErrorSource.CLOCK_DRIFT][2, 2] = (1e9 * drift_per_day / DAY_S) ** 2
        # The simulator takes out the noise's mean frequency at the start, which leaves an offset of the other sign.
        priors[ErrorSource.CLOCK_WHITE][1, 1] = self.white[ErrorSource.CLOCK_WHITE] / ZERO_MEAN_SPAN_S
        for hump, time_s, variance in self._humps():
            shape = np.array([time_s / ZERO_MEAN_SPAN_S * np.expm1(-ZERO_MEAN_SPAN_S / time_s), 1.0])
            priors[ErrorSource.CLOCK_FLICKER][np.ix_([1, hump], [1, hump])] += variance * np.outer(shape, shape)
        return priors

    def _noises(self, step_s: float) -> dict[ErrorSource, Floats]:
        """Q = ∫ q g(t) g(t)ᵀ dt over the step, where g(t) is the states' response to an impulse t earlier."""
        noises: dict[ErrorSource, Floats] = {
            source: np.zeros((self.size, self.size)) for source in self.white | self.walk
        }
        for source, density in self.white.items():
            noises[source][0, 0] += density * step_s
        for source, density in self.walk.items():
            noises[source][:2, :2] += density * np.array([[step_s**3 / 3, step_s**2 / 2], [step_s**2 / 2, step_s]])
        # By quadrature, as the closed form cancels to nothing when the step is short.
        ages_s = (_PLACES + 1.0) * step_s / 2.0
        weights_s = _WEIGHTS * step_s / 2.0
        for hump, time_s, variance in self._humps():
            response = np.array([-time_s * np.expm1(-ages_s / time_s), np.exp(-ages_s / time_s)])
            block = 2.0 * variance / time_s * (response * weights_s) @ response.T
            noises[ErrorSource.CLOCK_FLICKER][np.ix_([0, hump], [0, hump])] += block
        return noises


def clock_states(
    noise: ClockNoise, jumps: dict[ErrorSource, float], shortest_s: float, longest_s: float
) -> ClockStates:
    """With the fewest humps that follow the Allan deviation between these averaging times.

    Flicker is fitted by q₁, q₂ and the humps, none negative, for the least squares relative to the whole variance.
    """
    tau_s = np.geomspace(shortest_s, max(longest_s, 4.0 * shortest_s), 40)
    flicker = (1e9 * ClockNoise(0.0, noise.flicker_adev, 0.0, noise.humps).adev(tau_s)) ** 2
    whole = (1e9 * noise.adev(tau_s)) ** 2 + sum(jumps.values()) * tau_s / 3.0 + 1e-100
    for count in range(_MOST_HUMPS + 1):
        # A hump peaks at about twice its time constant.
        times_s = np.geomspace(tau_s[0], tau_s[-1], 2 * count + 1)[1::2] / 2.0
        shapes = np.column_stack([1.0 / tau_s, tau_s / 3.0, hump_avar(tau_s[:, None] / times_s)]) / whole[:, None]
        norms = np.linalg.norm(shapes, axis=0)
        sizes = nnls(shapes / norms, flicker / whole)[0] / norms
        if np.abs(shapes @ sizes - flicker / whole).max() < _AVAR_TOLERANCE:
            break
    white = {ErrorSource.CLOCK_WHITE: (1e9 * noise.white_adev_1s) ** 2, ErrorSource.CLOCK_FLICKER: sizes[0]}
    walk = {
        ErrorSource.CLOCK_RANDOM_WALK: 3.0 * (1e9 * noise.random_walk_adev_1000s) ** 2 / 1000.0,
        ErrorSource.CLOCK_FLICKER: sizes[1],
        **jumps,
    }
    variances = sizes[2:]
    return ClockStates(white, walk, times_s[variances > 0.0], variances[variances > 0.0])


def gauss_markov_process(source: ErrorSource, sigma: float, time_s: float, step_s: float) -> StateBlock:
    """Stationary: xₙ = φ xₙ₋₁ + w, with φ = exp(−step / time) and w of variance σ² (1 − φ²)."""
    decay = np.exp(-step_s / time_s)
    variance = np.array([[sigma**2]])
    return StateBlock({source: variance}, np.array([[decay]]), {source: variance * (1.0 - decay**2)})
