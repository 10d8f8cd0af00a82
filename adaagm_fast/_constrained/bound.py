"""One attempt at a bound by an exact factor of the columns that move the dual point."""

from __future__ import annotations

import math
from typing import NamedTuple

from adaagm_fast._certificate.accuracy import excess, null_scale
from adaagm_fast._certificate.bound import give_up
from adaagm_fast._certificate.duality import SLACK, best_values, problem_sum
from adaagm_fast._certificate.separation import LOOSE, TIGHT, moves_nothing
from adaagm_fast._compile.allocation import empty, integer_zeros, zeros
from adaagm_fast._compile.jit import kernel, portable
from adaagm_fast._compile.simd import WIDTH, Array, at, put
from adaagm_fast._compile.vectors import add_multiple, copy, dot, is_finite, length
from adaagm_fast._constrained.active_set import changes_face, moved, next_edge
from adaagm_fast._constrained.dependence import settle_movers
from adaagm_fast._constrained.duality import (
    FREE,
    MOVES,
    SLIDE,
    SLOPES,
    STEP,
    STILL,
    add_movers,
    choose_movers,
    penalty_gap,
    wanted_slope,
)
from adaagm_fast._constrained.stage import Stage
from adaagm_fast._kernels.columns import split_columns
from adaagm_fast._kernels.directions import hessian_product
from adaagm_fast._kernels.gram import LEFT_OUT, LIGHT
from adaagm_fast._losses.interface import DUAL, OVERSHOOT, VALUE
from adaagm_fast._losses.registry import couples_outputs, is_non_negative, is_quadratic
from adaagm_fast._method.faces import BEST
from adaagm_fast._method.state import points
from adaagm_fast._metrics.cholesky import apply_factor
from adaagm_fast._metrics.costs import pass_cost
from adaagm_fast._metrics.diagonal import diagonal_metric
from adaagm_fast._metrics.hessian_sums import Recipe, add_up, factor_price, sample_of
from adaagm_fast._metrics.metric import ABSENT, DIAGONAL, UNRESOLVED, Metric, no_sums
from adaagm_fast._metrics.weak_directions import exact_factor
from adaagm_fast._model.model import IN_MEMORY, Model, Shape

_TOGETHER = 1.0 + 1e-15  # edges this close to the first are reached with it
_UNEXPLAINED = 1e3  # times what Newton's step promises: such a gap comes from dependence
_SPLITTING = 30.0  # passes: for a cheaper factor, looking for light columns cannot pay
_MOST_CHANGES = 8  # of the movers, in one attempt


class Movers(NamedTuple):
    """A choice of the unknowns that move the dual point."""

    all_free: bool  # or else only those that cannot pay for their slopes
    light: Array
    cost: float


class Attempt(NamedTuple):
    gaps: Array  # for each problem; infinite where nothing is known
    promised: Array  # the decrease that the step promises each
    vectors: Array  # see duality.py
    light: Array  # LIGHT for the columns to eliminate; or empty
    metric: Metric  # the factor of the last problems; a diagonal if there is none
    is_infeasible: bool  # the dual point would leave the loss's domain
    is_weak: bool  # some direction has so little curvature that rounding could hide separation
    slides: bool  # the step is not Newton's, but one that changes no prediction


@kernel
def _mark_movers(stage: Stage, moves: Array, light: Array, place: Array, scale: Array) -> None:
    """Number the columns in which these moves are, and mark the held unknowns for the factor."""
    count = 0
    for column in range(place.size):
        is_used = column == place.size - 1
        for j in range(column, scale.size, scale.shape[1]):
            put(scale, j, ABSENT if moves[j] == STILL else at(stage.null_scale, j))
            is_used |= moves[j] != STILL
        if is_used and light.size and light[column] == LIGHT:
            place[column] = LIGHT
        else:
            place[column], count = count if is_used else LEFT_OUT, count + is_used


