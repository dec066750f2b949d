"""Simulation of a timing receiver, and the assessment of the service that users get from a filter's estimates."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d
from skyfield.api import wgs84

from estimator.estimates import Estimates
from estimator.observations import Observations
from estimator.ranging import LIGHT_M_PER_NS, MARGIN
from estimator.support.arrays import Flags, Floats, Ints, brief_repr
from estimator.support.clock_model import densities_from_adev
from estimator.support.timescale import DAY_S
from igps_sim.clocks.noise import ClockNoise, decade_spans, maximum_time_interval_error, time_deviation
from igps_sim.clocks.stations import INITIAL_BIAS_NS, STANDARDS
from igps_sim.geometry.availability import transmitting
from igps_sim.geometry.layout import Geometry, directions, turned
from igps_sim.scenario.fields import figures_of
from igps_sim.scenario.schema import Scenario
from igps_sim.scenario.system import Receiver
from igps_sim.simulation.error_sources import (
    AXIS_SHARES,
    OrbitErrors,
    daylight_at,
    orbit_axes,
    shell_cosine,
    vertical_ionosphere_ns,
    zenith_troposphere_ns,
)
from igps_sim.simulation.world import Truth
from igps_sim.streams import Streams
from igps_sim.users.broadcast import Positioning, Quality, broadcast_error_ns, broadcast_quality, positioning
from igps_sim.users.receiver import CORRECTION_TIME_S, IDLE, Design, ReceiverMeasurements, filter_receiver_clock

# --- The limits of ITU-T G.8272 and G.8272.1 on a primary reference time clock's output, in ns, with τ in seconds.


class Segment(NamedTuple):
    """The limit is `offset_ns` + `slope_ns_per_s` · τ, up to and including `until_s`."""

    until_s: float
    offset_ns: float
    slope_ns_per_s: float = 0.0


class Mask(NamedTuple):
    largest_error_ns: float
    mtie: tuple[Segment, ...]
    tdev: tuple[Segment, ...]


MASKS = {
    "PRTC-A": Mask(
        100.0,
        mtie=(Segment(273.0, 25.0, 0.275), Segment(np.inf, 100.0)),
        tdev=(Segment(100.0, 3.0), Segment(1e3, 0.0, 0.03), Segment(1e4, 30.0)),
    ),
    "PRTC-B": Mask(
        40.0,
        mtie=(Segment(54.5, 25.0, 0.275), Segment(np.inf, 40.0)),
        tdev=(Segment(100.0, 1.0), Segment(500.0, 0.0, 0.01), Segment(1e5, 5.0)),
    ),
    "ePRTC": Mask(
        30.0,
        mtie=(Segment(1.0, 4.0), Segment(100.0, 3.89, 0.11114), Segment(4e5, 15.0, 3.75e-5), Segment(np.inf, 30.0)),
        tdev=(Segment(3e4, 1.0), Segment(3e5, 0.0, 3.33333e-5), Segment(np.inf, 10.0)),
    ),
}


def limit_ns(segments: tuple[Segment, ...], tau_s: Floats) -> Floats:
    """The mask's limit at each τ. It is infinite beyond the last segment, where the standard sets none."""
    applies = [tau_s <= each.until_s for each in segments]
    return np.select(applies, [each.offset_ns + each.slope_ns_per_s * tau_s for each in segments], np.inf)


def corners_s() -> list[float]:
    """The τ at which any mask has a corner. A curve often comes nearest to a mask there."""
    ends_s = {each.until_s for mask in MASKS.values() for each in (*mask.mtie, *mask.tdev)}
    return sorted(ends_s - {np.inf})


# --- The simulation of a timing receiver: its oscillator, the satellites in view, and its measurements.


CHANNELS = 12
_LOWEST_SINE = np.sin(np.radians(1.0))  # as for stations: at the horizon the troposphere's 1 / sine has no limit


