"""Scenarios from files and the command line, and back to a file."""

from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from estimator.files.text import Source, read_source
from estimator.support import limits
from estimator.support.errors import InputError, quote
from estimator.support.settings import KeyPath
from igps_sim.scenario.inputs import Inputs, anchored_at, map_paths
from igps_sim.scenario.keys import refuse_deep, validate, with_values
from igps_sim.scenario.schema import Scenario
from igps_sim.scenario.yaml_text import dump_yaml, parse_yaml


def load_scenario(path: str | Path | Scenario | None = None, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """The scenario in a YAML file, or one already loaded, or else the paper's, with `overrides` by dotted key.

    Paths in the file are relative to it; those in `overrides`, to the working directory.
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
    """NumPy values, which Python users pass as a matter of course, as YAML would give them."""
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
        data["study"] = {}  # a bare `study:` asks for one
    return validate(map_paths({} if data is None else data, anchored_at(path.parent)), place_of)


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """`dotted.key=value` texts, with each value read as YAML."""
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
    """Every key, with paths that point at a results folder's own copies."""
    data = map_paths(scenario.model_dump(mode="json"), inputs.stored_name)
    return {key: value for key, value in data.items() if (key, value) != ("study", None)}


def stored_text(scenario: Scenario, inputs: Inputs) -> str:
    return dump_yaml(stored_data(scenario, inputs))
