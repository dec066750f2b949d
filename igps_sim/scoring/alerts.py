"""Scoring of a filter's detections: the commanded adjustments that it found, and the alerts that it raised."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from estimator.estimates import ALL, Alert, Step
from estimator.observations import Observations
from estimator.support.arrays import Flags, Floats
from igps_sim.clocks.satellites import AppliedAdjustments
from igps_sim.scenario.faults import Anomaly

# --- How well a filter handled the commanded adjustments.


WINDOW_EPOCHS = 3


def step_errors_ns(bias_ns: Floats, adjustments: AppliedAdjustments, first_epoch: int) -> Floats:
    """The estimate's change from the last epoch before each adjustment to the third after, minus the step."""
    scored = (adjustments.epoch >= first_epoch) & (adjustments.epoch + WINDOW_EPOCHS <= len(bias_ns))
    epoch = adjustments.epoch[scored]
    satellite = adjustments.satellite[scored]
    return bias_ns[epoch + WINDOW_EPOCHS - 1, satellite] - bias_ns[epoch - 1, satellite] - adjustments.size_ns[scored]


def is_report_of(report: Step, epoch: int, size_ns: float) -> bool:
    """Whether a reported step matches a true one. A late report matches if it has about the right size."""
    prompt = report.epoch - epoch < WINDOW_EPOCHS
    return report.epoch >= epoch and (prompt or abs(report.size_ns - size_ns) < 0.5 * abs(size_ns))


def sort_reports(reports: Sequence[Step], adjustments: AppliedAdjustments) -> tuple[Flags, list[Step]]:
    """Returns which adjustments were reported within three epochs, and the reports that match no adjustment."""
    detected = np.zeros(len(adjustments.epoch), bool)
    unreported = defaultdict(list)
    for index, satellite in enumerate(adjustments.satellite.tolist()):
        unreported[satellite].append(index)
    epochs = adjustments.epoch.tolist()
    unexplained = []
    for report in reports:
        earlier = [index for index in unreported[report.satellite] if epochs[index] <= report.epoch]
        if earlier and is_report_of(report, epochs[earlier[-1]], adjustments.size_ns[earlier[-1]]):
            detected[earlier[-1]] = report.epoch - epochs[earlier[-1]] < WINDOW_EPOCHS
            unreported[report.satellite].remove(earlier[-1])
        else:
            unexplained.append(report)
    return detected, unexplained


# --- Which of a filter's alerts are true, and how long each anomaly went without one.


Part = tuple[str, frozenset[str]]  # a component: its kind, and its name or the two ends of a link


class Notice(NamedTuple):
    """One certain alert, or all the suspects that were named at one epoch."""

    alerts: tuple[Alert, ...]
    true: bool


class AlertScore(NamedTuple):
    notices: list[Notice]
    time_to_alert_s: list[float | None]  # for each anomaly; None if it was never alerted
    false_steps: list[Step]  # those of `steps` that no anomaly explains either


def score_alerts(
    anomalies: Sequence[Anomaly], alerts: Sequence[Alert], steps: Sequence[Step], observations: Observations
) -> AlertScore:
    """Matches alerts with anomalies. `steps` are the reported steps that no adjustment explains.

    An alert is true if every component that it names has begun to fail. The end of a fault is a change too, and the
    filter may detect it late. After an anomaly has ended, alerts therefore count as true up to the first certain one.
    """
    time_s = observations.time_s
    faulty = [_parts(each.part, each.names, observations) for each in anomalies]
    alerted_s: list[list[float]] = [[] for _ in anomalies]
    notices = []
    for group in _groups(alerts):
        now_s = float(time_s[group[0].epoch])
        begun = [index for index, each in enumerate(anomalies) if each.start_hours * 3600.0 <= now_s]
        failing = set().union(*(faulty[index] for index in begun))
        named = [_parts(each.part, _names(each), observations) for each in group]
        correct = set().union(*(parts for parts in named if parts <= failing))
        notices.append(Notice(group, bool(correct)))
        for index in begun:
            if correct & faulty[index]:
                alerted_s[index].append(now_s)
            if group[0].certain and now_s >= anomalies[index].stop_hours * 3600.0:
                faulty[index] -= correct
    false_steps = list(steps)
    for anomaly, own_s in zip(anomalies, alerted_s, strict=True):
        for step in list(_steps_of(anomaly, false_steps, observations)):
            false_steps.remove(step)
            own_s.append(float(time_s[step.epoch]))
    delays_s = [
        min(own_s) - anomaly.start_hours * 3600.0 if own_s else None
        for anomaly, own_s in zip(anomalies, alerted_s, strict=True)
    ]
    return AlertScore(notices, delays_s, false_steps)


def _groups(alerts: Sequence[Alert]) -> Iterator[tuple[Alert, ...]]:
    for _, together in itertools.groupby(sorted(alerts, key=lambda each: each.epoch), lambda each: each.epoch):
        at_epoch = list(together)
        if suspects := tuple(each for each in at_epoch if not each.certain):
            yield suspects
        yield from ((each,) for each in at_epoch if each.certain)


def _names(alert: Alert) -> tuple[str, ...]:
    if alert.name == ALL:
        return ()
    return tuple(alert.name.split("-")) if alert.part == "link" else (alert.name,)


def _parts(kind: str, names: tuple[str, ...], observations: Observations) -> set[Part]:
    """The component with this name, or all components of the kind if there is no name."""
    if names:
        return {(kind, frozenset(names))}
    return {(kind, frozenset(keys.values())) for keys in components_of(kind, observations)}


def components_of(part: str, observations: Observations) -> list[dict[str, str]]:
    """The components of this kind, each as the keys that name it in an anomaly."""
    svs, links = observations.satellites, observations.crosslinks
    if part == "station":
        return [{"station": name} for name in observations.stations]
    if part == "link":
        ends = {
            tuple(sorted(pair)) for pair in zip(links.satellite_a.tolist(), links.satellite_b.tolist(), strict=True)
        }
        return [{"sv_a": svs[a], "sv_b": svs[b]} for a, b in sorted(ends)]
    if part == "receiver":
        return [{"sv": svs[index]} for index in observations.onboard.satellite] if observations.onboard else []
    return [{"sv": sv} for sv in svs]


def _steps_of(anomaly: Anomaly, steps: Sequence[Step], observations: Observations) -> Iterator[Step]:
    """The reported steps that a clock's anomaly explains: one for each jump, and any while it ramps."""
    if anomaly.part != "clock":
        return
    time_s = observations.time_s
    jumps = _jumps(anomaly, time_s)
    reported: set[tuple[int, int]] = set()
    for step in steps:
        if anomaly.sv not in (None, observations.satellites[step.satellite]):
            continue
        fitting = {(step.satellite, epoch) for epoch, size_ns in jumps if is_report_of(step, epoch, size_ns)} - reported
        if fitting:
            reported.add(max(fitting))
        if fitting or (anomaly.ramp_ns_per_hour and anomaly.covers(time_s[step.epoch])):
            yield step


def _jumps(anomaly: Anomaly, time_s: Floats) -> list[tuple[int, float]]:
    """The first epoch after the anomaly starts and the first after it ends, each with the size of the jump."""
    jumps = [(anomaly.start_hours, anomaly.step_ns or 0.0)]
    if anomaly.duration_hours is not None:
        reached_ns = (anomaly.step_ns or 0.0) + (anomaly.ramp_ns_per_hour or 0.0) * anomaly.duration_hours
        jumps.append((anomaly.stop_hours, -reached_ns))
    return [(int(np.searchsorted(time_s, hours * 3600.0)), size_ns) for hours, size_ns in jumps]
