"""Reading CGGTTS common-view files, and converting their tracks to downlink measurements."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import fields
from datetime import timedelta
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import numpy as np

from estimator.observations import Downlinks, obliquity_at
from estimator.support import limits
from estimator.support.arrays import Flags, Floats, Ints
from estimator.support.errors import InputError, quote, warn
from estimator.support.text import Line, Source, opening_text, read_source
from estimator.support.timescale import DAY_S, GPS_EPOCH, gps_from_utc

# --- Reading the tracks of one CGGTTS file of version 01, 02 or 2E (Defraigne and Petit, Metrologia 52, G1, 2015).


_SIGNATURE = re.compile(r"\s*[CR]?GGTTS\b(?P<kind>[^\n=]*)FORMAT VERSION *= *(?P<version>\w*)")
_VERSIONS = ("1", "2", "2E")
_GPS_EPOCH_MJD = 44244
_SECOND_NS = 1e9
# The first and last column of the fields with which every version starts.
_COLUMNS = {
    "SAT": (1, 3), "CL": (5, 6), "MJD": (8, 12), "STTIME": (14, 19), "TRKL": (21, 24), "ELV": (26, 28),
    "AZTH": (30, 33), "REFSV": (35, 45), "SRSV": (47, 52), "REFSYS": (54, 64),
}  # fmt: skip
_MOST_NINES = 7  # more nines mark a missing value, even if they do not fill the field
_OLD_SIGNAL = "L1C"  # version 01 names no signal, because it has only the C/A code


class Track(NamedTuple):
    """One track. A value that the file marks as missing is NaN."""

    line: int
    sv: str
    signal: str
    gps_s: float  # the middle of the track, to which its values refer
    start_gps_s: float
    elevation_deg: float
    refsv_ns: float  # the station's clock minus the satellite's
    refsys_ns: float  # the station's clock minus the constellation's time


class TrackFile(NamedTuple):
    header: dict[str, str]  # by keyword, such as LAB
    header_is_valid: bool  # whether the header's checksum is right. Each track has its own checksum.
    tracks: list[Track]


def is_cggtts(text: str) -> bool:
    return bool(_SIGNATURE.match(text[:1000]))


def read_cggtts(source: Source, text: str) -> TrackFile:
    """Read the header and the tracks. A damaged line is skipped with a warning. Files may be joined end to end."""
    header: dict[str, str] = {}
    header_is_valid = True
    tracks: list[Track] = []
    faults: dict[str, list[int]] = defaultdict(list)
    for lines in _sections(text):
        system = _default_system(source, *lines[0])
        top = next((index for index, (_, line) in enumerate(lines) if "STTIME" in line and "REFSV" in line), None)
        if top is None:
            raise source.error(
                "this CGGTTS file has no line of column headings (SAT CL MJD STTIME…). Check that the file is complete."
            )
        above = [line for _, line in lines[:top]]
        header = {key.strip(): value.strip() for key, _, value in (line.partition("=") for line in above)} | header
        header_is_valid &= _checksum_is_right("".join(above).lstrip())
        headings = lines[top][1].split()
        for number, line in lines[top + 1 :]:
            if line.strip() and "hhmmss" not in line:
                try:
                    tracks.append(_track(number, _fields(line, headings), system))
                except ValueError as error:
                    faults[str(error)].append(number)
    for cause, numbers in faults.items():
        if not tracks:
            raise source.error(f"{cause}, and no track of the file is valid. Get the file again.", numbers[0])
        source.warn(f"{cause}. Number of such tracks left out: {len(numbers):,}.", numbers[0])
    return TrackFile(header, header_is_valid, tracks)


def best_signal(offers: Iterable[tuple[str, object]]) -> str:
    """The signal that was tracked most often, from pairs of a signal and an occasion on which it was tracked.

    In a tie, an ionosphere-free signal is preferred, and then the first frequency.
    """
    occasions = Counter(signal for signal, _ in set(offers))
    return min(occasions, key=lambda signal: (-occasions[signal], signal[:2] != "L3", signal[1:2] != "1", signal))


def _sections(text: str) -> Iterator[list[Line]]:
    lines = list(enumerate(text.split("\n"), start=1))
    starts = [index for index, (_, line) in enumerate(lines) if _SIGNATURE.match(line)]
    for start, stop in zip(starts, [*starts[1:], len(lines)], strict=True):
        yield lines[start:stop]


def _default_system(source: Source, number: int, first_line: str) -> str:
    """The constellation of satellites that are given by number alone."""
    signature = _SIGNATURE.match(first_line)
    assert signature
    if signature["version"].upper().lstrip("0") not in _VERSIONS:
        raise source.error(f"CGGTTS version {quote(signature['version'])} is not known. Give 01, 02 or 2E.", number)
    return "R" if "GLO" in signature["kind"] and "GPS" not in signature["kind"] else "G"


def _checksum(text: str) -> str:
    return f"{sum(map(ord, text)) % 256:02X}"


def _checksum_is_right(header: str) -> bool:
    """Whether the header's checksum is right. It includes the blank after 'CKSUM =', which some receivers omit."""
    summed, keyword, stated = header.partition("CKSUM =")
    return stated.strip().upper().zfill(2) in (_checksum(summed + keyword + " "), _checksum(summed + keyword))


