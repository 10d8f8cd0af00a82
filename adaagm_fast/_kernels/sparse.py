"""Products with a block of a CSR matrix's rows. The structure must have been checked."""

from __future__ import annotations

from typing import Any, NamedTuple

from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import (
    WIDTH,
    Array,
    at,
    load,
    load_spaced,
    prefetch,
    put,
    store,
    store_spaced,
)
from adaagm_fast._compile.vectors import fill, smaller

# How a stored value is read: as it is, as 1 without touching memory, or minus its column's shift.
PLAIN, ONES, SHIFTED = range(3)

_LONG_ROW = 32  # entries from which unrolling by four gains more than its extra branch costs
_STREAM_AHEAD = 512  # entries: far enough ahead to hide the latency of memory
_GATHER_AHEAD = 16  # entries: about as many cache misses as a core can have under way


class Sparse(NamedTuple):
    """CSR without duplicates, in any column order. Only fully stored columns have a shift."""

    values: Array
    indices: Array
    indptr: Array
    rows: int
    columns: int
    shift: Array
    reading: int


@inlined
def entry(matrix: Sparse, position: int, column: int, reading: int) -> float:
    if reading == ONES:
        return 1.0
    value = at(matrix.values, position)
    return value - at(matrix.shift, column) if reading == SHIFTED else value


@inlined
def _product(matrix: Sparse, position: int, x: Array, reading: int) -> float:
    column = at(matrix.indices, position)
    return entry(matrix, position, column, reading) * at(x, column)


@inlined
def _predict(
    matrix: Sparse, start: int, count: int, x: Array, z: Array, reading: int, by_four: bool
) -> None:
    intercept, position = at(x, matrix.columns), at(matrix.indptr, start)
    for i in range(count):
        end = at(matrix.indptr, start + i + 1)
        even, odd = intercept, 0.0
        while by_four and position + 3 < end:
            prefetch(matrix.indices, position + _STREAM_AHEAD)
            if reading != ONES:
                prefetch(matrix.values, position + _STREAM_AHEAD)
            even += _product(matrix, position, x, reading) + _product(
                matrix, position + 1, x, reading
            )
            odd += _product(matrix, position + 2, x, reading) + _product(
                matrix, position + 3, x, reading
            )
            position += 4
        while position + 1 < end:
            even += _product(matrix, position, x, reading)
            odd += _product(matrix, position + 1, x, reading)
            position += 2
        if position < end:
            even += _product(matrix, position, x, reading)
            position += 1
        put(z, i, even + odd)


@inlined
def _add_two(matrix: Sparse, position: int, factor: float, out: Array, reading: int) -> None:
    """Both loads go before both stores, which is safe as a row never repeats a column."""
    first, second = at(matrix.indices, position), at(matrix.indices, position + 1)
    one = at(out, first) + factor * entry(matrix, position, first, reading)
    other = at(out, second) + factor * entry(matrix, position + 1, second, reading)
    put(out, first, one)
    put(out, second, other)


@inlined
def _accumulate(
    matrix: Sparse, start: int, count: int, u: Array, out: Array, reading: int, by_four: bool
) -> None:
    position = at(matrix.indptr, start)
    for i in range(count):
        end, factor = at(matrix.indptr, start + i + 1), at(u, i)
        if factor == 0.0:  # past a hinge, or without weight
            position = end
        while by_four and position + 3 < end:
            _add_two(matrix, position, factor, out, reading)
            _add_two(matrix, position + 2, factor, out, reading)
            position += 4
        while position + 1 < end:
            _add_two(matrix, position, factor, out, reading)
            position += 2
        if position < end:
            last = at(matrix.indices, position)
            put(out, last, at(out, last) + factor * entry(matrix, position, last, reading))
            position += 1


@inlined
def _has_long_rows(matrix: Sparse, start: int, count: int) -> bool:
    return at(matrix.indptr, start + count) - at(matrix.indptr, start) > _LONG_ROW * count


# The kernels below are documented in matrix.py. Constant arguments give each case its own loop.


@kernel
def predict(matrix: Sparse, start: int, count: int, x: Array, z: Array) -> None:
    if matrix.reading == ONES:
        _predict(matrix, start, count, x, z, ONES, False)
    elif matrix.reading == SHIFTED:
        _predict(matrix, start, count, x, z, SHIFTED, False)
    elif _has_long_rows(matrix, start, count):
        _predict(matrix, start, count, x, z, PLAIN, True)
    else:
        _predict(matrix, start, count, x, z, PLAIN, False)


