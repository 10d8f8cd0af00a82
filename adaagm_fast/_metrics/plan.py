"""Which metric to build, and when a new one is worth its cost."""

from __future__ import annotations

import math

from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import WIDTH, Array, load, splat, total, where
from adaagm_fast._compile.vectors import larger, smaller
from adaagm_fast._losses.interface import NEAR, SHARP
from adaagm_fast._losses.registry import (
    couples_outputs,
    has_log_link,
    is_non_negative,
    is_quadratic,
)
from adaagm_fast._method.faces import has_room
from adaagm_fast._method.state import (
    EPOCH_STEPS,
    MAX_PAIRS,
    Progress,
    Run,
    epoch,
    iteration,
    points,
    progress,
)
from adaagm_fast._metrics.costs import NEGLIGIBLE, SPARSE_ENTRY, Price, pass_cost
from adaagm_fast._metrics.diagonal import data_share
from adaagm_fast._metrics.gram_matrix import factor_price
from adaagm_fast._metrics.offers import (
    EXACT_PASSES,
    PATH_SAMPLE,
    best_offer,
    cost_of,
    is_cheap,
    make_general_offer,
    set_offer,
    uses,
)
from adaagm_fast._metrics.ranking import violation_outside
from adaagm_fast._model.metric import DAMPED, DIAGONAL, FACE, FACTOR, ROW_SPACE
from adaagm_fast._model.model import Shape
from adaagm_fast._model.workspace import (
    NULL_VALUE,
    REFERENCE,
    Plan,
    Workspace,
    face_of,
    is_constrained,
)
from adaagm_fast._penalties.penalty import hessian_diagonal, is_confined, is_separable

_VECTOR_ENTRY, _PAIR_ENTRY = 4.0, 1.2  # nanoseconds in a step, and more for each secant pair
_LEAST_FACE_PAIRS = 5  # clipped steps leave poor pairs, so more are kept
_WEAK_PASSES = 30.0  # a guess at what measuring a factor's weak directions takes
_QUIET_SAMPLE = 200  # rows for each column, with which a sample errs by only about a tenth
_FEW_PASSES = 4.0  # a metric may cost this many times the work done, so at first this many passes
_STEPS_AFTER = 6.0  # steps still needed with a good metric
_PATIENCE = 3 * EPOCH_STEPS  # steps in which the diagonal settles a well conditioned problem
_GRADED_STEPS = 2000  # after which the columns' sizes differ too much to seek the minimum norm
_SLOWING = 3.0  # with correlated columns the early rate flatters the diagonal by about this much
_LEAST_RATE = 0.1  # of the whole run's: one epoch without a new low is no stall
_SHORT_STEP = 0.2  # in a metric that fits, the paper's steps are about a third
_ANALYSES = 4.0  # counting a sparse factor may waste one part in so many of the work ahead
_DRIFT = 2.0  # between the entries of two diagonals. Down an exponential, an epoch makes it e
_USED_UP = 0.95  # of the optimality: when so much lies outside its columns, a face model is dropped
_CLEAR_GAIN, _MOST_IDLE = 0.2, 10  # in the optimality, within so many face models

KEEP, ANALYSIS = -1, -2


@kernel
def secant_pairs(shape: Shape, is_smooth: bool) -> int:
    """As many as cost half a pass."""
    unknowns = shape.size * shape.outputs
    affordable = (0.5 * pass_cost(shape) + NEGLIGIBLE / 100) / (_PAIR_ENTRY * unknowns)
    if is_smooth and is_quadratic(shape.loss) and affordable < 4 * MAX_PAIRS:
        return 1  # with exact arithmetic, more would change nothing
    least = EPOCH_STEPS if is_smooth else _LEAST_FACE_PAIRS
    return int(smaller(larger(affordable, least), MAX_PAIRS))


@kernel
def note_penalty(work: Workspace) -> None:
    """Once the null model's diagonal has it."""
    p, model, count = work.plan, work.model, 0
    by_kink = is_non_negative(model.shape.loss)
    for j in range(model.shape.columns):
        count += not is_confined(model.penalty, j, by_kink)
    p.unconfined, p.data_share = count, data_share(model, work.null.diagonal.scale)
    work.has_leverage = False


