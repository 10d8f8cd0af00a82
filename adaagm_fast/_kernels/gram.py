"""The Hessian's sums, A' diag(c) A, over all rows or a weighted sample of them.

The heavy columns, the intercept last among them, get a full block. A light column gets its
diagonal entry and its products with the heavy ones: no row holds two light columns. Only sparse
matrices have any. Other columns may be left out.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from adaagm_fast._compile.allocation import empty, integer_zeros, zeros
from adaagm_fast._compile.jit import ByFormat, allocating_kernel, kernel, sweep
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import (
    WIDTH,
    Array,
    any_lane,
    at,
    load,
    padded,
    prefetch,
    put,
)
from adaagm_fast._compile.vectors import fill, larger, smaller
from adaagm_fast._kernels.blocks import (
    Data,
    block_at,
    block_size,
    chunk_count,
    entries_before,
    is_sparse,
)
from adaagm_fast._kernels.dense import ColumnMajor, RowMajor
from adaagm_fast._kernels.lapack import add_column_products
from adaagm_fast._kernels.matrix import copy_row, gather
from adaagm_fast._kernels.sampling import Sample, draw, is_coupled
from adaagm_fast._kernels.sparse import Sparse, entry
from adaagm_fast._kernels.tally import HEIGHT, TALLIED, add_to_tally, settle_tally, tally_shape
from adaagm_fast._kernels.threads import for_each_chunk

LIGHT, LEFT_OUT = -1, -2
# Nanoseconds for each of a row's h^2 products by BLAS, and for each of a sparse row's own.
DENSE_PRODUCT, SCATTERED_PRODUCT = 0.03, 0.8
_BATCH = 256  # rows handed to BLAS at a time
_CACHED, _AHEAD = 2**17, 4  # numbers that stay near the core; rows that hide a miss
_SPARE_MEMORY = 2**22  # numbers that further threads may hold, however small the matrix is


class Slice(NamedTuple):
    """Of each chunk's rows, so that a long sum can be interrupted."""

    part: int
    parts: int


class _Sums(NamedTuple):
    place: Array  # a column's index among the heavy ones, or LIGHT or LEFT_OUT
    heavy: Array  # (heavy, heavy): the lower triangle
    coupling: Array  # (columns, padded heavy), or no rows
    light: Array  # (columns,)


class _Batch(NamedTuple):
    """Rows that were drawn, and room to lay them out."""

    rows: Array
    weights: Array
    shares: Array  # (rows, classes), with no classes unless they are coupled
    places: Array  # for one sparse row
    whole_row: Array  # for one dense row, if only some of it is wanted
    buffer: Array  # (rows + 1, padded heavy), or one such row if the products are scattered
    tally: Array  # empty unless it is used


@kernel
def _fill_batch(data: Data, chunk: int, sample: Sample, span: Array, batch: _Batch) -> int:
    """Draw from the rows span[0] to span[1] until there is a batch, and return its size."""
    count = 0
    while span[0] < span[1] and count < _BATCH:
        block = block_at(data, chunk, span[0], span[1])
        draw(data.rows, block, sample)
        for group in range(0, block.count, WIDTH):
            for i in range(group, group + WIDTH if any_lane(load(block.spare, group) > 0.0) else 0):
                put(batch.rows, count, block.start + i)
                put(batch.weights, count, at(block.spare, i))
                for k in range(batch.shares.shape[1]):
                    put(batch.shares, count * len(block.z) + k, at(block.slope[k], i))
                count += at(block.spare, i) > 0.0
        span[0] += block.count
    return count


@kernel
def _pick_dense(matrix: Any, row: int, root: float, place: Array, whole: Array, out: Array) -> None:
    copy_row(matrix, row, 0, root, whole)
    for j in range(matrix.columns):
        if at(place, j) >= 0:
            put(out, at(place, j), at(whole, j))


