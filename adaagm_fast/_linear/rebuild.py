"""Building the metric that the plan asks for, at the best point so far."""

from __future__ import annotations

import math
from typing import NamedTuple

from adaagm_fast._compile.allocation import empty, integer_zeros
from adaagm_fast._compile.jit import kernel, portable
from adaagm_fast._compile.simd import Array
from adaagm_fast._kernels.columns import split_columns
from adaagm_fast._kernels.curvature import Point
from adaagm_fast._kernels.passes import survey
from adaagm_fast._linear.search import Search
from adaagm_fast._losses.registry import HUBER
from adaagm_fast._method.epochs import note_new_diagonal, note_new_factor
from adaagm_fast._method.state import EPOCH_STEPS, epoch, points, progress
from adaagm_fast._metrics.cholesky import Sums, add_up, all_heavy, by_cholesky, by_qr, no_sums
from adaagm_fast._metrics.metric import DIAGONAL, FACTOR, ROW_SPACE, Metric, from_moments, softened
from adaagm_fast._metrics.plan import build_cost, choose_split, note_build, price_factor
from adaagm_fast._metrics.row_space import add_up_rows, by_rows, rescale_rows
from adaagm_fast._model.model import Model, Shape, sums_to_zero

# The share of the bounding quadratic that a row beyond Huber's threshold keeps. The true
# Hessian has none, and can be singular.
_OUTSIDE = 0.1


class Metrics(NamedTuple):
    active: Metric  # the epochs'
    newest: Metric  # the same, unless the run must stay in its first metric
    diagonal: Metric  # the newest diagonal one
    sums: Sums


@portable
def _split(model: Model, search: Search, metrics: Metrics) -> Metrics:
    place = integer_zeros(model.shape.columns + 1)
    heavy = split_columns(model.data.matrix, model.data.rows.weight, place)
    if not choose_split(search.plan, model.shape, heavy):
        place = place[:0]
    return Metrics(metrics.active, metrics.newest, metrics.diagonal, no_sums(place))


@portable
def _fresh_diagonal(model: Model, search: Search, old: Metric, point: Point) -> Metric:
    moments, x = empty((2 * len(old.scale), model.l2.size)), search.run.best_x
    survey(model.data, x, point, False, (x[:0], model.totals, moments))
    return from_moments(model, moments)


@kernel
def _install(search: Search, shape: Shape, kind: int, rows: float) -> bool:
    """Note a new metric, and say whether the epochs may change to it."""
    run, p = search.run, search.plan[0]
    s = progress(run)
    note_build(search.plan, run, kind)
    p.exact = kind != DIAGONAL and rows >= shape.rows
    if not (epoch(run).precondition and (epoch(run).restart or s.nit == 0)) or (
        p.minimum_norm and kind == DIAGONAL
    ):
        return False
    if kind == DIAGONAL:
        note_new_diagonal(run)
    else:
        # An epoch's later steps are short, so their pairs are as fresh as the factor.
        kept = EPOCH_STEPS - 1 if kind == FACTOR and not p.quadratic else 0
        note_new_factor(run, kept, not sums_to_zero(shape) and (p.quadratic or kind != FACTOR))
    return True


@portable
def _with_metric(
    model: Model, search: Search, metrics: Metrics, new: tuple[Metric, Metric, Sums], rows: float
) -> Metrics:
    metric, diagonal, sums = new
    active = metric if _install(search, model.shape, metric.kind, rows) else metrics.active
    return Metrics(active, metric, diagonal, sums)


@portable
def rebuild(
    model: Model, search: Search, metrics: Metrics, kind: int, rows: float, deadline: float
) -> Metrics:
    """With a metric of this kind from about this many rows, unless the deadline passes first.

    If the light columns are not known yet, they are found instead, which changes the plan's costs.
    """
    p, s = search.plan[0], progress(search.run)
    if kind == FACTOR and p["unsplit"] and not p["by_qr"]:
        return _split(model, search, metrics)
    far = model.shape.loss == HUBER and s.nit == 0
    point = Point(int(points(search.run).best_slot), 1.0 if far else _OUTSIDE)
    diagonal, sums, cost = metrics.diagonal, metrics.sums, build_cost(search.plan, rows)
    if kind != FACTOR and not p["quadratic"]:
        diagonal = _fresh_diagonal(model, search, diagonal, point)
    metric = softened(model, diagonal, float(p["data_share"])) if kind == DIAGONAL else diagonal
    if kind == FACTOR and p["by_qr"]:
        metric, rows = by_qr(model, diagonal, point, cost, deadline), float(model.shape.rows)
        p["weak"] = False
    elif kind == FACTOR:
        if sums.place.size == 0:
            sums = no_sums(all_heavy(model.shape))
        sums = add_up(model, sums, diagonal, point, (int(p["heavy"]), rows, cost, deadline))
        if sums.products.size:
            metric, p["weak"] = by_cholesky(model, sums, diagonal)
    elif kind == ROW_SPACE:
        if sums.products.size == 0:
            sums = add_up_rows(model, sums, diagonal, bool(p["minimum_norm"]), deadline)
        if sums.products.size:
            metric = by_rows(model, sums, diagonal, point)
    if metric.kind != kind:
        p["fixed_cost"] = p["qr_cost"] = math.inf
        return metrics
    return _with_metric(model, search, metrics, (metric, diagonal, sums), rows)


@portable
def refactor(
    model: Model, search: Search, metrics: Metrics, earlier: Metrics, plan: Array
) -> Metrics:
    """The factor of an `earlier` solve, made with `plan`, for this model's penalty."""
    p, old = search.plan[0], earlier.sums
    # The rows' leverage depends on the penalty.
    sums = Sums(old.place, old.leverage[:0], old.products, old.coupling, old.light)
    p["correlated"] |= plan[0]["correlated"]
    if plan[0]["kind"] == ROW_SPACE:
        if rescale_rows(model, sums, metrics.diagonal):
            metrics = Metrics(metrics.active, metrics.newest, metrics.diagonal, sums)
        return rebuild(model, search, metrics, ROW_SPACE, float(model.shape.rows), math.inf)
    if sums.place.size == 0:
        return metrics
    price_factor(search.plan, model.shape, int(plan[0]["heavy"]))
    p["unsplit"], p["least_rows"] = False, plan[0]["least_rows"]
    if sums.products.size == 0:
        return Metrics(metrics.active, metrics.newest, metrics.diagonal, sums)
    metric, p["weak"] = by_cholesky(model, sums, metrics.diagonal)
    exact = plan[0]["exact"] and not plan[0]["by_qr"]
    rows = float(model.shape.rows) if exact else 0.0
    return _with_metric(model, search, metrics, (metric, metrics.diagonal, sums), rows)
