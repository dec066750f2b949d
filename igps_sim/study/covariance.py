"""A study by covariance: the bound of each case, with no trials."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from estimator.files.csv_out import csv_cell
from estimator.files.output import OutputFolder, open_output
from estimator.support.errors import InputError, warn
from igps_sim.covariance.analysis import Bound
from igps_sim.covariance.judged import judged_bound
from igps_sim.folders.covariance import reserve_design
from igps_sim.folders.run import write_json, write_scenario
from igps_sim.pipeline import SUMMARY_VERSION
from igps_sim.report.labels import value_text
from igps_sim.scenario.schema import Scenario
from igps_sim.study.plan import Plan, plan_study

_SAME = 1e-12  # bounds that differ by a smaller share


def run_covariance_study(
    scenario: Scenario, out: Path, report: bool, overwrite: bool, progress: Callable[[int, int], None]
) -> dict[str, Any]:
    """Writes the study's folder, and returns the content of summary.json."""
    plan = plan_study(scenario)
    for message in plan.warnings:
        warn(message)
    with open_output(out, "covariance", overwrite) as output:
        reserve_design(output, ["summary.json", "bounds.csv"], report)
        cases = []
        for index in range(len(plan.cases)):
            progress(index, len(plan.cases))
            cases.append(described_case(plan, index, bound_of_case(plan, index)))
        progress(len(cases), len(cases))
        summary = write_bounds(output, plan, cases, write_scenario(output, scenario, plan.inputs), report)
    return summary


def write_bounds(
    output: OutputFolder,
    plan: Plan,
    cases: list[dict[str, Any]],
    scenario_text: str,
    report: bool,
    solution: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """bounds.csv, summary.json and the report. Returns the summary."""
    idle = _idle_keys(plan, cases)
    for message in idle:
        warn(message)
    summary = {
        "format_version": SUMMARY_VERSION,
        "method": "covariance",
        "swept": list(plan.study.sweep),
        "cases": cases,
        "warnings": [*plan.warnings, *idle],
    }
    if solution:
        summary["solution"] = solution
    write_json(output, "summary.json", summary)
    output.write("bounds.csv", _table(plan, cases))
    if report:
        from igps_sim.report.covariance.cases_page import write_cases_page  # loads matplotlib

        write_cases_page(output, plan, summary, scenario_text)
    return summary


def bound_of_case(plan: Plan, index: int) -> Bound:
    try:
        return judged_bound(plan.cases[index].scenario, plan.inputs)
    except InputError as error:
        raise InputError(f"study, case {index}: {error}") from None


def described_case(plan: Plan, index: int, bound: Bound) -> dict[str, Any]:
    case = plan.cases[index]
    return {
        "case": index,
        "name": case.name,
        "values": case.values,
        "requirement_ns": case.scenario.requirement_ns,
        "requirement_share": case.scenario.requirement_share,
        "requirement_on": case.scenario.requirement_on,
        "bound_2sigma_ns": bound.bound_2sigma_ns,
        "left_out": list(bound.left_out),
    }


def _idle_keys(plan: Plan, cases: list[dict[str, Any]]) -> list[str]:
    """A flat line must not pass for a finding."""
    matters: dict[str, bool] = {}
    for key, first, second in plan.contrasts:
        if second < len(cases) and not key.startswith("requirement"):
            one_ns, other_ns = (cases[each]["bound_2sigma_ns"] for each in (first, second))
            matters[key] = matters.get(key, False) or abs(one_ns - other_ns) > _SAME * one_ns
    return [
        f"study: {key} does not change the bound. It may still change what filters reach, which trials would show."
        for key, changes in matters.items()
        if not changes
    ]


def _table(plan: Plan, cases: list[dict[str, Any]]) -> str:
    keys = list(dict.fromkeys([*plan.study.sweep, *(key for case in cases for key in case["values"])]))
    named = bool(plan.study.cases)
    rows = [["case", *keys, *["case_name"] * named, "bound_2sigma_ns"]] + [
        [case["case"], *(case["values"].get(key, "") for key in keys), *[case["name"]] * named, case["bound_2sigma_ns"]]
        for case in cases
    ]
    return "".join(",".join(csv_cell(value_text(cell)) for cell in row) + "\n" for row in rows)
