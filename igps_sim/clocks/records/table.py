"""Splitting a clock record into columns, and choosing the columns that hold its readings and its times."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from estimator.files.tables import SEPARATORS, column_key, decimal_comma_hint, split_line
from estimator.support import limits
from estimator.support.errors import quote, suggest
from estimator.support.text import Line, Source
from igps_sim.clocks.records.cells import (
    STABLE32_HEADER_END,
    CellType,
    Column,
    cell_type,
    reading_unit,
    tag_unit_s,
    unit_called,
    words_of,
)
from igps_sim.scenario.clocks import NO_TIME_COLUMN, Record

# --- Finding the headings of the columns, and what they name.


_READING = re.compile(r"(.*_)?(phase|freq|fractional|tie(_|$)|time_(error|interval|diff|offset|dev))")
_MAYBE_READING = re.compile(r"(.*_)?(value|offset|error|bias|clock|delay|diff|reading|meas|data|delta)|([xyf]|ti)(_|$)")
_ABOUT_READING = re.compile(r"(.*_)?(sigma|std|stdev|stddev|sd|rms|unc|uncertainty|u|temp|temperature|flag)(_|$)")
_TIME = re.compile(r"(.*_)?(time|utc|date|epoch|mjd|jd|elapsed|sec|sod|sow|tow|week|day|stamp|uptime)|(t|tau)(_|$)")
_COUNTED = "sample|row|line|point|reading|record|measurement|meas|seq|sequence|obs"
_COUNTER = re.compile(
    rf"(({_COUNTED})s?_?)?(i|k|n|no|nr|num|number|id|idx|index|count|counter)|({_COUNTED})s?|unnamed_0|epoch_(no|number)"
)
_DESCRIBED = re.compile(r"(?i)\W*col(?:umn)?\.?\s*#?(\d{1,2})\s*[:=-]\s*(.+)")
_NO_HEADING = re.compile(r"[+-]?[\d.]+$|.*[:=]")
_UNIT_AFTER = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$|\s+\S{1,3}$")
_DATE_TIME = re.compile(r"(?i)\bdate\W+time\b")
_WIDE_GAP = re.compile(r"\s*[\t,;|]\s*|\s{2,}")
_WORD_AND_UNIT = re.compile(r'"[^"]*"|[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]]|\s+/\s+\S+)?|\S+')
_LINES_SEARCHED = 8

Split = Callable[[str], list[str]]
Cells = list[list[str]]  # by column


def names_reading(heading: str) -> int:
    """How surely the heading names the clock's readings: 2 certainly, 1 possibly, 0 unknown, −1 certainly not."""
    key = column_key(heading.lower().replace("δ", "delta_"))
    if _ABOUT_READING.match(key):
        return -1
    return 2 if _READING.match(key) else int(bool(_MAYBE_READING.match(key)) and not names_counter(heading))


def names_time(heading: str, surely: bool = False) -> bool:
    """Whether the heading names time tags. A unit alone is not sure, because 'Rb (s)' or 'time_ns' may be phase."""
    key = column_key(heading)
    unit_s = tag_unit_s(heading)
    is_phase = (unit_s or 1.0) <= 1e-9 and not re.search("stamp|unix|epoch", key)
    is_sure = (_TIME.match(key) or (unit_s and "_" not in key)) and not is_phase
    return bool(is_sure or (not surely and (unit_s or _TIME.match(key)))) and not names_counter(heading)


def names_interval(heading: str) -> bool:
    return column_key(heading).partition("_")[0] in ("tau", "tau0", "interval", "dt", "gate")


def names_counter(heading: str) -> bool:
    return heading.strip() == "#" or bool(_COUNTER.fullmatch(column_key(heading)))


def matching(word: str, headings: list[str]) -> list[int]:
    """The indices of the headings that `word` names: exactly, or else ignoring case and spacing, or else the unit."""
    key = column_key(word)
    spelt = [index for index, each in enumerate(headings) if each.split() == word.split()]
    alike = [index for index, each in enumerate(headings) if key and column_key(each) == key]
    unitless = [index for index, each in enumerate(headings) if _UNIT_AFTER.sub("", each).lower() == word.lower()]
    return spelt or alike or unitless


