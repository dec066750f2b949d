"""The two inner loops of `differences.absorb`, written as LLVM vectors.

Every processor supports these in some form. The loop vectoriser does not keep a tile in registers,
and at this size BLAS spends longer in the call than in the sums.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 8  # doubles in a vector, and the edge of a tile
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Code:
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

    def pick(self, first: Any, second: Any, lanes: list[int]) -> Any:
        return self.builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), LANES)(lanes))

    def times(self, scalar: Any, vector: Any) -> Any:
        spread = self.builder.insert_element(_VECTOR(ir.Undefined), scalar, ir.IntType(32)(0))
        return self.builder.fmul(self.pick(spread, spread, [0] * LANES), vector, flags=["contract"])

    def deduct(self, total: Any, value: Any) -> None:
        self.builder.store(self.builder.fsub(self.builder.load(total), value, flags=["contract"]), total)

    def transpose(self, rows: list[Any]) -> list[Any]:
        for bit in (1, 2, 4):
            low = [LANES + lane - bit if lane & bit else lane for lane in range(LANES)]
            high = [LANES + lane if lane & bit else lane + bit for lane in range(LANES)]
            rows = [self.pick(rows[i & ~bit], rows[i | bit], high if i & bit else low) for i in range(LANES)]
        return rows


@intrinsic
def subtract_tile(typing_context: Any, p: Any, w: Any, count: Any, row: Any, column: Any) -> Any:
    """p[row:row+8, column:column+8] -= w[:count, row:row+8].T @ w[:count, column:column+8], mirrored."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        code = _Code(context, builder, signature, arguments[:2])
        (p, w), (count, row, column) = code.arrays, arguments[2:]
        rows = [builder.add(row, row.type(offset)) for offset in range(LANES)]
        sums = [cgutils.alloca_once_value(builder, code.load(code.at(p, i, column))) for i in rows]
        for half in (slice(0, 4), slice(4, 8)):  # a whole tile would overflow the registers of AVX2
            with cgutils.for_range(builder, count) as loop:
                right = code.load(code.at(w, loop.index, column))
                for i, total in zip(rows[half], sums[half], strict=True):
                    code.deduct(total, code.times(builder.load(code.at(w, loop.index, i)), right))
        tile = [builder.load(total) for total in sums]
        for offset, (straight, mirrored) in enumerate(zip(tile, code.transpose(tile), strict=True)):
            code.store(straight, code.at(p, rows[offset], column))
            code.store(mirrored, code.at(p, builder.add(column, row.type(offset)), row))

    return types.void(p, w, types.intp, types.intp, types.intp), generate


@intrinsic
def gain_piece(
    typing_context: Any, p: Any, w: Any, x: Any, overlap: Any,
    m: Any, i: Any, j: Any, column: Any, scale: Any, innovation: Any,
) -> Any:  # fmt: skip
    """Over eight columns: w[m] = scale · (p[i] − p[j] − overlap[:m] @ w[:m]); x += innovation · w[m]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        code = _Code(context, builder, signature, arguments[:4])
        (p, w, x, overlap), (m, i, j, column, scale, innovation) = code.arrays, arguments[4:]
        start = builder.fsub(code.load(code.at(p, i, column)), code.load(code.at(p, j, column)))
        total = cgutils.alloca_once_value(builder, start)
        with cgutils.for_range(builder, m) as loop:
            weight = builder.load(builder.gep(overlap.data, [loop.index]))
            code.deduct(total, code.times(weight, code.load(code.at(w, loop.index, column))))
        gain = code.times(scale, builder.load(total))
        code.store(gain, code.at(w, m, column))
        state = builder.gep(x.data, [column])
        code.store(builder.fadd(code.load(state), code.times(innovation, gain), flags=["contract"]), state)

    return types.void(p, w, x, overlap, *[types.intp] * 4, types.float64, types.float64), generate
