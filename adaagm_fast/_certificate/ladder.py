"""The dual points to try, from the cheapest to the tightest. Any of them gives a sound bound.

PENALTY     Only the unpenalised columns move. With just an intercept that is one pass, or none.
            Sparse least squares may move them on a triangle of rows.
ITERATED    All columns move, by conjugate gradients. It is for several large fixed effects.
FEW_ROWS    All columns move, on hardly more rows than columns, drawn by curvature.
MANY_ROWS   The same on more rows, drawn also by leverage, which finds rare features.
ALL_ROWS    The exact Hessian.
FULL_COLUMNS  Where that is out of reach: the columns that most rows store, with the light ones.
            If an unpenalised column is left out this is no proof, but still shows what was missed.
"""

from __future__ import annotations

import math

from adaagm_fast._certificate.duality import is_free
from adaagm_fast._compile.allocation import integer_zeros, zeros
from adaagm_fast._compile.jit import kernel, portable
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import Array, Integers
from adaagm_fast._compile.vectors import larger
from adaagm_fast._kernels.columns import count_entries
from adaagm_fast._kernels.gram import LEFT_OUT, LIGHT
from adaagm_fast._losses.registry import couples_outputs, is_non_negative, is_regression
from adaagm_fast._metrics.costs import NEGLIGIBLE, ROW, pass_cost
from adaagm_fast._metrics.hessian_sums import all_heavy, count_places, factor_price, price_of
from adaagm_fast._metrics.metric import DIAGONAL, FACTOR, LEAST_CURVATURE, Sums
from adaagm_fast._metrics.plan import plan, spent
from adaagm_fast._metrics.rebuild import Metrics
from adaagm_fast._model.model import PRODUCTS, Model, Shape
from adaagm_fast._model.search import Search

PENALTY, ITERATED, FEW_ROWS, MANY_ROWS, ALL_ROWS, FULL_COLUMNS, NO_RUNG = range(7)

_SOLVES, _ALWAYS = 4.0, 1e8  # a proof may cost this many times the solve, and nanoseconds more
_ITERATED_SOLVES = 2.0  # the way to rounding is about this many times the way to tol
# The first bound is about rows / (sample - columns) times the gap, which is far within tol.
_FEW, _SPARE, _MANY = 1.25, 32, 12
_FREE_PASSES = 0.25  # a sample need not be cheaper than this
_FULL_SHARE, _MOST_FULL = 64, 512  # a column is full if one row in so many stores it


@inlined
def budget(search: Search) -> float:
    return _SOLVES * spent(search) + _ALWAYS


@kernel
def _number_heavy(place: Array) -> None:
    count = 0
    for j in range(place.size):
        if place[j] >= 0 or j == place.size - 1:
            place[j], count = count, count + 1


@kernel
def _mark_free(search: Search, l2: Array, place: Array) -> None:
    for j in range(place.size):
        place[j] = 0 if is_free(search, l2, j) else LEFT_OUT
    _number_heavy(place)


@portable
def free_places(model: Model, search: Search) -> Integers:
    place = integer_zeros(model.shape.columns + 1)
    _mark_free(search, model.l2, place)
    return place


@portable
def complete_places(model: Model, metrics: Metrics) -> Integers:
    """The metric's places, if they cover every column in a way that suits the loss."""
    if couples_outputs(model.shape.loss) or count_places(metrics.place, LEFT_OUT):
        return all_heavy(model.shape)
    return metrics.place if metrics.place.size else all_heavy(model.shape)


@kernel
def _add_fullest(search: Search, shape: Shape, l2: Array, counts: Array, place: Array) -> None:
    """Those that their penalty holds least, and of unpenalised ones the largest, come first."""
    most = _MOST_FULL // (shape.outputs if couples_outputs(shape.loss) else 1)
    for j in range(shape.columns):
        place[j] = place[j] if place[shape.columns] <= most else LEFT_OUT
        weight = search.norm.weight[0, j]
        is_full = place[j] == LEFT_OUT and weight > 0.0 and _FULL_SHARE * counts[j] >= shape.rows
        counts[j] = weight * math.sqrt(l2[j] + LEAST_CURVATURE) if is_full else math.inf
    for _ in range(most):
        first = 0
        for j in range(shape.columns):
            first = j if counts[j] < counts[first] else first
        if counts[first] == math.inf:
            break
        place[first], counts[first] = 0, math.inf


