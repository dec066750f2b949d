"""The names and number formats that the terminal and the pages share, and access to the prose in the templates."""

import math
import re
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from jinja2 import Environment
from markupsafe import Markup

from estimator.report import templates
from igps_sim.scenario.fields import value_text
from igps_sim.scoring.errors import KINDS
from igps_sim.study.plan import cases_text

TextTable = list[list[str]]  # a table whose first row holds the headings

_LEAST_PLAIN_POWER = -4
INTEGRITY_LABELS = {
    "time_to_alert_s": "Time to identify a fault (s)",
    "anomalies_missed": "Anomalies with no alert",
    "false_alerts": "False alerts",
    "largest_unflagged_error_ns": "Largest unflagged error (ns)",
    "largest_usable_error_sigmas": "Largest error while usable (σ)",
    "usable_share": "Usable (fraction)",
}
METRIC_LABELS = {
    "signal_error_2sigma_ns": "Signal error, 2σ (ns)",
    "common_error_2sigma_ns": "Common-mode error, 2σ (ns)",
    "between_satellites_2sigma_ns": "Between satellites, 2σ (ns)",
    "clock_error_2sigma_ns": "Clock error, 2σ (ns)",
    "signal_error_p95_ns": "Signal error, 95 % (ns)",
    "signal_error_p999_ns": "Signal error, 99.9 % (ns)",
    "max_signal_error_ns": "Largest signal error (ns)",
    "max_between_satellites_ns": "Largest between satellites (ns)",
    "judged_error_ns": "Judged error, at the required percentile (ns)",
    "share_within_requirement": "Within requirement (fraction)",
    "holdover_hours": "Holdover time (h)",
    "error_at_end_of_loss_ns": "Largest error at end of loss (ns)",
    "held_through_loss": "Holdover outlasts the loss (fraction)",
    "step_error_2sigma_ns": "Step error, 2σ (ns)",
    "downlink_residual_2sigma_ns": "Downlink residual, 2σ (ns)",
    "largest_error_sigmas": "Largest error (σ)",
    "mean_nees": "Mean NEES",
    "mean_nis": "Mean NIS",
    "adjustments_detected": "Adjustments detected",
    "detected_share_above_100ns": "Detected above 100 ns (fraction)",
    "detected_share_above_200ns": "Detected above 200 ns (fraction)",
    "false_resets": "False resets",
    "broadcast_error_2sigma_ns": "Broadcast error, 2σ (ns)",
    "broadcast_error_p95_ns": "Broadcast error, 95 % (ns)",
    "broadcast_error_p999_ns": "Broadcast error, 99.9 % (ns)",
    "max_broadcast_error_ns": "Largest broadcast error (ns)",
    "user_coverage": "Coverage, any satellite (fraction)",
    "user_coverage_highest": "Coverage, highest satellite (fraction)",
    "in_view_share": "A satellite in view (fraction)",
    "user_time_error_2sigma_ns": "User time error, 2σ (ns)",
    "max_user_time_error_ns": "Largest user time error (ns)",
    "steered_error_2sigma_ns": "Steered error, 2σ (ns)",
    "max_steered_error_ns": "Largest steered error (ns)",
    "ranging_error_m": "Ranging error, rms (m)",
    "position_error_p95_m": "Position error, 95 % (m)",
    "fix_share": "Four satellites in view (fraction)",
    "time_scale_over_ideal": "Time scale ADEV, ratio to ideal",
    **INTEGRITY_LABELS,
    "misleading_events": "Misleading events",
    "hazardous_events": "Hazardous events",
    "availability": "Availability (fraction)",
    "time_to_warn_s": "Time to warn the user (s)",
    "median_protection_ns": "Protection level, median (ns)",
}


def significant(value: float, digits: int = 3) -> str:
    """Round to significant figures, in plain notation. Every digit before the decimal point is kept."""
    if not value or not math.isfinite(value):
        return f"{value:g}"
    power = int(f"{value:.{digits - 1}e}".partition("e")[2])
    return f"{value:.{digits - 1}e}" if power < _LEAST_PLAIN_POWER else f"{value:,.{max(digits - 1 - power, 0)}f}"


def beside(value: float, limit: float, digits: int = 3) -> str:
    """Format a value with as many digits as it takes to show on which side of `limit` it lies."""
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
        return beside(value, 1.0, 4)  # so that 0.99999 is not printed as 1
    return beside(value, requirement_ns) if requirement_ns and metric.endswith("_ns") else significant(value)


