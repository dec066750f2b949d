"""Is this sample believable? Each channel is gated against its own recent past, by a Kalman filter of a line.

The line's state is (value, slope). Over a time t, with white and random-walk frequency noise of densities q₁ and q₂,

    value += slope·t         P += [q₁t + q₂t³/3, q₂t²/2; q₂t²/2, q₂t]         (Eq. 9; times are in epochs)

A sample that fails the gate is skipped, and faults/sample_window.py asks why. Each channel keeps its last few samples
for that, each with the line after it.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from estimator.filters.calibrating.model import clock
from estimator.filters.calibrating.model.samples import NEVER, SYSTEM_TIME, UNSTATED_ARC, Kind
from estimator.filters.calibrating.model.sources import Model
from estimator.support.arrays import Flags, Floats, Ints, blanked
from estimator.support.compiled import in_place, in_place_kernel
from estimator.support.timescale import DAY_S

GATE_SIGMAS = 5.0
WINDOW = 8  # samples of each channel
SILENT_INTERVALS = 3  # after so many without a sample, a channel is off
# What became of a sample. HINTED marks a line that no sample began, and TESTED one that a decision left.
USED, FAILED, DROPPED, HINTED, TESTED = range(5)
_WILD_RESTARTS = 3  # one bad sample spoils two starts. A third means that the slope is beyond what was assumed.
_BETTER_HINT = 9.0  # in variance: the rest of the network is asked only if it knows this much better
_MEDIAN_OF_SQUARE = 0.455  # of a standard normal
_VOTES_PER_E_FOLD = 0.43  # slope of the mean vote against the log of the variance
_FIRST_VOTES = 60.0  # the weight of the assumed white noise
_MOST_VOTES = 3000.0  # the memory of the learnt


class Line(NamedTuple):
    time: float
    value_ns: float
    slope: float
    p00: float
    p01: float
    p11: float


class Hint(NamedTuple):
    """What the estimates of the clocks predict for a sample."""

    value_ns: float
    variance_ns2: float  # infinite if they predict nothing
    slope: float


ENTRY = np.dtype(
    [
        *((name, "f8") for name in (*Line._fields, "sample_ns", "hint_ns", "hint_ns2")),
        ("status", "i8"),
        ("serial", "i8"),  # among all samples
    ]
)
CHANNEL = np.dtype(
    [
        *((name, "i8") for name in ("a", "b", "kind")),
        ("entries", "i8"),  # since its line began; the newest is at this less one, modulo WINDOW
        ("failing", "i8"),  # entries of the window that await an explanation
        *((name, "i8") for name in ("sampled", "believed")),  # epochs of the last such sample
        *((name, "f8") for name in ("last_time", "last_ns")),  # of the last believed sample
        ("settled_ns2", "f8"),  # p00 just after it
        ("interval", "i8"),  # epochs between samples; 0 until known
        ("probation", "i8"),  # samples that must pass before any is believed
        ("restarts", "i8"),  # since the last believed sample
        ("broken", "f8"),  # the time of its last restart or step
        ("moved_ns", "f8"),  # how far the last believed sample moved its line
        ("step_ratio_ns", "f8"),  # that sample's likelihood under a step against none, times the step's prior σ
        ("run", "i8"),  # goes up when its constant is lost; 0 while that is the link's own
        ("arc", "i8"),
        *((name, "f8") for name in ("white", "walk", "first_slope")),  # q₁, q₂, and the variance of a new line's slope
    ]
)
TALLY = np.dtype(  # by kind: what the samples have shown so far
    [
        ("assumed_ns2", "f8"),
        ("scale", "f8"),  # white variance found, over that
        *((name, "f8") for name in ("votes", "samples", "outliers")),
        ("log_ns2", "f8"),  # sum over the outliers, of the log of their squares
    ]
)


class Watch(NamedTuple):
    """The monitor, for compiled code."""

    channels: np.ndarray
    window: np.ndarray
    tally: np.ndarray
    watched: Floats


@dataclass
class Monitor:
    tally: np.ndarray
    channels: np.ndarray = field(default_factory=lambda: np.zeros(0, CHANNEL))
    window: np.ndarray = field(default_factory=lambda: np.zeros((0, WINDOW), ENTRY))
    watched: Floats = field(default_factory=lambda: np.zeros(0))  # (satellite,) the last believed sample's time

    @classmethod
    def of(cls, model: Model) -> "Monitor":
        tally = np.zeros(len(Kind), TALLY)
        tally["assumed_ns2"] = model.white_ns2
        tally["scale"] = 1.0
        return cls(tally)

    def watch(self) -> Watch:
        return Watch(self.channels, self.window, self.tally, self.watched)

    def enrol(self, satellites: Ints, channels: Ints, ends: Ints) -> None:
        """`ends` is (channel, 3): a, b and kind."""
        self.watched = blanked(self.watched, satellites, NEVER)
        self.window = blanked(self.window, channels)
        self.channels = blanked(self.channels, channels)
        for column, name in enumerate(("a", "b", "kind")):
            self.channels[name][channels] = ends[:, column]
        self.channels["run"][channels] = ends[:, 2] == Kind.UWP
        self.channels["sampled"][channels] = self.channels["believed"][channels] = NEVER

    def white_ns2(self) -> Floats:
        """By kind."""
        return self.tally["assumed_ns2"] * np.maximum(self.tally["scale"], 1.0)

    def on_at(self, epoch: int) -> Flags:
        return is_on(self.channels, epoch)

    def rejections(self, epoch: int) -> Ints:
        counts = np.empty(len(self.watched), np.int64)
        count_rejections(self.watch(), epoch, counts)
        return counts

    def restart(self, channels: Ints | Flags) -> None:
        """Gives up their past. Each starts again from its next sample."""
        self.channels["entries"][channels] = self.channels["failing"][channels] = 0

    def set_motion(self, model: Model, scales: Floats) -> None:
        """How each channel may move, from its clocks' `scales` (satellite, component) and its own errors."""
        assumed = model.assumed
        step_s = model.step_s
        twice_rad = 2.0 * model.orbit_rad_per_s * step_s
        scales = np.vstack([scales, np.zeros(scales.shape[1])])  # for SYSTEM_TIME
        both = (scales[self.channels["a"]] + scales[self.channels["b"]]).T
        onboard = self.channels["b"] == SYSTEM_TIME
        # Smooth errors have no state here. What bends a channel twice an orbit is taken as a random walk of its slope.
        smooth_ns2 = model.systematic_ns2[self.channels["kind"]] + both[clock.ONCE] / 4.0 + 4.0 * both[clock.TWICE]
        smooth_ns2 += both[clock.DRIFTING] * (step_s / twice_rad) ** 4
        wander_ns2 = 2.0 * assumed.onboard_wander_ns**2 / assumed.onboard_wander_time_s
        self.channels["white"] = step_s * (
            both[clock.WHITE] + onboard * (wander_ns2 + assumed.satellite_delay_walk_ns**2 / DAY_S)
        )
        walk = both[clock.WALK] + 2.0 * both[clock.FLICKER] / clock.FLICKER_TIME_S
        self.channels["walk"] = walk * step_s**3 + smooth_ns2 * twice_rad**3
        self.channels["first_slope"] = (
            both[clock.OFFSET] + both[clock.FLICKER]
        ) * step_s**2 + smooth_ns2 * twice_rad**2


