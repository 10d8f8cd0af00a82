"""The dual points to try, from the cheapest to the tightest. Any of them gives a sound bound.

PENALTY     Only the coefficients that cannot pay move. With just an intercept that is one pass, or
            none. Sparse least squares may move them on a triangle of rows, and a wide ridge by
            the run's own step.
ITERATED    All coefficients move, by conjugate gradients. It is for several large fixed effects.
FEW_ROWS    All the free ones move, on hardly more rows than columns, drawn by curvature.
MANY_ROWS   The same on more rows, drawn also by leverage, which finds rare features.
ALL_ROWS    The exact Hessian.
FULL_COLUMNS  Where that is out of reach: the columns that most rows store, and an eliminated block.
            If one that cannot pay is left out this is no proof, but still shows what was missed.
"""

from __future__ import annotations

import math

from adaagm_fast._compile.allocation import integer_zeros, zeros
from adaagm_fast._compile.jit import glue, kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import Array, at, put
from adaagm_fast._compile.structs import Indices
from adaagm_fast._compile.vectors import larger
from adaagm_fast._kernels.columns import count_entries
from adaagm_fast._kernels.gram import ELIMINATED, LEFT_OUT
from adaagm_fast._losses.registry import couples_outputs, is_non_negative, is_regression
from adaagm_fast._metrics.costs import NEGLIGIBLE, ROW, pass_cost
from adaagm_fast._metrics.gram_matrix import count_marked, factor_price, price_of
from adaagm_fast._metrics.plan import has_exact_gram
from adaagm_fast._model.metric import DIAGONAL, FACTOR, LEAST_CURVATURE
from adaagm_fast._model.model import Shape
from adaagm_fast._model.workspace import Workspace, face_of, is_constrained
from adaagm_fast._penalties.penalty import is_confined, is_free, own_curvature

PENALTY, ITERATED, FEW_ROWS, MANY_ROWS, ALL_ROWS, FULL_COLUMNS, EXHAUSTED = range(7)
_SOLVES, _ALWAYS = 4.0, 1e8  # a proof may cost this many times the solve, and nanoseconds more
_ITERATED_SOLVES = 2.0  # the way to rounding is about this many times the way to tol
# The first bound is about rows / (sample - columns) times the gap, which is far within tol.
_FEW, _SPARE, _MANY = 1.25, 32, 12
_FREE_PASSES = 0.25  # a sample need not be cheaper than this
_FULL_SHARE, _MOST_FULL = 64, 512  # a column is full if one row in so many stores it


@inlined
def budget(work: Workspace) -> float:
    return _SOLVES * work.plan.spent + _ALWAYS


@inlined
def must_move(work: Workspace, column: int) -> bool:
    """Whether predictions depend on the column, and the penalty cannot pay for it."""
    by_kink = is_non_negative(work.model.shape.loss)
    is_used = work.norm.weight[0, column] > 0.0
    return is_used and not is_confined(work.model.penalty, column, by_kink)


@inlined
def _has_free(work: Workspace, column: int) -> bool:
    x, found = work.run.best_x, not is_constrained(work)
    for j in range(column, 0 if found else x.size, work.model.shape.size):
        found |= is_free(face_of(work), j, at(x, j))
    return found


@kernel
def _number(index_map: Array) -> None:
    count = 0
    for j in range(index_map.size):
        if at(index_map, j) >= 0 or j == index_map.size - 1:
            put(index_map, j, count)
            count += 1


@kernel
def arrange_columns(work: Workspace, index_map: Array) -> None:
    """Number the columns that are not LEFT_OUT. The general factor's block is eliminated, if that
    is cheaper."""
    shape, general, schur, eliminated = work.model.shape, work.index_map, 0, 0
    for j in range(0 if couples_outputs(shape.loss) else general.size):
        schur += index_map[j] != LEFT_OUT and general[j] != ELIMINATED
        eliminated += index_map[j] != LEFT_OUT and general[j] == ELIMINATED
    if eliminated:
        split = factor_price(shape, schur, eliminated, False)
        whole = factor_price(shape, schur + eliminated, 0, False)
        pays = split.fixed + shape.rows * split.row < whole.fixed + shape.rows * whole.row
        for j in range(general.size):
            if index_map[j] != LEFT_OUT:
                index_map[j] = ELIMINATED if pays and general[j] == ELIMINATED else 0
    _number(index_map)


@kernel
def _add_fullest(work: Workspace, counts: Array, index_map: Array) -> None:
    """Those that their penalty holds least, and of unpenalised ones the largest, come first."""
    shape, penalties = work.model.shape, own_curvature(work.model.penalty)
    most = _MOST_FULL // (shape.outputs if couples_outputs(shape.loss) else 1)
    are_too_many = shape.columns - count_marked(index_map, LEFT_OUT) > most
    for j in range(shape.columns):
        index_map[j], weight = LEFT_OUT if are_too_many else index_map[j], work.norm.weight[0, j]
        is_full = index_map[j] == LEFT_OUT and _FULL_SHARE * counts[j] >= shape.rows
        is_full &= weight > 0.0
        is_full &= _has_free(work, j)
        counts[j] = weight * math.sqrt(penalties[j] + LEAST_CURVATURE) if is_full else math.inf
    for _ in range(most):
        first = 0
        for j in range(shape.columns):
            first = j if counts[j] < counts[first] else first
        if counts[first] == math.inf:
            break
        index_map[first], counts[first] = 0, math.inf


