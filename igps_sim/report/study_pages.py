"""The reports of studies, by trials and by covariance analysis."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import MaxNLocator, NullLocator

from estimator.files.output import OutputFolder
from estimator.report.style import Plate, colour, house_style, legend, panels, plain, plain_log_ticks, plate, write_page
from estimator.support.arrays import Floats
from igps_sim.report.bound import case_rows, cases_left_out, cases_statements
from igps_sim.report.bound_pages import study_distances
from igps_sim.report.labels import significant
from igps_sim.report.study_figures import pareto_plate, solution_plate, study_views
from igps_sim.report.study_findings import (
    conclusion,
    cost_rows,
    sensitivity_rows,
    size_and_requirement,
    solution_rows,
    study_title,
)
from igps_sim.report.study_tables import (
    BOUND_AT_END,
    fault_rows,
    integrity_rows,
    judged_kinds,
    measured_metrics,
    metric_rows,
    overview_rows,
    paired_rows,
    pooled_rows,
    risk_rows,
)
from igps_sim.report.system import study_lines
from igps_sim.scenario.fields import value_text
from igps_sim.study.plan import Plan


def write_study_page(
    output: OutputFolder, plan: Plan, scenario_text: str, summary: dict[str, Any], figures: str
) -> None:
    study = plan.study
    swept = list(study.sweep)
    with house_style():
        plates = {name: view() for name, view in study_views(summary, study).items()}
    write_page(
        output,
        "igps_sim.report:study.html",
        plates.values(),
        figure_format=figures,
        title=study_title(summary, "Monte Carlo trade study"),
        seed=plan.seed,
        judged=judged_kinds(summary),
        system=study_lines(plan),
        cites_paper=False,
        tried=solution_rows(summary) if "solution" in plates else [],
        costs=cost_rows(summary, swept),
        sensitivity=sensitivity_rows(summary, swept),
        scenario_text=scenario_text,
        summary=summary,
        conclusion=conclusion(summary, study),
        size_and_requirement=size_and_requirement(summary, study),
        overview=overview_rows(summary, swept),
        integrity=integrity_rows(summary, swept),
        risks=risk_rows(summary, swept),
        faults=fault_rows(summary, swept),
        risk_plates=[each for name, each in plates.items() if name.startswith("risk")],
        paired=paired_rows(summary, swept),
        everything=metric_rows(summary, swept, measured_metrics(summary)),
        pooled=pooled_rows(summary, swept),
        distances=study_distances(plan, summary),
        by_name=plates,
        in_brief=[
            each
            for name, each in plates.items()
            if name.startswith("headline_" if "cheapest" in summary else "headline")
        ],
        in_full=[each for name, each in plates.items() if name.startswith("key_")],
    )


Case = dict[str, Any]
_MOST_SERIES, _MOST_CONTOUR_PLOTS, _MOST_TICKS = 9, 4, 12
_LOG_RATIO = 8.0  # values that span more go on a logarithmic scale
_REQUIREMENT_COLOUR = "#c00000"


def case_plates(summary: dict[str, Any]) -> list[Plate]:
    swept, cases = summary["swept"], summary["cases"]
    with house_style():
        if "solution" in summary:
            return [solution_plate(summary)]
        front = [pareto_plate(summary, swept)] if summary.get("pareto_front") else []
        contours = list(_contour_plots(swept, cases))
        keys = [None] * bool(cases[0]["name"] or not swept) + swept
        lines = [_against(key, swept, cases, f"key_{index}") for index, key in enumerate(keys, start=1)]
    return [*front, *contours, *lines]


def write_cases_page(
    output: OutputFolder, plan: Plan, summary: dict[str, Any], scenario_text: str, figures: str
) -> None:
    plates = case_plates(summary)
    write_page(
        output,
        "igps_sim.report:design.html",
        plates,
        figure_format=figures,
        title=study_title(summary, "Trade study by covariance"),
        scenario_text=scenario_text,
        system=study_lines(plan),
        cites_paper=False,
        statements=cases_statements(summary),
        notes=[*summary["warnings"], *cases_left_out(summary)],
        leading=plates[:1] if "cheapest" in summary else plates,
        heading="Every case",
        explanation="Nothing is drawn at random, so no interval comes from chance. cases.csv has this table.",
        rows=case_rows(summary),
        text_columns=1,
        later=plates[1:] if "cheapest" in summary else [],
    )


def _values(key: str | None, cases: list[Case]) -> list[Any]:
    """Of a swept key, or with none the cases' names."""
    return list({value_text(_value(key, case)): _value(key, case) for case in cases}.values())