@in_place
def is_on(channel: np.ndarray, epoch: int) -> Flags:
    """For one record, or an array of them."""
    lined = (channel["entries"] > 0) & (channel["probation"] == 0)
    return lined & (epoch - channel["believed"] <= SILENT_INTERVALS * channel["interval"])


@in_place_kernel
def count_rejections(watch: Watch, epoch: int, counts: Ints) -> None:
    """(satellite,) how many of its channels keep sending samples that are not believed, if none of them is believed."""
    counts[:] = 0
    for channel in watch.channels:
        patience = WINDOW * channel["interval"]
        failing = channel["entries"] > WINDOW and channel["sampled"] - channel["believed"] >= patience
        if (failing or channel["restarts"] >= 2 * _WILD_RESTARTS) and epoch - channel["sampled"] < patience:
            for end in (channel["a"], channel["b"]):
                if end != SYSTEM_TIME:
                    counts[end] += epoch - watch.watched[end] >= patience / 2


@in_place
def white_ns2(tally: np.ndarray, kind: int) -> float:
    return tally[kind]["assumed_ns2"] * max(tally[kind]["scale"], 1.0)


@in_place
def line_of(entry: np.void) -> Line:
    return Line(entry["time"], entry["value_ns"], entry["slope"], entry["p00"], entry["p01"], entry["p11"])


