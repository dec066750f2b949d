"""The report of `python -m estimator`. With no truth to score against, it shows how well the data agree."""

import json
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from estimator.diagnostics import alert_text, defaults_text, doubts, evidence, pass_residuals_ns, robust_sigma
from estimator.estimates import UNTIED_NS, Estimates
from estimator.files.output import OutputFolder
from estimator.observations import Observations
from estimator.report import templates
from estimator.report.style import (
    Plate,
    captioned,
    colour,
    dots,
    house_style,
    legend,
    panels,
    plain,
    plain_log_ticks,
    thinned,
    write_page,
)
from estimator.support.timescale import utc_text

_CAPTIONS: Any = templates("estimator.report").get_template("estimates_captions.html").module
_MOST_CLOCKS = 10  # that are drawn in colour
_RESIDUAL_AXIS_SIGMAS = 8.0
_NOISY_CLOCK = 1.5  # times the assumed ADEV


def write_report(
    output: OutputFolder, name: str, filter_name: str, observations: Observations, estimates: Estimates
) -> None:
    with house_style():
        plates = [each for draw in (_clocks, _sigmas, _residuals, _steps) if (each := draw(observations, estimates))]
    names = np.array(observations.satellites)
    observable = estimates.sigma_ns < UNTIED_NS
    factors = np.ones(len(names)) if estimates.clock_noise_factor is None else estimates.clock_noise_factor
    write_page(
        output,
        templates("estimator.report").get_template("estimates.html"),
        plates,
        title=f"Clock estimates: {name}",
        filter_name=filter_name,
        observations=observations,
        estimates=estimates,
        defaults=defaults_text(observations.defaults) if observations.defaults else "",
        last_sigma_ns=np.median(estimates.sigma_ns[-1, observable[-1]]) if observable[-1].any() else None,
        last_group_ns=None if estimates.group_sigma_ns is None else np.median(estimates.group_sigma_ns[-1]),
        unobservable=names[~observable[-1]].tolist(),
        inconsistencies=doubts(observations, estimates),
        unusable_fraction=0.0 if estimates.usable is None else np.mean(~estimates.usable & observable),
        evidence=evidence(observations, estimates),
        noisy=[(names[index], factors[index]) for index in np.flatnonzero(factors > _NOISY_CLOCK)],
        stations=_stations(observations, estimates),
        assumptions_text=json.dumps(observations.assumptions.model_dump(), indent=1),
        alert_text=alert_text,
        utc_text=utc_text,
        sized=_sized,
    )


def _sized(value: float | None) -> str:
    """Three significant figures, and never an exponent for a large number."""
    if value is None or np.isnan(value):
        return "–"
    return f"{value:,.0f}" if abs(value) >= 100.0 else f"{value:.3g}"


def _stations(observations: Observations, estimates: Estimates) -> list[tuple[str, int, float, float, float]]:
    """For each station: its name, its number of passes, its bias, the σ of that, and the scatter of its residuals."""
    used, residual_ns = pass_residuals_ns(observations, estimates)
    station, unknown = observations.passes.station, np.full(len(observations.stations), np.nan)
    bias_ns, sigma_ns = (
        unknown if each is None else each for each in (estimates.station_bias_ns, estimates.station_sigma_ns)
    )
    return [
        (
            name,
            int(np.sum(station == index)),
            bias_ns[index],
            sigma_ns[index],
            robust_sigma(residual_ns[station[used] == index]),
        )
        for index, name in enumerate(observations.stations)
    ]


def _time_axis(axes: Axes, observations: Observations) -> None:
    axes.set_xlabel(f"Hours from {utc_text(observations.start_gps_s)}")
    axes.set_xlim(0.0, max(observations.time_s[-1], observations.step_s) / 3600.0)


