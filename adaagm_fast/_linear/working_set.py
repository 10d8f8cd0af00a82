"""Solving for the few columns that matter, and checking the others with a full pass."""

from __future__ import annotations

import math

from adaagm_fast._certificate.proof import open_proof
from adaagm_fast._compile.allocation import empty, integer_zeros
from adaagm_fast._compile.jit import glue, kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import Array, at, padded, put
from adaagm_fast._compile.vectors import fill, larger, smaller
from adaagm_fast._compile.views import frozen
from adaagm_fast._kernels.gather import gather_columns, gathering_room
from adaagm_fast._kernels.passes import evaluate
from adaagm_fast._linear.full_pass import measure_from_predictions
from adaagm_fast._linear.start import add_tikhonov, observe_first
from adaagm_fast._linear.subproblem import open_subproblem, subproblem_memory
from adaagm_fast._losses.interface import NO_SLOT
from adaagm_fast._method.best_point import use_slot
from adaagm_fast._method.epochs import start_over
from adaagm_fast._method.faces import BEST
from adaagm_fast._method.state import points, progress, renew_run
from adaagm_fast._method.status import CONVERGED, ROUNDING, RUNNING
from adaagm_fast._method.stopping import end_run, take_counts
from adaagm_fast._metrics.cholesky import list_positions
from adaagm_fast._metrics.diagonal import reset_diagonal
from adaagm_fast._metrics.offers import EXACT_PASSES, cost_of, is_cheap, price_face_model
from adaagm_fast._metrics.plan import draw_up, note_return
from adaagm_fast._metrics.ranking import (
    LEAST_SET,
    count_above,
    number_best,
    score_columns,
    set_size,
    violation_outside,
)
from adaagm_fast._metrics.rebuild import choose_evaluator
from adaagm_fast._model.evaluation import recall_best, take_in
from adaagm_fast._model.model import Origin, Shape
from adaagm_fast._model.workspace import Workspace, face_of, is_constrained
from adaagm_fast._penalties.interface import L1, LOWER, UPPER
from adaagm_fast._penalties.penalty import is_separable, set_strength
from adaagm_fast._penalties.tikhonov import restricted

_LARGEST_SHARE = 0.6  # of the columns: a larger set saves too little
_MOST_ENTRIES = 2**29  # in a copy, as a matrix may be mapped from a file larger than memory
_AMPLE = 16  # a set may always take violators up to this part of the rows and of the columns
_SATURATED, _GROWTH = 0.9, 4  # a set that its support all but fills grows faster
_ROOMY = 0.8  # of a set: with a larger support, more columns are likely to come in
_ROUGH = 0.1  # times the violation that is left out: a set is solved no further
_FINER = 0.5  # times the whole problem's target, so that the other columns have some room
_LASTING = 4  # a set serves about one in so many of the solves that are left on a path


@inlined
def _can_gather(shape: Shape, columns: int) -> bool:
    most = shape.entries if shape.sparse else shape.rows * columns
    is_small = most <= _MOST_ENTRIES and columns <= _LARGEST_SHARE * shape.columns
    return shape.shows_entries and is_small


@inlined
def may_use_set(work: Workspace) -> bool:
    is_open = is_constrained(work) and not (work.sets.stays_whole or work.proof.is_borrowed)
    return is_open and _can_gather(work.model.shape, LEAST_SET)


