"""RINEX clock files of version 3.00 or 3.04, in GPS time."""

import itertools
import re
import textwrap
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np

from estimator.estimates import UNTIED_NS, Estimates
from estimator.files.rinex_codes import LABEL_COLUMNS, legend_lines
from estimator.observations import Observations
from estimator.support.timescale import GPS_EPOCH, gps_minus_utc_s
from estimator.version import __version__

DEFAULT_VERSION = "3.04"

_Record = tuple[str, str]  # a header line's content and its label


class _Layout(NamedTuple):
    """What differs between the versions, besides the column of the header's labels."""

    first_line: str  # up to the letter of the satellite system
    field_width: int  # of the program's and the agency's names
    date_format: str
    leap_label: str  # of GPS time minus UTC. In 3.04, LEAP SECONDS is TAI minus UTC.
    name_width: int
    codes_in_line: int
    value_gap: str


_LAYOUTS = {
    "3.00": _Layout(f"{'3.00':>9}{'':11}{'CLOCK DATA':20}", 20, "%Y%m%d %H%M%S UTC", "LEAP SECONDS", 4, 15, " "),
    "3.04": _Layout(f"{'3.04':21}{'C':21}", 21, "%Y%m%d  %H%M%S UTC", "LEAP SECONDS GNSS", 9, 16, "  "),
}


def clock_lines(
    observations: Observations, estimates: Estimates, satellites: dict[str, int], version: str = DEFAULT_VERSION
) -> Iterator[str]:
    """One file. `satellites` gives the index that each code stands for.

    A clock has no record until it is tied to system time. Periodic relativity is removed where it is known, because
    readers of precise clock files compute it from the orbit and add it themselves.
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
    """Calibrated stations are the reference clocks. Each station has a short unique name, followed by its label."""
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
    """Fortran's E19.12, whose mantissa starts with a zero."""
    digits, _, power = f"{abs(value_ns):.11E}".partition("E")
    if abs(value_ns) < 1e-60:
        return " 0.000000000000E+00"
    return f"{'-' if value_ns < 0 else ' '}0.{digits[0]}{digits[2:]}E{int(power) - 8:+03d}"
