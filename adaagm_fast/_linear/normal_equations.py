"""Least squares with many right-hand sides, minimised on its normal equations.

A pass over the data costs more than all the rest, so the method runs on u' H u / 2 - r' u, with the
factor of H as its metric. H is the Hessian, or for a wide matrix that of the dual problem. Outputs
go in batches that share the factor. The sums in H and r are rounded: if a bound on what that does
to the answer is not far within tol, the ordinary solve on the data takes over.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from adaagm_fast._compile.allocation import empty, zeros
from adaagm_fast._compile.clock import seconds
from adaagm_fast._compile.jit import allocating_kernel, kernel, portable
from adaagm_fast._compile.simd import Array, at, padded, put
from adaagm_fast._compile.vectors import add_multiple, copy, dot, larger, smaller
from adaagm_fast._kernels.any_matrix import AnyMatrix
from adaagm_fast._kernels.lapack import cholesky_multiply_columns, cholesky_solve_columns
from adaagm_fast._kernels.threads import SERIAL, for_each_chunk, pool_size
from adaagm_fast._linear.answers import FUN, GAP, NFEV, NIT, OPTIMALITY, STATUS, Answers
from adaagm_fast._linear.null_model import NULL_SLOT, SOUND
from adaagm_fast._linear.start import prepare
from adaagm_fast._linear.target_tiles import (
    Batch,
    Table,
    add_column_dots,
    combine_rows,
    fill_tile,
    find_means,
    sum_targets,
)
from adaagm_fast._losses.interface import ALL_OUTPUTS, NEAR, Point
from adaagm_fast._losses.registry import is_quadratic
from adaagm_fast._method.epochs import move, observe
from adaagm_fast._method.optimality import Norm
from adaagm_fast._method.parameters import ESTIMATE, Settings
from adaagm_fast._method.state import Run, new_run, points, progress
from adaagm_fast._method.status import CONVERGED, RUNNING
from adaagm_fast._metrics.cholesky import damped_factor, least_eigenvalue
from adaagm_fast._metrics.costs import pass_cost
from adaagm_fast._metrics.diagonal import from_moments
from adaagm_fast._metrics.hessian_sums import Recipe, add_up, all_heavy, factor_price
from adaagm_fast._metrics.metric import DIAGONAL, FLAWLESS, ROW_SPACE, Metric, no_sums
from adaagm_fast._metrics.plan import EXACT_PASSES
from adaagm_fast._metrics.row_space import add_up_rows, by_rows, has_own_penalty, row_space_price
from adaagm_fast._model.model import Model, Shape, new_model, set_penalty, shape_of
from adaagm_fast._model.problem import Problem, choose_origin

MANY_TARGETS = 4  # with fewer, the passes cost little more than one output's
_PATH_PASSES = 2.0  # what a path's later solves take on the data, where they keep their sums
_MOST_OUTPUTS, _LEAST_OUTPUTS = 512, 16  # in a batch
_BATCH_PRODUCTS = 2**33  # between two looks at the clock and at Ctrl-C
_EPSILON = 2.2e-16  # a sum of n products errs by about this times sqrt(n) of their size
_MARGIN = 0.01  # the part of tol that rounding may take of the coefficients
_VALUE_ERROR = 1e-9  # a value that the sums may give less exactly is taken from the data
_VALUES, _GAPS, _OPTIMALITIES, _ITERATIONS = range(4)  # the rows of the outputs' findings
_ERRORS = 2  # in a batch's own, the third has the rounding of the values


class _System(NamedTuple):
    table: Table
    l2: Array
    lower: Array  # the factor of H
    scale: Array  # each coefficient's multiple of its u, or if wide, of its part of A' u
    is_wide: bool
    fit_intercept: bool
    rounding: float  # of a sum, against its terms
    diagonal: float  # H's largest entry, before any cancellation
    least: float  # its least eigenvalue; 0 if there is no exact factor


@kernel
def _pays(shape: Shape, settings: Settings, solves: int) -> bool:
    s, price = settings, factor_price(shape, shape.columns + 1, 0, False)
    if shape.rows < shape.columns:
        price = row_space_price(shape)
    passes = EXACT_PASSES if solves == 1 else _PATH_PASSES
    is_plain = is_quadratic(shape.loss) and not (shape.sparse or shape.has_offset)
    is_free = s.restart and s.precondition and s.initial_step == ESTIMATE and s.max_iter > 0
    return is_plain and is_free and price.fixed + shape.rows * price.row < passes * pass_cost(shape)


@portable
def _one_output(problem: Problem, l2: Array) -> Model:
    """The factor does not depend on the targets, so any of their numbers will do."""
    p, target = problem, problem.target[: problem.matrix.rows]
    rest = p.weight, p.offset, 1, p.l2, p.fit_intercept, p.launcher
    single = Problem(p.matrix, p.loss, p.custom, p.delta, target, *rest)
    model = new_model(single, choose_origin(single, True))
    set_penalty(l2, model.l2)
    return model


@portable
def _factor(model: Model, diagonal: Metric, deadline: float) -> Metric:
    """`diagonal` if there is none."""
    shape = model.shape
    if shape.rows >= shape.columns:
        recipe = Recipe(all_heavy(shape), NULL_SLOT, NEAR, False, float(shape.rows), False)
        sums = add_up(model, recipe, no_sums(), diagonal, deadline)
        if sums.products.size:
            return damped_factor(model, recipe, sums, diagonal, deadline)
    elif has_own_penalty(model, diagonal):
        sums = add_up_rows(model, no_sums(), diagonal, False, deadline)
        if sums.products.size:
            return by_rows(model, sums, diagonal, Point(NULL_SLOT, NEAR, ALL_OUTPUTS), deadline)
    return diagonal


@allocating_kernel
def _new_table(problem: Problem, model: Model, means: Array) -> Table:
    m, shift, roots = model.data.matrix, empty(means.size), empty(model.shape.rows)
    add_multiple(m.shift, 1.0, means, shift)
    for row in range(m.rows):
        roots[row] = math.sqrt(problem.weight[row]) if problem.weight.size else 1.0
    centred = AnyMatrix(
        m.form, m.values, m.indices, m.indptr, m.stride, m.rows, m.columns, shift, m.reading
    )
    return Table(centred, roots, problem.target, problem.outputs)


@allocating_kernel
def _new_system(table: Table, model: Model, metric: Metric, squares: Array) -> _System:
    shape, lower, is_wide = model.shape, metric.factors.lower[0], metric.kind == ROW_SPACE
    scale, diagonal = metric.scale[0] if is_wide else metric.factors.pivots[0], 1.0
    for j in range(shape.columns if is_wide else 0):
        diagonal += squares[j] * scale[j] / shape.rows
    rounding = _EPSILON * (math.sqrt(shape.rows) + math.sqrt(shape.columns))
    least = least_eigenvalue(lower, metric.factors.work[0])
    return _System(
        table, model.l2, lower, scale, is_wide, shape.fit_intercept, rounding, diagonal, least
    )


@allocating_kernel
def _right_hand_sides(system: _System, batch: Batch, squares: Array) -> Array:
    sides = zeros((len(system.lower), squares.size))
    if system.fit_intercept:
        find_means(system.table, batch)
    if system.is_wide:
        fill_tile(system.table, batch, 0, sides)
        return sides
    sum_targets(system.table, batch, sides, False, squares)
    for j in range(system.table.matrix.columns):
        add_multiple(sides[-1], system.scale[j], sides[j], sides[j])  # the intercept's are zeros
    return sides


@allocating_kernel
def _minimise(lower: Array, sides: Array, settings: Settings) -> Run:
    """Each output's gradient is measured against its first."""
    run, lengths = new_run(sides.size, settings, 1, True), zeros(sides.shape[1])
    norm = Norm(empty((1, sides.size)), zeros((1, sides.size)), 0)
    add_column_dots(sides, sides, lengths)
    for k in range(lengths.size):
        lengths[k] = 1.0 / math.sqrt(lengths[k]) if lengths[k] > 0.0 else 0.0
    for start in range(0, sides.size, lengths.size):
        copy(lengths, norm.weight[0][start : start + lengths.size])
    while True:
        copy(run.x, run.gradient)
        if progress(run).nfev:
            cholesky_multiply_columns(lower, run.gradient)
        value = 0.5 * dot(run.x, run.gradient) - dot(run.x, sides)
        add_multiple(run.gradient, -1.0, sides, run.gradient)
        observe(run, norm, value, math.nan)
        if progress(run).status != RUNNING:
            return run
        move(run, cholesky_solve_columns, lower)


