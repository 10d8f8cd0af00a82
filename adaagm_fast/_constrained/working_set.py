"""Solving for the few columns that matter, and checking the others with a full pass."""

from __future__ import annotations

import math
from typing import NamedTuple

from adaagm_fast._compile.allocation import empty, integer_zeros, zeros
from adaagm_fast._compile.jit import kernel, portable
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import Array, as_rows
from adaagm_fast._compile.vectors import copy, fill, larger, smaller
from adaagm_fast._constrained.costs import hessian_cost, is_cheap, spend, step_cost
from adaagm_fast._constrained.full_pass import measure_from_predictions
from adaagm_fast._constrained.gather import can_gather, compact_model, pick
from adaagm_fast._constrained.hessian import no_hessian
from adaagm_fast._constrained.ranking import (
    count_above,
    place_best,
    score_columns,
    set_size,
    violation_outside,
)
from adaagm_fast._constrained.schedule import clear_schedule, review_soon
from adaagm_fast._constrained.stage import (
    Stage,
    anchor_at_best,
    run_on_faces,
    start_at_best,
    take_in,
)
from adaagm_fast._constrained.state import costs, sets
from adaagm_fast._kernels.passes import evaluate
from adaagm_fast._losses.interface import NO_SLOT
from adaagm_fast._losses.registry import is_quadratic
from adaagm_fast._method.best_point import use_slot
from adaagm_fast._method.epochs import start_over
from adaagm_fast._method.faces import BEST, FACE_ROWS, L1, LOWER, UPPER
from adaagm_fast._method.optimality import Norm
from adaagm_fast._method.parameters import Settings
from adaagm_fast._method.state import points, progress
from adaagm_fast._method.status import CONVERGED, ROUNDING, RUNNING
from adaagm_fast._method.stopping import end_run, take_counts
from adaagm_fast._model.model import Model, Shape
from adaagm_fast._model.search import Search

_LARGEST_SHARE = 0.6  # of the columns: a larger set saves too little
_AMPLE = 16  # a set may always take violators up to this part of the rows and of the columns
_SATURATED, _GROWTH = 0.9, 4  # a set that its support all but fills grows faster
_ROUGH = 0.1  # times the violation that is left out: a set is solved no further
_FINER = 0.5  # times the whole problem's target, so that the other columns have some room


class Part(NamedTuple):
    model: Model
    stage: Stage


@inlined
def reconsider_sets(state: Array) -> None:
    sets(state).stays_whole = False


@kernel
def _list_columns(place: Array, columns: Array) -> None:
    for j in range(place.size - 1):
        if place[j] >= 0:
            columns[place[j]] = j


@kernel
def _pick_constants(whole: Stage, part: Stage) -> None:
    norm, columns = whole.search.norm, part.columns
    pick(norm.weight, columns, norm.intercept, part.search.norm.weight)
    pick(norm.mean, columns, norm.intercept, part.search.norm.mean)
    pick(whole.null_scale, columns, norm.intercept, part.null_scale)
    copy(part.null_scale, part.scale)
    clear_schedule(part.state)


@portable
def _new_part(model: Model, whole: Stage, place: Array, settings: Settings, room: Array) -> Part:
    columns, s = integer_zeros(place[model.shape.columns]), whole.search
    _list_columns(place, columns)
    compact = compact_model(model, columns, place, room)
    outputs, size, run = model.shape.outputs, compact.l2.size, run_on_faces(compact.shape, settings)
    norm = Norm(zeros((outputs, size)), zeros((outputs, size)), columns.size)
    search = Search(*((run, norm) + s[2:]))  # noqa: RUF005
    face, scales = zeros((FACE_ROWS, run.x.size)), zeros((2, len(whole.scale), size))
    part = Stage(
        search,
        face,
        columns,
        scales[0],
        scales[1],
        whole.sizes[:0],
        whole.smooth_values,
        empty(run.x.size),
        whole.state,
        no_hessian(),
    )
    _pick_constants(whole, part)
    return Part(compact, part)


