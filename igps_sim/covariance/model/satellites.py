"""Satellite clocks and hardware as states, and the three times that can be measured of each satellite."""

from collections import defaultdict
from functools import partial
from typing import NamedTuple

import numpy as np

from estimator.support.arrays import Floats, Ints
from estimator.support.timescale import DAY_S
from igps_sim.clocks.noise import ClockNoise
from igps_sim.clocks.satellites import THERMAL_MEAN, behaviour, data_sheet, oscillator_of, thermal_shapes_ns
from igps_sim.covariance.linear.nodes import Nodes
from igps_sim.covariance.linear.sources import ErrorSource
from igps_sim.covariance.linear.system import NO_STATE, SatelliteTerm, StateBlock, System, over_gaps
from igps_sim.covariance.model.clock_states import ClockStates, clock_states
from igps_sim.geometry.layout import Geometry
from igps_sim.scenario.clocks import Clocks
from igps_sim.scenario.inputs import Inputs
from igps_sim.scenario.schema import Scenario
from igps_sim.scenario.system import Delays


class ClockKind(NamedTuple):
    """All that tells one satellite's oscillator from another's."""

    noise: ClockNoise
    initial_bias_ns: float
    frequency_offset: float
    drift_per_day: float
    mean_drift_per_day: float  # known, so it has no state; it only sizes adjustments


class Times(NamedTuple):
    phase: Ints  # (satellite,) the oscillator's state; its frequency is the next
    last_phase: Ints  # (satellite,) the same at the node before; NO_STATE unless nodes are fine
    clock: list[SatelliteTerm]  # the phase and the thermal cycle, which a receiver on board sees
    crosslink: list[SatelliteTerm]  # and the delay of the crosslink chain
    signal: list[SatelliteTerm]  # or that of the L-band chain


def clock_kinds(clocks: Clocks, geometry: Geometry, inputs: Inputs) -> dict[ClockKind, list[int]]:
    """The satellites of each kind. A record is taken as the noise that fits it."""
    step_s = geometry.ephemeris.step_s
    kinds = defaultdict(list)
    for index, sv in enumerate(geometry.satellites):
        own = oscillator_of(clocks, sv, step_s, inputs)
        found = behaviour(own, step_s, inputs)
        noise = found if isinstance(found, ClockNoise) else data_sheet(own, step_s, inputs)
        kind = ClockKind(
            noise=noise,
            initial_bias_ns=own.initial_bias_ns,
            frequency_offset=own.frequency_offset,
            drift_per_day=0.0 if own.record else own.drift_per_day,
            mean_drift_per_day=0.0 if own.record else own.mean_drift_per_day,
        )
        kinds[kind].append(index)
    return dict(kinds)


def jump_densities(clocks: Clocks) -> dict[ErrorSource, float]:
    """To a linear estimator, jumps of size σ at a rate λ are a random walk of frequency, of density λσ²."""
    return {
        ErrorSource.FREQUENCY_JUMPS: (1e9 * clocks.frequency_jump) ** 2 * clocks.frequency_jumps_per_day / DAY_S,
        ErrorSource.STEERING_EXECUTION: clocks.execution_walk_density,
    }


def states_of(kind: ClockKind, clocks: Clocks, nodes: Nodes) -> ClockStates:
    return clock_states(kind.noise, jump_densities(clocks), nodes.spacing_s, nodes.time_s[-1] / 2.0)


def add_satellites(system: System, scenario: Scenario, geometry: Geometry, kinds: dict[ClockKind, list[int]]) -> Times:
    nodes = system.nodes
    phase = np.empty(len(geometry.satellites), np.int64)
    last_phase = np.full(len(phase), NO_STATE)
    for kind, members in kinds.items():
        states = states_of(kind, scenario.clocks, nodes)
        process = over_gaps(nodes, partial(_clock_process, states, kind, nodes.fine))
        phase[members] = system.add_process(process, len(members))
        if nodes.fine:
            last_phase[members] = phase[members] + states.size
    clock = [SatelliteTerm(phase), *_thermal_terms(system, scenario.clocks, geometry)]
    # A two-way link sees the mean of a receiver's and a transmitter's bias.
    link_bias_ns = scenario.crosslinks.hardware_bias_ns / np.sqrt(2.0)
    l_band_bias_ns = scenario.downlinks.transmitter_bias_ns
    crosslink = _chain_terms(system, ErrorSource.CROSSLINK_HARDWARE, link_bias_ns, scenario.delays, geometry)
    l_band = _chain_terms(system, ErrorSource.TRANSMITTER_BIAS, l_band_bias_ns, scenario.delays, geometry)
    return Times(phase, last_phase, clock, crosslink=clock + crosslink, signal=clock + l_band)


def _clock_process(states: ClockStates, kind: ClockKind, fine: bool, gap_s: float) -> StateBlock:
    process = states.process(gap_s, kind.initial_bias_ns, kind.frequency_offset, kind.drift_per_day)
    return _remembering(process) if fine else process


def _remembering(process: StateBlock) -> StateBlock:
    """With one more state, which is the first one as it was at the node before."""
    transition = np.pad(process.transition, (0, 1))
    transition[-1, 0] = 1.0
    return StateBlock(
        priors={source: np.pad(each, (0, 1)) for source, each in process.priors.items()},
        transition=transition,
        noises={source: np.pad(each, (0, 1)) for source, each in process.noises.items()},
    )


def _chain_terms(
    system: System, source: ErrorSource, bias_ns: float, delays: Delays, geometry: Geometry
) -> list[SatelliteTerm]:
    """One chain of hardware: a bias that may walk, and a cycle once an orbit."""
    count = len(geometry.satellites)
    if delays.satellite_walk_ns:
        noise = delays.satellite_walk_ns**2 * system.nodes.gap[:, None, None] * system.nodes.step_s / DAY_S
        process = StateBlock({source: np.array([[bias_ns**2]])}, np.eye(1), {ErrorSource.SATELLITE_DELAY_WALK: noise})
        terms = [SatelliteTerm(system.add_process(process, count))]
    else:
        terms = [SatelliteTerm(system.add_constants(source, bias_ns, count))]
    if delays.satellite_cycle_ns:
        angle_rad = geometry.from_noon_rad[:, system.nodes.epoch]
        sigma_ns = delays.satellite_cycle_ns / np.sqrt(2.0)
        for wave in (np.cos(angle_rad), np.sin(angle_rad)):
            terms.append(SatelliteTerm(system.add_constants(ErrorSource.SATELLITE_DELAY_CYCLE, sigma_ns, count), wave))
    return terms


def _thermal_terms(system: System, clocks: Clocks, geometry: Geometry) -> list[SatelliteTerm]:
    """The fleet's own cycle, of known shape and unknown size, and each satellite's departure from it."""
    if not clocks.thermal_frequency:
        return []
    count = len(geometry.satellites)
    unit_ns: Floats = thermal_shapes_ns(geometry.from_noon_rad, system.nodes.step_s)[..., system.nodes.epoch]
    shapes_ns = clocks.thermal_frequency * unit_ns
    fleet = np.repeat(system.add_constants(ErrorSource.THERMAL_CYCLE, 1.0, 1), count)
    own = [
        SatelliteTerm(system.add_constants(ErrorSource.THERMAL_CYCLE, clocks.thermal_scatter, count), each)
        for each in shapes_ns
    ]
    return [SatelliteTerm(fleet, np.tensordot(THERMAL_MEAN, shapes_ns, 1)), *own]