@kernel
def _pick_sparse(
    matrix: Sparse, row: int, root: float, place: Array, whole: Array, out: Array
) -> None:
    fill(out, 0.0)
    for position in range(at(matrix.indptr, row), at(matrix.indptr, row + 1)):
        column = at(matrix.indices, position)
        if at(place, column) >= 0:
            put(out, at(place, column), root * entry(matrix, position, column, matrix.reading))


_pick = ByFormat({RowMajor: _pick_dense, ColumnMajor: _pick_dense, Sparse: _pick_sparse})


@kernel
def _spread_over_classes(shares: Array, length: int, row: Array) -> None:
    """Replace the first `length` entries by their Kronecker product with the shares."""
    for k in range(len(shares) - 1, -1, -1):
        for j in range(length):
            put(row, k * length + j, at(shares, k) * at(row, j))


@kernel
def _lay_out(matrix: Any, batch: _Batch, first: int, last: int, place: Array) -> None:
    """Those rows densely, each with its intercept's 1, times the root of its weight."""
    intercept, roots, buffer = place[matrix.columns], batch.weights, batch.buffer
    if intercept == matrix.columns:
        gather(matrix, batch.rows[first:last], roots[first:last], buffer)
    elif intercept > 0:
        for i in range(first, last):
            _pick(matrix, batch.rows[i], roots[i], place, batch.whole_row, buffer[i - first])
    for i in range(first, last):
        put(buffer, (i - first) * buffer.shape[1] + intercept, at(roots, i))
    for i in range(first, last if batch.shares.size else 0):
        _spread_over_classes(batch.shares[i], intercept + 1, buffer[i - first])


@kernel
def _add_gathered(matrix: Any, batch: _Batch, count: int, sums: _Sums) -> None:
    for i in range(count):
        put(batch.weights, i, math.sqrt(at(batch.weights, i)))
    if len(sums.heavy) > TALLIED:
        _lay_out(matrix, batch, 0, count, sums.place)
        add_column_products(1.0, batch.buffer, count, sums.heavy)
        return
    for first in range(0, count, HEIGHT):
        last = smaller(first + HEIGHT, count)
        _lay_out(matrix, batch, first, last, sums.place)
        add_to_tally(batch.buffer, last - first, batch.tally)


@inlined
def _scatter(
    out: Array, origin: int, factor: float, count: int, values: Array, places: Array
) -> None:
    for b in range(count):
        target = origin + at(places, b)
        put(out, target, at(out, target) + factor * at(values, b))


@inlined
def _fetch_coupling(matrix: Sparse, row: int, sums: _Sums) -> None:
    """The light columns come in no order, and their products do not fit the cache."""
    first, end, light = at(matrix.indptr, row), at(matrix.indptr, row + 1), 0
    for position in range(first, end):
        column = at(matrix.indices, position)
        light = column if at(sums.place, column) == LIGHT else light
    for position in range(first, end):
        place = at(sums.place, at(matrix.indices, position))
        place = len(sums.heavy) - 1 if place == LIGHT else place
        prefetch(sums.coupling, light * sums.coupling.shape[1] + place)


@kernel
def _add_scattered(matrix: Sparse, batch: _Batch, count: int, sums: _Sums) -> None:
    """Products land on either side of the diagonal, as the columns come in any order."""
    size, width = len(sums.heavy), sums.coupling.shape[1]
    values, places = batch.buffer[0], batch.places
    for i in range(count):
        if sums.coupling.size > _CACHED and i + _AHEAD < count:
            _fetch_coupling(matrix, at(batch.rows, i + _AHEAD), sums)
        row, weight, found, light, light_value = batch.rows[i], batch.weights[i], 0, LIGHT, 0.0
        for position in range(at(matrix.indptr, row), at(matrix.indptr, row + 1)):
            column = at(matrix.indices, position)
            value, place = entry(matrix, position, column, matrix.reading), at(sums.place, column)
            if place == LIGHT:
                light, light_value = column, value
            elif place != LEFT_OUT:
                put(values, found, value)
                put(places, found, place)
                found += 1
        put(values, found, 1.0)
        put(places, found, size - 1)
        for a in range(found + 1):
            _scatter(
                sums.heavy, at(places, a) * size, weight * at(values, a), a + 1, values, places
            )
        if light != LIGHT:
            put(sums.light, light, at(sums.light, light) + weight * light_value * light_value)
            _scatter(sums.coupling, light * width, weight * light_value, found + 1, values, places)