def _value(key: str | None, case: Case) -> Any:
    return case["values"][key] if key else case["name"] or "as given"


def _are_numbers(values: list[Any]) -> bool:
    return all(isinstance(each, int | float) and not isinstance(each, bool) for each in values)


def _is_wide(values: list[float] | Floats) -> bool:
    return bool(min(values) > 0.0 and max(values) >= _LOG_RATIO * min(values))


def _place(values: list[Any], axis: Axis) -> dict[str, float]:
    """Sets the axis out, and returns where each value lies on it. A wide range is spaced by its logarithm."""
    numeric = _are_numbers(values)
    values = sorted(values) if numeric else values
    places = (np.log(values) if _is_wide(values) else np.array(values, float)) if numeric else np.arange(len(values))
    texts = [f"{each:g}" if numeric else plain(value_text(each), 24) for each in values]
    apart, shown = np.ptp(places) / _MOST_TICKS / 1.5, [0]
    for index in range(1, len(values)):
        shown += [index] * bool(not numeric or places[index] - places[shown[-1]] >= apart)
    axis.set_ticks(places[shown], [texts[index] for index in shown])
    return dict(zip(map(value_text, values), map(float, places), strict=True))


def _drawn(cases: list[Case]) -> tuple[str, str]:
    """The figure of each case that is drawn, and its label. An average over the run would hide a loss's end."""
    if any(case.get(BOUND_AT_END) is not None for case in cases):
        return "worst_2sigma_ns", "Bound at its worst time, 2σ (ns)"
    return "bound_2sigma_ns", "Bound, 2σ (ns)"


def _against(key: str | None, swept: list[str], cases: list[Case], name: str) -> Plate:
    figure, (ax,) = panels(height=3.8)
    figure.subplots_adjust(right=0.72)
    values, series = _values(key, cases), defaultdict(list)
    place = _place(values, ax.xaxis)
    size, size_label = _drawn(cases)
    for case in cases:
        others = [f"{other.rpartition('.')[2]} {value_text(_value(other, case))}" for other in swept if other != key]
        label = ", ".join([case["name"]] * bool(key and case["name"]) + others) or "bound"
        series[label].append((place[value_text(_value(key, case))], case[size], case.get("meets_requirement", True)))
    shown = np.unique(np.linspace(0, len(series) - 1, _MOST_SERIES).round().astype(int))
    for index, label in enumerate(np.array(list(series), object)[shown]):
        style = "o-" if _are_numbers(values) else "o"
        x, size_ns, meets = np.array(sorted(series[label])).T
        ax.plot(x, size_ns, style, color=colour(index), markersize=5, label=plain(label, 40))
        ax.plot(x[meets == 0], size_ns[meets == 0], "o", color=colour(index), markersize=5, markerfacecolor="white")
    bounds_ns = [case[size] for case in cases]
    sizes = {case["requirement_ns"] for case in cases}
    if "meets_requirement" not in cases[0] and len(sizes) == 1 and min(sizes) <= 2.0 * max(bounds_ns):
        ax.axhline(min(sizes), color=_REQUIREMENT_COLOUR, linestyle="--", label="2σ = requirement")
    if not all(case.get("meets_requirement", True) for case in cases):
        ax.plot([], [], "o", color="#555555", markersize=5, markerfacecolor="white", label="misses the requirement")
    if _is_wide(bounds_ns):
        ax.set_yscale("log")
        plain_log_ticks(ax.yaxis)
    if sum(len(text.get_text()) + 2 for text in ax.get_xticklabels()) > 90:
        ax.tick_params("x", labelrotation=90)
        figure.subplots_adjust(bottom=0.5)
    ax.set(xlabel=plain(key or "case", 80), ylabel=size_label)
    legend(ax)
    caption = f"{len(shown)} of {len(series)} lines are drawn; the table has every case." * (len(shown) < len(series))
    return plate(figure, name, f"Against {key or 'the named cases'}", caption)


