"""The smallest parts of a clock record: units, columns of cells, and statements in headers and comments."""

import math
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from enum import Enum
from functools import cached_property
from typing import Generic, Literal, NamedTuple, TypeVar

import numpy as np

from estimator.files.tables import comma_fault
from estimator.support.arrays import Floats, Ints
from estimator.support.errors import InputError, quote
from estimator.support.text import Source
from estimator.support.timescale import DAY_S

# --- The units in which clock records are written.


class Unit(NamedTuple):
    of: Literal["time", "hertz", "ratio", "angle"]
    size: float  # in seconds, in hertz, as a fraction, or in cycles


SECOND = Unit("time", 1.0)
HERTZ = Unit("hertz", 1.0)
FRACTION = Unit("ratio", 1.0)
_PREFIXES = {"f femto": 1e-15, "p pico": 1e-12, "n nano": 1e-9, "u micro": 1e-6, "m milli": 1e-3}
_SPELLINGS = {
    **{Unit("time", size): "{0}s {0}sec {1}s {1}sec {1}second".format(*of.split()) for of, size in _PREFIXES.items()},
    SECOND: "s sec second sod sow tow",
    Unit("time", 60.0): "min minute",
    Unit("time", 3600.0): "h hr hour",
    Unit("time", DAY_S): "d day mjd jd doy",
    Unit("time", 7.0 * DAY_S): "week",
    Unit("time", 365.25 * DAY_S): "yr year",
    HERTZ: "hz hertz",
    **{Unit("hertz", size): word for word, size in {"khz": 1e3, "mhz": 1e6, "ghz": 1e9}.items()},
    FRACTION: "fractional dimensionless",
    **{Unit("ratio", size): word for word, size in {"ppm": 1e-6, "ppb": 1e-9, "ppt": 1e-12}.items()},
    Unit("angle", 1.0): "cycle cyc",
    Unit("angle", 1.0 / 360.0): "deg degree",
    Unit("angle", 1.0 / math.tau): "rad radian",
}
_UNITS = {word + "s" * many: unit for unit, words in _SPELLINGS.items() for word in words.split() for many in (0, 1)}
_FACTOR = re.compile(
    r"(?:[(\[x×*/]|\bof|\bin)\s*(?:(?:1(?:\.0*)?[eE]|10\^\(?)(?P<power>-\d{1,2})|(?P<tenths>0\.0*1|100?)\s*(?=[pnuµμm]?s\b))"
)


def unit_called(word: str) -> Unit | None:
    if word == "mHz":
        return Unit("hertz", 1e-3)
    return _UNITS.get(re.sub("[µμ]", "u", word.lower()))


