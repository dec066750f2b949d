"""Normal points, which are weighted means of a block's samples, and the exact linear model of each.

A normal point with the weights wₑ on the epochs e of its block measures

    z = H x + v,        H = Σₑ wₑ h(e)

where x is the state at the start of the block. The noise v is the mean white noise of the samples, plus the process
noise that the states accumulate within the block. So v is correlated between normal points that share a clock or a
station, and with the process noise q of the state at the end of the block. `Equations` holds these covariances.
"""

from typing import NamedTuple

import numpy as np

from estimator.filters.calibrating.layout import Layout, StateSlots
from estimator.filters.calibrating.matrices import combine_rows
from estimator.filters.calibrating.model import CLOCK_STATES, FACTORS, Factor, epoch_before
from estimator.filters.calibrating.samples import DROPPED, HELD
from estimator.support.arrays import Floats, Ints
from estimator.support.compiled import in_place_kernel, kernel

POINT = np.dtype(
    [
        *((name, "i8") for name in ("channel", "count")),
        ("sample", "i8"),  # the index of its latest sample
        *((name, "f8") for name in ("first", "time", "last")),  # the earliest, mean and latest time of its samples
        *((name, "f8") for name in ("value_ns", "variance_ns2")),
        ("factors", "f8", FACTORS),
    ]
)


class Points(NamedTuple):
    table: np.ndarray  # of POINT
    weights: Floats  # (point, epoch of the block) wₑ. A sample between two epochs is interpolated linearly.


class Cuts(NamedTuple):
    """Where each channel's samples are divided into normal points. An age counts samples back from the latest."""

    times: Floats  # (channel, any) no mean spans one of these times. Each row is sorted, and padded with infinity.
    age: Ints  # (channel,) the age of the first cut. A negative age leaves the channel out.
    oldest: Ints  # (channel,) each further cut is at twice the age of the last, up to this age
    track_epochs: float  # a track is also cut at every multiple of this time


class SharedNoise(NamedTuple):
    """The process noise in the lower triangle of cov(v), by the state that causes it. All arrays are (entry,)."""

    state: Ints
    row: Ints
    column: Ints
    value_ns2: Floats


class Equations(NamedTuple):
    """The linear model of some normal points. H is sparse, with the slots of each point's channel."""

    points: np.ndarray
    state: Ints  # (point, slot) the column of each entry of H
    design: Floats  # (point, slot) H
    with_end: Floats  # (point, slot) cov(v, q)
    shared: SharedNoise

    def times(self, columns: Floats) -> Floats:
        """H·columns, where `columns` is (state, any)."""
        product = np.zeros((len(self.points), columns.shape[1]))
        combine_rows(self.state, self.design, np.ascontiguousarray(columns), product)
        return product

    def noise(self) -> Floats:
        """cov(v) (point, point). Only its lower triangle is filled."""
        count = len(self.points)
        sums = np.bincount(self.shared.row * count + self.shared.column, self.shared.value_ns2, count**2)
        matrix = sums.astype(float, copy=False).reshape(count, count)
        matrix[np.diag_indices(count)] += self.points["variance_ns2"]
        return matrix


def normal_points(layout: Layout, samples: np.ndarray, cuts: Cuts, start: int, span: int) -> Points:
    """The normal points of the block that follows the epoch `start`."""
    point = np.full(len(samples), -1)
    table = np.empty(len(samples), POINT)
    table = table[: _assign(samples, layout.channels, *cuts, point, table)]
    points = Points(table.copy(), np.zeros((len(table), span + 1)))
    _average(samples, point, start, *points)
    return points


def equations_of(layout: Layout, points: Points, shapes: Floats, densities: Floats) -> Equations:
    """The linear model of these points. `shapes` are this block's, and `densities` (state,) scale each process."""
    model = layout.model
    table, weights = points
    count = weights.shape[1]
    found = _linearise(
        table,
        weights,
        weights @ shapes[:count],
        model.output_covariance,
        weights @ model.with_end(count - 1),
        layout.slots,
        layout.states,
        densities,
    )
    return Equations(table, *found[:3], SharedNoise(*found[3:]))


@kernel
def _assign(
    samples: np.ndarray,
    channels: np.ndarray,
    cut_times: Floats,
    first_cut: Ints,
    oldest_cut: Ints,
    track_epochs: float,
    point: Ints,
    table: np.ndarray,
) -> int:
    """Assign each sample to a `point`, going back from the latest. Returns the number of points."""
    current = np.full(len(channels), -1)
    age = np.zeros(len(channels), np.int64)
    next_cut = first_cut.copy()
    count = 0
    for index in range(len(samples) - 1, -1, -1):
        sample = samples[index]
        channel = sample["channel"]
        if first_cut[channel] < 0 or sample["status"] == DROPPED:
            continue
        time = sample["time"]
        own = current[channel]
        fresh = own < 0 or sample["status"] == HELD
        if not fresh:
            later = table[own]["last"]
            for cut in cut_times[channel]:
                if cut > max(time, later):
                    break
                fresh |= cut > min(time, later)
            if channels[channel]["station"] >= 0:
                fresh |= np.floor(time / track_epochs) != np.floor(later / track_epochs)
        if age[channel] == next_cut[channel] <= oldest_cut[channel]:
            next_cut[channel] *= 2
            fresh = True
        age[channel] += 1
        if fresh:
            own = count
            count += 1
            table[own]["channel"] = channel
            table[own]["count"] = 0
            table[own]["time"] = table[own]["value_ns"] = table[own]["variance_ns2"] = 0.0
            for factor in range(FACTORS):
                table[own]["factors"][factor] = 0.0
            table[own]["sample"] = index
            table[own]["first"] = table[own]["last"] = time
        table[own]["first"] = min(table[own]["first"], time)
        table[own]["last"] = max(table[own]["last"], time)
        current[channel] = -1 if sample["status"] == HELD else own
        point[index] = own
    return count


