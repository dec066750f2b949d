"""The geometry of a scenario: satellite positions, crosslinks and station visibility.

Nothing here is random, so the trials of a study share one geometry.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from sgp4.api import Satrec
from skyfield.api import wgs84

from estimator.ranging import LIGHT_M_PER_NS, MARGIN, Ephemeris
from estimator.support import limits
from estimator.support.arrays import Flags, Floats, Ints
from estimator.support.text import Source, parse_time
from estimator.support.timescale import DAY_S, GPS_EPOCH_JD
from igps_sim.orbits.catalogue import find_fleet
from igps_sim.orbits.fleet import Fleet, build_fleet, earth_angle_rad, plane_angles_rad, propagate, wrapped
from igps_sim.scenario.inputs import Inputs
from igps_sim.scenario.schema import PAPER_START, Scenario
from igps_sim.scenario.system import EARTH_RADIUS_M, Constellation

# --- Which satellites are linked, and when.
#
# Each satellite links to the slots ahead and behind. At the start of each half orbit, over a pole, it acquires
# the satellite of the plane to its east that will be nearest at the equator, and keeps it until the next pole.
# A gateway between shells takes the satellite of the other shell that stays in reach longest, until it is lost.
# A link is off while either end is beyond the cutoff latitude, or the Earth is in the way.


_LOWEST_PATH_M = EARTH_RADIUS_M + 50e3
_FURTHEST_SLOTS = 0.75  # a partner further than this from the ideal place means that the right slot is empty


@dataclass(frozen=True)
class Topology:
    satellite_a: Ints  # (link,) the lower index
    satellite_b: Ints
    cross_plane: Flags
    live: Flags  # (link, epoch)

    @classmethod
    def unlinked(cls, epochs: int) -> "Topology":
        return cls(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0, bool), np.zeros((0, epochs), bool))


def find_links(
    fleet: Fleet, position_m: Floats, velocity: Floats, latitude_deg: Floats, cutoff_deg: float | None
) -> Topology:
    """Arrays are (satellite, epoch, ...). A cutoff of None means no cross-plane links."""
    index_of = {sv: index for index, sv in enumerate(fleet.satellites)}
    epochs = position_m.shape[1]
    live: dict[tuple[int, int, bool], Flags] = defaultdict(lambda: np.zeros(epochs, bool))
    for plane in fleet.planes:
        for behind, ahead in zip(plane, plane[1:] + plane[:1], strict=True):
            if behind and ahead and behind != ahead:
                live[min(index_of[behind], index_of[ahead]), max(index_of[behind], index_of[ahead]), False][:] = True
    for west, east in fleet.adjacent if cutoff_deg is not None else []:
        members = [np.array([index_of[sv] for sv in fleet.planes[plane] if sv]) for plane in (west, east)]
        taken = np.zeros((len(index_of), epochs), bool)
        allowed = np.abs(latitude_deg) <= cutoff_deg
        for _, own, partner, first, stop in sorted(
            _arcs(members[0], members[1], len(fleet.planes[east]), position_m, velocity)
        ):
            on = allowed[own, first:stop] & allowed[partner, first:stop]
            if not (on & taken[partner, first:stop]).any():  # a better-fitting satellite has priority
                taken[partner, first:stop] |= on
                live[min(own, partner), max(own, partner), True][first:stop] |= on
    for bridge in fleet.bridges if cutoff_deg is not None else []:
        gateways, partners = (np.array([index_of[sv] for sv in svs], np.int64) for svs in bridge)
        for own, partner, first, stop in _gateway_arcs(
            gateways, partners, position_m, np.abs(latitude_deg) <= cutoff_deg
        ):
            live[min(own, partner), max(own, partner), True][first:stop] = True
    for (a, b, _), on in live.items():
        on &= _clear_of_earth(position_m[a], position_m[b])
    links = sorted(link for link, on in live.items() if on.any())
    ends_a, ends_b, cross_plane = np.array(links, np.int64).reshape(-1, 3).T.copy()
    return Topology(
        ends_a, ends_b, cross_plane.astype(bool), np.array([live[link] for link in links], bool).reshape(-1, epochs)
    )


def _clear_of_earth(one_m: Floats, other_m: Floats) -> Flags:
    """Arrays are (..., xyz). The lowest point of a path is its middle only if both ends are equally high."""
    path_m = other_m - one_m
    length2_m2 = np.vecdot(path_m, path_m)
    fraction = np.divide(-np.vecdot(one_m, path_m), length2_m2, out=np.zeros_like(length2_m2), where=length2_m2 > 0.0)
    lowest_m = one_m + np.clip(fraction, 0.0, 1.0)[..., None] * path_m
    return np.vecdot(lowest_m, lowest_m) > _LOWEST_PATH_M**2


def _gateway_arcs(
    gateways: Ints, partners: Ints, position_m: Floats, allowed: Flags
) -> Iterator[tuple[int, int, int, int]]:
    """Yield the gateway, partner, first epoch and stop of each arc between two shells. A partner has one gateway."""
    epochs = position_m.shape[1]
    free = allowed[partners]
    for own in gateways.tolist():
        usable = free & allowed[own] & np.array([_clear_of_earth(position_m[own], position_m[sv]) for sv in partners])
        lost = np.minimum.accumulate(np.where(usable, epochs, np.arange(epochs))[:, ::-1], axis=1)[:, ::-1]
        first = 0
        while first < epochs:
            choice = int(np.argmax(lost[:, first]))
            stop = int(lost[choice, first])
            if stop > first:
                free[choice, first:stop] = False
                yield own, int(partners[choice]), first, stop
            first = max(stop, first + 1)


def _arcs(
    west: Ints, east: Ints, slots: int, position_m: Floats, velocity: Floats
) -> list[tuple[float, int, int, int, int]]:
    """For each half orbit of each western satellite: the misfit, the satellite, its partner, first epoch and stop."""
    arcs = []
    for own in west.tolist():
        firsts = np.flatnonzero(np.diff(velocity[own, :, 2] > 0.0, prepend=not velocity[own, 0, 2] > 0.0))
        stops = np.append(firsts[1:], position_m.shape[1])
        node, along = plane_angles_rad(position_m[own, firsts], velocity[own, firsts])
        nodes, alongs = plane_angles_rad(position_m[east[:, None], firsts], velocity[east[:, None], firsts])
        normal = np.cross(position_m[own, 0], velocity[own, 0])
        # With the satellite on the equator, the nearest point of the other orbit leads it by this much.
        ideal = np.arctan2(-np.sin(nodes - node) * normal[2] / np.linalg.norm(normal), np.cos(nodes - node))
        misfit = np.abs(wrapped(alongs - along - ideal))
        # In a symmetric pattern two partners are equally near, and every satellite must then choose the same side.
        nearest = np.argmin(misfit + 2e-3 * (wrapped(alongs - along - ideal) < 0.0), axis=0)
        for arc, choice in enumerate(nearest):
            if misfit[choice, arc] <= _FURTHEST_SLOTS * 2.0 * np.pi / slots:
                arcs.append((float(misfit[choice, arc]), own, int(east[choice]), int(firsts[arc]), int(stops[arc])))
    return arcs


# --- The seconds at which each station sees each satellite.


@dataclass(frozen=True)
class Sightings:
    """One sample a second, sorted by station, satellite and time. Arrays are (sample,) unless marked."""

    time_s: Floats
    station: Ints
    satellite: Ints
    light_time_ns: Floats
    sine_elevation: Floats
    pass_edges: Ints  # (pass + 1,) indices of samples

    def since(self, start_s: float) -> "Sightings":
        """The sightings from `start_s` on, with their times counted from it."""
        kept = np.flatnonzero(self.time_s >= start_s)
        return Sightings(
            time_s=self.time_s[kept] - start_s,
            station=self.station[kept],
            satellite=self.satellite[kept],
            light_time_ns=self.light_time_ns[kept],
            sine_elevation=self.sine_elevation[kept],
            pass_edges=np.unique(np.searchsorted(kept, self.pass_edges)),
        )


def find_sightings(
    ephemeris: Ephemeris, position_ecef_m: Floats, site_ecef_m: Floats, zenith_ecef: Floats, mask_deg: float
) -> Sightings:
    step_s = round(ephemeris.step_s)
    end_s = (position_ecef_m.shape[1] - 1) * ephemeris.step_s
    radius2_m2 = np.einsum("ijk,ijk->ij", position_ecef_m, position_ecef_m)
    parts = [(np.zeros(0), np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0), np.zeros(0))]
    for index, (site_m, zenith) in enumerate(zip(site_ecef_m, zenith_ecef, strict=True)):
        # Passes are found at the epochs first, so that single seconds are computed only inside them.
        range_m = np.sqrt(radius2_m2 - 2.0 * position_ecef_m @ site_m + site_m @ site_m)
        margin_m = 8e3 * step_s / 2.0  # the furthest that a satellite moves from its nearest epoch
        near = position_ecef_m @ zenith - site_m @ zenith + 2.0 * margin_m > range_m * np.sin(np.radians(mask_deg))
        near[:, :-1] |= near[:, 1:]
        satellite, epoch = np.nonzero(near)
        time_s = (epoch[:, None] * float(step_s) + np.arange(step_s)).ravel()
        satellite = np.repeat(satellite.astype(np.int32), step_s)[time_s <= end_s]
        time_s = time_s[time_s <= end_s]
        station = np.full(len(time_s), index, np.int32)
        light_time_ns, sine = ephemeris.downlink_paths(time_s, satellite, station, site_ecef_m, zenith_ecef)
        seen = sine >= np.sin(np.radians(mask_deg))
        parts.append((time_s[seen], station[seen], satellite[seen], light_time_ns[seen], sine[seen]))
    time_s, station, satellite, light_time_ns, sine = (np.concatenate(column) for column in zip(*parts, strict=True))
    starts = (
        (np.diff(time_s, prepend=-2.0) != 1.0)
        | (np.diff(satellite, prepend=-1) != 0)
        | (np.diff(station, prepend=-1) != 0)
    )
    return Sightings(time_s, station, satellite, light_time_ns, sine, np.append(np.flatnonzero(starts), len(time_s)))


# --- Periodic relativity and the direction of the Sun.

_J2 = 1.08263e-3
_J2000_JD = 2451545.0


def eccentricity_term_ns(position_m: Floats, velocity_m_per_s: Floats) -> Floats:
    """The periodic part of proper time, −2 r·v / c². Arrays are (satellite, epoch, xyz), in inertial axes."""
    return -2e-9 * np.einsum("ijk,ijk->ij", position_m, velocity_m_per_s) / LIGHT_M_PER_NS**2


def flattening_term_ns(position_m: Floats, velocity_m_per_s: Floats) -> Floats:
    """What the Earth's flattening adds to that: −(3/2) J2 R² n sin²i sin 2u / c², which is −3 J2 R² z ż / (r c)²."""
    per_s = position_m[..., 2] * velocity_m_per_s[..., 2] / np.einsum("ijk,ijk->ij", position_m, position_m)
    return -3e-9 * _J2 * EARTH_RADIUS_M**2 * per_s / LIGHT_M_PER_NS**2


