"""Selecting the fleet from an element file, with a reason for every object that is left out."""

from collections import defaultdict

import numpy as np

from estimator.support import limits
from estimator.support.errors import warn
from estimator.support.text import Source
from estimator.support.timescale import DAY_S, utc_text
from igps_sim.orbits import planes
from igps_sim.orbits.elements import ElementSet, UnreadableSet, read_omm, read_tle
from igps_sim.orbits.fleet import OUT_OF_SERVICE, Exclusion, Fleet, Layer, left_out_list, stack, states_at, tally
from igps_sim.scenario.system import Constellation

STALE_DAYS = 14.0
_SAME_OBJECT_M = 500e3  # two sets of one object under a day apart agree far better, even across a manoeuvre
_LARGEST_GROUP_OF_SPARES = 4
_OTHER_THEORY = "fitted with"
_TRY_ANY = "`constellation.pattern: any` uses the planes that are found in the file"


def read_elements(source: Source) -> list[ElementSet | UnreadableSet]:
    text = source.text()
    sets = read_omm(source, text)
    sets = read_tle(source, text) if sets is None else sets
    if not sets:
        raise source.error(
            "the file has no element set. Give two- or three-line sets, or OMM as JSON, CSV, XML or KVN."
        )
    return sets


def find_fleet(source: Source, design: Constellation, start_gps_s: float | None) -> Fleet:
    """Select the satellites in service. If no start is given, the median epoch of their elements is used."""
    entries = read_elements(source)
    sets = [each for each in entries if isinstance(each, ElementSet)]
    if start_gps_s is None:
        epochs = {(each.catalogue_number, round(each.epoch_gps_s)) for each in sets if not _exclusion(each, design)}
        start_gps_s = float(round(np.median([epoch for _, epoch in epochs] or [0])))
    objects, exclusions = _one_set_each(sets, start_gps_s)
    verdicts = [_exclusion(each, design) for each in objects]
    candidates = [each for each, exclusion in zip(objects, verdicts, strict=True) if not exclusion]
    exclusions += filter(None, verdicts)
    if len(candidates) > limits.SATELLITES:
        raise source.error(
            f"{len(candidates):,} of its objects could be in service, which is beyond the limit of "
            f"{limits.SATELLITES:,}. Use a file of one constellation."
        )
    layers, more = _arrange(candidates, design, start_gps_s)
    exclusions += more
    in_service = [each for layer in layers for plane in layer.planes for each in plane if each]
    exclusions += _set_aside(source, [each for each in entries if isinstance(each, UnreadableSet)], in_service)
    if not in_service:
        raise source.error(_why_none(exclusions, design))
    _check(source, in_service, start_gps_s)
    _warn_of_losses(source, in_service, exclusions, design)
    named = [
        Layer([[each.sv if each else None for each in plane] for plane in own], adjacent) for own, adjacent in layers
    ]
    all_planes, adjacent, bridges = stack(named, design.shell_links)
    if design.pattern == "any" and len(in_service) > 1 and len(all_planes) > len(in_service) / 2:
        warn(f"{source.name}: few of its objects share a plane. Check that it holds a working constellation.")
    orbits = {each.sv: each.orbit for each in in_service}
    return Fleet(start_gps_s, orbits, all_planes, adjacent, left_out_list(exclusions), source.name, bridges)


def _exclusion(each: ElementSet, design: Constellation) -> Exclusion | None:
    """The reason why an object's own elements exclude it, if any. Status tags in names are unreliable, and ignored."""
    if each.is_fragment:
        return Exclusion(each, "named as debris", f"{OUT_OF_SERVICE}: debris", unrelated=True)
    if design.pattern != "any" and (exclusion := planes.unlike_design(each, design)):
        return exclusion
    if each.other_theory:
        why = f"{_OTHER_THEORY} {each.other_theory}, which SGP4 cannot propagate"
        return Exclusion(each, why, why)
    return None


def _one_set_each(sets: list[ElementSet], start_gps_s: float) -> tuple[list[ElementSet], list[Exclusion]]:
    """For each catalogue number, the usable set nearest the start. A different orbit under that number is excluded."""
    by_number = defaultdict(list)
    for each in sets:
        by_number[each.catalogue_number or 0].append(each)
    objects = []
    exclusions = []
    for number, own in sorted(by_number.items()):
        if len(own) > 1:
            own.sort(key=lambda each: (bool(each.other_theory), abs(each.epoch_gps_s - start_gps_s), each.epoch_gps_s))
            recent = [each for each in own if abs(each.epoch_gps_s - own[0].epoch_gps_s) < DAY_S]
            position_m = states_at([each.orbit for each in recent], own[0].epoch_gps_s)[0]
            distinct = [0]
            for index, each in enumerate(recent):
                if np.all(np.linalg.norm(position_m[distinct] - position_m[index], axis=1) > _SAME_OBJECT_M):
                    distinct.append(index)
                    why = f"another orbit under the catalogue number of {own[0].title}, {number}"
                    exclusions.append(Exclusion(each, "with another object's catalogue number", why))
        objects.append(own[0])
    return objects, exclusions


