"""What becomes of a run that has met its target, stalled, or spent its iterations.

Each `check` tries one bound. If the gap is small enough, the run has succeeded. If not, the next
check tries a tighter bound, or the run goes on, whichever is cheaper. When the tightest bound
fails, its factor shows why, and becomes the metric.
"""

from __future__ import annotations

import math

from adaagm_fast._certificate.accuracy import allow, excess, note_promise
from adaagm_fast._certificate.dual_point import bound_by_factor, bound_by_step
from adaagm_fast._certificate.evidence import has_stopped_falling
from adaagm_fast._certificate.iterated import iterated_gap
from adaagm_fast._certificate.penalty_gap import (
    bound_by_value,
    estimate_gaps,
    exact_gaps,
    has_exact_factor,
)
from adaagm_fast._certificate.proof import (
    ASKING,
    EXISTS,
    FADED,
    UNASKED,
    finalise,
    give_up,
    has_stalled,
    is_out_of_iterations,
    is_over,
    open_attempt,
    postpone_check,
)
from adaagm_fast._certificate.resumption import (
    adopt_factor,
    borrow_factor,
    may_extrapolate,
    refines,
    takes_idle_step,
    tighten_gap,
)
from adaagm_fast._certificate.separation import has_far_bound, is_separated
from adaagm_fast._certificate.strategies import (
    ALL_ROWS,
    EXHAUSTED,
    ITERATED,
    PENALTY,
    budget,
    columns_for,
    may_iterate,
    next_strategy,
    strategy_cost,
)
from adaagm_fast._certificate.triangle import may_peel, triangle_gaps
from adaagm_fast._compile.clock import is_late
from adaagm_fast._compile.jit import glue, kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.vectors import copy, larger, smaller
from adaagm_fast._losses.registry import couples_outputs, is_non_negative, may_lack_minimiser
from adaagm_fast._method.best_point import cap_optimality
from adaagm_fast._method.epochs import note_new_factor, resume
from adaagm_fast._method.state import epoch, points, progress
from adaagm_fast._method.status import (
    CONVERGED,
    MAX_ITER,
    MAX_TIME,
    NO_MINIMISER,
    NOT_FINITE,
    ROUNDING,
)
from adaagm_fast._method.stopping import end_run, reopen
from adaagm_fast._metrics.inverse import apply_diagonals, apply_inverse
from adaagm_fast._metrics.offers import find_index_map
from adaagm_fast._metrics.plan import may_analyse, may_change_metric
from adaagm_fast._metrics.sparsity import analyse
from adaagm_fast._model.evaluation import returns_to_data
from adaagm_fast._model.metric import DIAGONAL, FACE, ROW_SPACE
from adaagm_fast._model.model import user_value
from adaagm_fast._model.workspace import Proof, Workspace, best_values, is_constrained

_SHRUNK = 4.0  # going on is working while the bound falls this many times
# Further out than this optimality, a dual point moved on a sample seldom stays in its domain. If
# it does not, the gap is shrunk this many times.
_NEAR, _INFEASIBLE = 3e-4, 100.0
_MAX_ROUNDS = 300  # enough extrapolated steps for the largest entry that is not refused
_UNPROVED_ROUNDS = 5  # for a dual point that a user's loss may never vouch for
_FLAT, _MOST_FUTILE = 0.01, 6  # of the allowed gap: a round that gains less is futile
_STRETCH = 0.5  # of the optimality: the next target of a run that awaits evidence
_FACE_FOUND = 1e-8  # an optimality above which a face model has more to give, and cheaply
_FINEST = 1e-13  # an optimality beyond which rounding is likelier to be in the way
_SPLITTING = 30.0  # passes: for a cheaper factor, looking for a block to eliminate cannot pay


@kernel
def _fail(work: Workspace) -> None:
    is_cut_short = is_out_of_iterations(work.run) and not has_stalled(work.run)
    stall = NOT_FINITE if progress(work.run).status == NOT_FINITE else ROUNDING
    finalise(work, MAX_ITER if is_cut_short else stall)


