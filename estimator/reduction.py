"""Reduction of raw ranges to observations that contain only clocks, biases and noise.

The reduction removes the geometry with the operations ephemeris, and each station's clock with a filter on its GPS
solutions.
"""

from dataclasses import dataclass

import numpy as np

from estimator.assumptions import Assumptions
from estimator.observations import Crosslinks, Downlinks, Observations, Onboard, Relativity
from estimator.ranging import LIGHT_M_PER_NS, MARGIN, Ephemeris
from estimator.support.arrays import Flags, Floats, Ints
from estimator.support.clock_model import Densities, process_noise, transition
from estimator.support.compiled import in_place_kernel, kernel

# --- The raw measurements that reach the operations centre.


@dataclass(frozen=True)
class RawCrosslinks:
    """One-way ranges χ of Eq. 3. The pairs are (received by a, received by b), each (link, epoch)."""

    satellite_a: Ints
    satellite_b: Ints
    cross_plane: Flags
    vro_ns: tuple[Floats, Floats]  # NaN while the link is down
    uwp_ns: tuple[Floats, Floats] | None
    arc: Ints | None  # (link, epoch)
    age_s: Floats | None = None  # (link,) how long before each epoch the clocks are read. Flight times are the epoch's.


@dataclass(frozen=True)
class RawDownlinks:
    """Ranges D of Eq. 1, sorted by station, satellite and time. All shapes are (sample,)."""

    time_s: Floats
    station: Ints
    satellite: Ints
    range_ns: Floats
    phase_ns: Floats | None


@dataclass(frozen=True)
class StationRecord:
    """A station's survey, data sheet and GPS point solutions."""

    name: str
    site_ecef_m: Floats
    zenith_ecef: Floats
    zenith_delay_ns: float  # the site's constant of the troposphere model
    calibration_ns: float | None  # measured hardware bias
    clock_densities: Densities
    gps_sigma_ns: float
    gps_solutions_ns: Floats  # (epoch,) NaN where GPS is lost


@dataclass(frozen=True)
class RawMeasurements:
    start_gps_s: float
    satellites: tuple[str, ...]
    stations: tuple[StationRecord, ...]
    crosslinks: RawCrosslinks
    downlinks: RawDownlinks
    onboard: Onboard | None = None  # needs no reduction
    relativity: bool = True  # whether clocks show the periodic term, as real ones do
    flattening_relativity: bool = False  # and the smaller one from the Earth's flattening


# --- One three-state filter for each station clock, on its GPS point solutions (Eq. 5–9).


# The 1σ bias, frequency and drift of an atomic standard before any measurement.
PRIOR_SIGMAS = np.array([1e5, 1e-2, 1e-7])


@dataclass(frozen=True)
class StationClockEstimate:
    bias_ns: Floats  # (epoch,)
    rate_ns_per_s: Floats
    holdover_ns: Floats  # the 1σ error accumulated since the last point solution


def filter_station_clock(
    solutions_ns: Floats, sigma_ns: float, densities: Densities, step_s: float
) -> StationClockEstimate:
    """Filter a station's clock. `solutions_ns` has one GPS point solution for each epoch, or NaN where GPS is lost."""
    states, variance = _run(
        solutions_ns,
        max(sigma_ns, 1e-2) ** 2,
        transition(step_s),
        process_noise(densities, step_s),
        np.diag(PRIOR_SIGMAS**2),
    )
    epochs = np.arange(len(solutions_ns))
    last_fix = np.maximum.accumulate(np.where(np.isfinite(solutions_ns), epochs, -1))
    gained = variance - np.where(last_fix >= 0, variance[last_fix], 0.0)
    return StationClockEstimate(states[0], states[1], np.sqrt(np.maximum(gained, 0.0)))


@kernel
def _run(z: Floats, r: float, phi: Floats, q: Floats, p: Floats) -> tuple[Floats, Floats]:
    """The Kalman filter for x = (bias, rate, drift), with z = H x + v, H = (1, 0, 0) and v of variance r:

        x ← Φ x                  P ← Φ P Φᵀ + Q
        x ← x + K (z − H x)      P ← P − K H P        K = P Hᵀ / (H P Hᵀ + r)

    `z` is (epoch,), and the matrices are (3, 3). Returns x (3, epoch) and the variance of the bias (epoch,).
    """
    states = np.empty((3, len(z)))
    variance = np.empty(len(z))
    x = np.zeros(3)
    work = np.empty((3, 3))
    row = np.empty(3)
    for k in range(len(z)):
        if k:
            for i in range(3):  # φ is upper triangular, so x can be advanced in place
                x[i] = phi[i, 0] * x[0] + phi[i, 1] * x[1] + phi[i, 2] * x[2]
                for j in range(3):
                    work[i, j] = phi[i, 0] * p[0, j] + phi[i, 1] * p[1, j] + phi[i, 2] * p[2, j]
            for i in range(3):
                for j in range(i + 1):
                    total = work[i, 0] * phi[j, 0] + work[i, 1] * phi[j, 1] + work[i, 2] * phi[j, 2]
                    p[i, j] = p[j, i] = total + q[i, j]
        if not np.isnan(z[k]):
            innovation = z[k] - x[0]
            weight = 1.0 / (p[0, 0] + r)
            for i in range(3):
                row[i] = p[0, i]
            for i in range(3):
                x[i] += row[i] * weight * innovation
                for j in range(3):
                    p[i, j] -= row[i] * row[j] * weight
        for i in range(3):
            states[i, k] = x[i]
        variance[k] = p[0, 0]
    return states, variance


