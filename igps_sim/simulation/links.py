"""Simulation of the raw measurements: crosslinks, downlinks and on-board GNSS receivers."""

from dataclasses import dataclass

import numpy as np

from estimator.observations import Onboard
from estimator.reduction import RawCrosslinks, RawDownlinks
from estimator.support.arrays import Flags, Floats, Ints
from estimator.support.timescale import DAY_S
from igps_sim.clocks.noise import gauss_markov
from igps_sim.clocks.satellites import SatelliteClocks, data_sheet, oscillator_of
from igps_sim.geometry.availability import Availability
from igps_sim.geometry.layout import Geometry
from igps_sim.scenario.faults import Outliers
from igps_sim.scenario.inputs import Inputs
from igps_sim.scenario.schema import Scenario
from igps_sim.scenario.system import CrosslinkSettings, DownlinkSettings, OnboardGnss
from igps_sim.simulation.error_sources import add_outliers, daylight, shell_cosine, vertical_ionosphere_ns
from igps_sim.streams import Streams, normals

# --- The clocks at the instants when crosslinks sample them.


def clock_differences_ns(
    scenario: Scenario,
    geometry: Geometry,
    available: Availability,
    clocks: SatelliteClocks,
    inputs: Inputs,
    streams: Streams,
) -> Floats:
    """Clock a minus clock b at the time of each sample, as (link, epoch)."""
    links = geometry.topology
    if available.link_age_s is None:
        differences_ns = clocks.bias_ns[links.satellite_a]
        for link, b in enumerate(links.satellite_b):  # one at a time, to hold no second array of this size
            differences_ns[link] -= clocks.bias_ns[b]
        return differences_ns
    step_s = scenario.step_s
    differences_ns = np.zeros(links.live.shape)
    fleet_noise = data_sheet(scenario.clocks, step_s, inputs)
    for index, sv in enumerate(geometry.satellites):
        signs = (links.satellite_a == index).astype(float) - (links.satellite_b == index)
        own = np.flatnonzero(signs)
        age_s = available.link_age_s[own]
        time_s = geometry.time_s[1:] - age_s[:, None]
        clock_ns = clocks.alone(index).at(time_s.ravel(), np.zeros(time_s.size, int)).reshape(time_s.shape)
        oscillator = oscillator_of(scenario.clocks, sv, step_s, inputs)
        noise = fleet_noise if oscillator is scenario.clocks else data_sheet(oscillator, step_s, inputs)
        bridges = brownian_bridges(age_s, step_s, time_s.shape[1], streams.of("between epochs", sv))
        differences_ns[own, 1:] += signs[own, None] * (clock_ns + 1e9 * noise.white_adev_1s * bridges)
    return differences_ns


def brownian_bridges(at_s: Floats, step_s: float, steps: int, generator: np.random.Generator) -> Floats:
    """The phase that white frequency noise of unit density adds to the line between two epochs, as (instant, step).

    With W a Wiener process and T the step, B(t) = W(t) − W(T) t / T, whose variance is t (T − t) / T.
    """
    instants_s, which = np.unique(at_s, return_inverse=True)
    gaps_s = np.diff(instants_s, prepend=0.0, append=step_s)
    wiener = np.cumsum(np.sqrt(gaps_s) * generator.standard_normal((steps, len(gaps_s))), axis=1).T
    return wiener[which] - np.outer(at_s / step_s, wiener[-1])


# --- Raw one-way crosslink ranges: Eq. 3 of Pratt et al., in ns. Satellite a receives from b
#
#     χ_a = flight time + B_a − B_b + receiver_a − transmitter_b + e + white noise
#
# and b likewise, with −e. For VRO, e = c₀ + c₁ cos θ + c₂ sin θ + c₃ growth(latitude), where θ turns once an orbit.
# For UWP, each way has instead a constant for each arc, and slips.


AMBIGUITY_NS = 1e4


