"""The fleet: the satellites in service, their planes and slots, and their propagation with SGP4."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from sgp4.api import SGP4_ERRORS, Satrec, SatrecArray
from skyfield.sgp4lib import theta_GMST1982

from estimator.support.arrays import Flags, Floats, Ints, label_order
from estimator.support.errors import InputError
from estimator.support.timescale import DAY_S, GPS_EPOCH_JD, gps_minus_utc_s, ut1_julian, utc_text
from igps_sim.orbits.elements import Entry, make_orbit
from igps_sim.scenario.system import ORBIT_KEYS, Constellation, Shell

# --- SGP4 on a continuous time scale, with its error codes raised as exceptions.


def propagate(
    orbits: Sequence[Satrec], names: Sequence[str], start_gps_s: float, time_s: Floats
) -> tuple[Floats, Floats]:
    """TEME position in m and velocity in m/s, each (orbit, time, xyz). A leap second causes no jump."""
    codes, failed, position, velocity = _sgp4(orbits, start_gps_s, time_s)
    if failed.any():
        orbit, index = np.argwhere(failed)[0]
        raise InputError(
            f"{names[orbit]}: sgp4 fails at {utc_text(start_gps_s + time_s[index])}: "
            f"{SGP4_ERRORS.get(int(codes[orbit, index]), 'the orbit has decayed')}. Check "
            "the elements, and start near their epoch."
        )
    position *= 1e3
    velocity *= 1e3
    return position, velocity


def states_at(orbits: Sequence[Satrec], gps_s: float) -> tuple[Floats, Floats]:
    """Like `propagate` for one time, so each array is (orbit, xyz). It is NaN where SGP4 fails."""
    _, failed, position, velocity = _sgp4(orbits, gps_s, np.zeros(1))
    return np.where(failed, np.nan, 1e3 * position[:, 0]), np.where(failed, np.nan, 1e3 * velocity[:, 0])


def _sgp4(orbits: Sequence[Satrec], start_gps_s: float, time_s: Floats) -> tuple[Ints, Flags, Floats, Floats]:
    """Returns the error codes, flags of failure, the position in km and the velocity in km/s."""
    days, seconds = divmod(start_gps_s - float(gps_minus_utc_s(np.array(start_gps_s))), DAY_S)
    codes, position, velocity = SatrecArray(orbits).sgp4(
        np.full(len(time_s), GPS_EPOCH_JD + days), (seconds + time_s) / DAY_S
    )
    # Long after a decay sgp4 gives no error code, and an orbit that grows without end.
    highest_km = np.array([[1.2 * orbit.a * (1.0 + orbit.ecco) * orbit.radiusearthkm] for orbit in orbits])
    return codes, (codes != 0) | ~(np.einsum("ijk,ijk->ij", position, position) < highest_km**2), position, velocity


def earth_angle_rad(gps_s: Floats) -> Floats:
    """GMST from UT1, unwrapped. It is the angle of the rotation from TEME to Earth-fixed axes."""
    return np.unwrap(theta_GMST1982(*ut1_julian(gps_s))[0])


def plane_angles_rad(position: Floats, velocity: Floats) -> tuple[Floats, Floats]:
    """Right ascension of the node, and argument of latitude."""
    normal = np.cross(position, velocity)
    normal /= np.linalg.norm(normal, axis=-1, keepdims=True)
    node = np.arctan2(normal[..., 0], -normal[..., 1])
    towards_node = position[..., 0] * np.cos(node) + position[..., 1] * np.sin(node)
    return node, np.arctan2(position[..., 2] / np.hypot(normal[..., 0], normal[..., 1]), towards_node)


def wrapped(angle_rad: Floats) -> Floats:
    return (angle_rad + np.pi) % (2.0 * np.pi) - np.pi


# --- The satellites in service, and their slots.


# Iridium's planes in March 2010, each in order of argument of latitude.
_IRIDIUM_PLANES = [
    [62, 70, 75, 72, 21, 68, 67, 66, 65, 64, 63],
    [25, 76, 23, 22, 3, 26, 49, 20, 47, 46, 45],
    [30, 31, 29, 95, 55, 60, 59, 58, 57, 91, 32],
    [97, 35, 34, 19, 61, 37, 4, 8, 7, 6, 5],
    [84, 53, 52, 56, 50, 86, 83, 13, 12, 54, 10],
    [39, 40, 42, 18, 43, 41, 82, 81, 15, 77, 80],
]
_IRIDIUM_NODE_SPACING_DEG = 31.6
_IRIDIUM_LEAD_DEG = 15.06
_GOLDEN_RATIO = (np.sqrt(5.0) - 1.0) / 2.0

Plane = list[str | None]  # slots in flight order, None if empty
Member = TypeVar("Member")


class LeftOut(NamedTuple):
    name: str
    reason: str


class Bridge(NamedTuple):
    """The links between two shells. Each gateway, in one shell, keeps a link to one of the partners in the other."""

    gateways: list[str]
    partners: list[str]


@dataclass(frozen=True)
class Fleet:
    start_gps_s: float
    orbits: dict[str, Satrec]  # by SV
    planes: list[Plane]  # shell by shell, eastward from the seam
    adjacent: list[tuple[int, int]]  # (western, eastern) planes that may link
    left_out: list[LeftOut]
    origin: str
    bridges: tuple[Bridge, ...] = ()

    @property
    def satellites(self) -> tuple[str, ...]:
        return tuple(sorted(self.orbits, key=label_order))

    @property
    def spread_evenly(self) -> list[str]:
        """The satellites, ordered so that any consecutive group of them is spread evenly over planes and slots."""
        in_order = [sv for plane in self.planes for sv in plane if sv]
        return [in_order[index] for index in np.argsort(np.arange(len(in_order)) * _GOLDEN_RATIO % 1.0)]

    def count_of(self, share: float) -> int:
        """The nearest number of satellites to this fraction of the fleet, and at least one unless it is zero."""
        return max(int(share * len(self.orbits) + 0.5), share > 0.0)

    @property
    def most_cross_plane_links(self) -> int:
        """The largest number of cross-plane links that can be on at the same time."""
        between_planes = sum(min(len(self.planes[west]), len(self.planes[east])) for west, east in self.adjacent)
        return between_planes + sum(len(bridge.gateways) for bridge in self.bridges)


class Layer(NamedTuple, Generic[Member]):
    """One shell's planes, and the pairs of them that may link."""

    planes: list[list[Member | None]]
    adjacent: list[tuple[int, int]]


