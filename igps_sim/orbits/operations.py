"""The imperfect ephemeris that the operations centre works from."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from estimator.reduction.ranging import MARGIN, Ephemeris
from estimator.support.arrays import Flags, Floats
from estimator.support.compiled import kernel
from igps_sim.geometry.availability import orbit_growth_m
from igps_sim.geometry.layout import Geometry
from igps_sim.scenario.schema import Scenario
from igps_sim.streams import Streams

AXIS_SHARES = np.array([0.0225, 0.915, 0.0625])  # of variance: radial, along-track, cross-track
_CYCLES_PER_ORBIT = np.array([1.0, 0.93, 0.11, 0.04])
WAVE_SIZES = np.sqrt(AXIS_SHARES / len(_CYCLES_PER_ORBIT))  # (axis,) 1σ of each wave, for a unit of error


def error_waves(orbit_angle_rad: Floats) -> Floats:
    """(wave, ...) the shapes of which each axis's error is a random sum."""
    angle = np.multiply.outer(_CYCLES_PER_ORBIT, orbit_angle_rad)
    return np.concatenate([np.cos(angle), np.sin(angle)])


class OrbitErrors:
    """One draw of the operations ephemeris minus the true one: radial, along-track and cross-track.

        error(t) = error_m · w₁(t) + growth(t) · w₂(t)

    w₁ and w₂ are independent random sums of `error_waves`, each of unit rms in three dimensions. The growth is zero
    while the system has its reference. `lost` (epoch,) says when it has lost it.
    """

    def __init__(self, scenario: Scenario, geometry: Geometry, lost: Flags) -> None:
        self._geometry = geometry
        self._streams = Streams(scenario.seed, scenario.trial)
        self._error_m = scenario.ephemeris.error_m
        self._growth_m = orbit_growth_m(scenario, lost)

    @property
    def rms_m(self) -> Floats:
        """(epoch,) in three dimensions, over all draws."""
        return np.hypot(self._error_m, self._growth_m)

    @cached_property
    def by_epoch_m(self) -> Floats:
        """(satellite, epoch, axis)."""
        return np.stack([each.T[MARGIN:-MARGIN] for each in self._by_satellite_m()])

    def ephemeris(self) -> Ephemeris:
        """The one that has these errors."""
        true = self._geometry.ephemeris
        velocity = self._geometry.velocity_teme_m_per_s
        position_m = np.empty_like(true.position_teme_m)
        for index, errors_m in enumerate(self._by_satellite_m()):
            _displace(true.position_teme_m[index], velocity[index], errors_m, position_m[index])
        return replace(true, position_teme_m=position_m)

    def _by_satellite_m(self) -> Iterator[Floats]:
        """(axis, row) of each satellite in turn."""
        geometry = self._geometry
        step_s = geometry.ephemeris.step_s
        # Counted from hour 0, so that the error is the same whether or not the warm-up has been cut off.
        rows = np.arange(len(geometry.ephemeris.earth_angle_rad)) - geometry.warm_up_epochs
        waves_of = {each: error_waves(rows * (2.0 * np.pi * step_s / each)) for each in set(geometry.period_s)}
        growth_m = np.pad(self._growth_m, MARGIN, "edge")
        for sv, period_s in zip(geometry.satellites, geometry.period_s, strict=True):
            waves = waves_of[period_s]
            generator = self._streams.of("ephemeris", sv)
            errors_m = (self._error_m * WAVE_SIZES[:, None] * generator.standard_normal((3, len(waves)))) @ waves
            if growth_m.any():
                errors_m += (WAVE_SIZES[:, None] * generator.standard_normal((3, len(waves)))) @ waves * growth_m
            yield errors_m


def orbit_axes(position: Floats, velocity: Floats) -> Floats:
    """(..., axis, xyz) the unit vectors of those three, from (..., xyz)."""
    axes = np.stack([position, velocity, np.cross(position, velocity)], axis=-2)
    return axes / np.linalg.norm(axes, axis=-1, keepdims=True)


@kernel
def _displace(r: Floats, v: Floats, errors_m: Floats, out: Floats) -> None:
    """Orbits are so nearly circular that r, v and r × v serve as the three axes."""
    per_r = 1.0 / np.sqrt((r[0] ** 2).sum())
    per_v = 1.0 / np.sqrt((v[0] ** 2).sum())
    for k in range(len(r)):
        radial = errors_m[0, k] * per_r
        along = errors_m[1, k] * per_v
        across = errors_m[2, k] * per_r * per_v
        x = r[k, 0]
        y = r[k, 1]
        z = r[k, 2]
        vx = v[k, 0]
        vy = v[k, 1]
        vz = v[k, 2]
        out[k, 0] = x + radial * x + along * vx + across * (y * vz - z * vy)
        out[k, 1] = y + radial * y + along * vy + across * (z * vx - x * vz)
        out[k, 2] = z + radial * z + along * vz + across * (x * vy - y * vx)
