"""The fast stage: what happens at every epoch, compiled. It stops whenever there is a decision to make."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from estimator.estimates import UNTIED_NS
from estimator.filters.calibrating.fast import monitor, schedule, stability
from estimator.filters.calibrating.fast.follower import Follower, follow
from estimator.filters.calibrating.fast.monitor import WINDOW, Hint, Watch
from estimator.filters.calibrating.faults.lone_outliers import needing_the_test
from estimator.filters.calibrating.model.samples import CHANNEL_SAMPLE, DOWNLINK_SAMPLE, SYSTEM_TIME
from estimator.filters.calibrating.slow.prediction import Prediction
from estimator.support.arrays import Flags, Floats, Ints
from estimator.support.compiled import in_place, kernel

_LINKS_THAT_MISS_ALIKE = 3.0  # a satellite's other links miss the same motion of its clock between their samples
_DOUBT_SIGMAS = 3.0
_HIDDEN_STEP_ODDS = 1e-3
_NO_SAMPLES = np.zeros(0, CHANNEL_SAMPLE)
_NO_DOWNLINKS = np.zeros(0, DOWNLINK_SAMPLE)

OPEN = np.dtype([(name, "f8") for name in ("shift_ns", "variance_ns2", "doubt_ns2")])  # for a fault not yet decided


class Stop(IntEnum):
    NONE = 0  # it goes on while there are data
    FAILURE = 1  # the epoch is half done: its samples are gated, and some await an explanation
    BLOCK_END = 2
    REFERENCE_LOST = 3  # it ends the block too


class Done(IntEnum):
    """How much of an epoch has been done."""

    NOTHING = 0
    GATES = 1
    ALL = 2  # its estimates can still be written again


class Feed(NamedTuple):
    """Measurements for consecutive epochs, in order of epoch. Edges are (epoch + 1,), into the samples."""

    first_epoch: int
    samples: np.ndarray  # of channels; these also hold the earlier ones of the block
    edges: Ints
    first_serial: int
    downlinks: np.ndarray
    downlink_edges: Ints


class Plan(NamedTuple):
    """What holds throughout a block."""

    start: int
    longest: int
    step_s: float
    pass_s: float
    prediction: Prediction
    members: Ints  # (satellite,) of its linked group
    doubted: Flags  # (satellite,) by the test over blocks
    seen: Floats  # (satellite,) the last time at which a downlink would have shown a step
    unseen_terms: Floats  # from model.clock.unseen_step_terms
    steps_per_ns: Floats  # (satellite,) the chance of a step in an epoch, over its σ
    slack_ns2: Floats  # (channel,) noise that the slow stage would give a block of one epoch
    stations: np.ndarray  # of schedule.STATION


class Fast(NamedTuple):
    watch: Watch
    plan: Plan
    follower: Follower
    waiting: schedule.Waiting
    records: stability.Records
    steps: np.ndarray  # of FAULT: those of single clocks in this block
    open: np.ndarray  # (satellite,) of OPEN
    strayed_ns: Floats  # (epoch of the block, satellite) from the prediction, apart from steps
    reducible_ns2: Floats  # (satellite,) the part of its variance that a downlink could take off
    rejections: Ints  # (satellite,) room for monitor.count_rejections


class Output(NamedTuple):
    """(epoch of the feed, satellite), but for the last."""

    bias_ns: Floats
    variance_ns2: Floats
    rate_ns_per_s: Floats
    group_ns2: Floats
    usable: Flags
    nis: Floats


def blank_output(epochs: int, satellites: int) -> Output:
    bias_ns, variance_ns2, rate_ns_per_s, group_ns2 = np.zeros((4, epochs, satellites))
    usable = np.zeros((epochs, satellites), bool)
    return Output(bias_ns, variance_ns2, rate_ns_per_s, group_ns2, usable, np.full(epochs, np.nan))


def report(fast: Fast, output: Output, row: int, epoch: int) -> None:
    """Writes the estimates of the last epoch again, from the present plan. Nothing that outlasts it is changed."""
    edges = np.zeros(row + 2, np.int64)
    advance(fast, Feed(epoch - row, _NO_SAMPLES, edges, 0, _NO_DOWNLINKS, edges), output, epoch, Done.ALL.value)


@kernel
def advance(fast: Fast, feed: Feed, output: Output, epoch: int, done: int) -> tuple[int, int]:
    """Runs from `epoch`, of which some may be `done`. Returns the epoch at which it stopped, and why."""
    first = epoch
    last = feed.first_epoch + len(feed.edges) - 2
    votes = np.empty((len(fast.watch.tally), 2))
    before_ns2 = np.empty(len(fast.reducible_ns2))
    for epoch in range(first, last + 1):
        if done < Done.GATES.value and _gate(fast, feed, output, epoch, votes):
            for needs in needing_the_test(fast.watch):
                if needs:
                    return epoch, Stop.FAILURE.value
        if done < Done.ALL.value and stability.is_due(epoch):
            stability.measure(fast.records, fast.watch.channels, fast.follower.net, epoch)
        stop = _finish_epoch(fast, feed, output, epoch, before_ns2)
        if stop != Stop.NONE.value:
            return epoch, stop
        done = Done.NOTHING.value
    return last, Stop.NONE.value


@in_place
def _finish_epoch(fast: Fast, feed: Feed, output: Output, epoch: int, before_ns2: Floats) -> int:
    """Writes its estimates, and returns any reason to end the block. `before_ns2` is room for `reducible_ns2`."""
    plan = fast.plan
    channels = fast.watch.channels
    row = epoch - feed.first_epoch
    ahead = epoch - plan.start
    for i, each_ns2 in enumerate(fast.reducible_ns2):
        before_ns2[i] = each_ns2
    _set_steps(fast.follower.clocks, fast.steps, epoch)
    _set_strays(fast, epoch)
    follow(fast.follower, plan.prediction, ahead)
    _note_downlinks(fast, feed, epoch)
    _write(fast, output, row, epoch)
    for channel in channels:
        grown = fast.reducible_ns2[channel["a"]] > schedule.GROWTH * before_ns2[channel["a"]]
        if grown and schedule.is_overdue(channel, epoch):
            return Stop.REFERENCE_LOST.value
    if (
        ahead == len(plan.prediction.signal_ns) - 1
        or schedule.channel_trigger(channels, fast.follower, plan.prediction, epoch, ahead, plan.slack_ns2)
        or schedule.downlink_trigger(
            fast.waiting, fast.reducible_ns2, output.variance_ns2[row], plan.members, ahead, plan.longest
        )
    ):
        return Stop.BLOCK_END.value
    return Stop.NONE.value


@in_place
def _gate(fast: Fast, feed: Feed, output: Output, epoch: int, votes: Floats) -> bool:
    """Takes this epoch's samples, and returns whether any channel is failing. `votes` is room for monitor.take."""
    votes[:] = 0.0
    row = epoch - feed.first_epoch
    total = count = 0.0
    for index in range(feed.edges[row], feed.edges[row + 1]):
        sample = feed.samples[index]
        hint = _hint(fast.follower, fast.plan.prediction, sample, epoch - fast.plan.start, epoch - sample["time"])
        a = fast.follower.a[sample["channel"]]
        b = max(a, fast.follower.b[sample["channel"]])
        pending_ns = abs(fast.open[a]["shift_ns"]) + abs(fast.open[b]["shift_ns"])
        square = monitor.take(fast.watch, sample, feed.first_serial + index, hint, pending_ns, votes)
        if sample["believed"]:
            total += square
            count += 1.0
    monitor.count_votes(fast.watch.tally, votes)
    output.nis[row] = total / count if count else np.nan
    for own in fast.open:
        own["shift_ns"] = own["variance_ns2"] = own["doubt_ns2"] = 0.0
    failing = 0
    for channel in fast.watch.channels:
        failing += channel["failing"]
    return failing != 0


