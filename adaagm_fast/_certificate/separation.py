"""Directions along which no row's loss rises: those that change nothing, and those that separate.

A run without a minimiser drifts along a separating direction, so the point, or Newton's step, is
that direction and some more. The rows that such a candidate does not clearly help are pinned, and
it is projected onto the directions that hold them still. Only a check of every row is a proof.
Only unpenalised coefficients can run off, and not past a bound. The others count as confined.
"""

from __future__ import annotations

import math

from adaagm_fast._certificate.strategies import (
    ALL_ROWS,
    FULL_COLUMNS,
    ITERATED,
    arrange_columns,
    budget,
    columns_for,
    strategy_cost,
)
from adaagm_fast._compile.allocation import empty, zeros
from adaagm_fast._compile.clock import is_late
from adaagm_fast._compile.jit import glue, kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.regions import mark_of, release
from adaagm_fast._compile.simd import WIDTH, Array, at, load, part_of, store, where
from adaagm_fast._compile.structs import Indices, Vector
from adaagm_fast._compile.vectors import copy, dot, fill, is_finite, larger, smaller
from adaagm_fast._kernels.directions import GAINED, HARMED, MOVED_MAGNITUDE, NOISE, movement
from adaagm_fast._kernels.gram import LEFT_OUT
from adaagm_fast._kernels.passes import evaluate
from adaagm_fast._losses.interface import ALL_OUTPUTS, NO_SLOT, PINNED, Point
from adaagm_fast._losses.registry import couples_outputs, is_regression
from adaagm_fast._method.state import points
from adaagm_fast._metrics.diagonal import moments_at
from adaagm_fast._metrics.gram_matrix import Recipe, add_up, every_column
from adaagm_fast._metrics.weak_directions import DATA_ROUNDING, exact_factor, orthogonalise
from adaagm_fast._model.metric import DIAGONAL, new_gram, new_metric
from adaagm_fast._model.model import remove_class_means
from adaagm_fast._model.workspace import Workspace, face_of
from adaagm_fast._penalties.penalty import (
    curves_along,
    is_confined,
    is_coupled_column,
    is_free,
    next_edge,
)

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
_BLOCKED_TRIES = 3
_VALUE_ROUNDING = 1e-14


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
def _scaled_length(weight: Array, direction: Array) -> float:
    largest = 0.0
    for j in range(direction.size):
        largest = larger(largest, abs(direction[j]) / at(weight, j) if at(weight, j) else 0.0)
    return largest


@kernel
def _squares(shift: Array, direction: Array, rounding: float, out: Array) -> float:
    """Returns the part of every row's squared rounding that lies in the data itself."""
    fill(out, 0.0)
    stored = 0.0
    for j in range(direction.size):
        out[j % out.size] += (rounding * direction[j]) ** 2
        stored += (2.0 * DATA_ROUNDING * shift[j % out.size] * direction[j]) ** 2
    return stored


@glue
def _moves(work: Workspace, direction: Array, rounding: float) -> Vector:
    sums, mark = zeros(NOISE + 1, work.scratch), mark_of(work.scratch)
    squares = empty(work.model.shape.size, work.scratch)
    floor = _squares(work.model.origin.shift, direction, rounding, squares)
    is_late(work.clock)  # for Ctrl-C
    movement(work.model.data, direction, squares, floor, points(work.run).best_slot, (sums,))
    if curves_along(work.model.penalty, direction, squares):
        sums[HARMED], sums[MOVED_MAGNITUDE] = sums[HARMED] + 1.0, math.inf
    release(work.scratch, mark)
    return sums


@inlined
def _helps(sums: Array) -> bool:
    return sums[GAINED] > _CLEAR * sums[NOISE]


