"""Time scales. Files and messages use UTC. The code uses GPS seconds, which are continuous from 1980-01-06."""

from bisect import bisect_right
from datetime import datetime, timedelta
from functools import cache
from typing import Any

import numpy as np
from skyfield.api import load

from estimator.support.arrays import Floats

GPS_EPOCH = datetime(1980, 1, 6)
GPS_EPOCH_JD = 2444244.5
DAY_S = 86400.0
_TAI_MINUS_GPS_S = 19.0


@cache
def _skyfield() -> Any:
    return load.timescale(builtin=True)


@cache
def _leaps() -> tuple[list[float], list[float]]:
    """The calendar seconds of each midnight after a leap second, and GPS − UTC before the first and after each."""
    midnights_s = (_skyfield().leap_dates - GPS_EPOCH_JD) * DAY_S
    offsets_s = (_skyfield().leap_offsets - _TAI_MINUS_GPS_S).tolist()
    return midnights_s.tolist(), [offsets_s[0] - 1.0, *offsets_s]


def gps_from_utc(minute: datetime, second: float = 0.0) -> float:
    """GPS seconds of a naive UTC time plus `second`, which may reach 60 only in a leap second."""
    midnights_s, offsets_s = _leaps()
    calendar_s = (minute - GPS_EPOCH).total_seconds()
    if second >= (61.0 if second >= 60.0 and calendar_s + 60.0 in midnights_s else 60.0):
        raise ValueError("that minute has no such second")
    return calendar_s + second + offsets_s[bisect_right(midnights_s, calendar_s)]


def gps_minus_utc_s(gps_s: Floats) -> Floats:
    """GPS − UTC. During a leap second it is already the new offset, so the calendar repeats 23:59:59."""
    midnights_s, offsets_s = map(np.array, _leaps())
    return offsets_s[np.searchsorted(midnights_s + offsets_s[:-1], gps_s, side="right")]


def utc_datetimes(gps_s: Floats) -> np.ndarray:
    """UTC as datetime64, which cannot represent a leap second."""
    calendar_us = np.round((gps_s - gps_minus_utc_s(gps_s)) * 1e6).astype("timedelta64[us]")
    return np.datetime64(GPS_EPOCH, "us") + calendar_us


def utc_texts(gps_s: Floats) -> list[str]:
    """ISO 8601 UTC, with a fraction only if some time needs one."""
    gps_s = np.round(gps_s, 6)
    exact = bool(np.all(gps_s == np.round(gps_s)))
    texts = np.datetime_as_string(utc_datetimes(gps_s), unit="s" if exact else "us").tolist()
    for index in np.flatnonzero(gps_minus_utc_s(gps_s) != gps_minus_utc_s(gps_s - 1.0)):
        texts[index] = texts[index][:17] + "60" + texts[index][19:]
    return [text + "Z" for text in texts]


def utc_text(gps_s: float) -> str:
    return utc_texts(np.array([gps_s]))[0]


def gps_from_utc_julian(whole: float, fraction: float) -> float:
    return gps_from_utc(GPS_EPOCH + timedelta(days=whole - GPS_EPOCH_JD) + timedelta(days=fraction))


def ut1_julian(gps_s: Floats) -> tuple[Floats, Floats]:
    """UT1 as whole and fractional Julian days, from Skyfield's built-in table."""
    days, seconds = np.divmod(gps_s + _TAI_MINUS_GPS_S, DAY_S)
    time = _skyfield().tai_jd(GPS_EPOCH_JD + days, seconds / DAY_S)
    return time.whole, time.ut1_fraction
