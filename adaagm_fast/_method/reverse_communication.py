"""A run on a function that someone else evaluates: it shows a point and is told the outcome."""

from __future__ import annotations

import math
from typing import NamedTuple

from adaagm_fast._compile.allocation import empty, zeros
from adaagm_fast._compile.clock import seconds
from adaagm_fast._compile.jit import allocating_kernel, kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.opaque_pointer import Owner, opaque_pointer
from adaagm_fast._compile.simd import WIDTH, Array, at, put
from adaagm_fast._compile.structs import Vector
from adaagm_fast._compile.vectors import copy, fill, larger, smaller
from adaagm_fast._compile.views import replaced
from adaagm_fast._method import differences
from adaagm_fast._method.confirmation import answer, confirm
from adaagm_fast._method.epochs import OVERSHOT, allow_any_curvature, interrupt, move, observe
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
from adaagm_fast._method.probes import GIVEN, Probes, new_probes, sweep
from adaagm_fast._method.state import MAX_PAIRS, Extras, Run, new_run, progress, renew_run
from adaagm_fast._method.status import MAX_TIME, RUNNING
from adaagm_fast._method.stopping import count_evaluation, end_run
from adaagm_fast._penalties.interface import LOWER, UPPER

# A function of few unknowns keeps more pairs than `MAX_PAIRS`, as they save evaluations and cost
# little: as many as fit these entries, which stay in the second-level cache.
_PAIR_ENTRIES, _MOST_PAIRS = 20_000, 40

# A handle; its owner, which must outlive its use; and the point shown, which is a copy, so that
# a write to it cannot harm the run.
Dialogue = tuple[int, Owner, Vector]
Parts = tuple[Run, Norm, Vector, Extras, Probes]  # the vector is the point shown
pack, unpack = opaque_pointer(Parts)


class Nature(NamedTuple):
    """What the caller says of the function."""

    convex: bool
    gradient: int  # GIVEN, or the kind of finite differences


@allocating_kernel
def _new_parts(x0: Array, given: Settings, nature: Nature, face_rows: int) -> Parts:
    """A change of face needs restarts, and so does a value that must not rise."""
    size = len(x0)
    padded = size + -size % WIDTH
    settings = replaced(given, restart=given.restart or face_rows > 0 or not nature.convex)
    pairs = smaller(larger(_PAIR_ENTRIES // padded, MAX_PAIRS), _MOST_PAIRS)
    run = new_run(padded, settings, pairs, None)
    renew_run(run, settings, False)
    if not nature.convex:
        allow_any_curvature(run)
    x, no_rows, shift = empty(size), run.pairs.table[:0], empty(0 if nature.convex else size)
    v = zeros((3, padded))
    extras = Extras(v[0], zeros((face_rows, padded)), v[1], v[2], shift)
    fill(extras.diagonal, 1.0)
    for j in range(size):
        run.x[j] = x0[j]
    probes = new_probes(0 if nature.gradient == GIVEN else size)
    return run, Norm(no_rows, no_rows, len(no_rows)), x, extras, probes


@allocating_kernel
def _open(parts: Parts, nature: Nature) -> Dialogue:
    run, _, x, _, probes = parts
    copy(run.x, run.best_x)
    if nature.gradient != GIVEN:
        differences.begin_differences(probes, run.x, nature.gradient)
    handle, owner = pack(parts)
    proceed(handle)
    return handle, owner, x


@allocating_kernel
def begin(x0: Array, settings: Settings, nature: Nature) -> Dialogue:
    return _open(_new_parts(x0, settings, nature, 0), nature)


@allocating_kernel
def begin_within(
    x0: Array, settings: Settings, nature: Nature, lower: Array, upper: Array
) -> Dialogue:
    parts = _new_parts(x0, settings, nature, FACE_ROWS)
    run, norm, x, extras, probes = parts
    face = extras.face
    for j in range(len(x)):
        face[LOWER, j] = face[LOW, j] = lower[j % lower.size]
        face[UPPER, j] = face[HIGH, j] = upper[j % upper.size]
    for j in range(len(probes.steps)):
        probes.lower[j], probes.upper[j] = face[LOWER, j], face[UPPER, j]
    clip(norm, face[LOW], face[HIGH], run.x)
    return _open(parts, nature)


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
    run, norm, x, extras, probes = unpack(handle)
    running = progress(run).status == RUNNING
    if running:
        move(run, apply_diagonal, extras.diagonal)
    if running and len(extras.face):
        stay_on_face(run, norm, extras.face)
    shown = run.x if running else answer(run, extras)[0]
    for j in range(len(x)):
        put(x, j, at(shown, j))
    if running and differences.is_midway(probes):
        differences.show(probes, x)
    return running


@inlined
def _observe(handle: int, value: float, gradient: Array, bregman: float) -> None:
    run, norm, x, extras, _ = unpack(handle)
    face = extras.face
    newest = face[NEWEST] if len(face) else run.gradient
    for j in range(len(x)):
        newest[j] = gradient[j]
    if len(face):
        observe_on_face(run, norm, face, value, bregman)
    else:
        observe(run, norm, value, bregman)


@inlined
def _go_on(handle: int, until: float) -> bool:
    if has_ended(handle) or (until < math.inf and seconds() >= until):
        return False
    return proceed(handle)


@kernel
def tell(handle: int, value: float, gradient: Array, until: float) -> bool:
    """Take in an evaluation and `proceed`, unless the run has ended or the clock reads `until`.

    The gradient must have the length of the point.
    """
    run, norm, _, extras, _ = unpack(handle)
    _observe(handle, value, gradient, math.nan)
    confirm(run, norm, extras)
    return _go_on(handle, until)


@kernel
def tell_value(handle: int, value: float, until: float) -> bool:
    """As `tell`, for finite differences. An `until` of 0 pauses only between gradients."""
    run, norm, _, extras, probes = unpack(handle)
    differences.take_value(probes, run, value)
    if differences.is_midway(probes):
        count_evaluation(run)
        return _go_on(handle, until if until > 0.0 else math.inf)
    s = sweep(probes)
    bregman = OVERSHOT if s.stage == differences.TOO_HIGH else math.nan
    _observe(handle, s.value, probes.gradient, bregman)
    differences.review(probes, run)
    confirm(run, norm, extras)
    return _go_on(handle, until)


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
    run, _, _, extras, probes = unpack(handle)
    s, (best, _, value, optimality) = progress(run), answer(run, extras)
    for j in range(len(x)):
        put(x, j, at(best, j))
    if differences.is_midway(probes) and sweep(probes).gradients == 0:
        value = sweep(probes).value
    return s.status, value, optimality, s.nit, s.nfev


@kernel
def final_gradient(handle: int, out: Array) -> int:
    """Copy the gradient at the point of `outcome`, and return the number of gradients taken."""
    run, _, _, extras, probes = unpack(handle)
    gradient = answer(run, extras)[1]
    for j in range(len(out)):
        put(out, j, at(gradient, j))
    return sweep(probes).gradients if len(probes.steps) else progress(run).nfev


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
