"""Which metric to build, and when a new one is worth its cost."""

from __future__ import annotations

import math

from adaagm_fast._compile.allocation import zero_records
from adaagm_fast._compile.jit import kernel, portable
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.records import fields, layout
from adaagm_fast._compile.simd import Array, padded
from adaagm_fast._compile.vectors import larger, smaller
from adaagm_fast._kernels.curvature import distinct_curvatures
from adaagm_fast._losses.registry import couples_outputs, has_log_link, is_quadratic
from adaagm_fast._method.state import EPOCH_STEPS, MAX_PAIRS, Run, epoch, iteration, progress
from adaagm_fast._metrics.costs import NEGLIGIBLE, Price, analysis_cost, pass_cost
from adaagm_fast._metrics.diagonal import data_share
from adaagm_fast._metrics.hessian_sums import factor_price, sparse_price
from adaagm_fast._metrics.metric import DIAGONAL, FACTOR, ROW_SPACE, Metric
from adaagm_fast._metrics.row_space import row_space_price
from adaagm_fast._model.model import IN_MEMORY, PRODUCTS, Shape
from adaagm_fast._model.search import NULL_VALUE, REFERENCE, Search

_VECTOR_ENTRY, _PAIR_ENTRY = 4.0, 1.2  # nanoseconds in a step, and more for each secant pair
_BRIEF = 1e9  # the longest that compiled code may ignore Ctrl-C
_WEAK_PASSES = 30.0  # a guess at what measuring a factor's weak directions takes
_ROWS_PER_COLUMN = 12  # a sample this large has a condition number near 3 against the whole
_FEWEST_ROWS = 8.0  # for each column, with which it is near 4
_QUIET_SAMPLE = 200  # rows for each column, with which a sample errs by only about a tenth
_SAMPLE_PASSES = 0.7  # a sample need not be cheaper than this
_PATH_SAMPLE = 8  # a path's solves start so close that a sample's noise is what holds them up
_FEW_PASSES = 4.0  # a metric may cost this many times the work done, so at first this many passes
EXACT_PASSES = 16.0  # the same for correlated columns, and for least squares, which it solves
_STEPS_AFTER = 6.0  # steps still needed with a good metric
_PATIENCE = 3 * EPOCH_STEPS  # steps in which the diagonal settles a well conditioned problem
_GRADED_STEPS = 2000  # after which the columns' sizes differ too much to seek the minimum norm
_SLOWING = 3.0  # with correlated columns the early rate flatters the diagonal by about this much
_LEAST_RATE = 0.1  # of the whole run's: one epoch without a new low is no stall
_SHORT_STEP = 0.2  # in a metric that fits, the paper's steps are about a third
_ALL_HEAVY = 256  # up to this many sparse columns, looking for light ones cannot pay

_ANALYSES = 4.0  # counting a sparse factor may waste one part in so many of the work ahead

_DRIFT = 2.0  # between the entries of two diagonals. Down an exponential, an epoch makes it e
KEEP, ANALYSIS = -1, -2


class Plan:
    """Costs are in nanoseconds."""

    pass_cost: float
    step_cost: float  # a pass and the method's work on vectors
    fixed_cost: float  # of the best kind of metric; infinite if it is too large
    row_cost: float  # and for each row of its sample
    least_rows: float  # that sample's size
    analysis_cost: float  # of counting a sparse factor; infinite if that is done, or pointless
    worth: float  # the work that a new metric was last expected to save
    build_costs: float  # of the metrics built so far
    spent_before: float  # by a path's earlier solves, in the same metric
    lifetime: float  # of a diagonal, in evaluations. Only a log link's curvature drifts so fast
    data_share: float  # the part of the variances that a diagonal counts
    # Two earlier counts of evaluations with their optimality, which give the rate of progress.
    older_count: float
    older_optimality: float
    newer_count: float
    newer_optimality: float
    solves: int  # those left on a path
    best_kind: int
    kind: int  # of the newest metric
    built_at: int  # the count of evaluations then
    renewed_at: int  # the same, or later where a drifting diagonal took the place of another
    quadratic: bool
    minimum_norm: bool  # steps must stay in the row space
    unpenalised: bool  # some column has no penalty
    correlated: bool  # the columns have shown that they are
    reduced: bool  # the start has been sought in the row space, or need not be
    unsplit: bool  # light columns are still to be sought
    all_rows: bool  # the newest metric is from all the rows
    damped: bool  # it has weak directions that it does not see
    resolving: bool  # factors are to have their weak directions measured, and couple the classes


_LAYOUT = layout(Plan)


@inlined
def plan(search: Search) -> Plan:
    return fields(search.plan)


