"""What metrics cost, and when a new one is worth its cost.

Costs are in nanoseconds of one core, from shapes alone: the clock never changes a result.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from adaagm_fast._compile.jit import inlined, kernel, portable
from adaagm_fast._compile.simd import Array, padded
from adaagm_fast._compile.vectors import larger, smaller
from adaagm_fast._kernels.curvature import distinct_curvatures
from adaagm_fast._losses.registry import LEAST_SQUARES
from adaagm_fast._method.state import (
    EPOCH_STEPS,
    MAX_PAIRS,
    Run,
    epoch,
    iteration,
    points,
    progress,
)
from adaagm_fast._metrics.metric import DIAGONAL, FACTOR, ROW_SPACE
from adaagm_fast._model.model import IN_MEMORY, PRODUCTS, Shape

_DENSE_ENTRY, _SPARSE_ENTRY, _ROW = 0.4, 1.1, 4.0  # in a pass
_FURTHER_OUTPUT = 0.3  # of the first output's cost for an entry
_VECTOR_ENTRY, _PAIR_ENTRY = 4.0, 1.2  # in a step, and more for each secant pair
_PRODUCT = 0.03  # BLAS's cost for each of a row's h^2 products
_SCATTERED_PRODUCT = 0.8  # the same in a sparse row
_GATHER = 15.0  # to fetch a row for the products
_CHOLESKY, _SQUARE_ENTRY = 0.012, 3.0  # times h^3 and h^2
_QR_FACTOR, _SVD = 5.0, 2.0  # against BLAS's products; times h^3
_LEAST_STEP = 2e3  # a step's calls alone
_BRIEF = 1e9  # the longest that compiled code may ignore Ctrl-C
NEGLIGIBLE = 2e5  # a cost that no caller notices

_ROWS_PER_COLUMN = 12  # a sample this large has a condition number near 3 against the whole
_SAMPLE_PASSES = 0.7  # a sample need not be cheaper than this
_PATH_SAMPLE = 8  # a path's solves start so close that a sample's noise is what holds them up
_FEW_PASSES = 4.0  # a metric this cheap is built at once
_EXACT_PASSES = 12.0  # the same for least squares, which an exact factor solves in one step
_STEPS_AFTER = 6.0  # steps still needed with a good metric
_PATIENCE = 3 * EPOCH_STEPS  # steps in which the diagonal settles a well conditioned problem
_SLOWING = 3.0  # with correlated columns the early rate flatters the diagonal by about this much
_SHORT_STEP = 0.2  # in a metric that fits, the paper's steps are about a third
_WELL_SHORT = 5.0  # times the target
_ALL_HEAVY = 256  # up to this many sparse columns, looking for light ones cannot pay
_LEAST_CAP, _CAP_SHARE = 2**22, 16  # a metric's entries: this many, or this part of the matrix's
_MOST_HEAVY = 4096  # LAPACK cannot be interrupted, and takes under a second for this size
_MOST_QR = 1000

KEEP = -1
Plan = Any  # one record of the type below
_FLOATS = (
    # Costs of: a pass; a step; each row of the best metric; the rest of it, infinite if too big.
    "pass_cost step_cost row_cost fixed_cost qr_cost",
    # A sample's size; the diagonal's softening; the work that earlier solves did with the metric.
    "least_rows data_share spent_before",
    # The tolerance, and the last restart that was still well short of it.
    "tol earlier_value earlier_optimality",
)
_INTEGERS = (
    # The solves left on a path; the best metric's kind; the current one's kind, size and age.
    "solves best_kind kind heavy built_at",
    # Counts of: probes for separation; refining steps; moves of Huber's threshold.
    "probes polishes rounds",
)
_FLAGS = (
    # The problem: is least squares; wants the minimum norm; has unpenalised or correlated columns.
    "quadratic minimum_norm unpenalised correlated",
    # The metric: has light columns still to be sought; is from all rows; was damped; uses QR.
    "unsplit exact weak by_qr",
    # The answer: the threshold moves; a minimiser exists; it is final.
    "moving exists confirmed",
)
_PLAN = np.dtype(
    [(name, np.float64) for name in " ".join(_FLOATS).split()]
    # Two earlier (evaluations, optimality), from which the rate of progress is judged.
    + [("marks", np.float64, (2, 2))]
    + [(name, np.int64) for name in " ".join(_INTEGERS).split()]
    + [(name, np.bool_) for name in " ".join(_FLAGS).split()],
    align=True,
)


@portable
def blank_plan() -> Array:
    return np.zeros(1, _PLAN)


@portable
def _pass_cost(shape: Shape) -> float:
    entry = (_SPARSE_ENTRY if shape.sparse else _DENSE_ENTRY) * shape.entries
    return entry * (1.0 + _FURTHER_OUTPUT * (shape.outputs - 1)) + _ROW * shape.rows * shape.outputs


@portable
def _qr_cost(shape: Shape) -> float:
    width = shape.columns + 1.0
    cost = shape.rows * width * (_QR_FACTOR * _PRODUCT * width + _ROW)
    return distinct_curvatures(shape.loss, shape.outputs) * (cost + _SVD * width * width * width)


def brief_iterations(shape: Shape, solves: int) -> int:
    """The iterations of each solve that fit a wait for Ctrl-C. 0 if the metrics might not."""
    unknowns = shape.columns * shape.outputs
    step = _pass_cost(shape) + unknowns * (_VECTOR_ENTRY + _PAIR_ENTRY * MAX_PAIRS) + _LEAST_STEP
    n = shape.rows
    rows_cost = n * ((_SPARSE_ENTRY if shape.sparse else _PRODUCT) * shape.entries + shape.columns)
    rows_cost += shape.outputs * _CHOLESKY * n * n * n
    slowest = rows_cost if n < shape.columns else _qr_cost(shape)
    return int(_BRIEF / 4 / step / solves) if solves * slowest <= _BRIEF else 0


@portable
def _cap(shape: Shape) -> float:
    several = distinct_curvatures(shape.loss, shape.outputs) > 1
    return larger(_LEAST_CAP, shape.entries / _CAP_SHARE) * (2.0 if several else 1.0)


@inlined
def _uses(p: Plan) -> float:
    """The cold solves' worth of work that one sum of products can save along a path."""
    return larger(1.0, p.solves / 2) if p.quadratic else 1.0


