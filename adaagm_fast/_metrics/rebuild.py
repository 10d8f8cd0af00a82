"""Building the metric that the plan asks for, at the best point so far."""

from __future__ import annotations

import math

from adaagm_fast._compile.allocation import empty, zeros
from adaagm_fast._compile.jit import glue, kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import WIDTH, load, store, where
from adaagm_fast._compile.structs import Vector
from adaagm_fast._compile.vectors import copy
from adaagm_fast._losses.interface import ALL_OUTPUTS, FAR, Point
from adaagm_fast._losses.registry import couples_outputs, has_log_link, is_regression
from adaagm_fast._method.epochs import note_new_diagonal, note_new_factor
from adaagm_fast._method.faces import has_room
from adaagm_fast._method.state import EPOCH_STEPS, points, progress
from adaagm_fast._metrics.cholesky import damped_factor
from adaagm_fast._metrics.dense_block import builds_dense_block
from adaagm_fast._metrics.diagonal import renew_diagonal, set_plain_metric
from adaagm_fast._metrics.face_model import build_face_model, is_metric, propose
from adaagm_fast._metrics.gram_matrix import Recipe, add_up, every_column
from adaagm_fast._metrics.offers import find_index_map
from adaagm_fast._metrics.plan import (
    ANALYSIS,
    has_exact_gram,
    is_drifting,
    keeps_gram,
    note_build,
    note_drift,
)
from adaagm_fast._metrics.ranking import number_best, score_columns
from adaagm_fast._metrics.row_space import add_up_rows, factor_rows, rescales_rows
from adaagm_fast._metrics.sparse_factor import damped_sparse_factor
from adaagm_fast._metrics.sparsity import analyse
from adaagm_fast._metrics.weak_directions import exact_factor
from adaagm_fast._model.evaluation import expand_at_best
from adaagm_fast._model.line_search import moves_towards
from adaagm_fast._model.metric import (
    BLOCK,
    DIAGONAL,
    FACE,
    FACTOR,
    FLAWLESS,
    GRAM_ROUNDING,
    ROW_SPACE,
    clear_metric,
)
from adaagm_fast._model.model import problem_count
from adaagm_fast._model.workspace import Workspace, face_of, is_constrained

_MARGIN = 0.01  # the part of tol that a Gram matrix's rounding may take of the coefficients


@kernel
def _free_unknowns(work: Workspace) -> Vector:
    """Those of the run's face. Outputs that share a factor share their free unknowns too."""
    face = face_of(work)
    free = zeros(work.diagonal.scale.size if len(face) else 0, work.scratch)
    for j in range(0, face.shape[1] if len(face) else 0, WIDTH):
        store(free, j % free.size, where(has_room(face, j), 1.0, load(free, j % free.size)))
    return free


@kernel
def choose_evaluator(work: Workspace) -> None:
    """A quadratic's whole Gram matrix stands in for passes, unless a factor shows it too rough."""
    shape, factor, e = work.model.shape, work.factor, work.expansion
    is_whole = has_exact_gram(work) and work.gram.products.shape[1] == shape.columns + 1
    allowed = _MARGIN * work.settings.tol * factor.least_eigenvalue
    is_fine = factor.kind == FACE or (factor.flaw == FLAWLESS and allowed >= GRAM_ROUNDING)
    is_cheaper = shape.columns * shape.columns <= 2 * shape.entries
    e.is_used = is_whole and is_cheaper and is_fine and not work.plan.resolving
    expand_at_best(work)


@kernel
def use_factor(work: Workspace, kept: int) -> None:
    """Make the newest factor the epochs' metric, with the newest `kept` secant pairs."""
    kind, quadratic = work.factor.kind, work.plan.quadratic
    calibrated = kind == ROW_SPACE or (quadratic and (kind == FACTOR or work.gram.all_rows))
    work.metric = work.factor
    note_new_factor(work.run, kept, calibrated and not couples_outputs(work.model.shape.loss))
    choose_evaluator(work)


@kernel
def drop_factor(work: Workspace) -> None:
    work.metric, work.plan.kind, work.expansion.is_used = work.plain, DIAGONAL, False
    note_new_diagonal(work.run)


@kernel
def _factor_gram(work: Workspace, kind: int, point: Point) -> None:
    gram, metric = work.gram, work.factor
    clear_metric(metric, gram, work.diagonal)
    if kind == FACE:
        build_face_model(work, metric)
    elif kind == ROW_SPACE:
        factor_rows(work, point, metric)
    elif work.plan.resolving:
        exact_factor(work, gram, _free_unknowns(work), metric)
    elif gram.pattern.size:
        damped_sparse_factor(work, _free_unknowns(work), metric)
    else:
        damped_factor(work, _free_unknowns(work), metric)


