"""Passes over the data. A block of rows is read from memory once and used for everything.

A point `x` and a gradient are flat: for each output, a padded vector over the columns.
"""

from __future__ import annotations

from typing import NamedTuple

from adaagm_fast._compile.allocation import zeros
from adaagm_fast._compile.jit import glue, kernel, sweep
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.regions import clear, region_on_stack
from adaagm_fast._compile.simd import (
    WIDTH,
    Array,
    as_rows,
    at,
    load,
    load_spaced,
    magnitude,
    padded,
    put,
    splat,
    store,
    store_spaced,
    total,
)
from adaagm_fast._compile.threads import for_each_chunk
from adaagm_fast._compile.vectors import add_multiple, copy, fill
from adaagm_fast._kernels.blocks import (
    Data,
    block_at,
    block_size,
    chunk_count,
    holds_only_ones,
    interleaves,
    streams_rows,
)
from adaagm_fast._kernels.curvature import weigh
from adaagm_fast._kernels.matrix import add_moments, relay
from adaagm_fast._kernels.products import accumulate_outputs, predict_outputs
from adaagm_fast._kernels.remote import EVALUATE, STATISTICS, ask_remote
from adaagm_fast._losses.interface import (
    ALL_OUTPUTS,
    CURVATURE,
    DERIVATIVE,
    MAGNITUDE,
    NEAR,
    NO_SLOT,
    Block,
    Point,
)
from adaagm_fast._losses.registry import apply_loss, is_quadratic


class _Job(NamedTuple):
    """The parts of a pass that are wanted."""

    x: Array
    predict: bool  # False if only the intercepts of x are not zero
    loss: bool
    old: int
    new: int  # the slot that takes the predictions
    point: Point
    gradient: Array  # chunk 0 adds to this, the others to `data.partial`; may be empty
    weigh: bool
    moments: Array  # chunk 0 adds `column_statistics`'s moments to this; unread without `weigh`
    partial_moments: Array  # and the other chunks to these


@kernel
def _interleave(x: Array, outputs: int, packed: Array) -> None:
    size, width = x.size // outputs, padded(outputs)
    for j in range(size):
        for k in range(0, width, WIDTH):
            store(packed, j * width + k, load_spaced(x, k * size + j, size, outputs - k))


@kernel
def _deinterleave(packed: Array, outputs: int, x: Array) -> None:
    size, width = x.size // outputs, padded(outputs)
    for j in range(size):
        for k in range(0, width, WIDTH):
            store_spaced(x, k * size + j, size, outputs - k, load(packed, j * width + k))


