"""The linear algebra of the filter: Cholesky factors, symmetric updates, sparse products and a banded solver.

NumPy stores a matrix by rows and LAPACK by columns. LAPACK is therefore given the transposes, and works on the upper
triangle where this module speaks of the lower one.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack
from scipy.sparse import coo_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from estimator.support.arrays import Floats, Ints
from estimator.support.compiled import in_place, in_place_kernel
from estimator.support.numerics import mirror

# --- Dense and block tridiagonal matrices.


# A variance that is a difference of larger ones is uncertain by this fraction of them. It is about 1,000 times the unit
# roundoff of a double, which allows for the errors that many updates accumulate.
ROUNDING = 1e-13
# BLAS multiplies matrices three times as fast as it solves triangular systems, so a larger system is solved in halves.
_LARGEST_TRIANGLE = 128


class BlockCholesky:
    """The factor G of a symmetric matrix S = G Gᵀ that is block tridiagonal, apart from a dense border.

    The blocks of rows begin at zero and at each of the `edges`. A block may be coupled only to its two neighbours and
    to the last block, which is the border. G has the same pattern, so the work grows only linearly with the number of
    blocks. With no edges, this is the ordinary dense factor. The lower triangle of `matrix` is read and overwritten.
    """

    def __init__(self, matrix: Floats, edges: Sequence[int] = ()) -> None:
        self._size = len(matrix)
        self._blocks = blocks = [slice(*ends) for ends in pairwise(sorted({0, *edges, len(matrix)}))]
        self._diagonal: list[Floats] = []
        self._below: list[list[tuple[slice, Floats]]] = []  # for each block of columns: later rows, and G there
        scale = matrix.diagonal().copy()
        for number, own in enumerate(blocks):
            factor = cholesky(matrix[own, own], scale[own])
            later = blocks[number + 1 : number + 2] + blocks[number + 2 :][-1:]
            below = [(rows, _solved(factor, matrix[rows, own].T.copy()).T) for rows in later]
            for k, (rows, part) in enumerate(below):
                for columns, other in below[: k + 1]:
                    matrix[rows, columns] -= part @ other.T
            self._diagonal.append(factor)
            self._below.append(below)

    def whiten(self, columns: Floats) -> Floats:
        """G⁻¹·columns. It overwrites `columns`."""
        for own, factor, below in zip(self._blocks, self._diagonal, self._below, strict=True):
            columns[own] = _solved(factor, columns[own])
            for rows, part in below:
                columns[rows] -= part @ columns[own]
        return columns

    def whiten_border(self, columns: Floats) -> Floats:
        """Like `whiten`, for columns that are zero outside the border. It takes and returns only the border's rows."""
        return _solved(self._diagonal[-1], columns) if columns.size else columns

    def solve_whitened(self, whitened: Floats) -> Floats:
        """G⁻ᵀ·whitened, which is S⁻¹ times the columns that were whitened."""
        columns = whitened.copy()
        for own, factor, below in zip(self._blocks[::-1], self._diagonal[::-1], self._below[::-1], strict=True):
            for rows, part in below:
                columns[own] -= part.T @ columns[rows]
            columns[own] = _solved(factor, columns[own], transposed=True)
        return columns

    def inverse(self) -> Floats:
        """The entries of S⁻¹ within the pattern of S, and zeros elsewhere (Takahashi, Fagan and Chen, 1973)."""
        inverse = np.zeros((self._size, self._size))
        for own, factor, below in zip(self._blocks[::-1], self._diagonal[::-1], self._below[::-1], strict=True):
            square = lapack.dpotri(factor.T, lower=0)[0].T
            mirror(square)
            multipliers = [(rows, _solved(factor, part.T.copy(), transposed=True)) for rows, part in below]
            for columns, multiplier in multipliers:
                inverse[own, columns] = -sum(other @ inverse[rows, columns] for rows, other in multipliers)
                inverse[columns, own] = inverse[own, columns].T
                square -= inverse[own, columns] @ multiplier.T
            inverse[own, own] = square
        return inverse

    def subtract_square(self, matrix: Floats, columns: Floats) -> None:
        """matrix −= columns·columnsᵀ, within the pattern of S."""
        for own, below in zip(self._blocks, self._below, strict=True):
            matrix[own, own] -= columns[own] @ columns[own].T
            for rows, _ in below:
                matrix[rows, own] -= columns[rows] @ columns[own].T
                matrix[own, rows] = matrix[rows, own].T


def cholesky(matrix: Floats, scale: Floats) -> Floats:
    """The lower Cholesky factor, from the lower triangle. `scale` is the diagonal before any elimination."""
    for boost in ROUNDING * 1e3 ** np.arange(1, 6):
        factor, failed = lapack.dpotrf(matrix.T, lower=0, clean=1)
        if not failed:
            return factor.T
        # Rounding has made the matrix indefinite. Its diagonal is raised, by 1,000 times more at each attempt.
        matrix[np.diag_indices(len(matrix))] = np.abs(matrix.diagonal()) + boost * np.abs(scale)
    raise FloatingPointError("the covariance of the innovations is not finite")


