"""Reading a measured clock record and replaying it as a satellite's clock. Start here, at `read_record`."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from estimator.files.clock_products import ClockSeries, read_clock_product
from estimator.support import limits
from estimator.support.arrays import Flags, Floats, Ints
from estimator.support.errors import quote
from estimator.support.text import Source
from igps_sim.clocks.noise import allan_deviation
from igps_sim.clocks.records.cells import (
    FRACTION,
    HERTZ,
    SECOND,
    CellType,
    Claim,
    Column,
    Statements,
    Unit,
    read_statements,
    reading_unit,
)
from igps_sim.clocks.records.sampling import (
    ASSUMED,
    Sampling,
    filled_frequency,
    find_jumps,
    find_markers,
    find_sampling,
    phase_of_pulses,
    robust_sigma,
    unwrap,
)
from igps_sim.clocks.records.table import (
    ColumnRoles,
    Sheet,
    find_roles,
    names_interval,
    read_sheet,
    require_at_most,
    warn_of_lost_rows,
)
from igps_sim.scenario.clocks import Clocks, Record
from igps_sim.scenario.inputs import Inputs

# --- Whether a record's readings are phase or frequency, and in what unit. The file and the scenario must agree.


_KINDS = {"phase_s": SECOND, "phase_ns": Unit("time", 1e-9), "fractional_frequency": FRACTION, "frequency_hz": HERTZ}
_NAMES = {unit: kind for kind, unit in _KINDS.items()}
_LOWEST_OSCILLATOR_HZ = 1e3  # a smaller value is a frequency offset or a beat frequency
LARGEST_SWING = 1e-5  # the largest change of fractional frequency that a real clock shows


class Quantity(NamedTuple):
    is_phase: bool
    scale: float  # turns a reading into seconds, or into fractional frequency
    name: str


def find_kind(column: Column, values: Floats, in_cells: Unit | None, stated: Statements, given: str | None) -> Quantity:
    """Decide what the readings are. `given` is the scenario's `kind`. A column's heading overrules the file's notes."""
    source = column.source
    readings = values[np.abs(values) > 0.0]  # a zero may mark a gap
    centre = float(np.median(readings)) if len(readings) else 0.0
    own_units, quantities = _own_statements(column, in_cells)
    noted_units = [each for each in stated.units if each.explicit]
    if not (own_units or quantities):
        quantities = [each for each in stated.is_phase if each.explicit]
    units = own_units or noted_units
    if given:
        unit = _KINDS[given]
        basis = f"the scenario says `kind: {given}`"
        units = [each for each in units if _agree(each.value, unit)] or units  # notes may name several
    elif units:
        unit = units[0].value
        basis = f"the file says {quote(units[0].text)}"
    else:
        unit = _implied(column, readings, centre, stated, quantities)
        basis = f"its values look like {_name(unit)}"
    is_phase = unit.of in ("time", "angle")
    against: list[Claim[Any]] = [each for each in units if not _agree(each.value, unit)]
    for claim in against + [each for each in quantities if each.value != is_phase]:
        what = f"its column is headed {claim.text}" if claim.line is None else f"the file says {quote(claim.text)}"
        raise source.error(f"{what}, but {basis}. Correct one of them, or give the record's `kind`.", claim.line)
    unit = units[0].value if units else unit
    remarks = [
        *stated.is_phase,
        *(Claim(False, each.line, each.text, each.explicit) for each in stated.units if not each.explicit),
    ]
    against = [each for each in noted_units if own_units and each.value.of == unit.of and not _agree(each.value, unit)]
    for remark in (against + remarks * all(each.value != is_phase for each in remarks))[:1]:
        source.warn(
            f"the file says {quote(remark.text)}, but the record is read as {_name(unit)}, because {basis}.",
            remark.line,
        )
    return Quantity(is_phase, _scale(column, unit, centre, stated.nominal_hz), _name(unit))


def _own_statements(column: Column, in_cells: Unit | None) -> tuple[list[Claim[Unit]], list[Claim[bool]]]:
    """What the column's own heading and cells say: about its unit, and about whether it is phase."""
    heading = column.heading.lower()
    headed = reading_unit(column.heading)
    units = [Claim(headed, None, column.heading)] if headed and not in_cells else []
    units += [Claim(in_cells, int(column.lines[0]), column.cells[0])] if in_cells else []
    quantities = (
        [Claim("phase" in heading, None, column.heading)] if ("phase" in heading) != ("freq" in heading) else []
    )
    return units, [] if units and not in_cells and "phase" not in heading else quantities


