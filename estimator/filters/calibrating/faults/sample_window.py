"""The test over a window of samples: why did these channels fail their gates?

The candidates are a step of a clock at the time of any of its samples, a shift of a channel, and an outlier. Their
signatures are run through each channel's monitor, as its samples were, and the channels are taken as independent.
Until it is decided, the failing samples stay out, and the estimates allow for every conceivable hypothesis.
"""

import statistics
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from estimator.filters.calibrating.fast import monitor
from estimator.filters.calibrating.fast.monitor import FAILED, GATE_SIGMAS, WINDOW, Monitor, Watch
from estimator.filters.calibrating.faults import replay
from estimator.filters.calibrating.faults.findings import doubts_ns2
from estimator.filters.calibrating.faults.hypotheses import (
    CONCEIVABLE,
    SURE,
    SUSPECT,
    Evidence,
    Posterior,
    Priors,
    weigh,
)
from estimator.filters.calibrating.faults.lone_outliers import needing_the_test
from estimator.filters.calibrating.faults.parts import EVERY, Finding, Part, code_of
from estimator.filters.calibrating.faults.sample_candidates import USUAL_SIGMAS, Failing, Scope, candidates_of
from estimator.filters.calibrating.model.samples import SYSTEM_TIME, Kind, epoch_of
from estimator.support.arrays import Flags, Floats, Ints

_PATIENCE = 3  # samples after a failure, beyond which waiting teaches nothing
_LIKELY = 0.5
_FOLLOWED = 0.8  # the probability from which an estimate follows a step that is not yet decided
_MOST_FAILING_LINKS = 48  # in one case. Beyond it the model is at fault, and not a few parts.
_REUSED = 4.0  # a size comes from samples that are about to be used again, so its variance is raised by this


@dataclass
class Decision:
    """Arrays are by satellite, and are for what is still open."""

    shift_ns: Floats
    variance_ns2: Floats
    doubt_ns2: Floats  # as in findings.doubts_ns2
    faults: list[tuple] = field(default_factory=list)  # of FAULT
    findings: list[Finding] = field(default_factory=list)
    restless: list[int] = field(default_factory=list)  # clocks that are noisier than was thought


class Situation(NamedTuple):
    epoch: int
    step_s: float
    figures: np.ndarray  # (satellite,)
    seen: Floats  # (satellite,) the last time at which a downlink would have shown a step
    samples: np.ndarray  # those that the slow stage has not yet taken
    first_serial: int  # of these


class Around:
    """By satellite or SYSTEM_TIME, each of its channels that has a line, and the far end."""

    def __init__(self, channels: np.ndarray) -> None:
        lined = np.flatnonzero((channels["entries"] > 0) & (channels["probation"] == 0))
        a = channels["a"][lined]
        b = channels["b"][lined]
        ways = np.concatenate([[a, lined, b], [b, lined, a]], axis=1)
        self._ends, self._channels, self._far = ways[:, ways[0].argsort()].tolist()

    def __getitem__(self, end: int) -> Iterator[tuple[int, int]]:
        own = self._places(end)
        return zip(self._channels[own], self._far[own], strict=True)

    def channels(self, end: int) -> set[int]:
        return set(self._channels[self._places(end)])

    def _places(self, end: int) -> slice:
        return slice(bisect_left(self._ends, end), bisect_right(self._ends, end))


def decide(watcher: Monitor, situation: Situation) -> Decision:
    decision = Decision(*np.zeros((3, len(watcher.watched))))
    around = Around(watcher.channels)
    cases = _cases(watcher, around, np.flatnonzero(needing_the_test(watcher.watch())).tolist())
    while cases:
        given_up = len(decision.restless)
        left = _Case(watcher, situation, *cases.pop(), around).decide(decision)
        if len(decision.restless) > given_up:
            around = Around(watcher.channels)
        # Cases share channels at their edges, so one may have settled a failure of the next.
        left += [each for failing, _ in cases for each in failing if watcher.channels["failing"][each]]
        cases = _cases(watcher, around, left)
    return decision


def _cases(watcher: Monitor, around: Around, wanted: list[int]) -> list[tuple[list[int], set[int]]]:
    """Failing channels that bear on each other, and the clocks that may be to blame.

    Those are their ends. A neighbour that stepped alike would hide the step from the link between them, so the
    neighbours count too, unless two of them have since vouched for that end.
    """
    channels = watcher.channels
    cases: list[tuple[list[int], set[int]]] = []
    for channel in dict.fromkeys(wanted):
        own = watcher.window[channel, : channels["entries"][channel]]
        since = own["time"][own["status"] == FAILED].min()
        failing = [channel]
        clocks = {int(channels["a"][channel]), int(channels["b"][channel])}
        for end in clocks - {SYSTEM_TIME}:
            vouching = {far for each, far in around[end] if each != channel and channels["last_time"][each] >= since}
            if len(vouching) < 2:
                clocks |= {far for each, far in around[end] if far != SYSTEM_TIME and not channels["failing"][each]}
        for case in [case for case in cases if case[1] & clocks]:
            cases.remove(case)
            failing += case[0]
            clocks |= case[1]
        cases.append((sorted(failing), clocks))
    return cases


