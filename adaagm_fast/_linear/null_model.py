"""The null model, with intercepts alone: where a solve starts and what its optimality refers to."""

from __future__ import annotations

import math

from adaagm_fast._compile.allocation import zeros
from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import WIDTH, Array, load, part_of, splat, square_root, store, total
from adaagm_fast._compile.vectors import add_multiple, fill, is_finite, larger, smaller
from adaagm_fast._kernels.curvature import distinct_curvatures
from adaagm_fast._kernels.passes import column_statistics
from adaagm_fast._losses.interface import (
    ALL_OUTPUTS,
    CURVATURE,
    DERIVATIVE,
    FALLING,
    FAR,
    MAGNITUDE,
    RISING,
    VALUE,
    Point,
)
from adaagm_fast._losses.registry import (
    couples_outputs,
    has_exact_null_step,
    has_log_link,
    is_quadratic,
    is_regression,
    null_step,
)
from adaagm_fast._metrics.diagonal import fill_diagonal
from adaagm_fast._model.metric import LEAST_CURVATURE
from adaagm_fast._model.model import Shape, remove_class_means
from adaagm_fast._model.workspace import NULL_VALUE, REFERENCE, Null, Workspace
from adaagm_fast._penalties.interface import Penalty
from adaagm_fast._penalties.penalty import hessian_diagonal, own_curvature

NULL_SLOT = 0
# What `inspect` finds, worst last.
SOUND, OFF_CENTRE, UNDERFLOW, OVERFLOW = range(4)

Fault = tuple[int, int]  # one of those, and its column

_MAX_ROUNDS = 60
_BALANCED = 1e-7  # the sum of the derivatives, against the sum of their sizes
_GROWTH = 4.0  # how much longer than the last a step of the intercept may be
_LEAST_VARIANCE = 1e-3  # of a sparse column's mean square, below which it is shifted
# If the columns explain less than this of the derivatives, the optimality refers to this much.
_LEAST_SIGNAL = 1e-6
_MOST_FALL = 0.95  # of the value at the pivot
_LOW, _HIGH, _LAST, _LAST_DERIVATIVE = range(4)


@kernel
def _next_root(c: float, derivative: float, curvature: float, capped: bool, memo: Array) -> float:
    """Newton's step, then secants, kept inside the interval known to hold the root."""
    if not is_finite(derivative):
        memo[_HIGH if c > memo[_LAST] else _LOW] = c
        return 0.5 * (c + memo[_LAST])
    memo[_HIGH if derivative > 0.0 else _LOW] = c
    step, moved = -derivative / curvature, c - memo[_LAST]
    if moved != 0.0:
        secant = -derivative * moved / (derivative - memo[_LAST_DERIVATIVE])
        limit = _GROWTH * larger(abs(moved), abs(step))
        step = math.copysign(smaller(abs(secant), limit), step)
    if capped:  # the curvature may change exponentially
        step = math.copysign(smaller(abs(step), _GROWTH * (1.0 + abs(c))), step)
    memo[_LAST], memo[_LAST_DERIVATIVE] = c, derivative
    inside = memo[_LOW] < c + step < memo[_HIGH]
    fallback = 0.5 * (memo[_LOW] + memo[_HIGH])
    return c + step if inside else fallback if is_finite(fallback) else c


