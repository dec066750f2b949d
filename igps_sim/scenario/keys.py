"""Dotted keys, as in `--set` and in sweeps, and validation that says where a fault is."""

from collections.abc import Callable, Mapping
from typing import Any

from pydantic import ValidationError

from estimator.files.text import TOO_DEEP, is_too_deep
from estimator.support import limits
from estimator.support.errors import InputError, quote, suggest
from estimator.support.settings import KeyPath, explain
from igps_sim.scenario.schema import AN_OBJECT, Scenario

_MOST_FAULTS_SHOWN = 10


def validate(data: Any, place_of: Callable[[KeyPath], str]) -> Scenario:
    try:
        return Scenario.model_validate(data)
    except ValidationError as error:
        faults = explain(error, Scenario)[:_MOST_FAULTS_SHOWN]
        lines = [f"{place_of(key)}: {'.'.join(key) or 'the scenario'}: {cause}" for key, cause in faults]
        raise InputError("\n".join(lines)) from None


def refuse_deep(key: str, value: Any, place: str) -> None:
    """Each part of a dotted key is one level of nesting."""
    if is_too_deep(value, under=key.count(".") + 1):
        raise InputError(f"{place}: {quote(key)}: {TOO_DEEP}.")


def with_values(scenario: Scenario, values: Mapping[str, Any], place: str) -> Scenario:
    """A copy with these dotted keys changed. `place` says where they came from, for messages."""
    # What the oscillator's type set is left for it to set again, as the type may change.
    data = _with_objects(scenario, scenario.model_dump(mode="json", exclude={"clocks": set(scenario.clocks.inherited)}))
    for key, value in values.items():
        refuse_deep(key, value, place)
        try:
            data = _assign(data, key.strip().split("."), value, ())
        except LookupError as error:
            raise InputError(f"{place}: {key}: {error.args[0]}") from None
        if key in ("stations", "filters"):  # spell shorthand out, so that later keys can reach inside
            alone = validate({key: value}, lambda _: place)
            data[key] = _with_objects(alone, alone.model_dump(mode="json"))[key]
        if key == "users.receivers":
            alone = validate({"users": {"receivers": value}}, lambda _: place)
            data["users"]["receivers"] = alone.users.model_dump(mode="json")["receivers"]
    return validate(data, lambda _: place)


def _with_objects(scenario: Scenario, data: dict[str, Any]) -> dict[str, Any]:
    """Puts back the filter objects, which a dump leaves out."""
    for choice, dumped in zip(scenario.filters, data["filters"], strict=True):
        if choice.instance is not None:
            dumped["instance"] = choice.instance
    return data


def _assign(node: Any, parts: list[str], value: Any, path: KeyPath) -> Any:
    if len(path) + len(parts) > limits.NESTING_DEPTH:  # a key inside the value may be dotted too
        raise LookupError(f"{TOO_DEEP}.")
    if not parts:
        # Keys that a section leaves out keep their values. An empty mapping clears it.
        if value and isinstance(value, Mapping) and isinstance(node, dict) and path[-1] != "adev_points":
            for key, inner in value.items():
                node = _assign(node, str(key).split("."), inner, path)
            return node
        return value
    if path == ("study", "costs") and isinstance(node, dict):
        dotted = ".".join(parts)
        for key, prices in node.items():
            if isinstance(prices, dict) and dotted.startswith(f"{key}."):  # one price of a table
                return node | {key: prices | {dotted.removeprefix(f"{key}."): value}}
    if path in (("study", "sweep"), ("study", "draw"), ("study", "solve"), ("study", "costs")) or (
        path[:2] == ("study", "cases") and len(path) == 3
    ):
        return (node or {}) | {".".join(parts): value}  # here the rest is itself a dotted key
    head = parts[0]
    rest = parts[1:]
    if isinstance(node, list):
        index = _find(node, head)
        return [*node[:index], _assign(node[index], rest, value, (*path, head)), *node[index + 1 :]]
    if isinstance(node, str) and path[-1] == "record":
        node = {"path": node}
    if node is not None and not isinstance(node, dict):
        raise LookupError(f"{'.'.join(path)} is a single value, with no key '{head}' under it.")
    return (node or {}) | {head: _assign((node or {}).get(head), rest, value, (*path, head))}


def _find(items: list[Any], word: str) -> int:
    """An item by its name or label, or else by its position from 0."""
    names = [
        str(item.get("label") or item.get("name") or item.get("site", ""))
        .rpartition(".py:")[2]
        .removeprefix(f"{AN_OBJECT}:")
        if isinstance(item, dict)
        else ""
        for item in items
    ]
    for index, name in enumerate(names):
        if name and name.casefold() == word.casefold():
            return index
    if word in map(str, range(len(items))):
        return int(word)
    hint = suggest(word, names) if any(names) else f"It has {len(items)}, counted from 0."
    raise LookupError(f"the list has no item {quote(word)}. {hint}")
