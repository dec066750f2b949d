"""The CGGTTS files of an observation folder, as downlinks."""

import math
import re
from collections import Counter, defaultdict
from dataclasses import fields
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import numpy as np

from estimator.files.cggtts import Track, best_signal, is_cggtts, read_cggtts
from estimator.files.text import opening_text, read_source
from estimator.measurements import Downlinks, obliquity_at
from estimator.support import limits
from estimator.support.arrays import Flags, Floats, Ints
from estimator.support.errors import InputError, quote, warn
from estimator.support.timescale import DAY_S

# The constellation, the kind of receiver, two characters each for the laboratory and the receiver, and the MJD.
# Converters that write a file for each pair of signals add a third letter, as in CZBTF0160.302.
_STANDARD_NAME = re.compile(r"(?i)(?:[A-Z]{2}|[GRECJIS][SMZ][A-Z])(?P<station>[\w-]{4})\d\d\.\d{3}(\.txt)?(\.(gz|z))?")
_ALL_IN_VIEW = "99"  # in place of a satellite's number: the track is a mean over them all
_LIKE_DELAYS_NS = 5.0  # about the uncertainty of a receiver's calibration


class _Receiver(NamedTuple):
    """What a file's name and header say about the receiver that wrote it."""

    path: Path
    named: str | None  # the station in a standard file name
    lab: str
    model: str  # the header's RCVR: maker, type and serial number
    covered: frozenset[tuple[str, float]]  # the constellation and the start of each of its tracks


class _Filed(NamedTuple):
    path: Path
    station: str
    track: Track


class Tracks:
    """One signal for each station and constellation, and each track once."""

    def __init__(self, filed: list[_Filed]) -> None:
        self._filed = filed
        self.gps_s: Floats = np.array([each.track.gps_s for each in filed], float)
        self.stations = [each.station for each in filed]
        self.satellites = [each.track.sv for each in filed]

    def __len__(self) -> int:
        return len(self._filed)

    def refuse(self, rows: Flags, cause: str) -> None:
        for row in np.flatnonzero(rows)[:1]:
            raise InputError(f"{_place(self._filed[row])}: {cause}")

    def added_to(self, others: Downlinks, start_gps_s: float, station: Ints, satellite: Ints) -> Downlinks:
        """`station` and `satellite` are (track,) indices."""
        if not len(self):
            return others
        elevation_deg = np.array([each.track.elevation_deg for each in self._filed])
        own = {
            "time_s": self.gps_s - start_gps_s,
            "station": station,
            "satellite": satellite,
            "residual_ns": np.array([each.track.refsv_ns for each in self._filed]),
            "obliquity": obliquity_at(elevation_deg) if np.isfinite(elevation_deg).any() else None,
        }
        joined: dict[str, np.ndarray] = {}
        for name in (column.name for column in fields(Downlinks)):
            parts = [(getattr(others, name), len(others.time_s)), (own.get(name), len(self))]
            if any(values is not None for values, _ in parts):
                absent = 0.0 if name == "holdover_ns" else np.nan
                joined[name] = np.concatenate([np.full(n, absent) if values is None else values for values, n in parts])
        order = np.lexsort([joined["time_s"], joined["satellite"], joined["station"]])
        return Downlinks(**{name: values[order] for name, values in joined.items()})


def find_track_files(folder: Path) -> list[Path]:
    """They are known by their first line, whatever their names."""
    found = []
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or not path.is_file():
            continue
        if is_cggtts(opening_text(path)):
            found.append(path)
        elif _STANDARD_NAME.fullmatch(path.name):
            warn(f"{path}: is not read. It is named as a CGGTTS file, and does not start as one.")
    return found


def read_tracks(paths: list[Path]) -> Tracks:
    receivers = []
    measured = []
    doubted = []
    for path in paths:
        source = read_source(path, limits.TABLE_BYTES)
        header, header_is_sound, tracks = read_cggtts(source, source.text())
        name = _STANDARD_NAME.fullmatch(path.name)
        lab, model = header.get("LAB", ""), " ".join(header.get("RCVR", "").split())
        covered = frozenset((each.sv[0], each.start_gps_s) for each in tracks)
        receivers.append(_Receiver(path, name["station"].upper() if name else None, lab, model, covered))
        measured.append(_measured(path, tracks))
        doubted += [path] * (not header_is_sound)
    stations = _stations(receivers)
    filed = [
        _Filed(path, station, track)
        for path, station, tracks in zip(paths, stations, measured, strict=True)
        for track in tracks
    ]
    if doubted:
        warn(
            f"{doubted[0]}: the header's checksum is wrong. Files like it: {len(doubted):,}. "
            "Their tracks are used, as each has a checksum of its own."
        )
    filed = _each_once(_one_signal(filed))
    _warn_of_delays_between_systems(filed)
    return Tracks(filed)


def _place(each: _Filed) -> str:
    return f"{each.path}, line {each.track.line}"