def _fields(line: str, headings: list[str]) -> dict[str, str]:
    """Split a track into fields, or raise ValueError with the cause. Text after the checksum is a comment."""
    cells = list(re.finditer(r"[A-Z] \d(?= )(?<=^...)|\S+", line))  # a number may be padded, as in 'G 5'
    count = headings.index("CK") + 1 if "CK" in headings else len(headings)
    if len(cells) >= count:
        fields = dict(zip(_COLUMNS, (cell[0] for cell in cells), strict=False))
    else:  # a field is blank
        fields = {name: line[first - 1 : last].strip() for name, (first, last) in _COLUMNS.items()}
    cells = cells[:count]
    if len(cells) < len(_COLUMNS) or cells[-1][0].upper().zfill(2) != _checksum(line[: cells[-1].start()]):
        raise ValueError("the checksum is wrong, or the line is cut short")
    from_end = count - headings.index("FRC") if "FRC" in headings[:count] else None
    return fields | {"FRC": cells[-from_end][0] if from_end and from_end <= len(cells) else _OLD_SIGNAL}


def _number(fields: dict[str, str], name: str) -> float:
    """A field's value. It is NaN if the field is filled with nines (missing) or asterisks (too large)."""
    cell = fields.get(name, "")
    first, last = _COLUMNS[name]
    digits = cell.lstrip("+-")
    if not digits.strip("*") or (not digits.strip("9") and len(digits) > min(last - first, _MOST_NINES)):
        return math.nan
    if not re.fullmatch("[+-]?[0-9]{1,11}", cell):
        raise ValueError(f"{name} is not a whole number")
    return float(cell)


def _offset_ns(fields: dict[str, str], name: str) -> float:
    """A clock offset. Counters give it modulo one second, so −1 µs may be written as 0.999999 s."""
    return math.remainder(_number(fields, name) / 10.0, _SECOND_NS)


def _sv(cell: str, system: str) -> str:
    match = re.fullmatch("([A-Z]?) ?([0-9]{1,3})", cell)
    if not match:
        raise ValueError("the satellite has no valid name")
    number = int(match[2])
    if not match[1] and number > 100:  # version 02 adds 100 to the slots of GLONASS
        return f"R{number - 100:02d}"
    return f"{match[1] or system}{number:02d}"


def _track(line: int, fields: dict[str, str], system: str) -> Track:
    start = re.fullmatch("([01][0-9]|2[0-3])([0-5][0-9])([0-5][0-9])", fields["STTIME"].zfill(6))
    mjd = _number(fields, "MJD")
    length_s = _number(fields, "TRKL")
    if not (start and _GPS_EPOCH_MJD <= mjd < 1e5 and 0 <= length_s < 1e4):
        raise ValueError("MJD, STTIME and TRKL do not give a valid time")
    minute = GPS_EPOCH + timedelta(days=mjd - _GPS_EPOCH_MJD, hours=int(start[1]), minutes=int(start[2]))
    start_gps_s = gps_from_utc(minute, int(start[3]))
    elevation_deg = _number(fields, "ELV") / 10.0
    return Track(
        line=line,
        sv=_sv(fields["SAT"], system),
        signal=fields["FRC"].upper(),
        gps_s=start_gps_s + length_s / 2.0,
        start_gps_s=start_gps_s,
        elevation_deg=elevation_deg if abs(elevation_deg) <= 90.0 else math.nan,
        refsv_ns=_offset_ns(fields, "REFSV"),
        refsys_ns=_offset_ns(fields, "REFSYS"),
    )


