"""The covariance of the state, and its Kalman update over one block.

With x′ = F x + q and z = H x + v, and with Q = cov(q), R = cov(v) and C = cov(v, q), the update is

    S = H P Hᵀ + R          U = H P Fᵀ + C          K = Uᵀ S⁻¹
    x′ = F x + K (z − H x)                          P′ = F P Fᵀ + Q − Uᵀ S⁻¹ U

The covariance is stored as P = E D Eᵀ + L. D is dense, and E maps each state to a row of D, which is called its place.
L is block diagonal, with one block for each clock and each link. In the exact filter, every state has a place of its
own and L is zero. In a large fleet, the clocks of a linked group share the places of their ensemble mean, and links
have no place. The update of the mean is still exact for that P, but the correlations between the blocks of L are
dropped after each update.
"""

from typing import NamedTuple

import numpy as np

from estimator.filters.calibrating.matrices import ROUNDING, BlockCholesky, add_square, combine_rows, spread_rows
from estimator.filters.calibrating.model import CLOCK_STATES
from estimator.filters.calibrating.normal_points import Equations
from estimator.support.arrays import Floats, Ints, padded
from estimator.support.compiled import in_place, in_place_kernel, kernel

NOWHERE = 0  # a place whose row and column of D are always zero
BLOCK_WIDTH = 12  # the most states that a clock or a link has


class Transition(NamedTuple):
    """F and Q of one block."""

    clocks: Ints  # (clock, term) the states of each clock
    clock_matrix: Floats  # (4, 4) F for a clock's first four states
    clock_noise: Floats  # (clock, 4, 4) Q for those states
    decay: Floats  # (state,) the diagonal of F for every other state
    noise: Floats  # (state,) the diagonal of Q for every other state

    def of(self, columns: Floats) -> Floats:
        """F·columns, where `columns` is (state, any)."""
        moved = self.decay[:, None] * columns
        own = self.clocks[:, :CLOCK_STATES]
        moved[own] = self.clock_matrix @ columns[own]
        return moved


class CovarianceArrays(NamedTuple):
    """The arrays of a `Covariance`, in a form that kernels accept."""

    dense: Floats  # D (place, place)
    place: Ints  # (state,) E, as each state's row of D
    local: Floats  # L (state, term): the state's row of its block
    block: Ints  # (state,) the first state of its block
    term: Ints  # (state,) its position in that block


class Gain(NamedTuple):
    """The Kalman gain in factored form: K = (G⁻¹U)ᵀ G⁻¹."""

    factor: BlockCholesky  # G, where S = G Gᵀ
    weight: Floats  # S⁻¹, for the pairs of points that share a clock or of which one is in the border
    inner: Floats  # the rows of G⁻¹U for links within ensembles. Only the columns `shared` are not zero.
    shared: Ints  # the places of the ensembles
    border: Floats  # the other rows of G⁻¹U, as (point, place)
    local: Floats  # the part of U that comes through L, as (point, slot)
    state: Ints  # (point, slot)