def sun_direction_teme(gps_s: Floats) -> Floats:
    """(time, xyz) from the Sun's mean elements and the equation of centre, good to a few hundredths of a degree."""
    days = gps_s / DAY_S + (GPS_EPOCH_JD - _J2000_JD)
    anomaly = np.radians(357.528 + 0.9856003 * days)
    longitude = np.radians(280.460 + 0.9856474 * days + 1.915 * np.sin(anomaly) + 0.020 * np.sin(2.0 * anomaly))
    tilt = np.radians(23.439 - 4e-7 * days)
    return np.stack([np.cos(longitude), np.cos(tilt) * np.sin(longitude), np.sin(tilt) * np.sin(longitude)], axis=-1)


# --- The whole geometry of a scenario.


# The rms latitudes of Iridium's links. They are fixed, so the error at a latitude does not depend on the cutoff.
_IN_PLANE_TYPICAL_DEG = 56.0
_CROSS_PLANE_TYPICAL_DEG = 34.3
_SAME_SHELL = 0.01  # periods that differ by less than this fraction belong to one shell
_USER_PLACES = 200
_USER_TIMES = 240


class UserViews(NamedTuple):
    """The satellites that are visible from an even global grid of users, at a sample of epochs."""

    epoch: Ints  # (time,)
    visible: Flags  # (time, place, satellite)
    highest: Ints  # (time, place) the highest satellite that transmits
    transmitting: Flags  # (time, satellite)


