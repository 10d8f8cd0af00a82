"""What stands between a run's end and its status."""

from __future__ import annotations

import math

from adaagm_fast._compile.allocation import empty
from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import Array, put
from adaagm_fast._compile.vectors import larger
from adaagm_fast._losses.registry import may_lack_minimiser
from adaagm_fast._method.state import Run, points, progress
from adaagm_fast._method.status import CONVERGED, MAX_ITER, NOT_FINITE, ROUNDING, RUNNING
from adaagm_fast._method.stopping import end_run
from adaagm_fast._model.model import problem_count
from adaagm_fast._model.workspace import Workspace, is_constrained

SLACK = 1.01  # for the rounding in a factor
_FIRST_DUE, _LEAST_WAIT = 1000, 100  # evaluations
# Of a minimiser: nothing is known; the recession cone is to be asked, or has been; or there is one.
UNASKED, ASKING, ASKED, EXISTS = range(4)
FADED = 1e-6  # the optimality at which a run that may have no minimiser is checked


@inlined
def open_proof(work: Workspace) -> None:
    p = work.proof
    p.gap = p.last_excess = p.lowest_value = math.inf
    p.due_at, p.strategy, p.final, p.is_borrowed = _FIRST_DUE, 0, False, False
    p.rounds = p.futile_rounds = p.polishes = p.next_mark = p.existence = 0
    p.older_mark, p.newer_mark, p.awaits_evidence = math.inf, math.inf, False


@inlined
def first_target(work: Workspace) -> float:
    may_separate = may_lack_minimiser(work.model.shape.loss) and work.plan.unconfined > 0
    return larger(work.settings.tol, FADED if may_separate else 0.0)


@inlined
def has_ended(work: Workspace) -> bool:
    status, has_point = progress(work.run).status, points(work.run).best_optimality < math.inf
    is_open = status in (CONVERGED, ROUNDING, MAX_ITER) or (status == NOT_FINITE and has_point)
    return status != RUNNING and (work.proof.final or not is_open)


@inlined
def is_overdue(work: Workspace) -> bool:
    """A value that sinks for ever shows no stall, nor does a run among ever new faces."""
    may_drag_on = may_lack_minimiser(work.model.shape.loss) or is_constrained(work)
    return progress(work.run).nfev >= work.proof.due_at and may_drag_on and not work.is_subproblem


@inlined
def postpone_check(work: Workspace) -> None:
    work.proof.due_at = 2 * progress(work.run).nfev + _LEAST_WAIT


@inlined
def has_stalled(run: Run) -> bool:
    """Steps along a direction that only rounding drives may also overflow."""
    return progress(run).status in (ROUNDING, NOT_FINITE) or points(run).best_optimality == 0.0


@inlined
def is_out_of_iterations(run: Run) -> bool:
    return progress(run).nit >= progress(run).max_iter


@inlined
def is_over(run: Run) -> bool:
    return has_stalled(run) or is_out_of_iterations(run)


@inlined
def finalise(work: Workspace, status: int) -> None:
    work.proof.final = True
    end_run(work.run, status)


@inlined
def give_up(gaps: Array) -> None:
    for k in range(len(gaps)):
        put(gaps, k, math.inf)


@kernel
def open_attempt(work: Workspace) -> None:
    """The arrays are in the scratch, and last for one check."""
    p, tables = work.proof, empty((3, problem_count(work.model.shape)), work.scratch)
    p.gaps, p.allowed, p.promised = tables[0], tables[1], tables[2]
    p.step, p.factor, p.gap = empty(work.run.x.size, work.scratch), work.plain, math.inf
    p.is_proof = p.is_infeasible = p.is_weak = p.is_null_step = False
    give_up(p.gaps)
