"""Going on from one penalty to the next, with what the earlier solves have found."""

from __future__ import annotations

import math
from typing import NamedTuple

from adaagm_fast._certificate.duality import count_penalised
from adaagm_fast._compile.allocation import empty, zeros
from adaagm_fast._compile.jit import kernel, portable
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import Array, padded
from adaagm_fast._compile.vectors import add_multiple, copy, fill
from adaagm_fast._linear.null_model import inspect
from adaagm_fast._linear.start import Solve, Start, first_look, is_lower, new_solve
from adaagm_fast._losses.interface import NO_SLOT, VALUE
from adaagm_fast._method.best_point import use_slot
from adaagm_fast._method.parameters import Settings
from adaagm_fast._method.state import points, progress
from adaagm_fast._method.status import CONVERGED
from adaagm_fast._method.stopping import count_evaluation
from adaagm_fast._metrics.plan import inherit_age, plan
from adaagm_fast._metrics.rebuild import refactor
from adaagm_fast._model.model import Model, Shape, add_penalty, measure, padded_penalty

_ORDER = 4  # solutions to extrapolate from: more would magnify their errors too much
_LONGEST = 2.0  # an extrapolation, against the step before it


class Trail(NamedTuple):
    """The latest solutions, newest first, and the logarithms of their total penalties."""

    points: Array
    places: Array  # NaN where there is no solution


@portable
def new_trail(shape: Shape) -> Trail:
    places = empty(_ORDER)
    for i in range(_ORDER):
        places[i] = math.nan
    return Trail(empty((_ORDER, shape.outputs * padded(shape.columns + 1))), places)


@portable
def with_penalty(model: Model, l2: Array) -> Model:
    return Model(
        model.data, model.shape, model.origin, padded_penalty(l2), model.delta, model.totals
    )


@portable
def may_follow(solve: Solve, l2: Array) -> bool:
    """Without a penalty the minimiser may not be unique, and must not depend on the start."""
    is_penalised = count_penalised(solve.model.shape, l2) > 0
    return bool(is_penalised and progress(solve.search.run).status == CONVERGED)


@portable
def carry_over(start: Start, l2: Array) -> Start:
    """The same data and null model with another penalty."""
    model = with_penalty(start.model, l2)
    fault, column = inspect(model.shape, model.l2, start.null)
    return Start(model, start.null, start.first_thresholds, fault, column)


@inlined
def _place(l2: Array) -> float:
    total = 0.0
    for j in range(l2.size):
        total += l2[j]
    return math.log(total)


@kernel
def _extend(trail: Trail, l2: Array, x: Array) -> None:
    for i in range(_ORDER - 1, 0, -1):
        trail.places[i] = trail.places[i - 1]
        copy(trail.points[i - 1], trail.points[i])
    trail.places[0] = _place(l2)
    copy(x, trail.points[0])


@kernel
def _extrapolate(trail: Trail, l2: Array, x: Array) -> bool:
    """Lagrange's polynomial through the solutions that lead steadily to `l2`, if there are two."""
    places, place, count = trail.places, _place(l2), 1
    step = place - places[0]
    while count < _ORDER and 0.0 < step / (places[count - 1] - places[count]) <= _LONGEST:
        step, count = places[count - 1] - places[count], count + 1
    fill(x, 0.0)
    for i in range(count):
        weight = 1.0
        for j in range(count):
            weight *= 1.0 if j == i else (place - places[j]) / (places[i] - places[j])
        add_multiple(x, weight, trail.points[i], x)
    return count > 1


@portable
def follow(start: Start, settings: Settings, earlier: Solve, trail: Trail) -> Solve:
    """Begin where the trail points, or else, in no pass, where the `earlier` solve ended."""
    model, old, old_plan = start.model, earlier.search.run, plan(earlier.search)
    solve = new_solve(start, settings, int(old_plan.solves) - 1)
    search, run, slot = solve.search, solve.search.run, int(points(old).best_slot)
    totals, change = zeros(model.totals.shape), empty(model.l2.size)
    for k in range(model.shape.outputs):
        totals[k, VALUE] = earlier.search.outputs[slot, k]
    add_multiple(model.l2, -1.0, earlier.model.l2, change)
    copy(old.best_gradient, run.work)
    add_penalty(change, old.best_x, old.best_x, run.work, totals)

    _extend(trail, earlier.model.l2, old.best_x)
    in_one_step = old_plan.quadratic and old_plan.all_rows
    extrapolated = not in_one_step and _extrapolate(trail, model.l2, run.x)
    if extrapolated:
        measure(model, run.x, run.x, (NO_SLOT, 1 - slot), run.gradient)
    if extrapolated and is_lower(model.totals, totals):
        slot, totals = 1 - slot, model.totals
    else:
        if extrapolated:
            count_evaluation(run)
        copy(old.best_x, run.x)
        copy(run.work, run.gradient)
    use_slot(run, slot)
    first_look(search, totals)
    metrics = refactor(model, search, solve.metrics, earlier.search, earlier.metrics)
    inherit_age(search, earlier.search)
    return Solve(model, search, metrics)