@kernel
def accumulate(matrix: Sparse, start: int, count: int, u: Array, out: Array) -> None:
    if matrix.reading == ONES:
        _accumulate(matrix, start, count, u, out, ONES, False)
    elif matrix.reading == SHIFTED:
        _accumulate(matrix, start, count, u, out, SHIFTED, False)
    elif _has_long_rows(matrix, start, count):
        _accumulate(matrix, start, count, u, out, PLAIN, True)
    else:
        _accumulate(matrix, start, count, u, out, PLAIN, False)


@inlined
def _coming_column(matrix: Sparse, position: int) -> int:
    return at(matrix.indices, smaller(position + _GATHER_AHEAD, matrix.indices.size - 1))


@inlined
def _fetch_coming(matrix: Sparse, position: int, table: Array, group: int, paired: bool) -> None:
    place = _coming_column(matrix, position) * table.shape[1] + group
    prefetch(table, place)
    if paired:
        prefetch(table, place + WIDTH)


@kernel
def predict_many(matrix: Sparse, start: int, count: int, x: Array, z: Array) -> None:
    """x has a row for each column of the matrix, so one entry meets two groups of outputs."""
    width, spacing = x.shape[1], z.shape[1]
    for i in range(count):
        begin, end = at(matrix.indptr, start + i), at(matrix.indptr, start + i + 1)
        for group in range(0, width, 2 * WIDTH):
            paired, place = group + WIDTH < width, matrix.columns * width + group
            low, high = load(x, place), load(x, place + WIDTH * paired)
            for position in range(begin, end):
                _fetch_coming(matrix, position, x, group, paired)
                column = at(matrix.indices, position)
                value = entry(matrix, position, column, matrix.reading)
                low += value * load(x, column * width + group)
                if paired:
                    high += value * load(x, column * width + group + WIDTH)
            store_spaced(z, group * spacing + i, spacing, len(z) - group, low)
            store_spaced(z, (group + WIDTH) * spacing + i, spacing, len(z) - group - WIDTH, high)


@kernel
def accumulate_many(matrix: Sparse, start: int, count: int, u: Array, out: Array) -> None:
    width, spacing = out.shape[1], u.shape[1]
    for i in range(count):
        begin, end = at(matrix.indptr, start + i), at(matrix.indptr, start + i + 1)
        for group in range(0, width, 2 * WIDTH):
            paired = group + WIDTH < width
            low = load_spaced(u, group * spacing + i, spacing, len(u) - group)
            high = load_spaced(u, (group + WIDTH) * spacing + i, spacing, len(u) - group - WIDTH)
            for position in range(begin, end):
                _fetch_coming(matrix, position, out, group, paired)
                column = at(matrix.indices, position)
                value = entry(matrix, position, column, matrix.reading)
                place = column * width + group
                store(out, place, load(out, place) + value * low)
                if paired:
                    store(out, place + WIDTH, load(out, place + WIDTH) + value * high)


@kernel
def row_squares(matrix: Sparse, start: int, count: int, v: Array, z: Array) -> None:
    for i in range(count):
        squares = at(v, matrix.columns)
        for position in range(at(matrix.indptr, start + i), at(matrix.indptr, start + i + 1)):
            column = at(matrix.indices, position)
            value = entry(matrix, position, column, matrix.reading)
            squares += at(v, column) * value * value
        put(z, i, squares)


@inlined
def _add_moments(matrix: Sparse, start: int, count: int, u: Array, outs: Any, reading: int) -> None:
    position, (sums, squares) = at(matrix.indptr, start), outs
    for i in range(count):
        end, factor = at(matrix.indptr, start + i + 1), at(u, i)
        while position < end:
            column = at(matrix.indices, position)
            value = entry(matrix, position, column, reading)
            put(sums, column, at(sums, column) + factor * value)
            put(squares, column, at(squares, column) + factor * value * value)
            position += 1


@kernel
def add_moments(
    matrix: Sparse, start: int, count: int, u: Array, sums: Array, squares: Array
) -> None:
    if matrix.reading == ONES:
        accumulate(matrix, start, count, u, sums)
    elif matrix.reading == SHIFTED:
        _add_moments(matrix, start, count, u, (sums, squares), SHIFTED)
    else:
        _add_moments(matrix, start, count, u, (sums, squares), PLAIN)


@kernel
def copy_row(matrix: Sparse, row: int, first: int, factor: float, out: Array) -> None:
    fill(out, 0.0)
    for position in range(at(matrix.indptr, row), at(matrix.indptr, row + 1)):
        column = at(matrix.indices, position)
        if first <= column < first + out.size:
            put(out, column - first, factor * entry(matrix, position, column, matrix.reading))


@kernel
def gather(matrix: Sparse, rows: Array, factors: Array, out: Array) -> None:
    for i in range(rows.size):
        copy_row(matrix, at(rows, i), 0, at(factors, i), out[i])
