"""One type for every matrix format, so that only the innermost kernels are compiled for each."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import types

from adaagm_fast._compile.allocation import integer_zeros, short_zeros
from adaagm_fast._compile.jit import by_format, kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.regions import Region
from adaagm_fast._compile.simd import Array, at
from adaagm_fast._compile.structs import Bytes, Vector
from adaagm_fast._compile.tagged_union import Layout, layouts
from adaagm_fast._compile.views import (
    as_bytes,
    as_indices,
    as_reals,
    as_short_indices,
    constant_vector,
    no_bytes,
    replaced,
)
from adaagm_fast._kernels.dense import ColumnMajor, RowMajor
from adaagm_fast._kernels.sparse import PLAIN, Sparse

# A form is the sum of a format's first number and the flags that apply.
ROW_MAJOR, COLUMN_MAJOR, SPARSE = 0, 2, 4
_FLOAT64, _INT64 = 1, 2
_NO_BYTES = np.frombuffer(b"", np.uint8)


class AnyMatrix(NamedTuple):
    """A matrix with its arrays as bytes. A `ByFormat` kernel receives it in its true format."""

    form: int
    values: Bytes
    indices: Bytes
    indptr: Bytes
    stride: int
    rows: int
    columns: int
    shift: Vector
    reading: int

    def restore(self) -> RowMajor | ColumnMajor | Sparse:
        values = self.values.view(np.float64 if self.form & _FLOAT64 else np.float32)
        if self.form < SPARSE:
            kind = RowMajor if self.form < COLUMN_MAJOR else ColumnMajor
            return kind(values, self.stride, self.rows, self.columns, self.shift)
        index_type = np.int64 if self.form & _INT64 else np.uint32
        indices, indptr = self.indices.view(index_type), self.indptr.view(index_type)
        return Sparse(values, indices, indptr, self.rows, self.columns, self.shift, self.reading)


def erase(matrix: Any) -> AnyMatrix:
    """A matrix whose arrays are read-only float32 or float64, and uint32 or int64."""
    m = matrix
    if isinstance(m, AnyMatrix):
        return m
    values, form = m.values.view(np.uint8), _FLOAT64 * (m.values.itemsize == 8)
    if not isinstance(m, Sparse):
        form += COLUMN_MAJOR if isinstance(m, ColumnMajor) else ROW_MAJOR
        arrays = values, _NO_BYTES, _NO_BYTES
        return AnyMatrix(form, *arrays, m.stride, m.rows, m.columns, m.shift, PLAIN)
    form += SPARSE + _INT64 * (m.indices.itemsize == 8)
    arrays = values, m.indices.view(np.uint8), m.indptr.view(np.uint8)
    return AnyMatrix(form, *arrays, 0, m.rows, m.columns, m.shift, m.reading)


@inlined
def _erase_dense(m: RowMajor | ColumnMajor, form: int) -> AnyMatrix:
    values, nothing = as_bytes(m.values, 0), no_bytes()
    return AnyMatrix(form, values, nothing, nothing, m.stride, m.rows, m.columns, m.shift, PLAIN)


@inlined
def _erase_sparse(m: Sparse, form: int) -> AnyMatrix:
    values, indices = as_bytes(m.values, 0), as_bytes(m.indices, 0)
    indptr = as_bytes(m.indptr, 0)
    return AnyMatrix(form, values, indices, indptr, 0, m.rows, m.columns, m.shift, m.reading)


def _dense_layout(m: AnyMatrix) -> RowMajor:
    values = as_reals(m.values, 3 if m.form & _FLOAT64 else 2)
    return RowMajor(values, m.stride, m.rows, m.columns, m.shift)


def _sparse_layout(m: AnyMatrix) -> Sparse:
    values, power = as_reals(m.values, 3 if m.form & _FLOAT64 else 2), 3 if m.form & _INT64 else 2
    indices, indptr = as_indices(m.indices, power), as_indices(m.indptr, power)
    return Sparse(values, indices, indptr, m.rows, m.columns, m.shift, m.reading)


@inlined
def row_start(matrix: AnyMatrix, row: int) -> int:
    """indptr[row] of a sparse matrix."""
    if matrix.form & _INT64:
        return at(as_indices(matrix.indptr, 3), row)
    return at(as_short_indices(matrix.indptr, 2), row)


@inlined
def _wide(array: Array, flag: int) -> int:
    return flag if array.itemsize == 8 else 0


by_format(
    erase,
    {
        RowMajor: lambda m: _erase_dense(m, ROW_MAJOR + _wide(m.values, _FLOAT64)),
        ColumnMajor: lambda m: _erase_dense(m, COLUMN_MAJOR + _wide(m.values, _FLOAT64)),
        Sparse: lambda m: _erase_sparse(
            m, SPARSE + _wide(m.values, _FLOAT64) + _wide(m.indices, _INT64)
        ),
    },
    lambda m: m,
)

_FLOATS = constant_vector(types.float32), constant_vector(types.float64)
_INDICES = constant_vector(types.uint32), constant_vector(types.int64)
_SHIFT, _N = types.float64[::1], types.intp
_DENSE_FORMS = [
    types.NamedTuple((values, _N, _N, _N, _SHIFT), kind)
    for kind in (RowMajor, ColumnMajor)
    for values in _FLOATS
]
_SPARSE_FORMS = [
    types.NamedTuple((values, indices, indices, _N, _N, _SHIFT, _N), Sparse)
    for indices in _INDICES
    for values in _FLOATS
]
layouts[AnyMatrix] = (
    Layout(ROW_MAJOR, _DENSE_FORMS, _dense_layout, _erase_dense),
    Layout(SPARSE, _SPARSE_FORMS, _sparse_layout, _erase_sparse),
)


@kernel
def rows_of(m: AnyMatrix, first: int, last: int, memory: Region) -> AnyMatrix:
    """A view of a row-major or a sparse matrix. The latter's pointers are copied, to start at 0."""
    item, count = 8 if m.form & _FLOAT64 else 4, last - first
    if m.form < SPARSE:
        return replaced(
            m, values=m.values[first * m.stride * item : last * m.stride * item], rows=count
        )
    start, end, width = row_start(m, first), row_start(m, last), 8 if m.form & _INT64 else 4
    wide, narrow = integer_zeros(count + 1, memory), short_zeros(count + 1, memory)
    for i in range(count + 1):
        wide[i] = narrow[i] = row_start(m, first + i) - start
    indptr = as_bytes(wide, 0) if width == 8 else as_bytes(narrow, 0)
    values, indices = m.values[start * item : end * item], m.indices[start * width : end * width]
    return replaced(m, values=values, indices=indices, indptr=indptr, rows=count)