class _ReceiverOscillator(NamedTuple):
    noise: ClockNoise
    frequency_offset: float
    drift_per_day: float


@dataclass(frozen=True)
class Sky:
    """The part of a receiver's simulation that no filter affects. A sample is one satellite in view at one epoch."""

    clock_ns: Floats  # (epoch,) the receiver's oscillator, running free
    sample: Ints  # (epoch, satellite) the index of each, or IDLE out of view
    sine_elevation: Floats  # (sample,)
    error_ns: Floats  # (sample,) all but the clocks'
    error_sizes_ns: Floats  # (sample, error) as the receiver models them; see `receiver_design`


def _oscillator(kind: str) -> _ReceiverOscillator:
    if figures := figures_of(kind):
        noise = ClockNoise(figures["white_adev_1s"], figures["flicker_adev"], figures["random_walk_adev_1000s"])
        return _ReceiverOscillator(noise, figures["frequency_offset"], figures["drift_per_day"])
    return _ReceiverOscillator(*STANDARDS[kind])


def _epoch_noise_ns(scenario: Scenario) -> float:
    """A measurement is the mean of an epoch's samples at 1 Hz."""
    return scenario.downlinks.noise_ns / scenario.step_s**0.5


def receiver_design(scenario: Scenario, receiver: Receiver, geometry: Geometry) -> Design:
    """Its slow errors are multipath, ionosphere, troposphere, the ephemeris's three axes, and a correction's ageing."""
    own = _oscillator(receiver.clock)
    noise = own.noise
    age_s = float(max(scenario.correction_age_epochs, 1) * scenario.step_s)
    radian_s = float(np.median(geometry.period_s)) / (2.0 * np.pi)
    return Design(
        step_s=float(scenario.step_s),
        densities=densities_from_adev(noise.white_adev_1s, noise.flicker_adev, noise.random_walk_adev_1000s),
        prior_sigmas=np.array([INITIAL_BIAS_NS, 1e9 * own.frequency_offset, 1e9 * own.drift_per_day / DAY_S]),
        noise_ns=_epoch_noise_ns(scenario),
        error_times_s=np.array([np.inf, np.inf, np.inf, radian_s, radian_s, radian_s, age_s]),
        patience_s=age_s,
    )


