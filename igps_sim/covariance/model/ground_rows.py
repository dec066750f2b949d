"""Downlinks as measurements, with the states of the stations, the atmosphere and the ephemeris.

A normal point of station s and satellite i, after Eq. 2 of Pratt et al., is

    z = −signal_i + time_s + bias_s + troposphere + ionosphere + multipath + ephemeris + white noise
"""

from typing import NamedTuple

import numpy as np

from estimator.support.arrays import Floats, Ints
from estimator.support.timescale import DAY_S
from igps_sim.covariance.linear.nodes import Nodes
from igps_sim.covariance.linear.sources import ErrorSource
from igps_sim.covariance.linear.system import Stage, StateBlock, System
from igps_sim.covariance.model.normal_points import NormalPoints, normal_points, tracks_of
from igps_sim.covariance.model.satellites import Times
from igps_sim.covariance.model.station_time import station_time
from igps_sim.geometry.availability import Availability, orbit_growth_m
from igps_sim.geometry.layout import Geometry
from igps_sim.scenario.schema import Scenario
from igps_sim.scenario.system import DownlinkSettings, Station
from igps_sim.simulation.error_sources import zenith_troposphere_ns

_ORBIT_SOURCES = (ErrorSource.EPHEMERIS, ErrorSource.EPHEMERIS_GROWTH)  # the second is absent if nothing grows
_LEAST_NOISE_NS2 = 1e-12
_ROUNDING = 1e-12


class Site(NamedTuple):
    station: Station
    points: NormalPoints
    time_error: StateBlock


class _Rows(NamedTuple):
    """Of every site's normal points."""

    points: NormalPoints
    site: Ints  # (point,)
    node: Ints  # (point,)
    row: Ints  # (point, component)

    @property
    def mean(self) -> Ints:
        """(point,) the row of the first component."""
        return self.row[:, 0]


class _Slots(NamedTuple):
    """States for the errors of passes that span several normal points. Passes that share no node can share one."""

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
    rows = _Rows(points, np.repeat(np.arange(len(sites)), counts), node, row.reshape(-1, components))
    _add_signal(system, times, rows)
    system.add_noise(ErrorSource.DOWNLINK_NOISE, rows.row, scenario.downlinks.noise_ns**2 / points.samples[:, None])
    _add_stations(system, scenario, sites, rows)
    _add_atmosphere(system, scenario.downlinks, sites, rows)
    noise_ns2 = _add_pass_errors(system, scenario.downlinks, rows)
    for source, shapes_ns in zip(_ORBIT_SOURCES, np.moveaxis(rows.points.ephemeris_ns, 2, 0), strict=False):
        _add_ephemeris(system, source, rows, shapes_ns.copy(), noise_ns2)


def _add_signal(system: System, times: Times, rows: _Rows) -> None:
    """Between fine nodes, the clock a share u of a spacing before node n is xₙ − u (xₙ − xₙ₋₁)."""
    satellite = rows.points.satellite
    system.sense_terms(rows.mean, times.signal, satellite, rows.node, -1.0)
    if system.nodes.fine:
        share = rows.node - system.nodes.position(rows.points.middle_s)
        system.sense(rows.mean, times.phase[satellite], share)
        system.sense(rows.mean, times.last_phase[satellite], -share)


def _add_stations(system: System, scenario: Scenario, sites: list[Site], rows: _Rows) -> None:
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


def _add_atmosphere(system: System, budget: DownlinkSettings, sites: list[Site], rows: _Rows) -> None:
    """What corrections leave has a known shape. Its size is unknown, with the scenario's value for 1σ."""
    zenith_ns = np.array([zenith_troposphere_ns(budget, site.station.height_m) for site in sites])
    left_ns = {
        ErrorSource.TROPOSPHERE: (1.0 - budget.troposphere_removed) * zenith_ns[rows.site, None] * rows.points.cosecant,
        ErrorSource.IONOSPHERE_MEAN: budget.ionosphere_mean_ns * rows.points.slant,
        ErrorSource.IONOSPHERE_DAILY: budget.ionosphere_daily_ns * rows.points.daylit_slant,
    }
    for source, delay_ns in left_ns.items():
        system.sense(rows.row, system.add_constants(source, delay_ns.any(), 1), delay_ns)
    ionosphere_ns = left_ns[ErrorSource.IONOSPHERE_MEAN] + left_ns[ErrorSource.IONOSPHERE_DAILY]
    own = system.add_constants(ErrorSource.IONOSPHERE_SITE_SCATTER, budget.ionosphere_site_scatter, len(sites))
    system.sense(rows.row, own[rows.site, None], ionosphere_ns)


def _add_pass_errors(system: System, budget: DownlinkSettings, rows: _Rows) -> Floats:
    """Multipath and ionosphere are drawn for each pass: noise in a pass of one normal point, and else states.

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


def _add_ephemeris(system: System, source: ErrorSource, rows: _Rows, shapes_ns: Floats, noise_ns2: Floats) -> None:
    for satellite in np.unique(rows.points.satellite[shapes_ns.any(axis=(1, 2))]):
        own = rows.points.satellite == satellite
        directions = _lasting_directions(shapes_ns[own], noise_ns2[own] + _LEAST_NOISE_NS2)
        lasting_ns = shapes_ns[own] @ directions
        states = system.add_constants(source, 1.0, directions.shape[1])
        system.sense(rows.row[own, :, None], states, lasting_ns)
        shapes_ns[own] -= lasting_ns @ directions.T
    _add_point_noise(system, source, rows.row, shapes_ns)


def _lasting_directions(shapes_ns: Floats, noise_ns2: Floats) -> Floats:
    """(wave, state) the parts of one satellite's ephemeris error that need a state. The rest counts as noise.

    The error is G w, for unit draws w. The first part is what the weighted mean of all its passes keeps, which looks
    like a bias. The others are the eigenvectors of the information Gᵀ R⁻¹ G whose eigenvalue is above the prior's,
    1: those that its passes can learn. `shapes_ns` (G) is (point, component, wave), and `noise_ns2` R's diagonal.
    """
    in_mean = (shapes_ns[:, 0] / noise_ns2[:, :1]).sum(axis=0)
    in_mean /= np.linalg.norm(in_mean)
    whitened = (shapes_ns / np.sqrt(noise_ns2[..., None])).reshape(-1, len(in_mean))
    whitened -= np.outer(whitened @ in_mean, in_mean)
    information, directions = np.linalg.eigh(whitened.T @ whitened)
    return np.column_stack([in_mean, directions[:, information > max(1.0, _ROUNDING * information[-1])]])


def _add_point_noise(system: System, source: ErrorSource, row: Ints, shapes_ns: Floats) -> None:
    """R gains G Gᵀ. `shapes_ns` (G) is (point, component, draw): how each of some independent unit draws shows."""
    system.add_noise(source, row[:, :, None], shapes_ns @ shapes_ns.swapaxes(1, 2), row[:, None, :])
