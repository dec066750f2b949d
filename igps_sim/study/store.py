"""The store of a study's finished trials on disk, which lets an interrupted study resume."""

import copy
import hashlib
import itertools
import json
import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from estimator.files.output import OutputFolder, atomically, remove_partials
from estimator.support.errors import InputError, warn
from estimator.version import __version__
from igps_sim.scenario.clocks import UNSTABLE_SV
from igps_sim.scenario.schema import Scenario
from igps_sim.scenario.system import Constellation
from igps_sim.study.plan import Plan

IDENTITY_FILE = "study.json"  # this file marks a folder as a study's


# --- Studies begun by release 0.1.0, which made SV 80 the unstable clock on any system. Later ones do so on Iridium.


FIRST_RELEASE = "0.1.0"
_SV = "80"


def is_by_first_release(scenario_data: dict[str, Any]) -> bool:
    """Release 0.1.0 wrote an override for SV 80 into every scenario, and had no key `built_in`."""
    return "built_in" not in scenario_data["clocks"]["overrides"].get(_SV, {"built_in": False})


def with_former_sv_80(scenario: Scenario, begun: Scenario) -> Scenario:
    """The scenario as release 0.1.0 understood it, so that new trials match the stored ones."""
    built_in = UNSTABLE_SV[_SV]
    spelt_out = built_in.model_copy(update={"built_in": False})
    own = scenario.clocks.overrides.get(_SV)
    data = scenario.model_dump(mode="json")
    has_lapsed = own is None or (own == built_in and _varies_constellation(data))
    if not (has_lapsed and _may_fly(data) and begun.clocks.overrides.get(_SV) == spelt_out):
        return scenario
    warn(
        f"release {FIRST_RELEASE} began this study, and that release gave SV {_SV} an unstable clock in every "
        "constellation. The resumed study keeps that clock. A new study would have it only if the constellation is "
        "Iridium."
    )
    clocks = scenario.clocks.model_copy(update={"overrides": {_SV: spelt_out} | _without_sv(scenario)})
    return scenario.model_copy(update={"clocks": clocks})


def _without_sv(scenario: Scenario) -> dict[str, Any]:
    return {sv: own for sv, own in scenario.clocks.overrides.items() if sv != _SV}


def overrides_in_force(data: dict[str, Any]) -> dict[str, Any]:
    """The keys that each clock override sets. An override for SV 80 is left out if there is no such satellite."""
    given = {
        sv: {key: value for key, value in own.items() if value is not None and key != "built_in"}
        for sv, own in data["clocks"]["overrides"].items()
    }
    return {sv: own for sv, own in given.items() if own and (sv != _SV or _may_fly(data))}


def without_former_defaults(data: Any, key: str = "") -> Any:
    """Removes the interval of 1 s that release 0.1.0 stored for a clock record that gave none."""
    if not isinstance(data, dict):
        return data
    if key == "record" and data.get("interval_s") == 1.0:
        return data | {"interval_s": None}
    return {name: without_former_defaults(inner, name) for name, inner in data.items()}


def _varies_constellation(data: dict[str, Any]) -> bool:
    study = data["study"]
    varied = [*study["sweep"], *study["draw"], *(key for case in study["cases"].values() for key in case or ())]
    return any(key.startswith("constellation") for key in varied)


def _may_fly(data: dict[str, Any]) -> bool:
    design = Constellation.model_validate(data["constellation"])
    is_built_so_large = not design.elements and design.planes * design.slots >= int(_SV)
    return bool(design.is_iridium or design.shells or is_built_so_large or _varies_constellation(data))


# --- Finished trials on disk: one small file each, written whole or not at all.


FORMAT_VERSION = 1
_PROBES = "probes"
_MALFORMED = (AttributeError, KeyError, TypeError, ValidationError)


