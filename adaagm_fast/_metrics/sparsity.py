"""Counting what a sparse factor would cost, and giving up as soon as that is too much."""

from __future__ import annotations

import math
from typing import NamedTuple

from adaagm_fast._compile.allocation import short_zeros
from adaagm_fast._compile.clock import Clock, is_late
from adaagm_fast._compile.jit import glue, kernel
from adaagm_fast._compile.regions import Region, mark_of, release
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.structs import Pointer, ShortIndices
from adaagm_fast._compile.vectors import larger, smaller
from adaagm_fast._compile.views import replaced
from adaagm_fast._kernels.any_matrix import AnyMatrix, row_start
from adaagm_fast._kernels.column_graph import (
    SLICE_WORK,
    Lists,
    count_pairs,
    guess_neighbours,
    list_neighbours,
    transpose,
)
from adaagm_fast._kernels.curvature import distinct_curvatures
from adaagm_fast._kernels.minimum_degree import (
    BELOW,
    LEAST,
    LEFT,
    PRODUCTS,
    SCATTERED,
    STORED,
    VISITED,
    Graph,
    eliminate,
    new_graph,
)
from adaagm_fast._kernels.supernodes import (
    MICROSECONDS,
    arrange,
    blank_pattern,
    copy_indices,
    lay_out,
    measure_supernodes,
    trace_rows,
    unpack,
)
from adaagm_fast._metrics.costs import ROW, analysis_cost, sparse_room
from adaagm_fast._metrics.gram_matrix import sparse_price
from adaagm_fast._metrics.offers import cost_of, set_offer
from adaagm_fast._metrics.penalty_matrix import stacked_pattern
from adaagm_fast._model.metric import FACTOR
from adaagm_fast._model.model import Shape
from adaagm_fast._model.workspace import Workspace
from adaagm_fast._penalties.penalty import is_separable

_VISIT = 2.0  # nanoseconds for an entry of a list, while ordering
# And in a factor: for a pair of a row's entries; a column; an entry, with its part in a few solves;
# a product; and a sum that is scattered.
_PAIR, _COLUMN, _ENTRY, _PRODUCT, _SCATTERED = 1.5, 40.0, 6.0, 0.03, 0.7
_RETRY = 4.0  # times the cost, for a count that was cut short
_MOST_MICROSECONDS = 2.0**31 - 1


class _Limits(NamedTuple):
    visits: float
    stored: float  # for each copy
    products: float
    clock: Clock
    memory: Pointer[Region]


@glue
def _enlarged(items: Array, memory: Region) -> ShortIndices:
    larger_items = short_zeros(2 * items.size, memory)
    copy_indices(items, larger_items)
    return larger_items


@glue
def _neighbours(
    matrix: AnyMatrix, shape: Shape, rows: Lists, pairs: float, limits: _Limits
) -> Lists:
    """They have no starts if a limit was passed."""
    seen, most, column = short_zeros(shape.columns + 1, limits.memory), limits.stored, 0
    if pairs > most and guess_neighbours(matrix, rows, seen) > 2 * most:
        return Lists(seen[:0], seen[:0])
    guess = smaller(pairs - shape.entries, 2.0 * smaller(float(shape.entries), limits.stored))
    items = short_zeros(int(guess) + shape.columns + 1, limits.memory)
    found = Lists(short_zeros(shape.columns + 2, limits.memory), items)
    seen = short_zeros(shape.columns + 1, limits.memory)
    while column <= shape.columns:
        used = int(found.start[column])
        if used > limits.stored or is_late(limits.clock):
            return Lists(seen[:0], seen[:0])
        if used + shape.columns >= found.items.size:
            found = Lists(found.start, _enlarged(found.items, limits.memory))
        column = list_neighbours(matrix, rows, column, seen, found)
    return found


@kernel
def _is_too_large(g: Graph, limits: _Limits) -> bool:
    """The variables that are left will form a clique of at least their least degree."""
    clique = float(g.counts[LEAST] if g.counts[LEFT] else 0)
    return g.factor[STORED] + 0.5 * clique * clique > limits.stored


