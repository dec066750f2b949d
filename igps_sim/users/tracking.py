"""One draw of a timing receiver's world: its oscillator, its sky, and what its channels measure."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from skyfield.api import wgs84

from estimator.reduction.ranging import LIGHT_M_PER_NS, MARGIN
from estimator.support.arrays import Flags, Floats, Ints
from estimator.support.clock_model import densities_from_adev
from estimator.support.timescale import DAY_S
from igps_sim.clocks.noise import ClockNoise
from igps_sim.clocks.stations import INITIAL_BIAS_NS, STANDARDS
from igps_sim.geometry.availability import transmitting
from igps_sim.geometry.layout import Geometry, directions, turned
from igps_sim.links.atmosphere import daylight_at, shell_cosine, vertical_ionosphere_ns, zenith_troposphere_ns
from igps_sim.orbits.operations import AXIS_SHARES, OrbitErrors, orbit_axes
from igps_sim.scenario.oscillator_types import figures_of
from igps_sim.scenario.schema import Scenario
from igps_sim.scenario.users import Receiver
from igps_sim.streams import Streams
from igps_sim.users.broadcast import Quality
from igps_sim.users.receiver import IDLE, Design, Measurements

CHANNELS = 12
_LOWEST_SINE = np.sin(np.radians(1.0))  # as for stations: at the horizon the troposphere's 1 / sine has no limit


class _Oscillator(NamedTuple):
    noise: ClockNoise
    frequency_offset: float
    drift_per_day: float


@dataclass(frozen=True)
class Sky:
    """What does not depend on the filter. Samples are the epochs at which a satellite is in view."""

    clock_ns: Floats  # (epoch,) the receiver's oscillator, running free
    sample: Ints  # (epoch, satellite) the index of each, or IDLE out of view
    sine_elevation: Floats  # (sample,)
    error_ns: Floats  # (sample,) all but the clocks'
    error_sizes_ns: Floats  # (sample, error) as the receiver models them; see `receiver_design`


def _oscillator(kind: str) -> _Oscillator:
    if figures := figures_of(kind):
        noise = ClockNoise(figures["white_adev_1s"], figures["flicker_adev"], figures["random_walk_adev_1000s"])
        return _Oscillator(noise, figures["frequency_offset"], figures["drift_per_day"])
    return _Oscillator(*STANDARDS[kind])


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
    """`orbit_errors` are those of the broadcast ephemeris."""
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

    # Draws go by site, and are made for every epoch: two oscillators, or two masks, can then be compared in pairs.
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


def _free_clock_ns(own: _Oscillator, geometry: Geometry, generator: np.random.Generator) -> Floats:
    time_s = geometry.time_s
    start, offset, drift = generator.standard_normal(3)
    rate_ns_per_s = 1e9 * (own.frequency_offset * offset + time_s * (0.5 * own.drift_per_day * drift / DAY_S))
    noise_ns = own.noise.draw_ns(len(time_s), geometry.ephemeris.step_s, generator)
    return noise_ns + INITIAL_BIAS_NS * start + rate_ns_per_s * time_s


def measure(sky: Sky, broadcast_error_ns: Floats, quality: Quality, first_epoch: int) -> Measurements:
    """From `first_epoch` on. A pseudorange less the modelled range, with the broadcast correction applied."""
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

    return Measurements(
        satellite,
        offset_ns=by_channel(sky.clock_ns[epoch] + broadcast_error_ns[epoch, tracked] + sky.error_ns[sample]),
        correction_sigma_ns=by_channel(quality.sigma_ns[epoch, tracked]),
        error_sizes_ns=by_channel(np.column_stack([sky.error_sizes_ns[sample], quality.ageing_ns[tracked]])),
    )


def _assign_channels(sky: Sky, wanted: Flags, first_epoch: int) -> Ints:
    """(epoch from the first, channel). A channel keeps its satellite, and a free one takes the highest that is left."""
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
