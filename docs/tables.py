"""python docs/tables.py: rewrite the reference tables from the schema. A test checks that they are current."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from estimator import Assumptions
from estimator.filters.calibrating.stream import CalibratingFilter
from estimator.filters.paper import PaperFilter
from igps_sim import Scenario

MODELS = {model.__name__: model for model in (Scenario, Assumptions, PaperFilter, CalibratingFilter)}
_MARKED = re.compile(r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def _within(annotation: Any) -> Iterator[Any]:
    yield annotation
    for inner in get_args(annotation):
        yield from _within(inner)


def _text(value: Any) -> str:
    return (
        f"{value:.7g}".replace("e+0", "e").replace("e-0", "e-")
        if isinstance(value, float)
        else json.dumps(value).strip('"')
    )


def _allowed(field: FieldInfo) -> str:
    choices = [choice for kind in _within(field.annotation) if get_origin(kind) is Literal for choice in get_args(kind)]
    bounds = {
        name: _text(float(getattr(each, name)))
        for each in field.metadata
        for name in ("ge", "gt", "le", "lt")
        if hasattr(each, name)
    }
    low, high = bounds.get("ge") or ("gt" in bounds and f"over {bounds['gt']}"), bounds.get("le")
    return ", ".join(choices) or (f"{low} to {high}" if high else f"from {low}" if low else "")


def _rows(model: type[BaseModel], prefix: str, seen: dict[type, str]) -> Iterator[str]:
    for name, field in model.model_fields.items():
        key, kinds = prefix + name, list(_within(field.annotation))
        section = next((kind for kind in kinds if isinstance(kind, type) and issubclass(kind, BaseModel)), None)
        inner = key + {list: ".N.", tuple: ".N.", dict: ".*."}.get(get_origin(field.annotation), ".")
        if field.description or section in seen:
            default = "required" if field.is_required() else "" if field.default_factory else _text(field.default)
            meaning = (field.description or "") + (f" Keys as under `{seen[section]}`." if section in seen else "")
            yield f"| `{key}` | {default} | {_allowed(field)} | {meaning.strip()} |"
        if section and section not in seen:
            seen[section] = key
            yield from _rows(section, inner, seen)


def refreshed(page: str) -> str:
    def table(match: re.Match[str]) -> str:
        rows = ["| Key | Default | Allowed | Meaning |", "|---|---|---|---|", *_rows(MODELS[match[2]], "", {})]
        return match[1] + "\n".join(rows) + "\n" + match[3]

    return _MARKED.sub(table, page)


if __name__ == "__main__":
    for path in Path(__file__).parent.glob("*.md"):
        path.write_text(refreshed(path.read_text("utf-8")), "utf-8")
