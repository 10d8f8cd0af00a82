"""A start for a wide problem, from the same solve in its row space.

With P the penalty and B inverse(P) B' = L L', the minimiser is inverse(P) B' inverse(L') v, where v
solves the square problem with the matrix L and a unit penalty. A pass over L is far shorter than
one over B. The sums of squares in L lose digits, so its answer is only a start, which the solve
evaluates on the data itself, refines if need be, and proves.
"""

from __future__ import annotations

from adaagm_fast._compile.allocation import empty, zeros
from adaagm_fast._compile.clock import seconds
from adaagm_fast._compile.jit import allocating_kernel, glue, kernel, portable
from adaagm_fast._compile.simd import Array, as_rows, padded
from adaagm_fast._compile.vectors import copy, fill, larger, smaller
from adaagm_fast._kernels.blocks import new_data
from adaagm_fast._kernels.dense import RowMajor
from adaagm_fast._kernels.lapack import solve_upper
from adaagm_fast._kernels.matrix import accumulate
from adaagm_fast._kernels.tiles import factorise
from adaagm_fast._linear.solve import advance
from adaagm_fast._linear.start import begin, prepare
from adaagm_fast._method.epochs import start_over
from adaagm_fast._method.parameters import ESTIMATE, Settings
from adaagm_fast._method.state import epoch, points, progress
from adaagm_fast._method.status import RUNNING
from adaagm_fast._method.stopping import count_as_own
from adaagm_fast._metrics.metric import LEAST_CURVATURE, ROW_SPACE, Sums
from adaagm_fast._metrics.plan import note_reduction, plan, plan_row_space
from adaagm_fast._metrics.rebuild import Metrics, rebuild
from adaagm_fast._metrics.row_space import has_own_penalty
from adaagm_fast._model.model import IN_MEMORY, Model, Shape
from adaagm_fast._model.problem import plain_origin
from adaagm_fast._model.search import Search

_SHORTER = 4  # times: a pass over the row space must be, to pay for its factor
_JITTER = 1e-13  # of the diagonal, so that dependent rows can be factored
_FAR = 1e-2  # an optimality from which the row space's answer will be a better start
_FINER, _FINEST = 1e-3, 1e-12  # its iterations are cheap, and the proof's bound is loose
_ITERATIONS = 500  # in the row space; a run that is allowed fewer takes none there


@kernel
def wants_reduction(search: Search, shape: Shape) -> bool:
    p, run = plan(search), search.run
    is_due = p.kind == ROW_SPACE and not (p.reduced or p.quadratic or p.unpenalised)
    is_able = progress(run).status == RUNNING and epoch(run).restart and epoch(run).precondition
    is_able &= progress(run).nit + _ITERATIONS <= progress(run).max_iter
    is_far = points(run).best_optimality > _FAR
    return is_due and is_able and is_far and shape.entries >= _SHORTER * shape.rows * shape.rows


@kernel
def _copy_lower(products: Array, out: Array) -> None:
    for i in range(len(out)):
        for j in range(i):
            out[i, j] = products[i, j]
        out[i, i] = products[i, i] * (1.0 + _JITTER) if products[i, i] > 0.0 else LEAST_CURVATURE


@glue
def _square_model(model: Model, lower: Array) -> Model:
    s, size = model.shape, len(lower)
    origin, l2 = plain_origin(size, s.outputs), zeros(padded(size + 1))
    for j in range(size):
        l2[j] = 1.0
    matrix = RowMajor(as_rows(lower, 1)[0], size, size, size, origin.shift)
    data = new_data(matrix, model.data.rows, model.data.launcher)
    terms = s.outputs, s.loss, s.fit_intercept, s.has_offset
    shape = Shape(size, size, size * size, *terms, False, IN_MEMORY)
    return Model(data, shape, origin, l2, data.rows.delta, model.totals)


@allocating_kernel
def _expand(model: Model, lower: Array, inverse: Array, reduced: Array, x: Array) -> None:
    rows, size, columns = len(lower), model.l2.size, model.shape.columns
    duals, part = zeros(padded(rows)), reduced.size // model.shape.outputs
    fill(x, 0.0)
    for k in range(model.shape.outputs):
        own = x[k * size : (k + 1) * size]
        for i in range(rows):
            duals[i] = reduced[k * part + i]
        solve_upper(lower, duals)
        accumulate(model.data.matrix, 0, rows, duals, own)
        for j in range(columns):
            own[j] *= inverse[j]
        own[columns] = reduced[k * part + rows]


@portable
def start_in_row_space(
    model: Model, search: Search, outer: Metrics, settings: Settings, deadline: float
) -> None:
    """Start the run again from the row space's minimiser. `outer` has the row-space metric."""
    note_reduction(search)
    sums, launcher = outer.sums, model.data.launcher
    lower = zeros(sums.products[0].shape)
    _copy_lower(sums.products[0], lower)
    if not (has_own_penalty(model, outer.diagonal) and factorise(launcher, lower, deadline)):
        return
    square = _square_model(model, lower)
    tol = float(larger(_FINER * progress(search.run).target, _FINEST))
    own = Settings(tol, _ITERATIONS, True, True, ESTIMATE, settings.constants)
    solve = begin(prepare(square), own, (empty((0, 0)), empty(0)), 1)
    # The square matrix has the same products of rows, which make the cheaper metric.
    inner, m, ones = solve.search, solve.metrics, zeros((1, square.l2.size))
    copy(square.l2, ones[0])
    same = Sums(sums.leverage, sums.rates, sums.products, sums.coupling, ones, sums.pattern)
    plan_row_space(inner, square.shape)
    metrics = rebuild(
        square, inner, Metrics(m.active, m.newest, m.diagonal, m.place, same), ROW_SPACE, deadline
    )
    while progress(inner.run).status == RUNNING and seconds() < deadline:
        metrics = advance(square, inner, metrics, smaller(seconds() + 0.05, deadline), deadline)
    count_as_own(search.run, inner.run)
    if points(inner.run).best_value < points(search.run).best_value:
        _expand(model, lower, sums.light[0], inner.run.best_x, search.run.x)
        start_over(search.run, float(progress(search.run).target))