class Covariance:
    """P = E D Eᵀ + L. `CovarianceArrays` describes the arrays."""

    def __init__(self) -> None:
        self.dense = np.zeros((1, 1))
        self.place = np.zeros(0, np.int64)
        self.local = np.zeros((0, BLOCK_WIDTH))
        self.block = np.zeros(0, np.int64)
        self.term = np.zeros(0, np.int64)
        # (state,) its weight in the mean that its place represents: 1 if it is alone there, and 0 if it has no place.
        self.weight = np.zeros(0)
        self.uncentred = np.zeros(0, bool)  # whether its variance in L has yet to be added to its ensemble

    @property
    def parts(self) -> CovarianceArrays:
        return CovarianceArrays(self.dense, self.place, self.local, self.block, self.term)

    def grow(self, states: int) -> None:
        if states > len(self.place):
            for name in ("place", "local", "block", "term", "weight", "uncentred"):
                setattr(self, name, padded(getattr(self, name), states))

    def begin(self, blocks: Ints, priors: Floats) -> None:
        """Start blocks of L for new states, given as (block, term). Their priors stay in L until the next update."""
        self.block[blocks] = blocks[:, :1]
        self.term[blocks] = np.arange(blocks.shape[1])
        self.local[blocks, self.term[blocks]] = priors[blocks]

    def new_places(self, count: int) -> Ints:
        """This many unused places, whose rows of D are zero. D grows if necessary."""
        free = np.ones(len(self.dense), bool)
        free[self.place] = free[NOWHERE] = False
        if (missing := count - np.count_nonzero(free)) > 0:
            dense = np.zeros((len(free) + missing,) * 2)
            dense[: len(free), : len(free)] = self.dense
            self.dense = dense
            free = np.append(free, np.ones(missing, bool))
        return np.flatnonzero(free)[:count]

    def forget(self, states: Ints) -> None:
        places = self.place[states]
        self.place[states] = self.block[states] = self.term[states] = 0
        self.local[states] = self.weight[states] = 0.0
        self.clear(places)

    def clear(self, places: Ints) -> None:
        """Zero those of these places that no state has. If a fifth of D is unused, D is compacted instead."""
        used = np.zeros(len(self.dense), bool)
        used[self.place] = used[NOWHERE] = True
        if np.count_nonzero(used) < 0.8 * len(used):
            self.dense = self.dense[used][:, used].copy()
            self.place = (np.cumsum(used) - 1)[self.place]
        else:
            self.dense[places[~used[places]]] = self.dense[:, places[~used[places]]] = 0.0

    def of(self, states: Ints, priors: Floats) -> Floats:
        """The submatrix of P for these states. `priors` has the variance of each state that no update has measured."""
        matrix = np.empty((len(states), len(states)))
        _gather(self.parts, priors, states, matrix)
        return matrix

    def variances(self, states: Ints) -> Floats:
        """The diagonal of P for these states, which updates must have measured."""
        return self.dense[self.place[states], self.place[states]] + self.local[states, self.term[states]]

    def widen(self, states: Ints, priors: Floats, factor: float) -> None:
        """Enlarge P, because the `priors` of these constants were too small by `factor`. The mean does not change.

        An error in the constants' prior mean has moved the estimate by P_c Θ⁻¹ times that error, where P_c are their
        columns of P and Θ is their prior covariance. So P gains (factor − 1) P_c Θ⁻¹ P_cᵀ. L lacks the correlations for
        that. If it holds some of the constants, all of it is multiplied by the factor instead.
        """
        alone = self.weight[states] == 1.0
        add_square(self.dense, factor - 1.0, self.dense[self.place[states[alone]]] / np.sqrt(priors[alone, None]))
        if not alone.all():
            self.local *= factor

    def advance(self, transition: Transition, equations: Equations, edges: list[int]) -> Gain:
        """Replace P by P′ and return the gain. L is left as F L Fᵀ + Q, and `Ensembles.settle` completes it.

        The `edges` are those of BlockCholesky. The points before the last edge are links within an ensemble. Their rows
        of H E are zero, so each is correlated only with its neighbours. The remaining points are the border.
        """
        # Form S and factor it. `border` starts as H E D, and `through_local` as H L.
        first = edges[-1]
        places = self.place[equations.state]
        border: Floats = np.zeros((len(places) - first, len(self.dense)))
        combine_rows(places[first:], equations.design[first:], self.dense, border)
        innovation = equations.noise()
        through_local = _project(self.parts, equations.state, equations.design, border, innovation)
        factor = BlockCholesky(innovation, edges)

        # Propagate P to F P Fᵀ + Q, and H P to U.
        clock_places = self.place[transition.clocks[:, :CLOCK_STATES]]
        clock_places = np.ascontiguousarray(clock_places[np.unique(clock_places[:, 0], return_index=True)[1]])
        decay = np.ones(len(self.dense))
        decay[self.place] = transition.decay
        _transform_columns(border, clock_places, transition.clock_matrix, decay)
        _transform(self.dense, clock_places, transition.clock_matrix, decay)
        _advance_local(self.parts, transition, equations.state, through_local)
        # The deviations of an ensemble's clocks have a weighted mean of zero, although L treats them as independent. So
        # only new variance in L adds to the variance of the ensemble.
        new = self.weight * (self.uncentred | (self.weight == 1.0))
        self.uncentred[:] = False
        _share(self.parts, new)
        noise = np.zeros(self.local.shape)
        noise[np.arange(len(noise)), self.term] = transition.noise
        noise[transition.clocks[:, :CLOCK_STATES], :CLOCK_STATES] = transition.clock_noise
        _share(self.parts._replace(local=noise), self.weight)
        self.local += noise
        to_places = new[equations.state] * through_local + self.weight[equations.state] * equations.with_end
        np.add.at(border, (np.arange(len(border))[:, None], places[first:]), to_places[first:])

        # Subtract Uᵀ S⁻¹ U from D.
        shared, column = np.unique(places[:first] * (to_places[:first] != 0.0), return_inverse=True)
        narrow: Floats = np.zeros((len(places), len(shared)))
        np.add.at(narrow, (np.arange(first)[:, None], column), to_places[:first])
        narrow = factor.whiten(narrow)
        border = factor.whiten_border(border)
        border[:, shared] += narrow[first:]
        add_square(self.dense, -1.0, border)
        self.dense[shared[:, None], shared] -= narrow[:first].T @ narrow[:first]
        through_local += equations.with_end
        return Gain(factor, factor.inverse(), narrow[:first], shared, border, through_local, equations.state)

    def gain_times(self, gain: Gain, whitened: Floats) -> Floats:
        """K·columns as (state, any), given `whitened` = G⁻¹·columns."""
        through_dense = gain.border.T @ whitened[len(gain.inner) :]
        through_dense[gain.shared] += gain.inner.T @ whitened[: len(gain.inner)]
        if not whitened.size or np.all(self.weight[gain.state[gain.local != 0.0]] == 1.0):
            return through_dense[self.place]
        product = np.zeros((len(self.place), whitened.shape[1]))
        spread_rows(gain.state, gain.local, gain.factor.solve_whitened(whitened), product)
        # The part through D already includes the weighted mean of an ensemble's corrections through L.
        product += (through_dense - self.to_places(product))[self.place]
        return product

    def to_places(self, columns: Floats) -> Floats:
        """(place, any) the weighted mean of the rows of `columns` (state, any) that share each place."""
        result = np.zeros((len(self.dense), columns.shape[1]))
        spread_rows(self.place[:, None], self.weight[:, None], np.ascontiguousarray(columns), result)
        return result


