"""A channel's window of samples, run through its monitor again: with a candidate's signature, or with a fault known."""

import numpy as np

from estimator.filters.calibrating.fast import monitor
from estimator.filters.calibrating.fast.monitor import (
    DROPPED,
    FAILED,
    HINTED,
    TESTED,
    USED,
    WINDOW,
    Line,
    Watch,
)
from estimator.filters.calibrating.faults.parts import EVERY, Part
from estimator.filters.calibrating.model.samples import SYSTEM_TIME
from estimator.support.arrays import Floats, Ints
from estimator.support.compiled import in_place, in_place_kernel, kernel

# Times are in epochs. The member of an outlier is its channel, and `serial` is its sample.
CANDIDATE = np.dtype(
    [
        *((name, "i8") for name in ("part", "member")),
        *((name, "f8") for name in ("after", "onset", "odds", "step_ns2", "ramp_ns2")),
        ("serial", "i8"),
    ]
)
JUMP = np.dtype(
    [
        *((name, "i8") for name in ("part", "member")),
        *((name, "f8") for name in ("onset", "step_ns", "step_ns2", "ramp_ns", "ramp_ns2")),
    ]
)


@in_place
def _sign(fault: np.void, channel: np.void, number: int) -> float:
    """With which this fault shows in this channel."""
    if fault["member"] == EVERY:
        return 1.0 * (channel["b"] == SYSTEM_TIME)
    if fault["part"] == Part.CLOCK.value:
        return 1.0 * (channel["a"] == fault["member"]) - 1.0 * (channel["b"] == fault["member"])
    return 1.0 * (fault["member"] == number)


@in_place
def _unseen_by(anchor: np.void, onset: float) -> bool:
    """Whether the line at a window's start is free of a fault with this onset."""
    return onset > anchor["time"] or anchor["status"] == HINTED


def evidence(watch: Watch, numbers: Ints, candidates: np.ndarray) -> tuple[Floats, Floats]:
    """The score and information of hypotheses.py, from these channels' windows with every sample taken in."""
    columns = 2 * len(candidates)
    score = np.zeros(columns)
    information = np.zeros((columns, columns))
    _gather(watch, numbers, candidates, np.empty(columns, np.int64), np.empty((3, columns)), score, information)
    return score, information


@in_place_kernel
def _gather(
    watch: Watch, numbers: Ints, candidates: np.ndarray, shown: Ints, work: Floats, score: Floats, information: Floats
) -> None:
    """`shown` is room for the columns that reach one channel."""
    for number in numbers:
        count = 0
        for index, candidate in enumerate(candidates):
            if _sign(candidate, watch.channels[number], number):
                shown[count] = 2 * index
                shown[count + 1] = 2 * index + 1
                count += 2
        _add_evidence(watch, number, candidates, shown[:count], work, score, information)


