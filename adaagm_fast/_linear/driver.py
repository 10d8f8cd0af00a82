"""The one driver of linear solves: from a problem and its penalties to the answers."""

from __future__ import annotations

import math

from adaagm_fast._compile.allocation import empty, zeros
from adaagm_fast._compile.clock import DEADLINE, NEXT_LOOK, Clock, seconds
from adaagm_fast._compile.jit import glue, kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.regions import Region, clear, mark_of, release, with_region
from adaagm_fast._compile.shelf import put_back
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.vectors import smaller
from adaagm_fast._compile.views import frozen, replaced
from adaagm_fast._linear.answers import Answer, answer_in, answer_size, write_answer
from adaagm_fast._linear.batches import batch_size, pays_for_factor, solves_apart, starts_by_output
from adaagm_fast._linear.kept import Kept, begin_solve, new_kept, retarget, take_kept
from adaagm_fast._linear.null_model import SOUND, UNDERFLOW, Fault
from adaagm_fast._linear.path import follows
from adaagm_fast._linear.reduction import expands_answer, factors_products, square_problem
from adaagm_fast._linear.solve import solve
from adaagm_fast._linear.start import load_penalty, open_workspace, prepare
from adaagm_fast._losses.registry import couples_outputs
from adaagm_fast._metrics.row_space import add_up_rows, has_own_penalty
from adaagm_fast._model.metric import new_gram
from adaagm_fast._model.problem import Problem, Request, batch_of
from adaagm_fast._model.workspace import Workspace, face_of, is_constrained
from adaagm_fast._penalties.penalty import is_confined, is_coupled_column, next_edge


@kernel
def _centre_classes(work: Workspace) -> None:
    """Where nothing else settles the classes' sum, it is 0 as it is without constraints."""
    shape, x, shift = work.model.shape, work.run.best_x, work.model.origin.shift
    for column in range(shape.columns + 1):
        below = next_edge(face_of(work), column, 0.0, -1.0)
        is_open = next_edge(face_of(work), column, 0.0, 1.0) == -below == math.inf
        is_open &= not is_coupled_column(work.model.penalty, column)
        if is_open and not is_confined(work.model.penalty, column, True):
            mean = 0.0
            for j in range(column, x.size, shape.size):
                mean += x[j] / shape.outputs
            for j in range(x.size if column == shape.columns else 0):  # the user's intercepts
                mean -= shift[j % shape.size] * x[j] / shape.outputs
            for j in range(column, x.size, shape.size):
                x[j] -= mean


@kernel
def _solve_and_answer(work: Workspace, answer: Answer, first: int, repeated: int) -> None:
    solve(work)
    if is_constrained(work) and couples_outputs(work.model.shape.loss):
        _centre_classes(work)
    write_answer(work, answer, first, repeated)
    clear(work.scratch)


@inlined
def _start_clock(clock: Clock, request: Request, i: int) -> None:
    is_later = i > 0 and request.max_time < math.inf
    clock[DEADLINE] = (seconds() if is_later else request.began) + request.max_time


@glue
def _solves_in_row_space(
    memory: Region, problem: Problem, request: Request, clock: Clock, answer: Answer, i: int
) -> bool:
    """A wide matrix with many targets. One of them serves to check it and weigh its columns."""
    work = open_workspace(memory, batch_of(problem, 0, 1), request, new_gram(memory), clock)
    rows = problem.shape.rows
    load_penalty(work, request, i)
    if prepare(work)[0] != SOUND or not has_own_penalty(work):
        return False
    lower = zeros((rows, rows), memory)
    if not (add_up_rows(work, lower[0][:0], False, work.gram) and factors_products(work, lower)):
        return False
    ones = empty((1, 1), memory)
    table = empty((1, answer_size(rows, problem.shape.outputs)), memory)
    ones[0, 0], unit = 1.0, replaced(request, l2=frozen(ones), x0=request.x0[:0])
    unit = replaced(unit, max_time=clock[DEADLINE], began=0.0, next_look=clock[NEXT_LOOK])
    unit = replaced(unit, shelf=request.shelf[:0])
    if drive(memory, square_problem(work, problem, lower), unit, table)[0] != SOUND:
        return False
    return expands_answer(work, lower, answer_in(table[0], rows, problem.shape.outputs), answer)


