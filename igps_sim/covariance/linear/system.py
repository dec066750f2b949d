"""A linear Gaussian system on the nodes, in which every variance remembers its source.

    xₙ = Fₙ xₙ₋₁ + wₙ        wₙ ~ N(0, Qₙ)
    zₙ = Hₙ xₙ + vₙ          vₙ ~ N(0, Rₙ)

F is the identity but for the processes. H and R are kept as lists of entries, and each measurement is a row of them.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from estimator.support.arrays import Floats, Ints
from igps_sim.covariance.linear.nodes import Nodes
from igps_sim.covariance.linear.sources import ErrorSource

NO_STATE = -1  # what is known exactly needs none


class Stage(IntEnum):
    """The order of one node's measurements."""

    EACH_EPOCH = 0  # links and receivers on board
    BEFORE = 1  # passes that precede the node
    AFTER = 2  # passes that follow it, and so help only later nodes


class StateBlock(NamedTuple):
    """A few states that evolve together. Matrices are (size, size); the last two kinds may also be one a node."""

    priors: Mapping[ErrorSource, Floats]  # P₀
    transition: Floats  # F, into a node
    noises: Mapping[ErrorSource, Floats]  # Q


def over_gaps(nodes: Nodes, process_over: Callable[[float], StateBlock]) -> StateBlock:
    """The process from each node to the next, from a function that gives it over any time in seconds."""
    gaps, which = np.unique(nodes.gap, return_inverse=True)
    each = [process_over(gap * nodes.step_s) for gap in gaps.tolist()]
    noises = {source: np.array([one.noises[source] for one in each])[which] for source in each[0].noises}
    return StateBlock(each[0].priors, np.array([one.transition for one in each])[which], noises)


class Copies(NamedTuple):
    """Of a process, in consecutive states."""

    process: StateBlock
    states: Ints  # (copy, size)


class SatelliteTerm(NamedTuple):
    """One part of a quantity that every satellite has."""

    state: Ints  # (satellite,)
    factor: Floats | None = None  # (satellite, node); without it, one


class AddedVariances(NamedTuple):
    """Entries of Q's diagonal beyond the processes'. Here and in the next four, all shapes are (entry,)."""

    node: Ints
    state: Ints
    variance: Floats
    source: Ints


class Resets(NamedTuple):
    """States that forget their past: their row of F is zero."""

    node: Ints
    state: Ints


class RowPlaces(NamedTuple):
    """When each row of H is measured."""

    node: Ints
    stage: Ints


class Sensitivities(NamedTuple):
    """Entries of H."""

    row: Ints
    state: Ints
    factor: Floats


class RowNoises(NamedTuple):
    """Entries of R."""

    row: Ints
    other: Ints
    covariance: Floats
    source: Ints


Entries = TypeVar("Entries", AddedVariances, Resets, RowPlaces, Sensitivities, RowNoises)
_OfStates = TypeVar("_OfStates", AddedVariances, Resets, Sensitivities)


@dataclass
class System:
    """Built by adding to it. Arguments broadcast against each other."""

    nodes: Nodes
    states: int = 0
    rows: int = 0
    copies: list[Copies] = field(default_factory=list)
    added_variances: list[AddedVariances] = field(default_factory=list)
    resets: list[Resets] = field(default_factory=list)
    row_places: list[RowPlaces] = field(default_factory=list)
    sensitivities: list[Sensitivities] = field(default_factory=list)
    row_noises: list[RowNoises] = field(default_factory=list)

    def copy(self) -> "System":
        lists: dict[str, Any] = {name: value.copy() for name, value in vars(self).items() if isinstance(value, list)}
        return replace(self, **lists)

    def add_states(self, count: int) -> Ints:
        """Zero until they are given a variance."""
        self.states += count
        return np.arange(self.states - count, self.states)

    def add_constants(self, source: ArrayLike, sigma: ArrayLike, count: int) -> Ints:
        """(count,) their states; NO_STATE where σ is zero."""
        sigmas = np.broadcast_to(np.asarray(sigma, float), count)
        states = np.full(count, NO_STATE)
        states[sigmas != 0.0] = self.add_states(int(np.count_nonzero(sigmas)))
        self.add_variance(source, 0, states, sigmas**2)
        return states

    def add_process(self, process: StateBlock, count: int) -> Ints:
        """The first state of each copy."""
        states = self.add_states(count * process.transition.shape[-1]).reshape(count, -1)
        self.copies.append(Copies(process, states))
        return states[:, 0]

    def add_variance(self, source: ArrayLike, node: ArrayLike, state: ArrayLike, variance: ArrayLike) -> None:
        """Adds an unknown amount to a state, on arrival at a node."""
        self.added_variances.append(_with_a_state(AddedVariances(*_flat(node, state, variance, source))))

    def renew(self, source: ArrayLike, node: ArrayLike, state: ArrayLike, variance: ArrayLike) -> None:
        """Gives a state a fresh unknown value."""
        self.resets.append(_with_a_state(Resets(*_flat(node, state))))
        self.add_variance(source, node, state, variance)

    def add_rows(self, node: Ints, stage: ArrayLike) -> Ints:
        """Measurements. Each has a `Stage`."""
        self.rows += len(node)
        self.row_places.append(RowPlaces(*_flat(node, stage)))
        return np.arange(self.rows - len(node), self.rows)

    def sense(self, row: ArrayLike, state: ArrayLike, factor: ArrayLike = 1.0) -> None:
        """Adds to H."""
        self.sensitivities.append(_with_a_state(Sensitivities(*_flat(row, state, factor))))

    def sense_terms(
        self, row: Ints, terms: list[SatelliteTerm], satellite: Ints, node: Ints, sign: float = 1.0
    ) -> None:
        for term in terms:
            self.sense(row, term.state[satellite], sign if term.factor is None else sign * term.factor[satellite, node])

    def add_noise(
        self, source: ArrayLike, row: ArrayLike, covariance: ArrayLike, other: ArrayLike | None = None
    ) -> None:
        """Adds to R: of a row, or between it and another of the same node. Give both orders of a pair."""
        self.row_noises.append(RowNoises(*_flat(row, row if other is None else other, covariance, source)))


def _flat(*columns: ArrayLike) -> list[NDArray[Any]]:
    return [column.ravel() for column in np.broadcast_arrays(*columns)]


def _with_a_state(entries: _OfStates) -> _OfStates:
    kept = entries.state != NO_STATE
    return type(entries)(*(column[kept] for column in entries))
