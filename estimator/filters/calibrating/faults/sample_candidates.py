"""The candidates of the test over samples, and the prior of each. Times are in epochs."""

import math
from typing import NamedTuple

import numpy as np

from estimator.filters.calibrating.fast.monitor import FAILED, HINTED, TESTED, WINDOW, Monitor, Watch, white_ns2
from estimator.filters.calibrating.faults.hypotheses import SUSPECT
from estimator.filters.calibrating.faults.parts import EVERY, Part
from estimator.filters.calibrating.faults.replay import CANDIDATE
from estimator.filters.calibrating.model.clock import rate_change_ns2_per_s2
from estimator.filters.calibrating.model.samples import Kind, joined
from estimator.support.arrays import Floats, Ints
from estimator.support.compiled import in_place, in_place_kernel
from estimator.support.timescale import DAY_S

USUAL_SIGMAS = 20.0  # the size of a fault that nothing else sizes
_RAREST_OUTLIER = 1e-5  # share of samples, on channels that have shown none
_SHIFTS_PER_S = {Kind.IN_PLANE: 1e-10, Kind.CROSS_PLANE: 1e-10, Kind.UWP: 2e-6, Kind.ONBOARD: 1e-9}
_ALL_AT_ONCE_PER_S = {Part.CLOCK: 1e-11, Part.RECEIVER: 1e-9}
_LEAST_RAMP_NS2 = 1e-12  # so that every step of a clock frees its rate
_NO_SAMPLE = -1


class Failing(NamedTuple):
    """A channel with samples that await an explanation."""

    entries: np.ndarray  # its window, oldest first
    first: float  # the time of its first failure
    last: float

    @classmethod
    def of(cls, watcher: Monitor, channel: int) -> "Failing":
        count = watcher.channels["entries"][channel]
        entries = watcher.window[channel].take(np.arange(max(count - WINDOW, 0), count), mode="wrap")
        times = entries["time"][entries["status"] == FAILED].tolist()
        return cls(entries, times[0], times[-1])

    def failures(self) -> np.ndarray:
        return self.entries[self.entries["status"] == FAILED]


class Scope(NamedTuple):
    """What one case covers."""

    channels: Ints
    clocks: Ints  # that may be to blame
    first: float  # the time of its first failure
    last: float
    interval: int  # between a channel's samples


class _Clocks(NamedTuple):
    """By satellite."""

    watched: Floats  # the last time at which a step would have shown
    steps: Floats  # the chance of one in an epoch
    step_ns: Floats
    ramp_ns2: Floats
    longest_gap: float


def candidates_of(
    watcher: Monitor, scope: Scope, failing: dict[int, Failing], figures: np.ndarray, seen: Floats, step_s: float
) -> np.ndarray:
    """Of replay.CANDIDATE. A step whose `step_ns2` is zero has no size of its own."""
    clocks = _Clocks(
        watched=np.maximum(watcher.watched, seen),
        steps=figures["steps_per_s"] * step_s,
        step_ns=figures["step_ns"].copy(),
        ramp_ns2=rate_change_ns2_per_s2(figures) * step_s**2,
        longest_gap=DAY_S / step_s,
    )
    steps = np.empty(2 * WINDOW * len(scope.channels), CANDIDATE)
    steps = steps[: _clock_steps(watcher.watch(), scope, clocks, np.empty_like(scope.channels), steps)]
    others = [
        each for channel, own in failing.items() for each in _channel_faults(watcher, channel, own, scope, step_s)
    ]
    for time in sorted({own.first for each, own in failing.items() if watcher.channels["kind"][each] == Kind.ONBOARD}):
        for part, rate_per_s in _ALL_AT_ONCE_PER_S.items():
            others.append((part, EVERY, time - 1.0, time, rate_per_s * step_s, 0.0, _LEAST_RAMP_NS2, _NO_SAMPLE))
    return joined(steps, np.array(others, CANDIDATE))