@kernel
def _finish(system: _System, batch: Batch, u: Array, x: Array, sums: Array) -> None:
    """Scale the coefficients x. `sums` get their products with the shifts, and their penalties."""
    for j in range(len(x)):
        scale, shift, l2 = system.scale[j], system.table.matrix.shift[j], system.l2[j]
        own = x[j][batch.first :]
        source = own if system.is_wide else u[j]
        for k in range(batch.size):
            coefficient = scale * at(source, k)
            put(own, k, coefficient)
            put(sums[0], k, at(sums[0], k) + shift * coefficient)
            put(sums[1], k, at(sums[1], k) + l2 * coefficient * coefficient)


@allocating_kernel
def _appraise(system: _System, run: Run, sides: Array, squares: Array, out: Array) -> float:
    """Fill in the values, the gaps and the errors. Returns the largest relative error."""
    sums, worst = zeros((3, squares.size)), 0.0
    add_column_dots(run.best_x, run.best_x, sums[0])
    add_column_dots(run.best_x, sides, sums[1])
    add_column_dots(run.best_gradient, run.best_gradient, sums[2])
    for k in range(squares.size):
        terms = system.diagonal * sums[0, k] + squares[k]
        out[_VALUES, k] = 0.5 * (sums[1, k] if system.is_wide else squares[k] - sums[1, k])
        out[_ERRORS, k] = system.rounding * terms
        worst = larger(out[_ERRORS, k] / abs(out[_VALUES, k]) if terms else 0.0, worst)
        # The dual problem's residual is the duality gap itself.
        residual = sums[2, k] + system.rounding**2 * system.diagonal * terms
        out[_GAPS, k] = residual if system.is_wide else residual / system.least
    return worst


