"""The fast Kalman update of the `paper` filter, for measurements of the form x[a] − x[b]."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from estimator.support.arrays import Floats, Ints
from estimator.support.compiled import in_place, in_place_kernel

# --- The two inner loops of `absorb`, written with LLVM vectors.
#
# Every processor supports such vectors in some form. The automatic loop vectoriser does not keep a tile in registers,
# and at this size BLAS spends longer in the call than in the sums.


LANES = 8  # doubles in a vector, and the width of a tile
TILE_ROWS = 4  # more would overflow the registers of AVX2
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _VectorCode:
    """Shorthand over an LLVM builder, for C-ordered arrays of doubles that share one row length."""

    def __init__(self, context: Any, builder: Any, signature: Any, arrays: list[Any]) -> None:
        self.builder = builder
        self.arrays = [
            context.make_array(kind)(context, builder, array)
            for kind, array in zip(signature.args, arrays, strict=False)
        ]
        self.width = builder.extract_value(self.arrays[0].shape, 1)

    def at(self, array: Any, row: Any, column: Any) -> Any:
        return self.builder.gep(array.data, [self.builder.add(self.builder.mul(row, self.width), column)])

    def load(self, pointer: Any) -> Any:
        return self.builder.load(self.builder.bitcast(pointer, _VECTOR.as_pointer()), align=8)

    def store(self, value: Any, pointer: Any) -> None:
        self.builder.store(value, self.builder.bitcast(pointer, _VECTOR.as_pointer()), align=8)

    def times(self, scalar: Any, vector: Any) -> Any:
        spread = self.builder.insert_element(_VECTOR(ir.Undefined), scalar, ir.IntType(32)(0))
        spread = self.builder.shuffle_vector(spread, spread, ir.VectorType(ir.IntType(32), LANES)(None))
        return self.builder.fmul(spread, vector, flags=["contract"])

    def deduct(self, total: Any, value: Any) -> None:
        self.builder.store(self.builder.fsub(self.builder.load(total), value, flags=["contract"]), total)

    def symmetric_piece(self, p: Any, row: Any, column: Any) -> Any:
        """Eight entries of a row. Those right of the diagonal's tile are read down the column instead."""
        builder = self.builder
        piece = cgutils.alloca_once(self.builder, _VECTOR)
        with builder.if_else(builder.icmp_signed("<=", column, row)) as (stored, mirrored):
            with stored:
                builder.store(self.load(self.at(p, row, column)), piece)
            with mirrored:
                vector = _VECTOR(ir.Undefined)
                for lane in range(LANES):
                    entry = builder.load(self.at(p, builder.add(column, column.type(lane)), row))
                    vector = builder.insert_element(vector, entry, ir.IntType(32)(lane))
                builder.store(vector, piece)
        return builder.load(piece)


@intrinsic
def subtract_tile(typing_context: Any, p: Any, w: Any, count: Any, row: Any, column: Any) -> Any:
    """p[row:row+4, column:column+8] -= w[:count, row:row+4].T @ w[:count, column:column+8]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        code = _VectorCode(context, builder, signature, arguments[:2])
        p, w = code.arrays
        count, row, column = arguments[2:]
        rows = [builder.add(row, row.type(offset)) for offset in range(TILE_ROWS)]
        sums = [cgutils.alloca_once_value(builder, code.load(code.at(p, i, column))) for i in rows]
        with cgutils.for_range(builder, count) as loop:
            right = code.load(code.at(w, loop.index, column))
            for i, total in zip(rows, sums, strict=True):
                code.deduct(total, code.times(builder.load(code.at(w, loop.index, i)), right))
        for i, total in zip(rows, sums, strict=True):
            code.store(builder.load(total), code.at(p, i, column))

    return types.void(p, w, types.intp, types.intp, types.intp), generate


@intrinsic
def gain_piece(
    typing_context: Any,
    p: Any,
    w: Any,
    x: Any,
    overlap: Any,
    m: Any,
    i: Any,
    j: Any,
    column: Any,
    scale: Any,
    innovation: Any,
) -> Any:
    """Over eight columns: w[m] = scale · (p[i] − p[j] − overlap[:m] @ w[:m]); x += innovation · w[m]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        code = _VectorCode(context, builder, signature, arguments[:4])
        p, w, x, overlap = code.arrays
        m, i, j, column, scale, innovation = arguments[4:]
        start = builder.fsub(code.symmetric_piece(p, i, column), code.symmetric_piece(p, j, column))
        total = cgutils.alloca_once_value(builder, start)
        with cgutils.for_range(builder, m) as loop:
            weight = builder.load(builder.gep(overlap.data, [loop.index]))
            code.deduct(total, code.times(weight, code.load(code.at(w, loop.index, column))))
        gain = code.times(scale, builder.load(total))
        code.store(gain, code.at(w, m, column))
        state = builder.gep(x.data, [column])
        code.store(builder.fadd(code.load(state), code.times(innovation, gain), flags=["contract"]), state)

    return types.void(p, w, x, overlap, *[types.intp] * 4, types.float64, types.float64), generate


