"""Downlinks as measurements, with the states of the stations, the atmosphere and the ephemeris.

The samples of a pass are averaged into normal points. After Eq. 2 of Pratt et al., station s measures of satellite i

    z = −signal_i + time_s + bias_s + troposphere + ionosphere + multipath + ephemeris + white noise

With coarse nodes, a normal point is a whole pass, or as much of one as fits between two nodes. It then has two
independent components. With samples z(t), the ionospheric slant factor s(t), and ⟨·⟩ for the mean over the point:

    z₀ = ⟨z⟩        z₁ = ⟨z (s − ⟨s⟩)⟩ / √⟨(s − ⟨s⟩)²⟩

The second contains no clock, but separates an atmospheric delay from a bias. White noise of variance σ² leaves
σ² / samples in each. With fine nodes, a normal point is the mean since the previous node, and z₁ is not needed,
because the change from one point to the next holds the same information.
"""

from typing import NamedTuple

import numpy as np

from estimator.ranging import LIGHT_M_PER_NS, MARGIN
from estimator.support.arrays import Floats, Ints
from estimator.support.timescale import DAY_S
from igps_sim.covariance.clocks import Times, station_time
from igps_sim.covariance.system import ErrorSource, Nodes, Stage, StateBlock, System
from igps_sim.geometry.availability import Availability, orbit_growth_m
from igps_sim.geometry.layout import Geometry, turned
from igps_sim.scenario.schema import Scenario
from igps_sim.scenario.system import DownlinkSettings, Station
from igps_sim.simulation.error_sources import (
    WAVE_SIZES,
    daylight,
    error_waves,
    orbit_axes,
    shell_cosine,
    zenith_troposphere_ns,
)

# --- The normal points of one station.


_LONGEST_SPACINGS = 1.25
_COARSE_ORDER = 8  # of the Gauss–Legendre rule that takes each mean
_FINE_ORDER = 2


class NormalPoints(NamedTuple):
    """Shapes are (point,). From `slant` on they are (point, component), and give the effect of a unit of each error."""

    satellite: Ints
    of_pass: Ints
    middle_s: Floats
    samples: Ints
    slant: Floats  # a vertical delay in the ionosphere
    daylit_slant: Floats  # one that follows daylight
    cosecant: Floats  # a zenith delay in the troposphere
    ephemeris_ns: Floats  # (point, component, part, wave) at the scenario's sizes

    def means_alone(self) -> "NormalPoints":
        return self._replace(**{name: each[:, :1] for name, each in self._asdict().items() if each.ndim > 1})


class Tracks(NamedTuple):
    """The unbroken arcs of one station's samples that are long enough to use."""

    sample: Ints  # (sample,) index into the geometry's sightings, one track after another
    start: Ints  # (track,) index into `sample`
    length: Ints  # (track,)


def tracks_of(station: int, geometry: Geometry, available: Availability, shortest_s: float) -> Tracks:
    seen = geometry.sightings
    sample = np.arange(*np.searchsorted(seen.station, np.array([station, station + 1], seen.station.dtype)))
    if not isinstance(available.downlinks, slice):
        sample = sample[available.downlinks[sample]]
    # An outage may leave several tracks in one pass.
    edges = np.union1d(np.searchsorted(sample, seen.pass_edges), np.flatnonzero(np.diff(sample) > 1) + 1)
    length = np.diff(edges)
    kept = length > shortest_s
    return Tracks(sample[np.repeat(kept, length)], np.cumsum(length[kept]) - length[kept], length[kept])


def normal_points(
    station: int, tracks: Tracks, geometry: Geometry, nodes: Nodes, orbit_sizes_m: Floats
) -> NormalPoints:
    """`orbit_sizes_m` (part, epoch) is the rms of each independent part of the ephemeris error."""
    seen = geometry.sightings
    first = _cut_at_nodes(tracks, seen.time_s, nodes) if nodes.fine else _cut_evenly(tracks, nodes)
    samples = np.diff(first, append=len(tracks.sample))
    are_all_short = nodes.fine and not nodes.warm_up_epochs
    places, weights = np.polynomial.legendre.leggauss(_FINE_ORDER if are_all_short else _COARSE_ORDER)
    sample = tracks.sample[first[:, None] + (samples[:, None] * (places + 1.0) / 2.0).astype(np.int64)]
    time_s = seen.time_s[sample]  # (point, place), as are the next three
    sine = seen.sine_elevation[sample]
    slant = 1.0 / shell_cosine(sine)
    daylit_slant = slant * np.interp(time_s, geometry.time_s, daylight(geometry)[station])
    projection = _projection(slant, weights / 2.0)
    satellite = seen.satellite[tracks.sample[first]]
    shapes_ns_per_m = _ephemeris_shapes(geometry, station, satellite, time_s)
    shapes_ns = [np.interp(time_s, geometry.time_s, each)[..., None] * shapes_ns_per_m for each in orbit_sizes_m]
    points = NormalPoints(
        satellite=satellite.astype(np.int64),
        of_pass=np.searchsorted(seen.pass_edges, tracks.sample[first], "right"),
        middle_s=(seen.time_s[tracks.sample[first]] + seen.time_s[tracks.sample[first + samples - 1]]) / 2.0,
        samples=samples,
        slant=np.einsum("pcs,ps->pc", projection, slant),
        daylit_slant=np.einsum("pcs,ps->pc", projection, daylit_slant),
        cosecant=np.einsum("pcs,ps->pc", projection, 1.0 / sine),
        ephemeris_ns=np.stack([projection @ each for each in shapes_ns], axis=2),
    )
    return points.means_alone() if nodes.fine else points


