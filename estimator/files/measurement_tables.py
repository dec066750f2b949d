"""Conversion of rows of measurements to arrays, whether the rows come from a file or from a live caller."""

import difflib
import hashlib
import math
from collections.abc import Callable, Iterable, Mapping
from datetime import datetime
from functools import lru_cache
from numbers import Real
from typing import Any, NamedTuple, TypeVar

import numpy as np

from estimator.files.tables import Table, column_key
from estimator.observations import (
    ON_TIME_S,
    CommandRow,
    Commands,
    Crosslinks,
    DownlinkRow,
    Downlinks,
    Earlier,
    EpochRows,
    LinkRow,
    Onboard,
    OnboardRow,
    obliquity_at,
)
from estimator.support import limits
from estimator.support.arrays import Flags, Floats, Ints, sv_label
from estimator.support.errors import InputError, quote, warn
from estimator.support.text import parse_time

# --- The rows of one observation table, to the arrays of one kind of measurement.


PHASE_LIMIT_NS = 1e15
COLUMNS = {
    "crosslinks.csv": ["time", "sv_a", "sv_b", "kind", "offset_ns"],
    "downlinks.csv": ["time", "station", "sv", "residual_ns"],
    "onboard.csv": ["time", "sv", "offset_ns"],
    "commands.csv": ["time", "sv", "step_ns", "rate_ns_per_s"],
}
# The numbers in a command, each with its largest size. A rate of 10,000 ns/s is a fractional frequency of 1e-5.
COMMAND_LIMITS = {
    "step_ns": limits.MEASUREMENT_NS,
    "rate_ns_per_s": 1e4,
    "step_sigma_ns": limits.MEASUREMENT_NS,
    "rate_sigma_ns_per_s": 1e4,
}
_OPTIONAL_COLUMNS = {
    "crosslinks.csv": ["uwp_ns", "arc"],
    "downlinks.csv": ["phase_ns", "elevation_deg", "holdover_ns", "sigma_ns"],
    "commands.csv": ["step_sigma_ns", "rate_sigma_ns_per_s"],
}


class Grid(NamedTuple):
    start_gps_s: float
    step_s: int
    epochs: int


class Rows(NamedTuple):
    """The rows of a table that hold a measurement."""

    table: Table
    gps_s: Floats
    value_ns: Floats


@lru_cache(64)  # the live object asks at every epoch
def misspelt_columns(name: str, columns: tuple[str, ...]) -> list[str]:
    """Returns a warning for each extra column that resembles a missing one. Other extra columns are allowed.

    Besides the optional columns, `time` may be absent from a row that the live object is given.
    """
    known = [*COLUMNS[name], *_OPTIONAL_COLUMNS.get(name, [])]
    extra = {column_key(each).partition("_")[0]: each for each in columns if each not in known}
    messages = []
    for wanted in (column for column in known if column not in columns):
        stem = wanted.partition("_")[0]
        shorter = [word for word in extra if len(word) > 1 and stem.startswith(word)]
        longer = [word for word in extra if len(stem) > 3 and word.startswith(stem)]
        for word in (difflib.get_close_matches(stem, extra, cutoff=0.8) + shorter + longer)[:1]:
            messages.append(
                f"the column {quote(extra[word])} is not read. If it is '{wanted}', use that name and unit."
            )
    return messages


def _drop_repeats(table: Table, keys: list[np.ndarray], values: list[Floats], source: str = "link") -> Ints:
    """Returns the row indices sorted by `keys`, without duplicates. Duplicates that disagree are refused."""
    order = np.lexsort(keys[::-1])
    again = np.flatnonzero(np.all([np.diff(key[order]) == 0 for key in keys], axis=0)) + 1
    for column in values:
        this = column[order[again]]
        before = column[order[again - 1]]
        for place in again[(this != before) & ~(np.isnan(this) & np.isnan(before))][:1]:
            raise table.source.error(
                f"this row has the same time and {source} as line {table.lines[order[place - 1]]}, but a different "
                "value. Keep only one of them. If a spreadsheet has dropped the seconds, export the data again.",
                int(table.lines[order[place]]),
            )
    return np.delete(order, again)