def _agree(one: Unit, other: Unit) -> bool:
    return one.of == other.of and (one.of == "hertz" or math.isclose(one.size, other.size))


def _implied(
    column: Column, readings: Floats, centre: float, stated: Statements, quantities: list[Claim[bool]]
) -> Unit:
    """The unit of readings whose unit is not stated, if their values or the file's format leave only one choice."""
    claims = {each.value for each in quantities or stated.is_phase}
    steady = centre > _LOWEST_OSCILLATOR_HZ and np.ptp(np.percentile(readings, [25, 75])) < LARGEST_SWING * centre
    if steady and True not in claims:
        # An oscillator's nominal frequency is a round number, so any other value may not be in hertz.
        if not claims and abs(centre / float(f"{centre:.4g}") - 1.0) > LARGEST_SWING:
            column.guess(f"values such as {quote(column.cells[0])} are read as hertz", "`kind`")
        return HERTZ
    if stated.stable32 and len(claims) == 1:  # Stable32 has fixed units
        return SECOND if claims.pop() else FRACTION
    if any(each.value == FRACTION for each in stated.units) and True not in claims:
        return FRACTION
    raise column.source.error(
        "the file does not show whether the readings are phase or frequency, or what their unit is. Give the "
        "record's `kind`: phase_s, phase_ns, fractional_frequency, or frequency_hz for absolute frequencies such as "
        "10000000.12."
    )


def _scale(column: Column, unit: Unit, centre: float, nominal_hz: float | None) -> float:
    if unit.of in ("time", "ratio"):
        return unit.size
    if nominal_hz and (unit.of == "angle" or abs(centre * unit.size) < nominal_hz / 2.0):
        return unit.size / nominal_hz
    if unit.of == "hertz" and centre * unit.size > _LOWEST_OSCILLATOR_HZ:
        return 1.0 / centre
    raise column.fault(
        0,
        f"is {'an angle' if unit.of == 'angle' else 'a frequency offset in hertz'}, so the oscillator's nominal "
        "frequency is needed. Add a line such as '# nominal: 10 MHz', or check the record's `kind`.",
    )


def _name(unit: Unit) -> str:
    general = {"time": "phase", "angle": "phase", "hertz": "frequency", "ratio": "fractional frequency"}[unit.of]
    suffix = {"time": " s", "angle": " cycle", "hertz": " Hz", "ratio": ""}[unit.of]
    return _NAMES.get(unit, f"{general} in units of {unit.size:.3g}{suffix}")


# --- Reading a record, and replaying it.


_FEWEST_VALUES = 16  # needed to recognise a table's layout and to estimate its noise
_FEWEST_IN_NAMED_FORMAT = 8
_JUMPS_NAMED = 3


@dataclass(frozen=True)
class MeasuredClock:
    """Evenly spaced phase. The mean frequency is removed, because it depends on the counter as much as on the clock."""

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
        """The phase at these times. After its end, the record's frequency plays back and forth, so it never jumps."""
        turn, within_s = np.divmod(time_s, self.span_s)
        backwards = turn % 2 == 1
        at_s = np.where(backwards, self.span_s - within_s, within_s)
        phase_ns = np.interp(at_s / self.interval_s, np.arange(len(self.phase_ns)), self.phase_ns)
        phase_ns[backwards] *= -1.0
        return phase_ns - phase_ns[0]


@lru_cache(maxsize=128)
def read_record(source: Source, record: Record) -> MeasuredClock:
    roles, stated, sheet = _read_layout(source, record)
    fewest = _FEWEST_VALUES if sheet else _FEWEST_IN_NAMED_FORMAT
    column = roles.reading
    values, unit = column.numbers()
    _require(source, fewest, values)
    if sheet:
        warn_of_lost_rows(sheet, column, {each.line for each in stated.intervals_s})
    if stated.points not in (None, len(values)):
        source.warn(f"its header says {stated.points:,} points, but it has {len(values):,}.")
    kind = find_kind(column, values, unit, stated, record.kind)
    values[find_markers(values, kind.is_phase, stated.stable32)] = np.nan
    _require(source, fewest, values)
    sampling = find_sampling(roles, values, kind.scale if kind.is_phase else None, stated, record)
    _require(source, fewest, values[sampling.rows])
    if kind.is_phase:
        values, sampling = phase_of_pulses(column, values, kind.scale, sampling)
    if sampling.origin == ASSUMED:
        column.guess("nothing gives the interval between readings, so it is assumed to be 1 s", "`interval_s`")
    have = np.isfinite(values[sampling.rows])
    missing = _account_for_gaps(column, sampling, have, fewest)
    frequency = _frequency(column, values, kind, sampling, have)
    phase_ns = np.append(0.0, np.cumsum(frequency - frequency.mean())) * sampling.interval_s * 1e9
    return MeasuredClock(phase_ns, sampling.interval_s, sampling.origin, kind.name, int(have.sum()), missing)


