"""The standard integrity scores, which docs/integrity.md defines, and the samples that count towards them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from estimator.estimates import Estimates
from estimator.filters.calibrating.protection import sigmas_for, tolerated_epochs
from estimator.observations import Observations
from estimator.support.arrays import Flags, Floats, Ints
from igps_sim.scenario.faults import Integrity
from igps_sim.scenario.schema import Scenario
from igps_sim.scoring.errors import errors_of
from igps_sim.simulation.world import Truth
from igps_sim.users.broadcast import broadcast_level_ns, broadcast_usable
from igps_sim.users.timing import Service


@dataclass(frozen=True)
class Protected:
    """The judged error beside its protection level. Every score and the Stanford diagram come from this.

    The arrays are (epoch, satellite or receiver), and begin at the epoch `first`. An epoch stands for the step that
    follows it, so an error at n epochs in a row has lasted n × step_s.
    """

    error_ns: Floats
    level_ns: Floats
    usable: Flags
    first: int
    first_scored: int  # it is later than `first` if an anomaly begins during settling
    step_s: float
    target: Integrity

    @property
    def available(self) -> Flags:
        return self.usable & (self.level_ns < self.target.alert_limit_ns)

    @property
    def misleading(self) -> Flags:
        return self.usable & (np.abs(self.error_ns) > self.level_ns)

    @property
    def hazardous(self) -> Flags:
        return self.available & (np.abs(self.error_ns) > self.target.alert_limit_ns)

    def events(self) -> Ints:
        """The number, from 1, of the misleading event that each sample belongs to, and otherwise 0."""
        numbers, lengths = _runs(self.misleading)
        lasting = lengths > tolerated_epochs(self.target.time_to_alert_s, self.step_s)
        return np.append(0, np.cumsum(lasting) * lasting)[numbers]

    def scores(self) -> dict[str, Any]:
        """The standard scores, under the names of their metrics."""
        events, scored = self.events(), slice(self.first_scored - self.first, None)
        levels_ns = self.level_ns[scored][self.usable[scored]]
        return {
            "misleading_events": int(events.max()),
            "hazardous_events": int(np.count_nonzero(np.unique(events[self.hazardous]))),
            "availability": float(self.available[scored].mean()),
            "time_to_warn_s": float(_runs(self.hazardous)[1].max(initial=0) * self.step_s),
            **({"median_protection_ns": float(np.median(levels_ns))} if len(levels_ns) else {}),
        }

    def over_level(self) -> Floats:
        """The error as a multiple of its level, or zero where the satellite is unusable."""
        return np.where(self.usable, self.error_ns / self.level_ns, 0.0)


def _runs(flags: Flags) -> tuple[Ints, Ints]:
    """Numbers each unbroken run of epochs from 1, with 0 between runs, and gives the length of each run."""
    starts = flags & np.diff(flags, axis=0, prepend=False)
    numbers = np.where(flags, np.cumsum(starts.T).reshape(starts.T.shape).T, 0)
    return numbers, np.bincount(numbers.ravel())[1:]


def protected_error(
    scenario: Scenario,
    observations: Observations,
    truth: Truth,
    estimates: Estimates,
    real_time: bool,
    service: Service,
) -> Protected | None:
    """Carries the filter's level to the judged error, or returns None if the filter has no such error.

    If the scenario has no `integrity` section, the defaults of that section apply.
    """
    target, kind = scenario.integrity or Integrity(), str(scenario.requirement_on)
    judged = errors_of(scenario, truth, estimates, real_time, service).get(kind)
    if judged is None:
        return None
    sigmas = sigmas_for(target.risk_per_hour, scenario.step_s)
    level_ns = sigmas * estimates.sigma_ns if estimates.protection_ns is None else estimates.protection_ns
    usable = usable_satellites(estimates)
    if kind in ("broadcast", "user_time"):
        unmeasured = unmeasured_epochs(observations)
        level_ns = broadcast_level_ns(scenario, target, observations, estimates, level_ns, unmeasured)
        usable = broadcast_usable(scenario, estimates)
    if kind == "user_time":
        receivers = service.receivers.values()
        level_ns = np.column_stack([each.protection_ns(level_ns, sigmas, scenario.step_s) for each in receivers])
        usable = np.isfinite(level_ns)
    if kind == "between_satellites":
        # The error is (1 − 1/n) eᵢ − Σ eⱼ / n, over the other satellites. This bounds it whatever their correlation.
        level_ns = level_ns * (1.0 - 2.0 / level_ns.shape[1]) + level_ns.mean(axis=1, keepdims=True)
        level_ns = np.maximum(level_ns, np.finfo(float).tiny)  # a lone satellite has no such error
    if kind == "steered":
        # The user applies no correction, so the filter's whole estimate of the clocks that it steers counts as error.
        level_ns = level_ns + np.abs(estimates.bias_ns + (judged.whole_ns - truth.signal_ns))
    first = first_watched_epoch(scenario, truth, judged.first_scored)
    error_ns = judged.whole_ns[first:]
    return Protected(error_ns, level_ns[first:], usable[first:], first, judged.first_scored, scenario.step_s, target)


def usable_satellites(estimates: Estimates) -> Flags:
    """(epoch, satellite) the filter's flags. If it gives none, every satellite is usable."""
    return np.ones(estimates.bias_ns.shape, bool) if estimates.usable is None else estimates.usable


