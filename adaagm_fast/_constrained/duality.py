"""The duality gap with an L1 penalty and bounds.

As without them, some columns move the dual point until their slopes are exactly right. Each other
coefficient pays for what is wrong with its slope: by its l2, by the distance to its bound, or by
its l1, as no minimiser's L1 penalty exceeds the value. docs/method.md has the proof.
"""

from __future__ import annotations

import math

from adaagm_fast._certificate.duality import SLACK, best_values, problem_sum
from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import (
    WIDTH,
    Array,
    any_lane,
    at,
    load,
    magnitude,
    splat,
    store,
    total,
    where,
)
from adaagm_fast._compile.vectors import fill, larger, smaller
from adaagm_fast._constrained.active_set import is_inside, next_edge
from adaagm_fast._constrained.hessian import ANCHOR_POINT, SUMS_ROUNDING
from adaagm_fast._constrained.stage import Stage
from adaagm_fast._losses.registry import is_non_negative, is_quadratic
from adaagm_fast._method.faces import BEST, L1, LOWER, UPPER, drag, intercept_pull, optimal_slopes
from adaagm_fast._model.model import Shape

# How an unknown moves the dual point: not at all; or as one that may fall, rise, or do both.
STILL, FALLING, RISING, FREE = 0.0, -1.0, 1.0, 2.0
# An attempt's vectors: that; Newton's step; the slopes that it leaves; and a step along dependence.
MOVES, STEP, SLOPES, SLIDE = range(4)

_BALANCED = 1e-14  # of the slopes' root sum of squares, times the intercept's: their sum's rounding
_VALUE_ACCURACY = 1e-10  # that is asked of a value which no pass has confirmed


@inlined
def slope_range(face: Array, j: int, x: float) -> tuple[float, float]:
    """`optimal_slopes` of one unknown."""
    l1 = face[L1, j]
    least = (l1 if x < 0.0 else -l1) if x < face[UPPER, j] else -math.inf
    return least, (-l1 if x > 0.0 else l1) if x > face[LOWER, j] else math.inf


@inlined
def _gain(rate: float, room: float, l2: float) -> float:
    distance = smaller(rate / l2, room) if l2 > 0.0 else room
    if not (rate > 0.0 and distance < math.inf):
        return math.inf if rate > 0.0 else 0.0
    return distance * (rate - 0.5 * l2 * distance)


@kernel
def gains_of(face: Array, j: int, x: float, slope: float, l2: float) -> tuple[float, float, float]:
    """What an unknown can gain on the way to 0, and then away from it; and at what rate."""
    least, most = slope_range(face, j, x)
    direction, rate = (1.0, least - slope) if slope < least else (-1.0, slope - most)
    if not rate > 0.0:
        return 0.0 if slope == slope else math.inf, 0.0, 0.0
    bound, inwards = face[UPPER if direction > 0.0 else LOWER, j], 0.0
    if direction * x < 0.0 and face[L1, j] > 0.0:
        edge = next_edge(face, j, x, direction)
        inwards = _gain(rate, abs(edge - x), l2)
        x, rate = edge, larger(rate - l2 * abs(edge - x) - 2.0 * face[L1, j], 0.0)
    return inwards, _gain(rate, abs(bound - x), l2), rate


@kernel
def penalty_gap(
    stage: Stage, shape: Shape, l2: Array, problem: int, slopes: Array, error: float
) -> float:
    """The coefficients' part. A slope may be wrong by `error` times its column's length."""
    face, x, origin = stage.face, stage.search.run.best_x, problem * slopes.size
    own = shared = ratio = 0.0
    for first in range(0, slopes.size, WIDTH):
        least, most = optimal_slopes(face, origin + first, load(x, origin + first))
        doubt = error * load(stage.sizes, first) if error else splat(0.0)
        inside = where(load(slopes, first) - doubt > least, most - doubt - load(slopes, first), 0.0)
        for i in range(
            first, first + WIDTH if any_lane(where(inside > 0.0, 0.0, 1.0) > 0.0) else 0
        ):
            j, l1 = origin + i, face[L1, origin + i]
            if at(stage.search.norm.weight, j) == 0.0 or (error and i == shape.columns):
                continue
            for side in range(-1, 2 if error else 0, 2):
                slope = slopes[i] + (side * error * at(stage.sizes, i) if error else 0.0)
                inwards, outwards, rate = gains_of(face, j, x[j], slope, l2[i % l2.size])
                own, shared = own + inwards + outwards, shared + inwards + (0.0 if l1 else outwards)
                ratio = larger(ratio, rate / l1) if l1 and outwards else ratio
    if not is_non_negative(shape.loss):
        return own
    return smaller(own, shared + ratio * problem_sum(shape, best_values(stage.search), problem))


