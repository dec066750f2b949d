"""From a `study` section to the scenario of each case and trial."""

import itertools
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from estimator.support.arrays import Floats
from estimator.support.errors import InputError, InputWarning, quote, suggest
from igps_sim.clocks.records.summary import summarise_records
from igps_sim.covariance.judged import check_judged
from igps_sim.estimation.filters import code_digest
from igps_sim.preflight.checks import check_scenario
from igps_sim.preflight.memory import peak_bytes
from igps_sim.report.labels import value_text
from igps_sim.scenario.inputs import Inputs, map_paths
from igps_sim.scenario.keys import with_values
from igps_sim.scenario.schema import Scenario
from igps_sim.scenario.study import Distribution, Study
from igps_sim.streams import shared_generator
from igps_sim.study.costs import cost_of, unpriced_keys
from igps_sim.study.effects import Contrast, cases_text

UNCALIBRATED = "so the stations' mean hardware bias is in every estimate, however good the design."
_CASES_PROBED = 4
_CHOICES_PROBED = 4  # for each drawn key


@dataclass(frozen=True)
class Case:
    name: str | None
    values: dict[str, Any]  # by dotted key; a file is shown by its name
    scenario: Scenario
    cost: float | None  # None without `study.costs`


@dataclass(frozen=True)
class Plan:
    study: Study
    seed: int
    cases: list[Case]
    inputs: Inputs
    code: dict[str, str]  # the digest of each filter that is installed or an object, and so is not stored
    probes: list[Scenario]  # trial 0 of a case with one key changed, numbered on from the cases
    contrasts: list[Contrast]
    warnings: list[str]
    records: list[str]  # what was understood of each clock record
    trial_bytes: float  # the memory that the largest trial needs

    def quantiles(self, trial: int) -> dict[str, float]:
        """Where in its distribution each drawn key falls. It is the same in every case."""
        return {key: float(_quantiles(self.seed, key, trial, 1)[0]) for key in self.study.draw}

    def all_quantiles(self, key: str) -> Floats:
        """(trial,) the same for one key."""
        return _quantiles(self.seed, key, 0, self.study.trials)

    def draws(self, trial: int) -> dict[str, Any]:
        return {key: value_at(self.study.draw[key], quantile) for key, quantile in self.quantiles(trial).items()}

    def trial_scenario(self, case: int, trial: int) -> Scenario:
        if case >= len(self.cases):
            return self.probes[case - len(self.cases)]
        return with_values(self.cases[case].scenario, {**self.draws(trial), "trial": trial}, "study.draw")

    def job_name(self, case: int, trial: int) -> str:
        return f"case {case}, trial {trial}" if case < len(self.cases) else "a check of a varied key"

    def find_case(self, word: str) -> int:
        """By number, or by name if only one case has it."""
        named = [index for index, case in enumerate(self.cases) if case.name == word]
        if len(named) == 1:
            return named[0]
        if word in map(str, range(len(self.cases))):
            return int(word)
        hint = suggest(word, self.study.cases) if self.study.cases and not named else ""
        raise InputError(
            f"--case {quote(word)}: give a number from 0 to {len(self.cases) - 1}, as in trials.csv. {hint}".strip()
        )

    def shown(self, key: str, value: Any) -> Any:
        return map_paths(value, self.inputs.shown_name, key)


def _quantiles(seed: int, key: str, first: int, count: int) -> Floats:
    return np.clip(shared_generator(seed, first, "draw", key).random(count), 1e-12, None)


def value_at(distribution: Distribution, quantile: float) -> Any:
    if distribution.choice:
        return distribution.choice[int(quantile * len(distribution.choice))]
    if distribution.normal:
        value = distribution.normal[0] + distribution.normal[1] * ndtri(quantile)
    elif distribution.log_uniform:
        value = distribution.log_uniform[0] * (distribution.log_uniform[1] / distribution.log_uniform[0]) ** quantile
    elif distribution.uniform:
        value = distribution.uniform[0] + (distribution.uniform[1] - distribution.uniform[0]) * quantile
    return float(f"{value:.6g}")  # so that trials.csv shows exactly what was used


def plan_study(scenario: Scenario, inputs: Inputs | None = None) -> Plan:
    """Checks every case, and the extremes of what its trials will draw."""
    study = scenario.study or Study()
    inputs = inputs or Inputs()
    cases: list[Case] = []
    checked: list[tuple[int, Scenario]] = []
    _check_keys(study)
    base = scenario.model_copy(update={"study": None})
    extremes = list(_extremes(study, scenario.seed))
    for name, named in [*study.cases.items()] or [("", None)]:
        for swept in itertools.product(*study.sweep.values()):
            values = (named or {}) | dict(zip(study.sweep, swept, strict=True))
            place = f"study, case {len(cases)}" + (f" ({name})" if name else "")
            case = with_values(base, values, place)
            _check(case, inputs, place, by_covariance=study.method == "covariance")
            checked += [(len(cases), case)] * (not extremes)
            for key, value in extremes:
                where = f"{place}, drawing {key} = {value_text(value)}"
                checked.append((len(cases), with_values(case, {key: value}, where)))
                _check(checked[-1][1], inputs, where)
            cases.append(Case(name or None, values, case, _cost(case, values, study, place)))
    shown = [{key: map_paths(value, inputs.shown_name, key) for key, value in case.values.items()} for case in cases]
    filters = {
        choice.name if choice.instance is None else choice.title: choice
        for case in cases
        for choice in case.scenario.filters
    }
    plan = Plan(
        study,
        scenario.seed,
        [replace(case, values=values) for case, values in zip(cases, shown, strict=True)],
        inputs,
        code={name: digest for name in sorted(filters) if (digest := code_digest(filters[name]))},
        probes=[],
        contrasts=[],
        warnings=_uncalibrated(checked) + unpriced_keys(list(study.sweep), study.costs),
        records=[each["text"] for each in summarise_records([own.clocks for _, own in checked], inputs)],
        trial_bytes=max(peak_bytes(own, inputs) for _, own in checked),
    )
    return _with_contrasts(plan, base, cases)


