"""Huber's loss: half the squared residual up to `delta`, and linear beyond."""

from __future__ import annotations

from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import WIDTH, Lanes, at, load, magnitude, splat, store, total, where
from adaagm_fast._losses.interface import (
    DUAL,
    NO_SLOT,
    OVERSHOOT,
    RESIDUALS,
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


@inlined
def _clip(x: Lanes, limit: float) -> Lanes:
    x = where(x > limit, limit, x)
    return where(x < -limit, -limit, x)


@kernel
def _evaluate(rows: Rows, block: Block, old: int) -> None:
    for k in range(len(block.z)):
        z, target, derivatives = block.z[k], rows.target[k], block.derivative[k]
        delta = rows.parameter[k]
        earlier = old * rows.target.size + k * target.size
        value = bregman = derivative_sum = splat(0.0)
        for i in range(0, block.count, WIDTH):
            row = block.start + i
            weight, y = weights(rows, row, block.count - i), load(target, row)
            residual = load(z, i) - y
            derivative = _clip(residual, delta)
            contribution = weighted(weight, derivative)
            store(derivatives, i, contribution)
            derivative_sum += contribution
            value += where(weight > 0.0, contribution * (residual - 0.5 * derivative), 0.0)
            if old != NO_SLOT:
                old_residual = load(rows.predictions, earlier + row) - y
                old_derivative = _clip(old_residual, delta)
                mean = 0.5 * (old_derivative + derivative)
                divergence = (old_derivative - derivative) * (old_residual - mean)
                bregman += weighted(weight, divergence)
        add_sums(block.sums, k, value, bregman, derivative_sum)


@kernel
def _curvature(rows: Rows, block: Block, point: Point, k: int) -> None:
    z, target, out = rows.predictions[point.slot, k], rows.target[k], block.derivative[k]
    delta, share = at(rows.parameter, k), bounding_share(point.purpose)
    # The nearer a derivative is to its limit, the less of the dual move it takes.
    taper = (1.0 - share) / delta if point.purpose == DUAL else 0.0
    for i in range(0, block.count, WIDTH):
        distance = magnitude(load(z, block.start + i) - load(target, block.start + i))
        store(out, i, where(distance > delta, share * delta / distance, 1.0 - taper * distance))


@kernel
def _dual_term(rows: Rows, block: Block, slot: int, k: int) -> None:
    """A derivative may pass `delta`: shrinking them all by the OVERSHOOT brings it back."""
    z, target, delta = rows.predictions[slot, k], rows.target[k], at(rows.parameter, k)
    terms = overshoot = splat(0.0)
    for i in range(0, block.count, WIDTH):
        row, weighted_move = block.start + i, load(block.derivative[k], i)
        moved, residual = magnitude(weighted_move) > 0.0, load(z, row) - load(target, row)
        derivative = _clip(residual, delta)
        move = weighted_move / weights(rows, row, block.count - i)
        terms += where(moved, weighted_move * (0.5 * move + (residual - derivative)), 0.0)
        past = where(moved, magnitude(derivative - move) / delta - 1.0, 0.0)
        overshoot += where(past > 0.0, past * past, 0.0)
    block.sums[0, VALUE] += total(terms)
    block.sums[0, OVERSHOOT] += total(overshoot)


LOSS = Loss("huber", RESIDUALS, _evaluate, _curvature, _dual_term, argument="delta")
