"""Placing the readings of a clock record on an evenly spaced time grid."""

import math
import re
from contextlib import suppress
from decimal import Decimal
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from estimator.support.arrays import Flags, Floats, Ints
from estimator.support.errors import quote
from estimator.support.text import Source, parse_time
from estimator.support.timescale import DAY_S
from igps_sim.clocks.records.cells import (
    LONGEST_INTERVAL_S,
    SHORTEST_INTERVAL_S,
    CellType,
    Claim,
    Column,
    Statements,
    tag_unit_s,
)
from igps_sim.clocks.records.table import ColumnRoles
from igps_sim.scenario.clocks import Record

# --- Recovering the even sampling from time tags that are rounded, jittered or missing.


_WINDOW = 64  # rows over which the errors of tags average out
_LONGEST_SLIP = 4  # the most consecutive rows whose tags may be nearer to a neighbouring grid point
_MOST_MISPLACED = 0.2  # the largest fraction of such rows
_TAGGING_CLOCK_ERROR = 2e-4  # the fractional frequency error of a free-running computer clock


class TimeGrid(NamedTuple):
    place: Ints  # (row,) in intervals from the first row
    interval_s: float


def fit_grid(time_s: Floats, in_days: bool, coarse_allowed: bool) -> TimeGrid | None:
    """Fit an even grid to sorted time tags, or return None if none fits.

    Tags repeat if they are coarser than the interval, but also if the file holds two channels. Repeats are therefore
    accepted only with `coarse_allowed`, or for tags in days.
    """
    steps_s = np.diff(time_s)
    rows = np.arange(len(time_s))
    if not (steps_s > 0.0).any():
        return None
    typical_s = float(np.median(steps_s[steps_s > 0.0]))
    usual_s = steps_s[np.abs(steps_s / typical_s - 1.0) < 0.5]
    interval_s = float(usual_s.mean()) if len(usual_s) else typical_s
    # Rounding to a coarse unit makes steps of two sizes, in a pattern far more regular than that of gaps.
    span = min(_WINDOW, len(steps_s) // 2)
    tick_s = float(steps_s[steps_s > 0.0].min())
    spans_s = time_s[span:] - time_s[:-span] if span else steps_s
    regular = np.abs(spans_s - np.median(spans_s)) < 1.05 * tick_s
    mean_s = float(spans_s[regular].mean()) / max(span, 1) if regular.any() else interval_s
    if (
        mean_s < 0.9 * tick_s
        and np.mean(steps_s == 0.0) > 0.1
        and np.ptp(time_s - _fitted_line(rows, time_s)) < tick_s + mean_s
    ):
        return _rounded_grid(rows, time_s) if coarse_allowed or in_days else None
    if mean_s > 1.08 * interval_s or interval_s > 1.08 * mean_s:
        is_round = in_days or abs(mean_s / float(f"{mean_s:.2g}") - 1.0) < 0.003
        if is_round and mean_s > tick_s and _is_rounding(time_s, mean_s, tick_s, span):
            interval_s = mean_s
    place = _places(time_s, interval_s)
    if place is not None and np.ptp(place):  # repeat with the interval fitted to those places
        place = _places(time_s, float(np.polyfit(place, time_s, 1)[0]))
    return None if place is None else _rounded_grid(place, time_s)


def _fitted_line(place: Ints, time_s: Floats) -> Floats:
    return np.polyval(np.polyfit(place, time_s, 1), place)


def _is_rounding(time_s: Floats, interval_s: float, tick_s: float, span: int) -> bool:
    """Whether the tags typically stay within one `tick_s` of an even grid, over each `span` rows."""
    off_s = time_s - interval_s * np.arange(len(time_s))
    return bool(np.median(np.ptp(off_s[: len(off_s) // span * span].reshape(-1, span), axis=1)) < 1.05 * tick_s)


def _places(time_s: Floats, interval_s: float) -> Ints | None:
    """The grid point of each tag, or None if too many tags are far from a grid with this interval."""
    turns = (time_s - time_s[0]) / interval_s
    if turns[-1] > 1e12:
        return None
    # The grid's phase is tracked along the record, because the clock that made the tags may wander.
    phasor = np.exp(1j * math.tau * turns)
    local = uniform_filter1d(phasor.real, _WINDOW) + 1j * uniform_filter1d(phasor.imag, _WINDOW)
    skipped = np.round(turns - np.unwrap(np.angle(local)) / math.tau).astype(np.int64) - np.arange(len(turns))
    # A gap shifts every later tag, whereas a late tag shifts only itself.
    lasting = median_filter(skipped, 2 * _LONGEST_SLIP + 1, mode="nearest")
    settled = np.minimum.accumulate(lasting[::-1])[::-1]
    too_many_rows = uniform_filter1d((lasting != settled).astype(float), _WINDOW // 4).max() > 0.99
    if too_many_rows or np.mean(skipped != settled) > _MOST_MISPLACED:
        return None
    for _ in range(_LONGEST_SLIP):  # a late tag near a gap moves the median's edge, so this moves it back
        padded = np.pad(settled, 1, mode="edge")
        settled = np.maximum.accumulate(np.where((skipped == padded[:-2]) | (skipped == padded[2:]), skipped, settled))
    return np.arange(len(turns)) + settled - settled[0]


def _rounded_grid(place: Ints, time_s: Floats) -> TimeGrid:
    """The grid, with its interval rounded as far as the scatter of the tags allows."""
    interval_s = float(np.polyfit(place, time_s, 1)[0])
    tolerance = max(2.0 * float(np.ptp(time_s - _fitted_line(place, time_s)) / np.ptp(time_s)), _TAGGING_CLOCK_ERROR)
    return TimeGrid(place, rounded_within(interval_s, min(tolerance, 0.01) * interval_s))


def rounded_within(value: float, tolerance: float) -> float:
    """The period nearest to a round number, or to a round rate, that is within `tolerance` of `value`."""
    for digits in range(1, 6):
        for near in (float(f"{value:.{digits}g}"), 1.0 / float(f"{1.0 / value:.{digits}g}")):
            if abs(near - value) <= tolerance:
                return near
    return value


# --- Gap markers, phase wraps and jumps. Certain cases are repaired, and the others give a warning.


_FAR_SIGMAS = 8.0
_SIGMAS_AT_90_PERCENT = 1.645
_STABLE32_ZERO = 1e-99


def robust_sigma(values: Floats) -> float:
    """A robust σ about the median. It tolerates a few outliers, and readings that mostly repeat."""
    if not len(values):
        return 0.0
    sizes = np.abs(values - np.median(values))
    return float(np.percentile(sizes, 90) / _SIGMAS_AT_90_PERCENT or np.percentile(sizes, 99.5))


def find_markers(values: Floats, is_phase: bool, stable32: bool) -> Flags:
    """Flag the values that mark a missing reading: a zero, −1 or a row of nines that is far from its neighbours."""
    marked = np.isnan(values)
    size = np.abs(values)
    nines = 1.0 - size / 10.0 ** np.ceil(np.log10(np.maximum(size, 1.0)))
    # These are values such as 99 and 9999.9, which are one unit in the last digit below a power of ten.
    is_nines = (size >= 99.0) & np.isclose(
        np.log10(np.maximum(nines, 1e-20)) % 1.0 + 0.5, [[0.5], [1.5]], atol=1e-3
    ).any(0)
    suspect = ~marked & ((size <= _STABLE32_ZERO) | (values == -1.0) | (is_nines & (nines > 0.0) & (nines < 0.02)))
    good = np.flatnonzero(~marked & ~suspect)
    rows = np.flatnonzero(suspect)
    if len(good) < 3 or not len(rows):
        return marked
    steps = np.diff(values[good]) / np.diff(good)
    slope = float(np.median(steps)) if is_phase else 0.0
    after = np.searchsorted(good, rows)
    far = np.ones(len(rows), bool)
    limit = _FAR_SIGMAS * _spread(values[good], steps)
    for near in (good[np.maximum(after - 1, 0)], good[np.minimum(after, len(good) - 1)]):
        far &= np.abs(values[rows] - values[near] - slope * (rows - near)) > limit * np.sqrt(np.abs(rows - near))
    marked[rows[far]] = True
    # If readings hardly ever repeat, an exact zero is a marker. However, phase may really start and end at zero.
    zero = values == 0.0
    zero[[0, -1]] &= not is_phase
    most_alike = np.unique(values[good], return_counts=True)[1]
    if stable32 or (len(most_alike) > len(good) / 2 and (zero.sum() > 3 * most_alike.max() or most_alike.max() == 1)):
        marked |= zero
    return marked


def _spread(values: Floats, steps: Floats) -> float:
    """The noise from one reading to the next. It is at least the resolution of the readings."""
    levels = np.diff(np.unique(values))
    return max(robust_sigma(steps), float(levels.min()) if len(levels) else 0.0)


def unwrap(phase: Floats, place: Floats) -> tuple[Floats, Ints, float]:
    """Unwrap phase that is known only within one period. Returns the phase, the rows that wrapped, and the period."""
    steps = np.diff(phase)
    reach = float(np.ptp(phase))
    excess = steps - np.median(steps / np.diff(place)) * np.diff(place)
    large = np.abs(excess) > reach / 2.0
    adjacent = np.diff(place) < 1.5
    none = (phase, np.zeros(0, np.int64), 0.0)
    if not large.any() or not (adjacent & ~large).any():
        return none
    excess -= np.median(excess[adjacent & ~large]) * np.diff(place)  # frequent wraps bias the first median
    sizes = np.abs(excess[large & adjacent] if (large & adjacent).any() else excess[large])
    tolerance = _FAR_SIGMAS / 2.0 * robust_sigma(excess[adjacent & ~large]) + 1e-9 * reach
    period = rounded_within(float(np.median(sizes)), tolerance / np.sqrt(len(sizes)))
    turns = np.round(excess / period)
    if period < 10.0 * tolerance or np.abs(sizes - period).max() > 2.0 * tolerance or reach > period + tolerance:
        return none
    # A single step in a quiet record also spans its whole range. A wrap differs in that it recurs, or in that the phase
    # stays within a counter's window.
    in_window = any(low <= phase.min() and phase.max() <= low + period for low in (0.0, -period / 2.0, -period))
    if not (in_window or np.ptp(np.cumsum(np.append(0.0, turns))) > 1):
        return none
    return phase - period * np.cumsum(np.append(0.0, turns)), np.flatnonzero(turns) + 1, period


def find_jumps(values: Floats, place: Floats, is_phase: bool) -> tuple[Ints, Floats]:
    """The first row of each jump far beyond the record's own noise, and its size in σ."""
    changes = np.diff(np.diff(values) / np.diff(place)) if is_phase else np.diff(values)
    sigma = max(robust_sigma(changes), 4.0 * np.spacing(np.abs(values).max()))
    sigmas = np.abs(changes - np.median(changes)) / sigma
    far = np.flatnonzero(sigmas > _FAR_SIGMAS)
    firsts = far[np.diff(far, prepend=-9) > 2]
    return firsts + 1 + is_phase, sigmas[firsts]


def filled_frequency(frequency: Floats, place: Ints) -> Floats:
    """Fill each gap with the mean of as many readings on each side. Holding one noisy reading would step the phase."""
    whole = np.empty(place[-1] + 1)
    sums = np.append(0.0, np.cumsum(frequency))
    missing = np.diff(place) - 1
    after = np.flatnonzero(missing) + 1
    first = np.maximum(after - missing[after - 1], 0)
    stop = np.minimum(after + missing[after - 1], len(frequency))
    absent = np.ones(len(whole), bool)
    absent[place] = False
    whole[place] = frequency
    whole[absent] = np.repeat((sums[stop] - sums[first]) / (stop - first), missing[after - 1])
    return whole


# --- Converting a record's time tags to seconds.


FORMER_DEFAULT_S = 1.0  # release 0.1.0 stored this interval in every scenario that gave none
_UNITS_S = {"seconds": 1.0, "days": DAY_S, "ms": 1e-3, "minutes": 60.0, "hours": 3600.0, "µs": 1e-6, "ns": 1e-9}
_DAY_RANGES = [(36204.0, 70000.0), (2436204.0, 2470000.0)]  # MJD and JD, from 1958 to 2050
_UNIX_S = (3e8, 4e9)
_BEST_DAILY_ADEV = 1e-16
_OF_TWO_FIELDS_S = (1.0, 60.0, 3600.0)  # the units that can say what a time such as 10:42 means
_TIME_OF_DAY = re.compile(r"(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(am|pm)?\s*(?:z|utc|gmt)?", re.IGNORECASE)
_SLASHED = re.compile(r"^(\d\d?)[/-](\d\d?)[/-](?:(\d\d)|)(\d\d)(?!\d)")


class UnitEvidence(NamedTuple):
    """Evidence about the unit of time tags that are plain numbers."""

    given_unit_s: float | None  # by the scenario
    noted_unit_s: float | None  # by the file's notes
    interval_s: float | None  # from the file or the scenario
    phase_step_s: float | None  # the noise from one reading to the next, if they are phase


def read_tags(columns: list[Column], evidence: UnitEvidence) -> tuple[Floats, float]:
    """The time tags in seconds from an arbitrary origin, and the unit in which they were written.

    Of several columns, the finest is used. If it restarts each day or week, the column of days or weeks is added.
    """
    finest = max(columns, key=lambda column: len(set(column.cells)))
    if finest.content is CellType.TIME:
        return _calendar_s(finest, evidence), 1.0
    values, in_cells = finest.numbers()
    for row in np.flatnonzero(np.isnan(values))[:1]:
        raise finest.fault(row, "is in the column of the times, but is not a time.")
    own_s = in_cells.size if in_cells and in_cells.of == "time" else tag_unit_s(finest.heading)
    if evidence.given_unit_s and own_s not in (None, evidence.given_unit_s):
        finest.warn(0, "the file's unit of time differs from the scenario's `time_unit`. The scenario's is used.")
    unit_s = evidence.given_unit_s or own_s
    for coarse in columns:
        period_s = tag_unit_s(coarse.heading) or 0.0
        within_s = values * (unit_s or 1.0)
        is_whole = coarse is not finest and period_s >= DAY_S and np.all(coarse.values % 1.0 == 0.0)
        if is_whole and np.all((within_s >= 0.0) & (within_s <= period_s)):
            return coarse.offsets() * period_s + within_s, 1.0
    unit_s = unit_s or _unit_s(finest, values, evidence)
    return finest.offsets() * unit_s + (_restarts_s(values) if unit_s == 1.0 else 0.0), unit_s


def _restarts_s(time_s: Floats) -> Floats:
    """The offsets that make seconds of the day, or of the week, continuous where they restart from zero."""
    falls_s = -np.diff(time_s, prepend=time_s[0])
    for period_s in (DAY_S, 7.0 * DAY_S):
        if time_s.min() >= 0.0 and time_s.max() <= period_s and (falls_s > 0.9 * period_s).any():
            return period_s * np.cumsum(falls_s > period_s / 2.0)
    return np.zeros(len(time_s))


def _calendar_s(column: Column, evidence: UnitEvidence) -> Floats:
    first = _TIME_OF_DAY.fullmatch(column.cells[0])
    if evidence.given_unit_s and not (first and not first[3] and evidence.given_unit_s in _OF_TWO_FIELDS_S):
        column.warn(0, f"`time_unit` has no effect on times such as {quote(column.cells[0])}. Remove it.")
    if first:
        time_s = np.array([_time_of_day_s(column, row) for row in range(len(column.cells))])
        if not (first[3] or first[4] or evidence.interval_s or evidence.given_unit_s):
            column.guess(f"times such as {quote(first[0])} are read as hours and minutes", "`time_unit`: min or s")
        time_s /= 60.0 if evidence.given_unit_s == 1.0 and not first[3] else 1.0
        return time_s + _restarts_s(time_s)
    readings = []
    for month, day in ((1, 2), (2, 1)) if _SLASHED.match(column.cells[0]) else ():
        with suppress(ValueError):
            readings.append(_parsed_s(column, [_in_iso_order(cell, month, day) for cell in column.cells]))
    # Only differences matter, and the right order of day and month gives the shorter span.
    return min(readings, key=lambda time_s: float(np.ptp(time_s))) if readings else _parsed_s(column, column.cells)


def _in_iso_order(cell: str, month: int, day: int) -> str:
    return _SLASHED.sub(lambda date: f"{date[3] or 20}{date[4]}-{date[month]}-{date[day]}", cell)


def _parsed_s(column: Column, cells: list[str]) -> Floats:
    time_s = np.empty(len(cells))
    for row, cell in enumerate(cells):
        try:
            time_s[row] = parse_time(cell)
        except ValueError as error:
            raise column.source.error(f"{error}.", int(column.lines[row])) from None
    return time_s


def _time_of_day_s(column: Column, row: int) -> float:
    match = _TIME_OF_DAY.fullmatch(column.cells[row])
    if not match:
        raise column.fault(row, "is not a time of day, but the other time tags are.")
    hour = float(match[1]) % 12 + 12 * (match[4].lower() == "pm") if match[4] else float(match[1])
    return 3600.0 * hour + 60.0 * int(match[2]) + float((match[3] or "0").replace(",", "."))


def _unit_s(column: Column, values: Floats, evidence: UnitEvidence) -> float:
    """The unit of tags that are plain numbers. A warning is given unless a note, an interval or a date settles it."""
    steps = np.diff(np.unique(values))
    step = float(np.mean(steps[steps < 2.5 * np.median(steps)])) if len(steps) else 1.0
    dated = any(lowest <= values.min() and values.max() <= highest for lowest, highest in _DAY_RANGES)
    if evidence.noted_unit_s and (dated or evidence.noted_unit_s != DAY_S or values.max() < _DAY_RANGES[0][0]):
        return evidence.noted_unit_s
    interval_s = evidence.interval_s or 0.0
    fitting = [name for name, unit_s in _UNITS_S.items() if abs(step * unit_s - interval_s) < 0.02 * interval_s]
    if fitting and (interval_s != FORMER_DEFAULT_S or (fitting == ["seconds"] and not dated)):
        return _UNITS_S[fitting[0]]
    counts_rows = step == 1.0 and len(steps) > 0.9 * len(values) and all(map(str.isdigit, column.cells))
    if counts_rows and interval_s not in (0.0, FORMER_DEFAULT_S):
        return interval_s
    for unit_s in (1.0, 1e-3, 1e-6, 1e-9):
        # With larger steps it is a millisecond counter.
        if _UNIX_S[0] < values[0] * unit_s < _UNIX_S[1] and (unit_s < 1.0 or step < 900.0):
            return unit_s
    minutes = step * DAY_S / 60.0
    odd_in_seconds = abs(step / float(f"{step:.2g}") - 1.0) > 2e-3
    like_days = odd_in_seconds and step < 0.1 and abs(minutes / max(round(minutes), 1) - 1.0) < 2e-3
    like_days |= step < 0.9 * SHORTEST_INTERVAL_S
    if dated and like_days:
        return DAY_S
    if dated and not fitting and evidence.phase_step_s is None:
        raise column.fault(0, "may be seconds or a Julian day. Give the record's `time_unit` or `interval_s`.")
    # A Julian day looks like a second of the day. It is a day unless that would make the clock implausibly stable.
    like_days |= dated and (evidence.phase_step_s or 0.0) > _BEST_DAILY_ADEV * step * DAY_S
    name = fitting[0] if fitting else "days" if like_days else "seconds"
    column.guess(f"values such as {quote(column.cells[0])} are read as times in {name}", "`time_unit` or `time_column`")
    return _UNITS_S[name]


# --- When each reading of a record was taken: from its tags, its counter, its header or the scenario.


ASSUMED = "assumed"
_SAME_INTERVAL = 0.01


class Sampling(NamedTuple):
    rows: Ints  # the rows of the file, in order of time and without repeats
    place: Floats  # each row's time in intervals from the first; whole numbers unless the sampling is uneven
    interval_s: float
    origin: str  # where the interval came from
    tagged_place: Floats | None = None  # the same as `place`, but exactly as the tags give it

    @property
    def is_even(self) -> bool:
        return bool(np.all(self.place % 1.0 == 0.0))


def find_sampling(
    roles: ColumnRoles, values: Floats, phase_scale: float | None, stated: Statements, record: Record
) -> Sampling:
    """`values` are NaN where there is no reading. `phase_scale` turns them into seconds, if they are phase."""
    source = roles.reading.source
    given_s = record.interval_s
    explicit = [each for each in stated.intervals_s if each.explicit]
    claims = explicit or stated.intervals_s
    if not roles.times:
        return Sampling(np.arange(len(values)), _counted(roles), *_stated_interval_s(source, claims, given_s))
    readings = values[np.isfinite(values)]
    step_s = None if phase_scale is None else phase_scale * robust_sigma(np.diff(readings, 2)) / np.sqrt(2.0)
    stated_s = claims[0].value if claims and given_s in (None, FORMER_DEFAULT_S) else given_s
    evidence = UnitEvidence(tag_unit_s(record.time_unit or ""), stated.tag_unit_s, stated_s, step_s)
    sampling = _on_grid(roles, values, *read_tags(roles.times, evidence), stated_s)
    apart = f"its times are {sampling.interval_s:g} s apart"
    if not SHORTEST_INTERVAL_S <= sampling.interval_s <= LONGEST_INTERVAL_S:
        raise roles.times[0].fault(0, f"is read as a time, and {apart}. Give the record's `time_unit`.")
    if given_s and differ(sampling.interval_s, given_s):
        if given_s != FORMER_DEFAULT_S:
            raise source.error(f"{apart}, but the scenario says `interval_s: {given_s:g}`. Correct one of them.")
        source.warn(f"{apart}, but the scenario says `interval_s: 1`. The file's times are used.")
    if explicit and all(differ(sampling.interval_s, each.value) for each in explicit):
        source.warn(
            f"the file says {quote(explicit[0].text)}, but {apart}. The file's times are used.", explicit[0].line
        )
    return sampling


def differ(one_s: float, other_s: float) -> bool:
    return abs(one_s / other_s - 1.0) > _SAME_INTERVAL


def _stated_interval_s(source: Source, claims: list[Claim[float]], given_s: float | None) -> tuple[float, str]:
    """The interval of a record that has no time tags, and where it came from."""
    if not claims or (given_s and not all(differ(each.value, given_s) for each in claims)):
        return (given_s, "from the scenario") if given_s else (1.0, ASSUMED)
    first = claims[0]
    if given_s:
        file_wins = given_s == FORMER_DEFAULT_S and first.explicit
        conflict = f"the file says {quote(first.text)}, but the scenario says `interval_s: {given_s:g}`"
        source.warn(
            f"{conflict}. It is read at {first.value if file_wins else given_s:g} s. Correct one of them.", first.line
        )
        if not file_wins:
            return given_s, "from the scenario"
    for other in [each for each in claims if differ(each.value, first.value)][:1]:
        both = f"{quote(first.text)} gives {first.value:g} s, and {quote(other.text)} {other.value:g} s"
        raise source.error(f"{both}. Give the record's `interval_s`.", other.line)
    return first.value, f"from line {first.line}"


def _counted(roles: ColumnRoles) -> Floats:
    """The place of each row, from its counter.

    A skip means missing readings. A regular stride or a restart does not.
    """
    counted = np.diff(roles.counter.numbers()[0]) if roles.counter else np.ones(len(roles.reading.cells) - 1)
    stride = np.nanmedian(counted) if np.isfinite(counted).any() else 0.0
    steps = np.where(counted > stride, np.round(counted / stride), 1.0) if stride > 0.0 else np.ones(len(counted))
    return np.append(0.0, np.cumsum(steps))


def _without_repeats(column: Column, values: Floats, time_s: Floats) -> Ints:
    """The rows in order of time, without exact duplicates."""
    rows = np.arange(len(time_s))[:: 1 if time_s[-1] >= time_s[0] else -1]
    rows = rows[np.argsort(time_s[rows], kind="stable")]
    again = np.flatnonzero(np.diff(time_s[rows]) == 0.0) + 1
    # If repeated tags have different readings, the tags are coarse, and equal readings are not duplicates either.
    if not len(again) or (np.abs(values[rows[again]] - values[rows[again - 1]]) > 0.0).any():
        return rows
    column.warn(rows[again[0]], f"this row repeats the time of another. Number of such rows dropped: {len(again):,}.")
    return np.delete(rows, again - np.isnan(values[rows[again - 1]]))


def _on_grid(roles: ColumnRoles, values: Floats, time_s: Floats, unit_s: float, stated_s: float | None) -> Sampling:
    column = roles.reading
    rows = _without_repeats(column, values, time_s)
    time_s = time_s[rows] - time_s[rows[0]]
    mean_s = time_s[-1] / max(len(rows) - 1, 1)
    grid = fit_grid(time_s, unit_s > 1.0, coarse_allowed=bool(stated_s and abs(mean_s / stated_s - 1.0) < 0.1))
    if grid and not (roles.exact_times and np.abs(time_s / grid.interval_s - grid.place).max() > _SAME_INTERVAL):
        interval_s = stated_s if stated_s and not differ(grid.interval_s, stated_s) else grid.interval_s
        return Sampling(rows, grid.place.astype(float), interval_s, "from its times", time_s / interval_s)
    for row in np.flatnonzero(np.diff(time_s) == 0.0)[:1]:
        raise column.source.error(
            f"this row has the same time as line {column.lines[rows[row]]}, but a different value, "
            f"{quote(column.cells[rows[row + 1]])}. If the times are rounded, give the record's `interval_s`.",
            int(column.lines[rows[row + 1]]),
        )
    interval_s = float(np.median(np.diff(time_s))) if len(rows) > 1 else 1.0
    return Sampling(rows, time_s / interval_s, interval_s, "the median of uneven times", time_s / interval_s)


# --- Records that hold the time of each pulse. A pulse's phase is its distance from a whole number of periods.


_RATE_ERROR = 1e-4  # the fractional frequency error of the worst crystal


def phase_of_pulses(column: Column, values: Floats, unit_s: float, sampling: Sampling) -> tuple[Floats, Sampling]:
    """Convert pulse timestamps to phase. Readings that are not timestamps are returned unchanged.

    Whole periods are subtracted in decimal arithmetic, because a float holds only 16 digits of a timestamp.
    """
    rows = sampling.rows[np.isfinite(values[sampling.rows])]
    step_s = unit_s * float(np.median(np.diff(values[rows])))
    agrees = not differ(step_s, sampling.interval_s)
    is_open = sampling.interval_s == FORMER_DEFAULT_S and sampling.tagged_place is None
    if not (agrees or (is_open and 0.9 * SHORTEST_INTERVAL_S < step_s < LONGEST_INTERVAL_S)):
        return values, sampling
    period_s = rounded_within(step_s, _RATE_ERROR * step_s)
    period = Decimal(repr(period_s)) / Decimal(repr(unit_s))
    steps = [later - earlier for earlier, later in pairwise(column.decimals(rows))]
    counts = [round(step / period) for step in steps]
    excess = np.array([float(step - count * period) for step, count in zip(steps, counts, strict=True)])
    if np.median(np.abs(excess)) > 10.0 * _RATE_ERROR * float(period):
        return values, sampling
    if not (agrees and sampling.origin != ASSUMED) and "stamp" not in column.heading.lower():
        column.guess(f"its values are read as the times of pulses {period_s:g} s apart", "`interval_s`")
    for row in rows[1:][np.less(counts, 1)][:1]:
        column.warn(row, "this timestamp is no later than the previous one, but it is read as the next pulse.")
    phase = np.full(len(values), np.nan)
    phase[rows] = np.append(0.0, np.cumsum(excess))
    place = np.append(0.0, np.cumsum(np.maximum(np.array(counts, float), 1.0)))
    return phase, Sampling(rows, place, period_s, "from its timestamps")