# --- Kalman updates for measurements of the form x[a] − x[b], the inner loop of the `paper` filter.
#
# The state and the covariance are padded with zeros to a whole number of vector registers. There is always at least one
# padding state, so that a measurement of x[a] alone can name it as b. Only the lower triangle of the covariance is kept
# up to date, so that it fits in the fastest cache.


BATCH = 8  # the number of measurements that are applied to the covariance at once


def _aligned_zeros(*shape: int) -> Floats:
    """Zeros that start on a cache line, because a vector load across two lines takes twice as long."""
    size = int(np.prod(shape))
    block = np.zeros(size + LANES)
    skip = -(block.ctypes.data // 8) % LANES
    return block[skip : skip + size].reshape(shape)


def allocate(states: int) -> tuple[Floats, Floats, Floats]:
    """A zero state, a zero covariance, and scratch space for `absorb`."""
    size = (states // LANES + 1) * LANES
    return _aligned_zeros(size), _aligned_zeros(size, size), _aligned_zeros(BATCH + 1, size)


@in_place
def difference_variance(p: Floats, a: int, b: int) -> float:
    return p[a, a] + p[b, b] - 2.0 * p[max(a, b), min(a, b)]


@in_place_kernel
def absorb(x: Floats, p: Floats, w: Floats, a: Ints, b: Ints, z: Floats, r: Floats, count: int) -> float:
    """Update x and p with the first `count` measurements z of variance r. Returns their summed NIS.

    They are taken one at a time. With h the row that gives x[a] − x[b], and S = h P hᵀ + r:

        w = h P / √S        x ← x + wᵀ (z − h x) / √S        P ← P − wᵀ w

    The changes to P (state, state) are made a batch at a time, from the rows of the scratch array `w`.
    """
    size = len(x)
    nis = 0.0
    overlap = w[BATCH]
    states = size
    while states and p[states - 1, states - 1] == 0.0:  # padding stays zero
        states -= 1
    for start in range(0, count, BATCH):
        batch = min(BATCH, count - start)
        for m in range(batch):
            # Row m of w becomes H·P / √S, with P as the batch's earlier measurements leave it.
            i = a[start + m]
            j = b[start + m]
            variance = difference_variance(p, i, j)
            for earlier in range(m):
                overlap[earlier] = w[earlier, i] - w[earlier, j]
                variance -= overlap[earlier] ** 2
            scale = 1.0 / np.sqrt(max(variance, 0.0) + r[start + m])
            innovation = (z[start + m] - x[i] + x[j]) * scale
            nis += innovation * innovation
            for column in range(0, size, LANES):
                gain_piece(p, w, x, overlap, m, i, j, column, scale, innovation)
        for row in range(0, states, TILE_ROWS):
            for column in range(0, row + 1, LANES):
                subtract_tile(p, w, batch, row, column)
    return nis