@inlined
def _sums_gram(work: Workspace, kind: int, point: Point) -> bool:
    p, shape = work.plan, work.model.shape
    if kind == ROW_SPACE:
        return add_up_rows(work, _free_unknowns(work), p.minimum_norm, work.gram)
    coupled = couples_outputs(shape.loss) and (p.resolving or kind == FACE)
    index_map = every_column(work) if coupled or kind == FACE else work.index_map
    if kind == FACE and p.face.columns < shape.columns:
        scores = empty(shape.size, work.scratch)
        score_columns(work, False, scores)
        number_best(scores, p.face.columns, index_map)
    rows = p.face.rows if kind == FACE else p.general.rows
    recipe = Recipe(index_map, point.slot, point.purpose, coupled, rows, True, kind == FACE)
    return add_up(work, recipe, work.gram)


@kernel
def _renew_diagonal(work: Workspace, point: Point) -> None:
    p, scale = work.plan, work.diagonal.scale[0]
    old = empty(scale.size if p.lifetime < math.inf else 0, work.scratch)
    copy(scale, old)
    renew_diagonal(work, point)
    if old.size:
        note_drift(p, work.model.shape.columns, old, scale)
    if not p.minimum_norm:
        set_plain_metric(work)


@glue
def _rebuild_diagonal(work: Workspace, point: Point) -> None:
    p, shape = work.plan, work.model.shape
    may_correlate = p.renewed_at == p.built_at or work.metric.kind == BLOCK
    may_correlate &= has_log_link(shape.loss) and shape.sparse and p.data_share == 1.0
    _renew_diagonal(work, point)
    note_build(work, DIAGONAL)
    drop_factor(work)
    if is_drifting(p):
        note_new_factor(work.run, EPOCH_STEPS, False)  # older pairs are from another curvature
    if may_correlate and builds_dense_block(work, point, work.gram, work.factor):
        work.metric = work.factor  # to the plan it is still a diagonal


@inlined
def _point_for(work: Workspace, kind: int) -> Point:
    """A regression's first residuals are mostly signal, and say little of which rows are outliers.

    Under a log link, Newton's first step overshoots by far, and so does any in a diagonal.
    """
    loss, is_first = work.model.shape.loss, progress(work.run).nit == 0
    is_far = is_first and is_regression(loss)
    is_far |= has_log_link(loss) and (is_first or kind == DIAGONAL)
    return Point(points(work.run).best_slot, FAR if is_far else work.plan.purpose, ALL_OUTPUTS)


@kernel
def rebuild(work: Workspace, kind: int) -> None:
    """Unless the deadline passes first. If a block to eliminate is yet to be sought, only that."""
    p, point = work.plan, _point_for(work, kind)
    if kind == ANALYSIS:
        return analyse(work, p.worth)
    if kind == DIAGONAL:
        return _rebuild_diagonal(work, point)
    if kind == FACTOR and work.index_map.size == 0:
        changes_price = p.unsplit
        find_index_map(work)
        if changes_price:
            return None
    if kind == ROW_SPACE and not p.quadratic:
        _renew_diagonal(work, point)
    was_built, was_deficient = p.kind != DIAGONAL, p.is_rank_deficient
    clear_metric(work.factor, work.gram, work.diagonal)
    if keeps_gram(work, kind) or _sums_gram(work, kind, point):
        _factor_gram(work, kind, point)
    if work.factor.kind == DIAGONAL:
        if was_deficient == p.is_rank_deficient:  # or else a more cautious one is next
            p.general.fixed, p.gave_up = math.inf, True
        return drop_factor(work)
    note_build(work, kind)
    # An epoch's later steps are short, so their pairs are as fresh as the factor.
    keeps_pairs = was_built if kind == FACE else kind == FACTOR and not p.quadratic
    return use_factor(work, EPOCH_STEPS - 1 if keeps_pairs else 0)


@kernel
def refactor(work: Workspace) -> None:
    """The newest factor, for a new penalty."""
    kind = work.plan.kind
    if work.gram.of_rows:
        work.gram.of_rows = work.gram.all_rows = not is_constrained(work) and rescales_rows(work)
    if kind == ROW_SPACE and not (work.gram.of_rows and work.plan.quadratic):
        return rebuild(work, kind)
    if kind != DIAGONAL:
        _factor_gram(work, kind, _point_for(work, kind))
    if kind == DIAGONAL or work.factor.kind == DIAGONAL:
        return drop_factor(work)
    return use_factor(work, 0)


@kernel
def takes_proximal_newton_step(work: Workspace) -> bool:
    """Go to the face that the face model proposes; or, if that is the run's, make it the metric."""
    p, run, end, is_another = work.plan, work.run, empty(work.run.x.size, work.scratch), False
    copy(run.best_x, end)
    for problem in range(problem_count(work.model.shape)):
        is_another |= propose(work, problem, end)
    # An epoch that was shortened has met a wall, which only a line search gets near.
    is_needed, p.was_shortened = is_another or p.was_shortened or not is_metric(work), False
    work.metric = work.factor
    if is_needed:
        note_new_factor(run, 0, work.expansion.is_used)
        if moves_towards(work, end, 0.0):
            return True
        work.metric = work.plain
        note_new_diagonal(run)
    return False
