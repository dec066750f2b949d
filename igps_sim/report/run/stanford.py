"""The Stanford diagram: the judged error against its protection level."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, LogNorm

from estimator.report.style import Plate, colour, panels, plain, plain_log_ticks
from estimator.support.arrays import Floats
from igps_sim.pipeline import Outcome
from igps_sim.report.plots import log_log, plate
from igps_sim.scoring.errors import KINDS
from igps_sim.scoring.integrity import Protected, protected_error

_BINS = 70
_MOST_DECADES = 4.0  # drawn on either side of the alert limit
_SHADES = LinearSegmentedColormap.from_list("samples", ["#8fc3e3", "#0072b2", "#001f33"])


def region_counts(found: Protected) -> dict[str, int]:
    """How many usable samples lie in each region of the diagram. Each sample is in one region."""
    regions = {
        "nominal": found.available & ~found.misleading,
        "unavailable": found.usable & ~found.available & ~found.misleading,
        "misleading": found.misleading & ~found.hazardous,
        "hazardous": found.hazardous,
    }
    return {name: int(np.count_nonzero(each)) for name, each in regions.items()}


def stanford(run: Outcome) -> Plate | None:
    samples = {}
    for label, each in run._assessments.items():
        given = run.scenario, run.observations, run.truth, run.estimates[label]
        if found := protected_error(*given, each.metrics.real_time, each.service):
            samples[label] = found
    if not samples:
        return None
    target, first = next((each.target, each.first) for each in samples.values())
    limit_ns, reach = target.alert_limit_ns, 10.0**_MOST_DECADES
    least_ns = min(each.level_ns.min(where=each.usable, initial=limit_ns) for each in samples.values())
    most_ns = max(
        np.maximum(each.level_ns, np.abs(each.error_ns)).max(where=each.usable, initial=limit_ns)
        for each in samples.values()
    )
    edges_ns = np.geomspace(max(least_ns / 10.0, limit_ns / reach), min(3.0 * most_ns, limit_ns * reach), _BINS + 1)
    words = KINDS[run.scenario.requirement_on].words
    rows = -(-len(samples) // 2)
    figure, axes = panels(rows, 2, height=4.6 * rows, legend=False)
    figure.subplots_adjust(right=0.93, wspace=0.42)
    for ax in axes[len(samples) :]:
        ax.remove()
    for ax, (label, found) in zip(axes, samples.items(), strict=False):
        _draw(ax, found, edges_ns)
        ax.set(title=plain(label), xlabel=f"{words.capitalize()} (ns)", ylabel="Protection level (ns)")
    return plate(figure, "stanford", run.scenario, target, first)


def _draw(ax: Axes, found: Protected, edges_ns: Floats) -> None:
    low, high, limit_ns = edges_ns[0], edges_ns[-1], found.target.alert_limit_ns
    error_ns, level_ns = np.abs(found.error_ns[found.usable]), found.level_ns[found.usable]
    counts = np.histogram2d(np.clip(level_ns, low, high), np.clip(error_ns, low, high), [edges_ns, edges_ns])[0]
    ax.fill([low, high, high], [low, low, high], color=colour(4), alpha=0.15, linewidth=0)
    ax.fill([limit_ns, high, high, limit_ns], [low, low, limit_ns, limit_ns], color=colour(1), alpha=0.2, linewidth=0)
    scale = LogNorm(1.0, max(counts.max(), 10.0))
    mesh = ax.pcolormesh(edges_ns, edges_ns, np.ma.masked_equal(counts, 0.0), cmap=_SHADES, norm=scale)
    ax.plot([low, high], [low, high], color="#333333", linewidth=0.9)
    ax.axhline(limit_ns, color="#333333", linestyle="--", linewidth=0.9)
    ax.axvline(limit_ns, color="#333333", linestyle="--", linewidth=0.9)
    log_log(ax, xlim=(low, high), ylim=(low, high))
    bar = ax.figure.colorbar(mesh, ax=ax, label="Samples", fraction=0.05, pad=0.02)
    plain_log_ticks(bar.ax.yaxis)
    scores = found.scores()
    lines = [f"{name}: {count:,}" for name, count in region_counts(found).items()]
    lines += [f"{kind} events: {scores[f'{kind}_events']:,}" for kind in ("misleading", "hazardous")]
    box = {"facecolor": "white", "alpha": 0.8, "linewidth": 0}
    ax.text(0.03, 0.97, "\n".join(lines), transform=ax.transAxes, va="top", fontsize=8.5, bbox=box)