@kernel
def _keep_light(split: Array, place: Array) -> None:
    for j in range(split.size):
        place[j] = LIGHT if split[j] == LIGHT else place[j]


@portable
def full_places(model: Model, search: Search, metrics: Metrics) -> Integers:
    shape, place = model.shape, free_places(model, search)
    counts = zeros(shape.columns)
    if shape.access != PRODUCTS:
        count_entries(model.data, (counts,))
    _add_fullest(search, shape, model.l2, counts, place)
    _number_heavy(place)
    heavy = place[shape.columns] + 1
    if heavy > 1 and factor_price(shape, heavy, 1, False).fixed < math.inf:
        _keep_light(complete_places(model, metrics), place)
        _number_heavy(place)
    return place


@kernel
def rows_for(shape: Shape, heavy: int, rung: int) -> float:
    unknowns = heavy * (shape.outputs if couples_outputs(shape.loss) else 1)
    if rung == FEW_ROWS:
        row_cost = factor_price(shape, heavy, 0, couples_outputs(shape.loss)).row
        return larger(_FEW * unknowns + _SPARE, _FREE_PASSES * pass_cost(shape) / row_cost)
    return float(_MANY * unknowns if rung == MANY_ROWS else shape.rows)


@portable
def complete_rung(shape: Shape, sums: Sums, place: Array, lowest: int) -> int:
    """The first rung from `lowest` on that moves every column and is worth a try."""
    price, rung = (
        price_of(shape, sums, place, couples_outputs(shape.loss)),
        larger(lowest, FEW_ROWS),
    )
    if place[shape.columns] < shape.columns or price.row == 0.0 or shape.access == PRODUCTS:
        return ALL_ROWS
    if shape.sparse:  # its columns are mostly rare
        rung = larger(rung, MANY_ROWS)
    while rung < ALL_ROWS:
        drawing = (rung - ITERATED) * ROW * shape.rows + (rung - FEW_ROWS) * pass_cost(shape)
        saved = (shape.rows - 2.0 * rows_for(shape, place.size, rung)) * price.row
        if saved > drawing + 0.5 * price.fixed:
            break
        rung += 1
    return rung


@portable
def places_for(model: Model, search: Search, metrics: Metrics, rung: int) -> Integers:
    if rung == PENALTY:
        return free_places(model, search)
    return (
        full_places(model, search, metrics)
        if rung == FULL_COLUMNS
        else complete_places(model, metrics)
    )


@portable
def rung_cost(shape: Shape, sums: Sums, place: Array, rung: int) -> float:
    price = price_of(shape, sums, place, couples_outputs(shape.loss))
    return price.fixed + rows_for(shape, place.size, rung) * price.row


@inlined
def has_exact_sums(search: Search) -> bool:
    """A quadratic's Hessian never changes, so the metric's sums over all rows serve the proof."""
    p = plan(search)
    return p.quadratic and p.all_rows and p.kind == FACTOR


@inlined
def may_iterate(search: Search, shape: Shape) -> bool:
    """The diagonal has served the solve, and fits the sparse columns that make a factor dear."""
    p, loss = plan(search), shape.loss
    suits = is_non_negative(loss) and not (is_regression(loss) or couples_outputs(loss))
    is_sparse = shape.sparse and shape.access != PRODUCTS
    return suits and is_sparse and p.unpenalised and p.kind == DIAGONAL


@portable
def next_rung(model: Model, search: Search, metrics: Metrics, rung: int) -> tuple[int, float]:
    """And its cost. Once a sample has been afforded, so is whatever it shows to be needed."""
    if rung == ALL_ROWS:
        return NO_RUNG, math.inf
    if has_exact_sums(search):
        return ALL_ROWS, plan(search).fixed_cost
    shape, place = model.shape, complete_places(model, metrics)
    higher = complete_rung(shape, metrics.sums, place, rung + 1 if rung < ALL_ROWS else FEW_ROWS)
    price = rung_cost(shape, metrics.sums, place, higher)
    is_dear = price > _ITERATED_SOLVES * spent(search) + NEGLIGIBLE  # a factor sees more
    if rung == PENALTY and may_iterate(search, shape) and is_dear:
        return ITERATED, _ITERATED_SOLVES * spent(search)
    if price <= budget(search) or (rung in (FEW_ROWS, MANY_ROWS) and price < math.inf):
        return higher, price
    return FULL_COLUMNS if rung <= ITERATED else NO_RUNG, budget(search)