@glue
def _ordered(neighbours: Lists, limits: _Limits) -> Graph:
    """Variables are left if a limit was passed."""
    nodes = neighbours.start.size - 1
    pool = short_zeros(int(neighbours.start[nodes]) + 4 * nodes, limits.memory)
    g = new_graph(neighbours, pool, limits.memory)
    while g.counts[LEFT] and g.counts[VISITED] < limits.visits and not is_late(limits.clock):
        if _is_too_large(g, limits) or g.factor[PRODUCTS] > limits.products:
            break
        visits = int(smaller(float(g.counts[VISITED] + SLICE_WORK // 8), limits.visits + 1.0))
        if not eliminate(g, pool, visits, limits.stored):
            pool = _enlarged(pool, limits.memory)
    return g


@kernel
def _microseconds(shape: Shape, pairs: float, sizes: Array) -> int:
    cost = _PAIR * pairs + ROW * (shape.rows + shape.entries) + _COLUMN * shape.columns
    cost += _ENTRY * sizes[STORED] + _PRODUCT * sizes[PRODUCTS] + _SCATTERED * sizes[SCATTERED]
    return int(smaller(cost / 1e3 + 1.0, _MOST_MICROSECONDS))


@glue
def _pattern(
    work: Workspace, g: Graph, neighbours: Lists, rows: Lists, room: float
) -> ShortIndices:
    """Without its price, whose ingredients are left in `g.factor`. Empty if there is no room."""
    shape = work.model.shape
    nodes, intercept = shape.columns + 1, shape.fit_intercept
    numbers = short_zeros((3, nodes), work.scratch)
    supernodes = arrange(g, numbers[0], numbers[1], numbers[2])
    heights = short_zeros(supernodes, work.scratch)
    marks = short_zeros((2, 2, supernodes), work.scratch)
    trace_rows(neighbours, numbers, intercept, marks[0], heights, heights[:0])
    measure_supernodes(numbers[2], heights, g.factor)
    if g.factor[STORED] > room:
        return heights[:0]
    later = int(neighbours.start[nodes]) // 2 + nodes + (shape.columns if intercept else 0)
    below = int(g.factor[BELOW])
    packed = blank_pattern(nodes, supernodes, below, later, rows.items.size, work.lasting)
    p = unpack(packed)
    copy_indices(numbers[0], p.order)
    copy_indices(numbers[1], p.position)
    copy_indices(numbers[2], p.supernode)
    copy_indices(rows.start, p.rows.start)
    copy_indices(rows.items, p.rows.items)
    lay_out(neighbours, intercept, heights, p)
    trace_rows(neighbours, numbers, intercept, marks[1], heights, p.below.items)
    return packed


@glue
def analyse(work: Workspace, worth: float) -> None:
    """Keep a sparse factor's pattern, if that factor is the cheapest. The plan learns of it anyway.

    The count stops at a factor that would cost more than it is `worth`, or when it has itself
    cost as much as the solve. It is then tried again if the solve goes on much longer.
    """
    model, shape, p, scratch = work.model, work.model.shape, work.plan, work.scratch
    matrix = model.data.matrix
    if not is_separable(model.penalty):
        matrix = stacked_pattern(matrix, model.penalty.tikhonov, scratch)
        shape = replaced(shape, rows=matrix.rows, entries=row_start(matrix, matrix.rows))
    pairs = count_pairs(matrix)
    cost, rival = analysis_cost(shape, pairs), cost_of(p.general)
    if cost > 2.0 * p.analysis_cost:  # a few long rows
        p.analysis_cost = cost
        return
    copies = distinct_curvatures(shape.loss, shape.outputs)
    visits, products = larger(p.analysis_cost, p.spent) / _VISIT, smaller(worth, rival) / _PRODUCT
    limits = _Limits(visits, sparse_room(shape) / copies, products / copies, work.clock, scratch)
    retry, p.analysis_cost = _RETRY * p.analysis_cost, math.inf

    rows = Lists(short_zeros(shape.columns + 2, scratch), short_zeros(shape.entries, scratch))
    transpose(matrix, rows)
    neighbours = _neighbours(matrix, shape, rows, pairs, limits)
    if neighbours.start.size == 0:
        return
    g = _ordered(neighbours, limits)
    if g.counts[LEFT]:
        p.analysis_cost = math.inf if _is_too_large(g, limits) else retry
        return
    mark, packed = mark_of(work.lasting), _pattern(work, g, neighbours, rows, limits.stored)
    if packed.size:
        packed[MICROSECONDS] = _microseconds(shape, pairs, g.factor)
    if packed.size and sparse_price(shape, packed).fixed < rival:
        work.pattern = packed
        set_offer(p.general, FACTOR, sparse_price(shape, packed), model.shape.rows)
    else:
        release(work.lasting, mark)
