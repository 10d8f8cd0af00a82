"""A small factor for the full columns of a sparse matrix, beside a diagonal for all the others.

Controls such as age and its square correlate strongly. Secant pairs would learn that, but under a
log link they are dropped with each new diagonal.
"""

from __future__ import annotations

from adaagm_fast._compile.allocation import empty, integer_zeros, zeros
from adaagm_fast._compile.jit import glue, kernel
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.vectors import fill
from adaagm_fast._kernels.columns import count_entries
from adaagm_fast._kernels.gram import LEFT_OUT
from adaagm_fast._losses.interface import Point
from adaagm_fast._metrics.cholesky import damped_factor
from adaagm_fast._metrics.gram_matrix import Recipe, add_up
from adaagm_fast._metrics.weak_directions import apply_factor, exact_factor
from adaagm_fast._model.metric import BLOCK, DAMPED, Gram, Metric, clear_metric
from adaagm_fast._model.workspace import Workspace

_FULL, _MOST = 0.25, 64  # a full column is stored by this part of the rows
_INFLATED = 4.0  # a variance inflation factor from which the block saves more than it costs


@kernel
def _number_full(counts: Array, rows: int, index_map: Array) -> int:
    count = 0
    for j in range(counts.size):
        is_full = counts[j] >= _FULL * rows and count < _MOST
        index_map[j], count = count if is_full else LEFT_OUT, count + is_full
    index_map[counts.size] = count
    return count


@kernel
def _is_inflated(block: Metric, scale: Array, vector: Array) -> bool:
    found = False
    for j in block.positions[:-1]:
        fill(vector, 0.0)
        vector[j] = 1.0
        apply_factor(block, 0, vector)
        found |= vector[j] > _INFLATED * scale[0, j]
    return found


@glue
def builds_dense_block(work: Workspace, point: Point, gram: Gram, block: Metric) -> bool:
    """Beside `work.diagonal`. False unless the full columns correlate."""
    shape, scratch = work.model.shape, work.scratch
    counts, index_map = zeros(shape.columns, scratch), integer_zeros(shape.columns + 1, scratch)
    count_entries(work.model.data, (counts,))
    recipe = Recipe(index_map, point.slot, point.purpose, False, float(shape.rows), False, True)
    if _number_full(counts, shape.rows, index_map) < 2 or not add_up(work, recipe, gram):
        return False
    clear_metric(block, gram, work.diagonal)
    damped_factor(work, counts[:0], block)
    if block.flaw == DAMPED:
        exact_factor(work, gram, counts[:0], block)
    vector = empty(shape.size, scratch)
    return block.kind == BLOCK and _is_inflated(block, work.diagonal.scale, vector)
