"""One random realisation of the system: the true clocks, and the raw measurements made of them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from estimator.ranging import Ephemeris
from estimator.reduction import RawCrosslinks, RawMeasurements, StationRecord
from estimator.support.arrays import Flags, Floats, Ints, brief_repr
from estimator.support.errors import InputError
from igps_sim.clocks.satellites import AppliedAdjustments, clocks_of, simulate_clocks
from igps_sim.clocks.stations import StationClocks, filter_densities, filter_gps_sigma_ns, simulate_stations
from igps_sim.geometry.availability import Availability
from igps_sim.geometry.layout import Geometry
from igps_sim.scenario.faults import Anomaly
from igps_sim.scenario.inputs import Inputs
from igps_sim.scenario.schema import Scenario
from igps_sim.simulation.error_sources import OrbitErrors, station_delays_ns, with_chain_delay, zenith_troposphere_ns
from igps_sim.simulation.links import (
    Receivers,
    clock_differences_ns,
    simulate_crosslinks,
    simulate_downlinks,
    simulate_onboard,
)
from igps_sim.streams import Streams

# --- Anomalies: faults in which a component keeps operating but gives wrong values. Each is added to the truth and the
# measurements after they have been drawn, so that no random draw changes.


def anomalies_in_force(scenario: Scenario) -> tuple[Anomaly, ...]:
    """The anomalies that have a size and that act during the run."""
    end_hours = (scenario.epochs - 1) * scenario.step_s / 3600.0
    return tuple(
        each
        for each in scenario.faults.anomalies
        if (each.step_ns or each.ramp_ns_per_hour) and each.start_hours <= end_hours and each.duration_hours != 0.0
    )


def add_to_satellites(anomaly: Anomaly, satellites: tuple[str, ...], time_s: Floats, values_ns: Floats) -> None:
    """Adds the anomaly's error to `values_ns`, (epoch, satellite), in place."""
    values_ns[:, _failing(anomaly, satellites)] += anomaly.error_ns(time_s)[:, None]


def add_to_measurements(anomaly: Anomaly, time_s: Floats, raw: RawMeasurements) -> None:
    """Adds the anomaly to the raw measurements, in place. An error e moves the reduced measurements by:

    part          link, a − b           downlink residual    on-board solution
    clock         +e at a, −e at b      −e                   +e
    transmitter                         −e
    link          +e
    station                             +e
    receiver                                                 +e
    """
    links = raw.crosslinks
    if anomaly.part == "link":
        _add_to_links(anomaly, _link_signs(anomaly, raw), time_s, links)
    if anomaly.part == "station":
        failing = _failing(anomaly, tuple(station.name for station in raw.stations))
        _add_to_downlinks(anomaly, 1.0, failing[raw.downlinks.station], raw)
    if anomaly.part == "clock":
        failing = _failing(anomaly, raw.satellites)
        _add_to_links(anomaly, failing[links.satellite_a].astype(float) - failing[links.satellite_b], time_s, links)
    if anomaly.part in ("clock", "transmitter"):
        _add_to_downlinks(anomaly, -1.0, _failing(anomaly, raw.satellites)[raw.downlinks.satellite], raw)
    if anomaly.part in ("clock", "receiver") and raw.onboard is not None:
        carriers = tuple(raw.satellites[index] for index in raw.onboard.satellite)
        add_to_satellites(anomaly, carriers, time_s, raw.onboard.offset_ns)


def _failing(anomaly: Anomaly, names: tuple[str, ...]) -> Flags:
    return np.array([not anomaly.names or name in anomaly.names for name in names], bool)


