"""How a constrained solve starts: from the null model, a given point, or a path's last answer."""

from __future__ import annotations

import math
from typing import NamedTuple

from adaagm_fast._certificate.proof import clear_proof
from adaagm_fast._compile.allocation import empty, integer_zeros, zeros
from adaagm_fast._compile.jit import kernel, portable
from adaagm_fast._compile.simd import (
    WIDTH,
    Array,
    at,
    load,
    magnitude,
    put,
    splat,
    store,
    total,
    where,
)
from adaagm_fast._compile.vectors import copy, fill, is_finite, larger
from adaagm_fast._constrained.costs import open_costs
from adaagm_fast._constrained.hessian import change_penalty, no_hessian
from adaagm_fast._constrained.resumption import open_rounds
from adaagm_fast._constrained.schedule import clear_schedule
from adaagm_fast._constrained.stage import (
    Stage,
    l1_term,
    measure_stage,
    run_on_faces,
    start_at_best,
    start_by_pass,
    take_in,
)
from adaagm_fast._constrained.state import blank_state, rounds
from adaagm_fast._constrained.working_set import reconsider_sets
from adaagm_fast._linear.huber_threshold import ROUGH
from adaagm_fast._linear.null_model import NULL_SLOT, Null, fill_norm, null_value
from adaagm_fast._linear.start import Start, new_search
from adaagm_fast._losses.interface import NO_SLOT, VALUE
from adaagm_fast._losses.registry import is_quadratic, may_lack_minimiser
from adaagm_fast._method.best_point import use_slot
from adaagm_fast._method.epochs import start_over
from adaagm_fast._method.faces import BEST, FACE_ROWS, L1, LOWER, NEWEST, UPPER, clip
from adaagm_fast._method.optimality import Norm, gradient_norm
from adaagm_fast._method.parameters import Settings
from adaagm_fast._method.state import points
from adaagm_fast._method.stopping import count_evaluation, set_target, take_counts
from adaagm_fast._metrics.diagonal import from_moments
from adaagm_fast._metrics.metric import Metric
from adaagm_fast._metrics.plan import draw_up
from adaagm_fast._model.model import Model, Shape, from_user
from adaagm_fast._model.problem import Origin
from adaagm_fast._model.search import NULL_VALUE, REFERENCE

_LEAST_REFERENCE = 1e-3  # of the gradient at the feasible point nearest to the null model
_PROBE = 1e-6  # the optimality at which a run that may have no minimiser is first judged


class Constraints(NamedTuple):
    """In the user's units. A row has one entry for all the columns, or one for each."""

    l1: Array  # a row for each solve, or one for all
    lower: Array
    upper: Array


@kernel
def _spread(values: Array, shape: Shape, origin: Origin, intercept: float, out: Array) -> None:
    """The units are powers of two, so a coefficient on a bound comes back exactly on it."""
    size, spacing = out.size // shape.outputs, int(values.size > 1)
    for k in range(shape.outputs):
        factor = 1.0 / origin.unit[k]
        for j in range(shape.columns):
            put(out, k * size + j, at(values, j * spacing) * factor)
        out[k * size + shape.columns] = intercept if shape.fit_intercept else 0.0


@kernel
def _constrain(
    stage: Stage, shape: Shape, origin: Origin, given: Constraints, i: int, first: bool
) -> None:
    _spread(given.l1[i % len(given.l1)], shape, origin, 0.0, stage.face[L1])
    for j in range(0, stage.face.shape[1], WIDTH):  # or its product with 0 would be NaN
        store(
            stage.face[L1],
            j,
            where(load(stage.face[L1], j) < math.inf, load(stage.face[L1], j), 1e308),
        )
    if first:
        _spread(given.lower, shape, origin, -math.inf, stage.face[LOWER])
        _spread(given.upper, shape, origin, math.inf, stage.face[UPPER])


@kernel
def _note_null(stage: Stage, null: Null, diagonal: Metric) -> None:
    search = stage.search
    fill_norm(null, diagonal, search.norm, search.outputs[REFERENCE])
    copy(diagonal.scale, stage.null_scale)
    copy(diagonal.scale, stage.scale)
    for k in range(len(null.totals)):
        search.outputs[NULL_VALUE, k] = null_value(null, k)
    for j in range(stage.sizes.size):
        put(stage.sizes, j, math.sqrt(at(null.moments, stage.sizes.size + j)))


@portable
def _new_stage(start: Start, settings: Settings) -> Stage:
    model, shape, size = start.model, start.model.shape, start.model.l2.size
    run, diagonal = run_on_faces(shape, settings), from_moments(model, start.null.moments)
    norm = Norm(empty((shape.outputs, size)), empty((shape.outputs, size)), shape.columns)
    search = new_search(start, run, norm, settings.tol)
    tables = empty((3, len(diagonal.scale), size))
    stage = Stage(
        search,
        zeros((FACE_ROWS, run.x.size)),
        integer_zeros(0),
        tables[0],
        tables[1],
        tables[2],
        empty(shape.outputs),
        empty(run.x.size),
        blank_state(),
        no_hessian(),
    )
    _note_null(stage, start.null, diagonal)
    draw_up(search, shape, model.l2, diagonal, 1)
    return stage


