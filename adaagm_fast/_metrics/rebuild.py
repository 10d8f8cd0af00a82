"""Building the metric that the plan asks for, at the best point so far."""

from __future__ import annotations

import math
from typing import NamedTuple

from adaagm_fast._compile.allocation import integer_zeros
from adaagm_fast._compile.jit import kernel, portable
from adaagm_fast._compile.simd import Array
from adaagm_fast._kernels.columns import split_columns
from adaagm_fast._losses.interface import ALL_OUTPUTS, FAR, NEAR, NO_SLOT, Point
from adaagm_fast._losses.registry import couples_outputs, has_log_link, is_regression
from adaagm_fast._method.epochs import note_new_diagonal, note_new_factor
from adaagm_fast._method.state import EPOCH_STEPS, points, progress
from adaagm_fast._metrics.cholesky import damped_factor
from adaagm_fast._metrics.dense_block import with_dense_block
from adaagm_fast._metrics.diagonal import from_moments, moments_at, softened
from adaagm_fast._metrics.hessian_sums import Recipe, add_up, all_heavy, has_pattern
from adaagm_fast._metrics.metric import (
    BLOCK,
    DAMPED,
    DIAGONAL,
    FACTOR,
    ROW_SPACE,
    Metric,
    Sums,
    no_sums,
)
from adaagm_fast._metrics.plan import (
    ANALYSIS,
    adopt_sparse,
    choose_split,
    give_up_factors,
    inherit,
    is_drifting,
    may_change_metric,
    note_build,
    note_drift,
    note_renewal,
    plan,
)
from adaagm_fast._metrics.row_space import add_up_rows, by_rows, rescale_rows
from adaagm_fast._metrics.sparse_factor import damped_sparse_factor
from adaagm_fast._metrics.sparsity import analyse
from adaagm_fast._metrics.weak_directions import exact_factor
from adaagm_fast._model.model import Model, Shape
from adaagm_fast._model.search import Search


class Metrics(NamedTuple):
    active: Metric  # the epochs'
    newest: Metric  # the same, unless the run must stay in its first metric
    diagonal: Metric  # the newest diagonal one
    place: Array  # the columns' places in the newest factor; empty before they are known
    sums: Sums


@portable
def with_places(model: Model, search: Search, metrics: Metrics) -> Metrics:
    """Find the light columns, if there can be any. That changes the plan's costs."""
    place = all_heavy(model.shape)
    if plan(search).unsplit:
        split = integer_zeros(place.size)
        heavy = split_columns(model.data.matrix, model.data.rows.weight, split)
        place = split if choose_split(search, model.shape, heavy) else place
    return Metrics(metrics.active, metrics.newest, metrics.diagonal, place, metrics.sums)


@portable
def with_pattern(
    model: Model, search: Search, metrics: Metrics, worth: float, deadline: float
) -> Metrics:
    """Count a sparse factor. That too changes the plan's costs."""
    sums = analyse(model, search, metrics.sums, worth, deadline)
    return Metrics(metrics.active, metrics.newest, metrics.diagonal, metrics.place, sums)


@kernel
def _note_metric(search: Search, shape: Shape, metric: Metric, rows: float) -> bool:
    """Tell the plan and the run, and say whether the epochs may change to it."""
    run, p, kind = search.run, plan(search), metric.kind
    if kind == DIAGONAL and p.kind == DIAGONAL and has_log_link(shape.loss):
        note_renewal(search)
    else:
        note_build(search, kind, rows >= shape.rows, metric.flaw == DAMPED)
    if not may_change_metric(run) or (p.minimum_norm and kind == DIAGONAL):
        return False
    if kind == DIAGONAL and is_drifting(search):
        note_new_factor(run, EPOCH_STEPS, False)  # older pairs are from another curvature
    elif kind == DIAGONAL:
        note_new_diagonal(run)
    else:
        # An epoch's later steps are short, so their pairs are as fresh as the factor.
        kept = EPOCH_STEPS - 1 if kind == FACTOR and not p.quadratic else 0
        calibrated = kind == ROW_SPACE or (kind == FACTOR and p.quadratic)
        note_new_factor(run, kept, calibrated and not couples_outputs(shape.loss))
    return True


@portable
def install(model: Model, search: Search, new: Metrics, rows: float) -> Metrics:
    """Make the newest metric, which is from this many rows, the epochs' if they may change."""
    if _note_metric(search, model.shape, new.newest, rows):
        return Metrics(new.newest, new.newest, new.diagonal, new.place, new.sums)
    return new


@portable
def _damped(model: Model, recipe: Recipe, sums: Sums, diagonal: Metric, deadline: float) -> Metric:
    if has_pattern(sums, recipe.place, recipe.coupled):
        return damped_sparse_factor(model, sums, diagonal, deadline)
    return damped_factor(model, recipe, sums, diagonal, deadline)


