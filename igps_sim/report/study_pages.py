"""The reports of studies, by trials and by covariance analysis."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axis import Axis
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import MaxNLocator, NullLocator

from estimator.files.output import OutputFolder
from estimator.report.style import Plate, colour, house_style, legend, panels, plain
from igps_sim.report import study_tables
from igps_sim.report.bound_pages import study_distances
from igps_sim.report.labels import significant
from igps_sim.report.plots import is_wide, log_if_wide, plate, write_report
from igps_sim.report.study_figures import (
    REQUIREMENT_COLOUR,
    are_numbers,
    axis_label,
    pareto_plate,
    solution_plate,
    study_views,
    value_in,
    wrapped,
)
from igps_sim.report.study_findings import study_text
from igps_sim.report.study_tables import BOUND_AT_END, CASE_NAME, Record, settings_of
from igps_sim.report.system import study_lines
from igps_sim.scenario.fields import value_text
from igps_sim.study.plan import Plan

_MOST_SERIES, _MOST_CONTOUR_PLOTS, _MOST_TICKS = 9, 4, 12


def write_study_page(output: OutputFolder, plan: Plan, scenario_text: str, summary: Record, figures: str) -> None:
    values = {"plan": plan, "summary": summary, "scenario_text": scenario_text, "system": study_lines(plan)}
    values |= {"text": study_text(), "tables": study_tables}
    if summary.get("method") == "covariance":
        write_report(output, "cases.html", case_plates(summary), figures, **values)
        return
    with house_style():
        plates = [view() for view in study_views(summary, plan.study).values()]
    write_report(output, "study.html", plates, figures, distances=study_distances(plan, summary), **values)


def case_plates(summary: Record) -> list[Plate]:
    """The figures of a study by covariance."""
    swept, cases = summary["swept"], summary["cases"]
    with house_style():
        if "solution" in summary:
            return [solution_plate(summary)]
        front = [pareto_plate(summary, swept)] if summary.get("pareto_front") else []
        contours = list(_contour_plots(swept, cases))
        keys = [CASE_NAME, *swept] if cases[0]["name"] or not swept else swept
        lines = [_against(key, swept, cases, f"key_{index}") for index, key in enumerate(keys, start=1)]
    return [*front, *contours, *lines]


def _values(key: str, cases: list[Record]) -> list[Any]:
    return list({value_text(value_in(case, key)): value_in(case, key) for case in cases}.values())


def _place(values: list[Any], axis: Axis) -> dict[str, float]:
    """Set the ticks of an axis, and return where each value lies on it. A wide range is spaced logarithmically."""
    numeric = are_numbers(values)
    values = sorted(values) if numeric else values
    places = (np.log(values) if is_wide(values) else np.array(values, float)) if numeric else np.arange(len(values))
    texts = [f"{each:g}" if numeric else plain(value_text(each), 24) for each in values]
    apart, shown = np.ptp(places) / _MOST_TICKS / 1.5, [0]
    for index in range(1, len(values)):
        if not numeric or places[index] - places[shown[-1]] >= apart:
            shown.append(index)
    axis.set_ticks(places[shown], [texts[index] for index in shown])
    return dict(zip(map(value_text, values), map(float, places), strict=True))


def _drawn(cases: list[Record]) -> tuple[str, str]:
    """The field of each case that is drawn, and its label. An average over the run would hide the end of a loss."""
    if any(case.get(BOUND_AT_END) is not None for case in cases):
        return "worst_2sigma_ns", "Lower bound at its worst time, 2σ (ns)"
    return "bound_2sigma_ns", "Lower bound, 2σ (ns)"


def _against(key: str, swept: list[str], cases: list[Record], name: str) -> Plate:
    figure, (ax,) = panels(height=4.2)
    figure.subplots_adjust(right=0.66)
    values, series = _values(key, cases), defaultdict(list)
    place = _place(values, ax.xaxis)
    size, size_label = _drawn(cases)
    for case in cases:
        label = ", ".join(settings_of(case, swept, key)) or "lower bound"
        series[label].append((place[value_text(value_in(case, key))], case[size], case.get("meets_requirement", True)))
    shown = np.unique(np.linspace(0, len(series) - 1, _MOST_SERIES).round().astype(int))
    for index, label in enumerate(np.array(list(series), object)[shown]):
        style = "o-" if are_numbers(values) else "o"
        x, size_ns, meets = np.array(sorted(series[label])).T
        ax.plot(x, size_ns, style, color=colour(index), markersize=5, label=wrapped(label, lines=2))
        ax.plot(x[meets == 0], size_ns[meets == 0], "o", color=colour(index), markersize=5, markerfacecolor="white")
    bounds_ns = [case[size] for case in cases]
    sizes = {case["requirement_ns"] for case in cases}
    if "meets_requirement" not in cases[0] and len(sizes) == 1 and min(sizes) <= 2.0 * max(bounds_ns):
        ax.axhline(min(sizes), color=REQUIREMENT_COLOUR, linestyle="--", label="2σ = requirement")
    if not all(case.get("meets_requirement", True) for case in cases):
        ax.plot([], [], "o", color="#555555", markersize=5, markerfacecolor="white", label="misses the requirement")
    log_if_wide(ax, bounds_ns)
    if sum(len(text.get_text()) + 2 for text in ax.get_xticklabels()) > 90:
        ax.tick_params("x", labelrotation=90)
        figure.subplots_adjust(bottom=0.5)
    ax.set(xlabel=axis_label(key), ylabel=size_label)
    legend(ax)
    return plate(figure, "bounds", key, len(shown), len(series), name=name)


def _contour_plots(swept: list[str], cases: list[Record]) -> Iterator[Plate]:
    """One contour plot for each named case, if exactly two keys take several values."""
    keys = [key for key in swept if len(_values(key, cases)) > 1]
    names = _values(CASE_NAME, cases)[:_MOST_CONTOUR_PLOTS] if len(keys) == 2 else []
    for index, name in enumerate(names):
        own = [case for case in cases if value_in(case, CASE_NAME) == name]
        yield _contours(keys, own, f"contour_{index + 1}" if index else "contour")


def _contours(keys: list[str], cases: list[Record], name: str) -> Plate:
    figure, (ax,) = panels(height=5.0, legend=False)
    figure.subplots_adjust(left=0.12, top=0.9)
    places = [_place(_values(key, cases), axis) for key, axis in zip(keys, (ax.xaxis, ax.yaxis), strict=True)]
    x, y = (np.array(list(each.values())) for each in places)
    size, size_label = _drawn(cases)
    bound_ns, ratio = np.empty((2, len(y), len(x)))
    for case in cases:
        column, row = (
            list(each).index(value_text(value_in(case, key))) for key, each in zip(keys, places, strict=True)
        )
        bound_ns[row, column] = case[size]
        ratio[row, column] = case.get("judged_error_ns", case[size]) / case["requirement_ns"]
    low_ns, high_ns, wide = bound_ns.min(), bound_ns.max(), is_wide(bound_ns.ravel())
    levels = np.geomspace(low_ns, high_ns, 11) if wide else MaxNLocator(10).tick_values(low_ns, high_ns)
    filled = ax.contourf(x, y, bound_ns, levels, cmap="YlGnBu", norm=LogNorm() if wide else Normalize(), alpha=0.8)
    bar = figure.colorbar(filled, ax=ax, label=size_label, format=lambda value, _: significant(value))
    bar.set_ticks(list(levels))
    bar.ax.yaxis.set_minor_locator(NullLocator())
    ax.plot(*np.meshgrid(x, y), "k.", markersize=3, clip_on=False)
    if ratio.min() < 1.0 < ratio.max():
        limit = "requirement just met, if errors are Gaussian" if "judged_error_ns" in cases[0] else "2σ = requirement"
        ax.contour(x, y, ratio, [1.0], colors=REQUIREMENT_COLOUR, linewidths=2.0)
        ax.plot([], [], color=REQUIREMENT_COLOUR, linewidth=2.0, label=limit)
        ax.legend(loc="lower left", bbox_to_anchor=(0.0, 1.0))
    ax.set(xlabel=axis_label(keys[0]), ylabel=axis_label(keys[1]))
    ax.grid(False)
    return plate(figure, "contour", keys, cases[0]["name"], ratio, name=name)
