"""Measurements that wait for their epoch, and the known part of relativity that is taken out of them."""

from dataclasses import dataclass, field

import numpy as np

from estimator.filters.calibrating.forward import Measurements
from estimator.filters.calibrating.model.samples import (
    CHANNEL_SAMPLE,
    DOWNLINK_SAMPLE,
    SYSTEM_TIME,
    joined,
    order_by_epoch,
    taken,
)
from estimator.filters.calibrating.slow.normal_points import Grid, add_clocks
from estimator.support.arrays import Floats
from estimator.support.compiled import in_place_kernel, kernel

_SAME_SAMPLE = ["channel", "time", "value_ns"]
_SAME_DOWNLINK = ["station", "satellite", "time_s"]


@dataclass
class Inbox:
    """Both kinds are in order of epoch."""

    samples: np.ndarray = field(default_factory=lambda: np.zeros(0, CHANNEL_SAMPLE))
    downlinks: np.ndarray = field(default_factory=lambda: np.zeros(0, DOWNLINK_SAMPLE))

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


def remove_known(due: Measurements, channels: np.ndarray, known_ns: Floats, grid: Grid) -> None:
    """Takes a known part of each clock, as (epoch of the grid, satellite), out of the measurements."""
    add_clocks(due.downlinks, known_ns, grid)
    _remove_from_samples(due.samples, channels, known_ns, grid.start_s / grid.step_s)


@in_place_kernel
def _remove_from_samples(samples: np.ndarray, channels: np.ndarray, known_ns: Floats, start: float) -> None:
    for sample in samples:
        channel = channels[sample["channel"]]
        before = min(max(int(sample["time"] - start), 0), len(known_ns) - 2)
        late = sample["time"] - start - before
        for end, sign in ((channel["a"], 1.0), (channel["b"], -1.0)):
            if end != SYSTEM_TIME:
                sample["value_ns"] -= sign * ((1.0 - late) * known_ns[before, end] + late * known_ns[before + 1, end])
