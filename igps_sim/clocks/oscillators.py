"""From a scenario's description of an oscillator to something that can be drawn or replayed."""

from functools import lru_cache
from itertools import islice

import numpy as np

from estimator.support import limits
from igps_sim.clocks.noise import ClockNoise, fit_noise
from igps_sim.clocks.records.replay import MeasuredClock, read_record
from igps_sim.clocks.stability import allan_deviation, octave_spans
from igps_sim.orbits.fleet import Fleet
from igps_sim.scenario.clocks import NOISE_TERMS, Clocks, Oscillator, Override
from igps_sim.scenario.inputs import Inputs
from igps_sim.scenario.oscillator_types import figures_of
from igps_sim.scenario.schema import Scenario


def clocks_of(scenario: Scenario, fleet: Fleet) -> Clocks:
    """The scenario's clocks, with each shell's type and the mix spelt out as overrides.

    The more particular key wins: a satellite's own override, then the mix, then its shell.
    """
    clocks = scenario.clocks
    types: dict[str, str] = {}
    planes = iter(fleet.planes)
    for shell in scenario.constellation.shells:
        members = [sv for plane in islice(planes, shell.planes) for sv in plane if sv]
        types |= dict.fromkeys(members, shell.clock) if shell.clock else {}
    order = fleet.spread_evenly
    total = 0.0
    first = 0
    mix = sorted((kind, share) for kind, share in clocks.mix.items() if share)
    for place, (kind, share) in enumerate(mix, start=1):
        # Rounding the running total leaves no satellite over when the fractions add up to one.
        total += share
        room = len(order) - (len(mix) - place)  # each later type needs a satellite too
        stop = max(min(fleet.count_of(total), room), first + 1)
        types |= dict.fromkeys(order[first:stop], kind)
        first = stop
    overrides = dict(clocks.overrides)
    for sv, name in types.items():
        own = overrides[sv] if sv in overrides and not overrides[sv].built_in else Override()
        overrides[sv] = own.model_copy(update={"type": own.type or name})
    return clocks.model_copy(update={"overrides": overrides}) if types else clocks


def oscillator_of(clocks: Clocks, sv: str, step_s: float, inputs: Inputs) -> Oscillator:
    """The fleet's oscillator, with this satellite's overrides."""
    own = clocks.overrides[sv].given if sv in clocks.overrides else {}
    own = figures_of(own.get("type")) | own
    if own.keys() & {*NOISE_TERMS, "adev_points", "record"}:
        fleet = data_sheet(clocks, step_s, inputs)  # terms left out follow it, however it was given
        own = {"adev_points": None, "record": None} | {term: getattr(fleet, term) for term in NOISE_TERMS} | own
    return clocks.model_copy(update=own) if own else clocks


def behaviour(oscillator: Oscillator, step_s: float, inputs: Inputs) -> ClockNoise | MeasuredClock:
    if oscillator.record:
        return read_record(inputs.read(oscillator.record.path, limits.RECORD_BYTES), oscillator.record)
    if oscillator.adev_points:
        return _from_points(tuple(oscillator.adev_points), step_s, humps=True)
    return ClockNoise(oscillator.white_adev_1s, oscillator.flicker_adev, oscillator.random_walk_adev_1000s)


def data_sheet(oscillator: Oscillator, step_s: float, inputs: Inputs) -> ClockNoise:
    """The three noise terms that an operations centre would be told."""
    found = behaviour(oscillator, step_s, inputs)
    if isinstance(found, MeasuredClock):
        spans = octave_spans(len(found.phase_ns))
        adev = allan_deviation(found.phase_ns * 1e-9, found.interval_s, spans)
        return fit_noise(spans * found.interval_s, np.maximum(adev, 1e-19), 3.0 * step_s, humps=False)
    return _from_points(tuple(oscillator.adev_points), step_s, humps=False) if oscillator.adev_points else found


@lru_cache(maxsize=64)
def _from_points(points: tuple[tuple[float, float], ...], step_s: float, humps: bool) -> ClockNoise:
    tau_s, adev = np.array(points).T
    return fit_noise(tau_s, adev, step_s, humps)
