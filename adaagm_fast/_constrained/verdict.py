"""What becomes of a constrained run that has met its target, stalled, or spent its iterations."""

from __future__ import annotations

import math

from adaagm_fast._certificate.accuracy import allow, excess
from adaagm_fast._certificate.duality import best_values, problem_count, problem_sum
from adaagm_fast._certificate.proof import finalise, has_stalled, is_out_of_iterations, note_gap
from adaagm_fast._compile.allocation import empty, zeros
from adaagm_fast._compile.clock import seconds
from adaagm_fast._compile.jit import allocating_kernel, kernel, portable
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.vectors import copy, larger, smaller
from adaagm_fast._constrained.bound import Attempt, as_metric, attempt_bound, propose_step
from adaagm_fast._constrained.duality import (
    STEP,
    anchor_distance,
    choose_movers,
    estimate_gaps,
    is_estimate_a_proof,
)
from adaagm_fast._constrained.jump import jumps
from adaagm_fast._constrained.runaway import runs_away
from adaagm_fast._constrained.stage import Stage, anchor_at_best, ledger, start_by_pass
from adaagm_fast._losses.registry import (
    couples_outputs,
    is_non_negative,
    is_quadratic,
    may_lack_minimiser,
)
from adaagm_fast._method.epochs import note_new_factor, resume
from adaagm_fast._method.state import EPOCH_STEPS, Run, points, progress
from adaagm_fast._method.status import CONVERGED, MAX_ITER, MAX_TIME, NO_MINIMISER, ROUNDING
from adaagm_fast._method.stopping import end_run, reopen
from adaagm_fast._metrics.costs import NEGLIGIBLE
from adaagm_fast._metrics.hessian_sums import factor_price
from adaagm_fast._metrics.metric import DIAGONAL, Metric
from adaagm_fast._model.model import Model, Shape, user_value
from adaagm_fast._model.search import Search

_MOST_SHARPENINGS, _FINEST = 3, 1e-13  # then rounding is likelier to be in the way
_ROOMY = 0.8  # of a working set: with a larger support, more columns are likely to come in
_MARGIN = 0.4  # a new target is this much finer than the bound asks for
_SOLVES, _ALWAYS = 4.0, 1e8  # a proof may cost this many times the solve, and nanoseconds more
_FADED, _TIGHTENING = 1e-6, 0.03  # down to this optimality, an infeasible dual point is too early
_MOST_ROUNDS, _MOST_FUTILE = 300, 6
_RESOLVING_STEPS = 2 * EPOCH_STEPS
_FLAT = 0.01  # of the allowed gap: a smaller gain is none
_LEAPS, _MAY_RISE = 5, 1e-9  # as in `_certificate/resumption.py`; and the part of the value risked


@inlined
def _is_over(run: Run) -> bool:
    return has_stalled(run) or is_out_of_iterations(run)


@kernel
def _go_on(stage: Stage, target: float) -> None:
    a, run = ledger(stage), stage.search.run
    a.review_at, a.target = 0, smaller(a.target, target)
    resume(run, stage.search.norm, target)


@kernel
def _sharpens(stage: Stage, too_large: float) -> bool:
    """Go on, if that should mend a bound which falls with the optimality."""
    a, run = ledger(stage), stage.search.run
    target = _MARGIN * points(run).best_optimality / too_large
    if (
        _is_over(run)
        or not (too_large > 1.0 and target > _FINEST)
        or a.sharpenings >= _MOST_SHARPENINGS
    ):
        return False
    a.sharpenings += 1
    _go_on(stage, target)
    return True


@allocating_kernel
def _estimate(stage: Stage, shape: Shape, l2: Array, table: Array) -> float:
    """Fill the gaps and what they may be. Returns how many times too large they are."""
    gaps, allowed = table
    allow(stage.search, shape, stage.search.tol, stage.proposal[:0], allowed)
    estimate_gaps(stage, shape, l2, gaps)
    return excess(gaps, allowed)


