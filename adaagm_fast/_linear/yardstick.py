"""What a log link needs of the stop rule: above all, a new yardstick once the first is far behind.

Without an intercept the null model predicts a mean of 1, whatever the targets' units. With a log
link it can then be a trillion times worse than any sensible fit, and errors that are small beside
its value and its gradient are not small.
"""

from __future__ import annotations

import math

from adaagm_fast._compile.jit import kernel, portable
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.vectors import add_multiple, copy
from adaagm_fast._kernels.passes import evaluate
from adaagm_fast._losses.interface import FALLING, NO_SLOT, RISING
from adaagm_fast._losses.registry import has_log_link
from adaagm_fast._method.epochs import note_stricter_norm, start_over
from adaagm_fast._method.state import points, progress
from adaagm_fast._method.status import NOT_FINITE, ROUNDING
from adaagm_fast._method.stopping import end_run
from adaagm_fast._model.model import Model
from adaagm_fast._model.search import NULL_VALUE, REFERENCE, Search

_FAR_BEHIND = 100.0  # times the value. Less would hardly change the answer


@kernel
def _tighten(search: Search, sums: Array) -> bool:
    """To the cost of being wrong by about 1 in every prediction. Targets of 0 alone have none."""
    run, weight = search.run, search.norm.weight
    scale = points(run).best_value + sums[RISING] + sums[FALLING]
    factor = search.outputs[NULL_VALUE, 0] / scale
    if not (sums[FALLING] > 0.0 and factor > _FAR_BEHIND):
        return False
    # Down an exponential, the gradient falls as the value does.
    add_multiple(weight, factor - 1.0, weight, weight)
    search.outputs[NULL_VALUE, 0], search.outputs[REFERENCE, 0] = scale, math.sqrt(scale)
    note_stricter_norm(run, factor)
    copy(run.best_x, run.x)
    start_over(run, progress(run).target)
    return True


@portable
def excuse_overflow(model: Model, search: Search) -> None:
    """An exponential's trial steps overflow now and then. They are not to blame for a stall."""
    is_blamed = progress(search.run).status == NOT_FINITE and has_log_link(model.shape.loss)
    if is_blamed and points(search.run).best_optimality < math.inf:
        end_run(search.run, ROUNDING)


@portable
def renews_yardstick(model: Model, search: Search) -> bool:
    """Whether the run, which had met its target or stalled, goes on against a stricter one."""
    shape, x = model.shape, search.run.best_x
    is_far = _FAR_BEHIND * points(search.run).best_value < search.outputs[NULL_VALUE, 0]
    if shape.fit_intercept or not (has_log_link(shape.loss) and is_far):
        return False
    evaluate(model.data, x, NO_SLOT, NO_SLOT, (x[:0], model.totals))
    return _tighten(search, model.totals[0])
