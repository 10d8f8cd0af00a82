"""Detours that tell a minimum from a saddle, a peak or a ledge, none of which has a gradient.

The unknowns are nudged, and the run goes on from there. It comes back to a minimum, and slides
away from anything else. The point that it left is kept as the safe one. Before the nudge,
unknowns that may still be on their way take a long stride, as rounding can hide a gentle slope.
"""

from __future__ import annotations

import math

from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.simd import at
from adaagm_fast._compile.vectors import copy, fill, larger, smaller
from adaagm_fast._method.best_point import restore_safe
from adaagm_fast._method.epochs import forget_metric, jump
from adaagm_fast._method.equilibration import sum_squares
from adaagm_fast._method.state import START, Extras, Run, detour, epoch, points, progress
from adaagm_fast._method.status import MAX_ITER, NOT_FINITE, RUNNING, UNBOUNDED
from adaagm_fast._method.stopping import end_run, raise_reference
from adaagm_fast._penalties.interface import LOWER, UPPER

_NUDGE = 1e-3  # of an unknown's scale: far above the default tol, and still local
# Of the nudge's rise. By then a negative curvature of this part of the others has shown.
_RETURNED = 1e-6
_BALANCED = 1e-12  # of the value: a bound that holds back less than this may hide a fall
_STEEP = 1e-2  # of the value: a nudge that rises by more has left the neighbourhood
_MOST_TRIES = 8  # to find a nudge that does not
_RETRY = -0.03  # the other way, as the point may be on the edge of the domain
_MISLED = 12  # failed steps in a row: the metric knows nothing of where the nudge has led
_GOLDEN = 0.6180339887498949  # its multiples' fractions spread evenly, and break any symmetry
_FLAT = 1e3  # an unknown that the value lets move this many times its size may be on a ledge
# An unknown that has outgrown the start by this much may follow a valley, whose floor a stride
# misses. These few steps find it again.
_FAR, _FAR_STEPS = 1e3, 6
_MOST_ESCAPES = 4  # after so many, the slope is taken to go on where rounding hides it from values
_DOWNHILL = 0.1  # of its terms: the slope along a line of equal minima cancels to less
_LONGER = 4.0  # the growth of a stride that went down


@kernel
def _worth(run: Run) -> float:
    """The size of the safe value, or of the fall to it."""
    value = points(run).safe_value
    return abs(value) + larger(progress(run).first_value - value, 0.0)


@kernel
def _leave(run: Run, extras: Extras, factor: float) -> None:
    detour(run).height = math.nan
    copy(run.safe_x, run.work)
    for j in range(extras.shift.size):
        extras.shift[j] *= factor
        run.work[j] += extras.shift[j]
    jump(run, run.work)


@kernel
def _nudge(run: Run, extras: Extras) -> None:
    """Each unknown goes on the way that it came, which is downhill beyond a ledge."""
    d, worth, hessian, face = detour(run), _worth(run), run.work, extras.face
    d.is_striding, d.tries = False, 0
    sum_squares(run, run.pairs.changes, hessian)
    for j in range(extras.shift.size):
        x, came = at(run.safe_x, j), -at(run.direction, j)
        scale, spread = larger(abs(x), 1.0), (j + 1) * ((j + 1) * _GOLDEN % 1.0) % 1.0
        reach = math.sqrt(worth) / math.sqrt(at(hessian, j)) if worth > 0.0 else math.inf
        size = _NUDGE * smaller(reach, scale) * (0.5 + abs(2.0 * spread - 1.0))
        if len(face) and not face[LOWER, j] < x < face[UPPER, j]:
            size = 0.0 if abs(at(extras.safe_gradient, j)) * size > _BALANCED * worth else size
            came = 1.0 if x == face[LOWER, j] else -1.0
        elif not (abs(came) > 0.0 and reach < _FLAT * scale):
            came, d.two_sided = spread - 0.5, True
        extras.shift[j] = size if came > 0.0 else -size
    _leave(run, extras, 1.0)


