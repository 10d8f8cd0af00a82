"""A linear problem as the user states it, and its rows laid out for the kernels."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from adaagm_fast._compile.allocation import empty, zeros
from adaagm_fast._compile.jit import constructor, kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.regions import Region
from adaagm_fast._compile.simd import (
    WIDTH,
    Array,
    at,
    first_lanes,
    greatest,
    load,
    load_first,
    load_spaced,
    magnitude,
    padded,
    prefetch,
    put,
    splat,
    store,
    where,
)
from adaagm_fast._compile.vectors import copy, larger, smaller
from adaagm_fast._compile.views import frozen, replaced
from adaagm_fast._kernels.any_matrix import AnyMatrix
from adaagm_fast._kernels.blocks import is_sparse, new_data
from adaagm_fast._kernels.matrix import copy_row
from adaagm_fast._kernels.remote import OPEN, ask_remote
from adaagm_fast._losses.interface import Rows
from adaagm_fast._losses.registry import (
    derived_rows,
    has_signs,
    is_family,
    is_regression,
    prepare_targets,
)
from adaagm_fast._method.parameters import Settings
from adaagm_fast._model.model import Model, Origin, Shape
from adaagm_fast._penalties.interface import L1
from adaagm_fast._penalties.penalty import separable_penalty

AUTOMATIC = 0.0  # the threshold that stands for "estimate it"
_SAMPLES = 5  # rows that the origin is taken from: they are unlikely all to be outliers
_AHEAD = 2 * WIDTH  # rows of targets
_SLOTS = 2  # the predictions of the best point and of one other
_EXPONENT = 0x7FF << 52  # the bits of a float64 that leave the power of two below it


class Problem(NamedTuple):
    """Checked, read-only inputs. If the rows are elsewhere, the arrays are empty."""

    shape: Shape
    matrix: AnyMatrix  # its shift is not read
    custom: int  # the address of a user's loss
    parameter: float  # Huber's threshold or Tweedie's power; otherwise infinite
    target: Array  # flat, row by row: a number for each output, or that of the row's class
    stride: int  # between the rows of `target`
    weight: Array  # (rows,), or empty
    offset: Array  # (outputs, rows), or (0, rows)
    launcher: int
    remote: int  # as in `Data`


class Request(NamedTuple):
    """The penalties, and how to solve. They have one entry for all the columns, or one for each."""

    settings: Settings
    l2: Array  # a row for each solve, or one for all
    l1: Array  # the same
    lower: Array
    upper: Array
    is_smooth: bool  # those three have no effect
    tikhonov: Array  # as in `Penalty`
    strengths: Array  # of that term: one for each solve, or none for 1
    x0: Array  # with `x0_intercepts`, as `from_user` takes them; empty if there is no start
    x0_intercepts: Array
    max_time: float  # for each solve
    began: float  # the first solve's clock, which also counts the checks of the arguments
    next_look: float  # for Ctrl-C; infinite where that must wait
    watcher: int  # 0, or the address of the Python object that is shown every iterate
    shelf: Array  # that keeps the work on this matrix between calls; or empty


@inlined
def l2_of(request: Request, i: int) -> Array:
    return request.l2[i if len(request.l2) > 1 else 0]


@inlined
def strength_of(request: Request, i: int) -> float:
    return request.strengths[i] if request.strengths.size else 1.0


@inlined
def batch_of(p: Problem, first: int, outputs: int) -> Problem:
    """So many of a regression's outputs."""
    shape, offset = replaced(p.shape, outputs=outputs), p.offset[first : first + outputs]
    return replaced(p, shape=shape, target=p.target[first:], offset=offset)


@constructor
def plain_origin(shape: Shape, memory: Region | None) -> Origin:
    unit = empty(shape.outputs, memory)
    for k in range(shape.outputs):
        put(unit, k, 1.0)
    return Origin(zeros(shape.size, memory), zeros(shape.outputs, memory), unit)


