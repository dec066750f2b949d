"""Planning a study: the scenario of each case and trial, the cases' costs, and which varied keys have an effect."""

import dataclasses
import hashlib
import itertools
import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from estimator.support.arrays import Floats
from estimator.support.errors import InputError, InputWarning, quote, suggest
from igps_sim.clocks.records.replay import summarise_records
from igps_sim.covariance.judged import check_judged
from igps_sim.estimation import code_digest
from igps_sim.preflight import check_scenario, peak_bytes
from igps_sim.scenario.fields import figures_of, value_text
from igps_sim.scenario.inputs import Inputs, map_paths
from igps_sim.scenario.loading import with_values
from igps_sim.scenario.schema import Scenario
from igps_sim.scenario.study import Distribution, Study
from igps_sim.streams import shared_generator

# --- What each case of a study costs, and which cases are worth their cost.


CHEAPEST_FILE = "cheapest.yaml"


def cost_of(scenario: Scenario, values: Mapping[str, Any], prices: Mapping[str, float | dict[str, float]]) -> float:
    """The total price of a case. `values` are the keys that it sets, as it spells them, which a price table may too."""
    data = scenario.model_dump(mode="json")
    data["clocks"]["type"] = data["clocks"]["type"] or "ocxo"  # the default parameters are an OCXO's
    total = 0.0
    for key, price in prices.items():
        value = _value_of(data, key)
        amount = len(value) if isinstance(value, list) else value
        if isinstance(price, dict):
            total += _listed_price(key, price, [amount, *([values[key]] if key in values else [])])
        elif isinstance(amount, int | float):
            total += price * amount
        else:
            raise InputError(
                f"study.costs: {key} is {quote(value_text(value))}, which is not a number or a list, so it has no "
                "units to count. Give a price for each of its values, as in {value: price}."
            )
    return float(f"{total:.12g}")  # so that rounding does not tell equal costs apart


def _value_of(data: dict[str, Any], key: str) -> Any:
    node: Any = data
    for part in key.split("."):
        if isinstance(node, list):
            names = [item.get("label") or item.get("name") if isinstance(item, dict) else None for item in node]
            node = {str(index): item for index, item in enumerate(node)} | dict(zip(names, node, strict=True))
        if node is data["clocks"]["mix"] and figures_of(part):
            node = node.get(part, 0.0)
        elif isinstance(node, dict) and part in node:
            node = node[part]
        else:
            known = filter(None, node) if isinstance(node, dict) else ()
            raise InputError(f"study.costs: {key}: there is no key {quote(part)} here. {suggest(part, known)}".strip())
    return node


def _listed_price(key: str, prices: dict[str, float], spellings: list[Any]) -> float:
    by_value = {_comparable(text): price for text, price in prices.items()}
    for value in spellings:
        if (text := _comparable(value_text(value))) in by_value:
            return by_value[text]
    raise InputError(
        f"study.costs: {key} has no price for the value {quote(value_text(spellings[-1]))}. Add a price, which may be "
        "0."
    )


def _comparable(text: str) -> str | float:
    """The keys of a table are text, in which 4 and 4.0 are the same value."""
    try:
        return float(text)
    except ValueError:
        return text.strip().casefold()


def unpriced_keys(swept: list[str], prices: Mapping[str, Any]) -> list[str]:
    """A warning for each swept key that costs nothing, since its best value then always wins."""
    return [
        f"study.costs: {key} is swept and has no price, so each of its values counts as free."
        for key in swept
        if prices and not any(f"{each}.".startswith(f"{key}.") or key.startswith(f"{each}.") for each in prices)
    ]


def trade_off(cases: list[dict[str, Any]]) -> dict[str, Any]:
    """The Pareto front, in rising order of cost, and the cheapest case that meets the requirement.

    A case is on the front if no other is at least as good in both cost and judged error, and better in one.
    Of equally cheap cases that meet the requirement, the one with the least error is chosen.
    """
    judged = [case for case in cases if case["judged_error_ns"] is not None]
    judged.sort(key=lambda case: (case["cost"], case["judged_error_ns"]))
    front = []
    last = (math.inf, math.inf)
    for case in judged:
        point = (case["cost"], case["judged_error_ns"])
        if point[1] < last[1] or point == last:
            front.append(case["case"])
            last = point
    meeting = ({"case": case["case"], "cost": case["cost"]} for case in judged if case["meets_requirement"])
    return {"pareto_front": front, "cheapest": next(meeting, None)}


# --- Whether each varied key affects the result. A trial is run with that key changed and nothing else.


Record = dict[str, Any]
_MOST_CASES_NAMED = 12


class Contrast(NamedTuple):
    """Two scenarios that differ in one key. Numbers past the last case stand for probes."""

    key: str
    case: int
    other: int