def find_headings(above: list[str], split: Split, groups: list[range], cells: Cells, stated: list[str]) -> list[str]:
    """Find a heading for each group of cells, in the lines `above` the rows. The file may have fewer headings.

    A line is accepted at once if it holds one of the headings that the scenario has `stated`.
    """
    described = dict(sorted((int(match[1]), match[2]) for line in above if (match := _DESCRIBED.fullmatch(line))))
    if len(described) == len(groups) > 1:
        return list(described.values())
    units = [""] * len(groups)
    needed = sum(cell_type(cells[each.start][0]) is not CellType.TEXT for each in groups)
    for distance, line in enumerate(reversed(above[-_LINES_SEARCHED:])):
        for found in _candidate_headings(line, split, groups, len(cells)):
            is_stated = any(matching(word, found) for word in stated)
            if not is_stated and any(_NO_HEADING.match(re.sub(r"[(\[].*", "", name)) for name in found):
                continue
            if not distance and all(map(_is_unit, found)) and len(above) > 1 and not is_stated:
                units[: len(found)] = found
            elif is_stated or _is_plausible(found, not distance and line[0] not in "#%/!", needed, cells[0]):
                return [f"{name} {unit}".strip() for name, unit in zip(found, units, strict=False)]
    if any(units):
        return units
    # The headings may stand inside each row, as in 't= 0 phase= 1e-9'.
    labels = [cells[group[0] - 1][0] if group[0] else "" for group in groups]
    return [label[:-1] if label.endswith((":", "=")) else "" for label in labels]


def _is_unit(name: str) -> bool:
    return len(words_of(name)) < 2 and all(map(unit_called, words_of(name)))


def _candidate_headings(line: str, split: Split, groups: list[range], width: int) -> list[list[str]]:
    """The ways to split a line into headings, complete ones first. A # is a heading only before a separator."""
    text = re.sub(r"(?i)^([#%/!](?!\s*[,;\t|]))*\s*((columns?|format|fields)\s*[:=]\s*)?", "", line)
    readings = []
    for names in (split(text), _WIDE_GAP.split(text), _WORD_AND_UNIT.findall(text)):
        filled = list(filter(None, names))
        # A date and its time of day are one group, under one heading or two.
        by_group = len(filled) == len(groups) and not _DATE_TIME.search(text)
        if len(names) == width or (len(filled) < width and not by_group):
            filled = [" ".join(names[each.start : each.stop]) for each in groups if each.start < len(names)]
        if len({name[0] in "([" for name in filled if name}) == 1:  # otherwise a unit has been split from its name
            readings.append(filled)
    whole = [names for names in readings if len(names) == len(groups)]
    return whole + [names for names in readings if 0 < len(names) < len(groups)]


def _is_plausible(names: list[str], plain: bool, needed: int, first_cells: list[str]) -> bool:
    """Whether these words are headings and not a title. `needed` is the number of columns with numbers or times."""
    if len(names) == 1:
        is_word = len(re.sub(r" *[(\[].*", "", names[0]).split()) == 1
        is_named = is_word and (names_reading(names[0]) > 0 or reading_unit(names[0]))
        return bool(plain or is_named) and needed == 1
    if names_counter(names[0]) or any(names_time(name) and names_reading(name) < 1 for name in names):
        return True
    is_named = (plain or max(map(names_reading, names)) > 0) and len(names) >= needed
    return is_named and not (names_reading(names[0]) > 0 and are_tags(first_cells))


def are_tags(cells: list[str]) -> bool:
    try:
        first, second, third = map(float, cells[:3])
    except ValueError:
        return ":" in cells[0]
    return (second > first and abs((third - second) / (second - first) - 1.0) < 1e-6) or 3e4 < first < third < 1e5


# --- Splitting the text into columns of cells, and the notes around them.


RowShape = tuple[tuple[int, CellType], ...]  # the index and type of each cell of a row that is a number or a time

