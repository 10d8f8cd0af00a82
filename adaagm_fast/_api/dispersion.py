"""Solves that estimate the negative binomial's dispersion as well, in rounds.

Compiled callers have their rows in memory. Python's may have them in any source, and may watch.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from adaagm_fast._api.result import MESSAGES, Result
from adaagm_fast._compile.allocation import empty, zeros
from adaagm_fast._compile.jit import glue, kernel
from adaagm_fast._compile.regions import Region, mark_of, release
from adaagm_fast._compile.simd import Array, as_rows, at, padded, put
from adaagm_fast._compile.vectors import larger
from adaagm_fast._compile.views import frozen, replaced
from adaagm_fast._inference.dispersion import MOST_ROUNDS, has_settled, likeliest_dispersion
from adaagm_fast._kernels.matrix import predict
from adaagm_fast._linear.answers import NFEV, NIT, STATUS, answer_in
from adaagm_fast._linear.driver import drive
from adaagm_fast._linear.null_model import SOUND
from adaagm_fast._losses.negative_binomial import LEAST_DISPERSION
from adaagm_fast._losses.registry import takes_dispersion
from adaagm_fast._method.status import CONVERGED, MAX_ITER, ROUNDING, Status
from adaagm_fast._model.problem import Problem, Request
from adaagm_fast._sources.dispatch import open_source
from adaagm_fast._sources.source import Source
from adaagm_fast._validation.arguments import Options, to_point
from adaagm_fast._validation.arrays import read_only
from adaagm_fast._validation.rules import settings_of


@kernel
def _dispersion_at(memory: Region, problem: Problem, x: Array, start: float) -> float:
    rows = problem.shape.rows
    matrix, z = replaced(problem.matrix, shift=zeros(x.size, memory)), empty(padded(rows), memory)
    predict(matrix, 0, rows, x, z)
    for row in range(problem.offset.size):
        put(z, row, at(z, row) + at(problem.offset, row))
    return likeliest_dispersion(problem.target, problem.weight, z, start)


@glue
def drive_in_rounds(memory: Region, problem: Problem, request: Request, row: Array) -> bool:
    """As `drive`, for one answer. The rounds share `max_iter` and the clock."""
    columns, budget = problem.shape.columns, request.settings.max_iter
    outcome, x = answer_in(row, columns, 1).outcome, zeros(problem.shape.size, memory)
    dispersion, last_change, nit, nfev = 0.0, math.inf, 0.0, 0.0
    for _ in range(MOST_ROUNDS):
        own = replaced(problem, parameter=larger(dispersion, LEAST_DISPERSION))
        mark = mark_of(memory)
        if drive(memory, own, request, as_rows(row, 1))[0] != SOUND:
            return False
        outcome[NIT] = nit = nit + outcome[NIT]
        outcome[NFEV] = nfev = nfev + outcome[NFEV]
        if outcome[STATUS] != CONVERGED and outcome[STATUS] != ROUNDING:
            return True
        for j in range(columns + problem.shape.fit_intercept):
            x[j] = row[j]
        wanted = _dispersion_at(memory, problem, x, dispersion)
        release(memory, mark)
        change = abs(wanted - dispersion)
        if has_settled(wanted, change, last_change, request.settings.tol):
            return True
        dispersion, last_change = wanted, change
        settings = replaced(request.settings, max_iter=budget - int(nit))
        start, intercept = frozen(x[:columns]), frozen(x[columns : columns + 1])
        request = replaced(request, settings=settings, x0=start, x0_intercepts=intercept)
    outcome[STATUS] = MAX_ITER
    return True


def lacks_dispersion(source: Source) -> bool:
    return takes_dispersion(source.shape.loss) and source.given[3].dispersion is None


def with_dispersion(source: Source, dispersion: float) -> Source:
    A, y, loss, terms = source.arguments()
    changed = open_source(A, y, loss, terms._replace(dispersion=dispersion), "y")
    changed.shelf, changed.column_names = source.shelf, source.column_names
    return changed


def _continued(earlier: Result, result: Result) -> Result:
    result.update(nit=earlier.nit + result.nit, nfev=earlier.nfev + result.nfev)
    for name, values in earlier.get("history", {}).items():
        result.history[name] = np.concatenate([values[:-1], result.history[name]])
    return result


def solve_in_rounds(
    source: Source, start: float, options: Options, solve: Callable[[Source, Options], Result]
) -> Result:
    """The same for Python. `solve` takes the source with each dispersion from `start` on."""
    (_, y, _, terms), rows, settings = source.arguments(), source.shape.rows, settings_of(options)

    def by_row(values: object) -> Array:
        return read_only(np.broadcast_to(np.asarray(values, float).reshape(-1), rows).copy())

    y, offset = by_row(y), by_row(0.0 if terms.offset is None else terms.offset)
    weight = y[:0] if terms.sample_weight is None else by_row(terms.sample_weight)
    result = solve(with_dispersion(source, start) if start else source, options)
    last_change, z = math.inf, np.zeros(padded(rows))
    for _ in range(MOST_ROUNDS):
        if result.status not in (CONVERGED, ROUNDING):
            return result
        z[:rows] = source.multiply(result.x[:, None])[:, 0] + result.intercept + offset
        wanted = likeliest_dispersion(y, weight, z, result.dispersion)
        change = abs(wanted - result.dispersion)
        if has_settled(wanted, change, last_change, settings.tol):
            return result
        rest = options._replace(x0=to_point("x0", result), max_iter=settings.max_iter - result.nit)
        result = _continued(result, solve(with_dispersion(source, wanted), rest))
        last_change = change
    result.update(status=Status.MAX_ITER, success=False, message=MESSAGES[Status.MAX_ITER])
    return result