class _GeometryInputs(NamedTuple):
    """The part of a scenario that geometry depends on."""

    design: Constellation
    elements: Source | None
    start: str | None
    epochs: int
    step_s: float
    sites: tuple[tuple[float, float, float], ...]
    station_mask_deg: float
    user_mask_deg: float
    first_scored_epoch: int
    cutoff_deg: float | None
    linked: bool
    warm_up_epochs: int


@dataclass(frozen=True)
class Geometry:
    """The geometry at every epoch, from the start of the warm-up if there is one."""

    fleet: Fleet
    satellites: tuple[str, ...]
    time_s: Floats  # (epoch,)
    ephemeris: Ephemeris  # the true one
    velocity_teme_m_per_s: Floats  # rows as in the ephemeris
    relativity_ns: Floats  # (satellite, epoch)
    latitude_deg: Floats  # (satellite, epoch) geocentric
    topology: Topology
    light_times_ns: tuple[Floats, Floats]  # (link, epoch) to a and to b; NaN while the link is off
    site_ecef_m: Floats  # (station, xyz)
    zenith_ecef: Floats
    sightings: Sightings
    users: UserViews
    warm_up_epochs: int = 0

    @cached_property
    def after_warm_up(self) -> "Geometry":
        """The geometry without the warm-up, so that hour 0 is its first epoch."""
        if not (first := self.warm_up_epochs):
            return self
        true = self.ephemeris
        start_s = first * true.step_s
        return replace(
            self,
            fleet=replace(self.fleet, start_gps_s=self.fleet.start_gps_s + start_s),
            time_s=self.time_s[first:] - start_s,
            ephemeris=Ephemeris(true.step_s, true.position_teme_m[:, first:], true.earth_angle_rad[first:]),
            velocity_teme_m_per_s=self.velocity_teme_m_per_s[:, first:],
            relativity_ns=self.relativity_ns[:, first:],
            latitude_deg=self.latitude_deg[:, first:],
            topology=replace(self.topology, live=self.topology.live[:, first:]),
            light_times_ns=(self.light_times_ns[0][:, first:], self.light_times_ns[1][:, first:]),
            sightings=self.sightings.since(start_s),
            users=self.users._replace(epoch=self.users.epoch - first),
            warm_up_epochs=0,
        )

    @cached_property
    def latitude_growth(self) -> Floats:
        """(link, epoch) the square of a link's mean latitude, in units of its rms on Iridium's links of that kind."""
        links = self.topology
        mean_deg = (self.latitude_deg[links.satellite_a] + self.latitude_deg[links.satellite_b]) / 2.0
        return (mean_deg / np.where(links.cross_plane, _CROSS_PLANE_TYPICAL_DEG, _IN_PLANE_TYPICAL_DEG)[:, None]) ** 2

    @cached_property
    def period_s(self) -> Floats:
        """(satellite,) the nodal period, as the median over the satellite's shell."""
        own_s = np.array([nodal_period_s(self.fleet.orbits[sv]) for sv in self.satellites])
        return np.array([np.median(own_s[np.abs(own_s / each - 1.0) < _SAME_SHELL]) for each in own_s])

    @cached_property
    def flattening_relativity_ns(self) -> Floats:
        """(satellite, epoch) the periodic relativity that the Earth's flattening causes."""
        return flattening_term_ns(*self.state_teme)

    @cached_property
    def from_noon_rad(self) -> Floats:
        """(satellite, epoch) the angle along each orbit from its point nearest the Sun."""
        sun = sun_direction_teme(self.fleet.start_gps_s + self.time_s)
        up, ahead = (np.einsum("ijk,jk->ij", axis, sun) / np.linalg.norm(axis, axis=2) for axis in self.state_teme)
        return np.arctan2(-ahead, up)

    @cached_property
    def solar_hours(self) -> Floats:
        """(station, epoch) local solar time."""
        return self.solar_hours_at(self.zenith_ecef)

    def solar_hours_at(self, zenith_ecef: Floats) -> Floats:
        """(place, epoch) local solar time, from the zenith directions (place, xyz)."""
        longitude_rad = np.arctan2(zenith_ecef[:, 1], zenith_ecef[:, 0])
        sun = sun_direction_teme(self.fleet.start_gps_s + self.time_s)
        right_ascension_rad = longitude_rad[:, None] + self.ephemeris.earth_angle_rad[MARGIN:-MARGIN]
        hour_angle_rad = right_ascension_rad - np.arctan2(sun[:, 1], sun[:, 0])
        return (12.0 + np.degrees(hour_angle_rad) / 15.0) % 24.0

    @property
    def state_teme(self) -> tuple[Floats, Floats]:
        """Position in m and velocity in m/s, each (satellite, epoch, xyz)."""
        return self.ephemeris.position_teme_m[:, MARGIN:-MARGIN], self.velocity_teme_m_per_s[:, MARGIN:-MARGIN]

    def position_ecef_m(self, epochs: slice) -> Floats:
        return _earth_fixed(self.ephemeris, epochs)


