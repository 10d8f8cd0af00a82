"""The Hessian's sums, A' diag(c) A, over all rows or a weighted sample of them.

The Schur columns, the intercept last among them, get a full block. An eliminated column gets its
diagonal entry and its products with the Schur ones: no row holds two eliminated columns. Only
sparse matrices have any. Other columns may be left out.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from adaagm_fast._compile.allocation import empty, integer_zeros, zeros
from adaagm_fast._compile.jit import ByFormat, glue, kernel, sweep
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.regions import clear, region_on_stack
from adaagm_fast._compile.simd import (
    WIDTH,
    Array,
    any_lane,
    at,
    load,
    padded,
    prefetch,
    put,
    square_root,
    store,
    where,
)
from adaagm_fast._compile.threads import for_each_chunk
from adaagm_fast._compile.vectors import fill, larger, smaller
from adaagm_fast._kernels.accumulator import (
    HEIGHT,
    MOST_ACCUMULATED,
    accumulator_shape,
    add_to_accumulator,
    flush_accumulator,
)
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
from adaagm_fast._kernels.remote import GRAM, ask_remote
from adaagm_fast._kernels.sampling import Sample, draw, is_coupled
from adaagm_fast._kernels.sparse import Sparse, entry

ELIMINATED, LEFT_OUT = -1, -2
# Nanoseconds for each of a row's h^2 products by BLAS, and for each of a sparse row's own.
DENSE_PRODUCT, SCATTERED_PRODUCT = 0.03, 0.8
_BATCH = 256  # rows handed to BLAS at a time
_CACHED, _AHEAD = 2**17, 4  # numbers that stay near the core; rows that hide a miss
_SPARE_MEMORY = 2**22  # numbers that further threads may hold, however small the matrix is


class Slice(NamedTuple):
    """Of each chunk's rows, so that a long sum can be interrupted."""

    part: int
    parts: int


class _Parts(NamedTuple):
    index_map: Array  # a column's index among the Schur ones, or ELIMINATED or LEFT_OUT
    schur: Array  # (schur, schur): the lower triangle
    coupling: Array  # (columns, padded schur), or no rows
    eliminated: Array  # (columns,)


class _Batch(NamedTuple):
    """Rows that were drawn, and room to lay them out."""

    rows: Array
    weights: Array
    shares: Array  # (rows, classes), with no classes unless they are coupled
    indices: Array  # for one sparse row
    whole_row: Array  # for one dense row, if only some of it is wanted
    buffer: Array  # (rows + 1, padded schur), or one such row if the products are scattered
    accumulator: Array  # empty unless it is used


@inlined
def _fill_batch(data: Data, chunk: int, sample: Sample, span: Array, batch: _Batch) -> int:
    """Draw from the rows span[0] to span[1] until there is a batch, and return its size."""
    count = 0
    while span[0] < span[1] and count < _BATCH:
        block = block_at(data, chunk, span[0], span[1])
        draw(data.rows, block, sample)
        for group in range(0, block.count, WIDTH):
            drawn = load(block.spare, group)
            if batch.shares.size == 0 and not any_lane(where(drawn > 0.0, 0.0, 1.0) > 0.0):
                store(batch.weights, count, drawn)
                for i in range(WIDTH):
                    put(batch.rows, count + i, block.start + group + i)
                count += WIDTH
                continue
            for i in range(group, group + WIDTH if any_lane(drawn > 0.0) else 0):
                put(batch.rows, count, block.start + i)
                put(batch.weights, count, at(block.spare, i))
                for k in range(batch.shares.shape[1]):
                    put(batch.shares, count * len(block.z) + k, at(block.derivative[k], i))
                count += at(block.spare, i) > 0.0
        span[0] += block.count
    return count


@kernel
def _pick_dense(
    matrix: Any, row: int, root: float, index_map: Array, whole: Array, out: Array
) -> None:
    copy_row(matrix, row, 0, root, whole)
    for j in range(matrix.columns):
        if at(index_map, j) >= 0:
            put(out, at(index_map, j), at(whole, j))


@kernel
def _pick_sparse(
    matrix: Sparse, row: int, root: float, index_map: Array, whole: Array, out: Array
) -> None:
    fill(out, 0.0)
    for position in range(at(matrix.indptr, row), at(matrix.indptr, row + 1)):
        column = at(matrix.indices, position)
        if at(index_map, column) >= 0:
            put(out, at(index_map, column), root * entry(matrix, position, column, matrix.reading))


