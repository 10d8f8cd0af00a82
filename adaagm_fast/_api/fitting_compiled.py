"""A compiled caller's solve, from its arguments to its result.

Nothing raises until all memory is given back, because an exception in compiled code frees none.
"""

from __future__ import annotations

import math
from typing import Any

from adaagm_fast._api.inputs_compiled import Given, accept, as_problem, as_start, read_inputs
from adaagm_fast._api.matrices_compiled import read_matrix
from adaagm_fast._api.options import as_options
from adaagm_fast._api.options_compiled import compiled_options
from adaagm_fast._api.refusals import Call, refuse
from adaagm_fast._api.results import Solution
from adaagm_fast._compile.allocation import empty
from adaagm_fast._compile.clock import seconds
from adaagm_fast._compile.jit import allocating_kernel
from adaagm_fast._compile.simd import as_rows
from adaagm_fast._kernels.matrix import Matrix
from adaagm_fast._linear.answers import (
    FUN,
    NFEV,
    NIT,
    OPTIMALITY,
    STATUS,
    new_answers,
)
from adaagm_fast._linear.driver import Request, solve_whole
from adaagm_fast._losses.registry import HUBER, LOGISTIC
from adaagm_fast._method.parameters import Settings
from adaagm_fast._method.status import BAD_INPUT, CONVERGED

# Annotated with its own name, a result would be given the type of the `Solution` passed as x0.
Answer = Solution
_DEFAULT_SETTINGS = as_options().settings


@allocating_kernel
def _refused(columns: int, outputs: int) -> Solution:
    """NaN in the usual shapes, so that code which stores the result goes on."""
    x, intercepts, delta = empty((columns, outputs)), empty(outputs), empty(outputs)
    for k in range(outputs):
        intercepts[k] = delta[k] = math.nan
        for j in range(columns):
            x[j, k] = math.nan
    return Solution(x, intercepts, math.nan, math.nan, False, BAD_INPUT, 0, 0, delta)


@allocating_kernel
def _solve(matrix: Matrix, loss: int, given: Given, options: tuple[Settings, float]) -> Solution:
    """All the heavy code hangs from here, and is compiled once for each format of matrix."""
    settings, deadline = options
    problem = as_problem(matrix, loss, given)
    given_start = as_start(given, matrix.columns)
    penalties = as_rows(problem.l2, 1)
    request = Request(settings, penalties, given_start, deadline - seconds(), settings.max_iter)
    answers = new_answers(1, matrix.columns, problem.outputs)
    if not solve_whole(problem, request, answers):
        return _refused(matrix.columns, problem.outputs)
    outcome, delta = answers.outcomes[0], answers.thresholds[0]
    for k in range(0 if loss == HUBER else problem.outputs):
        delta[k] = math.nan
    status = int(outcome[STATUS])
    return Solution(
        answers.coefficients[0],
        answers.intercepts[0],
        outcome[FUN],
        outcome[OPTIMALITY],
        status == CONVERGED,
        status,
        int(outcome[NIT]),
        int(outcome[NFEV]),
        delta,
    )


@allocating_kernel
def _read_options(options: tuple[Any, ...]) -> tuple[Settings, float]:
    """The settings and the deadline, which is NaN if an option is refused."""
    try:
        return compiled_options(*options)
    except Exception:
        return _DEFAULT_SETTINGS, math.nan


@allocating_kernel
def _attempt(call: Call) -> Answer:
    options, matrix = _read_options(call.options), read_matrix(call.A)
    given, loss = read_inputs(call.target, call.terms, call.x0), call.loss
    if options[1] >= 0.0 and matrix.rows and accept(given, loss, matrix.rows, matrix.columns):
        return _solve(matrix, loss, given, options)
    return _refused(matrix.columns, 1 if loss == LOGISTIC else len(given.target.values))


@allocating_kernel
def fit_matrix(call: Call) -> Answer:
    """With a column of `x`, an intercept and a threshold for each output."""
    solution = _attempt(call)
    if solution.nfev:
        return solution
    columns, outputs = solution.x.shape
    refuse(call)
    return _refused(columns, outputs)


@allocating_kernel
def fit_vector(call: Call) -> Answer:
    solution: Any = fit_matrix(call)
    x, intercepts, fun, optimality, success, status, nit, nfev, delta = solution
    return Solution(x.ravel(), intercepts[0], fun, optimality, success, status, nit, nfev, delta[0])
