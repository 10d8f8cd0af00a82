"""A new reference scale for a log link's stop rule, once the first is far behind.

Without an intercept the null model predicts a mean of 1, whatever the targets' units. With a log
link it can then be a trillion times worse than any sensible fit, and errors that are small beside
its value and its gradient are not small.
"""

from __future__ import annotations

import math

from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.vectors import add_multiple, copy
from adaagm_fast._kernels.passes import evaluate
from adaagm_fast._losses.interface import FALLING, NO_SLOT, RISING
from adaagm_fast._losses.registry import has_log_link
from adaagm_fast._method.epochs import note_stricter_norm, start_over
from adaagm_fast._method.state import points, progress
from adaagm_fast._method.status import NOT_FINITE, ROUNDING
from adaagm_fast._method.stopping import end_run
from adaagm_fast._model.workspace import NULL_VALUE, REFERENCE, Workspace

_FAR_BEHIND = 100.0  # times the value. Less would hardly change the answer


@kernel
def _tighten(work: Workspace, sums: Array) -> bool:
    """To the cost of being wrong by about 1 in every prediction. Targets of 0 alone have none."""
    run, weight = work.run, work.norm.weight
    scale = points(run).best_value + sums[RISING] + sums[FALLING]
    factor = work.outputs[NULL_VALUE, 0] / scale
    if not (sums[FALLING] > 0.0 and factor > _FAR_BEHIND):
        return False
    # Down an exponential, the gradient falls as the value does.
    add_multiple(weight, factor - 1.0, weight, weight)
    work.outputs[NULL_VALUE, 0], work.outputs[REFERENCE, 0] = scale, math.sqrt(scale)
    note_stricter_norm(run, factor)
    copy(run.best_x, run.x)
    start_over(run, progress(run).target)
    return True


@inlined
def excuse_overflow(work: Workspace) -> None:
    """An exponential's trial steps overflow now and then. They are not to blame for a stall."""
    is_blamed = progress(work.run).status == NOT_FINITE and has_log_link(work.model.shape.loss)
    if is_blamed and points(work.run).best_optimality < math.inf:
        end_run(work.run, ROUNDING)


@inlined
def renews_reference_scale(work: Workspace) -> bool:
    """Whether the run, which had met its target or stalled, goes on against a stricter one."""
    shape, x = work.model.shape, work.run.best_x
    is_far = _FAR_BEHIND * points(work.run).best_value < work.outputs[NULL_VALUE, 0]
    if shape.fit_intercept or not (has_log_link(shape.loss) and is_far):
        return False
    evaluate(work.model.data, x, NO_SLOT, NO_SLOT, (x[:0], work.model.totals))
    return _tighten(work, work.model.totals[0])