@kernel
def _accept(work: Workspace) -> None:
    """The gap is small enough, or cannot be known."""
    run, target = work.run, work.settings.tol
    is_unproved = work.proof.gap == math.inf
    if is_unproved and may_lack_minimiser(work.model.shape.loss) and not is_over(run):
        target = smaller(target, FADED)  # separation shows only once its rows have faded
    p = work.proof
    value = abs(user_value(work.model.origin, best_values(work))) if has_stalled(run) else 0.0
    if p.gap < target * target * value:
        cap_optimality(run, math.sqrt(p.gap / value))  # the gradient's rounding hides that
    is_met = points(run).best_optimality <= target
    p.allowed_fall = 0.0
    for k in range(len(p.allowed) if is_unproved else 0):
        p.allowed_fall += p.allowed[k]
    if is_met and (not is_unproved or has_stopped_falling(work)):
        finalise(work, CONVERGED)
    elif is_over(run):
        _fail(work)
    else:
        p.awaits_evidence = is_met
        resume(run, work.norm, _STRETCH * points(run).best_optimality if is_met else target)


@inlined
def _is_proved(p: Proof) -> bool:
    return p.is_proof and excess(p.gaps, p.allowed) <= 1.0


@inlined
def _may_bound_by_step(work: Workspace) -> bool:
    """If that promises little, though the penalty alone cannot show it."""
    p, is_coupled = work.proof, couples_outputs(work.model.shape.loss)
    is_able = work.plan.kind == ROW_SPACE and work.plan.unconfined == 0
    is_able &= not (is_constrained(work) or is_coupled)
    return is_able and excess(p.promised, p.allowed) <= 1.0 < excess(p.gaps, p.allowed)


@kernel
def _bound_by_strategy(work: Workspace, excused: int, needs_factor: bool) -> None:
    """The estimate is at hand, and has excused so many coefficients."""
    p, shape = work.proof, work.model.shape
    if excused and p.strategy == PENALTY and may_peel(work) and triangle_gaps(work):
        p.is_proof = True
        return
    if _may_bound_by_step(work):
        bound_by_step(work)
    # Where the estimate fails already, its proof is not worth a pass.
    is_only_chance = is_out_of_iterations(work.run) and p.strategy == PENALTY
    if work.plan.unconfined == shape.columns and excused:
        give_up(p.gaps)
    elif not p.is_proof and (is_only_chance or excess(p.gaps, p.allowed) <= 1.0):
        index_map = columns_for(work, PENALTY)
        if strategy_cost(work, index_map, PENALTY) <= budget(work):
            bound_by_factor(work, PENALTY, index_map)
        else:
            give_up(p.gaps)
    if p.strategy == PENALTY or (_is_proved(p) and not needs_factor):
        return
    p.is_proof = p.is_infeasible = p.is_weak = False
    p.factor = work.plain
    if p.strategy == ITERATED:
        gap = iterated_gap(work)
        p.gaps[0], p.is_proof = gap if gap == gap else math.inf, gap == gap
        p.is_infeasible = gap == math.inf
        return
    index_map = columns_for(work, p.strategy)
    if strategy_cost(work, index_map, p.strategy) < math.inf:
        bound_by_factor(work, p.strategy, index_map)
    else:
        for k in range(len(p.gaps)):
            p.gaps[k] = p.promised[k]


@kernel
def _tightening(work: Workspace, next_cost: float) -> float:
    """By how much to shrink the gap, if at the rate so far that is cheaper than the next bound."""
    run, p, too_large = work.run, work.proof, excess(work.proof.gaps, work.proof.allowed)
    optimality, size = points(run).best_optimality, too_large
    if p.is_infeasible:
        too_large, size = _INFEASIBLE, p.promised[0]
    is_working, p.last_excess = _SHRUNK * size < p.last_excess, size
    inner = work.sets.subproblem if work.sets.columns.size else work
    is_working |= inner.plan.kind == FACE and optimality > _FACE_FOUND
    factor = too_large if is_constrained(work) else math.sqrt(too_large)
    ahead = work.plan.spent * math.log(2.0 * factor) / larger(-math.log(optimality), 1.0)
    if is_over(run):
        return 0.0
    is_rough = too_large == math.inf or not p.is_proof or not is_constrained(work)
    if optimality > _NEAR and is_rough and not work.plan.quadratic:
        return smaller((0.5 * optimality / _NEAR) ** (1 if is_constrained(work) else 2), too_large)
    is_cheaper = ahead < next_cost or (is_constrained(work) and optimality > _FINEST * factor)
    return too_large if is_working and is_cheaper else 0.0


