"""What a study with `solve` found, in words."""

from typing import Any

from igps_sim.report.labels import Statement, beside, percent, requirement_text, significant
from igps_sim.scenario.study import Study
from igps_sim.scoring.errors import KINDS

CONFIRM_BY_TRIALS = "A real filter may need more margin, which trials would show."


def as_swept(study: Study, summary: dict[str, Any]) -> Study:
    """With the values that were tried as a sweep, which is how its cases are laid out."""
    if "solution" not in summary:
        return study
    key = summary["solution"]["key"]
    return study.model_copy(update={"solve": {}, "sweep": {key: [case["values"][key] for case in summary["cases"]]}})


def level_name(summary: dict[str, Any]) -> str:
    """Of the size that is set against the requirement."""
    cases = summary["cases"]
    kinds = {case.get("requirement_on", "signal") for case in cases}
    words = KINDS[kinds.pop()].words if len(kinds) == 1 else "judged error"
    shares = {case["requirement_share"] for case in cases}
    if shares == {1.0}:
        if summary.get("method") != "covariance":
            return f"largest {words}"
        return f"limit on every {words}" if "judged_error_ns" in cases[0] else f"{words} (2σ)"  # as earlier releases
    return f"{words} at {percent(*shares) if len(shares) == 1 else 'the required share'}"


def solution_statements(summary: dict[str, Any]) -> list[Statement]:
    """Empty for a study that solves nothing."""
    if "solution" not in summary:
        return []
    solution = summary["solution"]
    key = solution["key"]
    tried = solution["tried"]
    if solution["outcome"] == "failed":
        return [Statement("bad", f"The search for {key} STOPPED at a failed trial, so it gives no value.")]
    subject = f"With {solution['filter']}" if solution["filter"] else "At the bound"
    span = f"{key} from {tried[0]['value']:g} to {tried[-1]['value']:g}"
    by_ratio = sorted(tried, key=lambda each: each["error_ns"] / each["requirement_ns"])
    if solution["outcome"] == "never_met":
        text = f"{subject}, NO value of {span} meets the requirement. The nearest is {_at(by_ratio[0], summary)}"
        statements = [Statement("bad", text)]
    elif solution["outcome"] == "always_met":
        text = f"{subject}, every value tried of {span} meets the requirement, so its limit is not in this range. "
        nearest = by_ratio[-1]
        text += f"The nearest is {_at(nearest, summary)}"
        if nearest["interval"] and nearest["interval"][1] > nearest["requirement_ns"]:
            text += f" Its interval reaches {significant(nearest['interval'][1])} ns, so that value may yet miss."
        statements = [Statement("mixed", text)]
    else:
        chosen = next(each for each in tried if each["value"] == solution["value"])
        side = "at most" if solution["met"] == "below" else "at least"
        text = f"{subject}, the requirement is just met with {key} {side} {_at(chosen, summary)}"
        statements = [Statement("good", f"{text} {_uncertainty(summary)} solution.yaml is that design.")]
    if not solution["monotonic"]:
        text = f"The error is NOT monotonic in {key}, so a value between or beyond those tried may do otherwise."
        statements.append(Statement("mixed", f"{text} Narrow the range to one side of the turn."))
    return statements


def _at(tried: dict[str, Any], summary: dict[str, Any]) -> str:
    limit_ns = tried["requirement_ns"]
    size = f"{beside(tried['error_ns'], limit_ns)} ns, against {requirement_text(limit_ns)}"
    return f"{tried['value']:g}: there the {level_name(summary)} is {size}."


def _uncertainty(summary: dict[str, Any]) -> str:
    solution = summary["solution"]
    if summary.get("method") == "covariance":
        return f"The bound's tolerance allows {_interval(solution)}. {CONFIRM_BY_TRIALS}"
    case = next(each for each in summary["cases"] if each["values"][solution["key"]] == solution["value"])
    text = trials_behind(summary, case, solution["filter"])
    if case["requirement_share"] == 1.0 or solution["interval"] is None:
        return text
    safe = "lower" if solution["met"] == "below" else "upper"
    return f"Its 95 % interval is {_interval(solution)}, and the {safe} end is the safe one. {text}"


def _interval(solution: dict[str, Any]) -> str:
    """An end of the interval that is an end of the range may lie further out."""
    range_ends = (solution["tried"][0]["value"], solution["tried"][-1]["value"])
    return " to ".join(
        (f"{end:g}" if isinstance(end, int) else significant(end)) + f" or {side}" * (end == range_end)
        for end, range_end, side in zip(solution["interval"], range_ends, ("less", "more"), strict=True)
    )


def trials_behind(summary: dict[str, Any], case: dict[str, Any], label: str) -> str:
    """How far to trust a case whose trials together meet the requirement."""
    trials = summary["trials"]
    chance = case["filters"][label]["probability_of_meeting_requirement"]
    if trials == 1:
        return "One trial cannot say how sure that is."
    if case["requirement_share"] == 1.0:
        return (
            f"The worst of {trials:,} trials decides this, so more trials could make it stricter. Another trial "
            f"meets the requirement there with a chance of {100.0 * chance['interval'][0]:.0f} % or more."
        )
    alone = round(chance["mean"] * trials)
    return f"The errors of all trials are judged together, and {alone:,} of {trials:,} meet it alone."


def solution_rows(summary: dict[str, Any]) -> list[list[str]]:
    """Headings first."""
    name = level_name(summary)
    rows = [[summary["solution"]["key"], f"{name[0].upper()}{name[1:]} (ns)", "Interval (ns)", "Meets it"]]
    for each in summary["solution"]["tried"]:
        ends = " to ".join(map(significant, each["interval"])) if each["interval"] else "–"
        size = beside(each["error_ns"], each["requirement_ns"])
        rows.append([f"{each['value']:g}", size, ends, "yes" if each["meets"] else "no"])
    return rows