# --- The CGGTTS files of an observation folder, as downlinks.


# The constellation, the kind of receiver, two characters each for the laboratory and the receiver, and the MJD.
# Converters that write a file for each pair of signals add a third letter, as in CZBTF0160.302.
_STANDARD_NAME = re.compile(r"(?i)(?:[A-Z]{2}|[GRECJIS][SMZ][A-Z])(?P<station>[\w-]{4})\d\d\.\d{3}(\.txt)?(\.(gz|z))?")
_ALL_IN_VIEW = "99"  # in place of a satellite's number: the track is a mean over them all
_LIKE_DELAYS_NS = 5.0  # about the uncertainty of a receiver's calibration


class _ReceiverFile(NamedTuple):
    """What a file's name and header say about the receiver that wrote it."""

    path: Path
    named: str | None  # the station in a standard file name
    lab: str
    model: str  # the header's RCVR: maker, type and serial number
    covered: frozenset[tuple[str, float]]  # the constellation and the start of each of its tracks


class _StationTrack(NamedTuple):
    path: Path
    station: str
    track: Track


class TrackTable:
    """The tracks of a folder, with one signal for each station and constellation, and without duplicates."""

    def __init__(self, filed: list[_StationTrack]) -> None:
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
        """Merge the tracks with other downlinks. `station` and `satellite` are (track,) indices."""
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
    """The CGGTTS files in a folder. They are recognised by their first line, whatever their names."""
    found = []
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or not path.is_file():
            continue
        if is_cggtts(opening_text(path)):
            found.append(path)
        elif _STANDARD_NAME.fullmatch(path.name):
            warn(
                f"{path}: this file is not read. It has the name of a CGGTTS file, but its first line is not a CGGTTS "
                "header."
            )
    return found


def read_tracks(paths: list[Path]) -> TrackTable:
    receivers = []
    measured = []
    bad_headers = []
    for path in paths:
        source = read_source(path, limits.TABLE_BYTES)
        header, header_is_valid, tracks = read_cggtts(source, source.text())
        name = _STANDARD_NAME.fullmatch(path.name)
        lab, model = header.get("LAB", ""), " ".join(header.get("RCVR", "").split())
        covered = frozenset((each.sv[0], each.start_gps_s) for each in tracks)
        receivers.append(_ReceiverFile(path, name["station"].upper() if name else None, lab, model, covered))
        measured.append(_measured(path, tracks))
        bad_headers += [path] * (not header_is_valid)
    stations = _stations(receivers)
    filed = [
        _StationTrack(path, station, track)
        for path, station, tracks in zip(paths, stations, measured, strict=True)
        for track in tracks
    ]
    if bad_headers:
        warn(
            f"{bad_headers[0]}: the header's checksum is wrong. Number of such files: {len(bad_headers):,}. Their "
            "tracks are used, because each track has its own checksum."
        )
    filed = _each_once(_one_signal(filed))
    _warn_of_delays_between_systems(filed)
    return TrackTable(filed)


def _place(each: _StationTrack) -> str:
    return f"{each.path}, line {each.track.line}"


def _stations(receivers: list[_ReceiverFile]) -> list[str]:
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
                f"{each.path}: the header has no LAB line to name the station. Give the file a standard name, such as "
                "GZTF0160.302."
            )
        if in_lab:
            others = ", ".join(sorted({named for named, _ in in_lab}))
            verdict = (
                f"{station}, whose header names the same receiver"
                if station != each.lab
                else f"{quote(station)}, separately from {others} of the same laboratory"
            )
            guesses.setdefault(verdict, each.path)
        stations.append(station)
    for verdict, path in guesses.items():
        warn(
            f"{path}: this file has no standard name, so it is read as station {verdict}. To be sure, put the station "
            "in characters 3 to 6 of the file's name, as in GZTF0160.302."
        )
    _warn_of_mixed_receivers(receivers, stations)
    return stations


