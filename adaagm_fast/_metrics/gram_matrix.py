"""Adding up the data's part of a factored Hessian, and what that costs."""

from __future__ import annotations

from typing import NamedTuple

from adaagm_fast._compile.allocation import empty, integer_zeros, zeros
from adaagm_fast._compile.clock import is_late
from adaagm_fast._compile.jit import glue, kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.regions import clear
from adaagm_fast._compile.simd import Array, at, padded, put
from adaagm_fast._compile.structs import Indices, Vector
from adaagm_fast._compile.vectors import copy, smaller
from adaagm_fast._kernels.column_graph import row_weights, sum_products
from adaagm_fast._kernels.curvature import distinct_curvatures
from adaagm_fast._kernels.gram import (
    DENSE_PRODUCT,
    ELIMINATED,
    LEFT_OUT,
    SCATTERED_PRODUCT,
    Slice,
    add_gram,
    gathering_cost,
)
from adaagm_fast._kernels.sampling import EVERY_ROW, Sample, leverage, sampling_mass
from adaagm_fast._kernels.supernodes import MICROSECONDS, unpack
from adaagm_fast._losses.interface import ALL_OUTPUTS, Point
from adaagm_fast._metrics.costs import ROW, SPARSE_ENTRY, Price, factoring_cost, pass_cost
from adaagm_fast._metrics.penalty_matrix import dense_couplings, sparse_couplings
from adaagm_fast._model.metric import LEAST_CURVATURE, Gram
from adaagm_fast._model.model import Shape
from adaagm_fast._model.workspace import Workspace
from adaagm_fast._penalties.penalty import is_separable

_SLICE = 1e8  # nanoseconds of work between two looks at the clock and at Ctrl-C
_FETCH = 15.0  # nanoseconds to fetch a row for the products


class Recipe(NamedTuple):
    """What to add up."""

    index_map: Indices
    slot: int  # of the predictions at which the curvature is taken
    purpose: int
    coupled: bool
    rows: float  # how many to draw
    by_leverage: bool
    is_dense: bool  # even if there is a pattern


@kernel
def every_column(work: Workspace) -> Indices:
    index_map = integer_zeros(work.model.shape.columns + 1, work.scratch)
    for j in range(index_map.size):
        put(index_map, j, j)
    return index_map


@kernel
def count_marked(index_map: Array, mark: int) -> int:
    count = 0
    for j in range(index_map.size):
        count += at(index_map, j) == mark
    return count


@kernel
def factor_price(shape: Shape, schur: int, eliminated: int, coupled: bool) -> Price:
    copies = 1 if coupled else distinct_curvatures(shape.loss, shape.outputs)
    size = float(schur * shape.outputs if coupled else schur)
    coupling = size * shape.columns if eliminated else 0.0
    fixed = (
        factoring_cost(shape, size, copies * (size * size + coupling))
        + DENSE_PRODUCT * size * size * eliminated  # what zeros save here, each step loses on them
        + ROW * (coupling + shape.rows)
    )
    length = shape.entries / shape.rows + 1.0
    row, scattered = gathering_cost(size), SCATTERED_PRODUCT * smaller(length, size + 1.0) ** 2
    if shape.sparse and not coupled:
        row = scattered if eliminated else smaller(row, scattered)
    if 1 < schur + eliminated <= shape.columns:
        row += SPARSE_ENTRY * length
    if not shape.sums_rows:
        return Price(copies * (fixed + size * pass_cost(shape)), copies * _FETCH)
    return Price(copies * fixed, copies * (row + _FETCH))


@kernel
def sparse_price(shape: Shape, pattern: Array) -> Price:
    return Price(1e3 * pattern[MICROSECONDS] * distinct_curvatures(shape.loss, shape.outputs), 0.0)


@inlined
def _takes_pattern(work: Workspace, index_map: Array, coupled: bool) -> bool:
    """Whether the factor of these columns is the sparse one."""
    return work.pattern.size > 0 and not coupled and count_marked(index_map, LEFT_OUT) == 0


@kernel
def price_of(work: Workspace, index_map: Array, coupled: bool) -> Price:
    shape = work.model.shape
    if _takes_pattern(work, index_map, coupled):
        return sparse_price(shape, work.pattern)
    eliminated = count_marked(index_map, ELIMINATED)
    return factor_price(shape, index_map[shape.columns] + 1, eliminated, coupled)


@inlined
def sample_of(gram: Gram, c: int) -> Sample:
    point = Point(gram.slot, gram.purpose, ALL_OUTPUTS if gram.coupled else c)
    rate = gram.rates[c]
    return Sample(point, gram.leverage[: 0 if rate == EVERY_ROW else gram.leverage.size], rate)


