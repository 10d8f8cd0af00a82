"""What becomes of a run that has met its target, stalled, or spent its iterations.

Each call of `judge` tries one bound. If the gap is small enough, the run has succeeded. If not, the
next call tries a tighter bound, or the run goes on, whichever is cheaper. When the tightest bound
fails, its factor shows why, and becomes the metric.
"""

from __future__ import annotations

import math

from adaagm_fast._certificate.accuracy import allow, decrements, excess
from adaagm_fast._certificate.bound import Attempt, attempt_bound, has_exact_factor
from adaagm_fast._certificate.duality import problem_count
from adaagm_fast._certificate.ladder import (
    ALL_ROWS,
    ITERATED,
    NO_RUNG,
    budget,
    may_iterate,
    next_rung,
)
from adaagm_fast._certificate.proof import (
    climb,
    finalise,
    has_stalled,
    is_out_of_iterations,
    is_over,
    note_excess,
    note_gap,
    note_round,
    note_verdict,
    proof,
)
from adaagm_fast._certificate.resumption import adopt_factor, leaps, refines, tighten
from adaagm_fast._certificate.separation import is_separated, is_weakly_separated
from adaagm_fast._compile.allocation import empty
from adaagm_fast._compile.clock import seconds
from adaagm_fast._compile.jit import kernel, portable
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.vectors import copy, dot, larger, smaller
from adaagm_fast._losses.registry import couples_outputs, is_non_negative, may_lack_minimiser
from adaagm_fast._method.epochs import resume
from adaagm_fast._method.state import points, progress
from adaagm_fast._method.status import (
    CONVERGED,
    MAX_ITER,
    MAX_TIME,
    NO_MINIMISER,
    NOT_FINITE,
    ROUNDING,
)
from adaagm_fast._method.stopping import reopen
from adaagm_fast._metrics.inverse import Base, apply_metric
from adaagm_fast._metrics.metric import DIAGONAL
from adaagm_fast._metrics.plan import may_analyse, may_change_metric, plan, spent
from adaagm_fast._metrics.rebuild import Metrics, with_pattern, with_places
from adaagm_fast._model.model import Model, Shape, user_value
from adaagm_fast._model.search import Search

_PROBE = 1e-6  # the optimality at which a run that may have no minimiser is judged
_SHRUNK = 4.0  # going on is working while the bound falls this many times
# Further out than this optimality, a dual point moved on a sample seldom stays in its domain. If
# it does not, the gap is shrunk this many times.
_NEAR, _INFEASIBLE = 3e-4, 100.0
_MAX_ROUNDS = 200  # enough leaps for the largest entry that is not refused
_UNPROVED_ROUNDS = 5  # for a dual point that a user's loss may never vouch for


@portable
def first_target(model: Model, search: Search) -> float:
    may_separate = may_lack_minimiser(model.shape.loss) and plan(search).unpenalised
    return float(larger(search.tol, _PROBE) if may_separate else search.tol)


@kernel
def _fail(search: Search) -> None:
    is_cut_short = is_out_of_iterations(search.run) and not has_stalled(search.run)
    stall = NOT_FINITE if progress(search.run).status == NOT_FINITE else ROUNDING
    finalise(search, MAX_ITER if is_cut_short else stall)


@kernel
def _accept(search: Search, shape: Shape) -> None:
    """The gap is small enough, or cannot be known."""
    run, target = search.run, search.tol
    if proof(search).gap == math.inf and may_lack_minimiser(shape.loss) and not is_over(run):
        target = smaller(target, _PROBE)  # separation shows only once its rows have faded
    if points(run).best_optimality <= target:
        finalise(search, CONVERGED)
    elif is_over(run):
        _fail(search)
    else:
        resume(run, search.norm, target)


@kernel
def _tightening(search: Search, tried: Attempt, allowed: Array, next_cost: float) -> float:
    """By how much to shrink the gap, if at the rate so far that is cheaper than the next bound."""
    run, too_large = search.run, excess(tried.gaps, allowed)
    optimality, size = points(run).best_optimality, too_large
    if tried.is_infeasible:
        too_large, size = _INFEASIBLE, dot(tried.step, run.best_gradient)
    is_working = _SHRUNK * size < note_excess(search, size)
    ahead = (
        spent(search) * math.log(2.0 * math.sqrt(too_large)) / larger(-math.log(optimality), 1.0)
    )
    if is_over(run):
        return 0.0
    if optimality > _NEAR and not plan(search).quadratic:
        return smaller((0.5 * optimality / _NEAR) ** 2, too_large)
    return too_large if is_working and ahead < next_cost else 0.0


@kernel
def _may_lack_minimiser(search: Search, shape: Shape, tried: Attempt, too_large: float) -> bool:
    """A dual point well inside its domain proves that there is one, but for rounding."""
    is_last = proof(search).rung >= ALL_ROWS
    is_unproved = not tried.is_proof or too_large == math.inf
    is_doubtful = (is_last and is_unproved) or (tried.is_weak and (is_last or too_large <= 1.0))
    has_faded = points(search.run).best_optimality <= _PROBE
    is_doubtful |= proof(search).rung == ITERATED and tried.is_infeasible and has_faded
    return may_lack_minimiser(shape.loss) and is_doubtful


