"""Names, number formats and sentences, shared by the terminal and the pages."""

import math
from typing import Any, Literal, NamedTuple

import numpy as np

from igps_sim.scoring.errors import KINDS

_LEAST_PLAIN_POWER = -4
INTEGRITY_LABELS = {
    "time_to_alert_s": "Time to name a fault (s)",
    "anomalies_missed": "Anomalies never alerted",
    "false_alerts": "False alerts",
    "largest_unflagged_error_ns": "Largest unflagged error (ns)",
    "largest_usable_error_sigmas": "Largest error while usable (σ)",
    "usable_share": "Usable (share)",
}
METRIC_LABELS = {
    "signal_error_2sigma_ns": "Signal error, 2σ (ns)",
    "common_error_2sigma_ns": "Common to the fleet, 2σ (ns)",
    "between_satellites_2sigma_ns": "Between satellites, 2σ (ns)",
    "clock_error_2sigma_ns": "Clock error, 2σ (ns)",
    "signal_error_p95_ns": "Signal error, 95 % (ns)",
    "signal_error_p999_ns": "Signal error, 99.9 % (ns)",
    "max_signal_error_ns": "Largest signal error (ns)",
    "max_between_satellites_ns": "Largest between satellites (ns)",
    "judged_error_ns": "Judged error, at the required share (ns)",
    "share_within_requirement": "Within requirement (share)",
    "holdover_hours": "Held without reference (h)",
    "error_at_end_of_loss_ns": "Largest error at end of loss (ns)",
    "held_through_loss": "Held through the loss (share)",
    "step_error_2sigma_ns": "Step error, 2σ (ns)",
    "downlink_residual_2sigma_ns": "Downlink residual, 2σ (ns)",
    "largest_error_sigmas": "Largest error (σ)",
    "mean_nees": "Mean NEES",
    "mean_nis": "Mean NIS",
    "adjustments_detected": "Adjustments detected",
    "detected_share_above_100ns": "Detected above 100 ns (share)",
    "detected_share_above_200ns": "Detected above 200 ns (share)",
    "false_resets": "False resets",
    "broadcast_error_2sigma_ns": "Broadcast error, 2σ (ns)",
    "broadcast_error_p95_ns": "Broadcast error, 95 % (ns)",
    "broadcast_error_p999_ns": "Broadcast error, 99.9 % (ns)",
    "max_broadcast_error_ns": "Largest broadcast error (ns)",
    "user_coverage": "Coverage, any satellite (share)",
    "user_coverage_highest": "Coverage, highest satellite (share)",
    "in_view_share": "A satellite in view (share)",
    "user_time_error_2sigma_ns": "User time error, 2σ (ns)",
    "max_user_time_error_ns": "Largest user time error (ns)",
    "steered_error_2sigma_ns": "Steered error, 2σ (ns)",
    "max_steered_error_ns": "Largest steered error (ns)",
    "ranging_error_m": "Ranging error, rms (m)",
    "position_error_p95_m": "Position error, 95 % (m)",
    "fix_share": "Four satellites in view (share)",
    "time_scale_over_ideal": "Time scale's ADEV over the ideal",
    **INTEGRITY_LABELS,
    "misleading_events": "Misleading events",
    "hazardous_events": "Hazardous events",
    "availability": "Availability (share)",
    "time_to_warn_s": "Time to warn the user (s)",
    "median_protection_ns": "Protection level, median (ns)",
}


class Statement(NamedTuple):
    tone: Literal["good", "mixed", "bad", "neutral"]
    text: str


def significant(value: float, digits: int = 3) -> str:
    """In plain notation, and with every digit of a whole part."""
    if not value or not math.isfinite(value):
        return f"{value:g}"
    power = int(f"{value:.{digits - 1}e}".partition("e")[2])
    return f"{value:.{digits - 1}e}" if power < _LEAST_PLAIN_POWER else f"{value:,.{max(digits - 1 - power, 0)}f}"


def beside(value: float, limit: float, digits: int = 3) -> str:
    """With as many digits as it takes to show on which side of `limit` it lies."""
    texts = (significant(value, more) for more in range(digits, 18))
    return next(
        (text for text in texts if np.sign(float(text.replace(",", "")) - limit) == np.sign(value - limit)), repr(value)
    )


def number(value: float | None, metric: str = "", requirement_ns: float | None = None) -> str:
    if value is None:
        return "–"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    if "share" in metric or "coverage" in metric or metric == "availability":
        return beside(value, 1.0, 4)  # nearly all is not all
    return beside(value, requirement_ns) if requirement_ns and metric.endswith("_ns") else significant(value)


def nanoseconds(value_ns: float) -> str:
    return f"{significant(value_ns)} ns"


def requirement_text(requirement_ns: float) -> str:
    return f"{requirement_ns:.10g} ns"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def percent(share: float) -> str:
    return f"{100.0 * share:.10g} %"


_FIXED_ORBITS = (
    "Orbit errors do not grow while the reference is lost, because ephemeris.growth_m_per_hour is 0. Real orbits "
    "degrade, so ranging errors, and any time that comes from ranges, may be optimistic."
)


def caveat_statements(caveats: dict[str, Any] | None) -> list[Statement]:
    """From what `loss_caveats` returns."""
    if not caveats:
        return []
    cold = caveats["cold_start"]
    statements = [Statement("mixed", _cold_start(cold))] if cold else []
    return statements + [Statement("neutral", _FIXED_ORBITS)] * (not caveats["orbits_degrade"])


def _cold_start(cold: dict[str, Any]) -> str:
    where = "" if cold["case"] is None else f"In case {cold['case']}, "
    lead = f"{where}{'the' if where else 'The'} system has run for only {cold['hours_before_loss']:.3g} h"
    setting = f"`warm_up_hours: {cold['warm_up_hours']}`"
    if cold["end_of_loss_2sigma_ns"] is None:
        return (
            f"{lead} when it loses its reference, so the cold start may dominate this holdover result. Checking that "
            f"would take too long here. Compare the result with {setting}."
        )
    cold_ns, warm_ns = map(nanoseconds, cold["end_of_loss_2sigma_ns"])
    cold_rms_ns, warm_rms_ns = map(nanoseconds, cold["bound_2sigma_ns"])
    return (
        f"The COLD START dominates this holdover result. {lead} when it loses its reference. At the end of the loss, "
        f"the bound of the {KINDS[cold['requirement_on']].words} is {cold_ns} (2σ). With {setting}, which is "
        f"nearer to a system in service, it is {warm_ns}. Over the scored time, it falls from {cold_rms_ns} to "
        f"{warm_rms_ns}."
    )


def hours_text(time_s: float) -> str:
    return f"{significant(time_s / 3600.0)} h"
