"""A run as a series of epochs, each the paper's method in one fixed metric.

A driver evaluates f at `run.x`, calls `observe`, and while the status is RUNNING calls `move`.
When `restarting` is set between the two, it may change the base metric.
"""

from __future__ import annotations

import math
from typing import Any

from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.vectors import add_multiple, copy, dot, is_finite, smaller
from adaagm_fast._method import best_point, divergence, quasi_newton, step_lengths, stopping
from adaagm_fast._method.divergence import Move, measure_move
from adaagm_fast._method.iteration import set_step, smoothness, step_floor, take_step, unit_step
from adaagm_fast._method.optimality import Norm, gradient_norm, is_callback, note_curvature
from adaagm_fast._method.parameters import ESTIMATE
from adaagm_fast._method.restarts import is_over
from adaagm_fast._method.state import (
    PROBE,
    START,
    STEP,
    Run,
    constants,
    epoch,
    iteration,
    points,
    progress,
    secants,
)
from adaagm_fast._method.status import BAD_GRADIENT, NOT_CONVEX, NOT_FINITE, RUNNING

QUADRATIC = -1.0  # as a divergence: the function is quadratic, so its gradients give it
OVERSHOT = -2.0  # a first step raised the value, and no gradient was estimated there

_MAX_BACKTRACKS = 100  # in a row: enough to shrink by any factor in range
_STRETCH = 8.0  # the growth of the first step after an epoch that met no curvature
# An epoch owes this part of the decrease that the first metric promised for its gradient. Any
# positive constant gives the guarantee; a tiny one never delays a useful restart.
_SUFFICIENT = 1e-20
_PROBE_LENGTH = 1e-3  # of a first step
_LOPSIDED = 0.9  # of dg . dx: a quadratic's D is half of it, and no convex function's exceeds it
_WALL = 100.0  # a rise of this many times the epoch's decrease


@kernel
def _backtrack(run: Run, factor: float) -> None:
    """Start the epoch again from the best point, in the same metric, with a shorter step."""
    e = epoch(run)
    e.backtracks += 1
    e.first_length *= factor
    e.restarting = True
    set_step(run, factor * iteration(run).step)


@kernel
def end_epoch(run: Run) -> None:
    """Restart from the best point, with this epoch's pairs in the metric."""
    e, q = epoch(run), secants(run)
    e.first_length = 1.0 if q.fresh or q.memory == 0 else e.first_length * _STRETCH
    e.restarting = True
    if q.fresh:
        quasi_newton.commit(run)


@kernel
def _reject(run: Run, fault: int) -> None:
    stopping.note_fault(run, fault, epoch(run).backtracks >= _MAX_BACKTRACKS)
    _backtrack(run, step_lengths.RETRY)


@inlined
def _observe_start(run: Run, norm: Norm, norm_of_gradient: float) -> None:
    first = progress(run).lowest_optimality == math.inf
    if first:
        stopping.note_first(run, norm_of_gradient)
        epoch(run).must_guess = is_callback(norm)
        if is_callback(norm) and secants(run).memory > 0 and iteration(run).step == ESTIMATE:
            # This keeps the products of extreme gradients in range.
            quasi_newton.set_scale(run, 1.0 / norm_of_gradient, False)
    best_point.take_start(run, norm, norm_of_gradient, first)
    epoch(run).restarting = True


@inlined
def _observe_iterate(run: Run, norm: Norm, move: Move, norm_of_gradient: float) -> None:
    e, p, q = epoch(run), points(run), secants(run)
    rise, last_norm = move.slope - p.bregman, p.best_norm
    stopping.count_iteration(run)
    by_values = divergence.goes_by_values(run)
    noise = divergence.resolution(run, move) if by_values else best_point.VALUE_ERROR * abs(p.value)
    best_point.note_rise(run, rise, noise if by_values else math.inf)
    # A step that ends far up a wall, as an exponential makes, says nothing of the curvature here.
    is_lopsided = p.bregman > _LOPSIDED * move.curvature
    if is_callback(norm):
        note_curvature(run, move, rise, is_lopsided)
    best_point.rate(run, norm, norm_of_gradient, True)
    stopping.note_progress(run)

    on_wall = is_lopsided and p.excess > _WALL * p.decrease
    if on_wall and q.memory > 0 and p.decrease > e.sufficient:
        e.backtracks = 0
        end_epoch(run)
        return
    is_telling = q.memory > 0 and not on_wall and not divergence.is_spurious(run, move)
    collected = is_telling and quasi_newton.collect(run, move.curvature)
    best_point.note_asymmetry(run)
    finished = p.optimality <= progress(run).target and (p.excess <= noise or q.quadratic)
    if q.quadratic and collected and not finished:
        best_point.minimise_over_hull(run, norm)
    elif p.excess < 0.0 or finished or not e.restart:
        best_point.adopt(run, norm_of_gradient)
    if q.quadratic and p.value < p.safe_value and e.steps == 1:
        best_point.keep_safe(run)

    if not e.restart:
        return
    if p.decrease > e.sufficient:
        e.backtracks = 0
        if e.nonconvex and move.curvature < 0.0:
            stopping.raise_reference(run)
            # Off a plateau the gradient soars, and the step must not soar with it.
            e.first_length *= smaller(_STRETCH * last_norm / p.best_norm, 1.0)
        if is_over(run, norm, move, norm_of_gradient, last_norm):
            end_epoch(run)
    elif e.steps == 1 and rise > 0.0 and e.backtracks < _MAX_BACKTRACKS:
        _backtrack(run, step_lengths.shrink_factor(run, norm, move, rise, is_lopsided))
        if collected and step_lengths.can_learn(run, norm, move):
            e.first_length = 1.0  # with this pair the metric shortens the step by itself
            quasi_newton.commit(run)
        if rise > noise:
            stopping.excuse_iteration(run)