@kernel
def _pick(source: Array, columns: Array, out: Array, size: int) -> None:
    """From vectors laid out like whole outputs of this `size`, to the same for `columns`."""
    own = padded(columns.size)
    fill(out, 0.0)
    for k in range(out.size // own):
        for i in range(columns.size):
            put(out, k * own + i, at(source, k * size + at(columns, i)))


@glue
def _open_set(work: Workspace, index_map: Array) -> None:
    model, sets, size = work.model, work.sets, work.model.shape.size
    memory = subproblem_memory(work)
    columns = integer_zeros(index_map[model.shape.columns] + 1, memory)
    list_positions(index_map, size, columns)
    if sets.room.size == 0:
        sets.room = empty(gathering_room(model.data.matrix), work.memory)
    matrix = gather_columns(model.data.matrix, columns[:-1], index_map, sets.room, memory)
    _pick(model.origin.shift, columns, matrix.shift, size)
    origin = Origin(matrix.shift, model.origin.pivot, model.origin.unit)
    sub = open_subproblem(work, matrix, origin, work.settings)
    sub.outputs, sub.parent_columns = work.outputs, columns[:-1]
    sub.watcher, sub.proof.target = work.watcher, math.inf
    _pick(model.penalty.l2, columns, sub.model.penalty.l2, size)
    if not is_separable(model.penalty):
        add_tikhonov(sub, frozen(restricted(model.penalty.tikhonov, index_map, work.scratch)))
        set_strength(sub.model.penalty, model.penalty.strength[0])
    _pick(work.norm.weight, columns, sub.norm.weight, size)
    _pick(work.norm.mean, columns, sub.norm.mean, size)
    _pick(work.null.lengths, columns, sub.null.lengths, size)
    _pick(work.null.diagonal.mean, columns, sub.null.diagonal.mean, size)
    _pick(work.null.diagonal.scale, columns, sub.null.diagonal.scale, size)
    for row in L1, LOWER, UPPER:
        _pick(face_of(work)[row], columns, face_of(sub)[row], size)
    draw_up(sub, larger(work.plan.solves // _LASTING, 1))
    reset_diagonal(sub)
    renew_run(sub.run, sub.settings, False)
    sets.subproblem, sets.columns = sub, columns


@kernel
def _enter(work: Workspace, sub: Workspace, outside: float) -> None:
    """`outside` is the optimality of the columns that are left out."""
    columns, size, s = work.sets.columns, work.model.shape.size, progress(work.run)
    _pick(face_of(work)[L1], columns, face_of(sub)[L1], size)
    _pick(face_of(work)[BEST], columns, face_of(sub)[BEST], size)
    _pick(work.run.best_x, columns, sub.run.best_x, size)
    sub.sets.is_complete = _ROUGH * outside <= _FINER * s.target
    sub.plan.credit, sub.solve_number = work.plan.credit, work.solve_number
    sub.show_at = work.show_at
    open_proof(sub)
    take_counts(sub.run, s.nit, s.nfev - 1, s.max_iter)
    recall_best(sub)
    start_over(sub.run, larger(_FINER * s.target, _ROUGH * outside))
    observe_first(sub, points(work.run).best_slot, sub.model.totals)
    choose_evaluator(sub)


@kernel
def _wanted_size(shape: Shape, scores: Array, kept: int, old_size: int) -> int:
    """A new set costs about two passes, so it is not made timidly."""
    violators = count_above(scores, 0.0)
    ample = smaller(shape.rows, shape.columns) // _AMPLE
    ample = larger(ample, _GROWTH * kept) if kept > _SATURATED * old_size else ample
    return larger(set_size(kept), smaller(violators, ample))


@kernel
def _suits_one_gram(work: Workspace) -> bool:
    """Whether the Gram matrix of all the columns spares a path its passes."""
    p, shape = work.plan, work.model.shape
    if not (p.quadratic and p.solves > 1 and shape.rows > shape.columns):
        return work.expansion.is_used
    price_face_model(work, shape.columns)
    return work.expansion.is_used or is_cheap(p, cost_of(p.face), EXACT_PASSES / 2)


@glue
def enters_set(work: Workspace) -> bool:
    """The last one, if it still serves. False if none is worth gathering."""
    shape, sets = work.model.shape, work.sets
    outside = violation_outside(work, sets.columns) if sets.columns.size else math.inf
    sets.stays_whole = _suits_one_gram(work)
    if outside > _FINER * progress(work.run).target and not sets.stays_whole:
        scores = empty(shape.size, work.scratch)
        index_map = integer_zeros(shape.columns + 1, work.scratch)
        kept = score_columns(work, True, scores)
        wanted = _wanted_size(shape, scores, kept, sets.columns.size - 1)
        is_worthwhile = _can_gather(shape, wanted) and number_best(scores, wanted, index_map) > 0
        sets.stays_whole = not is_worthwhile
        if not sets.stays_whole:
            _open_set(work, index_map)
            outside = violation_outside(work, sets.columns)
    if not sets.stays_whole:
        _enter(work, sets.subproblem, outside)
    return not sets.stays_whole


@kernel
def is_last_set(sub: Workspace) -> bool:
    x, shape, support = sub.run.best_x, sub.model.shape, 0
    for j in range(x.size):
        support += at(x, j) != 0.0
    return sub.sets.is_complete and support <= _ROOMY * shape.columns * shape.outputs


@kernel
def _scatter(source: Array, columns: Array, out: Array, size: int) -> None:
    fill(out, 0.0)
    for k in range(out.size // size):
        for i in range(columns.size):
            put(out, k * size + at(columns, i), at(source, k * padded(columns.size) + i))


@glue
def leave_set(work: Workspace) -> None:
    """A set that could get no further ends the whole run too, unless other columns may help."""
    run, sub, columns, p = work.run, work.sets.subproblem, work.sets.columns, work.plan
    own, slot, before = progress(sub.run), points(sub.run).best_slot, points(run).best_optimality
    _scatter(sub.run.best_x, columns, run.x, work.model.shape.size)
    take_counts(run, own.nit, own.nfev, own.max_iter)
    p.spent, p.credit, work.show_at = p.spent + sub.plan.spent, sub.plan.credit, sub.show_at
    work.proof.target = smaller(work.proof.target, sub.proof.target)
    if p.quadratic:  # its run keeps no predictions
        evaluate(sub.model.data, sub.run.best_x, NO_SLOT, slot, (run.x[:0], work.model.totals))
    measure_from_predictions(work, slot, sub.sets.is_complete)
    start_over(run, progress(run).target)
    use_slot(run, slot)
    take_in(work, work.model.totals)
    note_return(work)
    optimality = points(run).best_optimality
    has_gained = own.status == CONVERGED and optimality < _FINER * before
    is_stuck = progress(run).status == RUNNING and not has_gained
    if is_stuck and violation_outside(work, columns) <= _FINER * optimality:
        end_run(run, ROUNDING if own.status == CONVERGED else own.status)
