"""The three-state clock of Eq. 5–9 of Pratt et al., in nanoseconds and seconds."""

from typing import NamedTuple

import numpy as np

from estimator.support.arrays import Floats


class Densities(NamedTuple):
    s0: float  # white frequency noise, ns²/s
    s2: float  # random-walk frequency noise, ns²/s³
    s4: float = 0.0  # random-walk drift, ns²/s⁵


def densities_from_adev(white_adev_1s: float, flicker_adev: float, random_walk_adev_1000s: float) -> Densities:
    """The densities for which AVAR = S0/τ + S2·τ/3 approximates the given clock.

    Flicker noise has no finite state model, so it is divided between S0 and S2. The approximation touches the flicker
    floor at 1,000 s. Its ADEV is within a factor of 1.6 of the floor from 200 s to 5,000 s, which are the averaging
    times of these filters.
    """
    half_floor = (flicker_adev * 1e9) ** 2 / 2.0
    return Densities(
        s0=(white_adev_1s * 1e9) ** 2 + half_floor * 1000.0,
        s2=3.0 * ((random_walk_adev_1000s * 1e9) ** 2 + half_floor) / 1000.0,
    )


def transition(dt_s: float) -> Floats:
    """Φ (3, 3) of Eq. 6, for the states bias, rate and drift."""
    return np.array([[1.0, dt_s, dt_s**2 / 2.0], [0.0, 1.0, dt_s], [0.0, 0.0, 1.0]])


def process_noise(densities: Densities, dt_s: float) -> Floats:
    """Q (3, 3) of Eq. 9: ∫ Φ(t) diag(S0, S2, S4) Φ(t)ᵀ dt over the step."""
    s0, s2, s4 = densities
    t = dt_s
    return np.array(
        [
            [s0 * t + s2 * t**3 / 3 + s4 * t**5 / 20, s2 * t**2 / 2 + s4 * t**4 / 8, s4 * t**3 / 6],
            [s2 * t**2 / 2 + s4 * t**4 / 8, s2 * t + s4 * t**3 / 3, s4 * t**2 / 2],
            [s4 * t**3 / 6, s4 * t**2 / 2, s4 * t],
        ]
    )
