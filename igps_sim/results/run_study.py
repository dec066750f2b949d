"""Running a study and writing its folder, whether by trials, by covariance analysis or as a search with `solve`."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from estimator.files.output import OutputFolder, open_output
from estimator.support import limits
from estimator.support.errors import InputError, warn
from estimator.version import __version__
from igps_sim.covariance.analysis import Bound
from igps_sim.covariance.bound import loss_caveats
from igps_sim.covariance.judged import gaussian_level_ns, judged_bound
from igps_sim.pipeline import SUMMARY_VERSION
from igps_sim.report.study_tables import BOUND_AT_END, HOLDOVER, bounds_table, trials_table
from igps_sim.results.folders import csv_line, figure_format, reserve_design, write_json, write_scenario
from igps_sim.results.objects import CovarianceResult, StudyResult
from igps_sim.results.study_summary import gather
from igps_sim.scenario.inputs import Inputs
from igps_sim.scenario.loading import stored_data, stored_text, with_values
from igps_sim.scenario.schema import Scenario
from igps_sim.scenario.study import Study
from igps_sim.study.plan import CHEAPEST_FILE, Plan, plan_study, trade_off
from igps_sim.study.solve import Tried, candidates_of, from_bound, from_trials, search, solution_of
from igps_sim.study.store import IDENTITY_FILE, Progress, TrialRunner, TrialStore, as_begun

# --- Writing a study's folder. docs/formats.md describes each file.


def study_files(plan: Plan) -> list[str]:
    """The files that a study writes with either method."""
    return ["summary.json", "cases.csv", *[CHEAPEST_FILE] * bool(plan.study.costs)]


def open_store(
    output: OutputFolder, scenario: Scenario, plan: Plan, names: list[str], figures: str | None, overwrite: bool
) -> tuple[TrialStore, str]:
    """Reserve the study's files, and publish its scenario so that it can resume. Returns the store and the YAML."""
    drawn = ["report.html", "figures/headline.png", f"figures/headline.{figures}"] if figures else []
    output.reserve([*study_files(plan), "scenario.yaml", *names, IDENTITY_FILE, *drawn])
    store = TrialStore(output, stored_data(scenario, plan.inputs), plan, overwrite)
    text = write_scenario(output, scenario, plan.inputs)
    output.publish(remove_stale=overwrite)
    return store, text


def warned(plan: Plan) -> Plan:
    """Issue the plan's warnings, and return the plan."""
    for message in plan.warnings:
        warn(message)
    return plan


def write_trials(
    output: OutputFolder,
    plan: Plan,
    store: TrialStore,
    scenario_text: str,
    figures: str | None,
    solution: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """Write the tables, summary.json and the report. Returns the summary."""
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
    """Add the conclusions over all cases to `summary`, and write it. `lost` lists the cases that lose the reference."""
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
    return "".join(map(csv_line, rows))


# --- A study by covariance: the bound of each case, with no trials.


_SAME = 1e-12  # bounds that differ by a smaller fraction are equal


def run_covariance_study(
    scenario: Scenario, out: Path, figures: str | None, overwrite: bool, progress: Callable[[int, int], None]
) -> dict[str, Any]:
    """Writes the study's folder, and returns the content of summary.json."""
    plan = warned(plan_study(scenario))
    with open_output(out, "covariance", overwrite) as output:
        reserve_design(output, [*study_files(plan), "bounds.csv"], figures)
        cases = []
        for index in range(len(plan.cases)):
            progress(index, len(plan.cases))
            cases.append(described_case(plan, index, bound_of_case(plan, index)))
        progress(len(cases), len(cases))
        return write_bounds(output, plan, cases, write_scenario(output, scenario, plan.inputs), figures)


def write_bounds(
    output: OutputFolder,
    plan: Plan,
    cases: list[dict[str, Any]],
    scenario_text: str,
    figures: str | None,
    solution: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """Write the tables, summary.json and the report. Returns the summary."""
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
        from igps_sim.report.study_pages import write_study_page  # loads matplotlib

        write_study_page(output, plan, scenario_text, summary, figures)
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
    """Warnings for keys that do not change the bound, so that a flat curve is not mistaken for a finding."""
    matters: dict[str, bool] = {}
    for key, first, second in plan.contrasts:
        if second < len(cases) and not key.startswith("requirement"):
            one_ns, other_ns = (cases[each]["bound_2sigma_ns"] for each in (first, second))
            matters[key] = matters.get(key, False) or abs(one_ns - other_ns) > _SAME * one_ns
    return [
        f"study: {key} does not change the bound. It may still change the errors of real filters. Use `method: "
        "trials` to see that."
        for key, changes in matters.items()
        if not changes
    ]


# --- A study with `solve`. Each value that is tried is stored and reported as an ordinary case.


SOLUTION_FILE = "solution.yaml"


class _Problem:
    """The scenario as a sweep over any chosen candidate values of the key."""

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
    """Evaluates candidates by trials or by covariance analysis, and stores the results so that a study can resume."""

    def __init__(self, problem: _Problem, store: TrialStore, run_missing: TrialRunner, progress: Progress) -> None:
        self._problem = problem
        self._store = store
        self._run_missing = run_missing
        self._progress = progress
        self.places: list[int] = []
        self.label: str | None = None  # the filter that is judged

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
    """The filter that most often has the smallest error. Real-time filters are preferred, since a design needs one."""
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
    survey = warned(problem.plan(problem.candidates.survey()))
    with open_output(out, "study", overwrite) as output:
        names = ["trials.csv" if by_trials else "bounds.csv", SOLUTION_FILE]
        store, text = open_store(output, scenario, survey, names, figures, overwrite)
        attempts = _Attempts(problem, store, run_missing, progress)
        tried = search(problem.candidates, attempts.by_trials if by_trials else attempts.by_covariance)
        run_missing.close()
        solution = {"key": problem.key, **solution_of(problem.candidates, tried, list(tried) == attempts.places)}
        solution["filter"] = attempts.label
        if solution["value"] is not None:
            solved = with_values(problem.base, {problem.key: solution["value"]}, "study.solve")
            output.write(SOLUTION_FILE, stored_text(solved, problem.inputs))
        plan = problem.plan(attempts.places)
        store = store.of_places(attempts.places)
        if by_trials:
            return write_trials(output, plan, store, text, figures, solution)
        cases = [(store.get(index, 0) or {})["case"] | {"case": index} for index in range(len(plan.cases))]
        return write_bounds(output, plan, cases, text, figures, solution)


# --- Running a study.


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
    """Run the trials that are not yet stored in `out`, write the study's folder, and return its summary.json.

    `progress` is called with the number of trials done and the total. Local workers are new processes, so
    in a script call this under `if __name__ == "__main__":`.
    """
    if not isinstance(scenario, Scenario):
        raise InputError("`run_study` takes a Scenario. Get one from a file with load_scenario.")
    if scenario.study is None:
        raise InputError("this scenario has no `study` section. Add one, or use run.")
    if workers is not None and (workers < 1 or scheduler):
        raise InputError("give either --workers (1 or more) or --scheduler, but not both.")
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
    plan = warned(plan_study(scenario))
    with open_output(out, "study", overwrite) as output:
        store, text = open_store(output, scenario, plan, ["trials.csv"], figures, overwrite)
        run_missing(plan, store, progress)
        run_missing.close()
        return write_trials(output, plan, store, text, figures)
