"""Going on from one penalty to the next, with what the earlier solves have found."""

from __future__ import annotations

import math

from adaagm_fast._compile.allocation import empty
from adaagm_fast._compile.jit import glue, kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.vectors import add_multiple, copy, fill, length
from adaagm_fast._compile.views import replaced
from adaagm_fast._kernels.passes import evaluate
from adaagm_fast._linear.huber_threshold import rescale_norm
from adaagm_fast._linear.null_model import UNDERFLOW, inspect, refer_to_null
from adaagm_fast._linear.start import load_penalty, observe_first, open_run
from adaagm_fast._losses.interface import NO_SLOT, VALUE
from adaagm_fast._method.state import points, progress
from adaagm_fast._method.status import CONVERGED
from adaagm_fast._method.stopping import count_evaluation
from adaagm_fast._metrics.diagonal import reset_diagonal
from adaagm_fast._metrics.plan import note_next_solve, note_penalty
from adaagm_fast._metrics.rebuild import refactor, use_factor
from adaagm_fast._model.evaluation import measure_newest, note_pass, recall_best, whole_value
from adaagm_fast._model.metric import DIAGONAL
from adaagm_fast._model.model import add_penalty
from adaagm_fast._model.problem import Request
from adaagm_fast._model.workspace import (
    SMOOTH_VALUE,
    Trail,
    Workspace,
    is_constrained,
    newest_gradient,
)
from adaagm_fast._penalties.interface import Penalty
from adaagm_fast._penalties.penalty import hessian_diagonal

_ORDER = 4  # solutions to extrapolate from: more would magnify their errors too much
_CANCELLED = 1e-3  # of a value: if a weaker penalty leaves less, the point is evaluated again
_LONGEST = 2.0  # an extrapolation, against the step before it


@inlined
def _log_size(diagonal: Array) -> float:
    total = 0.0
    for j in range(diagonal.size):
        total += diagonal[j]
    return math.log(total)


@kernel
def _extend(work: Workspace, diagonal: Array) -> None:
    """Add the best point, which is the solution for the penalty whose Hessian has this diagonal."""
    trail = work.trail
    if trail.log_sizes.size == 0:
        trail.points = empty((_ORDER, work.run.x.size), work.memory)
        trail.log_sizes = empty(_ORDER, work.memory)
        for i in range(_ORDER):
            trail.log_sizes[i] = math.nan
    for i in range(_ORDER - 1, 0, -1):
        trail.log_sizes[i] = trail.log_sizes[i - 1]
        copy(trail.points[i - 1], trail.points[i])
    trail.log_sizes[0] = _log_size(diagonal)
    copy(work.run.best_x, trail.points[0])


@kernel
def _extrapolate(trail: Trail, diagonal: Array, x: Array) -> bool:
    """Lagrange's polynomial through the solutions that lead steadily there, if there are two."""
    nodes, node, count = trail.log_sizes, _log_size(diagonal), 1
    step = node - nodes[0]
    while count < _ORDER and 0.0 < step / (nodes[count - 1] - nodes[count]) <= _LONGEST:
        step, count = nodes[count - 1] - nodes[count], count + 1
    fill(x, 0.0)
    for i in range(count):
        weight = 1.0
        for j in range(count):
            weight *= 1.0 if j == i else (node - nodes[j]) / (nodes[i] - nodes[j])
        add_multiple(x, weight, trail.points[i], x)
    return count > 1


@glue
def _starts_ahead(work: Workspace, slot: int) -> bool:
    """Where the trail points, if that is lower than the newest point, whose totals are at hand."""
    run, model = work.run, work.model
    x, gradient = empty(run.x.size, work.scratch), empty(run.x.size, work.scratch)
    if not _extrapolate(work.trail, hessian_diagonal(model.penalty), x):
        return False
    totals = empty(model.totals.shape, work.scratch)
    new = NO_SLOT if work.plan.quadratic else 1 - slot
    evaluate(model.data, x, NO_SLOT, new, (gradient, totals))
    add_penalty(model.penalty, model.shape, x, x, (gradient, totals))
    if not whole_value(work, x, totals) < whole_value(work, run.x, model.totals):
        count_evaluation(run)
        return False
    copy(x, run.x)
    copy(gradient, run.gradient)
    note_pass(work)
    observe_first(work, 1 - slot, totals)
    return True


@inlined
def _load_change(work: Workspace, penalty: Penalty, request: Request, i: int) -> Penalty:
    """Load that solve's penalty. Returns its smooth part less the last one's."""
    l2, strength = empty(penalty.l2.size, work.scratch), empty(penalty.strength.size, work.scratch)
    copy(penalty.l2, l2)
    copy(penalty.strength, strength)
    load_penalty(work, request, i)
    add_multiple(penalty.l2, -1.0, l2, l2)
    add_multiple(penalty.strength, -1.0, strength, strength)
    return replaced(penalty, l2=l2, strength=strength)


@kernel
def _takes_change(work: Workspace, change: Penalty) -> bool:
    """Bring the norm, the diagonal and the newest point up to date. False if it is too small."""
    model, x = work.model, work.run.x
    if inspect(work)[0] >= UNDERFLOW:
        return False
    refer_to_null(work)
    if len(work.thresholds.each):
        rescale_norm(work, model.parameter, work.null)
    note_penalty(work)
    reset_diagonal(work)
    add_penalty(change, model.shape, x, x, (newest_gradient(work), model.totals))
    has_cancelled = False
    for k in range(model.shape.outputs):
        has_cancelled |= abs(model.totals[k, VALUE]) < _CANCELLED * work.outputs[SMOOTH_VALUE, k]
    if has_cancelled:
        measure_newest(work, NO_SLOT)
    work.sets.columns = work.sets.columns[:0]
    return True


@kernel
def follows(work: Workspace, request: Request, i: int) -> bool:
    """Begin solve number i where the last one ended, in no pass, or where the trail points.

    False if it must begin afresh. Without a penalty the minimiser may not be unique, and must not
    depend on the start.
    """
    run, p, slot, penalty = work.run, work.plan, points(work.run).best_slot, work.model.penalty
    if progress(run).status != CONVERGED or p.minimum_norm:
        return False
    diagonal, is_smooth = hessian_diagonal(penalty), not is_constrained(work)
    is_ahead = is_smooth and not (p.quadratic and p.kind != DIAGONAL and work.gram.all_rows)
    if is_ahead:
        _extend(work, diagonal)
    change = _load_change(work, penalty, request, i)
    recall_best(work)
    is_changed = length(change.l2) > 0.0 or length(change.strength) > 0.0
    if (is_smooth and length(diagonal) == 0.0) or (is_changed and not _takes_change(work, change)):
        return False
    note_next_solve(work, p.solves - 1)
    open_run(work)
    work.sets.stays_whole = work.thresholds.settled = False
    work.thresholds.rounds = work.thresholds.began = 0
    if not (is_ahead and _starts_ahead(work, slot)):
        observe_first(work, slot, work.model.totals)
    if is_changed:
        refactor(work)
    elif p.kind != DIAGONAL:
        use_factor(work, 0)
    return True
