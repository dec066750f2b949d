"""The pages of a budget and of a station placement, and the comparison of filters with the bound."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator
from scipy.special import chdtri, stdtrit

from estimator.files.output import OutputFolder
from estimator.filters.running import one_blas_thread
from estimator.report.style import Plate, colour, house_style, legend, panels, plate, write_page
from estimator.support.errors import InputError
from igps_sim.covariance.analysis import MOST_OPERATIONS, Analysis, Bound, refine
from igps_sim.covariance.budget import Budget, Division
from igps_sim.covariance.placement import Placement
from igps_sim.geometry.layout import Geometry, geometry_of
from igps_sim.pipeline import Outcome
from igps_sim.report.bound import budget_rows, budget_statements, label_of, placement_rows, placement_sentence
from igps_sim.report.labels import counted, nanoseconds, significant
from igps_sim.report.plots import against_time, draw_stations, draw_world, land_deg
from igps_sim.report.study_tables import case_title
from igps_sim.report.system import scenario_lines
from igps_sim.scenario.inputs import Inputs
from igps_sim.scenario.schema import FilterChoice, Scenario
from igps_sim.study.plan import Plan
from igps_sim.study.statistics import CONFIDENCE

_MOST_BARS = 12


def budget_plates(budget: Budget) -> list[Plate]:
    divisions = [(budget._average, "budget", "Where the error comes from")]
    if budget.end_of_loss:
        divisions = [
            (budget.end_of_loss, "budget", "Where the error at the end of the loss comes from"),
            (budget._average, "average_budget", "Where the error over the whole scored time comes from"),
        ]
    with house_style():
        ranked = [_ranked(*each) for each in divisions if each[0].sources]
        return [*ranked[:1], against_time(budget.scenario, budget.bound), *ranked[1:]]


def write_budget_page(output: OutputFolder, budget: Budget, scenario_text: str, figures: str) -> None:
    plates = budget_plates(budget)
    write_page(
        output,
        "igps_sim.report:design.html",
        plates,
        figure_format=figures,
        title="Error budget",
        scenario_text=scenario_text,
        system=scenario_lines(budget.scenario, budget._inputs),
        cites_paper=False,
        statements=budget_statements(budget),
        notes=budget.bound.left_out,
        leading=plates[:1],
        heading="Every source",
        explanation="The squares of the sources add up to the square of the bound. A source that the estimator learns, "
        "such as a hardware bias, has a small share, and halving it may buy more than that share suggests. "
        "A default is marked, lest it stand for a size that was never given.",
        rows=budget_rows(budget, budget._leading),
        text_columns=3,
        later=plates[1:],
    )


def _ranked(division: Division, name: str, title: str) -> Plate:
    shown, bound_ns = list(division.sources)[:_MOST_BARS], division.whole_ns
    figure, (part, gain) = panels(1, 2, 1.1 + 0.28 * len(shown), legend=False, sharey=True)
    figure.subplots_adjust(left=0.22, wspace=0.12)
    place = np.arange(len(shown))
    bars = part.barh(place, [division.sources[each] for each in shown], color=colour(0))
    texts = [f"{significant(division.sources[each])} ({100.0 * division.share_of(each):.0f} %)" for each in shown]
    part.bar_label(bars, texts, padding=3, fontsize=8.5)
    bars = gain.barh(place, [bound_ns - division.halved[each] for each in shown], color=colour(2))
    gain.bar_label(bars, [f"to {significant(division.halved[each])}" for each in shown], padding=3, fontsize=8.5)
    part.set_yticks(place, [label_of(each) for each in shown])
    part.set(title=f"Parts of the bound, {nanoseconds(bound_ns)}", xlabel="2σ (ns), and share of the mean square")
    gain.set(title="What halving each would buy", xlabel="Fall of the bound (ns)", ylim=(len(shown) - 0.4, -0.6))
    for ax in (part, gain):
        ax.margins(x=0.3)
        ax.xaxis.set_major_locator(
            MaxNLocator(5, steps=[1, 2, 5, 10], prune="upper")
        )  # the last would meet its neighbour
        ax.grid(False, axis="y")
    rest = len(division.sources) - len(shown)
    caption = "Each is halved alone, and the estimator adapts." + f" The table has {rest} more." * bool(rest)
    return plate(figure, name, title, caption)


_REQUIREMENT_IN_VIEW = 2.0  # times the largest bound


def placement_plates(placement: Placement) -> list[Plate]:
    with house_style():
        return [_map(placement), _against_count(placement), against_time(placement.scenario, placement.bound)]


def write_placement_page(output: OutputFolder, placement: Placement, scenario_text: str, figures: str) -> None:
    plates = placement_plates(placement)
    write_page(
        output,
        "igps_sim.report:design.html",
        plates,
        figure_format=figures,
        title="Where to put stations",
        scenario_text=scenario_text,
        system=scenario_lines(placement.scenario, placement._inputs),
        cites_paper=False,
        statements=[("neutral", placement_sentence(placement))],
        notes=placement.bound.left_out,
        leading=plates[:-1],
        heading="The best network found of each size",
        explanation="The search is not exhaustive, and tries most for the size that was asked for. "
        "scenario.yaml, beside this page, has the chosen stations and runs as it is.",
        rows=placement_rows(placement),
        text_columns=2,
        later=plates[-1:],
    )


def _map(placement: Placement) -> Plate:
    figure, (ax,) = panels(height=4.4)
    draw_world(ax)
    chosen = {each.name for each in placement.scenario.stations}
    if others := [each for each in placement.candidates if each.name not in chosen]:
        longitudes_deg = [(each.longitude_deg + 180) % 360 - 180 for each in others]
        ax.plot(longitudes_deg, [each.latitude_deg for each in others], ".", color="#666666", label="not chosen")
    draw_stations(ax, placement.scenario.stations)
    legend(ax)
    caption = f"Among {len(placement.candidates)} sites."
    caption += " Coastlines are GSHHG's, by Wessel and Smith." * bool(land_deg())
    return plate(figure, "map", "The chosen stations", caption)


def _against_count(placement: Placement) -> Plate:
    figure, (ax,) = panels()
    bounds_ns, given = [each.bound_2sigma_ns for each in placement.by_count.values()], placement.given
    ax.plot(list(placement.by_count), bounds_ns, "o-", color=colour(0), label="best found")
    if given.stations:
        ax.plot(len(given.stations), given.bound_2sigma_ns, "s", color=colour(1), label="the scenario's own")
    if (requirement_ns := placement.scenario.requirement_ns) <= _REQUIREMENT_IN_VIEW * max(bounds_ns):
        ax.axhline(requirement_ns, color="#888888", linestyle=":", label="requirement")
    ax.set(xlabel="Stations", ylabel="Bound, 2σ (ns)", ylim=(0.0, 1.05 * ax.get_ylim()[1]))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    legend(ax)
    return plate(figure, "count", "The error against the number of stations", "Over the scored epochs.")


_MOST_OPERATIONS = 2e12  # about two minutes: beyond it a report would wait too long for what nobody asked for
_MOST_CASES = 100
_CHANCE = 0.005  # of a warning on either side, for a filter that is at the bound
_MOST_ABOVE = 2.0
_MOST_ABOVE_FOR_PAPER = 10.0  # it ignores hardware biases, and so is several times above the bound by design
_MOST_BELOW = 0.9
_NO_PART_IN_IT = {
    "filters",
    "assumptions",
    "seed",
    "trial",
    "requirement_ns",
    "requirement_share",
    "requirement_on",
    "time_scale",
    "users",
}
_MEANING = "The bound is the 2σ signal error of the best real-time linear estimator that knows the simulator's model."


class Distances(NamedTuple):
    sentences: list[str]
    rows: list[list[str]]  # headings first; none where there is no bound
    text_columns: int = 1
    plates: tuple[Plate, ...] = ()
    warnings: tuple[str, ...] = ()  # for the top of the report


def run_distances(run: Outcome) -> Distances:
    bound = _Allowance().bound(run.scenario, run._whole.geometry, run._inputs)
    if bound is None:
        return Distances(["This system is too large for its bound to be found in passing. --budget gives it."], [])
    rows = [["Filter", "Signal error, 2σ (ns)", "Above the bound (%)"]]
    for label, metrics in run.metrics.items():
        size_ns = metrics.signal_error_2sigma_ns
        rows.append(
            [label + " (not real time)" * (not metrics.real_time), significant(size_ns), _above(size_ns, bound)]
        )
    epochs = np.round(bound.time_s / run.scenario.step_s).astype(int)
    by_time_ns = {
        label: 2.0 * np.sqrt(np.mean((each.bias_ns[epochs] - run.truth.signal_ns[epochs]) ** 2, axis=1))
        for label, each in run.estimates.items()
    }
    with house_style():
        plates = (against_time(run.scenario, bound, by_time_ns),)
    sentence = (
        f"{_MEANING} Here it is {nanoseconds(bound.bound_2sigma_ns)}. It is a mean over all draws, and one run may "
        "fall well to either side: judge a filter by a study. --budget divides the bound among its sources."
    )
    found = [
        _disagreement(choice, run.metrics[choice.title].signal_error_2sigma_ns, 1, bound)
        for choice in run.scenario.filters
        if run.metrics[choice.title].real_time
    ]
    return Distances([sentence, *bound.left_out], rows, 1, plates, tuple(filter(None, found)))


def study_distances(plan: Plan, summary: dict[str, Any]) -> Distances:
    if drawn := [key for key in plan.study.draw if key.split(".")[0] not in _NO_PART_IN_IT]:
        return Distances([f"Each trial draws its own {drawn[0]}, so a case has no one bound."], [])
    rows = [["Case", "Filter", "Bound, 2σ (ns)", "Rms over trials, 2σ (ns)", "Above the bound (%)", "95 % interval"]]
    keys = [case.scenario.model_dump_json(exclude=_NO_PART_IN_IT) for case in plan.cases]
    allowance = _Allowance(min(len(set(keys)), _MOST_CASES))
    bounds: dict[str, Bound | None] = {}
    missing = 0
    disagreements: dict[str, list[str]] = defaultdict(list)  # by filter
    for case, results, key in zip(plan.cases, summary["cases"], keys, strict=True):
        if key not in bounds:
            bounds[key] = allowance.bound(case.scenario, None, plan.inputs) if len(bounds) < _MOST_CASES else None
        missing += (bound := bounds[key]) is None
        for label, result in results["filters"].items():
            if bound and (statistic := result["metrics"]["signal_error_2sigma_ns"])["trials"]:
                rms_ns, half_ns = rms_over_trials(statistic)
                ends = " to ".join(_above(rms_ns + side * half_ns, bound) for side in (-1, 1)) if half_ns else "–"
                sizes = [significant(bound.bound_2sigma_ns), significant(rms_ns), _above(rms_ns, bound), ends]
                rows.append([case_title(results, list(plan.study.sweep)), label, *sizes])
                choice = next(each for each in case.scenario.filters if each.title == label)
                if result["real_time"] and (text := _disagreement(choice, rms_ns, statistic["trials"], bound)):
                    disagreements[label].append(f"in case {results['case']}, " * (len(plan.cases) > 1) + text)
    sentences = [
        f"{_MEANING} It is an rms over all draws, so it is set beside the rms of the trials, which is a little above "
        "their mean. A filter that is not real time may be below it.",
        *dict.fromkeys(each for bound in bounds.values() if bound for each in bound.left_out),
        *[f"{missing} of the cases would take too long here. `study.method: covariance` gives all."] * bool(missing),
    ]
    warnings = tuple(
        first + f" It is far from the bound in {counted(len(rest), 'more case')} too." * bool(rest)
        for first, *rest in disagreements.values()
    )
    return Distances(sentences, rows if len(rows) > 1 else [], 2, warnings=warnings)


def _disagreement(choice: FilterChoice, rms_ns: float, trials: int, bound: Bound) -> str | None:
    """A sentence, if a real-time filter's rms over some trials is further from the bound than luck explains.

    Luck counts most when one Gaussian error rules a whole trial. Then n (rms / bound)² is χ² with n degrees of freedom.
    """
    if not bound.bound_2sigma_ns:
        return None
    ratio = rms_ns / bound.bound_2sigma_ns
    luckiest = math.sqrt(chdtri(trials, 1.0 - _CHANCE) / trials)
    unluckiest = math.sqrt(chdtri(trials, _CHANCE) / trials)
    if ratio > max(unluckiest, _MOST_ABOVE_FOR_PAPER if choice.name == "paper" else _MOST_ABOVE):
        cause = "The result shows the limits of this filter, or of what it is told, more than those of the design."
    elif ratio < min(luckiest, _MOST_BELOW):
        cause = "No real-time filter should be so far below it, so do not rely on the bound for this system."
    else:
        return None
    pooled = ", as the rms of the trials" * (trials > 1)
    text = (
        f"{choice.title}'s error, {nanoseconds(rms_ns)} (2σ{pooled}), is {significant(ratio, 2)} times the bound of "
        f"{nanoseconds(bound.bound_2sigma_ns)}."
    )
    return " ".join([text, *bound.left_out, *[cause] * (ratio < 1.0 or not bound.left_out)])


def rms_over_trials(statistic: dict[str, Any]) -> tuple[float, float]:
    """And half the width of its interval, which to first order is that of the mean."""
    count, sd = statistic["trials"], statistic["sd"] or 0.0
    half = float(stdtrit(count - 1, (1.0 + CONFIDENCE) / 2.0)) * sd / math.sqrt(count) if count > 1 else 0.0
    return math.sqrt(statistic["mean"] ** 2 + sd**2 * (count - 1) / count), half


def _above(size_ns: float, bound: Bound) -> str:
    if not bound.bound_2sigma_ns:
        return "–"
    return f"{100.0 * (size_ns / bound.bound_2sigma_ns - 1.0):+,.1f}"


class _Allowance:
    """The work that one report may spend on bounds."""

    def __init__(self, bounds: int = 1) -> None:
        self._left = _MOST_OPERATIONS
        self._for_refining = MOST_OPERATIONS / bounds  # each has its share, so that all are treated alike

    def bound(self, scenario: Scenario, geometry: Geometry | None, inputs: Inputs) -> Bound | None:
        if self._left <= 0.0:
            return None
        with one_blas_thread():
            analysis = Analysis(scenario, geometry or geometry_of(scenario, inputs), inputs)
            self._left -= analysis.operations(analysis.sites)
            try:
                return refine(analysis, analysis.solve(), self._for_refining).bound if self._left > 0.0 else None
            except InputError:  # too many states
                return None
