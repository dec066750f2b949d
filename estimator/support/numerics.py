"""Small numerical routines that several kernels share: order statistics, symmetric matrices and graph connectivity."""

import numpy as np

from estimator.support.arrays import Flags, Floats, Ints
from estimator.support.compiled import in_place, in_place_kernel, kernel

# --- Order statistics for kernels, of at least one value. NumPy's take seconds to compile, and branch more than these.


@in_place
def upper_median(values: Floats) -> float:
    """The median, or the larger of the two middle values. It reorders `values`."""
    return _ranked(values, len(values) // 2)


@in_place
def median(values: Floats) -> float:
    """The median. It reorders `values`."""
    return (upper_median(values) + _ranked(values, (len(values) - 1) // 2)) / 2.0


@in_place
def _ranked(values: Floats, rank: int) -> float:
    """The value that sorting would put at index `rank`, by Hoare's selection with Lomuto's partition."""
    low = 0
    high = len(values)
    while True:
        pivot = values[rank]
        own = values[low:high]
        below = 0
        for index, value in enumerate(own):
            own[index] = own[below]
            own[below] = value
            below += value < pivot
        if not below:  # the pivot is the smallest value, so move the values equal to it to the front
            for index, value in enumerate(own):
                own[index] = own[below]
                own[below] = value
                below += not value > pivot
            if rank < low + below:
                return pivot
        if rank < low + below:
            high = low + below
        else:
            low += below


# --- Symmetric matrices and connected components.


TILE = 32  # rows and columns that stay in the cache together


@in_place_kernel
def mirror(matrix: Floats) -> None:
    """Copy the lower triangle to the upper one. For the other direction, pass the transpose."""
    size = len(matrix)
    for top in range(0, size, TILE):
        for left in range(top, size, TILE):
            for i in range(top, min(top + TILE, size)):
                for j in range(max(left, i + 1), min(left + TILE, size)):
                    matrix[i, j] = matrix[j, i]


@kernel
def groups(count: int, a: Ints, b: Ints, use: Flags) -> Ints:
    """For each of `count` satellites, the lowest index that the links in `use` connect it to."""
    parent = np.arange(count)
    for link in range(len(a)):
        if use[link]:
            i = a[link]
            j = b[link]
            while parent[i] != i:
                i = parent[i]
            while parent[j] != j:
                j = parent[j]
            parent[max(i, j)] = parent[a[link]] = parent[b[link]] = min(i, j)
    for i in range(count):
        parent[i] = parent[parent[i]]
    return parent
