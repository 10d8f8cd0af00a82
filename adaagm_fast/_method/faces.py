"""Epochs under bounds and an L1 penalty. This part is ours: the paper has no proximal form.

A face fixes which unknowns are held, at a bound or at zero, and the signs of the others. The
function is smooth on it. An epoch runs on one face, and ends with a step that had to be clipped to
it. The next face is that of the best point, with every unknown released whose gradient asks for it.

A linear model's columns count as centred, as in its norm: the intercept follows each coefficient.
"""

from __future__ import annotations

import math

from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import (
    WIDTH,
    Array,
    Lanes,
    at,
    load,
    magnitude,
    splat,
    store,
    total,
    where,
)
from adaagm_fast._compile.vectors import copy, smaller
from adaagm_fast._method import best_point, quasi_newton, stopping
from adaagm_fast._method.epochs import end_epoch, note_clipping, observe, set_first_length
from adaagm_fast._method.optimality import Norm, is_callback
from adaagm_fast._method.state import START, STEP, Run, epoch, points, progress, secants
from adaagm_fast._method.status import CONVERGED, MAX_ITER, ROUNDING, RUNNING
from adaagm_fast._penalties.interface import L1, LOWER, UPPER, row_lanes
from adaagm_fast._penalties.penalty import least_subgradient

# The rows of a `face`, each laid out like a point: a penalty's `limits`; the face's own box,
# in which a held unknown has no room; the penalty's gradient there; and the smooth part's gradient
# at the newest point and at the best.
LOW, HIGH, SUBGRADIENT, NEWEST, BEST = range(UPPER + 1, 8)
FACE_ROWS = 8

_CLIPPED_RETRIES = 2  # after so many failures, a first step is the projected gradient's
_FEW = 3  # bounds met one at a time cost two evaluations each
_JUST_PAST = 1.0 + 1e-9  # so that rounding cannot leave the unknown short of its bound


@inlined
def has_room(face: Array, j: int) -> Lanes:
    return row_lanes(face, LOW, j) < row_lanes(face, HIGH, j)


@inlined
def output_size(norm: Norm, x: Array) -> int:
    return x.size if is_callback(norm) else norm.weight.shape[1]


@inlined
def intercept_gradient(norm: Norm, gradient: Array, origin: int) -> float:
    return 0.0 if is_callback(norm) else at(gradient, origin + norm.intercept)


@inlined
def centring(norm: Norm, g0: float, j: int) -> Lanes:
    """What centring takes off a gradient whose entry for the intercept is g0."""
    return g0 * load(norm.mean, j) if g0 else splat(0.0)


@kernel
def clip(norm: Norm, low: Array, high: Array, x: Array) -> bool:
    """Whether an unknown that has room had to be moved."""
    clipped, size = splat(0.0), output_size(norm, x)
    for origin in range(0, x.size, size):
        shifted = splat(0.0)
        for j in range(origin, origin + size, WIDTH):
            given, least, most = load(x, j), load(low, j), load(high, j)
            inside = where(given < least, least, where(given > most, most, given))
            inside = where(least < most, inside, least)
            clipped += where(least < most, where(magnitude(inside - given) > 0.0, 1.0, 0.0), 0.0)
            shifted += centring(norm, 0.0 if is_callback(norm) else 1.0, j) * (inside - given)
            store(x, j, inside)
        if not is_callback(norm):
            x[origin + norm.intercept] -= total(shifted)
    return total(clipped) > 0.0


