"""The losses, on a block of predictions. They never see the matrix.

Each gives the weighted sum of its values, each row's weighted slope, and the Bregman divergence
l(old) - l(new) - l'(new) (old - new) from the previous predictions. Summed over the rows, that
is the denominator of the paper's L_k, free of the cancellation in f_{k+1} - f_k.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from adaagm_fast._compile.jit import inlined, kernel
from adaagm_fast._compile.linking import call_address
from adaagm_fast._compile.simd import (
    WIDTH,
    Array,
    Lanes,
    any_lane,
    first_lanes,
    load,
    magnitude,
    splat,
    store,
    total,
    where,
)
from adaagm_fast._losses.elementary import EXP_LIMIT, exp, exp_remainder, log1p

LEAST_SQUARES, HUBER, LOGISTIC, MULTINOMIAL, CUSTOM = range(5)
NO_SLOT = -1
# The columns of `sums`. The last two, the slopes' size and the curvature, are curvature.py's.
VALUE, BREGMAN, SLOPE, PULL, CURVATURE = range(5)
SPARE_ROWS = 5  # the scratch rows that a loss may use

# Below this change in a prediction, a series gives the logistic divergence to 1e-11. Above it,
# the direct formula does.
_SERIES_RANGE = 1 / 16
# A user's divergence comes from the slopes once it is this small a part of the values.
_CANCELLATION = 1e-8


class Rows(NamedTuple):
    """All that belongs to the rows. The last axes are padded with zeros to whole SIMD lanes."""

    loss: int
    delta: Array  # (outputs,): Huber's thresholds; infinite for least squares
    custom: int  # the address of a user's loss, as made by custom_loss.py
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
def clip(x: Lanes, limit: float) -> Lanes:
    x = where(x > limit, limit, x)
    return where(x < -limit, -limit, x)


@inlined
def _positive_part(x: Lanes) -> Lanes:
    return where(x < 0.0, 0.0, x)


@inlined
def _add_sums(sums: Array, output: int, value: Lanes, bregman: Lanes, slope: Lanes) -> None:
    sums[output, VALUE] += total(value)
    sums[output, BREGMAN] += total(bregman)
    sums[output, SLOPE] += total(slope)


@kernel
def _squares(rows: Rows, block: Block) -> None:
    """Least squares without the divergence, which its gradients give."""
    for k in range(len(block.z)):
        z, target, slopes = block.z[k], rows.target[k], block.slope[k]
        value = slope_sum = splat(0.0)
        for i in range(0, block.count, WIDTH):
            weight = weights(rows, block.start + i, block.count - i)
            residual = where(weight > 0.0, load(z, i) - load(target, block.start + i), 0.0)
            store(slopes, i, weight * residual)
            slope_sum += weight * residual
            value += weight * residual * residual
        _add_sums(block.sums, k, 0.5 * value, splat(0.0), slope_sum)


@kernel
def _huber(rows: Rows, block: Block, old: int) -> None:
    for k in range(len(block.z)):
        z, target, slopes, delta = block.z[k], rows.target[k], block.slope[k], rows.delta[k]
        earlier = old * rows.target.size + k * target.size
        value = bregman = slope_sum = splat(0.0)
        for i in range(0, block.count, WIDTH):
            row = block.start + i
            weight, y = weights(rows, row, block.count - i), load(target, row)
            residual = load(z, i) - y
            slope = clip(residual, delta)
            pull = weighted(weight, slope)
            store(slopes, i, pull)
            slope_sum += pull
            value += where(weight > 0.0, pull * (residual - 0.5 * slope), 0.0)
            if old != NO_SLOT:
                old_residual = load(rows.predictions, earlier + row) - y
                old_slope = clip(old_residual, delta)
                divergence = (old_slope - slope) * (old_residual - 0.5 * (old_slope + slope))
                bregman += weighted(weight, divergence)
        _add_sums(block.sums, k, value, bregman, slope_sum)


@inlined
def _logistic_series(p: Lanes, change: Lanes) -> Lanes:
    """The divergence of log(1 + exp(z)) where its slope is p, from the Bernoulli cumulants."""
    v, skew = p * (1.0 - p), 1.0 - 2.0 * p
    series = skew * (1.0 + v * (360.0 * v - 60.0)) * (1 / 5040)
    series = series * change + (1.0 + v * (120.0 * v - 30.0)) * (1 / 720)
    series = series * change + skew * (1.0 - 12.0 * v) * (1 / 120)
    series = series * change + (1.0 - 6.0 * v) * (1 / 24)
    series = series * change + skew * (1 / 6)
    return (series * change + 0.5) * v * change * change


@kernel
def _logistic(rows: Rows, block: Block, old: int) -> None:
    # Three short loops, not one long one: the CPU then overlaps many rows' chains of latencies.
    tails, lesser = block.spare[0], block.spare[1]
    value = bregman = slope_sum = splat(0.0)
    for i in range(0, block.count, WIDTH):
        store(tails, i, exp(0.0 - magnitude(load(block.z, i))))
    for i in range(0, block.count, WIDTH):
        row = block.start + i
        weight, against = weights(rows, row, block.count - i), 0.0 - load(rows.target, row)
        error, odds = against * load(block.z, i), load(tails, i)
        greater, tail = 1.0 / (1.0 + odds), log1p(odds)
        pull = weighted(weight, against * where(error > 0.0, greater, odds * greater))
        store(block.slope, i, pull)
        store(tails, i, tail)
        store(lesser, i, odds * greater)
        slope_sum += pull
        value += weighted(weight, _positive_part(error) + tail)
    for i in range(0, block.count if old != NO_SLOT else 0, WIDTH):
        row = block.start + i
        z, old_z = load(block.z, i), load(rows.predictions, old * rows.target.size + row)
        # The divergence ignores the label and a change of sign, so mirror z to be negative.
        old_z = where(z > 0.0, 0.0 - old_z, old_z)
        change, p = old_z + magnitude(z), load(lesser, i)
        divergence, far = _logistic_series(p, change), magnitude(change) > _SERIES_RANGE
        if any_lane(far):
            old_value = _positive_part(old_z) + log1p(exp(0.0 - magnitude(old_z)))
            divergence = where(far, old_value - load(tails, i) - p * change, divergence)
        bregman += weighted(weights(rows, row, block.count - i), divergence)
    _add_sums(block.sums, 0, value, bregman, slope_sum)


@inlined
def softmax(z: Array, start: int, out: Array, i: int) -> tuple[Lanes, Lanes]:
    """Put the probabilities of z[:, start:] in out[:, i:]. Return max z, and log-sum-exp - max."""
    top = load(z[0], start)
    for k in range(1, len(z)):
        top = where(load(z[k], start) > top, load(z[k], start), top)
    # One leader's 1 is left out of the sum, which keeps the digits of a tiny remainder.
    rest, leaders = splat(0.0), splat(-1.0)
    for k in range(len(z)):
        gap = load(z[k], start) - top
        odds = exp(gap)
        store(out[k], i, odds)
        rest += where(gap < 0.0, odds, gap)
        leaders += where(gap < 0.0, 0.0, 1.0)
    rest += leaders
    share = 1.0 / (1.0 + rest)
    for k in range(len(z)):
        store(out[k], i, load(out[k], i) * share)
    return top, log1p(rest)


@inlined
def _multinomial_divergence(block: Block, i: int, old_z: Array) -> Lanes:
    """log E[exp(u)] for the centred change u, with the probabilities in `block.slope`."""
    row = block.start + i
    mean = excess = splat(0.0)
    for k in range(len(old_z)):
        mean += load(block.slope[k], i) * (load(old_z[k], row) - load(block.z[k], i))
    for k in range(len(old_z)):
        u = load(old_z[k], row) - load(block.z[k], i) - mean
        remainder, far = exp_remainder(u), magnitude(u) > 0.34
        if any_lane(far):
            remainder = where(far, where(u > EXP_LIMIT, math.nan, exp(u) - 1.0 - u), remainder)
        excess += load(block.slope[k], i) * remainder
    return log1p(excess)


@kernel
def _multinomial(rows: Rows, block: Block, old: int) -> None:
    value = bregman = splat(0.0)
    for i in range(0, block.count, WIDTH):
        row = block.start + i
        weight, label = weights(rows, row, block.count - i), load(rows.target, row)
        top, log_sum = softmax(block.z, i, block.slope, i)
        if old != NO_SLOT:
            bregman += weighted(weight, _multinomial_divergence(block, i, rows.predictions[old]))
        others = own_z = splat(0.0)
        for k in range(len(block.z)):
            own = magnitude(label - k) < 0.5
            others += where(own, 0.0, load(block.slope[k], i))
            own_z += where(own, load(block.z[k], i), 0.0)
        value += weighted(weight, top - own_z + log_sum)
        for k in range(len(block.z)):
            slope = where(magnitude(label - k) < 0.5, 0.0 - others, load(block.slope[k], i))
            store(block.slope[k], i, weighted(weight, slope))
    _add_sums(block.sums, 0, value, bregman, splat(0.0))
    for k in range(len(block.z)):
        slope_sum = splat(0.0)
        for i in range(0, block.count, WIDTH):
            slope_sum += load(block.slope[k], i)
        block.sums[k, SLOPE] += total(slope_sum)


@inlined
def call_custom(rows: Rows, block: Block, z: Array, values: Array, slopes: Array) -> None:
    call_address(rows.custom, (z, rows.target, block.start, block.count, values, slopes))


@kernel
def _custom(rows: Rows, block: Block, old: int) -> None:
    values, old_z, old_values, old_slopes = (
        block.spare[0], block.spare[1], block.spare[2], block.spare[3]
    )  # fmt: skip
    call_custom(rows, block, block.z[0], values, block.slope[0])
    if old != NO_SLOT:
        for i in range(0, block.count, WIDTH):
            store(old_z, i, load(rows.predictions[old], block.start + i))
        call_custom(rows, block, old_z, old_values, old_slopes)
    value = bregman = slope_sum = splat(0.0)
    for i in range(0, block.count, WIDTH):
        weight = weights(rows, block.start + i, block.count - i)
        new, slope = load(values, i), load(block.slope, i)
        store(block.slope, i, weighted(weight, slope))
        slope_sum += weighted(weight, slope)
        value += weighted(weight, new)
        if old != NO_SLOT:
            change = load(old_z, i) - load(block.z, i)
            direct = load(old_values, i) - new - slope * change
            trapezoid = 0.5 * (load(old_slopes, i) - slope) * change
            cancelled = magnitude(direct) < _CANCELLATION * magnitude(new)
            bregman += weighted(weight, where(cancelled, trapezoid, direct))
    _add_sums(block.sums, 0, value, bregman, slope_sum)


@kernel
def apply_loss(rows: Rows, block: Block, old: int, new: int) -> None:
    """Add the offsets to `block.z`, fill `block.slope` and add to `block.sums`.

    The divergence is taken from the predictions in slot `old`; the new ones go to slot `new`.
    """
    for k in range(len(rows.offset)):
        z, offset = block.z[k], rows.offset[k]
        for i in range(0, block.count, WIDTH):
            store(z, i, load(z, i) + load(offset, block.start + i))
    if rows.loss == LOGISTIC:
        _logistic(rows, block, old)
    elif rows.loss == MULTINOMIAL:
        _multinomial(rows, block, old)
    elif rows.loss == CUSTOM:
        _custom(rows, block, old)
    elif rows.loss == LEAST_SQUARES and old == NO_SLOT:
        _squares(rows, block)
    else:
        _huber(rows, block, old)
    for k in range(len(block.z) if new != NO_SLOT else 0):
        z, kept = block.z[k], rows.predictions[new, k]
        for i in range(0, block.count, WIDTH):
            store(kept, block.start + i, load(z, i))