@kernel
def _count_light(moves: Array, light: Array) -> int:
    count = 0
    for j in range(light.size):
        count += moves[j] != STILL and light[j] == LIGHT
    return count


@kernel
def _factor_cost(shape: Shape, heavy: int, light: int) -> float:
    price = factor_price(shape, heavy + 1, light, couples_outputs(shape.loss))
    return price.fixed + shape.rows * price.row


@portable
def price_movers(model: Model, stage: Stage, all_free: bool) -> Movers:
    """The levels of a large factor are eliminated, if that is cheaper."""
    shape, moves = model.shape, stage.proposal
    count = choose_movers(stage, shape, model.l2, all_free, moves)
    movers = Movers(all_free, integer_zeros(0), _factor_cost(shape, count, 0))
    may_split = shape.sparse and shape.access == IN_MEMORY and shape.outputs == 1
    if may_split and movers.cost > _SPLITTING * pass_cost(shape):
        light = integer_zeros(shape.columns + 1)
        split_columns(model.data.matrix, model.data.rows.weight, light)
        eliminated = _count_light(moves, light)
        cost = _factor_cost(shape, count - eliminated, eliminated)
        movers = Movers(all_free, light, cost) if cost < movers.cost else movers
    return movers


@kernel
def _set_pulls(stage: Stage, first: int, last: int, vectors: Array) -> None:
    for j in range(first, last):
        move = vectors[MOVES, j]
        vectors[STEP, j] = stage.face[BEST, j] - wanted_slope(stage, j, move) if move else 0.0


