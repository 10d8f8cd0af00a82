"""The Hessian's sums, A' diag(c) A, over all rows or a weighted sample of them.

The heavy columns, the intercept last among them, get a full block. A light column gets its
diagonal entry and its products with the heavy ones: no row holds two light columns. Only sparse
matrices have any.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from adaagm_fast._compile.allocation import empty, integer_zeros, zeros
from adaagm_fast._compile.jit import ByFormat, allocating_kernel, inlined, kernel, sweep
from adaagm_fast._compile.simd import WIDTH, Array, at, load, padded, put, splat, store, total
from adaagm_fast._compile.vectors import smaller
from adaagm_fast._kernels.blocks import Data, block_at, block_size, chunk_count
from adaagm_fast._kernels.curvature import Point, weigh
from adaagm_fast._kernels.dense import ColumnMajor, RowMajor
from adaagm_fast._kernels.lapack import absorb_columns, add_column_products
from adaagm_fast._kernels.matrix import copy_row, row_squares
from adaagm_fast._kernels.sparse import Sparse, entry
from adaagm_fast._kernels.threads import for_each_chunk

LIGHT = -1
_NARROW = 24  # columns, beyond which BLAS is as fast
_BATCH = 256  # rows handed to BLAS at a time
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples, modulo 1, sample evenly without a seed


class Sample(NamedTuple):
    """Row i is drawn with probability rate * curvature * leverage[i], or always if that is empty.

    Only slice `part` of `parts` is visited, so that a long sum can be interrupted. For data that
    is elsewhere, `leverage` holds the scales from which each block finds its own.
    """

    point: Point
    output: int
    leverage: Array
    rate: float
    part: int
    parts: int


class _Sums(NamedTuple):
    place: Array  # a column's index among the heavy ones, or LIGHT
    heavy: Array  # (heavy, heavy): the lower triangle
    coupling: Array  # (columns, padded heavy), or no rows
    light: Array  # (columns,)


class _Batch(NamedTuple):
    """Rows that were drawn, with their weights."""

    rows: Array
    weights: Array
    places: Array  # scratch for one sparse row


@kernel
def _draw(data: Data, chunk: int, sample: Sample, start: int, batch: _Batch) -> tuple[int, int]:
    """Draw from `start` on until there is a batch. Return its size and the row to go on from."""
    end, count = _part_bound(data, chunk, sample.part + 1, sample.parts), 0
    while start < end and count < _BATCH:
        block = block_at(data, chunk, start, end)
        weigh(data.rows, block, sample.point)
        for i in range(block.count):
            row, weight = start + i, block.slope[sample.output, i]
            if sample.leverage.size:
                chance, draw = sample.rate * weight * at(sample.leverage, row), (row + 1) * _GOLDEN
                weight = weight / smaller(chance, 1.0) if draw - int(draw) < chance else 0.0
            put(batch.rows, count, row)
            put(batch.weights, count, weight)
            count += weight > 0.0
        start += block.count
    return count, start


@inlined
def _part_bound(data: Data, chunk: int, part: int, parts: int) -> int:
    first, last = data.bounds[chunk], data.bounds[chunk + 1]
    return last if part == parts else first + (last - first) * part // parts // WIDTH * WIDTH


@kernel
def _gather(matrix: Any, batch: _Batch, count: int, out: Array) -> None:
    """The drawn rows, each with its intercept's 1, times the root of its weight."""
    for i in range(count):
        root = math.sqrt(batch.weights[i])
        copy_row(matrix, batch.rows[i], 0, root, out[i])
        out[i, matrix.columns] = root


@kernel
def _add_narrow(rows: Array, count: int, out: Array) -> None:
    """`add_column_products` for a few columns, where BLAS spends its time on packing them.

    Four columns meet a group of lanes. The four rows after `count` are scratch.
    """
    size, width, end = len(out), rows.shape[1], count * rows.shape[1]
    for i in range(0, size, 4):
        for j in range(0, i + 1, WIDTH):
            a = b = c = d = splat(0.0)
            for start in range(0, end, width):
                entries = load(rows, start + j)
                a += entries * at(rows, start + i)
                b += entries * at(rows, start + i + 1)
                c += entries * at(rows, start + i + 2)
                d += entries * at(rows, start + i + 3)
            store(rows, end + j, a)
            store(rows, end + width + j, b)
            store(rows, end + 2 * width + j, c)
            store(rows, end + 3 * width + j, d)
        for k in range(i, smaller(i + 4, size)):
            for j in range(k + 1):
                out[k, j] += rows[count + k - i, j]


@kernel
def _add_dense(matrix: RowMajor, batch: _Batch, count: int, buffer: Array, sums: _Sums) -> None:
    _gather(matrix, batch, count, buffer)
    if len(sums.heavy) <= _NARROW:
        _add_narrow(buffer, count, sums.heavy)
    else:
        add_column_products(1.0, buffer, count, sums.heavy)