def simulate_sky(scenario: Scenario, receiver: Receiver, geometry: Geometry, orbit_errors: OrbitErrors) -> Sky:
    """Draws the receiver's clock and measurement errors. `orbit_errors` are those of the broadcast ephemeris."""
    streams = Streams(scenario.seed, scenario.trial)
    budget = scenario.downlinks
    place = receiver.place
    zenith_ecef = directions(np.radians([place.latitude_deg]), np.radians([place.longitude_deg]))
    site_ecef_m = wgs84.latlon(place.latitude_deg, place.longitude_deg, place.height_m).itrs_xyz.m
    earth_angle_rad = geometry.ephemeris.earth_angle_rad[MARGIN:-MARGIN]
    position_m, velocity = geometry.state_teme
    sight = position_m - turned(site_ecef_m, earth_angle_rad)
    sight /= np.linalg.norm(sight, axis=2, keepdims=True)
    sines = np.einsum("sei,ei->se", sight, turned(zenith_ecef[0], earth_angle_rad))
    seen = transmitting(scenario, geometry).T & (sines >= np.sin(np.radians(scenario.users.elevation_mask_deg)))
    satellite, epoch = np.nonzero(seen)
    sine = sines[seen]
    towards_axes = np.einsum("si,sai->sa", sight[seen], orbit_axes(position_m[seen], velocity[seen]))

    # The draws depend only on the site and the epoch, so two oscillators or elevation masks see the same errors.
    of_pass = np.empty((2, len(sine)))
    white = np.empty(len(sine))
    for index in np.unique(satellite):
        generator = streams.of("user", place.name, geometry.satellites[index])
        own = satellite == index
        rises = np.cumsum(np.diff(sines[index] > 0.0, prepend=False) & (sines[index] > 0.0))
        white[own] = generator.standard_normal(scenario.epochs)[epoch[own]]
        of_pass[:, own] = generator.standard_normal((rises[-1] + 1, 2))[rises[epoch[own]]].T
    multipath, ionosphere = of_pass

    share = daylight_at(geometry, zenith_ecef)[0, epoch]
    site_ns = vertical_ionosphere_ns(budget, share, streams.of("user ionosphere", place.name))
    obliquity = 1.0 / shell_cosine(sine)
    zenith_ns = (1.0 - budget.troposphere_removed) * zenith_troposphere_ns(budget, place.height_m)
    troposphere_ns = zenith_ns / np.maximum(sine, _LOWEST_SINE)
    error_ns = budget.multipath_ns * multipath + troposphere_ns + _epoch_noise_ns(scenario) * white
    error_ns += (budget.ionosphere_ns * ionosphere + site_ns) * obliquity
    error_ns -= np.einsum("sa,sa->s", towards_axes, orbit_errors.by_epoch_m[seen]) / LIGHT_M_PER_NS

    typical_ns = np.hypot(budget.ionosphere_ns, budget.ionosphere_mean_ns + budget.ionosphere_daily_ns * share)
    axis_sizes_ns = towards_axes * np.sqrt(AXIS_SHARES) * orbit_errors.rms_m[epoch, None] / LIGHT_M_PER_NS
    sizes_ns = [np.full(len(sine), budget.multipath_ns), typical_ns * obliquity, troposphere_ns, *axis_sizes_ns.T]
    sample = np.full(seen.shape, IDLE)
    sample[seen] = np.arange(len(sine))
    clock_ns = _free_clock_ns(_oscillator(receiver.clock), geometry, streams.of("user clock", place.name))
    return Sky(clock_ns, sample.T, sine, error_ns, np.column_stack(sizes_ns))


def _free_clock_ns(own: _ReceiverOscillator, geometry: Geometry, generator: np.random.Generator) -> Floats:
    time_s = geometry.time_s
    start, offset, drift = generator.standard_normal(3)
    rate_ns_per_s = 1e9 * (own.frequency_offset * offset + time_s * (0.5 * own.drift_per_day * drift / DAY_S))
    noise_ns = own.noise.draw_ns(len(time_s), geometry.ephemeris.step_s, generator)
    return noise_ns + INITIAL_BIAS_NS * start + rate_ns_per_s * time_s


def measure(sky: Sky, broadcast_error_ns: Floats, quality: Quality, first_epoch: int) -> ReceiverMeasurements:
    """The measurements from `first_epoch` on: pseudorange minus modelled range, with the broadcast correction."""
    wanted = (sky.sample != IDLE) & quality.usable
    satellite = _assign_channels(sky, wanted, first_epoch)
    row, channel = np.nonzero(satellite != IDLE)
    epoch = first_epoch + row
    tracked = satellite[row, channel]
    sample = sky.sample[epoch, tracked]

    def by_channel(values: Floats) -> Floats:
        table = np.zeros((*satellite.shape, *values.shape[1:]))
        table[row, channel] = values
        return table

    return ReceiverMeasurements(
        satellite,
        offset_ns=by_channel(sky.clock_ns[epoch] + broadcast_error_ns[epoch, tracked] + sky.error_ns[sample]),
        correction_sigma_ns=by_channel(quality.sigma_ns[epoch, tracked]),
        error_sizes_ns=by_channel(np.column_stack([sky.error_sizes_ns[sample], quality.ageing_ns[tracked]])),
    )


