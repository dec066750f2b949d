"""Kinds of value that several sections share."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field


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
