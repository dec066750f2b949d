"""The report of `python -m estimator`. With no truth to score against, it shows how well the data agree."""

import json

import numpy as np

from estimator.diagnostics.doubts import alert_text, defaults_text, doubts
from estimator.diagnostics.evidence import evidence, pass_residuals_ns, spread
from estimator.estimates import UNTIED_NS, Estimates
from estimator.files.output import OutputFolder
from estimator.observations import Observations
from estimator.report.estimates_figures import plates_of
from estimator.report.pages import write_page
from estimator.report.style import house_style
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