@kernel
def begin_detour(run: Run, extras: Extras) -> None:
    d, far = detour(run), _FAR * (1.0 + progress(run).first_size)
    d.away, d.is_striding, d.two_sided, d.steps_left = True, False, False, 0
    for j in range(extras.shift.size):
        x, came = at(run.safe_x, j), -at(run.direction, j)
        stride = math.copysign(larger(abs(x), 1.0), came)
        if abs(x) > far:
            stride, d.steps_left, d.two_sided = x, _FAR_STEPS, True
        elif not (abs(came) > _NUDGE * abs(stride) and came * at(extras.safe_gradient, j) < 0.0):
            stride = 0.0
        extras.shift[j] = stride
        d.is_striding |= stride != 0.0
    d.lowest = points(run).safe_value
    if d.is_striding:
        _leave(run, extras, 1.0)
    else:
        _nudge(run, extras)


@kernel
def _is_downhill(run: Run, extras: Extras) -> bool:
    """At a stride's end. Where the value is level the slope must be fading, unlike noise."""
    if detour(run).lowest < points(run).safe_value:  # it was, and may have underflowed since
        return True
    first = last = terms = 0.0
    for j in range(extras.shift.size):
        first += extras.shift[j] * at(extras.safe_gradient, j)
        last += extras.shift[j] * at(run.best_gradient, j)
        terms += abs(extras.shift[j] * at(run.best_gradient, j))
    return last < -_DOWNHILL * terms and (
        first < last or points(run).best_value < detour(run).lowest
    )


@kernel
def _follow_stride(run: Run, extras: Extras, allowed: float) -> None:
    d, value, status = detour(run), points(run).best_value, progress(run).status
    if status == NOT_FINITE:
        _nudge(run, extras)
    elif points(run).safe_value - value > allowed:
        d.away, d.escapes = False, d.escapes + 1
        if d.escapes == _MOST_ESCAPES:
            end_run(run, UNBOUNDED)
    elif epoch(run).phase == START and value <= d.lowest and _is_downhill(run, extras):
        d.away, d.lowest = value < d.lowest, value
        if d.away:
            _leave(run, extras, _LONGER)
        else:
            end_run(run, UNBOUNDED)
    elif d.steps_left and status in (RUNNING, MAX_ITER):
        d.steps_left -= 1
    else:
        _nudge(run, extras)


@kernel
def follow_detour(run: Run, extras: Extras, allowed: float) -> None:
    """After each `observe`, until the run is back, within `allowed` of the safe value, or below."""
    d, p, s = detour(run), points(run), progress(run)
    above, worth = p.best_value - p.safe_value, _worth(run)
    if d.is_striding:
        _follow_stride(run, extras, allowed)
        return
    if math.isnan(d.height):
        # A start at the answer has no fall, and its value may be rounding alone.
        is_steep = above > _STEEP * worth and s.first_value - p.safe_value > abs(p.safe_value)
        if d.tries < _MOST_TRIES and (s.status == NOT_FINITE or is_steep):
            d.tries += 1
            _leave(run, extras, _RETRY)
            return
        if s.status == NOT_FINITE:
            restore_safe(run)
            d.away = False
            return
        d.height = above
        if s.first_norm == 0.0:
            raise_reference(run)
        if above <= 0.0 or epoch(run).decrease_rate == 0.0:
            forget_metric(run)
    if epoch(run).backtracks == _MISLED:
        forget_metric(run)
        fill(extras.diagonal, 1.0)
    near = _RETURNED * abs(d.height)
    is_back = above <= near or (p.best_optimality <= s.target and above <= allowed)
    if s.status == MAX_ITER or (s.status == RUNNING and not is_back):
        return
    if d.two_sided and above >= -near:
        d.two_sided = False
        _leave(run, extras, -1.0)
    else:
        d.away = False
