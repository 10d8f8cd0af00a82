"""The short way in from Python: float64 arrays and numbers, with the options at their defaults."""

from __future__ import annotations

import operator
from typing import Any

import numpy as np

from adaagm_fast._api.attempt import Arguments, attempt
from adaagm_fast._api.linear import explained, parameter_field
from adaagm_fast._api.result import Result, new_result
from adaagm_fast._compile.clock import SLICE, seconds
from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.views import span
from adaagm_fast._kernels.any_matrix import erase
from adaagm_fast._kernels.dense import RowMajor
from adaagm_fast._linear.answers import OUTCOMES, STATUS, answer_size
from adaagm_fast._losses.registry import HUBER, has_signs, takes_dispersion, takes_power
from adaagm_fast._method.parameters import DEFAULT_MAX_ITER
from adaagm_fast._method.status import NO_MINIMISER
from adaagm_fast._validation.arguments import Limits, Options, Terms
from adaagm_fast._validation.arrays import FLOAT64

_DEFAULTS = Options()[2:]  # but for the start and tol


@kernel
def _attempt_plain(loss: int, A: Array, y: Array, numbers: tuple[Any, ...], row: Array) -> bool:
    delta, l2, fit_intercept, power, dispersion, l1, lower, upper, tol = numbers
    rows, columns = A.shape
    matrix = erase(RowMajor(span(A, A.size), columns, rows, columns, row[:0]))
    terms = Terms(delta, l2, fit_intercept, None, None, False, power, dispersion, None)
    options = Options(None, tol, DEFAULT_MAX_ITER, None, True, True, None, None, None, False, False)
    given = Arguments(loss, y, terms, Limits(l1, lower, upper), options)
    return attempt(matrix, given, row, seconds() + SLICE)


def _is_plain(array: Any, ndim: int) -> bool:
    is_float64 = type(array) is np.ndarray and array.dtype is FLOAT64
    return is_float64 and array.ndim == ndim and array.flags.carray


def solve_plain(
    loss: int, A: Any, y: Any, terms: Terms, limits: Limits, options: Options
) -> Result | None:
    """None if the call is not plain, is refused, or has separated rows to be found."""
    delta, l2, fit_intercept, weight, offset, parallel, power, dispersion, tikhonov = terms
    (l1, lower, upper), tol = limits, options.tol
    if not (
        type(l2) is type(l1) is type(lower) is type(upper) is type(tol) is float
        and weight is offset is tikhonov is options.x0 is None
        and parallel is False
        and type(fit_intercept) is bool
        and (delta is None or (type(delta) is float and loss == HUBER))
        and (power is None or (type(power) is float and takes_power(loss)))
        and (dispersion is None or (type(dispersion) is float and takes_dispersion(loss)))
        and all(map(operator.is_, options[2:], _DEFAULTS))
        and _is_plain(A, 2)
        and _is_plain(y, 1)
        and A.size
    ):
        return None
    columns = A.shape[1]
    row = np.empty(answer_size(columns, 1))
    if not _attempt_plain(
        loss, A, y, (delta, l2, fit_intercept, power, dispersion, l1, lower, upper, tol), row
    ):
        return None
    end = columns + 2 + OUTCOMES
    intercept, threshold, *outcome, gap = row[columns:end].tolist()
    if outcome[STATUS] == NO_MINIMISER:
        return None
    extra = parameter_field(loss, threshold)
    if has_signs(loss):
        extra["classes"] = np.array([y.min(), y.max()])
    result = new_result(
        outcome, row[:columns], intercept if fit_intercept else 0.0, gap, None, extra
    )
    return explained(result)
