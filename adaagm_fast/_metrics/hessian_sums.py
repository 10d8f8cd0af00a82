"""Adding up the data's part of a factored Hessian, and what that costs."""

from __future__ import annotations

from typing import NamedTuple

from adaagm_fast._compile.allocation import empty, integer_zeros, zeros
from adaagm_fast._compile.clock import seconds
from adaagm_fast._compile.jit import allocating_kernel, kernel, portable
from adaagm_fast._compile.simd import Array, Integers, padded
from adaagm_fast._compile.vectors import smaller
from adaagm_fast._kernels.curvature import distinct_curvatures
from adaagm_fast._kernels.gram import (
    DENSE_PRODUCT,
    LEFT_OUT,
    LIGHT,
    SCATTERED_PRODUCT,
    Slice,
    gathering_cost,
    gram,
)
from adaagm_fast._kernels.sampling import EVERY_ROW, Sample, leverage, sampling_mass
from adaagm_fast._kernels.supernodes import MICROSECONDS
from adaagm_fast._losses.interface import ALL_OUTPUTS, Point
from adaagm_fast._metrics.costs import ROW, SPARSE_ENTRY, Price, factoring_cost, pass_cost
from adaagm_fast._metrics.metric import LEAST_CURVATURE, Metric, Sums, no_sums
from adaagm_fast._metrics.sparse_sums import add_up_sparse
from adaagm_fast._model.model import IN_MEMORY, PRODUCTS, Model, Shape

_SLICE = 1e8  # nanoseconds of work between two looks at the clock and at Ctrl-C
_FETCH = 15.0  # nanoseconds to fetch a row for the products


class Recipe(NamedTuple):
    """What to add up."""

    place: Array  # each column's index among the heavy ones, or LIGHT or LEFT_OUT
    slot: int  # of the predictions at which the curvature is taken
    purpose: int
    coupled: bool  # whether to have the Hessian of all the classes, and not each one's own
    rows: float  # how many to draw
    by_leverage: bool


@allocating_kernel
def all_heavy(shape: Shape) -> Integers:
    place = integer_zeros(shape.columns + 1)
    for j in range(place.size):
        place[j] = j
    return place


@kernel
def count_places(place: Array, kind: int) -> int:
    count = 0
    for j in range(place.size):
        count += place[j] == kind
    return count


@kernel
def factor_price(shape: Shape, heavy: int, light: int, coupled: bool) -> Price:
    copies = 1 if coupled else distinct_curvatures(shape.loss, shape.outputs)
    size = float(heavy * shape.outputs if coupled else heavy)
    coupling = size * shape.columns if light else 0.0
    fixed = (
        factoring_cost(shape, size, copies * (size * size + coupling))
        + DENSE_PRODUCT * size * size * light  # what zeros save here, each step loses on them
        + ROW * (coupling + shape.rows)
    )
    length = shape.entries / shape.rows + 1.0
    row, scattered = gathering_cost(size), SCATTERED_PRODUCT * smaller(length, size + 1.0) ** 2
    if shape.sparse and not coupled:
        row = scattered if light else smaller(row, scattered)
    if 1 < heavy + light <= shape.columns:
        row += SPARSE_ENTRY * length
    if shape.access == PRODUCTS:
        fixed, row = fixed + size * pass_cost(shape), 0.0
    return Price(copies * fixed, copies * (row + _FETCH))


@kernel
def sparse_price(shape: Shape, pattern: Array) -> Price:
    return Price(1e3 * pattern[MICROSECONDS] * distinct_curvatures(shape.loss, shape.outputs), 0.0)


@portable
def has_pattern(sums: Sums, place: Array, coupled: bool) -> bool:
    """Whether the factor of these columns is the sparse one."""
    return sums.pattern.size > 0 and not coupled and count_places(place, LEFT_OUT) == 0


@portable
def price_of(shape: Shape, sums: Sums, place: Array, coupled: bool) -> Price:
    if has_pattern(sums, place, coupled):
        return sparse_price(shape, sums.pattern)
    return factor_price(shape, place[shape.columns] + 1, count_places(place, LIGHT), coupled)


@portable
def sample_of(recipe: Recipe, sums: Sums, c: int) -> Sample:
    point = Point(recipe.slot, recipe.purpose, ALL_OUTPUTS if recipe.coupled else c)
    is_weighted = recipe.by_leverage and sums.rates[c] != EVERY_ROW
    return Sample(point, sums.leverage if is_weighted else sums.leverage[:0], sums.rates[c])


@portable
def _rates(model: Model, recipe: Recipe, sums: Sums, scale: Array) -> Sums:
    """The sums with the rates at which to draw, and the rows' leverage if it is wanted."""
    leverages = sums.leverage
    if recipe.by_leverage and leverages.size == 0 and model.shape.access != IN_MEMORY:
        leverages = scale
    elif recipe.by_leverage and leverages.size == 0:
        leverages = zeros(padded(model.shape.rows))
        leverage(model.data, scale, leverages)
    new = Sums(
        leverages, zeros(sums.rates.size), sums.products, sums.coupling, sums.light, sums.pattern
    )
    for c in range(new.rates.size):
        mass = zeros(1)
        sampling_mass(model.data, sample_of(recipe, new, c), (mass,))
        new.rates[c] = recipe.rows / mass[0] if mass[0] > LEAST_CURVATURE else EVERY_ROW
    return new


@portable
def add_up(model: Model, recipe: Recipe, old: Sums, diagonal: Metric, deadline: float) -> Sums:
    """New sums with the `old` leverage, or none if the deadline passes."""
    shape, place = model.shape, recipe.place
    copies = 1 if recipe.coupled else len(diagonal.scale)
    if has_pattern(old, place, recipe.coupled):
        point = Point(recipe.slot, recipe.purpose, ALL_OUTPUTS)
        return add_up_sparse(model, point, copies, old, deadline)
    size = (place[shape.columns] + 1) * (shape.outputs if recipe.coupled else 1)
    light = shape.columns + 1 if count_places(place, LIGHT) else 0
    products, coupling = zeros((copies, size, size)), zeros((copies, light, padded(size)))
    sums = Sums(
        old.leverage, empty(copies), products, coupling, zeros((copies, light)), old.pattern
    )
    for c in range(copies):
        sums.rates[c] = EVERY_ROW
    if recipe.rows < shape.rows:
        sums = _rates(model, recipe, sums, diagonal.scale[0])
    parts = int(price_of(shape, old, place, recipe.coupled).row * recipe.rows / copies / _SLICE) + 1
    for c in range(copies):
        for part in range(parts):
            if parts * copies > 1 and seconds() > deadline:
                return no_sums()
            outputs = products[c], coupling[c], sums.light[c]
            gram(model.data, sample_of(recipe, sums, c), Slice(part, parts), place, outputs)
    return sums