_pick = ByFormat({RowMajor: _pick_dense, ColumnMajor: _pick_dense, Sparse: _pick_sparse})


@kernel
def _spread_over_classes(shares: Array, length: int, row: Array) -> None:
    """Replace the first `length` entries by their Kronecker product with the shares."""
    for k in range(len(shares) - 1, -1, -1):
        for j in range(length):
            put(row, k * length + j, at(shares, k) * at(row, j))


@kernel
def _lay_out(matrix: Any, batch: _Batch, first: int, last: int, index_map: Array) -> None:
    """Those rows densely, each with its intercept's 1, times the root of its weight."""
    intercept, roots, buffer = index_map[matrix.columns], batch.weights, batch.buffer
    if intercept == matrix.columns:
        gather(matrix, batch.rows[first:last], roots[first:last], buffer)
    elif intercept > 0:
        for i in range(first, last):
            _pick(matrix, batch.rows[i], roots[i], index_map, batch.whole_row, buffer[i - first])
    for i in range(first, last):
        put(buffer, (i - first) * buffer.shape[1] + intercept, at(roots, i))
    for i in range(first, last if batch.shares.size else 0):
        _spread_over_classes(batch.shares[i], intercept + 1, buffer[i - first])


@inlined
def _add_gathered(matrix: Any, batch: _Batch, count: int, sums: _Parts) -> None:
    for i in range(0, count, WIDTH):
        store(batch.weights, i, square_root(load(batch.weights, i)))
    if len(sums.schur) > MOST_ACCUMULATED:
        _lay_out(matrix, batch, 0, count, sums.index_map)
        add_column_products(1.0, batch.buffer, count, sums.schur)
        return
    for first in range(0, count, HEIGHT):
        last = smaller(first + HEIGHT, count)
        _lay_out(matrix, batch, first, last, sums.index_map)
        add_to_accumulator(batch.buffer, last - first, batch.accumulator)


@inlined
def _scatter(
    out: Array, origin: int, factor: float, count: int, values: Array, indices: Array
) -> None:
    for b in range(count):
        target = origin + at(indices, b)
        put(out, target, at(out, target) + factor * at(values, b))


@inlined
def _fetch_coupling(matrix: Sparse, row: int, sums: _Parts) -> None:
    """The eliminated columns come in no order, and their products do not fit the cache."""
    first, end, eliminated = at(matrix.indptr, row), at(matrix.indptr, row + 1), 0
    for position in range(first, end):
        column = at(matrix.indices, position)
        eliminated = column if at(sums.index_map, column) == ELIMINATED else eliminated
    for position in range(first, end):
        index = at(sums.index_map, at(matrix.indices, position))
        index = len(sums.schur) - 1 if index == ELIMINATED else index
        prefetch(sums.coupling, eliminated * sums.coupling.shape[1] + index)


@kernel
def _add_scattered(matrix: Sparse, batch: _Batch, count: int, sums: _Parts) -> None:
    """Products land on either side of the diagonal, as the columns come in any order."""
    size, width = len(sums.schur), sums.coupling.shape[1]
    values, indices = batch.buffer[0], batch.indices
    for i in range(count):
        if sums.coupling.size > _CACHED and i + _AHEAD < count:
            _fetch_coupling(matrix, at(batch.rows, i + _AHEAD), sums)
        row, weight, found, eliminated = batch.rows[i], batch.weights[i], 0, ELIMINATED
        eliminated_value = 0.0
        for position in range(at(matrix.indptr, row), at(matrix.indptr, row + 1)):
            column = at(matrix.indices, position)
            value = entry(matrix, position, column, matrix.reading)
            index = at(sums.index_map, column)
            if index == ELIMINATED:
                eliminated, eliminated_value = column, value
            elif index != LEFT_OUT:
                put(values, found, value)
                put(indices, found, index)
                found += 1
        put(values, found, 1.0)
        put(indices, found, size - 1)
        for a in range(found + 1):
            origin = at(indices, a) * size
            _scatter(sums.schur, origin, weight * at(values, a), a + 1, values, indices)
        if eliminated != ELIMINATED:
            factor = weight * eliminated_value
            put(
                sums.eliminated,
                eliminated,
                at(sums.eliminated, eliminated) + factor * eliminated_value,
            )
            _scatter(sums.coupling, eliminated * width, factor, found + 1, values, indices)


_add_sparse = ByFormat({Sparse: _add_scattered})


@inlined
def gathering_cost(schur: float) -> float:
    return schur * (DENSE_PRODUCT * schur + 1.0)