@kernel
def _make_feasible(stage: Stage, x: Array) -> None:
    """What no prediction depends on is cleared, so that the answer does not depend on the start."""
    norm = stage.search.norm
    for j in range(0, x.size, WIDTH):
        store(x, j, where(load(norm.weight, j) > 0.0, load(x, j), 0.0))
    clip(norm, stage.face[LOWER], stage.face[UPPER], x)


@kernel
def _start_at_null(stage: Stage, shape: Shape, null: Null, target: float) -> bool:
    """False if it is not feasible. `run.x` is then the nearest point that is."""
    run, moved = stage.search.run, splat(0.0)
    copy(null.x, run.x)
    clip(stage.search.norm, stage.face[LOWER], stage.face[UPPER], run.x)
    for j in range(0, run.x.size, WIDTH):
        moved += magnitude(load(run.x, j) - load(null.x, j))
    if total(moved) > 0.0:
        return False
    copy(null.gradient, stage.face[NEWEST])
    set_target(run, target)
    use_slot(run, NULL_SLOT)
    take_in(stage, shape, null.totals)
    return True


@kernel
def _loosens_norm(stage: Stage) -> bool:
    """Bounds can hold every feasible point so far off that rounding dwarfs the null gradient."""
    norm, size, found = stage.search.norm, stage.scale.shape[1], False
    for k in range(len(norm.weight)):
        own = Norm(norm.weight[k : k + 1], norm.mean[k : k + 1], norm.intercept)
        factor = _LEAST_REFERENCE * gradient_norm(own, stage.face[BEST][k * size :])
        if 1.0 < factor < math.inf:
            for j in range(size):
                norm.weight[k, j] /= factor
            stage.search.outputs[REFERENCE, k], found = (
                factor * stage.search.outputs[REFERENCE, k],
                True,
            )
    return found


@portable
def _try_start(model: Model, stage: Stage, target: float, is_binding: bool) -> None:
    """Start from `run.x` instead, if that is better."""
    run, value = stage.search.run, 0.0
    _make_feasible(stage, run.x)
    measure_stage(model, stage, NO_SLOT)
    for k in range(model.shape.outputs):
        value += model.totals[k, VALUE]
    value += l1_term(stage.face, run.x, 0, run.x.size)
    if is_binding or (is_finite(value) and not value >= points(run).best_value):
        start_over(run, target)
        take_in(stage, model.shape, model.totals)
    else:
        count_evaluation(run)


@portable
def begin(
    start: Start,
    settings: Settings,
    constraints: Constraints,
    i: int,
    solves: int,
    given: tuple[Array, Array],
) -> Stage:
    """Observe the first point of solve number i. A start worse than the null model is dropped."""
    model, stage = start.model, _new_stage(start, settings)
    run, (coefficients, intercepts) = stage.search.run, given
    first = larger(settings.tol, _PROBE if may_lack_minimiser(model.shape.loss) else 0.0)
    open_costs(stage.state, solves - i)
    open_rounds(stage.state, first)
    _constrain(stage, model.shape, model.origin, constraints, i, True)
    target = float(larger(first, ROUGH if len(stage.search.thresholds) else 0.0))
    if not _start_at_null(stage, model.shape, start.null, target):
        start_by_pass(model, stage, target)
        if is_quadratic(model.shape.loss) and _loosens_norm(stage):
            start_at_best(stage, model.shape, model.totals, int(points(run).best_slot), target)
    if intercepts.size:
        fill(run.x, 0.0)
        from_user(model.origin, coefficients, intercepts, run.x)
        _try_start(model, stage, target, settings.max_iter == 0)
    return stage


@kernel
def changes_l2(model_l2: Array, l2: Array) -> bool:
    found = False
    for j in range(l2.size):
        found |= at(model_l2, j) != at(l2, j)
    return found


@portable
def adopt_l2(start: Start, stage: Stage) -> None:
    """After the model's l2 has been changed in place."""
    model, run = start.model, stage.search.run
    _note_null(stage, start.null, from_moments(model, start.null.moments))
    if stage.hessian.anchor.size:
        change_penalty(stage.hessian, model.l2, stage.null_scale)
    copy(run.best_x, run.x)
    _try_start(model, stage, float(rounds(stage.state).target), True)


@portable
def follow(
    model: Model, stage: Stage, settings: Settings, constraints: Constraints, i: int, solves: int
) -> None:
    """Begin solve number i, in no pass, where the last one ended."""
    run = stage.search.run
    clear_proof(stage.search)
    open_costs(stage.state, solves - i)
    open_rounds(stage.state, float(rounds(stage.state).target))
    clear_schedule(stage.state)
    reconsider_sets(stage.state)
    take_counts(run, 0, 0, settings.max_iter)
    _constrain(stage, model.shape, model.origin, constraints, i, False)
    start_at_best(
        stage,
        model.shape,
        model.totals,
        int(points(run).best_slot),
        float(rounds(stage.state).target),
    )
