"""The covariance of the state, and the Kalman update of one block.

With x′ = F x + q and z = H x + v, and with Q = cov(q), R = cov(v) and C = cov(v, q):

    S = H P Hᵀ + R          U = H P Fᵀ + C          K = Uᵀ S⁻¹
    x′ = F x + K (z − H x)                          P′ = F P Fᵀ + Q − Uᵀ S⁻¹ U

The covariance is kept as P = E D Eᵀ + L. D is dense, and E gives each state its place in D. L is block diagonal, with
one block for each clock and each link. In the exact filter every state has a place of its own, and L is zero. For a
large fleet, the clocks of a linked group share the places of their ensemble, and links have none. The update of the
mean is then still exact for that P, but the correlations between the blocks of L are dropped after each update.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from estimator.filters.calibrating.clock import CLOCK_STATES
from estimator.filters.calibrating.normal_points import Equations, combine_rows
from estimator.support.arrays import Floats, Ints, padded
from estimator.support.compiled import in_place, in_place_kernel, kernel
from estimator.support.numerics import mirror

NOWHERE = 0  # a place whose row and column of D are always zero
BLOCK_WIDTH = 12  # the most states that a clock or a link has
# A variance that is the difference of larger ones is no more exact than this fraction of them. It is 1,000 times the
# precision of a double, which allows for the rounding that many updates gather.
ROUNDING = 1e-13


class Transition(NamedTuple):
    """F and Q of one block."""

    clocks: Ints  # (clock, term) the states of each
    clock_matrix: Floats  # (4, 4) F for a clock's first four
    clock_noise: Floats  # (clock, 4, 4)
    decay: Floats  # (state,) the diagonal of F for every other state
    noise: Floats  # (state,) the same of Q

    def of(self, columns: Floats) -> Floats:
        """F·columns, where `columns` is (state, any)."""
        moved = self.decay[:, None] * columns
        own = self.clocks[:, :CLOCK_STATES]
        moved[own] = self.clock_matrix @ columns[own]
        return moved


class Parts(NamedTuple):
    """The arrays of a `Covariance`, for kernels."""

    dense: Floats  # D (place, place)
    place: Ints  # (state,)
    local: Floats  # L (state, term): the state's row of its block
    block: Ints  # (state,) the first state of its block
    term: Ints  # (state,) its position there


class Gain(NamedTuple):
    """What an update leaves for applying K."""

    factor: Floats  # the lower Cholesky factor of S
    weight: Floats  # S⁻¹
    dense: Floats  # factor⁻¹·U (point, place)
    local: Floats  # the part of U that comes through L, as (point, slot)
    state: Ints  # (point, slot)


class Covariance:
    def __init__(self) -> None:
        self.dense = np.zeros((1, 1))
        self.place = np.zeros(0, np.int64)
        self.local = np.zeros((0, BLOCK_WIDTH))
        self.block = np.zeros(0, np.int64)
        self.term = np.zeros(0, np.int64)
        # The weight of each state in its place: 1 if it is alone there, and 0 if it has no place.
        self.weight = np.zeros(0)
        self.uncentred = np.zeros(0, bool)  # whether its part in L is new to its ensemble

    @property
    def parts(self) -> Parts:
        return Parts(self.dense, self.place, self.local, self.block, self.term)

    def grow(self, states: int) -> None:
        if states > len(self.place):
            for name in ("place", "local", "block", "term", "weight", "uncentred"):
                setattr(self, name, padded(getattr(self, name), states))

    def begin(self, blocks: Ints, priors: Floats) -> None:
        """For new states, as (block, term). Their priors are in L until they are given a place."""
        self.block[blocks] = blocks[:, :1]
        self.term[blocks] = np.arange(blocks.shape[1])
        self.local[blocks, self.term[blocks]] = priors[blocks]

    def new_places(self, count: int) -> Ints:
        """Places that no state has, whose rows of D are zero."""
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
        """Zeroes those of these places that no state has, and makes D smaller if a fifth of it is unused."""
        used = np.zeros(len(self.dense), bool)
        used[self.place] = used[NOWHERE] = True
        if np.count_nonzero(used) < 0.8 * len(used):
            self.dense = self.dense[used][:, used].copy()
            self.place = (np.cumsum(used) - 1)[self.place]
        else:
            self.dense[places[~used[places]]] = self.dense[:, places[~used[places]]] = 0.0

    def of(self, states: Ints, priors: Floats) -> Floats:
        """P (state, state) for these. `priors` has the variance of each state that no update has measured."""
        matrix = np.empty((len(states), len(states)))
        _gather(self.parts, priors, states, matrix)
        return matrix

    def advance(self, transition: Transition, equations: Equations) -> Gain:
        """Replaces P by P′, but for L, which holds F L Fᵀ + Q until `ensembles.settle` has been called."""
        places = self.place[equations.state]
        through_dense = np.zeros((len(places), len(self.dense)))
        combine_rows(places, equations.design, self.dense, through_dense)
        innovation = equations.noise()
        through_local = _project(self.parts, equations.state, equations.design, through_dense, innovation)
        factor = cholesky(innovation)

        clock_places = self.place[transition.clocks[:, :CLOCK_STATES]]
        clock_places = np.ascontiguousarray(clock_places[np.unique(clock_places[:, 0], return_index=True)[1]])
        decay = np.ones(len(self.dense))
        decay[self.place] = transition.decay
        _transform_columns(through_dense, clock_places, transition.clock_matrix, decay)
        _transform(self.dense, clock_places, transition.clock_matrix, decay)
        _advance_local(self.parts, transition, equations.state, through_local)
        # The parts in L of an ensemble's clocks have no mean, though they are kept as independent. So only new
        # variance adds to the ensemble's.
        new = self.weight * (self.uncentred | (self.weight == 1.0))
        self.uncentred[:] = False
        _share(self.parts, new, equations.state, through_local, through_dense)
        noise = np.zeros(self.local.shape)
        noise[np.arange(len(noise)), self.term] = transition.noise
        noise[transition.clocks[:, :CLOCK_STATES], :CLOCK_STATES] = transition.clock_noise
        _share(self.parts._replace(local=noise), self.weight, equations.state, equations.with_end, through_dense)
        self.local += noise
        through_local += equations.with_end
        if not len(places):
            return Gain(factor, factor, through_dense, through_local, equations.state)
        whitened = whiten(factor, through_dense)
        add_square(self.dense, -1.0, whitened)
        return Gain(factor, inverse(factor), whitened, through_local, equations.state)

    def gain_times(self, gain: Gain, whitened: Floats) -> Floats:
        """K·columns (state, any), from `whitened` = factor⁻¹·columns."""
        through_dense = gain.dense.T @ whitened
        if not len(whitened) or np.all(self.weight[gain.state[gain.local != 0.0]] == 1.0):
            return through_dense[self.place]
        product = np.zeros((len(self.place), whitened.shape[1]))
        solved = blas.dtrsm(1.0, gain.factor.T, whitened.T, side=1, lower=0, trans_a=1).T
        spread_rows(gain.state, gain.local, solved, product)
        # D's part already has the weighted mean of what the clocks of an ensemble gain through L.
        product += (through_dense - self.to_places(product))[self.place]
        return product

    def to_places(self, columns: Floats) -> Floats:
        """(place, any) the weighted mean of the rows of `columns` (state, any) that share each place."""
        result = np.zeros((len(self.dense), columns.shape[1]))
        spread_rows(self.place[:, None], self.weight[:, None], np.ascontiguousarray(columns), result)
        return result


def cholesky(matrix: Floats) -> Floats:
    """The lower factor, from the lower triangle.

    LAPACK orders by column, so here and below it is given the transposes, and works on the upper triangle.
    """
    diagonal = matrix.diagonal().copy()
    for boost in ROUNDING * 1e3 ** np.arange(5):
        factor, failed = lapack.dpotrf(matrix.T, lower=0, clean=1)
        if not failed:
            return factor.T
        # Rounding has made the matrix indefinite, so its rows are less exact than they claim to be.
        matrix[np.diag_indices(len(matrix))] = np.abs(diagonal) * (1.0 + 1e3 * boost)
    raise FloatingPointError("the covariance of the innovations is not finite")


def whiten(factor: Floats, columns: Floats) -> Floats:
    """factor⁻¹·columns. It may overwrite `columns`."""
    if not columns.size:
        return columns
    return blas.dtrsm(1.0, factor.T, np.ascontiguousarray(columns).T, side=1, lower=0, overwrite_b=1).T


def inverse(factor: Floats) -> Floats:
    matrix = lapack.dpotri(factor.T, lower=0)[0].T
    mirror(matrix)
    return matrix


def square_root(dense: Floats, places: Ints) -> Floats:
    """Columns C (place, any) such that D − C Cᵀ is zero in these places' rows, by Cholesky's method with pivoting."""
    places = places[dense[places, places] > 0.0]
    if not len(places):
        return np.zeros((len(dense), 0))
    scale = dense[places, places] ** -0.5
    factor, order, rank, _ = lapack.dpstrf(scale[:, None] * dense[np.ix_(places, places)] * scale, tol=1e-14)
    order = order[:rank] - 1
    return lapack.dtrtrs(factor[:rank, :rank], scale[order, None] * dense[places[order]], trans=1)[0].T


def add_square(matrix: Floats, sign: float, rows: Floats) -> None:
    """matrix += sign·rowsᵀ·rows, in place. `matrix` is symmetric and in C order."""
    if rows.size:
        blas.dsyrk(sign, np.ascontiguousarray(rows).T, 1.0, matrix.T, overwrite_c=True)
        mirror(matrix)


@in_place_kernel
def spread_rows(index: Ints, coefficient: Floats, matrix: Floats, result: Floats) -> None:
    """result[index[i, k]] += coefficient[i, k] · matrix[i], which is the transpose of `combine_rows`."""
    for i in range(len(matrix)):
        for k in range(index.shape[1]):
            if coefficient[i, k] and index[i, k]:
                for j in range(matrix.shape[1]):
                    result[index[i, k], j] += coefficient[i, k] * matrix[i, j]


@in_place
def gather(parts: Parts, priors: Floats, states: Ints, matrix: Floats) -> None:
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
def _gather(parts: Parts, priors: Floats, states: Ints, matrix: Floats) -> None:
    gather(parts, priors, states, matrix)


@kernel
def _project(parts: Parts, state: Ints, design: Floats, through_dense: Floats, innovation: Floats) -> Floats:
    """Adds H P Hᵀ to the lower triangle of `innovation`, given H E D. Returns H L as (point, slot)."""
    count, width = state.shape
    through_local = np.zeros((count, width))
    earlier = np.full(count * width, -1)  # the slot before each that has the same state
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
            if design[row, slot] and place:
                entry = 0
                while entry < used[row] and places[row, entry] != place:
                    entry += 1
                places[row, entry] = place
                values[row, entry] += design[row, slot]
                used[row] = max(used[row], entry + 1)
        size = 0.0
        for entry in range(used[row]):
            size += abs(values[row, entry])
        used[row] *= size > 0.0  # a link within an ensemble does not see D
        innovation[row, row] += ROUNDING * (magnitude + innovation[row, row])
        for slot in range(width):
            other = latest[state[row, slot]] if through_local[row, slot] else -1
            while other >= 0:
                innovation[row, other // width] += through_local[row, slot] * design[other // width, other % width]
                other = earlier[other]
        for column in range(row + 1 if used[row] else 0):
            for entry in range(used[column]):
                innovation[row, column] += through_dense[row, places[column, entry]] * values[column, entry]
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
def _advance_local(parts: Parts, transition: Transition, state: Ints, through_local: Floats) -> None:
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
def _share(parts: Parts, weight: Floats, state: Ints, through_local: Floats, through_dense: Floats) -> None:
    """Each place takes the weighted mean of its states' parts in L. A state that is alone there has none left."""
    places = np.zeros(parts.local.shape, np.int64)  # (first state of a block, term)
    for one in range(len(weight)):
        places[parts.block[one], parts.term[one]] = parts.place[one]
    for one in range(len(weight)):
        for term in range(BLOCK_WIDTH if weight[one] else 0):
            if places[parts.block[one], term]:
                value = weight[one] ** 2 * parts.local[one, term]
                parts.dense[parts.place[one], places[parts.block[one], term]] += value
            parts.local[one, term] *= weight[one] < 1.0
    for row in range(len(state)):
        for slot in range(state.shape[1]):
            through_dense[row, parts.place[state[row, slot]]] += weight[state[row, slot]] * through_local[row, slot]