@allocating_kernel
def _solve_batch(
    number: int, system: _System, settings: Settings, span: tuple[int, int], outs: tuple[Array, ...]
) -> None:
    """Batch `number` of those that follow output span[0], each of span[1] outputs."""
    (x, intercepts, findings), first = outs, span[0] + number * span[1]
    size = smaller(span[1], system.table.outputs - first)
    batch, sums = Batch(first, size, zeros(padded(size))), zeros((3, padded(size)))
    squares, own = sums[2], empty((3, padded(size)))
    sides = _right_hand_sides(system, batch, squares)
    run = _minimise(system.lower, sides, settings)
    error = _appraise(system, run, sides, squares, own)
    is_known = error <= smaller(_VALUE_ERROR, 0.5 * _MARGIN * settings.tol)
    copy(run.best_x, sides)
    if system.is_wide:
        combine_rows(system.table, batch, sides, x)
    _finish(system, batch, sides, x, sums)
    if not is_known:
        sum_targets(system.table, batch, x, True, squares)
    for k in range(size):
        intercepts[first + k] = batch.means[k] - sums[0, k]
        value = own[_VALUES, k] if is_known else 0.5 * (squares[k] + sums[1, k])
        gap = own[_GAPS, k] + (own[_ERRORS, k] if is_known else 0.0)
        gap = gap if progress(run).status == CONVERGED else math.inf
        findings[_VALUES, first + k], findings[_GAPS, first + k] = value, gap
        findings[_OPTIMALITIES, first + k] = points(run).best_optimality
        findings[_ITERATIONS, first + k] = progress(run).nit


@kernel
def _solve_batches(
    launcher: int, system: _System, settings: Settings, first: int, outs: tuple[Array, ...]
) -> int:
    """One for each thread. Returns the next output, or -1 if one of these is not proved."""
    matrix, outputs, findings = system.table.matrix, system.table.outputs, outs[2]
    threads = pool_size() if launcher != SERIAL else 1
    size = larger(_BATCH_PRODUCTS // (matrix.rows * matrix.columns), _LEAST_OUTPUTS)
    size = smaller(smaller(size, _MOST_OUTPUTS), padded((outputs - first - 1) // threads + 1))
    count = smaller(threads, (outputs - first - 1) // size + 1)
    for_each_chunk(launcher, count, _solve_batch, (system, settings, (first, size), outs))
    last = smaller(first + count * size, outputs)
    for k in range(first, last):
        if not findings[_GAPS, k] <= _MARGIN * settings.tol * findings[_VALUES, k] < math.inf:
            return -1
    return last


@kernel
def _sum_up(findings: Array, outcome: Array) -> None:
    outcome[FUN] = outcome[GAP] = outcome[OPTIMALITY] = outcome[NIT] = 0.0
    for k in range(findings.shape[1]):
        outcome[FUN] += findings[_VALUES, k]
        outcome[GAP] += findings[_GAPS, k]
        outcome[OPTIMALITY] = larger(outcome[OPTIMALITY], findings[_OPTIMALITIES, k])
        outcome[NIT] = larger(outcome[NIT], findings[_ITERATIONS, k])
    outcome[STATUS], outcome[NFEV] = CONVERGED, outcome[NIT] + 1


@portable
def solve_normal_equations(
    problem: Problem, settings: Settings, l2: Array, answers: Answers, i: int, deadline: float
) -> bool:
    """Write answer i, unless the problem does not suit, or time is up."""
    if not _pays(shape_of(problem), settings, len(answers.outcomes)):
        return False
    start = prepare(_one_output(problem, l2))
    if start.fault != SOUND:
        return False
    model, diagonal = start.model, from_moments(start.model, start.null.moments)
    metric = _factor(model, diagonal, deadline)
    if metric.kind == DIAGONAL or metric.flaw != FLAWLESS:
        return False
    table = _new_table(problem, model, diagonal.mean[0])
    system = _new_system(table, model, metric, start.null.moments[1])
    if not system.rounding * system.diagonal <= _MARGIN * settings.tol * system.least:
        return False
    outs, first = (answers.coefficients[i], answers.intercepts[i], empty((4, problem.outputs))), 0
    while 0 <= first < problem.outputs and seconds() <= deadline:
        first = _solve_batches(problem.launcher, system, settings, first, outs)
    if first == problem.outputs:
        _sum_up(outs[2], answers.outcomes[i])
    return first == problem.outputs