def _link_signs(anomaly: Anomaly, raw: RawMeasurements) -> Floats:
    """For each link, 1 if it runs in the direction that the anomaly names, −1 if it runs the other way, or else 0."""
    names = np.array(raw.satellites)
    a = names[raw.crosslinks.satellite_a]
    b = names[raw.crosslinks.satellite_b]
    if not anomaly.names:
        return np.ones(len(a))
    signs = ((a == anomaly.sv_a) & (b == anomaly.sv_b)).astype(float) - ((a == anomaly.sv_b) & (b == anomaly.sv_a))
    if not signs.any():
        partners = ", ".join([*b[a == anomaly.sv_a], *a[b == anomaly.sv_a]]) or "none"
        raise InputError(
            f"faults.anomalies: SV {anomaly.sv_a} is never linked to SV {anomaly.sv_b}. Its partners are: {partners}."
        )
    return signs


def _add_to_links(anomaly: Anomaly, signs: Floats, time_s: Floats, links: RawCrosslinks) -> None:
    for link in np.flatnonzero(signs):
        error_ns = signs[link] * anomaly.error_ns(time_s if links.age_s is None else time_s - links.age_s[link])
        for at_a_ns, at_b_ns in filter(None, (links.vro_ns, links.uwp_ns)):
            at_a_ns[link] += error_ns
            at_b_ns[link] -= error_ns


def _add_to_downlinks(anomaly: Anomaly, sign: float, affected: Flags, raw: RawMeasurements) -> None:
    samples = raw.downlinks
    error_ns = sign * anomaly.error_ns(samples.time_s[affected])
    samples.range_ns[affected] += error_ns
    if samples.phase_ns is not None:
        samples.phase_ns[affected] += error_ns


# --- One realisation: the truth, and separately the data that the operations centre receives.


@dataclass(frozen=True)
class Truth:
    clock_ns: Floats  # (epoch, satellite) B_sat
    signal_ns: Floats  # (epoch, satellite) B_sat + ε_sat, the time that a user receives
    adjustments: AppliedAdjustments
    satellite_offset_ns: Floats  # (satellite,) L-band minus crosslink time, the constant part
    station_bias_ns: Floats  # (station,) what is left after any calibration
    station_clock_ns: Floats  # (epoch, station)
    referenced: Flags  # (epoch,) whether GNSS time reaches the system, on board or through a working station
    lost: Flags  # (epoch,) whether it did so earlier, and does not now
    anomalies: tuple[Anomaly, ...] = ()  # those of clocks and transmitters are in `clock_ns` and `signal_ns`
    steering_ns: Floats | None = None  # (epoch, satellite) the part of `clock_ns` and `signal_ns` that steering added

    __repr__ = brief_repr


@dataclass(frozen=True)
class IridiumEstimates:
    """Iridium's own clock estimates, including their known offset. They are for comparison, and no filter gets them."""

    epoch: Ints
    satellite: Ints
    bias_ns: Floats