@kernel
def draw_up(work: Workspace, solves: int) -> None:
    """Fill a blank plan, once the null model's diagonal, values and references are known."""
    p, shape = work.plan, work.model.shape
    note_penalty(work)
    p.quadratic, p.solves, p.pass_cost = is_quadratic(shape.loss), solves, pass_cost(shape)
    is_wide = shape.rows < shape.columns and not is_constrained(work)
    is_coupled = not is_separable(work.model.penalty)
    p.minimum_norm = p.quadratic and is_wide and p.unconfined == shape.columns and not is_coupled
    vector_cost = _VECTOR_ENTRY + _PAIR_ENTRY * secant_pairs(shape, not is_constrained(work))
    own_cost = shape.size * vector_cost + SPARSE_ENTRY * work.model.penalty.tikhonov.size
    p.step_cost = p.pass_cost + shape.outputs * own_cost
    # Independent columns could not together explain more than all there is.
    unexplained = 0.0
    for k in range(0 if work.is_subproblem and is_constrained(work) else shape.outputs):
        unexplained += work.outputs[NULL_VALUE, k] - 0.5 * work.outputs[REFERENCE, k] ** 2
    p.correlated, p.purpose = unexplained < 0.0 or is_coupled, NEAR
    p.lifetime = EPOCH_STEPS if has_log_link(shape.loss) and shape.sums_rows else math.inf
    make_general_offer(work, hessian_diagonal(work.model.penalty)[0] > 0.0)


@inlined
def _mark_progress(p: Plan, s: Progress) -> None:
    p.built_at = p.renewed_at = s.nfev
    p.older_count = p.newer_count = s.nfev
    p.older_optimality = p.newer_optimality = s.lowest_optimality


@inlined
def note_return(work: Workspace) -> None:
    """From a subproblem, whose evaluations say nothing of this one's metric."""
    p, s = work.plan, progress(work.run)
    p.first_nit, p.first_nfev = s.nit, s.nfev - 1
    _mark_progress(p, s)


@kernel
def note_start(work: Workspace) -> None:
    """The run has observed its first point in this workspace, or on a new problem."""
    p = work.plan
    p.spent, p.milestone, p.idle_builds, p.purpose = p.step_cost, math.inf, 0, NEAR
    note_return(work)


@inlined
def note_next_solve(work: Workspace, solves: int) -> None:
    """Before the run is renewed. `solves` counts this one and those that may follow."""
    p = work.plan
    p.spent_before += (progress(work.run).nfev - p.built_at) * p.step_cost
    p.solves, p.reduced = solves, True


@inlined
def has_exact_gram(work: Workspace) -> bool:
    """A quadratic's Hessian never changes, so the metric's sums over all rows serve the proof."""
    p = work.plan
    return p.quadratic and p.kind in (FACTOR, FACE) and work.gram.all_rows


@inlined
def keeps_gram(work: Workspace, kind: int) -> bool:
    """Whether a new metric of this kind can be built from the Gram matrix of the last."""
    if kind == ROW_SPACE:  # its products hold the penalty and the face, but not the curvature
        is_same = work.plan.kind == DIAGONAL or not work.plan.quadratic
        return work.gram.of_rows and is_same and not is_constrained(work)
    return kind == FACTOR == work.plan.kind and has_exact_gram(work)


@inlined
def may_change_metric(run: Run) -> bool:
    return epoch(run).precondition and (epoch(run).restart or progress(run).nit == 0)


@kernel
def may_analyse(work: Workspace, most: float) -> bool:
    """Whether to count a sparse factor: if that costs `most`, and less than the other kind."""
    p = work.plan
    is_cheaper = p.analysis_cost < 0.5 * cost_of(p.general)
    return p.kind == DIAGONAL and is_cheaper and p.faces * p.analysis_cost <= most


@kernel
def start_resolving(work: Workspace, price: Price) -> None:
    """From here on every metric is an exact factor from all the rows, at this price."""
    p = work.plan
    p.resolving, p.unsplit = True, False
    dearer = Price(price.fixed + _WEAK_PASSES * p.pass_cost, price.row)
    set_offer(p.general, FACTOR, dearer, work.model.shape.rows)


@inlined
def is_drifting(p: Plan) -> bool:
    return p.lifetime <= EPOCH_STEPS


