"""The multinomial loss, which `logistic` fits to three or more labels."""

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
from adaagm_fast._losses.elementary import EXP_LIMIT, REMAINDER_RANGE, exp, exp_remainder, log1p
from adaagm_fast._losses.interface import (
    CLASSES,
    DERIVATIVE,
    NO_SLOT,
    VALUE,
    Block,
    Loss,
    Point,
    Rows,
    add_sums,
    weighted,
    weights,
)
from adaagm_fast._losses.logistic import entropy_term, log_odds_step


@inlined
def _softmax(z: Array, start: int, out: Array, i: int) -> tuple[Lanes, Lanes]:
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
def _divergence(block: Block, i: int, old_z: Array) -> Lanes:
    """log E[exp(u)] for the centred change u, with the probabilities in `block.derivative`."""
    row = block.start + i
    mean = excess = splat(0.0)
    for k in range(len(old_z)):
        mean += load(block.derivative[k], i) * (load(old_z[k], row) - load(block.z[k], i))
    for k in range(len(old_z)):
        u = load(old_z[k], row) - load(block.z[k], i) - mean
        remainder, far = exp_remainder(u), magnitude(u) > REMAINDER_RANGE
        if any_lane(far):
            remainder = where(far, where(u > EXP_LIMIT, math.nan, exp(u) - 1.0 - u), remainder)
        excess += load(block.derivative[k], i) * remainder
    return log1p(excess)


@kernel
def _evaluate(rows: Rows, block: Block, old: int) -> None:
    value = bregman = splat(0.0)
    for i in range(0, block.count, WIDTH):
        row = block.start + i
        weight, label = weights(rows, row, block.count - i), load(rows.target, row)
        top, log_sum = _softmax(block.z, i, block.derivative, i)
        if old != NO_SLOT:
            bregman += weighted(weight, _divergence(block, i, rows.predictions[old]))
        others = own_z = splat(0.0)
        for k in range(len(block.z)):
            own = magnitude(label - k) < 0.5
            others += where(own, 0.0, load(block.derivative[k], i))
            own_z += where(own, load(block.z[k], i), 0.0)
        value += weighted(weight, top - own_z + log_sum)
        for k in range(len(block.z)):
            is_own = magnitude(label - k) < 0.5
            derivative = where(is_own, 0.0 - others, load(block.derivative[k], i))
            store(block.derivative[k], i, weighted(weight, derivative))
    add_sums(block.sums, 0, value, bregman, splat(0.0))
    for k in range(len(block.z)):
        derivative_sum = splat(0.0)
        for i in range(0, block.count, WIDTH):
            derivative_sum += load(block.derivative[k], i)
        block.sums[k, DERIVATIVE] += total(derivative_sum)


@kernel
def _curvature(rows: Rows, block: Block, point: Point, k: int) -> None:
    for i in range(0, block.count, WIDTH):
        _softmax(rows.predictions[point.slot], block.start + i, block.derivative, i)


@kernel
def _dual_term(rows: Rows, block: Block, slot: int, k: int) -> None:
    """The steps in `block.z` have a mean of 0 under each row's probabilities."""
    terms = splat(0.0)
    for label in range(len(block.z)):
        for i in range(0, block.count, WIDTH):
            step = load(block.z[label], i)
            terms += entropy_term(load(block.derivative[label], i), step, step)
    block.sums[0, VALUE] += total(terms)


@kernel
def _gains(rows: Rows, block: Block) -> None:
    """The moves in the margins of a row's own class over each of the others."""
    for i in range(0, block.count, WIDTH):
        label, own = load(rows.target, block.start + i), splat(0.0)
        for k in range(len(block.z)):
            own += where(magnitude(label - k) < 0.5, load(block.z[k], i), 0.0)
        for k in range(len(block.z)):
            store(block.z[k], i, own - load(block.z[k], i))


LOSS = Loss("", CLASSES, _evaluate, _curvature, _dual_term, _gains, log_odds_step)
