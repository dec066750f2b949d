"""Kalman updates for measurements of the form x[a] − x[b], the inner loop of the `paper` filter.

State and covariance are padded with zeros to a whole number of vector registers, and by at least one
place, so that a measurement of x[a] alone can name a padding state as its b.
Only the covariance's lower triangle is kept up to date, which lets it stay in the fastest cache.
"""

import numpy as np

from estimator.filters.paper.tiles import LANES, TILE_ROWS, gain_piece, subtract_tile
from estimator.support.arrays import Floats, Ints
from estimator.support.compiled import in_place, in_place_kernel

BATCH = 8  # measurements folded into the covariance at once


def _aligned_zeros(*shape: int) -> Floats:
    """Zeros that start on a cache line: a vector load across two lines takes twice as long."""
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
