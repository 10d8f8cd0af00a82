"""A run on a function that someone else evaluates: it shows a point and is told the outcome."""

from __future__ import annotations

import math

from adaagm_fast._compile.allocation import empty, zeros
from adaagm_fast._compile.clock import seconds
from adaagm_fast._compile.jit import allocating_kernel, kernel
from adaagm_fast._compile.opaque_pointer import Owner, opaque_pointer
from adaagm_fast._compile.simd import WIDTH, Array, at, put
from adaagm_fast._compile.structs import Table, Vector
from adaagm_fast._compile.vectors import copy, fill
from adaagm_fast._compile.views import replaced
from adaagm_fast._method.confirmation import confirm
from adaagm_fast._method.epochs import interrupt, move, observe
from adaagm_fast._method.equilibration import apply_diagonal
from adaagm_fast._method.faces import (
    FACE_ROWS,
    HIGH,
    LOW,
    NEWEST,
    clip,
    observe_on_face,
    stay_on_face,
)
from adaagm_fast._method.glance import Glance, glance_at, newest_iterate
from adaagm_fast._method.optimality import Norm
from adaagm_fast._method.parameters import Settings
from adaagm_fast._method.state import MAX_PAIRS, Run, new_run, points, progress, renew_run
from adaagm_fast._method.status import MAX_TIME, RUNNING
from adaagm_fast._method.stopping import end_run
from adaagm_fast._penalties.interface import LOWER, UPPER

# A handle; its owner, which must outlive its use; and the point shown, which is a copy, so that
# a write to it cannot harm the run.
Dialogue = tuple[int, Owner, Vector]
# With the point shown, the base metric's inverse, and the face, which has no rows without bounds.
Parts = tuple[Run, Norm, Vector, Vector, Table]
pack, unpack = opaque_pointer(Parts)


@allocating_kernel
def begin(x0: Array, settings: Settings) -> Dialogue:
    size = len(x0)
    run = new_run(size + -size % WIDTH, settings, MAX_PAIRS, None)
    renew_run(run, settings, False)
    x, diagonal, no_rows = empty(size), empty(run.x.size), run.pairs.table[:0]
    fill(diagonal, 1.0)
    for j in range(size):
        x[j] = run.x[j] = run.best_x[j] = x0[j]
    handle, owner = pack((run, Norm(no_rows, no_rows, len(no_rows)), x, diagonal, no_rows))
    return handle, owner, x


@allocating_kernel
def begin_within(x0: Array, given: Settings, lower: Array, upper: Array) -> Dialogue:
    """A run between bounds. It restarts in any case, as each change of face needs that."""
    free = begin(x0, replaced(given, restart=True))
    run, norm, x, diagonal, _ = unpack(free[0])
    face = zeros((FACE_ROWS, run.x.size))
    for j in range(len(x)):
        face[LOWER, j] = face[LOW, j] = lower[j % lower.size]
        face[UPPER, j] = face[HIGH, j] = upper[j % upper.size]
    clip(norm, face[LOW], face[HIGH], run.x)
    copy(run.x, run.best_x)
    handle, owner = pack((run, norm, x, diagonal, face))
    proceed(handle)
    return handle, owner, free[2]


@allocating_kernel
def take_apart(handle: int) -> Parts:
    return unpack(handle)


@allocating_kernel
def put_together(parts: Parts) -> Dialogue:
    handle, owner = pack(parts)
    return handle, owner, parts[2]


@kernel
def proceed(handle: int) -> bool:
    """Show the next point and return True, or, if the run has ended, show the best."""
    run, norm, x, diagonal, face = unpack(handle)
    running = progress(run).status == RUNNING
    if running:
        move(run, apply_diagonal, diagonal)
    if running and len(face):
        stay_on_face(run, norm, face)
    shown = run.x if running else run.best_x
    for j in range(len(x)):
        put(x, j, at(shown, j))
    return running


@kernel
def tell(handle: int, value: float, gradient: Array, until: float) -> bool:
    """Take in an evaluation and `proceed`, unless the run has ended or the clock reads `until`.

    The gradient must have the length of the point.
    """
    run, norm, x, diagonal, face = unpack(handle)
    newest = face[NEWEST] if len(face) else run.gradient
    for j in range(len(x)):
        newest[j] = gradient[j]
    if len(face):
        observe_on_face(run, norm, face, value, math.nan)
    else:
        observe(run, norm, value, math.nan)
    confirm(run, diagonal, len(face) > 0)
    if progress(run).status != RUNNING or (until < math.inf and seconds() >= until):
        return False
    return proceed(handle)


@kernel
def conclude(handle: int) -> None:
    """End the run after `tell` has returned False for a deadline."""
    run = unpack(handle)[0]
    if progress(run).status == RUNNING:
        end_run(run, MAX_TIME)
    proceed(handle)


@kernel
def has_ended(handle: int) -> bool:
    return progress(unpack(handle)[0]).status != RUNNING


@kernel
def outcome(handle: int, x: Array) -> tuple[int, float, float, int, int]:
    """The status, value, optimality and counts of the best point, which is copied to `x`."""
    run = unpack(handle)[0]
    for j in range(len(x)):
        put(x, j, at(run.best_x, j))
    s, p = progress(run), points(run)
    return s.status, p.best_value, p.best_optimality, s.nit, s.nfev


@allocating_kernel
def own_copy(x: Array) -> Array:
    own = empty(len(x))
    for j in range(len(x)):
        put(own, j, at(x, j))
    return own


@kernel
def look_at(handle: int, x: Array) -> Glance:
    """The newest iterate is copied to `x`."""
    run = unpack(handle)[0]
    iterate = newest_iterate(run)
    for j in range(len(x)):
        put(x, j, at(iterate, j))
    return glance_at(run, 1.0)


@kernel
def stop(handle: int) -> None:
    run, norm, _, _, _ = unpack(handle)
    interrupt(run, norm)
