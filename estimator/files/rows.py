"""One epoch's measurements, handed over as rows with the columns of the observation files."""

import math
from collections.abc import Callable, Iterable, Mapping
from datetime import datetime
from functools import lru_cache
from numbers import Real
from typing import Any, TypeVar

from estimator.files.measurement_tables import PHASE_LIMIT_NS, arc_code, is_cross_plane, misspelt_columns
from estimator.files.times import parse_time
from estimator.measurements import DownlinkRow, EpochRows, LinkRow, OnboardRow
from estimator.support import limits
from estimator.support.arrays import sv_label
from estimator.support.errors import InputError, warn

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


def _each(name: str, rows: Iterable[Row], read: Callable[[Row], _Read]) -> list[_Read]:
    found = list[_Read]()
    headings = set()
    try:
        for row in rows:
            found.append(read(row))  # its length says which row was at fault
            if isinstance(row, dict | Mapping):  # a dict is much quicker to recognise
                headings.add(tuple(row))
    except KeyError as error:
        raise InputError(f"{name}, row {len(found)}: has no {error}.") from None
    except (TypeError, IndexError):
        raise InputError(f"{name}, row {len(found)}: give a mapping from column names to single values.") from None
    except (OverflowError, ValueError) as error:
        raise InputError(f"{name}, row {len(found)}: {error}") from None
    doubts = {doubt for columns in headings for doubt in misspelt_columns(f"{name}.csv", tuple(map(str, columns)))}
    for doubt in sorted(doubts):
        warn(f"{name}: {doubt}")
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
