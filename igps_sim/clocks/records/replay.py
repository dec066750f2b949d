"""Measured clock records, read and replayed."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from estimator.files.clock_products import ClockSeries, read_clock_product
from estimator.files.text import Source
from estimator.support import limits
from estimator.support.arrays import Flags, Floats, Ints
from estimator.support.errors import quote, warn
from igps_sim.clocks.records.cells import Column, Holds
from igps_sim.clocks.records.columns import Roles, find_roles
from igps_sim.clocks.records.headings import names_interval
from igps_sim.clocks.records.kind import LARGEST_SWING, Kind, find_kind
from igps_sim.clocks.records.mending import filled_frequency, find_jumps, find_markers, noise_of, unwrap
from igps_sim.clocks.records.pulses import phase_of_pulses
from igps_sim.clocks.records.sampling import ASSUMED, Sampling, find_sampling
from igps_sim.clocks.records.sheet import Sheet, read_sheet, require_at_most, warn_of_lost_rows
from igps_sim.clocks.records.statements import Statements, read_statements
from igps_sim.scenario.record import Record

_FEWEST_VALUES = 16  # to judge a table's layout and noise by
_FEWEST_IN_NAMED_FORMAT = 8
_JUMPS_NAMED = 3


@dataclass(frozen=True)
class MeasuredClock:
    """Evenly spaced phase. The mean frequency, which is the counter's set-up as much as the clock, is removed."""

    phase_ns: Floats
    interval_s: float
    interval_origin: str
    kind: str
    readings: int
    missing: int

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


@lru_cache(maxsize=128)
def read_record(source: Source, record: Record) -> MeasuredClock:
    roles, said, sheet = _read_layout(source, record)
    fewest = _FEWEST_VALUES if sheet else _FEWEST_IN_NAMED_FORMAT
    column = roles.reading
    values, unit = column.numbers()
    _require(source, fewest, values)
    if sheet:
        warn_of_lost_rows(sheet, column, {each.line for each in said.intervals_s})
    if said.points not in (None, len(values)):
        warn(f"{source.name}: its header says {said.points:,} points, and it has {len(values):,}.")
    kind = find_kind(column, values, unit, said, record.kind)
    values[find_markers(values, kind.is_phase, said.stable32)] = np.nan
    _require(source, fewest, values)
    sampling = find_sampling(roles, values, kind.scale if kind.is_phase else None, said, record)
    _require(source, fewest, values[sampling.rows])
    if kind.is_phase:
        values, sampling = phase_of_pulses(column, values, kind.scale, sampling)
    if sampling.origin == ASSUMED:
        column.guess("nothing gives its interval, which is taken as 1 s", "`interval_s`")
    have = np.isfinite(values[sampling.rows])
    missing = _account_for_gaps(column, sampling, have, fewest)
    frequency = _frequency(column, values, kind, sampling, have)
    phase_ns = np.append(0.0, np.cumsum(frequency - frequency.mean())) * sampling.interval_s * 1e9
    return MeasuredClock(phase_ns, sampling.interval_s, sampling.origin, kind.name, int(have.sum()), missing)


def _read_layout(source: Source, record: Record) -> tuple[Roles, Statements, Sheet | None]:
    """A named format has no sheet, since nothing of it is guessed."""
    text = source.text()
    require_at_most(source, text.count("\n"), limits.RECORD_LINES, "lines")
    if series := read_clock_product(source, text, record.satellite, record.column):
        return _roles_in(series, source, record), Statements([], [], []), None
    sheet = read_sheet(source, text, record)
    roles = find_roles(sheet.columns, record)
    # A column that never changes, such as tau_s, says what a line of the header would.
    constants = [each for each in roles.others if names_interval(each.heading) and not each.varies]
    notes = sheet.notes + [(int(each.lines[0]), f"{each.heading}: {each.cells[0]}") for each in constants]
    return roles, read_statements(notes, source.name), sheet


def _roles_in(series: ClockSeries, source: Source, record: Record) -> Roles:
    if record.time_column or record.time_unit:
        raise source.error("its format fixes its times. Remove the record's `time_column` and `time_unit`.")
    if record.kind not in (None, f"phase_{series.unit}"):
        unit = "µs" if series.unit == "us" else series.unit
        raise source.error(f"its format fixes its readings as phase in {unit}. Remove the record's `kind`.")
    lines = np.array([each.line for each in series.values])
    times = Column(source, "time_s", Holds.NUMBER, [f"{each.time_s:.6f}" for each in series.values], lines)
    phase = Column(source, f"phase_{series.unit}", Holds.NUMBER, [each.digits for each in series.values], lines)
    return Roles(phase, [times], exact_times=True)


