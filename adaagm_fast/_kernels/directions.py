"""Sweeps along a direction: the Hessian times it, and what it does to each row's loss."""

from __future__ import annotations

from adaagm_fast._compile.jit import kernel, sweep
from adaagm_fast._compile.simd import (
    WIDTH,
    Array,
    as_rows,
    at,
    load,
    magnitude,
    splat,
    store,
    total,
    where,
)
from adaagm_fast._compile.threads import for_each_chunk
from adaagm_fast._compile.vectors import fill
from adaagm_fast._kernels.any_matrix import AnyMatrix
from adaagm_fast._kernels.blocks import Data, block_at, block_size, chunk_count
from adaagm_fast._kernels.curvature import recall
from adaagm_fast._kernels.matrix import accumulate, predict, row_squares
from adaagm_fast._kernels.passes import add_up_chunks, arrange, chunk_gradient
from adaagm_fast._kernels.products import accumulate_outputs, predict_outputs
from adaagm_fast._kernels.remote import MOVEMENT, PRODUCT, ask_remote
from adaagm_fast._kernels.sampling import Sample, draw, is_coupled
from adaagm_fast._losses.interface import (
    BREGMAN,
    DERIVATIVE,
    DUAL,
    NO_SLOT,
    SPARE_ROWS,
    Block,
    Rows,
    weighted,
    weights,
)
from adaagm_fast._losses.registry import dual_term, evaluate_loss, gains

# The sums of `movement`: the squared gains that are beyond rounding; the rows that lose by more
# than rounding; the sizes of the derivatives of both kinds of row; and each row's squared rounding.
GAINED, HARMED, MOVED_MAGNITUDE, NOISE = range(4)


@kernel
def _centre_steps(block: Block) -> None:
    """Take off each row's mean step, by way of its leading class's, so that nothing cancels."""
    for i in range(0, block.count, WIDTH):
        top = leader = sums = mean = splat(0.0)
        for k in range(len(block.z)):
            leads = load(block.derivative[k], i) > top
            top = where(leads, load(block.derivative[k], i), top)
            leader = where(leads, load(block.z[k], i), leader)
        for k in range(len(block.z)):
            sums += load(block.derivative[k], i)
            mean += weighted(load(block.derivative[k], i), load(block.z[k], i) - leader)
        for k in range(len(block.z)):
            store(block.z[k], i, load(block.z[k], i) - leader - mean / sums)
        store(block.spare, i, weighted(load(block.spare, i), sums))


@kernel
def _weigh_steps(block: Block, k: int, coupled: bool, line: int) -> None:
    """From output k's steps to the moves of its derivatives, whose sums go to that `line`."""
    moves = squares = splat(0.0)
    for i in range(0, block.count, WIDTH):
        weight, step = load(block.spare, i), load(block.z[k], i)
        move = weighted(weighted(weight, load(block.derivative[k], i)) if coupled else weight, step)
        store(block.derivative[k], i, move)
        moves += move
        squares += where(magnitude(move) > 0.0, move * step, 0.0)
    block.sums[line, DERIVATIVE] += total(moves)
    block.sums[0, BREGMAN] += total(squares)


@kernel
def _multiply_drawn(matrix: AnyMatrix, block: Block, k: int, vector: Array, out: Array) -> None:
    """Where few rows are drawn, the others are not read."""
    drawn, one, counts = block.spare[0], block.spare[1][:WIDTH], splat(0.0)
    for i in range(0, block.count, WIDTH):
        counts += where(load(drawn, i) > 0.0, 1.0, 0.0)
    if total(counts) * WIDTH > block.count:
        predict(matrix, block.start, block.count, vector, block.z[k])
        _weigh_steps(block, k, False, 0)
        accumulate(matrix, block.start, block.count, block.derivative[k], out)
        return
    for i in range(block.count):
        if at(drawn, i) > 0.0:
            predict(matrix, block.start + i, 1, vector, one)
            block.z[k, i], one[0] = one[0], drawn[i] * one[0]
            for lane in range(1, WIDTH):
                one[lane] = 0.0
            accumulate(matrix, block.start + i, 1, one, out)
    _weigh_steps(block, k, False, 0)


