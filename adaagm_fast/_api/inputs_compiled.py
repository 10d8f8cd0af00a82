"""A compiled caller's other arguments, brought to one type and checked.

The checks only say yes or no. `refusals` finds the words.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from numba import types

from adaagm_fast._api.problems import Terms
from adaagm_fast._api.views import ByType, frozen, present, span
from adaagm_fast._compile.allocation import empty
from adaagm_fast._compile.jit import allocating_kernel, inlined, kernel
from adaagm_fast._compile.simd import Array
from adaagm_fast._kernels.any_matrix import erase
from adaagm_fast._kernels.matrix import Matrix
from adaagm_fast._kernels.structure import negative_sum
from adaagm_fast._kernels.threads import SERIAL, pool_launcher
from adaagm_fast._losses.registry import HUBER, LOGISTIC
from adaagm_fast._model.problem import AUTOMATIC, Problem

ABSENT = -1  # the dimension of None


class Numbers(NamedTuple):
    values: Array  # a float64 copy with a row for each output: the transpose of a matrix
    ndim: int


class Given(NamedTuple):
    target: Numbers
    delta: Numbers
    l2: Numbers
    weight: Numbers
    offset: Numbers
    start: Numbers
    start_intercept: Numbers
    fit_intercept: bool
    parallel: bool


@allocating_kernel
def _from_none(value: None) -> Numbers:
    return Numbers(empty((0, 0)), ABSENT)


@allocating_kernel
def _from_optional(value: Any) -> Numbers:
    return _from_none(None) if value is None else _numbers(present(value))


@allocating_kernel
def _from_number(value: float) -> Numbers:
    values = empty((1, 1))
    values[0, 0] = value
    return Numbers(values, 0)


@allocating_kernel
def _from_vector(vector: Array) -> Numbers:
    values = empty((1, len(vector)))
    for i in range(len(vector)):
        values[0, i] = vector[i]
    return Numbers(values, 1)


@allocating_kernel
def _from_matrix(matrix: Array) -> Numbers:
    values = empty((matrix.shape[1], matrix.shape[0]))
    for i in range(matrix.shape[0]):
        for k in range(matrix.shape[1]):
            values[k, i] = matrix[i, k]
    return Numbers(values, 2)


@allocating_kernel
def _from_result(result: Any) -> Numbers:
    return _numbers(result.x)


def _reader(kind: Any) -> Any:
    if isinstance(kind, types.Array):
        return _from_vector if kind.ndim == 1 else _from_matrix
    if isinstance(kind, types.BaseNamedTuple):
        return _from_result
    if isinstance(kind, types.Optional):
        return _from_optional
    return _from_none if isinstance(kind, types.NoneType) else _from_number


@allocating_kernel
def _result_intercept(result: Any) -> Numbers:
    return _numbers(result.intercept)


@allocating_kernel
def _optional_intercept(x0: Any) -> Numbers:
    return _from_number(0.0) if x0 is None else _intercept(present(x0))


@allocating_kernel
def _no_intercept(x0: Any) -> Numbers:
    return _from_number(0.0)


def _intercept_reader(kind: Any) -> Any:
    if isinstance(kind, types.Optional):
        return _optional_intercept
    return _result_intercept if isinstance(kind, types.BaseNamedTuple) else _no_intercept


_numbers, _intercept = ByType(_reader), ByType(_intercept_reader)


@allocating_kernel
def read_inputs(target: Array, terms: Terms, x0: Any) -> Given:
    return Given(
        _numbers(target),
        _numbers(terms.delta),
        _numbers(terms.l2),
        _numbers(terms.sample_weight),
        _numbers(terms.offset),
        _numbers(x0),
        _intercept(x0),
        terms.fit_intercept != 0,
        terms.parallel != 0,
    )


@kernel
def _fits(numbers: Numbers, outputs: int, length: int, signed: bool) -> bool:
    """Whether they are absent, or finite and can be spread over that shape."""
    values, ndim = numbers
    if (ndim > 0 and values.shape[1] != length) or (ndim > 1 and len(values) != outputs):
        return False
    negatives = negative_sum(span(values, values.size))
    return negatives <= 0.0 if signed else negatives == 0.0


@inlined
def _has_weight(weight: Numbers, row: int) -> bool:
    return weight.ndim == ABSENT or weight.values[0, row * weight.ndim] > 0.0


@kernel
def _encode_labels(labels: Array, weight: Numbers) -> bool:
    """Put 0 and 1 for the labels. False unless the rows that count have exactly two."""
    low, high, others = math.inf, -math.inf, 0
    for row in range(labels.size):
        if _has_weight(weight, row):
            low = labels[row] if labels[row] < low else low
            high = labels[row] if labels[row] > high else high
    for row in range(labels.size):
        others += (labels[row] > low) & (labels[row] < high) & _has_weight(weight, row)
        labels[row] = labels[row] == high
    return low < high and others == 0


@kernel
def _start_fits(given: Given, loss: int, columns: int) -> bool:
    start, outputs = given.start, len(given.target.values)
    length = columns + (given.fit_intercept and start.values.shape[1] > columns)
    return start.ndim == ABSENT or (
        start.ndim == (1 if loss == LOGISTIC else given.target.ndim)
        and _fits(start, outputs, length, True)
        and _fits(given.start_intercept, 1, outputs, True)
    )


@kernel
def accept(given: Given, loss: int, rows: int, columns: int) -> bool:
    """Whether all is sound. Labels are replaced by their classes' numbers on the way."""
    target, delta, outputs = given.target, given.delta.values, len(given.target.values)
    if not (
        outputs > 0
        and _fits(target, 1 if loss == LOGISTIC else outputs, rows, True)
        and _fits(given.l2, 1, columns, False)
        and _fits(given.weight, 1, rows, False)
        and _fits(given.offset, outputs, rows, True)
        and (delta.size == 0 or 0.0 < delta[0, 0] < math.inf)
        and _start_fits(given, loss, columns)
    ):
        return False
    if loss == LOGISTIC:
        return _encode_labels(target.values[0], given.weight)
    row = 0
    while row < rows and not _has_weight(given.weight, row):
        row += 1
    return row < rows


