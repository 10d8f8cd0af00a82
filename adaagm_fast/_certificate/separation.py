"""Directions along which no row's loss rises: those that change nothing, and those that separate.

A run without a minimiser drifts along a separating direction, so the point, or Newton's step, is
that direction and some more. The rows that such a candidate does not clearly help are pinned, and
it is projected onto the directions that hold them still. Only a check of every row is a proof.
"""

from __future__ import annotations

import math

from adaagm_fast._certificate.accuracy import ROUNDING_GAP, null_scale
from adaagm_fast._certificate.duality import count_penalised
from adaagm_fast._certificate.ladder import (
    ALL_ROWS,
    ITERATED,
    budget,
    complete_places,
    free_places,
    full_places,
    rung_cost,
)
from adaagm_fast._certificate.proof import proof
from adaagm_fast._compile.allocation import empty, zeros
from adaagm_fast._compile.jit import kernel, portable
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import WIDTH, Array, at, load, store, where
from adaagm_fast._compile.vectors import copy, fill, larger, smaller
from adaagm_fast._kernels.directions import GAINED, HARMED, MOVED_PULL, NOISE, movement
from adaagm_fast._kernels.passes import evaluate
from adaagm_fast._losses.interface import ALL_OUTPUTS, NO_SLOT, PINNED, Point
from adaagm_fast._losses.registry import couples_outputs, is_regression
from adaagm_fast._method.state import points
from adaagm_fast._metrics.diagonal import moments_at
from adaagm_fast._metrics.hessian_sums import Recipe, add_up, sample_of
from adaagm_fast._metrics.metric import DIAGONAL, Weak
from adaagm_fast._metrics.rebuild import Metrics
from adaagm_fast._metrics.weak_directions import DATA_ROUNDING, exact_factor, orthogonalise
from adaagm_fast._model.model import Model, Shape, remove_class_means
from adaagm_fast._model.search import Search

# Moves within these parts of the terms that make them up are rounding: in a direction that is known
# as well as can be, and in one that a factor of all the rows has already found to be null.
TIGHT, LOOSE = 1e-12, 1e-6
# A computed direction has dust in the columns that it should not use. These parts of its largest
# entry are swept away in turn.
_DUST = (1e-3, 1e-6, 1e-10, 0.0)
# Rows with less margin are not what keeps a run from its proof. Some with more than the first may
# be ordinary, and spoil the projection. The first is tried twice, once without a factor.
_FADED_MARGINS = (4.0, 4.0, 15.0)
_CLEAR_STEP = 0.1  # Newton's step raises a separated row's margin by about 1
_CLEAR = 1e6  # times the squared rounding: a gain that leaves no doubt
_MAGNIFY, _PROJECTIONS, _MOST_WEAK = 100.0, 6, 8


@kernel
def _sweep_dust(weight: Array, direction: Array, dust: float, out: Array) -> int:
    """Returns how many entries are left."""
    largest, left = 0.0, 0
    for j in range(out.size):
        out[j] = abs(direction[j]) / at(weight, j) if at(weight, j) > 0.0 else 0.0
        largest = larger(largest, out[j])
    for j in range(out.size):
        out[j] = direction[j] if out[j] > dust * largest else 0.0
        left += out[j] != 0.0
    return left


@kernel
def _squares(shift: Array, direction: Array, rounding: float, out: Array) -> float:
    """Returns the part of every row's squared rounding that lies in the data itself."""
    fill(out, 0.0)
    stored = 0.0
    for j in range(direction.size):
        out[j % out.size] += (rounding * direction[j]) ** 2
        stored += (2.0 * DATA_ROUNDING * shift[j % out.size] * direction[j]) ** 2
    return stored


@portable
def _moves(model: Model, search: Search, direction: Array, rounding: float) -> Array:
    squares, sums = empty(model.l2.size), zeros(NOISE + 1)
    floor = _squares(model.origin.shift, direction, rounding, squares)
    movement(model.data, direction, squares, floor, int(points(search.run).best_slot), (sums,))
    return sums


@inlined
def _helps(sums: Array) -> bool:
    return sums[GAINED] > _CLEAR * sums[NOISE]


@kernel
def _negligible_pull(search: Search, shape: Shape) -> float:
    """Slopes this small belong to losses that have no more than rounding left to gain."""
    if is_regression(shape.loss):
        return -1.0
    return ROUNDING_GAP * null_scale(search, shape, 0)


@portable
def moves_nothing(model: Model, search: Search, null: Array, c: int, rounding: float) -> bool:
    """Whether copy c's null direction leaves every row alone, or if LOOSE, all but faded ones."""
    direction, swept = zeros(search.run.x.size), empty(search.run.x.size)
    copy(null, direction[c * null.size : (c + 1) * null.size])
    if couples_outputs(model.shape.loss):
        remove_class_means(direction, model.shape.outputs)
    last = 0
    for dust in _DUST:
        # Sweeping more than dust could take away the very part that moves a row.
        left = _sweep_dust(search.norm.weight, direction, dust, swept) if dust < LOOSE else 0
        if left != last:
            sums, last = _moves(model, search, swept, rounding), left
            is_faded = rounding == LOOSE and sums[MOVED_PULL] <= _negligible_pull(
                search, model.shape
            )
            if is_faded or sums[GAINED] + sums[HARMED] == 0.0:
                return True
    return last == 0


@kernel
def _name_columns(shift: Array, direction: Array, named: Array) -> None:
    columns = named.size - 1
    for start in range(0, direction.size, shift.size):
        intercept = direction[start + columns]
        size = abs(intercept)
        for j in range(columns):
            named[j] = direction[start + j] if direction[start + j] != 0.0 else named[j]
            intercept -= shift[j] * direction[start + j]
            size += abs(shift[j] * direction[start + j])
        named[columns] += abs(intercept) > LOOSE * size


