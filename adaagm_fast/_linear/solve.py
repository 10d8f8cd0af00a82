"""What happens between stretches of iterations: a driver calls `advance` until `has_ended`."""

from __future__ import annotations

from adaagm_fast._certificate.proof import awaits_verdict
from adaagm_fast._certificate.verdict import judge
from adaagm_fast._compile.allocation import empty
from adaagm_fast._compile.jit import portable
from adaagm_fast._compile.simd import Array
from adaagm_fast._linear.huber_threshold import is_moving, move_threshold, retreats, unsettle
from adaagm_fast._linear.iterations import iterate
from adaagm_fast._linear.yardstick import excuse_overflow, renews_yardstick
from adaagm_fast._method.state import points, progress
from adaagm_fast._method.status import CONVERGED, MAX_ITER, RUNNING
from adaagm_fast._method.stopping import end_run
from adaagm_fast._metrics.plan import KEEP
from adaagm_fast._metrics.rebuild import Metrics, rebuild
from adaagm_fast._model.model import Model, to_user, user_value
from adaagm_fast._model.search import Search


@portable
def has_ended(search: Search) -> bool:
    return not (progress(search.run).status == RUNNING or awaits_verdict(search))


@portable
def advance(
    model: Model, search: Search, metrics: Metrics, until: float, deadline: float
) -> Metrics:
    """Do the next piece of work: iterations up to the time `until`, a metric, or a proof."""
    status = progress(search.run).status
    if status == RUNNING:
        kind = iterate(model, search, metrics.active, until)
        excuse_overflow(model, search)
        if kind == KEEP or retreats(model, search):
            return metrics
        return rebuild(model, search, metrics, kind, deadline)
    if is_moving(search) and status != MAX_ITER:
        move_threshold(model, search)
        return metrics
    if status != MAX_ITER and renews_yardstick(model, search):
        return metrics
    judged = judge(model, search, metrics, deadline)
    if progress(search.run).status == RUNNING:
        unsettle(search)
    elif progress(search.run).status == CONVERGED and is_moving(search):
        end_run(search.run, MAX_ITER)
    return judged


@portable
def user_point(model: Model, x: Array) -> tuple[Array, Array]:
    """The coefficients, of shape (columns, outputs), and the intercepts."""
    shape = model.shape
    coefficients, intercepts = empty((shape.columns, shape.outputs)), empty(shape.outputs)
    to_user(model.origin, x, coefficients, intercepts)
    return coefficients, intercepts


@portable
def best_value(model: Model, search: Search) -> float:
    return user_value(model.origin, search.outputs[points(search.run).best_slot])