def simulate_crosslinks(
    settings: CrosslinkSettings,
    outliers: Outliers,
    geometry: Geometry,
    available: Availability,
    differences_ns: Floats,
    streams: Streams,
) -> tuple[RawCrosslinks, Floats]:
    """The measurements, and each satellite's true hardware offset as the two-way difference sees it.

    `differences_ns` is (link, epoch): clock a minus clock b, at the instant of each sample.
    """
    links = geometry.topology
    names = geometry.satellites
    receiver_ns, transmitter_ns = (
        settings.hardware_bias_ns * np.array([streams.of("k-band", sv).standard_normal(2) for sv in names]).T
    )
    angles = {period_s: geometry.time_s * (2.0 * np.pi / period_s) for period_s in set(geometry.period_s)}
    waves = {period_s: (np.cos(angle), np.sin(angle)) for period_s, angle in angles.items()}
    shape = links.live.shape
    vro_ns = (np.empty(shape), np.empty(shape))
    uwp_ns = (np.empty(shape), np.empty(shape)) if settings.uwp else None
    arc = np.empty(shape, np.int32) if settings.uwp else None
    for link, (a, b) in enumerate(zip(links.satellite_a, links.satellite_b, strict=True)):
        difference_ns = np.where(available.link_measured[link], differences_ns[link], np.nan)
        at_a_ns = geometry.light_times_ns[0][link] + difference_ns + (receiver_ns[a] - transmitter_ns[b])
        at_b_ns = geometry.light_times_ns[1][link] - difference_ns + (receiver_ns[b] - transmitter_ns[a])
        generator = streams.of("vro", names[a], names[b])
        cross = links.cross_plane[link]
        systematic_ns = settings.cross_plane_systematic_ns if cross else settings.in_plane_systematic_ns
        constant, of_cos, of_sin, growth = systematic_ns / np.sqrt(3.0) * generator.standard_normal(4)
        cos, sin = waves[geometry.period_s[a]]
        error_ns = constant + of_cos * cos + of_sin * sin + growth * geometry.latitude_growth[link]
        add_outliers(error_ns, outliers, streams, names[a], names[b])
        # Half the difference of two one-way noises has 1/√2 of the size of each.
        white_ns = settings.cross_plane_noise_ns if cross else settings.in_plane_noise_ns
        noise_ns = normals(generator, 2 * shape[1], np.sqrt(2.0) * white_ns).reshape(2, -1)
        vro_ns[0][link] = at_a_ns + error_ns + noise_ns[0]
        vro_ns[1][link] = at_b_ns - error_ns + noise_ns[1]
        if uwp_ns is not None and arc is not None:
            arc[link], errors_ns = uwp_errors(
                settings, available.link_working[link], geometry.ephemeris.step_s, streams.of("uwp", names[a], names[b])
            )
            uwp_ns[0][link] = at_a_ns + errors_ns[0]
            uwp_ns[1][link] = at_b_ns + errors_ns[1]
    raw = RawCrosslinks(
        links.satellite_a, links.satellite_b, links.cross_plane, vro_ns, uwp_ns, arc, available.link_age_s
    )
    return raw, (receiver_ns + transmitter_ns) / 2.0


def uwp_errors(
    settings: CrosslinkSettings, on: Flags, step_s: float, generator: np.random.Generator
) -> tuple[Ints, Floats]:
    """One link's arc (epoch,), which counts the times that it has come `on`, and the errors (way, epoch)."""
    arc = np.cumsum(on & ~np.append(False, on[:-1]))
    errors_ns = np.sqrt(2.0) * settings.uwp_noise_ns * generator.standard_normal((2, len(on)))
    slips = generator.random(len(on)) < settings.uwp_slips_per_day * step_s / DAY_S
    errors_ns[0] += 2.0 * settings.uwp_slip_ns * np.cumsum(slips * generator.choice([-1.0, 1.0], len(on)))
    return arc, errors_ns + generator.uniform(-AMBIGUITY_NS, AMBIGUITY_NS, (arc[-1] + 1, 2))[arc].T


# --- Raw 1 Hz downlink ranges: Eq. 1 of Pratt et al., in ns. At elevation E a station measures
#
#     D = flight time − B_sat − ε_sat + B_station + ε_station + zenith / sin E + ionosphere + multipath + white noise
#
# where B is a clock and ε a hardware bias. Multipath is constant through a pass. The carrier's phase has the ionosphere
# with the other sign, and a constant for each pass in place of multipath.


