"""The simulator's interface to `estimator`: which filters run, and the a priori parameters that they assume.

The parameters are the scenario's design values. No filter receives a value that was drawn at random.
"""

import hashlib
import math
import re
import sys
from collections import Counter
from functools import lru_cache
from itertools import pairwise
from statistics import median_low, mode
from typing import NamedTuple

import cloudpickle
import numpy as np

from estimator.assumptions import Assumptions, ClockFigures, IntegrityAssumptions, IntegrityTarget
from estimator.estimates import Filter
from estimator.filters.loading import installed_digest, load_filter
from estimator.ranging import LIGHT_M_PER_NS
from estimator.support.errors import InputError
from estimator.support.timescale import DAY_S
from igps_sim.clocks.noise import ClockNoise
from igps_sim.clocks.satellites import clocks_of, data_sheet, oscillator_of
from igps_sim.clocks.stations import station_wander
from igps_sim.geometry.layout import nodal_period_s
from igps_sim.orbits.fleet import Fleet
from igps_sim.scenario.clocks import Clocks, Oscillator
from igps_sim.scenario.inputs import Inputs
from igps_sim.scenario.schema import AN_OBJECT, FilterChoice, Scenario
from igps_sim.scenario.system import EARTH_RADIUS_M
from igps_sim.simulation.error_sources import WAVE_SIZES, error_waves, shell_cosine

# --- The effect of each error on the line fitted to a pass, averaged over all passes of circular orbits over a sphere.


_TRACKS = 40
_SAMPLES = 60
_LONGEST_FIT_S = 900.0  # a longer pass is used in pieces


class TypicalPass(NamedTuple):
    """Sensitivities of the fitted line, as an rms over the passes."""

    ns_per_vertical_ns: float  # of ionosphere, in the mean
    ns_per_ephemeris_m: float
    ns_per_s_per_ephemeris_m: float  # in the slope


@lru_cache(maxsize=64)
def typical_pass(shells: tuple[tuple[float, float, int], ...], mask_deg: float, shortest_s: float) -> TypicalPass:
    """Each shell is its radius in m, its period in s, and its number of satellites."""
    squares = []
    weights = []
    mask_rad = np.radians(mask_deg)
    for radius_m, period_s, count in shells:
        reach_rad = np.arccos(EARTH_RADIUS_M / radius_m * np.cos(mask_rad)) - mask_rad
        for aside_rad in (np.arange(_TRACKS) + 0.5) / _TRACKS * reach_rad:
            half_rad = np.arccos(np.cos(reach_rad) / np.cos(aside_rad))
            length_s = half_rad / np.pi * period_s
            edges_rad = np.linspace(-half_rad, half_rad, int(np.ceil(length_s / _LONGEST_FIT_S)) + 1)
            for span_rad in pairwise(edges_rad):
                squares.append(_mean_squares(radius_m, period_s, aside_rad, span_rad))
                weights.append(count * reach_rad * np.cos(aside_rad) / period_s * (length_s >= shortest_s))
    return TypicalPass(*np.sqrt(np.average(squares, axis=0, weights=weights if any(weights) else None)).tolist())


def _mean_squares(radius_m: float, period_s: float, aside_rad: float, span_rad: tuple[float, float]) -> list[float]:
    """For a station `aside_rad` out of the orbit's plane, while the satellite flies `span_rad` from abreast of it."""
    along = np.interp((np.arange(_SAMPLES) + 0.5) / _SAMPLES, [0.0, 1.0], span_rad)
    up = np.array(
        np.broadcast_arrays(np.cos(aside_rad) * np.cos(along), -np.cos(aside_rad) * np.sin(along), np.sin(aside_rad))
    )
    sight = np.array([[radius_m], [0.0], [0.0]]) - EARTH_RADIUS_M * up  # radial, along-track, cross-track
    sight /= np.linalg.norm(sight, axis=0)
    errors_ns = (WAVE_SIZES[:, None] * sight)[:, None] * error_waves(along) / LIGHT_M_PER_NS
    time_s = (along - along.mean()) * period_s / (2.0 * np.pi)
    return [
        np.mean(1.0 / shell_cosine((sight * up).sum(axis=0))) ** 2,
        np.sum(errors_ns.mean(axis=2) ** 2),
        np.sum((errors_ns @ time_s / (time_s @ time_s)) ** 2),
    ]


# --- The a priori parameters of the filters.


Figures = dict[str, float]  # by key of Assumptions


def orbit_period_s(fleet: Fleet) -> float:
    """The median nodal period. With two shells, the mean would be the period of neither."""
    return median_low(nodal_period_s(orbit) for orbit in fleet.orbits.values())