def _read_layout(source: Source, record: Record) -> tuple[ColumnRoles, Statements, Sheet | None]:
    """Find the columns and the statements. A standard format, such as RINEX, is not split as a table."""
    text = source.text()
    require_at_most(source, text.count("\n"), limits.RECORD_LINES, "lines")
    if series := read_clock_product(source, text, record.satellite, record.column):
        return _roles_in(series, source, record), Statements([], [], []), None
    sheet = read_sheet(source, text, record)
    roles = find_roles(sheet.columns, record)
    # A column that never changes, such as tau_s, is equivalent to a line of the header.
    constants = [each for each in roles.others if names_interval(each.heading) and not each.varies]
    notes = sheet.notes + [(int(each.lines[0]), f"{each.heading}: {each.cells[0]}") for each in constants]
    return roles, read_statements(notes, source.name), sheet


def _roles_in(series: ClockSeries, source: Source, record: Record) -> ColumnRoles:
    if record.time_column or record.time_unit:
        raise source.error("this file's format defines its times. Remove the record's `time_column` and `time_unit`.")
    if record.kind not in (None, f"phase_{series.unit}"):
        unit = "µs" if series.unit == "us" else series.unit
        raise source.error(f"this file's format defines its readings as phase in {unit}. Remove the record's `kind`.")
    lines = np.array([each.line for each in series.values])
    times = Column(source, "time_s", CellType.NUMBER, [f"{each.time_s:.6f}" for each in series.values], lines)
    phase = Column(source, f"phase_{series.unit}", CellType.NUMBER, [each.digits for each in series.values], lines)
    return ColumnRoles(phase, [times], exact_times=True)


def _require(source: Source, fewest: int, values: Floats) -> None:
    if (count := np.isfinite(values).sum()) < fewest:
        raise source.error(f"a clock record needs at least {fewest} values, and this has {count}.")


def _frequency(column: Column, values: Floats, kind: Quantity, sampling: Sampling, have: Flags) -> Floats:
    """The fractional frequency in each interval of the even grid."""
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
        column.warn(
            rows[wraps[0]],
            f"the phase wraps {times}, with a period of {period * kind.scale:g} s. The wraps are removed.",
        )
    if sampling.is_even and sampling.tagged_place is not None:
        place = _better_place(values, place, sampling.tagged_place[have])
    in_intervals = kind.scale * (values - np.median(values)) / sampling.interval_s
    rates = np.diff(in_intervals) / np.diff(place)
    _refuse_swings(column, rows[1:], rates, kind)
    _warn_of_jumps(column, rows, *find_jumps(values, place, is_phase=True))
    # The slope is removed first, so that no jump appears if the grid ends just after the last reading.
    return np.diff(np.interp(grid, place, in_intervals - np.median(rates) * place))


def _better_place(phase: Floats, even: Floats, tagged: Floats) -> Floats:
    """Use the jittered time tags only if the phase shows that the readings were really taken at those times."""
    if not np.all(np.diff(tagged) > 0.0):
        return even
    as_even, as_tagged = (robust_sigma(np.diff(np.diff(phase) / np.diff(place))) for place in (even, tagged))
    return (tagged - tagged[0]) * even[-1] / (tagged[-1] - tagged[0]) if as_tagged < as_even / 2.0 else even


