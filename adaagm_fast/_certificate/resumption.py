"""The ways in which a run goes on when it has been checked too soon."""

from __future__ import annotations

import math

from adaagm_fast._certificate.accuracy import part_moving, relative_decrement
from adaagm_fast._certificate.dependence import Movers
from adaagm_fast._certificate.dual_point import factor_movers
from adaagm_fast._certificate.strategies import ALL_ROWS, columns_for
from adaagm_fast._compile.allocation import empty, integer_zeros
from adaagm_fast._compile.jit import glue, kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.vectors import larger, smaller
from adaagm_fast._losses.interface import NEAR, SHARP
from adaagm_fast._losses.registry import couples_outputs, is_quadratic, may_lack_minimiser
from adaagm_fast._method.epochs import drop_pairs, end_epoch, note_new_factor, resume
from adaagm_fast._method.state import EPOCH_STEPS, points, progress, secants
from adaagm_fast._method.stopping import end_run, reopen, set_target
from adaagm_fast._metrics.gram_matrix import Recipe, price_of
from adaagm_fast._metrics.plan import may_change_metric, note_build, start_resolving
from adaagm_fast._metrics.rebuild import rebuild, use_factor
from adaagm_fast._model.line_search import moves_towards
from adaagm_fast._model.metric import DIAGONAL, FACTOR
from adaagm_fast._model.model import Shape, remove_class_means
from adaagm_fast._model.workspace import Workspace, face_of, is_constrained
from adaagm_fast._penalties.penalty import changes_face, next_edge, step_to_edge

_LEAST_TIGHTENING, _MOST_TIGHTENING = 0.5, 0.01  # of the target
_MAX_POLISHES = 3
_BY_CHANCE = 1e-3  # of very many coefficients, some are too near zero to settle
_LENGTHS = 5  # extrapolated steps are 16, 8, 4, 2 and 1 Newton steps in turn, which also bisects
_FLAT = 1e-10  # of the value: a Newton step that promises less moves only rows that have faded
_MAY_RISE = 4.0**_LENGTHS * _FLAT  # of the value: what a move that changes no row's loss may cost
_FADED_TARGET = 1e-9  # keeps the other rows so settled that the next such step hardly moves them
_TOGETHER = 1.0 + 1e-15  # edges this close to the first are reached with it


@kernel
def tighten(work: Workspace, too_large: float) -> None:
    """Go on, to shrink something that goes as the optimality squared by this factor."""
    run, factor = work.run, larger(_LEAST_TIGHTENING / math.sqrt(too_large), _MOST_TIGHTENING)
    reached = smaller(progress(run).target, points(run).best_optimality)
    resume(run, work.norm, smaller(factor, _LEAST_TIGHTENING) * reached)


@kernel
def tighten_gap(work: Workspace, too_large: float) -> None:
    """Held coefficients' terms of the gap go only as the optimality. A path remembers that."""
    if not is_constrained(work):
        return tighten(work, too_large)
    factor = larger(0.8 * _LEAST_TIGHTENING / too_large, 0.1 * _MOST_TIGHTENING)
    target = factor * points(work.run).best_optimality
    work.proof.target = smaller(work.proof.target, target)
    return resume(work.run, work.norm, target)


@inlined
def refines(work: Workspace) -> bool:
    """Go on, if the newest factor shows that the coefficients are not yet within tol."""
    run, p, tol = work.run, work.proof, work.settings.tol
    if work.plan.kind == DIAGONAL or points(run).best_optimality > tol:
        return False
    may_polish = work.plan.quadratic and work.gram.all_rows and secants(run).memory > 0
    if may_polish and p.polishes < _MAX_POLISHES and part_moving(work, p.step, tol) > _BY_CHANCE:
        # One more Newton step refines the last one's rounding error.
        p.polishes += 1
        drop_pairs(run)
        reopen(run, progress(run).target)
        return True
    decrement = relative_decrement(work, p.step)
    if decrement > tol * tol:
        tighten(work, decrement / (tol * tol))
    return decrement > tol * tol


@inlined
def may_extrapolate(work: Workspace) -> bool:
    """Whether the step moves only faded rows, whose gains the iteration cannot see.

    One huge entry needs this: its row's margin rises by 1 in a Newton step, and until it is in
    the hundreds it hides the column from the other rows.
    """
    p, run = work.proof, work.run
    is_able = may_lack_minimiser(work.model.shape.loss) and may_change_metric(run)
    is_able &= p.is_infeasible
    return is_able and 2.0 * p.promised[0] <= _FLAT * abs(points(run).best_value)


