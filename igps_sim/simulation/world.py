"""One draw of the world: the truth, and apart from it, what the operations centre receives."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from estimator.reduction.ranging import Ephemeris
from estimator.reduction.raw import RawMeasurements, StationRecord
from estimator.support.arrays import Flags, Floats, Ints
from estimator.support.brief import brief_repr
from igps_sim.clocks.oscillators import clocks_of
from igps_sim.clocks.satellites import Adjustments, simulate_clocks
from igps_sim.clocks.stations import StationClocks, filter_densities, filter_gps_sigma_ns, simulate_stations
from igps_sim.geometry.availability import Availability
from igps_sim.geometry.layout import Geometry
from igps_sim.links.atmosphere import zenith_troposphere_ns
from igps_sim.links.crosslinks import simulate_crosslinks
from igps_sim.links.delays import station_delays_ns, with_chain_delay
from igps_sim.links.downlinks import Receivers, simulate_downlinks
from igps_sim.links.onboard import simulate_onboard
from igps_sim.links.sampling import clock_differences_ns
from igps_sim.orbits.operations import OrbitErrors
from igps_sim.scenario.faults import Anomaly
from igps_sim.scenario.inputs import Inputs
from igps_sim.scenario.schema import Scenario
from igps_sim.simulation.anomalies import add_to_measurements, add_to_satellites, anomalies_in_force
from igps_sim.streams import Streams


@dataclass(frozen=True)
class Truth:
    clock_ns: Floats  # (epoch, satellite) B_sat
    signal_ns: Floats  # (epoch, satellite) B_sat + ε_sat, the time that a user receives
    adjustments: Adjustments
    satellite_offset_ns: Floats  # (satellite,) L-band minus crosslink time, the constant part
    station_bias_ns: Floats  # (station,) what is left after any calibration
    station_clock_ns: Floats  # (epoch, station)
    referenced: Flags  # (epoch,) whether GNSS time reaches the system, on board or through a working station
    lost: Flags  # (epoch,) whether it did so earlier, and does not now
    anomalies: tuple[Anomaly, ...] = ()  # those of clocks and transmitters are in `clock_ns` and `signal_ns`

    __repr__ = brief_repr


@dataclass(frozen=True)
class IridiumEstimates:
    """The operator's own, with their known offset still in. They are for comparison, and reach no filter."""

    epoch: Ints
    satellite: Ints
    bias_ns: Floats


def simulate(
    scenario: Scenario, geometry: Geometry, available: Availability, inputs: Inputs
) -> tuple[Truth, RawMeasurements, Ephemeris]:
    """From the start of the warm-up, if there is one."""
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