@inlined
def arrange(data: Data, x: Array) -> Array:
    """x as `predict_outputs` takes it."""
    outputs = len(data.rows.parameter)
    if not interleaves(data.matrix, outputs):
        return as_rows(x, outputs)
    packed = data.partial[chunk_count(data)]
    _interleave(x, outputs, packed)
    return as_rows(packed, x.size // outputs)


@inlined
def chunk_gradient(data: Data, chunk: int, outputs: int, gradient: Array) -> Array:
    """Where a chunk adds up its part of `gradient`."""
    if interleaves(data.matrix, outputs):
        return data.partial[chunk]
    return data.partial[chunk][: gradient.size] if chunk else gradient


@inlined
def _add_statistics(data: Data, block: Block, job: _Job, chunk: int) -> None:
    for k in range(len(block.z) if job.loss else 0):
        magnitudes, derivatives = splat(0.0), block.derivative[k]
        for i in range(0, block.count, WIDTH):
            magnitudes += magnitude(load(derivatives, i))
        block.sums[k, MAGNITUDE] += total(magnitudes)
    weigh(data.rows, block, job.point)
    moments, curvatures = job.moments, len(job.moments) // 2
    if chunk:
        moments = job.partial_moments[chunk - 1]
    for k in range(curvatures):
        sums, squares = moments[k], moments[curvatures + k]
        add_moments(data.matrix, block.start, block.count, block.derivative[k], sums, squares)


@kernel
def _pass_chunk(chunk: int, data: Data, job: _Job, x: Array) -> None:
    matrix, outputs, end = data.matrix, len(data.rows.parameter), data.bounds[chunk + 1]
    own = chunk_gradient(data, chunk, outputs, job.gradient)
    if job.gradient.size:
        fill(own, 0.0)
    fill(data.sums[chunk], 0.0)
    relays = job.predict and job.gradient.size > 0 and outputs == 1 and streams_rows(matrix)
    predicted = False
    for start in range(data.bounds[chunk], end, block_size(data)):
        block = block_at(data, chunk, start, end)
        if job.predict and not predicted:
            predict_outputs(data, chunk, (start, block.count), x, block.z)
        elif not job.predict:
            for k in range(outputs if job.loss else 0):
                fill(block.z[k], at(job.x, k * (job.x.size // outputs) + matrix.columns))
        if job.loss:
            apply_loss(data.rows, block, job.old, job.new)
        predicted = relays and start + 2 * block.count <= end
        if predicted:
            relay(matrix, start, block.count, (block.derivative[0], own, x[0], block.z[0]))
        elif job.gradient.size:
            sums = as_rows(own, len(x))
            accumulate_outputs(data, chunk, (start, block.count), block.derivative, sums)
        if job.weigh:
            _add_statistics(data, block, job, chunk)


@kernel
def add_up_chunks(data: Data, gradient: Array, totals: Array) -> None:
    """In order, so that results repeat. The first chunk's gradient is in `chunk_gradient`."""
    outputs, chunks, columns = len(totals), chunk_count(data), data.matrix.columns
    for j in range(0, totals.size, WIDTH):
        sums = splat(0.0)
        for chunk in range(chunks):
            sums += load(data.sums, chunk * data.sums[0].size + j)
        store(totals, j, sums)
    if gradient.size:
        packed = interleaves(data.matrix, outputs)
        summed = data.partial[0] if packed else gradient
        for chunk in range(1, chunks):
            add_multiple(summed, 1.0, data.partial[chunk], summed)
        if packed:
            _deinterleave(summed, outputs, gradient)
        for k in range(outputs):
            gradient[k * (gradient.size // outputs) + columns] = totals[k, DERIVATIVE]


@glue
def _run_chunks(data: Data, job: _Job) -> None:
    for_each_chunk(data.launcher, chunk_count(data), _pass_chunk, (data, job, arrange(data, job.x)))


@inlined
def _run(data: Data, job: _Job, totals: Array) -> None:
    if chunk_count(data) == 1:
        _pass_chunk(0, data, job, arrange(data, job.x))
    else:
        _run_chunks(data, job)
    add_up_chunks(data, job.gradient, totals)


@sweep
def evaluate(data: Data, x: Array, old: int, new: int, outputs: tuple[Array, Array]) -> None:
    """The gradient and the totals at x. Predictions are compared with slot `old`, kept in `new`."""
    if data.remote:
        return ask_remote(data, EVALUATE, (x, old, new), outputs)
    gradient, totals = outputs
    point = Point(new, NEAR, ALL_OUTPUTS)
    job = _Job(x, True, True, old, new, point, gradient, False, totals, data.sums)
    _run(data, job, totals)


@sweep
def column_statistics(
    data: Data, x: Array, point: Point, at_null: bool, outputs: tuple[Array, Array, Array]
) -> None:
    """The gradient, the totals and the columns' moments; an empty output is skipped.

    The moments are, for each curvature c, the sums of c a and then of c a^2 over each column a.
    With `at_null` the predictions are those of x's intercepts, and are kept in the point's slot
    unless the loss is quadratic. Without, they are the slot's, and there is no gradient.
    """
    if data.remote:
        return ask_remote(data, STATISTICS, (x, point, at_null), outputs)
    gradient, totals, moments = outputs
    curvatures, size = len(moments) // 2, moments.shape[1]
    memory = region_on_stack()
    partial = zeros((chunk_count(data) - 1, len(moments), size), memory)
    fill(moments, 0.0)
    new = NO_SLOT if is_quadratic(data.rows.loss) else point.slot
    job = _Job(x, False, at_null, NO_SLOT, new, point, gradient, True, moments, partial)
    _run(data, job, totals)
    for chunk in range(len(partial)):
        add_multiple(moments, 1.0, partial[chunk], moments)
    clear(memory)
    for k in range(curvatures):
        if holds_only_ones(data.matrix):
            copy(moments[k], moments[curvatures + k])
        for row in k, curvatures + k:
            put(moments, row * size + data.matrix.columns, at(totals, k * WIDTH + CURVATURE))
