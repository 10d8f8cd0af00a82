"""Counting what a sparse factor would cost, and giving up as soon as that is too much."""

from __future__ import annotations

import math
from typing import NamedTuple

from adaagm_fast._compile.allocation import short_zeros
from adaagm_fast._compile.clock import seconds
from adaagm_fast._compile.jit import kernel, portable
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.vectors import larger, smaller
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
    measure_panels,
    trace_rows,
    unpack,
)
from adaagm_fast._metrics.costs import ROW, analysis_cost, sparse_room
from adaagm_fast._metrics.hessian_sums import sparse_price
from adaagm_fast._metrics.metric import Sums
from adaagm_fast._metrics.plan import adopt_sparse, build_cost, plan, postpone_analysis, spent
from adaagm_fast._model.model import Model, Shape
from adaagm_fast._model.search import Search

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
    deadline: float


@portable
def _enlarged(items: Array) -> Array:
    larger_items = short_zeros(2 * items.size)
    copy_indices(items, larger_items)
    return larger_items


@portable
def _neighbours(model: Model, rows: Lists, pairs: float, limits: _Limits) -> Lists:
    """They have no starts if a limit was passed."""
    shape, column = model.shape, 0
    seen = short_zeros(shape.columns + 1)
    if (
        pairs > limits.stored
        and guess_neighbours(model.data.matrix, rows, seen) > 2 * limits.stored
    ):
        return Lists(seen[:0], seen[:0])
    guess = smaller(pairs - shape.entries, 2.0 * smaller(float(shape.entries), limits.stored))
    found = Lists(short_zeros(shape.columns + 2), short_zeros(int(guess) + shape.columns + 1))
    seen = short_zeros(shape.columns + 1)
    while column <= shape.columns:
        used = int(found.start[column])
        if used > limits.stored or seconds() > limits.deadline:
            return Lists(seen[:0], seen[:0])
        if used + shape.columns >= found.items.size:
            found = Lists(found.start, _enlarged(found.items))
        column = list_neighbours(model.data.matrix, rows, column, seen, found)
    return found


@kernel
def _is_too_large(g: Graph, limits: _Limits) -> bool:
    """The variables that are left will form a clique of at least their least degree."""
    clique = float(g.counts[LEAST] if g.counts[LEFT] else 0)
    return g.factor[STORED] + 0.5 * clique * clique > limits.stored


@portable
def _ordered(neighbours: Lists, limits: _Limits) -> Graph:
    """Variables are left if a limit was passed."""
    nodes = neighbours.start.size - 1
    pool = short_zeros(int(neighbours.start[nodes]) + 4 * nodes)
    g = new_graph(neighbours, pool)
    while g.counts[LEFT] and g.counts[VISITED] < limits.visits and seconds() <= limits.deadline:
        if _is_too_large(g, limits) or g.factor[PRODUCTS] > limits.products:
            break
        visits = int(smaller(float(g.counts[VISITED] + SLICE_WORK // 8), limits.visits + 1.0))
        if not eliminate(g, pool, visits, limits.stored):
            pool = _enlarged(pool)
    return g


@kernel
def _microseconds(shape: Shape, pairs: float, sizes: Array) -> int:
    cost = _PAIR * pairs + ROW * (shape.rows + shape.entries) + _COLUMN * shape.columns
    cost += _ENTRY * sizes[STORED] + _PRODUCT * sizes[PRODUCTS] + _SCATTERED * sizes[SCATTERED]
    return int(smaller(cost / 1e3 + 1.0, _MOST_MICROSECONDS))


@portable
def _pattern(shape: Shape, g: Graph, neighbours: Lists, rows: Lists, room: float) -> Array:
    """Without its price, whose ingredients are left in `g.factor`. Empty if there is no room."""
    nodes, intercept = shape.columns + 1, shape.fit_intercept
    numbers = short_zeros((3, nodes))
    panels = arrange(g, numbers[0], numbers[1], numbers[2])
    heights = short_zeros(panels)
    trace_rows(neighbours, numbers, intercept, short_zeros((2, panels)), heights, heights[:0])
    measure_panels(numbers[2], heights, g.factor)
    if g.factor[STORED] > room:
        return heights[:0]
    later = int(neighbours.start[nodes]) // 2 + nodes + (shape.columns if intercept else 0)
    packed = blank_pattern(nodes, panels, int(g.factor[BELOW]), later, shape.entries)
    p = unpack(packed)
    copy_indices(numbers[0], p.order)
    copy_indices(numbers[1], p.position)
    copy_indices(numbers[2], p.panel)
    copy_indices(rows.start, p.rows.start)
    copy_indices(rows.items, p.rows.items)
    lay_out(neighbours, intercept, heights, p)
    trace_rows(neighbours, numbers, intercept, short_zeros((2, panels)), heights, p.below.items)
    return packed


@portable
def analyse(model: Model, search: Search, sums: Sums, worth: float, deadline: float) -> Sums:
    """The sums with a pattern, if its factor is the cheapest. The plan learns of it either way.

    The count stops at a factor that would cost more than it is `worth`, or when it has itself
    cost as much as the solve. It is then tried again if the solve goes on much longer.
    """
    shape, p, pairs = model.shape, plan(search), count_pairs(model.data.matrix)
    cost, rival = analysis_cost(shape, pairs), build_cost(search, p.least_rows)
    if cost > 2.0 * p.analysis_cost:  # a few long rows
        postpone_analysis(search, cost)
        return sums
    copies = distinct_curvatures(shape.loss, shape.outputs)
    visits = larger(float(p.analysis_cost), spent(search)) / _VISIT
    products = smaller(worth, rival) / (copies * _PRODUCT)
    limits = _Limits(float(visits), sparse_room(shape) / copies, float(products), deadline)
    retry = _RETRY * p.analysis_cost
    postpone_analysis(search, math.inf)

    rows = Lists(short_zeros(shape.columns + 2), short_zeros(shape.entries))
    transpose(model.data.matrix, rows)
    neighbours = _neighbours(model, rows, pairs, limits)
    if neighbours.start.size == 0:
        return sums
    g = _ordered(neighbours, limits)
    if g.counts[LEFT]:
        postpone_analysis(search, math.inf if _is_too_large(g, limits) else float(retry))
        return sums
    packed = _pattern(shape, g, neighbours, rows, limits.stored)
    if packed.size == 0:
        return sums
    packed[MICROSECONDS] = _microseconds(shape, pairs, g.factor)
    if sparse_price(shape, packed).fixed >= rival:
        return sums
    adopt_sparse(search, shape, packed)
    return Sums(sums.leverage, sums.rates, sums.products, sums.coupling, sums.light, packed)
