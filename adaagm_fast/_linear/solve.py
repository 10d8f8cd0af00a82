"""One solve, from its first point to its proof."""

from __future__ import annotations

import math

from adaagm_fast._certificate.evidence import mark_value
from adaagm_fast._certificate.proof import (
    ASKING,
    FADED,
    finalise,
    has_ended,
    is_overdue,
    postpone_check,
)
from adaagm_fast._certificate.termination import check, check_subproblem
from adaagm_fast._compile.clock import is_late, seconds
from adaagm_fast._compile.jit import glue, kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.regions import mark_of, release
from adaagm_fast._compile.views import replaced
from adaagm_fast._linear.huber_threshold import is_moving, move_threshold, retreats
from adaagm_fast._linear.recession import enter_cone, leave_cone
from adaagm_fast._linear.reduction import enters_row_space, leave_row_space, wants_reduction
from adaagm_fast._linear.reference_scale import excuse_overflow, renews_reference_scale
from adaagm_fast._linear.start import forget_subproblems
from adaagm_fast._linear.watching import show
from adaagm_fast._linear.working_set import enters_set, is_last_set, leave_set, may_use_set
from adaagm_fast._method.epochs import interrupt, move
from adaagm_fast._method.faces import stay_on_face
from adaagm_fast._method.state import epoch, points, progress
from adaagm_fast._method.status import CONVERGED, MAX_ITER, MAX_TIME, ROUNDING, RUNNING
from adaagm_fast._method.stopping import end_run
from adaagm_fast._metrics.inverse import apply_metric
from adaagm_fast._metrics.plan import KEEP, is_used_up, wanted_metric
from adaagm_fast._metrics.rebuild import drop_factor, rebuild, takes_proximal_newton_step
from adaagm_fast._model.evaluation import measure_newest, take_in
from adaagm_fast._model.metric import FACE
from adaagm_fast._model.workspace import Workspace, face_of, is_constrained

_MOST_IDLE = 1000  # pieces of work without an iteration: no solve may go round in circles for ever


@inlined
def _step(work: Workspace) -> None:
    """One evaluation: of the method's next iterate, or of the point where it starts again."""
    run, face = work.run, face_of(work)
    move(run, apply_metric, work)
    if len(face):
        stay_on_face(run, work.norm, face)
    measure_newest(work, points(run).old_slot)
    take_in(work, work.model.totals)
    work.plan.was_shortened |= epoch(run).backtracks > 1


@inlined
def _changes_course(work: Workspace) -> bool:
    """Between epochs: do one thing in place of the next, if that is better."""
    mark_value(work)
    if is_overdue(work):
        postpone_check(work)
        end_run(work.run, CONVERGED)  # which only asks for a check
    elif work.proof.is_borrowed:
        return False
    elif may_use_set(work) and enters_set(work):
        solve(work.sets.subproblem)
        leave_set(work)
    elif wants_reduction(work) and enters_row_space(work):
        solve(work.sets.subproblem)
        leave_row_space(work)
    else:
        is_settled = epoch(work.run).backtracks == 0
        if work.plan.kind == FACE and is_settled and is_used_up(work):
            drop_factor(work)
        kind = wanted_metric(work)
        if kind == KEEP:
            return work.plan.kind == FACE and is_settled and takes_proximal_newton_step(work)
        if not (len(work.thresholds.each) and retreats(work)):
            rebuild(work, kind)
        elif is_constrained(work):
            forget_subproblems(work)
    return True


@glue
def _set_tol(work: Workspace, tol: float) -> None:
    work.settings = replaced(work.settings, tol=tol)


@glue
def _ask_cone(work: Workspace) -> None:
    target, tol = progress(work.run).target, work.settings.tol
    _set_tol(work, FADED)
    kept = enter_cone(work)
    solve(work)
    _set_tol(work, tol)
    leave_cone(work, kept, target)


@inlined
def _conclude(work: Workspace) -> None:
    """The run has stopped. Move its threshold or its reference scale, or else check it."""
    s, may_go_on = progress(work.run), progress(work.run).status != MAX_ITER
    excuse_overflow(work)
    if work.is_subproblem:
        return check_subproblem(work, is_constrained(work) and is_last_set(work))
    if may_go_on and is_moving(work):
        move_threshold(work)
    elif not (may_go_on and renews_reference_scale(work)):
        check(work)
        if work.proof.existence == ASKING:
            return _ask_cone(work)
        work.thresholds.settled &= s.status != RUNNING  # what it finds may change the residuals
        if s.status == CONVERGED and work.proof.final and is_moving(work):
            end_run(work.run, MAX_ITER)
        return None
    if epoch(work.run).waiting and is_constrained(work):
        work.proof.is_borrowed = False
        forget_subproblems(work)
    return None


@kernel
def advance(work: Workspace) -> None:
    """The next piece of work."""
    mark = mark_of(work.scratch)
    if progress(work.run).status != RUNNING:
        _conclude(work)
    elif not (epoch(work.run).restarting and _changes_course(work)):
        _step(work)
    release(work.scratch, mark)


@kernel
def solve(work: Workspace) -> None:
    """Go on until the run has ended for good."""
    run, late, idle = work.run, False, 0
    while True:
        if work.watcher and (has_ended(work) or seconds() >= work.show_at):
            show(work)
        if has_ended(work):
            break
        if not late and is_late(work.clock):
            interrupt(run, work.norm)
            late = True
        nit = progress(run).nit
        advance(work)
        idle = idle + 1 if progress(run).nit == nit else 0
        if idle > _MOST_IDLE:
            work.proof.gap = math.inf
            finalise(work, ROUNDING)
    if late and progress(run).status == MAX_ITER and not work.is_subproblem:
        end_run(run, MAX_TIME)
