"""The logistic loss of two labels."""

from __future__ import annotations

import math

from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import (
    WIDTH,
    Array,
    Lanes,
    any_lane,
    load,
    magnitude,
    splat,
    store,
    total,
    where,
)
from adaagm_fast._compile.vectors import larger
from adaagm_fast._losses.elementary import exp, log1p
from adaagm_fast._losses.interface import (
    DERIVATIVE,
    DUAL,
    MAGNITUDE,
    NO_SLOT,
    SIGNS,
    VALUE,
    Block,
    Loss,
    Point,
    Rows,
    add_sums,
    bounding_share,
    weighted,
    weights,
)

# Below this change in a prediction, a series gives the divergence to 1e-11. Above it, the direct
# formula does.
SERIES_RANGE = 1 / 16
# A row that is wrong by more, as a large offset makes it, is on a linear stretch: its true
# curvature would ask for a step of over 1e13.
_LINEAR_TAIL = 30.0
_LOG_RANGE = 750.0  # no two probabilities in float64 differ by more, in their logarithms
_LEAST_SHARE = 1e-15  # the part of all derivatives that a class's own can be told from


@inlined
def _positive_part(x: Lanes) -> Lanes:
    return where(x < 0.0, 0.0, x)


@inlined
def divergence_series(p: Lanes, change: Lanes) -> Lanes:
    """The divergence of log(1 + exp(z)) where its derivative is p, from the Bernoulli cumulants."""
    v, skew = p * (1.0 - p), 1.0 - 2.0 * p
    series = skew * (1.0 + v * (360.0 * v - 60.0)) * (1 / 5040)
    series = series * change + (1.0 + v * (120.0 * v - 30.0)) * (1 / 720)
    series = series * change + skew * (1.0 - 12.0 * v) * (1 / 120)
    series = series * change + (1.0 - 6.0 * v) * (1 / 24)
    series = series * change + skew * (1 / 6)
    return (series * change + 0.5) * v * change * change


@inlined
def divergences(rows: Rows, block: Block, old: int) -> Lanes:
    """The first spare rows hold log(1 + exp(-|z|)) and the lesser probability."""
    tails, lesser, bregman = block.spare[0], block.spare[1], splat(0.0)
    for i in range(0, block.count if old != NO_SLOT else 0, WIDTH):
        row = block.start + i
        z, old_z = load(block.z, i), load(rows.predictions, old * rows.target.shape[1] + row)
        # The divergence ignores the label and a change of sign, so mirror z to be negative.
        old_z = where(z > 0.0, 0.0 - old_z, old_z)
        change, p = old_z + magnitude(z), load(lesser, i)
        divergence, far = divergence_series(p, change), magnitude(change) > SERIES_RANGE
        if any_lane(far):
            old_value = _positive_part(old_z) + log1p(exp(0.0 - magnitude(old_z)))
            divergence = where(far, old_value - load(tails, i) - p * change, divergence)
        bregman += weighted(weights(rows, row, block.count - i), divergence)
    return bregman


@kernel
def _evaluate(rows: Rows, block: Block, old: int) -> None:
    # Three short loops, not one long one: the CPU then overlaps many rows' chains of latencies.
    tails, lesser = block.spare[0], block.spare[1]
    value = derivative_sum = splat(0.0)
    for i in range(0, block.count, WIDTH):
        store(tails, i, exp(0.0 - magnitude(load(block.z, i))))
    for i in range(0, block.count, WIDTH):
        row = block.start + i
        weight, against = weights(rows, row, block.count - i), 0.0 - load(rows.target, row)
        error, odds = against * load(block.z, i), load(tails, i)
        greater, tail = 1.0 / (1.0 + odds), log1p(odds)
        contribution = weighted(weight, against * where(error > 0.0, greater, odds * greater))
        store(block.derivative, i, contribution)
        store(tails, i, tail)
        store(lesser, i, odds * greater)
        derivative_sum += contribution
        value += weighted(weight, _positive_part(error) + tail)
    add_sums(block.sums, 0, value, divergences(rows, block, old), derivative_sum)


@inlined
def second_derivative(z: Lanes, wrong: Lanes, purpose: int) -> Lanes:
    """`wrong` is the share of the row that has the label which z speaks against."""
    size, share = magnitude(z), 0.0 if purpose == DUAL else bounding_share(purpose)
    odds = exp(0.0 - size)
    second = odds / ((1.0 + odds) * (1.0 + odds))
    if any_lane(size > _LINEAR_TAIL):
        second += where(size > _LINEAR_TAIL, share * wrong / size, 0.0)
    return second


@kernel
def _curvature(rows: Rows, block: Block, point: Point, k: int) -> None:
    for i in range(0, block.count, WIDTH):
        z = load(rows.predictions[point.slot], block.start + i)
        wrong = where(load(rows.target, block.start + i) * z < 0.0, 1.0, 0.0)
        store(block.derivative, i, second_derivative(z, wrong, point.purpose))


@inlined
def entropy_term(move: Lanes, step: Lanes, part_lost: Lanes) -> Lanes:
    """The chi-squared bound on a relative entropy, while no probability loses over half itself."""
    size = where(magnitude(step) < _LOG_RANGE, magnitude(step), _LOG_RANGE)
    term = where(part_lost > 0.5, math.inf, magnitude(move) * size)
    return where(magnitude(move) > 0.0, term, 0.0)


@kernel
def _dual_term(rows: Rows, block: Block, slot: int, k: int) -> None:
    terms = splat(0.0)
    for i in range(0, block.count, WIDTH):
        z, step = load(rows.predictions[slot], block.start + i), load(block.z, i)
        odds = exp(0.0 - magnitude(z))
        # A probability loses this part of itself: the step times the other label's probability.
        other = where(z * step > 0.0, odds, 1.0) / (1.0 + odds)
        terms += entropy_term(load(block.derivative, i), step, other * magnitude(step))
    block.sums[0, VALUE] += total(terms)


@kernel
def _gains(rows: Rows, block: Block) -> None:
    for i in range(0, block.count, WIDTH):
        store(block.z, i, load(rows.target, block.start + i) * load(block.z, i))


@kernel
def log_odds_step(sums: Array, outputs: int) -> float:
    """To the odds at which the derivatives of a class's rows balance those of the others."""
    derivative, size = sums[DERIVATIVE], sums[MAGNITUDE]
    least = _LEAST_SHARE * size
    odds = larger(size - derivative, least) / larger(size + derivative, least)
    return math.log(odds) * (1.0 - 1.0 / outputs if outputs > 1 else 1.0)


LOSS = Loss(
    "logistic",
    SIGNS,
    _evaluate,
    _curvature,
    _dual_term,
    _gains,
    log_odds_step,
    exact_null_step=True,
)
