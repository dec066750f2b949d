"""One clock of a RINEX clock file (2.00 to 3.04), an SP3 file (a to d) or a CGGTTS file, known by its first line."""

import math
import re
from collections import defaultdict
from collections.abc import Collection
from datetime import datetime, timedelta
from statistics import fmean
from typing import NamedTuple

from estimator.files.cggtts import best_signal, is_cggtts, read_cggtts
from estimator.files.text import Source
from estimator.support.errors import quote, suggest, warn
from estimator.support.timescale import GPS_EPOCH, gps_from_utc

_EPOCH = r"(?P<minute>\d{4}(?: +\d\d?){4}) +(?P<second>\d\d?(?:\.\d*)?|\.\d+)"
_RINEX_SIGNATURE = re.compile(r"\s*[^\n]{0,100}RINEX VERSION / TYPE")
_RINEX_NAME = re.compile(r"A[SR] +(?P<name>[A-Z] \d(?= )|\S+) ")
# Versions differ in the widths of fields, and not in their order. A minus sign may take the place of a blank.
_RINEX_VALUES = re.compile(rf" *{_EPOCH} +\d *(?P<bias>[ +-]\d*\.\d+[EeDd][+-]\d\d+)(?:[ -].*)?")
_SP3_SIGNATURE = re.compile(r"\s*#[a-d ][PV ]\d{4} [^\n]*\n##")
_SP3_EPOCH = re.compile(rf"\* +{_EPOCH} *")
_SP3_NAME = slice(1, 4)
_SP3_CLOCK = slice(46, 60)
_SP3_PREDICTED = slice(75, 76)
_SP3_ABSENT = "999999."
_CGGTTS_COLUMNS = {"REFSV": "refsv_ns", "REFSYS": "refsys_ns", "REFGPS": "refsys_ns"}
_WITH_LEAP_SECONDS = ("UTC", "GLO")


class ClockValue(NamedTuple):
    line: int
    time_s: float  # continuous, from 1980 on the file's own time scale
    digits: str  # as written; NaN where the file marks it as absent


class ClockSeries(NamedTuple):
    unit: str
    values: list[ClockValue]


def read_clock_product(source: Source, text: str, name: str | None, column: str | None) -> ClockSeries | None:
    """None if the file is of no such format. `name` is needed where it holds several clocks."""
    if is_cggtts(text):
        return ClockSeries("ns", _cggtts_values(source, text, name, column))
    if _RINEX_SIGNATURE.match(text):
        _warn_of_column(source, "RINEX", column)
        return ClockSeries("s", _rinex_values(source, text.split("\n"), name))
    if _SP3_SIGNATURE.match(text):
        _warn_of_column(source, "SP3", column)
        return ClockSeries("us", _sp3_values(source, text.split("\n"), name))
    return None


def _warn_of_column(source: Source, form: str, column: str | None) -> None:
    if column is not None:
        warn(
            f"{source.name}: `column: {column}` has no effect on this {form} file. "
            "Remove it; the record's `satellite` chooses among its clocks."
        )


def _choose_clock(source: Source, form: str, names: Collection[str], name: str | None) -> str:
    """Of the `names` that a file of this `form` holds."""
    if name is None and len(names) == 1:
        return next(iter(names))
    if name is not None and name.upper() in names:
        return name.upper()
    cause = f"has no clock {quote(name)}" if name else f"holds {len(names)} clocks"
    satellites_first = sorted(names, key=lambda each: (len(each) != 3, each))
    raise source.error(
        f"this {form} file {cause}. Name one as the record's `satellite`. {suggest(name or '', satellites_first)}"
    )


def _time_s(source: Source, line: int, epoch: re.Match[str], scale: str) -> float:
    """Writers that round an epoch up do not all carry the result, so second 60, minute 60 and hour 24 are read."""
    year, month, day, hour, minute = map(int, epoch["minute"].split())
    second = float(epoch["second"])
    try:
        if hour > 24 or minute > 60 or second >= 61.0:
            raise ValueError("its hour, minute or second is out of range")
        start = datetime(year, month, day) + timedelta(hours=hour, minutes=minute)
        # Counting from the start of the minute makes second 60 a leap second where there is one.
        return second + (gps_from_utc(start) if scale in _WITH_LEAP_SECONDS else (start - GPS_EPOCH).total_seconds())
    except (OverflowError, ValueError) as error:
        raise source.error(
            f"{quote(epoch['minute'] + ' ' + epoch['second'])} is no valid time: {error}.", line
        ) from None


