"""Reading input files as text, and recognising the dates and times in them. Every input file passes through here."""

import codecs
import gzip
import io
import json
import re
import zlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import ncompress

from estimator.support import limits
from estimator.support.errors import InputError, quote, warn
from estimator.support.timescale import gps_from_utc

# --- Unpacking and decoding files as users save them.


TOO_DEEP = f"nested deeper than the limit of {limits.NESTING_DEPTH} levels"
Line = tuple[int, str]  # its number, and its text

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
]  # fmt: skip
_GZIP = b"\x1f\x8b"
_UNIX_COMPRESS = b"\x1f\x9d"
_OPENING_BYTES = 4096
_SMALL_BYTES = 4 * 2**20  # text of this size is cheap to parse, however well it was compressed
_REPLACEMENTS = [("\r\r\n", "\n"), ("\r\n", "\n"), ("\r", "\n"), ("\ufeff", ""), ("\u200b", ""), ("\xa0", " ")]


@dataclass(frozen=True)
class Source:
    """A file's name and its uncompressed bytes. It can be sent to a worker that does not have the file."""

    name: str
    data: bytes

    def error(self, cause: str, line: int | None = None) -> InputError:
        return InputError(self._located(cause, line))

    def warn(self, cause: str, line: int | None = None) -> None:
        warn(self._located(cause, line))

    def _located(self, cause: str, line: int | None) -> str:
        return f"{self.name}{f', line {line}' if line else ''}: {cause}"

    def text(self) -> str:
        """The decoded text. Every line ends in a line feed, and the line numbers are those of the file."""
        text = self._decode()
        for old, new in _REPLACEMENTS:
            text = text.replace(old, new)
        if "\0" in text:
            raise self.error("this is not text: it holds a zero byte.", text.count("\n", 0, text.index("\0")) + 1)
        return text.rstrip("\x1a")

    def json(self) -> Any:
        text = self.text()
        try:
            return parse_json(text)
        except json.JSONDecodeError as error:
            raise self.error(f"not valid JSON: {error.msg}.", error.lineno) from None
        except ValueError as error:
            raise self.error(f"{error}.") from None

    def _decode(self) -> str:
        if self.data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise self.error("this is a zip archive or a workbook. Unpack it, or save it as plain text or CSV.")
        encoding = next((name for mark, name in _MARKS if self.data.startswith(mark)), None)
        head = self.data[:400]
        if not encoding and head.count(0) > len(head) // 4:
            encoding = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
        try:
            return self.data.decode(encoding or "utf-8")
        except UnicodeDecodeError as error:
            line = self.data.count(b"\n", 0, error.start) + 1
            kept = self.data.decode("utf-8", errors="ignore")
            mostly_utf8 = len(kept) - len(kept.encode("ascii", errors="ignore")) >= len(self.data) - len(kept.encode())
            if encoding or mostly_utf8:
                raise self.error(f"damaged {encoding or 'utf-8'} text. Save the file again as UTF-8.", line) from None
        self.warn("the text is not UTF-8, so it is read as Windows-1252. Check names with accents.", line)
        return self.data.decode("cp1252", errors="replace")