def _stations(receivers: list[_Receiver]) -> list[str]:
    """The station of each file.

    Headers cannot overrule standard names, because laboratories copy one header to the files of several receivers.
    """
    stations = []
    guesses: dict[str, Path] = {}
    known: dict[str, set[tuple[str, str]]] = defaultdict(set)  # by laboratory, its stations and their receivers
    for each in receivers:
        if each.named:
            known[each.lab].add((each.named, each.model))
    for each in receivers:
        in_lab = set() if each.named else known[each.lab]
        twins = {named for named, model in in_lab if model and model == each.model}
        station = each.named or (twins.pop() if len(twins) == 1 else each.lab)
        if not station:
            raise InputError(
                f"{each.path}: has no LAB to name its station. Give it a standard name, such as GZTF0160.302."
            )
        if in_lab:
            others = ", ".join(sorted({named for named, _ in in_lab}))
            verdict = (
                f"{station}, whose header names the same receiver"
                if station != each.lab
                else f"{quote(station)}, apart from {others} of the same laboratory"
            )
            guesses.setdefault(verdict, each.path)
        stations.append(station)
    for verdict, path in guesses.items():
        warn(
            f"{path}: has no standard name, and is read as station {verdict}. To be sure, put the station in "
            "characters 3 to 6 of its name, as in GZTF0160.302."
        )
    _warn_of_mixed_receivers(receivers, stations)
    return stations


def _warn_of_mixed_receivers(receivers: list[_Receiver], stations: list[str]) -> None:
    """Each station gets one bias, so it should be exactly one receiver."""
    by_station: dict[str, list[_Receiver]] = defaultdict(list)
    for station, each in zip(stations, receivers, strict=True):
        if each.model:
            by_station[station].append(each)
    for station, (first, *rest) in by_station.items():
        if other := next((each for each in rest if each.model != first.model), None):
            warn(
                f"{other.path}: names the receiver {quote(other.model)}, and {first.path.name} names "
                f"{quote(first.model)}. Both are read as station {station}. If their delays differ, name them apart."
            )
    # Two stations that tracked one constellation at the same time are two receivers, whatever their headers say.
    covered = {station: {track for each in own for track in each.covered} for station, own in by_station.items()}
    for (one, (first, *_)), (another, (second, *_)) in combinations(by_station.items(), 2):
        alike = first.named and second.named and (first.lab, first.model) == (second.lab, second.model)
        if alike and covered[one].isdisjoint(covered[another]):
            warn(
                f"{first.path}: names the same receiver as {second.path.name}, and they are read as two stations, "
                f"{one} and {another}. If they are one, give both names the same station."
            )


def _measured(path: Path, tracks: list[Track]) -> list[Track]:
    measured = [each for each in tracks if math.isfinite(each.refsv_ns) and each.sv[1:] != _ALL_IN_VIEW]
    if not tracks:
        warn(f"{path}: holds no track.")
    elif len(measured) < len(tracks):
        line = min({each.line for each in tracks} - {each.line for each in measured})
        count = len(tracks) - len(measured)
        warn(f"{path}, line {line}: no REFSV of one satellite. Tracks like it are skipped: {count:,}.")
    return measured


def _one_signal(filed: list[_Filed]) -> list[_Filed]:
    """Each signal has delays of its own, at both ends, so stations should all use the same one, and only that."""
    offers: dict[str, set[tuple[str, tuple[str, float]]]] = defaultdict(set)
    tracked: dict[tuple[str, str], Counter[str]] = defaultdict(Counter)
    for _, station, track in filed:
        offers[track.sv[0]].add((track.signal, (station, track.start_gps_s // DAY_S)))
        tracked[station, track.sv[0]][track.signal] += 1
    chosen = {}
    for (station, system), counts in tracked.items():
        signal = chosen[station, system] = best_signal(offer for offer in offers[system] if offer[0] in counts)
        if others := sorted(counts.keys() - {signal}):
            warn(
                f"{filed[0].path.parent}: for satellites {system}… at {station}, {signal} is used. "
                f"Tracks of {', '.join(others)} are not: {counts.total() - counts[signal]:,}."
            )
    for system in offers:
        users = {signal: station for (station, own), signal in chosen.items() if own == system}
        if len(users) > 1:
            uses = " and ".join(f"{signal} at {station}" for signal, station in users.items())
            warn(f"{filed[0].path.parent}: satellites {system}… are tracked on {uses}, whose delays differ.")
    return [each for each in filed if each.track.signal == chosen[each.station, each.track.sv[0]]]


def _warn_of_delays_between_systems(filed: list[_Filed]) -> None:
    """A station has one bias, so in common view two stations should differ alike on every constellation."""
    first: dict[tuple[str, float], _Filed] = {}
    differences_ns: dict[tuple[str, str], dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for each in sorted(filed, key=lambda each: each.station):
        other = first.setdefault((each.track.sv, each.track.gps_s), each)
        if other is not each:
            by_system = differences_ns[each.station, other.station]
            by_system[each.track.sv[0]].append(each.track.refsv_ns - other.track.refsv_ns)
    for (station, other_station), by_system in differences_ns.items():
        medians_ns = {system: float(np.median(values)) for system, values in by_system.items()}
        if np.ptp(list(medians_ns.values())) > _LIKE_DELAYS_NS:
            found = ", ".join(f"{value:.1f} ns on {system}…" for system, value in sorted(medians_ns.items()))
            warn(
                f"{filed[0].path.parent}: {station} minus {other_station} is {found}, and a station is given one "
                "bias. Calibrate its delays, or give each constellation a folder."
            )


def _each_once(filed: list[_Filed]) -> list[_Filed]:
    first: dict[tuple[str, str, float], _Filed] = {}
    for each in filed:
        other = first.setdefault((each.station, each.track.sv, each.track.start_gps_s), each)
        if other.track.refsv_ns != each.track.refsv_ns:
            raise InputError(
                f"{_place(each)}: the same track of station {quote(each.station)} as {_place(other)}, with another "
                "value. Keep one. If these are two receivers, name their files as GZTF0160.302 and GZTF0260.302."
            )
    return list(first.values())
