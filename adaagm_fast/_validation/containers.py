"""Other packages' matrices as NumPy's or SciPy's, without a dense copy of what is sparse."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator

from adaagm_fast._validation.arrays import as_floats, check_collected
from adaagm_fast._validation.limits import check_shape
from adaagm_fast._validation.warning import warn_caller

_BYTES_PER_STORED_ENTRY = 12  # a value and an index, where a dense entry takes 8


def _is(value: Any, package: str, *classes: str) -> bool:
    """Whoever holds an instance has imported its package already."""
    module = sys.modules.get(package)
    return isinstance(value, tuple(getattr(module, name, ()) for name in classes))


def is_frame(A: Any) -> bool:
    return _is(A, "pandas", "DataFrame")


def unwrap(A: Any) -> Any:
    """`A` itself, unless it is a tabmat or pydata matrix or a frame that is best kept sparse."""
    if _is(A, "sparse", "SparseArray") and A.ndim == 2:
        if A.fill_value != 0:
            raise ValueError(f"A has the fill value {A.fill_value}; only 0 can be left unstored")
        return A.asformat("coo").to_scipy_sparse()
    if _is(A, "tabmat", "MatrixBase", "StandardizedMatrix"):
        return _from_tabmat(A)
    check_collected("A", A)
    return _from_sparse_frame(A) if is_frame(A) and _is_mostly_sparse(A) else A


def _from_tabmat(A: Any) -> Any:
    if hasattr(A, "unstandardize"):  # its shift would fill it in
        return LinearOperator(A.shape, A.matvec, A.transpose_matvec, dtype=A.dtype)
    if hasattr(A, "matrices"):
        parts = [scipy.sparse.csc_array(_from_tabmat(part)) for part in A.matrices]
        return scipy.sparse.hstack(parts, format="csc")[:, np.argsort(np.concatenate(A.indices))]
    return A.tocsr() if hasattr(A, "tocsr") else A.unpack()


def _has_implicit_zeros(dtype: Any) -> bool:
    if not _is(dtype, "pandas", "SparseDtype") or dtype.subtype.kind not in "biuf":
        return False
    return dtype.fill_value is not sys.modules["pandas"].NA and bool(dtype.fill_value == 0)


def _is_mostly_sparse(frame: Any) -> bool:
    if not any(map(_has_implicit_zeros, set(frame.dtypes))):
        return False
    columns = (column.array for _, column in frame.items())
    stored = sum(c.npoints if _has_implicit_zeros(c.dtype) else len(c) for c in columns)
    return bool(_BYTES_PER_STORED_ENTRY * stored < 8 * frame.size)


def _column_as_floats(column: Any, j: int, label: Any) -> NDArray[Any]:
    numbers = as_floats("A", np.asarray(column), lambda i: f"A[{i}, {j}] (column {label!r})")
    if _is(column.dtype, "pandas", "CategoricalDtype"):
        warn_caller(
            f"A's column {label!r} is categorical, but is fitted as a number. For a coefficient "
            "for each level, pass pandas.get_dummies(A); to keep the number, use astype(float)"
        )
    return numbers


def _from_sparse_frame(frame: Any) -> Any:
    """pandas' own conversion fails on columns of mixed types."""
    values, rows = [], []
    for j, (label, column) in enumerate(frame.items()):
        if _has_implicit_zeros(column.dtype):
            values.append(column.array.sp_values)
            rows.append(column.array.sp_index.to_int_index().indices)
        else:
            entries = _column_as_floats(column, j, label)
            rows.append(np.flatnonzero(entries).astype(np.int32))  # pandas' own type for them
            values.append(entries[rows[-1]])
    parts = np.concatenate(values), np.concatenate(rows), np.cumsum([0, *map(len, rows)])
    return scipy.sparse.csc_matrix(parts, shape=frame.shape)  # it picks the narrowest indices


def from_dense_frame(frame: Any) -> NDArray[Any]:
    check_shape(frame.shape)
    dtypes = set(frame.dtypes)
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes):
        # Without a dtype, booleans beside numbers would come out as Python objects.
        return frame.to_numpy(None if len(dtypes) == 1 else np.float64)
    table = np.empty(frame.shape, order="F")
    for j, (label, column) in enumerate(frame.items()):
        table[:, j] = _column_as_floats(column, j, label)
    return table
