"""Beginning a solve with whatever the earlier ones on the same matrix have left valid.

A sparse factor's pattern always is, and a Gram matrix for as long as the weights stay. Least
squares keeps its whole workspace, with the factor, unless bounds or an L1 penalty come or go.
"""

from __future__ import annotations

from adaagm_fast._compile.allocation import empty, new
from adaagm_fast._compile.clock import Clock
from adaagm_fast._compile.heap import CACHE_LINE
from adaagm_fast._compile.jit import glue, kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.regions import Mark, Region, mark_of, new_region, release
from adaagm_fast._compile.shelf import take_region
from adaagm_fast._compile.simd import Array, at
from adaagm_fast._compile.structs import Pointer, ShortIndices, Struct, struct_at
from adaagm_fast._compile.vectors import copy, larger
from adaagm_fast._linear.null_model import UNDERFLOW, Fault, fit_null, inspect, refer_to_null
from adaagm_fast._linear.start import (
    begin,
    load_penalty,
    open_workspace,
    prepare,
    settings_for,
    start_run,
)
from adaagm_fast._method.state import progress
from adaagm_fast._method.status import CONVERGED
from adaagm_fast._metrics.diagonal import reset_diagonal
from adaagm_fast._metrics.gram_matrix import clear_gram
from adaagm_fast._metrics.offers import offer_factor
from adaagm_fast._metrics.plan import note_next_solve, note_penalty
from adaagm_fast._metrics.rebuild import refactor, use_factor
from adaagm_fast._metrics.row_space import rescales_rows
from adaagm_fast._model.evaluation import expand_at_null
from adaagm_fast._model.metric import DIAGONAL, FACTOR, Gram, new_gram
from adaagm_fast._model.problem import Problem, Request, l2_of, load_targets, strength_of
from adaagm_fast._model.workspace import Workspace, is_constrained
from adaagm_fast._penalties.penalty import is_separable

_EXPECTED = 4  # more solves for each one so far: who has come back is likely to come again


class Kept(Struct):
    memory: Pointer[Region]
    mark: Mark  # the workspace lies above it
    lasting: Pointer[Region]
    clock: Clock
    gram: Pointer[Gram]
    pattern: ShortIndices
    work: Pointer[Workspace]
    solves: int  # that have begun, so 0 if there is no workspace


@kernel
def new_kept(memory: Region) -> Kept:
    """It is the first thing that it takes from the region."""
    kept = new(Kept, memory)
    kept.memory, kept.lasting = memory, new_region(memory, CACHE_LINE)
    kept.clock, kept.gram = empty(2, memory), new_gram(memory)
    kept.mark = mark_of(memory)
    return kept


@kernel
def take_kept(shelf: Array, memory: Region) -> Kept:
    region = take_region(shelf, memory)
    return new_kept(region) if region.cursor == region.start else struct_at(Kept, region.start)


@kernel
def _has_same_weights(work: Workspace, problem: Problem) -> bool:
    old = work.model.data.rows.weight
    is_same = (old.size > 0) == (problem.weight.size > 0)
    for row in range(problem.weight.size if is_same else 0):
        is_same &= at(old, row) == at(problem.weight, row)
    return is_same


@inlined
def _has_same_hessian(work: Workspace, request: Request, i: int) -> bool:
    """Of the penalty."""
    penalty, given = work.model.penalty, l2_of(request, i)
    is_same = is_separable(penalty) or penalty.strength[0] == strength_of(request, i)
    for j in range(work.model.shape.columns):
        is_same &= at(penalty.l2, j) == at(given, j if given.size > 1 else 0)
    return is_same


@kernel
def _suits(work: Workspace, problem: Problem, request: Request, i: int) -> bool:
    shape, old, new = work.model.shape, work.settings, settings_for(request)
    is_alike = shape.outputs == problem.shape.outputs and is_constrained(work) != request.is_smooth
    is_free = old.restart and old.precondition and new.restart and new.precondition
    is_tall = shape.rows >= shape.columns  # or else the penalty decides on the kind of metric
    is_sound = progress(work.run).status == CONVERGED
    return is_alike and is_free and is_sound and (is_tall or _has_same_hessian(work, request, i))


@kernel
def retarget(work: Workspace, problem: Problem, request: Request, i: int, solves: int) -> Fault:
    """Begin on other targets, penalties and bounds, in the same metric."""
    p, is_same = work.plan, _has_same_hessian(work, request, i)
    work.settings, work.watcher, work.show_at = settings_for(request), request.watcher, 0.0
    load_targets(problem, work.model.origin, True, work.model.data.rows)
    load_penalty(work, request, i)
    fit_null(work, True)
    fault = inspect(work)
    if fault[0] >= UNDERFLOW:
        return fault
    refer_to_null(work)
    note_penalty(work)
    note_next_solve(work, solves)
    if p.general.kind == FACTOR and p.general.rows < problem.shape.rows:
        offer_factor(work, problem.shape.columns + 1)  # all the rows may pay by now
    if not is_same:
        reset_diagonal(work)
    work.sets.columns, work.sets.stays_whole = work.sets.columns[:0], False
    if work.expansion.is_set:
        expand_at_null(work)
    start_run(work, request.x0, request.x0_intercepts)
    if not is_same:
        refactor(work)
    elif p.kind != DIAGONAL:
        use_factor(work, 0)
    return fault


@inlined
def _reopen(kept: Kept, problem: Problem, request: Request, i: int, solves: int) -> Fault:
    release(kept.memory, kept.mark)
    kept.work = work = open_workspace(kept.memory, problem, request, kept.gram, kept.clock)
    work.lasting, work.pattern = kept.lasting, kept.pattern
    load_penalty(work, request, i)
    fault = prepare(work)
    if fault[0] < UNDERFLOW:
        if work.gram.of_rows:
            _check_row_products(work)
        begin(work, request.x0, request.x0_intercepts, solves)
    return fault


@glue
def _check_row_products(work: Workspace) -> None:
    """They hold the penalty, and a sparse matrix's shift, which follows the curvature."""
    copy(work.null.diagonal.scale, work.diagonal.scale)
    if work.model.shape.sparse or is_constrained(work) or not rescales_rows(work):
        clear_gram(work.gram)


@inlined
def begin_solve(kept: Kept, problem: Problem, request: Request, i: int, solves: int) -> Fault:
    """Leave `kept.work` at its first point, unless `inspect` finds a fault.

    `solves` counts those of this call that may use its metric. A path's later ones begin afresh.
    """
    if kept.solves:
        work, is_valid = kept.work, _has_same_weights(kept.work, problem)
        kept.pattern = work.pattern
        if is_valid and work.plan.quadratic and i == 0:
            solves = larger(solves, _EXPECTED * kept.solves)
            if _suits(work, problem, request, i):
                return retarget(work, problem, request, i, solves)
        if not (is_valid and (work.plan.quadratic or kept.gram.of_rows)):
            clear_gram(kept.gram)
    return _reopen(kept, problem, request, i, solves)
