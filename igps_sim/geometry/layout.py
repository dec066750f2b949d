"""Everything about a scenario that holds no randomness. Trials share it."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from sgp4.api import Satrec
from skyfield.api import wgs84

from estimator.files.text import Source
from estimator.files.times import parse_time
from estimator.reduction.ranging import MARGIN, Ephemeris
from estimator.support import limits
from estimator.support.arrays import Flags, Floats, Ints
from igps_sim.geometry.relativity import eccentricity_term_ns, flattening_term_ns
from igps_sim.geometry.sun import angle_from_noon_rad, solar_hours, sun_direction_teme
from igps_sim.geometry.topology import Topology, find_links
from igps_sim.geometry.visibility import Sightings, find_sightings
from igps_sim.orbits.catalogue import find_fleet
from igps_sim.orbits.fleet import Fleet, build_fleet
from igps_sim.orbits.propagation import earth_angle_rad, propagate
from igps_sim.scenario.constellation import EARTH_RADIUS_M, Constellation
from igps_sim.scenario.inputs import Inputs
from igps_sim.scenario.schema import PAPER_START, Scenario

# Fixed, so that the error at a given latitude does not change when the cutoff does.
_IN_PLANE_TYPICAL_DEG = 56.0
_CROSS_PLANE_TYPICAL_DEG = 34.3
_SAME_SHELL = 0.01  # periods that differ by a smaller share
_USER_PLACES = 200
_USER_TIMES = 240


class UserViews(NamedTuple):
    """What users spread evenly over the globe see, at a sample of epochs."""

    epoch: Ints  # (time,)
    visible: Flags  # (time, place, satellite)
    highest: Ints  # (time, place) of those that transmit
    transmitting: Flags  # (time, satellite)


class _Layout(NamedTuple):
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
    """From the start of the warm-up, if there is one."""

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
        """From hour 0, which becomes its first epoch."""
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
        """(satellite,) node to node: the median of its shell."""
        own_s = np.array([nodal_period_s(self.fleet.orbits[sv]) for sv in self.satellites])
        return np.array([np.median(own_s[np.abs(own_s / each - 1.0) < _SAME_SHELL]) for each in own_s])

    @cached_property
    def flattening_relativity_ns(self) -> Floats:
        """(satellite, epoch)."""
        return flattening_term_ns(*self.state_teme)

    @cached_property
    def from_noon_rad(self) -> Floats:
        """(satellite, epoch) the angle along each orbit from its point nearest the Sun."""
        return angle_from_noon_rad(*self.state_teme, sun_direction_teme(self.fleet.start_gps_s + self.time_s))

    @cached_property
    def solar_hours(self) -> Floats:
        """(station, epoch) local time."""
        return self.solar_hours_at(self.zenith_ecef)

    def solar_hours_at(self, zenith_ecef: Floats) -> Floats:
        """(place, epoch) from (place, xyz)."""
        longitude_rad = np.arctan2(zenith_ecef[:, 1], zenith_ecef[:, 0])
        sun = sun_direction_teme(self.fleet.start_gps_s + self.time_s)
        return solar_hours(longitude_rad, self.ephemeris.earth_angle_rad[MARGIN:-MARGIN], sun)

    @property
    def state_teme(self) -> tuple[Floats, Floats]:
        """Position in m and velocity in m/s, each (satellite, epoch, xyz)."""
        return self.ephemeris.position_teme_m[:, MARGIN:-MARGIN], self.velocity_teme_m_per_s[:, MARGIN:-MARGIN]

    def position_ecef_m(self, epochs: slice) -> Floats:
        return _earth_fixed(self.ephemeris, epochs)


def nodal_period_s(orbit: Satrec) -> float:
    return float(120.0 * np.pi / (orbit.mdot + orbit.argpdot))


def fleet_of(scenario: Scenario, inputs: Inputs) -> Fleet:
    """Quick: nothing is propagated over the run, and nothing compiled."""
    return _fleet(scenario.constellation, _elements(scenario, inputs), scenario.start)


def geometry_of(scenario: Scenario, inputs: Inputs) -> Geometry:
    links = scenario.crosslinks
    return _geometry(
        _Layout(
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
def _geometry(layout: _Layout) -> Geometry:
    fleet = _fleet(layout.design, layout.elements, layout.start)
    # The orbits are flown backwards through the warm-up, so that it leaves the geometry of hour 0 as it is.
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
    """(..., xyz) turned eastward about the pole. The Earth's angle takes Earth-fixed axes to TEME."""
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