@inlined
def _may_lack_minimiser(work: Workspace, too_large: float) -> bool:
    """A dual point well inside its domain proves that there is one, but for rounding."""
    p, is_last = work.proof, work.proof.strategy >= ALL_ROWS
    is_unproved = not p.is_proof or too_large == math.inf
    is_doubtful = (is_last and is_unproved) or (p.is_weak and (is_last or too_large <= 1.0))
    has_faded = points(work.run).best_optimality <= FADED
    is_doubtful |= p.strategy == ITERATED and p.is_infeasible and has_faded
    return may_lack_minimiser(work.model.shape.loss) and is_doubtful and p.existence != EXISTS


@kernel
def _may_adopt(work: Workspace) -> bool:
    """Whether the run could go on in a new factor. The minimum norm is given up last."""
    run, p = work.run, work.plan
    keeps_norm = p.minimum_norm and work.proof.rounds == 0
    is_able = may_change_metric(run) and points(run).best_optimality > 0.0
    has_best = p.quadratic and p.resolving
    return is_able and not (keeps_norm or has_best or is_out_of_iterations(run))


@kernel
def _wants_exact_factor(work: Workspace, was_borrowed: bool) -> bool:
    """Though the gap is small: to get past a stall, or to refine the coefficients along weak
    directions, which count for little in the value."""
    run, p = work.run, work.proof
    is_short, is_first = points(run).best_optimality > work.settings.tol, p.rounds == 0
    is_stalled = has_stalled(run) and (is_first or is_constrained(work))
    is_stuck = is_short and (was_borrowed or is_stalled)
    is_rough = is_first and p.is_weak and work.plan.quadratic and p.strategy >= ALL_ROWS
    return (is_stuck or is_rough) and p.futile_rounds < _MOST_FUTILE and _may_adopt(work)


@glue
def _go_on(work: Workspace, is_exact: bool) -> None:
    """After the last strategy: with what its bound revealed, for as long as that leads anywhere."""
    run, p, value = work.run, work.proof, points(work.run).best_value
    too_large, is_revealing = excess(p.gaps, p.allowed), excess(p.promised, p.allowed) > 1.0
    is_merely_loose = 1.0 < too_large < math.inf and not (is_revealing or p.is_weak)
    is_merely_loose &= not has_stalled(run)
    has_factor = p.strategy >= ALL_ROWS and p.factor.kind != DIAGONAL
    adopts = has_factor and not is_merely_loose and _may_adopt(work)
    is_idle = has_factor and (p.is_null_step or may_extrapolate(work)) and epoch(run).restart
    has_new_means = p.rounds == 0 or (adopts and not work.plan.resolving)
    has_fallen = p.lowest_value - value > _FLAT * p.allowed[0]
    p.futile_rounds = 0 if has_fallen or is_idle else p.futile_rounds + 1
    p.rounds, p.lowest_value = p.rounds + 1, smaller(value, p.lowest_value)
    is_stuck = has_stalled(run) and not (has_new_means or has_fallen)
    is_stuck |= p.futile_rounds > _MOST_FUTILE
    # Rows that have faded on the way to a far bound leave no dual point inside its domain.
    has_faded = p.existence == EXISTS and p.is_infeasible and has_far_bound(work)
    is_tightest = (p.strategy == ALL_ROWS or is_exact) and not has_faded
    needs_proof = is_revealing or (is_tightest and is_non_negative(work.model.shape.loss))
    most = _MAX_ROUNDS if needs_proof or has_faded or not p.is_infeasible else _UNPROVED_ROUNDS

    if is_out_of_iterations(run):
        _fail(work)
    elif p.rounds <= most and is_idle and takes_idle_step(work):
        return
    elif p.rounds > most or is_stuck or points(run).best_optimality == 0.0:
        if needs_proof and too_large > 1.0 and not has_stalled(run):
            end_run(run, ROUNDING)  # the next check allows for a stall
        elif needs_proof and too_large > 1.0:
            _fail(work)
        else:
            p.gap = p.gap if too_large <= 1.0 else math.inf
            _accept(work)
    elif adopts and is_constrained(work):
        borrow_factor(work)
    else:
        if adopts:
            adopt_factor(work)
        if too_large > 1.0:
            tighten_gap(work, too_large)
        else:
            reopen(run, progress(run).target)


