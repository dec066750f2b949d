"""The report of a study."""

from typing import Any

from estimator.files.output import OutputFolder
from estimator.report.pages import write_page
from estimator.report.style import house_style
from igps_sim.report.covariance.distance import study_distances
from igps_sim.report.study.cheapest import cost_rows, study_title
from igps_sim.report.study.conclusion import conclusion, size_and_requirement
from igps_sim.report.study.figures import study_views
from igps_sim.report.study.sensitivity import sensitivity_rows
from igps_sim.report.study.solution import solution_rows
from igps_sim.report.study.tables import (
    integrity_rows,
    judged_kinds,
    measured_metrics,
    metric_rows,
    overview_rows,
    paired_rows,
    pooled_rows,
)
from igps_sim.report.system import study_lines
from igps_sim.study.plan import Plan


def write_study_page(
    output: OutputFolder, plan: Plan, scenario_text: str, summary: dict[str, Any], figures: str
) -> None:
    study = plan.study
    swept = list(study.sweep)
    with house_style():
        plates = {name: view() for name, view in study_views(summary, study).items()}
    write_page(
        output,
        "igps_sim.report:study.html",
        plates.values(),
        figure_format=figures,
        title=study_title(summary, "Monte Carlo trade study"),
        seed=plan.seed,
        judged=judged_kinds(summary),
        system=study_lines(plan),
        cites_paper=False,
        tried=solution_rows(summary) if "solution" in plates else [],
        costs=cost_rows(summary, swept),
        sensitivity=sensitivity_rows(summary, swept),
        scenario_text=scenario_text,
        summary=summary,
        conclusion=conclusion(summary, study),
        size_and_requirement=size_and_requirement(summary, study),
        overview=overview_rows(summary, swept),
        integrity=integrity_rows(summary, swept),
        paired=paired_rows(summary, swept),
        everything=metric_rows(summary, swept, measured_metrics(summary)),
        pooled=pooled_rows(summary, swept),
        distances=study_distances(plan, summary),
        by_name=plates,
        in_brief=[
            each
            for name, each in plates.items()
            if name.startswith("headline_" if "cheapest" in summary else "headline")
        ],
        in_full=[each for name, each in plates.items() if name.startswith("key_")],
    )