def _rinex_values(source: Source, lines: list[str], name: str | None) -> list[ClockValue]:
    end = next((index for index, line in enumerate(lines) if "END OF HEADER" in line), len(lines))
    scale = next((line.split()[0] for line in lines[:end] if "TIME SYSTEM ID" in line), "GPS")
    by_name = defaultdict(list)
    for number, line in enumerate(lines[end:], start=end + 1):
        if start := _RINEX_NAME.match(line):
            by_name[start["name"].upper().replace(" ", "0")].append((number, start.end()))
    if not by_name:
        raise source.error("this RINEX file has no clock records, AS or AR, after END OF HEADER. Give a clock file.")
    values = []
    for number, name_end in by_name[_choose_clock(source, "RINEX", by_name, name)]:
        fields = _RINEX_VALUES.fullmatch(lines[number - 1].rstrip(), name_end)
        if not fields:
            raise source.error(f"{quote(lines[number - 1])} is not a whole clock record.", number)
        values.append(ClockValue(number, _time_s(source, number, fields, scale), fields["bias"].strip()))
    return values


def _sp3_values(source: Source, lines: list[str], name: str | None) -> list[ClockValue]:
    scale = next((line[9:12] for line in lines if line.startswith("%c")), "GPS")
    by_name = defaultdict(list)
    time_s = None
    for number, line in enumerate(lines, start=1):
        if line.startswith("*"):
            if not (epoch := _SP3_EPOCH.fullmatch(line)):
                raise source.error(f"{quote(line)} is not a whole epoch record.", number)
            time_s = _time_s(source, number, epoch, scale)
        elif line.startswith("P") and time_s is not None:
            code = line[_SP3_NAME].ljust(3)
            system = code[0].strip() or "G"  # version a knows only GPS, and has no letter
            by_name[system + code[1:].replace(" ", "0")].append((number, time_s))
    if not by_name:
        raise source.error("this SP3 file has no position and clock records. Is it cut short?")
    if not any(line.startswith("EOF") for line in lines):
        warn(f"{source.name}: this SP3 file has no line EOF, and may be cut short.")
    records = by_name[_choose_clock(source, "SP3", by_name, name)]
    predicted = [number for number, _ in records if lines[number - 1][_SP3_PREDICTED] == "P"]
    if predicted:
        warn(f"{source.name}, line {predicted[0]}: {len(predicted):,} clock values are predictions, and are left out.")
    measured = [each for each in records if lines[each[0] - 1][_SP3_PREDICTED] != "P"]
    return [ClockValue(number, time_s, _sp3_clock(source, number, lines[number - 1])) for number, time_s in measured]


def _sp3_clock(source: Source, number: int, line: str) -> str:
    field = line[_SP3_CLOCK].strip()
    if not field or field.startswith(_SP3_ABSENT):
        return "NaN"
    if not re.fullmatch(r"[+-]?\d*\.\d{6}", field):
        raise source.error(f"{quote(field)} is no clock value of six decimals in columns 47 to 60.", number)
    return field


def _cggtts_values(source: Source, text: str, name: str | None, column: str | None) -> list[ClockValue]:
    """REFSV of one satellite, or REFSYS of one or as the mean over all in view."""
    tracks = read_cggtts(source, text).tracks
    if not tracks:
        raise source.error("this CGGTTS file holds no track.")
    heading = (column or ("REFSV" if name else "REFSYS")).upper()
    if heading not in _CGGTTS_COLUMNS:
        raise source.error(f"`column: {column}` is no clock of a CGGTTS file. Give REFSV or REFSYS.")
    if name and not column:
        warn(f"{source.name}: REFSV is read, and not REFSYS. To be sure, give the record's `column`.")
    if name or heading == "REFSV" or len({each.sv[0] for each in tracks}) != 1:
        sv = _choose_clock(source, "CGGTTS", {each.sv for each in tracks}, name)
        tracks = [each for each in tracks if each.sv == sv]
    signal = best_signal((each.signal, each.start_gps_s) for each in tracks)
    if unused := sorted({each.signal for each in tracks} - {signal}):
        warn(f"{source.name}: the tracks of {signal} are read, and not those of {', '.join(unused)}.")
    by_start = defaultdict(list)
    for each in (each for each in tracks if each.signal == signal):
        by_start[each.start_gps_s].append(each)
    values = []
    for own in by_start.values():
        known_ns = list(filter(math.isfinite, (getattr(each, _CGGTTS_COLUMNS[heading]) for each in own)))
        values.append(ClockValue(own[0].line, max(each.gps_s for each in own), f"{fmean(known_ns or [math.nan]):.4f}"))
    return values