@in_place
def store(entry: np.void, line: Line) -> None:
    entry["time"] = line.time
    entry["value_ns"] = line.value_ns
    entry["slope"] = line.slope
    entry["p00"] = line.p00
    entry["p01"] = line.p01
    entry["p11"] = line.p11


@in_place
def predicted(line: Line, channel: np.void, time: float) -> Line:
    t = time - line.time
    walk = channel["walk"] * abs(t)
    p00 = line.p00 + 2.0 * t * line.p01 + t**2 * line.p11 + channel["white"] * abs(t) + walk * t**2 / 3.0
    p01 = line.p01 + t * line.p11 + walk * t / 2.0
    return Line(time, line.value_ns + t * line.slope, line.slope, p00, p01, line.p11 + walk)


@in_place
def corrected(line: Line, sample_ns: float, noise_ns2: float) -> Line:
    total_ns2 = line.p00 + noise_ns2
    pull = (sample_ns - line.value_ns) / total_ns2
    left = noise_ns2 / total_ns2
    p11 = max(line.p11 - line.p01**2 / total_ns2, 0.0)
    value_ns = line.value_ns + line.p00 * pull
    return Line(line.time, value_ns, line.slope + line.p01 * pull, left * line.p00, left * line.p01, p11)


@in_place
def take(watch: Watch, sample: np.void, serial: int, hint: Hint, pending_ns: float, votes: Floats) -> float:
    """Gates one sample, and takes it in if it passes. Returns its innovation squared in σ, or NaN if not believed.

    The estimates may already follow a step of `pending_ns` that is not yet decided. A sample whose gate is too wide
    to show it waits with the failing ones, or the step would count twice.
    `votes` (kind, 2) counts the samples, and those beyond the median that their variance gives.
    """
    channel = watch.channels[sample["channel"]]
    window = watch.window[sample["channel"]]
    noise_ns2 = white_ns2(watch.tally, channel["kind"])
    _note_gap(channel, sample)
    sample["run"] = channel["run"]
    if not channel["entries"]:
        if channel["run"] or np.isinf(hint.variance_ns2):
            _begin(channel, window, Line(sample["time"], sample["value_ns"], 0.0, noise_ns2, 0.0, 0.0), 1)
            return np.nan
        _begin(channel, window, Line(sample["time"], hint.value_ns, hint.slope, hint.variance_ns2, 0.0, 0.0), 0)

    before = line_of(window[(channel["entries"] - 1) % WINDOW])
    line = predicted(before, channel, sample["time"])
    hint_ns2 = hint.variance_ns2 if _BETTER_HINT * hint.variance_ns2 < line.p00 else np.inf
    if np.isfinite(hint_ns2):
        line = corrected(line, hint.value_ns, hint_ns2)
    innovation_ns = sample["value_ns"] - line.value_ns
    square = innovation_ns**2 / (line.p00 + noise_ns2)
    votes[channel["kind"], 0] += 1.0
    votes[channel["kind"], 1] += square > _MEDIAN_OF_SQUARE
    passes = square <= GATE_SIGMAS**2
    if channel["probation"] and not passes:
        wild = channel["restarts"] >= _WILD_RESTARTS
        slope_ns2 = wild * (innovation_ns / max(line.time - before.time, 1.0)) ** 2
        _begin(channel, window, Line(line.time, sample["value_ns"], 0.0, noise_ns2, 0.0, slope_ns2), 1 + wild)
        return np.nan

    passes &= channel["probation"] > 0 or not 0.0 < pending_ns < 2.0 * GATE_SIGMAS * np.sqrt(line.p00 + noise_ns2)
    entry = window[channel["entries"] % WINDOW]
    channel["failing"] -= channel["entries"] >= WINDOW and entry["status"] == FAILED
    channel["entries"] += 1
    entry["sample_ns"] = sample["value_ns"]
    entry["hint_ns"] = hint.value_ns
    entry["hint_ns2"] = hint_ns2
    entry["serial"] = serial
    entry["status"] = USED if passes else FAILED
    store(entry, corrected(line, sample["value_ns"], noise_ns2) if passes else line)
    channel["failing"] += not passes
    channel["probation"] = max(channel["probation"] - 1, 0)
    if channel["probation"] or not passes:
        return np.nan
    sample["believed"] = True
    channel["moved_ns"] = entry["value_ns"] - line.value_ns
    channel["step_ratio_ns"] = np.sqrt(line.p00 + noise_ns2) * np.exp(square / 2.0)
    note_believed(watch, channel, entry, sample["epoch"])
    return square


