"""Linear solves as Python asks for them: from a source and options, by the driver, to results."""

from __future__ import annotations

import functools
import math
from time import monotonic
from typing import Any, NamedTuple

import numpy as np

from adaagm_fast._api.dispersion import lacks_dispersion, solve_in_rounds
from adaagm_fast._api.monitor import Monitor, is_watched
from adaagm_fast._api.progress import path_bar
from adaagm_fast._api.result import Result, new_result
from adaagm_fast._api.separated import find_separated
from adaagm_fast._compile.clock import SLICE
from adaagm_fast._compile.jit import glue
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import Array
from adaagm_fast._kernels.any_matrix import AnyMatrix
from adaagm_fast._linear.answers import answer_in, answer_size
from adaagm_fast._linear.driver import drive_in_region
from adaagm_fast._losses.negative_binomial import dispersion_of
from adaagm_fast._losses.registry import HUBER, takes_dispersion
from adaagm_fast._method.glance import Glance
from adaagm_fast._method.parameters import Constants, Settings
from adaagm_fast._method.status import NO_MINIMISER
from adaagm_fast._model.model import Shape
from adaagm_fast._model.problem import Problem, Request
from adaagm_fast._sources.source import NO_SHELF, Source, check_first_pass
from adaagm_fast._validation.arguments import Limits, Options, convert, to_point
from adaagm_fast._validation.rules import NO_LIMITS, check_coefficients, given_or, settings_of

_PROVED = "The optimality is within tol, and duality proves that fun is within gap of the minimum."
_UNPROVED = (
    "The optimality is within tol, and fun has stopped falling. This success is not proved: "
    "duality gave no bound within tol, or would have cost too much."
)
_NO_LIMITS, _DEFAULTS = convert(NO_LIMITS), convert(Options())


class Penalties(NamedTuple):
    """Of one solve or of a path, as in `Request`."""

    l2: Array
    l1: Array
    tikhonov: Array
    strengths: Array

    @property
    def solves(self) -> int:
        return len(self.strengths) or (len(self.l1) if len(self.l2) == 1 else len(self.l2))

    def of_solve(self, i: int) -> Penalties:
        l2, l1 = (table[i % len(table)][None] for table in (self.l2, self.l1))
        return Penalties(l2, l1, self.tikhonov, self.strengths[i : i + 1])


def own_penalties(source: Source, limits: Limits | None) -> Penalties:
    l1, entries = (limits or _NO_LIMITS).l1.values, source.tikhonov.values
    return Penalties(source.l2[None], l1[None], entries, entries[:0])


class _Watcher:
    """What the driver shows its iterates to. Each solve of a path gets a monitor of its own."""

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

    def __call__(self, i: int, glance: Glance, x: Array, columns: Array) -> float:
        """`x` has the coefficients of those columns, or of all if none are listed."""
        while i >= len(self.monitors):
            self._close_monitor()
            self.monitors.append(Monitor(self._options))
        monitor, shape = self.monitors[i], self._source.shape
        x = x.reshape(-1, shape.outputs)
        if columns.size:
            own, x = x, np.zeros((shape.columns, shape.outputs))
            x[columns] = own
        stops = monitor.observe(glance, x if self._source.is_matrix else x[:, 0])
        return math.nan if stops else monitor.until()


def parameter_field(loss: int, parameter: Any) -> dict[str, Any]:
    """A result's entry for the loss's parameter, if that is one which can be estimated."""
    if takes_dispersion(loss):
        return {"dispersion": dispersion_of(parameter)}
    return {"delta": parameter} if loss == HUBER else {}


def _result(source: Source, row: Array, monitor: Monitor | None) -> Result:
    shape = source.shape
    answer = answer_in(row, shape.columns, shape.outputs)
    x, intercept, delta = answer.coefficients, answer.intercepts, answer.thresholds
    if source.is_matrix:
        x = x.reshape(shape.columns, shape.outputs)
    else:
        intercept, delta = intercept.item(), delta.item()
    extra = parameter_field(shape.loss, delta)
    if source.classes is not None:
        extra["classes"] = source.classes.copy()
    *outcome, gap = answer.outcome.tolist()
    result = new_result(outcome, x, intercept if shape.fit_intercept else 0.0, gap, monitor, extra)
    if result["status"] == NO_MINIMISER:
        direction = answer.direction.reshape(shape.columns + 1, shape.outputs)
        result["direction"] = direction  # until `solve_path` has looked for further ones
    return explained(result)