def nodal_period_s(orbit: Satrec) -> float:
    return float(120.0 * np.pi / (orbit.mdot + orbit.argpdot))


def fleet_of(scenario: Scenario, inputs: Inputs) -> Fleet:
    """The fleet alone. This is fast, because nothing is propagated over the run or compiled."""
    return _fleet(scenario.constellation, _elements(scenario, inputs), scenario.start)


def geometry_of(scenario: Scenario, inputs: Inputs) -> Geometry:
    links = scenario.crosslinks
    return _geometry(
        _GeometryInputs(
            scenario.constellation,
            _elements(scenario, inputs),
            scenario.start,
            scenario.warm_up_epochs + scenario.epochs,
            float(scenario.step_s),
            tuple((site.latitude_deg, site.longitude_deg, site.height_m) for site in scenario.stations),
            scenario.downlinks.elevation_mask_deg,
            scenario.users.elevation_mask_deg,
            scenario.warm_up_epochs + scenario.first_scored_epoch,
            links.cutoff_latitude_deg if links.cross_plane else None,
            links.enabled,
            scenario.warm_up_epochs,
        )
    )


def _elements(scenario: Scenario, inputs: Inputs) -> Source | None:
    path = scenario.constellation.elements
    return inputs.read(path, limits.ELEMENTS_BYTES) if path else None


