"""Products with a block of a dense matrix's rows, in either memory order.

Each column's `shift` is subtracted on loading: a column far from zero then loses no digits.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import (
    WIDTH,
    Array,
    at,
    load,
    load_first,
    prefetch,
    put,
    splat,
    store,
)
from adaagm_fast._compile.vectors import fill, smaller
from adaagm_fast._kernels.strided import (
    Lines,
    add_lines,
    add_lines_and_squares,
    add_lines_many,
    add_short_lines,
    dot_lines,
    dot_lines_many,
    relay_lines,
)

_RELAY_AHEAD = 512  # entries of each line: far enough to hide the latency of memory
_GATHER_AHEAD = 12  # rows
_SHORT = 32  # columns
_CROWDED = 2**15  # entries: a second block this large would push the first out of the cache


class RowMajor(NamedTuple):
    """Entry (i, j) is values[i * stride + j] - shift[j]."""

    values: Array
    stride: int
    rows: int
    columns: int
    shift: Array


class ColumnMajor(NamedTuple):
    """Entry (i, j) is values[j * stride + i] - shift[j]."""

    values: Array
    stride: int
    rows: int
    columns: int
    shift: Array


@inlined
def _rows_ahead(matrix: RowMajor | ColumnMajor, start: int, count: int) -> int:
    """How far to prefetch. Not past the end: an address that is not mapped costs a page walk."""
    return smaller(count, matrix.rows - start - count)


@inlined
def _rows(matrix: RowMajor, start: int, count: int) -> Lines:
    stride = matrix.stride
    ahead = _rows_ahead(matrix, start, count) if count * matrix.columns <= _CROWDED else 0
    return Lines(matrix.values, start * stride, stride, count, matrix.columns, ahead * stride)


@inlined
def _columns(matrix: ColumnMajor, start: int, count: int) -> Lines:
    ahead = _rows_ahead(matrix, start, count)
    return Lines(matrix.values, start, matrix.stride, matrix.columns, count, ahead)


# The kernels below are documented in matrix.py.


@kernel
def predict_row_major(matrix: RowMajor, start: int, count: int, x: Array, z: Array) -> None:
    fill(z, at(x, matrix.columns))
    dot_lines(_rows(matrix, start, count), x, z, matrix.shift, None, None)


@kernel
def predict_column_major(matrix: ColumnMajor, start: int, count: int, x: Array, z: Array) -> None:
    fill(z, at(x, matrix.columns))
    add_lines(_columns(matrix, start, count), x, z, None, matrix.shift, None)


@kernel
def accumulate_row_major(matrix: RowMajor, start: int, count: int, u: Array, out: Array) -> None:
    if matrix.columns <= _SHORT:
        add_short_lines(_rows(matrix, start, count), u, out, matrix.shift)
    else:
        add_lines(_rows(matrix, start, count), u, out, matrix.shift, None, None)


@kernel
def accumulate_column_major(
    matrix: ColumnMajor, start: int, count: int, u: Array, out: Array
) -> None:
    dot_lines(_columns(matrix, start, count), u, out, None, matrix.shift, None)


@kernel
def relay_row_major(matrix: RowMajor, start: int, count: int, ends: Any) -> None:
    u, out, x, z = ends
    ahead = smaller(4 * (_RELAY_AHEAD // matrix.columns + 1), matrix.rows - start - 2 * count)
    stride = matrix.stride
    fill(z, at(x, matrix.columns))
    lines = Lines(matrix.values, start * stride, stride, count, matrix.columns, ahead * stride)
    relay_lines(lines, u, out, x, z, matrix.shift)


@kernel
def predict_many_row_major(matrix: RowMajor, start: int, count: int, x: Array, z: Array) -> None:
    for k in range(len(z)):
        fill(z[k], x[k, matrix.columns])
    dot_lines_many(_rows(matrix, start, count), x, z, matrix.shift, None)


@kernel
def predict_many_column_major(
    matrix: ColumnMajor, start: int, count: int, x: Array, z: Array
) -> None:
    for k in range(len(z)):
        fill(z[k], x[k, matrix.columns])
    add_lines_many(_columns(matrix, start, count), x, z, None, matrix.shift)


@kernel
def accumulate_many_row_major(
    matrix: RowMajor, start: int, count: int, u: Array, out: Array
) -> None:
    add_lines_many(_rows(matrix, start, count), u, out, matrix.shift, None)


@kernel
def accumulate_many_column_major(
    matrix: ColumnMajor, start: int, count: int, u: Array, out: Array
) -> None:
    dot_lines_many(_columns(matrix, start, count), u, out, None, matrix.shift)


@kernel
def row_squares_row_major(matrix: RowMajor, start: int, count: int, v: Array, z: Array) -> None:
    fill(z, at(v, matrix.columns))
    dot_lines(_rows(matrix, start, count), v, z, matrix.shift, None, True)


@kernel
def row_squares_column_major(
    matrix: ColumnMajor, start: int, count: int, v: Array, z: Array
) -> None:
    fill(z, at(v, matrix.columns))
    add_lines(_columns(matrix, start, count), v, z, None, matrix.shift, True)


@kernel
def add_moments_row_major(
    matrix: RowMajor, start: int, count: int, u: Array, sums: Array, squares: Array
) -> None:
    add_lines_and_squares(_rows(matrix, start, count), u, (sums, squares), matrix.shift)


@kernel
def add_moments_column_major(
    matrix: ColumnMajor, start: int, count: int, u: Array, sums: Array, squares: Array
) -> None:
    accumulate_column_major(matrix, start, count, u, sums)
    dot_lines(_columns(matrix, start, count), u, squares, None, matrix.shift, True)


@kernel
def copy_row_row_major(matrix: RowMajor, row: int, first: int, factor: float, out: Array) -> None:
    start = row * matrix.stride
    for j in range(0, out.size, WIDTH):
        column = first + j
        left = matrix.columns - column
        entries = splat(0.0)
        if left >= WIDTH:
            entries = load(matrix.values, start + column) - load(matrix.shift, column)
        elif left > 0:
            entries = load_first(matrix.values, start + column, left) - load(matrix.shift, column)
        store(out, j, factor * entries)


@kernel
def copy_row_column_major(
    matrix: ColumnMajor, row: int, first: int, factor: float, out: Array
) -> None:
    for j in range(out.size):
        column, entry = first + j, 0.0
        if column < matrix.columns:
            entry = at(matrix.values, column * matrix.stride + row) - at(matrix.shift, column)
        put(out, j, factor * entry)


@kernel
def gather_row_major(matrix: RowMajor, rows: Array, factors: Array, out: Array) -> None:
    width, rest, values = out.shape[1], matrix.columns & (WIDTH - 1), matrix.values
    whole = matrix.columns - rest
    for i in range(rows.size):
        start, factor = at(rows, i) * matrix.stride, at(factors, i)
        coming = at(rows, smaller(i + _GATHER_AHEAD, rows.size - 1)) * matrix.stride
        for j in range(0, whole, WIDTH):
            prefetch(values, coming + j)
            store(out, i * width + j, factor * (load(values, start + j) - load(matrix.shift, j)))
        last = load_first(values, start + whole, rest) if rest else splat(0.0)
        prefetch(values, coming + whole)
        store(out, i * width + whole, factor * (last - load(matrix.shift, whole)))


@kernel
def gather_column_major(matrix: ColumnMajor, rows: Array, factors: Array, out: Array) -> None:
    width = out.shape[1]
    for j in range(matrix.columns):
        start, shift = j * matrix.stride, at(matrix.shift, j)
        for i in range(rows.size):
            entry = at(matrix.values, start + at(rows, i)) - shift
            put(out, i * width + j, at(factors, i) * entry)