@kernel
def anchor_distance(stage: Stage, k: int) -> float:
    """The sum of the terms by which the best point's predictions differ from the anchor's."""
    size, distance = stage.sizes.shape[1], splat(0.0)
    for j in range(
        k * size, (k + 1) * size if stage.hessian.anchor.size and stage.sizes.size else 0, WIDTH
    ):
        change = load(stage.search.run.best_x, j) - load(stage.hessian.anchor[ANCHOR_POINT], j)
        distance += magnitude(change) * load(stage.sizes, j - k * size)
    return total(distance)


@inlined
def is_balanced(stage: Stage, k: int, pull: float) -> bool:
    inverse = stage.null_scale[k % len(stage.null_scale), stage.search.norm.intercept]
    return pull * inverse * pull <= _BALANCED * _BALANCED * abs(stage.smooth_values[k])


@kernel
def is_estimate_a_proof(stage: Stage, shape: Shape) -> bool:
    """It is if the null model's curvature still holds, or the intercepts have nothing to do."""
    is_proof, size = True, stage.scale.shape[1]
    for k in range(0 if is_quadratic(shape.loss) else shape.outputs):
        is_proof &= is_balanced(stage, k, stage.face[BEST, k * size + shape.columns])
    return is_proof


@kernel
def estimate_gaps(stage: Stage, shape: Shape, l2: Array, gaps: Array) -> None:
    """The bound in which only the intercepts move, weighted by the null model's curvature."""
    norm, gradient, slopes = stage.search.norm, stage.face[BEST], stage.proposal
    span = slopes.size // len(gaps)
    for k in range(len(gaps)):
        gaps[k] = 0.0
    for k in range(shape.outputs):
        pull = intercept_pull(norm, gradient, k * l2.size)
        for j in range(k * l2.size, (k + 1) * l2.size, WIDTH):
            store(slopes, j, load(gradient, j) - drag(norm, pull, j))
        slopes[k * l2.size + shape.columns] = 0.0
        gaps[k % len(gaps)] += (
            0.5 * pull * stage.null_scale[k % len(stage.scale), shape.columns] * pull
        )
    for k in range(len(gaps)):
        distance, error = anchor_distance(stage, k), 0.0
        if distance:
            error = SUMS_ROUNDING * (distance * distance + stage.hessian.anchor_values[k])
            error = error if error <= _VALUE_ACCURACY * best_values(stage.search)[k] else math.inf
        own = slopes[k * span : (k + 1) * span]
        gaps[k] = SLACK * (
            gaps[k] + error + penalty_gap(stage, shape, l2, k, own, SUMS_ROUNDING * distance)
        )


@inlined
def _cannot_pay(face: Array, j: int, l2: float, shape: Shape) -> bool:
    by_l1 = face[L1, j] > 0.0 and is_non_negative(shape.loss)
    return not (l2 > 0.0 or by_l1 or face[UPPER, j] - face[LOWER, j] < math.inf)


@kernel
def choose_movers(stage: Stage, shape: Shape, l2: Array, all_free: bool, moves: Array) -> int:
    """The free unknowns, or only those that cannot pay. Returns the columns that they are in."""
    face, x, count = stage.face, stage.search.run.best_x, 0
    fill(moves, STILL)
    for column in range(shape.columns + 1):
        is_used = False
        for j in range(column, x.size, l2.size):
            if is_inside(face, j, x[j]) and at(stage.search.norm.weight, j) > 0.0:
                moves[j] = FREE if all_free or _cannot_pay(face, j, l2[column], shape) else STILL
                is_used |= moves[j] == FREE
        count += is_used and column < shape.columns
    return count


@inlined
def wanted_slope(stage: Stage, j: int, move: float) -> float:
    least, most = slope_range(stage.face, j, stage.search.run.best_x[j])
    return most if move == FALLING else least


@kernel
def add_movers(
    stage: Stage, shape: Shape, l2: Array, all_free: bool, slopes: Array, moves: Array
) -> int:
    """Held unknowns whose slopes are wrong after the move. Returns how many."""
    face, x, count = stage.face, stage.search.run.best_x, 0
    for j in range(x.size):
        least, most = slope_range(face, j, x[j])
        is_wrong = not least <= slopes[j] <= most and at(stage.search.norm.weight, j) > 0.0
        if (
            is_wrong
            and moves[j] == STILL
            and least < most
            and (all_free or _cannot_pay(face, j, l2[j % l2.size], shape))
        ):
            moves[j], count = RISING if slopes[j] < least else FALLING, count + 1
    return count