def _arrange(
    candidates: list[ElementSet], design: Constellation, start_gps_s: float
) -> tuple[list[Layer[ElementSet]], list[Exclusion]]:
    if not candidates:
        return [], []
    # Planes are found at the epoch of the elements, where they are accurate, and not at the start of the run.
    epoch_gps_s = float(np.median([each.epoch_gps_s for each in candidates]))
    position_m, velocity = states_at([each.orbit for each in candidates], epoch_gps_s)
    flying = np.isfinite(position_m[:, 0])
    why = f"decayed by {utc_text(epoch_gps_s)}, according to sgp4"
    exclusions = [Exclusion(candidates[index], why, why) for index in np.flatnonzero(~flying)]
    if not flying.any():
        return [], exclusions
    states = ([candidates[index] for index in np.flatnonzero(flying)], position_m[flying], velocity[flying])
    if design.pattern == "any":
        layers, strays = planes.find_layers(*states, start_gps_s)
    else:
        layers, strays = planes.fit_lattice(*states, design.slots)
    return layers, exclusions + strays


def _set_aside(source: Source, unreadable: list[UnreadableSet], in_service: list[ElementSet]) -> list[Exclusion]:
    """Exclude the sets that cannot be read. If one of them could belong to the fleet, refuse the file instead."""
    rates = np.array([each.revolutions_per_day for each in in_service])
    inclinations_deg = np.array([each.inclination_deg for each in in_service])
    for each in unreadable:
        # A value that cannot be read is NaN, so it never counts as a difference.
        differences = (np.abs(each.revolutions_per_day / rates - 1.0) > planes.REACH_IN_MEAN_MOTION).astype(int)
        differences += np.abs(each.inclination_deg - inclinations_deg) > planes.REACH_IN_INCLINATION_DEG
        if not in_service or (differences.min() <= each.garbled and not each.is_fragment):
            raise source.error(each.fault, each.line)
    return [
        Exclusion(each, "unreadable", f"unreadable{f' at line {each.line}' if each.line else ''}: {each.fault}")
        for each in unreadable
    ]


def _why_none(exclusions: list[Exclusion], design: Constellation) -> str:
    if any(exclusion.test.startswith(_OTHER_THEORY) for exclusion in exclusions):
        remedy = "Get SGP4 sets, of ephemeris type 0"
    else:
        remedy = "Use a file of the working constellation"
        remedy += f", or describe this one under `constellation`; {_TRY_ANY}" * (design.pattern != "any")
    count = len(exclusions)
    return f"the file holds {count:,} object{'s' * (count > 1)}, and none is in service: {tally(exclusions)}. {remedy}."


def _check(source: Source, in_service: list[ElementSet], start_gps_s: float) -> None:
    seen: dict[str, ElementSet] = {}
    for each in in_service:
        if (other := seen.setdefault(each.sv, each)) is not each:
            numbers = f"{other.catalogue_number} and {each.catalogue_number}"
            raise source.error(f"objects {numbers} are both named SV {each.sv}. Correct one name.", each.line)
    oldest = max(in_service, key=lambda each: abs(each.epoch_gps_s - start_gps_s))
    days = abs(oldest.epoch_gps_s - start_gps_s) / DAY_S
    if days > STALE_DAYS:
        warn(
            f"{source.name}: the start, {utc_text(start_gps_s)}, is {days:,.0f} days from the epoch of {oldest.title}. "
            "SGP4 does not model station keeping, so satellites drift from their slots. "
            "Leave `start` out to use the file's epoch."
        )


def _warn_of_losses(
    source: Source, in_service: list[ElementSet], exclusions: list[Exclusion], design: Constellation
) -> None:
    """Warn if most of the file, a whole plane or an unusable set is left out. Spares and dead satellites are normal."""
    lost = [
        exclusion.entry
        for exclusion in exclusions
        if isinstance(exclusion.entry, ElementSet) and not exclusion.entry.is_fragment
    ]
    epoch_gps_s = float(np.median([each.epoch_gps_s for each in in_service]))
    # With `pattern: any` the size of a plane is unknown, so three satellites may be a working plane.
    most_spares = planes.FEWEST_IN_PLANE - 1 if design.pattern == "any" else _LARGEST_GROUP_OF_SPARES
    is_plane = planes.largest_plane(lost, epoch_gps_s) > min(most_spares, design.slots - 1)
    if len(exclusions) > len(in_service):
        extent = "most are left out"
    elif is_plane or any(exclusion.test == planes.IN_SMALL_PLANE for exclusion in exclusions):
        extent = "a group that looks like another plane or shell is left out"
    elif any(not exclusion.reason.startswith((OUT_OF_SERVICE, planes.SPARE, planes.STRAY)) for exclusion in exclusions):
        extent = "some cannot be used"
    else:
        return
    warn(
        f"{source.name}: {len(in_service):,} of its {len(in_service) + len(exclusions):,} objects are simulated, and "
        f"{extent}: {tally(exclusions)}. A run's summary.json lists them under left_out."
        + f" {_TRY_ANY}."
        * (design.pattern != "any")
    )