@in_place_kernel
def _clock_steps(watch: Watch, scope: Scope, clocks: _Clocks, own: Ints, found: np.ndarray) -> int:
    """A step of each clock before each of its samples. Returns how many. `own` is room for a clock's channels."""
    count = 0
    for satellite in scope.clocks:
        channels, shows_after, tested_until = _channels_of(watch, scope.channels, satellite, own)
        since = max(scope.first - 2 * scope.interval, shows_after)
        onset = _next_sample(watch, own[:channels], -np.inf)
        after = clocks.watched[satellite] if clocks.watched[satellite] < onset else onset - scope.interval
        while onset <= scope.last + scope.interval:
            if onset > since:
                gap = min(onset - after, clocks.longest_gap)
                step_ns2 = clocks.step_ns[satellite] ** 2 + clocks.ramp_ns2[satellite] * gap**2 / 3.0
                step = found[count]
                step["part"] = Part.CLOCK.value
                step["member"] = satellite
                step["after"] = onset - gap
                step["onset"] = onset
                # An earlier decision would have named it, had it been a suspect.
                step["odds"] = min(clocks.steps[satellite] * gap, 1.0) * (SUSPECT if onset <= tested_until else 1.0)
                step["step_ns2"] = step_ns2 if clocks.step_ns[satellite] else 0.0
                step["ramp_ns2"] = clocks.ramp_ns2[satellite] + _LEAST_RAMP_NS2
                step["serial"] = _NO_SAMPLE
                count += 1
            after = onset
            onset = _next_sample(watch, own[:channels], after)
    return count


@in_place
def _channels_of(watch: Watch, numbers: Ints, satellite: int, own: Ints) -> tuple[int, float, float]:
    """Puts them in `own`, and returns their count and two times.

    A fault before the first is already in all their lines. A decision has weighed all faults up to the second.
    """
    count = 0
    shows_after = np.inf
    tested_until = -np.inf
    for number in numbers:
        channel = watch.channels[number]
        if channel["a"] == satellite or channel["b"] == satellite:
            oldest = watch.window[number, max(channel["entries"] - WINDOW, 0) % WINDOW]
            shows_after = min(shows_after, oldest["time"] - (oldest["status"] == HINTED))
            if oldest["status"] == TESTED:
                tested_until = max(tested_until, oldest["time"])
            own[count] = number
            count += 1
    return count, shows_after, tested_until


@in_place
def _next_sample(watch: Watch, numbers: Ints, time: float) -> float:
    """The first time after this one in these channels' windows, or infinity."""
    found = np.inf
    for number in numbers:
        for place in range(min(watch.channels[number]["entries"], WINDOW)):
            entry = watch.window[number, place]
            if entry["status"] != HINTED and time < entry["time"] < found:
                found = entry["time"]
    return found


def _channel_faults(watcher: Monitor, number: int, failing: Failing, scope: Scope, step_s: float) -> list[tuple]:
    """An outlier at each sample, and a shift at each up to the first failure."""
    channel = watcher.channels[number]
    kind = Kind(channel["kind"])
    tally = watcher.tally[kind]
    outlier = min(_RAREST_OUTLIER + tally["outliers"] / max(tally["samples"], 1.0), 0.5)
    shift = _SHIFTS_PER_S[kind] * step_s * max(channel["interval"], 1)
    part = Part.RECEIVER if kind == Kind.ONBOARD else Part.LINK
    noise_ns2 = white_ns2(watcher.tally, kind)
    found = []
    for entry in failing.entries[1:]:
        time = entry["time"]
        if time < failing.first - 2 * scope.interval:  # a later one that passed a wide gate may have misled the line
            continue
        # Two outliers in a row can hide each other from the test, so the gate's own view of each gives its size.
        usual_ns2 = USUAL_SIGMAS**2 * (entry["p00"] + noise_ns2)
        usual_ns2 = max(usual_ns2, math.exp((math.log(usual_ns2) + tally["log_ns2"]) / (1.0 + tally["outliers"])))
        size_ns2 = max(4.0 * (entry["sample_ns"] - entry["value_ns"]) ** 2, usual_ns2)
        odds = outlier * math.sqrt(usual_ns2 / size_ns2)
        found.append((Part.POINT, number, time, time, odds, size_ns2, 0.0, entry["serial"]))
        if time <= failing.first:
            found.append((part, number, time, time, shift, 0.0, channel["walk"], _NO_SAMPLE))
    return found
