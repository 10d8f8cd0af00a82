"""One unknown's derivative from two neighbours, and the search for the step that suits it.

The step follows the second difference, so it needs neither the unknown's units nor a good start.
"""

from __future__ import annotations

import math

from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.vectors import is_finite, larger, smaller
from adaagm_fast._method.probes import CLEAR, EPSILON, Probes, inside, one_way, stencil, sweep

FIRST_STEP = 1e-6  # of an unknown, or of 1: about what a well-scaled function in float64 needs
_LEAST_STEP = 1e3 * EPSILON  # of an unknown, so that a forward step spans many floats
_LEEWAY = 30.0  # a second difference this far from its aim is not worth two more values
_RESOLVED = 1e6  # times the noise: a first difference that needs no longer step
_STRAIGHT = 1e-4  # a second difference this far below the first needs no shorter one
_LEAP = 1e3  # the change of a step that showed nothing, or no finite value
_MOST_TRIES = 12
_ONE_SIDED = 4.0  # such a difference has this much more noise


@kernel
def _place(probes: Probes, j: int, x: float, step: float) -> None:
    """The neighbours are on both sides if there is room, and else one and two steps away."""
    t, step = stencil(probes), larger(step, _LEAST_STEP * abs(x))
    probes.steps[j], t.has_near = step, False
    if t.side == 0 and probes.lower[j] <= x - step and x + step <= probes.upper[j]:
        t.near, t.far = x + step, x - step
    else:
        step = t.side * step if t.side else one_way(probes, j, x, step, 2)
        t.near, t.far = inside(probes, j, x + step), inside(probes, j, x + 2.0 * step)


@kernel
def begin_stencil(probes: Probes, j: int, x: float) -> None:
    t = stencil(probes)
    t.side, t.tries, t.too_short, t.too_long = 0, 0, 0.0, math.inf
    _place(probes, j, x, probes.steps[j])


@inlined
def neighbour(probes: Probes) -> float:
    t = stencil(probes)
    return t.far if t.has_near else t.near


@kernel
def _try_again(probes: Probes, j: int, x: float, wanted: float) -> bool:
    """Place another step, between those that have failed, unless the search is spent."""
    t, step = stencil(probes), probes.steps[j]
    if wanted < step:
        t.too_long = step
    else:
        t.too_short = step
    wanted = smaller(larger(wanted, _LEAST_STEP * abs(x)), larger(abs(x), 1.0))
    t.tries += 1
    if t.tries == _MOST_TRIES or t.too_long < 2.0 * t.too_short or 0.5 < wanted / step < 2.0:
        return False
    if not t.too_short < wanted < t.too_long:
        wanted = math.sqrt(t.too_short) * math.sqrt(t.too_long)
    if not 0.0 < wanted < math.inf:
        return False
    _place(probes, j, x, wanted)
    return True


@kernel
def take_neighbour(probes: Probes, j: int, x: float, value: float) -> bool:
    """Whether the derivative is now in `probes.gradient`."""
    t, s, step = stencil(probes), sweep(probes), probes.steps[j]
    if not t.has_near:
        t.near_value, t.has_near = value, True
        return False
    offset, near_rise, far_rise = t.near - x, t.near_value - s.value, value - s.value
    ratio = (t.far - x) / offset
    second = 2.0 * (near_rise - far_rise / ratio) / (1.0 - ratio)
    first, bend = near_rise - 0.5 * second, abs(second)
    probes.gradient[j], t.signal = first / offset, 0.0
    if not is_finite(near_rise + far_rise):
        if ratio < 0.0 and is_finite(near_rise) != is_finite(far_rise):
            t.side = 1 if is_finite(near_rise) else -1
            _place(probes, j, x, step)
            return False
        return not _try_again(probes, j, x, step / _LEAP)
    # The bounds leave no room for a parabola, or the function is level on one side.
    if not is_finite(second) or (ratio < 0.0 and smaller(near_rise, far_rise) == 0.0 < bend):
        probes.gradient[j] = 0.0
        return True
    noise = larger(s.noise, EPSILON * larger(abs(t.near_value), abs(value)))
    # No float lies nearer to the minimum than the spacing of the floats.
    t.signal = abs(first) / (noise + bend * (EPSILON * abs(x / offset)))
    t.signal /= 1.0 if ratio < 0.0 else _ONE_SIDED
    wanted = abs(offset) * math.sqrt(CLEAR * noise / bend)
    if bend < CLEAR / _LEEWAY * noise:
        if abs(first) >= _RESOLVED * noise or abs(offset) < 0.5 * step:  # or the bounds are near
            return True
        wanted = smaller(wanted, step * smaller(_LEAP, _LEEWAY * _RESOLVED * noise / abs(first)))
        if first == 0.0 and bend == 0.0:  # the unknown may be far nearer to zero than its scale
            wanted = larger(wanted, FIRST_STEP / _LEAP)
    elif bend <= larger(CLEAR * _LEEWAY * noise, _STRAIGHT * abs(first)):
        probes.steps[j] = larger(wanted, _LEAST_STEP * abs(x))
        return True
    return not _try_again(probes, j, x, wanted)