def _clocks(observations: Observations, estimates: Estimates) -> Plate | None:
    rows = thinned(len(observations.time_s))
    hours, observable = observations.time_s[rows] / 3600.0, estimates.sigma_ns[rows] < UNTIED_NS
    drawn = np.flatnonzero(observable.sum(axis=0) > 2)
    if not len(drawn):
        return None
    figure, (whole, detail) = panels(2, height=5.4, sharex=True)
    bias_ns = np.where(observable, estimates.bias_ns[rows], np.nan)
    whole.plot(hours, bias_ns[:, drawn], color="#bbbbbb", linewidth=0.6)
    for place, index in enumerate(drawn[:: -(-len(drawn) // _MOST_CLOCKS)]):
        whole.plot(hours, bias_ns[:, index], color=colour(place), label=plain(f"SV {observations.satellites[index]}"))
        own_ns = bias_ns[:, index].copy()
        shared = [(each.epoch, index, each.size_ns) for each in estimates.alerts if each[1:3] == ("clock", "all")]
        for epoch, satellite, size_ns in [*estimates.steps, *shared]:
            own_ns -= size_ns * (satellite == index) * (observations.time_s[rows] >= epoch * observations.step_s)
        # Weighted, so that an early guess or a long forecast does not change the slope.
        known, sigma_ns = observable[:, index], estimates.sigma_ns[rows, index]
        line = np.polyfit(hours[known], own_ns[known], 1, w=1.0 / sigma_ns[known])
        precise = sigma_ns < 3.0 * np.quantile(sigma_ns[known], 0.25)
        detail.plot(hours, np.where(precise, own_ns - np.polyval(line, hours), np.nan), color=colour(place))
    whole.set_ylabel("Signal time (ns)")
    whole.ticklabel_format(axis="y", style="plain")
    detail.set_ylabel("Detrended (ns)")
    _time_axis(detail, observations)
    legend(whole)
    return captioned(figure, "clocks", _CAPTIONS.clocks())


def _sigmas(observations: Observations, estimates: Estimates) -> Plate | None:
    rows = thinned(len(observations.time_s))
    sigma_ns = np.where(estimates.sigma_ns[rows] < UNTIED_NS, estimates.sigma_ns[rows], np.nan)
    some = np.isfinite(sigma_ns).any(axis=1)
    if not some.any():
        return None
    figure, (axes,) = panels()
    hours = observations.time_s[rows][some] / 3600.0
    low, middle, high = np.nanquantile(sigma_ns[some], [0, 0.5, 1], axis=1)
    axes.fill_between(hours, low, high, color=colour(0), alpha=0.2, linewidth=0, label="range of all clocks")
    axes.plot(hours, middle, color=colour(0), label="median")
    axes.set(yscale="log", ylabel="Reported σ (ns)", ylim=(0.8 * low.min(), 1.25 * high.max()))
    plain_log_ticks(axes.yaxis)
    _time_axis(axes, observations)
    legend(axes)
    return captioned(figure, "sigma", _CAPTIONS.sigma())


def _residuals(observations: Observations, estimates: Estimates) -> Plate | None:
    used, residual_ns = pass_residuals_ns(observations, estimates)
    if not len(used):
        return None
    figure, (axes,) = panels()
    hours, station = observations.passes.middle_s[used] / 3600.0, observations.passes.station[used]
    limit_ns = np.fmin(_RESIDUAL_AXIS_SIGMAS * robust_sigma(residual_ns), np.abs(residual_ns).max()) or 1.0
    for place, index in enumerate(np.unique(station)):
        own = station == index
        name = plain(observations.stations[index])
        axes.plot(hours[own], np.clip(residual_ns[own], -limit_ns, limit_ns), markersize=2.5, label=name, **dots(place))
    axes.set(ylabel="Residual (ns)", ylim=(-1.05 * limit_ns, 1.05 * limit_ns))
    _time_axis(axes, observations)
    legend(axes)
    clipped = int(np.sum(np.abs(residual_ns) > limit_ns))
    return captioned(figure, "residuals", _CAPTIONS.residuals(clipped, np.abs(residual_ns).max()))


def _steps(observations: Observations, estimates: Estimates) -> Plate | None:
    if not estimates.steps:
        return None
    figure, (axes,) = panels(height=2.8)
    epoch, _, size_ns = np.array(estimates.steps).T
    axes.plot(epoch * observations.step_s / 3600.0, size_ns, "o", markersize=3, color=colour(0))
    axes.set_ylabel("Step (ns)")
    _time_axis(axes, observations)
    return captioned(figure, "steps", _CAPTIONS.steps())
