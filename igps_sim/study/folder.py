"""A study's folder. docs/formats.md describes each file."""

from typing import Any

from estimator.files.csv_out import csv_cell
from estimator.files.output import OutputFolder
from igps_sim.covariance.holdover import loss_caveats
from igps_sim.folders.run import IDENTITY_FILE, write_json
from igps_sim.report.labels import value_text
from igps_sim.report.study_tables import HOLDOVER, trials_table
from igps_sim.scenario.loading import stored_text
from igps_sim.study.costs import CHEAPEST_FILE, trade_off
from igps_sim.study.plan import Plan
from igps_sim.study.results import gather
from igps_sim.study.store import TrialStore


def study_files(plan: Plan) -> list[str]:
    """Those that studies by both methods write."""
    return ["summary.json", "cases.csv", *[CHEAPEST_FILE] * bool(plan.study.costs)]


def reserve_study(output: OutputFolder, names: list[str], plan: Plan, figures: str | None) -> None:
    drawn = ["report.html", "figures/headline.png", f"figures/headline.{figures}"] if figures else []
    output.reserve([*study_files(plan), "scenario.yaml", *names, IDENTITY_FILE, *drawn])


def write_trials(
    output: OutputFolder,
    plan: Plan,
    store: TrialStore,
    scenario_text: str,
    figures: str | None,
    solution: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """The tables, summary.json and the report. Returns the summary."""
    with output.create("trials.csv") as path, path.open("w", encoding="utf-8", newline="") as table:
        summary = gather(plan, store, table)
    lost = [
        case["case"]
        for case in summary["cases"]
        if any(each["metrics"][HOLDOVER]["trials"] for each in case["filters"].values())
    ]
    write_answers(output, plan, summary, solution, lost)
    output.write("cases.csv", csv_text(trials_table(summary)))
    if figures:
        from igps_sim.report.study_pages import write_study_page  # loads matplotlib

        write_study_page(output, plan, scenario_text, summary, figures)
    return summary


def write_answers(
    output: OutputFolder, plan: Plan, summary: dict[str, Any], solution: dict[str, Any] | None, lost: list[int]
) -> None:
    """Adds to `summary` what follows from all of its cases, and writes it. The cases in `lost` lose their reference."""
    chosen = None
    if solution:
        summary["solution"] = solution
        values = [case.values[solution["key"]] for case in plan.cases]
        chosen = values.index(solution["value"]) if solution["value"] in values else None
    if plan.study.costs:
        summary |= trade_off(summary["cases"])
        if summary["cheapest"]:
            chosen = summary["cheapest"]["case"]
            output.write(CHEAPEST_FILE, stored_text(plan.cases[chosen].scenario, plan.inputs))
    lost = sorted(lost, key=lambda case: case != chosen)
    summary["loss_caveats"] = loss_caveats({case: plan.trial_scenario(case, 0) for case in lost}, plan.inputs)
    write_json(output, "summary.json", summary)


def csv_text(rows: list[list[Any]]) -> str:
    return "".join(",".join("" if cell is None else csv_cell(value_text(cell)) for cell in row) + "\n" for row in rows)
