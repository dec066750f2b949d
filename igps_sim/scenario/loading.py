"""Reading a scenario from YAML and from dotted keys, and writing it back to a file."""

import io
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError
from ruamel.yaml import YAML, events
from ruamel.yaml.error import YAMLError

from estimator.files.output import atomically
from estimator.support import limits
from estimator.support.errors import InputError, quote, suggest, warn
from estimator.support.settings import KeyPath, explain
from estimator.support.text import TOO_DEEP, Source, is_too_deep, read_source
from igps_sim.scenario.inputs import Inputs, anchored_at, map_paths
from igps_sim.scenario.schema import AN_OBJECT, Scenario

# --- Converting YAML to plain data and back. Data are built from parser events, so limits apply before aliases expand.


_TEXT_KEYS = {"name", "label", "station", "sv", "sv_a", "sv_b", "start", "elements", "path"}
_INTEGER = re.compile(r"[+-]?[0-9]{1,30}(_[0-9]{3}){0,9}")  # a longer number is read as a float, or refused
_FLOAT = re.compile(r"[+-]?([0-9][0-9_]*\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?")


def parse_yaml(source: Source, under: KeyPath = ()) -> tuple[Any, dict[KeyPath, int]]:
    """The document, and the line of each key. `under` is the key that a fragment belongs to."""
    reader = _Reader(source)
    try:
        return reader.document(under), reader.lines
    except (YAMLError, AssertionError) as error:  # ruamel asserts on an unknown %YAML version
        mark = getattr(error, "problem_mark", None)
        problem = getattr(error, "problem", None) or str(error).splitlines()[0]
        hint = "Indent with spaces, not tabs." if "\\t" in problem else "Check indentation, brackets and quotes."
        raise source.error(f"not valid YAML: {problem}. {hint}", mark.line + 1 if mark else None) from None


def dump_yaml(data: Any, one_line: bool = False) -> str:
    yaml = YAML(typ="safe", pure=True)
    stream = io.StringIO()
    yaml.default_flow_style = one_line
    yaml.width = 10_000
    yaml.representer.sort_base_mapping_type_on_output = False
    yaml.representer.ignore_aliases = lambda _: True
    yaml.dump(data, stream)
    return stream.getvalue()


