"""The covariance recursion of the Kalman filter, and the adjoint sweep that divides its result among the error sources.

The forward sweep does this at each node, where C holds the rows that give each satellite's signal time:

    P ← F P Fᵀ + Q
    P ← P − Wᵀ W            W = L⁻¹ H P, where L Lᵀ = H P Hᵀ + R
    J ← J + weight · trace(C P Cᵀ) / satellites

For fixed gains, J is linear in the variance of every source. At the optimal gains, a change of gain has no first-order
effect. One backward sweep of Λ = ∂J/∂P therefore gives the contribution of each source, and the contributions add up
to J. With K = Wᵀ L⁻¹:

    a source's part of R adds trace(Kᵀ Λ K R)        Λ ← (I − K H)ᵀ Λ (I − K H)
    a source's part of Q adds trace(Λ Q)             Λ ← Fᵀ Λ F
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas, cholesky, lapack

from estimator.support.arrays import Floats, Ints
from estimator.support.compiled import kernel
from estimator.support.numerics import TILE, mirror
from igps_sim.covariance.system import (
    AddedVariances,
    Copies,
    Entries,
    ErrorSource,
    Resets,
    RowNoises,
    RowPlaces,
    SatelliteTerm,
    Sensitivities,
    Stage,
    System,
)

# A measurement's variance is at least this fraction of the state variances in it. Less would be lost in rounding.
_PRECISION = 1e-12
_LEAST_VARIANCE_NS2 = 1e-14
_MOST_KEPT_BYTES = 2**30  # for stored gains; if they need more, they are computed twice


class Variances(NamedTuple):
    """The variances of the signal error, in ns². Each is (node, satellite)."""

    predicted: Floats
    tracked: Floats  # after the node's links and receivers
    updated: Floats  # and after the passes that precede it


class _Update(NamedTuple):
    matrix: sparse.csr_array  # H (row, state)
    whitener: Floats  # L⁻¹ (row, row)
    whitened: Floats  # W (row, state)


class Recursion:
    def __init__(self, system: System, signal: list[SatelliteTerm]) -> None:
        self._states = system.states
        self._nodes = len(system.nodes)
        self._satellites = len(signal[0].state)
        self._copies = system.copies
        self._signal = _signal_matrix(system, signal)

        # Rows are sorted by node and stage. `place` is where each goes, and `_edges` where each stage begins.
        node, stage = _joined(RowPlaces, system.row_places)
        key = node * len(Stage) + stage
        order = np.argsort(key, kind="stable")
        place = np.argsort(order)
        self._edges = np.searchsorted(key[order], np.arange(self._nodes * len(Stage) + 1))

        entries = _joined(Sensitivities, system.sensitivities)
        self._matrix = _sparse(entries._replace(row=place[entries.row]), system.rows, system.states)

        # Each node's R counts its rows from that node's first.
        noises = _joined(RowNoises, system.row_noises)
        first = self._edges[node[noises.row] * len(Stage)]
        within_node = noises._replace(row=place[noises.row] - first, other=place[noises.other] - first)
        self._noises = _by_node(within_node, node[noises.row], self._nodes)

        added = _joined(AddedVariances, system.added_variances)
        self._added_variances = _by_node(added, added.node, self._nodes)
        resets = _joined(Resets, system.resets)
        self._resets = _by_node(resets, resets.node, self._nodes)

    def variances(self, scale: Floats) -> Variances:
        """Runs the forward sweep, with the variance of each source multiplied by its `scale`."""
        covariance = np.zeros((self._states, self._states))
        variances = self._empty_variances()
        for node in range(self._nodes):
            self._advance(covariance, node, scale, variances)
        return variances

    def parts(self, weights: Floats) -> tuple[Variances, Floats]:
        """Runs both sweeps, and also returns each source's contribution to J for these `weights` of the nodes."""
        variances = self._empty_variances()
        parts = np.zeros(len(ErrorSource))
        adjoint = np.zeros((self._states, self._states))
        for node, update in self._updates_backwards(variances):
            sensitivity = _through_update(adjoint, update)
            if weights[node]:
                self._add_output(adjoint, sensitivity, node, update, weights[node] / self._satellites)
            noises = self._noises[node]
            np.add.at(parts, noises.source, sensitivity[noises.row, noises.other] * noises.covariance)
            self._through_prediction(adjoint, node, parts)
        return variances, parts

    def _empty_variances(self) -> Variances:
        return Variances(*np.empty((len(Variances._fields), self._nodes, self._satellites)))

    def _advance(self, covariance: Floats, node: int, scale: Floats, variances: Variances) -> _Update:
        """Moves `covariance` to this node in place, and fills in the node's `variances`."""
        self._predict(covariance, node, scale)
        update = self._whiten(covariance, node, scale)
        output = self._output(node)
        predicted = _diagonal(output.indptr, output.indices, output.data, covariance)
        # L is triangular, so the first rows of W are those that the first measurements would give alone.
        gained = (output @ update.whitened[: self._rows_to(node, Stage.BEFORE)].T) ** 2
        variances.predicted[node] = predicted
        variances.tracked[node] = predicted - gained[:, : self._rows_to(node, Stage.EACH_EPOCH)].sum(axis=1)
        variances.updated[node] = predicted - gained.sum(axis=1)
        if len(update.whitened):
            blas.dsyrk(-1.0, update.whitened.T, 1.0, covariance.T, lower=1, overwrite_c=1)
            mirror(covariance.T)
        return update

    def _predict(self, covariance: Floats, node: int, scale: Floats) -> None:
        """P ← F P Fᵀ + Q, in place. At the first node P is zero, and Q is the prior."""
        for copies in self._copies:
            if node:
                _transform(covariance, copies.states, _at(copies.process.transition, node))
            covariance[_blocks(copies)] += sum(scale[source] * each for source, each in _noises(copies, node))
        self._clear_renewed(covariance, node)
        added = self._added_variances[node]
        np.add.at(covariance, (added.state, added.state), added.variance * scale[added.source])

    def _clear_renewed(self, matrix: Floats, node: int) -> None:
        renewed = self._resets[node].state
        matrix[renewed] = 0.0
        matrix[:, renewed] = 0.0

    def _whiten(self, covariance: Floats, node: int, scale: Floats) -> _Update:
        """Factors the innovations' covariance, H P Hᵀ + R = L Lᵀ, and gives W = L⁻¹ H P. P is (state, state)."""
        matrix = self._matrix[self._edges[node * len(Stage)] : self._edges[(node + 1) * len(Stage)]]
        cross = matrix @ covariance
        if not len(cross):
            return _Update(matrix, np.zeros((0, 0)), cross)
        innovation = matrix @ cross.T
        noises = self._noises[node]
        np.add.at(innovation, (noises.row, noises.other), noises.covariance * scale[noises.source])
        floor = _PRECISION * (matrix.power(2) @ np.abs(covariance.diagonal())) + _LEAST_VARIANCE_NS2
        innovation[np.diag_indices(len(cross))] += floor
        whitener = lapack.dtrtri(cholesky(innovation, lower=True, check_finite=False), lower=1, overwrite_c=1)[0]
        whitened = blas.dtrmm(1.0, whitener, cross.T, side=1, lower=1, trans_a=1, overwrite_b=1).T
        return _Update(matrix, whitener, whitened)

    def _rows_to(self, node: int, stage: Stage) -> int:
        """How many rows the node has up to the end of this stage."""
        return int(self._edges[node * len(Stage) + stage + 1] - self._edges[node * len(Stage)])

    def _output(self, node: int) -> sparse.csr_array:
        """C (satellite, state)."""
        return self._signal[node * self._satellites : (node + 1) * self._satellites]

    def _updates_backwards(self, variances: Variances) -> Iterator[tuple[int, _Update]]:
        """Fills in `variances` first. To limit memory, gains are stored for one stretch of nodes at a time."""
        node_bytes = 8.0 * self._states * self._matrix.shape[0] / self._nodes
        stretch = max(int(_MOST_KEPT_BYTES / (node_bytes + 1.0)), int(np.sqrt(self._nodes)))
        covariance = np.zeros((self._states, self._states))
        scale = np.ones(len(ErrorSource))
        checkpoints = []
        for node in range(self._nodes):
            if node % stretch == 0:
                checkpoints.append((node, covariance.copy()))
                kept = []
            kept.append((node, self._advance(covariance, node, scale, variances)))
        checkpoints.pop()
        while kept:
            yield kept.pop()
            if checkpoints and not kept:
                first, covariance = checkpoints.pop()
                again = range(first, first + stretch)
                kept = [(node, self._advance(covariance, node, scale, variances)) for node in again]

    def _add_output(self, adjoint: Floats, sensitivity: Floats, node: int, update: _Update, weight: float) -> None:
        """Adds the node's own error, C (I − K H) x + C K v, where K is the gain of the measurements before the node."""
        output = self._output(node)
        before = self._rows_to(node, Stage.BEFORE)
        gain = (output @ update.whitened[:before].T) @ update.whitener[:before, :before]
        left = output.toarray() - gain @ update.matrix[:before]
        blas.dgemm(weight, left.T, left.T, 1.0, adjoint.T, trans_b=1, overwrite_c=1)
        sensitivity[:before, :before] += weight * gain.T @ gain

    def _through_prediction(self, adjoint: Floats, node: int, parts: Floats) -> None:
        """Adds trace(Λ Q) to each source's part, and turns Λ into Fᵀ Λ F."""
        added = self._added_variances[node]
        np.add.at(parts, added.source, adjoint[added.state, added.state] * added.variance)
        self._clear_renewed(adjoint, node)
        for copies in self._copies:
            summed = adjoint[_blocks(copies)].sum(axis=0)
            for each_source, noise in _noises(copies, node):
                parts[each_source] += np.sum(summed * noise)
            _transform(adjoint, copies.states, _at(copies.process.transition, node).T)


