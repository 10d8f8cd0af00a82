"""Predictions that run away under a loss with flat tails, however small the gradient is.

Mostly the classes are separated, and there is no minimiser. But one huge entry does the same: its
row's margin creeps up by one a step, and hides the column from the other rows until it is large.
"""

from __future__ import annotations

from adaagm_fast._compile.allocation import zeros
from adaagm_fast._compile.jit import kernel, portable
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.vectors import add_multiple, copy, larger
from adaagm_fast._kernels.statistics import CONTESTED, FAR, HARMED, HELPED, movement
from adaagm_fast._linear.hidden import HIDDEN, count_below, count_hidden, current_shares
from adaagm_fast._linear.rebuild import Metrics
from adaagm_fast._linear.search import Search
from adaagm_fast._losses.registry import CUSTOM
from adaagm_fast._method.epochs import resume, start_over
from adaagm_fast._method.state import epoch, points
from adaagm_fast._method.status import NO_MINIMISER, ROUNDING
from adaagm_fast._method.stopping import end_run
from adaagm_fast._metrics.cholesky import DAMPING
from adaagm_fast._metrics.metric import DIAGONAL, FACTOR, Base, apply_metric
from adaagm_fast._model.model import Model, sums_to_zero

_SETTLED = 0.1  # Newton's model of a logistic loss holds for a move this small
# Squared moves against the labels, relative to those with them: from a hint to a proof.
_LEANING, _CLEAR, _SEPARATED = 0.1, 1e-14, 1e-20
_MOST_GAIN = 100.0  # the squared gain in one row's margin that counts
_MAX_PROBES, _MAX_CUSTOM_PROBES = 40, 3  # enough leaps for the largest entry that is not refused
_TIGHTEN = 0.03  # of the optimality, between two probes: separated margins grow by 3.5
_EXHAUSTED = 1e-9  # an optimality at which a minimiser would have slowed the run down
_FADED = 1e-30  # a relative gradient so far below rounding comes from saturated rows alone
_LEAP = 16.0  # Newton steps: a longer leap could overshoot the minimiser by a visible amount
_OUTWARDS, _EITHER_WAY, _INWARDS = 1.0, 0.0, -1.0
_IN_VIEW, _STILL_HIDDEN, _LEAPT = range(3)
_SUMS = CONTESTED + 1


@portable
def _moves(model: Model, search: Search, direction: Array) -> Array:
    sums = zeros(_SUMS)
    movement(model.data, direction, int(points(search.run).best_slot), _SETTLED, (sums,))
    return sums


@kernel
def _without_penalised(l2: Array, factor: float, vector: Array, out: Array) -> None:
    for j in range(out.size):
        out[j] = 0.0 if l2[j % l2.size] > 0.0 else factor * vector[j]


@portable
def _free_moves(model: Model, search: Search, factor: float, vector: Array) -> Array:
    """The moves along the part of factor * vector that no penalty holds back."""
    direction = zeros(vector.size)
    _without_penalised(model.l2, factor, vector, direction)
    return _moves(model, search, direction)


@kernel
def _only_helps(sums: Array, harm: float) -> bool:
    return sums[HELPED] > 0.0 and sums[HARMED] <= harm * sums[HELPED]


@kernel
def _runs_off(sums: Array, harm: float) -> bool:
    """`_only_helps` for a move of Newton's size, in which one row's huge gain proves nothing."""
    return _only_helps(sums, harm) and sums[HARMED] <= harm * _MOST_GAIN * sums[FAR]


@kernel
def _faded_part(search: Search, out: Array) -> bool:
    """The coefficients that have no gradient left, and whether there are any."""
    run, weight, found = search.run, search.norm.weight, False
    for k in range(len(weight)):
        for j in range(weight.shape[1]):
            i = k * weight.shape[1] + j
            out[i] = run.best_x[i] if abs(run.best_gradient[i]) * weight[k, j] < _FADED else 0.0
            found |= out[i] != 0.0
    return found