@inlined
def _scatters(data: Data, sample: Sample, sums: _Parts) -> bool:
    matrix, schur = data.matrix, float(len(sums.schur))
    length = entries_before(matrix, matrix.rows) / matrix.rows + 1.0
    is_cheaper = SCATTERED_PRODUCT * length * length < gathering_cost(schur)
    return is_sparse(matrix) and not is_coupled(sample) and (is_cheaper or sums.eliminated.size > 0)


@inlined
def _slice_bound(data: Data, chunk: int, part: int, parts: int) -> int:
    first, last = data.bounds[chunk], data.bounds[chunk + 1]
    return last if part == parts else first + (last - first) * part // parts // WIDTH * WIDTH


@kernel
def _add_chunks_from(
    first: int, step: int, data: Data, sample: Sample, piece: Slice, sums: _Parts
) -> None:
    matrix, memory = data.matrix, region_on_stack()
    capacity, size = (
        smaller(_BATCH + block_size(data), padded(matrix.rows)) + WIDTH,
        len(sums.schur),
    )
    scatters, span = _scatters(data, sample, sums), integer_zeros(2, memory)
    height = smaller(HEIGHT if size <= MOST_ACCUMULATED else capacity, matrix.rows)
    batch = _Batch(
        integer_zeros(capacity, memory),
        zeros(capacity, memory),
        empty((capacity, len(data.rows.parameter) if is_coupled(sample) else 0), memory),
        integer_zeros(size, memory),
        empty(0 if is_sparse(matrix) else padded(matrix.columns), memory),
        zeros((1 if scatters else height + 1, padded(size)), memory),
        zeros((0, 0) if scatters else accumulator_shape(size), memory),
    )
    for chunk in range(first, chunk_count(data), step):
        for end in range(2):
            span[end] = _slice_bound(data, chunk, piece.part + end, piece.parts)
        while span[0] < span[1]:
            count = _fill_batch(data, chunk, sample, span, batch)
            if scatters:
                _add_sparse(matrix, batch, count, sums)
            else:
                _add_gathered(matrix, batch, count, sums)
    flush_accumulator(batch.accumulator, 1.0, sums.schur)
    clear(memory)


@glue
def _gram_thread(
    thread: int, data: Data, sample: Sample, piece: Slice, first: _Parts, others: _Parts
) -> None:
    sums, k = first, thread - 1
    if thread:
        sums = _Parts(first.index_map, others.schur[k], others.coupling[k], others.eliminated[k])
    _add_chunks_from(thread, len(others.schur) + 1, data, sample, piece, sums)


@kernel
def _add_chunks(others: Array, target: Array) -> None:
    for chunk in range(len(others)):
        for j in range(target.size):
            put(target, j, at(target, j) + at(others, chunk * target.size + j))


@glue
def _add_on_threads(data: Data, sample: Sample, piece: Slice, first: _Parts) -> None:
    index_map, schur, coupling, eliminated = first
    # Each further thread needs sums of its own. Together they take no more room than the matrix.
    room = larger(entries_before(data.matrix, data.matrix.rows) // 2, _SPARE_MEMORY)
    each = schur.size + coupling.size + eliminated.size + _BATCH * len(schur)
    more, memory = smaller(chunk_count(data) - 1, room // each), region_on_stack()
    others = _Parts(
        index_map,
        zeros((more, len(schur), len(schur)), memory),
        zeros((more, coupling.shape[0], coupling.shape[1]), memory),
        zeros((more, len(eliminated)), memory),
    )
    arguments = data, sample, piece, first, others
    for_each_chunk(data.launcher, more + 1, _gram_thread, arguments)
    _add_chunks(others.schur, schur)
    _add_chunks(others.coupling, coupling)
    _add_chunks(others.eliminated, eliminated)
    clear(memory)


@sweep
def add_gram(
    data: Data, sample: Sample, piece: Slice, index_map: Array, outputs: tuple[Array, Array, Array]
) -> None:
    """Add to the Schur block, the coupling and the eliminated diagonal.

    An entry of the Schur block is the sum of the two that mirror each other. For coupled classes
    its block (k, l) sums q_k q_l a a', which off the diagonal is minus the Hessian's.
    """
    if data.remote:
        return ask_remote(data, GRAM, (sample, piece, index_map), outputs)
    sums = _Parts(index_map, outputs[0], outputs[1], outputs[2])
    if chunk_count(data) == 1:
        return _add_chunks_from(0, 1, data, sample, piece, sums)
    return _add_on_threads(data, sample, piece, sums)