def fingerprint(*parts: Any) -> str:
    """A short hash of the arrays and values in some dataclasses."""
    digest = hashlib.sha256()
    for value in _leaves(parts):
        digest.update(np.ascontiguousarray(value).data if isinstance(value, np.ndarray) else repr(value).encode())
    return digest.hexdigest()[:16]


def _leaves(value: Any) -> Iterator[Any]:
    if dataclasses.is_dataclass(value):
        value = tuple(getattr(value, field.name) for field in dataclasses.fields(value))
    if isinstance(value, tuple | list):
        yield from itertools.chain.from_iterable(map(_leaves, value))
    else:
        yield value


def cases_text(cases: set[int]) -> str:
    shown = ", ".join(map(str, sorted(cases)[:_MOST_CASES_NAMED]))
    more = len(cases) - _MOST_CASES_NAMED
    return f"case{'s' * (len(cases) > 1)} {shown}" + f" and {more:,} more" * (more > 0)


def idle_key_warnings(contrasts: list[Contrast], cases: int, first_trial: Callable[[int], Record | None]) -> list[str]:
    """Warns of varied keys that have no effect. `first_trial` gives the record of trial 0 of a case or a probe."""
    verdicts: dict[str, list[tuple[str, Contrast]]] = defaultdict(list)
    for contrast in contrasts:
        one = first_trial(contrast.case)
        other = first_trial(contrast.other)
        if one and other and all("world" in each and "error" not in each for each in (one, other)):
            verdicts[contrast.key].append((_verdict(one, other), contrast))
    messages = []
    for key, found in verdicts.items():
        kinds = {verdict for verdict, _ in found}
        if kinds == {"none"}:
            tried = {case for _, contrast in found for case in contrast[1:] if case < cases}
            messages.append(
                f"study: {key} is varied, but has no effect on the result. In {cases_text(tried)}, changing only this "
                "key does not change trial 0. Check that the feature which it controls is switched on, and that a "
                "filter uses that feature."
            )
        elif kinds <= {"none", "told"} and not key.startswith(("assumptions", "integrity")):
            messages.append(
                f"study: {key} is varied, but has no effect on the simulated clocks or measurements. It changes only "
                "what the filters assume."
            )
    return messages


def _verdict(one: Record, other: Record) -> str:
    if _same(one["filters"], other["filters"]) and one.get("integrity") == other.get("integrity"):
        return "none"
    return "told" if one["world"] == other["world"] and one["told"] != other["told"] else "result"


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(_same(one[key], other[key]) for key in one)
    # A value that cancels still moves the last digits.
    return math.isclose(one, other) if isinstance(one, float) and isinstance(other, float) else bool(one == other)


# --- From a `study` section to the scenario of each case and trial.


UNCALIBRATED = "so every estimate includes the stations' mean hardware bias, however good the rest of the design is."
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
    records: list[str]  # a description of how each clock record was read
    trial_bytes: float  # the memory that the largest trial needs

    def quantiles(self, trial: int) -> dict[str, float]:
        """The quantile of each drawn key in this trial. It is the same in every case."""
        return {key: float(_quantiles(self.seed, key, trial, 1)[0]) for key in self.study.draw}

    def all_quantiles(self, key: str) -> Floats:
        """(trial,) the quantiles of one drawn key."""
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
        """The index of the case with this number, or with this name if only one case has it."""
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
    return [f"study: {subject} no calibrated station, {UNCALIBRATED} Set `calibrated: true` on one station."] * bool(
        cases
    )


def _with_contrasts(plan: Plan, base: Scenario, cases: list[Case]) -> Plan:
    """Adds pairs of scenarios that differ in one varied key alone. If no two cases do, it adds a probe scenario."""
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
            raise InputError(
                f"study: {key} is varied in two ways, and one would override the other. Keep it in only one of "
                "`cases`, `sweep` and `draw`."
            )
    for key in study.draw:
        if key == "requirement_on":
            raise InputError(
                "study.draw: requirement_on: all trials of a case must be judged on the same kind of error. Sweep it "
                "instead."
            )
        if key.split(".")[0] == "filters" and "options" not in key.split("."):
            raise InputError(f"study.draw: {key}: only a filter's options can be drawn. Sweep the filters instead.")
    # Later keys are applied over earlier ones, so a section must come before the keys inside it.
    for index, key in enumerate(keys):
        for earlier in keys[: index if index >= len(named) else 0]:
            if earlier.startswith(key + "."):
                raise InputError(
                    f"study: {key} would override {earlier}, because {key} is applied later. Keys are applied in the "
                    f"order `cases`, `sweep`, `draw`. Move {key} before {earlier}."
                )