_COMMENT = re.compile(r'[ \t"]*(#(?!N/A|[A-Z/0]+!)|%|//|!)')
_TRAILING_COMMENT = re.compile(r"(?<=\d)\s+#(?!N/A|[A-Z/0]+!).*")
_BLANKS = " "
_WHOLE_LINE = ";"  # a file with no semicolon has one cell a line under that separator
# These match two columns left in one cell. The separator is then wrong: it has split a number such as 1 500,25.
_UNSPLIT = {_BLANKS: re.compile(r"\d.*[;|,]\W*\d"), ",": re.compile(r"\d.*[;|]\W*\d")}
_SAMPLE_LINES = 400  # from each end
_EDGE_ROWS = 16
_LONE_NUMBER = re.compile(r"(?<![\w.:/+-])[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?![\d.:/-])")
_PART_OF_TIME = re.compile(r"(?i)am|pm|z|utc|gmt")


class Sheet(NamedTuple):
    columns: list[Column]
    notes: list[Line]  # comments, and the lines above or below the rows
    outside: list[Line]  # only the lines above or below the rows


def require_at_most(source: Source, count: int, limit: int, what: str) -> None:
    if count > limit:
        raise source.error(
            f"the file has {count:,} {what}, which is beyond the limit of {limit:,} for a clock record. Keep only the "
            "clock's readings, use a shorter span, or keep only every tenth reading."
        )


def read_sheet(source: Source, text: str, record: Record) -> Sheet:
    header_end = STABLE32_HEADER_END.search(text)
    header_lines = text.count("\n", 0, header_end.start()) if header_end else 0
    notes: list[Line] = []
    lines: list[Line] = []
    for number, line in enumerate(text.split("\n"), start=1):
        if len(line) > limits.RECORD_LINE_LENGTH:
            cause = (
                f"this line is longer than the limit of {limits.RECORD_LINE_LENGTH:,} characters. Give one reading on "
                "each line."
            )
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
            f"{cause}. Give one reading on each line, with no thousands separator. Put blanks, commas or semicolons "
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
    if separator == _BLANKS:  # a label such as 'phase=' is a cell of its own
        return [cell.strip('"') for cell in line.replace("=", "= ").split()]
    return split_line(line, separator)


def _shape(cells: list[str]) -> RowShape:
    return tuple(
        (index, kind) for index, kind in enumerate(map(cell_type, cells)) if kind in (CellType.NUMBER, CellType.TIME)
    )


def _layout(sample: list[str]) -> tuple[str, RowShape]:
    """The separator under which rows have the most numbers and the least text, and the usual row's shape."""
    scores: dict[tuple[str, RowShape], tuple[float, ...]] = {}
    for separator in SEPARATORS:
        rows = [split(line, separator) for line in sample]
        shapes = Counter(shape for shape in map(_shape, rows) if any(kind is CellType.NUMBER for _, kind in shape))
        if not shapes:
            continue
        shape = shapes.most_common(1)[0][0]
        fitting = [row for row in rows if _fits(row, shape)]
        if separator == _WHOLE_LINE and _is_one_number_a_line(fitting, len(sample)):
            return separator, shape
        texts = [cell for row in fitting for cell in row if cell_type(cell) is CellType.TEXT]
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


def _fits(cells: list[str], shape: RowShape) -> bool:
    found = [cell_type(cells[index]) if index < len(cells) else CellType.NOTHING for index, _ in shape]
    allowed = all(own in (kind, CellType.NOTHING) for own, (_, kind) in zip(found, shape, strict=True))
    return allowed and any(own is not CellType.NOTHING for own in found)


def _extent(lines: list[Line], sample: list[str], separator: str, shape: RowShape) -> tuple[int, int]:
    """The range of lines that are rows. A title such as '10 MHz OCXO' has a row's shape, but has words of its own."""

    def words(line: str) -> set[str]:
        return {cell for cell in split(line, separator) if cell_type(cell) is CellType.TEXT}

    sample = [line for line in sample if _fits(split(line, separator), shape)]
    seen = Counter(word for line in sample for word in words(line))
    usual = sum(any(seen[word] == 1 for word in words(line)) for line in sample) > len(sample) / 2

    def is_row(index: int) -> bool:
        line = lines[index][1]
        return _fits(split(line, separator), shape) and (usual or all(seen[word] != 1 for word in words(line)))

    places = range(len(lines))
    return next(filter(is_row, places), 0), next(filter(is_row, reversed(places)), len(lines) - 1) + 1


