"""Compiled loops against plain NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from estimator.filters.calibrating.matrices import BlockCholesky, add_square, combine_rows, spread_rows, square_root
from estimator.support.numerics import median, mirror, upper_median


@pytest.mark.parametrize(("height", "width", "slots"), [(0, 3, 2), (1, 2, 2), (6, 9, 5), (37, 41, 30)])
def test_sparse_products_are_the_dense_ones(height, width, slots):
    generator = np.random.default_rng(height)
    index, coefficient = generator.integers(0, width, (height, slots)), generator.random((height, slots))
    dense = np.einsum("ik,ikj->ij", coefficient, np.eye(width)[index])
    dense[:, 0] = 0.0  # the index 0 marks an empty slot
    for kernel, matrix in ((combine_rows, dense), (spread_rows, dense.T)):
        other, start = (generator.standard_normal((size, 7)) for size in matrix.shape[::-1])
        result = start.copy()
        kernel(index, coefficient, other, result)
        np.testing.assert_allclose(result, start + matrix @ other, atol=1e-11)


@pytest.mark.parametrize("size", [1, 5, 131])
def test_a_lower_triangle_is_mirrored(size):
    matrix = np.random.default_rng(size).standard_normal((size, size))
    expected = np.tril(matrix) + np.tril(matrix, -1).T
    mirror(matrix)
    assert np.array_equal(matrix, expected)


def test_a_square_is_added_in_place():
    root, rows = np.random.default_rng(1).standard_normal((2, 3, 5))
    matrix = root.T @ root
    add_square(matrix, -1.0, rows)
    np.testing.assert_allclose(matrix, root.T @ root - rows.T @ rows)


@pytest.mark.parametrize("sizes", [[6], [300], [4, 7, 3, 5, 6], [5, 4, 6, 0]])
def test_a_block_cholesky_factor_equals_the_dense_one_and_needs_only_the_lower_triangle(sizes):
    block = np.repeat(np.arange(len(sizes)), sizes)
    border = block == len(sizes) - 1
    pattern = (np.abs(block[:, None] - block) <= 1) | border | border[:, None]
    root, columns = np.random.default_rng(2).standard_normal((2, len(block), len(block)))
    matrix = (root + root.T) * pattern + 2.0 * len(block) * np.eye(len(block))
    factor = BlockCholesky(np.tril(matrix), np.cumsum(sizes)[:-1].tolist())
    whitened = factor.whiten(columns.copy())
    np.testing.assert_allclose(whitened, np.linalg.solve(np.linalg.cholesky(matrix), columns), atol=1e-13)
    np.testing.assert_allclose(factor.solve_whitened(whitened), np.linalg.solve(matrix, columns), atol=1e-13)
    inverse = factor.inverse()
    np.testing.assert_allclose(inverse[pattern], np.linalg.inv(matrix)[pattern], atol=1e-13)
    factor.subtract_square(inverse, columns)
    np.testing.assert_allclose(inverse[pattern], (np.linalg.inv(matrix) - columns @ columns.T)[pattern], atol=1e-11)


def test_a_partial_square_root_leaves_the_covariance_given_its_places():
    root = np.random.default_rng(3).standard_normal((7, 9))
    root[4], root[5] = 1e-6 * root[1], 0.0  # so the places that are given have a singular covariance
    matrix = root @ root.T
    columns = square_root(matrix, np.array([1, 2, 4, 5]))
    np.testing.assert_allclose(
        columns @ columns.T, matrix[:, 1:3] @ np.linalg.solve(matrix[1:3, 1:3], matrix[1:3]), atol=1e-12
    )


@given(st.lists(st.integers(-3, 3) | st.floats(-1e9, 1e9), min_size=1, max_size=40))
def test_medians_with_and_without_ties(values):
    assert median(np.array(values, float)) == np.median(values)
    assert upper_median(np.array(values, float)) == sorted(values)[len(values) // 2]