@allocating_kernel
def _spread(numbers: Numbers, outputs: int, length: int) -> Array:
    """With that shape, as NumPy would broadcast them. Absent numbers have no rows."""
    values, ndim = numbers
    if ndim == ABSENT or (len(values) == outputs and values.shape[1] == length):
        return frozen(values)
    spread = empty((outputs, length))
    for k in range(outputs):
        for i in range(length):
            spread[k, i] = values[0, i * ndim]
    return frozen(spread)


@allocating_kernel
def as_problem(matrix: Matrix, loss: int, given: Given) -> Problem:
    target, delta = frozen(given.target.values), math.inf
    if loss == HUBER:
        delta = AUTOMATIC if given.delta.ndim == ABSENT else given.delta.values[0, 0]
    weight, l2 = _spread(given.weight, 1, matrix.rows), _spread(given.l2, 1, matrix.columns)
    return Problem(
        erase(matrix),
        loss,
        0,
        delta,
        target,
        span(weight, weight.size),
        _spread(given.offset, len(target), matrix.rows),
        len(target),
        span(l2, l2.size),
        given.fit_intercept,
        pool_launcher() if given.parallel else SERIAL,
    )


@allocating_kernel
def as_start(given: Given, columns: int) -> tuple[Array, Array]:
    """The coefficients, of shape (columns, outputs), and the intercepts; both empty for None."""
    start, earlier = given.start.values, given.start_intercept
    coefficients, intercepts = empty((columns, len(start))), empty(len(start))
    for k in range(len(start)):
        for j in range(columns):
            coefficients[j, k] = start[k, j]
        if start.shape[1] > columns:
            intercepts[k] = start[k, columns]
        else:
            intercepts[k] = earlier.values[0, k * earlier.ndim] if given.fit_intercept else 0.0
    return coefficients, intercepts
