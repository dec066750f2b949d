"""The integrity section of a run's report: what failed, what each filter said of it, and what passed unflagged."""

from typing import NamedTuple

import numpy as np

from estimator.estimates import ALL, Alert
from igps_sim.pipeline import Outcome
from igps_sim.report.labels import beside, counted, nanoseconds, significant
from igps_sim.scenario.faults import Anomaly
from igps_sim.scoring.alerts import AlertScore, score_alerts, sort_reports

_NOTABLE_USABLE_SHARE = 0.999
_MOST_NOTICES = 20  # listed for each filter
_MOST_SUSPECTS = 6


class Integrity(NamedTuple):
    sentences: list[str]
    anomalies: list[list[str]]  # headings first, as in the next; empty if there is nothing to list
    alerts: list[list[str]]
    notes: list[str]


def has_integrity_to_tell(run: Outcome) -> bool:
    return (
        bool(run.truth.anomalies or run.scenario.integrity)
        or any(each.alerts for each in run.estimates.values())
        or any(each.usable_share < _NOTABLE_USABLE_SHARE for each in run.metrics.values())
    )


def integrity(run: Outcome) -> Integrity | None:
    if not has_integrity_to_tell(run):
        return None
    scores = {}
    for label, estimates in run.estimates.items():
        _, unexplained = sort_reports(estimates.steps, run.truth.adjustments)
        scores[label] = score_alerts(run.truth.anomalies, estimates.alerts, unexplained, run.observations)
    notes = [
        f"The first {_MOST_NOTICES} of {label}'s {len(score.notices):,} alerts are listed. run.nc has them all."
        for label, score in scores.items()
        if len(score.notices) > _MOST_NOTICES
    ]
    sentences = [_outcome(run, label) for label in run.metrics] + standard_scores(run)
    return Integrity(sentences, _anomaly_rows(run, scores), _alert_rows(run, scores), notes)


def standard_scores(run: Outcome) -> list[str]:
    """One sentence for each filter that has them."""
    if (target := run.scenario.integrity) is None:
        return []
    return [
        f"At an alert limit of {target.alert_limit_ns:g} ns and a time to alert of {target.time_to_alert_s:g} s, the "
        f"`{label}` filter has {counted(each.misleading_events or 0, 'misleading event')} and "
        f"{counted(each.hazardous_events or 0, 'hazardous event')}. Its availability is "
        f"{beside(100.0 * each.availability, 100.0)} %."
        for label, each in run.metrics.items()
        if each.availability is not None
    ]


def _outcome(run: Outcome, label: str) -> str:
    metrics = run.metrics[label]
    count = len(run.truth.anomalies)
    anomalies = "the anomaly" if count == 1 else f"all {count} anomalies"
    said = []
    if metrics.anomalies_missed:
        missed = anomalies if count == 1 else f"{metrics.anomalies_missed} of the {count} anomalies"
        said.append(f"NEVER alerts {missed}")
    elif metrics.time_to_alert_s is not None:
        said.append(f"alerts {anomalies} within {metrics.time_to_alert_s:,.0f} s")
    said.append(f"raises {counted(metrics.false_alerts, 'false alert')}")
    text = f"{label}{', after the fact,' * (not metrics.real_time)} {' and '.join(said)}. "
    if metrics.largest_unflagged_error_ns is None:
        return text + "It calls no satellite usable."
    largest = nanoseconds(metrics.largest_unflagged_error_ns)
    if run.estimates[label].usable is None:
        return text + f"It marks no satellite unusable, so errors of up to {largest} pass unflagged."
    return text + f"Its largest error on a satellite that it calls usable is {largest}."


def _part(part: str, name: str) -> str:
    return f"every {part}" if name == ALL else f"{part} {name}"


def _size(step_ns: float, ramp_ns_per_hour: float) -> str:
    sizes = [nanoseconds(step_ns)] * bool(step_ns or not ramp_ns_per_hour)
    return ", ".join(sizes + [f"{nanoseconds(ramp_ns_per_hour)} an hour"] * bool(ramp_ns_per_hour))


def _described(anomaly: Anomaly) -> str:
    size = _size(anomaly.step_ns or 0.0, anomaly.ramp_ns_per_hour or 0.0)
    until = f" to {anomaly.stop_hours:g}" * bool(np.isfinite(anomaly.stop_hours))
    return f"{anomaly.subject}: {size}, from {anomaly.start_hours:g}{until} h"


def _anomaly_rows(run: Outcome, scores: dict[str, AlertScore]) -> list[list[str]]:
    rows = [["Anomaly", *(f"{label}: time to name the fault (s)" for label in scores)]]
    for index, anomaly in enumerate(run.truth.anomalies):
        delays_s = [score.time_to_alert_s[index] for score in scores.values()]
        rows.append([_described(anomaly), *("never" if each is None else f"{each:,.0f}" for each in delays_s)])
    return rows if len(rows) > 1 else []


def _suspects(alerts: tuple[Alert, ...]) -> str:
    names = [f"{_part(each.part, each.name)} ({_size(each.size_ns, each.ramp_ns_per_hour)})" for each in alerts]
    more = len(names) - _MOST_SUSPECTS
    text = " or ".join(names[:_MOST_SUSPECTS]) + f", or {more:,} more" * (more > 0)
    return text if alerts[0].certain else f"suspects {text}"


def _alert_rows(run: Outcome, scores: dict[str, AlertScore]) -> list[list[str]]:
    rows = [["Filter", "Alert", "Time (h)", "True"]]
    for label, score in scores.items():
        for notice in score.notices[:_MOST_NOTICES]:
            hours = significant(notice.alerts[0].epoch * run.scenario.step_s / 3600.0, 4)
            rows.append([label, _suspects(notice.alerts), hours, "yes" if notice.true else "NO"])
    return rows if len(rows) > 1 else []