@in_place_kernel
def _average(samples: np.ndarray, point: Ints, start: int, table: np.ndarray, weights: Floats) -> None:
    """Fill in the points' inverse-variance weighted means, and their weights on the epochs.

    Values are summed as differences from the latest sample, so that a large constant costs no precision.
    """
    for index in range(len(samples)):
        if point[index] < 0:
            continue
        sample = samples[index]
        row = point[index]
        own = table[row]
        weight = 1.0 / sample["variance_ns2"]
        time = sample["time"] - start
        before = epoch_before(time, weights.shape[1])
        weights[row, before] += weight * (1.0 - time + before)
        weights[row, before + 1] += weight * (time - before)
        own["count"] += 1
        own["variance_ns2"] += weight
        own["time"] += weight * (sample["time"] - own["last"])
        own["value_ns"] += weight * (sample["value_ns"] - samples[own["sample"]]["value_ns"])
        for factor in range(FACTORS):
            own["factors"][factor] += weight * sample["factors"][factor]
    for row in range(len(table)):
        own = table[row]
        total = own["variance_ns2"]
        own["variance_ns2"] = 1.0 / total
        own["time"] = own["last"] + own["time"] / total
        own["value_ns"] = samples[own["sample"]]["value_ns"] + own["value_ns"] / total
        for factor in range(FACTORS):
            own["factors"][factor] /= total
        for epoch in range(weights.shape[1]):
            weights[row, epoch] /= total


@kernel
def _linearise(
    table: np.ndarray,
    weights: Floats,
    shapes: Floats,
    shared: Floats,
    with_end: Floats,
    slots: StateSlots,
    states: np.ndarray,
    densities: Floats,
) -> tuple[Ints, Floats, Floats, Ints, Ints, Ints, Floats]:
    """The arrays of `Equations`, and then those of `SharedNoise`.

    `shapes` and `with_end` are the model's tables, already averaged over each point's epochs. `shared` is the model's
    `output_covariance` c(i, j). Two points that both contain a state of density θ, with the coefficients a and a′, have
    the covariance θ a a′ Σᵢ Σⱼ wᵢ w′ⱼ c(i, j).
    """
    width = slots.state.shape[1]
    state = np.zeros((len(table), width), np.int64)
    design = np.zeros((len(table), width))
    to_end = np.zeros((len(table), width))
    sign = np.zeros(len(table) * width)  # the coefficient of each slot that a process drives
    earlier = np.full(len(table) * width, -1)  # a linked list: the previous slot that has the same state
    latest = np.full(len(states), -1)
    uses = np.zeros(len(states), np.int64)
    entries = 0
    for row in range(len(table)):
        channel = table[row]["channel"]
        for slot in range(slots.filled[channel]):
            number = state[row, slot] = slots.state[channel, slot]
            own = states[number]
            coefficient = slots.sign[channel, slot] * table[row]["factors"][own["factor"]]
            design[row, slot] = coefficient * shapes[row, own["shape"]]
            process = own["process"]
            if process >= 0 and table[row]["factors"][Factor.ONE.value]:
                # Each of a clock's four noises moves all four of its states.
                first, size = (slot - process, CLOCK_STATES) if process < CLOCK_STATES else (slot, 1)
                for i in range(size):
                    to_end[row, first + i] += (
                        coefficient * densities[number] * with_end[row, CLOCK_STATES * process + i]
                    )
                sign[row * width + slot] = coefficient
                earlier[row * width + slot] = latest[number]
                latest[number] = row * width + slot
                uses[number] += 1
                entries += uses[number]

    owners = np.empty(entries, np.int64)
    rows = np.empty(entries, np.int64)
    columns = np.empty(entries, np.int64)
    values = np.empty(entries)
    entry = 0
    count = weights.shape[1]
    with_point = np.empty((shared.shape[1], count))  # (process, epoch) the covariance of an output with this point
    ready = np.zeros(shared.shape[1], np.bool_)
    spans = np.zeros((len(table), 2), np.int64)  # the range of epochs that have a weight
    for row in range(len(table)):
        alike = row > 0  # most links have the same weights, so `with_point` can often be reused
        for epoch in range(count):
            alike = alike and weights[row, epoch] == weights[row - 1, epoch]
            if weights[row, epoch]:
                spans[row, 0] = spans[row, 0] if spans[row, 1] else epoch
                spans[row, 1] = epoch + 1
        for process in range(len(ready)):
            ready[process] &= alike
        for slot in range(width):
            other = row * width + slot
            number = state[row, slot]
            process = states[number]["process"]
            if sign[other] and not ready[process]:
                ready[process] = True
                own_row = with_point[process]
                for j in range(count):
                    own_row[j] = 0.0
                for epoch in range(spans[row, 0], spans[row, 1]):
                    source = shared[epoch, process]
                    for j in range(count):
                        own_row[j] += weights[row, epoch] * source[j]
            while other >= 0 and sign[other]:
                total = 0.0
                for epoch in range(spans[other // width, 0], spans[other // width, 1]):
                    total += weights[other // width, epoch] * with_point[process, epoch]
                owners[entry], rows[entry], columns[entry] = number, row, other // width
                values[entry] = densities[number] * sign[row * width + slot] * sign[other] * total
                entry += 1
                other = earlier[other]
    return state, design, to_end, owners, rows, columns, values
