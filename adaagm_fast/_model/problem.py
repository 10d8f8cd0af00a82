"""A linear problem as the user states it, and its rows laid out for the kernels."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from adaagm_fast._compile.allocation import empty, zeros
from adaagm_fast._compile.jit import allocating_kernel, kernel, portable
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import Array, at, padded, put
from adaagm_fast._compile.vectors import larger, smaller
from adaagm_fast._kernels.blocks import is_sparse
from adaagm_fast._kernels.matrix import copy_row
from adaagm_fast._losses.interface import Rows
from adaagm_fast._losses.registry import (
    derived_rows,
    has_signs,
    is_family,
    is_regression,
    prepare_targets,
)

AUTOMATIC = 0.0  # the threshold that stands for "estimate it"
_SAMPLES = 5  # rows that the origin is taken from: they are unlikely all to be outliers
_TILE = 128  # rows of targets that are transposed at a time


class Problem(NamedTuple):
    """Checked, read-only inputs."""

    matrix: Any  # in any format, or better erased, so that its users are compiled only once
    loss: int
    custom: int  # the address of a user's loss
    delta: float  # Huber's threshold or Tweedie's power; otherwise infinite
    target: Array  # flat, row by row: a number for each output, or that of the row's class
    weight: Array  # (rows,), or empty
    offset: Array  # (outputs, rows), or (0, rows)
    outputs: int
    l2: Array  # (columns,)
    fit_intercept: bool
    launcher: int


class Origin(NamedTuple):
    """The solver sees the columns less `shift`, and each target as (target - pivot) / unit.

    Data far from zero then loses no digits, and the units, powers of two, cost none. A family's
    pivot is added to its offsets instead, lest their exponentials overflow.
    """

    shift: Array
    pivot: Array
    unit: Array


@allocating_kernel
def plain_origin(columns: int, outputs: int) -> Origin:
    unit = empty(outputs)
    for k in range(outputs):
        unit[k] = 1.0
    return Origin(zeros(padded(columns + 1)), zeros(outputs), unit)


@inlined
def _response(problem: Problem, output: int, row: int) -> float:
    """What the intercept is to make up for, as far as that is a difference."""
    offset = problem.offset[output, row] if len(problem.offset) else 0.0
    if is_regression(problem.loss):
        return at(problem.target, row * problem.outputs + output) - offset
    return -offset


@kernel
def _find_centre(problem: Problem, origin: Origin, entries: Array) -> None:
    """The smallest sample in size: subtracting it cannot swamp the ordinary values."""
    matrix, weight = problem.matrix, problem.weight
    has_pivot = is_regression(problem.loss) or is_family(problem.loss)
    for sample in range(_SAMPLES):
        row = (2 * sample + 1) * matrix.rows // (2 * _SAMPLES)
        while weight.size and weight[row] == 0.0:
            row = (row + 1) % matrix.rows
        if not is_sparse(matrix):
            copy_row(matrix, row, 0, 1.0, entries)
            for j in range(matrix.columns):
                if sample == 0 or abs(entries[j]) < abs(origin.shift[j]):
                    origin.shift[j] = entries[j]
        for k in range(problem.outputs if has_pivot else 0):
            if sample == 0 or abs(_response(problem, k, row)) < abs(origin.pivot[k]):
                origin.pivot[k] = _response(problem, k, row)


@kernel
def _find_units(problem: Problem, origin: Origin) -> None:
    weight, unit = problem.weight, origin.unit
    for k in range(problem.outputs):
        unit[k] = 0.0
    for top in range(0, problem.matrix.rows, _TILE):
        for k in range(problem.outputs):
            pivot, largest = at(origin.pivot, k), at(unit, k)
            for row in range(top, smaller(top + _TILE, problem.matrix.rows)):
                if weight.size == 0 or at(weight, row) > 0.0:
                    largest = larger(abs(_response(problem, k, row) - pivot), largest)
            put(unit, k, largest)
    for k in range(problem.outputs):
        size = unit[k] if problem.delta == AUTOMATIC else smaller(unit[k], problem.delta)
        unit[k] = 2.0 ** float(math.floor(math.log2(size))) if 1e-300 < size < 1e300 else 1.0


@portable
def choose_origin(problem: Problem, own_units: bool) -> Origin:
    """With `own_units`, outputs of very different sizes come to weigh the same."""
    origin = plain_origin(problem.matrix.columns, problem.outputs)
    if problem.fit_intercept:
        _find_centre(problem, origin, empty(origin.shift.size))
    if is_regression(problem.loss) and (own_units or problem.outputs == 1):
        _find_units(problem, origin)
    return origin


@kernel
def _fill_responses(problem: Problem, origin: Origin, out: Array) -> None:
    for top in range(0, problem.matrix.rows, _TILE):
        for k in range(problem.outputs):
            pivot, factor, own = origin.pivot[k], 1.0 / origin.unit[k], out[k]
            for row in range(top, smaller(top + _TILE, problem.matrix.rows)):
                put(own, row, (_response(problem, k, row) - pivot) * factor)


@kernel
def _fill_rows(problem: Problem, origin: Origin, rows: Rows) -> None:
    count = problem.matrix.rows
    for row in range(problem.weight.size):
        rows.weight[row] = problem.weight[row]
    for k in range(len(rows.offset)):
        for row in range(count):
            rows.offset[k, row] = problem.offset[k, row] + origin.pivot[k]
    for k in range(problem.outputs):
        rows.delta[k] = problem.delta / origin.unit[k]
    if is_regression(problem.loss):
        _fill_responses(problem, origin, rows.target)
    else:
        pivot, factor = (0.5, 2.0) if has_signs(problem.loss) else (0.0, 1.0)
        for row in range(count):
            put(rows.target, row, (at(problem.target, row) - pivot) * factor)
    prepare_targets(problem.loss, rows)


@portable
def lay_out_rows(problem: Problem, origin: Origin) -> Rows:
    """Padded copies, relative to `origin`. A regression's offsets are taken off its targets."""
    length = padded(problem.matrix.rows)
    rows = Rows(
        problem.loss,
        zeros(problem.outputs),
        problem.custom,
        zeros((problem.target.size // problem.matrix.rows + derived_rows(problem.loss), length)),
        zeros(length if problem.weight.size else 0),
        zeros((0 if is_regression(problem.loss) else len(problem.offset), length)),
        empty((0, 0, 0)),
    )
    _fill_rows(problem, origin, rows)
    return rows
