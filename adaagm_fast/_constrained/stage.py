"""A run on faces over a model's columns: those of the whole problem, or of a working set."""

from __future__ import annotations

from typing import NamedTuple

from adaagm_fast._compile.jit import driver, kernel, portable
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import WIDTH, Array, load, magnitude, padded, splat, total
from adaagm_fast._compile.vectors import copy, larger, smaller
from adaagm_fast._constrained.costs import spend, step_cost
from adaagm_fast._constrained.hessian import Hessian, measure_from_anchor, set_anchor
from adaagm_fast._constrained.schedule import review_soon
from adaagm_fast._constrained.state import BY_PROOF, schedule
from adaagm_fast._losses.interface import BREGMAN, NO_SLOT, VALUE
from adaagm_fast._losses.registry import is_quadratic
from adaagm_fast._method.best_point import use_slot
from adaagm_fast._method.epochs import start_over
from adaagm_fast._method.faces import BEST, L1, NEWEST, QUADRATIC, observe_on_face, row_lanes
from adaagm_fast._method.parameters import Settings
from adaagm_fast._method.state import MAX_PAIRS, Run, new_run, points
from adaagm_fast._metrics.costs import NEGLIGIBLE, pass_cost
from adaagm_fast._model.model import Model, Shape, add_penalty, measure
from adaagm_fast._model.search import Search

_LEAST_PAIRS = 5  # clipped steps leave poor pairs, so more are kept than without a face
_PAIR_ENTRY = 2.5  # nanoseconds of a pass, for each unknown, that pay for a pair


class Stage(NamedTuple):
    """The search's values include the L1 penalty."""

    search: Search
    face: Array
    columns: Array  # their numbers in the whole problem; empty if this is it
    null_scale: Array  # (curvatures, size): the inverse of the null model's diagonal
    scale: Array  # the same of a later point
    sizes: Array  # (curvatures, size): the columns' lengths in the null model's curvature
    smooth_values: Array  # each output's, at the best point
    proposal: Array  # a point on another face
    state: Array
    hessian: Hessian


@portable
def with_hessian(stage: Stage, hessian: Hessian) -> Stage:
    return Stage(*(stage[:-1] + (hessian,)))  # noqa: RUF005


@portable
def run_on_faces(shape: Shape, given: Settings) -> Run:
    """A change of face is a restart, and the working sets are ranked in a metric."""
    size = shape.outputs * padded(shape.columns + 1)
    affordable = (pass_cost(shape) + NEGLIGIBLE / 100) / (_PAIR_ENTRY * size)
    settings = Settings(given.tol, given.max_iter, True, True, given.initial_step, given.constants)
    return new_run(size, settings, int(smaller(larger(affordable, _LEAST_PAIRS), MAX_PAIRS)), False)


@kernel
def l1_term(face: Array, x: Array, first: int, last: int) -> float:
    terms = splat(0.0)
    for j in range(first, last, WIDTH):
        terms += row_lanes(face, L1, j) * magnitude(load(x, j))
    return total(terms)


@kernel
def take_in(stage: Stage, shape: Shape, totals: Array) -> None:
    """Hand the method the smooth part's sums at `run.x`, whose gradient is the face's NEWEST."""
    search, run, value, bregman = stage.search, stage.search.run, 0.0, 0.0
    slot, size = points(run).new_slot, run.x.size // shape.outputs
    for k in range(shape.outputs):
        search.outputs[slot, k] = totals[k, VALUE] + l1_term(
            stage.face, run.x, k * size, (k + 1) * size
        )
        value += search.outputs[slot, k]
        bregman += totals[k, BREGMAN]
    observe_on_face(
        run, search.norm, stage.face, value, QUADRATIC if is_quadratic(shape.loss) else bregman
    )
    for k in range(shape.outputs if points(run).best_slot == slot else 0):
        stage.smooth_values[k] = totals[k, VALUE]


@inlined
def is_anchored(stage: Stage) -> bool:
    return stage.hessian.anchor.size > 0 and schedule(stage.state).metric != BY_PROOF


@driver()
def measure_by_pass(model: Model, stage: Stage, old_slot: int) -> None:
    """At `run.x`, after `run.last_x`. A quadratic needs no predictions."""
    run, slots = stage.search.run, (NO_SLOT, NO_SLOT)
    if not is_quadratic(model.shape.loss):
        slots = old_slot, int(points(run).new_slot)
    measure(model, run.x, run.last_x, slots, stage.face[NEWEST])
    spend(stage.state, step_cost(model.shape))


@driver()
def measure_stage(model: Model, stage: Stage, old_slot: int) -> None:
    x, gradient, totals = stage.search.run.x, stage.face[NEWEST], model.totals
    if is_anchored(stage) and measure_from_anchor(stage.hessian, model.shape, x, gradient, totals):
        add_penalty(model.l2, x, x, gradient, totals)
    else:
        measure_by_pass(model, stage, old_slot)


@kernel
def anchor_at_best(stage: Stage, l2: Array) -> None:
    set_anchor(stage.hessian, l2, stage.search.run.best_x, stage.face[BEST], stage.smooth_values)


@driver()
def start_by_pass(model: Model, stage: Stage, target: float) -> None:
    """Start again from `run.x`."""
    start_over(stage.search.run, target)
    measure_by_pass(model, stage, NO_SLOT)
    take_in(stage, model.shape, model.totals)
    anchor_at_best(stage, model.l2)
    review_soon(stage.state)


@kernel
def start_at_best(stage: Stage, shape: Shape, totals: Array, slot: int, target: float) -> None:
    """The same from the best point, which is evaluated and has its predictions in `slot`."""
    run = stage.search.run
    copy(run.best_x, run.x)
    copy(stage.face[BEST], stage.face[NEWEST])
    for k in range(shape.outputs):
        totals[k, VALUE] = stage.smooth_values[k]
    start_over(run, target)
    use_slot(run, slot)
    take_in(stage, shape, totals)
    review_soon(stage.state)
