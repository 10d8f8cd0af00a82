"""Whatever a user brings as `A`, as one of the three formats that the kernels read."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

from adaagm_fast._compile.simd import padded
from adaagm_fast._kernels.dense import ColumnMajor, RowMajor
from adaagm_fast._kernels.matrix import Matrix
from adaagm_fast._kernels.sparse import ONES, PLAIN, Sparse
from adaagm_fast._kernels.structure import all_ones
from adaagm_fast._validation.arrays import as_array, as_floats, non_finite_error, read_only
from adaagm_fast._validation.containers import from_dense_frame, is_frame
from adaagm_fast._validation.csr import Csr
from adaagm_fast._validation.limits import check_shape
from adaagm_fast._validation.sparse import checked_csr

_SEARCH_CHUNK = 1 << 20  # entries: a search for NaN needs about a megabyte


def as_matrix(A: Any) -> Matrix:
    """Check all but the values' finiteness, and copy only what the kernels cannot read in place."""
    if type(A) is not np.ndarray:
        if isinstance(A, RowMajor | ColumnMajor | Sparse):  # it has been here before
            return A
        if isinstance(A, Csr):
            return _sparse(A, "csr")
        if scipy.sparse.issparse(A):
            return _sparse(A, A.format)
        A = from_dense_frame(A) if is_frame(A) else as_array("A", A)
        if A.ndim == 0:
            kind = type(A.item()).__name__
            raise ValueError(f"A must be a 2-D array or a sparse matrix, not of type {kind}")
    check_shape(A.shape)
    return _dense(as_floats("A", A))


def _sparse(A: Any, layout: str) -> Sparse:
    values, indices, indptr, (rows, columns) = checked_csr(A, layout)
    reading = ONES if all_ones(values) else PLAIN
    return Sparse(values, indices, indptr, rows, columns, np.zeros(padded(columns + 1)), reading)


def _spaced_rows(array: NDArray[Any]) -> tuple[NDArray[Any], int] | None:
    """The memory under an array whose rows are contiguous, and their spacing, or else None."""
    rows, columns = array.shape
    stride, misfit = divmod(array.strides[0], array.itemsize)
    if misfit or stride < columns or (array.strides[1] != array.itemsize and columns > 1):
        return None
    span = (rows - 1) * stride + columns
    return read_only(as_strided(array, (span,), (array.itemsize,))), stride


def _dense(array: NDArray[Any]) -> RowMajor | ColumnMajor:
    rows, columns = array.shape
    shift = np.zeros(padded(columns + 1))
    flags = array.flags
    if not flags.c_contiguous and flags.aligned:
        if flags.f_contiguous:
            return ColumnMajor(read_only(array.T), rows, rows, columns, shift)
        if lines := _spaced_rows(array):
            return RowMajor(*lines, rows, columns, shift)
        if lines := _spaced_rows(array.T):
            return ColumnMajor(*lines, rows, columns, shift)
    return RowMajor(read_only(array), columns, rows, columns, shift)


def as_container(matrix: Matrix) -> NDArray[Any] | Csr:
    """A view that `as_matrix` takes again."""
    shape = matrix.rows, matrix.columns
    if isinstance(matrix, Sparse):
        return Csr(matrix.values, matrix.indices, matrix.indptr, shape)
    strides = matrix.stride * matrix.values.itemsize, matrix.values.itemsize
    return as_strided(matrix.values, shape, strides[:: 1 if isinstance(matrix, RowMajor) else -1])


def check_entries(matrix: Matrix) -> None:
    """Raise for the first entry, row by row, that is NaN or infinite. Return if there is none."""
    A = as_container(matrix)
    table = A.data[:, None] if isinstance(A, Csr) else A
    step = max(1, _SEARCH_CHUNK // table.shape[1])
    for start in range(0, len(table), step):
        finite = np.isfinite(table[start : start + step])
        if not finite.all():
            row, column = divmod(start * table.shape[1] + int(finite.argmin()), table.shape[1])
            value = table[row, column]
            if isinstance(A, Csr):
                row, column = int(np.searchsorted(A.indptr, row, "right")) - 1, A.indices[row]
            raise non_finite_error("A", f"A[{row}, {column}]", value)
