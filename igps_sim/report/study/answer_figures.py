"""The figures that answer a study's question: the values that a solve tried, the Pareto front, and the tornado."""

import textwrap
from typing import Any

import numpy as np

from estimator.report.style import Plate, colour, legend, panels, plain, plain_log_ticks, plate
from igps_sim.report.labels import value_text
from igps_sim.report.study.cheapest import cost_text
from igps_sim.report.study.sensitivity import Leading, end_value
from igps_sim.report.study.solution import level_name

_LOG_RATIO = 8.0
_MOST_NAMED = 14  # cases of a Pareto front
_MOST_WRAPPED = 8  # cases for which the legend has room for two lines each
_MOST_BARS = 15


def _level_label(summary: dict[str, Any]) -> str:
    name = level_name(summary)
    return f"{name[0].upper()}{name[1:]} (ns)"


def solution_plate(summary: dict[str, Any]) -> Plate:
    solution = summary["solution"]
    tried = solution["tried"]
    values = np.array([each["value"] for each in tried], float)
    error_ns = np.array([each["error_ns"] for each in tried])
    requirement_ns = np.array([each["requirement_ns"] for each in tried])
    meets = np.array([each["meets"] for each in tried])
    figure, (ax,) = panels(height=3.8)
    if all(each["interval"] for each in tried):
        ends_ns = np.transpose([each["interval"] for each in tried])
        ax.fill_between(values, *ends_ns, color="#555555", alpha=0.15, linewidth=0, label="interval of the error")
    ax.plot(values, error_ns, color="#555555", linewidth=0.9)
    for own, shade, marker, text in ((meets, colour(2), "o", "meets it"), (~meets, colour(1), "x", "misses it")):
        if own.any():
            ax.plot(values[own], error_ns[own], marker, color=shade, label=text)
    ax.plot(values, requirement_ns, "--", color="#c00000", label="requirement")
    if solution["value"] is not None:
        ax.axvline(solution["value"], color=colour(0), label=f"solution, {solution['value']:g}")
    if solution["interval"]:
        ax.axvspan(*solution["interval"], color=colour(0), alpha=0.12, linewidth=0, label="its interval")
    for axis, set_scale, sizes in ((ax.xaxis, ax.set_xscale, values), (ax.yaxis, ax.set_yscale, error_ns)):
        if sizes.max() >= _LOG_RATIO * sizes.min() > 0.0:
            set_scale("log")
            plain_log_ticks(axis)
    ax.set(xlabel=plain(solution["key"], 80), ylabel=_level_label(summary))
    legend(ax)
    caption = "The range is surveyed, and then bisected where the verdict changes."
    return plate(figure, "solution", "The values tried", caption)


def _costs_and_errors(cases: list[dict[str, Any]]) -> tuple[list[float], list[float]]:
    return [case["cost"] for case in cases], [case["judged_error_ns"] for case in cases]


def _short_key(key: str, swept: list[str]) -> str:
    """Its last part, unless that alone would not say which key it is."""
    section, _, last = key.rpartition(".")
    if last == "enabled":
        return section.rpartition(".")[2]
    return key if sum(each.rpartition(".")[2] == last for each in swept) > 1 else last


