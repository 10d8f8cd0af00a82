"""The function that the solver minimises: a problem's data, seen from an origin, and its penalty.

A point has, for each output, the coefficients, then the intercept, then zeros up to `size`.
"""

from __future__ import annotations

from typing import NamedTuple

from adaagm_fast._compile.allocation import empty, zeros
from adaagm_fast._compile.jit import driver, kernel, portable
from adaagm_fast._compile.simd import (
    WIDTH,
    Array,
    any_lane,
    load,
    magnitude,
    padded,
    splat,
    store,
    total,
)
from adaagm_fast._kernels.any_matrix import AnyMatrix, erase
from adaagm_fast._kernels.blocks import Data, entries_before, is_sparse, new_data
from adaagm_fast._kernels.passes import evaluate
from adaagm_fast._kernels.threads import SERIAL
from adaagm_fast._losses.interface import BREGMAN, VALUE
from adaagm_fast._model.problem import Origin, Problem, lay_out_rows

# What the data allows: every kernel; sweeps only; or sweeps that need no more than products.
IN_MEMORY, SWEEPS, PRODUCTS = range(3)


class Shape(NamedTuple):
    """All that the solver knows of the data without a sweep."""

    rows: int
    columns: int
    entries: int
    outputs: int
    loss: int
    fit_intercept: bool
    has_offset: bool
    sparse: bool
    access: int


class Model(NamedTuple):
    data: Data  # or an object with a `sweep` method, for data that is not in memory
    shape: Shape
    origin: Origin
    l2: Array  # (size,)
    delta: Array  # the data's own thresholds, which a solve may change
    totals: Array  # (outputs, WIDTH): the sums of the last sweep


@portable
def shape_of(problem: Problem) -> Shape:
    p, matrix = problem, problem.matrix
    return Shape(
        matrix.rows,
        matrix.columns,
        entries_before(matrix, matrix.rows),
        p.outputs,
        p.loss,
        p.fit_intercept,
        len(p.offset) > 0,
        is_sparse(matrix),
        IN_MEMORY,
    )


@kernel
def set_penalty(l2: Array, padded_l2: Array) -> None:
    for j in range(l2.size):
        padded_l2[j] = l2[j]


@portable
def padded_penalty(l2: Array) -> Array:
    penalty = zeros(padded(l2.size + 1))
    set_penalty(l2, penalty)
    return penalty


@portable
def new_model(problem: Problem, origin: Origin) -> Model:
    m = erase(problem.matrix)
    matrix = AnyMatrix(
        m.form, m.values, m.indices, m.indptr, m.stride, m.rows, m.columns, origin.shift, m.reading
    )
    data = new_data(matrix, lay_out_rows(problem, origin), problem.launcher)
    totals = empty((problem.outputs, WIDTH))
    l2 = padded_penalty(problem.l2)
    return Model(data, shape_of(problem), origin, l2, data.rows.delta, totals)


@kernel
def add_penalty(l2: Array, x: Array, last_x: Array, gradient: Array, totals: Array) -> None:
    """Add the penalty's gradient, value and divergence from `last_x`."""
    first = 0
    while first < l2.size and not any_lane(magnitude(load(l2, first)) > 0.0):
        first += WIDTH
    for k in range(len(totals)):
        value = divergence = splat(0.0)
        for column in range(first, l2.size, WIDTH):
            j = k * l2.size + column
            penalty, coefficients = load(l2, column), load(x, j)
            change = coefficients - load(last_x, j)
            store(gradient, j, load(gradient, j) + penalty * coefficients)
            value += penalty * coefficients * coefficients
            divergence += penalty * change * change
        totals[k, VALUE] += 0.5 * total(value)
        totals[k, BREGMAN] += 0.5 * total(divergence)


@driver()
def measure(model: Model, x: Array, last_x: Array, slots: tuple[int, int], gradient: Array) -> None:
    """One pass for the gradient and `model.totals`. The slots are the old and new predictions'."""
    evaluate(model.data, x, slots[0], slots[1], (gradient, model.totals))
    add_penalty(model.l2, x, last_x, gradient, model.totals)
    for k in range(0 if model.shape.fit_intercept else model.shape.outputs):
        gradient[k * model.l2.size + model.shape.columns] = 0.0


@kernel
def to_user(origin: Origin, x: Array, coefficients: Array, intercepts: Array) -> None:
    """Fill `coefficients`, of shape (columns, outputs), and `intercepts` from the point x."""
    columns = len(coefficients)
    for k in range(len(intercepts)):
        start, unit = k * origin.shift.size, origin.unit[k]
        intercept = origin.pivot[k]
        for j in range(columns):
            coefficients[j, k] = unit * x[start + j]
            intercept -= origin.shift[j] * coefficients[j, k]
        intercepts[k] = intercept + unit * x[start + columns]


@kernel
def from_user(origin: Origin, coefficients: Array, intercepts: Array, x: Array) -> None:
    columns = len(coefficients)
    for k in range(len(intercepts)):
        start, unit = k * origin.shift.size, origin.unit[k]
        intercept = intercepts[k] - origin.pivot[k]
        for j in range(columns):
            x[start + j] = coefficients[j, k] / unit
            intercept += origin.shift[j] * coefficients[j, k]
        x[start + columns] = intercept / unit


@kernel
def user_value(origin: Origin, values: Array) -> float:
    """The objective in the user's units, from each output's share."""
    value = 0.0
    for k in range(len(values)):
        value += values[k] * origin.unit[k] * origin.unit[k]
    return value


@kernel
def remove_class_means(x: Array, outputs: int) -> None:
    """Adding one vector to every class changes no probability, so the classes' sum is kept 0."""
    size = x.size // outputs
    for j in range(0, size, WIDTH):
        sums = splat(0.0)
        for k in range(outputs):
            sums += load(x, k * size + j)
        for k in range(outputs):
            store(x, k * size + j, load(x, k * size + j) - sums * (1.0 / outputs))


@portable
def launcher_of(model: Model) -> int:
    """For work beside the passes. Data that is elsewhere has no threads here."""
    return model.data.launcher if model.shape.access == IN_MEMORY else SERIAL
