"""Finished trials on disk: one small file each, written whole or not at all."""

import copy
import hashlib
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from estimator.files.output import OutputFolder, atomically, remove_partials
from estimator.support.errors import InputError, warn
from igps_sim.folders.run import IDENTITY_FILE
from igps_sim.scenario.schema import Scenario
from igps_sim.study.first_release import (
    FIRST_RELEASE,
    is_by_first_release,
    overrides_in_force,
    with_former_sv_80,
    without_former_defaults,
)
from igps_sim.study.plan import Plan

FORMAT_VERSION = 1
_PROBES = "probes"
_MALFORMED = (AttributeError, KeyError, TypeError, ValidationError)


def as_begun(scenario: Scenario, out: Path) -> Scenario:
    """The scenario, with what has changed in its defaults since the study in `out` began."""
    with suppress(*_MALFORMED):  # TrialStore says what is wrong with it
        if _is_begun_by_first_release(out):
            return with_former_sv_80(scenario, Scenario.model_validate(_read(out / IDENTITY_FILE)["scenario"]))
    return scenario


def _is_begun_by_first_release(out: Path) -> bool:
    if not (out / IDENTITY_FILE).is_file():
        return False
    held = _read(out / IDENTITY_FILE)
    if "begun_by_first_release" in held:
        return bool(held["begun_by_first_release"])
    # Release 0.2.0 rewrote the scenario of a study that it resumed, but not the trials.
    versions = (_read(path).get("version") for path in out.glob("trials/*/*.json"))
    return is_by_first_release(held["scenario"]) or FIRST_RELEASE in versions


class TrialStore:
    def __init__(self, output: OutputFolder, scenario_data: dict[str, Any], plan: Plan, overwrite: bool) -> None:
        """Refuses a folder that holds another study. `scenario_data` names its files by their content."""
        self._folder = output.path / "trials"
        self._output = output
        self._places = list(range(len(plan.cases)))  # the folder of each case
        design = _design(scenario_data)
        self._id = hashlib.sha256(json.dumps(design).encode()).hexdigest()[:16]
        is_former = False
        if overwrite:
            self._discard()
        elif (output.path / IDENTITY_FILE).exists():
            held = _read(output.path / IDENTITY_FILE)
            try:
                if held["format_version"] > FORMAT_VERSION:
                    raise InputError(f"{output.path}: a later release wrote this study. Upgrade igps-sim to open it.")
                # Through today's schema, so that keys added since the study began take their defaults.
                difference = _first_difference(_design(held["scenario"]), design)
                self._id = held["id"]
                is_former = _is_begun_by_first_release(output.path)
                changed = [
                    name for name, digest in plan.code.items() if held.get("code", {}).get(name, digest) != digest
                ]
                difference = difference or next((f"the code of filter {name} has changed" for name in changed), None)
            except _MALFORMED:
                difference = f"its {IDENTITY_FILE} cannot be read"
            if difference:
                raise self._another_study(difference)
        for folder in (*self._folder.glob("*/"), output.path / _PROBES):
            remove_partials(folder)
        identity = {"format_version": FORMAT_VERSION, "id": self._id, "scenario": scenario_data, "code": plan.code}
        identity["begun_by_first_release"] = is_former
        output.write(IDENTITY_FILE, json.dumps(identity, indent=1) + "\n")

    def of_places(self, places: list[int]) -> "TrialStore":
        """The same store, for cases that are kept under these numbers."""
        view = copy.copy(self)
        view._places = places
        return view

    def _another_study(self, difference: str) -> InputError:
        return InputError(
            f"{self._output.path}: holds a different study ({difference}). Choose another "
            "--out, or give --overwrite to discard its trials."
        )

    def _path(self, case: int, trial: int) -> Path:
        if case >= len(self._places):
            return self._output.path / _PROBES / f"{case}.json"
        return self._folder / str(self._places[case]) / f"{trial}.json"

    def get(self, case: int, trial: int) -> dict[str, Any] | None:
        path = self._path(case, trial)
        if not path.exists():
            return None
        record = _read(path)
        if "study" not in record or not ("filters" in record or "error" in record):
            copies = (path.with_suffix(f".damaged-{number}") for number in range(1, 10**6))
            kept = path.rename(next(each for each in copies if not each.exists()))
            warn(f"{path} cannot be read. It is kept as {kept.name}, and the trial is run again.")
            return None
        if record["study"] != self._id:
            raise self._another_study(f"{path} is from it")
        return record

    def put(self, case: int, trial: int, record: dict[str, Any]) -> None:
        with atomically(self._path(case, trial)) as partial:
            partial.write_text(json.dumps({"study": self._id, **record}), "utf-8")

    def _discard(self) -> None:
        for folder in (*self._folder.glob("[0-9]*/"), self._output.path / _PROBES):
            for path in folder.glob("[0-9]*.json"):
                if path.stem.isdigit() and "study" in _read(path):
                    path.unlink()


def _read(path: Path) -> dict[str, Any]:
    try:
        data = json.loads(path.read_bytes())
    except (RecursionError, ValueError):
        return {}
    return data if isinstance(data, dict) else {}


def _design(scenario_data: dict[str, Any]) -> dict[str, Any]:
    """All that decides a trial's result: everything but how many there are, and the prices."""
    data = Scenario.model_validate(scenario_data).model_dump(mode="json", exclude={"format_version", "trial"})
    data = without_former_defaults(data)
    study = data["study"]
    data["clocks"]["overrides"] = overrides_in_force(data)
    # The order of swept keys and named cases numbers the cases.
    data["study"] = {"order": [list(study["sweep"]), list(study["cases"])], **study, "trials": None, "costs": None}
    return data


def _first_difference(held: Any, wanted: Any, key: str = "") -> str | None:
    if isinstance(held, dict) and isinstance(wanted, dict) and held.keys() == wanted.keys():
        found = (_first_difference(held[name], wanted[name], f"{key}.{name}") for name in held)
        return next(filter(None, found), None)
    if held == wanted:
        return None
    in_a_file = ", or in the content of a file named there" * ("inputs/" in str(held))
    return f"it differs in {key[1:].removesuffix('.order')}{in_a_file}"