def _cut_at_nodes(tracks: Tracks, sighting_s: Floats, nodes: Nodes) -> Ints:
    """Returns the first sample of each normal point, for fine nodes."""
    node = np.ceil(nodes.position(sighting_s[tracks.sample]))
    return np.union1d(tracks.start, np.flatnonzero(np.diff(node)) + 1)


def _cut_evenly(tracks: Tracks, nodes: Nodes) -> Ints:
    """Returns the first sample of each normal point, for coarse nodes."""
    count = np.ceil(tracks.length / (_LONGEST_SPACINGS * nodes.spacing_s)).astype(np.int64)
    track = np.repeat(np.arange(len(count)), count)
    order = np.arange(len(track)) - np.repeat(np.cumsum(count) - count, count)
    return tracks.start[track] + tracks.length[track] * order // count[track]


def _projection(slant: Floats, weights: Floats) -> Floats:
    """The matrices, (point, component, place), that turn values at the quadrature points into z₀ and z₁."""
    shape = slant - slant @ weights[:, None]
    shape /= np.sqrt(shape**2 @ weights[:, None] + 1e-12)
    return np.stack([np.ones_like(shape), shape], axis=1) * weights


def _ephemeris_shapes(geometry: Geometry, station: int, satellite: Ints, time_s: Floats) -> Floats:
    """The 1σ range error from each wave of each axis, in ns per metre of ephemeris error, as (point, place, wave).

    An error δ along the unit axis a lengthens the range by δ (a · u), where u is the unit line of sight.
    """
    row, share = np.divmod(time_s / geometry.ephemeris.step_s + MARGIN, 1.0)

    def interpolated(table: Floats) -> Floats:
        before = table[satellite[:, None], row.astype(np.int64)]
        after = table[satellite[:, None], row.astype(np.int64) + 1]
        return before + share[..., None] * (after - before)

    position_m = interpolated(geometry.ephemeris.position_teme_m)
    velocity = interpolated(geometry.velocity_teme_m_per_s)
    earth_angle_rad = np.interp(time_s, geometry.time_s, geometry.ephemeris.earth_angle_rad[MARGIN:-MARGIN])
    sight = position_m - turned(geometry.site_ecef_m[station], earth_angle_rad)
    sight /= np.linalg.norm(sight, axis=-1, keepdims=True)
    along = (orbit_axes(position_m, velocity) @ sight[..., None])[..., 0]
    waves = np.moveaxis(error_waves(2.0 * np.pi * time_s / geometry.period_s[satellite, None]), 0, -1)
    shapes = (along * WAVE_SIZES / LIGHT_M_PER_NS)[..., None] * waves[..., None, :]
    return shapes.reshape(*time_s.shape, shapes.shape[-2] * shapes.shape[-1])


# --- The normal points of all stations as rows of the system.


_ORBIT_SOURCES = (ErrorSource.EPHEMERIS, ErrorSource.EPHEMERIS_GROWTH)  # the second is absent if nothing grows
_LEAST_NOISE_NS2 = 1e-12
_ROUNDING = 1e-12


class Site(NamedTuple):
    station: Station
    points: NormalPoints
    time_error: StateBlock


class _PointRows(NamedTuple):
    """The normal points of all stations, with their rows in the system."""

    points: NormalPoints
    site: Ints  # (point,)
    node: Ints  # (point,)
    row: Ints  # (point, component)

    @property
    def mean(self) -> Ints:
        """The row of z₀ for each point."""
        return self.row[:, 0]


class _Slots(NamedTuple):
    """States for the errors of passes that span several normal points. Passes that do not overlap reuse a state."""

    slot: Ints  # (pass,)
    first_node: Ints  # (pass,)
    of_point: Ints  # (point,) its pass


