"""Products and factors in strips, against NumPy."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from adaagm_fast._compile.simd import padded
from adaagm_fast._kernels.tally import TALLIED, add_to_tally, settle_tally, tally_shape
from adaagm_fast._kernels.threads import SERIAL, pool_launcher
from adaagm_fast._kernels.tiles import add_row_products, factorise


@pytest.mark.parametrize("size", [1, 7, 513, 1100])
@pytest.mark.parametrize("threads", [False, True])
def test_products_and_their_factor(size, threads):
    launcher = pool_launcher() if threads else SERIAL
    rows, matrix = np.random.default_rng(0).normal(size=(size + 1, 40)), np.eye(size)
    expected = matrix + rows[:size] @ rows[:size].T
    add_row_products(launcher, rows, matrix)
    assert_allclose(matrix, np.tril(expected), atol=1e-12)
    assert factorise(launcher, matrix, math.inf)
    assert_allclose(matrix, np.linalg.cholesky(expected), atol=1e-11)


def test_a_factor_in_strips_fails_on_an_indefinite_matrix_or_a_deadline():
    matrix = np.eye(700)
    assert not factorise(pool_launcher(), matrix.copy(), -math.inf)
    matrix[650, 650] = -1.0
    assert not factorise(pool_launcher(), matrix, math.inf)


@pytest.mark.parametrize("size", [1, 6, 7, 8, 9, 47, TALLIED])
def test_a_tally(size):
    vectors = np.full((301, padded(size)), np.nan)
    vectors[:300, :size] = used = np.random.default_rng(0).normal(size=(300, size))
    tally, out = np.zeros(tally_shape(size)), np.ones((size, size))
    add_to_tally(vectors, 300, tally)
    settle_tally(tally, -2.0, out)
    assert_allclose(out, 1.0 - 2.0 * np.tril(used.T @ used), atol=1e-11)
