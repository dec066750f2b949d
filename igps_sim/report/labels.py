"""Names and number formats, shared by the terminal and the pages."""

import json
import math
from typing import Any, Literal, NamedTuple

import numpy as np

_LEAST_PLAIN_POWER = -4
INTEGRITY_LABELS = {
    "time_to_alert_s": "Time to alert (s)",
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
    "ranging_error_m": "Ranging error, rms (m)",
    "position_error_p95_m": "Position error, 95 % (m)",
    "fix_share": "Four satellites in view (share)",
    "time_scale_over_ideal": "Time scale's ADEV over the ideal",
    **INTEGRITY_LABELS,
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
    if "share" in metric or "coverage" in metric:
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


def value_text(value: Any) -> str:
    """A scenario value, spelt as in YAML."""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
