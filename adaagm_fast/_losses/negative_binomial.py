"""Half the unit deviance of a negative binomial with a log link and a given dispersion.

In the log-odds u = z + log(dispersion) it is the binomial loss of y successes in
y + 1 / dispersion trials, and so has the logistic loss's divergence and dual term.
"""

from __future__ import annotations

import math

from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import (
    WIDTH,
    Array,
    Lanes,
    any_lane,
    at,
    load,
    magnitude,
    splat,
    store,
    total,
    where,
)
from adaagm_fast._losses import tweedie
from adaagm_fast._losses.elementary import exp, log, log1p
from adaagm_fast._losses.interface import (
    DUAL,
    FALLING,
    FAR,
    NO_SLOT,
    RISING,
    VALUE,
    Block,
    Point,
    Rows,
    add_sums,
    bounding_share,
    first_outside,
    weighted,
    weights,
)
from adaagm_fast._losses.logistic import SERIES_RANGE, divergence_series, entropy_term

LEAST_DISPERSION = 1e-60  # stands for 0: the loss is then Poisson's, to rounding
# The rows of `target`: y; its logarithm; and at a perfect fit, the lesser probability and the tail
# log(1 + exp(-|u|)).
_COUNT, _LOG, _LESSER, _TAIL = range(4)


@inlined
def dispersion_of(parameter: float) -> float:
    return 0.0 if parameter <= LEAST_DISPERSION else parameter


@kernel
def _find_bad_target(y: Array, dispersion: float) -> int:
    return first_outside(y, 0.0, math.inf)


@kernel
def _prepare(rows: Rows) -> None:
    shift = math.log(at(rows.parameter, 0))
    for i in range(0, rows.target.shape[1], WIDTH):
        y = load(rows.target, i)
        log_y = where(y > 0.0, log(y), tweedie.LOG_OF_ZERO)
        odds = where(y > 0.0, exp(0.0 - magnitude(where(y > 0.0, log_y + shift, 0.0))), 0.0)
        store(rows.target[_LOG], i, log_y)
        store(rows.target[_LESSER], i, odds / (1.0 + odds))
        store(rows.target[_TAIL], i, log1p(odds))


@inlined
def _mirrored(u: Lanes, x: Lanes) -> Lanes:
    """A divergence ignores a change of sign, so it is taken from the side where u is negative."""
    return where(u > 0.0, 0.0 - x, x)


@inlined
def _divergences(rows: Rows, block: Block, old: int) -> Lanes:
    """The first spare rows hold the tails and the lesser probabilities."""
    shift, size, bregman = math.log(at(rows.parameter, 0)), 1.0 / at(rows.parameter, 0), splat(0.0)
    for i in range(0, block.count if old != NO_SLOT else 0, WIDTH):
        row, z, p = block.start + i, load(block.z, i), load(block.spare[1], i)
        old_z = load(rows.predictions, old * rows.target.shape[1] + row)
        change, old_u = _mirrored(z + shift, old_z - z), _mirrored(z + shift, old_z + shift)
        divergence, far = divergence_series(p, change), magnitude(change) > SERIES_RANGE
        if any_lane(far):
            old_value = where(old_u > 0.0, old_u, 0.0) + log1p(exp(0.0 - magnitude(old_u)))
            divergence = where(far, old_value - load(block.spare[0], i) - p * change, divergence)
        trials = load(rows.target, row) + size
        bregman += weighted(weights(rows, row, block.count - i), trials * divergence)
    return bregman


@kernel
def _evaluate(rows: Rows, block: Block, old: int) -> None:
    shift, size = math.log(at(rows.parameter, 0)), 1.0 / at(rows.parameter, 0)
    tails, lesser = block.spare[0], block.spare[1]
    value = derivative_sum = rising = falling = splat(0.0)
    for i in range(0, block.count, WIDTH):
        odds = exp(0.0 - magnitude(load(block.z, i) + shift))
        store(tails, i, log1p(odds))
        store(lesser, i, odds / (1.0 + odds))
    for i in range(0, block.count, WIDTH):
        row, z, p = block.start + i, load(block.z, i), load(lesser, i)
        weight, y, u = weights(rows, row, block.count - i), load(rows.target, row), z + shift
        up = weighted(weight, size * where(u > 0.0, 1.0 - p, p))
        down = weighted(weight, y * where(u > 0.0, p, 1.0 - p))
        store(block.derivative, i, up - down)
        derivative_sum += up - down
        rising += up
        falling += down
        # The loss is the divergence from a perfect fit.
        log_y, own = load(rows.target[_LOG], row), load(rows.target[_LESSER], row)
        change, side = _mirrored(log_y + shift, z - log_y), _mirrored(log_y + shift, u)
        direct = where(side > 0.0, side, 0.0) + load(tails, i) - load(rows.target[_TAIL], row)
        near = magnitude(change) < SERIES_RANGE
        divergence = where(near, divergence_series(own, change), direct - own * change)
        value += weighted(weight, (y + size) * divergence)
    add_sums(block.sums, 0, value, _divergences(rows, block, old), derivative_sum)
    block.sums[0, RISING] += total(rising)
    block.sums[0, FALLING] += total(falling)


@kernel
def _curvature(rows: Rows, block: Block, point: Point, k: int) -> None:
    """Both tails are linear. There it is the secant to the row's minimum, or for 0 to the bend."""
    shift, size = math.log(at(rows.parameter, 0)), 1.0 / at(rows.parameter, 0)
    reach = tweedie.SECANT_RANGE if point.purpose == FAR else tweedie.LINEAR_TAIL
    share = 0.0 if point.purpose == DUAL else bounding_share(point.purpose)
    for i in range(0, block.count, WIDTH):
        row = block.start + i
        z, y = load(rows.predictions[point.slot], row), load(rows.target, row)
        u = z + shift
        odds = exp(0.0 - magnitude(u))
        greater = 1.0 / (1.0 + odds)
        second = (y + size) * odds * greater * greater
        derivative = greater * where(u > 0.0, size - y * odds, size * odds - y)
        distance = where(y > 0.0, magnitude(z - load(rows.target[_LOG], row)), u)
        least = where(distance > reach, share * magnitude(derivative) / distance, 0.0)
        store(block.derivative, i, where(second < least, least, second))


@kernel
def _dual_term(rows: Rows, block: Block, slot: int, k: int) -> None:
    shift, terms = math.log(at(rows.parameter, 0)), splat(0.0)
    for i in range(0, block.count, WIDTH):
        u, step = load(rows.predictions[slot], block.start + i) + shift, load(block.z, i)
        odds = exp(0.0 - magnitude(u))
        other = where(u * step > 0.0, odds, 1.0) / (1.0 + odds)
        terms += entropy_term(load(block.derivative, i), step, other * magnitude(step))
    block.sums[0, VALUE] += total(terms)


LOSS = tweedie.POISSON._replace(
    name="negative_binomial",
    evaluate=_evaluate,
    curvature=_curvature,
    dual_term=_dual_term,
    argument="dispersion",
    parameter=math.inf,
    find_bad_target=_find_bad_target,
    prepare=_prepare,
    derived_rows=3,
)