@kernel
def _enter(whole: Stage, part: Stage, compact: Model, outside: float) -> None:
    """`outside` is the optimality of the columns that are left out."""
    shape, l2, totals = compact.shape, compact.l2, compact.totals
    s, run, own, outputs = sets(whole.state), whole.search.run, part.search.run, shape.outputs
    intercept = whole.search.norm.intercept
    for row in L1, LOWER, UPPER, BEST:
        pick(
            as_rows(whole.face[row], outputs),
            part.columns,
            intercept,
            as_rows(part.face[row], outputs),
        )
    pick(as_rows(run.best_x, outputs), part.columns, intercept, as_rows(own.best_x, outputs))
    s.on_part, s.is_complete = True, _ROUGH * outside <= _FINER * progress(run).target
    take_counts(own, progress(run).nit, progress(run).nfev - 1, progress(run).max_iter)
    target = larger(_FINER * progress(run).target, _ROUGH * outside)
    start_at_best(part, shape, totals, points(run).best_slot, target)
    anchor_at_best(part, l2)


@kernel
def _wanted_size(shape: Shape, scores: Array, kept: int, old_size: int) -> int:
    """A new set costs about two passes, so it is not made timidly."""
    violators = count_above(scores, 0.0)
    ample = smaller(shape.rows, shape.columns) // _AMPLE
    ample = larger(ample, _GROWTH * kept) if kept > _SATURATED * old_size else ample
    return larger(set_size(kept), smaller(violators, ample))


@kernel
def _suits_one_hessian(whole: Stage, shape: Shape) -> bool:
    """Whether the sums of all the columns' products spare a path its passes."""
    is_tall_path = costs(whole.state).solves > 1 and shape.rows > shape.columns
    is_wanted = is_tall_path and is_cheap(
        whole.state, shape, hessian_cost(shape, shape.columns, float(shape.rows))
    )
    return is_quadratic(shape.loss) and (is_wanted or whole.hessian.anchor.size > 0)


@portable
def choose_part(model: Model, whole: Stage, old: Part, settings: Settings, room: Array) -> Part:
    """Enter a working set, the `old` if it still serves; or note that none is worth gathering."""
    shape, part, columns = model.shape, old, old.stage.columns
    outside = violation_outside(whole, columns) if columns.size else math.inf
    if not can_gather(shape, 1) or _suits_one_hessian(whole, shape):
        sets(whole.state).stays_whole = True
        return old
    if outside > _FINER * progress(whole.search.run).target:
        scores, place = empty(model.l2.size), integer_zeros(shape.columns + 1)
        wanted = _wanted_size(shape, scores, score_columns(whole, True, scores), columns.size)
        is_small = wanted <= _LARGEST_SHARE * shape.columns and can_gather(shape, wanted)
        if not is_small or place_best(scores, wanted, place) == 0:
            sets(whole.state).stays_whole = True
            return old
        part = _new_part(model, whole, place, settings, room)
        outside = violation_outside(whole, part.stage.columns)
    _enter(whole, part.stage, part.model, outside)
    return part


@kernel
def _leave(part: Stage, whole: Stage) -> None:
    run, own, outputs = whole.search.run, part.search.run, len(part.search.norm.weight)
    source, out = as_rows(own.best_x, outputs), as_rows(run.x, outputs)
    fill(out, 0.0)
    for k in range(outputs):
        for i in range(part.columns.size):
            out[k, part.columns[i]] = source[k, i]
        out[k, whole.search.norm.intercept] = source[k, part.columns.size]
    take_counts(run, progress(own).nit, progress(own).nfev, progress(own).max_iter)
    sets(whole.state).on_part = False


@portable
def leave_part(model: Model, whole: Stage, compact: Model, part: Stage) -> None:
    """A set that could get no further ends the whole run too, unless other columns may help."""
    run, before = whole.search.run, float(points(whole.search.run).best_optimality)
    _leave(part, whole)
    own, slot = part.search.run.best_x, int(points(part.search.run).best_slot)
    if is_quadratic(model.shape.loss):  # its run keeps no predictions
        evaluate(compact.data, own, NO_SLOT, slot, (own[:0], model.totals))
    measure_from_predictions(model, whole, slot, bool(sets(whole.state).is_complete))
    spend(whole.state, step_cost(model.shape))
    start_over(run, float(progress(run).target))
    use_slot(run, slot)
    take_in(whole, model.shape, model.totals)
    review_soon(whole.state)
    status, optimality = int(progress(part.search.run).status), points(run).best_optimality
    is_stuck = status != CONVERGED or not optimality < _FINER * before
    if (
        progress(run).status == RUNNING
        and is_stuck
        and violation_outside(whole, part.columns) <= _FINER * optimality
    ):
        end_run(run, ROUNDING if status == CONVERGED else status)