def _account_for_gaps(column: Column, sampling: Sampling, have: Flags, fewest: int) -> int:
    """Count the missing readings and warn of them. Refuse a record that is mostly gaps."""
    place = sampling.place[have]
    count = round(place[-1] - place[0]) + 1
    if not fewest <= count <= 2 * len(place):
        raise column.fault(
            sampling.rows[have][np.argmax(np.diff(place)) + 1],
            "follows the longest gap. More than half of the record is gaps, or its times are very uneven. Use the "
            "longest part that is evenly sampled.",
        )
    if not sampling.is_even:
        column.source.warn(
            f"the times are unevenly spaced, so the record is interpolated every {sampling.interval_s:g} s."
        )
        return int((~have).sum())
    inner = count - int(have.sum())
    outer = int(np.argmax(have) + np.argmax(have[::-1]))
    if inner + outer:
        row = sampling.rows[np.argmax(~have | (np.diff(sampling.place, prepend=-1.0) > 1.0))]
        first = (
            f"The first is {quote(column.cells[row])}"
            if row in sampling.rows[~have]
            else "The first gap is just before this line"
        )
        fate = "interpolated" if not outer else "interpolated, or dropped if they are at an end of the record"
        column.warn(row, f"{inner + outer:,} missing values are {fate}. {first}.")
    return inner + outer


def _refuse_swings(column: Column, rows: Ints, frequency: Floats, kind: Quantity) -> None:
    swing = np.abs(frequency - np.median(frequency))
    if swing.max() > LARGEST_SWING:
        raise column.fault(
            rows[np.argmax(swing > max(LARGEST_SWING, swing.max() / 2.0))],
            f"makes the fractional frequency swing by {swing.max():.1e} when read as {kind.name}. That is too much "
            "for any clock. Check the record's `kind`, or write NaN in place of a damaged value.",
        )


def _warn_of_jumps(column: Column, rows: Ints, jumps: Ints, sigmas: Floats) -> None:
    if not len(jumps):
        return
    worst, *others = rows[jumps[np.argsort(-sigmas, kind="stable")[: 1 + _JUMPS_NAMED]]]
    more = f" There are {len(jumps) - 1:,} more, as at line {', '.join(map(str, column.lines[others]))}." * bool(others)
    jump = f"the record jumps at {quote(column.cells[worst])}, by {sigmas.max():.2g} times its own noise.{more}"
    column.warn(worst, f"{jump} Jumps are replayed as they are. Remove any that the clock did not cause.")


# --- A summary of how each record was read, so that the user can check it.


_MOST_TAUS = 5
_FEWEST_SPANS = 3  # an Allan deviation is meaningful only if the record is this many times longer than τ


def summarise_records(sections: list[Clocks], inputs: Inputs) -> list[dict[str, Any]]:
    """The `records` of summary.json. Each record appears once, however many scenarios name it."""
    records = dict.fromkeys(
        (key, own.record)
        for clocks in sections
        for key, own in [("clocks", clocks), *((f"clocks.overrides.{sv}", own) for sv, own in clocks.overrides.items())]
    )
    summaries = [{"key": f"{key}.record", **_summary(record, inputs)} for key, record in records if record]
    return [each | {"text": _sentence(each)} for each in summaries]


def _summary(record: Record, inputs: Inputs) -> dict[str, Any]:
    clock = read_record(inputs.read(record.path, limits.RECORD_BYTES), record)
    return {
        "file": inputs.shown_name(record.path),
        "satellite": record.satellite,
        "kind": clock.kind,
        "readings": clock.readings,
        "missing": clock.missing,
        "interval_s": clock.interval_s,
        "interval_origin": clock.interval_origin,
        "span_s": clock.span_s,
        "adev": _adev(clock),
    }


def _adev(clock: MeasuredClock) -> list[list[float]]:
    """Pairs of τ in seconds and ADEV. τ rises from the interval in decades, or in octaves for a short record."""
    longest = len(clock.phase_ns) / _FEWEST_SPANS
    spans = (10 if longest >= 100 else 2) ** np.arange(_MOST_TAUS)
    spans = spans[spans <= longest]
    adev = allan_deviation(clock.phase_ns * 1e-9, clock.interval_s, spans)
    return [[float(span * clock.interval_s), float(f"{each:.4g}")] for span, each in zip(spans, adev, strict=True)]


def _sentence(summary: dict[str, Any]) -> str:
    span_s = summary["span_s"]
    interval_s = summary["interval_s"]
    span = f"{span_s / 86400.0:,.1f} days" if span_s > 3 * 86400.0 else f"{span_s / 3600.0:.3g} h"
    adev = ", ".join(f"{value:.2g} at {tau_s:,.10g} s" for tau_s, value in summary["adev"])
    return (
        f"{summary['key']}: {' '.join(filter(None, [summary['file'], summary['satellite']]))} is read as "
        f"{summary['kind']}: {summary['readings']:,} readings over {span}, at an interval of {interval_s:g} s "
        f"({summary['interval_origin']}). ADEV {adev}."
    )