@dataclass(frozen=True)
class Receivers:
    """The true errors of the stations, as they affect the downlinks."""

    names: list[str]
    time_ns: Floats  # (station, epoch) the clock plus the varying part of the hardware delay
    bias_ns: Floats  # (station,)
    zenith_delay_ns: Floats  # (station,)


def simulate_downlinks(
    settings: DownlinkSettings,
    outliers: Outliers,
    geometry: Geometry,
    available: Availability,
    clocks: SatelliteClocks,
    ground: Receivers,
    streams: Streams,
) -> tuple[RawDownlinks, Floats]:
    """The measurements, and each satellite's true L-band transmitter bias."""
    seen = geometry.sightings
    daylight_fraction = daylight(geometry)
    transmitter_ns = settings.transmitter_bias_ns * np.array(
        [streams.of("l-band", sv).standard_normal() for sv in geometry.satellites]
    )
    range_ns = seen.light_time_ns - clocks.at(seen.time_s, seen.satellite)
    phase_ns = np.empty(len(range_ns)) if settings.phase else None
    first_pass = np.searchsorted(seen.station[seen.pass_edges[:-1]], np.arange(len(ground.names) + 1))
    for index, name in enumerate(ground.names):
        edges = seen.pass_edges[first_pass[index] : first_pass[index + 1] + 1]
        own = slice(edges[0], edges[-1])
        lengths = np.diff(edges)
        generator = streams.of("downlink", name)
        time_s = seen.time_s[own]
        sine = seen.sine_elevation[own]
        values_ns = range_ns[own]
        values_ns += np.interp(time_s, geometry.time_s, ground.time_ns[index])
        values_ns += ground.zenith_delay_ns[index] / sine
        hardware_ns = ground.bias_ns[index] - transmitter_ns[seen.satellite[edges[:-1]]]
        vertical, multipath = generator.standard_normal((2, len(lengths)))
        site_ns = vertical_ionosphere_ns(settings, daylight_fraction[index], streams.of("ionosphere", name))
        ionosphere_ns = np.repeat(settings.ionosphere_ns * vertical, lengths)
        ionosphere_ns += np.interp(time_s, geometry.time_s, site_ns) if settings.ionosphere_daily_ns else site_ns[0]
        ionosphere_ns /= shell_cosine(sine)
        if phase_ns is not None:
            carrier = streams.of("phase", name)
            ambiguity_ns = np.repeat(hardware_ns + carrier.uniform(-AMBIGUITY_NS, AMBIGUITY_NS, len(lengths)), lengths)
            phase_ns[own] = (
                values_ns - ionosphere_ns + ambiguity_ns + settings.phase_noise_ns * carrier.standard_normal(len(sine))
            )
        values_ns += ionosphere_ns
        values_ns += np.repeat(hardware_ns + settings.multipath_ns * multipath, lengths)
        values_ns += normals(generator, len(sine), settings.noise_ns)
        add_outliers(values_ns, outliers, streams, name)
    kept = available.downlinks
    raw = RawDownlinks(
        time_s=seen.time_s[kept],
        station=seen.station[kept],
        satellite=seen.satellite[kept],
        range_ns=range_ns[kept],
        phase_ns=None if phase_ns is None else phase_ns[kept],
    )
    return raw, transmitter_ns


# --- Each on-board GNSS receiver's solution for its satellite's clock: B_sat + bias + slow wander + white noise.


def simulate_onboard(
    settings: OnboardGnss, geometry: Geometry, available: Availability, clock_ns: Floats, streams: Streams
) -> Onboard | None:
    if not len(available.receivers):
        return None
    offset_ns = clock_ns[available.receivers]
    epochs = len(geometry.time_s)
    step_s = geometry.ephemeris.step_s
    for own_ns, satellite in zip(offset_ns, available.receivers, strict=True):
        generator = streams.of("onboard", geometry.satellites[satellite])
        own_ns += settings.bias_ns * generator.standard_normal()
        own_ns += settings.wander_ns * gauss_markov(epochs, step_s, settings.wander_time_s, generator)
        own_ns += settings.noise_ns * generator.standard_normal(epochs)
    offset_ns[~available.receiver_gnss] = np.nan
    return Onboard(available.receivers, np.ascontiguousarray(offset_ns.T))
