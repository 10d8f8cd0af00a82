"""Half the sum of l2 * x^2."""

from __future__ import annotations

import math

from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import (
    WIDTH,
    Array,
    any_lane,
    load,
    magnitude,
    splat,
    store,
    total,
    where,
)
from adaagm_fast._compile.vectors import smaller


@kernel
def add_gradient(l2: Array, x: Array, last_x: Array, gradient: Array) -> tuple[float, float]:
    """Of one output. Returns the value, and the Bregman divergence from `last_x`."""
    first = 0
    while first < l2.size and not any_lane(magnitude(load(l2, first)) > 0.0):
        first += WIDTH
    value = divergence = splat(0.0)
    for j in range(first, l2.size, WIDTH):
        strength, coefficients = load(l2, j), load(x, j)
        change = coefficients - load(last_x, j)
        store(gradient, j, load(gradient, j) + strength * coefficients)
        value += strength * coefficients * coefficients
        divergence += strength * change * change
    return 0.5 * total(value), 0.5 * total(divergence)


@kernel
def conjugate_term(l2: Array, gradient: Array, errors: Array) -> float:
    """What one output's penalised coefficients could gain, if `gradient` has these errors."""
    terms = splat(0.0)
    for j in range(0, l2.size, WIDTH):
        size = magnitude(load(gradient, j)) + (load(errors, j) if errors.size else splat(0.0))
        terms += where(load(l2, j) > 0.0, size * (size / load(l2, j)), 0.0)
    return 0.5 * total(terms)


@inlined
def gain(rate: float, room: float, l2: float) -> float:
    """The most that a move of up to `room` gains, where the value starts to fall at this rate."""
    distance = smaller(rate / l2, room) if l2 > 0.0 else room
    if not (rate > 0.0 and distance < math.inf):
        return math.inf if rate > 0.0 else 0.0
    return distance * (rate - 0.5 * l2 * distance)