_add_sparse = ByFormat({Sparse: _add_scattered})


@inlined
def gathering_cost(heavy: float) -> float:
    return heavy * (DENSE_PRODUCT * heavy + 1.0)


@inlined
def _scatters(data: Data, sample: Sample, sums: _Sums) -> bool:
    matrix, heavy = data.matrix, float(len(sums.heavy))
    length = entries_before(matrix, matrix.rows) / matrix.rows + 1.0
    is_cheaper = SCATTERED_PRODUCT * length * length < gathering_cost(heavy)
    return is_sparse(matrix) and not is_coupled(sample) and (is_cheaper or sums.light.size > 0)


@inlined
def _slice_bound(data: Data, chunk: int, part: int, parts: int) -> int:
    first, last = data.bounds[chunk], data.bounds[chunk + 1]
    return last if part == parts else first + (last - first) * part // parts // WIDTH * WIDTH


@allocating_kernel
def _gram_thread(
    thread: int, data: Data, sample: Sample, piece: Slice, first: _Sums, others: _Sums
) -> None:
    sums, k = first, thread - 1
    if thread:
        sums = _Sums(first.place, others.heavy[k], others.coupling[k], others.light[k])
    capacity, size, span = _BATCH + block_size(data), len(sums.heavy), integer_zeros(2)
    scatters, height = _scatters(data, sample, sums), HEIGHT if size <= TALLIED else capacity
    batch = _Batch(
        integer_zeros(capacity),
        empty(capacity),
        empty((capacity, len(data.rows.delta) if is_coupled(sample) else 0)),
        integer_zeros(size),
        empty(0 if is_sparse(data.matrix) else padded(data.matrix.columns)),
        zeros((1 if scatters else smaller(height, data.matrix.rows) + 1, padded(size))),
        zeros((0, 0) if scatters else tally_shape(size)),
    )
    for chunk in range(thread, chunk_count(data), len(others.heavy) + 1):
        for end in range(2):
            span[end] = _slice_bound(data, chunk, piece.part + end, piece.parts)
        while span[0] < span[1]:
            count = _fill_batch(data, chunk, sample, span, batch)
            if scatters:
                _add_sparse(data.matrix, batch, count, sums)
            else:
                _add_gathered(data.matrix, batch, count, sums)
    settle_tally(batch.tally, 1.0, sums.heavy)


@inlined
def _add_chunks(others: Array, target: Array) -> None:
    for chunk in range(len(others)):
        for j in range(target.size):
            put(target, j, at(target, j) + at(others, chunk * target.size + j))


@sweep(allocates=True)
def gram(
    data: Data, sample: Sample, piece: Slice, place: Array, outputs: tuple[Array, Array, Array]
) -> None:
    """Add to the heavy block, the coupling and the light diagonal.

    An entry of the heavy block is the sum of the two that mirror each other. For coupled classes
    its block (k, l) sums q_k q_l a a', which off the diagonal is minus the Hessian's.
    """
    heavy, coupling, light = outputs
    # Each further thread needs sums of its own. Together they take no more room than the matrix.
    room = larger(entries_before(data.matrix, data.matrix.rows) // 2, _SPARE_MEMORY)
    each = heavy.size + coupling.size + light.size + _BATCH * len(heavy)
    more = smaller(chunk_count(data) - 1, room // each)
    others = _Sums(
        place,
        zeros((more, len(heavy), len(heavy))),
        zeros((more, coupling.shape[0], coupling.shape[1])),
        zeros((more, len(light))),
    )
    arguments = data, sample, piece, _Sums(place, heavy, coupling, light), others
    for_each_chunk(data.launcher, more + 1, _gram_thread, arguments)
    _add_chunks(others.heavy, heavy)
    _add_chunks(others.coupling, coupling)
    _add_chunks(others.light, light)