@inlined
def _scatter(
    out: Array, origin: int, factor: float, count: int, values: Array, places: Array
) -> None:
    for b in range(count):
        target = origin + at(places, b)
        put(out, target, at(out, target) + factor * at(values, b))


@kernel
def _add_sparse(matrix: Sparse, batch: _Batch, count: int, buffer: Array, sums: _Sums) -> None:
    """Products land on either side of the diagonal, as the columns come in any order."""
    size, width = len(sums.heavy), sums.coupling.shape[1]
    values, places = buffer[0], batch.places
    for i in range(count):
        row, weight, found, light, light_value = batch.rows[i], batch.weights[i], 0, LIGHT, 0.0
        for position in range(at(matrix.indptr, row), at(matrix.indptr, row + 1)):
            column = at(matrix.indices, position)
            value, place = entry(matrix, position, column, matrix.reading), at(sums.place, column)
            if place == LIGHT:
                light, light_value = column, value
            else:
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


_add_batch = ByFormat({RowMajor: _add_dense, ColumnMajor: _add_dense, Sparse: _add_sparse})


@allocating_kernel
def _new_batch(data: Data, heavy: int) -> _Batch:
    capacity = _BATCH + block_size(data)
    return _Batch(integer_zeros(capacity), empty(capacity), integer_zeros(heavy))


@allocating_kernel
def _gram_chunk(chunk: int, data: Data, sample: Sample, first: _Sums, others: _Sums) -> None:
    sums = first
    if chunk:
        sums = _Sums(
            first.place,
            others.heavy[chunk - 1],
            others.coupling[chunk - 1],
            others.light[chunk - 1],
        )
    batch = _new_batch(data, len(sums.heavy))
    start = _part_bound(data, chunk, sample.part, sample.parts)
    buffer = empty((len(batch.rows) + 4, padded(len(sums.heavy))))
    while True:
        count, start = _draw(data, chunk, sample, start, batch)
        if count == 0:
            return
        _add_batch(data.matrix, batch, count, buffer, sums)


@inlined
def _add_chunks(others: Array, target: Array) -> None:
    for chunk in range(len(others)):
        for j in range(target.size):
            put(target, j, at(target, j) + at(others, chunk * target.size + j))


@sweep(allocates=True)
def gram(data: Data, sample: Sample, place: Array, outputs: tuple[Array, Array, Array]) -> None:
    """Add to the heavy block, the coupling and the light diagonal.

    An entry of the heavy block is the sum of the two that mirror each other.
    """
    heavy, coupling, light = outputs
    more = chunk_count(data) - 1
    others = _Sums(
        place,
        zeros((more, len(heavy), len(heavy))),
        zeros((more, coupling.shape[0], coupling.shape[1])),
        zeros((more, len(light))),
    )
    arguments = data, sample, _Sums(place, heavy, coupling, light), others
    for_each_chunk(data.launcher, chunk_count(data), _gram_chunk, arguments)
    _add_chunks(others.heavy, heavy)
    _add_chunks(others.coupling, coupling)
    _add_chunks(others.light, light)


@sweep(allocates=True)
def triangle(data: Data, sample: Sample, outputs: tuple[Array]) -> None:
    """Update a lower triangular factor of the whole Hessian by QR, which never forms squares.

    Unlike other sweeps' outputs, two of these combine by `absorb_columns`.
    """
    factor, batch = outputs[0], _new_batch(data, 0)
    buffer = empty((len(batch.rows), padded(len(factor))))
    columns = empty((len(factor), len(batch.rows)))
    for chunk in range(chunk_count(data)):
        count, start = 1, _part_bound(data, chunk, sample.part, sample.parts)
        while count:
            count, start = _draw(data, chunk, sample, start, batch)
            _gather(data.matrix, batch, count, buffer)
            for j in range(len(factor)):
                for i in range(count):
                    columns[j, i] = buffer[i, j]
            absorb_columns(factor, columns, count)


@kernel
def _leverage_chunk(chunk: int, data: Data, scales: Array, out: Array) -> None:
    end = data.bounds[chunk + 1]
    for start in range(data.bounds[chunk], end, block_size(data)):
        block = block_at(data, chunk, start, end)
        row_squares(data.matrix, start, block.count, scales, block.z[0])
        for i in range(0, block.count, WIDTH):
            store(out, start + i, load(block.z, i))


@kernel
def leverage(data: Data, scales: Array, out: Array) -> None:
    """out[i] = sum of scales[j] * A[i, j]^2. A row with a rare feature stands out."""
    for_each_chunk(data.launcher, chunk_count(data), _leverage_chunk, (data, scales, out))


@sweep()
def sampling_mass(data: Data, sample: Sample, outputs: tuple[Array]) -> None:
    """Add up curvature * leverage."""
    mass = splat(0.0)
    for start in range(0, data.matrix.rows, block_size(data)):
        block = block_at(data, 0, start, data.matrix.rows)
        weigh(data.rows, block, sample.point)
        for i in range(0, block.count, WIDTH):
            mass += load(block.slope[sample.output], i) * load(sample.leverage, start + i)
    outputs[0][0] += total(mass)
