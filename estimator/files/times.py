"""The usual spellings of a time and its zone."""

import re
from datetime import datetime, timedelta

from estimator.support.errors import quote
from estimator.support.timescale import gps_from_utc

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_CLOCK = (
    r"(?:(?:t|_|,?\s+)(?P<hour>\d{1,2}(?=:)|\d\d):?(?P<minute>\d\d)(?::?(?P<second>\d\d(?:[.,]\d+)?))?"
    r"(?:\s*(?P<half>am|pm))?)?\s*(?:z|utc|gmt|ut|\(utc\))?\s*"
    r"(?:(?P<sign>[+-])(?P<zone_hour>\d\d?)(?::?(?P<zone_minute>\d\d))?)?"
)
_DATES = [
    r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
    r"(?P<year>\d{4})-(?P<ordinal>\d{3})",
    r"(?P<day>\d\d?)\.(?P<month>\d\d?)\.(?P<year>\d{4})",
    r"(?:[a-z]{3},\s+)?(?P<day>\d\d?)[-\s](?P<month>[a-z]{3,9})[-\s](?P<year>\d{4})",
    r"(?P<month>[a-z]{3,9})\s+(?P<day>\d\d?),?\s+(?P<year>\d{4})",
]
_PATTERNS = [re.compile(date + _CLOCK, re.ASCII) for date in _DATES]
_REMEDY = "Write it as 2011-12-16T20:49:19Z"


def parse_time(text: str) -> float:
    """GPS seconds. A time with no zone is UTC. Raises ValueError with the cause."""
    plain = text.strip().lower()
    match = next((found for pattern in _PATTERNS if (found := pattern.fullmatch(plain))), None)
    if not match:
        if re.match(r"\d\d?[/-]\d\d?[/-]\d{2,4}", plain):
            raise ValueError(f"{quote(text)} could have the day or the month first. {_REMEDY}")
        raise ValueError(
            f"{quote(text)} is not a date and time in a known form and zone. {_REMEDY}, or with an offset like +01:00"
        )
    part = match.groupdict()
    try:
        year = int(part["year"])
        hour = int(part["hour"] or 0)
        if not 1957 <= year <= 2200:
            raise ValueError("the year must be from 1957 to 2200")
        if part["half"]:
            hour = hour % 12 + 12 * (part["half"] == "pm")
        month = part.get("month", "1")
        if not month.isdigit() and month[:3] not in _MONTHS:
            raise ValueError("no such month")
        number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
        second = float((part["second"] or "0").replace(",", "."))
        is_end_of_day = (hour, int(part["minute"] or 0), second) == (24, 0, 0.0)  # ISO 8601 allows 24:00:00
        minute = datetime(year, number, int(part.get("day", 1)), 0 if is_end_of_day else hour, int(part["minute"] or 0))
        minute += timedelta(days=int(part.get("ordinal", 1)) - 1)
        if minute.year != year:
            raise ValueError("that year has no such day")
        minute += timedelta(days=is_end_of_day)
        if part["sign"]:
            zone = timedelta(hours=int(part["zone_hour"]), minutes=int(part["zone_minute"] or 0))
            if zone > timedelta(hours=14) or part["hour"] is None:
                raise ValueError("no such zone")
            minute -= zone if part["sign"] == "+" else -zone
        return gps_from_utc(minute, second)
    except ValueError as error:
        raise ValueError(f"{quote(text)} is not a time: {error}") from None