def explained(result: Result) -> Result:
    if result["success"]:
        result["message"] = _PROVED if result["gap"] < math.inf else _UNPROVED
    return result


@inlined
def new_request(
    p: Penalties, limits: Limits, is_smooth: bool, options: Options, call: tuple[Any, ...]
) -> Request:
    """`call` has the request's last fields, from `began` on."""
    penalties = (
        p.l2,
        p.l1,
        limits.lower.values,
        limits.upper.values,
        is_smooth,
        p.tikhonov,
        p.strengths,
    )
    start = options.x0.x.values, options.x0.intercept.values, given_or(options.max_time, math.inf)
    fields: Any = (settings_of(options),) + penalties + start + call  # noqa: RUF005
    return Request(*fields)


@glue
def _drive_from_parts(parts: tuple[Any, ...], answers: Array) -> tuple[int, int]:
    shape, matrix, problem_rest, constants, settings_rest, request_rest = parts
    problem = Problem(*((Shape(*shape), AnyMatrix(*matrix)) + problem_rest))  # noqa: RUF005
    settings = Settings(*(settings_rest + (Constants(*constants),)))  # noqa: RUF005
    return drive_in_region(problem, Request(*((settings,) + request_rest)), answers)  # noqa: RUF005


def _drive(problem: Problem, request: Request, answers: Array) -> tuple[int, int]:
    """Numba types plain tuples much faster than named ones."""
    s = request.settings
    parts = problem.shape[:], problem.matrix[:], problem[2:], s.constants[:], s[:-1], request[1:]
    return _drive_from_parts(parts, answers)


def _solve_each(
    source: Source, penalties: Penalties, limits: Limits | None, options: Options, began: float
) -> list[Result]:
    shape, is_smooth, limits = source.shape, limits is None, limits or _NO_LIMITS
    check_coefficients(
        options.x0, shape.columns, shape.outputs, source.is_matrix, shape.fit_intercept
    )
    answers = np.empty((penalties.solves, answer_size(shape.columns, shape.outputs)))
    watcher = _Watcher(source, options, len(penalties.l1)) if is_watched(options) else None
    shelf = source.shelf if len(answers) == 1 else NO_SHELF  # a path keeps its own work
    call = began, began + SLICE, id(watcher) if watcher else 0, shelf
    request = new_request(penalties, limits, is_smooth, options, call)
    problem, _kept_alive = source.open()
    try:
        check_first_pass(source, *_drive(problem, request, answers))
    finally:
        if watcher:
            watcher.close()
    return [
        _result(source, row, watcher.monitors[i] if watcher else None)
        for i, row in enumerate(answers)
    ]


def _estimate_each(
    source: Source,
    penalties: Penalties,
    limits: Any,
    options: Options,
    began: float,
    dispersion: float,
) -> list[Result]:
    """With a dispersion for each solve, which starts from the one before."""
    results = []
    for i in range(penalties.solves):
        solve_round = functools.partial(_solve_round, penalties.of_solve(i), limits, began)
        results.append(result := solve_in_rounds(source, dispersion, options, solve_round))
        options, began = options._replace(x0=to_point("x0", result)), monotonic()
        dispersion = result.dispersion
    return results


def _solve_round(
    penalties: Penalties, limits: Any, began: float, source: Source, options: Options
) -> Result:
    return _solve_each(source, penalties, limits, options, began)[0]


def solve_path(
    source: Source,
    penalties: Penalties,
    limits: Limits | None,
    options: Options,
    began: float,
    dispersion: float = 0.0,
) -> list[Result]:
    """A result for each solve's penalties, without a warning.

    `began` starts the clock, and `dispersion` its own estimate if the source needs one.
    """
    if lacks_dispersion(source):
        results = _estimate_each(source, penalties, limits, options, began, dispersion)
    else:
        results = _solve_each(source, penalties, limits, options, began)
    for i, result in enumerate(results):
        if result["status"] == NO_MINIMISER:
            again = functools.partial(_solve_rest, penalties.of_solve(i), limits, options)
            find_separated(source, limits, result, again)
    return results


def _solve_rest(penalties: Penalties, limits: Any, given: Options, source: Source) -> Result:
    options = _DEFAULTS._replace(max_time=given.max_time)
    return _solve_each(source, penalties, limits, options, monotonic())[0]


def solve(source: Source, options: Options, began: float, limits: Limits | None = None) -> Result:
    return solve_path(source, own_penalties(source, limits), limits, options, began)[0]
