"""What a study with `costs` found, in words."""

from typing import Any

from igps_sim.report.labels import Statement, beside, counted, number, requirement_text
from igps_sim.report.study.solution import CONFIRM_BY_TRIALS, level_name, trials_behind
from igps_sim.report.study.tables import case_name, case_title


def study_title(summary: dict[str, Any], usual: str) -> str:
    if "solution" in summary:
        return "The design that just meets the requirement"
    return "The cheapest design that meets the requirement" if "cheapest" in summary else usual


def cost_text(case: dict[str, Any]) -> str:
    return f"{case['cost']:,.10g}"


def cheapest_statements(summary: dict[str, Any], swept: list[str]) -> list[Statement]:
    """Empty for a study with no costs."""
    if "cheapest" not in summary:
        return []
    cases = summary["cases"]
    front = [cases[each] for each in summary["pareto_front"]]
    if not front:
        return [Statement("bad", "NO case has a result from every trial, so none can be called the cheapest.")]
    requirement_ns = cases[0]["requirement_ns"]
    requirement = f"the {requirement_text(requirement_ns)} requirement"

    def described(case: dict[str, Any]) -> str:
        by = f"with the `{case['filter']}` filter" if "filter" in case else "at the bound"
        return (
            f"case {case['case']} ({case_name(case, swept)}). It costs {cost_text(case)}, and {by} the "
            f"{level_name(summary)} is {beside(case['judged_error_ns'], requirement_ns)} ns."
        )

    if not summary["cheapest"]:
        return [Statement("bad", f"NO case meets {requirement}. The nearest is {described(front[-1])}")]
    chosen = cases[summary["cheapest"]["case"]]
    caution = trials_behind(summary, chosen, chosen["filter"]) if "filter" in chosen else CONFIRM_BY_TRIALS
    text = (
        f"The cheapest design that meets {requirement} is {described(chosen)} {caution} cheapest.yaml is that design."
    )
    meeting = sum(case["meets_requirement"] for case in cases)
    others = f"The requirement is met in {meeting} of {counted(len(cases), 'case')}."
    if cheaper := [case for case in front if case["cost"] < chosen["cost"]]:
        others += f" The best of the cheaper designs is {described(cheaper[-1])}"
    return [Statement("good", text), Statement("neutral", others)]


def cost_rows(summary: dict[str, Any], swept: list[str]) -> list[list[str]]:
    """Of a study by trials, headings first. Empty if it has no costs."""
    if "cheapest" not in summary:
        return []
    name = level_name(summary)
    return [["Case", "Filter", "Cost", f"{name[0].upper()}{name[1:]} (ns)", "Meets it", "Pareto front"]] + [
        [
            case_title(case, swept),
            case["filter"] or "–",
            cost_text(case),
            number(case["judged_error_ns"], "judged_error_ns", case["requirement_ns"]),
            number(case["meets_requirement"]),
            number(case["case"] in summary["pareto_front"]),
        ]
        for case in sorted(summary["cases"], key=lambda case: case["cost"])
    ]