def design_assumptions(scenario: Scenario, fleet: Fleet, inputs: Inputs) -> Assumptions:
    """The design figures, with the scenario's `assumptions` over them. A fleet-wide one holds for every clock."""
    mistuned = {key: value for key, value in scenario.assumptions.items() if key != "clocks"}
    commonest, by_sv = _told_clocks(scenario, fleet, inputs)
    figures = commonest | _rounded(_of_stations(scenario) | _of_passes(scenario, fleet)) | _as_given(scenario)
    figures |= {"orbit_period_s": round(orbit_period_s(fleet))} | mistuned
    clocks = {}
    for sv in fleet.satellites:
        own = {key: value for key, value in by_sv.get(sv, {}).items() if key not in mistuned}
        own |= scenario.assumptions.get("clocks", {}).get(sv, {})
        if differing := {key: value for key, value in own.items() if value != figures[key]}:
            clocks[sv] = ClockFigures().model_copy(update=differing)
    return Assumptions().model_copy(update={**figures, "clocks": clocks, "integrity": _integrity(scenario)})


def _integrity(scenario: Scenario) -> IntegrityAssumptions | None:
    """The scenario's target, with the rule by which clocks are adjusted."""
    if scenario.integrity is None:
        return None
    rule = scenario.clocks.adjustments
    target = {key: getattr(scenario.integrity, key) for key in IntegrityTarget.model_fields}
    return IntegrityAssumptions(
        **target, adjustment_residual_ns=rule.residual_bias_ns, adjustment_threshold_ns=rule.threshold_ns
    )


def _rounded(figures: Figures) -> Figures:
    """Rounds design values to two digits. The scenario's limits keep them valid, except for an extreme record."""
    return {key: float(f"{value:.2g}") for key, value in figures.items()}


def _told_clocks(scenario: Scenario, fleet: Fleet, inputs: Inputs) -> tuple[Figures, dict[str, Figures]]:
    """The clock parameters of the fleet, and by SV those of each clock that is known to the filters.

    The fleet's are the most common ones, so it does not matter which kind of clock the scenario lists as overrides.
    """
    clocks = clocks_of(scenario, fleet)

    def figures_of(oscillator: Oscillator) -> Figures:
        return _rounded(_of_clock(clocks, oscillator, data_sheet(oscillator, scenario.step_s, inputs)))

    usual = figures_of(clocks)
    by_sv = {
        sv: figures_of(oscillator_of(clocks, sv, scenario.step_s, inputs)) if sv in clocks.overrides else usual
        for sv in fleet.satellites
        if clocks.is_told(sv)
    }
    counts = Counter(tuple(figures.items()) for figures in by_sv.values())
    # A tie goes to the larger figures, and not to the kind that happens to come first.
    return dict(max(counts, key=lambda kind: (counts[kind], kind))) if counts else usual, by_sv


def _as_given(scenario: Scenario) -> Figures:
    clocks = scenario.clocks
    links = scenario.crosslinks
    down = scenario.downlinks
    ground = scenario.ground
    return {
        "clock_thermal_frequency": clocks.thermal_frequency,
        "clock_frequency_jump": clocks.frequency_jump,
        "clock_frequency_jumps_per_day": clocks.frequency_jumps_per_day if clocks.frequency_jump else 0.0,
        "adjustment_interval_hours": clocks.adjustments.interval_hours,
        "in_plane_noise_ns": links.in_plane_noise_ns,
        "cross_plane_noise_ns": links.cross_plane_noise_ns,
        "in_plane_systematic_ns": links.in_plane_systematic_ns,
        "cross_plane_systematic_ns": links.cross_plane_systematic_ns,
        "uwp_noise_ns": links.uwp_noise_ns,
        "transmitter_bias_ns": down.transmitter_bias_ns,
        "satellite_delay_cycle_ns": scenario.delays.satellite_cycle_ns,
        "satellite_delay_walk_ns": scenario.delays.satellite_walk_ns,
        "station_delay_cycle_ns": scenario.delays.station_cycle_ns,
        "station_bias_ns": ground.bias_ns,
        "calibration_ns": ground.calibration_ns,
        "downlink_noise_ns": down.noise_ns,
        "ionosphere_ns": abs(down.ionosphere_mean_ns),
        "ionosphere_daily_ns": down.ionosphere_daily_ns,
        "shortest_pass_s": down.shortest_pass_s,
        **{f"onboard_{key}": value for key, value in scenario.onboard_gnss if key != "share"},
    }


