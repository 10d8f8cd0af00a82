"""The negative binomial's dispersion of greatest likelihood, for given predictions.

A fit alternates between this and a solve, from Poisson's fit on. The two are orthogonal in
expectation, so a few rounds settle both.
"""

from __future__ import annotations

import math

from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import (
    WIDTH,
    Array,
    Lanes,
    first_lanes,
    load,
    load_first,
    magnitude,
    splat,
    store,
    total,
    where,
)
from adaagm_fast._compile.simd_maths import polynomial
from adaagm_fast._compile.vectors import larger, smaller
from adaagm_fast._losses.elementary import exp_or_infinity, log
from adaagm_fast._losses.interface import weighted
from adaagm_fast._losses.negative_binomial import dispersion_of

MOST_ROUNDS = 200
# log(x) - 1 / (2 x) - digamma(x), in powers of 1 / x^2. It is good to 1e-12 from _ASYMPTOTIC on.
_DIGAMMA_SERIES, _ASYMPTOTIC = (1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12, 0.0), 8
# (log(1 + x) - x) / x^2, where the difference would cancel.
_LOG_SERIES, _LOG_RANGE = tuple((-1) ** (k + 1) / k for k in range(9, 1, -1)), 1e-2
_FIRST_STRIDE, _MOST_STRIDE = 0.02, 50.0  # in the logarithm, while a root is being bracketed
_FINEST, _MOST_STEPS = 1e-10, 100  # the score's rounding leaves the root no better known
_NOISE = 1e-4  # a smaller change that has stopped shrinking comes from the solves' own errors


@inlined
def _rows_at(y: Array, weight: Array, row: int) -> tuple[Lanes, Lanes]:
    count = smaller(y.size - row, WIDTH)
    ones = where(first_lanes(count), 1.0, 0.0)
    return load_first(y, row, count), load_first(weight, row, count) if weight.size else ones


@kernel
def _score(y: Array, weight: Array, means: Array, dispersion: float) -> float:
    """The log-likelihood's derivative. Its terms are paired so that none cancel near Poisson."""
    size, score = 1.0 / dispersion, splat(0.0)
    steps = _ASYMPTOTIC if size < _ASYMPTOTIC else 0
    near = 1.0 / (size + steps)
    series = polynomial(_DIGAMMA_SERIES, splat(near * near))
    for row in range(0, y.size, WIDTH):
        (count, own), mean = _rows_at(y, weight, row), load(means, row)
        far, shrink = 1.0 / (count + (size + steps)), 1.0 / (mean + size)
        excess = (count - mean) * shrink
        term = log((1.0 + count * near) * (size * shrink)) - excess
        if steps == 0:
            small = excess * excess * polynomial(_LOG_SERIES, excess)
            term = where(magnitude(excess) < _LOG_RANGE, small, term)
        term += 0.5 * near * count * far + (series - polynomial(_DIGAMMA_SERIES, far * far))
        for k in range(steps):
            term += count / ((count + (size + k)) * (size + k))
        score += weighted(own, term)
    return -total(score) * size * size


@kernel
def _by_moments(y: Array, weight: Array, means: Array) -> float:
    """It has the sign of the score at 0. Without any count the likelihood has no maximum."""
    excess = squares = counts = splat(0.0)
    for row in range(0, y.size, WIDTH):
        (count, own), mean = _rows_at(y, weight, row), load(means, row)
        excess += weighted(own, (count - mean) * (count - mean) - count)
        squares += weighted(own, mean * mean)
        counts += weighted(own, count)
    return total(excess) / total(squares) if total(counts) > 0.0 else 0.0


@kernel
def likeliest_dispersion(y: Array, weight: Array, z: Array, start: float) -> float:
    """The maximum uphill from `start`. The padded predictions `z` are turned into means."""
    for row in range(0, y.size, WIDTH):
        store(z, row, exp_or_infinity(load(z, row)))
    guess = start if start > 0.0 else _by_moments(y, weight, z)
    if not 0.0 < guess < math.inf:
        return 0.0
    new, at_new = math.log(guess), _score(y, weight, z, guess)
    old, at_old, stride = new, at_new, math.copysign(_FIRST_STRIDE, at_new)
    while at_new * stride > 0.0:
        if abs(stride) > _MOST_STRIDE:
            return 0.0 if stride < 0.0 else math.exp(new)
        old, at_old, new, stride = new, at_new, new + stride, 3.0 * stride
        at_new = _score(y, weight, z, math.exp(new))
    for _ in range(_MOST_STEPS):  # false position, in the Illinois form
        step = at_new * (old - new) / (at_new - at_old)
        if not abs(step) > _FINEST:
            break
        value = _score(y, weight, z, math.exp(new + step))
        old, at_old = (old, 0.5 * at_old) if (value > 0.0) == (at_new > 0.0) else (new, at_new)
        new, at_new = new + step, value
    return dispersion_of(math.exp(new))


@inlined
def has_settled(dispersion: float, change: float, last_change: float, tol: float) -> bool:
    is_noise = last_change <= change <= _NOISE * dispersion
    return is_noise or change <= larger(tol, _FINEST) * dispersion