def _assign_channels(sky: Sky, wanted: Flags, first_epoch: int) -> Ints:
    """(epoch from the first, channel) the tracked satellites. A free channel takes the highest untracked one."""
    channels = int(np.clip(wanted[first_epoch:].sum(axis=1).max(), 1, CHANNELS))
    satellite = np.full((len(wanted) - first_epoch, channels), IDLE)
    held = [IDLE] * channels
    for epoch in range(first_epoch, len(wanted)):
        in_view = np.flatnonzero(wanted[epoch]).tolist()
        held = [each if each in in_view else IDLE for each in held]
        waiting = sorted((sky.sine_elevation[sky.sample[epoch, each]], each) for each in in_view if each not in held)
        held = [waiting.pop()[1] if each == IDLE and waiting else each for each in held]
        satellite[epoch - first_epoch] = held
    return satellite


# --- A timing receiver's output, judged as a timing service is.


TAUS_IN_A_RECORD = 12  # a TDEV at τ needs a record of 12 τ
GPS_CODE_CELLS = 2 * 1023  # of half a chip
_CELL_NS = 1e6 / GPS_CODE_CELLS  # the C/A code repeats every millisecond


class Curve(NamedTuple):
    tau_s: Floats
    size_ns: Floats

    def pairs(self) -> list[list[float]]:
        return np.column_stack(self).tolist()


