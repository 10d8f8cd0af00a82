"""A run's counts, its target, and when it ends."""

from __future__ import annotations

import math

from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.vectors import larger, length, smaller
from adaagm_fast._method.optimality import Norm, is_callback
from adaagm_fast._method.state import Run, points, progress, secants, trial
from adaagm_fast._method.status import (
    BAD_GRADIENT,
    CONVERGED,
    MAX_ITER,
    ROUNDING,
    RUNNING,
    UNBOUNDED,
)

# Iterations without a new low, in value or optimality, after which rounding has won. Slow runs
# get a share of their length as well. Without restarts the value may rise for much longer.
_PATIENCE, _PATIENT_SHARE = 20, 0.2
_WAVE_PATIENCE, _WAVE_SHARE = 200, 0.6
_FLAT = 1e-13  # values this close, relatively, differ by rounding alone
_RUNAWAY = 1e50  # growth of the point, or fall of the value, that no minimiser explains
# A gradient that sinks from an ordinary size to underflow, far from a minimiser, finds none.
_ORDINARY, _VANISHED, _FAR = 1e-100, 1e-250, 1e-6
_CLEAR_FALL = 1e-6  # of the value: more than the rounding of float32
_HIGHEST = 1e308  # not infinity, which marks a run that has seen no point
_MAX_MISMATCHES = 4  # steps whose gradients contradict their values, before the gradient is blamed


@inlined
def end_run(run: Run, status: int) -> None:
    progress(run).status = status


@inlined
def set_target(run: Run, target: float) -> None:
    progress(run).target = target


@inlined
def reopen(run: Run, target: float) -> None:
    """Take back the run's end, a stall too. The stop rule next applies after an evaluation."""
    s = progress(run)
    s.status, s.target, s.idle = RUNNING, target, 0


@inlined
def limit_iterations(run: Run, most: int) -> None:
    s = progress(run)
    s.max_iter = smaller(s.max_iter, most)


@inlined
def take_counts(run: Run, nit: int, nfev: int, max_iter: int) -> None:
    s = progress(run)
    s.nit, s.nfev, s.max_iter = nit, nfev, max_iter


@inlined
def count_evaluation(run: Run) -> None:
    progress(run).nfev += 1


@inlined
def count_iteration(run: Run) -> None:
    s = progress(run)
    s.nit += 1
    s.idle += 1


@inlined
def count_as_own(run: Run, other: Run) -> None:
    """Add the work of a run that this one has called on."""
    progress(run).nit += progress(other).nit
    progress(run).nfev += progress(other).nfev


@inlined
def excuse_iteration(run: Run) -> None:
    """A step that clearly overshot is no sign of a stall."""
    progress(run).idle -= 1


@inlined
def count_overshoot(run: Run) -> None:
    count_iteration(run)
    excuse_iteration(run)


@inlined
def note_first(run: Run, norm_of_gradient: float) -> None:
    s = progress(run)
    s.first_value, s.first_norm, s.first_size = points(run).value, norm_of_gradient, length(run.x)


@inlined
def raise_reference(run: Run) -> None:
    """A gradient grows on the way down from a peak, whose own is nothing to compare with."""
    s = progress(run)
    s.first_norm = larger(s.first_norm, points(run).best_norm)


@inlined
def note_progress(run: Run) -> None:
    s, p = progress(run), points(run)
    if p.value < s.lowest_value:
        s.lowest_value, s.idle = p.value, 0
    if p.optimality < 0.99 * s.lowest_optimality:
        s.lowest_optimality, s.idle = p.optimality, 0


@inlined
def forget_progress(run: Run) -> None:
    s = progress(run)
    s.lowest_value = s.lowest_optimality = math.inf


@inlined
def forget_lows(run: Run) -> None:
    """Reopen the run. It stalls only once it stops making lows of its own, however high."""
    s = progress(run)
    reopen(run, s.target)
    s.lowest_value = s.lowest_optimality = _HIGHEST


@inlined
def _suspect(run: Run, fault: int) -> None:
    """If the run stalls soon, this is why."""
    s = progress(run)
    s.fault, s.fault_nit = fault, s.nit


@inlined
def weigh_gradient(run: Run, fault: int) -> int:
    """Without convexity no one step convicts a gradient, and a clear fall acquits it."""
    p = points(run)
    if fault == BAD_GRADIENT:
        _suspect(run, BAD_GRADIENT)
    elif p.value < p.best_value - _CLEAR_FALL * abs(p.value):
        _suspect(run, CONVERGED)
    return RUNNING


@inlined
def note_fault(run: Run, fault: int, is_final: bool) -> None:
    s = progress(run)
    _suspect(run, fault)
    s.mismatches += fault == BAD_GRADIENT
    if is_final or s.mismatches >= _MAX_MISMATCHES:
        s.status = fault


@inlined
def has_run_away(run: Run) -> bool:
    return length(run.best_x) > _RUNAWAY * (1.0 + progress(run).first_size)


@kernel
def earned_status(run: Run, norm: Norm) -> int:
    """The status that the best point has earned."""
    s, p = progress(run), points(run)
    if p.best_optimality <= s.target and (trial(run).steps_left == 0 or p.best_norm == 0.0):
        return CONVERGED
    if s.nit >= s.max_iter:
        return MAX_ITER
    if p.best_value < -_RUNAWAY * (1.0 + abs(s.first_value)):
        return UNBOUNDED
    vanished = p.best_norm < _VANISHED and s.first_norm > _ORDINARY and p.best_optimality > _FAR
    if is_callback(norm) and (vanished or has_run_away(run)):
        return UNBOUNDED
    no_waves = secants(run).memory > 0 or p.value - s.lowest_value <= _FLAT * abs(p.value)
    patience = _PATIENCE + _PATIENT_SHARE * s.nit
    if s.idle > (patience if no_waves else _WAVE_PATIENCE + _WAVE_SHARE * s.nit):
        blamed = s.fault != CONVERGED and s.nit - s.fault_nit <= 2 * s.idle
        return s.fault if blamed else ROUNDING
    return RUNNING