@kernel
def _choose_next(work: Workspace, is_exact: bool) -> None:
    """Between a tighter bound and more iterations."""
    p, run, coupled = work.proof, work.run, couples_outputs(work.model.shape.loss)
    if work.plan.unsplit:
        cost = strategy_cost(work, columns_for(work, ALL_ROWS), ALL_ROWS)
        if cost > _SPLITTING * work.plan.pass_cost or not is_constrained(work):
            find_index_map(work)
    is_needed = excess(p.gaps, p.allowed) == math.inf or is_over(run)
    is_needed &= not (p.strategy <= ITERATED and may_iterate(work))
    if is_needed and not coupled and may_analyse(work, budget(work)):
        analyse(work, budget(work))
    strategy, price = next_strategy(work, ALL_ROWS if is_exact else p.strategy)
    if strategy == EXHAUSTED:
        return _go_on(work, is_exact)
    shrink = _tightening(work, price)
    if shrink:
        return tighten_gap(work, shrink)
    p.strategy, p.last_excess = strategy, math.inf
    return None


@inlined
def _newton_step(work: Workspace) -> None:
    """In the newest metric that knows the problem's scale."""
    step = work.proof.step
    copy(work.run.best_gradient, step)
    if work.plan.kind == DIAGONAL and (work.plan.minimum_norm or not work.settings.precondition):
        apply_diagonals(work.diagonal.mean, work.diagonal.scale, 0, work.norm.intercept, step)
    else:
        apply_inverse(work, work.plain if work.plan.kind == DIAGONAL else work.factor, step)
    note_promise(work)


@kernel
def check(work: Workspace) -> None:
    """Afterwards the run has ended for good, is RUNNING again, or awaits the next check."""
    run, p, tol, was_borrowed = work.run, work.proof, work.settings.tol, work.proof.is_borrowed
    if p.awaits_evidence and not (is_over(run) or has_stopped_falling(work)):
        postpone_check(work)
        return resume(run, work.norm, _STRETCH * points(run).best_optimality)
    p.awaits_evidence = False
    if was_borrowed:
        work.metric = work.plain if work.plan.kind == DIAGONAL else work.factor
        p.is_borrowed = False
        note_new_factor(run, 0, False)
    open_attempt(work)
    postpone_check(work)
    _newton_step(work)
    if is_over(run) or was_borrowed:
        allow(work, tol, p.allowed)
    elif refines(work):
        return None
    else:
        allow(work, larger(tol, points(run).best_optimality), p.allowed)

    is_exact = has_exact_factor(work)
    if is_exact:
        exact_gaps(work)
    is_exact &= not is_constrained(work)
    excused = 0 if is_exact or _is_proved(p) else estimate_gaps(work)
    needs_factor = p.strategy >= ALL_ROWS and _wants_exact_factor(work, was_borrowed)
    if needs_factor or not _is_proved(p):
        if returns_to_data(work):
            return None
        if not is_exact:
            _bound_by_strategy(work, excused, needs_factor)
    bound_by_value(work)

    too_large = excess(p.gaps, p.allowed)
    is_doubtful = _may_lack_minimiser(work, too_large)
    if is_doubtful and is_separated(work, p.step):
        return finalise(work, NO_MINIMISER)
    if is_doubtful and p.existence == UNASKED and has_far_bound(work):
        p.existence = ASKING
        return None
    if is_doubtful and work.plan.unconfined == 0:
        p.existence = EXISTS
        bound_by_value(work)
        too_large = excess(p.gaps, p.allowed)
    p.gap = user_value(work.model.origin, p.gaps) if p.is_proof else math.inf
    is_timed_out = (too_large > 1.0 or is_doubtful) and is_late(work.clock)
    if is_timed_out:
        return finalise(work, MAX_TIME)
    if too_large <= 1.0 and (is_exact or not _wants_exact_factor(work, was_borrowed)):
        return _accept(work)
    return _choose_next(work, is_exact)


@kernel
def check_subproblem(work: Workspace, is_last: bool) -> None:
    """A working set that `is_last`, but too rough for its own bound, is not worth a full pass."""
    run, p = work.run, work.proof
    if is_last and progress(run).status == CONVERGED and not is_over(run):
        open_attempt(work)
        allow(work, work.settings.tol, p.allowed)
        estimate_gaps(work)
        too_large = excess(p.gaps, p.allowed)
        is_working, p.last_excess = _SHRUNK * too_large < p.last_excess, too_large
        if is_working and 1.0 < too_large < points(run).best_optimality / _FINEST:
            return tighten_gap(work, too_large)
    return finalise(work, progress(run).status)
