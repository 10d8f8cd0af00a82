"""The solver's sparse Cholesky factor, for a semidefinite matrix that is given by its entries."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse

from adaagm_fast._compile.allocation import empty, short_zeros, zeros
from adaagm_fast._compile.clock import DEADLINE, NEXT_LOOK, SLICE, is_late, seconds
from adaagm_fast._compile.jit import glue, kernel
from adaagm_fast._compile.regions import Region, with_region
from adaagm_fast._compile.simd import Array, at, put
from adaagm_fast._compile.structs import ShortIndices, Vector
from adaagm_fast._kernels.column_graph import SLICE_WORK, Lists, span_of
from adaagm_fast._kernels.minimum_degree import BELOW, LEFT, STORED, VISITED, eliminate, new_graph
from adaagm_fast._kernels.sparse_cholesky import (
    System,
    factor_supernodes,
    new_scratch,
    solve_supernodes,
)
from adaagm_fast._kernels.supernodes import (
    arrange,
    blank_pattern,
    copy_indices,
    lay_out,
    measure_supernodes,
    trace_rows,
    unpack,
)
from adaagm_fast._model.metric import LEAST_CURVATURE, RESOLVED

MOST_ENTRIES = 2**28  # of a factor: two gigabytes
_TOO_LARGE = "A's columns are too entangled for a covariance: their Hessian's factor exceeds 2 GB"
# In the logarithm of the penalty. A central difference is then good to 1e-7 for each column.
_STEP = 1e-3


@kernel
def _new_clock(memory: Region) -> Vector:
    clock = empty(2, memory)
    clock[DEADLINE], clock[NEXT_LOOK] = math.inf, seconds() + SLICE
    return clock


@glue
def _new_pattern(memory: Region, neighbours: Lists) -> ShortIndices:
    """Empty if the factor is too large."""
    nodes, edges, clock = neighbours.start.size - 1, neighbours.items.size, _new_clock(memory)
    pool = short_zeros(edges + 4 * nodes, memory)
    g = new_graph(neighbours, pool, memory)
    while g.counts[LEFT] and not is_late(clock):
        if g.factor[STORED] > MOST_ENTRIES:
            return pool[:0]
        if not eliminate(g, pool, g.counts[VISITED] + SLICE_WORK // 8, float(MOST_ENTRIES)):
            full, pool = pool, short_zeros(2 * pool.size, memory)
            copy_indices(full, pool)
    numbers = short_zeros((3, nodes), memory)
    supernodes = arrange(g, numbers[0], numbers[1], numbers[2])
    heights, marks = short_zeros(supernodes, memory), short_zeros((2, 2, supernodes), memory)
    trace_rows(neighbours, numbers, False, marks[0], heights, heights[:0])
    measure_supernodes(numbers[2], heights, g.factor)
    if g.factor[STORED] > MOST_ENTRIES:
        return pool[:0]
    later = edges // 2 + nodes + 1
    packed = blank_pattern(nodes, supernodes, int(g.factor[BELOW]), later, 0, memory)
    p = unpack(packed)
    copy_indices(numbers[0], p.order)
    copy_indices(numbers[1], p.position)
    copy_indices(numbers[2], p.supernode)
    lay_out(neighbours, False, heights, p)
    trace_rows(neighbours, numbers, False, marks[1], heights, p.below.items)
    return packed


@glue
def _analyse(memory: Region, start: Array, items: Array, out: Array) -> tuple[int, int]:
    """As much of the pattern as fits goes to `out`. Returns its size, and the factor's."""
    packed = _new_pattern(memory, Lists(start, items))
    copy_indices(packed, out)
    return packed.size, int(unpack(packed).offset[-1]) if packed.size else 0


@kernel
def _factor(memory: Region, packed: Array, given: tuple[Any, ...], out: tuple[Any, ...]) -> None:
    (start, items, entries, scale, least), (values, reciprocals) = given, out
    p, clock, s = unpack(packed), _new_clock(memory), 0
    row, products = zeros(p.order.size, memory), empty(p.later.items.size, memory)
    for j in range(p.order.size):
        for k in span_of(p.later.start, j):
            put(row, at(p.later.items, k), 0.0)
        for k in span_of(start, j):
            put(row, at(items, k), at(entries, k))
        for k in span_of(p.later.start, j):
            put(products, k, at(row, at(p.later.items, k)))
    scratch = new_scratch(p.order.size, p.first.size - 1, memory)
    while s < p.first.size - 1 and not is_late(clock):
        s = factor_supernodes(p, System(products, scale, 0.0, least), scratch, s, values)
    for k in range(p.order.size):
        s = at(p.supernode, k)
        i, width = k - at(p.first, s), at(p.first, s + 1) - at(p.first, s)
        put(reciprocals, at(p.order, k), at(values, at(p.offset, s) + i * width + i))


