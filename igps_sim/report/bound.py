"""The results of covariance analysis as sentences and tables."""

from operator import attrgetter, itemgetter
from typing import TYPE_CHECKING, Any

from estimator.support.errors import InputError, quote, suggest
from igps_sim.covariance.budget import NEGLIGIBLE_GAIN, Budget, Division
from igps_sim.covariance.placement import Choice, Placement
from igps_sim.covariance.system import ErrorSource
from igps_sim.report.labels import (
    Statement,
    beside,
    caveat_statements,
    counted,
    hours_text,
    nanoseconds,
    number,
    percent,
    requirement_text,
    significant,
)
from igps_sim.report.study_findings import (
    CONFIRM_BY_TRIALS,
    cheapest_statements,
    level_name,
    solution_rows,
    solution_statements,
)
from igps_sim.report.study_tables import BOUND_AT_END, case_name, case_title
from igps_sim.scenario.fields import TYPE_KEYS
from igps_sim.scenario.schema import Scenario
from igps_sim.scoring.errors import KINDS
from igps_sim.study.plan import cases_text

PLACEMENT_HEADINGS = ["Stations", "Sites", "Bound, 2σ (ns)"]
_NOTABLE_SHARE = 0.05  # of a bound's square


def label_of(source: str) -> str:
    return ErrorSource[source.upper()].label


def budget_statements(budget: Budget) -> list[Statement]:
    sentences = [_leading_source(budget) + _leading_defaults(budget), _over_time(budget), _against_requirement(budget)]
    return [Statement("neutral", each) for each in sentences if each] + caveat_statements(budget._caveats)


def budget_sentences(budget: Budget) -> list[str]:
    return [each.text for each in budget_statements(budget)]


def _leading_defaults(budget: Budget) -> str:
    division = budget._leading
    leading = [budget.keys[each] for each in division.sources if division.share_of(each) >= _NOTABLE_SHARE]
    keys = [key for key in dict.fromkeys(leading) if _is_default(budget.scenario, key)]
    if not keys or budget.scenario.is_papers_system:
        return ""
    return f" Of the leading sources, check what is still at its default: {', '.join(keys)}."


def _over_time(budget: Budget) -> str | None:
    bound = budget.bound
    if bound.worst_time_s is None or bound.worst_2sigma_ns is None:
        return None
    worst = f"After settling, the bound is largest at {hours_text(bound.worst_time_s)}"
    text = f"{worst}, where it is {nanoseconds(bound.worst_2sigma_ns)}."
    return text + f" Its rms over the scored time is {nanoseconds(bound.bound_2sigma_ns)}." * bool(budget.end_of_loss)


def _against_requirement(budget: Budget) -> str:
    scenario = budget.scenario
    requirement = f"The requirement is {requirement_text(scenario.requirement_ns)}"
    if scenario.requirement_on != "signal":
        return f"{requirement} on the {KINDS[scenario.requirement_on].words}, and this budget is of the signal error."
    percent_of_it = beside(100.0 * budget._leading.whole_ns / scenario.requirement_ns, 100.0, 2)
    size = "the 2σ at the end of the loss" if budget.end_of_loss else "the 2σ over the scored time"
    return f"{requirement}, and {size} is {percent_of_it} % of it." + _stricter_than_2sigma(
        {scenario.requirement_share}
    )


def _is_default(scenario: Scenario, key: str) -> bool:
    """A figure that `clocks.type` sets was chosen, even if it is also the default."""
    is_typed = scenario.clocks.type is not None and key.removeprefix("clocks.") in TYPE_KEYS
    return not is_typed and attrgetter(key)(scenario) == attrgetter(key)(Scenario())


def _setting(scenario: Scenario, key: str) -> str:
    value = attrgetter(key)(scenario)
    text = f"{value:.4g}" if isinstance(value, float) else value if isinstance(value, str) else "as given"
    if not _is_default(scenario, key):
        return text
    return f"{text} (default)" if isinstance(value, float | str) else "default"


def _leading_source(budget: Budget) -> str:
    division = budget._leading
    subject = "The"
    if (end_s := budget.bound.end_of_loss_time_s) is not None:
        subject = f"At the end of the loss of the reference, at {hours_text(end_s)}, the"
    text = f"{subject} best real-time linear estimator would reach {nanoseconds(division.whole_ns)} (2σ)."
    if not division.sources:
        return text
    largest, best = next(iter(division.sources)), min(division.halved, key=division.halved.__getitem__)
    return (
        f"{text} The largest source is {label_of(largest)}, with {100.0 * division.share_of(largest):.0f} % of the "
        f"mean square. Halving {'it' if best == largest else label_of(best)} ({budget.keys[best]}) buys most: "
        f"the bound falls to {nanoseconds(division.halved[best])}."
    )


def budget_rows(budget: Budget, division: Division) -> list[list[str]]:
    size = "2σ at the end of the loss (ns)" if division is budget.end_of_loss else "2σ (ns)"
    rows = [["Source", "Key", "Value", size, "Share of mean square (%)", "Bound if halved (ns)", "Gain (%)"]]
    for source, size_ns in division.sources.items():
        gain = 1.0 - division.halved[source] / division.whole_ns
        gain_text = f"{100.0 * gain:.1f}" if gain >= NEGLIGIBLE_GAIN else f"under {100.0 * NEGLIGIBLE_GAIN:g}"
        sizes = [significant(size_ns), f"{100.0 * division.share_of(source):.1f}", significant(division.halved[source])]
        key = budget.keys[source]
        rows.append([label_of(source), key, _setting(budget.scenario, key), *sizes, gain_text])
    return rows


