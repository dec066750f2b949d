"""Numbered measurements that wait for their epoch, and the known part of relativity that is taken out of them."""

import math
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from estimator.filters.calibrating.model import SYSTEM_TIME
from estimator.filters.calibrating.samples import Measurements
from estimator.observations import ON_TIME_S
from estimator.support.arrays import Floats, Ints
from estimator.support.compiled import in_place, in_place_kernel, kernel

UNSTATED_ARC = -(2**62)
LINK_ROW = np.dtype(
    [
        ("epoch", "i8"),  # the first that may use it
        ("time", "f8"),  # its own, in epochs
        ("value_ns", "f8"),
        ("arc", "i8"),
        ("channel", "i8"),  # the number of its link or receiver
    ]
)
DOWNLINK_ROW = np.dtype(
    [
        *((name, "i4") for name in ("station", "satellite")),
        *((name, "f8") for name in ("time_s", "residual_ns", "phase_ns", "holdover_ns", "obliquity", "sigma_ns")),
    ]
)
_SAME_SAMPLE = ["channel", "time", "value_ns"]
_SAME_DOWNLINK = ["station", "satellite", "time_s"]


@dataclass
class Inbox:
    """`samples` are of links and receivers. Both kinds are in order of epoch."""

    samples: np.ndarray = field(default_factory=lambda: np.zeros(0, LINK_ROW))
    downlinks: np.ndarray = field(default_factory=lambda: np.zeros(0, DOWNLINK_ROW))
    # The station, satellite and time of the downlinks that the open block has, so that a late repeat is known as one.
    taken: np.ndarray = field(default_factory=lambda: np.zeros(0, DOWNLINK_ROW))

    def post_samples(self, samples: np.ndarray) -> None:
        """A file's first rows may repeat the last of the one before."""
        if len(self.samples):
            samples = joined(self.samples, without_repeats(samples, self.samples, _SAME_SAMPLE, "time"))
        time = samples["time"]
        self.samples = samples if np.all(time[1:] >= time[:-1]) else taken(samples, np.argsort(time, kind="stable"))

    def post_downlinks(self, downlinks: np.ndarray, first: int, step_s: float) -> None:
        """`first` is the next epoch."""
        if len(self.downlinks):
            downlinks = joined(self.downlinks, without_repeated_downlinks(downlinks, self.downlinks))
        time_s = downlinks["time_s"].copy()
        count = int(min(np.ceil(time_s.max(initial=first * step_s) / step_s) - first, 1e7)) + 1
        self.downlinks = taken(downlinks, order_by_epoch(time_s, first, count, step_s))

    def take(self, first: int, count: int, step_s: float) -> Measurements:
        """What these epochs may use."""
        edges = _edges(self.samples, self.downlinks, first, count, step_s)
        due = Measurements(self.samples[: edges[0, -1]], edges[0], self.downlinks[: edges[1, -1]], edges[1])
        self.samples = self.samples[edges[0, -1] :]
        self.downlinks = self.downlinks[edges[1, -1] :]
        return due


def without_repeats(new: np.ndarray, known: np.ndarray, key: list[str], time: str) -> np.ndarray:
    early = np.flatnonzero(new[time] <= known[time].max(initial=-np.inf))
    if not len(early):
        return new
    seen = set(known[key][known[time] >= new[time].min()].tolist())
    return np.delete(new, [index for index, row in zip(early, new[key][early].tolist(), strict=True) if row in seen])


def without_repeated_downlinks(new: np.ndarray, known: np.ndarray) -> np.ndarray:
    return without_repeats(new, known, _SAME_DOWNLINK, "time_s")


@kernel
def _edges(samples: np.ndarray, downlinks: np.ndarray, first: int, count: int, step_s: float) -> np.ndarray:
    edges = np.zeros((2, count + 1), np.int64)
    sample = downlink = 0
    for row in range(count):
        while sample < len(samples) and samples[sample]["epoch"] <= first + row:
            sample += 1
        while downlink < len(downlinks) and np.ceil(downlinks[downlink]["time_s"] / step_s) <= first + row:
            downlink += 1
        edges[0, row + 1] = sample
        edges[1, row + 1] = downlink
    return edges


@in_place_kernel
def remove_known(due: Measurements, ends: Ints, known_ns: Floats, start: int, step_s: float) -> None:
    """Takes a known part of each clock out of the measurements. `known_ns` is (epoch from `start`, satellite)."""
    for link in due.links:
        link["value_ns"] -= _known_at(known_ns, ends[link["channel"], 0], link["time"] - start)
        if ends[link["channel"], 1] != SYSTEM_TIME:
            link["value_ns"] += _known_at(known_ns, ends[link["channel"], 1], link["time"] - start)
    for downlink in due.downlinks:
        seen_ns = _known_at(known_ns, downlink["satellite"], downlink["time_s"] / step_s - start)
        downlink["residual_ns"] += seen_ns
        downlink["phase_ns"] += seen_ns


@in_place
def _known_at(known_ns: Floats, satellite: int, time: float) -> float:
    before = min(max(int(time), 0), len(known_ns) - 2)
    return known_ns[before, satellite] + (time - before) * (
        known_ns[before + 1, satellite] - known_ns[before, satellite]
    )


def epoch_of(time: float, step_s: float) -> int:
    """The first that may use a channel's sample of this time, in epochs."""
    return math.ceil(time - ON_TIME_S / step_s)


def as_bytes(samples: np.ndarray) -> np.ndarray:
    """A view that copies quickly: NumPy copies records field by field."""
    return samples.view(_bytes_of(samples.itemsize))


@cache
def _bytes_of(size: int) -> np.dtype:
    return np.dtype((np.void, size))


def copied(samples: np.ndarray) -> np.ndarray:
    return as_bytes(samples).copy().view(samples.dtype)


def joined(*parts: np.ndarray) -> np.ndarray:
    return np.concatenate([as_bytes(part) for part in parts]).view(parts[0].dtype)


def taken(samples: np.ndarray, index: Ints) -> np.ndarray:
    return as_bytes(samples).take(index, axis=0).view(samples.dtype)


@kernel
def order_by_epoch(time_s: Floats, first: int, count: int, step_s: float) -> Ints:
    """A stable order by the first epoch that may use each. Those beyond `count` epochs come last."""
    edges = np.zeros(count + 2, np.int64)
    row = np.empty(len(time_s), np.int32)
    for index in range(len(time_s)):
        row[index] = min(max(np.ceil(time_s[index] / step_s) - first, 0), count)
        edges[row[index] + 1] += 1
    for index in range(1, len(edges)):
        edges[index] += edges[index - 1]
    ends = edges.copy()
    order = np.empty(len(time_s), np.int64)
    for index in range(len(time_s)):
        order[ends[row[index]]] = index
        ends[row[index]] += 1
    return order
