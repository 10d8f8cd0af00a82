"""Which metric the epochs are in, and when that is next reviewed."""

from __future__ import annotations

from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import Array
from adaagm_fast._constrained.state import BY_DIAGONAL, schedule
from adaagm_fast._method.state import EPOCH_STEPS, Run, epoch, progress

# The evaluations until the next review, for each metric: a Hessian proposes a face every epoch.
_INTERVALS = (2 * EPOCH_STEPS, 1, 2 * EPOCH_STEPS)
_RENEWAL = 8 * EPOCH_STEPS  # evaluations for which a diagonal serves


@inlined
def is_due(state: Array, run: Run) -> bool:
    """Never while a first step is being shortened."""
    e = epoch(run)
    return e.restarting and e.backtracks == 0 and progress(run).nfev >= schedule(state).review_at


@inlined
def review_soon(state: Array) -> None:
    schedule(state).review_at = 0


@kernel
def use_metric(state: Array, run: Run, metric: int) -> None:
    s = schedule(state)
    s.metric, s.review_at, s.was_shortened = metric, progress(run).nfev + _INTERVALS[metric], False


@kernel
def clear_schedule(state: Array) -> None:
    s = schedule(state)
    s.metric, s.review_at, s.renew_at = BY_DIAGONAL, 0, 0


@inlined
def note_shortening(state: Array, run: Run) -> None:
    schedule(state).was_shortened |= epoch(run).backtracks > 1


@kernel
def renews_diagonal(state: Array, run: Run) -> bool:
    is_stale = progress(run).nfev >= schedule(state).renew_at
    if is_stale:
        schedule(state).renew_at = progress(run).nfev + _RENEWAL
    return is_stale