@in_place
def _hint(follower: Follower, prediction: Prediction, sample: np.void, ahead: int, age: float) -> Hint:
    """From the clocks as they were an epoch ago. Since then each may have gained its share of what it can."""
    channel = sample["channel"]
    slope = prediction.expected_ns[ahead, channel] - prediction.expected_ns[ahead - 1, channel]
    value_ns = prediction.expected_ns[ahead, channel] - age * slope
    variance_ns2 = np.inf if prediction.run[channel] else prediction.doubt_ns2[ahead, channel]
    apart = prediction.joins[channel] or follower.b[channel] == SYSTEM_TIME
    for end, sign in ((follower.a[channel], 1.0), (follower.b[channel], -1.0)):
        if end != SYSTEM_TIME:
            clock = follower.clocks[end]
            value_ns += sign * (clock["shift_ns"] + clock["strayed_ns"])
            gain_ns2 = prediction.gain_ns2[ahead, end] + apart * prediction.common_ns2[ahead, end]
            variance_ns2 += clock["variance_ns2"] if apart else clock["own_ns2"]
            variance_ns2 += 2.0 * gain_ns2 / ahead + 4.0 * clock["turned_ns2"]
    return Hint(value_ns, variance_ns2, slope)


@in_place
def _note_downlinks(fast: Fast, feed: Feed, epoch: int) -> None:
    row = epoch - feed.first_epoch
    for index in range(feed.downlink_edges[row], feed.downlink_edges[row + 1]):
        sample = feed.downlinks[index]
        i = sample["satellite"]
        clock = fast.follower.clocks[i]
        age = epoch - sample["time_s"] / fast.plan.step_s
        signal_ns = clock["bias_ns"] + fast.open[i]["shift_ns"] - age * clock["slope"]
        # The clock may have stepped after the sample, and its links have then told the estimate.
        stepped_ns2 = fast.open[i]["doubt_ns2"]
        for step in fast.steps:
            stepped_ns2 += step["step_ns"] ** 2 * (step["member"] == i and step["onset"] > epoch - 1)
        station = fast.plan.stations[sample["station"]]
        signal_ns2 = clock["variance_ns2"] + stepped_ns2
        # The slow stage can use no downlink from a clock of an ensemble that links have not seen in this block.
        in_ensemble = fast.plan.prediction.ensembles and fast.plan.members[i] > 1
        schedule.note_worth(fast.waiting, station, sample, not in_ensemble or fast.watch.watched[i] > fast.plan.start)
        schedule.note_residual(fast.waiting, station, sample, signal_ns, signal_ns2, fast.plan.pass_s, fast.plan.step_s)


