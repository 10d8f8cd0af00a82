"""What a loss is given, and what it must supply. It works on a block of rows, in SIMD."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import (
    WIDTH,
    Array,
    Lanes,
    at,
    first_lanes,
    load,
    magnitude,
    store,
    total,
    where,
)
from adaagm_fast._compile.structs import Cube, Table, Vector

# What a loss's targets are: numbers that it subtracts from the predictions, so that they may be
# shifted and rescaled; other numbers; two labels, as -1 and 1; the numbers of classes; counts
# or amounts, whose logarithms are predicted; or shares, whose log-odds are.
RESIDUALS, NUMBERS, SIGNS, CLASSES, AMOUNTS, SHARES = range(6)
# What a curvature is for: a metric far from the minimiser, or near it; the weights of the dual
# point's move; or the rows that a direction fails to help, which are to be held still.
# SHARP is a metric that gives linear stretches next to nothing, as the Hessian does.
FAR, NEAR, DUAL, PINNED, SHARP = range(5)
NO_SLOT = ALL_OUTPUTS = NONE_BAD = -1
# The columns of `sums`: of the losses, the divergences, the derivatives, their sizes and the
# curvatures; of the squared parts by which moved derivatives pass their limit; and, for AMOUNTS and
# SHARES, of the two positive terms whose difference is the derivative.
VALUE, BREGMAN, DERIVATIVE, MAGNITUDE, CURVATURE, OVERSHOOT, RISING, FALLING = range(8)
SPARE_ROWS = 5  # the scratch rows that a loss may use. `evaluate` leaves the last alone
_ENDLESS_STEP = 35.0  # for an intercept without a best value: it leaves only rounding to gain


class Rows(NamedTuple):
    """All that belongs to the rows. The last axes are padded with zeros to whole SIMD lanes."""

    loss: int
    parameter: Vector  # (outputs,): Huber's thresholds, a power or a dispersion; else infinite
    custom: int  # the address of a user's loss, as made by compile_custom.py
    target: Table  # (outputs, rows), or for classes (1, rows); then any that the loss derives
    weight: Vector  # (rows,), or empty for ones
    offset: Table  # (outputs, rows), or empty for zeros
    predictions: Cube  # (slots, outputs, rows): earlier predictions, offsets included


class Block(NamedTuple):
    """`count` rows from `start`, and one thread's scratch for them."""

    start: int
    count: int  # type: ignore[assignment]
    z: Array  # (outputs, block): the predictions
    derivative: Array  # (outputs, block)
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
def add_sums(sums: Array, output: int, value: Lanes, bregman: Lanes, derivative: Lanes) -> None:
    sums[output, VALUE] += total(value)
    sums[output, BREGMAN] += total(bregman)
    sums[output, DERIVATIVE] += total(derivative)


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
    return -sums[DERIVATIVE] / sums[CURVATURE]


@kernel
def balancing_step(sums: Array, outputs: int) -> float:
    """For a loss whose RISING over its FALLING grows as the intercept's exponential."""
    rising, falling = sums[RISING], sums[FALLING]
    if rising > 0.0 and falling > 0.0:
        return math.log(falling) - math.log(rising)
    return math.copysign(_ENDLESS_STEP, falling - rising)


@kernel
def _any_target(targets: Array, parameter: float) -> int:
    return NONE_BAD


@kernel
def first_outside(targets: Array, least: float, most: float) -> int:
    for i in range(targets.size):
        if not least <= at(targets, i) <= most:
            return i
    return NONE_BAD


@kernel
def _nothing_to_prepare(rows: Rows) -> None:
    pass


class Loss(NamedTuple):
    """A loss is these few facts and kernels.

    `evaluate(rows, block, old)`
        From the predictions in `block.z`, fill `block.derivative`, weighted, and `add_sums`.
        The Bregman divergence l(old) - l(new) - l'(new) (old - new) is from slot `old`, if there
        is one. It is the denominator of the paper's L_k, and must be free of cancellation.
    `curvature(rows, block, point, k)`
        Put output k's unweighted second derivatives in `block.derivative[k]`. A loss of CLASSES
        puts every class's probability there.
    `dual_term(rows, block, slot, k)`
        The weighted derivatives at `slot` are lowered by `block.derivative[k]`: the weighted DUAL
        curvature times `block.z[k]`. Add a bound on the rows' Fenchel-Young gaps to the first row
        of `block.sums`, or infinity unless they stay well inside the conjugate's domain.
    `gains(rows, block)`
        Turn each move in `block.z` into its part along the way in which the row's loss falls for
        ever. Where there is no such way, any move is a loss.
    `null_step(sums, outputs)`
        The first move of an intercept that stands alone, from one output's sums.
    `find_bad_target(targets, parameter)`
        The position of the first finite target that is not `allowed`, or NONE_BAD.
    `prepare(rows)`
        Once for each solve, fill the `derived_rows` of `rows.target` from the first.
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
    argument: str = ""  # the one by which the user sets the loss's parameter, if there is one
    parameter: float = math.inf  # otherwise
    find_bad_target: Callable[[Array, float], int] = _any_target
    allowed: str = "finite"  # what each target must be, in words
    prepare: Callable[[Rows], None] = _nothing_to_prepare
    derived_rows: int = 0

    @property
    def may_lack_minimiser(self) -> bool:
        return self.gains is not _no_gains
