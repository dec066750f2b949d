"""Which satellites are linked, and when.

Each satellite links to the slots ahead and behind. At the start of each half orbit, over a pole, it acquires
the satellite of the plane to its east that will be nearest at the equator, and keeps it until the next pole.
A gateway between shells takes the satellite of the other shell that stays in reach longest, until it is lost.
A link is off while either end is beyond the cutoff latitude, or the Earth is in the way.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from estimator.support.arrays import Flags, Floats, Ints
from igps_sim.orbits.fleet import Fleet
from igps_sim.orbits.propagation import plane_angles_rad, wrapped
from igps_sim.scenario.constellation import EARTH_RADIUS_M

_LOWEST_PATH_M = EARTH_RADIUS_M + 50e3
_FURTHEST_SLOTS = 0.75  # from the ideal place; any further, and the partner's slot is empty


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
            if not (on & taken[partner, first:stop]).any():  # the nearer claimant came first
                taken[partner, first:stop] |= on
                live[min(own, partner), max(own, partner), True][first:stop] |= on
    for bridge in fleet.bridges if cutoff_deg is not None else []:
        gateways, partners = (np.array([index_of[sv] for sv in svs], np.int64) for svs in bridge)
        for own, partner, first, stop in _holds(gateways, partners, position_m, np.abs(latitude_deg) <= cutoff_deg):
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
    share = np.divide(-np.vecdot(one_m, path_m), length2_m2, out=np.zeros_like(length2_m2), where=length2_m2 > 0.0)
    lowest_m = one_m + np.clip(share, 0.0, 1.0)[..., None] * path_m
    return np.vecdot(lowest_m, lowest_m) > _LOWEST_PATH_M**2


def _holds(gateways: Ints, partners: Ints, position_m: Floats, allowed: Flags) -> Iterator[tuple[int, int, int, int]]:
    """For each unbroken link between two shells: gateway, partner, first epoch, stop. A partner serves one."""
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
    """For each half orbit of each western satellite: misfit, itself, its partner, first epoch, stop."""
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
        # A symmetric pattern has two equally near; all must then choose alike.
        nearest = np.argmin(misfit + 2e-3 * (wrapped(alongs - along - ideal) < 0.0), axis=0)
        for arc, choice in enumerate(nearest):
            if misfit[choice, arc] <= _FURTHEST_SLOTS * 2.0 * np.pi / slots:
                arcs.append((float(misfit[choice, arc]), own, int(east[choice]), int(firsts[arc]), int(stops[arc])))
    return arcs