@kernel
def note_drift(p: Plan, columns: int, old: Array, new: Array) -> None:
    """A new diagonal serves for one epoch if the `old` one was far off, and else twice as long."""
    least, most = math.inf, 0.0
    for j in range(columns):
        if old[j] > 0.0 and new[j] > 0.0:
            least, most = smaller(least, new[j] / old[j]), larger(most, new[j] / old[j])
    p.lifetime = EPOCH_STEPS if most > _DRIFT * least else 2.0 * p.lifetime


@kernel
def note_build(work: Workspace, kind: int) -> None:
    """Where face models bring little, the other view of the loss's linear stretches is tried.

    NEAR gives them some curvature, and SHARP hardly any.
    """
    p, s, optimality = work.plan, progress(work.run), points(work.run).best_optimality
    if kind == DIAGONAL and p.kind == DIAGONAL and has_log_link(work.model.shape.loss):
        p.renewed_at = s.nfev  # they count as one metric, whose rate one epoch would not show
        return
    if kind != DIAGONAL:
        p.spent += smaller(cost_of(p.face if kind == FACE else p.general), 1e18)
    p.kind, p.spent_before, p.idle_builds = kind, 0.0, p.idle_builds + (kind == FACE)
    if optimality < _CLEAR_GAIN * p.milestone or p.idle_builds > _MOST_IDLE:
        p.purpose = p.purpose if p.idle_builds <= _MOST_IDLE else NEAR + SHARP - p.purpose
        p.milestone, p.idle_builds = optimality, 0
    _mark_progress(p, s)


@kernel
def _cost_ahead(work: Workspace) -> float:
    """What reaching the target will cost at the recent rate. On faces a proof needs more."""
    p, s = work.plan, progress(work.run)
    target = smaller(s.target, work.settings.tol**2) if is_constrained(work) else s.target
    if s.nfev - p.newer_count >= larger(EPOCH_STEPS, (s.nfev - p.built_at) / 3):
        p.older_count, p.older_optimality = p.newer_count, p.newer_optimality
        p.newer_count, p.newer_optimality = s.nfev, s.lowest_optimality
    rate = math.log(p.older_optimality / s.lowest_optimality) / (s.nfev - p.older_count)
    rate = larger(rate, -_LEAST_RATE * math.log(s.lowest_optimality) / s.nfev)
    ahead = math.log(s.lowest_optimality / larger(target, 1e-15))
    return p.step_cost * ahead / larger(rate, 1e-6)


@inlined
def _after_diagonal(work: Workspace) -> int:
    p, run, shape, offer = work.plan, work.run, work.model.shape, best_offer(work)
    s, finds_face = progress(run), offer.kind == FACE
    steps, evaluations, since = s.nit - p.first_nit, s.nfev - p.first_nfev, s.nfev - p.renewed_at
    cost = cost_of(offer) * (1.0 if finds_face else p.faces)
    # A sample's own noise makes it a worse metric than the diagonal, unless columns correlate.
    p.correlated |= steps > 0 and not finds_face and iteration(run).step < _SHORT_STEP
    is_quiet = offer.rows >= smaller(shape.rows, _QUIET_SAMPLE * shape.columns)
    promising = p.correlated or is_quiet or finds_face
    passes = EXACT_PASSES if p.correlated or p.quadratic or finds_face else _FEW_PASSES
    is_trifle = is_cheap(p, cost - finds_face * NEGLIGIBLE, passes)
    if finds_face and (is_trifle or cost <= p.credit):
        return FACE
    if promising and is_trifle and steps <= EPOCH_STEPS:
        return offer.kind
    if steps == 0 and p.quadratic and may_analyse(work, _FEW_PASSES * uses(p) * p.step_cost):
        p.worth = EXACT_PASSES * uses(p) * p.step_cost  # as with many outputs, or many solves
        return FACTOR if p.unsplit else ANALYSIS
    if since < EPOCH_STEPS or epoch(run).backtracks:
        return KEEP
    if since >= p.lifetime and not is_trifle:  # a dear factor would be as short-lived
        return DIAGONAL
    ahead, patient, done = _cost_ahead(work), steps >= _PATIENCE, evaluations * p.step_cost
    p.worth = (_SLOWING if p.correlated or finds_face else 1.0) * ahead - _STEPS_AFTER * p.step_cost
    is_due = (EXACT_PASSES if p.correlated else _FEW_PASSES) * done >= cost
    if (promising or patient) and is_due and p.worth > cost:
        p.credit = 2.0 * cost
        return ANALYSIS if may_analyse(work, cost) and not p.unsplit else offer.kind
    if may_analyse(work, smaller(_FEW_PASSES * done, p.worth / _ANALYSES)):
        return FACTOR if p.unsplit else ANALYSIS
    stale = patient and not p.quadratic and shape.sums_rows and 2 * since >= evaluations
    return DIAGONAL if stale and ahead > _PATIENCE * p.step_cost else KEEP


