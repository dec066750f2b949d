"""The work that is done for every downlink sample: putting them in order, and taking normal points of them."""

from typing import NamedTuple

import numpy as np

from estimator.support.arrays import Floats, Ints
from estimator.support.compiled import in_place_kernel, kernel

_TYPICAL_OBLIQUITY = 3.0  # where no elevation is given
_SHELL_RATIO = 6371.0 / (6371.0 + 350.0)  # the ionosphere as a thin shell
# The last two are shares: of samples that give their σ, and their elevation.
_MEANS = ("value_ns", "time_s", "holdover_ns", "obliquity", "shell", "stated", "sighted")

POINT = np.dtype(
    [
        *((name, "i8") for name in ("station", "satellite", "track", "count")),
        *((name, "f8") for name in ("weight", "first_s", "last_s")),
        *((name, "f8") for name in _MEANS),
    ]
)


class Grid(NamedTuple):
    """A block's epochs."""

    start_s: float
    step_s: float
    span: int


@kernel
def order_by_pair(samples: np.ndarray, stations: int, satellites: int) -> Ints:
    """By station, satellite and time. They come in order of epoch, so a counting sort leaves little to do."""
    starts = np.zeros(stations * satellites + 1, np.int64)
    order = np.empty(len(samples), np.int64)
    for sample in samples:
        starts[sample["station"] * satellites + sample["satellite"] + 1] += 1
    for pair in range(1, len(starts)):
        starts[pair] += starts[pair - 1]
    ends = starts.copy()
    for index, sample in enumerate(samples):
        pair = sample["station"] * satellites + sample["satellite"]
        place = ends[pair]
        ends[pair] += 1
        while place > starts[pair] and samples[order[place - 1]]["time_s"] > sample["time_s"]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = index
    return order


def normal_points(
    samples: np.ndarray, column: str, weights: Floats, track: Ints, edges: Ints, grid: Grid
) -> tuple[np.ndarray, Floats]:
    """Weighted means between the `edges`, and their weights as (point, epoch). A sample with no weight is left out."""
    points = np.zeros(len(edges) - 1, POINT)
    by_epoch = np.zeros((len(points), grid.span + 1))
    _add_up(samples, samples[column].copy(), weights, edges, grid, points, by_epoch)
    points["track"] = track[edges[:-1]]
    kept = points["count"] > 0
    points = points[kept]
    for name in _MEANS:
        points[name] /= points["weight"]
    return points, by_epoch[kept] / points["weight"][:, None]


@in_place_kernel
def _add_up(
    samples: np.ndarray,
    values_ns: Floats,
    weights: Floats,
    edges: Ints,
    grid: Grid,
    points: np.ndarray,
    by_epoch: Floats,
) -> None:
    for number, point in enumerate(points):
        for index in range(edges[number], edges[number + 1]):
            sample = samples[index]
            weight = weights[index]
            if not weight:
                continue
            if not point["count"]:
                point["station"] = sample["station"]
                point["satellite"] = sample["satellite"]
                point["first_s"] = sample["time_s"]
            slant = _TYPICAL_OBLIQUITY if np.isnan(sample["obliquity"]) else sample["obliquity"]
            point["count"] += 1
            point["weight"] += weight
            point["last_s"] = sample["time_s"]
            point["value_ns"] += weight * values_ns[index]
            point["time_s"] += weight * sample["time_s"]
            point["holdover_ns"] += weight * sample["holdover_ns"]
            point["obliquity"] += weight * slant
            point["shell"] += weight / np.sqrt(1.0 - _SHELL_RATIO**2 * (1.0 - 1.0 / slant**2))
            point["stated"] += weight * (sample["sigma_ns"] > 0.0)
            point["sighted"] += weight * (not np.isnan(sample["obliquity"]))
            # A sample between epochs sees a straight line between them.
            position = (sample["time_s"] - grid.start_s) / grid.step_s
            before = min(max(int(position), 0), grid.span - 1)
            by_epoch[number, before] += weight * (1.0 - position + before)
            by_epoch[number, before + 1] += weight * (position - before)


@in_place_kernel
def add_clocks(samples: np.ndarray, clock_ns: Floats, grid: Grid) -> None:
    """Takes a known part of each clock, as (epoch, satellite), out of the samples. A residual has it negated."""
    for sample in samples:
        position = (sample["time_s"] - grid.start_s) / grid.step_s
        before = min(max(int(position), 0), grid.span - 1)
        own_ns = clock_ns[:, sample["satellite"]]
        seen_ns = own_ns[before] + (position - before) * (own_ns[before + 1] - own_ns[before])
        sample["residual_ns"] += seen_ns
        sample["phase_ns"] += seen_ns
