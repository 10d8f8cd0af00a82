"""Each row's weighted second derivative, from which the metrics are built."""

from __future__ import annotations

from typing import NamedTuple

from adaagm_fast._compile.jit import inlined, kernel
from adaagm_fast._compile.simd import (
    WIDTH,
    any_lane,
    at,
    load,
    magnitude,
    splat,
    store,
    total,
    where,
)
from adaagm_fast._compile.vectors import fill
from adaagm_fast._losses.elementary import exp
from adaagm_fast._losses.registry import (
    CURVATURE,
    HUBER,
    LEAST_SQUARES,
    LOGISTIC,
    MULTINOMIAL,
    Block,
    Rows,
    call_custom,
    softmax,
    weighted,
    weights,
)

# A user's loss is differenced over this part of the size of its prediction.
_DIFFERENCE = 1e-4
# It may be flat in places, so every row gets at least this part of its block's mean.
_LEAST_SHARE = 1e-6
# A logistic row that is wrong by more, as a large offset makes it, counts as one of Huber's
# outliers: its true curvature would ask for a step of over 1e13.
_LINEAR_TAIL = 30.0


class Point(NamedTuple):
    """Where the curvature is taken: at the predictions in `slot`.

    Beyond Huber's threshold a row counts `outside * delta / |residual|`: 1 gives the quadratic
    that bounds the loss, which suits a far start, and 0 the true Hessian.
    """

    slot: int
    outside: float


@inlined
def distinct_curvatures(loss: int, outputs: int) -> int:
    return 1 if loss == LEAST_SQUARES else outputs


@kernel
def _difference_custom(rows: Rows, block: Block, slot: int) -> None:
    """Put a user's unweighted curvature in `block.slope`."""
    z, shifted, values, low = rows.predictions[slot], block.spare[0], block.spare[1], block.spare[2]
    for side in range(2):
        for i in range(0, block.count, WIDTH):
            centre = load(z, block.start + i)
            store(shifted, i, centre + (side - 0.5) * _DIFFERENCE * (magnitude(centre) + 1.0))
        call_custom(rows, block, shifted, values, block.slope[0] if side else low)
    weighted_sum = weight_sum = splat(0.0)
    for i in range(0, block.count, WIDTH):
        width = _DIFFERENCE * (magnitude(load(z, block.start + i)) + 1.0)
        second = (load(block.slope, i) - load(low, i)) / width
        second = where(second > 0.0, where(second < 1e300, second, 0.0), 0.0)
        store(block.slope, i, second)
        weight = weights(rows, block.start + i, block.count - i)
        weighted_sum += weighted(weight, second)
        weight_sum += weight
    mean = total(weighted_sum) / total(weight_sum)
    least = _LEAST_SHARE * mean if mean > 0.0 else 1.0
    for i in range(0, block.count, WIDTH):
        store(block.slope, i, where(load(block.slope, i) > least, load(block.slope, i), least))


@kernel
def _logistic(rows: Rows, block: Block, point: Point) -> None:
    z = rows.predictions[point.slot]
    for i in range(0, block.count, WIDTH):
        error = 0.0 - load(rows.target, block.start + i) * load(z, block.start + i)
        odds = exp(0.0 - magnitude(error))
        second = odds / ((1.0 + odds) * (1.0 + odds))
        if any_lane(error > _LINEAR_TAIL):
            second += where(error > _LINEAR_TAIL, point.outside / error, 0.0)
        store(block.slope, i, second)


@kernel
def _multinomial(rows: Rows, block: Block, slot: int) -> None:
    for i in range(0, block.count, WIDTH):
        softmax(rows.predictions[slot], block.start + i, block.slope, i)
    for i in range(0, block.slope.size, WIDTH):
        store(block.slope, i, load(block.slope, i) * (1.0 - load(block.slope, i)))


@kernel
def _huber(rows: Rows, block: Block, point: Point) -> None:
    for k in range(len(block.z)):
        z, target, out = rows.predictions[point.slot, k], rows.target[k], block.slope[k]
        delta = at(rows.delta, k)
        for i in range(0, block.count, WIDTH):
            distance = magnitude(load(z, block.start + i) - load(target, block.start + i))
            store(out, i, where(distance > delta, point.outside * delta / distance, 1.0))


@kernel
def weigh(rows: Rows, block: Block, point: Point) -> None:
    """Fill the first `distinct_curvatures` rows of `block.slope`, and add them to `block.sums`."""
    if rows.loss == LEAST_SQUARES:
        fill(block.slope, 1.0)
    elif rows.loss == HUBER:
        _huber(rows, block, point)
    elif rows.loss == LOGISTIC:
        _logistic(rows, block, point)
    elif rows.loss == MULTINOMIAL:
        _multinomial(rows, block, point.slot)
    else:
        _difference_custom(rows, block, point.slot)
    for k in range(distinct_curvatures(rows.loss, len(block.z))):
        out, sums = block.slope[k], splat(0.0)
        for i in range(0, block.count, WIDTH):
            second = weighted(weights(rows, block.start + i, block.count - i), load(out, i))
            store(out, i, second)
            sums += second
        block.sums[k, CURVATURE] += total(sums)
