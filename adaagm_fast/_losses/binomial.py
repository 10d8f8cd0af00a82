"""Half the unit deviance of a share of successes, with a logit link.

It differs from the logistic loss by a linear function, and so has its divergence and dual term.
"""

from __future__ import annotations

from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.simd import WIDTH, Array, load, magnitude, splat, store, total, where
from adaagm_fast._losses import logistic
from adaagm_fast._losses.elementary import exp, log, log1p
from adaagm_fast._losses.interface import (
    FALLING,
    RISING,
    SHARES,
    Block,
    Loss,
    Point,
    Rows,
    add_sums,
    balancing_step,
    first_outside,
    weighted,
    weights,
)

_SHARE, _LOG_ODDS, _ENTROPY = range(3)  # the rows of `target`
_CERTAIN = 1e300  # the size of the log-odds of 0 and 1


@kernel
def _find_bad_target(y: Array, parameter: float) -> int:
    return first_outside(y, 0.0, 1.0)


@kernel
def _prepare(rows: Rows) -> None:
    for i in range(0, rows.target.shape[1], WIDTH):
        y = load(rows.target, i)
        lesser = where(y < 0.5, y, 1.0 - y)
        surprise, tail = 0.0 - log(lesser), log1p(lesser / (1.0 - lesser))
        size = where(lesser > 0.0, surprise - tail, _CERTAIN)
        store(rows.target[_LOG_ODDS], i, where(y < 0.5, 0.0 - size, size))
        store(rows.target[_ENTROPY], i, lesser * size + tail)


@kernel
def _evaluate(rows: Rows, block: Block, old: int) -> None:
    tails, lesser = block.spare[0], block.spare[1]
    log_odds, entropies = rows.target[_LOG_ODDS], rows.target[_ENTROPY]
    value = derivative_sum = rising = falling = splat(0.0)
    for i in range(0, block.count, WIDTH):
        odds = exp(0.0 - magnitude(load(block.z, i)))
        store(tails, i, log1p(odds))
        store(lesser, i, odds / (1.0 + odds))
    for i in range(0, block.count, WIDTH):
        row = block.start + i
        weight, y = weights(rows, row, block.count - i), load(rows.target, row)
        z, p = load(block.z, i), load(lesser, i)
        up = weighted(weight, (1.0 - y) * where(z > 0.0, 1.0 - p, p))
        down = weighted(weight, y * where(z > 0.0, p, 1.0 - p))
        store(block.derivative, i, up - down)
        derivative_sum += up - down
        rising += up
        falling += down
        # The loss is the divergence from the share's own log-odds, so near them the series serves.
        change = z - load(log_odds, row)
        direct = where(z > 0.0, 1.0 - y, 0.0 - y) * z + load(tails, i) - load(entropies, row)
        near = magnitude(change) < logistic.SERIES_RANGE
        value += weighted(weight, where(near, logistic.divergence_series(y, change), direct))
    add_sums(block.sums, 0, value, logistic.divergences(rows, block, old), derivative_sum)
    block.sums[0, RISING] += total(rising)
    block.sums[0, FALLING] += total(falling)


@kernel
def _curvature(rows: Rows, block: Block, point: Point, k: int) -> None:
    for i in range(0, block.count, WIDTH):
        z = load(rows.predictions[point.slot], block.start + i)
        y = load(rows.target, block.start + i)
        wrong = where(z > 0.0, 1.0 - y, y)
        store(block.derivative, i, logistic.second_derivative(z, wrong, point.purpose))


@kernel
def _gains(rows: Rows, block: Block) -> None:
    for i in range(0, block.count, WIDTH):
        move, y = load(block.z, i), load(rows.target, block.start + i)
        if_positive = where(y < 1.0, 0.0 - magnitude(move), move)
        store(block.z, i, where(y > 0.0, if_positive, 0.0 - move))


LOSS = Loss(
    "binomial",
    SHARES,
    _evaluate,
    _curvature,
    logistic.LOSS.dual_term,
    _gains,
    balancing_step,
    exact_null_step=True,
    find_bad_target=_find_bad_target,
    allowed="a share from 0 to 1 (the numbers of trials go in sample_weight)",
    prepare=_prepare,
    derived_rows=2,
)