@glue
def _solve_in_batches(
    kept: Kept, problem: Problem, given: Request, answer: Answer, i: int
) -> Fault:
    outputs, count = problem.shape.outputs, batch_size(problem.shape)
    request, uses = replaced(given, x0=given.x0[:0]), 2 * (outputs // count + 1)
    for done in range(0, outputs, count):
        first = smaller(done, outputs - count)
        batch = batch_of(problem, first, count)
        if done:
            fault = retarget(kept.work, batch, request, i, uses)
        else:
            fault = begin_solve(kept, batch, request, i, uses)
        if fault[0] >= UNDERFLOW:
            return fault
        kept.solves += 1
        _solve_and_answer(kept.work, answer, first, done - first)
    return SOUND, 0


@kernel
def _solve_each(
    kept: Kept, problem: Problem, request: Request, answers: Array, first: int, outputs: int
) -> Fault:
    """The problem has the answers' outputs from `first` on."""
    shape, solves, clock, may_follow = problem.shape, len(answers), kept.clock, False
    clock[NEXT_LOOK] = request.next_look
    for i in range(solves):
        _start_clock(clock, request, i)
        answer = answer_in(answers[i], shape.columns, outputs)
        if not (may_follow and follows(kept.work, request, i)):
            has_many, may_follow = (
                shape.outputs > 1 and pays_for_factor(problem, request, solves),
                False,
            )
            if has_many and shape.rows < shape.columns:
                mark = mark_of(kept.memory)
                is_solved = _solves_in_row_space(kept.memory, problem, request, clock, answer, i)
                release(kept.memory, mark)
                if is_solved:
                    continue
            elif has_many and batch_size(shape) < shape.outputs:
                fault = _solve_in_batches(kept, problem, request, answer, i)
                if fault[0] >= UNDERFLOW:
                    return fault
                continue
            fault = begin_solve(kept, problem, request, i, solves - i)
            if fault[0] >= UNDERFLOW:
                return fault
        kept.solves, may_follow = kept.solves + 1, True
        _solve_and_answer(kept.work, answer, first, 0)
    return SOUND, 0


@glue
def _solve_apart(
    kept: Kept, problem: Problem, request: Request, answers: Array, starts: Array
) -> Fault:
    outputs, intercepts, fault = problem.shape.outputs, request.x0_intercepts, (SOUND, 0)
    # Along a path each solve starts a clock for every output, so they share its time.
    if len(answers) > 1 and request.max_time < math.inf:
        request = replaced(request, max_time=request.max_time / outputs)
    for k in range(outputs):
        own = intercepts[k : k + 1] if intercepts.size > 1 else intercepts
        start = replaced(request, x0=frozen(starts[k]), x0_intercepts=own)
        if k and len(answers) > 1:
            start = replaced(start, began=seconds())
        fault = _solve_each(kept, batch_of(problem, k, 1), start, answers, k, outputs)
        if fault[0] != SOUND:
            break
    return fault


@kernel
def drive(memory: Region, problem: Problem, request: Request, answers: Array) -> Fault:
    """Fill a row of `answers` for each penalty. Returns SOUND, or a fault and its column."""
    outputs, is_apart = problem.shape.outputs, solves_apart(problem, request)
    starts = starts_by_output(request.x0, outputs, memory) if is_apart else empty((0, 0), memory)
    kept = take_kept(request.shelf, memory) if request.shelf.size else new_kept(memory)
    if is_apart:
        fault = _solve_apart(kept, problem, request, answers, starts)
    else:
        fault = _solve_each(kept, problem, request, answers, 0, outputs)
    if request.shelf.size and fault[0] == SOUND:
        put_back(request.shelf, memory)
    return fault


drive_in_region = with_region(drive)
