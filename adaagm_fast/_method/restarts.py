"""When an epoch that has lowered the value enough is better ended than continued."""

from __future__ import annotations

from adaagm_fast._compile.linking import inlined
from adaagm_fast._method.divergence import Move
from adaagm_fast._method.optimality import Norm, is_callback
from adaagm_fast._method.state import Run, epoch, points, secants

_FAST = 0.5  # of the gradient: a first step that leaves less has no need of momentum
# Of the slope along it: a callback's first step that leaves more fell short, and momentum takes it
# further. After any other, a metric with one more pair gains more.
_SHORT = 0.7


@inlined
def is_over(run: Run, norm: Norm, move: Move, norm_of_gradient: float, last_norm: float) -> bool:
    e, q = epoch(run), secants(run)
    if q.memory == 0:
        has_turned = e.steps >= e.longest and move.slope > 0.0
        return has_turned or (e.nonconvex and points(run).excess > 0.0)
    if e.steps >= e.longest or (e.nonconvex and move.curvature <= 0.0):
        return True
    if e.steps > 1 or q.quadratic:
        return False
    is_long_enough = is_callback(norm) and move.slope > _SHORT * (move.slope - move.curvature)
    return is_long_enough or norm_of_gradient < _FAST * last_norm
