"""From raw ranges to clock differences: Eq. 1 to Eq. 2, and Eq. 3 to Eq. 4, of Pratt et al. All terms are in ns.

With τ the flight time by the operations ephemeris, and χ_a the one-way range that satellite a receives:

    crosslink   offset = (χ_a − χ_b − (τ_a − τ_b)) / 2                        ≈ B_a − B_b
    downlink    δD = D − τ − station clock − calibration − zenith / sin E     ≈ −(B_sat + ε_sat)
"""

import numpy as np

from estimator.assumptions import Assumptions
from estimator.measurements import Crosslinks, Downlinks
from estimator.observations import Observations
from estimator.reduction.ranging import Ephemeris
from estimator.reduction.raw import RawCrosslinks, RawMeasurements
from estimator.reduction.relativity import fit_relativity
from estimator.reduction.station_clock import StationClockEstimate, filter_station_clock
from estimator.support.arrays import Floats
from estimator.support.compiled import in_place_kernel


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
    # The two flight times differ, by 642 ns in-plane, so differencing alone does not remove them.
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
        # The last epoch is carried forward: interpolating would borrow from the future.
        epoch = int(time_s[sample] / step_s)
        clock_ns = bias_ns[epoch] + rate_ns_per_s[epoch] * (time_s[sample] - epoch * step_s)
        modelled_ns[sample] += clock_ns + zenith_delay_ns * obliquity[sample]