@glue
def _widen_to_full(work: Workspace, index_map: Array) -> None:
    shape, counts = work.model.shape, zeros(work.model.shape.columns, work.scratch)
    if shape.sums_rows:
        count_entries(work.model.data, (counts,))
    _add_fullest(work, counts, index_map)
    _number(index_map)
    schur = index_map[shape.columns] + 1
    if schur > 1 and factor_price(shape, schur, 1, False).fixed < math.inf:
        for j in range(0 if couples_outputs(shape.loss) else work.index_map.size):
            index_map[j] = ELIMINATED if work.index_map[j] == ELIMINATED else index_map[j]
        _number(index_map)


@kernel
def columns_for(work: Workspace, strategy: int) -> Indices:
    """The index map of the columns whose free unknowns move. A sparse factor takes all."""
    shape, is_partial = work.model.shape, strategy in (PENALTY, FULL_COLUMNS)
    index_map = integer_zeros(shape.columns + 1, work.scratch)
    is_sparse = work.pattern.size > 0 and not couples_outputs(shape.loss)
    takes_all = is_sparse or not is_constrained(work)
    for j in range(0 if takes_all and not is_partial else shape.columns):
        is_in = (not is_partial or must_move(work, j)) and _has_free(work, j)
        put(index_map, j, 0 if is_in else LEFT_OUT)
    if strategy == FULL_COLUMNS:
        _widen_to_full(work, index_map)
    else:
        arrange_columns(work, index_map)
    return index_map


@kernel
def rows_for(shape: Shape, strategy: int) -> float:
    coupled = couples_outputs(shape.loss)
    unknowns = (shape.columns + 1) * (shape.outputs if coupled else 1)
    if strategy == FEW_ROWS:
        row_cost = factor_price(shape, shape.columns + 1, 0, coupled).row
        return larger(_FEW * unknowns + _SPARE, _FREE_PASSES * pass_cost(shape) / row_cost)
    return float(_MANY * unknowns if strategy == MANY_ROWS else shape.rows)


@kernel
def _first_worth_trying(work: Workspace, index_map: Array, lowest: int) -> int:
    """Of the strategies from `lowest` on that move every free unknown."""
    shape, strategy = work.model.shape, larger(lowest, FEW_ROWS)
    price = price_of(work, index_map, couples_outputs(shape.loss))
    if index_map[shape.columns] < shape.columns or price.row == 0.0 or not shape.sums_rows:
        return ALL_ROWS
    if shape.sparse:  # its columns are mostly rare
        strategy = larger(strategy, MANY_ROWS)
    while strategy < ALL_ROWS:
        drawing = (strategy - ITERATED) * ROW * shape.rows
        drawing += (strategy - FEW_ROWS) * pass_cost(shape)
        saved = (shape.rows - 2.0 * rows_for(shape, strategy)) * price.row
        if saved > drawing + 0.5 * price.fixed + NEGLIGIBLE / 100:
            break
        strategy += 1
    return strategy


@kernel
def strategy_cost(work: Workspace, index_map: Array, strategy: int) -> float:
    price = price_of(work, index_map, couples_outputs(work.model.shape.loss))
    return price.fixed + rows_for(work.model.shape, strategy) * price.row


@inlined
def may_iterate(work: Workspace) -> bool:
    """The diagonal has served the solve, and fits the sparse columns that make a factor dear."""
    p, loss = work.plan, work.model.shape.loss
    suits = is_non_negative(loss) and work.model.shape.outputs == 1
    suits &= p.quadratic or not is_regression(loss)
    is_plain = work.model.shape.sparse and not is_constrained(work)
    return suits and is_plain and p.unconfined > 0 and p.kind == DIAGONAL


@kernel
def next_strategy(work: Workspace, strategy: int) -> tuple[int, float]:
    """And its cost. Once a sample has been afforded, so is whatever it shows to be needed."""
    if strategy == ALL_ROWS:
        return EXHAUSTED, math.inf
    if has_exact_gram(work) and work.plan.kind == FACTOR:
        return ALL_ROWS, work.plan.general.fixed
    index_map, spent = columns_for(work, ALL_ROWS), work.plan.spent
    higher = _first_worth_trying(work, index_map, strategy + 1 if strategy < ALL_ROWS else FEW_ROWS)
    price = strategy_cost(work, index_map, higher)
    is_dear = price > _ITERATED_SOLVES * spent + NEGLIGIBLE  # a factor sees more
    if strategy == PENALTY and may_iterate(work) and is_dear:
        return ITERATED, _ITERATED_SOLVES * spent
    if price <= budget(work) or (strategy in (FEW_ROWS, MANY_ROWS) and price < math.inf):
        return higher, price
    return FULL_COLUMNS if strategy <= ITERATED else EXHAUSTED, budget(work)