def _contour_plots(swept: list[str], cases: list[Case]) -> Iterator[Plate]:
    """One for each named case, where two keys take several values."""
    keys = [key for key in swept if len(_values(key, cases)) > 1]
    names = _values(None, cases)[:_MOST_CONTOUR_PLOTS] if len(keys) == 2 else []
    for index, name in enumerate(names):
        own = [case for case in cases if _value(None, case) == name]
        title = "The bound against both keys" + f": {name}" * bool(own[0]["name"])
        yield _contours(keys, own, "contour" + f"_{index + 1}" * bool(index), title)


def _contours(keys: list[str], cases: list[Case], name: str, title: str) -> Plate:
    figure, (ax,) = panels(height=5.0, legend=False)
    figure.subplots_adjust(left=0.12, top=0.9)
    places = [_place(_values(key, cases), axis) for key, axis in zip(keys, (ax.xaxis, ax.yaxis), strict=True)]
    x, y = (np.array(list(each.values())) for each in places)
    size, size_label = _drawn(cases)
    bound_ns, ratio = np.empty((2, len(y), len(x)))
    for case in cases:
        column, row = (list(each).index(value_text(_value(key, case))) for key, each in zip(keys, places, strict=True))
        bound_ns[row, column] = case[size]
        ratio[row, column] = case.get("judged_error_ns", case[size]) / case["requirement_ns"]
    low_ns, high_ns, wide = bound_ns.min(), bound_ns.max(), _is_wide(bound_ns.ravel())
    levels = np.geomspace(low_ns, high_ns, 11) if wide else MaxNLocator(10).tick_values(low_ns, high_ns)
    filled = ax.contourf(x, y, bound_ns, levels, cmap="YlGnBu", norm=LogNorm() if wide else Normalize(), alpha=0.8)
    bar = figure.colorbar(filled, ax=ax, label=size_label, format=lambda value, _: significant(value))
    bar.set_ticks(list(levels))
    bar.ax.yaxis.set_minor_locator(NullLocator())
    ax.plot(*np.meshgrid(x, y), "k.", markersize=3, clip_on=False)
    caption = "Dots are cases, and contours are interpolated between them."
    limit = "requirement just met, if errors are Gaussian" if "judged_error_ns" in cases[0] else "2σ = requirement"
    caption += _draw_limit(ax, x, y, ratio, limit)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="lower left", bbox_to_anchor=(0.0, 1.0), ncols=2)
    ax.set(xlabel=plain(keys[0], 80), ylabel=plain(keys[1], 50))
    ax.grid(False)
    return plate(figure, name, title, caption)


def _draw_limit(ax: Axes, x: Floats, y: Floats, ratio: Floats, text: str) -> str:
    """The line on which `ratio` is one. Returns a sentence if it lies off the plot."""
    if not ratio.min() < 1.0 < ratio.max():
        side = "within" if ratio.max() <= 1.0 else "beyond"
        return f" The line “{text}” is off the plot: every case is {side} it."
    ax.contour(x, y, ratio, [1.0], colors=_REQUIREMENT_COLOUR, linewidths=2.0)
    ax.plot([], [], color=_REQUIREMENT_COLOUR, linewidth=2.0, label=text)
    return ""
