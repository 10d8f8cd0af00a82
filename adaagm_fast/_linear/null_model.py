"""The null model, with intercepts alone: where a solve starts and what its optimality refers to."""

from __future__ import annotations

import math
from typing import NamedTuple

from adaagm_fast._compile.allocation import empty, zeros
from adaagm_fast._compile.jit import kernel, portable
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.vectors import is_finite, larger, smaller
from adaagm_fast._kernels.curvature import distinct_curvatures
from adaagm_fast._kernels.passes import survey
from adaagm_fast._losses.interface import (
    ALL_OUTPUTS,
    CURVATURE,
    FALLING,
    FAR,
    PULL,
    RISING,
    SLOPE,
    VALUE,
    Point,
)
from adaagm_fast._losses.registry import (
    couples_outputs,
    has_exact_null_step,
    has_log_link,
    is_regression,
    null_step,
)
from adaagm_fast._method.optimality import Norm, gradient_norm
from adaagm_fast._metrics.metric import LEAST_CURVATURE, Metric
from adaagm_fast._model.model import Model, Shape, remove_class_means

NULL_SLOT = 0
# What `inspect` finds, worst last.
SOUND, OFF_CENTRE, UNDERFLOW, OVERFLOW = range(4)

_MAX_ROUNDS = 60
_BALANCED = 1e-7  # the sum of the slopes, against the sum of their sizes
_GROWTH = 4.0  # how much longer than the last a step of the intercept may be
_LEAST_VARIANCE = 1e-3  # of a sparse column's mean square, below which it is shifted
# If the columns explain less than this of the slopes, the optimality refers to this much.
_LEAST_SIGNAL = 1e-6
_LOW, _HIGH, _LAST, _LAST_SLOPE = range(4)


class Null(NamedTuple):
    x: Array
    gradient: Array
    totals: Array
    moments: Array


@kernel
def _next_root(c: float, slope: float, curvature: float, capped: bool, memo: Array) -> float:
    """Newton's step, then secants, kept inside the interval known to hold the root."""
    if not is_finite(slope):
        memo[_HIGH if c > memo[_LAST] else _LOW] = c
        return 0.5 * (c + memo[_LAST])
    memo[_HIGH if slope > 0.0 else _LOW] = c
    step, moved = -slope / curvature, c - memo[_LAST]
    if moved != 0.0:
        secant = -slope * moved / (slope - memo[_LAST_SLOPE])
        limit = _GROWTH * larger(abs(moved), abs(step))
        step = math.copysign(smaller(abs(secant), limit), step)
    if capped:  # the curvature may change exponentially
        step = math.copysign(smaller(abs(step), _GROWTH * (1.0 + abs(c))), step)
    memo[_LAST], memo[_LAST_SLOPE] = c, slope
    inside = memo[_LOW] < c + step < memo[_HIGH]
    fallback = 0.5 * (memo[_LOW] + memo[_HIGH])
    return c + step if inside else fallback if is_finite(fallback) else c


