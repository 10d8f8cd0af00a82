"""The ways in which a run goes on when it has been judged too soon."""

from __future__ import annotations

import math

from adaagm_fast._certificate.accuracy import part_moving, relative_decrement
from adaagm_fast._certificate.bound import Attempt
from adaagm_fast._certificate.proof import count_polishes, proof
from adaagm_fast._compile.allocation import empty
from adaagm_fast._compile.jit import kernel, portable
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.vectors import add_multiple, copy, dot, larger, smaller
from adaagm_fast._losses.interface import NO_SLOT, VALUE
from adaagm_fast._losses.registry import couples_outputs, is_quadratic, may_lack_minimiser
from adaagm_fast._method.epochs import drop_pairs, resume, start_over
from adaagm_fast._method.state import points, progress, secants
from adaagm_fast._method.stopping import reopen
from adaagm_fast._metrics.hessian_sums import price_of
from adaagm_fast._metrics.metric import DIAGONAL, FACTOR
from adaagm_fast._metrics.plan import may_change_metric, plan, start_resolving
from adaagm_fast._metrics.rebuild import Metrics, install, rebuild
from adaagm_fast._model.model import Model, Shape, measure, remove_class_means
from adaagm_fast._model.search import Search

_LEAST_TIGHTENING, _MOST_TIGHTENING = 0.5, 0.01  # of the target
_MAX_POLISHES = 3
_BY_CHANCE = 1e-3  # of very many coefficients, some are too near zero to settle
_LEAPS = 5  # their lengths are 16, 8, 4, 2 and 1 Newton steps, in turn, which also bisects
_FLAT = 1e-10  # of the value: a Newton step that promises less moves only rows that have faded
_LEAP_TARGET = 1e-9  # keeps the other rows so settled that the next leap hardly moves them


@kernel
def tighten(search: Search, too_large: float) -> None:
    """Go on, to shrink something that goes as the optimality squared by this factor."""
    run, factor = search.run, larger(_LEAST_TIGHTENING / math.sqrt(too_large), _MOST_TIGHTENING)
    reached = smaller(progress(run).target, points(run).best_optimality)
    resume(run, search.norm, smaller(factor, _LEAST_TIGHTENING) * reached)


@kernel
def refines(search: Search, shape: Shape, step: Array) -> bool:
    """Go on, if the newest factor shows that the coefficients are not yet within tol."""
    run, p, tol = search.run, plan(search), search.tol
    if p.kind == DIAGONAL or points(run).best_optimality > tol:
        return False
    may_polish = p.quadratic and p.all_rows and secants(run).memory > 0
    if (
        may_polish
        and proof(search).polishes < _MAX_POLISHES
        and part_moving(search, shape, step, tol) > _BY_CHANCE
    ):
        # One more Newton step refines the last one's rounding error.
        count_polishes(search, proof(search).polishes + 1)
        drop_pairs(run)
        reopen(run, progress(run).target)
        return True
    decrement = relative_decrement(search, shape, step)
    if decrement > tol * tol:
        tighten(search, decrement / (tol * tol))
    return decrement > tol * tol


@portable
def leaps(model: Model, search: Search, step: Array) -> bool:
    """Jump along a step that moves only faded rows, whose gains the iteration cannot see.

    One huge entry needs this: its row's margin rises by 1 in a Newton step, and until it is in
    the hundreds it hides the column from the other rows.
    """
    run, scale = search.run, abs(points(search.run).best_value)
    if not (may_lack_minimiser(model.shape.loss) and may_change_metric(run)):
        return False
    if not dot(step, run.best_gradient) <= _FLAT * scale:
        return False
    landing, gradient = empty(step.size), empty(step.size)
    add_multiple(run.best_x, -(2.0 ** (_LEAPS - 1 - proof(search).rounds % _LEAPS)), step, landing)
    if couples_outputs(model.shape.loss):
        remove_class_means(landing, model.shape.outputs)
    measure(model, landing, landing, (NO_SLOT, NO_SLOT), gradient)
    value = 0.0
    for k in range(model.shape.outputs):
        value += model.totals[k, VALUE]
    if not value <= points(run).best_value + 4.0**_LEAPS * _FLAT * scale:
        return False
    copy(landing, run.x)
    start_over(run, _LEAP_TARGET)
    return True


@portable
def adopt_factor(
    model: Model, search: Search, tried: Attempt, metrics: Metrics, deadline: float
) -> Metrics:
    """Make the attempt's factor the metric, or for a loss with linear stretches one like it."""
    shape, built = model.shape, tried.metrics
    drop_pairs(search.run)
    start_resolving(
        search, shape, price_of(shape, built.sums, built.place, couples_outputs(shape.loss))
    )
    count_polishes(search, 0)
    if is_quadratic(shape.loss) or couples_outputs(shape.loss):
        return install(model, search, built, float(shape.rows))
    kept = Metrics(metrics.active, metrics.newest, metrics.diagonal, built.place, metrics.sums)
    return rebuild(model, search, kept, FACTOR, deadline)
