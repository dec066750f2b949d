"""The report of a budget."""

import numpy as np
from matplotlib.ticker import MaxNLocator

from estimator.files.output import OutputFolder
from estimator.report.pages import write_page
from estimator.report.style import Plate, colour, house_style, panels, plate
from igps_sim.covariance.budget import Budget, Division
from igps_sim.report.covariance.against_time import against_time
from igps_sim.report.covariance.words import budget_rows, budget_statements, label_of
from igps_sim.report.labels import nanoseconds, significant
from igps_sim.report.system import scenario_lines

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