def as_begun(scenario: Scenario, out: Path) -> Scenario:
    """The scenario with the defaults that applied when the study in `out` began."""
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
            f"{self._output.path}: this folder holds a different study ({difference}). Choose another --out, or give "
            "--overwrite to discard its trials."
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
            raise self._another_study(f"{path} belongs to that study")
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
    """The keys that determine a trial's result, which are all except the number of trials and the prices."""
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


# --- Running the trials that a store lacks.


_MACHINE_FAULT = re.compile(r"OSError|\[Errno |\[WinError |EOFError|UnpicklingError")

Progress = Callable[[int, int], None]  # trials done, and in all


class TrialRunner:
    """Runs the missing trials. Its cluster starts when the first one is needed, and lasts until `close`."""

    def __init__(self, workers: int | None, scheduler: str | None) -> None:
        self._workers = workers
        self._scheduler = scheduler
        self._stack = ExitStack()
        self._clients: list[Any] = []  # none, or one
        self._said: set[str] = set()

    def __call__(self, plan: Plan, store: TrialStore, progress: Progress) -> None:
        total = len(plan.cases) * plan.study.trials
        count = sum(1 for _ in _missing(plan, store))
        done = total - count
        progress(done, total)
        if not count:
            return
        from igps_sim.study.trial import connect, map_trials  # loads Dask

        if not self._clients:
            connection = connect(self._workers, self._scheduler, count, plan.trial_bytes)
            self._clients.append(self._stack.enter_context(connection))
        probes = [(len(plan.cases) + index, 0) for index in range(len(plan.probes))]
        # First, so that no interruption leaves a finished study without them.
        wanted = itertools.chain([job for job in probes if _is_missing(store.get(*job))], _missing(plan, store))
        spoilt = Counter[str]()
        for case, trial, record in map_trials(self._clients[0], plan, wanted):
            _refuse_other_code(plan, record)
            if record.get("machine"):
                spoilt[record["error"]] += 1
                continue
            store.put(case, trial, record)
            if case < len(plan.cases):
                self._warn(case, record)
                progress(done := done + 1, total)
        if spoilt:
            raise OSError(
                f"a fault of the machine stopped {spoilt.total():,} of the trials: {spoilt.most_common(1)[0][0]}. Fix "
                "the fault, and then repeat the same command to run those trials"
            )

    def _warn(self, case: int, record: dict[str, Any]) -> None:
        """Gives a trial's new warnings at once. The summary repeats them for all cases at the end."""
        for message in sorted(set(record.get("warnings", [])) - self._said):
            self._said.add(message)
            warn(f"study, case {case}: {message}")

    def close(self) -> None:
        self._stack.close()
        self._clients.clear()


def _is_missing(record: dict[str, Any] | None) -> bool:
    if record is None:
        return True
    # Release 0.1.0 stored a full disk or a damaged cache as the trial's own fault.
    is_former = record.get("version", FIRST_RELEASE) == FIRST_RELEASE
    return bool(record.get("retry") or (is_former and _MACHINE_FAULT.search(record.get("error", ""))))


def _missing(plan: Plan, store: TrialStore) -> Iterator[tuple[int, int]]:
    # Case by case, so that a worker keeps its geometry.
    jobs = itertools.product(range(len(plan.cases)), range(plan.study.trials))
    return (job for job in jobs if _is_missing(store.get(*job)))


def _refuse_other_code(plan: Plan, record: dict[str, Any]) -> None:
    """Refuses a record from other code. A worker may have joined late, or have started before an edit."""
    if record.get("version", __version__) != __version__:
        raise InputError(
            f"a worker has igps-sim {record['version']}, not {__version__}. Install the same release on every worker, "
            "and repeat the command."
        )
    for name, digest in record.get("code", {}).items():
        if plan.code.get(name, digest) != digest:
            raise InputError(
                f"filter {name}: a worker runs a different version of this filter's code. Install the same code on "
                "every machine, restart the workers, and repeat the command."
            )