@lru_cache(maxsize=8)
def _fleet(design: Constellation, elements: Source | None, start: str | None) -> Fleet:
    if elements:
        return find_fleet(elements, design, parse_time(start) if start else None)
    return build_fleet(design, parse_time(start or PAPER_START))


@lru_cache(maxsize=1)
def _geometry(layout: _GeometryInputs) -> Geometry:
    fleet = _fleet(layout.design, layout.elements, layout.start)
    # The orbits are propagated backwards through the warm-up, so that the geometry of hour 0 does not depend on it.
    fleet = replace(fleet, start_gps_s=fleet.start_gps_s - layout.warm_up_epochs * layout.step_s)
    satellites = fleet.satellites
    inner = slice(MARGIN, -MARGIN)
    row_s = np.arange(-MARGIN, layout.epochs + MARGIN) * layout.step_s
    names = [f"{fleet.origin} (SV {sv})" for sv in satellites]
    position_m, velocity = propagate([fleet.orbits[sv] for sv in satellites], names, fleet.start_gps_s, row_s)
    ephemeris = Ephemeris(layout.step_s, position_m, earth_angle_rad(fleet.start_gps_s + row_s))
    r = position_m[:, inner]
    v = velocity[:, inner]
    latitude_deg = np.degrees(np.arctan2(r[..., 2], np.hypot(r[..., 0], r[..., 1])))
    topology = Topology.unlinked(layout.epochs)
    if layout.linked:
        topology = find_links(fleet, r, v, latitude_deg, layout.cutoff_deg)
    light_times_ns = ephemeris.crosslink_light_times_ns(topology.satellite_a, topology.satellite_b)
    for one_way_ns in light_times_ns:
        one_way_ns[~topology.live] = np.nan
    site_m = np.array([wgs84.latlon(*site).itrs_xyz.m for site in layout.sites]).reshape(-1, 3)
    zenith = directions(*np.radians(np.array(layout.sites).reshape(-1, 3).T[:2]))
    position_ecef_m = _earth_fixed(ephemeris, slice(None))
    everyone = np.ones((layout.epochs, len(satellites)), bool)
    return Geometry(
        fleet,
        satellites,
        row_s[inner],
        ephemeris,
        velocity,
        relativity_ns=eccentricity_term_ns(r, v),
        latitude_deg=latitude_deg,
        topology=topology,
        light_times_ns=light_times_ns,
        site_ecef_m=site_m,
        zenith_ecef=zenith,
        sightings=find_sightings(ephemeris, position_ecef_m, site_m, zenith, layout.station_mask_deg),
        users=user_views(position_ecef_m, layout.first_scored_epoch, layout.user_mask_deg, everyone),
        warm_up_epochs=layout.warm_up_epochs,
    )


