"""Lowering a stage's value: jumps to the face that a Hessian proposes, and epochs on faces."""

from __future__ import annotations

import math

from adaagm_fast._certificate.duality import problem_count
from adaagm_fast._compile.allocation import empty
from adaagm_fast._compile.jit import kernel, portable
from adaagm_fast._compile.simd import WIDTH, Array, load, store, where
from adaagm_fast._compile.vectors import copy, smaller
from adaagm_fast._constrained.costs import (
    hessian_cost,
    is_blind,
    is_cheap,
    note_hessian,
    rows_to_draw,
    spend,
    wants_first_hessian,
    wants_new_hessian,
)
from adaagm_fast._constrained.hessian import new_hessian, no_hessian, propose
from adaagm_fast._constrained.iterations import iterate
from adaagm_fast._constrained.jump import jumps
from adaagm_fast._constrained.ranking import place_best, score_columns, set_size, violation_outside
from adaagm_fast._constrained.schedule import is_due, renews_diagonal, review_soon, use_metric
from adaagm_fast._constrained.stage import Stage, anchor_at_best, is_anchored, with_hessian
from adaagm_fast._constrained.state import BY_DIAGONAL, BY_HESSIAN, BY_PROOF, costs, schedule
from adaagm_fast._losses.interface import ALL_OUTPUTS, FAR, NEAR, Point
from adaagm_fast._losses.registry import couples_outputs, is_quadratic, is_regression
from adaagm_fast._method.epochs import note_new_diagonal, note_new_factor
from adaagm_fast._method.state import EPOCH_STEPS, points, progress
from adaagm_fast._method.status import CONVERGED
from adaagm_fast._method.stopping import end_run
from adaagm_fast._metrics.diagonal import (
    data_share,
    diagonal_metric,
    from_moments,
    moments_at,
    softened,
)
from adaagm_fast._metrics.hessian_sums import Recipe, all_heavy
from adaagm_fast._metrics.metric import Metric
from adaagm_fast._model.model import PRODUCTS, Model, Shape

_MOST_UNKNOWNS = 2800  # a Hessian's three squares then fit the memory that any solve may have
_USED_UP = 0.95  # of the optimality: when so much lies outside its columns, a Hessian is replaced


@kernel
def _is_alive(stage: Stage, shape: Shape) -> bool:
    """Whether the stage has a Hessian of columns that still have something to gain."""
    positions, optimality = stage.hessian.positions, points(stage.search.run).best_optimality
    if positions.size == 0 or positions.size * problem_count(shape) > shape.outputs * shape.columns:
        return positions.size > 0
    return violation_outside(stage, positions) <= _USED_UP * optimality


@kernel
def _hessian_columns(stage: Stage, shape: Shape, scores: Array) -> int:
    """How many a new Hessian would have: all, or the free and as many more. 0 if too many."""
    most = _MOST_UNKNOWNS * problem_count(shape) // shape.outputs
    free = score_columns(stage, False, scores)
    whole = hessian_cost(shape, shape.columns, float(shape.rows))
    takes_all = stage.columns.size > 0 or is_cheap(stage.state, shape, whole)
    count = shape.columns if takes_all and shape.columns <= most else smaller(set_size(free), most)
    return smaller(count, shape.columns) if free < most else 0


@portable
def _with_wanted_hessian(model: Model, stage: Stage, deadline: float) -> Stage:
    shape, run, state, is_alive = (
        model.shape,
        stage.search.run,
        stage.state,
        _is_alive(stage, model.shape),
    )
    if is_alive and is_quadratic(shape.loss) and not costs(state).is_sampled:
        return stage
    scores = empty(model.l2.size)
    count = _hessian_columns(stage, shape, scores)
    rows = rows_to_draw(state, shape, count)
    cost = hessian_cost(shape, count, rows) if count else math.inf
    if is_alive and not wants_new_hessian(state, run, cost):
        return stage
    if not (is_alive or wants_first_hessian(state, shape, run, cost)):
        return with_hessian(stage, no_hessian())
    place = all_heavy(shape)
    if count < shape.columns:
        place_best(scores, count, place)
    # A regression's first residuals are mostly signal, and say little of which rows are outliers.
    is_far = is_regression(shape.loss) and progress(run).nit == 0
    slot, purpose = int(points(run).best_slot), FAR if is_far else int(costs(state).purpose)
    recipe = Recipe(place, slot, purpose, couples_outputs(shape.loss), rows, True)
    new = with_hessian(stage, new_hessian(model, recipe, stage.null_scale, deadline))
    anchor_at_best(new, model.l2)
    note_hessian(state, run, cost, rows < shape.rows)
    note_new_factor(run, EPOCH_STEPS - 1 if is_alive else 0, is_anchored(new))
    return new


@portable
def _proposes_another_face(stage: Stage, shape: Shape) -> bool:
    norm, x, is_another = stage.search.norm, stage.search.run.best_x, False
    copy(x, stage.proposal)
    for problem in range(problem_count(shape)):
        differs, work = propose(stage.hessian, problem, stage.face, norm, x, stage.proposal)
        is_another |= differs
        spend(stage.state, work)
    return is_another


@kernel
def _renew_scale(stage: Stage, scale: Array) -> None:
    for j in range(0, scale.size, WIDTH):
        null, new = load(stage.null_scale, j), load(scale, j)
        store(stage.scale, j, where(null > 0.0, where(new > 0.0, new, null), 0.0))


@portable
def _use_diagonal(model: Model, stage: Stage) -> None:
    shape, run = model.shape, stage.search.run
    use_metric(stage.state, run, BY_DIAGONAL)
    note_new_diagonal(run)
    if renews_diagonal(stage.state, run):
        diagonal = diagonal_metric(stage.null_scale, stage.null_scale)
        if progress(run).nit and not is_quadratic(shape.loss) and shape.access != PRODUCTS:
            point = Point(int(points(run).best_slot), NEAR, ALL_OUTPUTS)
            diagonal = from_moments(model, moments_at(model, run.best_x, point))
        share = data_share(shape, model.l2, stage.null_scale)
        _renew_scale(stage, softened(model, diagonal, share).scale)


@portable
def _review(model: Model, stage: Stage) -> None:
    """Choose the metric of the next epoch, or jump to another face."""
    run, state = stage.search.run, stage.state
    if stage.hessian.positions.size:
        is_metric = len(stage.hessian.uppers) == problem_count(model.shape)
        is_another = _proposes_another_face(stage, model.shape)
        # An epoch that was shortened has met a wall, which only a line search gets near.
        if is_metric and not (is_another or schedule(state).was_shortened):
            use_metric(state, run, BY_HESSIAN)
            return
        note_new_factor(run, 0, is_anchored(stage))
        if jumps(model, stage, 0.0):
            use_metric(state, run, BY_HESSIAN)
            review_soon(state)
            return
    _use_diagonal(model, stage)


@portable
def descend(model: Model, given: Stage, exact: Metric, until: float, deadline: float) -> Stage:
    """The next piece of a running stage's work."""
    stage, run, state = given, given.search.run, given.state
    if not is_due(state, run):
        iterate(model, stage, exact, until)
    elif schedule(state).metric == BY_PROOF or (stage.columns.size == 0 and is_blind(state)):
        end_run(run, CONVERGED)  # for the verdict to judge
    else:
        stage = _with_wanted_hessian(model, stage, deadline)
        _review(model, stage)
    return stage
