"""Nothing between a lower and an upper bound, and infinity outside."""

from __future__ import annotations

import math

from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import Array, Lanes, where
from adaagm_fast._compile.vectors import larger, smaller
from adaagm_fast._penalties.interface import LOWER, UPPER, row_lanes


@inlined
def subdifferential(limits: Array, j: int, x: Lanes) -> tuple[Lanes, Lanes]:
    least = where(x > row_lanes(limits, LOWER, j), 0.0, -math.inf)
    return least, where(x < row_lanes(limits, UPPER, j), 0.0, math.inf)


@inlined
def one_subdifferential(limits: Array, j: int, x: float) -> tuple[float, float]:
    return 0.0 if x > limits[LOWER, j] else -math.inf, 0.0 if x < limits[UPPER, j] else math.inf


@inlined
def edge(limits: Array, j: int, direction: float) -> float:
    return limits[UPPER, j] if direction > 0.0 else limits[LOWER, j]


@inlined
def width(limits: Array, j: int) -> float:
    return limits[UPPER, j] - limits[LOWER, j]


@inlined
def is_inside(limits: Array, j: int, x: float) -> bool:
    return limits[LOWER, j] < x < limits[UPPER, j]


@inlined
def project(limits: Array, j: int, x: float) -> float:
    return smaller(larger(x, limits[LOWER, j]), limits[UPPER, j])