def warn_of_lost_rows(sheet: Sheet, reading: Column, understood: set[int | None]) -> None:
    """Warn of an ignored line that may be a row: it has a number near the readings, or numbers and at most one word."""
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
        cause = f"{quote(line)} is unlike the other rows, and is ignored. Number of such lines: {len(lost):,}."
        reading.source.warn(cause, number)


def _columns(
    source: Source, body: list[Line], separator: str, shape: RowShape, notes: list[Line], record: Record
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
        elif len(row) > width == needed and cell_type(row[width]) is CellType.NUMBER:
            cause = f"{quote(body[index][1])} has more numbers than other rows.{decimal_comma_hint(separator)}"
            raise source.error(cause, body[index][0])
    cells = [[row[index] if index < len(row) else "" for row in rows] for index in range(width)]
    contents = [dict(shape).get(index, CellType.TEXT) for index in range(width)]
    starts = [index for index in range(width) if not (index and _continues(contents, cells, index))]
    groups = [range(start, stop) for start, stop in pairwise([*starts, width]) if any(cells[start])]
    above = [line for number, line in notes if number < body[0][0]]
    stated = [word for word in (record.column, record.time_column) if word and not word.isdigit()]
    headings = find_headings(above, lambda line: split(line, separator), groups, cells, stated)
    unheaded = [contents[group.start] for group in groups[len(headings) :]]
    # The first column may be the one with no heading, if it numbers the rows and the times follow it.
    numbered = bool(unheaded) and cells[0][:2] in (["0", "1"], ["1", "2"]) and are_tags(cells[1])
    shift = numbered and not names_counter(headings[0])
    if (shift or CellType.NUMBER in unheaded) and not (record.column or "").isdigit():
        guess = f"the file has more columns than headings, so the headings are assumed to start at column {1 + shift}"
        source.warn(f"{guess}. To be sure, give the record's `column` and `time_column` as numbers.")
    headings = ["#"] * shift + headings + [""] * (len(unheaded) - shift)
    numbers = np.array([number for number, _ in body])
    texts = (_joined(cells[group.start : group.stop]) for group in groups)
    return [
        Column(source, heading, contents[group[0]], own, numbers, comma_is_decimal=separator == _WHOLE_LINE)
        for heading, group, own in zip(headings, groups, texts, strict=True)
    ]


def _continues(contents: list[CellType], cells: list[list[str]], index: int) -> bool:
    """Whether these cells belong to the column before them, as a unit, a time of day or a time zone does."""
    own = set(cells[index][:_SAMPLE_LINES]) - {""}
    before = cells[index - 1][0]
    if contents[index] is CellType.TIME:
        return contents[index - 1] is CellType.TIME and ":" not in before and bool(re.match(r"\d\d?:", cells[index][0]))
    if contents[index] is not CellType.TEXT or not own:
        return False
    if ":" in before and contents[index - 1] is CellType.TIME:
        return all(map(_PART_OF_TIME.fullmatch, own))
    is_flag = any(len(word) == 1 and word != "s" for word in own)
    return contents[index - 1] is CellType.NUMBER and not is_flag and all(map(unit_called, own))


def _joined(parts: list[list[str]]) -> list[str]:
    rows = zip(*parts, strict=True) if len(parts) > 1 else ()
    return [row[0] if cell_type(row[0]) is CellType.NOTHING else " ".join(row).strip() for row in rows] or parts[0]


# --- Choosing the columns of readings and times: by the scenario, or else by the headings, or else by the values.


_LABEL_HEADING = re.compile(r"sv|sat|satellite|prn|name|ch|chan|channel")
_CALENDAR = [(1957, 2200), (1, 12), (1, 31), (0, 23), (0, 59), (0, 61)]
_MOSTLY = 0.9


class ColumnRoles(NamedTuple):
    reading: Column
    times: list[Column]  # may be several, such as a day and its seconds
    counter: Column | None = None
    others: Sequence[Column] = ()
    exact_times: bool = False  # if false, the tags may be rounded or jittered


def find_roles(columns: list[Column], record: Record) -> ColumnRoles:
    columns = _one_clock(columns, record.satellite)
    chosen = _stated(columns, "column", record.column, [CellType.NUMBER])
    untimed = record.time_column == NO_TIME_COLUMN
    timed = _stated(columns, "time_column", None if untimed else record.time_column, [CellType.NUMBER, CellType.TIME])
    dated = _with_calendar(columns, chosen)
    numeric = [each for each in dated if each.content is CellType.NUMBER and each is not timed]
    numeric = [each for each in numeric if not _is_label(each)] or numeric
    if not numeric or (timed and timed is chosen):
        raise columns[0].source.error(
            "`time_column` names the column of the readings. Name the column of the times instead."
        )
    times = [each for each in dated if each.content is CellType.TIME]
    counter = next((each for each in numeric[:-1] if each is not chosen and _is_counter(each, bool(times))), None)
    numeric = [each for each in numeric if each is not counter]
    reading = chosen or _reading(numeric, bool(times or timed or counter), record.kind)
    if not chosen:
        _refuse_tags_as_readings(reading, dated)
    others = [each for each in numeric if each is not reading]
    headed = [each for each in others if names_time(each.heading, surely=True) and names_reading(each.heading) < 2]
    times += [each for each in headed if each.varies]
    # A column that advances is taken as time whatever its heading, because ignoring it would give a wrong interval.
    times = times or [each for each in others if _advances(each, evenly=len(others) > 1 or bool(counter))][:1]
    if record.time_column:
        times = [] if timed is None else [timed if timed in dated else dated[0]]
    if record.time_unit == "sample" and times:
        if times[0].content is CellType.TIME:
            raise times[0].fault(0, "is a time, but `time_unit: sample` is for a row counter. Remove `time_unit`.")
        return ColumnRoles(reading, [], times[0], others)
    if record.time_unit and not (times or counter):
        raise reading.source.error("`time_unit` is given, but no column looks like times. Give `time_column`.")
    if record.time_unit not in (None, "sample") and not times:
        reading.warn(0, "`time_unit` has no effect, as no column is read as times. Name one as `time_column`.")
    return ColumnRoles(reading, times, None if untimed else counter, others)


def _stated(columns: list[Column], key: str, word: str | None, contents: list[CellType]) -> Column | None:
    if word is None:
        return None
    places = matching(word, [each.heading for each in columns])
    places = places or [index for index in range(len(columns)) if word == str(index + 1)]
    if len(places) != 1 or columns[places[0]].content not in contents:
        choices = [each.heading or str(n) for n, each in enumerate(columns, start=1) if each.content in contents]
        raise columns[0].source.error(f"`{key}: {word}` is not one column of numbers. {suggest(word, choices)}")
    return columns[places[0]]


def _reading(numeric: list[Column], has_time: bool, kind: str | None) -> Column:
    """The column whose heading best names a clock, or else the only column besides the time."""
    best = max(names_reading(each.heading) for each in numeric)
    candidates = [each for each in numeric if names_reading(each.heading) == best]
    candidates = [each for each in candidates if each.varies] or candidates
    timed = [each for each in candidates if names_time(each.heading, surely=True) and _advances(each, evenly=False)]
    if not (timed or has_time or best > 0) and _advances(numeric[0], evenly=False):
        timed = numeric[:1]
    candidates = [each for each in candidates if each not in timed] or candidates[-1:]
    word = "phase" if (kind or "").startswith("phase") else "freq"
    candidates = [each for each in candidates if kind and word in each.heading.lower()] or candidates
    if len(candidates) > 1:
        shown = ", ".join(quote(each.heading or each.cells[0]) for each in numeric[:8])
        raise numeric[0].source.error(
            f"it is not clear which of {len(numeric)} columns is the clock: {shown}. Give the record's `column`, as a "
            "heading or a number from 1.",
            int(numeric[0].lines[0]),
        )
    (reading,) = candidates
    # If no heading names a clock, any column except the times could be the clock.
    rivals = [each for each in numeric if each is not reading and each.varies]
    rivals = [each for each in rivals if names_reading(each.heading) > 0] if best > 0 else rivals[not has_time :]
    for rival in rivals[:1]:
        names = [quote(each.heading or each.cells[0]) for each in (reading, rival)]
        reading.guess("the column of {} is read as the clock, and not that of {}".format(*names), "`column`")
    return reading


def _refuse_tags_as_readings(reading: Column, columns: list[Column]) -> None:
    """Refuse to take the time tags for the readings when the real readings are missing or are not numbers."""
    steps = np.diff(reading.offsets()) if _advances(reading, evenly=True) else np.zeros(1)
    is_tags = steps[0] > 0.0 and np.mean(np.abs(steps / steps[0] - 1.0) < 1e-13) > _MOSTLY
    named_time = names_time(reading.heading) and names_reading(reading.heading) < 1 and steps.any()
    for each in columns:
        if each.content is CellType.TEXT and re.search(r"\d", each.cells[0]) and each.varies:
            like_number = re.match(r"\W?[+-]?\d", each.cells[0]) and (is_tags or named_time)
            if like_number or names_reading(each.heading) > max(names_reading(reading.heading), 0):
                raise each.fault(0, "is not a number. Write it with no thousands separator, and no text but a unit.")
    if is_tags and names_reading(reading.heading) < 1:
        raise reading.fault(
            0,
            "starts a column that changes in equal steps, so the column is a time or a counter. The file has no "
            "readings.",
        )


def _is_label(column: Column) -> bool:
    return column.content is CellType.TEXT or bool(_LABEL_HEADING.fullmatch(column_key(column.heading)))


def _one_clock(columns: list[Column], name: str | None) -> list[Column]:
    """Keep only the rows of the named satellite or channel. A file with several needs a name."""
    labels = [each for each in columns if _is_label(each)]
    for each in labels:
        cells = np.array(each.cells)
        if name is None:
            names = list(dict.fromkeys(each.cells))
            named = len(names) > 1 and _LABEL_HEADING.fullmatch(column_key(each.heading))
            in_turn = 1 < len(names) <= len(cells) / 4 and np.mean(cells[1:] != cells[:-1]) > _MOSTLY
            if named or in_turn:
                cause = (
                    "the file holds the readings of several clocks or channels. Name one as the record's `satellite`."
                )
                raise each.source.error(f"{cause} {suggest('', names)}", int(each.lines[0]))
        elif len(rows := np.flatnonzero(np.char.lower(cells) == name.lower())):
            return [replace(own, cells=[own.cells[row] for row in rows], lines=own.lines[rows]) for own in columns]
    if name is not None:
        known = suggest(name, dict.fromkeys(cell for each in labels for cell in each.cells)) if labels else ""
        raise columns[0].source.error(f"no row is labelled {quote(name)}, the record's `satellite`. {known}".strip())
    return columns


def _with_calendar(columns: list[Column], chosen: Column | None) -> list[Column]:
    """Join separate columns of year, month, day, hour, minute and second into one column of times."""
    parts: list[Column] = []
    for each, (lowest, highest) in zip(columns[:-1], _CALENDAR, strict=False):
        whole = len(parts) == len(_CALENDAR) - 1 or np.all(each.values % 1.0 == 0.0)
        if each is chosen or not (whole and np.all((each.values >= lowest) & (each.values <= highest))):
            break
        parts.append(each)
    if len(parts) < 3:
        return columns
    parts = parts[:3] if len(parts) == 4 and not parts[3].varies else parts
    rows = np.zeros((len(parts[0].cells), 6))
    rows[:, : len(parts)] = np.column_stack([each.values for each in parts])
    cells = ["{:.0f}-{:.0f}-{:.0f} {:02.0f}:{:02.0f}:{:09.6f}".format(*row) for row in rows]
    return [replace(parts[0], heading="", content=CellType.TIME, cells=cells), *columns[len(parts) :]]


def _is_counter(column: Column, has_time: bool) -> bool:
    if names_counter(column.heading):
        return len(set(column.cells)) > 2
    return has_time and names_reading(column.heading) < 1 and column.varies and all(np.diff(column.values) == 1.0)


def _advances(column: Column, evenly: bool) -> bool:
    """Whether the values mostly move in one direction, or are an even sequence in another order."""
    values = column.values[np.isfinite(column.values)]
    spacings = np.diff(np.unique(values))
    if len(spacings) < 2:
        return False
    signs = np.sign(np.diff(values))
    even = np.mean(np.abs(spacings / np.median(spacings) - 1.0) < 0.25) > _MOSTLY
    one_way = abs(signs.sum()) > _MOSTLY * np.count_nonzero(signs)
    shuffled = even and len(spacings) + 1 == len(values)
    return bool(shuffled or (one_way and (even or not evenly)))