@inlined
def _sampled_row(problem: Problem, sample: int) -> int:
    rows, weight = problem.shape.rows, problem.weight
    row = (2 * sample + 1) * rows // (2 * _SAMPLES)
    while weight.size and weight[row] == 0.0:
        row = (row + 1) % rows
    return row


@kernel
def _find_shift(problem: Problem, shift: Array, work: Array) -> None:
    """The smallest sample in size: subtracting it cannot swamp the ordinary values."""
    matrix, entries, least = replaced(problem.matrix, shift=shift), work[0], work[1]
    for sample in range(_SAMPLES):
        copy_row(matrix, _sampled_row(problem, sample), 0, 1.0, entries if sample else least)
        for j in range(0, shift.size if sample else 0, WIDTH):
            entry, old = load(entries, j), load(least, j)
            store(least, j, where(magnitude(entry) < magnitude(old), entry, old))
    copy(least, shift)


@kernel
def _find_pivots(problem: Problem, pivots: Array) -> None:
    """The same of what the intercept is to make up for, as far as that is a difference."""
    for sample in range(_SAMPLES):
        row = _sampled_row(problem, sample)
        for k in range(pivots.size):
            response = -problem.offset[k, row] if len(problem.offset) else 0.0
            if is_regression(problem.shape.loss):
                response += at(problem.target, row * problem.stride + k)
            if sample == 0 or abs(response) < abs(pivots[k]):
                pivots[k] = response


@kernel
def _transpose(source: Array, stride: int, rows: int, out: Array) -> None:
    """Rows are fetched ahead, as the processor cannot foresee so long a stride."""
    for row in range(0, rows, WIDTH):
        count, ahead = smaller(rows - row, WIDTH), smaller(row + _AHEAD, rows - 1)
        for k in range(len(out)):
            prefetch(source, smaller(ahead + k % WIDTH, rows - 1) * stride + k)
            store(out[k], row, load_spaced(source, row * stride + k, stride, count))


@inlined
def _centre_targets(problem: Problem, k: int, pivot: float, weight: Array, own: Array) -> float:
    """Less their offsets and pivot. Returns the largest size."""
    rows, largest = problem.shape.rows, splat(0.0)
    source = problem.target if problem.stride == 1 else frozen(own)
    for row in range(0, rows, WIDTH):
        count = smaller(rows - row, WIDTH)
        responses = load(source, row) if count == WIDTH else load_first(source, row, count)
        if len(problem.offset):
            responses -= load_first(problem.offset, k * rows + row, count)
        responses = where(first_lanes(count), responses - pivot, 0.0)
        store(own, row, responses)
        sizes = magnitude(responses)
        sizes = where(load(weight, row) > 0.0, sizes, 0.0) if weight.size else sizes
        largest = where(sizes > largest, sizes, largest)
    return greatest(largest)


@inlined
def _unit_of(size: float, threshold: float) -> float:
    size = size if threshold == AUTOMATIC else smaller(size, threshold)
    power = np.int64(np.float64(size).view(np.int64) & _EXPONENT).view(np.float64)
    return power if 1e-300 < size < 1e300 else 1.0 if size else 0.0


@inlined
def _share_units(units: Array) -> None:
    """A target of zeros has none, but bounds may give it a value. The others' are a good guess."""
    largest = 0.0
    for k in range(units.size):
        largest = larger(largest, units[k])
    for k in range(units.size):
        units[k] = units[k] if units[k] else largest if largest else 1.0


