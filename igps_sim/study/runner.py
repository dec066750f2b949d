"""A whole study: check, resume, run, gather."""

from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

from estimator.files.output import open_output
from estimator.support.errors import InputError, warn
from igps_sim.folders.run import figure_format, write_scenario
from igps_sim.results.study import CovarianceResult, StudyResult
from igps_sim.scenario.loading import stored_data
from igps_sim.scenario.schema import Scenario
from igps_sim.study.covariance import run_covariance_study
from igps_sim.study.folder import reserve_study, write_trials
from igps_sim.study.missing import Progress, TrialRunner
from igps_sim.study.plan import plan_study
from igps_sim.study.solve.runner import solve_study
from igps_sim.study.store import TrialStore, as_begun


def run_study(
    scenario: Scenario,
    out: str | Path,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    report: bool = True,
    figures: str = "png",
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> StudyResult:
    """Run the trials that `out` lacks, write the study's folder, and return the content of summary.json.

    `progress` is called with the number of trials done and the total. Local workers are new processes, so
    in a script call this under `if __name__ == "__main__":`.
    """
    if not isinstance(scenario, Scenario):
        raise InputError("run_study takes a Scenario. Get one from a file with load_scenario.")
    if scenario.study is None:
        raise InputError("this scenario has no `study` section. Add one, or use run.")
    if workers is not None and (workers < 1 or scheduler):
        raise InputError("give --workers, a count from 1, or --scheduler, but not both.")
    drawn = figure_format(report, figures)
    progress = progress or (lambda done, total: None)
    by_covariance = scenario.study.method == "covariance"
    if by_covariance and (workers or scheduler):
        warn("--workers and --scheduler have no effect: a study by covariance runs in this process.")
    with closing(TrialRunner(workers, scheduler)) as run_missing:
        if scenario.study.solve:
            summary = solve_study(scenario, Path(out), run_missing, drawn, overwrite, progress)
        elif by_covariance:
            summary = run_covariance_study(scenario, Path(out), drawn, overwrite, progress)
        else:
            scenario = scenario if overwrite else as_begun(scenario, Path(out))
            summary = _run_trials(scenario, Path(out), run_missing, drawn, overwrite, progress)
    return (CovarianceResult if by_covariance else StudyResult)(summary, scenario, Path(out))


def _run_trials(
    scenario: Scenario, out: Path, run_missing: TrialRunner, figures: str | None, overwrite: bool, progress: Progress
) -> dict[str, Any]:
    plan = plan_study(scenario)
    for message in plan.warnings:
        warn(message)
    with open_output(out, "study", overwrite) as output:
        reserve_study(output, ["trials.csv"], plan, figures)
        store = TrialStore(output, stored_data(scenario, plan.inputs), plan, overwrite)
        text = write_scenario(output, scenario, plan.inputs)
        output.publish(remove_stale=overwrite)  # a study that is stopped must be able to resume
        run_missing(plan, store, progress)
        run_missing.close()
        summary = write_trials(output, plan, store, text, figures)
    return summary
