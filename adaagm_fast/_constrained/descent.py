"""Lowering a stage's value: jumps to the face that a Hessian proposes, and epochs on faces."""

from __future__ import annotations

import math
from typing import NamedTuple

from adaagm_fast._certificate.duality import problem_count
from adaagm_fast._compile.allocation import empty
from adaagm_fast._compile.clock import seconds
from adaagm_fast._compile.jit import driver, kernel, portable
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import WIDTH, Array, load, splat, store, total, where
from adaagm_fast._compile.vectors import copy, smaller
from adaagm_fast._constrained.hessian import apply_hessian, new_hessian, no_hessian, propose
from adaagm_fast._constrained.jump import jumps
from adaagm_fast._constrained.ledger import (
    hessian_cost,
    is_blind,
    is_cheap,
    note_hessian,
    wants_first_hessian,
    wants_new_hessian,
)
from adaagm_fast._constrained.ranking import place_best, score_columns, set_size, violation_outside
from adaagm_fast._constrained.stage import (
    Stage,
    anchor_at_best,
    ledger,
    measure_stage,
    take_in,
    with_hessian,
)
from adaagm_fast._losses.interface import ALL_OUTPUTS, FAR, NEAR, Point
from adaagm_fast._losses.registry import couples_outputs, is_quadratic, is_regression
from adaagm_fast._method.epochs import move, note_new_diagonal, note_new_factor
from adaagm_fast._method.faces import (
    drag,
    has_room,
    intercept_pull,
    stay_on_face,
)
from adaagm_fast._method.state import EPOCH_STEPS, epoch, points, progress
from adaagm_fast._method.status import CONVERGED, RUNNING
from adaagm_fast._method.stopping import end_run
from adaagm_fast._metrics.cholesky import apply_factor
from adaagm_fast._metrics.diagonal import from_moments, moments_at
from adaagm_fast._metrics.hessian_sums import Recipe, all_heavy
from adaagm_fast._metrics.metric import Metric
from adaagm_fast._model.model import PRODUCTS, Model

_MOST_UNKNOWNS = 2800  # a Hessian's three squares then fit the memory that any solve may have
_USED_UP = 0.95  # of the optimality: when so much lies outside its columns, a Hessian is renewed
_REVIEW, _RENEWAL = 2 * EPOCH_STEPS, 8 * EPOCH_STEPS  # evaluations in a diagonal metric


class Base(NamedTuple):
    stage: Stage
    exact: Metric


