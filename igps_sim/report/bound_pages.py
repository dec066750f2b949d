"""The pages of a budget and of a station placement, and the comparison of filters with the bound."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from markupsafe import Markup
from matplotlib.ticker import MaxNLocator
from scipy.special import chdtri, stdtrit

from estimator.files.output import OutputFolder
from estimator.filters.running import one_blas_thread
from estimator.report.style import Plate, colour, house_style, legend, panels
from estimator.support.errors import InputError
from igps_sim.covariance.analysis import MOST_OPERATIONS, Analysis, Bound, refine
from igps_sim.covariance.budget import Budget, Division
from igps_sim.covariance.placement import Placement
from igps_sim.geometry.layout import Geometry, geometry_of
from igps_sim.pipeline import Outcome
from igps_sim.report.bound import bound_text, budget_rows, label_of, placement_rows
from igps_sim.report.labels import nanoseconds, ratio_text, significant
from igps_sim.report.plots import against_time, draw_stations, draw_world, plate, write_report
from igps_sim.report.study_tables import case_title
from igps_sim.report.system import scenario_lines
from igps_sim.scenario.inputs import Inputs
from igps_sim.scenario.schema import FilterChoice, Scenario
from igps_sim.study.plan import Plan
from igps_sim.study.statistics import CONFIDENCE

_MOST_BARS = 12
_REQUIREMENT_IN_VIEW = 2.0  # the requirement is drawn if it is at most this many times the largest bound


def write_design_page(output: OutputFolder, answer: Budget | Placement, scenario_text: str, figures: str) -> None:
    system = scenario_lines(answer.scenario, answer._inputs)
    values = {"answer": answer, "scenario_text": scenario_text, "system": system, "text": bound_text()}
    if isinstance(answer, Budget):
        write_report(output, "budget.html", budget_plates(answer), figures, budget_rows=budget_rows, **values)
    else:
        write_report(output, "placement.html", placement_plates(answer), figures, rows=placement_rows(answer), **values)


def budget_plates(budget: Budget) -> list[Plate]:
    divisions = [(budget._leading, "budget", "at the end of the loss" if budget.end_of_loss else "")]
    if budget.end_of_loss:
        divisions.append((budget._average, "average_budget", "over the whole scored time"))
    with house_style():
        ranked = [_ranked(*each) for each in divisions if each[0].sources]
        return [*ranked[:1], against_time(budget.scenario, budget.bound), *ranked[1:]]


def _ranked(division: Division, name: str, when: str) -> Plate:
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
    part.set(
        title=f"Contributions to the bound of {nanoseconds(bound_ns)}", xlabel="2σ (ns), and fraction of the variance"
    )
    gain.set(title="Effect of halving each source", xlabel="Reduction in the bound (ns)", ylim=(len(shown) - 0.4, -0.6))
    for ax in (part, gain):
        ax.margins(x=0.3)
        # The last tick would overlap the first of the next panel.
        ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], prune="upper"))
        ax.grid(False, axis="y")
    return plate(figure, "budget", when, len(division.sources) - len(shown), name=name)


def placement_plates(placement: Placement) -> list[Plate]:
    with house_style():
        return [_map(placement), _against_count(placement), against_time(placement.scenario, placement.bound)]


def _map(placement: Placement) -> Plate:
    figure, (ax,) = panels(height=4.4)
    draw_world(ax)
    chosen = {each.name for each in placement.scenario.stations}
    if others := [each for each in placement.candidates if each.name not in chosen]:
        longitudes_deg = [(each.longitude_deg + 180) % 360 - 180 for each in others]
        ax.plot(longitudes_deg, [each.latitude_deg for each in others], ".", color="#666666", label="not chosen")
    draw_stations(ax, placement.scenario.stations)
    legend(ax)
    return plate(figure, "chosen_stations", len(placement.candidates), name="map")


def _against_count(placement: Placement) -> Plate:
    figure, (ax,) = panels()
    bounds_ns, given = [each.bound_2sigma_ns for each in placement.by_count.values()], placement.given
    ax.plot(list(placement.by_count), bounds_ns, "o-", color=colour(0), label="best found")
    if given.stations:
        ax.plot(len(given.stations), given.bound_2sigma_ns, "s", color=colour(1), label="scenario's network")
    if (requirement_ns := placement.scenario.requirement_ns) <= _REQUIREMENT_IN_VIEW * max(bounds_ns):
        ax.axhline(requirement_ns, color="#888888", linestyle=":", label="requirement")
    ax.set(xlabel="Stations", ylabel="Lower bound, 2σ (ns)", ylim=(0.0, 1.05 * ax.get_ylim()[1]))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    legend(ax)
    return plate(figure, "count")


# --- How far each filter is from the bound.

_MOST_OPERATIONS = 2e12  # about two minutes, which is the most that a report spends on bounds that nobody asked for
_MOST_CASES = 100
_CHANCE = 0.005  # of a warning on either side, for a filter that is at the bound
_MOST_ABOVE = 2.0
_MOST_ABOVE_FOR_PAPER = 10.0  # that filter ignores hardware biases, so it is several times the bound by design
_MOST_BELOW = 0.9
# The bound does not depend on these keys.
_IGNORED_KEYS = {"filters", "assumptions", "seed", "trial", "time_scale", "users"}
_IGNORED_KEYS |= {"requirement_ns", "requirement_share", "requirement_on"}


class Distances(NamedTuple):
    section: Markup
    warnings: Markup = Markup()  # for the top of the report
    plates: tuple[Plate, ...] = ()


def run_distances(run: Outcome) -> Distances:
    text, bound = bound_text(), _Allowance().bound(run.scenario, run._whole.geometry, run._inputs)
    if bound is None:
        return Distances(text.run_distances(None, [], {}))
    rows = [["Filter", "Signal error, 2σ (ns)", "Ratio to the bound"]]
    warnings = Markup()
    for choice in run.scenario.filters:
        metrics = run.metrics[choice.title]
        size_ns = metrics.signal_error_2sigma_ns
        name = choice.title if metrics.real_time else f"{choice.title} (not real time)"
        rows.append([name, significant(size_ns), _ratio(size_ns, bound)])
        if metrics.real_time and _disagrees(choice, size_ns, 1, bound):
            warnings += text.far_from_bound(choice.title, size_ns, 1, bound)
    epochs = np.round(bound.time_s / run.scenario.step_s).astype(int)
    by_time_ns = {
        label: 2.0 * np.sqrt(np.mean((each.bias_ns[epochs] - run.truth.signal_ns[epochs]) ** 2, axis=1))
        for label, each in run.estimates.items()
    }
    with house_style():
        plates = (against_time(run.scenario, bound, by_time_ns),)
    return Distances(text.run_distances(bound, rows, run.metrics), warnings, plates)


def study_distances(plan: Plan, summary: dict[str, Any]) -> Distances:
    text = bound_text()
    if drawn := [key for key in plan.study.draw if key.split(".")[0] not in _IGNORED_KEYS]:
        return Distances(text.no_single_bound(drawn[0]))
    rows = [
        ["Case", "Filter", "Lower bound, 2σ (ns)", "Rms over trials, 2σ (ns)", "Ratio to the bound", "95 % interval"]
    ]
    keys = [case.scenario.model_dump_json(exclude=_IGNORED_KEYS) for case in plan.cases]
    allowance = _Allowance(min(len(set(keys)), _MOST_CASES))
    bounds: dict[str, Bound | None] = {}
    far = defaultdict(list)  # by filter
    for case, results, key in zip(plan.cases, summary["cases"], keys, strict=True):
        if key not in bounds:
            bounds[key] = allowance.bound(case.scenario, None, plan.inputs) if len(bounds) < _MOST_CASES else None
        for label, result in results["filters"].items():
            if (bound := bounds[key]) and (statistic := result["metrics"]["signal_error_2sigma_ns"])["trials"]:
                rms_ns, half_ns = rms_over_trials(statistic)
                ends = (
                    " to ".join(_ratio(max(rms_ns + side * half_ns, 0.0), bound) for side in (-1, 1))
                    if half_ns
                    else "–"
                )
                sizes = [significant(bound.bound_2sigma_ns), significant(rms_ns), _ratio(rms_ns, bound), ends]
                rows.append([case_title(results, list(plan.study.sweep)), label, *sizes])
                choice = next(each for each in case.scenario.filters if each.title == label)
                if result["real_time"] and _disagrees(choice, rms_ns, statistic["trials"], bound):
                    far[label].append((rms_ns, statistic["trials"], bound, results["case"] if len(keys) > 1 else None))
    warnings = Markup().join(text.far_from_bound(label, *first, len(rest)) for label, (first, *rest) in far.items())
    return Distances(text.study_distances([bounds[key] for key in keys], rows), warnings)


def _disagrees(choice: FilterChoice, rms_ns: float, trials: int, bound: Bound) -> bool:
    """Whether a real-time filter's rms over some trials is further from the bound than chance can explain.

    Chance has most effect when one Gaussian error dominates each trial. Then n (rms / bound)² has a χ² distribution
    with n degrees of freedom.
    """
    if not bound.bound_2sigma_ns:
        return False
    lowest, highest = (math.sqrt(chdtri(trials, tail) / trials) for tail in (1.0 - _CHANCE, _CHANCE))
    most_above = _MOST_ABOVE_FOR_PAPER if choice.name == "paper" else _MOST_ABOVE
    return not min(lowest, _MOST_BELOW) <= rms_ns / bound.bound_2sigma_ns <= max(highest, most_above)


def rms_over_trials(statistic: dict[str, Any]) -> tuple[float, float]:
    """The rms, and half the width of its confidence interval, which to first order is that of the mean."""
    count, sd = statistic["trials"], statistic["sd"] or 0.0
    half = float(stdtrit(count - 1, (1.0 + CONFIDENCE) / 2.0)) * sd / math.sqrt(count) if count > 1 else 0.0
    return math.sqrt(statistic["mean"] ** 2 + sd**2 * (count - 1) / count), half


def _ratio(size_ns: float, bound: Bound) -> str:
    return ratio_text(size_ns / bound.bound_2sigma_ns) if bound.bound_2sigma_ns else "–"


class _Allowance:
    """The work that one report may spend on bounds."""

    def __init__(self, bounds: int = 1) -> None:
        self._left = _MOST_OPERATIONS
        self._for_refining = MOST_OPERATIONS / bounds  # equal parts, so that all bounds are treated alike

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
