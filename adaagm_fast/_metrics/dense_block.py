"""A small factor for the full columns of a sparse matrix, beside a diagonal for all the others.

Controls such as age and its square correlate strongly. Secant pairs would learn that, but under a
log link they are dropped with each new diagonal.
"""

from __future__ import annotations

import math

from adaagm_fast._compile.allocation import empty, integer_zeros, zeros
from adaagm_fast._compile.jit import kernel, portable
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.vectors import fill
from adaagm_fast._kernels.columns import count_entries
from adaagm_fast._kernels.gram import LEFT_OUT
from adaagm_fast._losses.interface import Point
from adaagm_fast._metrics.cholesky import apply_factor, damped_factor
from adaagm_fast._metrics.hessian_sums import Recipe, add_up
from adaagm_fast._metrics.metric import BLOCK, DAMPED, Metric, no_sums
from adaagm_fast._metrics.weak_directions import exact_factor
from adaagm_fast._model.model import Model

_FULL, _MOST = 0.25, 64  # a full column is stored by this part of the rows
_INFLATED = 4.0  # a variance inflation factor from which the block saves more than it costs


@kernel
def _place_full(counts: Array, rows: int, place: Array) -> int:
    count = 0
    for j in range(counts.size):
        is_full = counts[j] >= _FULL * rows and count < _MOST
        place[j], count = count if is_full else LEFT_OUT, count + is_full
    place[counts.size] = count
    return count


@kernel
def _is_inflated(block: Metric, diagonal: Metric, vector: Array) -> bool:
    found = False
    for j in block.factors.heavy[:-1]:
        fill(vector, 0.0)
        vector[j] = 1.0
        apply_factor(block, 0, vector)
        found |= vector[j] > _INFLATED * diagonal.scale[0, j]
    return found


@portable
def with_dense_block(model: Model, diagonal: Metric, point: Point) -> Metric:
    """`diagonal` itself unless the full columns correlate."""
    shape = model.shape
    counts, place = zeros(shape.columns), integer_zeros(shape.columns + 1)
    count_entries(model.data, (counts,))
    if _place_full(counts, shape.rows, place) < 2:
        return diagonal
    recipe = Recipe(place, point.slot, point.purpose, False, float(shape.rows), False)
    sums = add_up(model, recipe, no_sums(), diagonal, math.inf)
    block = damped_factor(model, recipe, sums, diagonal, math.inf)
    if block.flaw == DAMPED:
        block = exact_factor(model, recipe, sums, diagonal, math.inf)
    is_worthwhile = block.kind == BLOCK and _is_inflated(block, diagonal, empty(model.l2.size))
    return block if is_worthwhile else diagonal