@in_place
def _add_evidence(
    watch: Watch, number: int, candidates: np.ndarray, shown: Ints, work: Floats, score: Floats, information: Floats
) -> None:
    channel = watch.channels[number]
    first = max(channel["entries"] - WINDOW, 0)
    anchor = watch.window[number, first % WINDOW]
    line = monitor.line_of(anchor)
    noise_ns2 = monitor.white_ns2(watch.tally, channel["kind"])
    work[:, : len(shown)] = 0.0
    followed = work[:2]  # the value and the slope that the line has taken from each of the columns `shown`
    signature = work[2]  # what each adds to this sample's innovation
    for place in range(first + 1, channel["entries"]):
        entry = watch.window[number, place % WINDOW]
        for own in range(len(shown)):
            followed[0, own] += followed[1, own] * (entry["time"] - line.time)
        line = monitor.predicted(line, channel, entry["time"])
        if np.isfinite(entry["hint_ns2"]):  # it knew nothing of any candidate
            for own in range(len(shown)):
                _follow(followed, own, -followed[0, own], line, entry["hint_ns2"])
            line = monitor.corrected(line, entry["hint_ns"], entry["hint_ns2"])
        if entry["status"] == DROPPED:
            continue
        for own, column in enumerate(shown):
            candidate = candidates[column // 2]
            since = entry["time"] - candidate["onset"]
            shows = since >= 0.0 and _unseen_by(anchor, candidate["onset"])
            if candidate["part"] == Part.POINT.value:
                shows = candidate["serial"] == entry["serial"]
            added = shows * _sign(candidate, channel, number) * (since if column % 2 else 1.0)
            signature[own] = added - followed[0, own]
            _follow(followed, own, signature[own], line, noise_ns2)
        weight = 1.0 / (line.p00 + noise_ns2)
        for own, column in enumerate(shown):
            score[column] += weight * signature[own] * (entry["sample_ns"] - line.value_ns)
            for other in range(len(shown)):
                information[column, shown[other]] += weight * (signature[own] * signature[other])
        line = monitor.corrected(line, entry["sample_ns"], noise_ns2)


@in_place
def _follow(followed: Floats, column: int, innovation: float, line: Line, noise_ns2: float) -> None:
    followed[0, column] += innovation * line.p00 / (line.p00 + noise_ns2)
    followed[1, column] += innovation * line.p01 / (line.p00 + noise_ns2)


@kernel
def refilter(
    watch: Watch, numbers: Ints, jumps: np.ndarray, outliers: Ints, samples: np.ndarray, first_serial: int
) -> None:
    """Runs these channels' windows with `jumps` known, and without the samples whose serials are in `outliers`.

    No sample is left failing. The window of a channel that jumped is then its newest line alone.
    """
    for number in numbers:
        channel = watch.channels[number]
        first = max(channel["entries"] - WINDOW, 0)
        anchor = watch.window[number, first % WINDOW]
        line = monitor.line_of(anchor)
        noise_ns2 = monitor.white_ns2(watch.tally, channel["kind"])
        waiting = np.zeros(len(jumps), np.bool_)
        jumped = False
        for index, jump in enumerate(jumps):
            waiting[index] = _sign(jump, channel, number) != 0.0 and _unseen_by(anchor, jump["onset"])
            jumped |= waiting[index]
        if not (jumped or channel["failing"]):
            continue
        for place in range(first + 1, channel["entries"]):
            entry = watch.window[number, place % WINDOW]
            line = monitor.predicted(line, channel, entry["time"])
            if np.isfinite(entry["hint_ns2"]) and not jumped:
                line = monitor.corrected(line, entry["hint_ns"], entry["hint_ns2"])
            line = _with_jumps(line, channel, number, jumps, waiting, line.time)
            used = entry["status"] != DROPPED
            for serial in outliers:
                used &= serial != entry["serial"]
            if entry["status"] == FAILED and not jumped:  # nothing explains it, and so it is chance
                used = False
            line = monitor.corrected(line, entry["sample_ns"], noise_ns2) if used else line
            monitor.store(entry, line)
            entry["status"] = USED if used else DROPPED
            if entry["serial"] >= first_serial:
                sample = samples[entry["serial"] - first_serial]
                sample["believed"] = used
                if used and sample["epoch"] >= channel["believed"]:
                    monitor.note_believed(watch, channel, entry, sample["epoch"])
        channel["failing"] = 0
        if jumped:
            channel["broken"] = line.time
            for index, jump in enumerate(jumps):
                if waiting[index]:
                    channel["broken"] = max(channel["broken"], jump["onset"])
            # Those after its last sample are run back to it, so that it still shows any other fault since then.
            monitor.store(watch.window[number, 0], _with_jumps(line, channel, number, jumps, waiting, np.inf))
            watch.window[number, 0]["status"] = TESTED
            channel["entries"] = 1
            channel["moved_ns"] = 0.0


@in_place
def _with_jumps(
    line: Line, channel: np.void, number: int, jumps: np.ndarray, waiting: np.ndarray, until: float
) -> Line:
    """Those that are `waiting`, and come by the time `until`. They then wait no more."""
    for index, jump in enumerate(jumps):
        since = line.time - jump["onset"]
        if waiting[index] and jump["onset"] <= until:
            waiting[index] = False
            sign = _sign(jump, channel, number)
            line = Line(
                line.time,
                line.value_ns + sign * (jump["step_ns"] + since * jump["ramp_ns"]),
                line.slope + sign * jump["ramp_ns"],
                line.p00 + jump["step_ns2"] + since**2 * jump["ramp_ns2"],
                line.p01 + since * jump["ramp_ns2"],
                line.p11 + jump["ramp_ns2"],
            )
    return line