@portable
def _separates(model: Model, search: Search, direction: Array) -> bool:
    """The proof: some of the direction's largest entries help a row, and harm none."""
    swept, last = empty(direction.size), 0
    for dust in _DUST:
        left = _sweep_dust(search.norm.weight, direction, dust, swept)
        if left != last:
            sums, last = _moves(model, search, swept, TIGHT), left
            if _helps(sums) and sums[HARMED] == 0.0:
                _name_columns(model.origin.shift, swept, search.separating)
                return True
    return False


@kernel
def _free_part(l2: Array, factor: float, vector: Array, out: Array) -> None:
    for j in range(0, out.size, WIDTH):
        store(out, j, where(load(l2, j % l2.size) > 0.0, 0.0, factor * load(vector, j)))


@kernel
def _drop_pinned_columns(moments: Array, direction: Array) -> None:
    for j in range(direction.size):
        direction[j] = 0.0 if at(moments, direction.size + j) > 0.0 else direction[j]


@portable
def _project(
    model: Model, metrics: Metrics, recipe: Recipe, direction: Array, deadline: float
) -> None:
    """Without places for a factor, only columns that no pinned row stores are kept."""
    if recipe.place.size == 0:
        point = Point(recipe.slot, PINNED, ALL_OUTPUTS)
        _drop_pinned_columns(moments_at(model, direction, point), direction)
        return
    sums = add_up(model, recipe, metrics.sums, metrics.diagonal, deadline)
    if sums.products.size:
        metric = exact_factor(model, recipe, sums, metrics.diagonal, deadline)
        if metric.kind != DIAGONAL:
            orthogonalise(model, sample_of(recipe, sums, 0), metric, 0, direction)
        if recipe.coupled:
            remove_class_means(direction, model.shape.outputs)


@kernel
def _scaled_length(weight: Array, direction: Array) -> float:
    largest = 0.0
    for j in range(direction.size):
        largest = larger(largest, abs(direction[j]) / at(weight, j) if at(weight, j) else 0.0)
    return largest


@portable
def _pin_down(
    model: Model, search: Search, metrics: Metrics, place: Array, direction: Array, deadline: float
) -> bool:
    """Rows that a projection comes to harm are pinned too, so each round pins more."""
    shape, slot = model.shape, 1 - int(points(search.run).best_slot)
    recipe = Recipe(place, slot, PINNED, couples_outputs(shape.loss), float(shape.rows), False)
    for _ in range(_PROJECTIONS):
        before = _scaled_length(search.norm.weight, direction)
        evaluate(model.data, direction, NO_SLOT, slot, (direction[:0], model.totals))
        _project(model, metrics, recipe, direction, deadline)
        if not _scaled_length(search.norm.weight, direction) > TIGHT * before:
            return False
        # A projection can turn the candidate round, where columns cancel.
        if not _helps(_moves(model, search, direction, TIGHT)):
            _free_part(model.l2, -1.0, direction, direction)
            if not _helps(_moves(model, search, direction, TIGHT)):
                return False
        if _separates(model, search, direction):
            return True
        _free_part(model.l2, _MAGNIFY, direction, direction)
    return False


@portable
def _free_factor(model: Model, search: Search, metrics: Metrics, at_any_cost: bool) -> Array:
    """The places for a factor of as many free columns as can be afforded. It may be empty."""
    shape, is_all_free = model.shape, count_penalised(model.shape, model.l2) == 0
    place = complete_places(model, metrics) if is_all_free else free_places(model, search)
    if (
        is_all_free
        and not at_any_cost
        and rung_cost(shape, metrics.sums, place, ALL_ROWS) > budget(search)
    ):
        place = full_places(model, search, metrics)
    price = rung_cost(shape, metrics.sums, place, ALL_ROWS)
    return place if price <= budget(search) or (at_any_cost and price < math.inf) else place[:0]


@portable
def is_separated(
    model: Model, search: Search, metrics: Metrics, step: Array, at_any_cost: bool, deadline: float
) -> bool:
    """Whether there is a proof, whose columns are then in `search.separating`."""
    x, direction = search.run.best_x, empty(step.size)
    place = metrics.place[:0]
    if proof(search).rung != ITERATED:
        place = _free_factor(model, search, metrics, at_any_cost)
    for attempt in range(len(_FADED_MARGINS) + 1 if place.size else 1):
        if attempt < len(_FADED_MARGINS):
            _free_part(model.l2, 1.0 / _FADED_MARGINS[attempt], x, direction)
        else:
            _free_part(model.l2, -1.0 / _CLEAR_STEP, step, direction)
        if _pin_down(model, search, metrics, place if attempt else place[:0], direction, deadline):
            return True
    _free_part(model.l2, 1.0, x, direction)
    return _separates(model, search, direction)


@portable
def is_weakly_separated(
    model: Model, search: Search, metrics: Metrics, weak: Weak, deadline: float
) -> bool:
    """The same from a factor's weak directions: one that moves rows far moves only faded ones."""
    direction = empty(search.run.x.size)
    for attempt in range(2 * smaller(weak.counts[0], _MOST_WEAK) if weak.counts.size else 0):
        factor = (1.0 if attempt % 2 else -1.0) / _MAGNIFY
        _free_part(model.l2, factor, weak.basis[0, attempt // 2], direction)
        if _moves(model, search, direction, TIGHT)[GAINED] > _MAGNIFY * model.shape.rows:
            place = _free_factor(model, search, metrics, False)
            if place.size and _pin_down(model, search, metrics, place, direction, deadline):
                return True
    return False
