"""A study with `solve`: each value that is tried is a case, stored and reported as any other."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from estimator.files.output import OutputFolder, open_output
from estimator.support import limits
from estimator.support.errors import InputError, warn
from estimator.version import __version__
from igps_sim.folders.run import write_scenario
from igps_sim.scenario.inputs import Inputs
from igps_sim.scenario.keys import with_values
from igps_sim.scenario.loading import stored_data, stored_text
from igps_sim.scenario.schema import Scenario
from igps_sim.scenario.study import Study
from igps_sim.study.covariance import bound_of_case, described_case, write_bounds
from igps_sim.study.folder import reserve_study, write_trials
from igps_sim.study.missing import Progress, TrialRunner
from igps_sim.study.plan import Plan, plan_study
from igps_sim.study.solve.candidates import candidates_of
from igps_sim.study.solve.evidence import from_bound, from_trials
from igps_sim.study.solve.search import Tried, search, solution_of
from igps_sim.study.store import TrialStore

SOLUTION_FILE = "solution.yaml"


class _Problem:
    """The scenario, as a sweep over any of its candidates."""

    def __init__(self, scenario: Scenario, study: Study) -> None:
        self.scenario = scenario
        self.study = study
        self.inputs = Inputs()
        self.base = scenario.model_copy(update={"study": None})
        ((self.key, ends),) = study.solve.items()
        self.candidates = candidates_of(self.base, self.key, *ends, self.inputs)
        values = self.candidates.most_tried()
        if study.method == "trials" and values * study.trials > limits.TRIALS:
            raise InputError(
                f"study.solve may try {values} values, which makes {values * study.trials:,} trials in all, and the "
                f"limit is {limits.TRIALS:,}. Set study.trials to {limits.TRIALS // values:,} or fewer."
            )

    def plan(self, places: list[int]) -> Plan:
        sweep = {self.key: [self.candidates.value(place) for place in places]}
        study = self.study.model_copy(update={"solve": {}, "sweep": sweep})
        try:
            plan = plan_study(self.scenario.model_copy(update={"study": study}), self.inputs)
        except InputError as error:
            raise InputError(f"study.solve, trying {self.key} at {sweep[self.key]}: {error}") from None
        return replace(plan, probes=[], contrasts=[each for each in plan.contrasts if each.key == self.key])


class _Attempts:
    """Tries places, by trials or by covariance, and keeps what a resumed study needs."""

    def __init__(self, problem: _Problem, store: TrialStore, run_missing: TrialRunner, progress: Progress) -> None:
        self._problem = problem
        self._store = store
        self._run_missing = run_missing
        self._progress = progress
        self.places: list[int] = []
        self.label: str | None = None  # of the filter that is judged

    def by_trials(self, places: list[int]) -> Tried:
        plan, store, progress = self._begin(places, self._problem.study.trials)
        self._run_missing(plan, store, progress)
        records = [[store.get(case, trial) or {} for trial in range(plan.study.trials)] for case in range(len(places))]
        if any("error" in each or not each for own in records for each in own):
            return {}
        self.label = self.label or _best_filter(records)
        return {
            place: from_trials(case.scenario, own, self.label)
            for place, case, own in zip(places, plan.cases, records, strict=True)
        }

    def by_covariance(self, places: list[int]) -> Tried:
        plan, store, progress = self._begin(places, 1)
        tried = {}
        for index, (place, case) in enumerate(zip(places, plan.cases, strict=True)):
            progress(index, len(places))
            record = store.get(index, 0)
            if record is None or record["version"] != __version__ or "judged_error_ns" not in record["case"]:
                bound = bound_of_case(plan, index)
                record = {"version": __version__, "filters": {}, "case": described_case(plan, index, bound)}
                store.put(index, 0, record)
            tried[place] = from_bound(case.scenario, record["case"]["judged_error_ns"])
        progress(len(places), len(places))
        return tried

    def _begin(self, places: list[int], jobs_each: int) -> tuple[Plan, TrialStore, Progress]:
        earlier = len(self.places) * jobs_each
        self.places = sorted(self.places + places)
        plan = self._problem.plan(places)
        return plan, self._store.of_places(places), lambda done, total: self._progress(earlier + done, earlier + total)


def _best_filter(records: list[list[dict[str, Any]]]) -> str:
    """The real-time one that most often has the least error, since a design is built around one that is."""
    trials = [record["filters"] for own in records for record in own]
    judged = [label for label, metrics in trials[0].items() if metrics["judged_error_ns"] is not None]
    labels = [label for label in judged if trials[0][label]["real_time"]] or judged
    winners = [min((each[label]["judged_error_ns"], label) for label in labels)[1] for each in trials]
    return max(labels, key=winners.count)


def solve_study(
    scenario: Scenario, out: Path, run_missing: TrialRunner, figures: str | None, overwrite: bool, progress: Progress
) -> dict[str, Any]:
    """Writes the study's folder, and returns the content of summary.json."""
    problem = _Problem(scenario, scenario.study or Study())
    by_trials = problem.study.method == "trials"
    survey = problem.plan(problem.candidates.survey())
    for message in survey.warnings:
        warn(message)
    with open_output(out, "study", overwrite) as output:
        reserve_study(output, ["trials.csv" if by_trials else "bounds.csv", SOLUTION_FILE], survey, figures)
        store = TrialStore(output, stored_data(scenario, problem.inputs), survey, overwrite)
        text = write_scenario(output, scenario, problem.inputs)
        output.publish(remove_stale=overwrite)  # a study that is stopped must be able to resume
        attempts = _Attempts(problem, store, run_missing, progress)
        tried = search(problem.candidates, attempts.by_trials if by_trials else attempts.by_covariance)
        run_missing.close()
        solution = {"key": problem.key, **solution_of(problem.candidates, tried, list(tried) == attempts.places)}
        solution["filter"] = attempts.label
        _write_solution(output, problem, solution["value"])
        plan = problem.plan(attempts.places)
        store = store.of_places(attempts.places)
        write: Callable[..., dict[str, Any]] = write_trials if by_trials else _write_stored_bounds
        summary = write(output, plan, store, text, figures, solution)
    return summary


def _write_solution(output: OutputFolder, problem: _Problem, value: float | None) -> None:
    if value is not None:
        solved = with_values(problem.base, {problem.key: value}, "study.solve")
        output.write(SOLUTION_FILE, stored_text(solved, problem.inputs))


def _write_stored_bounds(
    output: OutputFolder, plan: Plan, store: TrialStore, text: str, figures: str | None, solution: dict[str, Any]
) -> dict[str, Any]:
    cases = [(store.get(index, 0) or {})["case"] | {"case": index} for index in range(len(plan.cases))]
    return write_bounds(output, plan, cases, text, figures, solution)
