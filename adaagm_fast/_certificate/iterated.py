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
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.vectors import add_multiple, copy, dot
from adaagm_fast._kernels.directions import hessian_product
from adaagm_fast._kernels.sampling import EVERY_ROW, Sample
from adaagm_fast._losses.interface import DUAL, VALUE, Point
from adaagm_fast._method.state import points, progress
from adaagm_fast._metrics.diagonal import apply_diagonal, from_moments, moments_at
from adaagm_fast._metrics.metric import Metric
from adaagm_fast._model.model import Model, add_penalty
from adaagm_fast._model.search import Search

# The value is about the slopes' squared size over their curvatures. In the same norm, a residual
# with this part of it is the rounding of the gradient's sums.
_ROUNDING = 1e-27
_EVALUATIONS, _MORE = 4, 40  # the most products: so many times the solve's evaluations, and more
_LOOK = 16  # products between two looks at whether going on can succeed


@portable
def _multiply(model: Model, sample: Sample, vector: Array, product: Array) -> float:
    """The Hessian times `vector`. Returns the bound that it gives, if it is the move."""
    hessian_product(model.data, sample, vector, (product, model.totals))
    add_penalty(model.l2, vector, vector, product, model.totals)
    return float(model.totals[0, VALUE])


@kernel
def _scale(diagonal: Metric, intercept: int, residual: Array, out: Array) -> float:
    """Returns the squared size. It is infinite if a column without curvature has a residual."""
    copy(residual, out)
    apply_diagonal(diagonal.mean[0], diagonal.scale[0], intercept, out)
    is_stuck = False
    for j in range(intercept):
        is_stuck |= diagonal.scale[0, j] == 0.0 and residual[j] != 0.0
    return math.inf if is_stuck else dot(residual, out)


@portable
def iterated_gap(model: Model, search: Search, deadline: float) -> float:
    """The bound: infinite if the slopes would leave their domain, and NaN if no move was found."""
    run, size, intercept = search.run, model.l2.size, model.shape.columns
    point = Point(int(points(run).best_slot), DUAL, 0)
    sample = Sample(point, empty(0), EVERY_ROW)
    diagonal = from_moments(model, moments_at(model, run.best_x, point))
    move, residual, scaled = zeros(size), empty(size), empty(size)
    direction, product = empty(size), empty(size)
    copy(run.best_gradient, residual)
    first = left = _scale(diagonal, intercept, residual, direction)
    goal, most = _ROUNDING * points(run).best_value, _EVALUATIONS * progress(run).nfev + _MORE
    count = 0
    while left > 0.25 * goal:
        _multiply(model, sample, direction, product)
        curvature = dot(direction, product)
        if not (curvature > 0.0 and left < math.inf):
            return math.nan
        add_multiple(move, left / curvature, direction, move)
        add_multiple(residual, -left / curvature, product, residual)
        last, left = left, _scale(diagonal, intercept, residual, scaled)
        add_multiple(scaled, left / last, direction, direction)
        count += 1
        if count % _LOOK == 1 and _multiply(model, sample, move, product) == math.inf:
            return math.inf
        is_behind = count >= 2 * _LOOK and left > first * (goal / first) ** (count / most)
        if is_behind or (deadline < math.inf and seconds() > deadline):
            return math.nan
    # The recurrence only estimates the residual, so the proof takes it from the data.
    gap = _multiply(model, sample, move, product)
    add_multiple(run.best_gradient, -1.0, product, residual)
    return SLACK * gap if _scale(diagonal, intercept, residual, scaled) <= goal else math.nan