@kernel
def _may_adopt(search: Search) -> bool:
    """Whether the run could go on in a new factor. The minimum norm is given up last."""
    run, p = search.run, plan(search)
    keeps_norm = p.minimum_norm and proof(search).rounds == 0
    is_able = may_change_metric(run) and points(run).best_optimality > 0.0
    return is_able and not (
        keeps_norm or is_out_of_iterations(run) or (p.quadratic and p.resolving)
    )


@kernel
def _wants_exact_factor(search: Search, tried: Attempt) -> bool:
    """Though the gap is small: to get past a stall, or to refine the coefficients along weak
    directions, which count for little in the value."""
    run, p = search.run, proof(search)
    is_stuck = has_stalled(run) and points(run).best_optimality > search.tol
    is_rough = tried.is_weak and plan(search).quadratic and p.rung >= ALL_ROWS
    return (is_stuck or is_rough) and p.rounds == 0 and _may_adopt(search)


@portable
def _go_on(
    model: Model, search: Search, tried: Attempt, metrics: Metrics, allowed: Array, deadline: float
) -> Metrics:
    """After the last rung: with what its bound revealed, for as long as that leads anywhere."""
    run, p, promised = search.run, proof(search), empty(len(allowed))
    decrements(search, tried.step, promised)
    too_large, is_revealing = excess(tried.gaps, allowed), excess(promised, allowed) > 1.0
    is_merely_loose = 1.0 < too_large < math.inf and not (is_revealing or tried.is_weak)
    is_over_columns = tried.metrics.newest.kind != DIAGONAL and tried.metrics.place.size > 0
    has_factor = p.rung >= ALL_ROWS and is_over_columns
    adopts = has_factor and not is_merely_loose and _may_adopt(search)
    has_new_means = (adopts and not plan(search).resolving) or p.rounds == 0
    has_fallen = note_round(search) > 0.01 * allowed[0]
    is_stuck = has_stalled(run) and not (has_new_means or has_fallen)
    is_complete = p.rung == ALL_ROWS or has_exact_factor(search, metrics)
    needs_proof = is_revealing or (is_complete and is_non_negative(model.shape.loss))
    most = _MAX_ROUNDS if needs_proof or not tried.is_infeasible else _UNPROVED_ROUNDS
    if is_out_of_iterations(run):
        _fail(search)
    elif p.rounds <= most and tried.is_infeasible and leaps(model, search, tried.step):
        return metrics
    elif p.rounds > most or is_stuck or points(run).best_optimality == 0.0:
        if needs_proof and too_large > 1.0:
            _fail(search)
        else:
            note_gap(search, p.gap if too_large <= 1.0 else math.inf)
            _accept(search, model.shape)
    else:
        metrics = adopt_factor(model, search, tried, metrics, deadline) if adopts else metrics
        if too_large > 1.0:
            tighten(search, too_large)
        else:
            reopen(run, progress(run).target)
    return metrics


@portable
def judge(model: Model, search: Search, metrics: Metrics, deadline: float) -> Metrics:
    """Afterwards the run has ended for good, is RUNNING again, or awaits the next call."""
    run, shape, rung = search.run, model.shape, int(proof(search).rung)
    step, allowed = empty(run.x.size), empty(problem_count(shape))
    copy(run.best_gradient, step)
    apply_metric(Base(model.data, shape, metrics.newest), step)
    note_gap(search, math.inf)
    note_verdict(search)
    if is_over(run):
        allow(search, shape, search.tol, step[:0], allowed)
    elif refines(search, shape, step):
        return metrics
    else:
        allow(search, shape, float(larger(search.tol, points(run).best_optimality)), step, allowed)

    tried = attempt_bound(model, search, metrics, step, allowed, deadline)
    too_large, is_exact = excess(tried.gaps, allowed), has_exact_factor(search, metrics)
    is_doubtful = _may_lack_minimiser(search, shape, tried, too_large)
    if is_doubtful and (
        is_separated(model, search, metrics, step, rung == ALL_ROWS, deadline)
        or is_weakly_separated(model, search, metrics, tried.metrics.newest.weak, deadline)
    ):
        finalise(search, NO_MINIMISER)
        return metrics
    note_gap(search, user_value(model.origin, tried.gaps) if tried.is_proof else math.inf)

    is_late = deadline < math.inf and seconds() > deadline
    if (
        too_large <= 1.0
        and not (is_late and is_doubtful)
        and (is_exact or not _wants_exact_factor(search, tried))
    ):
        _accept(search, shape)
    elif is_late:
        finalise(search, MAX_TIME)
    else:
        if plan(search).unsplit:
            metrics = with_places(model, search, metrics)
        is_needed = too_large == math.inf or is_over(run)
        is_needed &= not (rung <= ITERATED and may_iterate(search, shape))
        if is_needed and not couples_outputs(shape.loss) and may_analyse(search, budget(search)):
            metrics = with_pattern(model, search, metrics, float(budget(search)), deadline)
        rung, price = next_rung(model, search, metrics, ALL_ROWS if is_exact else rung)
        if rung == NO_RUNG:
            return _go_on(model, search, tried, metrics, allowed, deadline)
        shrink = _tightening(search, tried, allowed, price)
        if shrink:
            tighten(search, shrink)
        else:
            climb(search, rung)
    return metrics