@in_place
def note_believed(watch: Watch, channel: np.void, entry: np.void, epoch: int) -> None:
    channel["believed"] = epoch
    channel["restarts"] = 0
    channel["last_time"] = entry["time"]
    channel["last_ns"] = entry["sample_ns"]
    channel["settled_ns2"] = entry["p00"]
    watch.watched[channel["a"]] = max(watch.watched[channel["a"]], entry["time"])
    if channel["b"] != SYSTEM_TIME:
        watch.watched[channel["b"]] = max(watch.watched[channel["b"]], entry["time"])


@in_place
def _note_gap(channel: np.void, sample: np.void) -> None:
    """A long silence ends a line. A phase has a new constant in each arc; if none is stated, any gap may begin one."""
    gap = sample["epoch"] - channel["sampled"]
    seen = channel["sampled"] != NEVER
    ends = seen and channel["interval"] > 0 and gap > SILENT_INTERVALS * channel["interval"]
    if channel["kind"] == Kind.UWP.value:
        stated = sample["arc"] != UNSTATED_ARC and channel["arc"] != UNSTATED_ARC
        if seen and (sample["arc"] != channel["arc"] if stated else gap > 1):
            channel["run"] += 1
            ends = True
        channel["arc"] = sample["arc"]
    if seen and gap:
        channel["interval"] = min(gap, 2 * channel["interval"]) if channel["interval"] else gap
    if ends:
        channel["entries"] = 0
    channel["sampled"] = sample["epoch"]


@in_place
def _begin(channel: np.void, window: np.ndarray, line: Line, probation: int) -> None:
    store(window[0], line)
    window[0]["p11"] += channel["first_slope"] + line.slope**2
    window[0]["status"] = USED if probation else HINTED
    channel["entries"] = 1
    channel["failing"] = 0
    channel["probation"] = probation
    channel["restarts"] += 1
    channel["broken"] = line.time


@in_place
def count_votes(tally: np.ndarray, votes: Floats) -> None:
    """Moves each kind's white noise towards the median of its innovations, which outliers and steps hardly move."""
    for kind, own in enumerate(tally):
        own["samples"] += votes[kind, 0]
        own["votes"] = min(own["votes"] + votes[kind, 0], _MOST_VOTES)
        excess = 2.0 * votes[kind, 1] - votes[kind, 0]
        own["scale"] = max(own["scale"] * np.exp(excess / (_VOTES_PER_E_FOLD * (_FIRST_VOTES + own["votes"]))), 0.7)


@in_place
def count_outlier(tally: np.ndarray, kind: int, entry: np.void) -> None:
    tally[kind]["outliers"] += 1.0
    tally[kind]["log_ns2"] += np.log((entry["sample_ns"] - entry["value_ns"]) ** 2)
