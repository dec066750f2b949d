"""Errors that affect the measurements: the atmosphere, varying hardware delays, outliers and the ephemeris."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from estimator.ranging import MARGIN, Ephemeris
from estimator.support.arrays import Flags, Floats
from estimator.support.compiled import kernel
from estimator.support.timescale import DAY_S
from igps_sim.geometry.availability import orbit_growth_m
from igps_sim.geometry.layout import Geometry
from igps_sim.scenario.faults import Outliers
from igps_sim.scenario.schema import Scenario
from igps_sim.scenario.system import Delays, DownlinkSettings
from igps_sim.streams import Streams

# --- Delays between a satellite and the ground.


_SHELL_RATIO = 6371.0 / (6371.0 + 350.0)  # the ionosphere as a thin shell at 350 km
_PEAK_HOURS = 14.0
_TROPOSPHERE_HEIGHT_M = 8000.0


def shell_cosine(sine_elevation: Floats) -> Floats:
    """Vertical over slant delay in the ionosphere: √(1 − (R cos E / (R + h))²), for a thin shell at height h."""
    return np.sqrt((1.0 - _SHELL_RATIO**2) + _SHELL_RATIO**2 * sine_elevation * sine_elevation)


def daylight(geometry: Geometry) -> Floats:
    """The daytime ionospheric delay as a fraction of its afternoon peak, as (station, epoch)."""
    return _daylight(geometry.solar_hours, geometry.zenith_ecef)


def daylight_at(geometry: Geometry, zenith_ecef: Floats) -> Floats:
    """As `daylight`, for places that are not stations."""
    return _daylight(geometry.solar_hours_at(zenith_ecef), zenith_ecef)


def _daylight(solar_hours: Floats, zenith_ecef: Floats) -> Floats:
    """Half a cosine from 08:00 to 20:00, times cos(latitude)."""
    by_hour = np.maximum(np.cos((solar_hours - _PEAK_HOURS) * (np.pi / 12.0)), 0.0)
    return by_hour * np.hypot(*zenith_ecef.T[:2])[:, None]


def vertical_ionosphere_ns(settings: DownlinkSettings, fraction: Floats, generator: np.random.Generator) -> Floats:
    """The vertical ionospheric delay at one site. `fraction` is the result of `daylight` for each sample."""
    site = 1.0 + settings.ionosphere_site_scatter * generator.standard_normal()
    return site * (settings.ionosphere_mean_ns + settings.ionosphere_daily_ns * fraction)


def zenith_troposphere_ns(settings: DownlinkSettings, height_m: float) -> float:
    return float(settings.troposphere_zenith_ns * np.exp(-height_m / _TROPOSPHERE_HEIGHT_M))


# --- Hardware delays that vary. Their constant parts are drawn with each kind of link.


def with_chain_delay(clock_ns: Floats, chain: str, delays: Delays, geometry: Geometry, streams: Streams) -> Floats:
    """The clocks plus the varying delay of one chain of hardware, as (satellite, epoch)."""
    if not (delays.satellite_cycle_ns or delays.satellite_walk_ns):
        return clock_ns
    delayed_ns = clock_ns.copy()
    walk_ns = delays.satellite_walk_ns * np.sqrt(geometry.ephemeris.step_s / DAY_S)
    for index, sv in enumerate(geometry.satellites):
        generator = streams.of("delay", chain, sv)
        delayed_ns[index] += _cycle_ns(delays.satellite_cycle_ns, geometry.from_noon_rad[index], generator)
        delayed_ns[index, 1:] += walk_ns * np.cumsum(generator.standard_normal(len(geometry.time_s) - 1))
    return delayed_ns


def station_delays_ns(delays: Delays, names: Sequence[str], time_s: Floats, streams: Streams) -> Floats:
    """The daily cycle of each station's hardware delay, as (station, epoch). A calibration does not remove it."""
    angle_rad = time_s * (2.0 * np.pi / DAY_S)
    cycles = [_cycle_ns(delays.station_cycle_ns, angle_rad, streams.of("delay", "station", name)) for name in names]
    return np.reshape(cycles, (len(names), len(time_s)))


def _cycle_ns(amplitude_ns: float, angle_rad: Floats, generator: np.random.Generator) -> Floats:
    return amplitude_ns * np.cos(angle_rad + generator.uniform(0.0, 2.0 * np.pi))


# --- Gross errors, on either kind of link.


def add_outliers(values_ns: Floats, outliers: Outliers, streams: Streams, *names: str) -> None:
    if outliers.fraction:
        generator = streams.of("outliers", *names)
        hit = np.flatnonzero(generator.random(len(values_ns)) < outliers.fraction)
        values_ns[hit] += outliers.size_ns * generator.standard_normal(len(hit))


# --- The imperfect ephemeris that the operations centre works from.


AXIS_SHARES = np.array([0.0225, 0.915, 0.0625])  # of variance: radial, along-track, cross-track
_CYCLES_PER_ORBIT = np.array([1.0, 0.93, 0.11, 0.04])
WAVE_SIZES = np.sqrt(AXIS_SHARES / len(_CYCLES_PER_ORBIT))  # (axis,) 1σ of each wave, for a unit of error


def error_waves(orbit_angle_rad: Floats) -> Floats:
    """The basis functions, as (wave, ...). The error along each axis is a random combination of them."""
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
        """The expected three-dimensional rms error, as (epoch,)."""
        return np.hypot(self._error_m, self._growth_m)

    @cached_property
    def by_epoch_m(self) -> Floats:
        """The errors, as (satellite, epoch, axis)."""
        return np.stack([each.T[MARGIN:-MARGIN] for each in self._by_satellite_m()])

    def ephemeris(self) -> Ephemeris:
        """The true ephemeris with these errors added."""
        true = self._geometry.ephemeris
        velocity = self._geometry.velocity_teme_m_per_s
        position_m = np.empty_like(true.position_teme_m)
        for index, errors_m in enumerate(self._by_satellite_m()):
            _displace(true.position_teme_m[index], velocity[index], errors_m, position_m[index])
        return replace(true, position_teme_m=position_m)

    def _by_satellite_m(self) -> Iterator[Floats]:
        """Yields each satellite's errors, as (axis, row of the ephemeris)."""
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
    """The radial, along-track and cross-track unit vectors, as (..., axis, xyz). The arguments are (..., xyz)."""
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