def _names(choice: Choice) -> str:
    return ", ".join(each.name + " (calibrated)" * each.calibrated for each in choice.stations)


def placement_sentence(placement: Placement) -> str:
    chosen, given = placement.by_count[len(placement.scenario.stations)], placement.given
    own = f"the scenario's own {len(given.stations)}" if given.stations else "no stations"
    return (
        f"The best network found of {counted(len(chosen.stations), 'station')} is {_names(chosen)}. Its bound is "
        f"{nanoseconds(chosen.bound_2sigma_ns)} (2σ), against {nanoseconds(given.bound_2sigma_ns)} with {own}."
    )


def placement_rows(placement: Placement) -> list[list[str]]:
    return [PLACEMENT_HEADINGS] + [
        [str(count), _names(each), significant(each.bound_2sigma_ns)] for count, each in placement.by_count.items()
    ]


def cases_statements(summary: dict[str, Any]) -> list[Statement]:
    answer = solution_statements(summary) or cheapest_statements(summary, summary["swept"])
    answer = answer or [Statement("neutral", _cases_sentence(summary))]
    return answer + caveat_statements(summary.get("loss_caveats"))


def cases_sentences(summary: dict[str, Any]) -> list[str]:
    return [each.text for each in cases_statements(summary)]


def _cases_sentence(summary: dict[str, Any]) -> str:
    cases = summary["cases"]
    at_end = all(case.get(BOUND_AT_END) is not None for case in cases)
    size = BOUND_AT_END if at_end else "bound_2sigma_ns"
    best, worst = (each(cases, key=itemgetter(size)) for each in (min, max))
    sizes = {case["requirement_ns"] for case in cases}
    requirement = f"the {sizes.pop():.10g} ns requirement" if len(sizes) == 1 else "the case's requirement"
    judged = dict.fromkeys(KINDS[case.get("requirement_on", "signal")].words for case in cases)
    of = "" if list(judged) == [KINDS["signal"].words] else f" of the {' or the '.join(judged)}"
    text = (
        f"The least bound{of}{' at the end of the loss' * at_end} is {nanoseconds(best[size])} (2σ), in case "
        f"{best['case']} ({case_name(best, summary['swept'])}), and the greatest {nanoseconds(worst[size])}. "
    )
    if "meets_requirement" not in best:  # an earlier release judged 2σ alone
        within = sum(case["bound_2sigma_ns"] <= case["requirement_ns"] for case in cases)
        text += f"2σ is within {requirement} in {within} of {counted(len(cases), 'case')}."
        return text + _stricter_than_2sigma({case["requirement_share"] for case in cases})
    meeting = sum(case["meets_requirement"] for case in cases)
    return (
        f"{text}If errors are Gaussian, the {level_name(summary)} is within {requirement} in {meeting} of "
        f"{counted(len(cases), 'case')}. {CONFIRM_BY_TRIALS}"
    )


def _stricter_than_2sigma(shares: set[float]) -> str:
    if max(shares) <= 0.95:
        return ""
    asked = "every error" if max(shares) == 1.0 else f"{percent(max(shares))} of errors"
    return f" That covers about 95 % of errors; only trials show whether {asked} would be within it."


def case_rows(summary: dict[str, Any]) -> list[list[str]]:
    if "solution" in summary:
        return solution_rows(summary)
    cases = summary["cases"]
    level = level_name(summary)
    headings = {
        "meets_requirement": "Meets it",
        "cost": "Cost",
        "bound_2sigma_ns": "Bound, 2σ (ns)",
        BOUND_AT_END: "End of loss, 2σ (ns)",
        "judged_error_ns": f"{level[0].upper()}{level[1:]} (ns)",
        "requirement_ns": "Requirement (ns)",
    }
    if "meets_requirement" in cases[0] and len({case["requirement_ns"] for case in cases}) == 1:
        del headings["requirement_ns"]  # the opening sentence gives it
    shown = [name for name in headings if any(case.get(name) is not None for case in cases)]
    return [["Case", *(headings[name] for name in shown)]] + [
        [
            case_title(case, summary["swept"]),
            *(
                f"{case[name]:,.10g}"
                if name in ("cost", "requirement_ns")
                else number(case[name], name, case["requirement_ns"])
                for name in shown
            ),
        ]
        for case in cases
    ]


def cases_left_out(summary: dict[str, Any]) -> list[str]:
    cases: dict[str, set[int]] = {}
    for case in summary["cases"]:
        for sentence in case["left_out"]:
            cases.setdefault(sentence, set()).add(case["case"])
    return [f"{sentence} See {cases_text(own)}." for sentence, own in cases.items()]


if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from estimator.report.style import Plate


def figure_named(name: str, plates: "list[Plate]") -> "Figure":
    figures = {each.name: each.figure for each in plates}
    if name not in figures:
        raise InputError(f"there is no figure {quote(name)} here. {suggest(name, figures)}")
    return figures[name]