@kernel
def _improve_intercepts(shape: Shape, totals: Array, x: Array, memo: Array, first: bool) -> bool:
    """False once they are balanced."""
    moved = False
    for k in range(shape.outputs):
        j = k * (x.size // shape.outputs) + shape.columns
        c, derivative, size = x[j], totals[k, DERIVATIVE], totals[k, MAGNITUDE]
        totals[k, CURVATURE] = totals[k % distinct_curvatures(shape.loss, shape.outputs), CURVATURE]
        if first:
            memo[k, _LOW], memo[k, _HIGH] = -math.inf, math.inf
        if abs(derivative) <= _BALANCED * size < math.inf:
            continue
        if couples_outputs(shape.loss) or (first and has_exact_null_step(shape.loss)):
            x[j] += null_step(shape.loss, totals[k], shape.outputs)
            memo[k, _LAST_DERIVATIVE] = derivative
        else:
            capped = not is_regression(shape.loss)
            x[j] = _next_root(c, derivative, totals[k, CURVATURE], capped, memo[k])
        moved |= x[j] != c
    return moved


@kernel
def _fit_intercepts(work: Workspace, point: Point) -> None:
    shape, null = work.model.shape, work.null
    memo = zeros((work.model.shape.outputs, 4), work.scratch)
    is_plain = is_regression(shape.loss) or has_log_link(shape.loss) or not shape.has_offset
    in_one = has_exact_null_step(shape.loss) and is_plain
    for attempt in range(1 if in_one else _MAX_ROUNDS):
        only_totals = null.x[:0], null.totals, null.moments[:0]
        column_statistics(work.model.data, null.x, point, True, only_totals)
        if not _improve_intercepts(shape, null.totals, null.x, memo, attempt == 0):
            break
    if couples_outputs(shape.loss):
        remove_class_means(null.x, shape.outputs)


@kernel
def _moves_to_means(shape: Shape, null: Null) -> bool:
    """A quadratic's sums there follow from those at the pivots. False if that loses digits."""
    is_accurate, mass = True, null.moments[0, shape.columns]
    for k in range(shape.outputs):
        totals, gradient = null.totals[k], part_of(null.gradient, k, shape.size)
        step = -totals[DERIVATIVE] / mass
        fall = -0.5 * step * totals[DERIVATIVE]
        is_accurate &= fall <= _MOST_FALL * totals[VALUE]
        add_multiple(gradient, step, null.moments[0], gradient)
        null.x[k * shape.size + shape.columns], gradient[shape.columns] = step, 0.0
        totals[VALUE], totals[DERIVATIVE] = totals[VALUE] - fall, 0.0
    return is_accurate


@kernel
def fit_null(work: Workspace, keeps_moments: bool) -> None:
    """One pass over the matrix. Unless the loss is quadratic, NULL_SLOT gets the predictions."""
    shape, null, point = work.model.shape, work.null, Point(NULL_SLOT, FAR, ALL_OUTPUTS)
    fill(null.x, 0.0)
    if shape.fit_intercept and not is_quadratic(shape.loss):
        _fit_intercepts(work, point)
    moments = null.moments[: 0 if keeps_moments else len(null.moments)]
    sums = null.gradient, null.totals, moments
    column_statistics(work.model.data, null.x, point, True, sums)
    if shape.fit_intercept and is_quadratic(shape.loss) and not _moves_to_means(shape, null):
        column_statistics(work.model.data, null.x, point, True, sums)
    for k in range(0 if shape.fit_intercept else shape.outputs):
        null.gradient[k * shape.size + shape.columns] = 0.0


@kernel
def inspect(work: Workspace) -> tuple[int, int]:
    """The worst that the sums show, and its column. A NaN in the matrix shows as OVERFLOW."""
    shape, null, penalties = work.model.shape, work.null, hessian_diagonal(work.model.penalty)
    worst, where, curvatures = SOUND, 0, len(null.moments) // 2
    for k in range(shape.outputs):
        c = k % curvatures
        weight = null.moments[c, shape.columns]
        if not (is_finite(null.totals[k, VALUE] + null.totals[k, MAGNITUDE]) and is_finite(weight)):
            return OVERFLOW, shape.columns
        for j in range(shape.columns):
            first, second = null.moments[c, j], null.moments[curvatures + c, j]
            derivative, found = null.gradient[k * shape.size + j], SOUND
            if not (is_finite(second + penalties[j]) and is_finite(derivative)):
                found = OVERFLOW
            elif second + penalties[j] < LEAST_CURVATURE:
                found = UNDERFLOW if derivative != 0.0 else SOUND
            elif shape.sparse and first * (first / weight) > (1.0 - _LEAST_VARIANCE) * second:
                found = OFF_CENTRE if shape.fit_intercept else SOUND
            if found > worst:
                worst, where = found, j
    return worst, where


@inlined
def _cancelled(null: Null, k: int) -> float:
    """The terms that cancel in a family's derivatives, whose rounding outlasts any fit."""
    return null.totals[k, RISING] + null.totals[k, FALLING]


@inlined
def _measure_columns(null: Null, penalty: Penalty) -> None:
    """The rows of a coupled penalty count among theirs."""
    for c in range(len(null.lengths)):
        for j in range(0, null.lengths.shape[1], WIDTH):
            coupled = load(hessian_diagonal(penalty), j) - load(own_curvature(penalty), j)
            squares = load(null.moments[len(null.lengths) + c], j) + coupled
            store(null.lengths[c], j, square_root(squares))


@kernel
def refer_to_null(work: Workspace) -> None:
    """Each output's gradient is measured in the null model's diagonal, against its gradient."""
    null, norm, size, diagonal = work.null, work.norm, work.model.shape.size, work.null.diagonal
    _measure_columns(null, work.model.penalty)
    fill_diagonal(work.model, null.moments, diagonal)
    for k in range(len(norm.weight)):
        c, weight, squares = k if len(diagonal.scale) > 1 else 0, norm.weight[k], splat(0.0)
        g0 = null.gradient[k * size + norm.intercept]
        for j in range(0, size, WIDTH):
            root, mean = square_root(load(diagonal.scale[c], j)), load(diagonal.mean[c], j)
            entry = root * (load(null.gradient, k * size + j) - g0 * mean)
            squares += entry * entry
            store(weight, j, root)
            store(norm.mean[k], j, mean)
        noise = (null.totals[k, MAGNITUDE] + _cancelled(null, k)) / null.lengths[c, norm.intercept]
        reference = larger(math.sqrt(total(squares)), _LEAST_SIGNAL * noise)
        work.outputs[REFERENCE, k] = reference = reference if reference > 0.0 else 1.0
        for j in range(0, size, WIDTH):
            store(weight, j, load(weight, j) / reference)
        # As a reference scale it stays above rounding, even if the null model fits exactly.
        work.outputs[NULL_VALUE, k] = null.totals[k, VALUE] + _LEAST_SIGNAL**2 * _cancelled(null, k)
