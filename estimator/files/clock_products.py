"""Standard clock products: reading one clock from a RINEX, SP3 or CGGTTS file, and writing RINEX clock files."""

import itertools
import math
import re
import textwrap
import zlib
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import numpy as np

from estimator.estimates import UNTIED_NS, Estimates
from estimator.files.cggtts import best_signal, is_cggtts, read_cggtts
from estimator.observations import Observations
from estimator.support.errors import quote, suggest, warn
from estimator.support.text import Source
from estimator.support.timescale import GPS_EPOCH, gps_from_utc, gps_minus_utc_s
from estimator.version import __version__

# --- Reading one clock from a RINEX clock file (2.00 to 3.04), an SP3 file (a to d) or a CGGTTS file.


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
    """Read one clock, or return None if the file has none of these formats. `name` chooses among several clocks."""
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
        remedy = "Remove it, and choose the clock with the record's `satellite`."
        source.warn(f"`column: {column}` has no effect on this {form} file. {remedy}")


def _choose_clock(source: Source, form: str, names: Collection[str], name: str | None) -> str:
    """Choose the requested clock among the `names` that the file holds. `form` names the format in errors."""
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
    """An epoch in seconds.

    Second 60, minute 60 and hour 24 are accepted, because some writers round without carrying.
    """
    year, month, day, hour, minute = map(int, epoch["minute"].split())
    second = float(epoch["second"])
    try:
        if hour > 24 or minute > 60 or second >= 61.0:
            raise ValueError("its hour, minute or second is out of range")
        start = datetime(year, month, day) + timedelta(hours=hour, minutes=minute)
        # Counting from the start of the minute makes second 60 a leap second where there is one.
        return second + (gps_from_utc(start) if scale in _WITH_LEAP_SECONDS else (start - GPS_EPOCH).total_seconds())
    except (OverflowError, ValueError) as error:
        written = quote(f"{epoch['minute']} {epoch['second']}")
        raise source.error(f"{written} is not a valid time: {error}.", line) from None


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
            system = code[0].strip() or "G"  # version a has only GPS, and no letter
            by_name[system + code[1:].replace(" ", "0")].append((number, time_s))
    if not by_name:
        raise source.error("this SP3 file has no position and clock records. Check that the file is complete.")
    if not any(line.startswith("EOF") for line in lines):
        source.warn("this SP3 file has no line EOF, and may be cut short.")
    records = by_name[_choose_clock(source, "SP3", by_name, name)]
    predicted = [number for number, _ in records if lines[number - 1][_SP3_PREDICTED] == "P"]
    if predicted:
        source.warn(f"{len(predicted):,} clock values are predictions, and are left out.", predicted[0])
    measured = [each for each in records if lines[each[0] - 1][_SP3_PREDICTED] != "P"]
    return [ClockValue(number, time_s, _sp3_clock(source, number, lines[number - 1])) for number, time_s in measured]


def _sp3_clock(source: Source, number: int, line: str) -> str:
    field = line[_SP3_CLOCK].strip()
    if not field or field.startswith(_SP3_ABSENT):
        return "NaN"
    if not re.fullmatch(r"[+-]?\d*\.\d{6}", field):
        raise source.error(f"{quote(field)} is not a clock value with six decimals in columns 47 to 60.", number)
    return field


def _cggtts_values(source: Source, text: str, name: str | None, column: str | None) -> list[ClockValue]:
    """Read REFSV or REFSYS of one satellite, or the mean REFSYS of all satellites in view."""
    tracks = read_cggtts(source, text).tracks
    if not tracks:
        raise source.error("this CGGTTS file holds no track.")
    heading = (column or ("REFSV" if name else "REFSYS")).upper()
    if heading not in _CGGTTS_COLUMNS:
        raise source.error(f"`column: {column}` is not a clock of a CGGTTS file. Give REFSV or REFSYS.")
    if name and not column:
        source.warn("the column REFSV is read, and not REFSYS. To be sure, give the record's `column`.")
    if name or heading == "REFSV" or len({each.sv[0] for each in tracks}) != 1:
        sv = _choose_clock(source, "CGGTTS", {each.sv for each in tracks}, name)
        tracks = [each for each in tracks if each.sv == sv]
    signal = best_signal((each.signal, each.start_gps_s) for each in tracks)
    if unused := sorted({each.signal for each in tracks} - {signal}):
        source.warn(f"the tracks of {signal} are read, and not those of {', '.join(unused)}.")
    by_start = defaultdict(list)
    for each in (each for each in tracks if each.signal == signal):
        by_start[each.start_gps_s].append(each)
    values = []
    for own in by_start.values():
        known_ns = list(filter(math.isfinite, (getattr(each, _CGGTTS_COLUMNS[heading]) for each in own)))
        values.append(ClockValue(own[0].line, max(each.gps_s for each in own), f"{fmean(known_ns or [math.nan]):.4f}"))
    return values