@kernel
def fill_rows(problem: Problem, origin: Origin, finds_units: bool, rows: Rows) -> None:
    """Padded copies, relative to `origin`. A regression's offsets are taken off its targets."""
    count, loss = problem.shape.rows, problem.shape.loss
    for row in range(problem.weight.size):
        put(rows.weight, row, at(problem.weight, row))
    for k in range(len(rows.offset)):
        for row in range(count):
            rows.offset[k, row] = problem.offset[k, row] + origin.pivot[k]
    if is_regression(loss):
        if problem.stride > 1:
            _transpose(problem.target, problem.stride, count, rows.target)
        for k in range(len(rows.target)):
            own = rows.target[k]
            largest = _centre_targets(problem, k, origin.pivot[k], rows.weight, own)
            if finds_units:
                origin.unit[k] = _unit_of(largest, problem.parameter)
            factor = 1.0 / origin.unit[k] if origin.unit[k] else 1.0
            for row in range(0, own.size, WIDTH):
                store(own, row, factor * load(own, row))
        if finds_units:
            _share_units(origin.unit)
    else:
        pivot, factor = (0.5, 2.0) if has_signs(loss) else (0.0, 1.0)
        for row in range(0, count, WIDTH):
            labels = load_first(problem.target, row, smaller(count - row, WIDTH))
            store(rows.target, row, where(first_lanes(count - row), (labels - pivot) * factor, 0.0))
    for k in range(origin.unit.size):
        rows.parameter[k] = problem.parameter / origin.unit[k]
    if derived_rows(loss):
        prepare_targets(loss, rows)


@constructor
def blank_rows(problem: Problem, memory: Region | None) -> Rows:
    loss, outputs, length = problem.shape.loss, problem.shape.outputs, padded(problem.matrix.rows)
    offsets = 0 if is_regression(loss) else len(problem.offset)
    return Rows(
        loss,
        empty(outputs, memory),
        problem.custom,
        empty((outputs if is_regression(loss) else 1 + derived_rows(loss), length), memory),
        zeros(length if problem.weight.size else 0, memory),
        zeros((offsets, length), memory),
        empty((_SLOTS, outputs, length), memory),
    )


@kernel
def load_targets(problem: Problem, origin: Origin, own_units: bool, rows: Rows) -> None:
    """Choose the pivots and units too. With `own_units`, unlike outputs come to weigh the same."""
    shape = problem.shape
    if shape.fit_intercept and (is_regression(shape.loss) or is_family(shape.loss)):
        _find_pivots(problem, origin.pivot)
    fill_rows(problem, origin, own_units or shape.outputs == 1, rows)


@constructor
def new_model(problem: Problem, origin: Origin, limits: Array, memory: Region | None) -> Model:
    """Its rows and its penalty are yet to be filled."""
    shape, rows = problem.shape, blank_rows(problem, memory)
    matrix = replaced(problem.matrix, shift=origin.shift)
    data = new_data(matrix, rows, problem.launcher, problem.remote, memory)
    penalty = separable_penalty(zeros(shape.size, memory), limits)
    totals = empty((shape.outputs, WIDTH), memory)
    return Model(data, shape, origin, rows.parameter, penalty, totals)


@constructor
def centred_model(problem: Problem, own_units: bool, limits: Array, memory: Region | None) -> Model:
    """With its rows, seen from an origin that suits them."""
    shape, origin = problem.shape, plain_origin(problem.shape, memory)
    model = new_model(problem, origin, limits, memory)
    if problem.remote:
        ask_remote(model.data, OPEN, (own_units,), (origin.shift, origin.pivot, origin.unit))
        for k in range(shape.outputs):
            model.parameter[k] = problem.parameter / origin.unit[k]
        return model
    if shape.fit_intercept and not is_sparse(problem.matrix):
        _find_shift(problem, origin.shift, empty((2, shape.size), memory))
    load_targets(problem, origin, own_units, model.data.rows)
    return model


@inlined
def set_l2(given: Array, columns: int, l2: Array) -> None:
    for j in range(columns):
        put(l2, j, at(given, j if given.size > 1 else 0))


@kernel
def set_limit(given: Array, model: Model, row: int, intercept: float) -> None:
    """The units are powers of two, so a coefficient on a bound comes back exactly on it."""
    shape, out = model.shape, model.penalty.limits[row]
    most = 1e308 if row == L1 else math.inf  # or its product with 0 would be NaN
    for k in range(shape.outputs):
        factor = 1.0 / model.origin.unit[k]
        for j in range(shape.columns):
            entry = at(given, j if given.size > 1 else 0)
            put(out, k * shape.size + j, smaller(entry * factor, most))
        put(out, k * shape.size + shape.columns, intercept if shape.fit_intercept else 0.0)
