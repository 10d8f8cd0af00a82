"""The one driver of linear solves: from a problem and its penalties to the answers."""

from __future__ import annotations

import math

from adaagm_fast._compile.allocation import empty, zeros
from adaagm_fast._compile.clock import DEADLINE, NEXT_LOOK, Clock, seconds
from adaagm_fast._compile.jit import glue, kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.regions import Region, clear, mark_of, release, with_region
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.vectors import smaller
from adaagm_fast._compile.views import frozen, replaced
from adaagm_fast._linear.answers import Answer, answer_in, answer_size, write_answer
from adaagm_fast._linear.batches import batch_size, pays_for_factor, retarget
from adaagm_fast._linear.null_model import SOUND, UNDERFLOW
from adaagm_fast._linear.path import follows
from adaagm_fast._linear.reduction import expands_answer, factors_products, square_problem
from adaagm_fast._linear.solve import solve
from adaagm_fast._linear.start import begin, load_penalty, open_workspace, prepare
from adaagm_fast._losses.registry import couples_outputs
from adaagm_fast._metrics.row_space import add_up_rows, has_own_penalty
from adaagm_fast._model.problem import Problem, Request, batch_of
from adaagm_fast._model.workspace import Workspace, face_of, is_constrained
from adaagm_fast._penalties.penalty import is_confined, next_edge


@kernel
def _centre_classes(work: Workspace) -> None:
    """Where nothing else settles the classes' sum, it is 0 as it is without constraints."""
    shape, x, shift = work.model.shape, work.run.best_x, work.model.origin.shift
    for column in range(shape.columns + 1):
        below = next_edge(face_of(work), column, 0.0, -1.0)
        is_open = next_edge(face_of(work), column, 0.0, 1.0) == -below == math.inf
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
    work, rows = open_workspace(memory, batch_of(problem, 0, 1), request, clock), problem.shape.rows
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
    if drive(memory, square_problem(work, problem, lower), unit, table)[0] != SOUND:
        return False
    return expands_answer(work, lower, answer_in(table[0], rows, problem.shape.outputs), answer)


@kernel
def drive(memory: Region, problem: Problem, request: Request, answers: Array) -> tuple[int, int]:
    """Fill a row of `answers` for each penalty. Returns SOUND, or a fault and its column."""
    shape, solves, i, clock = problem.shape, len(answers), 0, empty(2, memory)
    clock[NEXT_LOOK], mark = request.next_look, mark_of(memory)
    while i < solves:
        _start_clock(clock, request, i)
        answer, count = answer_in(answers[i], shape.columns, shape.outputs), shape.outputs
        if count > 1 and pays_for_factor(problem, request, solves):
            if shape.rows >= shape.columns:
                count = batch_size(shape)
            elif _solves_in_row_space(memory, problem, request, clock, answer, i):
                release(memory, mark)
                i += 1
                continue
            release(memory, mark)
        is_whole = count == shape.outputs
        own = problem if is_whole else batch_of(problem, 0, count)
        work = open_workspace(memory, own, request, clock)
        load_penalty(work, request, i)
        fault = prepare(work)
        if fault[0] >= UNDERFLOW:
            return fault
        x0 = request.x0[: request.x0.size * is_whole]
        uses = solves - i if is_whole else 2 * (shape.outputs // count + 1)
        begin(work, x0, request.x0_intercepts[: request.x0_intercepts.size * is_whole], uses)
        _solve_and_answer(work, answer, 0, 0)
        for done in range(count, shape.outputs, count):
            first = smaller(done, shape.outputs - count)
            fault = retarget(work, batch_of(problem, first, count))
            if fault[0] >= UNDERFLOW:
                return fault
            _solve_and_answer(work, answer, first, done - first)
        i += 1
        while is_whole and i < solves:
            _start_clock(clock, request, i)
            if not follows(work, request, i):
                break
            _solve_and_answer(work, answer_in(answers[i], shape.columns, shape.outputs), 0, 0)
            i += 1
        release(memory, mark)
    return SOUND, 0


drive_in_region = with_region(drive)
