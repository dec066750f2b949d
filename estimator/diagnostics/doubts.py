"""With flight data there is no truth to score against, so estimates are checked against what went in."""

import numpy as np

from estimator.estimates import ALL, Alert, Estimates
from estimator.observations import Observations
from estimator.support.errors import warn
from estimator.support.timescale import utc_text

_SIGNS = (
    "Check the times, and the signs: residual_ns is minus the satellite's bias; offset_ns and uwp_ns are clock a "
    "minus clock b."
)
_ASSUMPTIONS = "If the system is not as assumed, describe it in assumptions.json"
_MOST_CAUSES = 3  # more failed parts than this point to the data themselves


def defaults_text(system: str) -> str:
    name = "GNSS" if system == "gnss" else "Iridium"
    return f"The defaults for {name} are used for any assumption that assumptions.json does not state."


def warn_of_doubts(observations: Observations, estimates: Estimates) -> None:
    if estimates.alerts:
        more = len(estimates.alerts) - _MOST_CAUSES
        first = "; ".join(alert_text(observations, alert) for alert in estimates.alerts[:_MOST_CAUSES])
        warn(f"the filter holds that something has failed: {first}{f'; and {more:,} more' * (more > 0)}.")
    for doubt in doubts(observations, estimates):
        warn(f"do not trust these estimates: {doubt}")


def alert_text(observations: Observations, alert: Alert) -> str:
    part = f"every {alert.part}" if alert.name == ALL else f"{alert.part} {alert.name}"
    ramp = f", and gaining {alert.ramp_ns_per_hour:+,.3g} ns an hour" * bool(alert.ramp_ns_per_hour)
    when = utc_text(observations.start_gps_s + alert.epoch * observations.step_s)
    return f"{'perhaps ' * (not alert.certain)}{part}, {alert.size_ns:+,.1f} ns off at {when}{ramp}"


def _likely_cause(observations: Observations, estimates: Estimates) -> str:
    parts = {(alert.part, alert.name): alert for alert in estimates.alerts}
    if not 0 < len(parts) <= _MOST_CAUSES:
        return _SIGNS
    return f"The likely cause: {'; '.join(alert_text(observations, alert) for alert in parts.values())}."


def doubts(observations: Observations, estimates: Estimates) -> list[str]:
    """Signs that the data contradict the assumptions, and so that σ is not to be trusted."""
    assumed = observations.assumptions
    passes = observations.passes
    cause = _likely_cause(observations, estimates)
    found = []
    # The passes of a few stations that the filter has found to be faulty should disagree with sound estimates.
    failed = np.isin(observations.stations, [each.name for each in estimates.alerts if each.part == "station"])
    is_excused = failed[passes.station] & (2 * failed.sum() < len(failed))
    late = np.flatnonzero((passes.middle_s > observations.time_s[-1] / 4.0) & ~is_excused)
    if len(late) >= 10:
        epoch = np.minimum(np.round(passes.middle_s[late] / observations.step_s), len(observations.time_s) - 1)
        at = (epoch.astype(int), passes.satellite[late])
        budget_ns = [
            assumed.pass_error_ns,
            assumed.station_bias_ns,
            assumed.satellite_offset_ns,
            assumed.station_wander_ns,
        ]
        expected_ns2 = passes.sigma_ns[late] ** 2 + passes.holdover_ns[late] ** 2 + np.sum(np.square(budget_ns))
        left_ns = passes.residual_ns[late] + estimates.bias_ns[at]
        if estimates.station_bias_ns is not None:
            left_ns -= estimates.station_bias_ns[passes.station[late]]
        far = left_ns**2 > 25.0 * (expected_ns2 + estimates.sigma_ns[at] ** 2 + 1.0)
        if far.mean() > 0.1:
            found.append(f"{far.mean():.0%} of passes are over 5σ from the estimates. {cause}")
    if estimates.satellite_offset_ns is not None:
        offset_ns = float(np.sqrt(np.mean(estimates.satellite_offset_ns**2)))
        if offset_ns > 3.0 * assumed.satellite_offset_ns + 10.0:
            found.append(
                f"downlink and crosslink time differ by {offset_ns:,.0f} ns rms, against an assumed "
                f"{assumed.satellite_offset_ns:g}. {cause} {_ASSUMPTIONS}: satellite_offset_ns."
            )
    expected = len(observations.satellites) * observations.time_s[-1] / (3600.0 * assumed.adjustment_interval_hours)
    if len(estimates.steps) > 2.0 * expected + 4.0 * np.sqrt(expected) + 3.0:
        found.append(
            f"{len(estimates.steps):,} adjustments were found where about {expected:,.0f} were expected, so some may "
            f"be fast drift or bad links. {_ASSUMPTIONS}: clock_frequency_offset, adjustment_interval_hours."
        )
    return found
