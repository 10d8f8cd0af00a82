"""The denominator D of L_k where no data pass supplies it, and what it says of a callback.

With T = <g' - g, x' - x> / 2, a convex function has 0 <= D <= 2 T, and a quadratic has D = T.
"""

from __future__ import annotations

from typing import NamedTuple

from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import WIDTH, load, splat, store, total
from adaagm_fast._compile.vectors import larger, smaller
from adaagm_fast._method.quasi_newton import next_row
from adaagm_fast._method.state import Run, curvature, epoch, points, progress
from adaagm_fast._method.status import BAD_GRADIENT, NOT_CONVEX, RUNNING

# The rounding in a value is taken as these parts of the value itself and of curvature * |x|^2,
# which is the size of the terms that cancel in a value near zero.
_VALUE_NOISE, _CANCELLED_NOISE = 1e-10, 1e-13
_UNDERFLOW = 1e-308
_SLACK = 1e4  # a fault must be this far above the noise, which leaves room for float32
_STRAIGHT = 0.1  # of the slope: along a step that changes it less, the value must follow it
_SPURIOUS = 1e-3  # of the slope: a step loses little by keeping no pair for so small a change
# Without convexity or exact gradients, values overrule gradients unless they are this close,
# relatively, or within this many times their measured noise.
_LEVEL, _NOISES = 1e-13, 4.0
# Along a step this short, relative to x, exact gradients are right, and values that differ from
# them by this much may still be rounding, as in a sum of small squares.
_SHORT, _SHORT_LEVEL = 1e-6, 1e-9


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
def _of_convex(run: Run, move: Move, old_value: float) -> tuple[float, int]:
    """D, and RUNNING or the fault that the values and gradients prove of a convex function."""
    value = points(run).value
    direct, trapezoid = move.slope - (value - old_value), 0.5 * move.curvature
    noise = _VALUE_NOISE * larger(abs(value), abs(old_value)) + _UNDERFLOW
    if move.squared_step > 0.0:
        noise += _CANCELLED_NOISE * abs(move.curvature) / move.squared_step * move.squared_size
    # The rounding of the largest curvature met shows in flat directions too.
    slack = _SLACK * noise + _CANCELLED_NOISE * curvature(run).steepest * move.squared_size
    slack += points(run).doubt
    if abs(direct - trapezoid) > abs(trapezoid) + slack:
        return direct, BAD_GRADIENT
    if trapezoid < -slack:
        return direct, NOT_CONVEX
    has_soared = value - old_value > _SLACK * abs(old_value)
    trusted = (trapezoid > noise or has_soared) and 0.0 < direct < move.curvature
    return direct if trusted else trapezoid, RUNNING


@inlined
def goes_by_values(run: Run) -> bool:
    """Without convexity or exact gradients, these say little of the value's change."""
    return epoch(run).nonconvex or points(run).noise > 0.0


@inlined
def is_spurious(run: Run, move: Move) -> bool:
    """Whether the step is straight, but for the errors of finite differences."""
    return 0.0 < move.curvature < smaller(points(run).doubt, _SPURIOUS * abs(move.slope))


@kernel
def resolution(run: Run, move: Move) -> float:
    """The least change of the value that overrules the gradients."""
    p = points(run)
    if progress(run).fault == BAD_GRADIENT:
        return 0.0
    is_sure = p.noise == 0.0 and move.squared_step < _SHORT * _SHORT * move.squared_size
    return (_SHORT_LEVEL if is_sure else _LEVEL) * abs(p.value) + _NOISES * p.noise


@kernel
def _by_values(run: Run, move: Move, old_value: float) -> tuple[float, int]:
    """As `_of_convex`, where the values have the last word.

    Any function may bend either way, so then BAD_GRADIENT is only a suspicion.
    """
    direct, trapezoid = move.slope - (points(run).value - old_value), 0.5 * move.curvature
    fault, is_estimate = _of_convex(run, move, old_value)[1], points(run).noise > 0.0
    if epoch(run).nonconvex:
        is_straight = abs(move.curvature) < _STRAIGHT * abs(move.slope)
        fault = fault if fault == BAD_GRADIENT and is_straight and not is_estimate else RUNNING
    elif fault == BAD_GRADIENT:
        fault = NOT_CONVEX  # differences of the values cannot be another function's gradient
    return direct if abs(direct - trapezoid) > resolution(run, move) else trapezoid, fault


@inlined
def divergence(run: Run, move: Move, old_value: float) -> tuple[float, int]:
    if goes_by_values(run):
        return _by_values(run, move, old_value)
    return _of_convex(run, move, old_value)
