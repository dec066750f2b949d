"""Figures of what users get: the broadcast as it ages, and how often an error passes each size."""

import numpy as np
from matplotlib.axes import Axes

from estimator.report.style import Plate, colour, legend, panels, plain, plain_log_ticks, plate
from igps_sim.pipeline import Outcome
from igps_sim.report.labels import requirement_text
from igps_sim.scenario.schema import Scenario
from igps_sim.scoring.errors import shown_kinds
from igps_sim.scoring.exceedance import LEVELS_NS, Sizes
from igps_sim.scoring.metrics import two_sigma
from igps_sim.users.broadcast import broadcast_error_ns, coverage, views_of

_AGES_S = [0, 10, 30, 60, 120, 300, 600, 1200, 1800, 3600]
LINE_STYLES = {"signal": "-", "broadcast": "--", "between_satellites": "-.", "user_time": ":"}
_LEGENDS = {"broadcast": "  its broadcast", "between_satellites": "  between satellites", "user_time": "  user time"}


def finish_exceedance(ax: Axes, requirements: set[tuple[float, float]]) -> None:
    """Marks each requirement, as its size in ns and its share, and sets the axes."""
    ax.set(xscale="log", yscale="log", xlabel="Size of error (ns)", ylabel="Share of errors beyond it")
    for index, (size_ns, share) in enumerate(sorted(requirements)):
        ax.axvline(size_ns, color="#888888", linestyle=":", label=None if index else "requirement")
        if share < 1.0:
            ax.plot(size_ns, 1.0 - share, "kx")
    ax.set_ylim(top=1.2)
    for axis in (ax.xaxis, ax.yaxis):
        plain_log_ticks(axis)


def exceedance(run: Outcome) -> Plate:
    figure, (ax,) = panels(height=3.8)
    for index, label in enumerate(run.estimates):
        errors = run._errors(label)
        for kind in shown_kinds(run.scenario, errors):
            shares = Sizes(errors[kind].scored_ns).shares_beyond()
            shown = (shares > 0.0) & (shares < 0.95)
            text = _LEGENDS.get(kind, plain(label))
            ax.plot(LEVELS_NS[shown], shares[shown], LINE_STYLES[kind], color=colour(index), label=text)
    finish_exceedance(ax, {(run.scenario.requirement_ns, run.scenario.requirement_share)})
    legend(ax)
    caption = (
        "Over all satellites, after settling. Errors are correlated for hours and across the fleet, so one run "
        "says little of a tail: a study pools many."
    )
    return plate(figure, "exceedance", "How often an error passes each size", caption)


def _at_age(scenario: Scenario, age_s: float) -> Scenario:
    return scenario.model_copy(update={"users": scenario.users.model_copy(update={"correction_age_s": age_s})})


def ageing(run: Outcome) -> Plate | None:
    if not any(each.real_time for each in run.metrics.values()):
        return None
    figure, (size, share) = panels(1, 2)
    scenario = run.scenario
    scored_s = (scenario.epochs - scenario.first_scored_epoch) * scenario.step_s
    views = views_of(scenario, run._geometry)
    ages_s = [age_s for age_s in _AGES_S if age_s <= scored_s / 2.0]
    for index, (label, estimates) in enumerate(run.estimates.items()):
        if not run.metrics[label].real_time:
            continue
        sizes_ns = []
        covered = []
        for aged in (_at_age(scenario, age_s) for age_s in ages_s):
            error_ns = broadcast_error_ns(aged, run.truth, estimates)
            sizes_ns.append(two_sigma(error_ns[aged.first_broadcast_epoch :]))
            covered.append(coverage(aged, error_ns, views))
        shares = 100 * np.array(covered, float)
        size.plot(ages_s, sizes_ns, ".-", color=colour(index))
        share.plot(ages_s, shares[:, 0], ".-", color=colour(index), label=f"{plain(label)}: any")
        share.plot(ages_s, shares[:, 1], ".--", color=colour(index), label="  highest satellite")
    for ax in (size, share):
        ax.set_xscale("symlog", linthresh=10, linscale=0.4)
        ax.set_xticks([0, 10, 60, 600, 3600], ["0", "10", "60", "600", "3600"])
        ax.set_xlabel("Age of the correction (s)")
    size.set(ylabel="Broadcast error, 2σ (ns)", ylim=(0, 1.05 * size.dataLim.y1))
    share.set_ylabel(f"Places and times within {requirement_text(scenario.requirement_ns)} (%)")
    least = min(share.dataLim.y0, 99.9)
    share.set_ylim(least - 0.05 * (100.0 - least), 100.0 + 0.05 * (100.0 - least))
    legend(share)
    unannounced = len(run.truth.adjustments.epoch) and not scenario.users.adjustments_announced
    caption = (
        "A correction misses any adjustment made since, and ages with the clock's own noise. "
        if unannounced
        else "A correction ages as the clock's own noise, and any error of its rate, build up. "
    ) + "Coverage counts clock error alone, wherever on the globe a satellite is in view."
    return plate(figure, "users", "The user's side", caption)
