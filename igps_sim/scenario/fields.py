"""What the sections of a scenario share: value types, named oscillators and built-in station sites."""

import json
from collections.abc import Sequence
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BeforeValidator, Field

from estimator.support.errors import quote, suggest

Item = TypeVar("Item")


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
    """A field for a quantity that cannot be negative."""
    return Field(default, ge=0, le=most, description=description)


def as_list(value: Any) -> Any:
    """Accept a single item in place of a list."""
    return value if isinstance(value, list | tuple) else [value]


OneOrMany = Annotated[list[Item], BeforeValidator(as_list)]


def require_distinct(names: Sequence[str], key: str = "name") -> None:
    """Refuse names that differ only in case, or not at all. `key` is the key that can tell the items apart."""
    folded = [name.casefold() for name in names]
    for name in names:
        if folded.count(name.casefold()) > 1:
            raise ValueError(f"{quote(name)} appears twice. Give each its own {key}")


def value_text(value: Any) -> str:
    """A scenario value, written as in YAML."""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


# --- Named oscillators. docs/models.md gives the source of each value, and marks those that are assumed.


OscillatorType = Literal["tcxo", "ocxo", "uso", "csac", "rubidium", "maser"]

TYPE_KEYS = ("white_adev_1s", "flicker_adev", "random_walk_adev_1000s", "frequency_offset", "drift_per_day")
_FIGURES = {
    "tcxo": (3.2e-10, 1e-10, 5e-10, 1e-8, 1e-9),
    "ocxo": (1e-12, 2e-12, 2e-12, 3e-11, 1e-11),
    "uso": (1e-13, 1.5e-13, 2e-13, 3e-11, 1e-11),
    # Its drift is a 1σ value of 3e-10 a month. The SA.45s data sheet gives a limit of 9e-10, which is taken as 3σ.
    "csac": (3e-10, 3e-12, 1e-12, 5e-11, 1e-11),
    "rubidium": (1e-11, 2.5e-13, 8.1e-14, 3e-12, 1e-12),
    "maser": (5e-13, 7e-15, 1e-16, 1e-13, 2e-14),
}


def figures_of(name: object) -> dict[str, float]:
    """The parameters of a named oscillator, by key. The result is empty if the name is missing or unknown."""
    return dict(zip(TYPE_KEYS, _FIGURES.get(str(name).strip().lower(), ()), strict=False))


# --- Built-in station sites: name, latitude and longitude in degrees, height in metres.
#
# The paper names no sites. The first eight are the default network, ordered so that any first few are spread over the
# globe. The positions are approximate, and imply nothing about real stations.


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


def built_in_site(name: str) -> tuple[str, float, float, int]:
    """The row of `SITES` with this name, in any case. Raises ValueError if there is none."""
    for site in SITES:
        if site[0].casefold() == name.casefold():
            return site
    hint = suggest(name, [site[0] for site in SITES])
    raise ValueError(f"{quote(name)} is not a built-in site, so it needs latitude_deg and longitude_deg. {hint}")
