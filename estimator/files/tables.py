"""Reading and writing delimited tables, such as CSV files."""

import csv
import io
import re
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from estimator.support import limits
from estimator.support.arrays import Flags, Floats, Ints, sv_label
from estimator.support.errors import InputError, InputWarning, quote, suggest
from estimator.support.text import Source, parse_time
from estimator.support.timescale import DAY_S, utc_texts

# --- Reading tables as people and spreadsheets save them. Every error names its line.


SEPARATORS = (";", "\t", "|", " ", ",")  # a clock record takes the first of those that fit equally well
_HEADER_WITHIN_LINES = 200
_PIECE_BYTES = 2**22
_FEWEST_PIECES = 4  # a smaller table is cheap to read whole
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+")
_FORMULA_START = ("=", "+", "-", "@", "\t", "\r")


def as_cell(text: str) -> str:
    """Escape text so that a spreadsheet will not run it as a formula. `Table.labels` removes the escape."""
    risky = text.lstrip("'").startswith(_FORMULA_START) and not _NUMBER.fullmatch(text)
    return "'" + text if risky else text


def column_key(heading: str) -> str:
    """The normal form of a heading, in which 'Offset (ns)' and 'OFFSET_NS' are equal."""
    return re.sub(r"[^0-9a-z]+", "_", re.sub("[µμ]", "u", heading.lower())).strip("_")


def split_line(line: str, separator: str) -> list[str]:
    """The cells of a line, without their quotes and the blanks around them."""
    cells = line.split(separator)
    if '"' in line or separator == " ":
        try:
            cells = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True), [])
        except csv.Error:
            return []
    return [cell.strip() for cell in cells]


def decimal_comma_hint(separator: str) -> str:
    """The remedy to add when a row has too many cells."""
    return " With decimal commas, separate the columns by semicolons." if separator == "," else ""


def comma_fault(cells: Sequence[str], comma_is_decimal: bool) -> tuple[int, str] | None:
    """The first row with a comma and the cause, if the commas in these numbers may be thousands separators."""
    commas = [row for row, cell in enumerate(cells) if "," in cell]
    if commas and any("." in cell for cell in cells):
        return commas[0], "is in a column with both commas and points. Save it with no thousands separator."
    if commas and not comma_is_decimal and all(_THOUSANDS.fullmatch(cells[row]) for row in commas):
        return commas[
            0
        ], "has a comma that may mark decimals or thousands. Use a decimal point, and no thousands separator."
    return None


class Table:
    """The cells of a table as text, without its empty rows."""

    def __init__(
        self,
        source: Source,
        body: str,
        first_line: int,
        separator: str,
        columns: Sequence[str],
        repetitive: Collection[str] = (),
    ) -> None:
        self.source = source
        self.columns = columns
        self.first_line = first_line
        self._separator = separator
        width = len(columns)
        too_wide = f"this row has more cells than the table's {width} columns.{decimal_comma_hint(separator)}"
        kinds = {i: "category" if i == width or columns[i] in repetitive else object for i in range(width + 1)}
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", pd.errors.ParserWarning)
                frame = pd.read_csv(
                    io.BytesIO(b"\n" + body.encode()),
                    sep=r"\s+" if separator == " " else separator,
                    header=None,
                    names=range(width + 1),
                    index_col=False,
                    dtype=kinds,
                    na_filter=False,
                    low_memory=False,
                    skip_blank_lines=False,
                    skipinitialspace=True,
                )
        except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
            place = re.search(r"(line|row) (\d+)", str(error))
            line = first_line + int(place[2]) - (2 if place[1] == "line" else 1) if place else first_line
            raise source.error("a quote is never closed." if "EOF" in str(error) else too_wide, line) from None
        filled = np.zeros(len(frame), bool)
        for index in frame:
            filled |= np.asarray(frame[index] != "")
        self.lines: Ints = first_line - 1 + np.flatnonzero(filled)
        frame = frame[filled]
        self.refuse(np.asarray(frame[width] != ""), too_wide)
        self._cells = {name: frame[index] for index, name in enumerate(columns)}

    def __contains__(self, column: str) -> bool:
        return column in self._cells

    def __len__(self) -> int:
        return len(self.lines)

    def keep(self, rows: Flags) -> None:
        self.lines = self.lines[rows]
        self._cells = {name: cells[rows] for name, cells in self._cells.items()}

    def refuse(self, rows: Flags, cause: str) -> None:
        if rows.any():
            raise self.source.error(cause, int(self.lines[np.argmax(rows)]))

    def labels(self, column: str, required: bool = True) -> tuple[Ints, list[str]]:
        """The column as an index for each row, and the list of texts that it indexes. That list may have repeats."""
        codes, texts = pd.factorize(self._cells[column])
        texts = [text.strip() for text in texts]
        if required:
            self.refuse(np.array([not text for text in texts], bool)[codes], f"the cell of '{column}' is empty.")
        self.refuse(np.array(["\n" in text for text in texts], bool)[codes], "a quote is not closed on its line.")
        return codes, [text[1:] if text.startswith("'") and as_cell(text[1:]) == text else text for text in texts]

    def times(self, column: str) -> Floats:
        """The column as GPS seconds."""
        codes, texts = self.labels(column)
        seconds = np.empty(len(texts))
        for index, text in enumerate(texts):
            try:
                seconds[index] = parse_time(text)
            except ValueError as error:
                self.refuse(codes == index, f"{error}.")
        return seconds[codes]

    def numbers(self, column: str, limit: float) -> Floats:
        """The column as numbers within ±`limit`, with NaN for an empty cell."""
        cells = self._cells[column].to_numpy(dtype=object)
        try:
            values = np.where(cells == "", "nan", cells).astype(float)
        except ValueError:
            values = self._untidy_numbers(column, [cell.strip().replace("−", "-") for cell in cells])
        self.refuse(np.abs(values) > limit, f"'{column}' is beyond ±{limit:g}. Check its unit.")
        return values

    def _untidy_numbers(self, column: str, cells: list[str]) -> Floats:
        if fault := comma_fault(cells, self._separator == ";"):
            row, cause = fault
            raise self.source.error(f"{quote(cells[row])} under '{column}' {cause}", int(self.lines[row]))
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            if _NUMBER.fullmatch(tidy := cell.replace(",", ".").replace("D", "E")):
                values[row] = float(tidy)
            elif cell.lower() not in _MISSING:
                raise self.source.error(f"'{column}' is {quote(cell)}, which is not a number.", int(self.lines[row]))
        return values


