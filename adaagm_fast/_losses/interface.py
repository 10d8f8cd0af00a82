"""What a loss is given, and what it must supply. It works on a block of rows, in SIMD."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import (
    WIDTH,
    Array,
    Lanes,
    first_lanes,
    load,
    magnitude,
    store,
    total,
    where,
)

# What a loss's targets are: numbers that it subtracts from the predictions, so that they may be
# shifted and rescaled; other numbers; two labels, as -1 and 1; or the numbers of classes.
RESIDUALS, NUMBERS, SIGNS, CLASSES = range(4)
# What a curvature is for: a metric far from the minimiser, or near it; the weights of the dual
# point's move; or the rows that a direction fails to help, which are to be held still.
FAR, NEAR, DUAL, PINNED = range(4)
NO_SLOT = ALL_OUTPUTS = -1
# The columns of `sums`: of the losses, the divergences, the slopes, their sizes and the curvatures;
# and of the squared parts by which moved slopes pass their limit.
VALUE, BREGMAN, SLOPE, PULL, CURVATURE, OVERSHOOT = range(6)
SPARE_ROWS = 5  # the scratch rows that a loss may use. `evaluate` leaves the last alone


class Rows(NamedTuple):
    """All that belongs to the rows. The last axes are padded with zeros to whole SIMD lanes."""

    loss: int
    delta: Array  # (outputs,): Huber's thresholds; infinite for least squares
    custom: int  # the address of a user's loss, as made by compile_custom.py
    target: Array  # (outputs, rows); for classes (1, rows), holding -1 and 1 or class numbers
    weight: Array  # (rows,), or empty for ones
    offset: Array  # (outputs, rows), or empty for zeros
    predictions: Array  # (slots, outputs, rows): earlier predictions, offsets included


class Block(NamedTuple):
    """`count` rows from `start`, and one thread's scratch for them."""

    start: int
    count: int  # type: ignore[assignment]
    z: Array  # (outputs, block): the predictions
    slope: Array  # (outputs, block)
    spare: Array  # (SPARE_ROWS, block)
    sums: Array  # (outputs, WIDTH): running totals


@inlined
def weights(rows: Rows, row: int, left: int) -> Lanes:
    """The weights from `row` on, of which `left` are real."""
    return load(rows.weight, row) if rows.weight.size else where(first_lanes(left), 1.0, 0.0)


@inlined
def weighted(weight: Lanes, quantity: Lanes) -> Lanes:
    """A row without weight counts for nothing, even where its loss is not finite."""
    return where(weight > 0.0, weight * quantity, 0.0)


@inlined
def add_sums(sums: Array, output: int, value: Lanes, bregman: Lanes, slope: Lanes) -> None:
    sums[output, VALUE] += total(value)
    sums[output, BREGMAN] += total(bregman)
    sums[output, SLOPE] += total(slope)


class Point(NamedTuple):
    """A curvature: at the predictions in `slot`, for some `purpose`, of one `output` or all."""

    slot: int
    purpose: int
    output: int


@inlined
def bounding_share(purpose: int) -> float:
    """How much a row on a linear stretch keeps of the quadratic that bounds its loss.

    The Hessian has none of it, and so can be singular.
    """
    return 1.0 if purpose == FAR else 0.1 if purpose == NEAR else 1e-6


@kernel
def _no_gains(rows: Rows, block: Block) -> None:
    for i in range(0, block.z.size, WIDTH):
        store(block.z, i, 0.0 - magnitude(load(block.z, i)))


@kernel
def _newton_step(sums: Array, outputs: int) -> float:
    return -sums[SLOPE] / sums[CURVATURE]


class Loss(NamedTuple):
    """A loss is these few facts and kernels.

    `evaluate(rows, block, old)`
        From the predictions in `block.z`, put the weighted slopes in `block.slope`, and `add_sums`.
        The Bregman divergence l(old) - l(new) - l'(new) (old - new) is from slot `old`, if there
        is one. It is the denominator of the paper's L_k, and must be free of cancellation.
    `curvature(rows, block, point, k)`
        Put output k's unweighted second derivatives in `block.slope[k]`. A loss of CLASSES puts
        every class's probability there.
    `dual_term(rows, block, slot, k)`
        The weighted slopes at `slot` are lowered by `block.slope[k]`, which is the weighted DUAL
        curvature times `block.z[k]`. Add a bound on the rows' Fenchel-Young gaps to the first row
        of `block.sums`. Add infinity unless the new slopes are well inside the conjugate's domain.
    `gains(rows, block)`
        Turn each move in `block.z` into its part along the way in which the row's loss falls for
        ever. Where there is no such way, any move is a loss.
    `null_step(sums, outputs)`
        The first move of an intercept that stands alone, from one output's sums.
    """

    name: str  # what `Objective` calls it; empty if it cannot be asked for by name
    targets: int
    evaluate: Callable[[Rows, Block, int], None]
    curvature: Callable[[Rows, Block, Point, int], None]
    dual_term: Callable[[Rows, Block, int, int], None]
    gains: Callable[[Rows, Block], None] = _no_gains
    null_step: Callable[[Array, int], float] = _newton_step
    exact_null_step: bool = False  # without offsets, that move finds the best intercept
    quadratic: bool = False
    non_negative: bool = True

    @property
    def may_lack_minimiser(self) -> bool:
        return self.gains is not _no_gains
