"""A block's channel samples as measurements: one normal point for each channel, or for each side of a cut."""

from typing import NamedTuple

import numpy as np

from estimator.filters.calibrating.model.samples import RESOLUTION_NS, SYSTEM_TIME
from estimator.filters.calibrating.model.sources import OWN_FAMILY, Model
from estimator.filters.calibrating.slow.equations import Equations, blank_rows
from estimator.filters.calibrating.slow.matrices import Entries, Sparse
from estimator.support.arrays import Flags, Floats, Ints
from estimator.support.compiled import in_place_kernel, kernel

_RUNS = 2**32  # an ambiguity's member number is channel × this + run

MEAN = np.dtype(
    [
        *((name, "i8") for name in ("channel", "run", "count")),
        *((name, "f8") for name in ("value_ns", "first", "mean", "last")),  # times are in epochs of the block
        ("between", "f8"),  # the mean of 6 f (1 − f), where a sample lies a share f of the way between two epochs
    ]
)


class Means(NamedTuple):
    points: np.ndarray  # of MEAN
    weights: Floats  # (point, epoch) a sample between two epochs sees a straight line between them

    def only(self, kept: Flags | Ints) -> "Means":
        return Means(self.points[kept], self.weights[kept])


class ChannelRows(NamedTuple):
    row: Ints
    unmodelled_ns2: Floats


def ambiguity_of(channel: Ints, run: Ints) -> Ints:
    return channel * _RUNS + run


def channel_of(ambiguity: Ints) -> Ints:
    return ambiguity // _RUNS


def means_of(samples: np.ndarray, cuts: Floats, start: int, span: int) -> Means:
    """Of the believed samples. None is taken across one of the times `cuts` (channel, any), or across two runs."""
    point, count = _number_points(samples, cuts)
    means = Means(np.zeros(count, MEAN), np.zeros((count, span + 1)))
    _average(samples, point, start, means.points, means.weights)
    return means


@kernel
def _number_points(samples: np.ndarray, cuts: Floats) -> tuple[Ints, int]:
    point = np.full(len(samples), -1)
    latest = np.full(len(cuts), -1)  # each channel's last believed sample
    count = 0
    for index, sample in enumerate(samples):
        if not sample["believed"]:
            continue
        before = latest[sample["channel"]]
        latest[sample["channel"]] = index
        fresh = before < 0 or samples[before]["run"] != sample["run"]
        for cut in range(cuts.shape[1]):
            fresh |= samples[before]["time"] < cuts[sample["channel"], cut] <= sample["time"]
        point[index] = count if fresh else point[before]
        count += fresh
    return point, count


@in_place_kernel
def _average(samples: np.ndarray, point: Ints, start: int, points: np.ndarray, weights: Floats) -> None:
    for index, sample in enumerate(samples):
        if point[index] < 0:
            continue
        own = points[point[index]]
        time = sample["time"] - start
        if not own["count"]:
            own["channel"] = sample["channel"]
            own["run"] = sample["run"]
            own["first"] = time
        before = min(max(int(time), 0), weights.shape[1] - 2)
        late = time - before
        weights[point[index], before] += 1.0 - late
        weights[point[index], before + 1] += late
        own["count"] += 1
        own["last"] = time
        own["mean"] += time
        own["value_ns"] += sample["value_ns"]
        own["between"] += abs(6.0 * late * (1.0 - late))
    for number, own in enumerate(points):
        own["mean"] /= own["count"]
        own["value_ns"] /= own["count"]
        own["between"] /= own["count"]
        for epoch in range(weights.shape[1]):
            weights[number, epoch] /= own["count"]


def slowness(model: Model, points: np.ndarray, channels: np.ndarray) -> Floats:
    """How many such points an error that follows the orbit lasts. As noise, its variance is so many times its own."""
    covered = points["count"] * np.maximum(channels["interval"][points["channel"]], 1)
    return np.maximum(model.unmodelled_epochs / covered, 1.0)


def add_channels(
    equations: Equations, channels: np.ndarray, means: Means, white_ns2: Floats, unmodelled_scale: float
) -> ChannelRows:
    """`white_ns2` is of each mean."""
    model = equations.model
    points = means.points
    channel = points["channel"]
    a, b, kind = (channels[name][channel] for name in ("a", "b", "kind"))
    rows = blank_rows(len(points))
    rows["plus"] = a
    rows["minus"] = b
    for name in ("channel", "count", "first", "mean", "last"):
        rows[name] = points[name]
    unmodelled_ns2 = unmodelled_scale * model.unmodelled_ns2[kind] * slowness(model, points, channels)
    noise_ns2 = np.maximum(white_ns2 + unmodelled_ns2, RESOLUTION_NS**2)
    row = equations.measure(points["value_ns"], noise_ns2, rows, means.weights)

    link = b != SYSTEM_TIME
    equations.introduce("clock", np.concatenate([a, b[link]]), diffuse=True)
    equations.add("clock", row, a)
    equations.add("clock", row[link], b[link], -1.0)
    equations.add("offset", row[~link], a[~link], model.offset_seen_on_board)
    followed_elsewhere = link & bool(len(equations.states.owner))  # by fleet/
    for each, family in OWN_FAMILY.items():
        own = (kind == each) & ~followed_elsewhere
        equations.add(family, row[own], channel[own])

    loose = points["run"] > 0
    ambiguity = ambiguity_of(channel[loose], points["run"][loose])
    equations.introduce("ambiguity", ambiguity, diffuse=True)
    equations.add("ambiguity", row[loose], ambiguity)
    known = equations.states.of("ambiguity")
    equations.end("ambiguity", known[known != ambiguity_of(channel_of(known), channels["run"][channel_of(known)])])
    return ChannelRows(row, unmodelled_ns2)


def level_weights(ends: tuple[Ints, Ints], means: Means, steady_from: Floats, kept: Flags) -> Floats:
    """(satellite, epoch) where the means between these `ends` measured each clock, from the time `steady_from` on.

    A clock that none measured gets the block's end, or no weight if its level is to be `kept`.
    """
    satellite = np.concatenate(ends)
    point = np.tile(np.arange(len(means.points)), 2)
    used = (satellite != SYSTEM_TIME) & (means.points["first"][point] >= steady_from[satellite])
    counts = Entries(satellite[used], point[used], means.points["count"][point[used]].astype(float))
    weights = Sparse.of(counts, (len(kept), len(means.points))) @ means.weights
    weights[~weights.any(axis=1) & ~(kept & np.isinf(steady_from)), -1] = 1.0
    return weights / np.maximum(weights.sum(axis=1, keepdims=True), 1.0)