@glue
def moves_nothing(work: Workspace, null: Array, problem: int, rounding: float) -> bool:
    """Whether a null direction leaves every row alone, or if LOOSE, all but faded ones."""
    shape, mark, last, found = work.model.shape, mark_of(work.scratch), 0, False
    direction, swept = zeros(work.run.x.size, work.scratch), empty(work.run.x.size, work.scratch)
    copy(null, part_of(direction, problem, null.size))
    if couples_outputs(shape.loss):
        whole = _scaled_length(work.norm.weight, direction)
        remove_class_means(direction, shape.outputs)
        found = _scaled_length(work.norm.weight, direction) <= _DUST[2] * whole  # all is dust
    # Derivatives this small belong to losses that have no more than rounding left to gain.
    may_fade = rounding == LOOSE and not is_regression(shape.loss)
    faded = _VALUE_ROUNDING * abs(points(work.run).best_value) if may_fade else -1.0
    for dust in _DUST:
        # Sweeping more than dust could take away the very part that moves a row.
        left = _sweep_dust(work.norm.weight, direction, dust, swept) if dust < LOOSE else 0
        if left != last and not found:
            sums, last = _moves(work, swept, rounding), left
            found = sums[MOVED_MAGNITUDE] <= faded or sums[GAINED] + sums[HARMED] == 0.0
    release(work.scratch, mark)
    return found or last == 0


@glue
def _separates(work: Workspace, direction: Array) -> bool:
    """The proof: some of the direction's largest entries help a row, and harm none."""
    swept, last = empty(direction.size, work.scratch), 0
    for dust in _DUST:
        left = _sweep_dust(work.norm.weight, direction, dust, swept)
        if left != last:
            sums, last = _moves(work, swept, TIGHT), left
            if _helps(sums) and sums[HARMED] == 0.0:
                work.direction = empty(swept.size, work.memory)
                copy(swept, work.direction)
                return True
    return False


@kernel
def _open_part(confined: Array, factor: float, vector: Array, out: Array) -> None:
    for j in range(0, out.size, WIDTH):
        store(out, j, where(load(confined, j % confined.size) > 0.0, 0.0, factor * load(vector, j)))


@kernel
def _drop_pinned_columns(moments: Array, direction: Array) -> None:
    for j in range(direction.size):
        direction[j] = 0.0 if at(moments, direction.size + j) > 0.0 else direction[j]


@glue
def _project(work: Workspace, recipe: Recipe, direction: Array) -> None:
    """Without columns for a factor, only those that no pinned row stores are kept."""
    mark = mark_of(work.scratch)
    gram, metric = new_gram(work.scratch), new_metric(work.scratch)
    if recipe.index_map.size == 0:
        _drop_pinned_columns(moments_at(work, Point(recipe.slot, PINNED, ALL_OUTPUTS)), direction)
    elif add_up(work, recipe, gram):
        exact_factor(work, gram, direction[:0], metric)
        if metric.kind != DIAGONAL:
            orthogonalise(work, metric, 0, direction)
        if recipe.coupled:
            remove_class_means(direction, work.model.shape.outputs)
    release(work.scratch, mark)


@glue
def _pin_down(work: Workspace, confined: Array, index_map: Array, direction: Array) -> bool:
    """Rows that a projection comes to harm are pinned too, so each round pins more."""
    model, slot = work.model, 1 - points(work.run).best_slot
    coupled, rows = couples_outputs(model.shape.loss), float(model.shape.rows)
    for _ in range(_PROJECTIONS):
        before = _scaled_length(work.norm.weight, direction)
        evaluate(model.data, direction, NO_SLOT, slot, (direction[:0], model.totals))
        _project(work, Recipe(index_map, slot, PINNED, coupled, rows, False, False), direction)
        if not _scaled_length(work.norm.weight, direction) > TIGHT * before:
            return False
        # A projection can turn the candidate round, where columns cancel.
        if not _helps(_moves(work, direction, TIGHT)):
            _open_part(confined, -1.0, direction, direction)
            if not _helps(_moves(work, direction, TIGHT)):
                return False
        if _separates(work, direction):
            return True
        _open_part(confined, _MAGNIFY, direction, direction)
    return False


