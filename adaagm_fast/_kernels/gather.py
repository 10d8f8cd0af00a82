"""A compact copy of some columns of a matrix in memory."""

from __future__ import annotations

from typing import Any

import numpy as np

from adaagm_fast._compile.allocation import empty, short_zeros, zeros
from adaagm_fast._compile.jit import ByFormat, kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.regions import Region
from adaagm_fast._compile.simd import Array, at, padded, put
from adaagm_fast._kernels.any_matrix import COLUMN_MAJOR, AnyMatrix, erase
from adaagm_fast._kernels.blocks import entries_before, is_sparse
from adaagm_fast._kernels.dense import ColumnMajor, RowMajor
from adaagm_fast._kernels.sparse import Sparse


@kernel
def _copy_row_major(matrix: RowMajor, columns: Array, out: Array) -> None:
    count = columns.size
    for i in range(matrix.rows):
        for k in range(count):
            put(out, i * count + k, at(matrix.values, i * matrix.stride + at(columns, k)))


@kernel
def _copy_column_major(matrix: ColumnMajor, columns: Array, out: Array) -> None:
    for k in range(columns.size):
        start = at(columns, k) * matrix.stride
        for i in range(matrix.rows):
            put(out, k * matrix.rows + i, at(matrix.values, start + i))


@kernel
def _copy_entries(
    matrix: Sparse, index_map: Array, values: Array, indices: Array, indptr: Array
) -> int:
    """Every entry is written, and only the wanted are not overwritten: a branch would be slower."""
    count, position = 0, 0
    indptr[0] = 0
    for i in range(matrix.rows):
        end = at(matrix.indptr, i + 1)
        while position < end:
            column = at(index_map, at(matrix.indices, position))
            put(values, count, at(matrix.values, position))
            put(indices, count, column)
            count += column >= 0
            position += 1
        put(indptr, i + 1, count)
    return count


_DENSE_COPIES: dict[type, Any] = {RowMajor: _copy_row_major, ColumnMajor: _copy_column_major}
_copy_dense = ByFormat(_DENSE_COPIES)
_copy_sparse = ByFormat({Sparse: _copy_entries})


@inlined
def gathering_room(matrix: AnyMatrix) -> int:
    """For a sparse copy's values and indices. Only the pages that it fills are ever touched."""
    entries = entries_before(matrix, matrix.rows) + 2 if is_sparse(matrix) else 0
    return entries + entries // 2


@kernel
def gather_columns(
    matrix: AnyMatrix, columns: Array, index_map: Array, room: Array, memory: Region
) -> AnyMatrix:
    """Its shift is yet to be filled."""
    rows, count, shift = matrix.rows, columns.size, zeros(padded(columns.size + 1), memory)
    if is_sparse(matrix):
        capacity, indptr = entries_before(matrix, rows) + 1, short_zeros(rows + 1, memory)
        values, indices = room[:capacity], room[capacity:].view(np.int32)
        stored = _copy_sparse(matrix, index_map, values, indices, indptr)
        values, indices = values[:stored], indices[:stored]
        return erase(Sparse(values, indices, indptr, rows, count, shift, matrix.reading))
    values = empty(rows * count, memory)
    _copy_dense(matrix, columns, values)
    if matrix.form < COLUMN_MAJOR:
        return erase(RowMajor(values, count, rows, count, shift))
    return erase(ColumnMajor(values, rows, rows, count, shift))