def words_of(text: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", text)


def tag_unit_s(heading: str) -> float | None:
    """The unit of time that the heading of a column of tags names, if any."""
    if re.search(r"(?i)(sec|hour|min)[a-z]*[ _]of[ _]", heading):
        heading = words_of(heading)[0]
    units = [unit for word in words_of(heading) if (unit := unit_called(word)) and unit.of == "time"]
    return units[-1].size if units else None


def reading_unit(text: str) -> Unit | None:
    """The unit that a heading such as 'Phase (0.1 ns)' or 'y [ns/s]' gives to readings, if any."""
    factor = _FACTOR.search(text)
    scale = 1.0 if not factor else 10.0 ** int(factor["power"]) if factor["power"] else float(factor["tenths"])
    for over, under in re.findall(r"([^\W\d_]+)\s*(?:/|_per_| per )\s*([^\W\d_]+)", text):
        top = unit_called(over)
        bottom = unit_called(under)
        if top and bottom and top.of == bottom.of:
            return Unit("ratio", scale * top.size / bottom.size)
        if (over.lower(), under.lower()) in (("df", "f"), ("δf", "f")):
            return Unit("ratio", scale)
    # In '10 MHz' the unit describes the oscillator, and a lone H or D names a maser or a channel.
    named = re.sub(
        r"(?i)[\d.]+[ _]*[kmg]?hz|(?<![\d.^e-])(?!0\.0*1 ?[pnuµμm]?s|100? ?[pnuµμm]s)[\d.]+ ?m?s\b", "", text
    )
    units = [unit for word in words_of(named) if (unit := unit_called(word)) and (unit.of != "time" or unit.size <= 1)]
    if not units:
        return Unit("ratio", scale) if factor and re.search("(?i)freq", text) else None
    return Unit(units[-1].of, scale * units[-1].size)


# --- One column of a clock record: the type of its cells, and their numbers.


_FLOAT_DIGITS = 15
_OVERFLOW = 1e30  # instruments write 9.9e37 or 1e99 for a reading out of range
_NO_READING = re.compile(
    r"|[-–—*?.]+|[+-]?(nan|inf(inity)?|ol|ovf|ovfl|ovld|over(flow|load|range)?)|#(n/a|[a-z/0]+!)|n/?a|null|none|nil"
    r"|gap|missing|invalid|err(or)?|time ?out|no ?(data|signal)",
    re.IGNORECASE,
)
_NUMBER = re.compile(
    r"(?P<digits>[+\-−]?(?:\d[\d.,]*|[.,]\d+)(?:[eEdD][+\-−]?\d+)?)\s*(?P<unit>[^\W\d_]*)",
)
_PLAIN = re.compile(r"[+-]?(\d+\.?|\d*[.,]\d+)(E[+-]?\d+)?")
# Counters group digits, as in 9,999,999.987,654 or 0.123,4. In 10.000,127 either mark could be the decimal mark.
_GROUPED = re.compile(
    r"[+-]?(\d{1,3}(,\d{3})+\.(\d{3},)*\d*|\d+\.(\d{3},){2,}\d{1,3}|0\.\d{3},\d{1,3})(E[+-]?\d+)?", re.ASCII
)
_DATE_OR_CLOCK = re.compile(
    r"[^;|\t]*\d:\d\d(:\d\d([.,]\d+)?)?[\w :()+-]*|\d{8}T[\d.]+[\w:+-]*"
    r"|\d{1,4}(?P<mark>[-/.])(\d\d?|[A-Za-z]{3})(?P=mark)\d{1,4}|\d{4}-\d{3}|\d\d? [A-Za-z]{3,9} \d{4}"
)


class CellType(Enum):
    NUMBER = 1
    TIME = 2  # a date, a time of day, or both
    TEXT = 3
    NOTHING = 4


def cell_type(cell: str) -> CellType:
    if _NO_READING.fullmatch(cell):
        return CellType.NOTHING
    if _parts(cell):
        return CellType.NUMBER
    return CellType.TIME if cell[0].isalnum() and "=" not in cell and _DATE_OR_CLOCK.fullmatch(cell) else CellType.TEXT


def _parts(cell: str) -> tuple[str, Unit | None] | None:
    """Split a number into its digits, which have at most one point or comma, and its unit. None if it is no number."""
    match = _NUMBER.fullmatch(cell)
    if not match:
        return None
    digits = match["digits"].upper().replace("−", "-").replace("D", "E")
    unit = unit_called(match["unit"])
    digits = digits.replace(",", "") if _GROUPED.fullmatch(digits) else digits
    return (digits, unit) if _PLAIN.fullmatch(digits) and (unit or not match["unit"]) else None


@dataclass(frozen=True, eq=False)
class Column:
    source: Source
    heading: str  # as written; empty if there is none
    content: CellType
    cells: list[str]
    lines: Ints
    comma_is_decimal: bool = True  # if false, 1,234 is ambiguous

    def fault(self, row: int, cause: str) -> InputError:
        return self.source.error(f"{quote(self.cells[row])} {cause}", int(self.lines[row]))

    def warn(self, row: int, cause: str) -> None:
        self.source.warn(cause, int(self.lines[row]))

    def guess(self, reading: str, key: str) -> None:
        """Warn of a choice that neither the file nor the scenario states, and name the `key` that settles it."""
        self.warn(0, f"{reading}. To be sure, give the record's {key}.")

    @property
    def varies(self) -> bool:
        return len(set(self.cells)) > 1

    @cached_property
    def _parsed(self) -> list[tuple[str, Unit | None] | None]:
        """The digits and unit of each cell. The list is empty if every cell is a plain number, as in most records."""
        with suppress(ValueError):
            np.array(self.cells, float)
            return []
        return list(map(_parts, self.cells))

    @cached_property
    def digits(self) -> list[str]:
        """Each cell's number in Python's syntax, with all the digits that were written."""
        return [parts[0].replace(",", ".") if parts else "nan" for parts in self._parsed] or self.cells

    @cached_property
    def values(self) -> Floats:
        """The numbers, with NaN for any other cell. Damage is no error here, because the column may not be used."""
        values = np.array(self.digits, float)
        return np.where(np.abs(values) < _OVERFLOW, values, np.nan)

    def decimals(self, rows: Iterable[int]) -> list[Decimal]:
        return [Decimal(self.digits[row] if self.values[row] else 0) for row in rows]

    def offsets(self) -> Floats:
        """The numbers minus the first. The subtraction is exact, because a cell may have more digits than a float."""
        values, unit = self.numbers()
        if unit or np.isnan(values).any() or max(map(len, self.cells)) <= _FLOAT_DIGITS:
            return values - values[0]
        exact = self.decimals(range(len(values)))
        return np.array([float(each - exact[0]) for each in exact])

    def numbers(self) -> tuple[Floats, Unit | None]:
        """The numbers, with NaN for a missing reading, and the unit of the cells. Mixed units are converted to it."""
        values = self.values.copy()
        if not self._parsed:
            return values, None
        for row, parts in enumerate(self._parsed):
            if not (parts or _NO_READING.fullmatch(self.cells[row])):
                raise self.fault(row, "is not a number. Correct it, or write NaN for a missing reading.")
        digits, units = zip(*(parts or ("", None) for parts in self._parsed), strict=True)
        first = next(filter(None, units), None)
        if fault := comma_fault(digits, self.comma_is_decimal or bool(first)):
            raise self.fault(*fault)
        for row, unit in enumerate(units):
            if first and unit and unit.of == first.of:
                values[row] *= unit.size / first.size
            elif first and abs(values[row]) > 0.0:
                raise self.fault(row, "lacks the unit that the other cells of its column have.")
        return values, first


# --- What a clock record says about itself, in a header, a comment or a footer.


Value = TypeVar("Value")

SHORTEST_INTERVAL_S = 1e-3
LONGEST_INTERVAL_S = 1e7
STABLE32_HEADER_END = re.compile(r"(?im)^#\s*header end\s*$")
_STATED_NUMBER = r"(?P<number>(?:\d+(?:[.,]\d+)?|\.\d+)(?:e[+-]?\d{1,2})?)"
_AMOUNT = rf"{_STATED_NUMBER}[ -]?(?P<unit>[^\W\d_]*)"
_IS = r"[ _]*(?:[(\[]?(?P<key_unit>[^\W\d_]{1,7})[)\]]?)??\s*(?:(?P<mark>[:=,;\t])|\bis\b|\bof\b|\s)[\s\"]*"
_START = r"(?:^|[#%,;(]|\s\s)[\W_]*"
_SAMPLING = r"(?:sampl(?:e|ing)|data|measurement|log(?:ging)?|update|output)[ _]?"
_INTERVAL = re.compile(
    rf"(?i)(?:\btau[ _]?0?|τ[0₀]?|(?<!confidence )(?<![a-z])interval|{_SAMPLING}(?:interval|period|time)|time[ _]?step"
    rf"|\bspacing|\bcadence|{_START}(?:dt|delta[ _]?t|step|sampling)){_IS}{_AMOUNT}"
)
_RATE = re.compile(rf"(?i)(?:{_SAMPLING}(?:rate|freq(?:uency)?)|{_START}(?:rate|fs)|sampled at){_IS}{_AMOUNT}")
_REMARKS_ON_INTERVAL = [
    re.compile(rf"(?i)\b(?:every|each|per) {_AMOUNT}"),
    re.compile(rf"(?i)(?<![\w.]){_AMOUNT}[ -](?:sampl|interval|apart|spacing|steps|data\b|values|readings|averages)"),
    re.compile(rf"(?i)\b(?:gate|averaging|integration)(?:[ _]?time)?{_IS}{_AMOUNT}"),
    re.compile(rf"(?i)(?<![\w.]){_AMOUNT} gate"),
]
_EACH = re.compile(r"(?i)\b(?:(daily|hourly) (?:values|data|readings|samples)|(?:every|once (?:a|an|per)) (\w+))")
_ABOUT_STABILITY = re.compile(r"(?i)[amht]dev|allan|stability")
_PHASE = r"phase|time[ _](?:error|interval|difference|offset|deviation)s?|clock[ _](?:bias|offset|error)|\btie\b"
_TYPE = re.compile(
    rf"(?i)\b(?:data[ _]?)?(?:type|kind|data|quantity|measurement|function|mode)\s*[:=,;\t]\s*\"?"
    rf"(?P<value>(?:(?P<phase>{_PHASE})|(?:fractional[ _]|relative[ _])?freq)[^,;]*)"
)
_DESCRIPTION = re.compile(
    rf"(?i)(?:(?P<phase>{_PHASE})|(?<!sampling )(?<!nominal )(?<!reference )(?<!carrier )freq(?:uency)?"
    r"|values?|data|readings?|offsets?)"
    r"(?: (?:data|values?|offsets?|differences?|readings?|are|is|given))*"
    r"(?P<unit>\s*[(\[][^)\]]{1,24}[)\]]|_[a-z]+\b|,? in (?:units of )?(?:[\d.e^-]+ ?)?[^\s,;.]*)(?![\s]*[:=]\s*[\d.])"
)
_UNIT = re.compile(
    r"(?i)(?:(?P<of>\w+)[ _])?units?\s*(?:[:=,;\t]|\bare\b|\bis\b)\s*"
    r"(?P<unit>[^,;]{1,30}(?:, *\w{1,4}\b(?![ :=]))*)"
)
_PROSE = re.compile(r"(?i)\b(?:(?P<phase>phase)|frequency) (?:data|record|values|readings|samples|measurements)")
_FRACTIONAL = re.compile(r"(?i)\b(?:fractional|normali[sz]ed|relative)[ _]freq")
_TAG_UNIT = re.compile(r"(?i)\b(m?jd)s?\b|\b(julian)|\btime(?:[ _]?(?:tag|stamp))?s?(?: are)?(?: in |\s*[(\[]|_)(\w+)")
_NOMINAL = re.compile(rf"(?i)\b(?:nominal|carrier|f_?0|f_?nom)(?:[ _]freq(?:uency)?)?{_IS}{_AMOUNT}")
_POINTS = re.compile(r"(?i)\W*points\s*:\s*(\d{1,12})")


class Claim(NamedTuple, Generic[Value]):
    value: Value
    line: int | None
    text: str
    explicit: bool = True  # if false, it is a remark that may be about something else


class Statements(NamedTuple):
    intervals_s: list[Claim[float]]
    is_phase: list[Claim[bool]]
    units: list[Claim[Unit]]
    tag_unit_s: float | None = None
    nominal_hz: float | None = None
    points: int | None = None
    stable32: bool = False


def read_statements(notes: list[tuple[int, str]], file_name: str) -> Statements:
    notes = list({text[:500]: (line, text[:500]) for line, text in reversed(notes)}.values())[::-1]
    texts = [text for _, text in notes]
    suffix = file_name.lower().removesuffix(".gz").removesuffix(".z")[-4:]
    stable32 = suffix in (".phd", ".frd") or any(map(STABLE32_HEADER_END.match, texts))
    quantities = [(*note, match) for note in notes for kind in (_TYPE, _PROSE) for match in kind.finditer(note[1])]
    is_phase = [Claim(bool(match["phase"]), line, text, match.re is _TYPE) for line, text, match in quantities]
    if suffix in (".phd", ".frd"):  # Stable32's files of phase and of frequency
        is_phase.append(Claim(suffix == ".phd", None, suffix, explicit=False))
    tag_units = {unit for text in texts for unit in _tag_units_s(text)}
    nominal = (_amount(match, "hertz") for text in texts for match in _NOMINAL.finditer(text))
    return Statements(
        [Claim(found, line, text, explicit) for line, text in notes for found, explicit in _intervals_s(text)],
        is_phase,
        [Claim(found, line, text, explicit) for line, text in notes for found, explicit in _units(text)],
        tag_units.pop() if len(tag_units) == 1 else None,
        next(filter(None, nominal), None),
        next((int(match[1]) for text in texts if (match := _POINTS.fullmatch(text))), None),
        stable32,
    )


def _amount(match: re.Match[str], of: str) -> float | None:
    """The matched amount in seconds or hertz. A number with no unit counts only after a mark such as a colon."""
    parts = match.groupdict()
    word = parts["unit"] if unit_called(parts["unit"]) else parts.get("key_unit") or ""
    unit = unit_called(word)
    number = float(parts["number"].replace(",", "."))
    if unit:
        return number * unit.size if unit.of == of else None
    bare = not word and parts["unit"].lower() in ("", "sps", "samples")
    return number if bare and (parts.get("mark") or re.fullmatch(r"(?i)\W*tau0?\s+\S+", match.string)) else None


def _intervals_s(text: str) -> Iterator[tuple[float, bool]]:
    if _ABOUT_STABILITY.search(text):
        return
    for pattern in (_INTERVAL, _RATE, *_REMARKS_ON_INTERVAL):
        for match in pattern.finditer(text):
            rate_hz = _amount(match, "hertz") if pattern is _RATE or "sampl" in match[0].lower() else None
            period_s = _amount(match, "time")
            interval_s = 1.0 / rate_hz if rate_hz and (pattern is _RATE or not period_s) else period_s
            if interval_s and SHORTEST_INTERVAL_S <= interval_s <= LONGEST_INTERVAL_S:
                yield interval_s, pattern in (_INTERVAL, _RATE)
    for match in _EACH.finditer(text):
        if interval_s := tag_unit_s({"daily": "day", "hourly": "hour"}.get((match[1] or "").lower(), match[2] or "")):
            yield interval_s, False


def _units(text: str) -> Iterator[tuple[Unit, bool]]:
    found = [reading_unit(match["value"]) for match in _TYPE.finditer(text)]
    found += [reading_unit(match[0]) for match in _DESCRIPTION.finditer(text)]
    for match in _UNIT.finditer(text):
        if (match["of"] or "").lower() not in ("time", "tag", "tau", "timestamp", "temperature"):
            found.append(reading_unit(f"({match['unit']})"))
    yield from ((unit, True) for unit in found if unit)
    if not any(found) and _FRACTIONAL.search(text):
        yield FRACTION, False


def _tag_units_s(text: str) -> Iterator[float]:
    words = [match[1] or match[3] or "day" for match in _TAG_UNIT.finditer(text)]
    words += [match["unit"] for match in _UNIT.finditer(text) if (match["of"] or "").lower() in ("time", "tag")]
    # A line such as 'Start MJD: 58000' dates the record, and says nothing about its columns.
    return filter(None, map(tag_unit_s, [] if re.search(r"\d{5}", text) else words))
