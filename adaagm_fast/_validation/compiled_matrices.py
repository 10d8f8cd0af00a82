"""A compiled caller's `A` in a kernel's format, without a shift. A broken Csr gets no rows."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import TypingError, types

from adaagm_fast._compile.allocation import empty, integer_zeros
from adaagm_fast._compile.jit import allocating_kernel
from adaagm_fast._compile.simd import Array, at
from adaagm_fast._compile.views import ByType, span
from adaagm_fast._kernels.dense import ColumnMajor, RowMajor
from adaagm_fast._kernels.sparse import ONES, PLAIN, Sparse
from adaagm_fast._kernels.structure import (
    SORTED,
    UNSORTED,
    all_ones,
    has_duplicates,
    scan_structure,
)
from adaagm_fast._validation.compiled_arguments import is_array
from adaagm_fast._validation.csr import Csr, csr_parts, size_of

_FLOATS = types.float64, types.float32


def check_matrix_type(A: Any) -> None:
    if csr_parts(A) is None:
        if not is_array(A, 2):
            raise TypingError(f"A must be a 2-D array of real numbers or a Csr, not {A}")
        return
    data, indices, indptr, shape = csr_parts(A)
    are_integers = all(is_array(part, 1, entries=types.Integer) for part in (indices, indptr))
    if not (is_array(data, 1) and are_integers):
        raise TypingError(f"A needs 1-D arrays: real data, and integer indices and indptr, not {A}")
    sizes = list(shape) if isinstance(shape, types.BaseTuple) else []
    if len(sizes) != 2 or not all(isinstance(size, types.Integer) for size in sizes):
        raise TypingError(f"A.shape must be a tuple of two integers, not {shape}")


@allocating_kernel
def _from_rows(A: Array) -> RowMajor:
    rows, columns = A.shape
    return RowMajor(span(A, rows * columns), columns, rows, columns, empty(0))


@allocating_kernel
def _from_columns(A: Array) -> ColumnMajor:
    rows, columns = A.shape
    return ColumnMajor(span(A, rows * columns), rows, rows, columns, empty(0))


@allocating_kernel
def _from_strided(A: Array) -> RowMajor:
    """The format is fixed when this is compiled, so only contiguous rows are read in place."""
    rows, columns = A.shape
    shift, stride = empty(0), A.strides[0] // A.itemsize
    in_place = stride >= columns and stride * A.itemsize == A.strides[0]
    if in_place and (A.strides[1] == A.itemsize or columns == 1):
        return RowMajor(span(A, (rows - 1) * stride + columns), stride, rows, columns, shift)
    return _from_rows(A.copy())


@allocating_kernel
def _from_other_dtype(A: Array) -> RowMajor | ColumnMajor:
    return read_matrix(A.astype(np.float64))


@allocating_kernel
def _contiguous(vector: Array) -> Array:
    if vector.strides[0] == vector.itemsize:
        return span(vector, vector.size)
    return span(vector.copy(), vector.size)


@allocating_kernel
def _as_float64(vector: Array) -> Array:
    return span(vector.astype(np.float64), vector.size)


@allocating_kernel
def _own_indices(A: Csr) -> tuple[Array, Array]:
    return _contiguous(A.indices), _contiguous(A.indptr)


@allocating_kernel
def _wide_indices(A: Csr) -> tuple[Array, Array]:
    return _contiguous(A.indices.astype(np.int64)), _contiguous(A.indptr.astype(np.int64))


def _index_reader(A: Any) -> Any:
    _, indices, indptr, _ = csr_parts(A)
    dtype = indices.dtype
    in_place = dtype == indptr.dtype and dtype in (types.int32, types.uint32, types.int64)
    return _own_indices if in_place else _wide_indices


_values = ByType(lambda data: _contiguous if data.dtype in _FLOATS else _as_float64)
_indices = ByType(_index_reader)


@allocating_kernel
def _sum_duplicates(values: Array, indices: Array, indptr: Array, columns: int, flags: bool) -> Any:
    """New arrays of the same types. With `flags` the values add up as booleans, as in SciPy."""
    sums, kept, starts, place = values.copy(), indices.copy(), indptr.copy(), integer_zeros(columns)
    count = 0
    for row in range(1, indptr.size):
        first = count
        for position in range(at(indptr, row - 1), at(indptr, row)):
            column, value = at(indices, position), values[position]
            if place[column] <= first:
                sums[count], kept[count] = value, column
                count += 1
                place[column] = count
            elif not (flags and sums[place[column] - 1]):
                sums[place[column] - 1] += value
        starts[row] = count
    return span(sums, count), span(kept, count), span(starts, starts.size)


@allocating_kernel
def _from_csr(A: Csr) -> Sparse:
    rows, columns = size_of(A)
    values, shift = _values(A.data), empty(0)
    indices, indptr = _indices(A)
    order = scan_structure(indices, indptr, rows, columns)
    if values.size != indices.size or order not in (SORTED, UNSORTED):
        return Sparse(values, indices, indptr, 0, columns, shift, PLAIN)
    values, indices = span(values, at(indptr, rows)), span(indices, at(indptr, rows))
    if order == UNSORTED and has_duplicates(indices, indptr, integer_zeros(columns)):
        flags = A.data.dtype == np.dtype(np.bool_)
        values, indices, indptr = _sum_duplicates(values, indices, indptr, columns, flags)
    reading = ONES if all_ones(values) else PLAIN
    return Sparse(values, indices, indptr, rows, columns, shift, reading)


def _reader(A: Any) -> Any:
    if not isinstance(A, types.Array):
        return _from_csr
    if A.dtype not in _FLOATS:
        return _from_other_dtype
    return {"C": _from_rows, "F": _from_columns, "A": _from_strided}[A.layout]


read_matrix = ByType(_reader)