def _solved(factor: Floats, columns: Floats, transposed: bool = False) -> Floats:
    """factor⁻¹·columns, or factor⁻ᵀ·columns. It may overwrite `columns`."""
    if not columns.size:
        return columns
    if min(len(factor), 4 * columns.shape[1]) > _LARGEST_TRIANGLE:
        early, late = slice(len(factor) // 2), slice(len(factor) // 2, None)
        first, second, coupling = (
            (late, early, factor[late, early].T) if transposed else (early, late, factor[late, early])
        )
        columns[first] = _solved(factor[first, first], columns[first], transposed)
        columns[second] -= coupling @ columns[first]
        columns[second] = _solved(factor[second, second], columns[second], transposed)
        return columns
    return blas.dtrsm(1.0, factor.T, columns.T, side=1, lower=0, trans_a=transposed, overwrite_b=1).T


def square_root(dense: Floats, places: Ints) -> Floats:
    """Columns C (place, any) such that D − C Cᵀ is zero in the rows of these places, by pivoted Cholesky."""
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


@in_place_kernel
def combine_rows(index: Ints, coefficient: Floats, matrix: Floats, result: Floats) -> None:
    """result[i] += Σₖ coefficient[i, k] · matrix[index[i, k]]."""
    for i in range(len(result)):
        row = result[i]
        for k in range(index.shape[1]):
            value = coefficient[i, k]
            if value and index[i, k]:
                source = matrix[index[i, k]]
                for j in range(len(row)):
                    row[j] += value * source[j]


# --- Least squares on a sparse network of differences.


class BandedNetwork(NamedTuple):
    """The normal matrix of measured differences between nodes, which is a graph Laplacian plus a diagonal.

    The nodes are ordered by the reverse Cuthill–McKee method, so that the matrix is banded and the work is linear in
    its size. The matrix is stored as positive weights and factored with no subtraction (Grassmann, Taksar and Heyman,
    1985), so weights that differ by twelve orders of magnitude cost no precision.
    """

    place: Ints  # (node,) its position in the banded order
    anchor: Floats  # (place,) the weight of measurements of the node alone; after factoring, its pivot
    band: Floats  # (place, distance) the weight of the edge to a later place; after factoring, the multiplier
    inverse: Floats  # (place, 2 × width − 1) the inverse within the band, on both sides of the diagonal


def banded_network(nodes: int, a: Ints, b: Ints) -> BandedNetwork:
    """An empty network with room for the edges from a to b."""
    edges = coo_array((np.ones(len(a)), (a, b)), (nodes, nodes)).tocsr()
    place = np.argsort(reverse_cuthill_mckee(edges)) if len(a) else np.arange(nodes)
    width = int(np.abs(place[a] - place[b]).max(initial=0)) + 1
    return BandedNetwork(place, np.zeros(nodes), np.zeros((nodes, width)), np.zeros((nodes, 2 * width - 1)))


@in_place
def clear_network(net: BandedNetwork) -> None:
    for place, row in enumerate(net.band):
        net.anchor[place] = 0.0
        for distance in range(len(row)):
            row[distance] = 0.0


@in_place
def add_measurement(net: BandedNetwork, values: Floats, a: int, b: int, difference: float, weight: float) -> None:
    """Add a measurement of node a minus node b, or of a alone if b is negative. `values` is the right-hand side."""
    values[net.place[a]] += weight * difference
    if b < 0:
        net.anchor[net.place[a]] += weight
    else:
        values[net.place[b]] -= weight * difference
        add_edge(net, a, b, weight)


@in_place
def add_edge(net: BandedNetwork, a: int, b: int, weight: float) -> None:
    one = net.place[a]
    other = net.place[b]
    net.band[min(one, other), abs(one - other)] += weight


@in_place
def factor_network(net: BandedNetwork) -> None:
    """Replace the weights by the LDLᵀ factorisation. Each pivot is the sum of its node's remaining weights."""
    nodes, width = net.band.shape
    for i in range(nodes):
        row = net.band[i]
        extent = min(width, nodes - i)
        pivot = net.anchor[i]
        for d in range(1, extent):
            pivot += row[d]
        for d in range(1, extent):
            if row[d]:
                fraction = row[d] / pivot
                later = net.band[i + d]
                net.anchor[i + d] += fraction * net.anchor[i]
                for e in range(1, extent - d):
                    later[e] += fraction * row[d + e]
        for d in range(1, extent):
            row[d] /= pivot
        net.anchor[i] = pivot


@in_place
def solve_network(net: BandedNetwork, values: Floats) -> None:
    """Replace the right-hand side `values` (place,) by the solution. The network must have been factored."""
    nodes, width = net.band.shape
    for i in range(nodes):
        for d in range(1, min(width, nodes - i)):
            values[i + d] += net.band[i, d] * values[i]
    for i in range(nodes - 1, -1, -1):
        total = values[i] / net.anchor[i]
        for d in range(1, min(width, nodes - i)):
            total += net.band[i, d] * values[i + d]
        values[i] = total


@in_place
def invert_network(net: BandedNetwork) -> None:
    """Compute the band of the inverse from the factors (Takahashi, Fagan and Chen, 1973)."""
    nodes, width = net.band.shape
    middle = width - 1  # a row of `inverse` has its diagonal here
    for i in range(nodes - 1, -1, -1):
        row = net.band[i]
        extent = min(width, nodes - i)
        own = net.inverse[i, middle:]
        own[:] = 0.0
        for d in range(1, extent):
            if row[d]:
                later = net.inverse[i + d, middle - d :]
                for e in range(1, extent):
                    own[e] += row[d] * later[e]
        own[0] = 1.0 / net.anchor[i]
        for d in range(1, extent):
            own[0] += row[d] * own[d]
            net.inverse[i + d, middle - d] = own[d]


@in_place
def node_variance(net: BandedNetwork, node: int) -> float:
    """The diagonal entry of the inverse, after `invert_network`."""
    return net.inverse[net.place[node], net.band.shape[1] - 1]
