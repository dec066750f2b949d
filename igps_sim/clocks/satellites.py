"""The true satellite clocks: their oscillators, the disturbances in orbit and the commanded adjustments."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from estimator.observations import select_rows
from estimator.support import limits
from estimator.support.arrays import Floats, Ints
from estimator.support.compiled import kernel
from estimator.support.timescale import DAY_S
from igps_sim.clocks.noise import ClockNoise, allan_deviation, fit_noise, octave_spans
from igps_sim.clocks.records.replay import MeasuredClock, read_record
from igps_sim.geometry.layout import Geometry
from igps_sim.orbits.fleet import Fleet
from igps_sim.scenario.clocks import NOISE_TERMS, Adjustments, Clocks, Oscillator, Override
from igps_sim.scenario.fields import figures_of
from igps_sim.scenario.inputs import Inputs
from igps_sim.scenario.schema import Scenario
from igps_sim.streams import Streams

# --- From a scenario's description of an oscillator to something that can be drawn or replayed.


def clocks_of(scenario: Scenario, fleet: Fleet) -> Clocks:
    """The scenario's clocks, with each shell's type and the mix spelt out as overrides.

    The more particular key wins: a satellite's own override, then the mix, then its shell. Steering turns off the
    adjustments.
    """
    clocks = scenario.clocks
    if clocks.steering:
        clocks = clocks.model_copy(update={"adjustments": Adjustments(enabled=False)})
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
    """The three noise terms that an operations centre would assume for this oscillator."""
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


# --- Disturbances in orbit that a data sheet does not show. Each function returns the phase at every epoch.


_SECOND_HARMONIC = 1.0 / 3.0
THERMAL_MEAN = np.array([1.0, 0.0, 1.0, 0.0])  # of the shapes: frequency is highest at the orbit's noon


def thermal_shapes_ns(from_noon_rad: Floats, step_s: float) -> Floats:
    """(4, ..., epoch) phase from a unit of frequency in cos θ, sin θ, ⅓ cos 2θ and ⅓ sin 2θ."""
    once = from_noon_rad
    twice = 2.0 * from_noon_rad
    rate = np.stack([np.cos(once), np.sin(once), _SECOND_HARMONIC * np.cos(twice), _SECOND_HARMONIC * np.sin(twice)])
    return 1e9 * step_s * (np.cumsum(rate, axis=-1) - (rate + rate[..., :1]) / 2.0)


def thermal_ns(
    frequency: float, scatter: float, from_noon_rad: Floats, step_s: float, generator: np.random.Generator
) -> Floats:
    sizes = frequency * (THERMAL_MEAN + scatter * generator.standard_normal(len(THERMAL_MEAN)))
    return sizes @ thermal_shapes_ns(from_noon_rad, step_s)


def frequency_jumps_ns(size: float, per_day: float, time_s: Floats, generator: np.random.Generator) -> Floats:
    """Jumps of Gaussian size at Poisson instants, drawn in turn so that a longer run keeps a shorter one's."""
    phase_ns = np.zeros(len(time_s))
    instant_s = 0.0
    while per_day and (instant_s := instant_s + generator.exponential(DAY_S / per_day)) < time_s[-1]:
        after = slice(np.searchsorted(time_s, instant_s), None)
        phase_ns[after] += 1e9 * size * generator.standard_normal() * (time_s[after] - instant_s)
    return phase_ns


# --- True satellite clocks: noise, offset, drift, relativity and commanded adjustments.
#
#     B(t) = x₀ + y₀ t + ½ d t² + noise + relativity + thermal cycle + frequency jumps + adjustments
#
# An adjustment is a step in phase and in frequency, which brings both back to about zero.


_FREQUENCY_SPAN_S = 300.0  # the frequency that an adjustment removes is the mean over this span


@dataclass(frozen=True)
class AppliedAdjustments:
    """All shapes are (adjustment,), sorted by satellite and time."""

    satellite: Ints
    epoch: Ints  # the first epoch after it
    time_s: Floats
    size_ns: Floats
    rate_ns_per_s: Floats  # the change of frequency


@dataclass(frozen=True)
class SatelliteClocks:
    step_s: float
    bias_ns: Floats  # (satellite, epoch)
    adjustments: AppliedAdjustments
    is_adjusted: bool = True  # whether `bias_ns` includes them

    def at(self, time_s: Floats, satellite: Ints) -> Floats:
        """Interpolates the clocks between epochs, with each step at its own instant."""
        steps = self.adjustments
        which = np.full(self.bias_ns.shape, -1, np.int32)
        if self.is_adjusted:
            which[steps.satellite, steps.epoch] = np.arange(len(steps.epoch))
        return _interpolate(self.bias_ns, self.step_s, which, steps.time_s, steps.size_ns, time_s, satellite)

    def alone(self, satellite: int) -> "SatelliteClocks":
        """One clock, as satellite 0."""
        own = select_rows(self.adjustments, self.adjustments.satellite == satellite)
        own = replace(own, satellite=np.zeros_like(own.satellite))
        return replace(self, bias_ns=self.bias_ns[satellite : satellite + 1], adjustments=own)


class _Rule(NamedTuple):
    """When a clock is adjusted, and the 1σ errors that remain afterwards."""

    interval_s: float
    threshold_ns: float
    residual_ns: float
    residual_ns_per_s: float


