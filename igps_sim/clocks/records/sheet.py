"""A clock record's text, split into columns of cells and the notes around them."""

import re
from collections import Counter
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from estimator.files.tables import split_line
from estimator.files.text import Source
from estimator.support import limits
from estimator.support.errors import quote, warn
from igps_sim.clocks.records.cells import Column, Holds, holds
from igps_sim.clocks.records.headings import are_tags, find_headings, names_counter
from igps_sim.clocks.records.statements import STABLE32_HEADER_END
from igps_sim.clocks.records.units import unit_called
from igps_sim.scenario.record import Record

Line = tuple[int, str]  # its number, and its text
Shape = tuple[tuple[int, Holds], ...]  # where a row has numbers and times

_COMMENT = re.compile(r'[ \t"]*(#(?!N/A|[A-Z/0]+!)|%|//|!)')
_TRAILING_COMMENT = re.compile(r"(?<=\d)\s+#(?!N/A|[A-Z/0]+!).*")
_BLANKS = " "
_WHOLE_LINE = ";"  # a file with no semicolon has one cell a line under that separator
_SEPARATORS = (_WHOLE_LINE, "\t", "|", _BLANKS, ",")
# Two columns left in one cell: this separator has cut a number such as 1 500,25 in two, and is not the file's.
_UNSPLIT = {_BLANKS: re.compile(r"\d.*[;|,]\W*\d"), ",": re.compile(r"\d.*[;|]\W*\d")}
_SAMPLE_LINES = 400  # from each end
_EDGE_ROWS = 16
_LONE_NUMBER = re.compile(r"(?<![\w.:/+-])[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?![\d.:/-])")
_PART_OF_TIME = re.compile(r"(?i)am|pm|z|utc|gmt")


class Sheet(NamedTuple):
    columns: list[Column]
    notes: list[Line]  # comments, and whatever stands above or below the rows
    outside: list[Line]  # the latter


def require_at_most(source: Source, count: int, limit: int, what: str) -> None:
    if count > limit:
        raise source.error(
            f"it has {count:,} {what}, beyond the limit of {limit:,} for a clock record. "
            "Keep only the clock's readings, or a shorter part of them, or every tenth."
        )


def read_sheet(source: Source, text: str, record: Record) -> Sheet:
    header_end = STABLE32_HEADER_END.search(text)
    header_lines = text.count("\n", 0, header_end.start()) if header_end else 0
    notes: list[Line] = []
    lines: list[Line] = []
    for number, line in enumerate(text.split("\n"), start=1):
        if len(line) > limits.RECORD_LINE_LENGTH:
            cause = f"longer than the limit of {limits.RECORD_LINE_LENGTH:,} characters. Give one reading on each line."
            raise source.error(cause, number)
        if _COMMENT.match(line) or (number <= header_lines and line.strip()):
            notes.append((number, line.strip()))
        elif line.strip():
            if "#" in line and (remark := _TRAILING_COMMENT.search(line)):
                notes.append((number, remark[0].strip()))
                line = line[: remark.start()]
            lines.append((number, line))
    sample = [line for _, line in (lines[:_SAMPLE_LINES] + lines[_SAMPLE_LINES:][-_SAMPLE_LINES:])]
    separator, shape = _layout(sample)
    if not shape:
        cause = f"{quote(lines[-1][1])} has no cell that is a plain number" if lines else "it holds no readings"
        raise source.error(
            f"{cause}. Give a reading a line, with no thousands separator, and with blanks, commas or semicolons "
            "between columns.",
            lines[-1][0] if lines else None,
        )
    first, stop = _extent(lines, sample, separator, shape)
    outside = lines[:first] + lines[stop:]
    require_at_most(source, len(outside) + len({note for _, note in notes}), limits.RECORD_NOTES, "lines of text")
    notes = sorted(notes + [(number, line.strip()) for number, line in outside])
    again = {line for _, line in lines[:first]}  # files joined end to end repeat their headers
    body = [each for each in lines[first:stop] if each[1] not in again]
    return Sheet(_columns(source, body, separator, shape, notes, record), notes, outside)


