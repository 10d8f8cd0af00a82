"""A move between epochs to a given point, shortened if need be until it lowers the value."""

from __future__ import annotations

import math

from adaagm_fast._compile.clock import is_late
from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import WIDTH, Array, load, splat, store, total
from adaagm_fast._compile.vectors import is_finite, larger, smaller
from adaagm_fast._losses.interface import BREGMAN
from adaagm_fast._method.epochs import note_line_search
from adaagm_fast._method.faces import clip
from adaagm_fast._method.state import Run, points
from adaagm_fast._method.stopping import count_evaluation
from adaagm_fast._model.evaluation import measure_newest, take_in, whole_value
from adaagm_fast._model.workspace import Workspace, best_gradient, face_of, newest_gradient
from adaagm_fast._penalties.interface import LOWER, UPPER
from adaagm_fast._penalties.penalty import nonsmooth_change

_SUFFICIENT = 1e-4  # of the decrease that the move promises
# A shortened move must end with less than this of its first slope. Stopping short of a loss's kink
# would leave the next Hessian as blind to it as this one.
_FLATTENED = 0.5
_VALUE_NOISE, _DISAGREEMENT = 1e-14, 1e-4  # of the value
_MOST_TRIES, _LEAST_SHRINK, _NARROW = 100, 0.05, 1e-6


@inlined
def _place_trial(work: Workspace, end: Array, length: float) -> None:
    run, face = work.run, face_of(work)
    for j in range(0, run.x.size, WIDTH):
        x = load(run.best_x, j)
        store(run.last_x, j, x)
        store(run.x, j, load(end, j) if length == 1.0 else x + length * (load(end, j) - x))
    if len(face):
        clip(work.norm, face[LOWER], face[UPPER], run.x)


@kernel
def _linear_change(run: Run, face: Array, gradient: Array) -> float:
    """From the best point to `run.x`: of the penalty's non-smooth part, and along the gradient."""
    change = splat(0.0)
    for j in range(0, run.x.size, WIDTH):
        old, new = load(run.best_x, j), load(run.x, j)
        change += load(gradient, j) * (new - old) + nonsmooth_change(face, j, old, new)
    return total(change)


@inlined
def _rise(work: Workspace, promised: float, slope: float) -> float:
    """Of the value at the trial, free of cancellation. Infinite if it is not a number."""
    best, totals, rise = points(work.run).best_value, work.model.totals, 0.5 * (slope + promised)
    if not work.plan.quadratic:
        direct, rise = whole_value(work, work.run.x, totals) - best, slope
        for k in range(len(totals)):
            rise -= totals[k, BREGMAN]
        if not abs(rise - direct) <= _DISAGREEMENT * abs(best):
            rise = direct  # over a long way, it is the divergence that cancels or underflows
    return rise if is_finite(rise) else math.inf


@kernel
def moves_towards(work: Workspace, end: Array, may_rise: float) -> bool:
    """Go to `end` or part of the way, and start an epoch there. False if nothing is lower."""
    run, face, length, low, high = work.run, face_of(work), 1.0, 0.0, 1.0
    size = abs(points(run).best_value)
    for _ in range(_MOST_TRIES):
        _place_trial(work, end, length)
        measure_newest(work, points(run).best_slot)
        promised = _linear_change(run, face, best_gradient(work))
        slope = _linear_change(run, face, newest_gradient(work))
        rise = _rise(work, promised, slope)
        is_lower = rise <= _SUFFICIENT * promised + larger(may_rise, _VALUE_NOISE) * size
        if is_lower and (slope >= _FLATTENED * promised or high - length <= _NARROW * high):
            note_line_search(run)
            take_in(work, work.model.totals)
            return True
        count_evaluation(run)
        if not (is_lower or -promised > _VALUE_NOISE * size) or is_late(work.clock):
            break
        low, high = (length, high) if is_lower else (low, length)
        guess = larger(0.5 * promised / (promised - rise), _LEAST_SHRINK) if low == 0.0 else 1.0
        length = low + (high - low) * smaller(guess, 0.5)
    return False
