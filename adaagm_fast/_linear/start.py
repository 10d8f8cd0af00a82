"""How a solve starts: the null model, the first metric and the first point."""

from __future__ import annotations

from typing import NamedTuple

from adaagm_fast._certificate.proof import blank_proof
from adaagm_fast._certificate.verdict import first_target
from adaagm_fast._compile.allocation import empty, integer_zeros, zeros
from adaagm_fast._compile.jit import kernel, portable
from adaagm_fast._compile.simd import Array, Floats
from adaagm_fast._compile.vectors import copy, larger
from adaagm_fast._kernels.blocks import new_data
from adaagm_fast._kernels.columns import shift_full_columns
from adaagm_fast._kernels.passes import survey
from adaagm_fast._linear.huber_threshold import ROUGH, new_thresholds, robust_thresholds
from adaagm_fast._linear.iterations import take_in
from adaagm_fast._linear.null_model import (
    NULL_SLOT,
    OFF_CENTRE,
    Null,
    fill_norm,
    inspect,
    null_value,
    survey_null,
)
from adaagm_fast._losses.interface import ALL_OUTPUTS, FAR, NO_SLOT, VALUE, Point
from adaagm_fast._losses.registry import couples_outputs, is_quadratic
from adaagm_fast._method.best_point import use_slot
from adaagm_fast._method.optimality import Norm
from adaagm_fast._method.parameters import Settings
from adaagm_fast._method.state import Run, new_run, secants
from adaagm_fast._method.stopping import count_evaluation, set_target
from adaagm_fast._metrics.diagonal import diagonal_metric, from_moments, softened
from adaagm_fast._metrics.metric import DIAGONAL, no_sums
from adaagm_fast._metrics.plan import blank_plan, draw_up, note_build, plan, secant_pairs
from adaagm_fast._metrics.rebuild import Metrics
from adaagm_fast._model.model import IN_MEMORY, Model, Shape, from_user, measure, remove_class_means
from adaagm_fast._model.problem import AUTOMATIC, Origin
from adaagm_fast._model.search import NULL_VALUE, OUTPUT_ROWS, REFERENCE, Search


class Start(NamedTuple):
    """A model that is ready to solve, unless `inspect` found a `fault` in some `column`."""

    model: Model
    null: Null
    first_thresholds: Array  # Huber's, if they are to be estimated; or else empty
    fault: int
    column: int


class Solve(NamedTuple):
    model: Model
    search: Search
    metrics: Metrics


@portable
def _guess_thresholds(model: Model) -> Floats:
    x, moments = zeros(model.shape.outputs * model.l2.size), empty((0, model.l2.size))
    survey(model.data, x, Point(NULL_SLOT, FAR, ALL_OUTPUTS), True, (x[:0], model.totals, moments))
    wanted = robust_thresholds(model, NULL_SLOT)
    for k in range(model.shape.outputs):
        model.delta[k] = wanted[k] = wanted[k] if wanted[k] > 0.0 else 1.0
    return wanted


@portable
def _recentred(model: Model) -> Model:
    matrix = shift_full_columns(model.data.matrix, model.data.rows.weight)
    data = new_data(matrix, model.data.rows, model.data.launcher)
    return Model(data, model.shape, model.origin, model.l2, data.rows.delta, model.totals)


@portable
def prepare(model: Model) -> Start:
    first_thresholds = _guess_thresholds(model) if model.delta[0] == AUTOMATIC else empty(0)
    null = survey_null(model)
    fault, column = inspect(model.shape, model.l2, null)
    if fault == OFF_CENTRE and model.shape.access == IN_MEMORY:
        model = _recentred(model)
        null = survey_null(model)
        fault, column = inspect(model.shape, model.l2, null)
    return Start(model, null, first_thresholds, fault, column)


@kernel
def _fill_identity(shape: Shape, origin: Origin, null: Null, paper: bool, metric: Array) -> None:
    """The paper's metric, in the user's own variables; or else the one for the minimum norm."""
    mean, scale, weight = metric[0], metric[1], null.moments[0, shape.columns]
    for j in range(shape.columns):
        scale[j] = 1.0
        if shape.fit_intercept:
            mean[j] = -origin.shift[j] if paper else null.moments[0, j] / weight
    spread = 0.0
    for j in range(shape.columns):
        spread = larger(spread, null.moments[1, j])
    scale[shape.columns] = 1.0 if paper else spread / weight