def split(line: str, separator: str) -> list[str]:
    if separator == _BLANKS:
        return [cell.strip('"') for cell in line.replace("=", "= ").split()]
    return [cell.strip() for cell in (split_line(line, separator) if '"' in line else line.split(separator))]


def _shape(cells: list[str]) -> Shape:
    return tuple((index, kind) for index, kind in enumerate(map(holds, cells)) if kind in (Holds.NUMBER, Holds.TIME))


def _layout(sample: list[str]) -> tuple[str, Shape]:
    """The separator under which rows have the most numbers and the least text, and the usual row's shape."""
    scores: dict[tuple[str, Shape], tuple[float, ...]] = {}
    for separator in _SEPARATORS:
        rows = [split(line, separator) for line in sample]
        shapes = Counter(shape for shape in map(_shape, rows) if any(kind is Holds.NUMBER for _, kind in shape))
        if not shapes:
            continue
        shape = shapes.most_common(1)[0][0]
        fitting = [row for row in rows if _fits(row, shape)]
        if separator == _WHOLE_LINE and _is_one_number_a_line(fitting, len(sample)):
            return separator, shape
        texts = [cell for row in fitting for cell in row if holds(cell) is Holds.TEXT]
        if separator in _UNSPLIT and sum(bool(_UNSPLIT[separator].match(cell)) for cell in texts) > len(fitting) / 2:
            continue
        scores[separator, shape] = (
            round(len(fitting) / len(sample), 1) * len(shape),
            -round(len(texts) / len(fitting)),
        )
    return max(scores, key=lambda layout: scores[layout], default=(_WHOLE_LINE, ()))


def _is_one_number_a_line(rows: list[list[str]], lines: int) -> bool:
    """'10000000,127' is one number with a decimal comma; '0,1e-9' over '1,2e-9' is a time and a value."""
    leads = [re.match(r"[+-]?\d+(?=,)", row[0]) for row in rows if len(row) == 1]
    numbers = [float(lead[0]) for lead in leads if lead]
    return len(numbers) > max(lines / 2, 1) and bool(np.mean(np.diff(numbers) > 0.0) < 0.9)


def _fits(cells: list[str], shape: Shape) -> bool:
    found = [holds(cells[index]) if index < len(cells) else Holds.NOTHING for index, _ in shape]
    allowed = all(own in (kind, Holds.NOTHING) for own, (_, kind) in zip(found, shape, strict=True))
    return allowed and any(own is not Holds.NOTHING for own in found)


def _extent(lines: list[Line], sample: list[str], separator: str, shape: Shape) -> tuple[int, int]:
    """The first row and the stop. A title such as '10 MHz OCXO' has a row's shape, but words that rows lack."""

    def words(line: str) -> set[str]:
        return {cell for cell in split(line, separator) if holds(cell) is Holds.TEXT}

    sample = [line for line in sample if _fits(split(line, separator), shape)]
    seen = Counter(word for line in sample for word in words(line))
    usual = sum(any(seen[word] == 1 for word in words(line)) for line in sample) > len(sample) / 2

    def is_row(index: int) -> bool:
        line = lines[index][1]
        return _fits(split(line, separator), shape) and (usual or all(seen[word] != 1 for word in words(line)))

    places = range(len(lines))
    return next(filter(is_row, places), 0), next(filter(is_row, reversed(places)), len(lines) - 1) + 1


def warn_of_lost_rows(sheet: Sheet, reading: Column, understood: set[int | None]) -> None:
    """A line outside the rows may be one: it has a number near the readings, or numbers and hardly a word."""
    values = reading.values[np.isfinite(reading.values)]
    lost = []
    for number, line in (each for each in sheet.outside if each[0] not in understood):
        edge = values[:_EDGE_ROWS] if number < reading.lines[0] else values[-_EDGE_ROWS:]
        numbers = np.array(_LONE_NUMBER.findall(line) + _LONE_NUMBER.findall(line.replace(",", ".")), float)
        is_near = np.any(np.abs(numbers - np.median(edge)) <= 3.0 * np.ptp(edge))
        is_near &= bool(re.search(r"\d[.,e]", line)) or not (edge % 1.0).any()  # 'run 3' is not a reading of 2.9
        if is_near or (len(numbers) and len(re.findall(r"[^\W\d_]{2,}", line)) < 2 and ":" not in line):
            lost.append((number, line))
    for number, line in lost[:1]:
        cause = f"{quote(line)} is unlike the other rows, and is ignored. Lines like it: {len(lost):,}."
        warn(f"{reading.source.name}, line {number}: {cause}")