# --- From the operations ephemeris to the periodic relativity of each clock.


_GM_M3_PER_S2 = 3.986004418e14
_J2_R2_M2 = 1.08263e-3 * 6378137.0**2
_C2_M2_PER_S_NS = 1e9 * LIGHT_M_PER_NS**2
_POINTS = 240  # points in a day, spaced unevenly so that no period aliases
_RIDGE = 1e-6  # regularisation: over a short span the terms are nearly collinear, and could cancel at large amplitudes


def fit_relativity(ephemeris: Ephemeris, raw: RawMeasurements) -> Relativity:
    """Harmonics of the time from perigee, for eccentricity, and of that from the node, for the Earth's flattening.

    For each satellite, five waves are fitted by least squares to the periodic term at points along its orbit:

        −2 r·v / c² − 3 J₂ R² z ż / (r c)² ≈ Σ aₖ cos ωₖt + bₖ sin ωₖt

    The rates ωₖ are 1, 2 and 3 times that of the mean anomaly, and 1 and 2 times that of the argument of latitude.
    """
    table_m = ephemeris.position_teme_m
    epochs = ephemeris.position_teme_m.shape[1] - 2 * MARGIN
    count = _POINTS * int(1 + epochs * ephemeris.step_s // 86400.0)
    epoch = np.unique((epochs * (np.arange(count) + (np.arange(count) * 0.618034) % 1.0) / count).astype(int))
    row = epoch + MARGIN
    time_s = epoch * ephemeris.step_s
    r = table_m[:, row]
    v = (8.0 * (table_m[:, row + 1] - table_m[:, row - 1]) - table_m[:, row + 2] + table_m[:, row - 2]) / 12.0
    v /= ephemeris.step_s
    r2 = _dot(r, r)
    r_dot_v = _dot(r, v)
    term_ns = -2.0 * raw.relativity * r_dot_v - raw.flattening_relativity * 3.0 * _J2_R2_M2 * r[..., 2] * v[..., 2] / r2
    term_ns /= _C2_M2_PER_S_NS

    anomaly, latitude = _rates_rad_per_s(r, v, time_s)
    rates = np.column_stack([anomaly, 2.0 * anomaly, 3.0 * anomaly, latitude, 2.0 * latitude])
    angle = rates[:, None, :] * time_s[:, None]
    design = np.concatenate([np.cos(angle), np.sin(angle)], axis=2)
    normal = design.mT @ design + _RIDGE * len(time_s) * np.eye(design.shape[2])
    cos_ns, sin_ns = np.split(np.linalg.solve(normal, design.mT @ term_ns[..., None])[..., 0], 2, axis=1)
    peak_gps_s = raw.start_gps_s + np.arctan2(sin_ns, cos_ns) / rates
    return Relativity(np.stack([np.hypot(cos_ns, sin_ns), 2.0 * np.pi / rates, peak_gps_s], axis=2))


def _dot(a: Floats, b: Floats) -> Floats:
    return np.einsum("ijk,ijk->ij", a, b)


def _rates_rad_per_s(r: Floats, v: Floats, time_s: Floats) -> tuple[Floats, Floats]:
    """(satellite,) of the mean anomaly, and of the mean argument of latitude. `r` and `v` are (satellite, point, xyz).

    With k = ¾ n J₂ R² / a², the node moves by −2k cos i, and the perigee by k (5 cos² i − 1).
    """
    radius_m = np.sqrt(_dot(r, r))
    momentum = np.cross(r, v)
    axis_m = np.mean(1.0 / (2.0 / radius_m - _dot(v, v) / _GM_M3_PER_S2), axis=1)
    motion = np.sqrt(_GM_M3_PER_S2 / axis_m**3)
    cos_i = np.mean(momentum[..., 2] / np.sqrt(_dot(momentum, momentum)), axis=1)
    # The angle swept, minus the equation of the centre, grows at a constant rate.
    normal = np.cross(r[:, :-1], r[:, 1:])
    swept = np.arctan2(np.sqrt(_dot(normal, normal)), _dot(r[:, :-1], r[:, 1:]))
    even = swept - 2.0 * np.diff(_dot(r, v), axis=1) / (motion * axis_m**2)[:, None]
    in_plane = even.sum(axis=1) / (time_s[-1] - time_s[0])
    oblate = 0.75 * motion * _J2_R2_M2 / axis_m**2
    latitude = in_plane + 2.0 * oblate * cos_i**2
    return latitude - oblate * (5.0 * cos_i**2 - 1.0), latitude


# --- From raw ranges to clock differences: Eq. 1 to Eq. 2, and Eq. 3 to Eq. 4, of Pratt et al. All terms are in ns.
#
# With τ the flight time by the operations ephemeris, and χ_a the one-way range that satellite a receives:
#
#     crosslink   offset = (χ_a − χ_b − (τ_a − τ_b)) / 2                        ≈ B_a − B_b
#     downlink    δD = D − τ − station clock − calibration − zenith / sin E     ≈ −(B_sat + ε_sat)


def reduce_measurements(raw: RawMeasurements, ephemeris: Ephemeris, assumptions: Assumptions) -> Observations:
    clocks = [
        filter_station_clock(s.gps_solutions_ns, s.gps_sigma_ns, s.clock_densities, ephemeris.step_s)
        for s in raw.stations
    ]
    return Observations(
        start_gps_s=raw.start_gps_s,
        step_s=ephemeris.step_s,
        satellites=raw.satellites,
        stations=tuple(station.name for station in raw.stations),
        calibrated=tuple(station.name for station in raw.stations if station.calibration_ns is not None),
        crosslinks=_difference_two_ways(raw.crosslinks, ephemeris),
        downlinks=_downlink_residuals(raw, ephemeris, clocks),
        assumptions=assumptions,
        onboard=raw.onboard,
        relativity=fit_relativity(ephemeris, raw) if raw.relativity or raw.flattening_relativity else None,
    )


def _difference_two_ways(raw: RawCrosslinks, ephemeris: Ephemeris) -> Crosslinks:
    # The two flight times differ, by 642 ns within a plane, so differencing alone does not remove them.
    asymmetry_ns, flight_to_b_ns = ephemeris.crosslink_light_times_ns(raw.satellite_a, raw.satellite_b)
    asymmetry_ns -= flight_to_b_ns

    def offset_ns(one_way_ns: tuple[Floats, Floats]) -> Floats:
        difference = one_way_ns[0] - one_way_ns[1]
        difference -= asymmetry_ns
        difference *= 0.5
        return np.ascontiguousarray(difference.T)

    return Crosslinks(
        satellite_a=raw.satellite_a,
        satellite_b=raw.satellite_b,
        cross_plane=raw.cross_plane,
        offset_ns=offset_ns(raw.vro_ns),
        uwp_ns=None if raw.uwp_ns is None else offset_ns(raw.uwp_ns),
        arc=None if raw.arc is None else np.ascontiguousarray(raw.arc.T),
        age_s=None if raw.age_s is None else np.tile(raw.age_s, (asymmetry_ns.shape[1], 1)),
    )


def _downlink_residuals(raw: RawMeasurements, ephemeris: Ephemeris, clocks: list[StationClockEstimate]) -> Downlinks:
    samples = raw.downlinks
    modelled_ns, sine_elevation = ephemeris.downlink_paths(
        samples.time_s,
        samples.satellite,
        samples.station,
        np.array([station.site_ecef_m for station in raw.stations]).reshape(-1, 3),
        np.array([station.zenith_ecef for station in raw.stations]).reshape(-1, 3),
    )
    obliquity = np.reciprocal(sine_elevation, out=sine_elevation)
    holdover_ns = np.empty(len(modelled_ns)) if any(clock.holdover_ns.any() for clock in clocks) else None
    edges = np.searchsorted(samples.station, np.arange(len(clocks) + 1, dtype=samples.station.dtype))
    for index, (station, clock) in enumerate(zip(raw.stations, clocks, strict=True)):
        own = slice(edges[index], edges[index + 1])
        _add_station(
            modelled_ns[own],
            samples.time_s[own],
            obliquity[own],
            ephemeris.step_s,
            clock.bias_ns + (station.calibration_ns or 0.0),
            clock.rate_ns_per_s,
            station.zenith_delay_ns,
        )
        if holdover_ns is not None:
            holdover_ns[own] = clock.holdover_ns[(samples.time_s[own] / ephemeris.step_s).astype(np.int64)]
    return Downlinks(
        time_s=samples.time_s,
        station=samples.station,
        satellite=samples.satellite,
        residual_ns=samples.range_ns - modelled_ns,
        phase_ns=None if samples.phase_ns is None else samples.phase_ns - modelled_ns,
        holdover_ns=holdover_ns,
        obliquity=obliquity,
    )


@in_place_kernel
def _add_station(
    modelled_ns: Floats,
    time_s: Floats,
    obliquity: Floats,
    step_s: float,
    bias_ns: Floats,
    rate_ns_per_s: Floats,
    zenith_delay_ns: float,
) -> None:
    for sample in range(len(time_s)):
        # The last epoch's estimate is extrapolated, because interpolation would use future data.
        epoch = int(time_s[sample] / step_s)
        clock_ns = bias_ns[epoch] + rate_ns_per_s[epoch] * (time_s[sample] - epoch * step_s)
        modelled_ns[sample] += clock_ns + zenith_delay_ns * obliquity[sample]