def _uncalibrated(checked: list[tuple[int, Scenario]]) -> list[str]:
    cases = {
        index
        for index, own in checked
        if own.stations and not own.onboard_gnss.share and not any(station.calibrated for station in own.stations)
    }
    subject = f"{cases_text(cases)} {'has' if len(cases) == 1 else 'have'}"
    return [f"study: {subject} no calibrated station, {UNCALIBRATED} Give one `calibrated: true`."] * bool(cases)


def _with_contrasts(plan: Plan, base: Scenario, cases: list[Case]) -> Plan:
    """For each varied key, pairs of scenarios that differ in it alone. A probe is made where no case serves."""
    study = plan.study
    contrasts = []
    probes = list[Scenario]()
    shape = [max(len(study.cases), 1), *map(len, study.sweep.values())]
    numbers = np.arange(len(cases)).reshape(shape)
    first_draws = plan.draws(0) | {"trial": 0}
    for axis, key in enumerate(study.sweep, start=1):
        lines = np.moveaxis(numbers, axis, -1).reshape(-1, shape[axis]).tolist()
        contrasts += [Contrast(key, line[0], other) for line in lines for other in line[1:]]
    changes: list[tuple[str, int, dict[str, Any], dict[str, Any]]] = []  # key, case, its values, its draws
    for index in numbers.reshape(shape[0], -1)[:, 0].tolist():
        values = cases[index].values
        named = [key for key in values if key not in study.sweep]
        changes += [(key, index, {other: values[other] for other in values if other != key}, {}) for key in named]
    for index in sorted(set(np.linspace(0, len(cases) - 1, _CASES_PROBED).astype(int).tolist())):
        for key, quantile in plan.quantiles(0).items():
            others = study.draw[key].choice or [value_at(study.draw[key], 0.85 if quantile < 0.5 else 0.15)]
            changes += [(key, index, cases[index].values, {key: value}) for value in others[:_CHOICES_PROBED]]
    known = {plan.trial_scenario(index, 0).model_dump_json(): index for index in range(len(cases) * bool(changes))}
    for key, index, values, draws in changes:
        with suppress(InputError), warnings.catch_warnings():  # a key may be needed by another
            warnings.simplefilter("ignore", InputWarning)
            other = with_values(with_values(base, values, ""), first_draws | draws, "")
            if (text := other.model_dump_json()) not in known:
                check_scenario(other, plan.inputs.sealed())
                known[text] = len(cases) + len(probes)
                probes.append(other)
            contrasts += [Contrast(key, index, known[text])] * (known[text] != index)
    return replace(plan, probes=probes, contrasts=contrasts)


def _check(scenario: Scenario, inputs: Inputs, place: str, by_covariance: bool = False) -> None:
    try:
        check_scenario(scenario, inputs)
        if by_covariance:
            check_judged(scenario)
    except InputError as error:
        raise InputError(f"{place}: {error}") from error


def _cost(scenario: Scenario, values: dict[str, Any], study: Study, place: str) -> float | None:
    try:
        return cost_of(scenario, values, study.costs) if study.costs else None
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _extremes(study: Study, seed: int) -> Iterator[tuple[str, Any]]:
    for key, distribution in study.draw.items():
        quantiles = _quantiles(seed, key, 0, study.trials)
        for value in distribution.choice or [
            value_at(distribution, float(end)) for end in (quantiles.min(), quantiles.max())
        ]:
            yield key, value


def _check_keys(study: Study) -> None:
    named = {key for values in study.cases.values() for key in values or {}}
    keys = [*named, *study.sweep, *study.draw]
    for key in keys:
        if key.split(".")[0] in ("study", "trial", "format_version"):
            raise InputError(f"study: {key} cannot be varied within a study.")
        if keys.count(key) > 1:
            raise InputError(f"study: {key} is varied in two ways, and one would hide the other. Keep one.")
    for key in study.draw:
        if key == "requirement_on":
            raise InputError("study.draw: requirement_on: a case is judged by one error. Sweep it instead.")
        if key.split(".")[0] == "filters" and "options" not in key.split("."):
            raise InputError(f"study.draw: {key}: only a filter's options can be drawn. Sweep the filters instead.")
    # Later keys are applied over earlier ones, so a section must come before the keys inside it.
    for index, key in enumerate(keys):
        for earlier in keys[: index if index >= len(named) else 0]:
            if earlier.startswith(key + "."):
                raise InputError(f"study: {key} would hide {earlier}. Vary {key} first: cases, then sweep, then draw.")
