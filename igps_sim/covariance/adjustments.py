"""Commanded adjustments in the covariance analysis. Their times are known and their sizes are unknown.

The simulator adjusts each clock towards true time, which no operator has. The analysis therefore takes no information
from the value that an adjustment leaves.

The recursion follows one random timetable of adjustments. A step that has not yet been measured can dominate the
error, and whether one occurs is chance. So the unmeasured steps of that timetable are subtracted from the result, and
their mean over all timetables is added. The same is done for the phase error that their frequency steps accumulate.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from estimator.support.arrays import Flags, Floats, Ints
from estimator.support.compiled import kernel
from igps_sim.clocks.satellites import AppliedAdjustments, simulate_clocks
from igps_sim.covariance.downlinks import NormalPoints
from igps_sim.covariance.links import Means
from igps_sim.covariance.system import NO_STATE, ErrorSource, Nodes, System
from igps_sim.geometry.availability import Availability
from igps_sim.geometry.layout import Geometry
from igps_sim.scenario.clocks import Clocks
from igps_sim.scenario.inputs import Inputs
from igps_sim.streams import Streams

_SEED = 0  # fixed, so that the bound does not depend on the scenario's seed
_STEPS_WANTED = 2000  # their mean square is then good to 3 %
_MOST_TIMETABLES = 64
_SPANS = 8  # the run is divided into these, and the mean square of the steps is computed for each
_LEAST_VARIANCE_NS2 = 1e-12


class Timetable(NamedTuple):
    """One draw of the adjustments, with their statistics over all draws. It does not depend on the nodes."""

    satellite: Ints  # (step,), as are the next three
    epoch: Ints
    step_ns2: Floats  # the mean square of steps like this one
    rate_ns2_per_s2: Floats  # and of their changes of rate
    arriving_ns2: Floats  # (satellite, span) the mean over all timetables of the variance that steps add in an epoch
    arriving_ns2_per_s2: Floats  # (satellite, epoch) and that their changes of rate add
    measured: Flags  # (satellite, epoch) by a link or a receiver


def timetable_of(
    clocks: Clocks, kinds: list[list[int]], geometry: Geometry, available: Availability, inputs: Inputs
) -> Timetable:
    """Draws a timetable. The sizes of the steps are averaged over each kind of clock.

    A clock's first step removes its initial bias and frequency and may be far larger, so first steps are kept apart.
    """

    def draw(number: int) -> AppliedAdjustments:
        steps = simulate_clocks(clocks, geometry, inputs, Streams(_SEED, number)).adjustments
        if not (settings := clocks.adjustments).told:
            return steps
        # Of a logged adjustment, only the execution error is unknown. Only the squares of these sizes are used.
        ones = np.ones(len(steps.epoch))
        rate_ns_per_s = 1e9 * settings.execution_error_frequency
        return replace(steps, size_ns=settings.execution_error_ns * ones, rate_ns_per_s=rate_ns_per_s * ones)

    measured = _measured_epochs(geometry, available)
    drawn = [draw(0)]
    if clocks.adjustments.enabled and not measured.all():  # only then do sizes matter much
        wanted = -(-_STEPS_WANTED // max(len(drawn[0].epoch), 1))
        drawn += map(draw, range(1, min(wanted, _MOST_TIMETABLES)))
    kind_of = np.empty(len(measured), np.int64)
    for kind, members in enumerate(kinds):
        kind_of[members] = kind
    group = np.concatenate([2 * kind_of[each.satellite] + (np.diff(each.satellite, prepend=-1) == 0) for each in drawn])
    own_group = group[: len(drawn[0].epoch)]

    def mean_square(values: list[Floats]) -> Floats:
        return np.bincount(group, np.concatenate(values) ** 2)[own_group] / np.bincount(group)[own_group]

    span = _spans(len(geometry.time_s))
    sums_ns2 = np.zeros((len(kinds), _SPANS))
    rates_ns2_per_s2 = np.zeros((len(kinds), len(span)))
    for each in drawn:
        np.add.at(rates_ns2_per_s2, (kind_of[each.satellite], each.epoch), each.rate_ns_per_s**2)
        np.add.at(sums_ns2, (kind_of[each.satellite], span[each.epoch]), each.size_ns**2)
    clocks_drawn = len(drawn) * np.bincount(kind_of)[:, None]
    epochs_in_span = np.maximum(np.bincount(span, minlength=_SPANS), 1)
    return Timetable(
        satellite=drawn[0].satellite,
        epoch=drawn[0].epoch,
        step_ns2=mean_square([each.size_ns for each in drawn]),
        rate_ns2_per_s2=mean_square([each.rate_ns_per_s for each in drawn]),
        arriving_ns2=(sums_ns2 / clocks_drawn / epochs_in_span)[kind_of],
        arriving_ns2_per_s2=(rates_ns2_per_s2 / clocks_drawn)[kind_of],
        measured=measured,
    )


class Steps:
    """The steps of a timetable, assigned to nodes."""

    def __init__(self, timetable: Timetable, nodes: Nodes, means: list[Means]) -> None:
        self._timetable = timetable
        self._nodes = nodes
        node = np.searchsorted(nodes.epoch, timetable.epoch)
        within = node < len(nodes)
        self._node = node[within]
        self._satellite = timetable.satellite[within]
        self._step_ns2 = timetable.step_ns2[within]
        self._rate_ns2_per_s2 = timetable.rate_ns2_per_s2[within]
        self._information = _information_of_one_epoch(means, len(timetable.measured), len(nodes))

    def add_to(self, system: System, phase: Ints) -> None:
        """A step on a tracked clock is measured at once, and not a node later, when the clock's noise would blur it.

        With I the information of one epoch's samples, that leaves s² / (1 + s² I) of a step's variance s².
        """
        before = self._information[self._satellite, self._node - 1]
        after = self._information[self._satellite, self._node]
        at_once = np.minimum(before, after) if self._nodes.stride > 1 else 0.0
        left_ns2 = self._step_ns2 / (1.0 + self._step_ns2 * at_once)
        system.add_variance(ErrorSource.ADJUSTMENTS, self._node, phase[self._satellite], left_ns2)
        system.add_variance(ErrorSource.ADJUSTMENTS, self._node, phase[self._satellite] + 1, self._rate_ns2_per_s2)

    def correction_ns2(self, passes: list[NormalPoints], noise_ns: float) -> Floats:
        """The correction to the mean variance, (node,): the expected unmeasured steps minus those of this timetable."""
        if self._timetable.measured.all() or not self._timetable.arriving_ns2.any():
            return np.zeros(len(self._nodes))
        downlink_s = self._downlink_s(passes)
        by_epoch_ns2 = self._expected_ns2(downlink_s, noise_ns) + self._rate_correction_ns2(downlink_s)
        by_node_ns2 = self._nodes.sums(by_epoch_ns2) / self._nodes.sums(np.ones(self._nodes.epochs))
        return by_node_ns2 - self._in_timetable_ns2(passes)

    def _downlink_s(self, passes: list[NormalPoints]) -> Floats:
        """The seconds of downlink samples since the previous epoch, as (satellite, epoch)."""
        downlink_s = np.zeros(self._timetable.measured.shape)
        for points in passes:
            first = np.ceil((points.middle_s - (points.samples - 1) / 2.0) / self._nodes.step_s).astype(int)
            stop = np.ceil((points.middle_s + (points.samples - 1) / 2.0) / self._nodes.step_s).astype(int) + 1
            for index, satellite in enumerate(points.satellite):
                downlink_s[satellite, first[index] : stop[index]] += points.samples[index] / (
                    stop[index] - first[index]
                )
        return downlink_s

    def _expected_ns2(self, downlink_s: Floats, noise_ns: float) -> Floats:
        """The expected variance of unmeasured steps, (epoch,). A pass measures a step as its noise averages out."""
        timetable = self._timetable
        typical_ns2 = timetable.step_ns2.mean() if len(timetable.step_ns2) else 0.0
        kept = ~timetable.measured / (1.0 + typical_ns2 * downlink_s / max(noise_ns**2, _LEAST_VARIANCE_NS2))
        kept[:, 1:][(downlink_s[:, :-1] > 0.0) & (downlink_s[:, 1:] == 0.0)] = (
            0.0  # the nodes' own result holds from here
        )
        return _unmeasured_ns2(timetable.arriving_ns2[:, _spans(self._nodes.epochs)], kept)

    def _rate_correction_ns2(self, downlink_s: Floats) -> Floats:
        """The phase variance from unmeasured frequency steps, (epoch,): the mean minus that of this timetable."""
        timetable = self._timetable
        surplus = timetable.arriving_ns2_per_s2.copy()
        np.subtract.at(surplus, (timetable.satellite, timetable.epoch), timetable.rate_ns2_per_s2)
        return _accumulated_ns2(surplus * self._nodes.step_s**2, timetable.measured | (downlink_s > 0.0))

    def _in_timetable_ns2(self, passes: list[NormalPoints]) -> Floats:
        seen = self._information > 0.0  # (satellite, node), as is the next
        seen_after = np.zeros_like(seen)
        for points in passes:
            node, before = self._nodes.place(points.middle_s)
            seen[points.satellite[before], node[before]] = True
            seen_after[points.satellite[~before], node[~before]] = True
        arriving_ns2 = np.zeros(seen.shape)
        np.add.at(arriving_ns2, (self._satellite, self._node), self._step_ns2)
        unmeasured_ns2 = np.zeros(len(seen))
        mean_ns2 = np.empty(len(self._nodes))
        for index in range(len(mean_ns2)):
            unmeasured_ns2 = (unmeasured_ns2 + arriving_ns2[:, index]) * ~seen[:, index]
            mean_ns2[index] = unmeasured_ns2.mean()
            unmeasured_ns2 *= ~seen_after[:, index]
        return mean_ns2


def _spans(epochs: int) -> Ints:
    """The span to which each epoch belongs."""
    return np.arange(epochs) * _SPANS // epochs


@kernel
def _unmeasured_ns2(arriving_ns2: Floats, kept: Floats) -> Floats:
    """(epoch,) the mean over satellites of vₖ = (vₖ₋₁ + arrivingₖ) keptₖ. Both arguments are (satellite, epoch)."""
    mean_ns2 = np.zeros(kept.shape[1])
    for satellite in range(len(kept)):
        own_ns2 = 0.0
        for epoch in range(1, len(mean_ns2)):
            own_ns2 = (own_ns2 + arriving_ns2[satellite, epoch]) * kept[satellite, epoch]
            mean_ns2[epoch] += own_ns2 / len(kept)
    return mean_ns2


@kernel
def _accumulated_ns2(arriving: Floats, seen: Flags) -> Floats:
    """(epoch,) the mean over satellites of Σ aⱼ (k − j)², over the epochs j since the satellite was last seen.

    `arriving` (a) is the variance of the frequency steps, in ns² per epoch². Both arguments are (satellite, epoch).
    """
    mean_ns2 = np.zeros(seen.shape[1])
    for satellite in range(len(seen)):
        phase = cross = rate = 0.0  # the sums of a (k − j)², a (k − j) and a
        for epoch in range(1, len(mean_ns2)):
            phase += 2.0 * cross + rate
            cross += rate
            rate += arriving[satellite, epoch]
            if seen[satellite, epoch]:
                phase = cross = rate = 0.0
            mean_ns2[epoch] += phase / len(seen)
    return mean_ns2


def _information_of_one_epoch(means: list[Means], satellites: int, nodes: int) -> Floats:
    """(satellite, node) Σ 1/σ² over one sample of each of its links and its receiver."""
    information = np.zeros((satellites, nodes))
    for each in means:
        for end in (each.satellite, each.other):
            weight = (end != NO_STATE) / np.maximum(each.variance_ns2, _LEAST_VARIANCE_NS2)
            np.add.at(information, (end, each.node), weight)
    return information


def _measured_epochs(geometry: Geometry, available: Availability) -> Flags:
    """Whether a link or a receiver measures each (satellite, epoch). Epoch 0 counts, because no step precedes it."""
    measured = np.zeros((len(geometry.satellites), len(geometry.time_s)), bool)
    for end in (geometry.topology.satellite_a, geometry.topology.satellite_b):
        for satellite, at_turns in zip(end, available.link_measured, strict=True):
            measured[satellite] |= at_turns
    measured[available.receivers] |= available.receiver_gnss
    measured[:, 0] = True
    return measured
