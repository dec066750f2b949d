"""The tables of an error budget and of a station placement. Their sentences are in templates/bound_text.html."""

from operator import attrgetter
from typing import Any

from igps_sim.covariance.budget import NEGLIGIBLE_GAIN, Budget
from igps_sim.covariance.placement import Choice, Placement
from igps_sim.covariance.system import ErrorSource
from igps_sim.report.labels import TextTable, prose, significant
from igps_sim.scenario.fields import TYPE_KEYS
from igps_sim.scenario.schema import Scenario

PLACEMENT_HEADINGS = ["Stations", "Sites", "Lower bound, 2σ (ns)"]
_LEADING_FRACTION = 0.05  # of the variance


def bound_text() -> Any:
    """The macros that write the sentences about a budget, a placement, and a filter's distance from the bound."""
    return prose("bound_text.html", label_of, leading_defaults, station_names, minor_sources)


def label_of(source: str) -> str:
    return ErrorSource[source.upper()].label


def leading_defaults(budget: Budget) -> list[str]:
    """The keys of the leading sources that the scenario leaves at their defaults."""
    division = budget._leading
    leading = [budget.keys[each] for each in division.sources if division.share_of(each) >= _LEADING_FRACTION]
    return [key for key in dict.fromkeys(leading) if _is_default(budget.scenario, key)]


def _is_default(scenario: Scenario, key: str) -> bool:
    """A parameter that `clocks.type` sets counts as chosen, even if it equals the default."""
    is_typed = scenario.clocks.type is not None and key.removeprefix("clocks.") in TYPE_KEYS
    return not is_typed and attrgetter(key)(scenario) == attrgetter(key)(Scenario())


def _setting(scenario: Scenario, key: str) -> str:
    value = attrgetter(key)(scenario)
    text = f"{value:.4g}" if isinstance(value, float) else value if isinstance(value, str) else "as given"
    if not _is_default(scenario, key):
        return text
    return f"{text} (default)" if isinstance(value, float | str) else "default"


def _gain(budget: Budget, source: str) -> float:
    """The fraction by which the bound falls if this source is halved."""
    return 1.0 - budget._leading.halved[source] / budget._leading.whole_ns


def minor_sources(budget: Budget) -> list[str]:
    """The sources that have a negligible part of the variance, and that are not worth halving either."""
    division = budget._leading
    return [each for each in division.sources if max(division.share_of(each), _gain(budget, each)) < NEGLIGIBLE_GAIN]


def budget_rows(budget: Budget, minor: bool = False) -> TextTable:
    """The sources that matter or, if `minor` is true, the others."""
    division, folded = budget._leading, minor_sources(budget)
    size = "2σ at the end of the loss (ns)" if budget.end_of_loss else "2σ (ns)"
    rows = [["Source", "Key", "Value", size, "Fraction of variance (%)", "Bound if halved (ns)", "Reduction (%)"]]
    for source, size_ns in division.sources.items():
        if (source in folded) == minor:
            key, gain = budget.keys[source], _gain(budget, source)
            gain_text = f"{100.0 * gain:.1f}" if gain >= NEGLIGIBLE_GAIN else f"under {100.0 * NEGLIGIBLE_GAIN:g}"
            sizes = [
                significant(size_ns),
                f"{100.0 * division.share_of(source):.1f}",
                significant(division.halved[source]),
            ]
            rows.append([label_of(source), key, _setting(budget.scenario, key), *sizes, gain_text])
    return rows


def station_names(choice: Choice) -> str:
    return ", ".join(f"{each.name} (calibrated)" if each.calibrated else each.name for each in choice.stations)


def placement_rows(placement: Placement) -> TextTable:
    by_count = placement.by_count.items()
    rows = [[str(count), station_names(each), significant(each.bound_2sigma_ns)] for count, each in by_count]
    return [PLACEMENT_HEADINGS, *rows]