@portable
def blank_plan() -> Array:
    return zero_records(1, _LAYOUT)


def is_small(shape: Shape) -> bool:
    """Whether any metric or proof is over before Ctrl-C would be missed."""
    coupled = couples_outputs(shape.loss)
    size = min(shape.rows, shape.columns + 1) * (shape.outputs if coupled else 1)
    copies = 1 if coupled else distinct_curvatures(shape.loss, shape.outputs)
    # At worst every column is weak, and takes a few passes.
    return copies * size * (4 * pass_cost(shape) + size * size) <= _BRIEF


@inlined
def spent(search: Search) -> float:
    return progress(search.run).nfev * plan(search).step_cost + plan(search).build_costs


@inlined
def _uses(p: Plan) -> float:
    """The cold solves' worth of work that one sum of products can save along a path."""
    return larger(1.0, p.solves / 2) if p.quadratic else 1.0


@kernel
def _adopt_price(search: Search, shape: Shape, kind: int, price: Price) -> None:
    p = plan(search)
    p.best_kind, p.fixed_cost, p.row_cost = kind, price.fixed, price.row
    p.least_rows = shape.rows


@kernel
def plan_row_space(search: Search, shape: Shape) -> None:
    _adopt_price(search, shape, ROW_SPACE, row_space_price(shape))


@kernel
def _plan_factor(search: Search, shape: Shape, heavy: int) -> None:
    p, light = plan(search), shape.columns + 1 - heavy
    _adopt_price(search, shape, FACTOR, factor_price(shape, heavy, light, False))
    rows = larger(_ROWS_PER_COLUMN * heavy, _SAMPLE_PASSES * p.pass_cost / p.row_cost)
    if p.quadratic:  # a few more passes cost less than the other half of the rows
        rows = smaller(rows, larger(0.5 * shape.rows, _FEWEST_ROWS * heavy))
    rows *= smaller(p.solves, _PATH_SAMPLE)
    pays = p.quadratic and shape.rows * p.row_cost <= EXACT_PASSES * p.pass_cost * _uses(p)
    if not (light or pays or shape.access == PRODUCTS or 2 * rows > shape.rows):
        p.least_rows = rows


@kernel
def secant_pairs(shape: Shape) -> int:
    """As many as cost half a pass."""
    unknowns = padded(shape.columns + 1) * shape.outputs
    affordable = (0.5 * pass_cost(shape) + NEGLIGIBLE / 100) / (_PAIR_ENTRY * unknowns)
    if is_quadratic(shape.loss) and affordable < 4 * MAX_PAIRS:
        return 1  # with exact arithmetic, more would change nothing
    return int(smaller(larger(affordable, EPOCH_STEPS), MAX_PAIRS))


@kernel
def draw_up(search: Search, shape: Shape, l2: Array, diagonal: Metric, solves: int) -> None:
    """Fill a blank plan, once the null model's diagonal, values and references are known."""
    p, free = plan(search), 0
    for j in range(shape.columns):
        free += l2[j] == 0.0
    p.quadratic, p.unpenalised, p.solves = is_quadratic(shape.loss), free > 0, solves
    p.minimum_norm = p.quadratic and free == shape.columns and shape.rows < shape.columns
    p.pass_cost, p.data_share = pass_cost(shape), data_share(shape, l2, diagonal.scale)
    vector_cost = _VECTOR_ENTRY + _PAIR_ENTRY * secant_pairs(shape)
    p.step_cost = p.pass_cost + l2.size * shape.outputs * vector_cost

    # Independent columns could not together explain more than all there is.
    unexplained = 0.0
    for k in range(shape.outputs):
        unexplained += search.outputs[NULL_VALUE, k] - 0.5 * search.outputs[REFERENCE, k] ** 2
    p.correlated = unexplained < 0.0
    p.lifetime = EPOCH_STEPS if has_log_link(shape.loss) and shape.access != PRODUCTS else math.inf

    p.analysis_cost = math.inf
    if shape.sparse and shape.access == IN_MEMORY and not p.minimum_norm:
        p.analysis_cost = analysis_cost(shape, float(shape.entries) ** 2 / shape.rows)
    if shape.rows < shape.columns and (shape.access == IN_MEMORY or p.minimum_norm):
        plan_row_space(search, shape)
    else:
        p.unsplit = shape.sparse and shape.access == IN_MEMORY and shape.columns > _ALL_HEAVY
        _plan_factor(search, shape, 1 if p.unsplit else shape.columns + 1)


@kernel
def build_cost(search: Search, rows: float) -> float:
    """The cost of the best kind of metric from this many rows."""
    p = plan(search)
    return p.fixed_cost + (0.0 if p.kind == ROW_SPACE else rows * p.row_cost)


