"""The figures of a study."""

import textwrap
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

from estimator.report.style import COLOURS, Plate, colour, legend, panels, plain, plain_log_ticks, plate
from igps_sim.report.labels import METRIC_LABELS
from igps_sim.report.plots import LINE_STYLES, finish_exceedance
from igps_sim.report.study_findings import Leading, cost_text, end_value, leading_sensitivity, level_name
from igps_sim.report.study_tables import (
    ANOMALY_METRICS,
    CHANCE,
    HOLDOVER,
    case_title,
    differs,
    has_anomalies,
    leading_metrics,
    measured_metrics,
    risks_of,
)
from igps_sim.scenario.fields import value_text
from igps_sim.scenario.study import Study

_RISKS = {"risk_per_hour": "upper_limit", "hazardous_per_hour": "hazardous_upper_limit"}
_TITLES = {
    CHANCE: "Probability of meeting the requirement",
    "risk_per_hour": "Misleading events per hour",
    "hazardous_per_hour": "Hazardous events per hour",
    **METRIC_LABELS,
}
_MOST_SERIES = len(COLOURS)
_MOST_PAIRED_CASES = 40
_ALIKE = 0.005  # means that differ by a smaller share cannot be told apart in a panel
_NAME = "case"


class _Axis(NamedTuple):
    key: str
    series: dict[str, list[tuple[Any, dict[str, Any]]]]  # by legend text: the key's value and its result
    note: str


def study_views(summary: dict[str, Any], study: Study) -> dict[str, Callable[[], Plate]]:
    """By the name of each figure's file."""
    views: dict[str, Callable[[], Plate]] = {}
    swept, results = list(study.sweep), [each for case in summary["cases"] for each in case["filters"].values()]
    if summary.get("solution", {}).get("tried"):
        views["solution"] = partial(solution_plate, summary)
    if has_front := bool(summary.get("pareto_front")):
        views["headline"] = partial(pareto_plate, summary, swept)
    if (leading := leading_sensitivity(summary)) and leading.found["keys"]:
        views["tornado"] = partial(tornado_plate, summary, leading)
    for index, axis in enumerate(_axes(study, summary["cases"]), start=1):
        if risks_of(summary) and axis.key not in study.draw:
            views["risk" + f"_{index}" * (index > 1)] = partial(_risk_plate, axis, "risk" + f"_{index}" * (index > 1))
        first = _headline(axis, summary)
        if has_anomalies(summary):
            first = ANOMALY_METRICS
        name, title = "headline" + f"_{index}" * (index > 1 or has_front), f"Against {axis.key}"
        views[name] = partial(_plate, axis, name, title, first)
        if rest := _informative(axis, first, measured_metrics(summary)):
            views[f"key_{index}"] = partial(_plate, axis, f"key_{index}", title, rest)
    if any(result["paired_differences"] for result in results):
        views["paired"] = partial(_paired, summary, swept)
    if any(result["pooled"] for result in results):
        views["exceedance"] = partial(
            _exceedance, summary, swept, {"requirement_ns", "requirement_share"}.isdisjoint(study.draw)
        )
    return views


def _risk_plate(axis: _Axis, name: str) -> Plate:
    caption = (
        "Each risk is for one satellite, and its bar reaches the 95 % upper limit. Availability is the mean over the "
        "trials with no injected fault, with its 95 % interval."
    )
    return _plate(axis, name, f"Integrity against {axis.key}", [*_RISKS, "availability"])._replace(caption=caption)


def _headline(axis: _Axis, summary: dict[str, Any]) -> list[str]:
    """Three panels."""
    return [*leading_metrics(summary), CHANCE if _varies(_means(axis, CHANCE)) else "mean_nees"][:3]


def _statistic(result: dict[str, Any], metric: str) -> dict[str, Any]:
    if metric in _RISKS:
        risk = result.get("integrity") or {}
        return {"mean": risk.get(metric), "interval": [risk.get(metric), risk.get(_RISKS[metric])]}
    return result[CHANCE] if metric == CHANCE else result["metrics"][metric]


def _means(axis: _Axis, metric: str) -> list[list[float]]:
    """(series, point), NaN where nothing was measured."""
    means = [[_statistic(result, metric)["mean"] for _, result in points] for points in axis.series.values()]
    return [[np.nan if mean is None else mean for mean in own] for own in means]


def _varies(means: list[list[float]]) -> bool:
    """Along some series, or if each is a single point, between them."""
    lines = means if any(len(own) > 1 for own in means) else [[own[0] for own in means]]
    return any(len({f"{mean:.9g}" for mean in own if np.isfinite(mean)}) > 1 for own in lines)