def _of_clock(clocks: Clocks, own: Oscillator, noise: ClockNoise) -> Figures:
    adjustments = clocks.adjustments
    is_unlogged = adjustments.enabled and not adjustments.told
    drift_per_day = math.hypot(own.drift_per_day, own.mean_drift_per_day)
    interval_s = adjustments.interval_hours * 3600.0
    # An adjustment removes the frequency of the moment, the thermal cycle's included.
    left = math.hypot(adjustments.residual_frequency, clocks.thermal_frequency / math.sqrt(2.0))
    frequency = math.hypot(
        left,
        float(noise.adev(np.array(interval_s))),
        drift_per_day * interval_s / DAY_S / 2.0,
        clocks.frequency_jump * math.sqrt(clocks.frequency_jumps_per_day * interval_s / DAY_S / 3.0),
    )
    step_ns = math.hypot(frequency * 1e9 * interval_s, math.sqrt(2.0) * adjustments.residual_bias_ns)
    execution_adev = 1e-9 * math.sqrt(clocks.execution_walk_density * 1000.0 / 3.0)
    return {
        "clock_white_adev_1s": noise.white_adev_1s,
        "clock_flicker_adev": noise.flicker_adev,
        "clock_random_walk_adev_1000s": math.hypot(noise.random_walk_adev_1000s, execution_adev),
        "clock_frequency_offset": max(own.frequency_offset, left * is_unlogged),
        "clock_drift_per_day": drift_per_day,
        "adjustment_size_ns": min(step_ns, adjustments.threshold_ns) * is_unlogged,
    }


def _of_stations(scenario: Scenario) -> Figures:
    """For the most common standard on its first day, because assumptions must not depend on the run's length."""
    kind = mode([station.clock or scenario.ground.clock for station in scenario.stations] or [scenario.ground.clock])
    wander = station_wander(scenario.ground.model_copy(update={"clock": kind}), scenario.step_s, DAY_S / 4.0, DAY_S)
    return {"station_wander_ns": wander.rms_ns, "station_wander_time_s": wander.time_s}


def _of_passes(scenario: Scenario, fleet: Fleet) -> Figures:
    down = scenario.downlinks
    ephemeris_m = scenario.ephemeris.error_m
    orbits = Counter(
        (round(orbit.a * orbit.radiusearthkm * 1e3, -4), float(f"{nodal_period_s(orbit):.2g}"))
        for orbit in fleet.orbits.values()
    )
    shells = tuple((*orbit, count) for orbit, count in sorted(orbits.items()))
    kept = typical_pass(shells, down.elevation_mask_deg, down.shortest_pass_s)
    crosslink_bias_ns = scenario.crosslinks.hardware_bias_ns / math.sqrt(2.0)
    return {
        "satellite_offset_ns": math.hypot(down.transmitter_bias_ns, crosslink_bias_ns),
        "pass_error_ns": math.hypot(
            down.multipath_ns, kept.ns_per_ephemeris_m * ephemeris_m, kept.ns_per_vertical_ns * down.ionosphere_ns
        ),
        "zenith_residual_ns": down.troposphere_zenith_ns * (1.0 - down.troposphere_removed),
        "pass_rate_error_ns_per_s": kept.ns_per_s_per_ephemeris_m * ephemeris_m,
    }


# --- From a scenario's choice of filter to the filter.


# cloudpickle ends a class that it packs whole with a random id, which would make each run of a script a new study.
_CLASS_ID = re.compile(rb"\x8c\x20[0-9a-f]{32}(?=\x94Nt\x94R)")


def filter_of(choice: FilterChoice, inputs: Inputs) -> Filter:
    if choice.instance is not None:
        return choice.instance
    if choice.name.startswith(AN_OBJECT):
        raise InputError(
            f"the filter {choice.title} was given as a Python object, so it cannot be loaded from a saved scenario. "
            "Name it as file.py:Class."
        )
    return load_filter(choice.name, choice.options, inputs.read)


def steering_choice(scenario: Scenario, inputs: Inputs) -> FilterChoice:
    """The filter that steers the true clocks: the one named, or else `calibrating`, or else the first in real time."""
    named = scenario.clocks.steering and scenario.clocks.steering.filter
    for choice in sorted(scenario.filters, key=lambda choice: choice.name != "calibrating"):
        if named in (None, choice.title) and is_real_time(filter_of(choice, inputs)):
            return choice
    raise InputError(
        "clocks.steering: a filter that uses later data cannot steer a clock. Use a real-time one, such as calibrating."
    )


def code_digest(choice: FilterChoice) -> str | None:
    """A hash of a filter that a study does not store: an installed filter's source, or an object's state and code."""
    if choice.instance is None:
        return installed_digest(choice.name)
    module = type(choice.instance).__module__
    try:
        packed = cloudpickle.dumps(choice.instance)  # as Dask sends it; the class too, if no worker could import it
    except Exception as error:
        raise InputError(
            f"filter {choice.title}: cannot be sent to a worker ({error}). Name it as file.py:Class."
        ) from None
    source = module != "__main__" and module in sys.modules and installed_digest(f"{module}:")
    return hashlib.sha256(_CLASS_ID.sub(b"", packed) + (source or "").encode()).hexdigest()


def is_real_time(estimator: Filter) -> bool:
    """A filter that uses later data says so with `real_time = False`."""
    return bool(getattr(estimator, "real_time", True))