@kernel
def fits_face(work: Workspace) -> bool:
    """Whether a general factor covers just the unknowns that are free."""
    metric, face, misfits = work.factor, face_of(work), splat(0.0)
    covered = metric.scale if metric.kind == ROW_SPACE else metric.diagonal
    for j in range(0, face.shape[1] if len(face) else 0, WIDTH):
        is_in = where(load(covered, j % covered.size) > 0.0, 1.0, 0.0)
        misfit = where(has_room(face, j), 1.0 - is_in, is_in)
        misfits += where(load(work.norm.weight, j) > 0.0, misfit, 0.0)
    return total(misfits) == 0.0


@inlined
def _after_factor(work: Workspace) -> int:
    p, run, shape, s = work.plan, work.run, work.model.shape, progress(work.run)
    since, is_exact = s.nfev - p.built_at, p.quadratic and work.gram.all_rows
    if since == 0 or epoch(run).backtracks or (is_exact and p.kind == FACE):
        return KEEP
    offer = best_offer(work)
    cost = offer.fixed if keeps_gram(work, offer.kind) else cost_of(offer)
    if offer.kind == FACE and (cost <= NEGLIGIBLE or not (p.kind == FACE or fits_face(work))):
        return FACE
    if since < EPOCH_STEPS and p.kind != FACE:
        return KEEP
    ahead, done = _cost_ahead(work), since * p.step_cost
    if not is_constrained(work) and _starts_resolving(work, ahead):
        return FACTOR
    if p.minimum_norm and p.kind == ROW_SPACE and since > _GRADED_STEPS:
        p.minimum_norm = False
        return ROW_SPACE
    if p.quadratic and (p.kind == FACE or fits_face(work)):
        cost = offer.fixed + shape.rows * offer.row
        if is_exact or done + p.spent_before < cost / 2 or ahead * uses(p) < cost:
            return KEEP
        offer.rows = shape.rows
        return offer.kind
    due = done + p.spent_before >= cost / 2 and (p.resolving or 8 * since >= s.nfev - p.first_nfev)
    ahead *= smaller(p.solves, PATH_SAMPLE / 2)
    return offer.kind if due and ahead > cost + EPOCH_STEPS * p.step_cost else KEEP


@kernel
def _starts_resolving(work: Workspace, ahead: float) -> bool:
    """A damped factor is blind to weak directions, and the classes' own to their coupling."""
    p, shape = work.plan, work.model.shape
    price = Price(p.general.fixed, p.general.row)
    is_blind = work.factor.flaw == DAMPED and work.gram.all_rows
    if couples_outputs(shape.loss):
        price = factor_price(shape, shape.columns + 1, 0, True)
        is_blind = not (p.resolving or p.unsplit)
    cost = price.fixed + shape.rows * price.row + _WEAK_PASSES * p.pass_cost
    is_due = is_blind and smaller(progress(work.run).nfev * p.step_cost, ahead) > cost
    if is_due:
        start_resolving(work, price)
    return is_due


@kernel
def is_used_up(work: Workspace) -> bool:
    """Whether the face model's columns have little left to gain."""
    positions, shape = work.face_model.positions, work.model.shape
    is_untried = progress(work.run).nfev == work.plan.built_at
    if is_untried or work.gram.index_map[shape.columns] == shape.columns:
        return False
    return violation_outside(work, positions) > _USED_UP * points(work.run).best_optimality


@inlined
def wanted_metric(work: Workspace) -> int:
    """The kind of metric to build before the next epoch, or KEEP.

    As in renting or buying: a metric is built once the work done is a fair part of its cost, if
    the work still expected is more than its cost. None is renewed while a first step is being
    shortened, which that would undo.
    """
    if not may_change_metric(work.run):
        return KEEP
    return _after_diagonal(work) if work.plan.kind == DIAGONAL else _after_factor(work)
