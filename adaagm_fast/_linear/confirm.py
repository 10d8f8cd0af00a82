"""A small gradient is not proof enough. These checks stand between it and a success.

Ill conditioning can hide a large gap behind a small gradient, so the gap is estimated by Newton's
decrement in the best metric at hand. Where hidden.py finds cause for doubt, that metric is built
whatever it costs. A loss with flat tails can have no minimiser at all, which runaway.py looks for.
"""

from __future__ import annotations

import math

from adaagm_fast._compile.allocation import empty
from adaagm_fast._compile.clock import seconds
from adaagm_fast._compile.jit import kernel, portable
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.vectors import copy, dot, larger, smaller
from adaagm_fast._linear.hidden import HIDDEN, count_hidden
from adaagm_fast._linear.rebuild import Metrics, rebuild
from adaagm_fast._linear.runaway import has_run_away, is_unsettled, misses_rows
from adaagm_fast._linear.search import NULL_VALUE, REFERENCE, Search
from adaagm_fast._losses.registry import CUSTOM
from adaagm_fast._method.epochs import drop_pairs, resume
from adaagm_fast._method.state import epoch, points, progress, secants
from adaagm_fast._method.status import CONVERGED, MAX_TIME, NO_MINIMISER, ROUNDING
from adaagm_fast._method.stopping import end_run, reopen
from adaagm_fast._metrics.metric import DIAGONAL, FACTOR, Base, apply_metric
from adaagm_fast._metrics.plan import NEGLIGIBLE, build_cost
from adaagm_fast._model.model import Model, Shape, sums_to_zero
from adaagm_fast._model.problem import is_regression

_SHARE = 0.25  # of the work so far, that a check may spend on a metric
# Separation is looked for at this optimality, before rounding can hide its curvature.
_FIRST_PROBE = 1e-6
_TIGHTEN = 0.01  # the most by which a failed check lowers the target
_MOST_HIDDEN = 1e4  # an erratic gradient must not cost more than two further decades
_MAX_POLISHES = 3
_NEGLIGIBLE_TERM = 1e-15  # of the largest term in the predictions
_VALUE_NOISE = 1e-12  # of the null model's value, which one outlier can make huge
# A decrease of more than this many times the value that is left says nothing of the residuals.
_DWARFED = 1e6
_NEAR_ZERO = 0.05  # this part of the coefficients may be too small to settle, by chance
# Shares at which collinear columns are lost to rounding: in sums of squares, and in QR.
_LOST, _LOST_TO_QR = 1e-14, 1e-26


@portable
def first_target(shape: Shape, plan: Array) -> float:
    p = plan[0]
    probes = p["unpenalised"] and not is_regression(shape.loss) and not p["exists"]
    return float(larger(p["tol"], _FIRST_PROBE) if probes else p["tol"])


@kernel
def _relative_gap(search: Search, shape: Shape, step: Array, strict: bool) -> float:
    """The decrease that `step` promises, against the decrease so far, for the worst output.

    With `strict`, a decrease that dwarfs the value that is left counts for less.
    """
    run, outputs, size = search.run, search.outputs, step.size // shape.outputs
    values, worst, together = outputs[points(run).best_slot], 0.0, 0.0
    for k in range(shape.outputs):
        together += outputs[NULL_VALUE, k] - values[k]
    for k in range(shape.outputs):
        gained = together if sums_to_zero(shape) else outputs[NULL_VALUE, k] - values[k]
        gained -= _VALUE_NOISE * abs(outputs[NULL_VALUE, k])
        promised = dot(step[k * size : (k + 1) * size], run.best_gradient[k * size :])
        reference = larger(2.0 * gained, outputs[REFERENCE, k] * outputs[REFERENCE, k])
        if strict:
            least = larger(search.plan[0].tol ** 2, _LOST) * reference
            reference = smaller(reference, larger(_DWARFED * values[k], least))
        worst = larger(worst, abs(promised) / reference) if promised == promised else math.inf
    return worst


@kernel
def _part_left(search: Search) -> float:
    """The largest part of its null value that an output has left."""
    values, most = search.outputs[points(search.run).best_slot], 0.0
    for k in range(len(values)):
        most = larger(most, values[k] / search.outputs[NULL_VALUE, k] if values[k] else 0.0)
    return most


