"""From a problem with an L1 penalty or bounds to the answers, in slices as `_linear/driver.py`."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from adaagm_fast._certificate.proof import proof
from adaagm_fast._compile.jit import kernel, portable
from adaagm_fast._compile.linking import raise_pending_error
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.vectors import smaller
from adaagm_fast._constrained.descent import descend
from adaagm_fast._constrained.gather import new_room
from adaagm_fast._constrained.hessian import no_hessian
from adaagm_fast._constrained.schedule import clear_schedule
from adaagm_fast._constrained.stage import Stage, start_by_pass, with_hessian
from adaagm_fast._constrained.start import Constraints, adopt_l2, begin, changes_l2, follow
from adaagm_fast._constrained.state import BY_PROOF, schedule, sets
from adaagm_fast._constrained.verdict import judge, sharpens_part
from adaagm_fast._constrained.working_set import Part, choose_part, leave_part
from adaagm_fast._linear.answers import Answers, write_answer
from adaagm_fast._linear.driver import (
    SLICE,
    Request,
    as_parts,
    fresh_model,
    from_parts,
    look_in,
    now,
)
from adaagm_fast._linear.huber_threshold import is_moving, move_threshold, unsettle
from adaagm_fast._linear.null_model import SOUND, UNDERFLOW, inspect
from adaagm_fast._linear.solve import has_ended
from adaagm_fast._linear.start import prepare
from adaagm_fast._linear.yardstick import renews_yardstick
from adaagm_fast._losses.registry import couples_outputs
from adaagm_fast._method.epochs import interrupt
from adaagm_fast._method.faces import L1, LOWER, UPPER, clip
from adaagm_fast._method.parameters import Settings
from adaagm_fast._method.state import epoch, progress
from adaagm_fast._method.status import CONVERGED, MAX_ITER, MAX_TIME, RUNNING
from adaagm_fast._method.stopping import end_run
from adaagm_fast._metrics.diagonal import diagonal_metric
from adaagm_fast._metrics.metric import Metric
from adaagm_fast._model.model import Model, Shape, set_penalty
from adaagm_fast._model.problem import Problem
from adaagm_fast._model.search import REFERENCE, Search


class Solve(NamedTuple):
    whole: Stage
    part: Part  # the newest working set; or the whole, before there is one
    exact: Metric  # the factor of the last failed proof


class View(NamedTuple):
    """What a watcher is shown: the run in hand, and its columns unless it has all."""

    model: Model
    search: Search
    columns: Array


@kernel
def _adopt_norm(stage: Stage) -> None:
    """A new threshold brings a new null model, whose diagonal the norm holds."""
    for k in range(len(stage.scale)):
        for j in range(stage.scale.shape[1]):
            root = stage.search.norm.weight[k, j] * stage.search.outputs[REFERENCE, k]
            stage.null_scale[k, j] = stage.scale[k, j] = root * root
    clip(stage.search.norm, stage.face[LOWER], stage.face[UPPER], stage.search.run.x)


@portable
def _without_parts(model: Model, whole: Stage, exact: Metric) -> Solve:
    """After the function or its norm has changed."""
    stage = whole if whole.hessian.anchor.size else with_hessian(whole, no_hessian())
    return Solve(stage, Part(model, stage), exact)


@portable
def _conclude(model: Model, solve: Solve, deadline: float) -> Solve:
    """The whole run has stopped. Move its threshold or its yardstick, or else judge it."""
    whole, search, run = solve.whole, solve.whole.search, solve.whole.search.run
    may_go_on = progress(run).status != MAX_ITER
    if may_go_on and is_moving(search):
        clear_schedule(whole.state)
        move_threshold(model, search)
    elif not (may_go_on and renews_yardstick(model, search)):
        exact = judge(model, whole, solve.exact, deadline)
        if progress(run).status == RUNNING:
            unsettle(search)
        elif progress(run).status == CONVERGED and proof(search).final and is_moving(search):
            end_run(run, MAX_ITER)
        return Solve(whole, solve.part, exact)
    if not epoch(run).waiting:
        return solve
    if len(search.thresholds):
        _adopt_norm(whole)
    clear_schedule(whole.state)
    start_by_pass(model, whole, float(progress(run).target))
    return _without_parts(model, whole, solve.exact)


@portable
def _advance(
    model: Model, solve: Solve, settings: Settings, room: Array, until: float, deadline: float
) -> Solve:
    whole, part, exact = solve
    state, run = whole.state, whole.search.run
    if sets(state).on_part:
        if progress(part.stage.search.run).status == RUNNING:
            part = Part(part.model, descend(part.model, part.stage, exact, until, deadline))
        elif not sharpens_part(part.stage, part.model.shape, part.model.l2):
            leave_part(model, whole, part.model, part.stage)
    elif progress(run).status != RUNNING:
        return _conclude(model, solve, deadline)
    elif sets(state).stays_whole or schedule(state).metric == BY_PROOF:
        whole = descend(model, whole, exact, until, deadline)
    else:
        part = choose_part(model, whole, part, settings, room)
    return Solve(whole, part, exact)


@portable
def _view(model: Model, solve: Solve) -> View:
    if sets(solve.whole.state).on_part:
        return View(solve.part.model, solve.part.stage.search, solve.part.stage.columns)
    return View(model, solve.whole.search, solve.whole.columns)


@portable
def _complete(
    model: Model, solve: Solve, request: Request, room: Array, i: int, deadline: float, watcher: Any
) -> Solve:
    search, view, late = solve.whole.search, _view(model, solve), False
    until = look_in(watcher, view, i)
    while not (math.isnan(until) or has_ended(search)):
        if not late and deadline < math.inf and now() >= deadline:
            interrupt(view.search.run, view.search.norm)
            late = True
        solve = _advance(model, solve, request.settings, room, smaller(until, deadline), deadline)
        view = _view(model, solve)
        until = look_in(watcher, view, i)
    if late and progress(search.run).status == MAX_ITER:
        end_run(search.run, MAX_TIME)
    return solve


@kernel
def _centre_classes(stage: Stage, shape: Shape, l2: Array, shift: Array) -> None:
    """Where nothing else settles the classes' sum, it is 0 as it is without constraints."""
    face, x = stage.face, stage.search.run.best_x
    for column in range(shape.columns + 1 if couples_outputs(shape.loss) else 0):
        is_unbounded = face[LOWER, column] == -math.inf and face[UPPER, column] == math.inf
        if is_unbounded and face[L1, column] + l2[column] == 0.0:
            mean = 0.0
            for j in range(column, x.size, l2.size):
                mean += x[j] / shape.outputs
            for j in range(x.size if column == shape.columns else 0):  # the user's intercepts
                mean -= shift[j % l2.size] * x[j] / shape.outputs
            for j in range(column, x.size, l2.size):
                x[j] -= mean


