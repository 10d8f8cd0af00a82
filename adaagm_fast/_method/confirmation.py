"""A callback's small gradient is a success only if a few more steps fail to lower the value.

Steep directions rule the gradient's length, so it can be small while flat ones still hold much of
the value. The trial steps are taken in a metric that favours whatever has not been explored.
Without convexity a second trial follows, which begins with a detour (saddles.py).
"""

from __future__ import annotations

import math

from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.vectors import copy, larger, smaller
from adaagm_fast._method.best_point import keep_best_safe, restore_safe
from adaagm_fast._method.divergence import goes_by_values
from adaagm_fast._method.epochs import end_epoch
from adaagm_fast._method.equilibration import equilibrate
from adaagm_fast._method.faces import BEST
from adaagm_fast._method.landmarks import has_settled, is_below_tangent, note_extent
from adaagm_fast._method.optimality import Norm, optimality
from adaagm_fast._method.saddles import begin_detour, follow_detour
from adaagm_fast._method.state import (
    EPOCH_STEPS,
    START,
    Extras,
    Run,
    detour,
    epoch,
    points,
    progress,
    scales,
    secants,
    trial,
)
from adaagm_fast._method.status import CONVERGED, MAX_ITER, NOT_CONVEX, ROUNDING, RUNNING, UNBOUNDED
from adaagm_fast._method.stopping import count_iteration, end_run, has_run_away, reopen

_SEEN = 0.1  # the part of what is left that a trial is trusted to show
_LONGER = 3  # a trial's length grows by this for uneven scales, and again after a first trial
_ENOUGH = 6  # pairs, to read the unknowns' scales from: fewer leave some entries to chance
_DESCENT = 2  # iterations: then the steep walls are behind, whose tangents are far below anything
_IDLE = 6  # iterations without progress, after which the metric favours the unexplored too
_NOISE = 1e-22  # of the value: a gradient that promises less is rounding, and points nowhere
_ABOUT_ZERO = 100.0  # the optimality's estimate of that move can be ten times too short


@inlined
def _best_gradient(run: Run, extras: Extras) -> Array:
    return extras.face[BEST] if len(extras.face) else run.best_gradient


@inlined
def answer(run: Run, extras: Extras) -> tuple[Array, Array, float, float]:
    """The point to report, with its gradient, value and optimality. A detour is never reported."""
    p = points(run)
    if epoch(run).nonconvex and trial(run).steps_left:
        return run.safe_x, extras.safe_gradient, p.safe_value, p.safe_optimality
    return run.best_x, _best_gradient(run, extras), p.best_value, p.best_optimality


@kernel
def _allowed_fall(run: Run, extras: Extras) -> float:
    """A part of the value, or of the decrease so far where a constant has swollen the value."""
    s, p, m = progress(run), points(run), scales(run)
    tol, value, gained = s.target, abs(p.best_value), s.first_value - p.best_value
    # A minimum of zero leaves no value to compare with. What counts then is the value that a
    # move of tol in the unknowns is worth.
    settled = _ABOUT_ZERO * tol * tol * (m.squared_size + smaller(m.flattest, gained))
    is_vanishing = abs(p.safe_value) <= settled and p.safe_value - p.best_value >= 0.5 * value
    if is_vanishing and has_settled(run, extras):
        return larger(p.safe_value, 0.0) if epoch(run).nonconvex else math.inf
    return _SEEN * tol * smaller(value, gained + math.sqrt(tol) * value)


@inlined
def _keep_safe(run: Run, extras: Extras) -> None:
    keep_best_safe(run)
    copy(_best_gradient(run, extras), extras.safe_gradient)


@inlined
def _restore_safe(run: Run, extras: Extras) -> None:
    restore_safe(run)
    copy(extras.safe_gradient, _best_gradient(run, extras))


@kernel
def _open_trial(run: Run, epochs: int, is_detour: bool) -> None:
    t = trial(run)
    # An epoch measures the new directions, and the next one's first step follows them to the end.
    t.steps_left, t.is_detour = epochs * EPOCH_STEPS + 1, is_detour
    reopen(run, progress(run).target)
    if secants(run).fresh or not epoch(run).restarting:  # a step that went too far shows scales too
        end_epoch(run)


@kernel
def _succeed(run: Run, extras: Extras) -> None:
    """The best point has passed as a convex function's minimum."""
    if epoch(run).nonconvex and has_run_away(run):
        end_run(run, UNBOUNDED)
    elif epoch(run).nonconvex:
        _keep_safe(run, extras)
        _open_trial(run, 1, True)
        begin_detour(run, extras)
    else:
        end_run(run, CONVERGED)


@kernel
def _begin_trial(run: Run, extras: Extras) -> None:
    t, p = trial(run), points(run)
    if p.best_norm == 0.0 or secants(run).memory == 0:  # without a metric, a few steps show nothing
        _succeed(run, extras)
        return
    if p.best_optimality <= progress(run).target:
        _keep_safe(run, extras)
    _open_trial(run, (_LONGER if scales(run).uneven else 1) * (_LONGER if t.count else 1), False)
    t.count += 1


