"""The list of checks, and the ways to run it: as a function, or as one pytest test for each check."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from estimator.estimates import Filter
from estimator.support.errors import InputError, InputWarning, quote, suggest
from igps_sim.preflight import check_memory, check_scenario, peak_bytes
from igps_sim.scenario.schema import FilterChoice, Scenario
from igps_sim.testing import accuracy, invariance
from igps_sim.testing.bench import Bench, Failure, NotApplicable, choice_of

AnyFilter = str | Filter | dict[str, Any] | FilterChoice  # as one item of a scenario's `filters`

# A function's name is the public name of its check.
CHECKS: dict[str, Callable[[Bench], str]] = {
    check.__name__: check
    for check in (
        invariance.valid_output,
        invariance.repeatable,
        invariance.causal,
        invariance.label_independent,
        accuracy.offset_independent,
        accuracy.converges,
        accuracy.consistent,
        accuracy.recovers_from_step,
        accuracy.recovers_from_outage,
        accuracy.recovers_from_outlier,
    )
}


@dataclass(frozen=True)
class CheckResult:
    """The outcome of one check."""

    name: str
    passed: bool  # also true if the check was skipped
    detail: str  # for a failure, three lines: what was expected, what was found, and the scenario as YAML
    skipped: bool = False  # the check does not apply to this filter or scenario
    scenario: Scenario | None = field(default=None, repr=False)  # for a failure, the scenario that reproduces it


def check_filter(
    filter: AnyFilter, *, checks: str | Iterable[str] | None = None, scenario: Scenario | None = None
) -> list[CheckResult]:
    """Run the checks on a filter, given as an object or by name, and return one result for each check.

    `checks` names the checks to run. The default is all of them. `scenario` replaces the built-in test systems.
    If the filter raises an exception, the check fails and its result describes the exception. This function raises
    `InputError` only for bad arguments, such as an unknown name.
    """
    names = _known(CHECKS if checks is None else [checks] if isinstance(checks, str) else checks, "checks")
    if not names:
        raise InputError("checks: the list is empty. Leave it out to run every check.")
    bench = prepare(filter, scenario)
    return [run_check(bench, name) for name in names]


def prepare(filter: AnyFilter, scenario: Scenario | None) -> Bench:
    """Loads the filter and checks the scenario, so that bad input is refused before any check runs."""
    if not isinstance(scenario, Scenario | None):
        raise InputError("scenario: give a Scenario. Get one from a file with load_scenario.")
    if scenario and scenario.study:
        raise InputError("the checks take one case, but this scenario has a `study` section. Set `study` to null.")
    bench = Bench.of(filter, scenario)
    for given in bench.systems():
        check_scenario(given, bench.inputs)
        check_memory(peak_bytes(given, bench.inputs))
    return bench


def run_check(bench: Bench, name: str) -> CheckResult:
    try:
        # Some systems are odd on purpose. A wild estimate may overflow to infinity, which fails any limit.
        with warnings.catch_warnings(), np.errstate(over="ignore"):
            warnings.simplefilter("ignore", InputWarning)
            return CheckResult(name, True, CHECKS[name](bench))
    except Failure as failure:
        return CheckResult(name, False, str(failure), scenario=failure.scenario)
    except NotApplicable as reason:
        return CheckResult(name, True, str(reason), skipped=True)


def _known(names: Iterable[str], place: str) -> list[str]:
    if not isinstance(names, Iterable):
        raise InputError(f"{place}: give the name of a check or a list of names, as in ['causal', 'converges'].")
    names = list(names)
    for name in names:
        if not isinstance(name, str) or name not in CHECKS:
            raise InputError(f"{place}: no check is called {quote(str(name))}. {suggest(str(name), CHECKS)}")
    return names


def parametrize_with_checks(
    filters: Iterable[AnyFilter],
    *,
    expected_failed_checks: Mapping[str, str] | Callable[[Any], Mapping[str, str] | None] | None = None,
) -> Any:
    """A pytest decorator that makes one test for each filter and check.

        @parametrize_with_checks([MyFilter()], expected_failed_checks={"consistent": "σ is a constant"})
        def test_my_filter(estimator, check):
            check(estimator)

    `expected_failed_checks` maps a check's name to the reason why it fails. It may also be a function that takes a
    filter and returns such a mapping. If a check that is expected to fail passes, its test fails (a strict xfail).
    """
    import pytest  # only the callers of this function need pytest

    if isinstance(filters, str | dict) or not isinstance(filters, Iterable):
        raise InputError("parametrize_with_checks takes a list of filters, as in [MyFilter()].")
    cases = []
    for each in filters:
        title = choice_of(each).title
        reasons = (expected_failed_checks(each) if callable(expected_failed_checks) else expected_failed_checks) or {}
        if not isinstance(reasons, Mapping) or not all(isinstance(reason, str) for reason in reasons.values()):
            raise InputError("expected_failed_checks: give a reason for each check, as in {'causal': 'the reason'}.")
        _known(reasons, "expected_failed_checks")
        for name in CHECKS:
            marks = []
            if name in reasons:
                marks.append(pytest.mark.xfail(reason=reasons[name], strict=True, raises=AssertionError))
            cases.append(pytest.param(each, partial(_assert_passes, name), id=f"{title}-{name}", marks=marks))
    if not cases:
        raise InputError("parametrize_with_checks: the list of filters is empty, so nothing would be tested.")
    return pytest.mark.parametrize(("estimator", "check"), cases)


def _assert_passes(name: str, filter: AnyFilter) -> None:
    import pytest

    __tracebackhide__ = True
    (result,) = check_filter(filter, checks=name)
    if result.skipped:
        pytest.skip(result.detail)
    if not result.passed:
        raise AssertionError(f"The check `{name}` failed.\n{result.detail}")