@kernel
def _penalty_bounds_gap(search: Search, shape: Shape, l2: Array, step: Array) -> bool:
    """The Hessian is at least the penalty, so this step's promise is a bound."""
    gradient = search.run.best_gradient
    for j in range(step.size):
        step[j] = gradient[j] / l2[j % l2.size] if j % l2.size < shape.columns else 0.0
    return _relative_gap(search, shape, step, is_regression(shape.loss)) <= search.plan[0].tol


@kernel
def _part_moving(search: Search, shape: Shape, step: Array, tol: float) -> float:
    """The part of an output's coefficients that the step changes by more than tol of themselves."""
    x, weight, most = search.run.best_x, search.norm.weight, 0.0
    for k in range(shape.outputs):
        start, largest, used, moving = k * weight.shape[1], 0.0, 0, 0
        for j in range(shape.columns):
            if weight[k, j] > 0.0:
                largest, used = larger(largest, abs(x[start + j]) / weight[k, j]), used + 1
        for j in range(shape.columns):
            least = _NEGLIGIBLE_TERM * largest * weight[k, j]
            moving += abs(step[start + j]) > tol * abs(x[start + j]) + least
        most = larger(most, moving / larger(used, 1))
    return most


@portable
def _metric_for_check(
    model: Model, search: Search, metrics: Metrics, doubtful: bool, deadline: float
) -> Metrics:
    """The best metric that the check can afford, built at the best point."""
    p, s, rows = search.plan[0], progress(search.run), float(model.shape.rows)
    if (p["exists"] and not doubtful) or (p["exact"] and p["quadratic"]):
        return metrics
    budget = NEGLIGIBLE + _SHARE * s.nfev * p["step_cost"]
    required = doubtful or (p["unpenalised"] and not is_regression(model.shape.loss))
    insists = doubtful or (required and p["probes"] > 0 and not sums_to_zero(model.shape))
    for _ in range(2):  # the first round may only find the light columns
        if insists or build_cost(search.plan, rows) <= budget:
            drawn = rows
        else:
            drawn = float(p["least_rows"])
        cost = build_cost(search.plan, drawn)
        has_as_good = p["kind"] != DIAGONAL and is_regression(model.shape.loss) and drawn < rows
        if cost == math.inf or has_as_good or not (required or cost <= budget):
            break
        splitting = p["unsplit"]
        metrics = rebuild(model, search, metrics, int(p["best_kind"]), drawn, deadline)
        if not splitting:
            return metrics
    if is_regression(model.shape.loss):
        return metrics
    return rebuild(model, search, metrics, DIAGONAL, 0.0, deadline)


@portable
def _newton_step(model: Model, search: Search, metrics: Metrics, step: Array) -> float:
    """Put inverse(M) @ gradient in `step`, and return the relative gap that it promises."""
    copy(search.run.best_gradient, step)
    apply_metric(Base(model.data, model.shape, metrics.newest), step)
    # A consistent system has no residual to compare with, but its coefficients settle.
    strict, rough = is_regression(model.shape.loss), math.sqrt(search.plan[0]["tol"])
    strict = strict and _part_moving(search, model.shape, step, rough) > _NEAR_ZERO
    return _relative_gap(search, model.shape, step, strict)


@kernel
def _gap_by_progress(search: Search) -> float:
    """The last stretch's decrease shows how much a gradient of a given size was hiding."""
    p, s, gained = search.plan[0], points(search.run), 0.0
    if p.kind != DIAGONAL or not p.earlier_optimality > s.best_optimality:
        return 0.0
    for k in range(search.outputs.shape[1]):
        gained += search.outputs[NULL_VALUE, k]
    decrease = p.earlier_value - s.best_value - _VALUE_NOISE * abs(gained)
    hidden = decrease / (gained - s.best_value) / (p.earlier_optimality * p.earlier_optimality)
    return (
        smaller(hidden, _MOST_HIDDEN) * s.best_optimality * s.best_optimality if hidden > 0 else 0.0
    )


@kernel
def _conclude(search: Search, gap: float, stalled: bool) -> None:
    """Accept the point, or go on to a lower target."""
    run, tol = search.run, search.plan[0].tol
    s, gap = progress(run), larger(_gap_by_progress(search), gap)
    if stalled:
        end_run(run, CONVERGED if points(run).best_optimality <= tol and gap <= tol else ROUNDING)
    elif points(run).best_optimality > tol:
        resume(run, search.norm, tol)
    elif gap > tol * tol:
        lower = larger(0.5 * tol / math.sqrt(gap), _TIGHTEN)
        resume(run, search.norm, lower * smaller(s.target, points(run).best_optimality))