def sites_of(scenario: Scenario, geometry: Geometry, available: Availability, nodes: Nodes) -> list[Site]:
    ground = scenario.ground
    growth_m = orbit_growth_m(scenario, available.lost)
    steady_m = np.full(len(growth_m), scenario.ephemeris.error_m)
    orbit_sizes_m = np.array([steady_m, growth_m] if growth_m.any() else [steady_m])
    sites = []
    for index, station in enumerate(scenario.stations):
        tracks = tracks_of(index, geometry, available, scenario.downlinks.shortest_pass_s)
        time_error = station_time(ground, station.clock or ground.clock, available.station_gnss[index], nodes)
        sites.append(Site(station, normal_points(index, tracks, geometry, nodes, orbit_sizes_m), time_error))
    return sites


def add_downlinks(system: System, scenario: Scenario, sites: list[Site], times: Times) -> None:
    counts = [len(site.points.satellite) for site in sites]
    if not any(counts):
        return
    points = NormalPoints(*map(np.concatenate, zip(*(site.points for site in sites), strict=True)))
    node, before = system.nodes.place(points.middle_s)
    stage = np.where(before, Stage.BEFORE, Stage.AFTER)
    components = points.slant.shape[1]
    row = system.add_rows(np.repeat(node, components), np.repeat(stage, components))
    rows = _PointRows(points, np.repeat(np.arange(len(sites)), counts), node, row.reshape(-1, components))
    _add_signal(system, times, rows)
    system.add_noise(ErrorSource.DOWNLINK_NOISE, rows.row, scenario.downlinks.noise_ns**2 / points.samples[:, None])
    _add_stations(system, scenario, sites, rows)
    _add_atmosphere(system, scenario.downlinks, sites, rows)
    noise_ns2 = _add_pass_errors(system, scenario.downlinks, rows)
    for source, shapes_ns in zip(_ORBIT_SOURCES, np.moveaxis(rows.points.ephemeris_ns, 2, 0), strict=False):
        _add_ephemeris(system, source, rows, shapes_ns.copy(), noise_ns2)


def _add_signal(system: System, times: Times, rows: _PointRows) -> None:
    """Between fine nodes, the clock at a fraction u of the spacing before node n is xₙ − u (xₙ − xₙ₋₁)."""
    satellite = rows.points.satellite
    system.sense_terms(rows.mean, times.signal, satellite, rows.node, -1.0)
    if system.nodes.fine:
        share = rows.node - system.nodes.position(rows.points.middle_s)
        system.sense(rows.mean, times.phase[satellite], share)
        system.sense(rows.mean, times.last_phase[satellite], -share)


def _add_stations(system: System, scenario: Scenario, sites: list[Site], rows: _PointRows) -> None:
    time_state = np.empty(len(sites), np.int64)
    for process in {id(site.time_error): site.time_error for site in sites}.values():
        alike = np.array([site.time_error is process for site in sites])
        time_state[alike] = system.add_process(process, int(alike.sum()))
    system.sense(rows.mean, time_state[rows.site])

    calibrated = [site.station.calibrated for site in sites]
    bias_ns = np.where(calibrated, scenario.ground.calibration_ns, scenario.ground.bias_ns)
    source = np.where(calibrated, ErrorSource.CALIBRATION, ErrorSource.STATION_BIAS)
    system.sense(rows.mean, system.add_constants(source, bias_ns, len(sites))[rows.site])

    # An amplitude A at a random phase is a cosine and a sine, each of variance A² / 2.
    angle_rad = 2.0 * np.pi * rows.points.middle_s / DAY_S
    cycle_ns = scenario.delays.station_cycle_ns / np.sqrt(2.0)
    for wave in (np.cos(angle_rad), np.sin(angle_rad)):
        system.sense(
            rows.mean, system.add_constants(ErrorSource.STATION_DELAY_CYCLE, cycle_ns, len(sites))[rows.site], wave
        )


def _add_atmosphere(system: System, budget: DownlinkSettings, sites: list[Site], rows: _PointRows) -> None:
    """Each residual delay has a known shape and an unknown size, whose 1σ is the scenario's value."""
    zenith_ns = np.array([zenith_troposphere_ns(budget, site.station.height_m) for site in sites])
    residual_ns = {
        ErrorSource.TROPOSPHERE: (1.0 - budget.troposphere_removed) * zenith_ns[rows.site, None] * rows.points.cosecant,
        ErrorSource.IONOSPHERE_MEAN: budget.ionosphere_mean_ns * rows.points.slant,
        ErrorSource.IONOSPHERE_DAILY: budget.ionosphere_daily_ns * rows.points.daylit_slant,
    }
    for source, delay_ns in residual_ns.items():
        system.sense(rows.row, system.add_constants(source, delay_ns.any(), 1), delay_ns)
    ionosphere_ns = residual_ns[ErrorSource.IONOSPHERE_MEAN] + residual_ns[ErrorSource.IONOSPHERE_DAILY]
    own = system.add_constants(ErrorSource.IONOSPHERE_SITE_SCATTER, budget.ionosphere_site_scatter, len(sites))
    system.sense(rows.row, own[rows.site, None], ionosphere_ns)


