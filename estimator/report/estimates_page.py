"""The report of `python -m estimator`. With no truth to score against, it shows how well the data agree."""

import json

import numpy as np
from matplotlib.axes import Axes

from estimator.diagnostics import alert_text, defaults_text, doubts, evidence, pass_residuals_ns, spread
from estimator.estimates import UNTIED_NS, Estimates
from estimator.files.output import OutputFolder
from estimator.observations import Observations
from estimator.report.style import (
    Plate,
    colour,
    house_style,
    legend,
    panels,
    plain,
    plain_log_ticks,
    plate,
    thinned,
    write_page,
)
from estimator.support.timescale import utc_text

_MOST_STEPS_LISTED = 200
_MOST_ALERTS_LISTED = 20
_NOISY_CLOCK = 1.5  # times the assumed ADEV


def write_report(
    output: OutputFolder, name: str, filter_name: str, observations: Observations, estimates: Estimates
) -> None:
    with house_style():
        plates = plates_of(observations, estimates)
    names, start_s, last_ns = observations.satellites, observations.start_gps_s, estimates.sigma_ns[-1]
    factors = np.ones(len(names)) if estimates.clock_noise_factor is None else estimates.clock_noise_factor
    write_page(
        output,
        "estimator.report:estimates.html",
        plates.values(),
        title=f"Clock estimates: {name}",
        filter_name=filter_name,
        span=(utc_text(start_s), utc_text(start_s + observations.time_s[-1])),
        counts=_counts(observations),
        defaults=defaults_text(observations.defaults) if observations.defaults else "",
        last_sigma_ns=np.median(last_ns[last_ns < UNTIED_NS]) if (last_ns < UNTIED_NS).any() else None,
        untied=[names[index] for index in np.flatnonzero(last_ns >= UNTIED_NS)],
        calibrated=observations.calibrated,
        has_onboard=observations.onboard is not None,
        doubts=doubts(observations, estimates),
        alerts=[alert_text(observations, alert) for alert in estimates.alerts[:_MOST_ALERTS_LISTED]],
        alert_count=len(estimates.alerts),
        doubted_share=0.0
        if estimates.usable is None
        else np.mean(~estimates.usable & (estimates.sigma_ns < UNTIED_NS)),
        last_group_ns=None if estimates.group_sigma_ns is None else np.median(estimates.group_sigma_ns[-1]),
        evidence=evidence(observations, estimates),
        noisy=[(names[index], factors[index]) for index in np.flatnonzero(factors > _NOISY_CLOCK)],
        stations=_stations(observations, estimates),
        step_count=len(estimates.steps),
        steps=[
            (utc_text(start_s + epoch * observations.step_s), names[satellite], size_ns)
            for epoch, satellite, size_ns in estimates.steps[:_MOST_STEPS_LISTED]
        ],
        drawn=plates,
        assumptions_text=json.dumps(observations.assumptions.model_dump(), indent=1),
        sized=_sized,
    )


def _sized(value: float | None) -> str:
    """Three significant figures, and never an exponent for a large number."""
    if value is None or np.isnan(value):
        return "–"
    return f"{value:,.0f}" if abs(value) >= 100.0 else f"{value:.3g}"


def _counts(observations: Observations) -> str:
    counts = {
        "satellite": len(observations.satellites),
        "crosslink": len(observations.crosslinks.cross_plane),
        "station": len(observations.stations),
        "on-board receiver": len(observations.onboard.satellite) if observations.onboard else 0,
    }
    return ", ".join(f"{count:,} {name}{'s' * (count > 1)}" for name, count in counts.items() if count)


def _stations(observations: Observations, estimates: Estimates) -> list[tuple[str, int, float, float, float]]:
    """Name, passes, bias, its σ, and the spread of the passes' residuals."""
    used, left_ns = pass_residuals_ns(observations, estimates)
    station, unknown = observations.passes.station, np.full(len(observations.stations), np.nan)
    bias_ns, sigma_ns = (
        unknown if each is None else each for each in (estimates.station_bias_ns, estimates.station_sigma_ns)
    )
    return [
        (name, int(np.sum(station == index)), bias_ns[index], sigma_ns[index], spread(left_ns[station[used] == index]))
        for index, name in enumerate(observations.stations)
    ]


_MOST_CLOCKS = 10
_SHOWN_SPREADS = 8.0
_MARKERS = "os^Dv"


def plates_of(observations: Observations, estimates: Estimates) -> dict[str, Plate]:
    """By name. A figure with nothing to show is left out."""
    drawn = [draw(observations, estimates) for draw in (_clocks, _sigmas, _residuals, _steps)]
    return {each.name: each for each in drawn if each}


def _time_axis(axes: Axes, observations: Observations) -> None:
    axes.set_xlabel(f"Hours from {utc_text(observations.start_gps_s)}")
    axes.set_xlim(0.0, max(observations.time_s[-1], observations.step_s) / 3600.0)


