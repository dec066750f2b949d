"""Light time from a table of positions. The simulator uses the same code on the true orbits."""

from dataclasses import dataclass

import numpy as np

from estimator.arrays import Floats, Ints
from estimator.compiled import kernel

LIGHT_M_PER_NS = 0.299792458
MARGIN = 3  # extra rows at each end of a table, so that interpolation is always central


@dataclass(frozen=True)
class Ephemeris:
    """Positions at every epoch. Row `MARGIN` is the first epoch."""

    step_s: float
    position_teme_m: Floats  # (satellite, row, xyz)
    earth_angle_rad: Floats  # (row,) GMST from UT1, unwrapped

    def crosslink_light_times_ns(self, satellite_a: Ints, satellite_b: Ints) -> tuple[Floats, Floats]:
        """Flight times (link, epoch) of the signals that a, and that b, receive at each epoch."""
        return _crosslink_light_times(self.position_teme_m, self.step_s, satellite_a, satellite_b)

    def downlink_paths(
        self, time_s: Floats, satellite: Ints, station: Ints, site_ecef_m: Floats, zenith_ecef: Floats
    ) -> tuple[Floats, Floats]:
        """Flight time in ns and sine of elevation, for signals that stations receive at `time_s`."""
        return _downlink_paths(
            self.position_teme_m, self.earth_angle_rad, self.step_s,
            time_s, satellite, station, site_ecef_m, zenith_ecef,
        )  # fmt: skip


@kernel
def _light_time_ns(dx: float, dy: float, dz: float, vx: float, vy: float, vz: float) -> float:
    """Solves |d − vτ| = cτ, for a transmitter now at d from the receiver with velocity v in m/s."""
    along = (dx * vx + dy * vy + dz * vz) * 1e-9
    c2 = LIGHT_M_PER_NS**2 - (vx * vx + vy * vy + vz * vz) * 1e-18
    return (np.sqrt(along * along + c2 * (dx * dx + dy * dy + dz * dz)) - along) / c2


@kernel
def velocity_m_per_s(track_m: Floats, step_s: float) -> Floats:
    """(xyz, epoch) from one satellite's rows, by fourth-order central differences."""
    velocity = np.empty((3, len(track_m) - 2 * MARGIN))
    scale = 1.0 / (12.0 * step_s)
    for epoch in range(velocity.shape[1]):
        row = epoch + MARGIN
        for axis in range(3):
            near = track_m[row + 1, axis] - track_m[row - 1, axis]
            far = track_m[row + 2, axis] - track_m[row - 2, axis]
            velocity[axis, epoch] = (8.0 * near - far) * scale
    return velocity


@kernel
def _crosslink_light_times(position_m: Floats, step_s: float, a: Ints, b: Ints) -> tuple[Floats, Floats]:
    epochs = position_m.shape[1] - 2 * MARGIN
    at_a, at_b = np.empty((len(a), epochs)), np.empty((len(a), epochs))
    for link in range(len(a)):
        ra, rb = position_m[a[link], MARGIN:], position_m[b[link], MARGIN:]
        va, vb = velocity_m_per_s(position_m[a[link]], step_s), velocity_m_per_s(position_m[b[link]], step_s)
        for k in range(epochs):
            dx, dy, dz = rb[k, 0] - ra[k, 0], rb[k, 1] - ra[k, 1], rb[k, 2] - ra[k, 2]
            at_a[link, k] = _light_time_ns(dx, dy, dz, vb[0, k], vb[1, k], vb[2, k])
            at_b[link, k] = _light_time_ns(-dx, -dy, -dz, va[0, k], va[1, k], va[2, k])
    return at_a, at_b


# Row p holds the weights of six neighbouring rows in the coefficient of uᵖ of their polynomial.
_LAGRANGE = np.linalg.inv(np.vander(np.arange(-2.0, 4.0), increasing=True))


@kernel
def _downlink_paths(
    position_m: Floats,
    earth_angle_rad: Floats,
    step_s: float,
    time_s: Floats,
    satellite: Ints,
    station: Ints,
    site_m: Floats,
    zenith: Floats,
) -> tuple[Floats, Floats]:
    light_time_ns, sine_elevation = np.empty(len(time_s)), np.empty(len(time_s))
    poly, r, v = np.empty((3, 6)), np.empty(3), np.empty(3)
    held_row, held_satellite, cos0, sin0 = -1, -1, 1.0, 0.0
    for sample in range(len(time_s)):
        epoch = int(time_s[sample] / step_s)
        u, row = time_s[sample] / step_s - epoch, epoch + MARGIN
        if row != held_row or satellite[sample] != held_satellite:
            held_row, held_satellite = row, satellite[sample]
            cos0, sin0 = np.cos(earth_angle_rad[row]), np.sin(earth_angle_rad[row])
            for axis in range(3):
                for power in range(6):
                    total = 0.0
                    for node in range(6):
                        total += _LAGRANGE[power, node] * position_m[held_satellite, row - 2 + node, axis]
                    poly[axis, power] = total
        for axis in range(3):
            value, slope = poly[axis, 5], 0.0
            for power in range(4, -1, -1):
                slope = slope * u + value
                value = value * u + poly[axis, power]
            r[axis], v[axis] = value, slope / step_s
        turn = u * (earth_angle_rad[row + 1] - earth_angle_rad[row])  # a milliradian: a short series is exact
        cos1, sin1 = 1.0 - turn * turn / 2.0, turn - turn**3 / 6.0
        cos, sin = cos0 * cos1 - sin0 * sin1, sin0 * cos1 + cos0 * sin1
        s = station[sample]
        dx = r[0] - (cos * site_m[s, 0] - sin * site_m[s, 1])
        dy = r[1] - (sin * site_m[s, 0] + cos * site_m[s, 1])
        dz = r[2] - site_m[s, 2]
        light_time_ns[sample] = _light_time_ns(dx, dy, dz, v[0], v[1], v[2])
        up = (cos * dx + sin * dy) * zenith[s, 0] + (cos * dy - sin * dx) * zenith[s, 1] + dz * zenith[s, 2]
        sine_elevation[sample] = up / np.sqrt(dx * dx + dy * dy + dz * dz)
    return light_time_ns, sine_elevation
