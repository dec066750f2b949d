"""Which drawn key matters, in words."""

from itertools import takewhile
from typing import Any, NamedTuple

from igps_sim.report.labels import Statement, counted, significant, value_text
from igps_sim.report.study.solution import level_name
from igps_sim.report.study.tables import case_title


class Leading(NamedTuple):
    case: int
    label: str
    found: dict[str, Any]  # as `sensitivity` gives it


def leading_sensitivity(summary: dict[str, Any]) -> Leading | None:
    """That of the best real-time filter, in the case that the study chose, or else in case 0."""
    cases = summary["cases"]
    case = cases[summary["cheapest"]["case"] if summary.get("cheapest") else 0]
    if solution := summary.get("solution"):
        case = next((each for each in cases if each["values"][solution["key"]] == solution["value"]), case)
    results = {
        label: each
        for label, each in case["filters"].items()
        if each.get("sensitivity") and each["sensitivity"]["trials"]
    }
    if not results:
        return None
    best = min(
        results,
        key=lambda label: (not results[label]["real_time"], results[label]["metrics"]["judged_error_ns"]["mean"]),
    )
    return Leading(case["case"], best, results[best]["sensitivity"])


def _percent(fraction: float) -> str:
    return f"{100.0 * fraction:.0f} %"


def sensitivity_statements(summary: dict[str, Any]) -> list[Statement]:
    if not (leading := leading_sensitivity(summary)):
        return []
    case, label, found = leading
    keys = found["keys"]
    trials = counted(found["trials"], "trial")
    if found["trials"] < found["trials_needed"]:
        text = f"Too few trials to rank the drawn keys: it takes {found['trials_needed']:,} or more, and {trials} ran."
        return [Statement("mixed", text)]
    subject = f"With the `{label}` filter" + f" in case {case}" * (len(summary["cases"]) > 1)
    variance = f"the variance of a trial's {level_name(summary)}"
    if not keys:
        return [Statement("neutral", f"{subject}, every trial has the same judged error, so no drawn key matters.")]
    if not any(each["interval"][0] for each in keys):
        most = max(each["interval"][1] for each in keys)
        text = f"{subject}, no drawn key has an effect that {trials} can show, so there are too few to rank them."
        return [Statement("mixed", f"{text} No key explains more than {_percent(most)} of {variance}.")]
    ranked = list(takewhile(lambda each: each["leads_the_rest"], keys))
    first = keys[0]
    most = " matters most. It" * bool(ranked and len(keys) > 1)
    text = f"{subject}, {first['key']}{most} explains {_percent(first['index'])} of {variance}"
    text += f" (95 % interval: {' to '.join(map(_percent, first['interval']))})."
    if len(ranked) == len(keys):
        return [Statement("neutral", text + " The order of all the drawn keys is significant." * (len(keys) > 1))]
    rest = ", ".join(each["key"] for each in keys[len(ranked) :])
    text += f" There are too few trials to rank these keys among themselves: {rest}."
    return [Statement("neutral" if ranked else "mixed", text)]


def end_value(end: dict[str, Any]) -> str:
    return f"{end['value']:.3g}" if isinstance(end["value"], float) else value_text(end["value"])


def sensitivity_rows(summary: dict[str, Any], swept: list[str]) -> list[list[str]]:
    """Headings first. Empty if no case has enough trials."""
    rows = [
        [
            f"{case_title(case, swept)}, {label}" if len(summary["cases"]) > 1 else label,
            key["key"],
            "{:.0f} ({:.0f}–{:.0f})".format(*(100.0 * each for each in (key["index"], *key["interval"])))
            + " *" * (key["leads_the_rest"] and key is not result["sensitivity"]["keys"][-1]),
            *(f"{significant(end['error_ns'])} at {end_value(end)}" for end in key["ends"]),
        ]
        for case in summary["cases"]
        for label, result in case["filters"].items()
        for key in (result.get("sensitivity") or {}).get("keys", [])
    ]
    first = "Case and filter" if len(summary["cases"]) > 1 else "Filter"
    headings = [first, "Drawn key", "Variance explained (%)", "Mean error at one end (ns)", "At the other (ns)"]
    return [headings, *rows] if rows else []
