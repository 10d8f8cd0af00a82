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
from adaagm_fast._compile.vectors import copy
from adaagm_fast._method import best_point, quasi_newton, stopping
from adaagm_fast._method.epochs import end_epoch, note_clipping, observe
from adaagm_fast._method.optimality import Norm, is_callback
from adaagm_fast._method.state import START, STEP, Run, epoch, points, progress
from adaagm_fast._method.status import CONVERGED, MAX_ITER, ROUNDING, RUNNING

# The rows of a `face`, each laid out like a point: the penalty and the bounds; the face's own box,
# in which a held unknown has no room; the penalty's gradient there; and the smooth part's gradient
# at the newest point and at the best. The padding has both bounds at 0.
L1, LOWER, UPPER, LOW, HIGH, TILT, NEWEST, BEST = range(8)
FACE_ROWS = 8
QUADRATIC = -1.0  # as a divergence: take it from the gradients

_CLIPPED_RETRIES = 2  # after so many failures, a first step is the projected gradient's


@inlined
def row_lanes(face: Array, row: int, j: int) -> Lanes:
    return load(face, row * face.shape[1] + j)


@inlined
def optimal_slopes(face: Array, j: int, x: Lanes) -> tuple[Lanes, Lanes]:
    """The least and the most that the smooth part's gradient can be, for x to stay where it is."""
    l1 = row_lanes(face, L1, j)
    least = where(x < row_lanes(face, UPPER, j), where(x < 0.0, l1, 0.0 - l1), -math.inf)
    most = where(x > row_lanes(face, LOWER, j), where(x > 0.0, 0.0 - l1, l1), math.inf)
    return least, most


@inlined
def least_subgradient(face: Array, j: int, x: Lanes, gradient: Lanes) -> Lanes:
    least, most = optimal_slopes(face, j, x)
    return where(gradient < least, gradient - least, where(gradient > most, gradient - most, 0.0))


@inlined
def has_room(face: Array, j: int) -> Lanes:
    return row_lanes(face, LOW, j) < row_lanes(face, HIGH, j)


@inlined
def output_size(norm: Norm, x: Array) -> int:
    return x.size if is_callback(norm) else norm.weight.shape[1]


@inlined
def intercept_pull(norm: Norm, gradient: Array, origin: int) -> float:
    return 0.0 if is_callback(norm) else at(gradient, origin + norm.intercept)


@inlined
def drag(norm: Norm, pull: float, j: int) -> Lanes:
    """What centring takes off a gradient whose intercept has this pull."""
    return pull * load(norm.mean, j) if pull else splat(0.0)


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
            shifted += drag(norm, 0.0 if is_callback(norm) else 1.0, j) * (inside - given)
            store(x, j, inside)
        if not is_callback(norm):
            x[origin + norm.intercept] -= total(shifted)
    return total(clipped) > 0.0


@kernel
def _choose_face(norm: Norm, face: Array, x: Array, gradient: Array) -> None:
    """The face into which steepest descent leads from x."""
    size = output_size(norm, x)
    for origin in range(0, x.size, size):
        pull = intercept_pull(norm, gradient, origin)
        for j in range(origin, origin + size, WIDTH):
            here, l1 = load(x, j), row_lanes(face, L1, j)
            slope = least_subgradient(face, j, here, load(gradient, j) - drag(norm, pull, j))
            tilt = where(where(magnitude(here) > 0.0, here, 0.0 - slope) < 0.0, 0.0 - l1, l1)
            low, high = row_lanes(face, LOWER, j), row_lanes(face, UPPER, j)
            low = where(tilt > 0.0, where(low < 0.0, 0.0, low), low)
            high = where(tilt < 0.0, where(high > 0.0, 0.0, high), high)
            is_inside = where(here > low, where(here < high, 1.0, 0.0), 0.0)
            is_free = is_inside + magnitude(slope) > 0.0
            store(face, LOW * x.size + j, where(is_free, low, here))
            store(face, HIGH * x.size + j, where(is_free, high, here))
            store(face, TILT * x.size + j, tilt)


@kernel
def _gradient_on_face(norm: Norm, face: Array, gradient: Array, out: Array) -> None:
    """A bound can balance an infinite gradient. NaN is passed on."""
    size = output_size(norm, out)
    for origin in range(0, out.size, size):
        pull = intercept_pull(norm, gradient, origin)
        for j in range(origin, origin + size, WIDTH):
            tilted = load(gradient, j) + row_lanes(face, TILT, j)
            held = where(magnitude(tilted) > -1.0, drag(norm, pull, j), tilted)
            store(out, j, where(has_room(face, j), tilted, held))


@kernel
def _quadratic_divergence(run: Run) -> float:
    products = splat(0.0)
    for j in range(0, run.x.size, WIDTH):
        change = load(run.gradient, j) - load(run.last_gradient, j)
        products += change * (load(run.x, j) - load(run.last_x, j))
    return 0.5 * total(products)


@inlined
def stay_on_face(run: Run, norm: Norm, face: Array) -> None:
    """After `move`."""
    if clip(norm, face[LOW], face[HIGH], run.x):
        note_clipping(run, True)


@kernel
def observe_on_face(run: Run, norm: Norm, face: Array, value: float, bregman: float) -> None:
    """As `observe`, with the smooth part's gradient in `face[NEWEST]`."""
    e, s, p = epoch(run), progress(run), points(run)
    slot, is_start, clipped = p.best_slot, e.phase == START, e.clipped and e.phase == STEP
    note_clipping(run, False)
    if is_start:
        _choose_face(norm, face, run.x, face[NEWEST])
    _gradient_on_face(norm, face, face[NEWEST], run.gradient)
    observe(run, norm, value, _quadratic_divergence(run) if bregman == QUADRATIC else bregman)
    if p.best_slot != slot:
        copy(face[NEWEST], face[BEST])
    is_over = s.status != RUNNING or clipped or e.restarting
    if is_start or not is_over or s.status not in (RUNNING, CONVERGED, MAX_ITER, ROUNDING):
        return
    is_futile = clipped and not p.decrease > e.sufficient
    if not e.restarting:
        end_epoch(run)
    if is_futile and (e.backtracks == 0 or e.backtracks >= _CLIPPED_RETRIES):
        quasi_newton.keep_newest(run, 0)
    _choose_face(norm, face, run.best_x, face[BEST])
    _gradient_on_face(norm, face, face[BEST], run.best_gradient)
    best_point.rate_best(run, norm)
    stopping.end_run(run, stopping.verdict(run, norm))
