"""A compact copy of some columns of a matrix in memory."""

from __future__ import annotations

from typing import Any

import numpy as np

from adaagm_fast._compile.allocation import empty, short_zeros, zeros
from adaagm_fast._compile.jit import ByFormat, allocating_kernel, glue, kernel, portable
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import Array, as_rows, at, padded, put
from adaagm_fast._kernels.any_matrix import COLUMN_MAJOR, AnyMatrix, erase
from adaagm_fast._kernels.blocks import Data, entries_before, is_sparse, new_data
from adaagm_fast._kernels.dense import ColumnMajor, RowMajor
from adaagm_fast._kernels.sparse import Sparse
from adaagm_fast._model.model import IN_MEMORY, Model, Shape
from adaagm_fast._model.problem import Origin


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
    matrix: Sparse, place: Array, values: Array, indices: Array, indptr: Array
) -> int:
    """Every entry is written, and only the wanted are not overwritten: a branch would be slower."""
    count, position = 0, 0
    indptr[0] = 0
    for i in range(matrix.rows):
        end = at(matrix.indptr, i + 1)
        while position < end:
            column = at(place, at(matrix.indices, position))
            put(values, count, at(matrix.values, position))
            put(indices, count, column)
            count += column >= 0
            position += 1
        put(indptr, i + 1, count)
    return count


_DENSE_COPIES: dict[type, Any] = {RowMajor: _copy_row_major, ColumnMajor: _copy_column_major}
_copy_dense = ByFormat(_DENSE_COPIES)
_copy_sparse = ByFormat({Sparse: _copy_entries})

# A matrix may be mapped from a file larger than memory, so a copy's entries are limited.
_MOST_ENTRIES = 2**29


@inlined
def can_gather(shape: Shape, columns: int) -> bool:
    most = shape.entries if shape.sparse else shape.rows * columns
    return shape.access == IN_MEMORY and most <= _MOST_ENTRIES


@portable
def new_room(shape: Shape) -> Array:
    """For a sparse copy's values and indices. Only the pages that it fills are ever touched."""
    entries = shape.entries + 2 if shape.sparse and can_gather(shape, 1) else 0
    return empty(entries + entries // 2)


@allocating_kernel
def _gathered(
    matrix: AnyMatrix, columns: Array, place: Array, shift: Array, room: Array
) -> AnyMatrix:
    rows, count = matrix.rows, columns.size
    if is_sparse(matrix):
        capacity, indptr = entries_before(matrix, rows) + 1, short_zeros(rows + 1)
        values, indices = room[:capacity], room[capacity:].view(np.int32)
        stored = _copy_sparse(matrix, place, values, indices, indptr)
        return erase(
            Sparse(values[:stored], indices[:stored], indptr, rows, count, shift, matrix.reading)
        )
    values = empty(rows * count)
    _copy_dense(matrix, columns, values)
    if matrix.form < COLUMN_MAJOR:
        return erase(RowMajor(values, count, rows, count, shift))
    return erase(ColumnMajor(values, rows, rows, count, shift))


@kernel
def pick(source: Array, columns: Array, intercept: int, out: Array) -> None:
    """From rows laid out like a whole output, to the same for `columns`."""
    for k in range(len(out)):
        for i in range(columns.size):
            out[k, i] = source[k, columns[i]]
        out[k, columns.size] = source[k, intercept]


@glue
def compact_model(model: Model, columns: Array, place: Array, room: Array) -> Model:
    """It shares the predictions, so the other columns' coefficients must be 0."""
    s, size = model.shape, padded(columns.size + 1)
    shift, l2 = zeros(size), zeros(size)
    pick(as_rows(model.origin.shift, 1), columns, s.columns, as_rows(shift, 1))
    pick(as_rows(model.l2, 1), columns, s.columns, as_rows(l2, 1))
    matrix = _gathered(model.data.matrix, columns, place, shift, room)
    own = new_data(matrix, model.data.rows, model.data.launcher)
    data = Data(*((matrix, model.data.rows) + own[2:]))  # noqa: RUF005
    shape = Shape(*((s.rows, columns.size, entries_before(matrix, s.rows)) + s[3:]))  # noqa: RUF005
    origin = Origin(shift, model.origin.pivot, model.origin.unit)
    return Model(data, shape, origin, l2, model.delta, model.totals)
