"""The files that a scenario names: finding their paths in the scenario, and holding their contents."""

import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from estimator.filters.loading import IN_FILE, Code, read_code
from estimator.support.errors import InputError
from estimator.support.text import Source, read_source

# Under `study` the same keys appear with a list index or a choice after them.
_PATH_KEY = re.compile(r"(constellation(\.\d+)?\.elements|\.record(\.\d+)?(\.path)?)(\.choice)?(\.\d+)?$")
_FILTER_KEY = re.compile(r"(^|\.)filters($|\.)(?!.*\b(options|label)\b)")
_STORED_PREFIX = re.compile(r"^[0-9a-f]{12}[-/]")


def map_paths(value: Any, change: Callable[[str], str], key: str = "") -> Any:
    """Apply `change` to every file path in scenario data, or in the value of one dotted `key`."""
    if isinstance(value, dict):
        return {name: map_paths(inner, change, f"{key}.{name}") for name, inner in value.items()}
    if isinstance(value, list | tuple):
        return [map_paths(inner, change, f"{key}.{index}") for index, inner in enumerate(value)]
    if isinstance(value, Path) or (isinstance(value, str) and _PATH_KEY.search(key)):
        return change(str(value))
    if isinstance(value, str) and _FILTER_KEY.search(key) and (match := IN_FILE.fullmatch(value.strip())):
        return f"{change(match['path'])}:{match['name']}"
    return value


def anchored_at(folder: Path) -> Callable[[str], str]:
    def anchor(path: str) -> str:
        path = str(Path.home()) + path[1:] if path.startswith("~/") else path
        return str((folder / path.replace("\\", "/")).absolute())

    return anchor


class Inputs:
    """The contents of input files. Each is read once, so it cannot change in a run, and workers need no shared disk."""

    def __init__(self) -> None:
        self._sealed = False
        # The keys are strings, because a Path made on Windows cannot be unpickled on Linux.
        self._sources: dict[str, Source] = {}

    def read(self, path: str, limit_bytes: int) -> Source:
        if path not in self._sources:
            if self._sealed:
                raise InputError(f"{path}: this file is not among the files that were read for this study.")
            is_code = path.endswith(".py")
            self._sources[path] = read_code(path, limit_bytes) if is_code else read_source(Path(path), limit_bytes)
        return self._sources[path]

    def sealed(self) -> "Inputs":
        """A copy that holds the files read so far, and refuses to read any other."""
        copy = Inputs()
        copy._sealed = True
        copy._sources = self._sources
        return copy

    def stored_name(self, path: str) -> str:
        """The path of the file's copy in a results folder.

        It depends on the content, and not on the original folder.
        """
        source = self._sources.get(path)
        if source is None:
            return path  # named, but never used
        if isinstance(source, Code) and source.beside:  # the files import each other, so they must keep their names
            return f"inputs/{source.digest[:12]}/{source.own_name}"
        name = re.sub(r"[^-.\w]", "_", _STORED_PREFIX.sub("", Path(path).name).removesuffix(".gz"))[-60:]
        return f"inputs/{hashlib.sha256(source.data).hexdigest()[:12]}-{name}"

    def shown_name(self, path: str) -> str:
        """The file's own name, with its content's hash only if that is needed to tell it from another."""
        stored = self.stored_name(path).removeprefix("inputs/")
        name = _STORED_PREFIX.sub("", stored)
        namesakes = {other for other in map(self.stored_name, self._sources) if other[20:] == name}
        return stored if len(namesakes) > 1 else name

    def stored_files(self) -> dict[str, bytes]:
        files = {}
        for path, source in self._sources.items():
            files[stored := self.stored_name(path)] = source.data
            for name, other in source.beside if isinstance(source, Code) else ():
                files[f"{stored.rpartition('/')[0]}/{name}"] = other.data
        return files
