"""A user's loss, known by its values and derivatives alone."""

from __future__ import annotations

import math

from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import call_address, inlined
from adaagm_fast._compile.simd import (
    WIDTH,
    Array,
    Lanes,
    load,
    magnitude,
    splat,
    store,
    total,
    where,
)
from adaagm_fast._compile.vectors import fill
from adaagm_fast._losses.interface import (
    DUAL,
    NO_SLOT,
    NUMBERS,
    VALUE,
    Block,
    Loss,
    Point,
    Rows,
    add_sums,
    weighted,
    weights,
)

# The divergence comes from the derivatives once it is this small a part of the values.
_CANCELLATION = 1e-8
_DIFFERENCE = 1e-4  # derivatives are differenced over this part of the size of the prediction
# The loss may be flat in places, so a metric gives every row this part of its block's mean.
_LEAST_SHARE = 1e-6
_REACH = 4.0  # times the dual step: how far off a derivative is taken to vouch for the moved one
# A derivative that shrinks to this part of itself and never turns is that of an endless fall. One
# that vanishes sooner has met a flat stretch.
_FADED = 1e-6


@inlined
def _call(rows: Rows, block: Block, z: Array, values: Array, derivatives: Array) -> None:
    call_address(rows.custom, (z, rows.target, block.start, block.count, values, derivatives))


@kernel
def _evaluate(rows: Rows, block: Block, old: int) -> None:
    values, old_z = block.spare[0], block.spare[1]
    old_values, old_derivatives = block.spare[2], block.spare[3]
    _call(rows, block, block.z[0], values, block.derivative[0])
    if old != NO_SLOT:
        for i in range(0, block.count, WIDTH):
            store(old_z, i, load(rows.predictions[old], block.start + i))
        _call(rows, block, old_z, old_values, old_derivatives)
    value = bregman = derivative_sum = splat(0.0)
    for i in range(0, block.count, WIDTH):
        weight = weights(rows, block.start + i, block.count - i)
        new, derivative = load(values, i), load(block.derivative, i)
        store(block.derivative, i, weighted(weight, derivative))
        derivative_sum += weighted(weight, derivative)
        value += weighted(weight, new)
        if old != NO_SLOT:
            change = load(old_z, i) - load(block.z, i)
            direct = load(old_values, i) - new - derivative * change
            trapezoid = 0.5 * (load(old_derivatives, i) - derivative) * change
            cancelled = magnitude(direct) < _CANCELLATION * magnitude(new)
            bregman += weighted(weight, where(cancelled, trapezoid, direct))
    add_sums(block.sums, 0, value, bregman, derivative_sum)


@kernel
def _derivatives_at(rows: Rows, block: Block, z: Array, out: Array) -> None:
    _call(rows, block, z, block.spare[1], out)


@inlined
def _stencil(z: Lanes) -> Lanes:
    return _DIFFERENCE * (magnitude(z) + 1.0)


@kernel
def _difference(rows: Rows, block: Block, slot: int, ends: tuple[float, float], out: Array) -> None:
    """The derivatives' rate of change between these two multiples of the stencil."""
    z, shifted, low = rows.predictions[slot], block.spare[0], block.spare[2]
    for side in range(2):
        for i in range(0, block.count, WIDTH):
            centre = load(z, block.start + i)
            store(shifted, i, centre + ends[side] * _stencil(centre))
        _derivatives_at(rows, block, shifted, out if side else low)
    for i in range(0, block.count, WIDTH):
        second = (load(out, i) - load(low, i)) / _stencil(load(z, block.start + i))
        store(out, i, where(second > 0.0, where(second < 1e300, second, 0.0), 0.0))


@kernel
def _curvature(rows: Rows, block: Block, point: Point, k: int) -> None:
    out, other = block.derivative[0], block.spare[3]
    if point.purpose == DUAL:
        # The lesser of the two sides, as a derivative may be unable to move to one of them.
        _difference(rows, block, point.slot, (-1.0, 0.0), out)
        _difference(rows, block, point.slot, (0.0, 1.0), other)
        for i in range(0, block.count, WIDTH):
            store(out, i, where(load(other, i) < load(out, i), load(other, i), load(out, i)))
        return
    _difference(rows, block, point.slot, (-0.5, 0.5), out)
    weighted_sum = weight_sum = splat(0.0)
    for i in range(0, block.count, WIDTH):
        weight = weights(rows, block.start + i, block.count - i)
        weighted_sum += weighted(weight, load(out, i))
        weight_sum += weight
    mean = total(weighted_sum) / total(weight_sum)
    least = _LEAST_SHARE * mean if mean > 0.0 else 1.0
    for i in range(0, block.count, WIDTH):
        store(out, i, where(load(out, i) > least, load(out, i), least))


@kernel
def _dual_term(rows: Rows, block: Block, slot: int, k: int) -> None:
    """If the derivative at a distance h has moved further, convexity bounds the gap by move * h."""
    z, shifted, here, there = rows.predictions[slot], block.spare[0], block.spare[2], block.spare[3]
    for i in range(0, block.count, WIDTH):
        store(shifted, i, load(z, block.start + i))
    _derivatives_at(rows, block, shifted, here)
    for i in range(0, block.count, WIDTH):
        centre, move = load(shifted, i), load(block.derivative, i)
        # No nearer than this, or the derivatives' rounding would decide.
        reach = _REACH * magnitude(load(block.z, i)) + _DIFFERENCE * _stencil(centre)
        store(shifted, i, centre - where(move > 0.0, reach, where(move < 0.0, 0.0 - reach, 0.0)))
    _derivatives_at(rows, block, shifted, there)
    terms = splat(0.0)
    for i in range(0, block.count, WIDTH):
        row, move = block.start + i, load(block.derivative, i)
        drop = weights(rows, row, block.count - i) * (load(here, i) - load(there, i))
        term = where(drop / move > 1.5, move * (load(z, row) - load(shifted, i)), math.inf)
        terms += where(magnitude(move) > 0.0, term, 0.0)
    block.sums[0, VALUE] += total(terms)


@kernel
def _gains(rows: Rows, block: Block) -> None:
    """Follow each row's derivative downhill from 0, in ever longer strides."""
    probe, first, derivatives, last = block.spare[0], block.spare[2], block.spare[3], block.spare[4]
    fill(probe, 0.0)
    _derivatives_at(rows, block, probe, first)
    fill(last, 1.0)
    distance = 2.0**-4
    while distance < 1e12:
        for i in range(0, block.count, WIDTH):
            store(probe, i, where(load(first, i) < 0.0, distance, -distance))
        _derivatives_at(rows, block, probe, derivatives)
        for i in range(0, block.count, WIDTH):
            part, earlier = load(derivatives, i) / load(first, i), load(last, i)
            store(last, i, where(earlier > 0.0, where(magnitude(part) > 0.0, part, earlier), -1.0))
        distance *= 2.0
    for i in range(0, block.count, WIDTH):
        move, left = load(block.z, i), load(last, i)
        downhill = where(load(first, i) < 0.0, move, 0.0 - move)
        endless = where(left > 0.0, left, 1.0) < _FADED
        store(block.z, i, where(endless, downhill, 0.0 - magnitude(move)))


LOSS = Loss("", NUMBERS, _evaluate, _curvature, _dual_term, _gains, non_negative=False)
