"""Linear solves as Python asks for them: from a source and options, by the driver, to results."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from adaagm_fast._api.monitor import Monitor, is_watched
from adaagm_fast._api.progress import path_bar
from adaagm_fast._api.result import Result, name_direction, new_result
from adaagm_fast._compile.allocation import empty
from adaagm_fast._compile.jit import kernel, portable
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import Array
from adaagm_fast._constrained.driver import View, drive_constrained, drive_constrained_compiled
from adaagm_fast._constrained.start import Constraints
from adaagm_fast._linear.answers import STATUS, Answers, new_answers
from adaagm_fast._linear.driver import Request, drive, drive_compiled
from adaagm_fast._linear.solve import user_point
from adaagm_fast._linear.start import Solve
from adaagm_fast._losses.registry import CUSTOM, HUBER
from adaagm_fast._method.state import points
from adaagm_fast._method.status import CONVERGED, NO_MINIMISER
from adaagm_fast._metrics.plan import is_small
from adaagm_fast._model.model import Shape, user_value
from adaagm_fast._sources.memory import MemorySource
from adaagm_fast._sources.source import Source, check_first_pass
from adaagm_fast._validation.arguments import ABSENT, Limits, Options
from adaagm_fast._validation.rules import check_coefficients, given_or, settings_of

# Compiled code cannot be interrupted while it builds a metric, so that must be brief.
_is_small = functools.lru_cache(is_small)
_PROVED = "The optimality is within tol, and duality proves that fun is within gap of the minimum."
_UNPROVED = "The optimality is within tol. Nothing was proved about the distance from the minimum."
_UNAFFORDABLE = (
    "The optimality is within tol, but no proof of the distance from the minimum was affordable. "
    "Any l2 > 0 brings one."
)


@kernel
def _split_start(x: Array, earlier: Array, fit_intercept: bool, given: tuple[Array, Array]) -> None:
    coefficients, intercepts = given
    columns, outputs = coefficients.shape
    for k in range(outputs):
        for j in range(columns):
            coefficients[j, k] = x[j * outputs + k]
        if x.size > columns * outputs:
            intercepts[k] = x[columns * outputs + k]
        else:
            intercepts[k] = earlier[k % earlier.size] if fit_intercept and earlier.size else 0.0


@portable
def new_request(shape: Shape, penalties: Array, options: Options, began: float) -> Request:
    outputs = 0 if options.x0.x.ndim == ABSENT else shape.outputs
    given = empty((shape.columns, outputs)), empty(outputs)
    if outputs:
        _split_start(options.x0.x.values, options.x0.intercept.values, shape.fit_intercept, given)
    max_time = given_or(options.max_time, math.inf)
    return Request(settings_of(options), penalties, given, max_time, began, False)


class _Watcher:
    """What the driver calls between slices. Each solve of a path gets a monitor of its own."""

    def __init__(self, source: Source, options: Options, l1_values: int) -> None:
        self._bar = path_bar(l1_values) if options.progress and l1_values > 1 else None
        self._source = source
        self._options = options if self._bar is None else options._replace(progress=False)
        self.monitors = [Monitor(self._options)]

    def _close_monitor(self) -> None:
        self.monitors[-1].close()
        if self._bar is not None:
            self._bar.update()

    def close(self) -> None:
        self._close_monitor()
        if self._bar is not None:
            self._bar.close()

    def __call__(self, solve: Solve | View, i: int) -> float:
        if i == len(self.monitors):
            self._close_monitor()
            self.monitors.append(Monitor(self._options))
        monitor, model, search = self.monitors[i], solve.model, solve.search
        shape = self._source.shape

        def point(x: Array) -> Array:
            coefficients = user_point(model, x)[0]
            if isinstance(solve, View) and solve.columns.size:
                own, coefficients = coefficients, np.zeros((shape.columns, shape.outputs))
                coefficients[solve.columns] = own
            return coefficients if self._source.is_matrix else coefficients[:, 0]

        if monitor.is_watching:
            values = search.outputs[points(search.run).old_slot]
            is_usable = 0.0 < abs(values.sum()) < math.inf
            scale = user_value(model.origin, values) / values.sum() if is_usable else 1.0
            monitor.observe(search.run, search.norm, point, scale)
        return monitor.until()


def _result(source: Source, answers: Answers, i: int, monitor: Monitor | None) -> Result:
    shape, x = source.shape, answers.coefficients[i]
    intercept, delta = answers.intercepts[i], answers.thresholds[i]
    if not source.is_matrix:
        x, intercept, delta = x.reshape(-1), intercept.item(), delta.item()
    extra: dict[str, Any] = {"delta": delta} if shape.loss == HUBER else {}
    if source.classes is not None:
        extra["classes"] = source.classes.copy()
    *outcome, gap = answers.outcomes[i].tolist()
    result = new_result(outcome, x, intercept if shape.fit_intercept else 0.0, gap, monitor, extra)
    if outcome[STATUS] == CONVERGED:
        unproved = _UNPROVED if shape.loss == CUSTOM else _UNAFFORDABLE
        result["message"] = _PROVED if gap < math.inf else unproved
    elif outcome[STATUS] == NO_MINIMISER:
        result["message"] += name_direction(answers.separating[i], source.column_names)
    return result


@inlined
def constraints_of(limits: Limits) -> Constraints:
    return Constraints(limits.l1.values.reshape(1, -1), limits.lower.values, limits.upper.values)


def solve_path(
    source: Source,
    penalties: Array,
    options: Options,
    began: float,
    constraints: Constraints | None = None,
) -> list[Result]:
    """A result for each row of l2 or of l1, without a warning. `began` starts the clock."""
    shape, solves = source.shape, len(penalties)
    check_coefficients(
        options.x0, shape.columns, shape.outputs, source.is_matrix, shape.fit_intercept
    )
    request = new_request(shape, penalties, options, began)
    if is_watched(options):
        request = request._replace(watched=True)
    drivers: Any = drive, drive_compiled
    arguments: tuple[Any, ...] = (request,)
    if constraints is not None:
        solves = len(constraints.l1) if solves == 1 else solves
        drivers, arguments = (drive_constrained, drive_constrained_compiled), (request, constraints)
    answers = new_answers(solves, shape.columns, shape.outputs)
    monitors: list[Any] = [None] * solves
    if type(source) is MemorySource and _is_small(shape) and not request.watched:
        fault = drivers[1](source.problem, *arguments, answers)
    else:
        watcher = _Watcher(source, options, 0 if constraints is None else len(constraints.l1))
        monitors = watcher.monitors
        try:
            fault = drivers[0](source, *arguments, answers, watcher)
        finally:
            watcher.close()
    check_first_pass(source, *fault)
    return [_result(source, answers, i, monitors[i]) for i in range(solves)]


def solve(source: Source, options: Options, began: float, limits: Limits | None = None) -> Result:
    constraints = None if limits is None else constraints_of(limits)
    return solve_path(source, source.l2[None], options, began, constraints)[0]