@inlined
def _await_start(run: Run) -> None:
    e = epoch(run)
    e.phase, e.waiting, e.restarting = START, True, False
    best_point.forget_predictions(run)


@inlined
def _start_afresh(run: Run) -> None:
    e = epoch(run)
    _await_start(run)
    e.backtracks, e.first_length = 0, 1.0


@kernel
def _apply_stop_rule(run: Run, norm: Norm) -> None:
    """A run only ever ends at a point that was evaluated."""
    e, p, status = epoch(run), points(run), stopping.earned_status(run, norm)
    if p.computed and (status != RUNNING or (e.restarting and p.drifted)):
        if not e.restarting:
            end_epoch(run)
        copy(run.x, run.y)  # for the callback; the next epoch does not read y
        copy(run.best_x, run.x)
        _await_start(run)
    elif progress(run).status == RUNNING:
        stopping.end_run(run, status)


@kernel
def observe(run: Run, norm: Norm, value: float, bregman: float) -> None:
    """Take in the value at `run.x`, whose gradient is in `run.gradient`.

    `bregman` is the paper's D between the previous point and this one, or NaN if not known.
    """
    e, old_value = epoch(run), points(run).value
    norm_of_gradient = gradient_norm(norm, run.gradient)
    stopping.count_evaluation(run)
    best_point.note_value(run, value)
    e.waiting = False
    if e.phase == START:
        _observe_start(run, norm, norm_of_gradient)
    elif bregman == OVERSHOT and is_callback(norm):
        stopping.count_overshoot(run)
        best_point.note_overshoot(run)
        _backtrack(run, step_lengths.blind_shrink_factor(run))
    elif not (is_finite(value) and is_finite(norm_of_gradient)):
        _reject(run, NOT_FINITE)
    else:
        move, fault = measure_move(run), RUNNING
        if bregman == QUADRATIC:
            bregman = 0.5 * move.curvature
        elif not is_finite(bregman):
            bregman, fault = divergence.divergence(run, move, old_value)
        best_point.note_divergence(run, bregman)
        if e.nonconvex:
            fault = stopping.weigh_gradient(run, fault)
        if fault == BAD_GRADIENT and is_callback(norm):
            _reject(run, fault)
        else:
            if e.phase != PROBE:
                _observe_iterate(run, norm, move, norm_of_gradient)
            if fault == NOT_CONVEX and is_callback(norm):
                stopping.end_run(run, fault)
    _apply_stop_rule(run, norm)


@inlined
def interrupt(run: Run, norm: Norm) -> None:
    """End with MAX_ITER after this iteration. That may take one more evaluation."""
    stopping.limit_iterations(run, progress(run).nit)
    if not epoch(run).waiting:
        _apply_stop_rule(run, norm)


@kernel
def resume(run: Run, norm: Norm, target: float) -> None:
    """Go on, in a new epoch, from a point that met its target or stalled."""
    stopping.reopen(run, target)
    if epoch(run).restart and not epoch(run).restarting:
        end_epoch(run)
    _apply_stop_rule(run, norm)


@kernel
def drop_pairs(run: Run) -> None:
    """End the epoch, if restarts are allowed. The next has the base metric alone."""
    if epoch(run).restart and not epoch(run).restarting:
        end_epoch(run)
    quasi_newton.keep_newest(run, 0)


@kernel
def start_over(run: Run, target: float) -> None:
    """Begin at `run.x` on a function that has changed a little. Counts and pairs carry over."""
    stopping.reopen(run, target)
    stopping.forget_progress(run)
    _start_afresh(run)


