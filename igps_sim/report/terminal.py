"""Results at the terminal, at Python's prompt and in a notebook. Progress goes to standard error."""

import shlex
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from html import escape
from typing import TYPE_CHECKING, Any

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
from igps_sim.report import bound as words
from igps_sim.report.labels import METRIC_LABELS, caveat_statements, nanoseconds, number, requirement_text
from igps_sim.report.run.findings import asked_parts, table_rows, verdicts
from igps_sim.report.study_findings import (
    as_swept,
    conclusion,
    cost_rows,
    sensitivity_rows,
    size_and_requirement,
    solution_rows,
)
from igps_sim.report.study_tables import integrity_rows, overview_rows, paired_rows, risk_rows
from igps_sim.scenario.schema import Scenario
from igps_sim.scenario.study import Study
from igps_sim.scoring.errors import KINDS
from igps_sim.scoring.metrics import Metrics

if TYPE_CHECKING:
    from igps_sim.testing.checks import CheckResult

_LOG_EVERY_S = 30.0
_STYLES = {"good": "bold green", "mixed": "bold yellow", "bad": "bold red", "neutral": "bold"}


def _console(stderr: bool = False) -> Console:
    console = Console(stderr=stderr, markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = 200  # a file has no edge to wrap at
    return console


def print_table(rows: Sequence[Sequence[str]], text_columns: int = 1) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for index, heading in enumerate(rows[0]):
        table.add_column(heading, justify="left" if index < text_columns else "right", overflow="fold")
    for row in rows[1:]:
        table.add_row(*row)
    _console().print(table)


def print_run(run: Outcome) -> None:
    fleet, console = run._geometry.fleet, _console()
    if run.scenario.constellation.elements:
        for place, plane in enumerate(fleet.planes, start=1):
            print(f"Plane {place}: {' '.join(sv or '(empty)' for sv in plane)}")
        for line in left_out_lines(fleet.left_out):
            print(printable(line))
    for record in summarise_records([run.scenario.clocks], run._inputs):
        print(printable(record["text"]))
    print_table(table_rows(run))
    for part in asked_parts(run):
        if part.rows:
            print_table(part.rows, part.text_columns)
        for sentence in part.sentences:
            print(printable(sentence))
    for met, sentence in verdicts(run):
        console.print(sentence, style=_STYLES[{True: "good", False: "bad", None: "neutral"}[met]], soft_wrap=True)
    for tone, sentence in caveat_statements(run._loss_caveats):
        console.print(sentence, style=_STYLES[tone], soft_wrap=True)


def print_study(summary: dict[str, Any], study: Study | None) -> None:
    study = as_swept(study or Study(), summary)
    console = _console()
    for text in summary["records"]:
        print(printable(text))
    if "solution" in summary:
        print_table(solution_rows(summary))
    else:
        compared = cost_rows if "cheapest" in summary else paired_rows
        for table in (overview_rows, integrity_rows, risk_rows, compared, sensitivity_rows):
            rows = table(summary, list(study.sweep))
            if len(rows) > 1:
                print_table(rows, text_columns=2)
    console.print(size_and_requirement(summary, study), soft_wrap=True)
    for tone, sentence in conclusion(summary, study):
        console.print(printable(sentence), style=_STYLES[tone], soft_wrap=True)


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
    """A table of the checks of the filter `name`, and then each failure in full."""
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


def print_budget(budget: Budget) -> None:
    _print_with_sentences(
        words.budget_rows(budget, budget._leading), 3, [*words.budget_sentences(budget), *budget.bound.left_out]
    )


def print_placement(placement: Placement) -> None:
    sentences = [words.placement_sentence(placement), *placement.bound.left_out]
    _print_with_sentences(words.placement_rows(placement), 2, sentences)


def print_bounds(summary: dict[str, Any]) -> None:
    sentences = [*words.cases_sentences(summary), *words.cases_left_out(summary)]
    _print_with_sentences(words.case_rows(summary), 1, sentences)


def _print_with_sentences(rows: list[list[str]], text_columns: int, sentences: list[str]) -> None:
    print_table(rows, text_columns)
    for sentence in sentences:
        print(printable(sentence))


_SHOWN = [
    "signal_error_2sigma_ns",
    "common_error_2sigma_ns",
    "between_satellites_2sigma_ns",
    "max_signal_error_ns",
    "holdover_hours",
    "error_at_end_of_loss_ns",
    "broadcast_error_2sigma_ns",
    "max_user_time_error_ns",
    "ranging_error_m",
    "mean_nees",
    "misleading_events",
    "hazardous_events",
    "availability",
]


def brief(scenario: Scenario, metrics: Mapping[str, Metrics]) -> str:
    errors = ", ".join(f"{label} {nanoseconds(each.signal_error_2sigma_ns)}" for label, each in metrics.items())
    return f"{scenario.duration_hours:g} h, seed {scenario.seed}; signal error (2σ): {errors}"


def metric_rows(scenario: Scenario, metrics: Mapping[str, Metrics]) -> list[list[str]]:
    titles = {"meets_requirement": f"Meets the {requirement_text(scenario.requirement_ns)} requirement"}
    judged = KINDS[scenario.requirement_on]
    if scenario.requirement_on != "signal":
        titles["meets_requirement"] += f" on the {judged.words}"
    titles |= {name: METRIC_LABELS[name] for name in (judged.two_sigma, *_SHOWN, judged.largest)}
    return [["", *metrics]] + [
        [title, *(number(getattr(each, name), name, scenario.requirement_ns) for each in metrics.values())]
        for name, title in titles.items()
        if any(getattr(each, name) is not None for each in metrics.values())
    ]


def html(sentences: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Headings first. The class keeps a notebook from setting a user's dollar signs as mathematics."""

    def each_in(tag: str, texts: Sequence[str]) -> str:
        return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)

    body = "".join(f"<tr>{each_in('td', row)}</tr>" for row in rows[1:])
    table = f"<table><thead><tr>{each_in('th', rows[0])}</tr></thead><tbody>{body}</tbody></table>"
    return f'<div class="tex2jax_ignore mathjax_ignore">{each_in("p", sentences)}{table}</div>'