class _Cells:
    """Places rows in an (epoch, column) array. A cell holds the latest row of its epoch, and the rest are `earlier`."""

    def __init__(self, rows: Rows, grid: Grid, column: Ints, direction: Floats, values: list[Floats]) -> None:
        """The two directions of a link are two measurements, even at one time."""
        self._shape = (grid.epochs, int(column.max(initial=-1)) + 1)
        if grid.epochs * self._shape[1] > limits.LINK_EPOCHS:
            raise rows.table.source.error(
                f"the data have more than the limit of {limits.LINK_EPOCHS:,} link epochs (links × epochs). Split the "
                "data."
            )
        kept = _drop_repeats(rows.table, [column, rows.gps_s, direction], values)
        # A measurement between two epochs goes to the later one, so that no estimate uses data from its future.
        since_s = rows.gps_s - grid.start_gps_s
        self._epoch = np.maximum(np.ceil((since_s - ON_TIME_S) / grid.step_s), 0).astype(np.int64)
        self._age_s = np.round(self._epoch * grid.step_s - since_s, 6)
        self._column = column
        latest = (np.diff(self._epoch[kept], append=-1) != 0) | (np.diff(column[kept], append=-1) != 0)
        self._rows = kept[latest]
        self._others = kept[~latest]

    def ages_s(self) -> Floats | None:
        return self.fill(self._age_s, 0.0) if self._age_s[self._rows].any() else None

    def earlier(self, values_ns: Floats) -> Earlier | None:
        rows = self._others
        return Earlier(self._epoch[rows], self._column[rows], self._age_s[rows], values_ns[rows]) if len(rows) else None

    def fill(self, values: np.ndarray, empty: float = np.nan) -> np.ndarray:
        cells = np.full(self._shape, empty)
        cells[self._epoch[self._rows], self._column[self._rows]] = values[self._rows]
        return cells


def is_cross_plane(kind: str) -> bool:
    """Raises ValueError with the cause."""
    plain = column_key(kind).replace("_", "")
    if plain not in ("inplane", "crossplane"):
        raise ValueError(f"kind is {quote(kind)}. It must be in_plane or cross_plane.")
    return plain == "crossplane"


def _cross_plane(table: Table) -> Flags:
    codes, texts = table.labels("kind")
    crossing = np.zeros(len(texts), bool)
    for index, text in enumerate(texts):
        try:
            crossing[index] = is_cross_plane(text)
        except ValueError as error:
            table.refuse(codes == index, str(error))
    return crossing[codes]


def arc_code(label: str) -> int:
    """A number for an arc's label. It is the same in every file, so that an arc can continue into the next file."""
    digits = label.removesuffix(".0")
    if digits.isascii() and digits.isdigit() and len(digits) < 18:
        return int(digits)
    return int.from_bytes(hashlib.blake2b(label.encode(), digest_size=7).digest())


