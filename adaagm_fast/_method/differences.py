"""Gradients from values, by reverse communication: `show` a point, then `take_value` there.

Forward differences serve while they stand clear of the noise. Central ones set the steps, and
only they end a run. A gradient that is lost in the noise counts as zero.
"""

from __future__ import annotations

import math

from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.vectors import is_finite, larger
from adaagm_fast._method.best_point import note_noise
from adaagm_fast._method.epochs import jump
from adaagm_fast._method.noise import begin_line, place_on_line, take_sample
from adaagm_fast._method.probes import (
    CLEAR,
    EPSILON,
    FORWARD_STEP,
    TWO_POINT,
    Probes,
    inside,
    line,
    one_way,
    stencil,
    sweep,
)
from adaagm_fast._method.state import STEP, Run, epoch, points, progress
from adaagm_fast._method.status import MAX_ITER, NOT_CONVEX, RUNNING, UNBOUNDED
from adaagm_fast._method.stencil import FIRST_STEP, begin_stencil, neighbour, take_neighbour

# What the point shown is for. The last two say that `run.x` needs no more values.
_CENTRE, _NOISE, _FORWARD, _CENTRAL, READY, TOO_HIGH = range(6)
_LEAST_NOISE = 1e-300
_STALE = 1e4  # a value that has changed by this factor has other noise, and needs other steps
_RENEWAL = 20  # every so many gradients are central, so that the steps follow the curvature
_LOST = 2.5  # times the noise: the differences at a point that noisy steps cannot improve
_FAINT = 400.0  # times the noise: forward differences that are wrong by a hundredth
_MOST_BLIND = 30  # first steps in a row that are shortened for their value alone
_MOST_PARDONS = 2  # noise can grow along a run, as float32's does away from zero
_TROUBLE = 5  # so many failed steps in a row cast doubt on the best point's gradient


@kernel
def begin_differences(probes: Probes, x: Array, kind: int) -> None:
    s = sweep(probes)
    s.forward, s.measured_at, s.reviewed_at = kind == TWO_POINT, math.nan, math.inf
    for j in range(len(probes.steps)):
        probes.steps[j] = FIRST_STEP * abs(x[j]) if abs(x[j]) > _LEAST_NOISE else FIRST_STEP


@inlined
def is_midway(probes: Probes) -> bool:
    return _CENTRE < sweep(probes).stage < READY


@inlined
def _forward_neighbour(probes: Probes, j: int, x: float) -> float:
    return inside(probes, j, x + one_way(probes, j, x, FORWARD_STEP * probes.steps[j], 1))


@kernel
def show(probes: Probes, x: Array) -> None:
    """Move a copy of `run.x` to where a value is wanted."""
    s = sweep(probes)
    if s.stage == _NOISE:
        place_on_line(probes, x)
    elif s.stage == _FORWARD:
        x[s.unknown] = _forward_neighbour(probes, s.unknown, x[s.unknown])
    elif s.stage == _CENTRAL:
        x[s.unknown] = neighbour(probes)


@kernel
def _begin_stage(probes: Probes, run: Run, stage: int) -> None:
    s = sweep(probes)
    s.stage, s.unknown, s.signal, s.free = stage, -1, 0.0, 0
    s.noise = larger(larger(line(probes).noise, EPSILON * abs(s.value)), _LEAST_NOISE)
    if stage == _NOISE:
        s.measured_at, s.lines_due = abs(s.value), s.lines_due - 1
        begin_line(probes, s.value, progress(run).first_value)
    else:
        _next_unknown(probes, run)


@kernel
def _next_unknown(probes: Probes, run: Run) -> None:
    s = sweep(probes)
    s.unknown += 1
    while s.unknown < len(probes.steps) and probes.lower[s.unknown] == probes.upper[s.unknown]:
        s.unknown += 1
    if s.stage == _CENTRAL and s.unknown < len(probes.steps):
        begin_stencil(probes, s.unknown, run.x[s.unknown])