@kernel
def choose_split(search: Search, shape: Shape, heavy: int) -> bool:
    """Whether to eliminate the light columns. That takes every row, so a sample may be cheaper."""
    p = plan(search)
    p.unsplit = False
    _plan_factor(search, shape, shape.columns + 1)
    whole = build_cost(search, p.least_rows)
    _plan_factor(search, shape, heavy)
    if whole < build_cost(search, p.least_rows):
        _plan_factor(search, shape, shape.columns + 1)
        return False
    return heavy <= shape.columns


@kernel
def may_analyse(search: Search, most: float) -> bool:
    """Whether to count a sparse factor: if that costs `most`, and less than the other kind."""
    p = plan(search)
    is_cheaper = p.analysis_cost < 0.5 * build_cost(search, p.least_rows)
    return p.kind == DIAGONAL and is_cheaper and p.analysis_cost <= most


@inlined
def postpone_analysis(search: Search, cost: float) -> None:
    plan(search).analysis_cost = cost


@kernel
def adopt_sparse(search: Search, shape: Shape, pattern: Array) -> None:
    _adopt_price(search, shape, FACTOR, sparse_price(shape, pattern))


@kernel
def inherit(search: Search, shape: Shape, earlier: Search, heavy: int) -> None:
    """Take over what an earlier solve of a path has learnt. `heavy` is 0 if it had no factor."""
    p, old = plan(search), plan(earlier)
    p.correlated, p.reduced = p.correlated or old.correlated, True
    p.analysis_cost = p.analysis_cost if old.resolving else old.analysis_cost
    if heavy and not old.resolving:
        _plan_factor(search, shape, heavy)
        p.unsplit, p.least_rows = False, old.least_rows


@kernel
def inherit_age(search: Search, earlier: Search) -> None:
    old = plan(earlier)
    since = progress(earlier.run).nfev - old.built_at
    plan(search).spent_before = old.spent_before + since * old.step_cost


@kernel
def start_resolving(search: Search, shape: Shape, price: Price) -> None:
    """From here on every metric is an exact factor from all the rows, at this price."""
    p = plan(search)
    p.resolving, p.least_rows, p.best_kind = True, shape.rows, FACTOR
    p.fixed_cost, p.row_cost = price.fixed + _WEAK_PASSES * p.pass_cost, price.row


@inlined
def note_reduction(search: Search) -> None:
    plan(search).reduced = True


@inlined
def give_up_factors(search: Search) -> None:
    plan(search).fixed_cost = math.inf


@inlined
def is_drifting(search: Search) -> bool:
    return plan(search).lifetime <= EPOCH_STEPS


@kernel
def note_drift(search: Search, shape: Shape, old: Array, new: Array) -> None:
    """A new diagonal serves for one epoch if the `old` one was far off, and else twice as long."""
    p, least, most = plan(search), math.inf, 0.0
    if p.lifetime == math.inf:
        return
    for j in range(shape.columns):
        if old[0, j] > 0.0 and new[0, j] > 0.0:
            least, most = smaller(least, new[0, j] / old[0, j]), larger(most, new[0, j] / old[0, j])
    p.lifetime = EPOCH_STEPS if most > _DRIFT * least else 2.0 * p.lifetime


@inlined
def note_renewal(search: Search) -> None:
    """The diagonals count as one metric, whose rate would be lost in the noise of one epoch."""
    plan(search).renewed_at = progress(search.run).nfev


@kernel
def note_build(search: Search, kind: int, all_rows: bool, damped: bool) -> None:
    p, s = plan(search), progress(search.run)
    if kind != DIAGONAL:
        p.build_costs += smaller(build_cost(search, p.least_rows), 1e18)
    p.kind, p.all_rows, p.damped = kind, all_rows and kind != DIAGONAL, damped
    p.built_at, p.renewed_at, p.spent_before = s.nfev, s.nfev, 0.0
    p.older_count = p.newer_count = s.nfev
    p.older_optimality = p.newer_optimality = s.lowest_optimality


@kernel
def _cost_ahead(search: Search) -> float:
    """What reaching the target will cost at the recent rate."""
    p, s = plan(search), progress(search.run)
    if s.nfev - p.newer_count >= larger(EPOCH_STEPS, (s.nfev - p.built_at) / 3):
        p.older_count, p.older_optimality = p.newer_count, p.newer_optimality
        p.newer_count, p.newer_optimality = s.nfev, s.lowest_optimality
    rate = math.log(p.older_optimality / s.lowest_optimality) / (s.nfev - p.older_count)
    rate = larger(rate, -_LEAST_RATE * math.log(s.lowest_optimality) / s.nfev)
    ahead = math.log(s.lowest_optimality / larger(s.target, 1e-15))
    return p.step_cost * ahead / larger(rate, 1e-6)