class _Reader:
    def __init__(self, source: Source) -> None:
        self._source = source
        self._events: Iterator[Any] = YAML(typ="safe", pure=True).parse(source.text())
        self.lines: dict[KeyPath, int] = {}
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._values = self._aliases = 0

    def _error(self, cause: str, event: Any) -> Exception:
        return self._source.error(cause, event.start_mark.line + 1)

    def document(self, under: KeyPath) -> Any:
        document = None
        for event in self._events:
            if isinstance(event, events.NodeEvent):
                value = self._node(event, under)
                if document is not None and value is not None:
                    raise self._error("a second document starts here. Keep one scenario in a file.", event)
                document = document if value is None else value
        return document

    def _node(self, event: Any, path: KeyPath) -> Any:
        before = self._values
        self._values = self._values + 1
        self.lines.setdefault(path, event.start_mark.line + 1)
        value: Any = None
        if isinstance(event, events.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._error(
                    f"the alias *{event.anchor} must come after the end of the value that has this anchor.", event
                )
            value, count = self._anchors[event.anchor]
            self._values = self._values + count
            self._aliases = self._aliases + 1
        if self._aliases > limits.YAML_ALIASES:
            raise self._error(f"the file has more aliases than the limit of {limits.YAML_ALIASES}.", event)
        if self._values > limits.YAML_VALUES:
            raise self._error(
                f"the file has more values than the limit of {limits.YAML_VALUES:,}, aliases included.", event
            )
        if is_too_deep(value, under=len(path)):
            raise self._error(f"{TOO_DEEP}.", event)
        if isinstance(event, events.AliasEvent):
            return value
        if event.tag is not None and not str(event.tag).endswith(":str"):
            raise self._error(f"tags such as {quote(str(event.tag))} are not read. Remove the tag.", event)
        if isinstance(event, events.ScalarEvent):
            value = event.value if event.style or event.tag else self._scalar(event, path)
        elif isinstance(event, events.SequenceStartEvent):
            value = [self._node(item, (*path, str(index))) for index, item in enumerate(self._members())]
        else:
            value = self._mapping(path)
        if event.anchor:
            self._anchors[event.anchor] = (value, self._values - before)
        return value

    def _members(self) -> Iterator[Any]:
        while not isinstance(event := next(self._events), events.CollectionEndEvent):
            yield event

    def _mapping(self, path: KeyPath) -> dict[str, Any]:
        own: dict[str, Any] = {}
        for event in self._members():
            if not isinstance(event, events.ScalarEvent):
                raise self._error("a key must be a plain word.", event)
            key = event.value
            if key in own:
                raise self._error(
                    f"the key {quote(key)} is already given on line {self.lines[*path, key]}. Keep one.", event
                )
            if len(path) + key.count(".") > limits.NESTING_DEPTH:
                raise self._error(f"{quote(key)}: {TOO_DEEP}.", event)
            self.lines[*path, key] = event.start_mark.line + 1
            own[key] = self._node(next(self._events), (*path, key))
            if key == "<<":
                own[key] = own[key] if isinstance(own[key], list) else [own[key]]
                if not all(isinstance(base, dict) for base in own[key]):
                    raise self._error("the merge key << accepts only a mapping of keys to values.", event)
        return {key: value for base in reversed(own.pop("<<", [])) for key, value in base.items()} | own

    def _scalar(self, event: Any, path: KeyPath) -> Any:
        text = event.value
        word = event.value.lower().replace("−", "-")
        if word in ("", "~", "null"):
            return None
        if path and path[-1] in _TEXT_KEYS and "options" not in path:
            return text
        if word in ("true", "false"):
            return word == "true"
        if _INTEGER.fullmatch(word):
            return int(word)
        is_float = _FLOAT.fullmatch(word)
        if word.lstrip("+-") in (".nan", ".inf") or (is_float and math.isinf(float(word.replace("_", "")))):
            raise self._error(f"{'.'.join(path)}: must be a finite number, not {quote(text)}.", event)
        return float(word.replace("_", "")) if is_float else text


# --- Dotted keys, as in `--set` and in sweeps, and validation that names the place of each error.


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
    # Values that came from the oscillator's type are left out, because the type may change.
    data = _with_objects(scenario, scenario.model_dump(mode="json", exclude={"clocks": set(scenario.clocks.inherited)}))
    for key, value in values.items():
        refuse_deep(key, value, place)
        try:
            data = _assign(data, key.strip().split("."), value, ())
        except LookupError as error:
            raise InputError(f"{place}: {key}: {error.args[0]}") from None
        if key in ("stations", "filters"):  # expand shorthand, so that later keys can change its parts
            alone = validate({key: value}, lambda _: place)
            data[key] = _with_objects(alone, alone.model_dump(mode="json"))[key]
        if key == "users.receivers":
            alone = validate({"users": {"receivers": value}}, lambda _: place)
            data["users"]["receivers"] = alone.users.model_dump(mode="json")["receivers"]
    return validate(data, lambda _: place)


def _with_objects(scenario: Scenario, data: dict[str, Any]) -> dict[str, Any]:
    """Put back the filter objects, which a dump leaves out."""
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
    """The index of the item that has this name or label, or else this position from 0."""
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


# --- Scenarios from files and the command line, and back to a file.


def load_scenario(path: str | Path | Scenario | None = None, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """Load a scenario from a YAML file, and apply `overrides` by dotted key.

    `path` may also be a `Scenario`, or None for the paper's case. Paths in the file are relative to the file, and paths
    in `overrides` are relative to the working directory.
    """
    if not isinstance(path, str | PathLike | Scenario | None):
        raise InputError("load_scenario takes a path, a Scenario or None. Dotted keys go in its second argument.")
    if not isinstance(overrides, Mapping | None):
        raise InputError("overrides: give a mapping of dotted keys to values, as in {'downlinks.noise_ns': 300}.")
    scenario = path if isinstance(path, Scenario) else Scenario() if path is None else _read(Path(path))
    return override(scenario, overrides or {}, "overrides")


def override(scenario: Scenario, values: Mapping[str, Any], place: str) -> Scenario:
    for key, value in values.items():
        refuse_deep(str(key), value, place)
    here = anchored_at(Path.cwd())
    return with_values(scenario, {key: map_paths(_plain(value), here, key) for key, value in values.items()}, place)


def _plain(value: Any) -> Any:
    """Convert NumPy values, which Python users often pass, to the plain types that YAML would give."""
    if isinstance(value, Mapping):
        return {str(key): _plain(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(inner) for inner in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _read(path: Path) -> Scenario:
    data, lines = parse_yaml(read_source(path, limits.SCENARIO_BYTES))

    def place_of(key: KeyPath) -> str:
        line = next((lines[key[:length]] for length in range(len(key), -1, -1) if key[:length] in lines), 1)
        return f"{path}, line {line}"

    if isinstance(data, dict) and data.get("study", ...) is None:
        data["study"] = {}  # an empty `study:` requests a study with the defaults
    return validate(map_paths({} if data is None else data, anchored_at(path.parent)), place_of)


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """Parse texts of the form `dotted.key=value`. Each value is read as YAML."""
    values = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not (key and equals):
            raise InputError(
                f"--set {quote(assignment)}: write it as dotted.key=value, such as downlinks.noise_ns=300."
            )
        refuse_deep(key, None, "--set")
        if key.endswith((".elements", ".path")) and not key.startswith("study.") and text not in ("null", ""):
            values[key] = text.strip("'\"")  # a path may hold anything, such as " #" or ": "
        else:
            source = Source(f"--set {key}", text.encode(errors="replace"))
            values[key] = parse_yaml(source, tuple(key.split(".")) if not key.startswith("study.") else ())[0]
    return values


def stored_data(scenario: Scenario, inputs: Inputs) -> dict[str, Any]:
    """The scenario with every key filled in, and with paths that point to the results folder's own copies."""
    data = map_paths(scenario.model_dump(mode="json"), inputs.stored_name)
    return {key: value for key, value in data.items() if (key, value) != ("study", None)}


def stored_text(scenario: Scenario, inputs: Inputs) -> str:
    return dump_yaml(stored_data(scenario, inputs))


# --- The scenarios that come with the package, as starting points.


_PACKAGE = Path(__file__).parents[1]


def write_shipped(folder: Path) -> list[Path]:
    """Copy the shipped scenarios to a folder, without replacing any file. Returns the files written."""
    home = _PACKAGE / "shipped_scenarios"
    home = home if home.is_dir() else _PACKAGE.parent / "scenarios"  # in a checkout
    written = []
    for source in sorted([*home.glob("*.yaml"), *home.glob("*.py")]):
        path = folder / source.name
        try:
            if not path.exists():
                with atomically(path) as partial:
                    partial.write_bytes(source.read_bytes())
                written.append(path)
            elif path.read_bytes() != source.read_bytes():
                warn(f"{path} is already there and differs from the example, so it is not overwritten.")
        except OSError as error:
            raise InputError(f"{folder}: cannot write there: {error.strerror}. Choose another folder.") from None
    return written
