"""The function that the solver minimises: a problem's data, seen from an origin, and its penalty.

A point has, for each output, the coefficients, then the intercept, then zeros up to `size`.
"""

from __future__ import annotations

from typing import NamedTuple

from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import WIDTH, Array, at, load, padded, part_of, put, splat, store
from adaagm_fast._compile.structs import Table, Vector
from adaagm_fast._compile.vectors import fill
from adaagm_fast._compile.views import replaced
from adaagm_fast._kernels.blocks import Data
from adaagm_fast._kernels.passes import evaluate
from adaagm_fast._losses.interface import BREGMAN, NO_SLOT, VALUE
from adaagm_fast._losses.registry import couples_outputs
from adaagm_fast._penalties.interface import Penalty
from adaagm_fast._penalties.penalty import add_smooth_part


class Shape(NamedTuple):
    """All that the solver knows of a source of rows without a sweep, and what it can ask of it.

    Every source can be swept for values, gradients and the Hessian's products.
    """

    rows: int
    columns: int
    size: int  # of one output's part of a point
    entries: int
    outputs: int
    loss: int
    fit_intercept: bool
    has_offset: bool
    sparse: bool
    shows_entries: bool  # kernels can read and copy the matrix, and keep numbers for its rows
    sums_rows: bool  # its Gram matrix is a sum over rows, which a sample can stand for


class Origin(NamedTuple):
    """The solver sees the columns less `shift`, and each target as (target - pivot) / unit.

    Data far from zero then loses no digits, and the units, powers of two, cost none. A family's
    pivot is added to its offsets instead, lest their exponentials overflow.
    """

    shift: Vector
    pivot: Vector
    unit: Vector


class Model(NamedTuple):
    data: Data  # in Python, data that is elsewhere is an object with a `sweep` method
    shape: Shape
    origin: Origin
    parameter: Vector  # the loss's own, for each output. A solve may change it
    penalty: Penalty
    totals: Table  # (outputs, WIDTH): the sums of the last sweep


@inlined
def resized(s: Shape, columns: int, entries: int, outputs: int) -> Shape:
    """The same rows with other columns, or other outputs."""
    return replaced(s, columns=columns, size=padded(columns + 1), entries=entries, outputs=outputs)


@inlined
def shows_pattern(shape: Shape) -> bool:
    return shape.sparse and shape.shows_entries


@inlined
def problem_count(shape: Shape) -> int:
    """Outputs are separate problems, and classes are one."""
    return 1 if couples_outputs(shape.loss) else shape.outputs


@kernel
def add_penalty(
    penalty: Penalty, shape: Shape, x: Array, last_x: Array, outputs: tuple[Array, Array]
) -> None:
    """Add the smooth part's gradient, and to the totals its value and divergence from `last_x`."""
    gradient, totals = outputs
    for k in range(shape.outputs):
        own = part_of(gradient, k, shape.size)
        new, old = part_of(x, k, shape.size), part_of(last_x, k, shape.size)
        value, divergence = add_smooth_part(penalty, new, old, own)
        totals[k, VALUE] += value
        totals[k, BREGMAN] += divergence
        if not shape.fit_intercept:
            put(own, shape.columns, 0.0)


@inlined
def measure(model: Model, x: Array, gradient: Array) -> None:
    """One pass for the smooth part's gradient and `model.totals`."""
    evaluate(model.data, x, NO_SLOT, NO_SLOT, (gradient, model.totals))
    add_penalty(model.penalty, model.shape, x, x, (gradient, model.totals))


@kernel
def to_user(origin: Origin, x: Array, first: int, coefficients: Array, intercepts: Array) -> None:
    """Fill the outputs from `first` on. `coefficients` is flat, with a row for each column."""
    stride, shift = intercepts.size, origin.shift
    columns = coefficients.size // stride
    for k in range(origin.unit.size):
        start, unit, intercept = k * shift.size, at(origin.unit, k), at(origin.pivot, k)
        for j in range(columns):
            coefficient = unit * at(x, start + j)
            put(coefficients, j * stride + first + k, coefficient)
            intercept -= at(shift, j) * coefficient
        put(intercepts, first + k, intercept + unit * at(x, start + columns))


@kernel
def from_user(origin: Origin, shape: Shape, given: Array, intercepts: Array, x: Array) -> None:
    """`given` has a flat row for each column, or none for zeros, and perhaps one of intercepts.

    Without that, `intercepts` has none for zeros, one for all outputs, or one for each.
    """
    fill(x, 0.0)
    for k in range(shape.outputs):
        start, unit, intercept = k * shape.size, origin.unit[k], 0.0
        if given.size > shape.columns * shape.outputs:
            intercept = given[shape.columns * shape.outputs + k]
        elif shape.fit_intercept and intercepts.size:
            intercept = intercepts[k % intercepts.size]
        intercept -= origin.pivot[k]
        for j in range(shape.columns if given.size else 0):
            x[start + j] = given[j * shape.outputs + k] / unit
            intercept += origin.shift[j] * given[j * shape.outputs + k]
        x[start + shape.columns] = intercept / unit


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