@kernel
def _open_columns(work: Workspace, confined: Array, at_any_cost: bool) -> Indices:
    """The index map for a factor of as many open columns as can be afforded. It may be empty."""
    index_map, is_all_open = every_column(work), dot(confined, confined) == 0.0
    for j in range(0 if is_all_open else work.model.shape.columns):
        index_map[j] = LEFT_OUT if confined[j] or work.norm.weight[0, j] == 0.0 else 0
    arrange_columns(work, index_map)
    price = strategy_cost(work, index_map, ALL_ROWS)
    if is_all_open and not at_any_cost and price > budget(work):
        index_map = columns_for(work, FULL_COLUMNS)
        price = strategy_cost(work, index_map, ALL_ROWS)
    is_afforded = price <= budget(work) or (at_any_cost and price < math.inf)
    return index_map if is_afforded else index_map[:0]


@glue
def _finds_direction(work: Workspace, confined: Array, step: Array) -> bool:
    x, direction, index_map = work.run.best_x, empty(step.size, work.scratch), work.index_map[:0]
    if work.proof.strategy != ITERATED:
        index_map = _open_columns(work, confined, work.proof.strategy == ALL_ROWS)
    for attempt in range(len(_FADED_MARGINS) + 1 if index_map.size else 1):
        if attempt < len(_FADED_MARGINS):
            _open_part(confined, 1.0 / _FADED_MARGINS[attempt], x, direction)
        else:
            _open_part(confined, -1.0 / _CLEAR_STEP, step, direction)
        if _pin_down(work, confined, index_map if attempt else index_map[:0], direction):
            return True
    _open_part(confined, 1.0, x, direction)
    if _separates(work, direction):
        return True
    # A weak direction of the factor that moves rows far moves only faded ones.
    weak = work.proof.factor
    count = smaller(weak.weak_counts[0], _MOST_WEAK) if weak.weak_counts.size else 0
    for attempt in range(2 * count):
        factor = (1.0 if attempt % 2 else -1.0) / _MAGNIFY
        _open_part(confined, factor, weak.weak_basis[0, attempt // 2], direction)
        is_far = _moves(work, direction, TIGHT)[GAINED] > _MAGNIFY * work.model.shape.rows
        if is_far and index_map.size and _pin_down(work, confined, index_map, direction):
            return True
    return False


@kernel
def _confines_blocked(work: Workspace, confined: Array) -> bool:
    """The columns that the direction takes towards a bound, if there are any.

    None stops classes, as the same amount can be added to all of them, unless a penalty minds that.
    """
    direction, shape, found = work.direction, work.model.shape, False
    for j in range(shape.columns):
        may_block = shape.outputs == 1 or is_coupled_column(work.model.penalty, j)
        for i in range(j, direction.size if may_block else 0, shape.size):
            if direction[i] and is_finite(next_edge(face_of(work), j, 0.0, direction[i])):
                confined[j], found = 1.0, True
    return found


@glue
def is_separated(work: Workspace, step: Array) -> bool:
    """Whether there is a proof, which is then in `work.direction`."""
    shape, confined = work.model.shape, zeros(work.model.shape.size, work.scratch)
    x = work.run.best_x
    for j in range(shape.columns):
        is_held = shape.outputs == 1 and not is_free(face_of(work), j, x[j])
        confined[j] = is_held or is_confined(work.model.penalty, j, True)
    for _ in range(_BLOCKED_TRIES):
        if not _finds_direction(work, confined, step):
            break
        if not _confines_blocked(work, confined):
            return True
    return False


@glue
def has_far_bound(work: Workspace) -> bool:
    """Whether a column that could run off is bounded on one side, elsewhere than at 0."""
    found = False
    for j in range(work.model.shape.columns):
        for side in -1.0, 1.0:
            edge = next_edge(face_of(work), j, 0.0, side)
            found |= (
                edge != 0.0 and is_finite(edge) and not is_confined(work.model.penalty, j, True)
            )
    return found