def _warn_of_mixed_receivers(receivers: list[_ReceiverFile], stations: list[str]) -> None:
    """Warn unless each station is exactly one receiver, because the filter estimates one bias for each station."""
    by_station: dict[str, list[_ReceiverFile]] = defaultdict(list)
    for station, each in zip(stations, receivers, strict=True):
        if each.model:
            by_station[station].append(each)
    for station, (first, *rest) in by_station.items():
        if other := next((each for each in rest if each.model != first.model), None):
            warn(
                f"{other.path}: this file names the receiver {quote(other.model)}, and {first.path.name} names "
                f"{quote(first.model)}. Both are read as station {station}. If their delays differ, rename one of the "
                "files."
            )
    # Two stations that tracked one constellation at the same time are two receivers, whatever their headers say.
    covered = {station: {track for each in own for track in each.covered} for station, own in by_station.items()}
    for (one, (first, *_)), (another, (second, *_)) in combinations(by_station.items(), 2):
        alike = first.named and second.named and (first.lab, first.model) == (second.lab, second.model)
        if alike and covered[one].isdisjoint(covered[another]):
            warn(
                f"{first.path}: this file names the same receiver as {second.path.name}, but the files are read as "
                f"two stations, {one} and {another}. If they are one station, use the same station code in both file "
                "names."
            )


def _measured(path: Path, tracks: list[Track]) -> list[Track]:
    measured = [each for each in tracks if math.isfinite(each.refsv_ns) and each.sv[1:] != _ALL_IN_VIEW]
    if not tracks:
        warn(f"{path}: this file holds no track.")
    elif len(measured) < len(tracks):
        line = min({each.line for each in tracks} - {each.line for each in measured})
        count = len(tracks) - len(measured)
        warn(
            f"{path}, line {line}: this track has no REFSV value for a single satellite. Number of such tracks "
            f"skipped: {count:,}."
        )
    return measured


def _one_signal(filed: list[_StationTrack]) -> list[_StationTrack]:
    """Keep one signal for each constellation, the same at every station if possible. Each signal has its own delays."""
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
                f"{filed[0].path.parent}: for satellites {system}… at {station}, {signal} is used. Number of unused "
                f"tracks of {', '.join(others)}: {counts.total() - counts[signal]:,}."
            )
    for system in offers:
        users = {signal: station for (station, own), signal in chosen.items() if own == system}
        if len(users) > 1:
            uses = " and ".join(f"{signal} at {station}" for signal, station in users.items())
            warn(
                f"{filed[0].path.parent}: satellites {system}… are tracked on {uses}. These signals have different "
                "delays."
            )
    return [each for each in filed if each.track.signal == chosen[each.station, each.track.sv[0]]]


def _warn_of_delays_between_systems(filed: list[_StationTrack]) -> None:
    """Warn if two stations in common view differ by constellation, because a station has only one bias state."""
    first: dict[tuple[str, float], _StationTrack] = {}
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
                f"{filed[0].path.parent}: the difference {station} minus {other_station} is {found}, but the filter "
                "estimates only one bias for each station. Calibrate the receivers' delays, or put each "
                "constellation in its own folder."
            )


def _each_once(filed: list[_StationTrack]) -> list[_StationTrack]:
    first: dict[tuple[str, str, float], _StationTrack] = {}
    for each in filed:
        other = first.setdefault((each.station, each.track.sv, each.track.start_gps_s), each)
        if other.track.refsv_ns != each.track.refsv_ns:
            raise InputError(
                f"{_place(each)}: this is the same track of station {quote(each.station)} as {_place(other)}, but it "
                "has a different value. Keep only one of them. If they come from two receivers, name the files as "
                "GZTF0160.302 and GZTF0260.302."
            )
    return list(first.values())
