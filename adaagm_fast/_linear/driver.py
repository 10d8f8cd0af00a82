"""Solves that run from problem to answer without a return to Python."""

from __future__ import annotations

import math
from typing import NamedTuple

from adaagm_fast._compile.clock import seconds
from adaagm_fast._compile.jit import glue
from adaagm_fast._compile.simd import Array
from adaagm_fast._linear.answers import NIT, Answers, write_answer
from adaagm_fast._linear.null_model import UNDERFLOW
from adaagm_fast._linear.path import carry_over, follow, may_follow, new_trail
from adaagm_fast._linear.rebuild import Metrics
from adaagm_fast._linear.solve import advance, has_ended
from adaagm_fast._linear.start import Solve, Start, begin, prepare
from adaagm_fast._method.epochs import interrupt
from adaagm_fast._method.parameters import Settings
from adaagm_fast._method.state import progress
from adaagm_fast._method.status import MAX_ITER, MAX_TIME, RUNNING
from adaagm_fast._method.stopping import end_run, limit_iterations
from adaagm_fast._model.model import new_model, set_penalty
from adaagm_fast._model.problem import Problem, choose_origin


class Request(NamedTuple):
    settings: Settings
    penalties: Array  # (solves, columns)
    given: tuple[Array, Array]  # the start's coefficients and intercepts; empty if there is none
    max_time: float  # for each solve
    iterations: int  # for each solve


@glue
def _complete(solve: Solve, request: Request, deadline: float) -> Metrics:
    """Run to the end, or until the request's iterations are spent."""
    search, metrics, late = solve.search, solve.metrics, False
    s = progress(search.run)
    limit_iterations(search.run, request.iterations)
    while not has_ended(search):
        if not late and s.status == RUNNING and deadline < math.inf and seconds() >= deadline:
            interrupt(search.run, search.norm)
            late = True
        else:
            metrics = advance(solve.model, search, metrics, deadline, deadline)
    if late and s.status == MAX_ITER:
        end_run(search.run, MAX_TIME)
    return metrics


@glue
def _go_along(
    start: Start, solve: Solve, metrics: Metrics, request: Request, answers: Answers, i: int
) -> int:
    """Follow the penalties from number i for as long as one solve can start from the last."""
    trail, last = new_trail(start.model.shape), Solve(solve.model, solve.search, metrics)
    while i < len(request.penalties) and may_follow(last, request.penalties[i]):
        deadline, onward = seconds() + request.max_time, carry_over(start, request.penalties[i])
        if onward.fault >= UNDERFLOW:
            break
        own = follow(onward, request.settings, last, trail)
        last = Solve(own.model, own.search, _complete(own, request, deadline))
        write_answer(answers, i, own.model, own.search)
        i += 1
    return i


@glue
def solve_whole(problem: Problem, request: Request, answers: Answers) -> bool:
    """Solve for each penalty. False if the data shows a fault, or a solve needs more iterations."""
    settings, solves, i = request.settings, len(request.penalties), 0
    while i < solves:
        deadline = seconds() + request.max_time
        model = new_model(problem, choose_origin(problem, settings.precondition))
        set_penalty(request.penalties[i], model.l2)
        start = prepare(model)
        if start.fault >= UNDERFLOW:
            return False
        solve = begin(start, settings, request.given, solves - i)
        metrics = _complete(solve, request, deadline)
        write_answer(answers, i, solve.model, solve.search)
        i = _go_along(start, solve, metrics, request, answers, i + 1) if i + 1 < solves else solves
    for k in range(solves):
        if request.iterations <= answers.outcomes[k, NIT] < settings.max_iter:
            return False
    return True