@kernel
def _propose_step(work: Workspace, longest: float, end: Array) -> bool:
    """Along each problem's step, up to the first edge. Returns whether a face changes."""
    face, x, steps, is_another = face_of(work), work.run.best_x, work.proof.step, False
    span = x.size // len(work.proof.gaps)
    for origin in range(0, x.size, span):
        length, reaches = longest, end
        for j in range(origin, origin + span):
            room = x[j] - next_edge(face, j, x[j], -steps[j])
            reaches[j] = room / steps[j] if steps[j] else 0.0
            length = reaches[j] if 0.0 < reaches[j] < length else length
        for j in range(origin, origin + span):
            is_reached = 0.0 < reaches[j] <= _TOGETHER * length
            edge = next_edge(face, j, x[j], -steps[j])
            end[j] = edge if is_reached else step_to_edge(face, j, x[j], -length * steps[j])
            is_another |= changes_face(face, j, x[j], end[j])
    if couples_outputs(work.model.shape.loss) and not is_constrained(work):
        remove_class_means(end, work.model.shape.outputs)
    return is_another


@glue
def takes_idle_step(work: Workspace) -> bool:
    """One that hardly changes the losses: a null-space step, or else an extrapolated one."""
    run, p, end = work.run, work.proof, empty(work.run.x.size, work.scratch)
    status, target = progress(run).status, progress(run).target
    _propose_step(work, 1.0 if p.is_null_step else 2.0 ** (_LENGTHS - 1 - p.rounds % _LENGTHS), end)
    end_epoch(run)
    reopen(run, target if p.is_null_step else smaller(target, _FADED_TARGET))
    if moves_towards(work, end, _MAY_RISE):
        return True
    set_target(run, target)
    end_run(run, status)
    return False


@inlined
def _has_dual_curvature(shape: Shape) -> bool:
    """The dual weights are no Hessian for a loss with linear stretches."""
    return is_quadratic(shape.loss) or couples_outputs(shape.loss)


@glue
def adopt_factor(work: Workspace) -> None:
    """Make the proof's factor the metric, or one like it, for the rest of a smooth solve."""
    shape, trial, p = work.model.shape, work.proof.factor, work.proof
    drop_pairs(work.run)
    start_resolving(work, price_of(work, trial.gram.index_map, couples_outputs(shape.loss)))
    p.polishes, work.index_map = 0, integer_zeros(shape.columns + 1, work.memory)
    for j in range(shape.columns + 1):
        work.index_map[j] = trial.gram.index_map[j]
    if not _has_dual_curvature(shape):
        return rebuild(work, FACTOR)
    if trial.gram is work.trial_gram:
        work.gram, work.trial_gram = work.trial_gram, work.gram
    work.factor, work.trial = trial, work.factor
    note_build(work, FACTOR)
    return use_factor(work, 0 if work.plan.quadratic else EPOCH_STEPS - 1)


@glue
def borrow_factor(work: Workspace) -> None:
    """On faces it holds only until an edge is met: step there, or else use it for two epochs."""
    run, p, shape = work.run, work.proof, work.model.shape
    end = empty(work.run.x.size, work.scratch)
    if not _has_dual_curvature(shape):
        index_map, slot = columns_for(work, ALL_ROWS), points(run).best_slot
        for j in range(index_map.size):
            index_map[j] = p.factor.gram.index_map[j]
        purpose = SHARP if p.rounds % 2 else NEAR
        recipe = Recipe(index_map, slot, purpose, False, float(shape.rows), False, False)
        factor_movers(work, recipe, Movers(p.moves, end, end), False)
    reopen(run, 0.0)
    p.due_at = progress(run).nfev + 2 * EPOCH_STEPS
    if p.factor.kind == DIAGONAL:
        return
    is_metric = not _propose_step(work, 1.0, end) and p.factor.diagonal.size == end.size
    drop_pairs(run)
    note_new_factor(run, 0, work.plan.quadratic)
    if not is_metric:  # a working set may come next, which is solved to the target without a check
        set_target(run, _MOST_TIGHTENING * points(run).best_optimality)
    if p.rounds > 2 or not is_metric:  # twice, epochs alone have not been enough
        moves_towards(work, end, 0.0)
    if is_metric:
        work.metric, p.is_borrowed = p.factor, True