@kernel
def price_factor(plan: Array, shape: Shape, heavy: int) -> None:
    p, h, light = plan[0], float(heavy), shape.columns + 1.0 - heavy
    copies = distinct_curvatures(shape.loss, shape.outputs)
    stored = copies * h * (h + (shape.columns if light else 0))
    fixed = h * h * (_CHOLESKY * h + _PRODUCT * light) + _SQUARE_ENTRY * stored / copies
    p.fixed_cost = copies * fixed if stored <= _cap(shape) and h <= _MOST_HEAVY else math.inf
    length = shape.entries / shape.rows + 1.0
    products = _SCATTERED_PRODUCT * length if shape.sparse else _PRODUCT * length + 1.0
    p.row_cost = copies * (length * products + _GATHER)
    p.fixed_cost += copies * _ROW * shape.rows
    p.least_rows = larger(_ROWS_PER_COLUMN * h, _SAMPLE_PASSES * p.pass_cost / p.row_cost)
    p.least_rows *= smaller(p.solves, _PATH_SAMPLE)
    if light or 2 * p.least_rows > shape.rows:
        p.least_rows = shape.rows
    if p.quadratic and shape.rows * p.row_cost <= _EXACT_PASSES * p.pass_cost * _uses(p):
        p.least_rows = shape.rows
    p.qr_cost = _qr_cost(shape) if shape.columns < _MOST_QR else math.inf
    p.best_kind, p.heavy = FACTOR, heavy


@kernel
def _price_row_space(plan: Array, shape: Shape) -> None:
    p, n, copies = plan[0], float(shape.rows), distinct_curvatures(shape.loss, shape.outputs)
    fits = shape.access == IN_MEMORY and copies * n * n <= _cap(shape) and n <= _MOST_HEAVY
    p.fixed_cost = copies * n * n * (_CHOLESKY * n + _SQUARE_ENTRY) if fits else math.inf
    products = _SPARSE_ENTRY / 4 * shape.entries if shape.sparse else _PRODUCT * n * shape.columns
    p.row_cost, p.least_rows = products + shape.columns, n
    p.best_kind, p.qr_cost = ROW_SPACE, math.inf


@kernel
def draw_up(plan: Array, shape: Shape, l2: Array, tol: float, solves: int) -> int:
    """Fill a blank plan, and return the number of secant pairs to keep."""
    p, free = plan[0], 0
    for j in range(shape.columns):
        free += l2[j] == 0.0
    p.tol, p.quadratic, p.unpenalised = tol, shape.loss == LEAST_SQUARES, free > 0
    p.minimum_norm = p.quadratic and free == shape.columns and shape.rows < shape.columns
    p.pass_cost, p.solves = _pass_cost(shape), solves

    if shape.rows < shape.columns:
        _price_row_space(plan, shape)
    else:
        p.unsplit = shape.sparse and shape.access == IN_MEMORY and shape.columns > _ALL_HEAVY
        price_factor(plan, shape, 1 if p.unsplit else shape.columns + 1)
    if shape.access == PRODUCTS:
        p.fixed_cost = p.qr_cost = math.inf

    unknowns = padded(shape.columns + 1) * shape.outputs
    affordable = (0.5 * p.pass_cost + NEGLIGIBLE / 100) / (_PAIR_ENTRY * unknowns)
    pairs = int(smaller(larger(affordable, EPOCH_STEPS), MAX_PAIRS))
    if p.quadratic and affordable < 4 * MAX_PAIRS:
        pairs = 1  # with exact arithmetic, more would change nothing
    p.step_cost = p.pass_cost + unknowns * (_VECTOR_ENTRY + _PAIR_ENTRY * pairs)
    return pairs


