"""The facts behind a study's conclusions. templates/study_text.html puts them into sentences."""

import math
from collections import defaultdict
from itertools import takewhile
from typing import Any, NamedTuple

from markupsafe import Markup

from igps_sim.report.labels import prose
from igps_sim.report.study_tables import (
    CHANCE,
    Record,
    case_name,
    cost_text,
    fault_name,
    has_anomalies,
    judged_kinds,
    level_name,
    results_of,
    with_interval,
)
from igps_sim.scenario.study import Study
from igps_sim.scoring.errors import FEWEST_TRIALS, KINDS


def study_text() -> Any:
    """The macros that write the sentences about a study, by trials or by covariance analysis."""
    names = (case_name, cost_text, fault_name, level_name, with_interval, judged_kinds, has_anomalies)
    facts = (chosen_case, results_by_filter, best_risk, other_error, misses, missed_alerts, thinnest_tail)
    return prose("study_text.html", *names, *facts, leading_sensitivity, nearest_value, omissions, within_2sigma)


def conclusion(summary: Record, study: Study) -> Markup:
    """The paragraphs that open the report of a study by trials."""
    return Markup(study_text().conclusion(summary, study))


def as_swept(study: Study, summary: Record) -> Study:
    """A solved study's cases are laid out as a sweep over the values that were tried. This returns that sweep."""
    if "solution" not in summary:
        return study
    key = summary["solution"]["key"]
    return study.model_copy(update={"solve": {}, "sweep": {key: [case["values"][key] for case in summary["cases"]]}})


def chosen_case(summary: Record) -> Record | None:
    """The case that solves the study, or the cheapest that meets the requirement."""
    cases: list[Record] = summary["cases"]
    if solution := summary.get("solution"):
        return next((each for each in cases if each["values"][solution["key"]] == solution["value"]), None)
    return cases[summary["cheapest"]["case"]] if summary.get("cheapest") else None


def nearest_value(solution: Record) -> Record:
    """If every value tried has the same verdict, this is the one that comes nearest to the opposite verdict."""
    by_ratio: list[Record] = sorted(solution["tried"], key=lambda each: each["error_ns"] / each["requirement_ns"])
    return by_ratio[0 if solution["outcome"] == "never_met" else -1]


def results_by_filter(summary: Record) -> dict[str, list[Record]]:
    """Each filter's results in the cases that have it. Each result also holds its `case`."""
    found = defaultdict(list)
    for case, label, result in results_of(summary):
        found[label].append(result | {"case": case})
    return found


def best_risk(results: list[Record]) -> Record:
    """The most available result among those within their risk target, or else the one that is nearest to it."""

    def rank(result: Record) -> tuple[float, float]:
        risk = result["integrity"]
        return max(risk["risk_per_hour"] / risk["target_per_hour"], 1.0), -risk["availability"]

    return min(results, key=rank)


def other_error(results: list[Record]) -> Record | None:
    """Find cases that have the same judged error but differ in another kind, which their verdict would hide."""
    alike = defaultdict(list)
    for each in results:
        judged = each["case"]["requirement_on"]
        if (mean_ns := each["metrics"][KINDS[judged].two_sigma]["mean"]) is not None:
            alike[judged, f"{mean_ns:.9g}"].append(each)
    for (judged, _), group in alike.items():
        for name, kind in KINDS.items():
            sizes_ns = [mean_ns for each in group if (mean_ns := each["metrics"][kind.two_sigma]["mean"]) is not None]
            if sizes_ns and not math.isclose(min(sizes_ns), max(sizes_ns), rel_tol=1e-6):
                cases = {each["case"]["case"] for each in group}
                return {"judged": judged, "cases": cases, "kind": name, "sizes_ns": sizes_ns}
    return None


def misses(results: list[Record], trials: int) -> dict[int, set[int]]:
    """The cases, grouped by their number of trials that miss the requirement. Counts of designs are never added."""
    grouped = defaultdict(set)
    for each in results:
        grouped[trials - round(each[CHANCE]["mean"] * trials)].add(each["case"]["case"])
    return grouped


def missed_alerts(results: list[Record]) -> dict[tuple[int, float | None, float | None], set[int]]:
    """The cases, grouped by their number of trials with no alert, and the mean and longest time of the other trials."""
    grouped = defaultdict(set)
    for each in results:
        alerts = each["alerts"]
        outcome = alerts["trials_never_alerted"], alerts["time_s"]["mean"], alerts["longest_time_s"]
        grouped[outcome].add(each["case"]["case"])
    return grouped


def thinnest_tail(summary: Record) -> Record | None:
    """The worst of the cases in which too few trials reach the percentile that the requirement asks for."""
    cases = summary["cases"]
    if "solution" in summary or summary.get("cheapest"):  # the other cases only led to the answer
        cases = list(filter(None, [chosen_case(summary)]))
    short = {
        case["case"]: level
        for case in cases
        for result in case["filters"].values()
        for level in result["pooled"].get(case["requirement_on"], {}).get("levels", [])
        if level["share"] == case["requirement_share"] and not level["enough_trials"]
    }
    if not short:
        return None
    case, level = min(short.items(), key=lambda item: item[1]["effective_trials"])
    needed = math.ceil(summary["trials"] * FEWEST_TRIALS / level["effective_trials"])
    return {**level, "case": case, "short_cases": len(short), "fewest": FEWEST_TRIALS, "trials_needed": needed}


class LeadingSensitivity(NamedTuple):
    case: int
    label: str
    found: Record  # as `sensitivity` gives it

    @property
    def ranked_keys(self) -> int:
        """The number of leading keys whose order is statistically significant."""
        return len(list(takewhile(lambda each: each["leads_the_rest"], self.found["keys"])))


def leading_sensitivity(summary: Record) -> LeadingSensitivity | None:
    """The sensitivity of the best real-time filter, in the case that the study chose, or else in case 0."""
    case = chosen_case(summary) or summary["cases"][0]
    results = {label: each for label, each in case["filters"].items() if (each.get("sensitivity") or {}).get("trials")}
    if not results:
        return None
    best = min(
        results,
        key=lambda label: (not results[label]["real_time"], results[label]["metrics"]["judged_error_ns"]["mean"]),
    )
    return LeadingSensitivity(case["case"], best, results[best]["sensitivity"])


def omissions(summary: Record) -> dict[str, set[int]]:
    """Each sentence on what the covariance analysis leaves out, with the cases that it applies to."""
    cases = defaultdict(set)
    for case in summary["cases"]:
        for sentence in case["left_out"]:
            cases[sentence].add(case["case"])
    return cases


def within_2sigma(cases: list[Record]) -> int:
    return sum(case["bound_2sigma_ns"] <= case["requirement_ns"] for case in cases)
