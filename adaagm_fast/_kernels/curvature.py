"""Each row's weighted second derivative, from which metrics and dual points are built."""

from __future__ import annotations

from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import WIDTH, load, splat, store, total, where
from adaagm_fast._losses.interface import (
    ALL_OUTPUTS,
    CURVATURE,
    PINNED,
    Block,
    Point,
    Rows,
    weighted,
    weights,
)
from adaagm_fast._losses.registry import couples_outputs, curvature, gains, is_quadratic


@inlined
def distinct_curvatures(loss: int, outputs: int) -> int:
    return 1 if is_quadratic(loss) else outputs


@kernel
def recall(rows: Rows, block: Block, slot: int) -> None:
    """Copy the predictions in `slot` to `block.z`."""
    for k in range(len(block.z)):
        for i in range(0, block.count, WIDTH):
            store(block.z[k], i, load(rows.predictions[slot, k], block.start + i))


@kernel
def _pin(rows: Rows, block: Block, slot: int) -> None:
    """The slot holds a direction's moves. A row is pinned unless it gains more than 1."""
    recall(rows, block, slot)
    for k in range(len(rows.offset)):
        for i in range(0, block.count, WIDTH):
            store(block.z[k], i, load(block.z[k], i) - load(rows.offset[k], block.start + i))
    gains(rows.loss, rows, block)
    for i in range(0, block.z.size, WIDTH):
        store(block.derivative, i, where(load(block.z, i) > 1.0, 0.0, 1.0))


@kernel
def class_shares(rows: Rows, block: Block, point: Point) -> None:
    """Put q in `block.derivative`, where a row's Hessian is sum(q) diag(q) - q q'.

    sum(q) goes to the first spare row.
    """
    if point.purpose == PINNED:
        _pin(rows, block, point.slot)
    else:
        curvature(rows.loss, rows, block, point, ALL_OUTPUTS)
    for i in range(0, block.count, WIDTH):
        sums = splat(0.0)
        for k in range(len(block.z)):
            sums += load(block.derivative[k], i)
        store(block.spare[0], i, sums)


@kernel
def _class_diagonals(rows: Rows, block: Block, point: Point) -> None:
    class_shares(rows, block, point)
    for k in range(len(block.z)):
        for i in range(0, block.count, WIDTH):
            share = load(block.derivative[k], i)
            store(block.derivative[k], i, share * (load(block.spare[0], i) - share))


@kernel
def weigh(rows: Rows, block: Block, point: Point) -> None:
    """Fill the point's row of `block.derivative`, or each distinct one, and add to `block.sums`."""
    first, last = point.output, point.output + 1
    if point.output == ALL_OUTPUTS:
        first, last = 0, distinct_curvatures(rows.loss, len(block.z))
    if couples_outputs(rows.loss):
        _class_diagonals(rows, block, point)
    elif point.purpose == PINNED:
        _pin(rows, block, point.slot)
    else:
        for k in range(first, last):
            curvature(rows.loss, rows, block, point, k)
    for k in range(first, last):
        out, sums = block.derivative[k], splat(0.0)
        for i in range(0, block.count, WIDTH):
            second = weighted(weights(rows, block.start + i, block.count - i), load(out, i))
            store(out, i, second)
            sums += second
        block.sums[k, CURVATURE] += total(sums)