@kernel
def _choose_face(norm: Norm, face: Array, x: Array, gradient: Array) -> None:
    """The face into which steepest descent leads from x."""
    size = output_size(norm, x)
    for origin in range(0, x.size, size):
        g0 = intercept_gradient(norm, gradient, origin)
        for j in range(origin, origin + size, WIDTH):
            here, l1 = load(x, j), row_lanes(face, L1, j)
            steepest = least_subgradient(face, j, here, load(gradient, j) - centring(norm, g0, j))
            side = where(magnitude(here) > 0.0, here, 0.0 - steepest)
            subgradient = where(side < 0.0, 0.0 - l1, l1)
            low, high = row_lanes(face, LOWER, j), row_lanes(face, UPPER, j)
            low = where(subgradient > 0.0, where(low < 0.0, 0.0, low), low)
            high = where(subgradient < 0.0, where(high > 0.0, 0.0, high), high)
            is_inside = where(here > low, where(here < high, 1.0, 0.0), 0.0)
            is_free = is_inside + magnitude(steepest) > 0.0
            store(face, LOW * x.size + j, where(is_free, low, here))
            store(face, HIGH * x.size + j, where(is_free, high, here))
            store(face, SUBGRADIENT * x.size + j, subgradient)


@kernel
def _gradient_on_face(norm: Norm, face: Array, gradient: Array, out: Array) -> None:
    """A bound can balance an infinite gradient. NaN is passed on."""
    size = output_size(norm, out)
    for origin in range(0, out.size, size):
        g0 = intercept_gradient(norm, gradient, origin)
        for j in range(origin, origin + size, WIDTH):
            penalised = load(gradient, j) + row_lanes(face, SUBGRADIENT, j)
            held = where(magnitude(penalised) > -1.0, centring(norm, g0, j), penalised)
            store(out, j, where(has_room(face, j), penalised, held))


@inlined
def stay_on_face(run: Run, norm: Norm, face: Array) -> None:
    """After `move`. A start has no face yet, and need only be feasible."""
    if epoch(run).phase == START:
        clip(norm, face[LOWER], face[UPPER], run.x)
    elif clip(norm, face[LOW], face[HIGH], run.x):
        note_clipping(run, True)


@kernel
def _retry_to_the_edge(run: Run, face: Array) -> bool:
    """If few bounds spoilt a step, the next goes no further than the first of them.

    A valley that runs into a bound would otherwise be followed by gradient steps alone.
    """
    nearest, count = math.inf, 0
    for j in range(run.x.size):
        x, before = run.x[j], run.last_x[j]
        if x != before and (x == face[LOW, j] or x == face[HIGH, j]):
            nearest, count = smaller(nearest, (before - x) / run.direction[j]), count + 1
    if not (0 < count <= _FEW and 0.0 < nearest < math.inf):
        return False
    set_first_length(run, smaller(nearest * _JUST_PAST, epoch(run).first_length))
    return True


@kernel
def observe_on_face(run: Run, norm: Norm, face: Array, value: float, bregman: float) -> None:
    """As `observe`, with the smooth part's gradient in `face[NEWEST]`."""
    e, s, p = epoch(run), progress(run), points(run)
    slot, is_start, clipped = p.best_slot, e.phase == START, e.clipped and e.phase == STEP
    if is_start:
        _choose_face(norm, face, run.x, face[NEWEST])
    _gradient_on_face(norm, face, face[NEWEST], run.gradient)
    observe(run, norm, value, bregman)
    note_clipping(run, False)
    if p.best_slot != slot:
        copy(face[NEWEST], face[BEST])
    is_over = s.status != RUNNING or clipped or e.restarting
    if is_start or not is_over or s.status not in (RUNNING, CONVERGED, MAX_ITER, ROUNDING):
        return
    is_futile = clipped and not p.decrease > e.sufficient
    if not e.restarting:
        end_epoch(run)
    if is_futile and is_callback(norm) and e.backtracks > 0:
        is_futile = not _retry_to_the_edge(run, face)
    if is_futile and (e.backtracks == 0 or e.backtracks >= _CLIPPED_RETRIES):
        if is_callback(norm) and secants(run).kept:
            set_first_length(run, 1.0)  # it was the pairs that made the step too long
        quasi_newton.keep_newest(run, 0)
    _choose_face(norm, face, run.best_x, face[BEST])
    _gradient_on_face(norm, face, face[BEST], run.best_gradient)
    best_point.rate_best(run, norm)
    stopping.end_run(run, stopping.earned_status(run, norm))
