"""What happens between stretches of iterations: a driver calls `advance` until `has_ended`."""

from __future__ import annotations

from adaagm_fast._compile.allocation import empty
from adaagm_fast._compile.jit import portable
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.vectors import copy, larger, smaller
from adaagm_fast._linear.confirm import confirm
from adaagm_fast._linear.huber_threshold import (
    allow_for_rounding,
    next_thresholds,
    robust_thresholds,
)
from adaagm_fast._linear.null_model import fill_norm, survey_null
from adaagm_fast._linear.rebuild import Metrics, rebuild
from adaagm_fast._linear.search import (
    FIRST_DELTA,
    NULL_VALUE,
    REFERENCE,
    Search,
    iterate,
)
from adaagm_fast._linear.start import ROUGH
from adaagm_fast._losses.registry import VALUE
from adaagm_fast._method.epochs import resume, start_over
from adaagm_fast._method.status import CONVERGED, ROUNDING, RUNNING
from adaagm_fast._metrics.metric import (
    from_moments,
)
from adaagm_fast._metrics.plan import KEEP
from adaagm_fast._model.model import (
    Model,
    to_user,
    user_value,
)

_FINER = 0.1  # times tol: the threshold is known less well than the residuals are
_LEAST_THRESHOLD_TOL = 1e-11
_MAX_ROUNDS = 100


@portable
def _move_threshold(model: Model, search: Search) -> None:
    """Solve again with the threshold that the residuals ask for, until it stays."""
    run, p, outputs = search.run, search.plan[0], search.outputs
    s, tol = run.state[0], larger(p["tol"], _LEAST_THRESHOLD_TOL)
    target = float(_FINER * p["tol"])
    wanted = robust_thresholds(model, int(s["best_slot"]))
    miss = next_thresholds(model.delta, wanted, outputs[FIRST_DELTA], outputs, tol)
    p["rounds"] += 1
    if miss > tol:
        null = survey_null(model)
        fill_norm(null, from_moments(model, null.moments), search.norm, outputs[REFERENCE])
        allow_for_rounding(model.delta, search)
        for k in range(model.shape.outputs):
            outputs[NULL_VALUE, k] = null.totals[k, VALUE]
        copy(run.best_x, run.x)
        start_over(run, float(larger(target, ROUGH * smaller(miss * miss, 1.0))))
        if p["rounds"] >= _MAX_ROUNDS:
            s["max_iter"] = s["nit"]
    elif s["status"] == CONVERGED and s["best_optimality"] > target:
        resume(run, search.norm, target)
    else:
        p["moving"] = False


@portable
def has_ended(search: Search) -> bool:
    status = search.run.state[0]["status"]
    unchecked = status in (CONVERGED, ROUNDING) and not search.plan[0]["confirmed"]
    return not (status == RUNNING or unchecked)


@portable
def advance(
    model: Model, search: Search, metrics: Metrics, until: float, deadline: float
) -> Metrics:
    """Do the next piece of work: iterations up to the time `until`, a metric, or a check."""
    s, p = search.run.state[0], search.plan[0]
    if s["status"] == RUNNING:
        kind = iterate(model, search, metrics.active, until)
        if kind != KEEP:
            return rebuild(model, search, metrics, kind, float(p["least_rows"]), deadline)
    elif p["moving"]:
        _move_threshold(model, search)
    else:
        checked = confirm(model, search, metrics, deadline)
        p["confirmed"] = s["status"] != RUNNING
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
    return user_value(model.origin, search.outputs[search.run.state[0]["best_slot"]])