@kernel
def _note_null(null: Null, outputs: Array) -> None:
    for k in range(len(null.totals)):
        outputs[NULL_VALUE, k] = null_value(null, k)


@portable
def new_search(start: Start, run: Run, norm: Norm, tol: float) -> Search:
    shape, thresholds = start.model.shape, new_thresholds(start.first_thresholds)
    separating, outputs = zeros(shape.columns + 1), zeros((OUTPUT_ROWS, shape.outputs))
    earlier_x, plan, proof = (
        zeros(len(thresholds) * start.model.l2.size),
        blank_plan(),
        blank_proof(),
    )
    return Search(run, norm, tol, plan, proof, thresholds, earlier_x, separating, outputs)


@portable
def new_solve(start: Start, settings: Settings, solves: int) -> Solve:
    model, null, shape, size = start.model, start.null, start.model.shape, start.model.l2.size
    run = new_run(shape.outputs * size, settings, secant_pairs(shape), is_quadratic(shape.loss))
    norm = Norm(empty((shape.outputs, size)), empty((shape.outputs, size)), shape.columns)
    search = new_search(start, run, norm, settings.tol)
    outputs, thresholds = search.outputs, search.thresholds
    diagonal = from_moments(model, null.moments)
    fill_norm(null, diagonal, norm, outputs[REFERENCE])
    _note_null(null, outputs)
    draw_up(search, shape, model.l2, diagonal, solves)
    active = softened(model, diagonal, float(plan(search).data_share))
    if plan(search).minimum_norm or not settings.precondition:
        identity = zeros((2, size))
        _fill_identity(shape, model.origin, null, not settings.precondition, identity)
        active = diagonal_metric(identity[:1], identity[1:])
    target = first_target(model, search)
    set_target(run, larger(target, ROUGH) if len(thresholds) else target)
    return Solve(model, search, Metrics(active, diagonal, diagonal, integer_zeros(0), no_sums()))


@kernel
def _tidy_start(shape: Shape, norm: Norm, x: Array) -> None:
    """Clear what no prediction depends on, so that the answer does not depend on the start."""
    for k in range(shape.outputs):
        for j in range(shape.columns + 1):
            if norm.weight[k, j] == 0.0:
                x[k * norm.weight.shape[1] + j] = 0.0
    if couples_outputs(shape.loss):
        remove_class_means(x, shape.outputs)


@kernel
def is_lower(totals: Array, others: Array) -> bool:
    excess = 0.0
    for k in range(len(totals)):
        excess += totals[k, VALUE] - others[k, VALUE]
    return excess < 0.0


@kernel
def first_look(search: Search, totals: Array) -> None:
    take_in(search, totals)
    note_build(search, DIAGONAL, False, False)


@portable
def begin(start: Start, settings: Settings, given: tuple[Array, Array], solves: int) -> Solve:
    """Observe the first point: the coefficients and intercepts given, if any, or the null model.

    A start that is worse than the null model is dropped, except by the paper's own method.
    `solves` counts those that may use this one's metric.
    """
    solve, model, null = new_solve(start, settings, solves), start.model, start.null
    coefficients, intercepts = given
    search, run, shape = solve.search, solve.search.run, model.shape
    is_binding = not settings.precondition or (settings.max_iter == 0 and intercepts.size > 0)
    if is_binding and intercepts.size == 0:
        coefficients, intercepts = zeros((shape.columns, shape.outputs)), zeros(shape.outputs)
    if is_binding or (intercepts.size and not plan(search).minimum_norm):
        from_user(model.origin, coefficients, intercepts, run.x)
        if settings.precondition:
            _tidy_start(shape, search.norm, run.x)
        measure(model, run.x, run.x, (NO_SLOT, 1 - NULL_SLOT), run.gradient)
        if is_binding or is_lower(model.totals, null.totals):
            use_slot(run, 1 - NULL_SLOT)
            first_look(search, model.totals)
            return solve
        count_evaluation(run)
    copy(null.x, run.x)
    copy(null.gradient, run.gradient)
    if is_quadratic(shape.loss) and not secants(run).quadratic:  # it will want the predictions
        measure(model, run.x, run.x, (NO_SLOT, NULL_SLOT), run.work)
    first_look(search, null.totals)
    return solve
