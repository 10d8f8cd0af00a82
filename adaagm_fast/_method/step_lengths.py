"""How long an epoch's first step is, where the metric does not say or has said wrongly."""

from __future__ import annotations

import math

from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import at
from adaagm_fast._compile.vectors import dot, larger, length, smaller
from adaagm_fast._method.divergence import Move
from adaagm_fast._method.optimality import Norm, is_callback
from adaagm_fast._method.state import Run, epoch, points

RETRY = 0.1  # a step that gave no usable value is retried this much shorter
_LEAST_SHRINK = 0.01  # interpolation overdoes it on functions that grow faster than a quadratic
# Saturated rows have no curvature, and can make a step promise this many times the whole value.
_ABSURD = 1e6
_PARABOLIC = 0.1  # D / (dg . dx) is 1/2 on a parabola. Curved valleys stray further than this
_LEAST_MOVE = 1e-6  # of x, for a first step whose scale is a guess


@kernel
def guess_length(run: Run) -> float:
    """A multiple of `run.work` to step by when nothing is known of the function's scale."""
    size, direction = length(run.x), length(run.work)
    to_zero_value = 2.0 * abs(points(run).value) / dot(run.gradient, run.work)
    guess = larger(size, 1.0) / direction
    if to_zero_value > 0.0:
        guess = smaller(guess, to_zero_value)
    return larger(guess, _LEAST_MOVE * size / direction)


@inlined
def _to_parabolas_minimum(first_slope: float, rise: float) -> float:
    return 0.5 * first_slope / (first_slope - rise)


@inlined
def shrink_factor(run: Run, norm: Norm, move: Move, rise: float, is_lopsided: bool) -> float:
    """For a first step that raised the value."""
    p, first_slope = points(run), move.slope - move.curvature
    # The minimum of a parabola, or where the tangents meet if f grows more slowly than one.
    guess = smaller(_to_parabolas_minimum(first_slope, rise), p.bregman / move.curvature)
    if epoch(run).nonconvex and not is_lopsided:  # beyond a ridge the tangents say nothing
        guess = larger(guess, RETRY)
    if is_lopsided:  # where an exponential with this rise and end slope would have its minimum
        guess = larger(guess, 1.0 - math.log(move.curvature / -first_slope) * rise / move.slope)
    factor = smaller(larger(guess, _LEAST_SHRINK), 0.5)
    if not is_callback(norm) and -first_slope > _ABSURD * p.best_value > 0.0:
        factor = smaller(factor, p.best_value / -first_slope)
    return factor


@inlined
def can_learn(run: Run, norm: Norm, move: Move) -> bool:
    """Whether the pair of a callback's abandoned step holds for a shorter one too. Once will do."""
    is_parabolic = abs(points(run).bregman / move.curvature - 0.5) < _PARABOLIC
    e = epoch(run)
    return is_callback(norm) and e.backtracks == 1 and is_parabolic and not e.clipped


@kernel
def blind_shrink_factor(run: Run) -> float:
    """The same without the gradient at the step's end."""
    first_slope, rise = 0.0, points(run).excess
    for j in range(run.x.size):
        first_slope += at(run.last_gradient, j) * (at(run.x, j) - at(run.last_x, j))
    return smaller(larger(_to_parabolas_minimum(first_slope, rise), RETRY), 0.5)
