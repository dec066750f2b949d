"""Which satellite goes under which three-character code, and in which RINEX file."""

import itertools
import re
import textwrap
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from estimator.support.errors import quote, warn

LABEL_COLUMNS = {"3.00": 60, "3.04": 65}  # by version, the width of a header line before its label
RINEX_CODE = re.compile(r"[GRECJISL](?!00)[0-9]{2}")
_NUMBERS = 99  # the format has two digits
_LEGEND = re.compile(r"[A-Z](?!00)[0-9]{2} = SV")

Legend = tuple[str, ...]  # a satellite's header comment, less its code


class Place(NamedTuple):
    part: int  # of the files, from 1
    code: str


def file_name(part: int) -> str:
    return "estimates.clk" if part == 1 else f"estimates_{part}.clk"


def legend_lines(code: str, label: str, width: int) -> list[str]:
    return textwrap.wrap(ascii(f"{code} = SV {label}")[1:-1], width)


def assign_places(labels: Sequence[str], system: str, earlier_out: Path | None = None) -> list[Place]:
    """One for each label.

    A RINEX code, or a number up to 99, is its own code. Any other label keeps the place that it had in
    `earlier_out`. Failing that its code follows from its own spelling, and not from its position in the fleet.
    """
    own = {label: code for label in labels if (code := _own_code(label, system))}
    earlier = _earlier_places(labels, system, earlier_out) if earlier_out and len(own) < len(labels) else {}
    parts = -(-len(labels) // _NUMBERS)

    def precedence(label: str) -> tuple[bool, bool, bool]:
        return label not in earlier, label not in own, own.get(label) != label

    holders: dict[Place, str] = {}
    for label in sorted(labels, key=precedence):
        if label in own:
            first_part = earlier[label].part if label in earlier and earlier[label].code[1:] == own[label][1:] else 1
            choices: Iterator[Place] = (Place(part, own[label]) for part in itertools.count(first_part))
        else:
            choices = _choices(label, system, parts, earlier.get(label))
        holders[next(place for place in choices if place not in holders)] = label
    places = {label: place for place, label in holders.items()}
    for label, code in own.items():
        if places[label].part > parts and Place(1, code) in holders:
            holder = quote(holders[Place(1, code)])
            warn(f"SV {quote(label)} is in {file_name(places[label].part)}, as SV {holder} already goes by {code}.")
    return [places[label] for label in labels]


def _own_code(label: str, system: str) -> str | None:
    if RINEX_CODE.fullmatch(label):
        return label
    return f"{system}{int(label):02d}" if re.fullmatch("[1-9][0-9]?", label) else None


def _choices(label: str, system: str, parts: int, earlier: Place | None) -> Iterator[Place]:
    """Best first. Among them one is free, since `parts` files hold the fleet."""
    if earlier:
        yield earlier
    digits = re.search("[0-9]{1,9}$", label)
    wanted = int(digits[0]) - 1 if digits else zlib.crc32(label.encode(errors="replace"))
    for miss in range(_NUMBERS):
        for part in range(1, parts + 1):
            yield Place(part, f"{system}{(wanted + miss) % _NUMBERS + 1:02d}")


def _earlier_places(labels: Sequence[str], system: str, folder: Path) -> dict[str, Place]:
    if not (folder / file_name(1)).is_file():
        warn(f"{folder}: has no {file_name(1)}, so a satellite's RINEX code may differ from the one it had there.")
    known: dict[Legend, Place] = {}
    for part in itertools.takewhile(lambda part: (folder / file_name(part)).is_file(), itertools.count(1)):
        for lines in _legends(folder / file_name(part)):
            known[_without_code(lines)] = Place(part, system + lines[0][1:3])
    # The earlier files may be of either version.
    legends = [
        (label, _without_code(legend_lines("L01", label, width)))
        for label in labels
        for width in LABEL_COLUMNS.values()
    ]
    return {label: known[legend] for label, legend in legends if legend in known}


def _without_code(lines: list[str]) -> Legend:
    return lines[0][3:], *lines[1:]


def _legends(path: Path) -> list[list[str]]:
    """The header's comments on each satellite. A long label takes several lines."""
    legends: list[list[str]] = []
    with path.open(encoding="ascii", errors="replace") as file:
        width = file.readline().find("RINEX VERSION / TYPE")
        for line in file:
            content = line[:width].rstrip()
            heading = line[width:].strip()
            if heading == "END OF HEADER":
                break
            if heading == "COMMENT" and _LEGEND.match(content):
                legends.append([content])
            elif heading == "COMMENT" and legends:
                legends[-1].append(content)
    return legends
