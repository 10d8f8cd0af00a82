"""A dual point without a factor, for several large fixed effects, whose factor fills in.

Conjugate gradients find the move s of dual_point.py. They stop once the moved derivatives are
feasible for a matrix that differs from A by rounding, which is all that a factor achieves.
"""

from __future__ import annotations

import math

from adaagm_fast._certificate.proof import SLACK
from adaagm_fast._compile.allocation import empty, zeros
from adaagm_fast._compile.clock import is_late
from adaagm_fast._compile.jit import glue, kernel
from adaagm_fast._compile.simd import Array, padded
from adaagm_fast._compile.vectors import add_multiple, copy, dot, larger
from adaagm_fast._compile.views import replaced
from adaagm_fast._kernels.blocks import Data, new_data
from adaagm_fast._kernels.column_graph import row_weights
from adaagm_fast._kernels.directions import hessian_product
from adaagm_fast._kernels.passes import evaluate
from adaagm_fast._kernels.sampling import EVERY_ROW, Sample
from adaagm_fast._losses.interface import DUAL, NO_SLOT, VALUE, Point
from adaagm_fast._losses.registry import LEAST_SQUARES
from adaagm_fast._method.state import points, progress
from adaagm_fast._metrics.dense_block import builds_dense_block
from adaagm_fast._metrics.diagonal import renew_diagonal
from adaagm_fast._metrics.inverse import apply_inverse
from adaagm_fast._model.metric import BLOCK, Diagonal, clear_metric, new_gram, new_metric
from adaagm_fast._model.model import Model, add_penalty
from adaagm_fast._model.workspace import Workspace

# The value is about the derivatives' squared size over their curvatures. A residual whose square
# over its column's curvature is this part of it vanishes if that column changes in its 14th digit.
_ROUNDING = 1e-27
_EVALUATIONS, _MORE = 4, 40  # the most products: so many times the solve's evaluations, and more
_LOOKS = 1, 16, 48  # products after which to see whether the derivatives stay in their domain
_SETTLED = 32  # products that show the rate


@glue
def _multiply(model: Model, sample: Sample, vector: Array, product: Array) -> float:
    """The Hessian times `vector`. Returns the bound that it gives, if it is the move."""
    hessian_product(model.data, sample, vector, (product, model.totals))
    add_penalty(model.penalty, model.shape, vector, vector, (product, model.totals))
    return model.totals[0, VALUE]


@kernel
def _quadratic(work: Workspace, sample: Sample) -> Data:
    """Least squares whose gradient is the Hessian's product, without the loss's exponentials."""
    data, length, scratch = work.model.data, padded(work.model.shape.rows), work.scratch
    if not work.model.shape.shows_entries:
        return data
    weight, target = empty(length, scratch), zeros((1, length), scratch)
    offset = data.rows.offset[:0]
    row_weights(data, sample, weight)
    rows = replaced(data.rows, loss=LEAST_SQUARES, target=target, weight=weight, offset=offset)
    return new_data(data.matrix, rows, data.launcher, 0, scratch)


@kernel
def _largest(diagonal: Diagonal, intercept: int, residual: Array) -> float:
    """The largest scaled square, which is infinite for a column without curvature."""
    largest, g0 = 0.0, residual[intercept] if diagonal.scale[0, intercept] else 0.0
    for j in range(intercept + 1):
        left, scale = residual[j] - g0 * diagonal.mean[0, j], diagonal.scale[0, j]
        is_stuck = scale == 0.0 and left != 0.0 and j < intercept
        square = scale * left * left if left == left and not is_stuck else math.inf
        largest = larger(largest, square)
    return largest


@glue
def iterated_gap(work: Workspace) -> float:
    """Infinite if the derivatives would leave their domain, and NaN if no move was found."""
    model, run, scratch, intercept = work.model, work.run, work.scratch, work.model.shape.columns
    point, vectors = Point(points(run).best_slot, DUAL, 0), zeros((5, model.shape.size), scratch)
    sample, diagonal = Sample(point, vectors[0][:0], EVERY_ROW), work.diagonal
    gram, metric = new_gram(scratch), new_metric(scratch)
    renew_diagonal(work, point)
    if not (work.metric.kind == BLOCK and builds_dense_block(work, point, gram, metric)):
        clear_metric(metric, gram, diagonal)
    move, residual, scaled, direction = vectors[0], vectors[1], vectors[2], vectors[3]
    product = vectors[4]
    copy(run.best_gradient, residual)
    copy(residual, direction)
    apply_inverse(work, metric, direction)
    first = worst = _largest(diagonal, intercept, residual)
    quadratic, left, count = _quadratic(work, sample), dot(residual, direction), 0
    goal, most = _ROUNDING * points(run).best_value, _EVALUATIONS * progress(run).nfev + _MORE
    while worst > 0.25 * goal:
        if quadratic.rows.loss == LEAST_SQUARES:
            evaluate(quadratic, direction, NO_SLOT, NO_SLOT, (product, model.totals))
            add_penalty(model.penalty, model.shape, direction, direction, (product, model.totals))
        else:
            _multiply(model, sample, direction, product)
        curvature = dot(direction, product)
        if not (curvature > 0.0 and worst < math.inf):
            return math.nan
        add_multiple(move, left / curvature, direction, move)
        add_multiple(residual, -left / curvature, product, residual)
        copy(residual, scaled)
        apply_inverse(work, metric, scaled)
        worst, last, left = _largest(diagonal, intercept, residual), left, dot(residual, scaled)
        add_multiple(scaled, left / last, direction, direction)
        count += 1
        if count in _LOOKS and _multiply(model, sample, move, product) == math.inf:
            return math.inf
        is_behind = count >= _SETTLED and worst > first * (goal / first) ** (count / most)
        if is_behind or is_late(work.clock):
            return math.nan
    # The recurrence only estimates the residual, so the proof takes it from the data.
    gap = _multiply(model, sample, move, product)
    add_multiple(run.best_gradient, -1.0, product, residual)
    return SLACK * gap if _largest(diagonal, intercept, residual) <= goal else math.nan
