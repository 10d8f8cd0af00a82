"""The sum of l1 * |x|."""

from __future__ import annotations

import math

from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import WIDTH, Array, Lanes, load, magnitude, splat, total, where
from adaagm_fast._penalties.interface import L1, row_lanes


@kernel
def value(limits: Array, x: Array, first: int, last: int) -> float:
    terms = splat(0.0)
    for j in range(first, last, WIDTH):
        terms += row_lanes(limits, L1, j) * magnitude(load(x, j))
    return total(terms)


@inlined
def change(limits: Array, j: int, old: Lanes, new: Lanes) -> Lanes:
    return row_lanes(limits, L1, j) * (magnitude(new) - magnitude(old))


@inlined
def subdifferential(limits: Array, j: int, x: Lanes) -> tuple[Lanes, Lanes]:
    l1 = row_lanes(limits, L1, j)
    return where(x > 0.0, l1, 0.0 - l1), where(x < 0.0, 0.0 - l1, l1)


@inlined
def one_subdifferential(limits: Array, j: int, x: float) -> tuple[float, float]:
    l1 = limits[L1, j]
    return l1 if x > 0.0 else -l1, -l1 if x < 0.0 else l1


@inlined
def has_kink(limits: Array, j: int) -> bool:
    return limits[L1, j] > 0.0


@inlined
def proximal_step(limits: Array, j: int, x: float, derivative: float, curvature: float) -> float:
    target, l1 = curvature * x - derivative, limits[L1, j]
    return (target - math.copysign(l1, target)) / curvature if abs(target) > l1 else 0.0