def _through_update(adjoint: Floats, update: _Update) -> Floats:
    """Turns Λ into (I − K H)ᵀ Λ (I − K H), and returns Kᵀ Λ K, the derivative by the measurements' covariance."""
    gain_t = update.whitener.T @ update.whitened
    pulled = gain_t @ adjoint
    sensitivity = pulled @ gain_t.T
    _subtract_both_ways(adjoint, update.matrix.T @ (pulled - 0.5 * sensitivity @ update.matrix))
    return sensitivity


def _transform(covariance: Floats, states: Ints, transition: Floats) -> None:
    """F P Fᵀ, where F is `transition` on each copy's states and leaves the others alone."""
    own = slice(states[0, 0], states[-1, -1] + 1)
    shape = (*states.shape, -1)
    rows = (transition @ covariance[own].reshape(shape)).reshape(states.size, -1)
    rows[:, own] = (transition @ rows[:, own].T.reshape(shape)).reshape(states.size, -1)
    covariance[own] = rows
    covariance[:, own] = rows.T


def _at(matrices: Floats, node: int) -> Floats:
    return matrices if matrices.ndim == 2 else matrices[node]


def _noises(copies: Copies, node: int) -> list[tuple[ErrorSource, Floats]]:
    given = copies.process.noises if node else copies.process.priors
    return [(source, _at(matrices, node)) for source, matrices in given.items()]


