"""The ways in which a constrained run goes on when its bound is too large."""

from __future__ import annotations

import math

from adaagm_fast._certificate.proof import is_over
from adaagm_fast._compile.jit import kernel, portable
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.vectors import larger, smaller
from adaagm_fast._constrained.bound import Attempt, as_metric, propose_step
from adaagm_fast._constrained.jump import jumps
from adaagm_fast._constrained.schedule import review_soon, use_metric
from adaagm_fast._constrained.stage import Stage
from adaagm_fast._constrained.state import BY_PROOF, rounds
from adaagm_fast._losses.interface import NEAR, SHARP
from adaagm_fast._losses.registry import is_quadratic
from adaagm_fast._method.epochs import note_new_factor, resume
from adaagm_fast._method.state import points
from adaagm_fast._method.stopping import reopen
from adaagm_fast._metrics.metric import DIAGONAL, Metric
from adaagm_fast._model.model import Model

FLAT = 0.01  # of the allowed gap: a smaller gain is none

_MOST_SHARPENINGS, _FINEST = 3, 1e-13  # then rounding is likelier to be in the way
_MARGIN = 0.4  # a new target is this much finer than the bound asks for
_MOST_TIGHTENING = 1e-3
_MOST_ROUNDS, _MOST_FUTILE = 300, 6
_LEAPS = 5  # as in `_certificate/resumption.py`
_MAY_RISE = 1e-9  # of the value: what a move that changes no row's loss may cost in rounding


@kernel
def open_rounds(state: Array, target: float) -> None:
    r = rounds(state)
    r.target, r.value, r.count, r.futile, r.sharpenings = target, math.inf, 0, 0, 0


@kernel
def go_on(stage: Stage, target: float) -> None:
    rounds(stage.state).target = smaller(rounds(stage.state).target, target)
    review_soon(stage.state)
    resume(stage.search.run, stage.search.norm, target)


@inlined
def tighten(stage: Stage, too_large: float) -> None:
    factor = larger(_MARGIN / too_large, _MOST_TIGHTENING)
    go_on(stage, factor * points(stage.search.run).best_optimality)


@kernel
def sharpens(stage: Stage, too_large: float) -> bool:
    """Go on, if that should mend a bound which falls with the optimality."""
    r, run = rounds(stage.state), stage.search.run
    target = _MARGIN * points(run).best_optimality / too_large
    may_help = too_large > 1.0 and target > _FINEST and r.sharpenings < _MOST_SHARPENINGS
    if may_help and not is_over(run):
        r.sharpenings += 1
        go_on(stage, target)
        return True
    return False


@kernel
def is_futile(stage: Stage, allowed: float, is_excused: bool) -> bool:
    """Count a round. One that prepares a gain is excused from bringing it."""
    r, value = rounds(stage.state), points(stage.search.run).best_value
    r.futile = 0 if r.value - value > FLAT * allowed or is_excused else r.futile + 1
    r.count, r.value = r.count + 1, smaller(value, r.value)
    return r.count > _MOST_ROUNDS or r.futile > _MOST_FUTILE


@portable
def resolve(model: Model, stage: Stage, tried: Attempt, leaps: bool, deadline: float) -> Metric:
    """Go on with the failed proof's factor, which sees directions that sums of squares lose.

    A step that moves only faded rows `leaps`, as without constraints.
    """
    run, count = stage.search.run, int(rounds(stage.state).count)
    step = (
        tried if leaps else as_metric(model, stage, tried, SHARP if count % 2 else NEAR, deadline)
    )
    if step.metric.kind == DIAGONAL:
        return step.metric
    longest = 2.0 ** (_LEAPS - 1 - count % _LEAPS) if leaps and not step.slides else 1.0
    is_another, is_idle = propose_step(stage, step, longest), leaps or step.slides
    is_metric = step.metric.factors.diagonal.size == run.x.size and not is_another
    reopen(run, 0.0)
    note_new_factor(run, 0, is_quadratic(model.shape.loss))
    use_metric(stage.state, run, BY_PROOF)
    if is_idle or count > 2 or not is_metric:  # twice, epochs alone have not been enough
        jumps(model, stage, _MAY_RISE if is_idle else 0.0)
        use_metric(stage.state, run, BY_PROOF)
    if not is_metric:
        review_soon(stage.state)
    return step.metric
