"""The true station clocks, each station's GPS measurements of its clock, and the error left after filtering them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from estimator.reduction import PRIOR_SIGMAS
from estimator.support.arrays import Flags, Floats
from estimator.support.clock_model import Densities, densities_from_adev, process_noise, transition
from estimator.support.timescale import DAY_S
from igps_sim.clocks.noise import ClockNoise, gauss_markov
from igps_sim.scenario.system import GroundSettings, Station
from igps_sim.streams import Streams

# --- The true station clocks and hardware biases, and each station's measurements of them.


class Standard(NamedTuple):
    noise: ClockNoise
    frequency_offset: float  # fractional, 1σ, as is the next
    drift_per_day: float


# Typical of commercial standards.
STANDARDS = {
    "rubidium": Standard(ClockNoise(1e-11, 1e-13, 3e-14), 3e-12, 1e-12),
    "caesium": Standard(ClockNoise(1e-11, 1e-14, 1e-16), 5e-13, 0.0),
    "maser": Standard(ClockNoise(2e-13, 1e-15, 1e-16), 1e-13, 1e-15),
    "ideal": Standard(ClockNoise(0.0, 0.0, 0.0), 0.0, 0.0),
}
STANDARDS["cesium"] = STANDARDS["caesium"]
INITIAL_BIAS_NS = 1000.0


@dataclass(frozen=True)
class StationClocks:
    clock_ns: Floats  # (station, epoch)
    solutions_ns: Floats  # (station, epoch) GPS point solutions; NaN where GPS is lost
    bias_ns: Floats  # (station,) receiver hardware
    calibration_ns: Floats  # (station,) what a calibration measures of it


def simulate_stations(
    ground: GroundSettings, stations: Sequence[Station], has_gnss: Flags, step_s: float, streams: Streams
) -> StationClocks:
    count, epochs = has_gnss.shape
    time_s = np.arange(epochs) * step_s
    drawn = StationClocks(np.empty((count, epochs)), np.empty((count, epochs)), np.empty(count), np.empty(count))
    for index, station in enumerate(stations):
        noise, frequency_offset, drift_per_day = STANDARDS[station.clock or ground.clock]
        generator = streams.of("station", station.name)
        hardware, calibration, start, offset, drift = generator.standard_normal(5)
        rate_ns_per_s = 1e9 * (frequency_offset * offset + time_s * (0.5 * drift_per_day * drift / DAY_S))
        clock_ns = noise.draw_ns(epochs, step_s, generator) + INITIAL_BIAS_NS * start + rate_ns_per_s * time_s
        solutions_ns = clock_ns + ground.gps_noise_ns * generator.standard_normal(epochs)
        solutions_ns += ground.gps_wander_ns * gauss_markov(epochs, step_s, ground.gps_wander_time_s, generator)
        drawn.clock_ns[index] = clock_ns
        drawn.solutions_ns[index] = np.where(has_gnss[index], solutions_ns, np.nan)
        drawn.bias_ns[index] = ground.bias_ns * hardware
        drawn.calibration_ns[index] = drawn.bias_ns[index] + ground.calibration_ns * calibration
    return drawn


def filter_densities(kind: str) -> Densities:
    """The process noise that a station's clock filter assumes for this kind of standard."""
    noise, _, drift_per_day = STANDARDS[kind]
    densities = densities_from_adev(noise.white_adev_1s, noise.flicker_adev, noise.random_walk_adev_1000s)
    return densities._replace(s4=(drift_per_day * 1e9 / DAY_S) ** 2 / (100.0 * DAY_S))


def filter_gps_sigma_ns(ground: GroundSettings, step_s: float) -> float:
    """The filter has no state for the slow GPS error, so it assumes white noise with the same long-term mean.

    Over a long span, a Gauss–Markov process of variance σ² has the mean of white noise of variance σ² coth(step / 2τ).
    """
    slow_ns2 = ground.gps_wander_ns**2 / np.tanh(step_s / ground.gps_wander_time_s / 2)
    return float(np.sqrt(ground.gps_noise_ns**2 + slow_ns2))


