"""Products and factors in strips, against NumPy."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from adaagm_fast._compile.simd import padded
from adaagm_fast._compile.threads import SERIAL, pool_launcher
from adaagm_fast._kernels.accumulator import (
    MOST_ACCUMULATED,
    accumulator_shape,
    add_to_accumulator,
    flush_accumulator,
)
from adaagm_fast._kernels.tiles import add_row_products, factorise

ENDLESS = np.full(2, math.inf)  # a clock


@pytest.mark.parametrize("size", [1, 7, 513, 1100])
@pytest.mark.parametrize("threads", [False, True])
def test_products_and_their_factor(size, threads):
    launcher = pool_launcher() if threads else SERIAL
    rows, matrix = np.random.default_rng(0).normal(size=(size + 1, 40)), np.eye(size)
    expected = matrix + rows[:size] @ rows[:size].T
    add_row_products(launcher, rows, matrix, ENDLESS)
    assert_allclose(matrix, np.tril(expected), atol=1e-12)
    assert factorise(launcher, matrix, ENDLESS)
    assert_allclose(matrix, np.linalg.cholesky(expected), atol=1e-11)


def test_a_factor_in_strips_fails_on_an_indefinite_matrix_or_a_deadline():
    matrix = np.eye(700)
    assert not factorise(pool_launcher(), matrix.copy(), np.array([-math.inf, math.inf]))
    matrix[650, 650] = -1.0
    assert not factorise(pool_launcher(), matrix, ENDLESS)


@pytest.mark.parametrize("size", [1, 6, 7, 8, 9, 47, MOST_ACCUMULATED])
def test_a_accumulator(size):
    vectors = np.full((301, padded(size)), np.nan)
    vectors[:300, :size] = used = np.random.default_rng(0).normal(size=(300, size))
    accumulator, out = np.zeros(accumulator_shape(size)), np.ones((size, size))
    add_to_accumulator(vectors, 300, accumulator)
    flush_accumulator(accumulator, -2.0, out)
    assert_allclose(out, 1.0 - 2.0 * np.tril(used.T @ used), atol=1e-11)