def read_table(source: Source, required: Sequence[str], repetitive: Collection[str] = ()) -> Table:
    """Read the table under the first line that names every required column.

    `repetitive` columns are stored compactly.
    """
    if "time" in required and len(source.data) > _FEWEST_PIECES * _PIECE_BYTES:
        _refuse_past_limits(source, required, repetitive)
    return _whole_table(source, required, repetitive)


def _refuse_past_limits(source: Source, required: Sequence[str], repetitive: Collection[str]) -> None:
    """Check a large observation table piece by piece, because parsing it whole takes ten times its size in memory."""
    satellites = set[str]()
    stations = set[str]()
    span_s = list[float]()
    for piece, skipped_lines in _pieces(source, required, repetitive):
        for column in {"sv", "sv_a", "sv_b"}.intersection(required):
            satellites.update(map(sv_label, piece.labels(column, required=False)[1]))
        stations.update(piece.labels("station", required=False)[1] if "station" in required else ())
        with suppress(ValueError):  # sorted texts of one format have the earliest and latest time near their ends
            texts = piece.labels("time", required=False)[1]
            span_s += [parse_time(text) for text in (*texts[:1], *texts[-1:], min(texts), max(texts))]
        for what, count, limit in (
            ("satellites", len(satellites), limits.SATELLITES),
            ("stations", len(stations), limits.STATIONS),
            ("days", np.ptp(span_s or [0.0]) / DAY_S, limits.DURATION_DAYS),
        ):
            if count > limit:
                raise source.error(
                    f"by line {skipped_lines + piece.lines[-1]:,} the file holds {count:,.6g} {what}, which is beyond "
                    f"the limit of {limit:,}. Check the columns, or split the data."
                )


def _pieces(source: Source, required: Sequence[str], repetitive: Collection[str]) -> Iterator[tuple[Table, int]]:
    """Yield the rows with a measurement in pieces, each with the offset of its line numbers. Stop at any error."""
    data = source.data
    head = b""
    start = 0
    skipped_lines = 0
    while start < len(data):
        stop = data.find(b"\n", start + _PIECE_BYTES) + 1 or len(data)
        try:
            with warnings.catch_warnings(action="ignore", category=InputWarning):
                piece = _whole_table(Source(source.name, head + data[start:stop]), required, repetitive)
            piece.keep(np.isfinite(piece.numbers(required[-1], np.inf)))
        except InputError:  # reading the whole table will report it, with its line
            return
        yield piece, skipped_lines
        skipped_lines += data.count(b"\n", start, stop)
        if not head:
            head = b"".join(data[:stop].splitlines(keepends=True)[: piece.first_line - 1])
            skipped_lines -= piece.first_line - 1
        start = stop