@kernel
def _product_chunk(chunk: int, data: Data, sample: Sample, vector: Array, product: Array) -> None:
    matrix, end, k = data.matrix, data.bounds[chunk + 1], sample.point.output
    outputs = len(data.rows.parameter) if is_coupled(sample) else 1
    own = chunk_gradient(data, chunk, outputs, product)
    fill(own, 0.0)
    fill(data.sums[chunk], 0.0)
    for start in range(data.bounds[chunk], end, block_size(data)):
        block = block_at(data, chunk, start, end)
        draw(data.rows, block, sample)
        if is_coupled(sample):
            predict_outputs(data, chunk, (start, block.count), vector, block.z)
            _centre_steps(block)
            for label in range(len(block.z)):
                _weigh_steps(block, label, True, label)
            sums = as_rows(own, len(vector))
            accumulate_outputs(data, chunk, (start, block.count), block.derivative, sums)
        else:
            _multiply_drawn(matrix, block, k, vector[0], own)
        if sample.point.purpose == DUAL:
            dual_term(data.rows.loss, data.rows, block, sample.point.slot, k)


@sweep
def hessian_product(
    data: Data, sample: Sample, vector: Array, outputs: tuple[Array, Array]
) -> None:
    """The sample's Hessian times the vector of one output, or of all the coupled classes.

    The totals have a row for each of these. The first gets v'Hv as BREGMAN, summed from squares so
    that nothing cancels, and for a DUAL sample the sums of the loss's `dual_term`.
    """
    if data.remote:
        return ask_remote(data, PRODUCT, (sample, vector), outputs)
    product, totals = outputs
    arranged = arrange(data, vector) if is_coupled(sample) else as_rows(vector, 1)
    if chunk_count(data) == 1:
        _product_chunk(0, data, sample, arranged, product)
    else:
        arguments = data, sample, arranged, product
        for_each_chunk(data.launcher, chunk_count(data), _product_chunk, arguments)
    add_up_chunks(data, product, totals)


@kernel
def _count_moves(rows: Rows, block: Block, floor: float, sums: Array) -> None:
    """The last spare row holds the squares of the rows' rounding, and then which rows moved."""
    gained = harmed = noise = splat(0.0)
    for i in range(0, block.count, WIDTH):
        counts = where(weights(rows, block.start + i, block.count - i) > 0.0, 1.0, 0.0)
        rounding, moved = load(block.spare[SPARE_ROWS - 1], i) + floor, splat(0.0)
        for k in range(len(block.z)):
            gain = load(block.z[k], i)
            # Asked this way round, NaN counts as a loss.
            beyond = where(gain * gain - rounding < 5e-324, 0.0, counts)
            harmed += where(gain > 0.0, 0.0, beyond)
            gained += where(gain > 0.0, weighted(beyond, gain * gain), 0.0)
            moved += beyond
        store(block.spare[SPARE_ROWS - 1], i, moved)
        noise += weighted(counts, rounding)
    sums[GAINED] += total(gained)
    sums[NOISE] += total(noise)
    sums[HARMED] += total(harmed)


@sweep
def movement(
    data: Data, direction: Array, squares: Array, floor: float, slot: int, outputs: tuple[Array]
) -> None:
    """Add up what `direction` does to the rows, whose derivatives are taken at `slot`.

    A move is rounding if its square is within `floor` plus the sum of squares[j] * A[i, j]^2.
    """
    if data.remote:
        return ask_remote(data, MOVEMENT, (direction, squares, floor, slot), outputs)
    rows, sums, x = data.rows, outputs[0], arrange(data, direction)
    for start in range(0, data.matrix.rows, block_size(data)):
        block = block_at(data, 0, start, data.matrix.rows)
        predict_outputs(data, 0, (start, block.count), x, block.z)
        gains(rows.loss, rows, block)
        row_squares(data.matrix, start, block.count, squares, block.spare[SPARE_ROWS - 1])
        _count_moves(rows, block, floor, sums)
        recall(rows, block, slot)
        evaluate_loss(rows.loss, rows, block, NO_SLOT)
        magnitudes = splat(0.0)
        for k in range(len(block.z)):
            for i in range(0, block.count, WIDTH):
                moved = load(block.spare[SPARE_ROWS - 1], i)
                magnitudes += where(moved > 0.0, magnitude(load(block.derivative[k], i)), 0.0)
        sums[MOVED_MAGNITUDE] += total(magnitudes)
