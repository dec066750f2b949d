"""The figures of a study."""

import textwrap
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from estimator.report.style import COLOURS, Plate, colour, legend, panels, plain, plain_log_ticks
from igps_sim.report.labels import METRIC_LABELS, key_label
from igps_sim.report.plots import LINE_STYLES, finish_exceedance, is_wide, log_if_wide, plate
from igps_sim.report.study_findings import LeadingSensitivity, leading_sensitivity
from igps_sim.report.study_tables import (
    ANOMALY_METRICS,
    CASE_NAME,
    CHANCE,
    HOLDOVER,
    Record,
    case_title,
    cost_text,
    differs,
    end_value,
    has_anomalies,
    leading_metrics,
    level_heading,
    measured_metrics,
    results_of,
    risks_of,
    settings_of,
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
_ALIKE = 0.005  # means that differ by a smaller fraction cannot be distinguished in a panel
_LINE_INCHES = 0.17  # the height of a line in a legend
REQUIREMENT_COLOUR = "#c00000"


class _Sweep(NamedTuple):
    """The results along one key."""

    key: str
    series: dict[str, list[tuple[Any, Record]]]  # by legend text: the key's value and its result
    lines: int  # including those that are not drawn
    is_drawn: bool  # at random, for each trial


def study_views(summary: Record, study: Study) -> dict[str, Callable[[], Plate]]:
    """A function that draws each figure, by the name of its file."""
    views: dict[str, Callable[[], Plate]] = {}
    swept = list(study.sweep)
    if summary.get("solution", {}).get("tried"):
        views["solution"] = partial(solution_plate, summary)
    if has_front := bool(summary.get("pareto_front")):
        views["headline"] = partial(pareto_plate, summary, swept)
    if (leading := leading_sensitivity(summary)) and leading.found["keys"]:
        views["tornado"] = partial(tornado_plate, summary, leading)
    for index, axis in enumerate(_sweeps(study, summary["cases"]), start=1):
        if risks_of(summary) and not axis.is_drawn:
            name = f"risk_{index}" if index > 1 else "risk"
            views[name] = partial(_metrics_plate, axis, name, [*_RISKS, "availability"], "risk")
        first = ANOMALY_METRICS if has_anomalies(summary) else _headline(axis, summary)
        name = f"headline_{index}" if index > 1 or has_front else "headline"
        views[name] = partial(_metrics_plate, axis, name, first)
        if rest := _informative(axis, first, measured_metrics(summary)):
            views[f"key_{index}"] = partial(_metrics_plate, axis, f"key_{index}", rest)
    if any(result["paired_differences"] for *_, result in results_of(summary)):
        views["paired"] = partial(_paired, summary, swept)
    if any(result["pooled"] for *_, result in results_of(summary)):
        is_fixed = {"requirement_ns", "requirement_share"}.isdisjoint(study.draw)
        views["exceedance"] = partial(_exceedance, summary, swept, is_fixed)
    return views


def value_in(case: Record, key: str) -> Any:
    return case["name"] or "as given" if key == CASE_NAME else case["values"][key]


def wrapped(text: str, width: int = 44, lines: int = 3) -> str:
    """Break a legend's text into lines, at its commas if possible, so that the values at its end are not cut off."""
    settings = plain(text, width * lines).split(", ")
    unbroken = ", ".join(
        each.replace(" ", "\N{NO-BREAK SPACE}") if len(each) < width - 3 else each for each in settings
    )
    filled = textwrap.fill(
        unbroken, width, subsequent_indent="   ", max_lines=lines, placeholder="…", break_on_hyphens=False
    )
    return filled.replace("\N{NO-BREAK SPACE}", " ")


def _lines(text: str) -> int:
    return text.count("\n") + 1


def axis_label(key: str) -> str:
    return plain(key_label(key), 80) if key else "Case"


def are_numbers(values: list[Any]) -> bool:
    return all(isinstance(each, int | float) and not isinstance(each, bool) for each in values)


def _headline(axis: _Sweep, summary: Record) -> list[str]:
    """The metrics of the three panels of the first figure."""
    return [*leading_metrics(summary), CHANCE if _varies(_means(axis, CHANCE)) else "mean_nees"][:3]


def _statistic(result: Record, metric: str) -> Record:
    if metric in _RISKS:
        risk = result.get("integrity") or {}
        return {"mean": risk.get(metric), "interval": [risk.get(metric), risk.get(_RISKS[metric])]}
    return result[CHANCE] if metric == CHANCE else result["metrics"][metric]


def _means(axis: _Sweep, metric: str) -> list[list[float]]:
    """The means as (series, point), with NaN where nothing was measured."""
    means = [[_statistic(result, metric)["mean"] for _, result in points] for points in axis.series.values()]
    return [[np.nan if mean is None else mean for mean in own] for own in means]


def _varies(means: list[list[float]]) -> bool:
    """Whether the means vary along some series or, if each series is a single point, between the series."""
    lines = means if any(len(own) > 1 for own in means) else [[own[0] for own in means]]
    return any(len({f"{mean:.9g}" for mean in own if np.isfinite(mean)}) > 1 for own in lines)


def _informative(axis: _Sweep, shown: list[str], metrics: list[str]) -> list[str]:
    """The metrics that vary, and that do not repeat a metric which is already shown."""
    kept = {name: np.hstack([[], *_means(axis, name)]) for name in shown}
    for name in metrics:
        means = _means(axis, name)
        own = np.hstack([[], *means])
        if _varies(means) and not any(np.allclose(own, other, _ALIKE, 0.0, True) for other in kept.values()):
            kept[name] = own
    return list(kept)[len(shown) :]


def _paired(summary: Record, swept: list[str]) -> Plate:
    cases = [case for case in summary["cases"] if any(each["paired_differences"] for each in case["filters"].values())]
    cases, count = cases[:_MOST_PAIRED_CASES], len(cases)
    labels = list(summary["cases"][0]["filters"])
    titles = [wrapped(case_title(case, swept)) for case in cases]
    title_lines = max(map(_lines, titles))
    height = 1.3 + len(cases) * max(0.2 + 0.08 * len(labels), _LINE_INCHES * title_lines)
    metrics = sorted(leading_metrics(summary), key=lambda name: not differs(summary, name))[:2]
    figure, axes = panels(1, len(metrics), height, sharey=True)
    figure.subplots_adjust(left=0.04 + 0.0068 * min(max(map(len, titles)), 44), right=0.84, wspace=0.12)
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
        unit = "h" if metric == HOLDOVER else "ns"
        ax.set(title=_TITLES[metric], xlabel=f"Change from case 0 ({unit})", ylim=(len(cases) - 0.5, -0.5))
    axes[0].set_yticks(range(len(cases)), titles, fontsize=8.5)
    legend(axes[-1])
    return plate(figure, "paired", count, _MOST_PAIRED_CASES)


def _exceedance(summary: Record, swept: list[str], fixed_requirement: bool) -> Plate:
    series = [
        (", ".join([label, *settings_of(case, swept)]), result["pooled"]) for case, label, result in results_of(summary)
    ]
    legend_lines = sum(_lines(wrapped(label)) for label, _ in series[:_MOST_SERIES])
    figure, (ax,) = panels(height=max(4.0, 1.0 + _LINE_INCHES * legend_lines))
    figure.subplots_adjust(right=0.64)
    for index, (label, pooled) in enumerate(series[:_MOST_SERIES]):
        for kind, pool in pooled.items():
            size_ns, share = (np.array(pool["curve"][key]) for key in ("ns", "share_beyond"))
            text = wrapped(label) if kind == "signal" else None
            ax.plot(size_ns[share < 0.95], share[share < 0.95], LINE_STYLES[kind], color=colour(index), label=text)
    finish_exceedance(
        ax, {(case["requirement_ns"], case["requirement_share"]) for case in summary["cases"] if fixed_requirement}
    )
    legend(ax)
    kinds = {kind for _, pooled in series for kind in pooled}
    return plate(figure, "pooled", kinds, len(series), _MOST_SERIES, name="exceedance")


def _sweeps(study: Study, cases: list[Record]) -> Iterator[_Sweep]:
    by_name = [CASE_NAME] if study.cases or not (study.sweep or study.draw) else []
    for key in [*by_name, *study.sweep, *study.draw]:
        series = defaultdict(list)
        for case in cases:
            if key in study.draw:
                points = [(each["filter"], each["value"], each) for each in case["by_draw"] if each["key"] == key]
            else:
                points = [(label, value_in(case, key), result) for label, result in case["filters"].items()]
            for label, value, result in points:
                series[", ".join([label, *settings_of(case, list(study.sweep), key)])].append((value, result))
        yield _Sweep(key, dict(list(series.items())[:_MOST_SERIES]), len(series), key in study.draw)


def _metrics_plate(axis: _Sweep, name: str, metrics: list[str], topic: str = "metrics") -> Plate:
    """Draw one panel for each metric, three to a row, under one legend."""
    legend_lines = max((_lines(wrapped(label)) for label in axis.series), default=1)
    rows, legend_rows = -(-len(metrics) // 3), legend_lines * -(-len(axis.series) // 3)
    values = list({value_text(value): value for points in axis.series.values() for value, _ in points}.values())
    numeric = are_numbers(values)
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
    figure.supxlabel(axis_label(axis.key), x=0.54, y=0.12 / height, fontsize="medium")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="upper center", ncols=3)
    return plate(figure, topic, axis, _MOST_SERIES, name=name)


def _draw(ax: Axes, axis: _Sweep, metric: str, values: list[Any], numeric: bool) -> None:
    texts, means = [value_text(value) for value in values], []
    is_fraction = metric == CHANCE or "(fraction)" in _TITLES[metric]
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
        bars = np.maximum([mean - np.maximum(low, 0.0), np.minimum(high, 1.0 if is_fraction else np.inf) - mean], 0.0)
        size = 3.0 + 3.0 * (len(axis.series) - 1 - index) / max(len(axis.series) - 1, 1)  # so equal points both show
        style: dict[str, Any] = {"fmt": "o-" if numeric else "o", "markersize": size, "capsize": size / 1.5}
        ax.errorbar(x, mean, bars, color=colour(index), label=wrapped(label), **style)
        means += mean.tolist()
    ax.set_title(_TITLES[metric], fontsize=9)
    ax.tick_params(labelsize=8.5)
    if metric in _RISKS:
        # The scale is linear below the least rate that was measured, so that a rate of zero has a place.
        least = min((mean for mean in means if mean), default=ax.get_ylim()[1])
        ax.set_yscale("symlog", linthresh=10.0 ** np.floor(np.log10(least)), linscale=0.5)
        ax.set_ylim(0.0, 2.0 * ax.dataLim.y1 if means else None)
    elif is_wide(means) and not is_fraction:
        log_if_wide(ax, means)
    elif metric == CHANCE:
        ax.set_ylim(-0.03, 1.05)
    elif is_fraction and means:
        ax.set_ylim(min(ax.get_ylim()[0], 0.99), 1.0 + 0.05 * (1.0 - min(*means, 0.99)))
    if not numeric:
        ax.set_xticks(range(len(texts)), [plain(text, 30) for text in texts])
        ax.set_xlim(-0.5, len(texts) - 0.5)
    elif min(values) > 0 and max(values) >= 16 * min(values):
        ax.set_xscale("log")
        plain_log_ticks(ax.xaxis)
        if len(values) <= 7:
            ax.set_xticks(values, [f"{value:g}" for value in values])


_MOST_NAMED = 14  # cases of a Pareto front
_MOST_BARS = 15


def _plot_verdicts(ax: Axes, x: Any, error_ns: Any, meets: Any) -> None:
    for verdict, shade, marker, text in ((True, colour(2), "o", "meets"), (False, colour(1), "x", "misses")):
        if (own := np.equal(meets, verdict)).any():
            points = np.array([x, error_ns])[:, own]
            ax.plot(*points, marker, color=shade, markersize=5, label=f"{text} the requirement")


def solution_plate(summary: Record) -> Plate:
    solution = summary["solution"]
    tried = solution["tried"]
    values, error_ns, requirement_ns, meets = (
        np.array([each[name] for each in tried]) for name in ("value", "error_ns", "requirement_ns", "meets")
    )
    figure, (ax,) = panels(height=3.8)
    if all(each["interval"] for each in tried):
        ends_ns = np.transpose([each["interval"] for each in tried])
        ax.fill_between(values, *ends_ns, color="#555555", alpha=0.15, linewidth=0, label="interval of the error")
    ax.plot(values, error_ns, color="#555555", linewidth=0.9)
    _plot_verdicts(ax, values, error_ns, meets)
    ax.plot(values, requirement_ns, "--", color=REQUIREMENT_COLOUR, label="requirement")
    if solution["value"] is not None:
        ax.axvline(solution["value"], color=colour(0), label=f"solution, {solution['value']:g}")
    if solution["interval"]:
        ax.axvspan(*solution["interval"], color=colour(0), alpha=0.12, linewidth=0, label="interval of the solution")
    if is_wide(values):
        ax.set_xscale("log")
        plain_log_ticks(ax.xaxis)
    log_if_wide(ax, ax.dataLim.intervaly)
    ax.set(xlabel=axis_label(solution["key"]), ylabel=level_heading(summary))
    legend(ax)
    return plate(figure, "solution", solution["key"])


def _costs_and_errors(cases: list[Record]) -> tuple[list[float], list[float]]:
    return [case["cost"] for case in cases], [case["judged_error_ns"] for case in cases]


def pareto_plate(summary: Record, swept: list[str]) -> Plate:
    cases = [case for case in summary["cases"] if case["judged_error_ns"] is not None]
    front = [summary["cases"][each] for each in summary["pareto_front"]]
    requirement_ns = cases[0]["requirement_ns"]
    named = [front[index] for index in np.unique(np.linspace(0, len(front) - 1, _MOST_NAMED).round().astype(int))]
    legend_lines = sum(_lines(wrapped(case_title(case, swept), 54)) for case in named)
    figure, (ax,) = panels(height=max(4.6, 2.0 + _LINE_INCHES * legend_lines))
    figure.subplots_adjust(right=0.6)
    ax.step(*_costs_and_errors(front), where="post", color="#555555", linewidth=1.0, label="Pareto front")
    ax.axhline(requirement_ns, linestyle="--", color=REQUIREMENT_COLOUR, label="requirement")
    _plot_verdicts(ax, *_costs_and_errors(cases), [case["meets_requirement"] for case in cases])
    if summary["cheapest"]:
        chosen = summary["cases"][summary["cheapest"]["case"]]
        ring: dict[str, Any] = {"markersize": 13, "markerfacecolor": "none", "markeredgewidth": 1.8, "color": colour(0)}
        ax.plot(*_costs_and_errors([chosen]), "o", label=f"cheapest that meets it (cost {cost_text(chosen)})", **ring)
        named = [case for case in cases if case in named or case is chosen]
    for case in sorted(named, key=lambda case: case["cost"]):
        point = (case["cost"], case["judged_error_ns"])
        ax.annotate(str(case["case"]), point, (-6, -6), textcoords="offset points", ha="right", va="top", fontsize=8.5)
        ax.plot([], [], " ", label=wrapped(case_title(case, swept), 54))
    ax.margins(0.08)
    log_if_wide(ax, [requirement_ns, *_costs_and_errors(cases)[1]])
    ax.set(xlabel="Cost", ylabel=level_heading(summary))
    ax.legend(loc="upper left", bbox_to_anchor=(1.0, 1.03), labelspacing=0.35, handlelength=1.5)
    return plate(figure, "pareto", name="headline")


def tornado_plate(summary: Record, leading: LeadingSensitivity) -> Plate:
    keys = leading.found["keys"][:_MOST_BARS]
    mean_ns = leading.found["mean_ns"]
    figure, (swing, share) = panels(1, 2, 1.4 + 0.55 * len(keys), legend=False, sharey=True, width_ratios=[2, 1])
    names = [plain(key_label(each["key"]), 44) for each in keys]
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
    swing.set(title="Mean error at each end of the range", xlabel=level_heading(summary), ylim=(len(keys) - 0.5, -0.5))
    index, low, high = 100.0 * np.array([[each["index"], *each["interval"]] for each in keys]).T
    share.barh(rows, index, 0.5, xerr=[index - low, high - index], color=colour(0), error_kw=whiskers)
    share.set(title="Variance explained", xlabel="First-order Sobol index (%)", xlim=(0.0, None))
    for ax in (swing, share):
        ax.grid(False, axis="y")
    return plate(figure, "tornado", leading)