@kernel
def _damping_times(products: Array, heavy: Array, vector: Array, out: Array) -> None:
    """out = D @ vector, where D is what a damped factor adds to the Hessian."""
    for c in range(len(products)):
        for i in range(len(heavy)):
            j = c * (out.size // len(products)) + heavy[i]
            out[j] = DAMPING * products[c, i, i] * vector[j]


@portable
def _flat_moves(model: Model, search: Search, metrics: Metrics) -> Array:
    """The moves along the part of x in which a damped factor found no curvature."""
    p, metric, part = search.plan[0], metrics.newest, search.run.best_x
    if not (p["weak"] and p["kind"] == FACTOR):
        return zeros(_SUMS)
    # inverse(H + D) @ D keeps that part, and all but removes the rest.
    for _ in range(2):
        vector, part = part, zeros(part.size)
        _damping_times(metrics.sums.products, metric.factors.heavy, vector, part)
        apply_metric(Base(model.data, model.shape, metric), part)
    return _free_moves(model, search, 1.0, part)


@kernel
def _has_empty_column(search: Search, products: Array, heavy: Array) -> bool:
    found = False
    for c in range(len(products)):
        for i in range(len(heavy)):
            found |= products[c, i, i] == 0.0 and search.norm.weight[c, heavy[i]] > 0.0
    return found


@portable
def misses_rows(model: Model, search: Search, metrics: Metrics) -> bool:
    """Whether a factor's sample, drawn by curvature, left out all the rows of some direction."""
    if search.plan[0]["kind"] != FACTOR or search.plan[0]["exact"]:
        return False
    is_empty = _has_empty_column(search, metrics.sums.products, metrics.newest.factors.heavy)
    return is_empty or bool(_flat_moves(model, search, metrics)[FAR] > 0)


@portable
def has_run_away(model: Model, search: Search, metrics: Metrics) -> bool:
    """Whether separated rows are so far out already that Newton's step no longer sees them."""
    part = zeros(search.run.x.size)
    if _faded_part(search, part) and _only_helps(_free_moves(model, search, 1.0, part), 0.0):
        return True
    sums = _flat_moves(model, search, metrics)
    return bool(sums[FAR] > 0 and larger(sums[CONTESTED] / _CLEAR, sums[HARMED]) <= sums[HELPED])


@kernel
def _hidden_part(shares: Array, x: Array, step: Array, way: float, out: Array) -> None:
    """Newton's move in the hidden columns: all, or those that it takes outwards or inwards."""
    for j in range(out.size):
        out[j] = -step[j] if shares[j % shares.size] < HIDDEN and way * step[j] * x[j] <= 0 else 0.0


@portable
def _leap(model: Model, search: Search, step: Array) -> int:
    """Start again further out, where that moves the rows of huge entries and no others.

    Rows that the step takes back in have found their place, and are taken out of `step`.
    """
    run, shares, part = search.run, current_shares(model, search), zeros(step.size)
    if count_below(shares, HIDDEN) == 0:
        return _IN_VIEW
    s = epoch(run)
    may_leap = s.restart and s.precondition and search.plan[0]["probes"] < _MAX_PROBES
    for way in _OUTWARDS, _EITHER_WAY, _INWARDS:
        _hidden_part(shares, run.best_x, step, way, part)
        sums = _moves(model, search, part)
        if may_leap and sums[FAR] > 0 and sums[HARMED] <= _CLEAR:
            add_multiple(run.best_x, _LEAP, part, run.x)
            start_over(run, float(larger(search.plan[0]["tol"], _EXHAUSTED)))
            return _LEAPT
    if sums[FAR] > 0 and sums[HELPED] <= _CLEAR:
        add_multiple(step, 1.0, part, step)
    return _STILL_HIDDEN


@portable
def _is_blind(model: Model, search: Search) -> bool:
    """Whether the metric may miss a direction without curvature, as it couples too little."""
    return bool(search.plan[0]["kind"] == DIAGONAL or sums_to_zero(model.shape))


@portable
def _is_separating(model: Model, search: Search, sums: Array) -> bool:
    """Whether the move that `sums` describe raises some margins for free and lowers none."""
    p, s = search.plan[0], points(search.run)
    if _is_blind(model, search) and s.best_optimality <= _EXHAUSTED:
        return _runs_off(sums, _LEANING)
    # Rounding may be about to hide the direction, which would then look settled.
    is_fragile = p["weak"] or p["by_qr"] or _is_blind(model, search)
    return _runs_off(sums, _CLEAR if is_fragile else _SEPARATED)


@portable
def _follow_up(model: Model, search: Search, step: Array, hidden: bool, stalled: bool) -> bool:
    """Go on, or give a verdict, after a step that moves predictions far. False to accept."""
    run, p, custom = search.run, search.plan[0], model.shape.loss == CUSTOM
    s, sums = points(run), _free_moves(model, search, -1.0, step)
    is_free, is_separated = sums[FAR] > 0, False
    if is_free and not custom:
        is_separated = not hidden and _is_separating(model, search, sums)
        is_separated = is_separated or _only_helps(_free_moves(model, search, 1.0, run.best_x), 0.0)
    is_last = stalled or p["probes"] >= (_MAX_CUSTOM_PROBES if custom else _MAX_PROBES)
    if is_separated or (is_last and is_free and (custom or _runs_off(sums, _LEANING))):
        end_run(run, NO_MINIMISER)
    elif not is_last:
        resume(run, search.norm, _TIGHTEN * float(s.best_optimality))
    elif is_free or hidden:
        end_run(run, ROUNDING)
    else:
        return False
    return True


@portable
def is_unsettled(model: Model, search: Search, step: Array, stalled: bool) -> bool:
    """Probe for predictions that run away. If they do, the run goes on, or ends without success."""
    run, p, custom, outliers = search.run, search.plan[0], model.shape.loss == CUSTOM, _IN_VIEW
    is_far = bool(_moves(model, search, step)[FAR] > 0)
    p["probes"] += 1
    if is_far and not custom and count_hidden(model, search, HIDDEN) > 0:
        outliers = _leap(model, search, step)
        if outliers == _LEAPT:
            return True
        # The metric has only just come to see past the outliers, so a stall is not final.
        is_far, stalled = bool(_moves(model, search, step)[FAR] > 0), False
    if p["unpenalised"] and not custom and _is_blind(model, search):
        # The way that the run has come since the last probe shows what the metric misses.
        travel = zeros(step.size)
        add_multiple(run.safe_x, -1.0, run.best_x, travel)
        copy(run.best_x, run.safe_x)
        if _moves(model, search, travel)[FAR] > 0:
            is_far, step = True, travel
    p["exists"] = not is_far
    return is_far and _follow_up(model, search, step, outliers == _STILL_HIDDEN, stalled)