@in_place
def _write(fast: Fast, output: Output, row: int, epoch: int) -> None:
    plan = fast.plan
    prediction = plan.prediction
    follower = fast.follower
    ahead = epoch - plan.start
    monitor.count_rejections(fast.watch, epoch, fast.rejections)
    for i, clock in enumerate(follower.clocks):
        watched = max(fast.watch.watched[i], plan.seen[i])
        hidden_ns2, later_ns2 = _unseen_steps_ns2(plan.unseen_terms[i], watched, fast.waiting.latest[i], epoch)
        variance_ns2 = clock["variance_ns2"] if prediction.tied[i] else UNTIED_NS**2
        more_ns2 = hidden_ns2 + later_ns2 + fast.open[i]["variance_ns2"]
        linked = plan.members[i] > 1
        fast.strayed_ns[ahead, i] = clock["strayed_ns"]
        fast.reducible_ns2[i] = clock["shared_ns2"] if linked and prediction.tied[i] else variance_ns2 + hidden_ns2
        output.bias_ns[row, i] = clock["bias_ns"] + fast.open[i]["shift_ns"]
        output.variance_ns2[row, i] = min(variance_ns2 + more_ns2, UNTIED_NS**2)
        output.rate_ns_per_s[row, i] = clock["slope"] / plan.step_s
        group_ns2 = prediction.apart_ns2[i] + clock["own_ns2"] + more_ns2
        output.group_ns2[row, i] = group_ns2 if linked else output.variance_ns2[row, i]
        doubted = plan.doubted[i] or fast.open[i]["doubt_ns2"] > _DOUBT_SIGMAS**2 * variance_ns2
        output.usable[row, i] = prediction.tied[i] and not doubted and not fast.rejections[i]
    _doubt_wide_gates(fast, output, row, epoch)


