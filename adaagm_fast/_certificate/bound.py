"""One attempt at a bound, on one rung of the ladder."""

from __future__ import annotations

import math
from typing import NamedTuple

from adaagm_fast._certificate.accuracy import ROUNDING_GAP, decrements, excess
from adaagm_fast._certificate.duality import (
    best_values,
    count_free,
    count_penalised,
    dual_gaps,
    is_free,
    penalty_gaps,
)
from adaagm_fast._certificate.iterated import iterated_gap
from adaagm_fast._certificate.ladder import (
    ITERATED,
    MANY_ROWS,
    PENALTY,
    budget,
    free_places,
    has_exact_sums,
    places_for,
    rows_for,
    rung_cost,
)
from adaagm_fast._certificate.proof import is_out_of_iterations, proof
from adaagm_fast._certificate.separation import LOOSE, TIGHT, moves_nothing
from adaagm_fast._certificate.triangle import may_peel, triangle_gaps
from adaagm_fast._compile.allocation import empty
from adaagm_fast._compile.jit import kernel, portable
from adaagm_fast._compile.simd import Array, at
from adaagm_fast._compile.vectors import copy, larger, length, smaller
from adaagm_fast._kernels.gram import LEFT_OUT
from adaagm_fast._losses.interface import DUAL, NEAR
from adaagm_fast._losses.registry import couples_outputs, is_quadratic, may_lack_minimiser
from adaagm_fast._method.state import points
from adaagm_fast._metrics.hessian_sums import Recipe, add_up, count_places
from adaagm_fast._metrics.inverse import Base, apply_metric
from adaagm_fast._metrics.metric import DIAGONAL, FLAWLESS, RESOLVED, UNRESOLVED, Metric
from adaagm_fast._metrics.plan import plan
from adaagm_fast._metrics.rebuild import Metrics
from adaagm_fast._metrics.weak_directions import exact_factor
from adaagm_fast._model.model import Model, Shape
from adaagm_fast._model.search import NULL_VALUE, REFERENCE, Search


class Attempt(NamedTuple):
    gaps: Array  # for each problem; infinite where nothing is known
    step: Array  # Newton's, in the attempt's factor
    metrics: Metrics  # with that factor as the newest, or else the diagonal
    is_proof: bool  # and not an estimate
    is_infeasible: bool  # the dual point would leave the loss's domain
    is_weak: bool  # some direction has so little curvature that rounding could hide separation


@portable
def has_exact_factor(search: Search, metrics: Metrics) -> bool:
    """Whether the solve's own factor has no weak pivot, and so serves as it is."""
    metric = metrics.newest
    return bool(has_exact_sums(search) and metric.flaw == FLAWLESS and not metric.weak.counts.size)


@portable
def _build(model: Model, search: Search, old: Metrics, recipe: Recipe, deadline: float) -> Metrics:
    sums, metric = old.sums, old.diagonal
    is_same = has_exact_sums(search) and count_places(recipe.place, LEFT_OUT) == 0
    if is_same and plan(search).resolving:
        return old
    if not is_same:
        sums = add_up(model, recipe, old.sums, old.diagonal, deadline)
    if sums.products.size:
        metric = exact_factor(model, recipe, sums, old.diagonal, deadline)
    return Metrics(old.active, metric, old.diagonal, recipe.place, sums)


@portable
def _null_is_harmless(model: Model, search: Search, metric: Metric, rounding: float) -> bool:
    """A direction without curvature in the sample is a dependence only if it is on all rows."""
    for c in range(len(metric.weak.null)):
        null = metric.weak.null[c]
        if length(null) > 0.0 and not moves_nothing(model, search, null, c, rounding):
            return False
    return True


@kernel
def _has_weak_directions(metric: Metric) -> bool:
    found = False
    for c in range(len(metric.weak.counts)):
        found |= metric.weak.counts[c] > 0
    return found


@kernel
def _has_faded_column(search: Search, l2: Array, diagonal: Array) -> bool:
    """Whether a free column has lost nearly all of its curvature, which scaling would hide."""
    found = False
    for position in range(diagonal.size):
        k, j = position // l2.size, position % l2.size
        root = search.norm.weight[k, j] * search.outputs[REFERENCE, k]
        if l2[j] == 0.0 and root > 0.0:
            found |= 0.0 <= at(diagonal, position) * root * root < RESOLVED
    return found


@kernel
def _covers_free_columns(search: Search, l2: Array, place: Array) -> bool:
    covers = True
    for j in range(place.size):
        covers &= place[j] != LEFT_OUT or not is_free(search, l2, j)
    return covers


@kernel
def give_up(gaps: Array) -> None:
    for k in range(len(gaps)):
        gaps[k] = math.inf