@kernel
def _apply_diagonal(stage: Stage, vector: Array) -> None:
    norm, size = stage.search.norm, stage.scale.shape[1]
    for origin in range(0, vector.size, size):
        pull, drift = intercept_pull(norm, vector, origin), splat(0.0)
        scale = stage.scale[origin // size % len(stage.scale)]
        for j in range(origin, origin + size, WIDTH):
            step = load(scale, j - origin) * (load(vector, j) - drag(norm, pull, j))
            step = where(has_room(stage.face, j), step, 0.0)
            store(vector, j, step)
            drift += load(norm.mean, j) * step
        vector[origin + norm.intercept] -= total(drift)


@kernel
def _apply_base(base: Base, vector: Array) -> None:
    if ledger(base.stage).resolving:
        span = base.exact.factors.given.size
        for c in range(vector.size // span):
            apply_factor(base.exact, c, vector[c * span : (c + 1) * span])
    elif ledger(base.stage).has_factor:
        apply_hessian(base.stage.hessian, vector)
    else:
        _apply_diagonal(base.stage, vector)


@inlined
def is_due(stage: Stage) -> bool:
    """Whether the plan is to be consulted. Never while a first step is being shortened."""
    e, s = epoch(stage.search.run), progress(stage.search.run)
    return e.restarting and e.backtracks == 0 and s.nfev >= ledger(stage).review_at


@driver()
def iterate(model: Model, stage: Stage, exact: Metric, until: float) -> None:
    """Run until the end, the time `until`, or the next review."""
    run, base = stage.search.run, Base(stage, exact)
    while progress(run).status == RUNNING and not is_due(stage):
        move(run, _apply_base, base)
        stay_on_face(run, stage.search.norm, stage.face)
        measure_stage(model, stage, int(points(run).old_slot))
        take_in(stage, model.shape, model.totals)
        ledger(stage).was_shortened |= epoch(run).backtracks > 1
        if until < math.inf and seconds() >= until:
            break


@kernel
def _renew_scale(stage: Stage, scale: Array) -> None:
    for j in range(0, scale.size, WIDTH):
        null = load(stage.null_scale, j)
        store(
            stage.scale,
            j,
            where(null > 0.0, where(load(scale, j) > 0.0, load(scale, j), null), 0.0),
        )
    note_new_diagonal(stage.search.run)


@portable
def _with_wanted_hessian(model: Model, stage: Stage, deadline: float) -> Stage:
    shape, run, old = model.shape, stage.search.run, stage.hessian.positions
    classes = shape.outputs // problem_count(shape)
    is_whole = old.size > classes * shape.columns
    is_alive = is_whole or (
        old.size > 0 and violation_outside(stage, old) <= _USED_UP * points(run).best_optimality
    )
    if is_alive and is_quadratic(shape.loss):
        return stage
    scores = empty(model.l2.size)
    free, most = score_columns(stage, False, scores), _MOST_UNKNOWNS // classes
    count = smaller(set_size(free), most)
    is_ranked = stage.columns.size == 0 and not is_cheap(
        stage.ledger, shape, hessian_cost(shape, shape.columns)
    )
    if shape.columns <= most and (count >= shape.columns or not is_ranked):
        count = shape.columns
    cost = hessian_cost(shape, count) if free < most else math.inf
    if is_alive and not wants_new_hessian(stage.ledger, run, cost):
        return stage
    if not (is_alive or wants_first_hessian(stage.ledger, shape, run, cost)):
        return with_hessian(stage, no_hessian()) if old.size else stage
    place = all_heavy(shape)
    if count < shape.columns:
        place_best(scores, count, place)
    # A regression's first residuals are mostly signal, and say little of which rows are outliers.
    purpose = (
        FAR if is_regression(shape.loss) and progress(run).nit == 0 else int(ledger(stage).purpose)
    )
    recipe = Recipe(
        place,
        int(points(run).best_slot),
        purpose,
        couples_outputs(shape.loss),
        float(shape.rows),
        False,
    )
    new = with_hessian(stage, new_hessian(model, recipe, stage.null_scale, deadline))
    anchor_at_best(new, model.l2)
    note_hessian(stage.ledger, run, cost)
    note_new_factor(run, EPOCH_STEPS - 1 if is_alive else 0, is_quadratic(shape.loss))
    return new


@portable
def _review(model: Model, given: Stage, deadline: float) -> Stage:
    """Choose the metric of the next epoch, or jump to another face."""
    stage = _with_wanted_hessian(model, given, deadline)
    a, run, hessian, problems = (
        ledger(stage),
        stage.search.run,
        stage.hessian,
        problem_count(model.shape),
    )
    had_factor, is_another, was_shortened = a.has_factor, False, a.was_shortened
    a.was_shortened = False
    a.has_factor, a.review_at = len(hessian.uppers) == problems, progress(run).nfev + 1
    if hessian.positions.size:
        copy(run.best_x, stage.proposal)
        for problem in range(problems):
            differs, work = propose(
                hessian, problem, stage.face, stage.search.norm, run.best_x, stage.proposal
            )
            is_another, a.work = is_another or differs, a.work + work
        # An epoch that was shortened has met a wall, which only a line search gets near.
        if is_another or not a.has_factor or was_shortened:
            note_new_factor(run, 0, is_quadratic(model.shape.loss) and a.has_factor)
            if jumps(model, stage, 0.0):
                a.review_at = 0
                return stage
            a.has_factor = False
    if not a.has_factor:
        a.review_at = progress(run).nfev + _REVIEW
        if had_factor:
            note_new_diagonal(run)
        if (
            not is_quadratic(model.shape.loss)
            and model.shape.access != PRODUCTS
            and progress(run).nfev >= a.renew_at
            and progress(run).nit
        ):
            point = Point(int(points(run).best_slot), NEAR, ALL_OUTPUTS)
            _renew_scale(stage, from_moments(model, moments_at(model, run.best_x, point)).scale)
            a.renew_at = progress(run).nfev + _RENEWAL
    return stage


@portable
def descend(model: Model, stage: Stage, exact: Metric, until: float, deadline: float) -> Stage:
    """The next piece of a running stage's work."""
    if not is_due(stage):
        iterate(model, stage, exact, until)
    elif ledger(stage).resolving or (stage.columns.size == 0 and is_blind(stage.ledger)):
        end_run(stage.search.run, CONVERGED)  # for the verdict to judge
    else:
        return _review(model, stage, deadline)
    return stage