def _clocks(observations: Observations, estimates: Estimates) -> Plate | None:
    rows = thinned(len(observations.time_s))
    hours, tied = observations.time_s[rows] / 3600.0, estimates.sigma_ns[rows] < UNTIED_NS
    drawn = np.flatnonzero(tied.sum(axis=0) > 2)
    if not len(drawn):
        return None
    figure, (whole, detail) = panels(2, height=5.4, sharex=True)
    bias_ns = np.where(tied, estimates.bias_ns[rows], np.nan)
    whole.plot(hours, bias_ns[:, drawn], color="#bbbbbb", linewidth=0.6)
    for place, index in enumerate(drawn[:: -(-len(drawn) // _MOST_CLOCKS)]):
        whole.plot(hours, bias_ns[:, index], color=colour(place), label=plain(f"SV {observations.satellites[index]}"))
        own_ns = bias_ns[:, index].copy()
        shared = [(each.epoch, index, each.size_ns) for each in estimates.alerts if each[1:3] == ("clock", "all")]
        for epoch, satellite, size_ns in [*estimates.steps, *shared]:
            own_ns -= size_ns * (satellite == index) * (observations.time_s[rows] >= epoch * observations.step_s)
        # Weighted, so that an early guess or a long forecast does not tilt the line.
        known, sigma_ns = tied[:, index], estimates.sigma_ns[rows, index]
        line = np.polyfit(hours[known], own_ns[known], 1, w=1.0 / sigma_ns[known])
        sure = sigma_ns < 3.0 * np.quantile(sigma_ns[known], 0.25)
        detail.plot(hours, np.where(sure, own_ns - np.polyval(line, hours), np.nan), color=colour(place))
    whole.set_ylabel("Signal time (ns)")
    whole.ticklabel_format(axis="y", style="plain")
    detail.set_ylabel("Less steps and a line (ns)")
    _time_axis(detail, observations)
    legend(whole)
    caption = (
        "Above, every clock from when it is tied to system time. Below, the coloured ones without their steps and "
        "mean rate, where their σ is near its best."
    )
    return plate(figure, "clocks", "Clocks", caption)


def _sigmas(observations: Observations, estimates: Estimates) -> Plate | None:
    rows = thinned(len(observations.time_s))
    sigma_ns = np.where(estimates.sigma_ns[rows] < UNTIED_NS, estimates.sigma_ns[rows], np.nan)
    some = np.isfinite(sigma_ns).any(axis=1)
    if not some.any():
        return None
    figure, (axes,) = panels()
    hours, (low, middle, high) = (
        observations.time_s[rows][some] / 3600.0,
        np.nanquantile(sigma_ns[some], [0, 0.5, 1], 1),
    )
    axes.fill_between(hours, low, high, color=colour(0), alpha=0.2, linewidth=0, label="best to worst")
    axes.plot(hours, middle, color=colour(0), label="median")
    axes.set(yscale="log", ylabel="σ (ns)", ylim=(0.8 * low.min(), 1.25 * high.max()))
    plain_log_ticks(axes.yaxis)
    _time_axis(axes, observations)
    legend(axes)
    caption = "The filter's own claim, over the clocks that are tied. It grows while nothing measures a clock."
    return plate(figure, "sigma", "Uncertainty", caption)


def _residuals(observations: Observations, estimates: Estimates) -> Plate | None:
    used, left_ns = pass_residuals_ns(observations, estimates)
    if not len(used):
        return None
    figure, (axes,) = panels()
    hours, station = observations.passes.middle_s[used] / 3600.0, observations.passes.station[used]
    limit_ns = np.fmin(_SHOWN_SPREADS * spread(left_ns), np.abs(left_ns).max()) or 1.0
    for place, index in enumerate(np.unique(station)):
        own, marker = station == index, _MARKERS[place // _MOST_CLOCKS % len(_MARKERS)]
        style = {"color": colour(place % _MOST_CLOCKS), "label": plain(observations.stations[index])}
        axes.plot(hours[own], np.clip(left_ns[own], -limit_ns, limit_ns), marker, markersize=2.5, **style)  # type: ignore[arg-type]
    axes.set(ylabel="Residual (ns)", ylim=(-1.05 * limit_ns, 1.05 * limit_ns))
    _time_axis(axes, observations)
    legend(axes)
    caption = "What the estimates and the station's final bias leave of each pass. It should scatter about zero."
    if beyond := int(np.sum(np.abs(left_ns) > limit_ns)):
        caption += f" {beyond:,} beyond the axis are drawn at its edge; the largest is {np.abs(left_ns).max():,.0f} ns."
    return plate(figure, "residuals", "Downlink residuals", caption)


def _steps(observations: Observations, estimates: Estimates) -> Plate | None:
    if not estimates.steps:
        return None
    figure, (axes,) = panels(height=2.8)
    epoch, _, size_ns = np.array(estimates.steps).T
    axes.plot(epoch * observations.step_s / 3600.0, size_ns, "o", markersize=3, color=colour(0))
    axes.set_ylabel("Step (ns)")
    _time_axis(axes, observations)
    return plate(figure, "steps", "Steps", "Each adjustment that the filter found. adjustments.csv lists them.")
