"""What the sections of a scenario share: value types, named oscillators and built-in station sites."""

import json
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

# --- Kinds of value that several sections share.


def _label(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise ValueError("expected a name or a whole number")
    text = str(value).strip()
    if not (0 < len(text) <= 80 and text.isprintable()):
        raise ValueError("a name must have 1 to 80 printable characters")
    return text


def _sv(value: Any) -> str:
    text = _label(value)
    return str(int(text)) if text.isascii() and text.isdigit() else text


Label = Annotated[str, BeforeValidator(_label)]
Sv = Annotated[str, BeforeValidator(_sv)]


def size(default: float | None, description: str, most: float = 1e5) -> Any:
    """A quantity from zero up."""
    return Field(default, ge=0, le=most, description=description)


def as_list(value: Any) -> Any:
    """One item may stand for a list of one."""
    return value if isinstance(value, list | tuple) else [value]


def value_text(value: Any) -> str:
    """A scenario value, spelt as in YAML."""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


# --- Named oscillators. docs/models.md gives the source of each figure, and marks those that are assumed.


OscillatorType = Literal["tcxo", "ocxo", "uso", "csac", "rubidium", "maser"]

TYPE_KEYS = ("white_adev_1s", "flicker_adev", "random_walk_adev_1000s", "frequency_offset", "drift_per_day")
_FIGURES = {
    "tcxo": (3.2e-10, 1e-10, 5e-10, 1e-8, 1e-9),
    "ocxo": (1e-12, 2e-12, 2e-12, 3e-11, 1e-11),
    "uso": (1e-13, 1.5e-13, 2e-13, 3e-11, 1e-11),
    # Its drift is a σ, of 3e-10 a month. The SA.45s's sheet gives a limit, 9e-10, which is three of them.
    "csac": (3e-10, 3e-12, 1e-12, 5e-11, 1e-11),
    "rubidium": (1e-11, 2.5e-13, 8.1e-14, 3e-12, 1e-12),
    "maser": (5e-13, 7e-15, 1e-16, 1e-13, 2e-14),
}


def figures_of(name: object) -> dict[str, float]:
    """By key. Empty for no name, or for one that the schema is about to refuse."""
    return dict(zip(TYPE_KEYS, _FIGURES.get(str(name).strip().lower(), ()), strict=False))


# --- Built-in station sites: name, latitude and longitude in degrees, height in metres.
#
# The paper names none. The first eight are the default network, in an order that spreads any first few
# over the globe. Positions are approximate, and imply nothing about real stations.


SITES = [
    ("Boulder", 40.0, -105.3, 1650),
    ("Canberra", -35.4, 149.0, 680),
    ("Rota", 36.6, -6.3, 20),
    ("Fairbanks", 64.8, -147.7, 140),
    ("Guam", 13.6, 144.9, 150),
    ("Oahu", 21.5, -158.0, 280),
    ("Washington", 38.9, -77.0, 20),
    ("Tempe", 33.4, -111.9, 360),
    ("Hartebeesthoek", -25.9, 27.7, 1420),
    ("Santiago", -33.2, -70.7, 720),
    ("Svalbard", 78.2, 15.4, 460),
    ("Bengaluru", 13.0, 77.5, 900),
    ("Ascension", -8.0, -14.4, 90),
    ("Tsukuba", 36.1, 140.1, 30),
    ("Tahiti", -17.6, -149.6, 90),
    ("Perth", -31.8, 115.9, 30),
    ("Kourou", 5.3, -52.8, 10),
    ("Bahrain", 26.2, 50.6, 10),
    ("McMurdo", -77.8, 166.7, 150),
    ("Singapore", 1.3, 103.8, 30),
    ("Wettzell", 49.1, 12.9, 620),
    ("Diego Garcia", -7.3, 72.4, 5),
    ("Wellington", -41.3, 174.8, 30),
    ("Reykjavik", 64.1, -22.0, 30),
    ("Malindi", -3.0, 40.2, 10),
    ("Punta Arenas", -53.1, -70.9, 30),
    ("Ulaanbaatar", 47.9, 107.1, 1600),
    ("Galapagos", -0.7, -90.3, 10),
    ("Kerguelen", -49.4, 70.3, 30),
    ("Kwajalein", 8.7, 167.7, 5),
    ("Yellowknife", 62.5, -114.5, 200),
    ("Libreville", 0.4, 9.7, 20),
]
DEFAULT_COUNT = 8