def _whole_table(source: Source, required: Sequence[str], repetitive: Collection[str]) -> Table:
    lines = source.text().split("\n", _HEADER_WITHIN_LINES)
    nearest: tuple[int, int, list[str]] = (0, 0, [])
    for number, line in enumerate(lines[:_HEADER_WITHIN_LINES], start=1):
        for separator in (",", *SEPARATORS[:-1]):  # CSV is the usual format
            columns = [column_key(cell) for cell in split_line(line[:10_000].lstrip("# "), separator)]
            found = sum(name in columns for name in required)
            # A comment may describe the columns. It is the header only if no uncommented header follows.
            if found == len(required) and not (line.startswith("#") and _header_follows(lines[number:], required)):
                return _table_under(source, lines, number, separator, columns, repetitive)
            nearest = max(nearest, (found, -number, columns))
    found, number, columns = nearest
    if not found:
        raise source.error(f"the file has no header. Its first line should be: {','.join(required)}")
    missing = next(name for name in required if name not in columns)
    others = [name for name in columns if name not in required]
    hint = suggest(missing, others).replace("Did you mean", "Is it").replace("Choose from", "Other columns")
    if hint.startswith("Is it") and missing.endswith("_ns"):
        hint += " Its values must be in nanoseconds."
    raise source.error(f"the header has no column '{missing}'. {hint if others else ''}".strip(), -number)


def _header_follows(lines: list[str], required: Sequence[str]) -> bool:
    return any(all(name in column_key(line[:10_000]) for name in required) for line in lines[:-1])


def _table_under(
    source: Source, lines: list[str], number: int, separator: str, columns: list[str], repetitive: Collection[str]
) -> Table:
    for name in columns:
        if name and columns.count(name) > 1:
            raise source.error(f"the header has the column '{name}' twice.", number)
    body = "\n".join(lines[number:])
    if lines[number - 1] in body:  # files joined end to end
        body = re.sub(rf"(?m)^{re.escape(lines[number - 1])}$", "", body)
    if "#" in body:
        # A label may itself start with #. Such a row differs from a comment in having every column.
        labelled = columns[0] in repetitive and columns[0] != "time"

        def blank(line: re.Match[str]) -> str:
            is_row = labelled and not line[0].startswith("# ") and len(split_line(line[0], separator)) == len(columns)
            return line[0] if is_row else ""

        body = re.sub(r'(?m)^ *"?#.*$', blank, body)
        body = re.sub(r'(?m)(?<=\d)[ \t]+# [^"\n,;]*$', "", body)
    if " \n" in body or "\t\n" in body or body.endswith((" ", "\t")):
        body = re.sub(r"(?m)[ \t]+$", "", body)
    return Table(source, body, number + 1, separator, columns, repetitive)


# --- Writing long tables quickly, with users' text kept as text.


_CHUNK_ROWS = 200_000


class Labels(NamedTuple):
    codes: Ints
    texts: Sequence[str]


def csv_cell(text: str) -> str:
    text = as_cell(text)
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',;"\n\r') else text


def time_labels(gps_s: Floats) -> Labels:
    distinct_s, codes = np.unique(gps_s, return_inverse=True)
    return Labels(codes, utc_texts(distinct_s))


def grid_labels(start_gps_s: float, time_s: Floats, satellites: Sequence[str]) -> dict[str, Labels]:
    """The `time` and `sv` columns of a flattened (epoch, satellite) array."""
    epoch, satellite = np.divmod(np.arange(len(time_s) * len(satellites)), len(satellites))
    return {"time": Labels(epoch, utc_texts(start_gps_s + time_s)), "sv": Labels(satellite, satellites)}


def write_csv(path: Path, columns: Mapping[str, Labels | np.ndarray]) -> None:
    """Write a table. Floats have four decimals, and NaN is an empty cell."""
    arrays = [
        np.array([csv_cell(text) for text in column.texts], object)[column.codes]
        if isinstance(column, Labels)
        else column
        for column in columns.values()
    ]
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(",".join(columns) + "\n")
        for first in range(0, len(arrays[0]), _CHUNK_ROWS):
            cells = [_texts(array[first : first + _CHUNK_ROWS]) for array in arrays]
            file.write("\n".join(map(",".join, zip(*cells, strict=True))) + "\n")


def _texts(values: np.ndarray) -> list[str]:
    if values.dtype.kind == "f":
        return [f"{value:.4f}" if value == value else "" for value in values.tolist()]
    return values.tolist() if values.dtype == object else list(map(str, values.tolist()))
