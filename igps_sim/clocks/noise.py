"""Generating clock noise with a given Allan deviation, and measuring the stability of a phase record."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft

from estimator.support.arrays import Floats, Ints
from estimator.support.compiled import kernel
from igps_sim.streams import normals

# --- Clock noise with exactly a given Allan deviation.
#
# Second differences of phase are stationary for white, flicker and random-walk frequency noise alike, and
# their autocovariance has a closed form. Drawing them by circulant embedding and summing twice gives true
# flicker noise at every τ, with no filter bank and no warm-up.


_FOURTH_DIFFERENCE = np.array([1.0, -4.0, 6.0, -4.0, 1.0])
_CLOSE_ENOUGH = 0.1
ZERO_MEAN_SPAN_S = 1000.0


@dataclass(frozen=True)
class ClockNoise:
    white_adev_1s: float
    flicker_adev: float
    random_walk_adev_1000s: float
    humps: tuple[tuple[float, float], ...] = ()  # Gauss–Markov frequency noise: (time constant in s, σ)

    def adev(self, tau_s: Floats) -> Floats:
        """σ²(τ) = white² / τ + flicker² + walk² τ / 1,000 s, and a hump for each Gauss–Markov term."""
        variance = (
            self.white_adev_1s**2 / tau_s + self.flicker_adev**2 + self.random_walk_adev_1000s**2 * tau_s / 1000.0
        )
        return np.sqrt(variance + sum(sigma**2 * hump_avar(tau_s / time_s) for time_s, sigma in self.humps))

    def draw_ns(self, epochs: int, step_s: float, generator: np.random.Generator) -> Floats:
        """Phase that starts at zero, with no mean frequency over its first 1,000 s."""
        amplitudes = _amplitudes(self, epochs, step_s)
        spectrum = normals(generator, 2 * len(amplitudes), 1.0).view(complex)
        spectrum *= amplitudes
        frequency = np.cumsum(fft.irfft(spectrum, overwrite_x=True)[: epochs - 1])
        frequency -= frequency[: max(round(ZERO_MEAN_SPAN_S / step_s), 1)].mean()
        phase_ns = np.zeros(epochs)
        np.cumsum(frequency, out=phase_ns[1:])
        return phase_ns


def hump_avar(ratio: Floats) -> Floats:
    """Allan variance of Gauss–Markov frequency noise of unit variance, at τ = r time constants.

    It is (2r − 3 + 4 exp(−r) − exp(−2r)) / r², which tends to 2r / 3.
    """
    exact = (2.0 * ratio + 4.0 * np.expm1(-ratio) - np.expm1(-2.0 * ratio)) / ratio**2
    return np.where(ratio < 1e-3, 2.0 * ratio / 3.0, exact)


@lru_cache(maxsize=16)
def _amplitudes(noise: ClockNoise, epochs: int, step_s: float) -> Floats:
    """(frequency,) in ns: the square root of the spectrum of the second differences of phase."""
    half = fft.next_fast_len(max(epochs, 32), real=True)
    lag = np.arange(half + 1.0)
    near = np.abs(lag[:32, None] + np.arange(-2.0, 3.0))
    # Each is the fourth difference of a generalised autocovariance of phase: −|t|, t² ln|t|, |t|³.
    far = np.maximum(lag, 1.0) ** -2.0
    flicker = -2.0 * far - 2.0 * far**2 - 3.0 * far**3  # a series, as the difference would lose all its digits
    flicker[:32] = (near**2 * np.log(np.maximum(near, 1.0))) @ _FOURTH_DIFFERENCE
    covariance = flicker * (noise.flicker_adev * step_s) ** 2 / (4.0 * np.log(2.0))
    covariance[:2] += np.array([2.0, -1.0]) * noise.white_adev_1s**2 * step_s
    covariance[:2] += np.array([2.0, 0.5]) * noise.random_walk_adev_1000s**2 / 1000.0 * step_s**3
    for time_s, sigma in noise.humps:
        h = step_s / time_s
        hump = -np.exp(-np.maximum(lag - 2.0, 0.0) * h) * np.expm1(-h) ** 4
        hump[:2] = -(near[:2] * h + np.expm1(-near[:2] * h)) @ _FOURTH_DIFFERENCE
        covariance += hump * (sigma * time_s) ** 2
    # A DCT is the FFT of the mirrored sequence. The two real terms have no imaginary part, so their power doubles.
    power = np.maximum(fft.dct(covariance, type=1), 0.0) * half
    power[[0, -1]] *= 2.0
    return np.sqrt(power) * 1e9


def fit_noise(tau_s: Floats, adev: Floats, step_s: float, humps: bool) -> ClockNoise:
    """Fits a noise model to data sheet points. Points with τ below the step are used only if others are lacking."""
    from scipy.optimize import nnls  # slow to import, and few scenarios need it

    use = tau_s >= step_s if (tau_s >= step_s).sum() >= 2 else np.ones(len(tau_s), bool)
    tau_s = tau_s[use]
    variance = adev[use] ** 2
    if len(set(tau_s)) == 1:
        return ClockNoise(0.0, float(np.sqrt(variance.mean())), 0.0)  # one point says nothing of a slope
    times_s = np.geomspace(tau_s.min() / 2.0, tau_s.max() * 2.0, 12 * humps)
    shapes = np.column_stack([1.0 / tau_s, np.ones(len(tau_s)), tau_s / 1000.0, hump_avar(tau_s[:, None] / times_s)])
    shapes /= variance[:, None]
    scale = np.linalg.norm(shapes, axis=0)
    for count in (3, shapes.shape[1]):
        sizes = np.sqrt(nnls(shapes[:, :count] / scale[:count], np.ones(len(tau_s)))[0] / scale[:count]).tolist()
        extra = tuple((float(time_s), size) for time_s, size in zip(times_s, sizes[3:], strict=False) if size)
        noise = ClockNoise(sizes[0], sizes[1], sizes[2], extra)
        if np.abs(noise.adev(tau_s) / np.sqrt(variance) - 1.0).max() < _CLOSE_ENOUGH:
            break
    return noise


def gauss_markov(epochs: int, step_s: float, time_s: float, generator: np.random.Generator) -> Floats:
    """A stationary process of unit variance: xₖ = φ xₖ₋₁ + √(1 − φ²) wₖ, where φ = exp(−step / time)."""
    return _recur(generator.standard_normal(epochs), np.exp(-step_s / time_s))


@kernel
def _recur(draws: Floats, decay: float) -> Floats:
    gain = np.sqrt(1.0 - decay * decay)
    for k in range(1, len(draws)):
        draws[k] = decay * draws[k - 1] + gain * draws[k]
    return draws


# --- Allan deviation, time deviation and MTIE of a phase record, by NIST SP 1065. Phase and τ share one unit of time.


def _second_differences(phase: Floats, span: int) -> Floats:
    return phase[2 * span :] - 2.0 * phase[span:-span] + phase[: -2 * span]


def allan_deviation(phase: Floats, interval: float, spans: Ints) -> Floats:
    """Overlapping: σ²(τ) = ⟨(x[i+2m] − 2x[i+m] + x[i])²⟩ / 2τ², with τ = m · interval for each m in `spans`."""
    return np.array([np.sqrt(np.mean(_second_differences(phase, m) ** 2) / 2.0) / (m * interval) for m in spans])


def time_deviation(phase: Floats, spans: Ints) -> Floats:
    """σ²ₓ(τ) = τ² · Mod σ²(τ) / 3 = ⟨(mean of m successive second differences)²⟩ / 6."""
    deviations = []
    for m in spans:
        sums = np.concatenate([[0.0], np.cumsum(_second_differences(phase, m))])
        deviations.append(np.sqrt(np.mean(((sums[m:] - sums[:-m]) / m) ** 2) / 6.0))
    return np.array(deviations)


def maximum_time_interval_error(phase: Floats, spans: Ints) -> Floats:
    """MTIE(τ): the largest peak-to-peak phase in any window of m + 1 samples."""
    from scipy.ndimage import maximum_filter1d, minimum_filter1d  # slow to import, and few scenarios need it

    # A window that overhangs an end repeats the last sample, and so holds no more than a whole one does.
    return np.array(
        [
            np.max(maximum_filter1d(phase, m + 1, mode="nearest") - minimum_filter1d(phase, m + 1, mode="nearest"))
            for m in spans
        ]
    )


def decade_spans(longest: int) -> Ints:
    """Averaging factors from 1 to `longest`, about ten in each decade."""
    spans = np.unique(np.round(10.0 ** np.arange(0.0, np.log10(max(longest, 1)) + 0.1, 0.1)).astype(int))
    return spans[spans <= longest]


def octave_spans(samples: int) -> Ints:
    """1, 2, 4 ... up to an eighth of the record."""
    return 2 ** np.arange(max(int(np.log2(samples / 8)), 0) + 1)
