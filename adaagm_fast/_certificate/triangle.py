"""A dual point for sparse least squares that needs no factor, from rows that form a triangle.

A row with one unresolved column can take up that column's gradient. Peeling such rows, breadth
first, finds a spanning forest in a graph's rows, and likewise in any stack of differences on top of
observations. The moves then follow by substitution. Penalised columns pay for what is left in them.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from adaagm_fast._certificate.proof import SLACK
from adaagm_fast._certificate.strategies import must_move
from adaagm_fast._compile.allocation import empty, short_zeros
from adaagm_fast._compile.jit import ByFormat, glue, kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import Array, at, part_of, put
from adaagm_fast._compile.vectors import copy, is_finite
from adaagm_fast._kernels.column_graph import Lists, span_of, transpose
from adaagm_fast._kernels.sparse import Sparse
from adaagm_fast._metrics.costs import analysis_cost
from adaagm_fast._model.model import shows_pattern
from adaagm_fast._model.workspace import Workspace, is_constrained
from adaagm_fast._penalties.penalty import smooth_conjugate_term


class _Peeling(NamedTuple):
    open: Array  # 1 for each column that has no row yet
    counts: Array  # each row's open columns
    queue: Array  # rows in the order in which they came down to one
    pivots: Array  # for each place in the queue, the column that its row took, or -1


@inlined
def may_peel(work: Workspace) -> bool:
    """Every row stores the intercept, so with one no row could be the first."""
    shape = work.model.shape
    is_plain = work.plan.quadratic and not (shape.fit_intercept or is_constrained(work))
    return is_plain and shows_pattern(shape) and analysis_cost(shape, 0.0) < math.inf


@kernel
def _mark_open(work: Workspace, out: Array) -> None:
    for j in range(out.size):
        out[j] = must_move(work, j)


@kernel
def _start_queue(matrix: Sparse, p: _Peeling) -> int:
    waiting = 0
    for row in range(matrix.rows):
        count = 0
        for position in span_of(matrix.indptr, row):
            count += at(p.open, at(matrix.indices, position))
        put(p.counts, row, count)
        put(p.queue, waiting, row)
        waiting += count == 1
    return waiting


@kernel
def _peel(matrix: Sparse, weight: Array, rows: Lists, p: _Peeling, waiting: int) -> int:
    """Returns the queue's final length."""
    done = 0
    while done < waiting:
        row, pivot = at(p.queue, done), -1
        if at(p.counts, row) == 1 and (weight.size == 0 or at(weight, row) > 0.0):
            for position in span_of(matrix.indptr, row):
                column = at(matrix.indices, position)
                if at(p.open, column) and at(matrix.values, position) != 0.0:
                    pivot = column
        put(p.pivots, done, pivot)
        done += 1
        if pivot >= 0:
            put(p.open, pivot, 0)
            for k in span_of(rows.start, pivot):
                other = at(rows.items, k)
                put(p.counts, other, at(p.counts, other) - 1)
                put(p.queue, waiting, other)
                waiting += at(p.counts, other) == 1
    return waiting


@kernel
def _substitute(matrix: Sparse, weight: Array, p: _Peeling, count: int, left: Array) -> float:
    """Move the rows' derivatives, the last row first, and return twice their part of the gap."""
    squares = 0.0
    for k in range(count - 1, -1, -1):
        row, pivot, move = at(p.queue, k), at(p.pivots, k), 0.0
        if pivot >= 0:
            for position in span_of(matrix.indptr, row):
                if at(matrix.indices, position) == pivot:
                    move = at(left, pivot) / at(matrix.values, position)
            for position in span_of(matrix.indptr, row):
                column = at(matrix.indices, position)
                put(left, column, at(left, column) - move * at(matrix.values, position))
            squares += move * move / (at(weight, row) if weight.size else 1.0)
    return squares


_queue_rows, _peel_rows = ByFormat({Sparse: _start_queue}), ByFormat({Sparse: _peel})
_move_rows = ByFormat({Sparse: _substitute})


@kernel
def _fill_gaps(work: Workspace, p: _Peeling, count: int) -> bool:
    for j in range(p.open.size):
        if p.open[j]:
            return False
    data, left, gaps = work.model.data, empty(work.model.shape.size, work.scratch), work.proof.gaps
    for k in range(len(gaps)):
        copy(part_of(work.run.best_gradient, k, left.size), left)
        gap = 0.5 * _move_rows(data.matrix, data.rows.weight, p, count, left)
        gap += smooth_conjugate_term(work.model.penalty, left, left[:0])
        gaps[k] = SLACK * gap if is_finite(gap) else math.inf
    return True


@glue
def triangle_gaps(work: Workspace) -> bool:
    """Fill in a proved bound for each output, if some triangle covers all that must move."""
    shape, matrix, scratch = work.model.shape, work.model.data.matrix, work.scratch
    by_row = short_zeros((3, shape.rows + 1), scratch)
    p = _Peeling(short_zeros(shape.columns, scratch), by_row[0], by_row[1], by_row[2])
    _mark_open(work, p.open)
    waiting = _queue_rows(matrix, p)
    if waiting == 0:
        return False
    rows = Lists(short_zeros(shape.columns + 2, scratch), short_zeros(shape.entries, scratch))
    transpose(matrix, rows)
    return _fill_gaps(work, p, _peel_rows(matrix, work.model.data.rows.weight, rows, p, waiting))
