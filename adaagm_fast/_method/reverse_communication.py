"""A run on a function that someone else evaluates: it shows a point and is told the outcome."""

from __future__ import annotations

import math

from adaagm_fast._compile.allocation import empty
from adaagm_fast._compile.clock import seconds
from adaagm_fast._compile.jit import allocating_kernel, kernel
from adaagm_fast._compile.simd import WIDTH, Array, at, put
from adaagm_fast._compile.vectors import fill
from adaagm_fast._method.confirmation import confirm
from adaagm_fast._method.epochs import move, observe
from adaagm_fast._method.equilibration import apply_diagonal
from adaagm_fast._method.opaque_pointer import pack, unpack
from adaagm_fast._method.optimality import Norm
from adaagm_fast._method.parameters import Settings
from adaagm_fast._method.state import MAX_PAIRS, Run, new_run, points, progress
from adaagm_fast._method.status import MAX_TIME, RUNNING
from adaagm_fast._method.stopping import end_run

# A handle; its owner, which must outlive its use; and the point shown, which is a copy, so that
# a write to it cannot harm the run.
Dialogue = tuple[int, Array, Array]
Parts = tuple[Run, Norm, Array, Array]  # with the point shown, and the base metric's inverse


@allocating_kernel
def begin(x0: Array, settings: Settings) -> Dialogue:
    size = len(x0)
    run = new_run(size + -size % WIDTH, settings, MAX_PAIRS, False)
    x, diagonal, no_rows = empty(size), empty(run.x.size), run.pairs.table[:0]
    fill(diagonal, 1.0)
    for j in range(size):
        x[j] = run.x[j] = run.best_x[j] = x0[j]
    handle, owner = pack((run, Norm(no_rows, no_rows, len(no_rows)), x, diagonal))
    return handle, owner, x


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
    run, _, x, diagonal = unpack(handle)
    running = progress(run).status == RUNNING
    if running:
        move(run, apply_diagonal, diagonal)
    shown = run.x if running else run.best_x
    for j in range(len(x)):
        put(x, j, at(shown, j))
    return running


@kernel
def tell(handle: int, value: float, gradient: Array, until: float) -> bool:
    """Take in an evaluation and `proceed`, unless the run has ended or the clock reads `until`.

    The gradient must have the length of the point.
    """
    run, norm, x, diagonal = unpack(handle)
    for j in range(len(x)):
        run.gradient[j] = gradient[j]
    observe(run, norm, value, math.nan)
    confirm(run, diagonal)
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
    copy = empty(len(x))
    for j in range(len(x)):
        put(copy, j, at(x, j))
    return copy
