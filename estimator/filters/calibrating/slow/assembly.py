"""The matrices of one block, put together in compiled code from weighted sums of processes.

Outputs are numbered with the next states first, and then the measurements. A sum with weights w over a block's epochs,
of a process with the tables of `Path`, adds

    to its row of H:  Σₑ wₑ h Φᵉ
    to C:             Σₑ wₑ Φˢ⁻ᵉ N(e) hᵀ, where s is the span
    to R:             Σᵢⱼ wᵢ w′ⱼ K(i, j), with every sum w′ of the same member
"""

from typing import NamedTuple

import numpy as np

from estimator.filters.calibrating.model.processes import Path
from estimator.filters.calibrating.slow.matrices import Entries
from estimator.filters.calibrating.slow.states import ZERO
from estimator.support.arrays import Floats, Ints
from estimator.support.compiled import in_place, kernel


class Growing(NamedTuple):
    """Room for the entries of a sparse matrix."""

    row: Ints
    column: Ints
    value: Floats
    filled: Ints  # (1,)

    def entries(self) -> Entries:
        used = slice(self.filled[0])
        return Entries(self.row[used], self.column[used], self.value[used])


def room_for(entries: int) -> Growing:
    return Growing(np.empty(entries, np.int64), np.empty(entries, np.int64), np.empty(entries), np.zeros(1, np.int64))


class Members(NamedTuple):
    """Of one family."""

    places: Ints  # (member, state)
    next_places: Ints  # ZERO for those that end with the block
    correlation: Floats  # (member,) of its next state with the one that its process gives
    scales: Floats  # (member, component)


class Sums(NamedTuple):
    """Of one family, in order of member. All shapes are (sum,)."""

    member: Ints  # index into Members
    weights: Ints  # row of Assembly.weights
    factor: Floats


class Assembly(NamedTuple):
    weights: Floats  # (row, epoch), for the outputs from `first_sum` on
    reach: Ints  # (row, 2) the first epoch that each weighs, and the one after its last
    first_sum: int
    next_count: int
    linear: Growing  # (output, state): F above H
    noise: Growing  # (output, next state): Q above C
    among_sums: Floats  # (row, row) the covariance of their noise


def reach_of(weights: Floats) -> Ints:
    """As in Assembly. Most sums are of a few epochs."""
    weighed = weights != 0.0
    return np.column_stack([weighed.argmax(axis=1), weighed.shape[1] - weighed[:, ::-1].argmax(axis=1)])


@in_place
def _put(matrix: Growing, row: int, column: int, value: float) -> None:
    if value != 0.0 and row != ZERO and column != ZERO:
        place = matrix.filled[0]
        matrix.row[place] = row
        matrix.column[place] = column
        matrix.value[place] = value
        matrix.filled[0] = place + 1


@kernel
def add_transitions(assembly: Assembly, path: Path, members: Members) -> None:
    span = assembly.weights.shape[1] - 1
    count, size = members.places.shape
    for member in range(count):
        after = members.next_places[member]
        correlation = members.correlation[member]
        for i in range(size):
            for j in range(size):
                _put(assembly.linear, after[i], members.places[member, j], correlation * path.transitions[span, i, j])
                gained = 0.0
                for component in range(len(path.noises)):
                    renewed = (1.0 - correlation**2) * path.priors[component, i, j]
                    gained += members.scales[member, component] * (path.noises[component, span, i, j] + renewed)
                _put(assembly.noise, after[i], after[j], gained)


@kernel
def add_sums(assembly: Assembly, path: Path, members: Members, sums: Sums) -> None:
    epochs = assembly.weights.shape[1]
    size = members.places.shape[1]
    noisy = path.covariances.size > 0
    between = np.zeros((epochs * noisy, epochs))  # K, and below it the covariance with the end, for one member
    with_end = np.zeros((epochs, size))
    shared = np.zeros(epochs)
    first = 0  # of the sums of the present member
    for index in range(len(sums.member)):
        member = sums.member[index]
        if noisy and (index == 0 or _differ(members.scales[member], members.scales[sums.member[index - 1]])):
            _scale_tables(path, members.scales[member], between, with_end)
        if sums.member[first] != member:
            first = index
        row = sums.weights[index]
        output = assembly.first_sum + row
        weights = assembly.weights[row]
        start, stop = assembly.reach[row]
        for state in range(size):
            seen = 0.0
            with_state = 0.0
            for epoch in range(start, stop):
                seen += weights[epoch] * path.outputs[epoch, state]
                with_state += weights[epoch] * with_end[epoch, state]
            _put(assembly.linear, output, members.places[member, state], sums.factor[index] * seen)
            _put(assembly.noise, output, members.next_places[member, state], sums.factor[index] * with_state)
            if output < assembly.next_count:  # Q is symmetric
                _put(assembly.noise, members.next_places[member, state], output, sums.factor[index] * with_state)
        if not noisy:
            continue
        shared[:] = 0.0
        for epoch in range(start, stop):
            weight = weights[epoch]
            if weight:
                for later in range(epochs):
                    shared[later] += weight * between[epoch, later]
        for other in range(first, index + 1):
            other_row = sums.weights[other]
            total = 0.0
            for epoch in range(assembly.reach[other_row, 0], assembly.reach[other_row, 1]):
                total += shared[epoch] * assembly.weights[other_row, epoch]
            total *= sums.factor[index] * sums.factor[other]
            assembly.among_sums[row, other_row] += total
            assembly.among_sums[other_row, row] += total * (other != index)


@in_place
def _differ(one: Floats, other: Floats) -> bool:
    differ = False
    for index in range(len(one)):
        differ |= one[index] != other[index]
    return differ


@in_place
def _scale_tables(path: Path, scales: Floats, between: Floats, with_end: Floats) -> None:
    epochs, size = with_end.shape
    between[:] = 0.0
    with_end[:] = 0.0
    for component in range(len(scales)):
        scale = scales[component]
        if scale and path.variances[component, -1]:
            for epoch in range(epochs):
                for later in range(epochs):
                    between[epoch, later] += scale * path.covariances[component, epoch, later]
                for i in range(size):
                    for j in range(size):
                        moved = path.transitions[epochs - 1 - epoch, i, j]
                        with_end[epoch, i] += scale * moved * path.with_output[component, epoch, j]
