"""The model of a satellite clock: phase, frequency, drift, and one state that approximates flicker noise."""

from functools import lru_cache

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import nnls

from estimator.assumptions import Assumptions
from estimator.support.arrays import Floats
from estimator.support.clock_model import Densities, process_noise, transition
from estimator.support.timescale import DAY_S

PHASE, RATE, DRIFT, FLICKER = range(4)  # the order of the states, and of the noise that drives each of them
CLOCK_STATES = 4
FLICKER_TIME_S = 200.0  # fits a crystal's flicker floor best over the length of a block
_FITTED_TAUS_S = np.geomspace(40.0, 20_000.0, 28)  # the averaging times that matter to the filter
_DRIFT_LASTS_S = 10.0 * DAY_S  # the drift is assumed to change by its own size in this time

# What is known of one satellite. The first three fields are assumed, and the others are set by the filter.
CLOCK = np.dtype(
    [
        ("step_ns2", "f8"),  # variance of an adjustment
        ("rate_ns2_per_s2", "f8"),  # variance of the change of frequency that comes with it
        ("steps_per_epoch", "f8"),
        ("datum", "i8"),  # SYSTEM_TIME, or a number that it shares with the clocks that it has been compared with
        ("checked", "f8"),  # the last time at which a measurement would have shown an adjustment, in epochs
        ("heard", "f8"),  # the time of its last downlink that an update has used
        ("rejected", "?"),  # whether its last sample has failed grossly, on a channel that had failed before
        ("monitored", "?"),  # whether a link or a receiver has ever measured it
    ],
    align=True,
)


def noise_densities(assumed: Assumptions) -> Floats:
    """(state,) white frequency noise in ns²/s, random walk in ns²/s³, drift noise in ns²/s⁵, and flicker in ns²/s²."""
    # Rare jumps of frequency add up as a random walk does.
    jumps = (1e9 * assumed.clock_frequency_jump) ** 2 * assumed.clock_frequency_jumps_per_day / DAY_S
    white, walk, flicker = _fit_flicker(
        (1e9 * assumed.clock_white_adev_1s) ** 2,
        (1e9 * assumed.clock_flicker_adev) ** 2,
        3.0 * (1e9 * assumed.clock_random_walk_adev_1000s) ** 2 / 1000.0 + jumps,
    )
    # The filter's clock is the clock as it shows through the crosslink hardware, whose delay may walk.
    white += assumed.satellite_delay_walk_ns**2 / DAY_S
    return np.array([white, walk, drift_ns2_per_s4(assumed) / _DRIFT_LASTS_S, flicker])


def drift_ns2_per_s4(assumed: Assumptions) -> float:
    return (1e9 * assumed.clock_drift_per_day / DAY_S) ** 2


def allan_variances(tau_s: Floats) -> Floats:
    """(τ, state) the Allan variance in (ns/s)² that a unit of each density gives. Drift is left out.

    A Gauss–Markov frequency of unit variance has the Allan variance (2x + 4(e⁻ˣ − 1) − (e⁻²ˣ − 1)) / x², x = τ / T.
    """
    x = tau_s / FLICKER_TIME_S
    hump = (2.0 * x + 4.0 * np.expm1(-x) - np.expm1(-2.0 * x)) / x**2
    return np.column_stack([1.0 / tau_s, tau_s / 3.0, 0.0 * tau_s, hump])


@lru_cache(maxsize=4096)
def _fit_flicker(white: float, floor: float, walk: float) -> tuple[float, float, float]:
    """Flicker noise has no finite state. These are the three densities whose Allan variance is nearest to the whole."""
    if not floor:
        return white, walk, 0.0
    shapes = allan_variances(_FITTED_TAUS_S)[:, [PHASE, RATE, FLICKER]]
    fraction = floor / (shapes[:, :2] @ [white, walk] + floor)
    shapes *= fraction[:, None]
    norms = np.linalg.norm(shapes, axis=0)
    more_white, more_walk, flicker = floor * nnls(shapes / norms, fraction)[0] / norms
    return white + more_white, walk + more_walk, flicker


def clock_transition(span_s: float) -> Floats:
    """Φ (state, state), which is Eq. 6 of Pratt et al. with the flicker state added."""
    lost = -np.expm1(-span_s / FLICKER_TIME_S)
    matrix = block_diag(transition(span_s), 1.0 - lost)
    matrix[PHASE, FLICKER] = FLICKER_TIME_S * lost
    return matrix


def clock_noises(span_s: float) -> Floats:
    """Q (density, state, state) for a unit of each density: Eq. 9, and the integral of a Gauss–Markov process."""
    x = span_s / FLICKER_TIME_S
    lost = -np.expm1(-x)
    noises = np.zeros((CLOCK_STATES, CLOCK_STATES, CLOCK_STATES))
    for state, unit in enumerate(np.eye(3)):
        noises[state, :3, :3] = process_noise(Densities(*unit), span_s)
    noises[FLICKER, PHASE, PHASE] = FLICKER_TIME_S**2 * (2.0 * (x - lost) - lost**2)
    noises[FLICKER, [PHASE, FLICKER], [FLICKER, PHASE]] = FLICKER_TIME_S * lost**2
    noises[FLICKER, FLICKER, FLICKER] = lost * (2.0 - lost)
    return noises
