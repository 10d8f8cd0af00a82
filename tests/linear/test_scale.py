"""Memory, the size limits, and positions past 2^31."""

import tempfile
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from optimum import FIXED, LOSSES, sample, solve

from adaagm_fast import least_squares, logistic
from adaagm_fast._kernels import sparse

LAYOUTS = {
    "C": np.asarray,
    "F": np.asfortranarray,
    "float32": lambda A: A.astype(np.float32),
    "some columns": lambda A: A[:, 1:],
    "CSR": scipy.sparse.csr_array,
}


def peak_bytes(run):
    """Numba allocates through Python, so this covers compiled code."""
    run()
    tracemalloc.start()
    try:
        run()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_large_matrix_is_not_copied(loss, layout):
    table, y = sample(loss, 40_000, 100)
    A = LAYOUTS[layout](table)
    size = A.data.nbytes + A.indices.nbytes if layout == "CSR" else A.nbytes
    peak = peak_bytes(lambda: solve(loss, A, y, fit_intercept=True, **FIXED[loss]))
    assert y.nbytes < peak < size / 4


def test_memory_grows_with_the_entries_of_a_sparse_matrix():
    def peak(rows):
        rng = np.random.default_rng(0)
        places = np.arange(rows).repeat(5), rng.integers(rows, size=5 * rows)
        A = scipy.sparse.csr_array((rng.standard_normal(5 * rows), places), shape=(rows, rows))
        return peak_bytes(lambda: logistic(A, np.arange(rows) % 2, l2=1.0, fit_intercept=True))

    assert peak(100_000) < 11 * peak(10_000)


@pytest.mark.parametrize(
    ("shape", "message"), [((3, 2**31), "columns, past the limit"), ((2**50, 3), "too large")]
)
def test_shapes_past_the_limits_are_refused_before_any_work(shape, message):
    for A in scipy.sparse.coo_array(shape), np.broadcast_to(np.int8(1), shape):
        with pytest.raises(ValueError, match=message):
            least_squares(A, np.broadcast_to(1.0, shape[:1]))


def test_more_classes_than_memory_can_hold_are_refused():
    rows = 2_000_000
    with pytest.raises(ValueError, match=r"too large.*1,000,000 outputs"):
        logistic(np.ones((rows, 1)), np.arange(rows) // 2)


@pytest.fixture
def untouched(tmp_path):
    """Makes huge arrays in sparse files, whose pages cost nothing until they are written."""

    def make(dtype, shape, order="C"):
        try:
            with tempfile.TemporaryFile(dir=tmp_path) as file:
                return np.asarray(np.memmap(file, dtype, "w+", shape=shape, order=order))
        except OSError:
            pytest.skip("the file system cannot hold a sparse file of this size")

    return make


@pytest.mark.parametrize("order", ["C", "F"])
def test_dense_positions_past_32_bits(order, untouched):
    table, b = sample("least_squares", 12, 9)
    shape = (12, 2**29 + 8) if order == "C" else (2**29 + 8, 9)
    A = untouched(np.float64, shape, order)[:12, :9]
    A[:] = table
    assert_allclose(least_squares(A, b).x, np.linalg.lstsq(table, b, rcond=None)[0])


@pytest.mark.parametrize(("index", "limit"), [(np.uint32, 2**31), (np.int64, 2**32)])
def test_sparse_positions_past_32_bits(index, limit, untouched):
    """A block of rows whose entries lie on both sides of the limit."""
    table, slopes = sample("least_squares", 16, 7)
    block, first = scipy.sparse.csr_array(table), limit - 50
    values, indices = (untouched(dtype, first + block.nnz) for dtype in (np.float64, index))
    values[first:], indices[first:] = block.data, block.indices
    indptr = block.indptr.astype(index) + index(first)
    matrix = sparse.Sparse(values, indices, indptr, 16, 7, np.zeros(8), sparse.PLAIN)
    x, z, gradient = np.r_[np.arange(7.0), 0], np.empty(16), np.zeros(8)
    sparse.predict(matrix, 0, 16, x, z)
    sparse.accumulate(matrix, 0, 16, slopes, gradient)
    assert_allclose(z, table @ x[:7])
    assert_allclose(gradient[:7], slopes @ table)