def _blocks(copies: Copies) -> tuple[Ints, Ints]:
    return copies.states[:, :, None], copies.states[:, None, :]


def _joined(kind: type[Entries], parts: list[Entries]) -> Entries:
    empty = [np.zeros(0, np.int64)] * len(kind._fields)
    return kind(*map(np.concatenate, zip(empty, *parts, strict=True)))


def _sparse(entries: Sensitivities, rows: int, states: int) -> sparse.csr_array:
    return sparse.csr_array((entries.factor, (entries.row, entries.state)), (rows, states), float)


def _by_node(entries: Entries, node: Ints, nodes: int) -> list[Entries]:
    """Splits the entries into one group for each node. `node`, (entry,), gives the node of each entry."""
    order = np.argsort(node, kind="stable")
    cuts = np.searchsorted(node[order], np.arange(1, nodes))
    pieces = [np.split(column[order], cuts) for column in entries]
    return [type(entries)(*columns) for columns in zip(*pieces, strict=True)]


def _signal_matrix(system: System, signal: list[SatelliteTerm]) -> sparse.csr_array:
    """The matrices C of all nodes, stacked: one row for each satellite at each node."""
    node, satellite = np.indices((len(system.nodes), len(signal[0].state))).reshape(2, -1)
    outputs = System(system.nodes)
    outputs.sense_terms(np.arange(len(node)), signal, satellite, node)
    return _sparse(_joined(Sensitivities, outputs.sensitivities), len(node), system.states)


@kernel
def _diagonal(edges: Ints, state: Ints, factor: Floats, covariance: Floats) -> Floats:
    """The diagonal of C P Cᵀ, with C in compressed sparse row form."""
    diagonal = np.zeros(len(edges) - 1)
    for row in range(len(diagonal)):
        for i in range(edges[row], edges[row + 1]):
            for j in range(edges[row], edges[row + 1]):
                diagonal[row] += factor[i] * factor[j] * covariance[state[i], state[j]]
    return diagonal


@kernel
def _subtract_both_ways(matrix: Floats, change: Floats) -> None:
    """A −= B + Bᵀ, for a symmetric A."""
    size = len(matrix)
    for top in range(0, size, TILE):
        for left in range(top, size, TILE):
            for i in range(top, min(top + TILE, size)):
                for j in range(max(left, i), min(left + TILE, size)):
                    matrix[i, j] = matrix[j, i] = matrix[i, j] - change[i, j] - change[j, i]