@glue
def _leverage(work: Workspace) -> Vector:
    """Rows that are elsewhere find their own, from the scales."""
    model, scale = work.model, work.diagonal.scale[0]
    if work.leverage.size == 0:
        size = padded(model.shape.rows) if model.shape.shows_entries else scale.size
        work.leverage = zeros(size, work.memory)
    if not work.has_leverage and model.shape.shows_entries:
        leverage(model.data, scale, work.leverage)
    elif not work.has_leverage:
        copy(scale, work.leverage)
    work.has_leverage = True
    return work.leverage


@glue
def _choose_rates(work: Workspace, recipe: Recipe, gram: Gram) -> None:
    if recipe.by_leverage:
        gram.leverage = _leverage(work)
    for c in range(gram.rates.size):
        gram.rates[c], mass = 0.0, zeros(1, work.scratch)
        sampling_mass(work.model.data, sample_of(gram, c), (mass,))
        gram.rates[c] = recipe.rows / mass[0] if mass[0] > LEAST_CURVATURE else EVERY_ROW


@glue
def _add_up_in_pattern(work: Workspace, gram: Gram) -> bool:
    model, p, copies = work.model, unpack(work.pattern), gram.rates.size
    products = empty((copies, 1, p.later.items.size), gram.memory)
    weights = empty(padded(model.shape.rows), work.scratch)
    sums = zeros(model.shape.columns + 1, work.scratch)
    for c in range(copies):
        column = 0
        row_weights(model.data, sample_of(gram, c), weights)
        while column <= model.shape.columns:
            if (c or column) and is_late(work.clock):
                return False
            out = products[c, 0]
            column = sum_products(model.data.matrix, p.rows, p.later, weights, column, sums, out)
    if not is_separable(model.penalty):
        gram.penalty = sparse_couplings(model.penalty.tikhonov, p.later, work.scratch, gram.memory)
    gram.products, gram.pattern, gram.all_rows = products, work.pattern, True
    return True


@kernel
def _fold(products: Array) -> None:
    """A sparse row's products land on either side of the diagonal."""
    for i in range(len(products)):
        for j in range(i):
            products[i, j] += products[j, i]


@inlined
def clear_gram(gram: Gram) -> None:
    clear(gram.memory)
    gram.products, gram.pattern = gram.products[:0], gram.pattern[:0]
    gram.leverage = gram.leverage[:0]
    gram.of_rows = gram.all_rows = gram.coupled = False


@kernel
def _holds(work: Workspace, recipe: Recipe, gram: Gram) -> bool:
    """Whether it has a quadratic's sums of these columns already."""
    is_sparse = _takes_pattern(work, recipe.index_map, False) and not recipe.is_dense
    is_same = not gram.of_rows and is_sparse == (gram.pattern.size > 0)
    for j in range(recipe.index_map.size if is_same and not is_sparse else 0):
        is_same &= at(recipe.index_map, j) == at(gram.index_map, j)
    return is_same


@kernel
def add_up(work: Workspace, recipe: Recipe, out: Gram) -> bool:
    """False if the deadline passes."""
    shape, memory, coupled = work.model.shape, out.memory, recipe.coupled
    if work.plan.quadratic and out.all_rows and _holds(work, recipe, out):
        return True
    clear_gram(out)
    copies = 1 if coupled else len(work.diagonal.scale)
    out.index_map = index_map = integer_zeros(shape.columns + 1, memory)
    for j in range(index_map.size):
        put(index_map, j, at(recipe.index_map, j))
    out.slot, out.purpose, out.coupled = recipe.slot, recipe.purpose, coupled
    out.rates = empty(copies, memory)
    for c in range(copies):
        out.rates[c] = EVERY_ROW
    if _takes_pattern(work, index_map, coupled) and not recipe.is_dense:
        return _add_up_in_pattern(work, out)
    if recipe.rows < shape.rows:
        _choose_rates(work, recipe, out)
    schur, eliminated = index_map[shape.columns] + 1, count_marked(index_map, ELIMINATED)
    size, lines = schur * (shape.outputs if coupled else 1), index_map.size if eliminated else 0
    products = zeros((copies, size, size), memory)
    out.coupling = zeros((copies, lines, padded(size)), memory)
    out.eliminated = zeros((copies, lines), memory)
    cost = factor_price(shape, schur, eliminated, coupled).row * recipe.rows / copies
    parts = int(cost / _SLICE) + 1
    for c in range(copies):
        for part in range(parts):
            if parts * copies > 1 and is_late(work.clock):
                return False
            outputs = products[c], out.coupling[c], out.eliminated[c]
            add_gram(work.model.data, sample_of(out, c), Slice(part, parts), index_map, outputs)
        if shape.sparse and not coupled:
            _fold(products[c])
    if not is_separable(work.model.penalty):
        out.penalty = dense_couplings(work.model.penalty.tikhonov, index_map, memory)
    out.products, out.all_rows = products, recipe.rows >= shape.rows
    return True
