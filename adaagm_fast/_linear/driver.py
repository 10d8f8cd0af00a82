"""The one driver of linear solves: from a problem and its penalties to the answers.

It runs compiled, with a `Problem` as its data, for compiled callers and for Python's small
problems. Otherwise it runs as plain Python, with a source as its data. Either way it works in
slices of time, and between them lets a watcher look in.
"""

from __future__ import annotations

import math
import time
from typing import Any, NamedTuple

import numpy as np

from adaagm_fast._compile.clock import seconds
from adaagm_fast._compile.interpreter import check_signals, compiled_as
from adaagm_fast._compile.jit import glue, inlined_as, kernel, portable
from adaagm_fast._compile.linking import inlined, raise_pending_error
from adaagm_fast._compile.simd import Array
from adaagm_fast._kernels.any_matrix import AnyMatrix
from adaagm_fast._linear.answers import Answers, write_answer
from adaagm_fast._linear.normal_equations import MANY_TARGETS, solve_normal_equations
from adaagm_fast._linear.null_model import SOUND, UNDERFLOW
from adaagm_fast._linear.path import carry_over, follow, may_follow, new_trail
from adaagm_fast._linear.reduction import start_in_row_space, wants_reduction
from adaagm_fast._linear.solve import advance, has_ended
from adaagm_fast._linear.start import Solve, Start, begin, prepare
from adaagm_fast._method.epochs import interrupt
from adaagm_fast._method.parameters import Constants, Settings
from adaagm_fast._method.state import progress
from adaagm_fast._method.status import MAX_ITER, MAX_TIME, RUNNING
from adaagm_fast._method.stopping import end_run
from adaagm_fast._metrics.rebuild import Metrics
from adaagm_fast._model.model import IN_MEMORY, Model, new_model, set_penalty
from adaagm_fast._model.problem import Problem, choose_origin

SLICE = 0.05  # seconds: Ctrl-C feels instant, and the looks cost nothing


class Request(NamedTuple):
    settings: Settings
    penalties: Array  # (solves, columns)
    given: tuple[Array, Array]  # the start's coefficients and intercepts; empty if there is none
    max_time: float  # for each solve
    began: float  # the first solve's clock, which also counts the checks of the arguments
    watched: bool  # every iterate is to be shown, so none is made in other variables


@compiled_as(seconds)
def now() -> float:
    return time.monotonic()


@glue
def _problem_model(problem: Problem, own_units: bool) -> Model:
    return new_model(problem, choose_origin(problem, own_units))


@compiled_as(_problem_model)
def fresh_model(source: Any, own_units: bool) -> Model:
    return source.model(own_units)


@compiled_as(glue(solve_normal_equations))
def _solves_at_once(source: Any, *arguments: Any) -> bool:
    return source.shape.access == IN_MEMORY and solve_normal_equations(source.problem, *arguments)


def _look_for_signals(next_look: Array, solve: Solve, i: int) -> float:
    """Compiled code's watcher is an array of one time, which is infinite if Ctrl-C must wait."""
    if next_look[0] < math.inf and seconds() >= next_look[0]:
        next_look[0] = math.nan if check_signals() else seconds() + SLICE
    return next_look[0]


@inlined_as(_look_for_signals)
def look_in(watcher: Any, solve: Any, i: int) -> float:
    """Show the watcher solve number i. It returns when to look again, or NaN to give up."""
    return watcher(solve, i)


@portable
def _complete(solve: Solve, request: Request, i: int, deadline: float, watcher: Any) -> Metrics:
    search, metrics, late = solve.search, solve.metrics, False
    s, until = progress(search.run), look_in(watcher, solve, i)
    while not (math.isnan(until) or has_ended(search)):
        if not late and s.status == RUNNING and deadline < math.inf and now() >= deadline:
            interrupt(search.run, search.norm)
            late = True
        elif not request.watched and wants_reduction(search, solve.model.shape):
            start_in_row_space(solve.model, search, metrics, request.settings, deadline)
        else:
            until = until if until < deadline else deadline
            metrics = advance(solve.model, search, metrics, until, deadline)
        until = look_in(watcher, solve, i)
    if late and s.status == MAX_ITER:
        end_run(search.run, MAX_TIME)
    return metrics


@portable
def _follow_on(
    start: Start, last: Solve, request: Request, answers: Answers, i: int, watcher: Any
) -> int:
    """Go on from penalty i while each solve can start from the last. Returns the next to solve."""
    trail, solves = new_trail(start.model.shape), len(request.penalties)
    while i < solves and has_ended(last.search) and may_follow(last, request.penalties[i]):
        deadline, onward = now() + request.max_time, carry_over(start, request.penalties[i])
        if onward.fault >= UNDERFLOW:
            break
        solve = follow(onward, request.settings, last, trail)
        last = Solve(solve.model, solve.search, _complete(solve, request, i, deadline, watcher))
        write_answer(answers, i, solve.model, solve.search)
        i += 1
    return i if has_ended(last.search) else solves


@portable
def drive(data: Any, request: Request, answers: Answers, watcher: Any) -> tuple[int, int]:
    """Solve for each penalty. Returns SOUND, or the fault in the data and its column."""
    settings, solves, i = request.settings, len(request.penalties), 0
    while i < solves:
        deadline = (now() if i else request.began) + request.max_time
        has_many = answers.intercepts.shape[1] >= MANY_TARGETS and not request.watched
        if has_many and _solves_at_once(data, settings, request.penalties[i], answers, i, deadline):
            i += 1
            continue
        model = fresh_model(data, settings.precondition)
        set_penalty(request.penalties[i], model.l2)
        start = prepare(model)
        if start.fault >= UNDERFLOW:
            return start.fault, start.column
        solve = begin(start, settings, request.given, solves - i)
        metrics = _complete(solve, request, i, deadline, watcher)
        write_answer(answers, i, solve.model, solve.search)
        i += 1
        if i < solves:
            last = Solve(solve.model, solve.search, metrics)
            i = _follow_on(start, last, request, answers, i, watcher)
    return SOUND, 0


def as_parts(problem: Problem, request: Request, answers: Answers) -> tuple[Any, ...]:
    """Numba types plain tuples much faster than named ones."""
    s = request.settings
    return problem.matrix[:], problem[1:], s.constants[:], s[:-1], request[1:], answers[:]


@inlined
def from_parts(parts: tuple[Any, ...]) -> tuple[Problem, Request, Answers]:
    matrix, problem_rest, constants, settings_rest, request_rest, answers = parts
    problem = Problem(*((AnyMatrix(*matrix),) + problem_rest))  # noqa: RUF005
    settings = Settings(*(settings_rest + (Constants(*constants),)))  # noqa: RUF005
    return problem, Request(*((settings,) + request_rest)), Answers(*answers)  # noqa: RUF005


@kernel
def _drive_from_parts(parts: tuple[Any, ...], next_look: Array) -> tuple[int, int]:
    """It holds no memory, so Ctrl-C can be raised here."""
    problem, request, answers = from_parts(parts)
    fault = drive(problem, request, answers, next_look)
    if math.isnan(next_look[0]):
        raise_pending_error()
    return fault


def drive_compiled(problem: Problem, request: Request, answers: Answers) -> tuple[int, int]:
    """`drive` in one call from Python."""
    return _drive_from_parts(as_parts(problem, request, answers), np.array([request.began + SLICE]))