@kernel
def build_cost(plan: Array, rows: float) -> float:
    """The cost of the best kind of metric from this many rows."""
    p = plan[0]
    if p.by_qr:
        return p.qr_cost
    return p.fixed_cost + (0.0 if p.kind == ROW_SPACE else rows * p.row_cost)


@kernel
def choose_split(plan: Array, shape: Shape, heavy: int) -> bool:
    """Whether to eliminate the light columns. That takes every row, so a sample may be cheaper."""
    p = plan[0]
    p.unsplit = False
    price_factor(plan, shape, shape.columns + 1)
    whole = build_cost(plan, p.least_rows)
    price_factor(plan, shape, heavy)
    if whole < build_cost(plan, p.least_rows):
        price_factor(plan, shape, shape.columns + 1)
    return p.heavy <= shape.columns


@kernel
def note_build(plan: Array, run: Run, kind: int) -> None:
    p, s = plan[0], progress(run)
    p.kind, p.built_at, p.spent_before = kind, s.nfev, 0.0
    for i in range(2):
        p.marks[i, 0], p.marks[i, 1] = s.nfev, s.lowest_optimality


@kernel
def _cost_ahead(plan: Array, run: Run) -> float:
    """What reaching the target will cost at the recent rate."""
    p, s = plan[0], progress(run)
    marks, now = p.marks, s.lowest_optimality
    if s.nfev - marks[1, 0] >= larger(EPOCH_STEPS, (s.nfev - p.built_at) / 3):
        marks[0, 0], marks[0, 1] = marks[1, 0], marks[1, 1]
        marks[1, 0], marks[1, 1] = s.nfev, now
    rate = math.log(marks[0, 1] / now) / (s.nfev - marks[0, 0])
    ahead = math.log(now / larger(s.target, 1e-15))
    return p.step_cost * ahead / larger(rate, 1e-6)


@kernel
def _after_diagonal(plan: Array, run: Run, shape: Shape) -> int:
    p, s = plan[0], progress(run)
    cost, since = build_cost(plan, p.least_rows), s.nfev - p.built_at
    # A sample's own noise makes it a worse metric than the diagonal, unless columns correlate.
    p.correlated |= s.nit > 0 and iteration(run).step < _SHORT_STEP
    promising = p.correlated or p.least_rows >= shape.rows
    passes = _EXACT_PASSES if p.correlated or p.quadratic else _FEW_PASSES
    if (
        promising
        and s.nit <= EPOCH_STEPS
        and cost <= passes * p.pass_cost * _uses(p) + NEGLIGIBLE / 10
    ):
        return p.best_kind
    if since < EPOCH_STEPS or epoch(run).backtracks:
        return KEEP
    ahead, patient = _cost_ahead(plan, run), s.nit >= _PATIENCE
    due = (promising or patient) and 4 * s.nfev * p.step_cost >= cost
    if due and (_SLOWING if p.correlated else 1.0) * ahead > cost + _STEPS_AFTER * p.step_cost:
        return p.best_kind
    stale = patient and not p.quadratic and shape.access != PRODUCTS and 2 * since >= s.nfev
    return DIAGONAL if stale and ahead > _PATIENCE * p.step_cost else KEEP


@kernel
def _after_factor(plan: Array, run: Run, shape: Shape) -> int:
    p, s = plan[0], progress(run)
    since = s.nfev - p.built_at
    if since < EPOCH_STEPS or epoch(run).backtracks:
        return KEEP
    ahead, spent = _cost_ahead(plan, run), since * p.step_cost
    if p.weak and p.exact and smaller(s.nfev * p.step_cost, ahead) > p.qr_cost:
        p.by_qr = True
        return FACTOR
    if p.quadratic:
        cost = build_cost(plan, shape.rows)
        if p.exact or spent < cost / 2 or ahead < cost:
            return KEEP
        p.least_rows = shape.rows
        return p.kind
    cost = build_cost(plan, p.least_rows)
    due = spent + p.spent_before >= cost / 2 and 8 * since >= s.nfev
    ahead *= smaller(p.solves, _PATH_SAMPLE / 2)
    return p.kind if due and ahead > cost + EPOCH_STEPS * p.step_cost else KEEP


@kernel
def wanted_metric(plan: Array, run: Run, shape: Shape) -> int:
    """The kind of metric to build before the next epoch, or KEEP.

    As in renting or buying: a metric is built once the work done is a fair part of its cost, if
    the work still expected is more than its cost. None is renewed while a first step is being
    shortened, which that would undo.
    """
    s = progress(run)
    if not epoch(run).precondition or (s.nit > 0 and not epoch(run).restart):
        return KEEP
    if points(run).best_optimality > _WELL_SHORT * s.target:
        plan[0].earlier_value, plan[0].earlier_optimality = (
            points(run).best_value,
            points(run).best_optimality,
        )
    if plan[0].kind == DIAGONAL:
        return _after_diagonal(plan, run, shape)
    return _after_factor(plan, run, shape)
