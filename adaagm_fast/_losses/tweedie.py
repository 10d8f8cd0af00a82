"""Half the unit deviance of a Tweedie distribution with a log link, and its ends Poisson and Gamma.

With t = z - log(y) and R(x) = exp(x) - 1 - x, the loss is the sum of

    y^(2 - power) R(rate * t) / |rate|

over the rates 2 - power and 1 - power. So it has an exponential that rises with z and one that
falls, of which Poisson lacks the second and Gamma the first.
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
from adaagm_fast._compile.vectors import fill
from adaagm_fast._losses.elementary import REMAINDER_RANGE, exp_or_infinity, exp_remainder, log
from adaagm_fast._losses.interface import (
    AMOUNTS,
    DUAL,
    FALLING,
    FAR,
    NO_SLOT,
    RISING,
    VALUE,
    Block,
    Loss,
    Point,
    Rows,
    add_sums,
    balancing_step,
    bounding_share,
    first_outside,
    weighted,
    weights,
)
from adaagm_fast._losses.logistic import entropy_term

_SCALE, _LOG = range(2)  # the rows of `target`: y^(2 - power) and log(y)
LOG_OF_ZERO = -1e300  # finite, so that its product with a scale of 0 is 0
# A row further than this from log(y) may be on the linear stretch of a missing exponential, where
# its true curvature would ask for a step of hundreds.
LINEAR_TAIL = 6.0
SECANT_RANGE = 0.5  # nearer to log(y), the secant is about the tangent


@kernel
def _find_bad_target(y: Array, power: float) -> int:
    return first_outside(y, 0.0 if power < 2.0 else 5e-324, math.inf)


@kernel
def _prepare(rows: Rows) -> None:
    scales, logs, rate = rows.target[_SCALE], rows.target[_LOG], 2.0 - at(rows.parameter, 0)
    for i in range(0, scales.size, WIDTH):
        y = load(scales, i)
        store(logs, i, where(y > 0.0, log(y), LOG_OF_ZERO))
    for i in range(0, scales.size if rate < 1.0 else 0, WIDTH):
        store(scales, i, exp_or_infinity(rate * load(logs, i)))


@inlined
def _exponential(rate: float, z: Lanes, log_y: Lanes) -> Lanes:
    """y^(2 - power) exp(rate * t), in a form that holds for y = 0."""
    return exp_or_infinity(rate * z + (1.0 if rate < 0.0 else 0.0) * log_y)


@kernel
def _add_term(rows: Rows, block: Block, old: int, rate: float) -> None:
    scales, logs, exponentials = rows.target[_SCALE], rows.target[_LOG], block.spare[0]
    sign = math.copysign(1.0, rate)
    value = bregman = derivative_sum = moving = constant = splat(0.0)
    for i in range(0, block.count, WIDTH):
        store(exponentials, i, _exponential(rate, load(block.z, i), load(logs, block.start + i)))
    for i in range(0, block.count, WIDTH):
        row = block.start + i
        weight, scale = weights(rows, row, block.count - i), load(scales, row)
        x, exponential = rate * (load(block.z, i) - load(logs, row)), load(exponentials, i)
        near, remainder = magnitude(x) < REMAINDER_RANGE, exp_remainder(x)
        excess = where(near, scale * (x + remainder), exponential - scale)
        contribution = sign * weighted(weight, excess)
        store(block.derivative, i, load(block.derivative, i) + contribution)
        derivative_sum += contribution
        value += weighted(weight, where(near, scale * remainder, exponential - scale * (1.0 + x)))
        moving += weighted(weight, exponential)
        constant += weighted(weight, scale)
    for i in range(0, block.count if old != NO_SLOT else 0, WIDTH):
        row = block.start + i
        old_z, exponential = load(rows.predictions, old * logs.size + row), load(exponentials, i)
        x = rate * (old_z - load(block.z, i))
        divergence, far = exponential * exp_remainder(x), magnitude(x) > REMAINDER_RANGE
        if any_lane(far):
            direct = _exponential(rate, old_z, load(logs, row)) - exponential * (1.0 + x)
            divergence = where(far, direct, divergence)
        bregman += weighted(weights(rows, row, block.count - i), divergence)
    add_sums(block.sums, 0, value / abs(rate), bregman / abs(rate), derivative_sum)
    block.sums[0, RISING if rate > 0.0 else FALLING] += total(moving)
    if rows.parameter[0] in (1.0, 2.0):  # the other exponential has a rate of 0
        block.sums[0, FALLING if rate > 0.0 else RISING] += total(constant)


@kernel
def _evaluate(rows: Rows, block: Block, old: int) -> None:
    fill(block.derivative[0], 0.0)
    for rate in 2.0 - rows.parameter[0], 1.0 - rows.parameter[0]:
        if rate != 0.0:
            _add_term(rows, block, old, rate)


@kernel
def _curvature(rows: Rows, block: Block, point: Point, k: int) -> None:
    """FAR takes the secant to the row's own minimum if that is steeper, lest a step overshoot."""
    z, power, is_far = rows.predictions[point.slot], at(rows.parameter, 0), point.purpose == FAR
    share, reach = bounding_share(point.purpose), SECANT_RANGE if is_far else LINEAR_TAIL
    for i in range(0, block.count, WIDTH):
        row = block.start + i
        prediction, log_y = load(z, row), load(rows.target[_LOG], row)
        rising = falling = scale = load(rows.target, row)
        if power < 2.0:
            rising = _exponential(2.0 - power, prediction, log_y)
        if power > 1.0:
            falling = _exponential(1.0 - power, prediction, log_y)
        second = (2.0 - power) * rising + (power - 1.0) * falling
        if point.purpose != DUAL:
            distance = magnitude(prediction - log_y)
            contribution = magnitude(rising - falling) if is_far else share * scale
            least = where(distance > reach, contribution / distance, 0.0)
            second = where(second < least, least, second)
        store(block.derivative, i, second)


@kernel
def _dual_term(rows: Rows, block: Block, slot: int, k: int) -> None:
    """Each exponential takes its own share of the move, and loses `rate * step` of itself."""
    power, terms = at(rows.parameter, 0), splat(0.0)
    for i in range(0, block.count, WIDTH):
        step = load(block.z, i)
        falling = where(load(rows.target, block.start + i) > 0.0, 1.0 - power, 0.0)
        part_lost = where(step > 0.0, 2.0 - power, falling) * step
        terms += entropy_term(load(block.derivative, i), step, part_lost)
    block.sums[0, VALUE] += total(terms)


@kernel
def _gains(rows: Rows, block: Block) -> None:
    for i in range(0, block.count, WIDTH):
        move, is_positive = load(block.z, i), load(rows.target, block.start + i) > 0.0
        store(block.z, i, 0.0 - where(is_positive, magnitude(move), move))


_COMMON = Loss(
    "",
    AMOUNTS,
    _evaluate,
    _curvature,
    _dual_term,
    null_step=balancing_step,
    exact_null_step=True,
    find_bad_target=_find_bad_target,
    prepare=_prepare,
    derived_rows=1,
)
POISSON = _COMMON._replace(name="poisson", gains=_gains, parameter=1.0, allowed="at least 0")
GAMMA = _COMMON._replace(name="gamma", parameter=2.0, allowed="positive")
LOSS = _COMMON._replace(
    name="tweedie", gains=_gains, argument="power", allowed="at least 0 (positive if power is 2)"
)