@in_place
def _unseen_steps_ns2(terms: Floats, watched: float, latest: np.void, epoch: int) -> tuple[float, float]:
    """Variances from adjustments since the clock was `watched`: that the waiting downlinks could show, and later ones.

    A downlink that agrees with the estimate has already shown that any step before it is small. For U(t), the
    variance that t unwatched epochs add, and the chance p of a step between `watched` and that downlink, the two are

        min(p · leeway, U(unseen) − U(later))         U(later)
    """
    unseen = max(epoch - watched, 0.0)
    whole_ns2 = unseen * (terms[1] + terms[2] * unseen**2)
    if np.isinf(latest["leeway_ns2"]):
        return whole_ns2, 0.0
    later = min(max(epoch - latest["time"], 0.0), unseen)
    later_ns2 = later * (terms[1] + terms[2] * later**2)
    chance = min(terms[0] * (unseen - later), 1.0)
    return min(chance * latest["leeway_ns2"], whole_ns2 - later_ns2), later_ns2


@in_place
def _set_steps(clocks: np.ndarray, steps: np.ndarray, epoch: int) -> None:
    for clock in clocks:
        clock["shift_ns"] = clock["loosened_ns2"] = clock["loosened_slope"] = clock["turned_ns2"] = 0.0
    for step in steps:
        clock = clocks[step["member"]]
        since = epoch - step["onset"]
        clock["shift_ns"] += step["step_ns"]
        clock["loosened_ns2"] += step["step_ns2"] + step["ramp_ns2"] * since**2
        clock["loosened_slope"] += step["ramp_ns2"] * since
        clock["turned_ns2"] += step["ramp_ns2"]


@in_place
def _set_strays(fast: Fast, epoch: int) -> None:
    """Each monitor's line at this epoch, less what is expected."""
    follower = fast.follower
    prediction = fast.plan.prediction
    ahead = epoch - fast.plan.start
    window = fast.watch.window
    for index, channel in enumerate(fast.watch.channels):
        follower.stray_ns[index] = 0.0
        follower.stray_ns2[index] = np.inf
        if monitor.is_on(channel, epoch) and channel["run"] == prediction.run[index] and not prediction.joins[index]:
            line = monitor.predicted(monitor.line_of(window[index, (channel["entries"] - 1) % WINDOW]), channel, epoch)
            shift_ns = follower.clocks[channel["a"]]["shift_ns"]
            if channel["b"] != SYSTEM_TIME:
                shift_ns -= follower.clocks[channel["b"]]["shift_ns"]
            follower.stray_ns[index] = line.value_ns - prediction.expected_ns[ahead, index] - shift_ns
            missed_ns2 = _LINKS_THAT_MISS_ALIKE * max(line.p00 - channel["settled_ns2"], 0.0)
            follower.stray_ns2[index] = line.p00 + missed_ns2 + prediction.doubt_ns2[ahead, index]


@in_place
def _doubt_wide_gates(fast: Fast, output: Output, row: int, epoch: int) -> None:
    """A step may pass a wide gate. The solution then fits that sample badly, or follows it further than σ allows."""
    follower = fast.follower
    for index, channel in enumerate(fast.watch.channels):
        if channel["believed"] == epoch:
            a = channel["a"]
            b = a if channel["b"] == SYSTEM_TIME else channel["b"]
            residual_ns = (
                follower.stray_ns[index]
                - follower.clocks[a]["strayed_ns"]
                + (b != a) * follower.clocks[b]["strayed_ns"]
            )
            misfit = residual_ns**2 > schedule.SURPRISE_SIGMAS**2 * follower.stray_ns2[index]
            odds = (
                (fast.plan.steps_per_ns[a] + fast.plan.steps_per_ns[b]) * channel["interval"] * channel["step_ratio_ns"]
            )
            allowed_ns2 = _DOUBT_SIGMAS**2 * min(output.variance_ns2[row, a], output.variance_ns2[row, b])
            if misfit or (odds > _HIDDEN_STEP_ODDS and channel["moved_ns"] ** 2 > allowed_ns2):
                output.usable[row, a] = output.usable[row, b] = False
