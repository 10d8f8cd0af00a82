"""Driving a linear model's solves from Python, with their clock, callback and results."""

from __future__ import annotations

import math
from collections.abc import Iterator
from time import monotonic
from typing import Any

from adaagm_fast._api.monitor import Monitor
from adaagm_fast._api.problems import as_start, refuse_faults
from adaagm_fast._api.results import PROVED, UNAFFORDABLE, UNPROVED, Result, name_direction, report
from adaagm_fast._compile.simd import Array
from adaagm_fast._linear.answers import Answers, new_answers, write_answer
from adaagm_fast._linear.driver import Request, solve_whole
from adaagm_fast._linear.path import carry_over, follow, may_follow, new_trail, with_penalty
from adaagm_fast._linear.solve import advance, has_ended, user_point
from adaagm_fast._linear.start import Solve, begin, prepare
from adaagm_fast._losses.registry import CUSTOM, HUBER
from adaagm_fast._method.state import points
from adaagm_fast._method.status import NO_MINIMISER
from adaagm_fast._metrics.plan import brief_iterations
from adaagm_fast._model.model import user_value
from adaagm_fast._sources.memory import MemorySource, Source

_USUAL_ITERATIONS = 100  # enough for nearly every solve that is small enough to be factored


def _result(source: Source, answers: Answers, i: int, monitor: Monitor) -> Result:
    x, intercept, delta = answers.coefficients[i], answers.intercepts[i], answers.thresholds[i]
    if not source.is_matrix:
        x, intercept, delta = x.reshape(-1), intercept.item(), delta.item()
    extra: dict[str, Any] = {"delta": delta} if source.shape.loss == HUBER else {}
    if source.classes is not None:
        extra["classes"] = source.classes.copy()
    status, fun, optimality, nit, nfev, gap = answers.outcomes[i].tolist()
    outcome = int(status), fun, optimality, int(nit), int(nfev)
    intercept = intercept if source.shape.fit_intercept else 0.0
    said = PROVED if gap < math.inf else UNPROVED if source.shape.loss == CUSTOM else UNAFFORDABLE
    if status == NO_MINIMISER:
        extra["direction"] = name_direction(answers.separating[i], source.labels)
    return report(outcome, monitor, x, intercept, gap, said, **extra)


def _watch(source: Source, solve: Solve, monitor: Monitor) -> None:
    model, search, scale = solve.model, solve.search, 1.0
    if monitor.is_watching:
        values = search.outputs[points(search.run).old_slot]
        scale = user_value(model.origin, values) / values.sum() if values.sum() else 1.0

    def point(x: Array) -> Array:
        coefficients = user_point(model, x)[0]
        return coefficients if source.is_matrix else coefficients[:, 0]

    monitor.after_slice(search.run, search.norm, point, scale)


def _solve_in_slices(
    source: Source, penalties: Array, given: tuple[Array, Array], answers: Answers, monitor: Monitor
) -> Iterator[Result]:
    """Come back to Python often enough for Ctrl-C, the watchers, and data that is elsewhere."""
    settings, start, solve = monitor.options.settings, None, None
    trail = new_trail(source.shape)
    for i, l2 in enumerate(penalties):
        with Monitor(monitor.options) if i else monitor as monitor:
            if start and solve and may_follow(solve, l2):
                start = carry_over(start, l2)
                refuse_faults(source, start)
                solve = follow(start, settings, solve, trail)
            else:
                start = prepare(with_penalty(source.model(settings.precondition), l2))
                refuse_faults(source, start)
                solve = begin(start, settings, given, len(penalties) - i)
            _watch(source, solve, monitor)
            while not has_ended(solve.search):
                solve = solve._replace(metrics=advance(*solve, monitor.until(), monitor.deadline))
                _watch(source, solve, monitor)
        write_answer(answers, i, solve.model, solve.search)
        yield _result(source, answers, i, monitor)


def fit_path(source: Source, penalties: Array, x0: Any, monitor: Monitor) -> list[Result]:
    """A result for each row of `penalties`. Each solve starts where the last one ended."""
    shape, solves, options = source.shape, len(penalties), monitor.options
    given, answers = as_start(x0, source), new_answers(solves, shape.columns, shape.outputs)
    if type(source) is MemorySource and solves and not monitor.is_watching:
        # Small problems are over before Python could look in. One that is not starts again below.
        iterations = brief_iterations(shape, solves)
        if iterations >= _USUAL_ITERATIONS:
            max_time = monitor.deadline - monotonic() if solves == 1 else options.max_time
            request = Request(options.settings, penalties, given, max_time, iterations)
            if solve_whole(source.problem, request, answers):
                return [_result(source, answers, i, monitor) for i in range(solves)]
    return list(_solve_in_slices(source, penalties, given, answers, monitor))


def fit(source: Source, x0: Any, monitor: Monitor) -> Result:
    return fit_path(source, source.l2[None], x0, monitor)[0]