def _columns(
    source: Source, body: list[Line], separator: str, shape: Shape, notes: list[Line], record: Record
) -> list[Column]:
    needed = shape[-1][0] + 1
    widths = Counter(len(split(line, separator)) for _, line in body)  # counted before any cell is kept
    width = max(needed, widths.most_common(1)[0][0])
    require_at_most(source, width, limits.RECORD_COLUMNS, "columns")
    require_at_most(source, sum(max(own, width) * count for own, count in widths.items()), limits.RECORD_CELLS, "cells")
    rows = [split(line, separator) for _, line in body]
    for index, row in enumerate(rows if len(widths) > 1 else ()):
        if len(row) < needed and separator == "\t":  # a row typed with spaces
            rows[index] = body[index][1].split() if " " in body[index][1].strip() else row
        elif len(row) > width == needed and holds(row[width]) is Holds.NUMBER:
            hint = " With decimal commas, separate the columns by semicolons." * (separator == ",")
            raise source.error(f"{quote(body[index][1])} has more numbers than other rows.{hint}", body[index][0])
    cells = [[row[index] if index < len(row) else "" for row in rows] for index in range(width)]
    contents = [dict(shape).get(index, Holds.TEXT) for index in range(width)]
    # A unit belongs to the number before it, and a time of day or a zone to the date.
    starts = [index for index in range(width) if not (index and _continues(contents, cells, index))]
    groups = [range(start, stop) for start, stop in pairwise([*starts, width]) if any(cells[start])]
    above = [line for number, line in notes if number < body[0][0]]
    stated = [word for word in (record.column, record.time_column) if word and not word.isdigit()]
    headings = find_headings(above, lambda line: split(line, separator), groups, cells, stated)
    unheaded = [contents[group.start] for group in groups[len(headings) :]]
    # The first column may be the one with no heading, if it numbers the rows and the times follow it.
    numbered = bool(unheaded) and cells[0][:2] in (["0", "1"], ["1", "2"]) and are_tags(cells[1])
    shift = numbered and not names_counter(headings[0])
    if (shift or Holds.NUMBER in unheaded) and not (record.column or "").isdigit():
        guess = f"it has more columns than headings, which are taken to start at column {1 + shift}"
        warn(f"{source.name}: {guess}. To be sure, give the record's `column` and `time_column` as numbers.")
    headings = ["#"] * shift + headings + [""] * (len(unheaded) - shift)
    numbers = np.array([number for number, _ in body])
    return [
        Column(
            source,
            heading,
            contents[group[0]],
            _joined(cells[group.start : group.stop]),
            numbers,
            separator == _WHOLE_LINE,
        )
        for heading, group in zip(headings, groups, strict=True)
    ]


def _continues(contents: list[Holds], cells: list[list[str]], index: int) -> bool:
    own = set(cells[index][:_SAMPLE_LINES]) - {""}
    before = cells[index - 1][0]
    if contents[index] is Holds.TIME:
        return contents[index - 1] is Holds.TIME and ":" not in before and bool(re.match(r"\d\d?:", cells[index][0]))
    if contents[index] is not Holds.TEXT or not own:
        return False
    if ":" in before and contents[index - 1] is Holds.TIME:
        return all(map(_PART_OF_TIME.fullmatch, own))
    is_flag = any(len(word) == 1 and word != "s" for word in own)
    return contents[index - 1] is Holds.NUMBER and not is_flag and all(map(unit_called, own))


def _joined(parts: list[list[str]]) -> list[str]:
    rows = zip(*parts, strict=True) if len(parts) > 1 else ()
    return [row[0] if holds(row[0]) is Holds.NOTHING else " ".join(row).strip() for row in rows] or parts[0]