def simulate_clocks(clocks: Clocks, geometry: Geometry, inputs: Inputs, streams: Streams) -> SatelliteClocks:
    """Adjustments that the filters receive are listed, but not applied. `simulation.steering` applies them exactly."""
    time_s = geometry.time_s
    step_s = geometry.ephemeris.step_s
    settings = clocks.adjustments
    rule = _Rule(
        interval_s=settings.interval_hours * 3600.0,
        threshold_ns=settings.threshold_ns,
        residual_ns=settings.residual_bias_ns,
        residual_ns_per_s=settings.residual_frequency * 1e9,
    )
    bias_ns = np.empty((len(geometry.satellites), len(time_s)))
    found = [np.zeros((5, 0))]
    for index, sv in enumerate(geometry.satellites):
        own = oscillator_of(clocks, sv, step_s, inputs)
        generator = streams.of("clock", sv)
        start, offset, drift = generator.standard_normal(3)
        source = behaviour(own, step_s, inputs)
        if isinstance(source, MeasuredClock):
            # A record for the whole fleet is entered at a different place by each satellite.
            shared = own.record is clocks.record
            phase_ns = source.replay_ns(time_s + shared * generator.uniform(0, 2 * source.span_s))
            drift_per_day = 0.0
        else:
            phase_ns = source.draw_ns(len(time_s), step_s, generator)
            drift_per_day = own.mean_drift_per_day + own.drift_per_day * drift
        rate_ns_per_s = 1e9 * own.frequency_offset * offset + time_s * (0.5e9 * drift_per_day / DAY_S)
        bias_ns[index] = phase_ns + own.initial_bias_ns * start + time_s * rate_ns_per_s
        for term_ns in _in_orbit_ns(clocks, geometry, index, streams):
            bias_ns[index] += term_ns
        if settings.enabled:
            adjusted_ns = bias_ns[index].copy() if settings.told else bias_ns[index]
            steps = _adjust(adjusted_ns, step_s, rule, streams.of("adjustments", sv))
            found.append(np.vstack([np.full(steps.shape[1], index), steps]))
    satellite, epoch, *changes = np.hstack(found)
    adjustments = AppliedAdjustments(satellite.astype(int), epoch.astype(int), *changes)
    return SatelliteClocks(step_s, bias_ns, adjustments, is_adjusted=not settings.told)


def _in_orbit_ns(clocks: Clocks, geometry: Geometry, index: int, streams: Streams) -> Iterator[Floats]:
    """Yields the disturbances in orbit of one satellite's oscillator."""
    sv = geometry.satellites[index]
    if clocks.relativity:
        yield geometry.relativity_ns[index]
    if clocks.flattening_relativity:
        yield geometry.flattening_relativity_ns[index]
    if clocks.thermal_frequency:
        angle_rad = geometry.from_noon_rad[index]
        step_s = geometry.ephemeris.step_s
        yield thermal_ns(clocks.thermal_frequency, clocks.thermal_scatter, angle_rad, step_s, streams.of("thermal", sv))
    if clocks.frequency_jump:
        per_day = clocks.frequency_jumps_per_day
        yield frequency_jumps_ns(clocks.frequency_jump, per_day, geometry.time_s, streams.of("jumps", sv))


@kernel
def _adjust(bias_ns: Floats, step_s: float, rule: _Rule, generator: np.random.Generator) -> Floats:
    """Adjusts `bias_ns` in place. Rows of the result: epoch, instant, size, change of rate."""
    interval_s, threshold_ns, residual_ns, residual_ns_per_s = rule
    free_ns = bias_ns.copy()
    steps = np.empty((4, len(bias_ns)))
    count = 0
    due_s = (1.0 - generator.random()) * interval_s
    since_s = 0.0
    offset_ns = 0.0
    rate = 0.0
    for k in range(1, len(bias_ns)):
        instant_s = due_s
        if due_s <= k * step_s:
            due_s += interval_s
        elif abs(bias_ns[k - 1]) > threshold_ns:
            instant_s = (k - generator.random()) * step_s
        if instant_s <= k * step_s:
            offset_ns += rate * (instant_s - since_s)
            then_ns = free_ns[k] + (free_ns[k] - free_ns[k - 1]) * (instant_s / step_s - k) + offset_ns
            size_ns = residual_ns * generator.standard_normal() - then_ns
            back = min(k, int(_FREQUENCY_SPAN_S / step_s))
            old_rate = rate
            rate = residual_ns_per_s * generator.standard_normal() - (free_ns[k] - free_ns[k - back]) / (back * step_s)
            offset_ns += size_ns
            since_s = instant_s
            steps[0, count] = k
            steps[1, count] = instant_s
            steps[2, count] = size_ns
            steps[3, count] = rate - old_rate
            count += 1
        bias_ns[k] += offset_ns + rate * (k * step_s - since_s)
    return steps[:, :count].copy()


@kernel
def _interpolate(
    bias_ns: Floats, step_s: float, which: Ints, instant_s: Floats, size_ns: Floats, time_s: Floats, satellite: Ints
) -> Floats:
    values = np.empty(len(time_s))
    for sample in range(len(time_s)):
        i = satellite[sample]
        position = time_s[sample] / step_s
        k = min(int(position), bias_ns.shape[1] - 2)
        values[sample] = bias_ns[i, k] + (position - k) * (bias_ns[i, k + 1] - bias_ns[i, k])
        step = which[i, k + 1]
        if step >= 0:
            values[sample] += size_ns[step] * ((time_s[sample] >= instant_s[step]) - (position - k))
    return values
