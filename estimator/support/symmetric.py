"""Completing a symmetric matrix of which one triangle has been computed."""

from estimator.support.arrays import Floats
from estimator.support.compiled import in_place_kernel

TILE = 32  # rows and columns that stay in the cache together


@in_place_kernel
def mirror(matrix: Floats) -> None:
    """Copies the lower triangle to the upper. For the other way, pass the transpose."""
    size = len(matrix)
    for top in range(0, size, TILE):
        for left in range(top, size, TILE):
            for i in range(top, min(top + TILE, size)):
                for j in range(max(left, i + 1), min(left + TILE, size)):
                    matrix[i, j] = matrix[j, i]