@allocating_kernel
def sharpens_part(part: Stage, shape: Shape, l2: Array) -> bool:
    """A working set that is too rough for its own bound is not worth a full pass."""
    if not ledger(part).is_complete or progress(part.search.run).status != CONVERGED:
        return False
    x, support = part.search.run.best_x, 0
    for j in range(x.size):
        support += x[j] != 0.0
    if support > _ROOMY * shape.columns * shape.outputs:
        return False
    return _sharpens(part, _estimate(part, shape, l2, empty((2, problem_count(shape)))))


@kernel
def _fail(search: Search) -> None:
    is_cut_short = is_out_of_iterations(search.run) and not has_stalled(search.run)
    finalise(search, MAX_ITER if is_cut_short else ROUNDING)


@kernel
def _accept(stage: Stage, allowed: float) -> None:
    """The gap is small enough, or cannot be known."""
    search = stage.search
    if points(search.run).best_optimality <= search.tol:
        finalise(search, CONVERGED)
    elif _is_over(search.run) or _is_futile(stage, allowed, False):
        _fail(search)
    else:
        _go_on(stage, search.tol)


@kernel
def _has_left_anchor(stage: Stage, shape: Shape) -> bool:
    found = False
    for k in range(shape.outputs):
        found |= anchor_distance(stage, k) > 0.0
    return found


@allocating_kernel
def _bound_cost(stage: Stage, shape: Shape, l2: Array, all_free: bool) -> float:
    """Infinite if it is beyond the budget."""
    count = choose_movers(stage, shape, l2, all_free, stage.proposal)
    price = factor_price(shape, count + 1, 0, couples_outputs(shape.loss))
    cost = price.fixed + shape.rows * price.row
    return cost if cost <= _SOLVES * ledger(stage).work + _ALWAYS else math.inf


@kernel
def _cap_by_value(search: Search, shape: Shape, gaps: Array) -> None:
    """A loss that is never negative has a gap of at most its value. That proves an exact fit."""
    for k in range(len(gaps) if is_non_negative(shape.loss) else 0):
        gaps[k] = smaller(gaps[k], problem_sum(shape, best_values(search), k))


@kernel
def _is_futile(stage: Stage, allowed: float, is_excused: bool) -> bool:
    """Count a failed proof."""
    a, value = ledger(stage), points(stage.search.run).best_value
    has_fallen = a.judged_value - value > _FLAT * allowed
    a.futile_rounds = 0 if has_fallen or is_excused else a.futile_rounds + 1
    a.rounds, a.judged_value = a.rounds + 1, smaller(value, a.judged_value)
    return a.rounds > _MOST_ROUNDS or a.futile_rounds > _MOST_FUTILE


@portable
def _resolve(
    model: Model, stage: Stage, tried: Attempt, is_leaping: bool, deadline: float
) -> Metric:
    """Go on with the failed proof's factor, which sees directions that sums of squares lose.

    A step that moves only faded rows is lengthened: see `leaps` in the certificate.
    """
    a, run = ledger(stage), stage.search.run
    step = tried if is_leaping or a.rounds % 2 else as_metric(model, stage, tried, deadline)
    longest = 2.0 ** (_LEAPS - 1 - a.rounds % _LEAPS) if is_leaping and not step.slides else 1.0
    if step.metric.kind == DIAGONAL:
        return step.metric
    has_metric = step.metric.factors.diagonal.size == run.x.size
    is_another = propose_step(stage, step, longest)
    reopen(run, 0.0)
    note_new_factor(run, 0, is_quadratic(model.shape.loss))
    a.resolving, a.review_at = True, progress(run).nfev + _RESOLVING_STEPS
    if is_another or is_leaping or step.slides or a.rounds > 2 or not has_metric:
        jumps(model, stage, _MAY_RISE if is_leaping or step.slides else 0.0)
        a.review_at = progress(run).nfev + _RESOLVING_STEPS if has_metric and not is_another else 0
    return step.metric