@inlined
def _is_held(probes: Probes, j: int, x: float) -> bool:
    return x == (probes.lower[j] if probes.gradient[j] > 0.0 else probes.upper[j])


@kernel
def _note_derivative(probes: Probes, run: Run, signal: float) -> None:
    s = sweep(probes)
    if not _is_held(probes, s.unknown, run.x[s.unknown]):
        s.signal += signal * signal if is_finite(probes.gradient[s.unknown]) else math.inf
        s.free += 1
    _next_unknown(probes, run)


@kernel
def _take_centre(probes: Probes, run: Run, value: float) -> None:
    s, e = sweep(probes), epoch(run)
    s.value, s.lines_due = value, 1 if s.gradients else 2  # the first line's steps are guesses
    is_first_step = e.phase == STEP and e.steps == 1 and e.restart and e.backtracks < _MOST_BLIND
    if not is_finite(value):
        s.stage = READY
    elif is_first_step and value - points(run).best_value > CLEAR * s.noise:
        s.stage = TOO_HIGH
    elif not s.measured_at / _STALE <= abs(value) <= s.measured_at * _STALE:
        _begin_stage(probes, run, _NOISE)
    else:
        _begin_stage(probes, run, _FORWARD if s.forward and s.gradients % _RENEWAL else _CENTRAL)


@kernel
def _end_sweep(probes: Probes, run: Run) -> None:
    """The gradient is ready, or is estimated again with more care."""
    s = sweep(probes)
    is_lost = s.signal <= _LOST * _LOST * s.free
    if s.stage == _FORWARD and s.signal <= _FAINT * _FAINT * s.free:
        s.forward = False
        _begin_stage(probes, run, _CENTRAL)
    elif is_lost and s.lines_due > 0:
        _begin_stage(probes, run, _NOISE)
    else:
        reach = 1.0
        for j in range(len(probes.steps)):
            reach += abs(run.x[j] - run.last_x[j]) / probes.steps[j]
            if is_lost and not _is_held(probes, j, run.x[j]):
                probes.gradient[j] = 0.0
        note_noise(run, s.noise, CLEAR * s.noise * reach)
        s.stage, s.gradients = READY, s.gradients + 1


@kernel
def take_value(probes: Probes, run: Run, value: float) -> None:
    s = sweep(probes)
    j = s.unknown
    if not is_midway(probes):
        _take_centre(probes, run, value)
    elif s.stage == _NOISE:
        if take_sample(probes, value):
            _begin_stage(probes, run, _CENTRAL)
    elif s.stage == _CENTRAL:
        if take_neighbour(probes, j, run.x[j], value):
            _note_derivative(probes, run, stencil(probes).signal)
    else:
        offset = _forward_neighbour(probes, j, run.x[j]) - run.x[j]
        probes.gradient[j] = (value - s.value) / offset
        if is_finite(probes.gradient[j]):
            _note_derivative(probes, run, (value - s.value) / s.noise)
        else:
            _begin_stage(probes, run, _CENTRAL)
    while s.stage in (_FORWARD, _CENTRAL) and s.unknown == len(probes.steps):
        _end_sweep(probes, run)


@kernel
def review(probes: Probes, run: Run) -> None:
    """After `observe`: before the run ends or stalls, measure its best point again, with care."""
    s, e, p, status = sweep(probes), epoch(run), points(run), progress(run).status
    is_stuck = e.restart and larger(e.backtracks, progress(run).idle) >= _TROUBLE
    is_due = is_stuck if status == RUNNING else status != MAX_ITER and status != UNBOUNDED
    s.pardons += status == NOT_CONVEX
    is_due &= status != NOT_CONVEX or s.pardons <= _MOST_PARDONS
    is_new = p.best_value < s.reviewed_at - CLEAR * s.noise
    # A gradient of zero was measured with care already, and an unusable start has none.
    if is_due and is_new and p.best_norm > 0.0 and p.best_optimality < math.inf:
        s.reviewed_at, s.measured_at, s.forward = p.best_value, math.nan, False
        jump(run, run.best_x)