@in_place
def gather(parts: CovarianceArrays, priors: Floats, states: Ints, matrix: Floats) -> None:
    """Write the submatrix of P for these states into `matrix`."""
    for i in range(len(states)):
        one = states[i]
        row = parts.dense[parts.place[one]]
        for j in range(i + 1):
            value = row[parts.place[states[j]]]
            if parts.block[one] == parts.block[states[j]]:
                value += parts.local[one, parts.term[states[j]]]
            matrix[i, j] = matrix[j, i] = value
        matrix[i, i] += priors[one]


@in_place_kernel
def _gather(parts: CovarianceArrays, priors: Floats, states: Ints, matrix: Floats) -> None:
    gather(parts, priors, states, matrix)


@kernel
def _project(parts: CovarianceArrays, state: Ints, design: Floats, through_dense: Floats, innovation: Floats) -> Floats:
    """Add H P Hᵀ to the lower triangle of `innovation`, given the last rows of H E D. Returns H L (point, slot)."""
    count, width = state.shape
    first = count - len(through_dense)  # the earlier rows of H E are zero
    through_local = np.zeros((count, width))
    earlier = np.full(count * width, -1)  # a linked list: the previous slot that has the same state
    latest = np.full(len(parts.place), -1)
    places = np.zeros((count, width), np.int64)  # the row of H E, without its zeros
    values = np.zeros((count, width))
    used = np.zeros(count, np.int64)
    for row in range(count):
        magnitude = 0.0
        for slot in range(width):
            one = state[row, slot]
            place = parts.place[one]
            for other in range(width):
                if one and parts.block[state[row, other]] == parts.block[one]:
                    through_local[row, slot] += design[row, other] * parts.local[one, parts.term[state[row, other]]]
            magnitude += design[row, slot] ** 2 * (parts.dense[place, place] + parts.local[one, parts.term[one]])
            if design[row, slot]:
                earlier[row * width + slot] = latest[one]
                latest[one] = row * width + slot
            if design[row, slot] and place and row >= first:
                entry = 0
                while entry < used[row] and places[row, entry] != place:
                    entry += 1
                places[row, entry] = place
                values[row, entry] += design[row, slot]
                used[row] = max(used[row], entry + 1)
        innovation[row, row] += ROUNDING * (magnitude + innovation[row, row])
        for slot in range(width):
            other = latest[state[row, slot]] if through_local[row, slot] else -1
            while other >= 0:
                innovation[row, other // width] += through_local[row, slot] * design[other // width, other % width]
                other = earlier[other]
        for column in range(first, row + 1):
            for entry in range(used[column]):
                innovation[row, column] += through_dense[row - first, places[column, entry]] * values[column, entry]
    return through_local


@in_place
def _transform_row(row: Floats, clocks: Ints, matrix: Floats) -> None:
    """row ← row·Fᵀ for the clocks. F is upper triangular, so that can be done in place."""
    for clock in range(len(clocks)):
        for i in range(CLOCK_STATES):
            total = 0.0
            for j in range(i, CLOCK_STATES):
                total += matrix[i, j] * row[clocks[clock, j]]
            row[clocks[clock, i]] = total


@in_place
def _columns(rows: Floats, clocks: Ints, matrix: Floats, decay: Floats) -> None:
    for row in rows:
        _transform_row(row, clocks, matrix)
        for j in range(len(row)):
            row[j] *= decay[j]


@in_place_kernel
def _transform_columns(rows: Floats, clocks: Ints, matrix: Floats, decay: Floats) -> None:
    """rows ← rows·Fᵀ."""
    _columns(rows, clocks, matrix, decay)


@in_place_kernel
def _transform(dense: Floats, clocks: Ints, matrix: Floats, decay: Floats) -> None:
    """dense ← F·dense·Fᵀ."""
    for clock in range(len(clocks)):
        for i in range(CLOCK_STATES):
            row = dense[clocks[clock, i]]
            for k in range(len(row)):
                row[k] *= matrix[i, i]
            for j in range(i + 1, CLOCK_STATES):
                source = dense[clocks[clock, j]]
                for k in range(len(row) if matrix[i, j] else 0):
                    row[k] += matrix[i, j] * source[k]
    for i in range(len(dense)):
        for k in range(len(dense) if decay[i] != 1.0 else 0):
            dense[i, k] *= decay[i]
    _columns(dense, clocks, matrix, decay)


@kernel
def _advance_local(parts: CovarianceArrays, transition: Transition, state: Ints, through_local: Floats) -> None:
    """L ← F L Fᵀ, and H L ← H L Fᵀ."""
    local, matrix = parts.local, transition.clock_matrix
    first_four = np.arange(CLOCK_STATES).reshape(1, CLOCK_STATES)
    is_clock = np.zeros(len(local), np.bool_)
    decays = np.ones(local.shape)  # (first state of a block, term)
    for one in range(len(local)):
        decays[parts.block[one], parts.term[one]] = transition.decay[one]
    for one in range(len(local)):
        for term in range(BLOCK_WIDTH):
            local[one, term] *= transition.decay[one] * decays[parts.block[one], term]
    for own in transition.clocks:
        is_clock[own[0]] = True
        for one in own:
            _transform_row(local[one], first_four, matrix)
        for i in range(CLOCK_STATES):
            for term in range(BLOCK_WIDTH):
                total = 0.0
                for j in range(i, CLOCK_STATES):
                    total += matrix[i, j] * local[own[j], term]
                local[own[i], term] = total
    for row in range(len(state)):
        for slot in range(state.shape[1]):
            if is_clock[state[row, slot]]:
                _transform_row(through_local[row, slot:], first_four, matrix)
            through_local[row, slot] *= transition.decay[state[row, slot]]


@kernel
def _share(parts: CovarianceArrays, weight: Floats) -> None:
    """Add w² L to D for each state's weight w in its place. A state that is alone there keeps nothing in L."""
    places = np.zeros(parts.local.shape, np.int64)  # (first state of a block, term)
    for one in range(len(weight)):
        places[parts.block[one], parts.term[one]] = parts.place[one]
    for one in range(len(weight)):
        for term in range(BLOCK_WIDTH if weight[one] else 0):
            if places[parts.block[one], term]:
                value = weight[one] ** 2 * parts.local[one, term]
                parts.dense[parts.place[one], places[parts.block[one], term]] += value
            parts.local[one, term] *= weight[one] < 1.0
