"""Multiplying by the inverse of a metric of any kind, on the run's face."""

from __future__ import annotations

from adaagm_fast._compile.allocation import empty
from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.regions import mark_of, release
from adaagm_fast._compile.simd import (
    WIDTH,
    Array,
    as_rows,
    load,
    part_of,
    splat,
    store,
    total,
    where,
)
from adaagm_fast._compile.vectors import add_multiple
from adaagm_fast._losses.registry import couples_outputs, is_quadratic
from adaagm_fast._method.faces import centring, has_room, intercept_gradient
from adaagm_fast._metrics.cholesky import solve_scaled
from adaagm_fast._metrics.diagonal import apply_diagonal
from adaagm_fast._metrics.face_model import apply_face_model, is_metric
from adaagm_fast._metrics.row_space import apply_row_space
from adaagm_fast._metrics.weak_directions import apply_factor
from adaagm_fast._model.metric import BLOCK, DIAGONAL, FACE, FACTOR, ROW_SPACE, Metric
from adaagm_fast._model.model import Shape, remove_class_means
from adaagm_fast._model.workspace import Workspace, face_of, is_constrained


@kernel
def apply_diagonals(mean: Array, scale: Array, first: int, intercept: int, vector: Array) -> None:
    """For the outputs from `first` on."""
    size, copies = scale.shape[1], len(scale)
    for k in range(vector.size // size):
        c = (first + k) % copies if copies > 1 else 0
        apply_diagonal(mean[c], scale[c], intercept, part_of(vector, k, size))


@inlined
def _serves_all_outputs(shape: Shape, metric: Metric) -> bool:
    """Whether the outputs share one dense factor, which is all there is to the metric."""
    is_shared = shape.outputs > 1 and is_quadratic(shape.loss) and metric.kind == FACTOR
    is_dense = metric.gram.pattern.size == 0 and metric.positions.size == shape.columns + 1
    return is_shared and is_dense and not (metric.weak_counts.size and metric.weak_counts[0])


@inlined
def _apply_factors(shape: Shape, metric: Metric, vector: Array) -> None:
    if _serves_all_outputs(shape, metric):
        solve_scaled(metric, 0, as_rows(vector, shape.outputs))
        return
    span = metric.given.size
    for k in range(vector.size // span):
        own = part_of(vector, k, span)
        apply_factor(metric, k if len(metric.lower) > 1 else 0, own)
        if metric.kind == BLOCK:
            apply_diagonals(metric.mean, metric.scale, k, shape.columns, metric.given)
            add_multiple(own, 1.0, metric.given, own)


@kernel
def _restrict_gradient(work: Workspace, metric: Metric, vector: Array, released: Array) -> None:
    """Clear the held unknowns' centred entries. Those that have come free since the metric was
    built get a step in the diagonal, in `released`."""
    face, norm, size, scale = face_of(work), work.norm, work.model.shape.size, work.diagonal.scale
    covered = metric.scale if metric.kind == ROW_SPACE else metric.diagonal
    for origin in range(0, vector.size, size):
        g0, drift = intercept_gradient(norm, vector, origin), splat(0.0)
        for j in range(origin, origin + size, WIDTH):
            centre = centring(norm, g0, j)
            entry = where(has_room(face, j), load(vector, j), centre)
            store(vector, j, entry)
            step = load(scale, j % scale.size) * (entry - centre)
            step = where(load(covered, j % covered.size) > 0.0, 0.0, step)
            store(released, j, step if metric.kind != BLOCK else splat(0.0))
            drift += load(norm.mean, j) * load(released, j)
        released[origin + norm.intercept] = -total(drift)


@kernel
def _restrict_step(work: Workspace, vector: Array) -> None:
    """Clear the held unknowns' entries. The intercept follows."""
    face, norm, size = face_of(work), work.norm, work.model.shape.size
    for origin in range(0, vector.size, size):
        drift = splat(0.0)
        for j in range(origin, origin + size, WIDTH):
            kept = where(has_room(face, j), load(vector, j), 0.0)
            drift += load(norm.mean, j) * (load(vector, j) - kept)
            store(vector, j, kept)
        vector[origin + norm.intercept] += total(drift)


@inlined
def _apply_factored(work: Workspace, metric: Metric, vector: Array) -> None:
    shape, mark = work.model.shape, mark_of(work.scratch)
    released = empty(vector.size if is_constrained(work) else 0, work.scratch)
    if released.size:
        _restrict_gradient(work, metric, vector, released)
    if metric.kind == ROW_SPACE:
        apply_row_space(work, metric, as_rows(vector, shape.outputs))
    else:
        _apply_factors(shape, metric, vector)
    if released.size:
        add_multiple(vector, 1.0, released, vector)
    release(work.scratch, mark)


@kernel
def apply_inverse(work: Workspace, metric: Metric, vector: Array) -> None:
    """vector = inverse(M) @ vector."""
    shape = work.model.shape
    if metric.kind == FACE and is_metric(work):
        apply_face_model(work.face_model, vector)
        return
    is_centred = couples_outputs(shape.loss) and not is_constrained(work)
    if is_centred:
        remove_class_means(vector, shape.outputs)
    if metric.kind in (DIAGONAL, FACE):
        apply_diagonals(metric.mean, metric.scale, 0, shape.columns, vector)
    else:
        _apply_factored(work, metric, vector)
    if is_centred:
        remove_class_means(vector, shape.outputs)
    if is_constrained(work):
        _restrict_step(work, vector)


@kernel
def apply_metric(work: Workspace, vector: Array) -> None:
    """The same in the epochs' metric."""
    apply_inverse(work, work.metric, vector)