@kernel
def _solve(memory: Region, packed: Array, values: Array, vectors: Array) -> None:
    p, clock = unpack(packed), _new_clock(memory)
    work = empty(p.order.size, memory)
    for k in range(len(vectors)):
        vector = vectors[k]
        is_late(clock)
        for j in range(work.size):
            put(work, at(p.position, j), at(vector, j))
        solve_supernodes(p, values, work)
        for j in range(work.size):
            put(vector, j, at(work, at(p.position, j)))


_analyse_in_region, _factor_in_region, _solve_in_region = map(
    with_region, (_analyse, _factor, _solve)
)


@kernel
def _run_analysis(start: Array, items: Array, out: Array) -> tuple[int, int]:
    return _analyse_in_region(start, items, out)


@kernel
def _run_factor(packed: Array, given: tuple[Any, ...], out: tuple[Any, ...]) -> None:
    _factor_in_region(packed, given, out)


@kernel
def _run_solve(packed: Array, values: Array, vectors: Array) -> None:
    _solve_in_region(packed, values, vectors)


def _lists(matrix: Any) -> tuple[Array, Array]:
    """With one more, empty, for the node that a pattern keeps for the intercept."""
    return np.append(matrix.indptr, matrix.nnz).astype(np.int32), matrix.indices.astype(np.int32)


class SparseFactor:
    """Of `hessian + penalty`, which are CSR arrays. Columns that depend on others are left out."""

    def __init__(self, hessian: Any, penalty: Any) -> None:
        self._hessian, self._penalty = hessian, penalty
        upper = scipy.sparse.triu(abs(hessian) + abs(penalty), 1)
        if upper.nnz > MOST_ENTRIES:
            raise ValueError(_TOO_LARGE)
        start, items = _lists((upper + upper.T).tocsr())
        self._packed, size = np.empty(0, np.int32), 4 * items.size + 32 * start.size
        while size > self._packed.size:  # twice only if there is much fill
            self._packed = np.empty(size, np.int32)
            size, self._stored = _run_analysis(start, items, self._packed)
        if not size:
            raise ValueError(_TOO_LARGE)
        diagonal = (hessian + penalty).diagonal()
        self._scale, self._values, reciprocals = self._factor(
            1.0, diagonal >= LEAST_CURVATURE, RESOLVED
        )
        self.is_kept = self._scale * reciprocals > 0.0

    def _factor(self, strength: float, is_used: Array, least: float) -> tuple[Array, Array, Array]:
        """The columns' scales, the factor, and the reciprocals of its diagonal."""
        matrix = (self._hessian + strength * self._penalty).tocsr()
        scale = np.append(1.0 / np.sqrt(np.where(is_used, matrix.diagonal(), np.inf)), 0.0)
        values, reciprocals = np.empty(self._stored), np.empty(scale.size)
        given = *_lists(matrix), matrix.data, scale, least
        _run_factor(self._packed, given, (values, reciprocals))
        return scale[:-1], values, reciprocals[:-1]

    def solve(self, columns: Array) -> Array:
        vectors = np.zeros((columns.shape[1], len(columns) + 1))
        vectors[:, :-1] = columns.T * self._scale
        _run_solve(self._packed, self._values, vectors)
        return (vectors[:, :-1] * self._scale).T

    def penalty_share(self) -> float:
        """trace(inverse @ penalty): the slope of the log-determinant in the penalty's logarithm.

        That takes two more factors, where the inverse would take a solve for every column.
        """
        if not self._penalty.nnz:
            return 0.0
        roots = []
        for step in -_STEP, _STEP:
            scale, _, reciprocals = self._factor(math.exp(step), self.is_kept, 0.0)
            roots.append((scale * reciprocals)[self.is_kept])
        return float(np.log(roots[0] / roots[1]).sum() / _STEP)
