"""Assigning the objects of an element file to shells, planes and slots."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import pdist

from estimator.support.arrays import Flags, Floats, Ints
from igps_sim.orbits.elements import ElementSet
from igps_sim.orbits.fleet import (
    OUT_OF_SERVICE,
    Exclusion,
    Layer,
    adjacent_planes,
    plane_angles_rad,
    states_at,
    wrapped,
)
from igps_sim.scenario.system import Constellation

# --- Shells and planes found from the orbits alone, with no lattice of slots.


STRAY = "a stray"
FEWEST_IN_PLANE = 3  # fewer objects in one orbit may be chance
IN_SMALL_PLANE = "in a plane under a third as large as the others"
# The widest gaps within one shell. The first is a fraction, which is about 25 km in low orbit.
_SHELL_GAP_IN_MEAN_MOTION = 0.005
_SHELL_GAP_IN_INCLINATION_DEG = 2.0
_SHELL_GAP_IN_ECCENTRICITY = 0.03
# A single satellite this close to a plane, such as one on its way to or from a slot, still belongs to it.
REACH_IN_MEAN_MOTION = 0.03
REACH_IN_INCLINATION_DEG = 3.0
_TIGHTEST_PLANE_DEG = 0.3  # this and the next are angles between orbit normals
_WIDEST_PLANE_DEG = 25.0
_SMALLEST_FRACTION = 1.0 / 3.0  # a group below this fraction of a typical plane counts as strays
_KEPT_MEAN_MOTION = 0.0005  # a fraction; only satellites under station keeping agree so closely
_WIDEST_TILT_DEG = 10.0  # the most that such a satellite's inclination may differ from its shell's
_LOOSEST_FRACTION = 0.25  # the largest angle within a loose plane, as a fraction of that to the next plane
_WIDEST_LINKED_GAP_DEG = 135.0  # three planes around the globe are linked, but the two sides of a seam are not
_SEAM_RATIO = 1.5  # the seam is wider than this multiple of the typical gap between planes


def find_layers(
    objects: list[ElementSet], position_m: Floats, velocity: Floats, start_gps_s: float
) -> tuple[list[Layer[ElementSet]], list[Exclusion]]:
    """Find the shells, largest first, from the states (object, xyz) at the epoch of the elements.

    The satellites of a plane are ordered by their positions at the start of the run.
    """
    normal = _normals(position_m, velocity)
    shape = _shapes(objects)
    shells = sorted(_shells(shape), key=len, reverse=True)
    found = [_planes(members, normal) for members in shells]
    fewest = min(max(FEWEST_IN_PLANE, _SMALLEST_FRACTION * _typical_size(found[0][0])), len(shells[0]))
    found = [each for each in found if sum(map(len, each[0])) >= fewest] or found[:1]
    plane_of = np.full(len(objects), -1)
    reach_rad = np.zeros(len(objects))
    for number, (members, apart_rad) in enumerate((plane, apart) for planes, apart in found for plane in planes):
        plane_of[members] = number
        reach_rad[members] = apart_rad
    _adopt_strays(plane_of, reach_rad, normal, shape)
    shell_planes = [[int(plane_of[members[0]]) for members in planes] for planes, _ in found]
    too_few = _add_loose_planes(shell_planes, plane_of, normal, shape)
    flying = np.flatnonzero(plane_of >= 0)
    exclusions = [
        Exclusion(objects[index], IN_SMALL_PLANE, f"{STRAY}, {IN_SMALL_PLANE}")
        if too_few[index]
        else _stray(objects, index, flying, normal, shape)
        for index in np.flatnonzero(plane_of < 0).tolist()
    ]

    node_rad = plane_angles_rad(position_m, velocity)[0]
    at_start = states_at([each.orbit for each in objects], start_gps_s)
    layers = []
    for whole in filter(None, (_members(numbers, plane_of) for numbers in shell_planes)):
        order, gaps_deg = eastward([mean_node_deg(node_rad[members]) for members in whole])
        widest_deg = min(_SEAM_RATIO * float(np.median(gaps_deg)), _WIDEST_LINKED_GAP_DEG)
        adjacent = [(west, (west + 1) % len(order)) for west, gap in enumerate(gaps_deg) if gap <= widest_deg]
        flown = [_in_flight_order(whole[index], *at_start) for index in order]
        layers.append(Layer([[objects[index] for index in members] for members in flown], adjacent))
    return layers, exclusions


def largest_plane(objects: Sequence[ElementSet], gps_s: float) -> int:
    """The largest number of these objects that share one orbit as closely as only station keeping achieves."""
    if not objects:
        return 0
    normal = _normals(*states_at([each.orbit for each in objects], gps_s))
    rate = _shapes(objects)[:, 0]
    # A whole catalogue has too many pairs for memory, so only objects of nearly equal mean motion are compared.
    order = np.argsort(rate)
    normal, rate = normal[order], rate[order]
    firsts = np.searchsorted(rate, rate - _KEPT_MEAN_MOTION, side="right")
    stops = np.searchsorted(rate, rate + _KEPT_MEAN_MOTION)
    least = math.cos(math.radians(_SHELL_GAP_IN_INCLINATION_DEG))
    return max(int(np.sum(normal[a:b] @ own > least)) for own, a, b in zip(normal, firsts, stops, strict=True))


def mean_node_deg(node_rad: Floats) -> float:
    return math.degrees(np.angle(np.exp(1j * node_rad).mean()))


def eastward(nodes_deg: list[float]) -> tuple[list[int], list[float]]:
    """The order of planes from the widest gap, which is the seam, and the gap east of each."""
    order = np.argsort(np.mod(nodes_deg, 360.0))
    sorted_deg = np.mod(nodes_deg, 360.0)[order]
    gaps_deg = np.diff(sorted_deg, append=sorted_deg[0] + 360.0)
    turn = -(int(np.argmax(gaps_deg)) + 1)
    return np.roll(order, turn).tolist(), np.roll(gaps_deg, turn).tolist()


def _normals(position_m: Floats, velocity: Floats) -> Floats:
    normal = np.cross(position_m, velocity)
    return normal / np.linalg.norm(normal, axis=1, keepdims=True)


def _shapes(objects: Sequence[ElementSet]) -> Floats:
    """(object, 3) the logarithm of mean motion, inclination in degrees, and eccentricity."""
    return np.array([[math.log(each.revolutions_per_day), each.inclination_deg, each.orbit.ecco] for each in objects])


def _groups(labels: Ints) -> list[Ints]:
    return [np.flatnonzero(labels == label) for label in dict.fromkeys(labels.tolist())]


def _shells(shape: Floats) -> list[Ints]:
    if len(shape) == 1:
        return [np.zeros(1, np.int64)]
    gaps = [_SHELL_GAP_IN_MEAN_MOTION, _SHELL_GAP_IN_INCLINATION_DEG, _SHELL_GAP_IN_ECCENTRICITY]
    return _groups(fcluster(linkage(pdist(shape / gaps, "chebyshev"), "single"), 1.0, "distance"))


def _typical_size(groups: list[Ints]) -> float:
    """The size of the group that the median object is in, so that many small groups do not dominate."""
    sizes = [len(members) for members in groups]
    return float(np.median(np.repeat(sizes, sizes)))


def _planes(shell: Ints, normal: Floats) -> tuple[list[Ints], float]:
    """The planes of one shell, and the angle between orbits that separates two planes.

    No fixed angle works: one fleet's planes are 5° apart, while another's members stray from their plane by 10°. So a
    range of angles is tried. The number of planes is constant between the spread within a plane and the gap between
    planes, and the middle of the longest such interval is chosen.
    """
    angles_rad = np.radians(np.geomspace(_TIGHTEST_PLANE_DEG, _WIDEST_PLANE_DEG, 48))
    if len(shell) == 1:
        return [shell], float(angles_rad[0])
    tree = linkage(normal[shell], "single")
    trials: list[list[Ints]] = []
    for angle_rad in angles_rad:
        groups = [shell[members] for members in _groups(fcluster(tree, 2.0 * math.sin(angle_rad / 2.0), "distance"))]
        if trials and min((normal[each] @ normal[each].T).min() for each in groups) < math.cos(angles_rad[-1]):
            break  # separate planes have begun to merge
        fewest = _SMALLEST_FRACTION * _typical_size(groups)
        trials.append([members for members in groups if len(members) >= fewest])
    counts = [len(planes) for planes in trials]
    steady = max(np.split(np.arange(len(counts)), np.flatnonzero(np.diff(counts)) + 1)[::-1], key=len)
    middle = steady[len(steady) // 2]
    return trials[middle], float(angles_rad[middle])


def _angles_rad(normal: Floats, others: Floats) -> Floats:
    return np.arccos(np.clip(normal @ others.T, -1.0, 1.0))


def _unlike(shape: Floats, others: Floats) -> Flags:
    """(other, 3) whether the mean motion, inclination and eccentricity differ too much for one plane."""
    return np.abs(others - shape) > [REACH_IN_MEAN_MOTION, REACH_IN_INCLINATION_DEG, _SHELL_GAP_IN_ECCENTRICITY]


def _adopt_strays(plane_of: Ints, reach_rad: Floats, normal: Floats, shape: Floats) -> None:
    """Assign each stray that is close enough to a member of a plane to that plane, in `plane_of`."""
    members = np.flatnonzero(plane_of >= 0)
    for index in np.flatnonzero(plane_of < 0):
        alike = members[~_unlike(shape[index], shape[members]).any(axis=1)]
        apart_rad = _angles_rad(normal[index], normal[alike])
        if len(alike) and apart_rad.min() <= reach_rad[nearest := alike[np.argmin(apart_rad)]]:
            plane_of[index] = plane_of[nearest]


def _members(numbers: list[int], plane_of: Ints) -> list[Ints]:
    """The members of each of these planes, leaving out planes that have none."""
    return [np.flatnonzero(plane_of == number) for number in numbers if number in plane_of]


def _add_loose_planes(shell_planes: list[list[int]], plane_of: Ints, normal: Floats, shape: Floats) -> Flags:
    """Add loose planes to `shell_planes` and `plane_of`. Returns flags for the objects of planes that are too small."""
    too_few = np.zeros(len(plane_of), bool)
    new_numbers = itertools.count(int(plane_of.max()) + 1)
    for rank, numbers in enumerate(shell_planes):
        if not (planes := _members(numbers, plane_of)):
            continue
        # A loose plane may have been mistaken for a small shell with one or two satellites in each plane.
        later = _members([number for own in shell_planes[rank + 1 :] for number in own], plane_of)
        fragments = [members for members in later if len(members) < FEWEST_IN_PLANE]
        strays = np.concatenate([np.flatnonzero(plane_of < 0), *fragments])
        for members in _loose_planes(np.concatenate(planes), strays, normal, shape):
            if len(members) < _SMALLEST_FRACTION * _typical_size(planes):
                too_few[members] = True
            else:
                numbers.append(next(new_numbers))
                plane_of[members] = numbers[-1]
    return too_few


def _loose_planes(shell: Ints, strays: Ints, normal: Floats, shape: Floats) -> list[Ints]:
    """Find more planes of a shell among the strays at its height.

    In high orbits the Sun and Moon tilt each orbit by an amount that grows with its age, so the inclinations in one
    plane can differ by more than those of a shell. Such a loose plane is still far narrower than its distance from the
    others.
    """
    least_off = np.abs(shape[strays, None] - shape[shell]).min(axis=1)
    reach_rad = _LOOSEST_FRACTION * _angles_rad(normal[strays], normal[shell]).min(axis=1)
    reach_rad = np.minimum(reach_rad, math.radians(_WIDEST_PLANE_DEG))
    kept = (least_off[:, 0] < _KEPT_MEAN_MOTION) & (least_off[:, 2] < _SHELL_GAP_IN_ECCENTRICITY)
    kept &= np.radians(least_off[:, 1]) <= np.minimum(reach_rad, math.radians(_WIDEST_TILT_DEG))
    strays = strays[kept]
    if len(strays) < FEWEST_IN_PLANE:
        return []
    near = _angles_rad(normal[strays], normal[strays]) <= np.minimum.outer(reach_rad[kept], reach_rad[kept])
    groups = _groups(connected_components(near, directed=False)[1])
    return [strays[members] for members in groups if len(members) >= FEWEST_IN_PLANE]


def _stray(objects: list[ElementSet], index: int, flying: Ints, normal: Floats, shape: Floats) -> Exclusion:
    """Explain why an object does not belong to the nearest plane of any shell."""
    each = objects[index]
    unlike = _unlike(shape[index], shape[flying])
    if unlike.any(axis=1).all():
        orbit = f"{each.revolutions_per_day:.4f} rev/day, {each.inclination_deg:.2f}°"
        why = f"{STRAY}, in an orbit that matches no shell: {orbit}, eccentricity {each.orbit.ecco:.4f}"
        return Exclusion(each, "in an orbit that matches no shell", why)
    apart_deg = np.degrees(_angles_rad(normal[index], normal[flying]))
    nearest = int(np.argmin(apart_deg))
    why = f"{STRAY}, {apart_deg[nearest]:.1f}° from a plane"
    if unlike[nearest].any():
        other = objects[flying[nearest]]
        differences = [
            f"mean motion is {other.revolutions_per_day:.4f} rev/day, and its own {each.revolutions_per_day:.4f}",
            f"inclination is {other.inclination_deg:.2f}°, and its own {each.inclination_deg:.2f}°",
            f"eccentricity is {other.orbit.ecco:.4f}, and its own {each.orbit.ecco:.4f}",
        ]
        why += f" of another shell, whose {differences[np.argmax(unlike[nearest])]}"
    return Exclusion(each, "outside the planes", why)


def _in_flight_order(members: Ints, position_m: Floats, velocity: Floats) -> Ints:
    """Sort by the angle from one member, because the angle from the node is undefined in an equatorial orbit."""
    outward_m = position_m[members[0]]
    ahead_m = np.cross(_normals(position_m[members], velocity[members]).mean(axis=0), outward_m)
    return members[np.argsort(np.arctan2(position_m[members] @ ahead_m, position_m[members] @ outward_m))]


# --- Fitting the scenario's lattice of slots to an element file, among spares, dead satellites and debris.


SPARE = "a spare"
_INCLINATION_TOLERANCE_DEG = 0.3
_ECCENTRICITY_TOLERANCE = 0.003
_SLOT_TOLERANCE_DEG = 1.5  # members sit within 0.5°; the rest allows for sets of different ages
_PLANE_GAP_DEG = 2.0


def unlike_design(each: ElementSet, design: Constellation) -> Exclusion | None:
    """Exclude an object whose orbit differs from the design, naming every test that it fails."""
    rate = each.revolutions_per_day
    inclination_deg = each.inclination_deg
    eccentricity = each.orbit.ecco
    off_rate = abs(rate - design.revolutions_per_day)
    off_deg = abs(inclination_deg - design.inclination_deg)
    failed = []
    if off_rate > design.mean_motion_tolerance:
        rule = f"not within {design.mean_motion_tolerance:g} of {design.revolutions_per_day:.5f} rev/day"
        failed.append(("mean motion", f"{rate:.5f}", rule))
    if off_deg > _INCLINATION_TOLERANCE_DEG:
        rule = f"not within {_INCLINATION_TOLERANCE_DEG:g}° of {design.inclination_deg:g}°"
        failed.append(("inclination", f"{inclination_deg:.2f}°", rule))
    if eccentricity > (highest := design.eccentricity + _ECCENTRICITY_TOLERANCE):
        failed.append(("eccentricity", f"{eccentricity:.4f}", f"over {highest:g}"))
    if not failed:
        return None
    return Exclusion(
        each,
        "with " + " and ".join(f"{name} {rule}" for name, _, rule in failed),
        f"{OUT_OF_SERVICE}: " + " and ".join(f"{name} {value} is {rule}" for name, value, rule in failed),
        unrelated=not each.iridium_sv
        and (off_rate > REACH_IN_MEAN_MOTION * rate or off_deg > REACH_IN_INCLINATION_DEG),
    )


def fit_lattice(
    objects: list[ElementSet], position_m: Floats, velocity: Floats, slots: int
) -> tuple[list[Layer[ElementSet]], list[Exclusion]]:
    """Fit the objects to one shell of evenly spaced slots, if any fit. The states are (object, xyz)."""
    node_rad, along_rad = plane_angles_rad(position_m, velocity)
    planes = []
    nodes_deg = []
    exclusions = list[Exclusion]()
    for members in _cluster(np.degrees(node_rad) % 360.0):
        if plane := _fill_slots([objects[index] for index in members], along_rad[members], slots, exclusions):
            planes.append(plane)
            nodes_deg.append(mean_node_deg(node_rad[members]))
    if not planes:
        return [], exclusions
    order, gaps_deg = eastward(nodes_deg)
    return [Layer([planes[index] for index in order], adjacent_planes(gaps_deg))], exclusions


def _cluster(node_deg: Floats) -> list[Ints]:
    order, gaps_deg = eastward(node_deg.tolist())  # so that no plane straddles the ends
    return np.split(np.array(order), np.flatnonzero(np.array(gaps_deg[:-1]) > _PLANE_GAP_DEG) + 1)


def _fill_slots(
    members: list[ElementSet], along_rad: Floats, slots: int, exclusions: list[Exclusion]
) -> list[ElementSet | None]:
    tolerance_rad = min(math.radians(_SLOT_TOLERANCE_DEG), 0.4 * math.tau / slots)
    offsets_rad = wrapped(slots * (along_rad[None] - along_rad[:, None])) / slots  # for a lattice through each member
    near = np.abs(offsets_rad) < tolerance_rad
    best = int(np.argmin(np.minimum(np.abs(offsets_rad), tolerance_rad).sum(axis=1)))
    phase_rad = (along_rad[best] + np.median(offsets_rad[best, near[best]])) % (math.tau / slots)
    off_rad = np.abs(wrapped(slots * (along_rad - phase_rad))) / slots
    slot_of = np.round((along_rad - phase_rad) * slots / math.tau).astype(int) % slots
    plane: list[ElementSet | None] = [None] * slots
    for index in sorted(range(len(members)), key=lambda index: (not members[index].iridium_sv, off_rad[index])):
        holder = plane[slot_of[index]]
        if off_rad[index] >= tolerance_rad:
            why = f"{SPARE}, {math.degrees(off_rad[index]):.1f}° from a slot"
            exclusions.append(
                Exclusion(members[index], f"between a plane's {slots} even slots (constellation.slots)", why)
            )
        elif holder:
            exclusions.append(
                Exclusion(members[index], "sharing a slot", f"{SPARE}, sharing the slot of {holder.title}")
            )
        else:
            plane[slot_of[index]] = members[index]
    fewest = min(FEWEST_IN_PLANE, slots)
    if sum(map(bool, plane)) >= fewest:
        return plane
    test = f"in a plane with under {fewest} of its {slots} even slots filled (constellation.slots)"
    exclusions += [Exclusion(each, test, f"{SPARE}, {test}") for each in plane if each]
    return []