@kernel
def _after_diagonal(search: Search, shape: Shape) -> int:
    p, s = plan(search), progress(search.run)
    cost, since = build_cost(search, p.least_rows), s.nfev - p.renewed_at
    # A sample's own noise makes it a worse metric than the diagonal, unless columns correlate.
    p.correlated |= s.nit > 0 and iteration(search.run).step < _SHORT_STEP
    promising = p.correlated or p.least_rows >= smaller(shape.rows, _QUIET_SAMPLE * shape.columns)
    passes = EXACT_PASSES if p.correlated or p.quadratic else _FEW_PASSES
    is_cheap = cost <= passes * p.step_cost * _uses(p) + NEGLIGIBLE / 10
    if promising and is_cheap and s.nit <= EPOCH_STEPS:
        return p.best_kind
    if s.nit == 0 and p.quadratic and may_analyse(search, _FEW_PASSES * p.step_cost):
        p.worth = EXACT_PASSES * p.step_cost  # with many outputs, counting costs only a few steps
        return FACTOR if p.unsplit else ANALYSIS
    if since < EPOCH_STEPS or epoch(search.run).backtracks:
        return KEEP
    if since >= p.lifetime and not is_cheap:  # a dear factor would be as short-lived
        return DIAGONAL
    ahead, patient = _cost_ahead(search), s.nit >= _PATIENCE
    spent = (EXACT_PASSES if p.correlated else _FEW_PASSES) * s.nfev * p.step_cost
    p.worth = (_SLOWING if p.correlated else 1.0) * ahead - _STEPS_AFTER * p.step_cost
    if (promising or patient) and spent >= cost and p.worth > cost:
        return ANALYSIS if may_analyse(search, cost) and not p.unsplit else p.best_kind
    if may_analyse(search, smaller(_FEW_PASSES * s.nfev * p.step_cost, p.worth / _ANALYSES)):
        return FACTOR if p.unsplit else ANALYSIS
    stale = patient and not p.quadratic and shape.access != PRODUCTS and 2 * since >= s.nfev
    return DIAGONAL if stale and ahead > _PATIENCE * p.step_cost else KEEP


@kernel
def _after_factor(search: Search, shape: Shape) -> int:
    p, s = plan(search), progress(search.run)
    since, cost = s.nfev - p.built_at, build_cost(search, p.least_rows)
    if since < EPOCH_STEPS or epoch(search.run).backtracks:
        return KEEP
    ahead, work = _cost_ahead(search), since * p.step_cost
    # A damped factor is blind to weak directions, and the classes' own factors to their coupling.
    price, is_blind = Price(p.fixed_cost, p.row_cost), p.damped and p.all_rows
    if couples_outputs(shape.loss):
        price = factor_price(shape, shape.columns + 1, 0, True)
        is_blind = not (p.resolving or p.unsplit)
    resolving_cost = price.fixed + shape.rows * price.row + _WEAK_PASSES * p.pass_cost
    if is_blind and smaller(s.nfev * p.step_cost, ahead) > resolving_cost:
        start_resolving(search, shape, price)
        return FACTOR
    if p.minimum_norm and p.kind == ROW_SPACE and since > _GRADED_STEPS:
        p.minimum_norm = False
        return ROW_SPACE
    if p.quadratic:
        cost = build_cost(search, shape.rows)
        if p.all_rows or work < cost / 2 or ahead < cost:
            return KEEP
        p.least_rows = shape.rows
        return p.best_kind
    due = work + p.spent_before >= cost / 2 and (p.resolving or 8 * since >= s.nfev)
    ahead *= smaller(p.solves, _PATH_SAMPLE / 2)
    return p.best_kind if due and ahead > cost + EPOCH_STEPS * p.step_cost else KEEP


@kernel
def wanted_metric(search: Search, shape: Shape) -> int:
    """The kind of metric to build before the next epoch, or KEEP.

    As in renting or buying: a metric is built once the work done is a fair part of its cost, if
    the work still expected is more than its cost. None is renewed while a first step is being
    shortened, which that would undo.
    """
    if not may_change_metric(search.run):
        return KEEP
    if plan(search).kind == DIAGONAL:
        return _after_diagonal(search, shape)
    return _after_factor(search, shape)


@inlined
def may_change_metric(run: Run) -> bool:
    return epoch(run).precondition and (epoch(run).restart or progress(run).nit == 0)
