"""The diagonal of the Hessian in the centred columns. It costs one pass."""

from __future__ import annotations

from adaagm_fast._compile.allocation import empty, integer_zeros, short_zeros, zeros
from adaagm_fast._compile.jit import kernel, portable
from adaagm_fast._compile.simd import WIDTH, Array, load, splat, store, total
from adaagm_fast._compile.vectors import larger
from adaagm_fast._kernels.curvature import distinct_curvatures
from adaagm_fast._kernels.passes import survey
from adaagm_fast._losses.interface import Point
from adaagm_fast._metrics.metric import DIAGONAL, FLAWLESS, LEAST_CURVATURE, Factors, Metric, Weak
from adaagm_fast._model.model import Model, Shape

_CANCELLATION = 1e-12  # of a mean square: a variance below it is rounding
_LEAST_SHARE = 0.01  # of the variances in a wide diagonal: any less, and units start to matter


@portable
def diagonal_metric(mean: Array, scale: Array) -> Metric:
    cube, table, numbers = empty((0, 0, 0)), empty((0, 0)), integer_zeros(0)
    factors = Factors(cube, numbers, table, table, cube, table, empty(0), short_zeros(0))
    return Metric(DIAGONAL, FLAWLESS, mean, scale, factors, Weak(numbers, cube, table, table))


@kernel
def _fill_diagonal(shape: Shape, l2: Array, moments: Array, mean: Array, scale: Array) -> None:
    for c in range(len(mean)):
        weight = moments[c, shape.columns]
        inverse = 1.0 / weight if shape.fit_intercept and weight > LEAST_CURVATURE else 0.0
        for j in range(shape.columns):
            first, second = moments[c, j], moments[len(mean) + c, j]
            mean[c, j] = first * inverse
            diagonal = larger(second - first * mean[c, j], _CANCELLATION * second) + l2[j]
            scale[c, j] = 1.0 / diagonal if diagonal >= LEAST_CURVATURE else 0.0
        scale[c, shape.columns] = inverse


@portable
def from_moments(model: Model, moments: Array) -> Metric:
    mean = zeros((len(moments) // 2, model.l2.size))
    scale = zeros(mean.shape)
    _fill_diagonal(model.shape, model.l2, moments, mean, scale)
    return diagonal_metric(mean, scale)


@portable
def moments_at(model: Model, x: Array, point: Point) -> Array:
    """One pass. Nothing of `x` is read but its length."""
    moments = empty((2 * distinct_curvatures(model.shape.loss, model.shape.outputs), model.l2.size))
    survey(model.data, x, point, False, (x[:0], model.totals, moments))
    return moments


@kernel
def data_share(shape: Shape, l2: Array, scale: Array) -> float:
    """The part of the variances that a diagonal should count, given the null model's `scale`.

    In wide data other columns can undo most of one column's effect, the more so the more a row
    outweighs the penalty. The full variances would scatter the eigenvalues that equal the penalty.
    """
    weight = 0.0
    for j in range(shape.columns if shape.rows < shape.columns else 0):
        weight += 1.0 / (l2[j] * scale[0, j]) - 1.0 if scale[0, j] > 0.0 else 0.0
    return larger(1.0 / (1.0 + weight / shape.rows), _LEAST_SHARE)


@kernel
def _soften(share: float, l2: Array, scale: Array, out: Array) -> None:
    for c in range(len(scale)):
        own = scale[c]
        for j in range(0, l2.size, WIDTH):
            penalty = load(l2, j) * load(own, j)
            # Scaled so that no entry of a step is longer than with the full variances.
            store(out[c], j, share * load(own, j) / (penalty + share * (1.0 - penalty)))


@portable
def softened(model: Model, diagonal: Metric, share: float) -> Metric:
    if share == 1.0:
        return diagonal
    scale = empty(diagonal.scale.shape)
    _soften(share, model.l2, diagonal.scale, scale)
    return diagonal_metric(diagonal.mean, scale)


@kernel
def apply_diagonal(mean: Array, scale: Array, intercept: int, vector: Array) -> None:
    if scale[intercept] == 0.0:  # no intercept, and so no means to read
        for j in range(0, vector.size, WIDTH):
            store(vector, j, load(scale, j) * load(vector, j))
        return
    pull, drift = vector[intercept], splat(0.0)
    for j in range(0, vector.size, WIDTH):
        step = load(scale, j) * (load(vector, j) - pull * load(mean, j))
        store(vector, j, step)
        drift += load(mean, j) * step
    vector[intercept] -= total(drift)