def _add_pass_errors(system: System, budget: DownlinkSettings, rows: _PointRows) -> Floats:
    """Adds the multipath and ionosphere of each pass: as noise if it has one normal point, and otherwise as states.

    Returns the variance of the noise so far, (point, component).
    """
    key = rows.points.of_pass * (rows.site.max() + 1) + rows.site
    _, of_pass, points_in_pass = np.unique(key, return_inverse=True, return_counts=True)
    alone = points_in_pass[of_pass] == 1
    slots = _slots(of_pass[~alone], rows.node[~alone])
    in_mean = np.zeros(rows.row.shape)
    in_mean[:, 0] = 1.0
    noise_ns2 = np.outer(budget.noise_ns**2 / rows.points.samples, np.ones(rows.row.shape[1]))
    for source, size_ns, shape in (
        (ErrorSource.MULTIPATH, budget.multipath_ns, in_mean),
        (ErrorSource.IONOSPHERE, budget.ionosphere_ns, rows.points.slant),
    ):
        if size_ns:
            _add_point_noise(system, source, rows.row[alone], size_ns * shape[alone, :, None])
            noise_ns2[alone] += (size_ns * shape[alone]) ** 2
            state = system.add_states(slots.slot.max(initial=-1) + 1)[slots.slot]
            system.renew(source, slots.first_node, state, size_ns**2)
            system.sense(rows.row[~alone], state[slots.of_point, None], shape[~alone])
    return noise_ns2


def _slots(of_pass: Ints, node: Ints) -> _Slots:
    """Greedy colouring of the passes' spans, in order of their start."""
    passes, of_point = np.unique(of_pass, return_inverse=True)
    first = np.full(len(passes), node.max(initial=0))
    last = np.zeros(len(passes), np.int64)
    np.minimum.at(first, of_point, node)
    np.maximum.at(last, of_point, node)
    slot = np.zeros(len(passes), np.int64)
    busy_until = np.full(len(passes), -1)
    for each in np.argsort(first, kind="stable"):
        slot[each] = np.argmax(busy_until < first[each])
        busy_until[slot[each]] = last[each]
    return _Slots(slot, first, of_point)


def _add_ephemeris(system: System, source: ErrorSource, rows: _PointRows, shapes_ns: Floats, noise_ns2: Floats) -> None:
    for satellite in np.unique(rows.points.satellite[shapes_ns.any(axis=(1, 2))]):
        own = rows.points.satellite == satellite
        directions = _estimated_directions(shapes_ns[own], noise_ns2[own] + _LEAST_NOISE_NS2)
        estimated_ns = shapes_ns[own] @ directions
        states = system.add_constants(source, 1.0, directions.shape[1])
        system.sense(rows.row[own, :, None], states, estimated_ns)
        shapes_ns[own] -= estimated_ns @ directions.T
    _add_point_noise(system, source, rows.row, shapes_ns)


def _estimated_directions(shapes_ns: Floats, noise_ns2: Floats) -> Floats:
    """The directions of one satellite's ephemeris error that need a state, as (wave, state). The rest counts as noise.

    The error is G w, for unit draws w. The first direction is the weighted mean over all passes, which acts as a bias.
    The others are the observable ones: the eigenvectors of the information Gᵀ R⁻¹ G whose eigenvalue exceeds the
    prior information, 1. `shapes_ns` (G) is (point, component, wave), and `noise_ns2` is the diagonal of R.
    """
    in_mean = (shapes_ns[:, 0] / noise_ns2[:, :1]).sum(axis=0)
    in_mean /= np.linalg.norm(in_mean)
    whitened = (shapes_ns / np.sqrt(noise_ns2[..., None])).reshape(-1, len(in_mean))
    whitened -= np.outer(whitened @ in_mean, in_mean)
    information, directions = np.linalg.eigh(whitened.T @ whitened)
    return np.column_stack([in_mean, directions[:, information > max(1.0, _ROUNDING * information[-1])]])


def _add_point_noise(system: System, source: ErrorSource, row: Ints, shapes_ns: Floats) -> None:
    """Adds G Gᵀ to R. `shapes_ns` (G), (point, component, draw), is the effect of independent unit-variance errors."""
    system.add_noise(source, row[:, :, None], shapes_ns @ shapes_ns.swapaxes(1, 2), row[:, None, :])