def build_fleet(design: Constellation, start_gps_s: float) -> Fleet:
    shells = design.shells or (Shell(**{key: getattr(design, key) for key in ORBIT_KEYS}),)
    utc_days = (start_gps_s - float(gps_minus_utc_s(np.array(start_gps_s)))) / DAY_S
    orbits: dict[str, Satrec] = {}
    layers: list[Layer[str]] = []
    for shell in shells:
        if len(shells) == 1 and (shell.pattern, shell.planes, shell.slots) == ("iridium", 6, 11):
            numbers = np.array(_IRIDIUM_PLANES)
        else:
            numbers = len(orbits) + 1 + np.arange(shell.planes * shell.slots).reshape(shell.planes, shell.slots)
        spacing_deg, lead_deg = _spacing_and_lead_deg(shell)
        for (plane, slot), number in np.ndenumerate(numbers):
            orbits[str(number)] = make_orbit(
                utc_days,
                shell.revolutions_per_day,
                shell.eccentricity,
                shell.inclination_deg,
                node_deg=(shell.first_node_deg + plane * spacing_deg) % 360.0,
                perigee_deg=shell.argument_of_perigee_deg % 360.0,
                anomaly_deg=(plane * lead_deg + slot * 360.0 / shell.slots - shell.argument_of_perigee_deg) % 360.0,
            )
        gaps_deg = [spacing_deg] * (shell.planes - 1) + [360.0 - spacing_deg * (shell.planes - 1)]
        layers.append(Layer([[str(sv) for sv in plane] for plane in numbers], adjacent_planes(gaps_deg)))
    planes, adjacent, bridges = stack(layers, design.shell_links)
    return Fleet(start_gps_s, orbits, planes, adjacent, [], "the built-in constellation", bridges)