def crosslinks_of(rows: Rows, grid: Grid, a: Ints, b: Ints) -> Crosslinks:
    table = rows.table
    sign = np.where(a < b, 1.0, -1.0)
    offset_ns = sign * rows.value_ns
    table.refuse(a == b, "sv_a and sv_b are the same satellite.")
    keys = (np.minimum(a, b).astype(np.int64) * limits.SATELLITES + np.maximum(a, b)) * 2 + _cross_plane(table)
    keys, link = np.unique(keys, return_inverse=True)
    phase_ns = sign * table.numbers("uwp_ns", PHASE_LIMIT_NS) if "uwp_ns" in table else np.full(len(table), np.nan)
    cells = _Cells(rows, grid, link, sign, [offset_ns, phase_ns])
    uwp_ns = arc = None
    if np.isfinite(phase_ns).any():
        uwp_ns = cells.fill(phase_ns)
        if "arc" in table:
            codes, labels = table.labels("arc", required=False)
            arc = cells.fill(np.array([arc_code(label) for label in labels])[codes], 0)
        else:  # any gap may have broken the phase
            arc = np.cumsum(np.isnan(uwp_ns), axis=0)
    satellite_a, satellite_b = np.divmod(keys // 2, limits.SATELLITES)
    tables = cells.fill(offset_ns), uwp_ns, arc, cells.ages_s()
    return Crosslinks(satellite_a, satellite_b, keys % 2 == 1, *tables, cells.earlier(offset_ns))


def onboard_of(rows: Rows, grid: Grid, satellite: Ints) -> Onboard | None:
    if not len(satellite):
        return None
    carriers, receiver = np.unique(satellite.astype(np.int64), return_inverse=True)
    cells = _Cells(rows, grid, receiver, np.ones(len(receiver)), [rows.value_ns])
    return Onboard(carriers, cells.fill(rows.value_ns), cells.ages_s(), cells.earlier(rows.value_ns))


def commands_of(table: Table, time_s: Floats, satellite: Ints) -> Commands:
    """An empty cell counts as zero."""
    absent = np.full(len(table), np.nan)
    sizes = [table.numbers(column, limit) if column in table else absent for column, limit in COMMAND_LIMITS.items()]
    table.refuse(np.isnan(sizes[0]) & np.isnan(sizes[1]), "a command needs step_ns, rate_ns_per_s or both.")
    table.refuse((sizes[2] < 0.0) | (sizes[3] < 0.0), "step_sigma_ns and rate_sigma_ns_per_s must not be negative.")
    sizes = [np.nan_to_num(each) for each in sizes]
    kept = _drop_repeats(table, [satellite, time_s], sizes, "SV")
    return Commands(time_s[kept], satellite[kept], *(each[kept] for each in sizes))


def downlinks_of(rows: Rows, grid: Grid, station: Ints, satellite: Ints) -> Downlinks:
    table = rows.table
    kept = _drop_repeats(table, [station, satellite, rows.gps_s], [rows.value_ns])

    def optional(column: str, limit: float) -> Floats | None:
        values = table.numbers(column, limit)[kept] if column in table else np.zeros(0)
        return values if np.isfinite(values).any() else None

    holdover_ns = optional("holdover_ns", limits.MEASUREMENT_NS)
    elevation_deg = optional("elevation_deg", 90.0)
    if elevation_deg is not None and np.nanmax(elevation_deg) < 1.6:
        raise table.source.error("elevation_deg never exceeds 1.6. If it is in radians, convert it to degrees.")
    if "sigma_ns" in table:
        stated_ns = table.numbers("sigma_ns", limits.MEASUREMENT_NS)
        table.refuse(stated_ns <= 0.0, "sigma_ns must be above zero. Leave the cell empty where it is not known.")
    return Downlinks(
        time_s=rows.gps_s[kept] - grid.start_gps_s,
        station=station[kept],
        satellite=satellite[kept],
        residual_ns=rows.value_ns[kept],
        phase_ns=optional("phase_ns", PHASE_LIMIT_NS),
        holdover_ns=None if holdover_ns is None else np.nan_to_num(holdover_ns),
        obliquity=None if elevation_deg is None else obliquity_at(elevation_deg),
        sigma_ns=optional("sigma_ns", limits.MEASUREMENT_NS),
    )


# --- One epoch's measurements, handed over as rows with the columns of the observation files.


Row = Mapping[str, Any]
_Read = TypeVar("_Read")
_LATEST_GPS_S = 7e9  # the year 2200
_REMEMBERED = 4096  # labels repeat at every epoch

_parsed_time = lru_cache(_REMEMBERED)(parse_time)
_is_cross_plane = lru_cache(_REMEMBERED)(is_cross_plane)


def gps_seconds(time: Any) -> float:
    if isinstance(time, float | int | Real):
        magnitude: Any = abs(time)  # a long integer would overflow a float
        if not magnitude <= _LATEST_GPS_S:
            raise InputError(f"the time {time} is not in GPS seconds from 1980.")
        return float(time)
    try:
        return _parsed_time(time.isoformat() if isinstance(time, datetime) else str(time))
    except ValueError as error:
        raise InputError(f"{error}.") from None


def read_epoch(crosslinks: Iterable[Row], downlinks: Iterable[Row], onboard: Iterable[Row]) -> EpochRows:
    return EpochRows(
        _each("crosslinks", crosslinks, _link),
        [row for row in _each("downlinks", downlinks, _downlink) if not math.isnan(row.residual_ns)],
        _each("onboard", onboard, _onboard),
    )


def read_commands(commands: Iterable[Row]) -> list[CommandRow]:
    rows = _each("commands", commands, _command)
    first: dict[tuple[str, float], CommandRow] = {}
    for number, row in enumerate(rows):
        if first.setdefault((row.sv, row.gps_s), row) != row:
            raise InputError(f"commands, row {number}: an earlier row has the same time and SV. Combine the two.")
    return rows


def _each(name: str, rows: Iterable[Row], read: Callable[[Row], _Read]) -> list[_Read]:
    found = list[_Read]()
    headings = set()
    try:
        for row in rows:
            found.append(read(row))  # its length says which row was at fault
            if isinstance(row, dict | Mapping):  # a dict is much quicker to recognise
                headings.add(tuple(row))
    except KeyError as error:
        raise InputError(f"{name}, row {len(found)}: this row has no {error}.") from None
    except (TypeError, IndexError):
        raise InputError(f"{name}, row {len(found)}: give a mapping from column names to single values.") from None
    except (OverflowError, ValueError) as error:
        raise InputError(f"{name}, row {len(found)}: {error}") from None
    messages = {
        message for columns in headings for message in misspelt_columns(f"{name}.csv", tuple(map(str, columns)))
    }
    for message in sorted(messages):
        warn(f"{name}: {message}")
    return found


@lru_cache(_REMEMBERED)
def _label(value: Any) -> str:
    text = str(value).strip()
    if not text or value is None or value != value:
        raise ValueError("a label is empty.")
    return text


@lru_cache(_REMEMBERED)
def _sv(value: Any) -> str:
    return sv_label(_label(value))


def _number(column: str, value: Any, limit: float = limits.MEASUREMENT_NS) -> float:
    number = math.nan if value is None or value == "" else float(value)
    if abs(number) > limit:
        raise ValueError(f"'{column}' is beyond ±{limit:g}. Check its unit.")
    return number


def _link(row: Row) -> LinkRow:
    a = _sv(row["sv_a"])
    b = _sv(row["sv_b"])
    arc = row.get("arc")
    if a == b:
        raise ValueError("sv_a and sv_b are the same satellite.")
    return LinkRow(
        a,
        b,
        _is_cross_plane(str(row["kind"])),
        _number("offset_ns", row["offset_ns"]),
        _number("uwp_ns", row.get("uwp_ns"), PHASE_LIMIT_NS),
        None if arc is None else arc_code(str(arc).strip()),
        _tag(row),
    )


def _onboard(row: Row) -> OnboardRow:
    return OnboardRow(_sv(row["sv"]), _number("offset_ns", row["offset_ns"]), _tag(row))


def _command(row: Row) -> CommandRow:
    sizes = [_number(column, row.get(column), limit) for column, limit in COMMAND_LIMITS.items()]
    if math.isnan(sizes[0]) and math.isnan(sizes[1]):
        raise ValueError("a command needs step_ns, rate_ns_per_s or both.")
    if sizes[2] < 0.0 or sizes[3] < 0.0:
        raise ValueError("step_sigma_ns and rate_sigma_ns_per_s must not be negative.")
    return CommandRow(_sv(row["sv"]), gps_seconds(row["time"]), *(0.0 if math.isnan(size) else size for size in sizes))


def _tag(row: Row) -> float:
    time = row.get("time")
    return math.nan if time is None or time == "" or time != time else gps_seconds(time)


def _downlink(row: Row) -> DownlinkRow:
    sigma_ns = _number("sigma_ns", row.get("sigma_ns"))
    holdover_ns = _number("holdover_ns", row.get("holdover_ns"))
    if sigma_ns <= 0.0:
        raise ValueError("sigma_ns must be above zero. Leave it out where it is not known.")
    return DownlinkRow(
        _label(row["station"]),
        _sv(row["sv"]),
        gps_seconds(row["time"]),
        _number("residual_ns", row["residual_ns"]),
        _number("phase_ns", row.get("phase_ns"), PHASE_LIMIT_NS),
        0.0 if math.isnan(holdover_ns) else holdover_ns,
        _number("elevation_deg", row.get("elevation_deg"), 90.0),
        sigma_ns,
    )