@kernel
def _improve_intercepts(shape: Shape, totals: Array, x: Array, memo: Array, first: bool) -> bool:
    """False once they are balanced."""
    moved = False
    for k in range(shape.outputs):
        j = k * (x.size // shape.outputs) + shape.columns
        c, slope, pull = x[j], totals[k, SLOPE], totals[k, PULL]
        totals[k, CURVATURE] = totals[k % distinct_curvatures(shape.loss, shape.outputs), CURVATURE]
        if first:
            memo[k, _LOW], memo[k, _HIGH] = -math.inf, math.inf
        if abs(slope) <= _BALANCED * pull < math.inf:
            continue
        if couples_outputs(shape.loss) or (first and has_exact_null_step(shape.loss)):
            x[j] += null_step(shape.loss, totals[k], shape.outputs)
            memo[k, _LAST_SLOPE] = slope
        else:
            capped = not is_regression(shape.loss)
            x[j] = _next_root(c, slope, totals[k, CURVATURE], capped, memo[k])
        moved |= x[j] != c
    return moved


@portable
def survey_null(model: Model) -> Null:
    """One pass over the matrix. The predictions are left in NULL_SLOT."""
    shape, size, point = model.shape, model.l2.size, Point(NULL_SLOT, FAR, ALL_OUTPUTS)
    x, totals = zeros(shape.outputs * size), empty(model.totals.shape)
    moments = empty((2 * distinct_curvatures(shape.loss, shape.outputs), size))
    if shape.fit_intercept:
        in_one = has_exact_null_step(shape.loss) and (
            is_regression(shape.loss) or has_log_link(shape.loss) or not shape.has_offset
        )
        memo = zeros((shape.outputs, 4))
        for attempt in range(1 if in_one else _MAX_ROUNDS):
            survey(model.data, x, point, True, (x[:0], totals, moments[:0]))
            if not _improve_intercepts(shape, totals, x, memo, attempt == 0):
                break
        if couples_outputs(shape.loss):
            remove_class_means(x, shape.outputs)
    null = Null(x, empty(x.size), totals, moments)
    survey(model.data, x, point, True, (null.gradient, totals, moments))
    for k in range(0 if shape.fit_intercept else shape.outputs):
        null.gradient[k * size + shape.columns] = 0.0
    return null


@kernel
def inspect(shape: Shape, l2: Array, null: Null) -> tuple[int, int]:
    """The worst that the sums show, and its column. A NaN in the matrix shows as OVERFLOW."""
    worst, where, curvatures = SOUND, 0, len(null.moments) // 2
    for k in range(shape.outputs):
        c = k % curvatures
        weight = null.moments[c, shape.columns]
        if not (is_finite(null.totals[k, VALUE] + null.totals[k, PULL]) and is_finite(weight)):
            return OVERFLOW, shape.columns
        for j in range(shape.columns):
            first, second = null.moments[c, j], null.moments[curvatures + c, j]
            slope, found = null.gradient[k * l2.size + j], SOUND
            if not (is_finite(second + l2[j]) and is_finite(slope)):
                found = OVERFLOW
            elif second + l2[j] < LEAST_CURVATURE:
                found = UNDERFLOW if slope != 0.0 else SOUND
            elif first * (first / weight) > (1.0 - _LEAST_VARIANCE) * second:
                found = OFF_CENTRE if shape.sparse and shape.fit_intercept else SOUND
            if found > worst:
                worst, where = found, j
    return worst, where


@inlined
def _cancelled(null: Null, k: int) -> float:
    """The size of the terms that cancel in a family's slopes. Their rounding outlasts any fit."""
    return null.totals[k, RISING] + null.totals[k, FALLING]


@kernel
def null_value(null: Null, k: int) -> float:
    """As a yardstick it stays above rounding, even if the null model fits exactly."""
    return null.totals[k, VALUE] + _LEAST_SIGNAL**2 * _cancelled(null, k)


@kernel
def fill_norm(null: Null, diagonal: Metric, norm: Norm, references: Array) -> None:
    """Each output's gradient is measured in the diagonal metric, against the null model's."""
    outputs, size = norm.weight.shape
    for k in range(outputs):
        c = k % len(diagonal.scale)
        for j in range(size):
            norm.weight[k, j], norm.mean[k, j] = (
                math.sqrt(diagonal.scale[c, j]),
                diagonal.mean[c, j],
            )
        own = Norm(norm.weight[k : k + 1], norm.mean[k : k + 1], norm.intercept)
        noise = (null.totals[k, PULL] + _cancelled(null, k)) / math.sqrt(
            null.moments[c, norm.intercept]
        )
        reference = larger(gradient_norm(own, null.gradient[k * size :]), _LEAST_SIGNAL * noise)
        references[k] = reference if reference > 0.0 else 1.0
        for j in range(size):
            norm.weight[k, j] /= references[k]
