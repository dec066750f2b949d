"""A study by covariance: the bound of each case, with no trials."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from estimator.files.output import OutputFolder, open_output
from estimator.support.errors import InputError, warn
from igps_sim.covariance.analysis import Bound
from igps_sim.covariance.judged import gaussian_level_ns, judged_bound
from igps_sim.folders.covariance import reserve_design
from igps_sim.folders.run import write_scenario
from igps_sim.pipeline import SUMMARY_VERSION
from igps_sim.report.study_tables import BOUND_AT_END, bounds_table
from igps_sim.scenario.schema import Scenario
from igps_sim.study.folder import csv_text, study_files, write_answers
from igps_sim.study.plan import Plan, plan_study

_SAME = 1e-12  # bounds that differ by a smaller share


def run_covariance_study(
    scenario: Scenario, out: Path, figures: str | None, overwrite: bool, progress: Callable[[int, int], None]
) -> dict[str, Any]:
    """Writes the study's folder, and returns the content of summary.json."""
    plan = plan_study(scenario)
    for message in plan.warnings:
        warn(message)
    with open_output(out, "covariance", overwrite) as output:
        reserve_design(output, [*study_files(plan), "bounds.csv"], figures)
        cases = []
        for index in range(len(plan.cases)):
            progress(index, len(plan.cases))
            cases.append(described_case(plan, index, bound_of_case(plan, index)))
        progress(len(cases), len(cases))
        summary = write_bounds(output, plan, cases, write_scenario(output, scenario, plan.inputs), figures)
    return summary


def write_bounds(
    output: OutputFolder,
    plan: Plan,
    cases: list[dict[str, Any]],
    scenario_text: str,
    figures: str | None,
    solution: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """The tables, summary.json and the report. Returns the summary."""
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
    write_answers(output, plan, summary, solution, [case["case"] for case in cases if case[BOUND_AT_END] is not None])
    output.write("bounds.csv", csv_text(bounds_table(summary, whole=False)))
    output.write("cases.csv", csv_text(bounds_table(summary, whole=True)))
    if figures:
        from igps_sim.report.study_pages import write_cases_page  # loads matplotlib

        write_cases_page(output, plan, summary, scenario_text, figures)
    return summary


def bound_of_case(plan: Plan, index: int) -> Bound:
    try:
        return judged_bound(plan.cases[index].scenario, plan.inputs)
    except InputError as error:
        raise InputError(f"study, case {index}: {error}") from None


def described_case(plan: Plan, index: int, bound: Bound) -> dict[str, Any]:
    case = plan.cases[index]
    level_ns = gaussian_level_ns(case.scenario, bound)
    return {
        "case": index,
        "name": case.name,
        "values": case.values,
        "requirement_ns": case.scenario.requirement_ns,
        "requirement_share": case.scenario.requirement_share,
        "requirement_on": case.scenario.requirement_on,
        "bound_2sigma_ns": bound.bound_2sigma_ns,
        "worst_time_s": bound.worst_time_s,
        "worst_2sigma_ns": bound.worst_2sigma_ns,
        BOUND_AT_END: bound.end_of_loss_2sigma_ns,
        "judged_error_ns": level_ns,
        "meets_requirement": level_ns <= case.scenario.requirement_ns,
        "left_out": list(bound.left_out),
        **({} if case.cost is None else {"cost": case.cost}),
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