@portable
def _by_factor(model: Model, search: Search, old: Attempt, rung: int, deadline: float) -> Attempt:
    shape, gaps, step = model.shape, old.gaps, old.step
    place = places_for(model, search, old.metrics, rung)
    is_proof, rows = (
        _covers_free_columns(search, model.l2, place),
        rows_for(shape, place.size, rung),
    )
    if rung_cost(shape, old.metrics.sums, place, rung) == math.inf:
        decrements(search, step, gaps)
        return old
    slot, purpose = int(points(search.run).best_slot), DUAL if is_proof else NEAR
    recipe = Recipe(place, slot, purpose, couples_outputs(shape.loss), rows, rung == MANY_ROWS)
    built = _build(model, search, old.metrics, recipe, deadline)
    metric, is_weak, is_infeasible = built.newest, _has_weak_directions(built.newest), False
    if metric.kind == DIAGONAL:
        give_up(gaps)
    elif is_proof:
        dual_gaps(model, search, recipe, built, gaps, step)
        is_infeasible = gaps[0] == math.inf
        is_lost = metric.flaw == UNRESOLVED
        if may_lack_minimiser(shape.loss) and plan(search).unpenalised:
            is_weak |= _has_faded_column(search, model.l2, metric.factors.diagonal[0])
        if not _null_is_harmless(model, search, metric, TIGHT):
            is_weak = True
            is_lost |= rows < shape.rows or not _null_is_harmless(model, search, metric, LOOSE)
        if is_lost:
            give_up(gaps)
    else:
        copy(search.run.best_gradient, step)
        apply_metric(Base(model.data, shape, metric), step)
        decrements(search, step, gaps)
    return Attempt(gaps, step, built, is_proof, bool(is_infeasible), is_weak)


@kernel
def _bound_by_value(search: Search, shape: Shape, gaps: Array) -> bool:
    """A loss that is never negative has a gap of at most its value. That proves an exact fit."""
    values, tol = best_values(search), larger(search.tol, ROUNDING_GAP)
    is_close = not may_lack_minimiser(shape.loss)
    for k in range(len(gaps) if is_close else 0):
        is_close &= values[k] <= tol * search.outputs[NULL_VALUE, k]
    for k in range(len(gaps) if is_close else 0):
        gaps[k] = smaller(gaps[k], values[k])
    return is_close


@portable
def _by_penalty(
    model: Model, search: Search, blank: Attempt, allowed: Array, deadline: float
) -> Attempt:
    shape, gaps = model.shape, blank.gaps
    free, is_first = count_free(search, shape, model.l2), proof(search).rung == PENALTY
    if free and is_first and may_peel(search, shape) and triangle_gaps(model, search, gaps):
        return Attempt(gaps, blank.step, blank.metrics, True, False, False)
    if count_penalised(shape, model.l2) == 0:
        return blank
    penalty_gaps(search, shape, model.l2, gaps)
    if free == 0 and (is_quadratic(shape.loss) or not shape.fit_intercept):
        return Attempt(gaps, blank.step, blank.metrics, True, False, False)
    # Where the estimate fails already, its proof is not worth a pass.
    is_only_chance = is_out_of_iterations(search.run) and is_first
    if excess(gaps, allowed) > 1.0 and not is_only_chance:
        return blank
    if rung_cost(shape, blank.metrics.sums, free_places(model, search), PENALTY) > budget(search):
        give_up(gaps)
        return blank
    return _by_factor(model, search, blank, PENALTY, deadline)


@portable
def attempt_bound(
    model: Model, search: Search, metrics: Metrics, step: Array, allowed: Array, deadline: float
) -> Attempt:
    """By the penalty, or else on the proof's rung, which replaces the newest metric's `step`."""
    gaps = empty(len(allowed))
    give_up(gaps)
    tried = Attempt(gaps, step, metrics, has_exact_factor(search, metrics), False, False)
    if tried.is_proof:
        decrements(search, step, gaps)
    else:
        tried = _by_penalty(model, search, tried, allowed, deadline)
        is_enough = tried.is_proof and excess(gaps, allowed) <= 1.0
        if proof(search).rung == ITERATED and not is_enough:
            gap = iterated_gap(model, search, metrics.active, deadline)
            gaps[0] = gap if gap == gap else math.inf
            tried = Attempt(gaps, step, metrics, gap == gap, gap == math.inf, False)
        elif proof(search).rung > PENALTY and not is_enough:
            blank = Attempt(gaps, step, metrics, False, False, False)
            tried = _by_factor(model, search, blank, int(proof(search).rung), deadline)
    # The value's bound replaces an estimate if it holds, or if going on may make it hold.
    bounds = gaps
    if not tried.is_proof:
        bounds = empty(len(gaps))
        give_up(bounds)
    is_close = _bound_by_value(search, model.shape, bounds)
    if is_close and (proof(search).rung == PENALTY or excess(bounds, allowed) <= 1.0):
        return Attempt(bounds, step, tried.metrics, True, False, tried.is_weak)
    return tried
