"""Results at the terminal, at Python's prompt and in a notebook. Progress goes to standard error."""

import shlex
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from markupsafe import Markup
from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn
from rich.table import Table

from estimator.support.terminal import printable, say
from igps_sim.clocks.records.replay import summarise_records
from igps_sim.covariance.budget import Budget
from igps_sim.covariance.placement import Placement
from igps_sim.orbits.fleet import left_out_lines
from igps_sim.pipeline import Outcome
from igps_sim.report import study_tables as tables
from igps_sim.report.bound import bound_text, budget_rows, placement_rows
from igps_sim.report.labels import METRIC_LABELS, TextTable, nanoseconds, number, paragraphs, prose, requirement_text
from igps_sim.report.run import findings
from igps_sim.report.study_findings import as_swept, study_text
from igps_sim.scenario.schema import Scenario
from igps_sim.scenario.study import Study
from igps_sim.scoring.errors import KINDS
from igps_sim.scoring.metrics import Metrics

if TYPE_CHECKING:
    from igps_sim.testing.checks import CheckResult

_LOG_EVERY_S = 30.0
_MOST_ROWS = 12  # of a study's tables together. The report and the CSV files have the rest.
_ALSO_IN_NOTEBOOKS = (
    "common_error_2sigma_ns",
    "between_satellites_2sigma_ns",
    "max_user_time_error_ns",
    "ranging_error_m",
)
_STYLES = {
    "verdict good": "bold green",
    "verdict mixed": "bold yellow",
    "verdict bad": "bold red",
    "verdict neutral": "bold",
}


def _console(stderr: bool = False) -> Console:
    console = Console(stderr=stderr, markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = 200  # a file has no edge to wrap at
    return console


def print_table(rows: TextTable, text_columns: int = 1) -> None:
    if len(rows) < 2:
        return
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for index, heading in enumerate(rows[0]):
        table.add_column(heading, justify="left" if index < text_columns else "right", overflow="fold")
    for row in rows[1:]:
        table.add_row(*row)
    _console().print(table)


def print_prose(html: str) -> None:
    console = _console()
    for style, text in paragraphs(html):
        console.print(printable(text), style=_STYLES.get(style), soft_wrap=True)


def print_run(run: Outcome) -> None:
    fleet, text = run._geometry.fleet, findings.run_text()
    if run.scenario.constellation.elements:
        for place, plane in enumerate(fleet.planes, start=1):
            print(f"Plane {place}: {' '.join(sv or '(empty)' for sv in plane)}")
        for line in left_out_lines(fleet.left_out):
            print(printable(line))
    for record in summarise_records([run.scenario.clocks], run._inputs):
        print(printable(record["text"]))
    print_table(findings.table_rows(run, brief=True))
    if run.scenario.users.receivers:
        print_prose(text.timing(run))
    if run.scenario.users.positioning:
        print_prose(text.position(run))
    if run.scenario.time_scale:
        print_prose(text.time_scale(run))
    print_prose(text.conclusion(run))


def print_study(summary: dict[str, Any], study: Study | None) -> None:
    study, text = as_swept(study or Study(), summary), study_text()
    swept = list(study.sweep)
    for record in summary["records"]:
        print(printable(record))
    if "solution" in summary:
        print_table(tables.solution_rows(summary))
    elif "cheapest" in summary:
        _print_cases(tables.cost_rows(_front(summary), swept), 2, summary)
    else:
        # The table that answers the study's question comes first. Each later one is printed only if it fits.
        makers = (
            tables.risk_rows,
            tables.integrity_rows,
            tables.overview_rows,
            tables.sensitivity_rows,
            tables.paired_rows,
        )
        first, *others = [rows for make in makers if len(rows := make(summary, swept)) > 1]
        _print_cases(first, 2, summary)
        printed = len(first) - 1
        for rows in others:
            if (printed := printed + len(rows) - 1) <= _MOST_ROWS:
                print_table(rows, 2)
    print_prose(text.size_and_requirement(summary, study) + text.conclusion(summary, study))


def print_bounds(summary: dict[str, Any]) -> None:
    if "solution" in summary:
        print_table(tables.solution_rows(summary))
    else:
        _print_cases(tables.case_rows(_front(summary)), 1, summary)
    print_prose(study_text().covariance_conclusion(summary))


def _front(summary: dict[str, Any]) -> dict[str, Any]:
    """The summary with only the cases on its Pareto front, if it has one."""
    front = [summary["cases"][each] for each in summary.get("pareto_front", [])]
    return {**summary, "cases": front or summary["cases"]}


def _print_cases(rows: TextTable, text_columns: int, summary: dict[str, Any]) -> None:
    print_table(rows[: _MOST_ROWS + 1], text_columns)
    print_prose(study_text().rows_left_out(summary, len(rows) - 1, _MOST_ROWS))


def print_budget(budget: Budget) -> None:
    text = bound_text()
    print_table(budget_rows(budget), 3)
    print_prose(text.sources_left_out(budget) + text.budget(budget))


def print_placement(placement: Placement) -> None:
    print_table(placement_rows(placement), 2)
    print_prose(bound_text().placement(placement))


@contextmanager
def _bar() -> Iterator[tuple[Progress, Callable[..., None]]]:
    console = _console(stderr=True)
    columns = (BarColumn(), MofNCompleteColumn(), TextColumn("{task.description}", markup=False))
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal, refresh_per_second=4
    ) as progress:
        task = progress.add_task("")
        yield progress, lambda **state: progress.update(task, **state)


