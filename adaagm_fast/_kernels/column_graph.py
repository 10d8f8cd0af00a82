"""A sparse matrix's Hessian, a column at a time. Columns are neighbours if some row stores both."""

from __future__ import annotations

from typing import NamedTuple

from adaagm_fast._compile.jit import ByFormat, kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import WIDTH, Array, at, load, put, store
from adaagm_fast._kernels.blocks import Data, block_at, block_size
from adaagm_fast._kernels.sampling import Sample, draw
from adaagm_fast._kernels.sparse import Sparse, entry

SLICE_WORK = 2**24  # entries that a kernel visits between two looks at the clock and at Ctrl-C
_STRIDE = 101  # between the columns of a sample: a prime, which a grid is unlikely to share


class Lists(NamedTuple):
    """List j is items[start[j] : start[j + 1]]."""

    start: Array
    items: Array


@inlined
def span_of(start: Array, j: int) -> range:
    return range(at(start, j), at(start, j + 1))


@kernel
def _count_pairs(matrix: Sparse) -> float:
    pairs = 0.0
    for row in range(matrix.rows):
        pairs += float(at(matrix.indptr, row + 1) - at(matrix.indptr, row)) ** 2
    return pairs


@kernel
def _transpose(matrix: Sparse, out: Lists) -> None:
    start = out.start
    for position in range(out.items.size):
        column = at(matrix.indices, position)
        put(start, column, at(start, column) + 1)
    for column in range(1, start.size):
        start[column] += start[column - 1]
    for row in range(matrix.rows - 1, -1, -1):
        for position in span_of(matrix.indptr, row):
            column = at(matrix.indices, position)
            put(start, column, at(start, column) - 1)
            put(out.items, at(start, column), row)


@kernel
def _list_neighbours(matrix: Sparse, rows: Lists, column: int, seen: Array, out: Lists) -> int:
    end, work = at(out.start, column), 0
    while column <= matrix.columns and end + matrix.columns < out.items.size and work < SLICE_WORK:
        put(seen, column, column + 1)
        for k in span_of(rows.start, column):
            for position in span_of(matrix.indptr, at(rows.items, k)):
                other = at(matrix.indices, position)
                put(out.items, end, other)
                end += at(seen, other) <= column
                put(seen, other, column + 1)
                work += 1
        column += 1
        put(out.start, column, end)
    return column


@kernel
def _guess_neighbours(matrix: Sparse, rows: Lists, seen: Array) -> int:
    count = 0
    for column in range(_STRIDE // 2, matrix.columns, _STRIDE):
        for k in span_of(rows.start, column):
            for position in span_of(matrix.indptr, at(rows.items, k)):
                count += at(seen, at(matrix.indices, position)) != column
                put(seen, at(matrix.indices, position), column)
    return count * _STRIDE


@inlined
def _add_row(matrix: Sparse, row: int, column: int, weight: float, sums: Array) -> None:
    found = at(matrix.indptr, row)
    while at(matrix.indices, found) != column:
        found += 1
    factor = weight * entry(matrix, found, column, matrix.reading)
    for position in span_of(matrix.indptr, row):
        other = at(matrix.indices, position)
        put(sums, other, at(sums, other) + factor * entry(matrix, position, other, matrix.reading))
    put(sums, matrix.columns, at(sums, matrix.columns) + factor)


@kernel
def _sum_products(
    matrix: Sparse, rows: Lists, wanted: Lists, weights: Array, column: int, sums: Array, out: Array
) -> int:
    work = 0
    while column <= matrix.columns and work < SLICE_WORK:
        for k in span_of(wanted.start, column):  # the other sums are never read
            put(sums, at(wanted.items, k), 0.0)
        for k in span_of(rows.start, column):
            row = at(rows.items, k)
            if row >= matrix.rows:  # the rest are a penalty's
                break
            if at(weights, row) > 0.0:
                _add_row(matrix, row, column, at(weights, row), sums)
            work += at(matrix.indptr, row + 1) - at(matrix.indptr, row)
        for row in range(matrix.rows if column == matrix.columns else 0):
            put(sums, column, at(sums, column) + at(weights, row))
        for k in span_of(wanted.start, column):
            put(out, k, at(sums, at(wanted.items, k)))
        column += 1
    return column


# (matrix) -> the sum of the rows' squared lengths
count_pairs = ByFormat({Sparse: _count_pairs})

# (matrix, out): list the rows that store each column. The intercept's list is empty.
transpose = ByFormat({Sparse: _transpose})

# (matrix, rows, column, seen, out) -> the column to go on from, after a slice of work or when
# `out` is nearly full. `seen` starts as zeros.
list_neighbours = ByFormat({Sparse: _list_neighbours})

# (matrix, rows, seen) -> about how many neighbours there are in all. `seen` starts as zeros.
guess_neighbours = ByFormat({Sparse: _guess_neighbours})
# (matrix, rows, wanted, weights, column, scratch, out) -> the column to go on from. Fills `out`
# with the `wanted` entries of A' diag(weights) A. The intercept's list may hold only itself.
sum_products = ByFormat({Sparse: _sum_products})


@kernel
def row_weights(data: Data, sample: Sample, out: Array) -> None:
    for start in range(0, data.matrix.rows, block_size(data)):
        block = block_at(data, 0, start, data.matrix.rows)
        draw(data.rows, block, sample)
        for i in range(0, block.count, WIDTH):
            store(out, start + i, load(block.spare, i))
