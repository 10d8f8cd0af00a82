"""The factored Hessian.

Light columns, such as the levels of a large fixed effect, have a diagonal block. They are
eliminated, and what remains of the heavy columns' block is factored by Cholesky's method, or by
QR where forming the squares would lose too many digits.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from adaagm_fast._compile.allocation import empty, integer_zeros, zeros
from adaagm_fast._compile.clock import seconds
from adaagm_fast._compile.jit import kernel, portable
from adaagm_fast._compile.simd import WIDTH, Array, load, padded, store
from adaagm_fast._compile.vectors import length
from adaagm_fast._kernels.curvature import Point
from adaagm_fast._kernels.gram import LIGHT, Sample, gram, leverage, sampling_mass, triangle
from adaagm_fast._kernels.lapack import (
    absorb_columns,
    add_column_products,
    cholesky,
    cholesky_solve,
    singular_vectors,
)
from adaagm_fast._metrics.metric import FACTOR, LEAST_CURVATURE, Factors, Metric
from adaagm_fast._model.model import IN_MEMORY, Model, Shape
from adaagm_fast._model.problem import is_regression

_SLICE = 1e8  # nanoseconds of work between two looks at the clock and at Ctrl-C
_WEAK_PIVOT = 1e-8  # of the diagonal: below it the squares have lost half their digits
# A weak matrix gets this part of its diagonal added, so that rounding moves x along a null
# direction by about 1e-6 of its size.
DAMPING = 1e-10
_NULL = 2e-15  # times the root of the size: singular values below it, relatively, are rounding
_RESOLVED = 1e-11  # an eigenvalue this large stands well clear of the rounding in the sums
_INVERSE_STEPS = 3
_BATCH = 256


class Sums(NamedTuple):
    """The data's part of the Hessian, which outlives a change of penalty."""

    place: Array  # a column's index among the heavy ones, or LIGHT; empty before it is known
    leverage: Array  # empty before it is needed
    products: Array  # (curvatures, heavy, heavy); for the row space (1, rows, rows)
    coupling: Array
    light: Array


@portable
def no_sums(place: Array) -> Sums:
    cube = empty((0, 0, 0))
    return Sums(place, empty(0), cube, cube, empty((0, 0)))


@portable
def all_heavy(shape: Shape) -> Array:
    place = integer_zeros(shape.columns + 1)
    for j in range(place.size):
        place[j] = j
    return place


@portable
def slices(cost: float) -> int:
    return int(cost / _SLICE) + 1


@portable
def add_up(
    model: Model, sums: Sums, diagonal: Metric, point: Point, work: tuple[int, float, float, float]
) -> Sums:
    """New sums. `work` is the heavy count, the rows to draw, their cost and the deadline."""
    heavy, rows, cost, deadline = work
    shape, copies, weights = model.shape, len(diagonal.scale), sums.leverage
    sampled, parts = rows < shape.rows, slices(cost / copies)
    if sampled and weights.size == 0 and shape.access != IN_MEMORY:
        weights = diagonal.scale[0]
    elif sampled and weights.size == 0:
        weights = zeros(padded(shape.rows))
        leverage(model.data, diagonal.scale[0], weights)
    light = shape.columns + 1 if heavy <= shape.columns else 0
    products, coupling = zeros((copies, heavy, heavy)), zeros((copies, light, padded(heavy)))
    new = Sums(sums.place, weights, products, coupling, zeros((copies, light)))
    for c in range(copies):
        drawn, rate = weights if sampled else weights[:0], 0.0
        if sampled:
            mass = zeros(1)
            sampling_mass(model.data, Sample(point, c, drawn, 0.0, 0, 1), (mass,))
            rate = rows / mass[0]
        for part in range(parts):
            if parts * copies > 1 and seconds() > deadline:
                return no_sums(sums.place)
            sample = Sample(point, c, drawn, rate, part, parts)
            gram(model.data, sample, sums.place, (products[c], coupling[c], new.light[c]))
    return new


@kernel
def _list_heavy(place: Array, heavy: Array) -> None:
    for j in range(place.size):
        if place[j] != LIGHT:
            heavy[place[j]] = j


@portable
def _blank_metric(diagonal: Metric, place: Array, size: int, coupling: Array) -> Metric:
    heavy, lower = integer_zeros(size), zeros((len(diagonal.scale), size, size))
    _list_heavy(place, heavy)
    factors = Factors(lower, heavy, coupling, empty((0, 0)), zeros((1, padded(size))))
    return Metric(FACTOR, diagonal.mean, zeros(diagonal.scale.shape), factors)


@kernel
def _stand_in(scale: float) -> float:
    """The diagonal entry of a column that shows no curvature."""
    return 1.0 / scale if scale > 0.0 else 1.0


@kernel
def _assemble(
    shape: Shape, l2: Array, known: Array, sums: Sums, metric: Metric, c: int, damping: float
) -> None:
    """The heavy block, with its diagonal also in `work`. `known` holds inverse diagonals."""
    products, lower, heavy = sums.products[c], metric.factors.lower[c], metric.factors.heavy
    for i in range(len(heavy)):
        absent = heavy[i] == shape.columns and not shape.fit_intercept
        for j in range(i):
            lower[i, j] = 0.0 if absent else products[i, j]
        for j in range(i if shape.sparse and not absent else 0):
            lower[i, j] += products[j, i]
        diagonal = products[i, i] + l2[heavy[i]]
        if absent or diagonal < LEAST_CURVATURE:
            diagonal = _stand_in(known[heavy[i]])
        lower[i, i] = metric.factors.work[0, i] = diagonal * (1.0 + damping)