@kernel
def _count_step(run: Run, allowed: float) -> None:
    t, p, e = trial(run), points(run), epoch(run)
    # A step that went too far has shown nothing yet.
    is_retried = e.restarting and e.backtracks > 0 and not 0.0 < p.excess <= allowed
    # Nor has one that met no upward curvature, and is being stretched.
    is_retried |= e.nonconvex and e.restarting and e.backtracks == 0 and e.first_length > 1.0
    has_ended = progress(run).status not in (RUNNING, MAX_ITER)
    t.steps_left = 0 if has_ended else t.steps_left - (not is_retried)


@kernel
def _judge_trial(run: Run, extras: Extras) -> None:
    """Count the newest step. After the last, succeed or go on as if nothing had been met."""
    t, s, p, allowed = trial(run), progress(run), points(run), _allowed_fall(run, extras)
    _count_step(run, allowed)
    fall, is_met = p.safe_value - p.best_value, p.best_optimality <= s.target
    if t.steps_left or (s.status == UNBOUNDED and epoch(run).nonconvex):
        return
    if fall > allowed and p.best_norm > 0.0:
        if is_met and s.status in (RUNNING, ROUNDING):
            _begin_trial(run, extras)
    elif not is_met and t.count == 1 and s.status == RUNNING:
        _begin_trial(run, extras)  # the steps have met a flatter direction, and not yet followed it
    else:
        if not is_met or (fall < 0.0 and epoch(run).nonconvex):
            _restore_safe(run, extras)
        _succeed(run, extras)


@kernel
def _judge_detour(run: Run, norm: Norm, extras: Extras) -> None:
    """The same once the run is back. If it is no higher than it was, it may be sliding away."""
    t, s, p, allowed = trial(run), progress(run), points(run), _allowed_fall(run, extras)
    _count_step(run, allowed)
    fall, is_met = p.safe_value - p.best_value, p.best_optimality <= s.target
    if fall > allowed:
        t.steps_left = 0
        if epoch(run).phase == START:  # a descent by nudges alone must use up max_iter too
            count_iteration(run)
        if is_met and s.status in (RUNNING, ROUNDING, CONVERGED):
            _begin_trial(run, extras)
        return
    is_settled = is_met
    if fall < 0.0:  # the detour may have met a flatter direction
        is_settled = optimality(run, norm, run.safe_x, p.safe_value, p.safe_norm) <= s.target
    if s.status in (RUNNING, MAX_ITER) and (not is_settled or (fall >= 0.0 and t.steps_left)):
        t.steps_left = larger(t.steps_left, 1)
        return
    t.steps_left = 0
    if fall < 0.0 or not is_met:
        _restore_safe(run, extras)
    is_plateau = detour(run).height <= 0.0 and not is_settled
    if s.status != UNBOUNDED and not is_plateau:
        end_run(run, CONVERGED)


@kernel
def _watch_convexity(run: Run, extras: Extras) -> None:
    """Outside trials the safe point is free to be a tangent's. An early one spans the most."""
    s = progress(run)
    if s.nit > 0 and is_below_tangent(run, extras):
        end_run(run, NOT_CONVEX)
    if s.nit <= _DESCENT:
        _keep_safe(run, extras)


@kernel
def confirm(run: Run, norm: Norm, extras: Extras) -> None:
    """After each `observe`: hold back a success until its trial is over, and renew the diagonal."""
    t, s, p, e, m, q = trial(run), progress(run), points(run), epoch(run), scales(run), secants(run)
    if e.waiting:
        return
    trials, was_trying, d = t.count, t.steps_left > 0, detour(run)
    if not d.away:
        note_extent(run, extras)
    if s.status in (RUNNING, CONVERGED) and not (was_trying or goes_by_values(run)):
        _watch_convexity(run, extras)
    if d.away:
        follow_detour(run, extras, _allowed_fall(run, extras))
    if was_trying and not t.is_detour:
        _judge_trial(run, extras)
    elif was_trying and not d.away:
        _judge_detour(run, norm, extras)
    elif s.status == CONVERGED:
        _begin_trial(run, extras)
    if s.status != RUNNING:
        return
    is_old = s.nit >= m.renewed_at + (EPOCH_STEPS if m.uneven else _ENOUGH)
    is_due = was_trying or (is_old and q.kept >= _ENOUGH)
    if q.kept and e.restarting and (t.count > trials or (is_due and e.backtracks == 0)):
        is_bold = (t.steps_left > 0 and not d.away) or s.idle > _IDLE
        equilibrate(run, extras.diagonal, is_bold, len(extras.face) > 0)
        is_met = t.steps_left > 0 and p.best_optimality <= s.target and not t.is_detour
        if is_met and m.promised <= _NOISE * abs(p.best_value):
            t.steps_left = 0
            _succeed(run, extras)
    if s.status == RUNNING and s.nit >= s.max_iter:
        end_run(run, MAX_ITER)