def _require(source: Source, fewest: int, values: Floats) -> None:
    if (count := np.isfinite(values).sum()) < fewest:
        raise source.error(f"a clock record needs at least {fewest} values, and this has {count}.")


def _frequency(column: Column, values: Floats, kind: Kind, sampling: Sampling, have: Flags) -> Floats:
    """Fractional, in each interval."""
    rows = sampling.rows[have]
    place = sampling.place[have] - sampling.place[have][0]
    values = values[rows]
    grid = np.arange(round(place[-1]) + 1)
    if not kind.is_phase:
        frequency = kind.scale * (values - np.median(values))
        _refuse_swings(column, rows, frequency, kind)
        _warn_of_jumps(column, rows, *find_jumps(values, place, is_phase=False))
        return (
            filled_frequency(frequency, place.astype(np.int64))
            if sampling.is_even
            else np.interp(grid, place, frequency)
        )
    values, wraps, period = unwrap(values, place)
    if len(wraps):
        times = f"{len(wraps):,} time{'s' * (len(wraps) > 1)} from here on"
        column.warn(rows[wraps[0]], f"the phase wraps by {period * kind.scale:g} s, {times}, and is unwrapped.")
    if sampling.is_even and sampling.tagged_place is not None:
        place = _truer_place(values, place, sampling.tagged_place[have])
    in_intervals = kind.scale * (values - np.median(values)) / sampling.interval_s
    rates = np.diff(in_intervals) / np.diff(place)
    _refuse_swings(column, rows[1:], rates, kind)
    _warn_of_jumps(column, rows, *find_jumps(values, place, is_phase=True))
    # Without its slope, so that a grid which ends just past the last reading sees no jump.
    return np.diff(np.interp(grid, place, in_intervals - np.median(rates) * place))


def _truer_place(phase: Floats, even: Floats, tagged: Floats) -> Floats:
    """Tags that jitter are believed only if the phase shows that the readings jittered with them."""
    if not np.all(np.diff(tagged) > 0.0):
        return even
    as_even, as_tagged = (noise_of(np.diff(np.diff(phase) / np.diff(place))) for place in (even, tagged))
    return (tagged - tagged[0]) * even[-1] / (tagged[-1] - tagged[0]) if as_tagged < as_even / 2.0 else even


def _account_for_gaps(column: Column, sampling: Sampling, have: Flags, fewest: int) -> int:
    """The number of missing readings."""
    place = sampling.place[have]
    count = round(place[-1] - place[0]) + 1
    if not fewest <= count <= 2 * len(place):
        raise column.fault(
            sampling.rows[have][np.argmax(np.diff(place)) + 1],
            "follows the longest gap. More than half of the record is gaps, or its times are very uneven. "
            "Use its longest even part.",
        )
    if not sampling.is_even:
        warn(f"{column.source.name}: its times are uneven, so it is interpolated every {sampling.interval_s:g} s.")
        return int((~have).sum())
    inner = count - int(have.sum())
    outer = int(np.argmax(have) + np.argmax(have[::-1]))
    if inner + outer:
        row = sampling.rows[np.argmax(~have | (np.diff(sampling.place, prepend=-1.0) > 1.0))]
        first = f"first {quote(column.cells[row])}" if row in sampling.rows[~have] else "the first before this line"
        fate = "interpolated" if not outer else "interpolated, or at the ends dropped"
        column.warn(row, f"{inner + outer:,} missing values are {fate}, {first}.")
    return inner + outer


def _refuse_swings(column: Column, rows: Ints, frequency: Floats, kind: Kind) -> None:
    swing = np.abs(frequency - np.median(frequency))
    if swing.max() > LARGEST_SWING:
        raise column.fault(
            rows[np.argmax(swing > max(LARGEST_SWING, swing.max() / 2.0))],
            f"read as {kind.name} makes the fractional frequency swing by {swing.max():.1e}, which no clock does. "
            "Check the record's `kind`, or write NaN in place of a damaged value.",
        )


def _warn_of_jumps(column: Column, rows: Ints, jumps: Ints, sigmas: Floats) -> None:
    if not len(jumps):
        return
    worst, *others = rows[jumps[np.argsort(-sigmas, kind="stable")[: 1 + _JUMPS_NAMED]]]
    more = f" There are {len(jumps) - 1:,} more, as at line {', '.join(map(str, column.lines[others]))}." * bool(others)
    jump = f"the record jumps at {quote(column.cells[worst])}, by {sigmas.max():.2g} times its own noise.{more}"
    column.warn(worst, f"{jump} Jumps are replayed as they are: remove those that are not the clock's.")