# --- The residual error of a station's clock filter, as a design value from covariance analysis.


_MOST_STEPS = 600
_SMALLEST_NOISE_NS = 0.01  # as in the filter itself


class Wander(NamedTuple):
    rms_ns: float
    time_s: float  # in which its correlation falls to 1/e


@lru_cache(maxsize=16)
def station_wander(ground: GroundSettings, step_s: float, settling_s: float, span_s: float) -> Wander:
    """The error after settling. With a good standard the filter has no steady state, so it is followed from its start.

    The state is the filter's three errors and the slow GPS error, of which the filter knows nothing. The gain K
    comes from the covariance that the filter assumes, and the actual one follows it in Joseph's form:

        P ← (I − K H) P (I − K H)ᵀ + K R Kᵀ        H = (1, 0, 0, −1)
        P ← Φ P Φᵀ + Q
    """
    dt_s = max(step_s, span_s / _MOST_STEPS)
    # Over a longer step, each error is replaced by one that has the same long-term mean.
    assumed_ns2 = max(filter_gps_sigma_ns(ground, step_s), _SMALLEST_NOISE_NS) ** 2 * step_s / dt_s
    white_ns2 = ground.gps_noise_ns**2 * step_s / dt_s
    fine, coarse = (each_s / np.tanh(each_s / ground.gps_wander_time_s / 2.0) for each_s in (step_s, dt_s))
    slow_ns2 = ground.gps_wander_ns**2 * fine / coarse
    decay = np.exp(-dt_s / ground.gps_wander_time_s)
    phi = block_diag(transition(dt_s), decay)
    densities = filter_densities(ground.clock)
    standard = STANDARDS[ground.clock]
    q_assumed = process_noise(densities, dt_s)
    q = block_diag(process_noise(densities._replace(s4=0.0), dt_s), slow_ns2 * (1.0 - decay**2))
    assumed = np.diag(PRIOR_SIGMAS**2)
    rate_ns_per_s = 1e9 * standard.frequency_offset
    drift_ns_per_s2 = 1e9 * standard.drift_per_day / DAY_S
    actual = np.diag([INITIAL_BIAS_NS**2, rate_ns_per_s**2, drift_ns_per_s2**2, slow_ns2])
    steps = round(span_s / dt_s) + 1
    first = int(settling_s / dt_s)
    variance_ns2 = np.empty(steps)
    lagged_ns2 = np.zeros(steps)
    with_earlier = np.zeros((4, steps))  # covariance of the state now with the time error at each earlier step
    for k in range(steps):
        gain = np.append(assumed[0] / (assumed[0, 0] + assumed_ns2), 0.0)
        update = np.eye(4) - np.outer(gain, [1.0, 0.0, 0.0, -1.0])
        noise = np.outer(gain, gain)
        assumed = update[:3, :3] @ assumed @ update[:3, :3].T + assumed_ns2 * noise[:3, :3]
        actual = update @ actual @ update.T + white_ns2 * noise
        with_earlier = update @ with_earlier
        variance_ns2[k] = actual[0, 0]
        with_earlier[:, k] = actual[0]
        lagged_ns2[: max(k + 1 - first, 0)] += with_earlier[0, first : k + 1][::-1]
        assumed = phi[:3, :3] @ assumed @ phi[:3, :3].T + q_assumed
        actual = phi @ actual @ phi.T + q
        with_earlier = phi @ with_earlier
    lagged_ns2 = lagged_ns2[: steps - first] / np.arange(steps - first, 0, -1)
    lag = np.argmax(np.append(lagged_ns2 <= lagged_ns2[0] / np.e, True))
    return Wander(float(np.sqrt(variance_ns2[first:].mean())), max(float(lag), 1.0) * dt_s)