def pareto_plate(summary: dict[str, Any], swept: list[str]) -> Plate:
    cases = [case for case in summary["cases"] if case["judged_error_ns"] is not None]
    front = [summary["cases"][each] for each in summary["pareto_front"]]
    requirement_ns = cases[0]["requirement_ns"]
    figure, (ax,) = panels(height=4.6)
    figure.subplots_adjust(right=0.6)
    ax.step(*_costs_and_errors(front), where="post", color="#555555", linewidth=1.0, label="Pareto front")
    ax.axhline(requirement_ns, linestyle="--", color="#c00000", label="requirement")
    for meets, shade, marker, text in ((True, colour(2), "o", "meets it"), (False, colour(1), "x", "misses it")):
        if own := [case for case in cases if case["meets_requirement"] == meets]:
            ax.plot(*_costs_and_errors(own), marker, color=shade, markersize=5, label=text)
    named = [front[index] for index in np.unique(np.linspace(0, len(front) - 1, _MOST_NAMED).round().astype(int))]
    if summary["cheapest"]:
        chosen = summary["cases"][summary["cheapest"]["case"]]
        ring: dict[str, Any] = {"markersize": 13, "markerfacecolor": "none", "markeredgewidth": 1.8, "color": colour(0)}
        ax.plot(*_costs_and_errors([chosen]), "o", label=f"cheapest that meets it, at {cost_text(chosen)}", **ring)
        named = [case for case in cases if case in named or case is chosen]
    for case in sorted(named, key=lambda case: case["cost"]):
        point = (case["cost"], case["judged_error_ns"])
        ax.annotate(str(case["case"]), point, (-6, -6), textcoords="offset points", ha="right", va="top", fontsize=8.5)
        values = [f"{_short_key(key, swept)} {value_text(case['values'][key])}" for key in swept]
        text = ", ".join([case["name"]] * bool(case["name"]) + values) or "as given"
        label = plain(f"{case['case']}: {text}", 96 if len(named) <= _MOST_WRAPPED else 56)
        ax.plot([], [], " ", label=textwrap.fill(label, 56, subsequent_indent="    "))
    errors_ns = [requirement_ns, *_costs_and_errors(cases)[1]]
    if max(errors_ns) >= _LOG_RATIO * min(errors_ns) > 0.0:
        ax.set_yscale("log")
    ax.margins(0.08)
    if ax.get_yscale() == "log":
        plain_log_ticks(ax.yaxis)
    ax.set(xlabel="Cost", ylabel=_level_label(summary))
    ax.legend(loc="upper left", bbox_to_anchor=(1.0, 1.03), labelspacing=0.35, handlelength=1.5)
    caption = "Each point is a case. The line gives the least error that each cost can buy, and its cases are numbered."
    return plate(figure, "headline", "Error against cost", caption)


def tornado_plate(summary: dict[str, Any], leading: Leading) -> Plate:
    keys = leading.found["keys"][:_MOST_BARS]
    mean_ns = leading.found["mean_ns"]
    figure, (swing, share) = panels(1, 2, 1.4 + 0.55 * len(keys), legend=False, sharey=True, width_ratios=[2, 1])
    names = [plain(each["key"], 40) for each in keys]
    figure.subplots_adjust(left=0.04 + 0.0072 * max(map(len, names)), wspace=0.1)
    rows = np.arange(len(keys))
    whiskers: dict[str, Any] = {"ecolor": "#333333", "elinewidth": 0.9, "capsize": 2.5}
    for side, shade in enumerate((colour(5), colour(4))):
        ends = [each["ends"][side] for each in keys]
        change_ns = [each["error_ns"] - mean_ns for each in ends]
        half_ns = [each["interval"][1] - each["error_ns"] for each in ends]
        bars = swing.barh(
            rows + 0.36 * (side - 0.5), change_ns, 0.36, mean_ns, xerr=half_ns, color=shade, error_kw=whiskers
        )
        swing.bar_label(bars, [plain(end_value(each), 16) for each in ends], padding=3, fontsize=8.5)
    swing.axvline(mean_ns, color="#333333", linewidth=0.9)
    swing.use_sticky_edges = False
    swing.margins(x=0.15)
    swing.set_yticks(rows, names)
    swing.set(
        title="Mean error at each end of a key's range", xlabel=_level_label(summary), ylim=(len(keys) - 0.5, -0.5)
    )
    index, low, high = 100.0 * np.array([[each["index"], *each["interval"]] for each in keys]).T
    share.barh(rows, index, 0.5, xerr=[index - low, high - index], color=colour(0), error_kw=whiskers)
    share.set(title="Variance explained", xlabel="First-order Sobol index (%)", xlim=(0.0, None))
    for ax in (swing, share):
        ax.grid(False, axis="y")
    caption = (
        f"For the `{leading.label}` filter in case {leading.case}, from {leading.found['trials']:,} trials, with 95 % "
        "intervals. Each bar is labelled with the key's value: its 10th or 90th percentile, or its best or worst "
        "choice. The other keys vary as drawn, and the vertical line is the mean over all of them."
    )
    return plate(figure, "tornado", "The effect of each drawn key", caption)
