"""Measured clock records, read and replayed."""

import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from estimator.arrays import Floats
from estimator.errors import warn
from estimator.files.tables import Table, column_key, split_line
from estimator.files.text import Source
from estimator.timescale import DAY_S
from igps_sim.scenario.clocks import Record

_FEWEST_VALUES = 16
_DATA_LINE = re.compile(r"""\s*["']?[+\-−]?[.,]?\d(?:[^a-zA-Z]|[eEdDTZ]|UTC)*(?:[,;\t|].*)?$""")
_TIME_HEADING = re.compile(r"(time|timestamp|t|utc|date|datetime|epoch|mjd|elapsed|seconds)(_|$)")
_VALUE_HEADING = re.compile(r"(phase|freq|fractional|value|offset|[xyf](_|$))")
_KINDS = {"frequency_hz": "frequency_hz", "freq_hz": "frequency_hz", "fractional_frequency": "fractional_frequency",
          "phase_s": "phase_s", "phase_ns": "phase_ns"}  # fmt: skip
_SECONDS_PER = {
    "mjd": DAY_S,
    "days": DAY_S,
    "d": DAY_S,
    "h": 3600.0,
    "hours": 3600.0,
    "min": 60.0,
    "ms": 1e-3,
}


@dataclass(frozen=True)
class MeasuredClock:
    """Evenly spaced phase. The mean frequency, which is the counter's set-up as much as the clock, is removed."""

    phase_ns: Floats
    interval_s: float

    @property
    def span_s(self) -> float:
        return (len(self.phase_ns) - 1) * self.interval_s

    def replay_ns(self, time_s: Floats) -> Floats:
        """Past its end the record's frequency is played backwards, then forwards, so nothing jumps."""
        turn, within_s = np.divmod(time_s, self.span_s)
        backwards = turn % 2 == 1
        at_s = np.where(backwards, self.span_s - within_s, within_s)
        phase_ns = np.interp(at_s / self.interval_s, np.arange(len(self.phase_ns)), self.phase_ns)
        phase_ns[backwards] *= -1.0
        return phase_ns - phase_ns[0]


@lru_cache(maxsize=8)
def read_record(source: Source, record: Record) -> MeasuredClock:
    table, time_column, value_column = _find_table(source)
    values = table.numbers(value_column, 1e15)
    time_s = np.arange(len(table)) * record.interval_s
    if time_column:
        time_s = _times_s(table, time_column)
        order = np.argsort(time_s, kind="stable")
        time_s, values, lines = time_s[order], values[order], table.lines[order]
        again = np.flatnonzero(np.diff(time_s) == 0.0) + 1
        for row in again[np.abs(values[again] - values[again - 1]) > 0.0][:1]:
            raise source.error(f"the same time as line {lines[row - 1]}, with another value.", int(lines[row]))
        time_s, values = np.delete(time_s, again), np.delete(values, again)
    have = np.isfinite(values)
    if have.sum() < _FEWEST_VALUES:
        raise source.error(f"a clock record needs at least {_FEWEST_VALUES} values, and this has {have.sum()}.")
    interval_s = float(np.median(np.diff(time_s)))
    time_s, values = time_s[have] - time_s[have][0], values[have]
    count = round(time_s[-1] / interval_s) + 1
    if not _FEWEST_VALUES <= count <= 2 * len(values):
        raise source.error(
            "more than half of the record is gaps, or its times are very uneven. Use its longest even part."
        )
    if count > len(values):
        warn(f"{source.name}: {count - len(values):,} missing values are interpolated.")
    kind = _kind(source, record, value_column, values)
    centre = float(np.median(values))
    values = np.interp(np.arange(count) * interval_s, time_s, values - centre)
    if kind.startswith("phase"):
        frequency = np.diff(values) / interval_s * (1e-9 if kind == "phase_ns" else 1.0)
    else:
        frequency = values / (centre if kind == "frequency_hz" else 1.0)
    frequency -= frequency.mean()
    if np.abs(frequency).max() > 1e-5:
        raise source.error(
            f"read as {kind}, the fractional frequency swings by {np.abs(frequency).max():.1e}, which no clock does. "
            "Check the record's `kind`, and look for a damaged value."
        )
    return MeasuredClock(np.concatenate([[0.0], np.cumsum(frequency)]) * interval_s * 1e9, interval_s)


