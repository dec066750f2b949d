"""Array type names, helpers for resizing and printing arrays, and the spelling and order of labels."""

import dataclasses
import re
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]


def sv_label(text: str) -> str:
    """The normal form of an SV label. 7, 07 and 7.0 are one satellite, because spreadsheets rewrite numbers freely."""
    digits = text.removesuffix(".0").removesuffix(",0")
    return (digits.lstrip("0") or "0") if digits.isdigit() else text


def label_order(label: str) -> tuple[list[tuple[int, str]], str]:
    """Sort key that puts SV 9 before SV 10."""
    parts = [part.lstrip("0") for part in re.split(r"([0-9]+)", label)]
    return [(len(part) if index % 2 else 0, part) for index, part in enumerate(parts)], label


def padded(array: np.ndarray, count: int, fill: float = 0, axis: int = 0) -> np.ndarray:
    """A copy that is extended with `fill` to the length `count` on `axis`."""
    shape = list(array.shape)
    shape[axis] = count - shape[axis]
    return np.concatenate([array, np.full(shape, fill, array.dtype)], axis, dtype=array.dtype)


def blanked(array: np.ndarray, indices: Ints, fill: float = 0, axis: int = 0) -> np.ndarray:
    """A copy with `fill` at these `indices` of `axis`. It is extended if it is too short for them."""
    longer = padded(array, max(array.shape[axis], int(indices.max(initial=-1)) + 1), fill, axis)
    np.moveaxis(longer, axis, 0)[indices] = fill
    return longer


_MOST_ITEMS = 8


def brief_repr(record: Any) -> str:
    """A short `__repr__` for a dataclass.

    It shows the shape of an array and the length of a long list, and omits None.
    """
    values = {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}
    shown = ", ".join(f"{name}={_brief(value)}" for name, value in values.items() if value is not None)
    return f"{type(record).__name__}({shown})"


def _brief(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return f"<array {'×'.join(map(str, value.shape))}>"
    if isinstance(value, list | tuple) and len(value) > _MOST_ITEMS:
        return f"<{len(value):,} items>"
    return f"<{type(value).__name__}>" if dataclasses.is_dataclass(value) else repr(value)


# --- Arrays of records. NumPy copies them field by field, so these functions copy their bytes instead.


def as_bytes(records: np.ndarray) -> np.ndarray:
    return records.view(_bytes_of(records.itemsize))


@cache
def _bytes_of(size: int) -> np.dtype:
    return np.dtype((np.void, size))


def copied(records: np.ndarray) -> np.ndarray:
    return as_bytes(records).copy().view(records.dtype)


def joined(*parts: np.ndarray) -> np.ndarray:
    return np.concatenate([as_bytes(part) for part in parts]).view(parts[0].dtype)


def taken(records: np.ndarray, index: Ints) -> np.ndarray:
    return as_bytes(records).take(index, axis=0).view(records.dtype)
