"""A dual point without a factor, for several large fixed effects, whose factor fills in.

Conjugate gradients find the move s of duality.py. They stop once the moved slopes are feasible for
a matrix that differs from A by rounding, which is all that a factor achieves.
"""

from __future__ import annotations

import math

from adaagm_fast._certificate.duality import SLACK
from adaagm_fast._compile.allocation import empty, zeros
from adaagm_fast._compile.clock import seconds
from adaagm_fast._compile.jit import kernel, portable
from adaagm_fast._compile.simd import Array, padded
from adaagm_fast._compile.vectors import add_multiple, copy, dot, larger
from adaagm_fast._kernels.blocks import Data, new_data
from adaagm_fast._kernels.column_graph import row_weights
from adaagm_fast._kernels.directions import hessian_product
from adaagm_fast._kernels.passes import evaluate
from adaagm_fast._kernels.sampling import EVERY_ROW, Sample
from adaagm_fast._losses.interface import DUAL, NO_SLOT, VALUE, Point, Rows
from adaagm_fast._losses.registry import LEAST_SQUARES
from adaagm_fast._method.state import points, progress
from adaagm_fast._metrics.dense_block import with_dense_block
from adaagm_fast._metrics.diagonal import from_moments, moments_at
from adaagm_fast._metrics.inverse import Base, apply_metric
from adaagm_fast._metrics.metric import BLOCK, Metric
from adaagm_fast._model.model import IN_MEMORY, Model, add_penalty
from adaagm_fast._model.search import Search

# The value is about the slopes' squared size over their curvatures. A residual whose square over
# its column's curvature is this part of it vanishes if that column changes in its 14th digit.
_ROUNDING = 1e-27
_EVALUATIONS, _MORE = 4, 40  # the most products: so many times the solve's evaluations, and more
_LOOKS = 1, 16, 48  # products after which to see whether the slopes stay in their domain
_SETTLED = 32  # products that show the rate


@portable
def _multiply(model: Model, sample: Sample, vector: Array, product: Array) -> float:
    """The Hessian times `vector`. Returns the bound that it gives, if it is the move."""
    hessian_product(model.data, sample, vector, (product, model.totals))
    add_penalty(model.l2, vector, vector, product, model.totals)
    return float(model.totals[0, VALUE])


@portable
def _quadratic(model: Model, sample: Sample) -> Data:
    """Least squares whose gradient is the Hessian's product, without the loss's exponentials."""
    data, length = model.data, padded(model.shape.rows)
    weight, target, offset = empty(length), zeros((1, length)), empty((0, length))
    row_weights(data, sample, weight)
    rows = Rows(LEAST_SQUARES, model.delta, 0, target, weight, offset, data.rows.predictions)
    return new_data(data.matrix, rows, data.launcher)


@kernel
def _largest(diagonal: Metric, intercept: int, residual: Array) -> float:
    """The largest scaled square, which is infinite for a column without curvature."""
    largest, pull = 0.0, residual[intercept] if diagonal.scale[0, intercept] else 0.0
    for j in range(intercept + 1):
        left, scale = residual[j] - pull * diagonal.mean[0, j], diagonal.scale[0, j]
        is_stuck = scale == 0.0 and left != 0.0 and j < intercept
        largest = larger(
            largest, scale * left * left if left == left and not is_stuck else math.inf
        )
    return largest


@portable
def iterated_gap(model: Model, search: Search, active: Metric, deadline: float) -> float:
    """The bound: infinite if the slopes would leave their domain, and NaN if no move was found."""
    run, size, intercept = search.run, model.l2.size, model.shape.columns
    point = Point(int(points(run).best_slot), DUAL, 0)
    sample = Sample(point, empty(0), EVERY_ROW)
    diagonal = from_moments(model, moments_at(model, run.best_x, point))
    metric = with_dense_block(model, diagonal, point) if active.kind == BLOCK else diagonal
    base = Base(model.data, model.shape, metric)
    move, residual, scaled = zeros(size), empty(size), empty(size)
    direction, product = empty(size), empty(size)
    copy(run.best_gradient, residual)
    copy(residual, direction)
    apply_metric(base, direction)
    first = worst = _largest(diagonal, intercept, residual)
    is_held, left = model.shape.access == IN_MEMORY, dot(residual, direction)
    quadratic = _quadratic(model, sample) if is_held else model.data
    goal, most = _ROUNDING * points(run).best_value, _EVALUATIONS * progress(run).nfev + _MORE
    count = 0
    while worst > 0.25 * goal:
        if is_held:
            evaluate(quadratic, direction, NO_SLOT, NO_SLOT, (product, model.totals))
            add_penalty(model.l2, direction, direction, product, model.totals)
        else:
            _multiply(model, sample, direction, product)
        curvature = dot(direction, product)
        if not (curvature > 0.0 and worst < math.inf):
            return math.nan
        add_multiple(move, left / curvature, direction, move)
        add_multiple(residual, -left / curvature, product, residual)
        copy(residual, scaled)
        apply_metric(base, scaled)
        worst, last, left = _largest(diagonal, intercept, residual), left, dot(residual, scaled)
        add_multiple(scaled, left / last, direction, direction)
        count += 1
        if count in _LOOKS and _multiply(model, sample, move, product) == math.inf:
            return math.inf
        is_behind = count >= _SETTLED and worst > first * (goal / first) ** (count / most)
        if is_behind or (deadline < math.inf and seconds() > deadline):
            return math.nan
    # The recurrence only estimates the residual, so the proof takes it from the data.
    gap = _multiply(model, sample, move, product)
    add_multiple(run.best_gradient, -1.0, product, residual)
    return SLACK * gap if _largest(diagonal, intercept, residual) <= goal else math.nan
