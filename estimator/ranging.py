"""Light time from a table of positions. The simulator uses the same code on the true orbits."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from estimator.support.arrays import Floats, Ints
from estimator.support.compiled import in_place, in_place_kernel, kernel

LIGHT_M_PER_NS = 0.299792458
_NEIGHBOURS_KEPT = 32  # links are sorted, so the cache needs to hold only a few satellites
MARGIN = 3  # extra rows at each end of a table, so that interpolation is always central


@dataclass(frozen=True)
class Ephemeris:
    """Positions at every epoch. Row `MARGIN` is the first epoch."""

    step_s: float
    position_teme_m: Floats  # (satellite, row, xyz)
    earth_angle_rad: Floats  # (row,) GMST from UT1, unwrapped

    def crosslink_light_times_ns(self, satellite_a: Ints, satellite_b: Ints) -> tuple[Floats, Floats]:
        """Flight times (link, epoch) of the signals that a, and that b, receive at each epoch."""

        @lru_cache(maxsize=_NEIGHBOURS_KEPT)
        def motion(satellite: int) -> tuple[Floats, Floats]:
            track_m = self.position_teme_m[satellite]
            return track_m[MARGIN:-MARGIN].T.copy(), velocity_m_per_s(track_m, self.step_s)

        at_a, at_b = (np.empty((len(satellite_a), self.position_teme_m.shape[1] - 2 * MARGIN)) for _ in range(2))
        for link, (a, b) in enumerate(zip(satellite_a.tolist(), satellite_b.tolist(), strict=True)):
            a_m, a_m_per_s = motion(a)
            b_m, b_m_per_s = motion(b)
            _one_link(a_m, b_m, a_m_per_s, b_m_per_s, at_a[link], at_b[link])
        return at_a, at_b

    def downlink_paths(
        self, time_s: Floats, satellite: Ints, station: Ints, site_ecef_m: Floats, zenith_ecef: Floats
    ) -> tuple[Floats, Floats]:
        """Flight time in ns and sine of elevation, for signals that stations receive at `time_s`."""
        return _downlink_paths(
            self.position_teme_m,
            self.earth_angle_rad,
            self.step_s,
            time_s,
            satellite,
            station,
            site_ecef_m,
            zenith_ecef,
        )


@in_place
def _light_time_ns(dx: float, dy: float, dz: float, vx: float, vy: float, vz: float) -> float:
    """Solves |d − vτ| = cτ, for a transmitter now at d from the receiver with velocity v in m/s:

    τ = (√((d·v)² + (c² − v²) d²) − d·v) / (c² − v²)
    """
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


@in_place_kernel
def _one_link(a_m: Floats, b_m: Floats, a_m_per_s: Floats, b_m_per_s: Floats, at_a: Floats, at_b: Floats) -> None:
    """Positions and velocities are (xyz, epoch), which lets the loop be vectorised."""
    for k in range(len(at_a)):
        dx = b_m[0, k] - a_m[0, k]
        dy = b_m[1, k] - a_m[1, k]
        dz = b_m[2, k] - a_m[2, k]
        at_a[k] = _light_time_ns(dx, dy, dz, b_m_per_s[0, k], b_m_per_s[1, k], b_m_per_s[2, k])
        at_b[k] = _light_time_ns(-dx, -dy, -dz, a_m_per_s[0, k], a_m_per_s[1, k], a_m_per_s[2, k])


Quintic = tuple[float, float, float, float, float, float]


@in_place
def _polynomial(position_m: Floats, satellite: int, row: int, axis: int) -> Quintic:
    """Newton's coefficients through six rows, taken in the order 0, 1, −1, 2, −2, 3 from `row`."""
    a = position_m[satellite, row - 2, axis]
    b = position_m[satellite, row - 1, axis]
    c = position_m[satellite, row, axis]
    d = position_m[satellite, row + 1, axis]
    e = position_m[satellite, row + 2, axis]
    f = position_m[satellite, row + 3, axis]
    fourth = a - 4 * b + 6 * c - 4 * d + e
    fifth = f - a + 5 * (b - e) + 10 * (d - c)
    return (c, d - c, (b - 2 * c + d) * 0.5, (e - b + 3 * (c - d)) * (1 / 6), fourth * (1 / 24), fifth * (1 / 120))


@in_place
def _evaluate(coefficients: Quintic, u: float) -> tuple[float, float]:
    """Value and slope at u steps past the row, by Horner's rule: p ← cₖ + (u − uₖ) p, so p′ ← p + (u − uₖ) p′."""
    c0, c1, c2, c3, c4, c5 = coefficients
    value = c4 + (u + 2.0) * c5
    slope = c5
    slope = value + (u - 2.0) * slope
    value = c3 + (u - 2.0) * value
    slope = value + (u + 1.0) * slope
    value = c2 + (u + 1.0) * value
    slope = value + (u - 1.0) * slope
    value = c1 + (u - 1.0) * value
    return c0 + u * value, value + u * slope


@in_place
def _rotated(x: float, y: float, cos: float, sin: float) -> tuple[float, float]:
    return cos * x - sin * y, sin * x + cos * y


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
    light_time_ns = np.empty(len(time_s))
    sine_elevation = np.empty(len(time_s))
    first = 0
    cosines = np.cos(earth_angle_rad)
    sines = np.sin(earth_angle_rad)
    while first < len(time_s):
        # Samples of one pass between two epochs share a polynomial, and their loop can then be vectorised.
        epoch = int(time_s[first] / step_s)
        i = satellite[first]
        s = station[first]
        stop = first + 1
        start_s = epoch * step_s
        row = epoch + MARGIN
        while (
            stop < len(time_s)
            and 0.0 <= time_s[stop] - start_s < step_s
            and satellite[stop] == i
            and station[stop] == s
        ):
            stop += 1
        px = _polynomial(position_m, i, row, 0)
        py = _polynomial(position_m, i, row, 1)
        pz = _polynomial(position_m, i, row, 2)
        site_x, site_y = _rotated(site_m[s, 0], site_m[s, 1], cosines[row], sines[row])
        up_x, up_y = _rotated(zenith[s, 0], zenith[s, 1], cosines[row], sines[row])
        site_z = site_m[s, 2]
        up_z = zenith[s, 2]
        sweep = earth_angle_rad[row + 1] - earth_angle_rad[row]
        per_s = 1.0 / step_s
        for sample in range(np.uint64(first), np.uint64(stop)):
            u = (time_s[sample] - start_s) * per_s
            x, vx = _evaluate(px, u)
            y, vy = _evaluate(py, u)
            z, vz = _evaluate(pz, u)
            turn = u * sweep  # about a milliradian, so a short series is exact enough
            cos = 1.0 - turn * turn * 0.5
            sin = turn - turn * turn * turn * (1.0 / 6.0)
            at_x, at_y = _rotated(site_x, site_y, cos, sin)
            towards_x, towards_y = _rotated(up_x, up_y, cos, sin)
            dx = x - at_x
            dy = y - at_y
            dz = z - site_z
            light_time_ns[sample] = _light_time_ns(dx, dy, dz, vx * per_s, vy * per_s, vz * per_s)
            sine_elevation[sample] = (dx * towards_x + dy * towards_y + dz * up_z) / np.sqrt(
                dx * dx + dy * dy + dz * dz
            )
        first = stop
    return light_time_ns, sine_elevation