def _kind(source: Source, record: Record, heading: str, values: Floats) -> str:
    in_hertz = np.median(values) > 1e3 and np.subtract(*np.percentile(values, [99, 1])) < 1e-5 * np.median(values)
    kind = record.kind or _KINDS.get(heading) or ("frequency_hz" if in_hertz and "phase" not in heading else None)
    if record.kind and _KINDS.get(heading, kind) != kind:
        raise source.error(f"its column is headed {heading}, but the scenario says `kind: {kind}`. Correct one.")
    if kind is None or (kind == "frequency_hz" and np.median(values) < 1e3):
        raise source.error(
            "cannot tell phase from frequency. Give the record's `kind`: phase_s, phase_ns, fractional_frequency, "
            "or frequency_hz for whole readings such as 10000000.12."
        )
    return kind


def _times_s(table: Table, column: str) -> Floats:
    if re.search(r"\d:\d|\dT\d", table.labels(column)[1][0]):
        return table.times(column)
    times = table.numbers(column, 1e15)
    table.refuse(np.isnan(times), "the time is missing.")
    per = next((_SECONDS_PER[word] for word in column.split("_") if word in _SECONDS_PER), None)
    if per is None and 4e4 < times[0] < 1e5 and np.ptp(times) < 0.1 * len(times):
        if column != "0":
            per = 1.0 if column.endswith(("_s", "seconds")) else None
        if per is None:
            raise table.source.error("the times may be seconds or Julian days. Head the column time_s or mjd.")
    return np.round((times - times[0]) * (per or 1.0), 3 if per == DAY_S else 6)


def _find_table(source: Source) -> tuple[Table, str | None, str]:
    """The table, and the names of its time and value columns. A header is optional."""
    lines = re.sub(r'(?m)^[ \t"]*[#%].*$|[ \t]+(#.*)?$', "", source.text()).split("\n")
    first = next((index for index, line in enumerate(lines[:1000]) if _DATA_LINE.match(line)), None)
    if first is None:
        raise source.error("found no numbers. Give one value a line, or a time and a value.")
    sample = [line.strip() for line in lines[first : first + 200] if line.strip()]
    above = next((line for line in reversed(lines[:first]) if line.strip()), "")
    separator = next((mark for mark in ";\t|" if mark in sample[0]), None)
    if separator is None:
        spaced = " " in re.sub(r", +|(?<=-\d\d) (?=\d\d:)| UTC", "", sample[0])
        # "10000000,127" is one number with a decimal comma; "0,1e-9" over "1,2e-9" is a time and a value.
        leads = [re.fullmatch(r'"?([+-]?\d+),\d+([eE][+-]?\d+)?"?', line) for line in sample]
        one_number = all(leads) and np.any(np.diff([int(lead[1]) for lead in leads if lead]) <= 0)
        separator = " " if spaced else ";" if one_number or "," not in sample[0] else ","
    width = len(split_line(sample[0], separator))
    headings = [column_key(cell) for cell in split_line(above, separator)]
    if len(headings) != width or len(set(headings)) < width or not any(map(_VALUE_HEADING.match, headings)):
        timed = len(headings) == width == 2 and _TIME_HEADING.match(headings[0]) and headings[0] != headings[1]
        headings = headings if timed else [str(index) for index in range(width)]
    times = [name for name in headings if _TIME_HEADING.match(name) and "error" not in name] if width > 1 else []
    values = [name for name in headings if _VALUE_HEADING.match(name)]
    if width > 2 and len(values) != 1:
        raise source.error(f"cannot tell which of {width} columns is the clock. Head one phase_s, phase_ns, "
                           "frequency_hz or fractional_frequency.", first + 1)  # fmt: skip
    if not values:
        times, values = headings[:-1], headings[-1:]
    table = Table(source, "\n".join(lines[first:]), first + 1, separator, headings)
    return table, times[0] if times else None, values[-1]