class _Suspect(NamedTuple):
    """One event in one part, whatever its exact onset."""

    candidates: Flags
    probability: float
    channels: set[int]


def _events(codes: Ints, onsets: Floats, weighty: Flags, interval: int) -> Flags:
    """(event, candidate). A part may step twice: `weighty` onsets over an interval apart are different events."""
    own = np.flatnonzero(weighty)
    if not len(own):
        return np.zeros((0, len(codes)), bool)
    own = own[np.lexsort([onsets[own], codes[own]])]
    event = np.zeros(len(own), int)
    event[1:] = ((codes[own[1:]] != codes[own[:-1]]) | (onsets[own[1:]] - onsets[own[:-1]] > interval)).cumsum()
    apart = np.where(codes[own, None] == codes, np.abs(onsets[own, None] - onsets), np.inf)
    return (event[apart.argmin(axis=0)] == np.arange(event[-1] + 1)[:, None]) & np.isfinite(apart.min(axis=0))


class _Case:
    def __init__(self, watcher: Monitor, situation: Situation, failing: list[int], clocks: set[int], around: Around):
        self._watcher = watcher
        self._watch: Watch = watcher.watch()
        self._situation = situation
        self._around = around
        channels = watcher.channels
        numbers = np.array(sorted(set().union(*map(around.channels, clocks))))
        # Lone outliers too.
        self._failing = {each: Failing.of(watcher, each) for each in numbers[channels["failing"][numbers] > 0].tolist()}
        usual_interval = int(statistics.median(channels["interval"][numbers].tolist()))
        self._scope = Scope(
            channels=numbers,
            clocks=np.array(sorted(clocks - {SYSTEM_TIME})),
            first=min(own.first for own in self._failing.values()),
            last=max(own.last for own in self._failing.values()),
            interval=max(usual_interval, int(channels["interval"][failing].min()), 1),
        )

    def decide(self, decision: Decision) -> list[int]:
        """Returns the failing channels that must be weighed again, now that part of the case has been decided."""
        kinds = self._watcher.channels["kind"][list(self._failing)]
        if np.sum(kinds <= Kind.CROSS_PLANE) > _MOST_FAILING_LINKS:
            self._give_up(decision)
            return []
        situation = self._situation
        candidates = candidates_of(
            self._watcher, self._scope, self._failing, situation.figures, situation.seen, situation.step_s
        )
        evidence = Evidence(*replay.evidence(self._watch, self._scope.channels, candidates))
        unsized = candidates["step_ns2"] == 0.0
        candidates["step_ns2"][unsized] = USUAL_SIGMAS**2 / np.maximum(
            evidence.information.diagonal()[::2][unsized], 1e-30
        )
        codes = code_of(
            candidates["part"], np.where(candidates["part"] == Part.POINT, candidates["serial"], candidates["member"])
        )
        variances = np.column_stack([candidates["step_ns2"], candidates["ramp_ns2"]])
        posterior = weigh(evidence, Priors(codes, np.log(candidates["odds"]), variances))

        # A fault too small to stand out from the noise is not worth waiting for.
        probability = posterior.of_each
        weighty = (probability > _LIKELY) | ((probability > CONCEIVABLE / 10.0) & posterior.clear(GATE_SIGMAS))
        events = _events(codes, candidates["onset"], weighty, self._scope.interval)
        first = events.argmax(axis=1)
        reaches = map(self._reach, candidates["part"][first].tolist(), candidates["member"][first].tolist())
        suspects = list(map(_Suspect, events, posterior.of_any(events).tolist(), reaches))
        waiting = self._waiting(suspects)
        settled = [each for each in suspects if each.probability > SUSPECT and not each.channels & waiting]
        if waiting >= set(self._failing):
            self._leave_open(decision, candidates, posterior)
            return []
        self._commit(decision, candidates, posterior, settled, waiting)
        return sorted(waiting & set(self._failing))

    def _reach(self, part: int, member: int) -> set[int]:
        """The channels that a fault shows in."""
        if member == EVERY or part == Part.CLOCK:
            return self._around.channels(member)  # EVERY is SYSTEM_TIME
        return {member}

    def _waiting(self, suspects: list[_Suspect]) -> set[int]:
        """The channels of undecided suspects, and of all that share one with them, unless their time has run out."""
        bound: list[tuple[set[int], bool]] = []
        for suspect in suspects:
            channels = set(suspect.channels)
            undecided = CONCEIVABLE < suspect.probability < 1.0 - CONCEIVABLE
            if undecided or suspect.probability > _LIKELY:
                for other in [other for other in bound if other[0] & channels]:
                    bound.remove(other)
                    channels |= other[0]
                    undecided |= other[1]
                bound.append((channels, undecided))
        return {
            each for channels, undecided in bound if undecided and not self._out_of_time(channels) for each in channels
        }

    def _out_of_time(self, channels: set[int]) -> bool:
        for channel in channels & self._failing.keys():
            since = self._failing[channel].first
            later = np.count_nonzero(self._failing[channel].entries["time"] > since)
            if self._situation.epoch - since >= _PATIENCE * self._scope.interval or later >= WINDOW - 3:
                return True
        return False

    def _leave_open(self, decision: Decision, candidates: np.ndarray, posterior: Posterior) -> None:
        is_clock = candidates["part"] == Part.CLOCK
        everyone = np.any(is_clock & (candidates["member"] == EVERY))
        satellites = np.arange(len(decision.shift_ns)) if everyone else self._scope.clocks
        moves = is_clock & ((candidates["member"] == satellites[:, None]) | (candidates["member"] == EVERY))
        since = self._situation.epoch - candidates["onset"]
        means_ns, variances_ns2 = posterior.effects(np.stack([moves, moves * since], axis=2).reshape(len(moves), -1))
        stepped = posterior.holds_any(moves)
        likely = posterior.probability @ stepped > _FOLLOWED
        shift_ns = likely * means_ns[stepped.argmax(axis=0), np.arange(len(satellites))]
        decision.shift_ns[satellites] += shift_ns
        decision.variance_ns2[satellites] += posterior.probability @ ((means_ns - shift_ns) ** 2 + variances_ns2)
        decision.doubt_ns2[satellites] += doubts_ns2(posterior, means_ns, variances_ns2, shift_ns)

    def _commit(
        self,
        decision: Decision,
        candidates: np.ndarray,
        posterior: Posterior,
        settled: list[_Suspect],
        waiting: set[int],
    ) -> None:
        """Every suspect is set free, so later measurements can still put the blame right."""
        epoch = self._situation.epoch
        outliers = []
        jumps = []
        for alike, probability, _ in settled:
            hypothesis = int(posterior.holds[:, alike].any(axis=1).argmax())
            for index in np.flatnonzero(alike & posterior.holds[hypothesis]).tolist():
                part, member, after, onset, *_, serial = candidates[index].tolist()
                if part == Part.POINT:
                    outliers += [serial] * (probability > _LIKELY)
                    continue
                columns = slice(2 * index, 2 * index + 2)
                size_ns, ramp_ns = posterior.sizes[hypothesis, columns]
                variances = _REUSED * posterior.variances[hypothesis, columns]
                sure = probability > SURE
                # Where it is not known which part moved, neither is the size of any.
                variances[0] += (1.0 - probability) * size_ns**2 / max(probability, 1.0 - probability)
                ramp_ns2 = max(candidates["ramp_ns2"][index], variances[1] + _REUSED * ramp_ns**2)
                rivals = alike & (posterior.of_each > SUSPECT)
                after = min(after, candidates["after"][rivals].min(initial=after))
                step_ns = probability * size_ns
                decision.faults.append((part, member, after, onset, step_ns, variances[0], ramp_ns2))
                decision.findings.append(
                    Finding(epoch, Part(part), member, epoch_of(onset, self._situation.step_s), size_ns, 0.0, sure)
                )
                jumps.append((part, member, onset, step_ns, variances[0], probability * ramp_ns, variances[1]))
        situation = self._situation
        touched = np.array(jumps, replay.JUMP)
        blamed = np.array([*outliers, -1], np.int64)
        for channel in set(self._failing) - waiting:
            kind = self._watcher.channels["kind"][channel]
            for entry in self._failing[channel].failures():
                if entry["serial"] in outliers:
                    monitor.count_outlier(self._watcher.tally, kind, entry)
        numbers = self._scope.channels[[each not in waiting for each in self._scope.channels.tolist()]]
        replay.refilter(self._watch, numbers, touched, blamed, situation.samples, situation.first_serial)

    def _give_up(self, decision: Decision) -> None:
        """Every clock at a failing channel is set free, by as much as that channel was off."""
        channels = self._watcher.channels
        sizes_ns2: dict[int, float] = defaultdict(float)
        for channel, failing in self._failing.items():
            failures = failing.failures()
            for end in {channels["a"][channel], channels["b"][channel]} - {SYSTEM_TIME}:
                sizes_ns2[end] = max(sizes_ns2[end], np.max((failures["sample_ns"] - failures["value_ns"]) ** 2))
        for satellite, size_ns2 in sorted(sizes_ns2.items()):
            fault = Part.CLOCK, satellite, self._scope.first - self._scope.interval, self._scope.first, 0.0, size_ns2
            decision.faults.append((*fault, size_ns2 / self._scope.interval**2))
            decision.doubt_ns2[satellite] = np.inf
            decision.restless.append(satellite)
        self._watcher.restart(self._scope.channels)
