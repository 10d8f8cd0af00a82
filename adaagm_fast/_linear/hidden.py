"""Columns whose ordinary variation is hidden behind something far larger.

The optimality measures each column against its sum of squares. Gross outliers, huge weights, or a
distance from zero that no intercept takes up can make up nearly all of that sum. What the other
rows ask of the column then hardly shows in the gradient. A few rows are enough to tell.
"""

from __future__ import annotations

import numpy as np

from adaagm_fast._compile.allocation import zeros
from adaagm_fast._compile.jit import kernel, portable, sweep
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.vectors import fill, larger, smaller
from adaagm_fast._kernels.blocks import Data
from adaagm_fast._kernels.curvature import Point
from adaagm_fast._kernels.matrix import copy_row
from adaagm_fast._kernels.passes import survey
from adaagm_fast._linear.search import REFERENCE, Search
from adaagm_fast._method.state import points, progress
from adaagm_fast._metrics.metric import from_moments
from adaagm_fast._model.model import PRODUCTS, Model

HIDDEN = 1e-6  # a smaller share turns the default tol into a relative gap of more than 1e-8
# The rows to look at: what this part of the work so far pays for, within bounds.
_EFFORT, _LEAST_ROWS, _MOST_ROWS = 0.01, 12, 256
_ENTRY_COST = 2.0  # nanoseconds
_LEAST_CHANGES = 3  # one stray entry makes two
_GOLDEN = 0.6180339887498949  # its multiples, modulo 1, keep in step with no pattern of the rows
_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023


@sweep()
def sample_shares(
    data: Data, l2: Array, scale: Array, rows: int, count: int, outputs: tuple[Array]
) -> None:
    """Leave in work[0] the geometric means over the changes from one sampled row to the next.

    The data may be one block that stands for all the `rows`.
    """
    work = outputs[0]
    matrix, weight, exponents, changes, seen = data.matrix, data.rows.weight, work[0], work[1], 0
    for sample in range(count):
        turns = sample * _GOLDEN + 0.5
        row = int((turns - int(turns)) * matrix.rows)
        mass = rows * (weight[row] if weight.size else 1.0)
        if mass == 0.0:
            continue
        entries, earlier = work[2 + seen % 2], work[3 - seen % 2]
        copy_row(matrix, row, 0, 1.0, entries)
        for j in range(matrix.columns if seen else 0):
            change = entries[j] - earlier[j]
            share = np.float64((mass * change * change + l2[j]) * scale[j])
            exponent = (share.view(np.int64) >> _MANTISSA_BITS) - _EXPONENT_BIAS
            counts = change != 0.0 and scale[j] > 0.0
            exponents[j] += exponent if counts else 0.0
            changes[j] += 1.0 if counts else 0.0
        seen += 1
    for j in range(l2.size):
        is_small = changes[j] >= _LEAST_CHANGES and exponents[j] < -changes[j]
        exponents[j] = 2.0 ** (exponents[j] / changes[j]) if is_small else 1.0


@portable
def _ordinary_shares(model: Model, search: Search, scale: Array) -> Array:
    """For each column, the part of the curvature 1 / scale that its typical rows account for.

    It is 1 where that is not known to be small.
    """
    work = zeros((4, scale.size))
    if model.shape.access != PRODUCTS:
        spent = progress(search.run).nfev * search.plan[0]["step_cost"]
        count = larger(int(_EFFORT * spent / (_ENTRY_COST * scale.size)), _LEAST_ROWS)
        count = smaller(count, _MOST_ROWS)
        sample_shares(model.data, model.l2, scale, model.shape.rows, count, (work,))
    else:
        fill(work[0], 1.0)
    return work[0]


@kernel
def _null_scale(search: Search, out: Array) -> None:
    for j in range(out.size):
        root = search.norm.weight[0, j] * search.outputs[REFERENCE, 0]
        out[j] = root * root


@portable
def count_hidden(model: Model, search: Search, limit: float) -> int:
    """The columns with less than this share of the curvature that the optimality refers to."""
    scale = zeros(model.l2.size)
    _null_scale(search, scale)
    return count_below(_ordinary_shares(model, search, scale), limit)


@kernel
def _keep_least(scales: Array) -> None:
    for c in range(1, len(scales)):
        for j in range(scales.shape[1]):
            scales[0, j] = smaller(scales[0, j], scales[c, j])


@portable
def current_shares(model: Model, search: Search) -> Array:
    """The shares of the curvature at the best point, in the output that has most. One pass."""
    x, moments = search.run.best_x, zeros((2 * model.shape.outputs, model.l2.size))
    point = Point(int(points(search.run).best_slot), 0.0)
    survey(model.data, x, point, False, (x[:0], model.totals, moments))
    scales = from_moments(model, moments).scale
    _keep_least(scales)
    return _ordinary_shares(model, search, scales[0])


@kernel
def count_below(shares: Array, limit: float) -> int:
    count = 0
    for j in range(shares.size):
        count += shares[j] < limit
    return count
