"""What becomes of a constrained run that has met its target, stalled, or spent its iterations.

The bound that needs no pass comes first. Then the unknowns that cannot pay for their slopes move
the dual point, and last all the free ones.
"""

from __future__ import annotations

import math

from adaagm_fast._certificate.accuracy import allow, excess
from adaagm_fast._certificate.duality import best_values, problem_count, problem_sum
from adaagm_fast._certificate.proof import (
    finalise,
    has_stalled,
    is_out_of_iterations,
    is_over,
    note_gap,
)
from adaagm_fast._compile.allocation import empty, zeros
from adaagm_fast._compile.clock import seconds
from adaagm_fast._compile.jit import allocating_kernel, kernel, portable
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.vectors import copy, smaller
from adaagm_fast._constrained.bound import Movers, attempt_bound, price_movers
from adaagm_fast._constrained.costs import spend
from adaagm_fast._constrained.duality import (
    STEP,
    anchor_distance,
    estimate_gaps,
    is_estimate_a_proof,
)
from adaagm_fast._constrained.resumption import FLAT, go_on, is_futile, resolve, sharpens, tighten
from adaagm_fast._constrained.runaway import runs_away
from adaagm_fast._constrained.schedule import clear_schedule
from adaagm_fast._constrained.stage import Stage, anchor_at_best, is_anchored, start_by_pass
from adaagm_fast._constrained.state import BY_PROOF, costs, rounds, schedule, sets
from adaagm_fast._losses.registry import is_non_negative, may_lack_minimiser
from adaagm_fast._method.epochs import note_new_factor
from adaagm_fast._method.state import points, progress
from adaagm_fast._method.status import CONVERGED, MAX_ITER, MAX_TIME, NO_MINIMISER, ROUNDING
from adaagm_fast._method.stopping import end_run
from adaagm_fast._metrics.costs import NEGLIGIBLE
from adaagm_fast._metrics.metric import Metric
from adaagm_fast._model.model import Model, Shape, user_value
from adaagm_fast._model.problem import Origin
from adaagm_fast._model.search import Search

_ROOMY = 0.8  # of a working set: with a larger support, more columns are likely to come in
_SOLVES, _ALWAYS = 4.0, 1e8  # a proof may cost this many times the solve, and nanoseconds more
_FADED, _EARLY = 1e-6, 15.0  # separation shows at this optimality, which is neared by such factors
_REVEALING = 0.1  # of the allowed gap: a step that promises more is worth taking


@allocating_kernel
def _estimate(stage: Stage, shape: Shape, l2: Array, gaps: Array, allowed: Array) -> float:
    """Fill the gaps and what they may be. Returns how many times too large they are."""
    allow(stage.search, shape, stage.search.tol, stage.proposal[:0], allowed)
    estimate_gaps(stage, shape, l2, gaps)
    return excess(gaps, allowed)


@allocating_kernel
def sharpens_part(part: Stage, shape: Shape, l2: Array) -> bool:
    """A working set that is too rough for its own bound is not worth a full pass."""
    run, support, problems = part.search.run, 0, problem_count(shape)
    for j in range(run.x.size):
        support += run.best_x[j] != 0.0
    is_final = sets(part.state).is_complete and support <= _ROOMY * shape.columns * shape.outputs
    if not (is_final and progress(run).status == CONVERGED):
        return False
    return sharpens(part, _estimate(part, shape, l2, empty(problems), empty(problems)))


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
    elif is_over(search.run) or is_futile(stage, allowed, False):
        _fail(search)
    else:
        go_on(stage, search.tol)


@kernel
def _is_stuck(stage: Stage) -> bool:
    """Whether only an exact factor is likely to bring the optimality within tol."""
    run = stage.search.run
    is_short = points(run).best_optimality > stage.search.tol and not is_out_of_iterations(run)
    return is_short and (has_stalled(run) or rounds(stage.state).count > 1)


@portable
def _returns_to_data(model: Model, stage: Stage) -> bool:
    """Evaluate the best point by a pass, if it was by the Hessian's sums."""
    run, distance = stage.search.run, 0.0
    for k in range(model.shape.outputs if is_anchored(stage) else 0):
        distance += anchor_distance(stage, k)
    if distance > 0.0:
        status = int(progress(run).status)
        copy(run.best_x, run.x)
        start_by_pass(model, stage, float(progress(run).target))
        end_run(run, status)
    return distance > 0.0


@portable
def _settles_existence(model: Model, stage: Stage, step: Array, deadline: float) -> bool:
    """Where a minimiser is in doubt: go on until rows have faded, or find that there is none."""
    run = stage.search.run
    if points(run).best_optimality > _FADED and not is_over(run) and rounds(stage.state).count == 0:
        tighten(stage, _EARLY)
    elif runs_away(model, stage, step, deadline):
        note_gap(stage.search, math.inf)
        finalise(stage.search, NO_MINIMISER)
    else:
        return False
    return True


