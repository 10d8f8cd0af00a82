"""The move to a point on another face, shortened if need be until it lowers the value."""

from __future__ import annotations

import math

from adaagm_fast._compile.jit import driver, kernel
from adaagm_fast._compile.simd import WIDTH, Array, load, magnitude, splat, store, total
from adaagm_fast._compile.vectors import copy, is_finite, larger, smaller
from adaagm_fast._constrained.stage import Stage, l1_term, measure_stage, take_in
from adaagm_fast._losses.interface import BREGMAN, VALUE
from adaagm_fast._losses.registry import is_quadratic
from adaagm_fast._method.epochs import note_jump
from adaagm_fast._method.faces import BEST, L1, LOWER, NEWEST, UPPER, clip, row_lanes
from adaagm_fast._method.state import points
from adaagm_fast._method.stopping import count_evaluation
from adaagm_fast._model.model import Model, Shape

_SUFFICIENT = 1e-4  # of the decrease that a jump promises
# A shortened jump must end with less than this of its first slope. Stopping short of a loss's kink
# would leave the next Hessian as blind to it as this one.
_FLATTENED = 0.5
_VALUE_NOISE, _DISAGREEMENT = 1e-14, 1e-4  # of the value
_MOST_TRIES, _LEAST_SHRINK, _NARROW = 100, 0.05, 1e-6


@kernel
def _place_trial(stage: Stage, length: float) -> None:
    run = stage.search.run
    copy(run.best_x, run.last_x)
    for j in range(0, run.x.size, WIDTH):
        x, end = load(run.best_x, j), load(stage.proposal, j)
        store(run.x, j, end if length == 1.0 else x + length * (end - x))
    clip(stage.search.norm, stage.face[LOWER], stage.face[UPPER], run.x)


@kernel
def _linear_change(stage: Stage, row: int) -> float:
    """From the best point to `run.x`: of the L1 penalty, and along the gradient in that row."""
    run, change = stage.search.run, splat(0.0)
    for j in range(0, run.x.size, WIDTH):
        old, new = load(run.best_x, j), load(run.x, j)
        penalty = row_lanes(stage.face, L1, j) * (magnitude(new) - magnitude(old))
        change += row_lanes(stage.face, row, j) * (new - old) + penalty
    return total(change)


@kernel
def _rise(stage: Stage, shape: Shape, totals: Array, promised: float, slope: float) -> float:
    """Of the value at the trial, free of cancellation. Infinite if it is not a number."""
    run, rise = stage.search.run, slope
    direct = l1_term(stage.face, run.x, 0, run.x.size) - points(run).best_value
    for k in range(shape.outputs):
        direct += totals[k, VALUE]
        rise -= totals[k, BREGMAN]
    if is_quadratic(shape.loss):
        rise = 0.5 * (slope + promised)
    elif not abs(rise - direct) <= _DISAGREEMENT * abs(points(run).best_value):
        rise = direct  # over a long way, it is the divergence that cancels or underflows
    return rise if is_finite(rise) else math.inf


@driver()
def jumps(model: Model, stage: Stage, may_rise: float) -> bool:
    """Go to the proposal or towards it, and start an epoch there. False if nothing is lower."""
    run, length, low, high = stage.search.run, 1.0, 0.0, 1.0
    size = abs(points(run).best_value)
    for _ in range(_MOST_TRIES):
        _place_trial(stage, length)
        measure_stage(model, stage, int(points(run).best_slot))
        promised, slope = _linear_change(stage, BEST), _linear_change(stage, NEWEST)
        rise = _rise(stage, model.shape, model.totals, promised, slope)
        is_lower = rise <= _SUFFICIENT * promised + larger(may_rise, _VALUE_NOISE) * size
        if is_lower and (slope >= _FLATTENED * promised or high - length <= _NARROW * high):
            note_jump(run)
            take_in(stage, model.shape, model.totals)
            return True
        count_evaluation(run)
        if not (is_lower or -promised > _VALUE_NOISE * size):
            break
        low, high = (length, high) if is_lower else (low, length)
        guess = larger(0.5 * promised / (promised - rise), _LEAST_SHRINK) if low == 0.0 else 1.0
        length = low + (high - low) * smaller(guess, 0.5)
    return False