# --- Assigning each satellite a three-character code and a RINEX file.


LABEL_COLUMNS = {"3.00": 60, "3.04": 65}  # by version, the width of a header line before its label
RINEX_CODE = re.compile(r"[GRECJISL](?!00)[0-9]{2}")
_NUMBERS = 99  # the format has two digits
_LEGEND = re.compile(r"[A-Z](?!00)[0-9]{2} = SV")

Legend = tuple[str, ...]  # the lines of a satellite's header comment, without its code


class Place(NamedTuple):
    part: int  # the number of the file, from 1
    code: str


def file_name(part: int) -> str:
    return "estimates.clk" if part == 1 else f"estimates_{part}.clk"


def legend_lines(code: str, label: str, width: int) -> list[str]:
    return textwrap.wrap(ascii(f"{code} = SV {label}")[1:-1], width)


def assign_places(labels: Sequence[str], system: str, earlier_out: Path | None = None) -> list[Place]:
    """Choose a file and a code for each label.

    A label that is a RINEX code, or a number up to 99, keeps that code. Any other label keeps the place that it had in
    `earlier_out`. Otherwise its code follows from its spelling, so that it does not depend on the rest of the fleet.
    """
    own = {label: code for label in labels if (code := _own_code(label, system))}
    earlier = _earlier_places(labels, system, earlier_out) if earlier_out and len(own) < len(labels) else {}
    parts = -(-len(labels) // _NUMBERS)

    def precedence(label: str) -> tuple[bool, bool, bool]:
        return label not in earlier, label not in own, own.get(label) != label

    holders: dict[Place, str] = {}
    for label in sorted(labels, key=precedence):
        if label in own:
            first_part = earlier[label].part if label in earlier and earlier[label].code[1:] == own[label][1:] else 1
            choices: Iterator[Place] = (Place(part, own[label]) for part in itertools.count(first_part))
        else:
            choices = _choices(label, system, parts, earlier.get(label))
        holders[next(place for place in choices if place not in holders)] = label
    places = {label: place for place, label in holders.items()}
    for label, code in own.items():
        if places[label].part > parts and Place(1, code) in holders:
            holder = quote(holders[Place(1, code)])
            warn(
                f"SV {quote(label)} is written to {file_name(places[label].part)}, because SV {holder} already has "
                f"the code {code}."
            )
    return [places[label] for label in labels]


def _own_code(label: str, system: str) -> str | None:
    if RINEX_CODE.fullmatch(label):
        return label
    return f"{system}{int(label):02d}" if re.fullmatch("[1-9][0-9]?", label) else None


def _choices(label: str, system: str, parts: int, earlier: Place | None) -> Iterator[Place]:
    """The places for a label, best first. One of them is free, because `parts` files can hold the whole fleet."""
    if earlier:
        yield earlier
    digits = re.search("[0-9]{1,9}$", label)
    wanted = int(digits[0]) - 1 if digits else zlib.crc32(label.encode(errors="replace"))
    for miss in range(_NUMBERS):
        for part in range(1, parts + 1):
            yield Place(part, f"{system}{(wanted + miss) % _NUMBERS + 1:02d}")


def _earlier_places(labels: Sequence[str], system: str, folder: Path) -> dict[str, Place]:
    if not (folder / file_name(1)).is_file():
        warn(
            f"{folder}: this folder has no {file_name(1)}, so a satellite's RINEX code may differ from its code in "
            "that earlier run."
        )
    known: dict[Legend, Place] = {}
    for part in itertools.takewhile(lambda part: (folder / file_name(part)).is_file(), itertools.count(1)):
        for lines in _legends(folder / file_name(part)):
            known[_without_code(lines)] = Place(part, system + lines[0][1:3])
    # The earlier files may be of either version.
    legends = [
        (label, _without_code(legend_lines("L01", label, width)))
        for label in labels
        for width in LABEL_COLUMNS.values()
    ]
    return {label: known[legend] for label, legend in legends if legend in known}


def _without_code(lines: list[str]) -> Legend:
    return lines[0][3:], *lines[1:]


def _legends(path: Path) -> list[list[str]]:
    """The header's comments on each satellite. A long label takes several lines."""
    legends: list[list[str]] = []
    with path.open(encoding="ascii", errors="replace") as file:
        width = file.readline().find("RINEX VERSION / TYPE")
        for line in file:
            content = line[:width].rstrip()
            heading = line[width:].strip()
            if heading == "END OF HEADER":
                break
            if heading == "COMMENT" and _LEGEND.match(content):
                legends.append([content])
            elif heading == "COMMENT" and legends:
                legends[-1].append(content)
    return legends


# --- Writing RINEX clock files of version 3.00 or 3.04, in GPS time.


DEFAULT_VERSION = "3.04"

_Record = tuple[str, str]  # a header line's content and its label


class _RinexLayout(NamedTuple):
    """What differs between the versions, besides the column of the header's labels."""

    first_line: str  # up to the letter of the satellite system
    field_width: int  # of the program's and the agency's names
    date_format: str
    leap_label: str  # of GPS time minus UTC. In 3.04, LEAP SECONDS is TAI minus UTC.
    name_width: int
    codes_in_line: int
    value_gap: str


_LAYOUTS = {
    "3.00": _RinexLayout(f"{'3.00':>9}{'':11}{'CLOCK DATA':20}", 20, "%Y%m%d %H%M%S UTC", "LEAP SECONDS", 4, 15, " "),
    "3.04": _RinexLayout(f"{'3.04':21}{'C':21}", 21, "%Y%m%d  %H%M%S UTC", "LEAP SECONDS GNSS", 9, 16, "  "),
}


def clock_lines(
    observations: Observations, estimates: Estimates, satellites: dict[str, int], version: str = DEFAULT_VERSION
) -> Iterator[str]:
    """The lines of one file. `satellites` maps each code to its satellite's index.

    A clock has no record until it is observable. Periodic relativity is removed where it is known, because readers of
    precise clock files compute it from the orbit and add it themselves.
    """
    layout = _LAYOUTS[version]
    satellites = dict(sorted(satellites.items()))
    own = list(satellites.values())
    for content, label in _header(observations, satellites, version):
        yield f"{content:{LABEL_COLUMNS[version]}}{label}\n"
    gps_s = observations.start_gps_s + observations.time_s
    clocks_ns = estimates.bias_ns[:, own]
    if observations.relativity is not None:
        clocks_ns = clocks_ns - observations.relativity.at(gps_s)[:, own]
    for time_s, bias_ns, sigma_ns in zip(gps_s.tolist(), clocks_ns, estimates.sigma_ns[:, own], strict=True):
        instant = GPS_EPOCH + timedelta(seconds=time_s)
        epoch = f"{instant:%Y %m %d %H %M} {instant.second + instant.microsecond / 1e6:9.6f}"
        for code, bias, sigma in zip(satellites, bias_ns.tolist(), sigma_ns.tolist(), strict=True):
            if sigma < UNTIED_NS:
                values = f"{_seconds(bias)}{layout.value_gap}{_seconds(sigma)}"
                yield f"AS {code:{layout.name_width}} {epoch}  2   {values}\n"


def _header(observations: Observations, satellites: dict[str, int], version: str) -> list[_Record]:
    """The records that a file of analysed satellite clocks needs, in the specification's order."""
    layout = _LAYOUTS[version]
    width = LABEL_COLUMNS[version]
    codes = list(satellites)
    systems = sorted({code[0] for code in codes})
    remarks = [
        "Estimated signal time: clock plus L-band transmitter bias.",
        *_relativity_remarks(observations, satellites),
        "Observation codes and station coordinates are not known to the estimator, and are given as zero.",
        "Satellite codes stand for these SV labels:",
    ]
    comments = [line for remark in remarks for line in textwrap.wrap(remark, width)]
    comments += [
        line for code, own in satellites.items() for line in legend_lines(code, observations.satellites[own], width)
    ]
    program = f"igps-sim {__version__}"[:19].ljust(2 * layout.field_width)
    starts = range(0, len(codes), layout.codes_in_line)
    return [
        (layout.first_line + (systems[0] if len(systems) == 1 else "M"), "RINEX VERSION / TYPE"),
        (program + datetime.now(UTC).strftime(layout.date_format), "PGM / RUN BY / DATE"),
        *((line, "COMMENT") for line in comments),
        *((f"{system}{0:5d}", "SYS / # / OBS TYPES") for system in systems),
        ("   GPS", "TIME SYSTEM ID"),
        (f"{int(gps_minus_utc_s(np.array(observations.start_gps_s))):6d}", layout.leap_label),
        # Blank fields say that this program has applied no such correction.
        *((system, f"SYS / {kind} APPLIED") for kind in ("DCBS", "PCVS") for system in systems),
        (f"{1:6d}    AS", "# / TYPES OF DATA"),
        ("IGP  igps-sim clock estimator", "ANALYSIS CENTER"),
        *_station_records(observations, layout.name_width),
        (f"{len(codes):6d}", "# OF SOLN SATS"),
        *((" ".join(codes[start : start + layout.codes_in_line]), "PRN LIST") for start in starts),
        ("", "END OF HEADER"),
    ]


def _relativity_remarks(observations: Observations, satellites: dict[str, int]) -> list[str]:
    relativity = observations.relativity
    removed = [code for code, own in satellites.items() if relativity is not None and relativity.terms[own, :, 0].any()]
    as_measured = "They contain it only if the measurements did."
    if not removed:
        return [
            "Periodic relativity: none was given, so none is removed.",
            f"The clocks are as measured. {as_measured}",
        ]
    if len(removed) == len(satellites):
        return ["Periodic relativity: removed from every clock."]
    return [
        f"Periodic relativity: removed from {' '.join(removed)}.",
        f"None was given for the other clocks. {as_measured}",
    ]


def _station_records(observations: Observations, name_width: int) -> list[_Record]:
    """The header records of the stations, each with a short unique name. Calibrated stations are reference clocks."""
    names: dict[str, str] = {}
    for station in observations.stations:
        label = re.sub("[^0-9A-Za-z]", "_", station)
        numbered = (f"{label[: name_width - len(str(number))]}{number}" for number in itertools.count(2))
        choices = map(str.upper, itertools.chain([label[:name_width]], numbered))
        names[next(name for name in choices if name not in names)] = label
    fields = {
        station: f"{name:{name_width}} {label:20.20}"
        for station, (name, label) in zip(observations.stations, names.items(), strict=True)
    }
    references = [(fields[station], "ANALYSIS CLK REF") for station in fields if station in observations.calibrated]
    return [
        *([(f"{len(references):6d}", "# OF CLK REF"), *references] if references else []),
        (f"{len(fields):6d}    UNKNOWN", "# OF SOLN STA / TRF"),
        *((f"{field}{0:11d} {0:11d} {0:11d}", "SOLN STA NAME / NUM") for field in fields.values()),
    ]


def _seconds(value_ns: float) -> str:
    """The value in seconds, in Fortran's format E19.12, whose mantissa starts with a zero."""
    digits, _, power = f"{abs(value_ns):.11E}".partition("E")
    if abs(value_ns) < 1e-60:
        return " 0.000000000000E+00"
    return f"{'-' if value_ns < 0 else ' '}0.{digits[0]}{digits[2:]}E{int(power) - 8:+03d}"
