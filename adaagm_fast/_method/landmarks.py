"""What a callback's earlier best points say of the present one."""

from __future__ import annotations

from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.simd import WIDTH, load, magnitude, splat, store, total, where
from adaagm_fast._method.state import Extras, Run, curvature, points, progress

_SETTLED = 1e-3  # of an unknown's largest size: a value that heads for zero moves it less
# A value must be below a tangent by these parts of the tangent's terms, of the values, and of
# curvature * |x|^2. That leaves room for a rough gradient, for float32 and for cancellation.
_ROUGH, _COARSE, _CANCELLED = 0.1, 1e-6, 1e-13


@kernel
def note_extent(run: Run, extras: Extras) -> None:
    for j in range(0, run.x.size, WIDTH):
        size, extent = magnitude(load(run.best_x, j)), load(extras.extent, j)
        store(extras.extent, j, where(size > extent, size, extent))


@kernel
def has_settled(run: Run, extras: Extras) -> bool:
    """Whether each unknown has hardly left the safe point, in its own units."""
    moved = splat(0.0)
    for j in range(0, run.x.size, WIDTH):
        distance = magnitude(load(run.best_x, j) - load(run.safe_x, j))
        moved += where(distance > _SETTLED * load(extras.extent, j), 1.0, 0.0)
    return total(moved) == 0.0


@kernel
def is_below_tangent(run: Run, extras: Extras) -> bool:
    """No convex function is below its tangent at the safe point.

    This shows a curved valley, along which every single step may curve upwards.
    """
    p, change = points(run), splat(0.0)
    terms = squared_size = splat(0.0)
    for j in range(0, run.x.size, WIDTH):
        x = load(run.best_x, j)
        term = load(extras.safe_gradient, j) * (x - load(run.safe_x, j))
        change, terms, squared_size = change + term, terms + magnitude(term), squared_size + x * x
    slack = _ROUGH * total(terms) + _COARSE * (abs(p.safe_value) + abs(progress(run).first_value))
    slack += _CANCELLED * curvature(run).steepest * total(squared_size)
    return p.best_value < p.safe_value + total(change) - slack
