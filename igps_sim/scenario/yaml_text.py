"""YAML to plain data and back. Built from parser events, so limits apply before anything expands."""

import io
import math
import re
from collections.abc import Iterator
from typing import Any

from ruamel.yaml import YAML, events
from ruamel.yaml.error import YAMLError

from estimator.files.text import TOO_DEEP, Source, is_too_deep
from estimator.support import limits
from estimator.support.errors import quote
from estimator.support.settings import KeyPath

_TEXT_KEYS = {"name", "label", "station", "sv", "sv_a", "sv_b", "start", "elements", "path"}
_INTEGER = re.compile(r"[+-]?[0-9]{1,30}(_[0-9]{3}){0,9}")  # a longer one is a float, or too large for that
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
                raise self._error(f"the alias *{event.anchor} has no finished anchor before it.", event)
            value, count = self._anchors[event.anchor]
            self._values = self._values + count
            self._aliases = self._aliases + 1
        if self._aliases > limits.YAML_ALIASES:
            raise self._error(f"more aliases than the limit of {limits.YAML_ALIASES}.", event)
        if self._values > limits.YAML_VALUES:
            raise self._error(f"more values than the limit of {limits.YAML_VALUES:,}, aliases included.", event)
        if is_too_deep(value, under=len(path)):
            raise self._error(f"{TOO_DEEP}.", event)
        if isinstance(event, events.AliasEvent):
            return value
        if event.tag is not None and not str(event.tag).endswith(":str"):
            raise self._error(f"tags such as {quote(str(event.tag))} are not read. Remove it.", event)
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
                    raise self._error("<< merges only keys with values.", event)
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
