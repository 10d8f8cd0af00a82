"""How far a point is from optimal: its gradient's norm against a reference."""

from __future__ import annotations

import math
from typing import NamedTuple

from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import WIDTH, Array, at, load, splat, total
from adaagm_fast._compile.structs import Table
from adaagm_fast._compile.vectors import larger, length, smaller
from adaagm_fast._method.divergence import Move
from adaagm_fast._method.parameters import DEFAULT_TOL
from adaagm_fast._method.state import Run, curvature, epoch, points, progress, scales

# A start within this relative distance of the minimiser does not tighten the stop any further.
_WARM_START = 1e-4
_EXPLAINED = 100.0  # a value within this many Newton decreases of zero may be heading there
_CANCELLATION = 1e-15  # the rounding of a sum, against its terms
_GRADIENT_NOISE = 1e-14  # of the largest curvature times the size of x
_EVEN = 0.2  # with a smaller D, a step's curvature lay at its start and says nothing of its end
_LOCAL = 1e-3  # a step this short, relative to x, shows the curvature at x


class Norm(NamedTuple):
    """A linear model's gradient norm: the largest |weight * (g - mean * g[intercept])| of a row.

    With no rows it stands for a callback's Euclidean norm.
    """

    weight: Table
    mean: Table
    intercept: int


@kernel
def gradient_norm(norm: Norm, gradient: Array) -> float:
    outputs, size = norm.weight.shape
    if outputs == 0:
        return length(gradient)
    largest = 0.0
    for origin in range(0, outputs * size, size):
        g0, squares = at(gradient, origin + norm.intercept), splat(0.0)
        for j in range(origin, origin + size, WIDTH):
            entry = load(gradient, j) - g0 * load(norm.mean, j) if g0 else load(gradient, j)
            entry *= load(norm.weight, j)
            squares += entry * entry
        if math.isnan(total(squares)):
            return math.nan
        largest = larger(largest, total(squares))
    return math.sqrt(largest)


@inlined
def is_callback(norm: Norm) -> bool:
    return len(norm.weight) == 0


@inlined
def note_curvature(run: Run, move: Move, rise: float, is_lopsided: bool) -> None:
    """Keep the size of a step's curvature, if it tells of the function at the step's end."""
    is_concave = epoch(run).nonconvex and move.curvature < 0.0
    is_local = move.squared_step < _LOCAL * _LOCAL * larger(move.squared_size, 1.0)
    is_even = is_concave or points(run).bregman > _EVEN * move.curvature
    is_usable = is_concave or (move.curvature > 0.0 and not is_lopsided)
    if not (is_usable and (is_local or (rise < 0.0 and is_even))):
        return
    c, along_step = curvature(run), abs(move.curvature) / move.squared_step
    if c.count == 0:
        c.norm_floor = _WARM_START * along_step * progress(run).first_size
    run.curvatures[c.count % len(run.curvatures)] = along_step
    c.count += 1
    c.steepest = larger(c.steepest, along_step)


@kernel
def _callback_optimality(run: Run, x: Array, value: float, gradient_length: float) -> float:
    """The gradient is compared with the first one; with the recent curvature, so that a far start
    cannot loosen the stop; and with the value, which shows flat directions not yet explored."""
    c, size, least = curvature(run), larger(length(x), 1.0), math.inf
    for i in range(smaller(len(run.curvatures), c.count)):
        least = smaller(least, run.curvatures[i])
    rounding = _CANCELLATION * scales(run).cancelled
    reference = larger(progress(run).first_norm, larger(c.norm_floor, rounding / DEFAULT_TOL))
    # Rounding leaves no gradient to compare, and a minimum of zero leaves no value.
    if c.count and gradient_length > rounding:
        reference = smaller(reference, least * size)
        about_zero = abs(value) <= _EXPLAINED * gradient_length * (gradient_length / least)
        noise = c.steepest * length(x) + math.sqrt(c.steepest) * math.sqrt(abs(value))
        if value and not about_zero and gradient_length > _GRADIENT_NOISE * noise:
            reference = smaller(reference, abs(value) / size)
    return gradient_length / reference


@inlined
def optimality(run: Run, norm: Norm, x: Array, value: float, gradient_length: float) -> float:
    """A linear model's norm is relative already."""
    if not is_callback(norm) or gradient_length == 0.0:
        return gradient_length
    return _callback_optimality(run, x, value, gradient_length)