def nanoseconds(value_ns: float) -> str:
    return f"{significant(value_ns)} ns"


def requirement_text(requirement_ns: float) -> str:
    return f"{requirement_ns:.10g} ns"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def percent(share: float) -> str:
    return f"{100.0 * share:.10g} %"


def hours_text(time_s: float) -> str:
    return f"{significant(time_s / 3600.0)} h"


def rate_text(per_hour: float) -> str:
    return f"{per_hour:.1e}".replace("e-0", "e-") if 0.0 < per_hour < 0.1 else significant(per_hour, 2)


def ratio_text(ratio: float) -> str:
    return significant(ratio, 2 if ratio >= 2.0 else 3)


def whole(value: float) -> str:
    return f"{value:,.0f}"


def capitalised(text: str) -> str:
    """Unlike `str.capitalize`, this keeps an abbreviation such as GNSS."""
    return text[:1].upper() + text[1:]


# --- Scenario keys in words.

_UNITS = {
    "ns_per_hour": "ns/h",
    "m_per_hour": "m/h",
    "rev_per_day": "rev/day",
    "per_s": "1/s",
    "ns2": "ns²",
    "hours": "h",
}
_UNITS |= {unit: unit for unit in ("ns", "s", "m", "km", "deg")}
_SECTIONS_WITHOUT_WORDS = {"faults", "filters", "options", "constellation", "delays", "enabled"}
_WORDS = {
    "onboard": "on-board",
    "ground": "station",
    "share": "fraction",
    "told": "known to the filters",
    "assumptions": "assumed",
    "systematic": "systematic error",
    "1s": "at 1 s",
    "1000s": "at 1000 s",
} | {word: word.upper() for word in ("gnss", "gps", "adev", "uwp", "sv")}


def key_words(key: str) -> tuple[str, str]:
    """The name and the unit of a key: `faults.station_outages.0.duration_hours` is "station outage duration", "h"."""
    suffix = next((each for each in _UNITS if key.endswith(f"_{each}")), None)
    parts = key.removesuffix(f"_{suffix}").split(".")
    *sections, last = [each for each in parts if each not in _SECTIONS_WITHOUT_WORDS and each != "0"] or parts
    singular = [re.sub(r"(?<=ss)es$|(?<!s)s$", "", re.sub("ies$", "y", each)) for each in sections]
    words = [_WORDS.get(word, word) for part in (*singular, last) for word in part.split("_")]
    name = re.sub(r"\b(in|cross) plane", r"\1-plane", " ".join(words))
    return name, _UNITS[suffix] if suffix else ""


def key_label(key: str) -> str:
    """The label of an axis along which a key varies."""
    name, unit = key_words(key)
    return capitalised(f"{name} ({unit})" if unit else name)


def setting_text(key: str, value: Any) -> str:
    """A key and its value in words, such as "downlink noise = 600 ns"."""
    name, unit = key_words(key)
    if isinstance(value, bool):
        return f"{name} = {'on' if value else 'off'}"
    text = f"{value:.10g}" if isinstance(value, float) else value_text(value)
    return f"{name} = {text} {unit}".rstrip()


# --- Prose.


@cache
def environment() -> Environment:
    """The simulator's templates, all of which may use the formats above."""
    found = templates("igps_sim.report")
    formats = (significant, beside, nanoseconds, requirement_text, counted, percent, hours_text, rate_text, ratio_text)
    found.globals |= {each.__name__: each for each in (*formats, whole, key_words, cases_text)} | {"KINDS": KINDS}
    return found


def prose(template: str, *helpers: Callable[..., Any]) -> Any:
    """The macros of a template, as functions that return HTML. The macros may call the `helpers` by name."""
    return environment().get_template(template).make_module({each.__name__: each for each in helpers})


def plain_text(html: str) -> str:
    """A macro's HTML as one line of text, with code in backticks."""
    return Markup(re.sub("</?code>", "`", html)).striptags()


def paragraphs(html: str) -> list[tuple[str, str]]:
    """The class and the text of each paragraph or list item. Users' text is escaped, so it cannot pass for a tag."""
    found = re.findall(r'<(p|li)(?: class="([^"]*)")?>(.*?)</\1>', html, re.DOTALL)
    return [(style, plain_text(text)) for _, style, text in found]