@portable
def drive_constrained(
    data: Any, request: Request, constraints: Constraints, answers: Answers, watcher: Any
) -> tuple[int, int]:
    """Solve for each row of l1 or of l2. Returns SOUND, or the fault in the data and its column."""
    settings, penalties, given = request.settings, request.penalties, request.given
    solves, i = len(answers.outcomes), 0
    while i < solves:
        deadline = (now() if i else request.began) + request.max_time
        fresh = fresh_model(data, True)
        set_penalty(penalties[i % len(penalties)], fresh.l2)
        start = prepare(fresh)
        if start.fault >= UNDERFLOW:
            return start.fault, start.column
        model, room = start.model, new_room(fresh.shape)
        whole = begin(start, settings, constraints, i, solves, given)
        solve = Solve(whole, Part(model, whole), diagonal_metric(whole.scale, whole.scale))
        while True:
            solve = _complete(model, solve, request, room, i, deadline, watcher)
            if not has_ended(whole.search):
                return SOUND, 0
            _centre_classes(whole, model.shape, model.l2, model.origin.shift)
            write_answer(answers, i, model, whole.search)
            has_succeeded, i = progress(whole.search.run).status == CONVERGED, i + 1
            given = (
                (answers.coefficients[i - 1], answers.intercepts[i - 1])
                if has_succeeded
                else request.given
            )
            if i == solves or not has_succeeded or len(whole.search.thresholds):
                break
            deadline, l2 = now() + request.max_time, penalties[i % len(penalties)]
            follow(model, solve.whole, settings, constraints, i, solves)
            if len(penalties) > 1 and changes_l2(model.l2, l2):
                set_penalty(l2, model.l2)
                if inspect(model.shape, model.l2, start.null)[0] >= UNDERFLOW:
                    break
                solve = _without_parts(model, solve.whole, solve.exact)
                adopt_l2(start, solve.whole)
    return SOUND, 0


@kernel
def _drive_from_parts(
    parts: tuple[Any, ...], constraints: tuple[Array, ...], next_look: Array
) -> tuple[int, int]:
    problem, request, answers = from_parts(parts)
    fault = drive_constrained(problem, request, Constraints(*constraints), answers, next_look)
    if math.isnan(next_look[0]):
        raise_pending_error()
    return fault


def drive_constrained_compiled(
    problem: Problem, request: Request, constraints: Constraints, answers: Answers
) -> tuple[int, int]:
    """`drive_constrained` in one call from Python."""
    next_look = np.array([request.began + SLICE])
    return _drive_from_parts(as_parts(problem, request, answers), constraints[:], next_look)