@portable
def judge(model: Model, stage: Stage, exact: Metric, deadline: float) -> Metric:
    """Afterwards the run has ended for good, is RUNNING again, or awaits the next call.

    Returns the exact factor in which it goes on, or else the one given.
    """
    shape, search, run, a = model.shape, stage.search, stage.search.run, ledger(stage)
    table, was_resolving = empty((2, problem_count(shape))), a.resolving
    a.resolving = False
    if was_resolving:
        anchor_at_best(stage, model.l2)
        note_new_factor(run, 0, False)
    too_large, gaps, allowed = _estimate(stage, shape, model.l2, table), table[0], table[1]
    is_proof = is_estimate_a_proof(stage, shape)
    note_gap(search, user_value(model.origin, gaps) if is_proof else math.inf)
    is_stuck = (has_stalled(run) or a.rounds > 1) and points(run).best_optimality > search.tol
    is_stuck = is_stuck and not is_out_of_iterations(run)
    if is_proof and too_large <= 1.0 and not is_stuck:
        _accept(stage, allowed[0])
        return exact
    if _has_left_anchor(stage, shape):
        status = int(progress(run).status)
        copy(run.best_x, run.x)
        start_by_pass(model, stage, float(progress(run).target))
        end_run(run, status)
        return exact
    if _sharpens(stage, too_large):
        return exact
    least_cost = _bound_cost(stage, shape, model.l2, False)
    cost = _bound_cost(stage, shape, model.l2, True)
    is_needed = a.rounds > 0 or _is_over(run) or 1.0 < too_large < math.inf
    all_free = cost < math.inf and (is_needed or cost <= 2.0 * least_cost + NEGLIGIBLE)
    tried = Attempt(
        gaps,
        gaps,
        zeros((3, run.x.size if least_cost == math.inf else 0)),
        exact,
        False,
        False,
        False,
    )
    if least_cost < math.inf:
        tried, is_proof = attempt_bound(model, stage, bool(all_free), allowed, deadline), True
        a.work += cost if all_free else least_cost
    is_doubtful = not is_proof or tried.is_weak or excess(tried.gaps, allowed) == math.inf
    is_early = points(run).best_optimality > _FADED and not _is_over(run) and a.rounds == 0
    may_run_away = may_lack_minimiser(shape.loss) and is_doubtful
    if may_run_away and is_early:
        _go_on(stage, _TIGHTENING * points(run).best_optimality)
        return exact
    if may_run_away and runs_away(model, stage, tried.vectors[STEP], deadline):
        note_gap(search, math.inf)
        finalise(search, NO_MINIMISER)
        return exact
    is_known = is_proof and excess(tried.gaps, allowed) < math.inf
    if is_proof:
        _cap_by_value(search, shape, tried.gaps)
    too_large = excess(tried.gaps, allowed) if is_proof else math.inf
    note_gap(
        search, user_value(model.origin, tried.gaps) if is_known or too_large <= 1.0 else math.inf
    )
    is_flat = excess(tried.promised, allowed) <= _FLAT
    is_leaping = tried.is_infeasible and may_lack_minimiser(shape.loss) and is_flat
    if too_large <= 1.0 and not (
        is_stuck and all_free and not _is_futile(stage, allowed[0], False)
    ):
        _accept(stage, allowed[0])
    elif too_large <= 1.0:
        return _resolve(model, stage, tried, False, deadline)
    elif deadline < math.inf and seconds() > deadline:
        finalise(search, MAX_TIME)
    elif is_out_of_iterations(run):
        _fail(search)
    elif (
        _is_futile(stage, allowed[0], bool(is_leaping or tried.slides))
        or least_cost == math.inf
        or (cost == math.inf and has_stalled(run))
    ):
        is_revealing = least_cost < math.inf and excess(tried.promised, allowed) > 1.0
        if is_revealing or (all_free and is_non_negative(shape.loss)):
            _fail(search)
        else:
            note_gap(search, math.inf)
            _accept(stage, allowed[0])
    elif all_free and (
        tried.is_infeasible or tried.slides or excess(tried.promised, allowed) > 0.1
    ):
        return _resolve(model, stage, tried, bool(is_leaping), deadline)
    elif not has_stalled(run) and (all_free or cost == math.inf or cost > a.work):
        _go_on(stage, larger(_MARGIN / too_large, _TIGHTENING**2) * points(run).best_optimality)
    return exact