@kernel
def _polish(search: Search) -> None:
    """One more Newton step, which refines the last one's rounding error."""
    s = progress(search.run)
    search.plan[0].polishes += 1
    drop_pairs(search.run)
    reopen(search.run, s.target)


@portable
def _wants_qr(search: Search, gap: float, doubtful: bool, stalled: bool) -> bool:
    p = search.plan[0]
    if not (p["weak"] and p["kind"] == FACTOR and not p["by_qr"] and p["qr_cost"] < math.inf):
        return False
    has_failed = gap > p["tol"] ** 2 and p["polishes"] + p["probes"] > 0
    return bool(p["qr_cost"] <= NEGLIGIBLE or doubtful or stalled or has_failed)


@kernel
def _is_sound(search: Search) -> bool:
    """Whether a factor has shown that no columns are close to collinear."""
    p = search.plan[0]
    return p.kind == FACTOR and not (p.weak or p.by_qr)


@kernel
def _clear_unused(search: Search) -> None:
    """A column that no prediction depends on gets exactly 0, which QR blurs."""
    weight = search.norm.weight
    for k in range(len(weight)):
        for j in range(weight.shape[1]):
            if weight[k, j] == 0.0:
                search.run.best_x[k * weight.shape[1] + j] = 0.0


@portable
def _is_lost(model: Model, search: Search) -> bool:
    """Whether hidden columns may differ by less than the best metric can tell."""
    p = search.plan[0]
    if not is_regression(model.shape.loss) or _part_left(search) <= p["tol"] ** 2:
        return False
    return (
        not _is_sound(search)
        and count_hidden(model, search, _LOST_TO_QR if p["by_qr"] else _LOST) > 1
    )


@portable
def confirm(model: Model, search: Search, metrics: Metrics, deadline: float) -> Metrics:
    """Judge a run that has met its target or stalled. It ends for good, or is RUNNING again."""
    p, s, shape = search.plan[0], progress(search.run), model.shape
    stalled = bool(s.status == ROUNDING or points(search.run).best_optimality == 0.0)
    step = empty(search.run.x.size)
    is_bounded = not (p["unpenalised"] or (p["quadratic"] and p["exact"]))
    if is_bounded and _penalty_bounds_gap(search, shape, model.l2, step):
        has_factor = p["kind"] != DIAGONAL and not p["weak"]
        _conclude(
            search, _newton_step(model, search, metrics, step) if has_factor else 0.0, stalled
        )
        return metrics

    doubtful = not _is_sound(search) and count_hidden(model, search, HIDDEN) > 0
    probes = not (is_regression(shape.loss) or p["exists"])
    may_separate = probes and p["unpenalised"] and shape.loss != CUSTOM
    if may_separate:
        p["by_qr"] = False  # it is damping that shows rows which have run away
    metrics = _metric_for_check(model, search, metrics, doubtful, deadline)
    if may_separate and misses_rows(model, search, metrics):
        metrics = rebuild(model, search, metrics, FACTOR, float(shape.rows), deadline)
    if may_separate and has_run_away(model, search, metrics):
        end_run(search.run, NO_MINIMISER)
        return metrics
    gap = _newton_step(model, search, metrics, step)
    if _wants_qr(search, gap, doubtful, stalled):
        p["by_qr"] = True
        metrics = rebuild(model, search, metrics, FACTOR, 0.0, deadline)
        gap = _newton_step(model, search, metrics, step)
    if (doubtful or may_separate) and deadline < math.inf and seconds() > deadline:
        end_run(search.run, MAX_TIME)  # the metric that the check needs may be unfinished
        return metrics

    if probes and is_unsettled(model, search, step, stalled):
        return metrics
    may_polish = p["quadratic"] and p["exact"] and secants(search.run).memory > 0 and not stalled
    may_polish = may_polish and p["polishes"] < _MAX_POLISHES and s.nit < s.max_iter
    if may_polish and _part_moving(search, shape, step, float(p["tol"])) > 0.0:
        _polish(search)
    else:
        _conclude(search, gap, stalled)
    if s.status == CONVERGED and doubtful and _is_lost(model, search):
        end_run(search.run, ROUNDING)
    if p["by_qr"] and epoch(search.run).precondition:
        _clear_unused(search)
    return metrics
