"""The diagonal of the Hessian in the centred columns. It costs one pass."""

from __future__ import annotations

from adaagm_fast._compile.allocation import empty, zeros
from adaagm_fast._compile.jit import glue, kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import WIDTH, Array, first_lanes, load, splat, store, total, where
from adaagm_fast._compile.structs import Table
from adaagm_fast._compile.vectors import copy, larger
from adaagm_fast._kernels.passes import column_statistics
from adaagm_fast._losses.interface import Point
from adaagm_fast._model.metric import LEAST_CURVATURE, Diagonal
from adaagm_fast._model.model import Model
from adaagm_fast._model.workspace import Workspace, is_constrained
from adaagm_fast._penalties.penalty import hessian_diagonal

_CANCELLATION = 1e-12  # of a mean square: a variance below it is rounding
_LEAST_SHARE = 0.01  # of the variances in a wide diagonal: any less, and units start to matter


@kernel
def fill_diagonal(model: Model, moments: Array, out: Diagonal) -> None:
    shape, penalties, copies = model.shape, hessian_diagonal(model.penalty), len(out.mean)
    for c in range(copies):
        weight = moments[c, shape.columns]
        inverse = 1.0 / weight if shape.fit_intercept and weight > LEAST_CURVATURE else 0.0
        for j in range(0, shape.size, WIDTH):
            first, second = load(moments[c], j), load(moments[copies + c], j)
            is_column, mean = first_lanes(shape.columns - j), first * inverse
            variance, noise = second - first * mean, _CANCELLATION * second
            diagonal = where(variance > noise, variance, noise) + load(penalties, j)
            scale = where(diagonal > LEAST_CURVATURE, 1.0 / diagonal, 0.0)
            store(out.mean[c], j, where(is_column, mean, 0.0))
            store(out.scale[c], j, where(is_column, scale, 0.0))
        out.scale[c, shape.columns] = inverse


@glue
def moments_at(work: Workspace, point: Point) -> Table:
    """One pass."""
    x, moments = work.run.best_x, empty(work.null.moments.shape, work.scratch)
    column_statistics(work.model.data, x, point, False, (x[:0], work.model.totals, moments))
    return moments


@inlined
def data_share(model: Model, scale: Array) -> float:
    """The part of the variances that a diagonal should count, given the null model's `scale`.

    In wide data other columns can undo most of one column's effect, the more so the more a row
    outweighs the penalty. The full variances would scatter the eigenvalues that equal the penalty.
    """
    shape, penalties, weights = model.shape, hessian_diagonal(model.penalty), splat(0.0)
    if shape.rows >= shape.columns:
        return 1.0
    for j in range(0, shape.columns, WIDTH):
        own = where(first_lanes(shape.columns - j), load(scale, j), 0.0)
        weights += where(own > 0.0, 1.0 / (load(penalties, j) * own) - 1.0, 0.0)
    return larger(1.0 / (1.0 + total(weights) / shape.rows), _LEAST_SHARE)


@kernel
def _soften(share: float, penalties: Array, scale: Array, out: Array) -> None:
    for c in range(len(scale)):
        own = scale[c]
        for j in range(0, penalties.size, WIDTH):
            penalty = load(penalties, j) * load(own, j)
            # Scaled so that no entry of a step is longer than with the full variances.
            store(out[c], j, share * load(own, j) / (penalty + share * (1.0 - penalty)))


@kernel
def _fill_identity(work: Workspace, mean: Array, scale: Array) -> None:
    """The paper's metric, in the user's own variables; or else the one for the minimum norm."""
    shape, moments, paper = work.model.shape, work.null.moments, not work.settings.precondition
    weight, spread = moments[0, shape.columns], 0.0
    for j in range(shape.columns):
        scale[j], spread = 1.0, larger(spread, moments[1, j])
        if shape.fit_intercept:
            mean[j] = -work.model.origin.shift[j] if paper else moments[0, j] / weight
    scale[shape.columns] = 1.0 if paper else spread / weight


@kernel
def set_plain_metric(work: Workspace) -> None:
    """From `work.diagonal`."""
    plain, diagonal, size = work.plain, work.diagonal, work.model.shape.size
    # On faces the means stay those of the norm, by which a face is chosen.
    plain.mean = work.null.diagonal.mean if is_constrained(work) else diagonal.mean
    plain.scale = diagonal.scale
    is_identity = work.plan.minimum_norm or not work.settings.precondition
    if not is_identity and work.plan.data_share == 1.0:
        return
    if plain.own_diagonal.size == 0:
        plain.own_diagonal = zeros((2, len(diagonal.scale), size), work.memory)
    plain.scale = plain.own_diagonal[1]
    if is_identity:
        plain.mean, plain.scale = plain.own_diagonal[0][:1], plain.own_diagonal[1][:1]
        _fill_identity(work, plain.mean[0], plain.scale[0])
    else:
        penalties = hessian_diagonal(work.model.penalty)
        _soften(work.plan.data_share, penalties, diagonal.scale, plain.scale)


@kernel
def reset_diagonal(work: Workspace) -> None:
    """To the null model's."""
    if not work.plan.quadratic:
        copy(work.null.diagonal.mean, work.diagonal.mean)
        copy(work.null.diagonal.scale, work.diagonal.scale)
    set_plain_metric(work)


@kernel
def renew_diagonal(work: Workspace, point: Point) -> None:
    """On faces no column may lose all its curvature, or no projected step could move it."""
    null, scale = work.null.diagonal, work.diagonal.scale
    fill_diagonal(work.model, moments_at(work, point), work.diagonal)
    if is_constrained(work):
        for j in range(0, scale.size, WIDTH):
            first, new = load(null.scale, j), load(scale, j)
            store(scale, j, where(first > 0.0, where(new > 0.0, new, first), 0.0))


@kernel
def apply_diagonal(mean: Array, scale: Array, intercept: int, vector: Array) -> None:
    if scale[intercept] == 0.0:  # no intercept, and so no means to read
        for j in range(0, vector.size, WIDTH):
            store(vector, j, load(scale, j) * load(vector, j))
        return
    g0, drift = vector[intercept], splat(0.0)
    for j in range(0, vector.size, WIDTH):
        step = load(scale, j) * (load(vector, j) - g0 * load(mean, j))
        store(vector, j, step)
        drift += load(mean, j) * step
    vector[intercept] -= total(drift)
