"""CCSDS orbit mean-elements messages, as JSON, XML, KVN or CSV."""

import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from defusedxml import ElementTree

from estimator.files.tables import read_table
from estimator.files.text import Source
from estimator.files.times import parse_time
from estimator.support.errors import quote
from estimator.support.timescale import DAY_S, gps_minus_utc_s
from igps_sim.orbits.element_set import ElementSet, OddSet, make_orbit, number_or_nan, theory_of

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
# The standard's unit, and a pattern for its spellings.
_UNITS = {
    "MEAN_MOTION": ("rev/day", r"rev(olution)?s?(/|per)d(ay)?"),
    "ECCENTRICITY": ("no unit", r"n/a|none|1|-"),
    "BSTAR": ("1/ER", r"1/(er|re|earthradi(i|us))"),
} | dict.fromkeys(["INCLINATION", "RA_OF_ASC_NODE", "ARG_OF_PERICENTER", "MEAN_ANOMALY"], ("deg", r"deg(rees?)?|°"))
_WITH_UNIT = re.compile(r"(.*?)\s*\[([^\]]*)\]")


def read_omm(source: Source, text: str) -> list[ElementSet | OddSet] | None:
    """None if the text is not an OMM at all."""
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
    return [_element_set(source, index, *message) for index, message in enumerate(messages, start=1)]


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


def _element_set(source: Source, index: int, line: int | None, given: dict[str, Any]) -> ElementSet | OddSet:
    name = str(given.get("OBJECT_NAME") or "").strip()
    place = f"object {index}{f' ({quote(name)})' if name else ''}"
    catalogue_number = None
    try:
        fields = {key: _without_unit(key, value) for key, value in given.items()}
    except ValueError as error:  # its figures cannot even say whether it is in service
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
        return OddSet(name, catalogue_number, line, f"{place}: {error}.", rate, inclination_deg)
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
        raise ValueError(f"NORAD_CAT_ID is {quote(text)}, which is no catalogue number")
    return int(float(text))


def _number(fields: dict[str, str], key: str, lowest: float, highest: float) -> float:
    if not fields.get(key):
        raise ValueError(f"{key} is missing")
    if not lowest <= (value := number_or_nan(fields[key])) <= highest:
        raise ValueError(f"{key} must be a number from {lowest:g} to {highest:g}, not {quote(fields[key])}")
    return value