@portable
def _by_factor(model: Model, stage: Stage, old: Attempt, purpose: int, deadline: float) -> Attempt:
    """A quadratic's outputs have one curvature but many faces, so they get a factor each."""
    shape, search, size, vectors = model.shape, stage.search, model.l2.size, old.vectors
    problems, metric, is_infeasible, is_weak = len(old.gaps), old.metric, False, False
    span, coupled = vectors.shape[1] // problems, couples_outputs(shape.loss)
    place, marks = integer_zeros(shape.columns + 1), zeros(stage.scale.shape)
    diagonal, product, totals = (
        diagonal_metric(marks, marks),
        empty(span),
        empty((span // size, WIDTH)),
    )
    recipe = Recipe(
        place, int(points(search.run).best_slot), purpose, coupled, float(shape.rows), False
    )
    sums, copies, slides = no_sums(), marks.size // span, False
    for k in range(problems):
        c, first, last = k % copies, k * span, (k + 1) * span
        if c == 0:
            _mark_movers(stage, vectors[MOVES][first:], old.light, place, marks)
            sums, metric = add_up(model, recipe, sums, diagonal, deadline), diagonal
            if sums.products.size:
                metric = exact_factor(model, recipe, sums, diagonal, deadline)
        old.gaps[k], old.promised[k], step = math.inf, 0.0, vectors[STEP][first:last]
        if metric.kind == DIAGONAL:
            return Attempt(old.gaps, old.promised, vectors, old.light, metric, False, False, False)
        _set_pulls(stage, first, last, vectors)
        apply_factor(metric, c, step)
        old.promised[k] = 0.5 * abs(dot(step, metric.factors.given))
        if purpose != DUAL or not is_finite(old.promised[k]):
            continue
        hessian_product(model.data, sample_of(recipe, sums, c), step, (product, totals))
        slopes, value = vectors[SLOPES][first:last], abs(problem_sum(shape, best_values(search), k))
        add_multiple(stage.face[BEST][first:last], -1.0, product, slopes)
        scale = value if is_non_negative(shape.loss) else null_scale(search, shape, k)
        gain = settle_movers(stage, metric, first, model.l2, math.sqrt(2.0 * scale), vectors)
        # Shrinking the dual point towards 0, whose value is at least 0, costs that part.
        rows = abs(totals[0, VALUE]) + math.sqrt(totals[0, OVERSHOOT]) * value
        is_infeasible, null = is_infeasible or not is_finite(rows), metric.weak.null[c]
        is_lost, is_weak = metric.flaw == UNRESOLVED, is_weak or metric.weak.counts[c] > 0
        if length(null) > 0.0 and not moves_nothing(model, search, null, c, TIGHT):
            is_weak, is_lost = True, is_lost or not moves_nothing(model, search, null, c, LOOSE)
        if is_finite(rows) and not is_lost:
            old.gaps[k] = SLACK * (rows + penalty_gap(stage, shape, model.l2, k, slopes, 0.0))
        is_unexplained = is_finite(rows) and old.gaps[k] > _UNEXPLAINED * old.promised[k]
        if gain > (0.0 if is_unexplained else old.promised[k]):
            old.promised[k], slides = gain, True
            copy(vectors[SLIDE][first:last], step)
    return Attempt(
        old.gaps,
        old.promised,
        vectors,
        old.light,
        metric,
        bool(is_infeasible),
        bool(is_weak),
        slides,
    )


@kernel
def _drop_wrong_movers(vectors: Array) -> int:
    """Held unknowns that the step would move the way that they may not go."""
    count = 0
    for j in range(vectors.shape[1]):
        if vectors[MOVES, j] != FREE and vectors[MOVES, j] * vectors[STEP, j] > 0.0:
            vectors[MOVES, j], count = STILL, count + 1
    return count


@portable
def attempt_bound(
    model: Model, stage: Stage, movers: Movers, allowed: Array, deadline: float
) -> Attempt:
    """Movers are added until the gap is small enough, or the step shows a decrease to be had."""
    vectors, gaps = zeros((SLIDE + 1, stage.proposal.size)), empty(len(allowed))
    all_free, diagonal = movers.all_free, diagonal_metric(stage.scale, stage.scale)
    choose_movers(stage, model.shape, model.l2, all_free, vectors[MOVES])
    tried = Attempt(gaps, zeros(len(gaps)), vectors, movers.light, diagonal, False, False, False)
    for _ in range(_MOST_CHANGES):
        give_up(gaps)
        tried = _by_factor(model, stage, tried, DUAL, deadline)
        if excess(gaps, allowed) <= 1.0 or tried.metric.kind == DIAGONAL:
            break
        if tried.is_infeasible or tried.slides or excess(tried.promised, allowed) > 0.5:
            if not _drop_wrong_movers(vectors):
                break
        elif not add_movers(
            stage, model.shape, model.l2, all_free, vectors[SLOPES], vectors[MOVES]
        ):
            break
    return tried


@portable
def as_metric(model: Model, stage: Stage, tried: Attempt, purpose: int, deadline: float) -> Attempt:
    """The dual weights are no Hessian for a loss with linear stretches."""
    if tried.slides or is_quadratic(model.shape.loss) or couples_outputs(model.shape.loss):
        return tried
    return _by_factor(model, stage, tried, purpose, deadline)


@kernel
def propose_step(stage: Stage, tried: Attempt, longest: float) -> bool:
    """Along each problem's step, up to the first edge. Returns whether a face changes."""
    face, x, steps, is_another = stage.face, stage.search.run.best_x, tried.vectors[STEP], False
    span = x.size // len(tried.gaps)
    for origin in range(0, x.size, span):
        length, reaches = longest, stage.proposal
        for j in range(origin, origin + span):
            reaches[j] = (
                (x[j] - next_edge(face, j, x[j], -steps[j])) / steps[j] if steps[j] else 0.0
            )
            length = reaches[j] if 0.0 < reaches[j] < length else length
        for j in range(origin, origin + span):
            is_reached = 0.0 < reaches[j] <= _TOGETHER * length
            edge = next_edge(face, j, x[j], -steps[j])
            stage.proposal[j] = edge if is_reached else moved(face, j, x[j], -length * steps[j])
            is_another |= changes_face(face, j, x[j], stage.proposal[j])
    return is_another