@dataclass(frozen=True)
class Timing:
    """One receiver with one filter's broadcast. The statistics are over the scored epochs."""

    error_ns: Floats  # (epoch,) its time minus true time; NaN until it is switched on
    sigma_ns: Floats  # (epoch since it was switched on,) of its own filter
    satellite: Ints  # (epoch since it was switched on, channel) the one that is tracked, or IDLE
    largest_ns: float
    mean_ns: float
    rms_ns: float
    mtie: Curve
    tdev: Curve
    tracking_share: float  # of epochs with a usable satellite in view
    longest_gap_s: float

    __repr__ = brief_repr

    def protection_ns(self, broadcast_level_ns: Floats, sigmas: float, step_s: float) -> Floats:
        """(epoch,) a multiple of the receiver's σ, plus the largest level among its recent corrections.

        The receiver's filter assumes that the errors of the corrections are independent. If they are all alike, their
        mean is as wrong as each of them. While the receiver coasts, it keeps the error of the last corrections.
        """
        own = slice(len(self.error_ns) - len(self.sigma_ns), None)
        tracked = self.satellite != IDLE
        used_ns = np.max(np.take_along_axis(broadcast_level_ns[own], self.satellite, 1) * tracked, axis=1)
        used_ns = used_ns[np.maximum.accumulate(np.arange(len(tracked)) * tracked.any(axis=1))]
        span = math.ceil(CORRECTION_TIME_S / step_s)
        level_ns = np.full(len(self.error_ns), np.inf)
        level_ns[own] = sigmas * self.sigma_ns + maximum_filter1d(used_ns, span, mode="nearest", origin=(span - 1) // 2)
        return level_ns

    def over_mask(self, name: str) -> dict[str, float]:
        """The largest ratio of the time error, MTIE and TDEV to the mask, over the τ that the run supports."""
        mask = MASKS[name]
        ratios = {"time error": self.largest_ns / mask.largest_error_ns}
        for text, curve, segments in (("MTIE", self.mtie, mask.mtie), ("TDEV", self.tdev, mask.tdev)):
            if len(curve.tau_s):
                ratios[text] = float(np.max(curve.size_ns / limit_ns(segments, curve.tau_s)))
        return ratios

    def meets(self, name: str) -> bool:
        return max(self.over_mask(name).values()) <= 1.0

    def summary(self) -> dict[str, Any]:
        return {
            "max_time_error_ns": self.largest_ns,
            "mean_time_error_ns": self.mean_ns,
            "time_error_2sigma_ns": 2.0 * self.rms_ns,
            "mtie_ns": self.mtie.pairs(),
            "tdev_ns": self.tdev.pairs(),
            "masks": {name: self.meets(name) for name in MASKS},
            "tracking_share": self.tracking_share,
            "longest_gap_s": self.longest_gap_s,
            "gps_code_cells": code_cells(self.largest_ns),
        }


def code_cells(error_ns: float) -> int:
    """How many half-chip cells of the C/A code, centred on the prediction, span a time error of ± this size."""
    each_side = math.ceil(error_ns / _CELL_NS - 0.5)
    return min(2 * each_side + 1, GPS_CODE_CELLS)


def receive(scenario: Scenario, sky: Sky, design: Design, broadcast_error_ns: Floats, quality: Quality) -> Timing:
    """Runs one receiver. It is switched on halfway through settling, so that its cold start is not scored."""
    switched_on = scenario.first_scored_epoch // 2 + scenario.correction_age_epochs
    measured = measure(sky, broadcast_error_ns, quality, switched_on)
    error_ns = np.full(scenario.epochs, np.nan)
    bias_ns, sigma_ns = filter_receiver_clock(measured, design)
    error_ns[switched_on:] = sky.clock_ns[switched_on:] - bias_ns
    scored_ns = error_ns[scenario.first_broadcast_epoch :]
    tracking = (measured.satellite[-len(scored_ns) :] != IDLE).any(axis=1)
    gap_edges = np.flatnonzero(np.diff(tracking, prepend=True, append=True))
    step_s = float(scenario.step_s)
    mtie_spans = _spans(len(scored_ns) - 1, step_s)
    tdev_spans = _spans((len(scored_ns) - 1) // TAUS_IN_A_RECORD, step_s)
    return Timing(
        error_ns,
        sigma_ns,
        measured.satellite,
        largest_ns=float(np.abs(scored_ns).max()),
        mean_ns=float(scored_ns.mean()),
        rms_ns=float(np.sqrt(np.mean(scored_ns**2))),
        mtie=Curve(mtie_spans * step_s, maximum_time_interval_error(scored_ns, mtie_spans)),
        tdev=Curve(tdev_spans * step_s, time_deviation(scored_ns, tdev_spans)),
        tracking_share=float(tracking.mean()),
        longest_gap_s=float((gap_edges[1::2] - gap_edges[::2]).max(initial=0) * step_s),
    )


def _spans(longest: int, step_s: float) -> Ints:
    """The averaging times in epochs. They include the longest possible one, a day, and the corners of the masks."""
    named = [int(tau_s / step_s) for tau_s in (*corners_s(), 86400.0)]
    spans = np.union1d(decade_spans(longest), [*named, longest])
    return spans[(spans >= 1) & (spans <= longest)]


# --- All that users get from one filter's estimates.


@dataclass(frozen=True)
class Service:
    """What users get from one filter. It is empty unless the scenario asks for it and the filter works in real time."""

    receivers: dict[str, Timing] = field(default_factory=dict)
    positioning: Positioning | None = None
    steered_ns: Floats | None = None  # (epoch, satellite) the true signal times if this filter steers the clocks


def serve(
    scenario: Scenario, geometry: Geometry, observations: Observations, truth: Truth, estimates: Estimates
) -> Service:
    users = scenario.users
    if not (users.receivers or users.positioning):
        return Service()
    # Users are given the ephemeris that the operations centre works from.
    orbit_errors = OrbitErrors(scenario, geometry, truth.lost)
    error_ns = broadcast_error_ns(scenario, truth, estimates)
    quality = broadcast_quality(scenario, observations, estimates)
    receivers = {}
    for receiver in users.receivers:
        sky = simulate_sky(scenario, receiver, geometry, orbit_errors)
        design = receiver_design(scenario, receiver, geometry)
        receivers[receiver.title] = receive(scenario, sky, design, error_ns, quality)
    if not users.positioning:
        return Service(receivers)
    serving = quality.usable & transmitting(scenario, geometry)
    return Service(receivers, positioning(scenario, geometry, orbit_errors.by_epoch_m, error_ns, serving))