def _informative(axis: _Axis, shown: list[str], metrics: list[str]) -> list[str]:
    """Those that vary, and repeat none that is already shown."""
    kept = {name: np.hstack([[], *_means(axis, name)]) for name in shown}
    for name in metrics:
        means = _means(axis, name)
        own = np.hstack([[], *means])
        if _varies(means) and not any(np.allclose(own, other, _ALIKE, 0.0, True) for other in kept.values()):
            kept[name] = own
    return list(kept)[len(shown) :]


def _paired(summary: dict[str, Any], swept: list[str]) -> Plate:
    cases = [case for case in summary["cases"] if any(each["paired_differences"] for each in case["filters"].values())]
    cases, more = cases[:_MOST_PAIRED_CASES], len(cases) > _MOST_PAIRED_CASES
    labels = list(summary["cases"][0]["filters"])
    height = 1.3 + len(cases) * (0.2 + 0.08 * len(labels))
    metrics = sorted(leading_metrics(summary), key=lambda name: not differs(summary, name))[:2]
    figure, axes = panels(1, len(metrics), height, sharey=True)
    titles = [plain(case_title(case, swept), 44) for case in cases]
    figure.subplots_adjust(left=0.04 + 0.0068 * max(map(len, titles)), right=0.84, wspace=0.12)
    for ax, metric in zip(axes, metrics, strict=True):
        ax.axvline(0.0, color="#555555", linewidth=0.9)
        for index, label in enumerate(labels):
            found = [case["filters"].get(label, {}).get("paired_differences", {}).get(metric) for case in cases]
            points = [
                (row, each["mean"], (each["interval"] or [0, each["mean"]])[1] - each["mean"])
                for row, each in enumerate(found)
                if each
            ]
            row, mean, half = np.reshape(points, (-1, 3)).T
            row += 0.6 * ((index + 0.5) / len(labels) - 0.5)
            ax.errorbar(
                mean, row, xerr=half, fmt="o", markersize=4, capsize=2.5, color=colour(index), label=plain(label)
            )
        ax.set(
            title=_TITLES[metric],
            xlabel=f"Change from case 0 ({'h' if metric == HOLDOVER else 'ns'})",
            ylim=(len(cases) - 0.5, -0.5),
        )
    axes[0].set_yticks(range(len(cases)), titles, fontsize=8.5)
    legend(axes[-1])
    caption = "With 95 % intervals. Left of the line is less, and a bar that does not reach it is significant."
    return plate(figure, "paired", "Change from case 0", caption + f" The first {len(cases)} cases are drawn." * more)


def _exceedance(summary: dict[str, Any], swept: list[str], fixed_requirement: bool) -> Plate:
    series = [
        (f"{label}, {case_title(case, swept)}" if len(summary["cases"]) > 1 else label, result["pooled"])
        for case in summary["cases"]
        for label, result in case["filters"].items()
    ]
    figure, (ax,) = panels(height=4.0)
    figure.subplots_adjust(right=0.66)
    for index, (label, pooled) in enumerate(series[:_MOST_SERIES]):
        for kind, pool in pooled.items():
            size_ns, share = (np.array(pool["curve"][key]) for key in ("ns", "share_beyond"))
            text = plain(label, 52) if kind == "signal" else None
            ax.plot(size_ns[share < 0.95], share[share < 0.95], LINE_STYLES[kind], color=colour(index), label=text)
    finish_exceedance(
        ax, {(case["requirement_ns"], case["requirement_share"]) for case in summary["cases"] if fixed_requirement}
    )
    legend(ax)
    caption = "All trials pooled. A solid line is the filter's own error, and a dashed one its broadcast's."
    kinds = {kind for _, pooled in series for kind in pooled}
    caption += " A dotted one is the receivers' time error." * ("user_time" in kinds)
    caption += " Dots and dashes are the error between satellites." * ("between_satellites" in kinds)
    caption += " A line with markers is the steered error." * ("steered" in kinds)
    caption += f" The first {_MOST_SERIES} of {len(series)} are drawn." * (len(series) > _MOST_SERIES)
    return plate(figure, "exceedance", "How often an error passes each size", caption)


def _axes(study: Study, cases: list[dict[str, Any]]) -> Iterator[_Axis]:
    keys = [_NAME] * bool(study.cases or not (study.sweep or study.draw)) + list(study.sweep)
    for key in [*keys, *study.draw]:
        series = defaultdict(list)
        for case in cases:
            values = case["values"] | {_NAME: case["name"] or "as given"}
            others = [
                value_text(values[other])
                if other == _NAME
                else f"{other.rpartition('.')[2]} {value_text(values[other])}"
                for other in keys
                if other != key
            ]
            if key in study.draw:
                points = [(each["filter"], each["value"], each) for each in case["by_draw"] if each["key"] == key]
            else:
                points = [(label, values[key], result) for label, result in case["filters"].items()]
            for label, value, result in points:
                series[", ".join([label, *others])].append((value, result))
        note = " Trials are grouped by the value that they drew." if key in study.draw else ""
        if len(series) > _MOST_SERIES:
            note += f" The first {_MOST_SERIES} of {len(series)} lines are drawn; the tables have every case."
        yield _Axis(key, dict(list(series.items())[:_MOST_SERIES]), note)