def _earth_fixed(ephemeris: Ephemeris, epochs: slice) -> Floats:
    position_m = ephemeris.position_teme_m[:, MARGIN:-MARGIN][:, epochs]
    return turned(position_m, -ephemeris.earth_angle_rad[MARGIN:-MARGIN][epochs])


def turned(vectors: Floats, angle_rad: Floats) -> Floats:
    """Rotate vectors (..., xyz) eastward about the pole. Rotation by GMST takes Earth-fixed axes to TEME."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    cos = np.cos(angle_rad)
    sin = np.sin(angle_rad)
    return np.stack(np.broadcast_arrays(cos * x - sin * y, cos * y + sin * x, z), axis=-1)


def directions(latitude_rad: Floats, longitude_rad: Floats) -> Floats:
    across = np.cos(latitude_rad)
    return np.column_stack([across * np.cos(longitude_rad), across * np.sin(longitude_rad), np.sin(latitude_rad)])


def user_views(position_ecef_m: Floats, first_epoch: int, mask_deg: float, transmitting: Flags) -> UserViews:
    """`position_ecef_m` is (satellite, epoch, xyz), and `transmitting` is (epoch, satellite)."""
    epoch = np.unique(np.linspace(first_epoch, position_ecef_m.shape[1] - 1, _USER_TIMES).astype(int))
    order = np.arange(_USER_PLACES) + 0.5  # a Fibonacci lattice: each place stands for an equal area
    up = directions(np.arcsin(1.0 - 2.0 * order / _USER_PLACES), np.pi * (1.0 + np.sqrt(5.0)) * order)
    position_m = position_ecef_m[:, epoch].transpose(1, 2, 0)
    height_m = up @ position_m - EARTH_RADIUS_M
    radius2_m2 = (position_m**2).sum(axis=1, keepdims=True)
    sine = height_m / np.sqrt(radius2_m2 - EARTH_RADIUS_M**2 - 2.0 * EARTH_RADIUS_M * height_m)
    visible = sine >= np.sin(np.radians(mask_deg))
    np.copyto(sine, -1.0, where=~transmitting[epoch, None, :])
    return UserViews(epoch, visible, sine.argmax(axis=2), transmitting[epoch])
