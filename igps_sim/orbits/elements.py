"""Mean orbital elements, and the readers of the TLE and OMM files that contain them."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from defusedxml import ElementTree
from sgp4.api import WGS72, Satrec

from estimator.files.tables import read_table
from estimator.support.errors import quote
from estimator.support.text import Line, Source, parse_time
from estimator.support.timescale import DAY_S, GPS_EPOCH_JD, gps_from_utc_julian, gps_minus_utc_s

# --- Iridium SV numbers by catalogue number, from the public catalogue, for element sets that have no name.


# Each entry gives the SVs that have consecutive catalogue numbers, starting from the key.
_RUNS = {
    24792: [8, 7, 6, 5, 4],
    24836: [914, 12],
    24839: [10, 13, 16, 911],
    24869: [15, 17, 920, 18, 921],
    24903: [26, 25, 46, 23, 22],
    24944: [29, 32, 33],
    24948: [28, 30, 31],
    24965: [19, 35, 36, 37, 34],
    25039: [43, 41, 40, 39, 38],
    25077: [42, 44],
    25104: [45, 24, 47],
    25108: [49],
    25169: [52, 56, 54, 50, 53],
    25262: [51, 61],
    25272: [55, 57, 58, 59, 60],
    25285: [62, 63, 64, 65, 66, 67, 68],
    25319: [69, 71],
    25342: [70, 72, 73, 74, 75],
    25431: [3, 76],
    25467: [82, 81, 80],
    25471: [77],
    25527: [2, 86],
    25530: [84, 83],
    25577: [20, 11],
    25777: [14, 21],
    27372: [91, 90, 94, 95, 96],
    27450: [97, 98],
    41917: [106, 103, 109, 102, 105, 104, 114, 108, 112, 111],
    42803: [113, 123, 120, 115, 118, 117, 126, 124, 128, 121],
    42955: [133, 100, 122, 129, 119, 107, 132, 136, 139, 125],
    43070: [135, 138, 116, 130, 151, 134, 137, 141, 153, 131],
    43249: [144, 149, 157, 140, 145, 146, 148, 142, 150, 143],
    43478: [161, 152, 147, 110, 162],
    43569: [160, 166, 158, 165, 155, 154, 163, 156, 164, 159],
    43922: [180, 176, 168, 173, 169, 172, 175, 171, 170, 167],
}
SV_BY_CATALOGUE_NUMBER = {first + place: sv for first, svs in _RUNS.items() for place, sv in enumerate(svs)}


# --- One object's mean elements, whatever file they came from.


_IRIDIUM = re.compile(r"IRIDIUM[ _-]*0*([0-9]{1,3})\s*([\[(].*)?", re.IGNORECASE)
_FRAGMENT = re.compile(r"\b(DEB|DEBRIS|R/B)\b", re.IGNORECASE)
_SGP4_EPOCH_JD = 2433281.5
_MINUTES_A_DAY = 1440.0


@dataclass(frozen=True)
class Entry:
    """An object that an element file lists."""

    name: str
    catalogue_number: int | None
    line: int | None  # in its file

    @property
    def iridium_sv(self) -> str | None:
        named = _IRIDIUM.fullmatch(self.name)
        number = named[1] if named else SV_BY_CATALOGUE_NUMBER.get(self.catalogue_number or 0)
        return None if number is None else str(number)

    @property
    def sv(self) -> str:
        return self.iridium_sv or str(self.catalogue_number)

    @property
    def is_fragment(self) -> bool:
        return bool(_FRAGMENT.search(self.name))

    @property
    def title(self) -> str:
        if self.iridium_sv:
            return f"SV {self.iridium_sv}"
        return self.name or ("an object" if self.catalogue_number is None else f"object {self.catalogue_number}")


@dataclass(frozen=True)
class UnreadableSet(Entry):
    """A set that cannot be read. The file is refused only if the set could be a satellite in service."""

    fault: str
    revolutions_per_day: float  # NaN if that cannot be read either
    inclination_deg: float
    garbled: bool = False  # if true, any one of its values may be wrong


@dataclass(frozen=True)
class ElementSet(Entry):
    orbit: Satrec
    other_theory: str | None = None  # the theory that the elements were fitted with, if it is not SGP4

    @property
    def inclination_deg(self) -> float:
        return math.degrees(self.orbit.inclo)

    @property
    def epoch_gps_s(self) -> float:
        return gps_from_utc_julian(self.orbit.jdsatepoch, self.orbit.jdsatepochF)

    @property
    def revolutions_per_day(self) -> float:
        return self.orbit.no_kozai * _MINUTES_A_DAY / math.tau


def number_or_nan(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def theory_of(ephemeris_type: int) -> str | None:
    """The name of the theory, or None for SGP4. SGP4 sets are published as type 0, and were once types 1 to 3."""
    if ephemeris_type <= 3:
        return None
    return f"{'SGP4-XP' if ephemeris_type == 4 else 'another theory'} (ephemeris type {ephemeris_type})"


def make_orbit(
    utc_days: float,
    revolutions_per_day: float,
    eccentricity: float,
    inclination_deg: float,
    node_deg: float,
    perigee_deg: float,
    anomaly_deg: float,
    bstar: float = 0.0,
) -> Satrec:
    """`utc_days` is the epoch, in calendar days from 1980-01-06."""
    orbit = Satrec()
    orbit.sgp4init(
        WGS72,
        "i",
        0,
        GPS_EPOCH_JD - _SGP4_EPOCH_JD + utc_days,
        bstar,
        0.0,
        0.0,
        eccentricity,
        math.radians(perigee_deg),
        math.radians(inclination_deg),
        math.radians(anomaly_deg),
        revolutions_per_day * math.tau / _MINUTES_A_DAY,
        math.radians(node_deg),
    )
    return orbit


# --- Two- and three-line element sets.


# sgp4's own parser checks nothing, and reads a shifted column as some other orbit.
_CATALOGUE = r"(?:[0-9A-HJ-NP-Z]\d{4}|(?=.{5}[A-Z ]) {1,4}\d{1,4})"
_ANGLE = r"(?:\d{3}| \d\d|  \d)\.\d{4}"
_POWER = r"[ +-][ \d]{5}[ +-]\d"
# A blank inside B* makes it NaN or many orders too large.
_DRAG = r"[ +-]\d{5}(?:[+-]\d| 0)|[ +-]0{5} \d"
_LAYOUTS = {
    "1": re.compile(
        rf"1 (?=.{{5}}[A-Z ] ){_CATALOGUE}[A-Z ] [ -~]{{8}} \d\d(?:[0-3]\d\d| \d\d|  \d)\.\d{{8}} [ +\-0]\.\d{{8}} "
        rf"{_POWER} (?:{_DRAG}) [ \d] [ \d]{{4}}\d?",
        re.ASCII,
    ),
    "2": re.compile(
        rf"2 (?=.{{5}} ){_CATALOGUE} {_ANGLE} {_ANGLE} \d{{7}} {_ANGLE} {_ANGLE} [ \d]\d\.\d{{8}}[ \d]{{5}}\d?",
        re.ASCII,
    ),
}
_ELEMENT_LINE = re.compile(r"[12] +[0-9A-Z]?\d+[A-Z]? .*\d\.\d")
_CONFLICT = re.compile(r"(<{7}|>{7}|\|{7})( |$)")


def read_tle(source: Source, text: str) -> list[ElementSet | UnreadableSet]:
    sets: list[ElementSet | UnreadableSet] = []
    titles: list[Line] = []
    first: Line | None = None
    for number, line in enumerate(map(str.strip, text.split("\n")), start=1):
        if not line or line.startswith("#"):
            continue
        if _CONFLICT.match(line):
            raise source.error(f"{quote(line)} is a merge-conflict marker. Resolve the conflict first.", number)
        kind = line[0] if _ELEMENT_LINE.match(line) else "title"
        if first and kind != "2":
            raise source.error("line 1 of an element set must be followed by its line 2.", first[0])
        if kind == "title":
            titles.append((number, line))
        elif kind == "1":
            first = (number, line)
        elif not first or (first[1][2:7] != line[2:7] and not (_fault(first[1]) or _fault(line))):
            raise source.error("line 2 of an element set must follow line 1 of the same object.", number)
        else:
            if sets:
                _warn_of_strays(source, titles[:-1])
            sets.append(
                _tle_element_set(titles[-1][1].removeprefix("0 ").strip() if titles else "", first, (number, line))
            )
            titles = []
            first = None
    if first:
        raise source.error("the file ends before line 2 of this element set.", first[0])
    if len(sets) > 1 and not any(each.name for each in sets[1:]):
        sets[0] = replace(sets[0], name="")  # the first name was the title of the file
    if sets:
        _warn_of_strays(source, titles)
    return sets


def _tle_element_set(name: str, first: Line, second: Line) -> ElementSet | UnreadableSet:
    faults = [(number, fault) for number, line in (first, second) if (fault := _fault(line))]
    if not faults:
        orbit = Satrec.twoline2rv(first[1], second[1])
        if 1.0 <= orbit.epochdays < 367.0 and orbit.no_kozai > 0.0 and orbit.inclo <= math.pi:
            return ElementSet(name, orbit.satnum, first[0], orbit, theory_of(int(first[1][62].strip() or 0)))
        faults = [(first[0], "the epoch's day, the inclination or the mean motion is out of range.")]
    in_columns = len(second[1]) in (68, 69)
    return UnreadableSet(
        name,
        int(second[1][2:7]) if re.fullmatch(" *[0-9]+", second[1][2:7]) else None,
        *faults[0],
        revolutions_per_day=number_or_nan(second[1][52:63]) if in_columns else math.nan,
        inclination_deg=number_or_nan(second[1][8:16]) if in_columns else math.nan,
        garbled=bool(_fault(second[1])),
    )


def _warn_of_strays(source: Source, strays: list[Line]) -> None:
    for number, line in strays[:1]:
        source.warn(f"{quote(line)} has no element set after it, and is ignored.", number)


def _fault(line: str) -> str | None:
    if not _LAYOUTS[line[0]].fullmatch(line):
        if len(line) not in (68, 69):
            cause = f"it has {len(line)} characters, not 69"
        elif line[0] == "1" and not re.fullmatch(_DRAG, line[53:61]):
            cause = f"the field B* is malformed: {quote(line[53:61])}"
        else:
            cause = "a field is malformed"
        return f"not a valid element line: {cause}. Spaces matter, so get the file again."
    total = line.count("-", 0, 68) + sum(digit * line.count(str(digit), 0, 68) for digit in range(1, 10))
    if len(line) == 69 and total % 10 != int(line[68]):
        return (
            f"the checksum is {line[68]}, but the line sums to {total % 10}. The line is damaged, so get the file "
            "again."
        )
    return None


# --- CCSDS orbit mean-elements messages, as JSON, XML, KVN or CSV.


Message = tuple[int | None, dict[str, Any]]  # its line, and its fields
_RANGES = {
    "MEAN_MOTION": (1e-3, 20),
    "ECCENTRICITY": (0, 0.9999999),
    "INCLINATION": (0, 180),
    "RA_OF_ASC_NODE": (-360, 360),
    "ARG_OF_PERICENTER": (-360, 360),
    "MEAN_ANOMALY": (-360, 360),
    "BSTAR": (-1e3, 1e3),
}
_EXPECTED = {"CENTER_NAME": "EARTH", "REF_FRAME": "TEME", "TIME_SYSTEM": "UTC"}
_SGP4_NAMES = {"", "SGP4", "SGP/SGP4", "TLE"}
# For each key, the unit that the standard requires and a pattern for its spellings.
_UNITS = {
    "MEAN_MOTION": ("rev/day", r"rev(olution)?s?(/|per)d(ay)?"),
    "ECCENTRICITY": ("no unit", r"n/a|none|1|-"),
    "BSTAR": ("1/ER", r"1/(er|re|earthradi(i|us))"),
} | dict.fromkeys(["INCLINATION", "RA_OF_ASC_NODE", "ARG_OF_PERICENTER", "MEAN_ANOMALY"], ("deg", r"deg(rees?)?|°"))
_WITH_UNIT = re.compile(r"(.*?)\s*\[([^\]]*)\]")


def read_omm(source: Source, text: str) -> list[ElementSet | UnreadableSet] | None:
    """Read every message, or return None if the text is not an OMM."""
    head = text.lstrip()[:20_000]
    if re.match(r'\[\s*[{\]]|\{\s*"', head):
        messages = _json(source)
    elif re.match(r"<[?!a-zA-Z]", head):
        messages = _xml(source, text)
    elif re.search(r"(?mi)^\s*MEAN_MOTION\s*=", head):
        messages = _kvn(source, text)
    elif re.search(r"(?i)mean[_ ]motion", head) and re.search(r"(?i)ra[_ ]of[_ ]asc", head):
        messages = _csv(source)
    else:
        return None
    return [_omm_element_set(source, index, *message) for index, message in enumerate(messages, start=1)]


def _json(source: Source) -> Iterator[Message]:
    data = source.json()
    for item in data if isinstance(data, list) else [data]:
        given = item if isinstance(item, dict) else {}
        fields = {key.upper(): value for key, value in given.items()}
        if len(fields) < len(given):
            raise source.error("an object gives one key twice, in upper and in lower case. Keep one.")
        yield None, fields


def _xml(source: Source, text: str) -> Iterator[Message]:
    try:
        # The text is already decoded, whatever its declaration says.
        root = ElementTree.fromstring(re.sub(r"<\?xml[^>]*\?>", "", text, count=1))
    except (ElementTree.ParseError, ValueError) as error:
        raise source.error(f"not valid XML: {error}.") from None
    for segment in root.iterfind(".//{*}segment"):
        fields = {}
        for node in segment.iter():
            unit = next((f" [{text}]" for name, text in node.items() if name.lower() in ("unit", "units")), "")
            fields[node.tag.rpartition("}")[2].upper()] = (node.text or "").strip() + unit
        yield None, fields


def _kvn(source: Source, text: str) -> Iterator[Message]:
    first: int | None = None
    fields: dict[str, str] = {}
    for number, line in enumerate(map(str.strip, text.split("\n")), start=1):
        key, equals, value = (part.strip() for part in line.partition("="))
        if not line or line.upper().startswith(("COMMENT", "#")) or not (equals or fields):
            continue
        if not equals:
            raise source.error(f"expected KEY = value, not {quote(line)}.", number)
        if key.upper() in fields:
            yield first, fields
            first = None
            fields = {}
        first = first or number
        fields[key.upper()] = value
    yield first, fields


def _csv(source: Source) -> Iterator[Message]:
    table = read_table(source, ["epoch", *(key.lower() for key in _RANGES if key != "BSTAR")])
    columns: dict[str, Any] = {key: table.numbers(key.lower(), math.inf) for key in _RANGES if key.lower() in table}
    for key in ("OBJECT_NAME", "NORAD_CAT_ID", "EPOCH", "MEAN_ELEMENT_THEORY", "EPHEMERIS_TYPE", "BTERM", *_EXPECTED):
        if key.lower() in table:
            codes, texts = table.labels(key.lower(), required=False)
            columns[key] = [texts[code] for code in codes]
    for row, line in enumerate(table.lines.tolist()):
        yield line, {key: column[row] for key, column in columns.items()}


def _omm_element_set(source: Source, index: int, line: int | None, given: dict[str, Any]) -> ElementSet | UnreadableSet:
    name = str(given.get("OBJECT_NAME") or "").strip()
    place = f"object {index}{f' ({quote(name)})' if name else ''}"
    catalogue_number = None
    try:
        fields = {key: _without_unit(key, value) for key, value in given.items()}
    except ValueError as error:  # in the wrong unit, its values cannot show whether it is in service
        raise source.error(f"{place}: {error}.", line) from None
    try:
        if not fields.get("NORAD_CAT_ID"):
            raise ValueError("NORAD_CAT_ID is missing")
        catalogue_number = _catalogue_number(fields["NORAD_CAT_ID"])
        for key, expected in _EXPECTED.items():
            if (fields.get(key) or expected).upper() != expected:
                raise ValueError(f"{key} is {quote(fields[key])}, and sgp4 needs {expected}")
        theory = _other_theory(fields)
        # Other theories have no B*, or put something else in its place.
        drag = {"BSTAR": "0" if theory else fields.get("BSTAR", "0")}
        numbers = [_number(fields | drag, key, *bounds) for key, bounds in _RANGES.items()]
        if not fields.get("EPOCH"):
            raise ValueError("EPOCH is missing")
        gps_s = np.array([parse_time(fields["EPOCH"])])
    except ValueError as error:
        rate, inclination_deg = (number_or_nan(fields.get(key, "")) for key in ("MEAN_MOTION", "INCLINATION"))
        return UnreadableSet(name, catalogue_number, line, f"{place}: {error}.", rate, inclination_deg)
    utc_days = float((gps_s - gps_minus_utc_s(gps_s))[0]) / DAY_S
    return ElementSet(name, catalogue_number, line, make_orbit(utc_days, *numbers), theory)


def _without_unit(key: str, value: Any) -> str:
    text = "" if value is None else str(value).strip()
    match = _WITH_UNIT.fullmatch(text) if key != "OBJECT_NAME" and text.endswith("]") else None
    if not match:
        return text
    if key in _UNITS and not re.fullmatch(f"|{_UNITS[key][1]}", "".join(match[2].lower().split())):
        raise ValueError(f"{key} is in {quote(match[2])}, and an OMM gives it in {_UNITS[key][0]}")
    return match[1]


def _other_theory(fields: dict[str, str]) -> str | None:
    named = fields.get("MEAN_ELEMENT_THEORY", "")
    if named.upper() not in _SGP4_NAMES:
        return quote(named)
    if fields.get("BTERM"):  # only SGP4-XP has it
        return "SGP4-XP"
    return theory_of(int(_number(fields, "EPHEMERIS_TYPE", 0, 9))) if fields.get("EPHEMERIS_TYPE") else None


def _catalogue_number(text: str) -> int:
    letters = "ABCDEFGHJKLMNPQRSTUVWXYZ"
    if re.fullmatch(f"[{letters}][0-9]{{4}}", text):
        return (10 + letters.index(text[0])) * 10_000 + int(text[1:])
    if not re.fullmatch(r"[0-9]{1,9}(\.0*)?", text):
        raise ValueError(f"NORAD_CAT_ID is {quote(text)}, which is not a catalogue number")
    return int(float(text))


def _number(fields: dict[str, str], key: str, lowest: float, highest: float) -> float:
    if not fields.get(key):
        raise ValueError(f"{key} is missing")
    if not lowest <= (value := number_or_nan(fields[key])) <= highest:
        raise ValueError(f"{key} must be a number from {lowest:g} to {highest:g}, not {quote(fields[key])}")
    return value