def parse_json(text: str) -> Any:
    """Parse JSON, or raise ValueError. A repeated key is an error, whereas Python's parser silently keeps the last."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found = {}
        for key, value in pairs:
            if key in found:
                raise ValueError(f"the key {quote(key)} is given twice. Keep one")
            found[key] = value
        return found

    def whole_number(digits: str) -> int:
        if len(digits) > limits.INTEGER_DIGITS:
            raise ValueError(f"the number {quote(digits)} has more than {limits.INTEGER_DIGITS} digits")
        return int(digits)

    too_deep = ValueError(f"it is {TOO_DEEP}")
    try:
        document = json.loads(text, object_pairs_hook=unique, parse_int=whole_number)
    except RecursionError:
        raise too_deep from None
    if is_too_deep(document):
        raise too_deep
    return document


def is_too_deep(value: Any, under: int = 0) -> bool:
    """Whether nested data exceed the depth limit when placed `under` so many levels. Circular data always do."""
    level = [value]
    for _ in range(under, limits.NESTING_DEPTH + 1):
        # Collections are keyed by identity, so that a shared one is visited only once on each level.
        collections = {id(each): each for each in level if isinstance(each, Mapping | list | tuple)}.values()
        level = [inner for each in collections for inner in (each.values() if isinstance(each, Mapping) else each)]
        if not level:
            return False
    return True


def read_source(path: Path, limit_bytes: int) -> Source:
    too_large = InputError(
        f"{path}: this file is larger than the limit of {limit_bytes / 2**20:g} MiB for this kind of file."
    )
    try:
        if path.stat().st_size > limit_bytes:
            raise too_large
        with path.open("rb") as file:
            data = _read_at_most(file, limit_bytes)
        if data is not None and data.startswith((_GZIP, _UNIX_COMPRESS)):
            # The trailer gives the size, so most oversized archives are refused without unpacking.
            if data.startswith(_GZIP) and limit_bytes < int.from_bytes(data[-4:], "little") <= 1100 * len(data):
                raise InputError(
                    f"{too_large} If its unpacked size should be smaller than that, the file is cut short."
                )
            plausible_bytes = max(limits.PACKING_RATIO * len(data), _SMALL_BYTES)
            data = _unpacked(path, data, min(plausible_bytes, limit_bytes))
            if data is None and plausible_bytes < limit_bytes:
                raise InputError(
                    f"{path}: this file unpacks to more than the limit of {limits.PACKING_RATIO} times its size, "
                    "which is not normal for measurements. If it is the right file, unpack it first."
                )
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the path.") from None
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path}: damaged gzip file ({error}).") from None
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', None) or error}.") from None
    if data is None:
        raise too_large
    return Source(str(path), data)


def opening_text(path: Path) -> str:
    """The unpacked start of a file, from which to recognise its format. It is empty if the file cannot be read."""
    with suppress(OSError, ValueError, zlib.error), path.open("rb") as file:
        data = file.read(_OPENING_BYTES)
        if data.startswith(_GZIP):
            data = zlib.decompressobj(wbits=31).decompress(data, _OPENING_BYTES)
        elif data.startswith(_UNIX_COMPRESS):
            data = ncompress.decompress(data)[:_OPENING_BYTES]
        encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
        return data.decode(encoding, errors="replace").replace("\0", "")
    return ""


class _Bounded(io.BytesIO):
    """A buffer that discards whatever follows its limit, so that a small archive cannot fill the memory."""

    def __init__(self, limit_bytes: int) -> None:
        super().__init__()
        self._limit_bytes = limit_bytes

    def write(self, piece: Any) -> int:
        return len(piece) if self.tell() > self._limit_bytes else super().write(piece)


def _unpacked(path: Path, data: bytes, limit_bytes: int) -> bytes | None:
    """The unpacked bytes, or None if they would exceed the limit."""
    if data.startswith(_GZIP):
        return _read_at_most(gzip.GzipFile(fileobj=io.BytesIO(data)), limit_bytes)
    unpacked = _Bounded(limit_bytes)
    try:
        ncompress.decompress(data, unpacked)
    except ValueError as error:
        raise InputError(f"{path}: damaged Unix-compressed file ({error}).") from None
    return unpacked.getvalue() if unpacked.tell() <= limit_bytes else None


def _read_at_most(file: io.BufferedIOBase, limit_bytes: int) -> bytes | None:
    pieces = []
    size = 0
    while piece := file.read(2**22):
        size += len(piece)
        if size > limit_bytes:
            return None
        pieces.append(piece)
    return b"".join(pieces)


# --- Parsing dates and times in their usual formats.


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
    """Convert a date and time to GPS seconds, or raise ValueError with the cause. A time with no zone is UTC."""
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