@contextmanager
def stage_progress(stages: int) -> Iterator[Callable[[str], None]]:
    with _bar() as (progress, update):
        started: list[str] = []

        def on_stage(stage: str) -> None:
            update(description=stage, completed=len(started), total=stages)
            started.append(stage)
            if progress.disable:
                say(f"[{len(started)}/{stages}] {stage}")

        yield on_stage


@contextmanager
def trial_progress(noun: str = "trials") -> Iterator[Callable[[int, int], None]]:
    with _bar() as (progress, update):
        calls, first_s, logged_s = 0, 0.0, -_LOG_EVERY_S

        def on_trial(done: int, total: int) -> None:
            nonlocal calls, first_s, logged_s
            calls, now_s, text = calls + 1, time.monotonic(), noun
            if calls <= 2:  # the first call precedes any trial, and the first trial includes the start-up
                first_s = now_s
            elif calls > 4:
                minutes, seconds = divmod(round((now_s - first_s) / (calls - 2) * (total - done)), 60)
                text = f"{noun}, {minutes // 60}:{minutes % 60:02d}:{seconds:02d} left"
            update(description=text, completed=done, total=total)
            if progress.disable and (now_s - logged_s > _LOG_EVERY_S or calls == 5 or done == total):
                logged_s = now_s
                say(f"{done}/{total} {text}")

        yield on_trial


def print_checks(results: Sequence["CheckResult"], name: str) -> None:
    """Print a table of the checks of the filter `name`, and then each failure in full."""
    rows = [["Check", "Result", "Finding"]]
    for each in results:
        verdict = "skipped" if each.skipped else "passed" if each.passed else "FAILED"
        rows.append([each.name, verdict, each.detail if each.passed else "See below."])
    print_table(rows, text_columns=3)
    failures = [each for each in results if not each.passed]
    for each in failures:
        print(printable(f"{each.name}\n{each.detail}").replace("\n", "\n  "), end="\n\n")
    skipped = sum(each.skipped for each in results)
    print(f"{len(results) - len(failures) - skipped} passed, {len(failures)} failed, {skipped} skipped.")
    if failures:
        command = f"igps-sim failure.yaml --check-filter {shlex.quote(name)}"
        print(printable(f"To reproduce a failure, save its scenario as failure.yaml and run: {command}"))


def brief(scenario: Scenario, metrics: Mapping[str, Metrics]) -> str:
    errors = ", ".join(f"{label} {nanoseconds(each.signal_error_2sigma_ns)}" for label, each in metrics.items())
    return f"{scenario.duration_hours:g} h, seed {scenario.seed}; signal error (2σ): {errors}"


def metric_rows(scenario: Scenario, metrics: Mapping[str, Metrics]) -> TextTable:
    """The leading metrics of a run, for a notebook. A saved run has no more than its scenario and its metrics."""
    requirement = (
        f"{requirement_text(scenario.requirement_ns)} requirement on the {KINDS[scenario.requirement_on].words}"
    )
    names = [*findings.leading_metrics(scenario), *_ALSO_IN_NOTEBOOKS]
    titles = {"meets_requirement": f"Meets the {requirement}"} | {name: METRIC_LABELS[name] for name in names}
    return [["", *metrics]] + [
        [title, *(number(getattr(each, name), name, scenario.requirement_ns) for each in metrics.values())]
        for name, title in titles.items()
        if any(getattr(each, name) is not None for each in metrics.values())
    ]


def html(sentences: Markup | str, rows: TextTable) -> str:
    """A result for a notebook."""
    return " ".join(prose("phrases.html").notebook(sentences, rows).split())