def _spacing_and_lead_deg(shell: Shell) -> tuple[float, float]:
    """The differences in node and in argument of latitude between a plane and its western neighbour."""
    if shell.pattern == "iridium":
        spacing_deg = _IRIDIUM_NODE_SPACING_DEG * 6 / shell.planes
        lead_deg = _IRIDIUM_LEAD_DEG * 11 / shell.slots
    else:
        spacing_deg = (180.0 if shell.pattern == "star" else 360.0) / shell.planes
        lead_deg = 360.0 * shell.phasing / (shell.planes * shell.slots)
    return shell.node_spacing_deg or spacing_deg, lead_deg if shell.lead_deg is None else shell.lead_deg


def stack(
    layers: list[Layer[str]], shell_links: int | None
) -> tuple[list[Plane], list[tuple[int, int]], tuple[Bridge, ...]]:
    """Join shells into one fleet. Returns its planes, the pairs that may link, and the bridges between shells."""
    planes: list[Plane] = []
    adjacent: list[tuple[int, int]] = []
    for layer in layers:
        adjacent += [(len(planes) + west, len(planes) + east) for west, east in layer.adjacent]
        planes += layer.planes
    bridges = []
    for earlier, later in pairwise(layers):
        own, partners = ([sv for plane in layer.planes for sv in plane if sv] for layer in (later, earlier))
        count = min(len(later.planes) if shell_links is None else shell_links, len(own))
        bridges.append(Bridge([own[index * len(own) // count] for index in range(count)], partners))
    return planes, adjacent, tuple(bridges)


def adjacent_planes(gaps_deg: list[float]) -> list[tuple[int, int]]:
    """The pairs of planes that may link, from the gap east of each plane.

    A wide gap is the seam or a missing plane. Planes that are more than 90° apart counter-rotate.
    """
    count = len(gaps_deg)
    widest_deg = min(1.5 * min(gaps_deg), 90.001)
    return [(plane, (plane + 1) % count) for plane in range(count) if gaps_deg[plane] <= widest_deg]


# --- The list of the objects of an element file that are left out.


_MOST_LISTED = 1000  # in a larger catalogue, objects that are unrelated to the fleet are only counted
_MOST_PRINTED = 12
_MOST_NAMED = 40
OUT_OF_SERVICE = "out of service"


class Exclusion(NamedTuple):
    """Why an object is left out."""

    entry: Entry
    test: str  # the test that it failed, worded to follow a count of objects
    reason: str  # the same, with this object's own values
    unrelated: bool = False


def left_out_list(exclusions: list[Exclusion]) -> list[LeftOut]:
    counted = [len(exclusions) > _MOST_LISTED and exclusion.unrelated for exclusion in exclusions]
    listed = [exclusion for exclusion, is_counted in zip(exclusions, counted, strict=True) if not is_counted]
    namesakes = Counter(exclusion.entry.title for exclusion in listed)
    rows = [
        LeftOut(entry.title + f" ({entry.catalogue_number})" * (namesakes[entry.title] > 1), reason)
        for entry, _, reason, _ in listed
    ]
    rows.sort(key=lambda each: (each.reason.startswith(OUT_OF_SERVICE), len(each.name), each.name))
    tests = Counter(exclusion.test for exclusion, is_counted in zip(exclusions, counted, strict=True) if is_counted)
    return rows + [LeftOut(f"{count:,} other object{'s' * (count > 1)}", test) for test, count in tests.most_common()]


def tally(exclusions: list[Exclusion]) -> str:
    return "; ".join(
        f"{count:,} {test}" for test, count in Counter(exclusion.test for exclusion in exclusions).most_common()
    )


def left_out_lines(left_out: list[LeftOut]) -> list[str]:
    """The list in a form that is short enough for a terminal."""
    lines = [f"Left out: {name}, {reason}" for name, reason in left_out[:_MOST_PRINTED]]
    if rest := [each.name for each in left_out[_MOST_PRINTED:]]:
        more = f" and {len(rest) - _MOST_NAMED:,} more" * (len(rest) > _MOST_NAMED)
        lines.append(f"Also left out, with reasons in summary.json: {', '.join(rest[:_MOST_NAMED])}{more}")
    return lines