@portable
def _factored(model: Model, search: Search, old: Metrics, point: Point, deadline: float) -> Metrics:
    p = plan(search)
    coupled = bool(p.resolving) and couples_outputs(model.shape.loss)
    place = all_heavy(model.shape) if coupled else old.place
    recipe = Recipe(place, point.slot, point.purpose, coupled, float(p.least_rows), True)
    sums, metric = add_up(model, recipe, old.sums, old.diagonal, deadline), old.diagonal
    if sums.products.size and p.resolving:
        metric = exact_factor(model, recipe, sums, old.diagonal, deadline)
    elif sums.products.size:
        metric = _damped(model, recipe, sums, old.diagonal, deadline)
    return Metrics(old.active, metric, old.diagonal, place, sums)


@portable
def _by_rows(model: Model, search: Search, old: Metrics, point: Point, deadline: float) -> Metrics:
    p, sums, metric = plan(search), old.sums, old.diagonal
    # A quadratic's metric is renewed only for another penalty, as the minimum norm is given up.
    if sums.products.size == 0 or (p.quadratic and p.kind == ROW_SPACE):
        sums = add_up_rows(model, no_sums(), old.diagonal, bool(p.minimum_norm), deadline)
    if sums.products.size:
        metric = by_rows(model, sums, old.diagonal, point, deadline)
    return Metrics(old.active, metric, old.diagonal, old.place, sums)


@portable
def _with_diagonal(model: Model, search: Search, old: Metrics, point: Point) -> Metrics:
    diagonal = old.diagonal
    if not plan(search).quadratic:
        diagonal = from_moments(model, moments_at(model, search.run.best_x, point))
        note_drift(search, model.shape, old.diagonal.scale, diagonal.scale)
    metric = softened(model, diagonal, float(plan(search).data_share))
    return Metrics(old.active, metric, diagonal, old.place, old.sums)


@portable
def rebuild(model: Model, search: Search, metrics: Metrics, kind: int, deadline: float) -> Metrics:
    """With a new metric of this kind, unless the deadline passes first.

    If the light columns are not known yet, they are found instead.
    """
    p, run, new = plan(search), search.run, metrics
    if kind == ANALYSIS:
        return with_pattern(model, search, metrics, float(p.worth), deadline)
    if kind == FACTOR and metrics.place.size == 0:
        is_a_change, new = p.unsplit, with_places(model, search, metrics)
        if is_a_change:
            return new
    # A regression's first residuals are mostly signal, and say little of which rows are outliers.
    # Under a log link, Newton's first step overshoots by far, and so does any in a diagonal.
    loss, is_first = model.shape.loss, progress(run).nit == 0
    is_far = (
        (is_first or kind == DIAGONAL) if has_log_link(loss) else is_regression(loss) and is_first
    )
    point = Point(int(points(run).best_slot), FAR if is_far else NEAR, ALL_OUTPUTS)
    if kind == FACTOR:
        new = _factored(model, search, new, point, deadline)
    else:
        new = _with_diagonal(model, search, new, point)
    if kind == ROW_SPACE:
        new = _by_rows(model, search, new, point, deadline)
    if kind != DIAGONAL and new.newest.kind == DIAGONAL:
        give_up_factors(search)
        return metrics
    may_correlate = p.renewed_at == p.built_at or metrics.active.kind == BLOCK
    may_correlate &= model.shape.sparse and p.data_share == 1.0
    new = install(model, search, new, float(p.least_rows))
    if kind == DIAGONAL and may_correlate and has_log_link(loss):
        active = with_dense_block(model, new.diagonal, point)  # to the plan it is still a diagonal
        return Metrics(active, new.newest, new.diagonal, new.place, new.sums)
    return new


@portable
def refactor(
    model: Model, search: Search, metrics: Metrics, earlier: Search, old: Metrics
) -> Metrics:
    """The factor of an `earlier` solve of a path, for this model's penalty."""
    shape, kind, sums = model.shape, plan(earlier).kind, old.sums
    has_places = old.place.size > 0 and plan(search).best_kind == FACTOR
    inherit(search, shape, earlier, old.place[shape.columns] + 1 if has_places else 0)
    if plan(earlier).resolving:
        return metrics
    if sums.pattern.size:
        adopt_sparse(search, shape, sums.pattern)
    if kind == ROW_SPACE and not rescale_rows(model, sums, metrics.diagonal):
        sums = no_sums()
    # The rows' leverage depends on the penalty.
    sums = Sums(
        sums.leverage[:0], sums.rates, sums.products, sums.coupling, sums.light, sums.pattern
    )
    new = Metrics(metrics.active, metrics.newest, metrics.diagonal, old.place, sums)
    if kind == ROW_SPACE:
        return rebuild(model, search, new, ROW_SPACE, math.inf)
    if kind == DIAGONAL:
        return new
    recipe = Recipe(old.place, NO_SLOT, NEAR, False, 0.0, True)
    metric = _damped(model, recipe, sums, metrics.diagonal, math.inf)
    new = Metrics(new.active, metric, new.diagonal, new.place, sums)
    return install(model, search, new, float(shape.rows) if plan(earlier).all_rows else 0.0)