def first_watched_epoch(scenario: Scenario, truth: Truth, first_scored: int) -> int:
    """The first scored epoch, or the start of an anomaly if that is sooner, so that settling cannot hide a fault."""
    return min([first_scored, *(math.ceil(each.start_hours * 3600.0 / scenario.step_s) for each in truth.anomalies)])


def measured_satellites(observations: Observations, truth: Truth | None = None) -> Flags:
    """(epoch, satellite) where a crosslink or the satellite's own receiver measured its clock.

    Given `truth`, a sample that was taken before its epoch does not count if the clock stepped in between.
    """
    links = observations.crosslinks
    onboard = observations.onboard
    have = np.isfinite(links.offset_ns.T)
    if truth is not None and links.age_s is not None:
        for satellite, instant_s in _true_steps(observations, truth):
            epoch = int(np.searchsorted(observations.time_s, instant_s))
            own = (links.satellite_a == satellite) | (links.satellite_b == satellite)
            have[own, epoch] &= epoch * observations.step_s - links.age_s[epoch, own] >= instant_s
    measured = np.zeros((len(observations.satellites), len(links.offset_ns)), bool)
    for a, b, epochs in zip(links.satellite_a, links.satellite_b, have, strict=True):
        measured[a] |= epochs
        measured[b] |= epochs
    if onboard is not None:
        measured[onboard.satellite] |= np.isfinite(onboard.offset_ns.T)
    return measured.T


def unmeasured_epochs(observations: Observations) -> Ints:
    """(epoch, satellite) for how many epochs a step of the clock could have escaped the links and its own receiver.

    A sample that was taken between two epochs misses a step that comes after it, which adds one epoch.
    """
    epoch = np.arange(len(observations.time_s))[:, None]
    latest = np.maximum.accumulate(np.where(measured_satellites(observations), epoch, -1))
    return epoch - latest + (observations.crosslinks.age_s is not None)


def _true_steps(observations: Observations, truth: Truth) -> Iterator[tuple[int, float]]:
    """The satellite and the time of every true step of a clock."""
    yield from zip(truth.adjustments.satellite.tolist(), truth.adjustments.time_s.tolist(), strict=True)
    for anomaly in truth.anomalies:
        for instant_s in (anomaly.start_hours * 3600.0, anomaly.stop_hours * 3600.0):
            if anomaly.part == "clock" and instant_s <= observations.time_s[-1]:
                yield from (
                    (index, instant_s) for index, sv in enumerate(observations.satellites) if anomaly.sv in (None, sv)
                )