@inlined
def note_line_search(run: Run) -> None:
    """`run.x` is where a line search ended. It counts as an iteration, and starts an epoch."""
    stopping.count_iteration(run)
    _start_afresh(run)


@kernel
def jump(run: Run, x: Array) -> None:
    """A callback's run goes on from `x`, whatever its value, and even if it had ended."""
    if not epoch(run).waiting:
        copy(run.x, run.y)  # as in `_apply_stop_rule`
    copy(x, run.x)
    stopping.forget_lows(run)
    _start_afresh(run)


@kernel
def forget_metric(run: Run) -> None:
    """At a callback's start point: find the length of the next step as for the very first."""
    e = epoch(run)
    quasi_newton.keep_newest(run, 0)
    set_step(run, ESTIMATE)
    e.decrease_rate, e.must_probe = 0.0, secants(run).memory == 0
    quasi_newton.set_scale(run, 1.0 if e.must_probe else 1.0 / points(run).best_norm, False)


@inlined
def allow_any_curvature(run: Run) -> None:
    epoch(run).nonconvex = True


@inlined
def set_first_length(run: Run, length: float) -> None:
    epoch(run).first_length = length


@inlined
def note_clipping(run: Run, clipped: bool) -> None:
    epoch(run).clipped = clipped


@inlined
def note_stricter_norm(run: Run, factor: float) -> None:
    """The norm has grown by the factor by which the value has fallen. Epochs owe that much less."""
    epoch(run).decrease_rate /= factor


@inlined
def note_new_factor(run: Run, kept: int, calibrated: bool) -> None:
    """Between epochs the base metric has become a factored Hessian. The newest `kept` pairs stay.

    Unless it is `calibrated`, its scale is fitted to the newest pair.
    """
    quasi_newton.keep_newest(run, kept)
    quasi_newton.set_scale(run, 1.0, calibrated)
    epoch(run).first_length = 1.0


@inlined
def note_new_diagonal(run: Run) -> None:
    """Between epochs the base metric has become a diagonal, whose scale must be fitted."""
    quasi_newton.set_scale(run, secants(run).scale, False)


@inlined
def _rewind(run: Run) -> None:
    best_point.return_to_best(run)
    quasi_newton.discard_fresh(run)
    epoch(run).steps = 0


@kernel
def _advance(run: Run) -> None:
    """Choose s_0 if an epoch starts here, then step. `run.work` holds inverse(M) @ gradient."""
    e, i, c = epoch(run), iteration(run), constants(run)
    first = e.decrease_rate == 0.0
    if e.phase == PROBE and not e.restarting:
        L = smoothness(run)
        set_step(run, step_floor(c) / L if L > 0.0 else i.step / _PROBE_LENGTH)
        e.must_probe = False
        _rewind(run)
        copy(run.direction, run.work)
    elif e.restarting and e.must_probe:
        set_step(run, _PROBE_LENGTH * e.first_length * step_lengths.guess_length(run))
        copy(run.x, run.last_x)
        copy(run.gradient, run.last_gradient)
        copy(run.work, run.direction)
        add_multiple(run.x, -i.step, run.work, run.x)
        e.phase, e.waiting, e.restarting = PROBE, True, False
        return
    elif e.restarting and secants(run).memory > 0 and not (first and i.step != ESTIMATE):
        if first and e.must_guess:
            e.first_length = step_lengths.guess_length(run)
        set_step(run, e.first_length * unit_step(c))
    if e.steps == 0:
        best_norm = points(run).best_norm
        if first or e.nonconvex:  # there, a start on a plateau says nothing of later gradients
            promised = i.step * dot(run.gradient, run.work)
            e.decrease_rate = _SUFFICIENT * (promised / best_norm) / best_norm
            e.first_length = i.step / unit_step(c)
        e.sufficient = e.decrease_rate * best_norm * best_norm
    take_step(run)
    e.phase, e.waiting, e.restarting = STEP, True, False
    e.steps += 1


@inlined
def move(run: Run, apply_base: Any, base: Any) -> None:
    """Put the next point to evaluate in `run.x`.

    The kernel `apply_base(base, vector)` multiplies by the base metric's inverse, in place.
    """
    e, q = epoch(run), secants(run)
    if e.waiting:
        return
    if e.restarting:
        _rewind(run)
        if q.kept and not q.calibrated:
            copy(quasi_newton.newest_change(run), run.work)
            apply_base(base, run.work)
            quasi_newton.rescale(run)
    quasi_newton.before_base(run)
    apply_base(base, run.work)
    quasi_newton.after_base(run)
    _advance(run)