@kernel
def _note_gaps(search: Search, shape: Shape, origin: Origin, gaps: Array, allowed: Array) -> float:
    """Returns how many times too large they are.

    A loss that is never negative has a gap of at most its value, which proves an exact fit.
    """
    is_known = excess(gaps, allowed) < math.inf
    for k in range(len(gaps) if is_non_negative(shape.loss) else 0):
        gaps[k] = smaller(gaps[k], problem_sum(shape, best_values(search), k))
    too_large = excess(gaps, allowed)
    note_gap(search, user_value(origin, gaps) if is_known or too_large <= 1.0 else math.inf)
    return too_large


@kernel
def _accept_unproved(stage: Stage, allowed: Array) -> None:
    note_gap(stage.search, math.inf)
    _accept(stage, allowed[0])


@portable
def _judge_by_factor(
    model: Model, stage: Stage, allowed: Array, movers: Movers, next_cost: float, deadline: float
) -> Metric:
    """`next_cost` is that of moving all the free unknowns."""
    shape, search, run, all_free = model.shape, stage.search, stage.search.run, movers.all_free
    tried = attempt_bound(model, stage, movers, allowed, deadline)
    is_doubtful = may_lack_minimiser(shape.loss) and (
        tried.is_weak or excess(tried.gaps, allowed) == math.inf
    )
    if is_doubtful and _settles_existence(model, stage, tried.vectors[STEP], deadline):
        return tried.metric
    too_large = _note_gaps(search, shape, model.origin, tried.gaps, allowed)
    promised = excess(tried.promised, allowed)
    leaps = bool(tried.is_infeasible and may_lack_minimiser(shape.loss) and promised <= FLAT)
    if too_large <= 1.0:
        if all_free and _is_stuck(stage) and not is_futile(stage, allowed[0], False):
            return resolve(model, stage, tried, False, deadline)
        _accept(stage, allowed[0])
    elif deadline < math.inf and seconds() > deadline:
        finalise(search, MAX_TIME)
    elif is_out_of_iterations(run):
        _fail(search)
    elif is_futile(stage, allowed[0], leaps or tried.slides) or (
        next_cost == math.inf and has_stalled(run)
    ):
        if promised > 1.0 or (all_free and is_non_negative(shape.loss)):
            _fail(search)
        else:
            _accept_unproved(stage, allowed)
    elif all_free and (tried.is_infeasible or tried.slides or promised > _REVEALING):
        return resolve(model, stage, tried, leaps, deadline)
    elif not has_stalled(run) and (all_free or next_cost > costs(stage.state).work):
        tighten(stage, too_large)
    return tried.metric


@portable
def judge(model: Model, stage: Stage, exact: Metric, deadline: float) -> Metric:
    """Afterwards the run has ended for good, is RUNNING again, or awaits the next call.

    Returns the factor of the bound that was tried, or else `exact`.
    """
    shape, search, run, state = model.shape, stage.search, stage.search.run, stage.state
    if schedule(state).metric == BY_PROOF:
        clear_schedule(state)
        anchor_at_best(stage, model.l2)
        note_new_factor(run, 0, False)
    gaps, allowed = empty(problem_count(shape)), empty(problem_count(shape))
    too_large, is_proof = (
        _estimate(stage, shape, model.l2, gaps, allowed),
        is_estimate_a_proof(stage, shape),
    )
    note_gap(search, user_value(model.origin, gaps) if is_proof else math.inf)
    if is_proof and too_large <= 1.0 and not _is_stuck(stage):
        _accept(stage, allowed[0])
        return exact
    if _returns_to_data(model, stage) or sharpens(stage, too_large):
        return exact
    budget = _SOLVES * costs(state).work + _ALWAYS
    least, full = price_movers(model, stage, False), price_movers(model, stage, True)
    if least.cost <= budget:
        is_needed = rounds(state).count > 0 or is_over(run) or 1.0 < too_large < math.inf
        full_cost = full.cost if full.cost <= budget else math.inf
        movers = (
            full
            if full_cost < (math.inf if is_needed else 2.0 * least.cost + NEGLIGIBLE)
            else least
        )
        spend(state, movers.cost)
        return _judge_by_factor(model, stage, allowed, movers, full_cost, deadline)
    if may_lack_minimiser(shape.loss) and _settles_existence(
        model, stage, zeros(run.x.size), deadline
    ):
        return exact
    if is_proof and _note_gaps(search, shape, model.origin, gaps, allowed) <= 1.0:
        _accept(stage, allowed[0])
    else:
        _accept_unproved(stage, allowed)
    return exact
