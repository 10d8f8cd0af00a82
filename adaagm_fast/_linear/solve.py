"""What happens between stretches of iterations: a driver calls `advance` until `has_ended`."""

from __future__ import annotations

from adaagm_fast._compile.allocation import empty
from adaagm_fast._compile.jit import portable
from adaagm_fast._compile.simd import Array
from adaagm_fast._linear.confirm import confirm
from adaagm_fast._linear.huber_threshold import (
    move_threshold,
)
from adaagm_fast._linear.rebuild import Metrics, rebuild
from adaagm_fast._linear.search import (
    Search,
    iterate,
)
from adaagm_fast._method.state import points, progress
from adaagm_fast._method.status import CONVERGED, ROUNDING, RUNNING
from adaagm_fast._metrics.plan import KEEP
from adaagm_fast._model.model import (
    Model,
    to_user,
    user_value,
)


@portable
def has_ended(search: Search) -> bool:
    status = progress(search.run).status
    unchecked = status in (CONVERGED, ROUNDING) and not search.plan[0]["confirmed"]
    return not (status == RUNNING or unchecked)


@portable
def advance(
    model: Model, search: Search, metrics: Metrics, until: float, deadline: float
) -> Metrics:
    """Do the next piece of work: iterations up to the time `until`, a metric, or a check."""
    s, p = progress(search.run), search.plan[0]
    if s.status == RUNNING:
        kind = iterate(model, search, metrics.active, until)
        if kind != KEEP:
            return rebuild(model, search, metrics, kind, float(p["least_rows"]), deadline)
    elif p["moving"]:
        move_threshold(model, search)
    else:
        checked = confirm(model, search, metrics, deadline)
        p["confirmed"] = s.status != RUNNING
        return checked
    return metrics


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
