"""The denominator D of L_k where no data pass supplies it, and what it says of a callback.

With T = <g' - g, x' - x> / 2, a convex function has 0 <= D <= 2 T, and a quadratic has D = T.
"""

from __future__ import annotations

from typing import NamedTuple

from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import WIDTH, load, splat, store, total
from adaagm_fast._compile.vectors import larger
from adaagm_fast._method.quasi_newton import next_row
from adaagm_fast._method.state import Run
from adaagm_fast._method.status import BAD_GRADIENT, NOT_CONVEX, RUNNING

# The rounding in a value is taken as these parts of the value itself and of curvature * |x|^2,
# which is the size of the terms that cancel in a value near zero.
_VALUE_NOISE, _CANCELLED_NOISE = 1e-10, 1e-13
_UNDERFLOW = 1e-308
_SLACK = 1e4  # a fault must be this far above the noise, which leaves room for float32


class Move(NamedTuple):
    """Products of the newest step dx, the gradient g at its end, and the change dg in g."""

    slope: float  # g . dx
    curvature: float  # dg . dx
    squared_step: float
    squared_size: float  # x . x


@inlined
def measure_move(run: Run) -> Move:
    """Also writes dx and dg where the next secant pair belongs."""
    row = next_row(run)
    steps, changes = run.pairs.steps[row], run.pairs.changes[row]
    slope = curvature = squared_step = squared_size = splat(0.0)
    for j in range(0, run.x.size, WIDTH):
        x, g = load(run.x, j), load(run.gradient, j)
        step, change = x - load(run.last_x, j), g - load(run.last_gradient, j)
        store(steps, j, step)
        store(changes, j, change)
        slope += g * step
        curvature += change * step
        squared_step += step * step
        squared_size += x * x
    return Move(total(slope), total(curvature), total(squared_step), total(squared_size))


@inlined
def divergence(move: Move, old_value: float, value: float, steepest: float) -> tuple[float, int]:
    """D, and RUNNING or the fault that the values and gradients prove.

    `steepest` is the largest curvature met, whose rounding shows in flat directions too.
    """
    direct, trapezoid = move.slope - (value - old_value), 0.5 * move.curvature
    noise = _VALUE_NOISE * larger(abs(value), abs(old_value)) + _UNDERFLOW
    if move.squared_step > 0.0:
        noise += _CANCELLED_NOISE * abs(move.curvature) / move.squared_step * move.squared_size
    slack = _SLACK * noise + _CANCELLED_NOISE * steepest * move.squared_size
    if abs(direct - trapezoid) > abs(trapezoid) + slack:
        return direct, BAD_GRADIENT
    if trapezoid < -slack:
        return direct, NOT_CONVEX
    has_soared = value - old_value > _SLACK * abs(old_value)
    trusted = (trapezoid > noise or has_soared) and 0.0 < direct < move.curvature
    return direct if trusted else trapezoid, RUNNING