def simulate(
    scenario: Scenario, geometry: Geometry, available: Availability, inputs: Inputs
) -> tuple[Truth, RawMeasurements, Ephemeris]:
    """Simulates the clocks and the measurements, from the start of the warm-up if there is one."""
    scenario = scenario._unrolled().model_copy(update={"clocks": clocks_of(scenario, geometry.fleet)})
    streams = Streams(scenario.seed, scenario.trial)
    faults = scenario.faults
    step_s = geometry.ephemeris.step_s
    clocks = simulate_clocks(scenario.clocks, geometry, inputs, streams)
    ground = simulate_stations(scenario.ground, scenario.stations, available.station_gnss, step_s, streams)
    k_band = replace(clocks, bias_ns=with_chain_delay(clocks.bias_ns, "k-band", scenario.delays, geometry, streams))
    l_band = replace(clocks, bias_ns=with_chain_delay(clocks.bias_ns, "l-band", scenario.delays, geometry, streams))
    receivers = _receivers(scenario, ground, geometry, streams)
    differences_ns = clock_differences_ns(scenario, geometry, available, k_band, inputs, streams)
    crosslinks, crosslink_bias_ns = simulate_crosslinks(
        scenario.crosslinks, faults.crosslink_outliers, geometry, available, differences_ns, streams
    )
    downlinks, transmitter_ns = simulate_downlinks(
        scenario.downlinks, faults.downlink_outliers, geometry, available, l_band, receivers, streams
    )
    raw = RawMeasurements(
        geometry.fleet.start_gps_s,
        geometry.satellites,
        tuple(_station_records(scenario, ground, geometry)),
        crosslinks,
        downlinks,
        onboard=simulate_onboard(scenario.onboard_gnss, geometry, available, clocks.bias_ns, streams),
        relativity=scenario.clocks.relativity,
        flattening_relativity=scenario.clocks.flattening_relativity,
    )
    truth = Truth(
        clock_ns=clocks.bias_ns.T.copy(),
        signal_ns=np.add(l_band.bias_ns.T, transmitter_ns, order="C"),
        adjustments=clocks.adjustments,
        satellite_offset_ns=transmitter_ns - crosslink_bias_ns,
        station_bias_ns=ground.bias_ns - [station.calibration_ns or 0.0 for station in raw.stations],
        station_clock_ns=ground.clock_ns.T,
        referenced=available.referenced,
        lost=available.lost,
        anomalies=anomalies_in_force(scenario),
    )
    for anomaly in truth.anomalies:
        add_to_measurements(anomaly, geometry.time_s, raw)
        if anomaly.part == "clock":
            add_to_satellites(anomaly, geometry.satellites, geometry.time_s, truth.clock_ns)
        if anomaly.part in ("clock", "transmitter"):
            add_to_satellites(anomaly, geometry.satellites, geometry.time_s, truth.signal_ns)
    return truth, raw, OrbitErrors(scenario, geometry, truth.lost).ephemeris()


def _receivers(scenario: Scenario, ground: StationClocks, geometry: Geometry, streams: Streams) -> Receivers:
    names = [station.name for station in scenario.stations]
    time_ns = ground.clock_ns + station_delays_ns(scenario.delays, names, geometry.time_s, streams)
    zenith_ns = [zenith_troposphere_ns(scenario.downlinks, station.height_m) for station in scenario.stations]
    return Receivers(names, time_ns, ground.bias_ns, np.array(zenith_ns))


def _station_records(scenario: Scenario, ground: StationClocks, geometry: Geometry) -> Iterator[StationRecord]:
    """What each station sends to the operations centre."""
    down = scenario.downlinks
    for index, station in enumerate(scenario.stations):
        yield StationRecord(
            name=station.name,
            site_ecef_m=geometry.site_ecef_m[index],
            zenith_ecef=geometry.zenith_ecef[index],
            zenith_delay_ns=down.troposphere_removed * zenith_troposphere_ns(down, station.height_m),
            calibration_ns=ground.calibration_ns[index] if station.calibrated else None,
            clock_densities=filter_densities(station.clock or scenario.ground.clock),
            gps_sigma_ns=filter_gps_sigma_ns(scenario.ground, geometry.ephemeris.step_s),
            gps_solutions_ns=ground.solutions_ns[index],
        )


def iridium_estimates(scenario: Scenario, satellites: tuple[str, ...], truth: Truth) -> IridiumEstimates:
    budget = scenario.iridium_estimates
    streams = Streams(scenario.seed, scenario.trial)
    parts = []
    longest = budget.longest_interval_hours * 3600.0 / scenario.step_s
    for index, sv in enumerate(satellites):
        generator = streams.of("iridium", sv)
        gaps = generator.uniform(0.5, 1.0, int(2 * scenario.epochs / longest) + 2) * longest
        epoch = (np.cumsum(gaps) - generator.random() * gaps[0]).astype(int)
        epoch = epoch[epoch < scenario.epochs]
        error_ns = (
            budget.known_offset_ns + budget.extra_offset_ns + budget.noise_ns * generator.standard_normal(len(epoch))
        )
        parts.append((epoch, np.full(len(epoch), index), truth.clock_ns[epoch, index] + error_ns))
    return IridiumEstimates(*(np.concatenate(column) for column in zip(*parts, strict=True)))
