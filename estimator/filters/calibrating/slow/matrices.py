"""The products that a Kalman step spends its time in, made in place or with no copy.

SciPy's sparse arrays take longer to build and check than a small block takes to solve, and have no F P Fᵀ.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from estimator.support.arrays import Floats, Ints
from estimator.support.compiled import in_place, in_place_kernel, kernel

_ABREAST = 4  # dense rows that share one reading of a sparse matrix


class Entries(NamedTuple):
    """Of a sparse matrix. Repeated ones add up."""

    row: Ints
    column: Ints
    value: Floats

    def add_to(self, dense: Floats) -> None:
        np.add.at(_in_place(dense).reshape(-1), self.row * dense.shape[1] + self.column, self.value)


class Rows(NamedTuple):
    """Compressed rows, for kernels. Indices are unsigned, which spares a check at every use."""

    starts: Ints  # (row + 1,) into the other two
    columns: Ints
    values: Floats


@dataclass(frozen=True)
class Sparse:
    rows: Rows
    shape: tuple[int, int]

    @classmethod
    def of(cls, entries: Entries, shape: tuple[int, int]) -> "Sparse":
        return cls(Rows(*_sort_by_row(*entries, shape[0])), shape)

    def split(self, upper: int) -> tuple["Sparse", "Sparse"]:
        """So many rows, and the rest."""
        starts, columns, values = self.rows
        height, width = self.shape
        return (
            Sparse(Rows(starts[: upper + 1], columns, values), (upper, width)),
            Sparse(Rows(starts[upper:], columns, values), (height - upper, width)),
        )

    def transposed(self) -> "Sparse":
        starts = self.rows.starts.view(np.int64)
        own = slice(starts[0], starts[-1])
        row = np.arange(self.shape[0]).repeat(starts[1:] - starts[:-1])
        return Sparse.of(Entries(self.rows.columns[own].view(np.int64), row, self.rows.values[own]), self.shape[::-1])

    def __matmul__(self, dense: Floats) -> Floats:
        if dense.ndim == 1:
            return self.after(dense[None])[0]
        result = np.empty((self.shape[0], dense.shape[1]))
        if result.size:
            _combine_rows(self.rows, 0, self._fitting(dense, 0), result)
        return result

    def after(self, dense: Floats) -> Floats:
        """dense·selfᵀ."""
        result = np.empty((len(dense), self.shape[0]))
        _dot_rows(self.rows, self._fitting(dense, 1), result, self.shape[0])
        return result

    def around(self, covariance: Floats) -> Floats:
        """The lower triangle of self·covariance·selfᵀ. The rest is undefined until it is mirrored."""
        result = np.zeros((self.shape[0], self.shape[0]))
        _transform(self.rows, self._fitting(covariance, 0, 1), np.empty((_ABREAST, self.shape[1])), result)
        return result

    def _fitting(self, dense: Floats, *axes: int) -> Floats:
        """Kernels check no bounds."""
        for axis in axes:
            if dense.shape[axis] != self.shape[1]:
                raise ValueError(f"a sparse matrix of shape {self.shape} cannot meet a dense one of {dense.shape}")
        return np.ascontiguousarray(dense)


@kernel
def _sort_by_row(row: Ints, column: Ints, value: Floats, rows: int) -> tuple[Ints, Ints, Floats]:
    starts = np.zeros(rows + 2, np.uint64)  # one place on, so that filling a row leaves the start of the next
    for index in range(len(row)):
        starts[row[index] + 2] += 1
    for index in range(1, len(starts)):
        starts[index] += starts[index - 1]
    columns = np.zeros(len(row), np.uint64)
    values = np.empty(len(row))
    for index in range(len(row)):
        place = starts[row[index] + 1]
        columns[place] = column[index]
        values[place] = value[index]
        starts[row[index] + 1] += 1
    return starts[:-1], columns, values


@in_place_kernel
def _combine_rows(sparse: Rows, first: int, dense: Floats, result: Floats) -> None:
    """result = sparse·dense, for its rows from `first` on."""
    for i, row in enumerate(result):
        row[:] = 0.0
        for entry in range(sparse.starts[first + i], sparse.starts[first + i + 1]):
            source = dense[sparse.columns[entry]]
            value = sparse.values[entry]
            for k in range(len(row)):
                row[k] += value * source[k]


@in_place_kernel
def _dot_rows(sparse: Rows, dense: Floats, result: Floats, count: int) -> None:
    """result = dense·sparseᵀ, for its first `count` rows. The last dense row is repeated to make up four."""
    last = len(dense) - 1
    for i in range(0, len(dense), _ABREAST):
        four = i, min(i + 1, last), min(i + 2, last), min(i + 3, last)
        for j in range(count):
            totals = _four_dots(sparse, j, dense[four[0]], dense[four[1]], dense[four[2]], dense[four[3]])
            result[four[0], j], result[four[1], j], result[four[2], j], result[four[3], j] = totals


@in_place
def _four_dots(sparse: Rows, row: int, a: Floats, b: Floats, c: Floats, d: Floats) -> tuple[float, ...]:
    with_a = with_b = with_c = with_d = 0.0
    for entry in range(sparse.starts[row], sparse.starts[row + 1]):
        column = sparse.columns[entry]
        value = sparse.values[entry]
        with_a += value * a[column]
        with_b += value * b[column]
        with_c += value * c[column]
        with_d += value * d[column]
    return with_a, with_b, with_c, with_d


@in_place_kernel
def _transform(sparse: Rows, covariance: Floats, work: Floats, result: Floats) -> None:
    for first in range(0, len(result), len(work)):
        stop = min(first + len(work), len(result))
        _combine_rows(sparse, first, covariance, work[: stop - first])
        _dot_rows(sparse, work[: stop - first], result[first:stop], stop)


def _in_place(matrix: Floats) -> Floats:
    """Of any other kind, BLAS and `reshape` would change a copy."""
    if not (matrix.flags.c_contiguous and matrix.dtype == float):
        raise ValueError("only a C-ordered matrix of doubles can be changed in place")
    return matrix


def add_product(matrix: Floats, left: Floats, right: Floats) -> None:
    """matrix += left·rightᵀ. BLAS orders by column, and so is given everything transposed."""
    blas.dgemm(1.0, right.T, left.T, 1.0, _in_place(matrix).T, trans_a=True, overwrite_c=True)


def add_square(matrix: Floats, sign: float, rows: Floats) -> None:
    """matrix += sign·rowsᵀ·rows, on the lower triangle."""
    if len(rows):
        blas.dsyrk(sign, rows.T, 1.0, _in_place(matrix).T, overwrite_c=True)