def _plate(axis: _Axis, name: str, title: str, metrics: list[str]) -> Plate:
    rows, legend_rows = -(-len(metrics) // 3), -(-len(axis.series) // 3)
    values = list({value_text(value): value for points in axis.series.values() for value, _ in points}.values())
    numeric = all(isinstance(value, int | float) and not isinstance(value, bool) for value in values)
    slanted = not numeric and sum(len(value_text(value)) + 2 for value in values) > 34
    below = 0.62 + slanted * min(0.045 * max(len(value_text(value)) for value in values), 1.5)
    height = rows * (1.75 + below) + 0.25 * legend_rows + 0.4
    figure, axes = panels(rows, 3, height, legend=False, hspace=(below + 0.15) / 1.6)
    figure.subplots_adjust(top=1.0 - (0.25 * legend_rows + 0.45) / height, bottom=below / height)
    for ax in axes[len(metrics) :]:
        ax.remove()
    for ax, metric in zip(axes, metrics, strict=False):
        _draw(ax, axis, metric, values, numeric)
        if slanted:
            ax.tick_params("x", labelrotation=35)
            for text in ax.get_xticklabels():
                text.set_horizontalalignment("right")
    figure.supxlabel(plain(axis.key, 120), x=0.54, y=0.12 / height, fontsize="medium")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="upper center", ncols=3)
    return plate(figure, name, title, "Means over trials, with 95 % intervals." + axis.note)


def _draw(ax: Axes, axis: _Axis, metric: str, values: list[Any], numeric: bool) -> None:
    texts, means = [value_text(value) for value in values], []
    is_share = metric == CHANCE or "share" in _TITLES[metric]
    for index, (label, points) in enumerate(axis.series.items()):
        nudge = 0.4 * ((index + 0.5) / len(axis.series) - 0.5)
        rows = []
        for value, result in points:
            statistic = _statistic(result, metric)
            if statistic["mean"] is not None:
                low, high = statistic["interval"] or [statistic["mean"]] * 2
                rows.append(
                    (value if numeric else texts.index(value_text(value)) + nudge, statistic["mean"], low, high)
                )
        x, mean, low, high = np.array(sorted(rows), float).reshape(-1, 4).T
        bars = np.maximum([mean - np.maximum(low, 0.0), np.minimum(high, 1.0 if is_share else np.inf) - mean], 0.0)
        size = 3.0 + 3.0 * (len(axis.series) - 1 - index) / max(len(axis.series) - 1, 1)  # so equal points both show
        ax.errorbar(
            x,
            mean,
            bars,
            fmt="o-" if numeric else "o",
            markersize=size,
            capsize=size / 1.5,
            color=colour(index),
            label=plain(label, 48),
        )
        means += mean.tolist()
    ax.set_title(_TITLES[metric], fontsize=9)
    ax.tick_params(labelsize=8.5)
    if metric in _RISKS:
        # The scale is linear below the least rate that was measured, so that a rate of zero has a place.
        least = min((mean for mean in means if mean), default=ax.get_ylim()[1])
        ax.set_yscale("symlog", linthresh=10.0 ** np.floor(np.log10(least)), linscale=0.5)
        ax.set_ylim(0.0, 2.0 * ax.dataLim.y1 if means else None)
    elif means and min(means) > 0.0 and max(means) > 8.0 * min(means) and not is_share:
        ax.set_yscale("log")
        plain_log_ticks(ax.yaxis)
    elif metric == CHANCE:
        ax.set_ylim(-0.03, 1.05)
    elif is_share and means:
        ax.set_ylim(min(ax.get_ylim()[0], 0.99), 1.0 + 0.05 * (1.0 - min(*means, 0.99)))
    if not numeric:
        ax.set_xticks(range(len(texts)), [plain(text, 30) for text in texts])
        ax.set_xlim(-0.5, len(texts) - 0.5)
    elif min(values) > 0 and max(values) >= 16 * min(values):
        ax.set_xscale("log")
        if len(values) <= 7:
            ax.set_xticks(values, [f"{value:g}" for value in values])
            ax.xaxis.set_minor_locator(NullLocator())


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
