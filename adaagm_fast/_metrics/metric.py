"""The base metric of an epoch: an approximation of the Hessian whose inverse is cheap to apply.

DIAGONAL   the columns' variances, with the columns centred implicitly
FACTOR     a Cholesky factor over the heavy columns, the light ones eliminated (factor.py)
ROW_SPACE  the penalty, corrected through a factor over the rows (row_space.py)
"""

from __future__ import annotations

from typing import NamedTuple

from adaagm_fast._compile.allocation import empty, integer_zeros, zeros
from adaagm_fast._compile.jit import driver, kernel, portable
from adaagm_fast._compile.simd import WIDTH, Array, as_rows, load, splat, store, total
from adaagm_fast._compile.vectors import add_multiple, copy, dot, larger
from adaagm_fast._kernels.blocks import Data
from adaagm_fast._kernels.lapack import cholesky_solve
from adaagm_fast._kernels.matrix import accumulate, predict
from adaagm_fast._model.model import Model, Shape, sums_to_zero

DIAGONAL, FACTOR, ROW_SPACE = range(3)
LEAST_CURVATURE = 1e-290  # below it a column counts as empty, and keeps its coefficient
_CANCELLATION = 1e-12  # of a mean square: a variance below it is rounding
_LEAST_SHARE = 0.01  # of the variances in a wide diagonal: any less, and units start to matter


class Factors(NamedTuple):
    """The first axis of three, or of `roots`, is the outputs' distinct curvatures."""

    lower: Array
    heavy: Array  # the heavy columns' numbers
    coupling: Array  # (..., size, padded heavy): light columns' products with them; or no rows
    roots: Array  # (..., padded rows): the square roots of the rows' curvatures
    work: Array  # (1, padded length of a factor)


class Metric(NamedTuple):
    kind: int
    mean: Array  # (curvatures, size)
    scale: Array  # (curvatures, size): inverse diagonal entries
    factors: Factors


class Base(NamedTuple):
    data: Data
    shape: Shape
    metric: Metric


@portable
def diagonal_metric(mean: Array, scale: Array) -> Metric:
    cube, table = empty((0, 0, 0)), empty((0, 0))
    return Metric(DIAGONAL, mean, scale, Factors(cube, integer_zeros(0), cube, table, table))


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
    """The diagonal of the Hessian in the centred columns."""
    mean = zeros((len(moments) // 2, model.l2.size))
    scale = zeros(mean.shape)
    _fill_diagonal(model.shape, model.l2, moments, mean, scale)
    return diagonal_metric(mean, scale)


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
    return Metric(DIAGONAL, diagonal.mean, scale, diagonal.factors)


@kernel
def remove_class_means(x: Array, outputs: int) -> None:
    size = x.size // outputs
    for j in range(0, size, WIDTH):
        sums = splat(0.0)
        for k in range(outputs):
            sums += load(x, k * size + j)
        for k in range(outputs):
            store(x, k * size + j, load(x, k * size + j) - sums * (1.0 / outputs))


@kernel
def _apply_diagonal(mean: Array, scale: Array, intercept: int, vector: Array) -> None:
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


@kernel
def _apply_factor(factors: Factors, c: int, scale: Array, vector: Array) -> None:
    heavy, coupling, work = factors.heavy, factors.coupling[c], factors.work[0]
    for i in range(len(heavy)):
        work[i] = vector[heavy[i]]
    for j in range(len(coupling)):
        if scale[j] > 0.0:
            add_multiple(work, -scale[j] * vector[j], coupling[j], work)
    cholesky_solve(factors.lower[c], work)
    for j in range(len(coupling)):
        vector[j] = scale[j] * (vector[j] - dot(coupling[j], work)) if scale[j] > 0.0 else 0.0
    for i in range(len(heavy)):
        vector[heavy[i]] = work[i]


@kernel
def _correct_in_row_space(data: Data, metric: Metric, c: int, vector: Array) -> None:
    """Woodbury's identity: take off what the rows account for. The diagonal is applied next."""
    matrix, roots, work = data.matrix, metric.factors.roots[c], metric.factors.work
    step = data.partial[0][: vector.size]  # free between passes
    copy(vector, step)
    _apply_diagonal(metric.mean[c], metric.scale[c], matrix.columns, step)
    step[matrix.columns] -= metric.scale[c, matrix.columns] * vector[matrix.columns]
    predict(matrix, 0, matrix.rows, as_rows(step, 1), work)
    for i in range(work.size):
        work[0, i] *= roots[i]
    cholesky_solve(metric.factors.lower[c], work[0])
    slope_sum = 0.0
    for i in range(work.size):
        work[0, i] *= -roots[i]
        slope_sum += work[0, i]
    accumulate(matrix, 0, matrix.rows, work, as_rows(vector, 1))
    add_multiple(vector, -slope_sum, metric.mean[c], vector)


@driver()
def apply_metric(base: Base, vector: Array) -> None:
    """vector = inverse(M) @ vector."""
    shape, metric = base.shape, base.metric
    size = vector.size // shape.outputs
    if sums_to_zero(shape):
        remove_class_means(vector, shape.outputs)
    for k in range(shape.outputs):
        c, own = k % len(metric.scale), vector[k * size : (k + 1) * size]
        if metric.kind == FACTOR:
            _apply_factor(metric.factors, c, metric.scale[c], own)
            continue
        if metric.kind == ROW_SPACE:
            _correct_in_row_space(base.data, metric, c, own)
        _apply_diagonal(metric.mean[c], metric.scale[c], shape.columns, own)
    if sums_to_zero(shape):
        remove_class_means(vector, shape.outputs)