@kernel
def _eliminate(shape: Shape, l2: Array, sums: Sums, metric: Metric, c: int, buffer: Array) -> None:
    """Subtract the light columns' share, which leaves the Schur complement."""
    lower, coupling, count = metric.factors.lower[c], sums.coupling[c], 0
    for j in range(shape.columns):
        diagonal = sums.light[c, j] + l2[j]
        if sums.place[j] == LIGHT and diagonal >= LEAST_CURVATURE:
            if not shape.fit_intercept:
                coupling[j, len(lower) - 1] = 0.0
            metric.scale[c, j], root = 1.0 / diagonal, 1.0 / math.sqrt(diagonal)
            for i in range(0, buffer.shape[1], WIDTH):
                store(buffer[count], i, root * load(coupling[j], i))
            count += 1
        if count == len(buffer) or j == shape.columns - 1:
            add_column_products(-1.0, buffer, count, lower)
            count = 0


@kernel
def _has_weak_pivot(lower: Array, diagonal: Array) -> bool:
    weak = False
    for i in range(len(lower)):
        weak |= not lower[i, i] * lower[i, i] >= _WEAK_PIVOT * diagonal[i]
    return weak


@kernel
def _least_eigenvalue(lower: Array, diagonal: Array, vector: Array) -> float:
    """Of the matrix scaled to a unit diagonal, by inverse iteration. A pivot only bounds it."""
    for i in range(len(lower)):
        vector[i] = math.sin(i + 1.0)
    growth = 1.0
    for _ in range(_INVERSE_STEPS):
        size = length(vector)
        for i in range(len(lower)):
            vector[i] *= math.sqrt(diagonal[i]) / size
        cholesky_solve(lower, vector)
        for i in range(len(lower)):
            vector[i] *= math.sqrt(diagonal[i])
        growth = length(vector)
    return 1.0 / growth


@portable
def _is_sound(shape: Shape, lower: Array, diagonal: Array) -> bool:
    if not _has_weak_pivot(lower, diagonal):
        return True
    # With other losses a weak pivot may mean separation, which the damped factor goes on to show.
    if not is_regression(shape.loss):
        return False
    return _least_eigenvalue(lower, diagonal, zeros(diagonal.size)) >= _RESOLVED


@portable
def by_cholesky(model: Model, sums: Sums, diagonal: Metric) -> tuple[Metric, bool]:
    """The metric, and whether it had to be damped. `diagonal` if the sums are not finite."""
    size, weak = sums.products.shape[1], False
    metric = _blank_metric(diagonal, sums.place, size, sums.coupling)
    for c in range(len(sums.products)):
        lower, damping = metric.factors.lower[c], 0.0
        while True:
            _assemble(model.shape, model.l2, diagonal.scale[c], sums, metric, c, damping)
            if sums.light.size:
                buffer = empty((_BATCH, padded(size)))
                _eliminate(model.shape, model.l2, sums, metric, c, buffer)
            factored = cholesky(lower)
            if factored and (damping or _is_sound(model.shape, lower, metric.factors.work[0])):
                break
            damping, weak = 1000.0 * damping + DAMPING, True
            if damping > 1.0:
                return diagonal, False
    return metric, weak


@kernel
def _penalty_columns(shape: Shape, l2: Array, lower: Array, columns: Array) -> None:
    """The penalty as extra rows of the matrix. An intercept that is not fitted is cut loose."""
    for j in range(shape.columns):
        columns[j, j] = math.sqrt(l2[j])
    for j in range(0 if shape.fit_intercept else len(lower)):
        lower[shape.columns, j] = 0.0


@kernel
def _unit_rows(lower: Array, known: Array, lengths: Array, out: Array) -> None:
    for i in range(len(lower)):
        squares = 0.0
        for j in range(i + 1):
            squares += lower[i, j] * lower[i, j]
        lengths[i] = math.sqrt(squares if squares >= LEAST_CURVATURE else _stand_in(known[i]))
        for j in range(len(lower)):
            out[i, j] = lower[i, j] / lengths[i] if j <= i else 0.0


@kernel
def _null_columns(vectors: Array, values: Array, lengths: Array) -> None:
    """Keep the singular vectors of the null space, in the columns' own units."""
    least = _NULL * math.sqrt(len(values)) * values[0]
    for i in range(len(values)):
        for j in range(len(values)):
            vectors[i, j] *= lengths[i] if values[j] <= least else 0.0


@portable
def by_qr(model: Model, diagonal: Metric, point: Point, cost: float, deadline: float) -> Metric:
    """An exact factor, with unit curvature along null directions. `diagonal` if out of time."""
    size, copies, parts = model.shape.columns + 1, len(diagonal.scale), slices(cost)
    metric = _blank_metric(diagonal, all_heavy(model.shape), size, empty((copies, 0, 0)))
    lengths, values = empty(size), empty(size)
    for c in range(copies):
        lower, columns = metric.factors.lower[c], zeros((size, size))
        for part in range(parts):
            if seconds() > deadline:
                return diagonal
            triangle(model.data, Sample(point, c, empty(0), 0.0, part, parts), (lower,))
        _penalty_columns(model.shape, model.l2, lower, columns)
        absorb_columns(lower, columns, size)
        _unit_rows(lower, diagonal.scale[c], lengths, columns)
        if not singular_vectors(columns, values):
            return diagonal
        _null_columns(columns, values, lengths)
        absorb_columns(lower, columns, size)
    return metric
