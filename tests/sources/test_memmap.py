"""A memory-mapped matrix is solved where it lies."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

from adaagm_fast import Objective, least_squares, logistic

ROWS, COLUMNS = 30_000, 100


def mapped(array, path):
    np.save(path, array)
    return np.load(path, mmap_mode="r")


def solve_and_measure(solve):
    tracemalloc.start()
    try:
        return solve(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.fixture(scope="module")
def problem():
    random = np.random.default_rng(0)
    A = random.standard_normal((ROWS, COLUMNS))
    return A, A[:, 0] + random.standard_normal(ROWS)


@pytest.mark.parametrize("dtype, order", [(np.float64, "C"), (np.float64, "F"), (np.float32, "C")])
def test_a_dense_file_is_not_copied(problem, dtype, order, tmp_path):
    A, y = problem[0].astype(dtype, order), problem[1] > 0
    on_disk, expected = mapped(A, tmp_path / "A.npy"), logistic(A, y, fit_intercept=True)
    result, peak = solve_and_measure(lambda: logistic(on_disk, y, fit_intercept=True))
    assert result.success
    assert_array_equal(result.x, expected.x)
    assert peak < A.nbytes / 3


def test_sparse_files_are_not_copied(problem, tmp_path):
    A, b = scipy.sparse.csr_array(problem[0]), problem[1]
    names = "data", "indices", "indptr"
    parts = tuple(mapped(getattr(A, name), tmp_path / f"{name}.npy") for name in names)
    on_disk, expected = scipy.sparse.csr_array(parts, shape=A.shape), least_squares(A, b)
    result, peak = solve_and_measure(lambda: least_squares(on_disk, b))
    assert_array_equal(result.x, expected.x)
    assert peak < A.indices.nbytes / 3


def test_the_kernels_read_the_file_itself(problem, tmp_path):
    A, b = problem
    path, x = tmp_path / "A.npy", np.ones(COLUMNS)
    objective = Objective(mapped(A, path)[1000:, :], b[1000:], "least_squares")
    writer = np.load(path, mmap_mode="r+")
    writer[:] = 0.0
    writer.flush()
    value, gradient = objective(x)
    assert value == pytest.approx(b[1000:] @ b[1000:] / 2)
    assert not gradient.any()
