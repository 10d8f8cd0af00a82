"""Multiplying by the inverse of a metric of any kind."""

from __future__ import annotations

from typing import NamedTuple

from adaagm_fast._compile.jit import driver, kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import Array, as_rows
from adaagm_fast._compile.vectors import add_multiple
from adaagm_fast._kernels.blocks import Data
from adaagm_fast._losses.registry import couples_outputs, is_quadratic
from adaagm_fast._metrics.cholesky import apply_factor
from adaagm_fast._metrics.diagonal import apply_diagonal
from adaagm_fast._metrics.metric import BLOCK, FACTOR, ROW_SPACE, Metric, solve_scaled
from adaagm_fast._metrics.row_space import correct_in_row_space
from adaagm_fast._model.model import Shape, remove_class_means


class Base(NamedTuple):
    data: Data
    shape: Shape
    metric: Metric


@kernel
def _add_diagonal_part(metric: Metric, first: int, intercept: int, vector: Array) -> None:
    given, size = metric.factors.given, metric.scale.shape[1]
    for k in range(given.size // size):
        c = (first + k) % len(metric.scale)
        apply_diagonal(metric.mean[c], metric.scale[c], intercept, given[k * size : (k + 1) * size])
    add_multiple(vector, 1.0, given, vector)


@inlined
def _serves_all_outputs(shape: Shape, metric: Metric) -> bool:
    """Whether the outputs share one dense factor, which is all there is to the metric."""
    f, weak = metric.factors, metric.weak.counts
    is_shared = shape.outputs > 1 and is_quadratic(shape.loss) and metric.kind == FACTOR
    return is_shared and len(f.heavy) == shape.columns + 1 and not (weak.size and weak[0])


@kernel
def _apply_over_columns(shape: Shape, metric: Metric, vector: Array) -> None:
    is_factor = metric.kind in (FACTOR, BLOCK)
    span = metric.factors.given.size if is_factor else vector.size // shape.outputs
    if _serves_all_outputs(shape, metric):
        solve_scaled(metric.factors, 0, as_rows(vector, shape.outputs))
        return
    for k in range(vector.size // span):
        c, own = k % len(metric.scale), vector[k * span : (k + 1) * span]
        if is_factor:
            apply_factor(metric, c, own)
        else:
            apply_diagonal(metric.mean[c], metric.scale[c], shape.columns, own)
        if metric.kind == BLOCK:
            _add_diagonal_part(metric, k, shape.columns, own)


@driver()
def apply_metric(base: Base, vector: Array) -> None:
    """vector = inverse(M) @ vector."""
    if couples_outputs(base.shape.loss):
        remove_class_means(vector, base.shape.outputs)
    if base.metric.kind == ROW_SPACE:
        correct_in_row_space(base.data, base.metric, as_rows(vector, base.shape.outputs))
    _apply_over_columns(base.shape, base.metric, vector)
    if couples_outputs(base.shape.loss):
        remove_class_means(vector, base.shape.outputs)
