"""A callback's small gradient is a success only if a few more steps fail to lower the value.

Steep directions rule the gradient's length, so it can be small while flat ones still hold much of
the value. The trial steps are taken in a metric that favours whatever has not been explored.
"""

from __future__ import annotations

import math

from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.vectors import smaller
from adaagm_fast._method.best_point import keep_best_safe, restore_safe
from adaagm_fast._method.epochs import end_epoch
from adaagm_fast._method.equilibration import equilibrate
from adaagm_fast._method.state import (
    EPOCH_STEPS,
    Run,
    epoch,
    points,
    progress,
    scales,
    secants,
    trial,
)
from adaagm_fast._method.status import CONVERGED, MAX_ITER, ROUNDING, RUNNING
from adaagm_fast._method.stopping import end_run, reopen

_SEEN = 0.1  # the part of what is left that a trial is trusted to show
_LONGER = 3  # a trial's length grows by this for uneven scales, and again after a first trial
_NOISE = 1e-22  # of the value: a gradient that promises less is rounding, and points nowhere
_ABOUT_ZERO = 100.0  # the optimality's estimate of that move can be ten times too short


@inlined
def _allowed_fall(run: Run) -> float:
    """A part of the value, or of the decrease so far where a constant has swollen the value."""
    s, p, m = progress(run), points(run), scales(run)
    tol, value, gained = s.target, abs(p.best_value), s.first_value - p.best_value
    # A minimum of zero leaves no value to compare with. What counts then is the value that a
    # move of tol in the unknowns is worth.
    settled = _ABOUT_ZERO * tol * tol * (m.squared_size + smaller(m.flattest, gained))
    if abs(p.safe_value) <= settled and p.safe_value - p.best_value >= 0.5 * value:
        return math.inf
    return _SEEN * tol * smaller(value, gained + math.sqrt(tol) * value)


@kernel
def _begin_trial(run: Run) -> None:
    t = trial(run)
    epochs = (_LONGER if scales(run).uneven else 1) * (_LONGER if t.count else 1)
    # An epoch measures the new directions, and the next one's first step follows them to the end.
    t.steps_left = epochs * EPOCH_STEPS + 1
    t.count += 1
    if points(run).best_optimality <= progress(run).target:
        keep_best_safe(run)
    reopen(run, progress(run).target)
    if secants(run).fresh or not epoch(run).restarting:  # a step that went too far shows scales too
        end_epoch(run)


@kernel
def _judge_trial(run: Run) -> None:
    """Count the newest step. After the last, succeed or go on as if nothing had been met."""
    t, s, p, e = trial(run), progress(run), points(run), epoch(run)
    allowed, has_failed = _allowed_fall(run), s.status > MAX_ITER
    # A step that went too far has shown nothing yet.
    is_retried = e.restarting and e.backtracks > 0 and not 0.0 < p.excess <= allowed
    t.steps_left = 0 if has_failed else t.steps_left - (not is_retried)
    if t.steps_left:
        return
    is_met = p.best_optimality <= s.target
    if p.safe_value - p.best_value > allowed:
        if is_met and s.status in (RUNNING, ROUNDING):
            _begin_trial(run)
    elif is_met:
        end_run(run, CONVERGED)
    elif t.count == 1 and s.status == RUNNING:
        _begin_trial(run)  # the steps have met a flatter direction, and not yet followed it
    else:
        restore_safe(run)
        end_run(run, CONVERGED)


@kernel
def confirm(run: Run, diagonal: Array, bounded: bool) -> None:
    """After each `observe`: hold back a success until its trial is over, and renew `diagonal`."""
    t, s, p, e, m, q = trial(run), progress(run), points(run), epoch(run), scales(run), secants(run)
    if p.best_norm == 0.0 or q.memory == 0:  # without a metric, a few steps show nothing
        return
    trials, was_trying = t.count, t.steps_left > 0
    if was_trying:
        _judge_trial(run)
    elif s.status == CONVERGED:
        _begin_trial(run)
    if s.status != RUNNING:
        return
    is_due = was_trying or m.uneven or s.nit >= m.renewed_at + q.memory
    if q.kept and e.restarting and (t.count > trials or (is_due and e.backtracks == 0)):
        equilibrate(run, diagonal, t.steps_left > 0, bounded)
        is_met = t.steps_left > 0 and p.best_optimality <= s.target
        if is_met and m.promised <= _NOISE * abs(p.best_value):
            end_run(run, CONVERGED)
    if s.status == RUNNING and s.nit >= s.max_iter:
        end_run(run, MAX_ITER)
