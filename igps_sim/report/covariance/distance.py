"""How far each filter is from the bound: the section that a run's and a study's reports share."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri, stdtrit

from estimator.filters.running import one_blas_thread
from estimator.report.style import Plate, house_style
from estimator.support.errors import InputError
from igps_sim.covariance.analysis import Analysis, Bound
from igps_sim.covariance.refinement import MOST_OPERATIONS, refine
from igps_sim.geometry.layout import Geometry, geometry_of
from igps_sim.pipeline import Outcome
from igps_sim.report.covariance.against_time import against_time
from igps_sim.report.labels import counted, nanoseconds, significant
from igps_sim.report.study.tables import case_title
from igps_sim.scenario.inputs import Inputs
from igps_sim.scenario.schema import FilterChoice, Scenario
from igps_sim.study.plan import Plan
from igps_sim.study.statistics import CONFIDENCE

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
