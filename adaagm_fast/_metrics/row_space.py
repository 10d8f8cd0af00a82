"""The Hessian of a wide matrix, through a factor of the size of its rows.

With P the penalty, C the curvatures and B the centred matrix, the inverse of P + B' C B needs
only a factor of I + sqrt(C) B inverse(P) B' sqrt(C). The product B inverse(P) B' is formed once.
The metric's `pivots` hold sqrt(C).
"""

from __future__ import annotations

import math

from adaagm_fast._compile.allocation import empty, zeros
from adaagm_fast._compile.clock import is_late
from adaagm_fast._compile.jit import allocating_kernel, glue, kernel
from adaagm_fast._compile.simd import (
    WIDTH,
    Array,
    as_rows,
    first_lanes,
    load,
    magnitude,
    padded,
    splat,
    store,
    store_spaced,
    total,
    where,
)
from adaagm_fast._compile.threads import for_each_chunk
from adaagm_fast._compile.vectors import add_multiple, copy, fill, larger, smaller
from adaagm_fast._kernels.accumulator import (
    HEIGHT,
    MOST_ACCUMULATED,
    accumulator_count,
    accumulator_shape,
    add_to_accumulator,
    flush_accumulator,
)
from adaagm_fast._kernels.blocks import Data, block_at, block_size, chunk_count, is_sparse
from adaagm_fast._kernels.curvature import distinct_curvatures, weigh
from adaagm_fast._kernels.gram import DENSE_PRODUCT
from adaagm_fast._kernels.matrix import copy_row, predict
from adaagm_fast._kernels.products import accumulate_outputs, predict_outputs
from adaagm_fast._kernels.tiles import add_row_products, factorise
from adaagm_fast._losses.interface import Point
from adaagm_fast._metrics.cholesky import solve_scaled
from adaagm_fast._metrics.costs import SPARSE_ENTRY, Price, factoring_cost
from adaagm_fast._metrics.diagonal import apply_diagonal
from adaagm_fast._metrics.gram_matrix import clear_gram
from adaagm_fast._model.metric import ROW_SPACE, Gram, Metric
from adaagm_fast._model.model import Shape
from adaagm_fast._model.workspace import Workspace
from adaagm_fast._penalties.penalty import hessian_diagonal

# The metric's penalty is at least this part of a column's curvature. Woodbury's identity
# cancels as many digits, so a step leaves the row space by the rounding over that part.
_LEAST_PENALTY = 1e-8
_AMPLE_PENALTY = 1e-6  # of the smallest column's: it costs no step, and keeps two more digits
_FINEST_PENALTY = 1e-26  # and with refinement, whose error is the square of the rounding
_FILLED = 1e7  # times that part: the columns within it count as filling the row space
_CANCELLED = 1e10  # in the size of the products, for each round of refinement that they need
_WEAK_PIVOT = 1e-11
_SAME = 1e-15  # two penalties this close to proportional differ by rounding
_COLUMN_SLICE = 2**15  # columns between two looks at the clock and at Ctrl-C
_PANEL = 504  # columns copied at a time; a power of two would crowd the rows into few cache sets


@kernel
def row_space_price(shape: Shape) -> Price:
    n, copies = float(shape.rows), distinct_curvatures(shape.loss, shape.outputs)
    fixed = copies * factoring_cost(shape, n, copies * n * n) if shape.shows_entries else math.inf
    row = SPARSE_ENTRY / 4 * shape.entries if shape.sparse else DENSE_PRODUCT * n * shape.columns
    return Price(fixed, row + shape.columns)


@kernel
def _least_share(work: Workspace) -> float:
    """Of a column's curvature, that its penalty in the metric must have.

    Where more columns than there are rows outweigh their penalties, they fill the row space, and
    the products stay well conditioned however far they all do.
    """
    shape, scale, share = work.model.shape, work.diagonal.scale[0], _LEAST_PENALTY
    penalties = hessian_diagonal(work.model.penalty)
    while share > _FINEST_PENALTY and not work.plan.is_rank_deficient:
        count = floored = splat(0.0)
        for j in range(0, shape.size, WIDTH):
            own = where(load(scale, j) > 0.0, load(penalties, j) * load(scale, j), 1.0)
            count += where(own > 0.0, where(own < _FILLED * share, 1.0, 0.0), 0.0)
            floored += where(own > 0.0, where(own < share, 1.0, 0.0), 0.0)
        if total(count) < shape.rows or total(floored) == 0.0:
            break
        share *= 0.1
    return share


@kernel
def _invert_penalty(work: Workspace, free: Array, uniform: bool, out: Array) -> None:
    """With a `uniform` penalty every step stays in the row space, so x has the minimum norm."""
    penalties, scale = hessian_diagonal(work.model.penalty), work.diagonal.scale[0]
    share, smallest, largest = _least_share(work), math.inf, 0.0
    for j in range(work.model.shape.columns if uniform else 0):
        if scale[j] > 0.0:
            smallest, largest = smaller(smallest, 1.0 / scale[j]), larger(largest, 1.0 / scale[j])
    same = larger(share * largest, _AMPLE_PENALTY * smaller(smallest, largest))
    for j in range(0, out.size, WIDTH):
        least = splat(same) if uniform else share / load(scale, j)
        inverse = 1.0 / where(load(penalties, j) > least, load(penalties, j), least)
        inverse = where(magnitude(load(free, j)) > 0.0, inverse, 0.0) if free.size else inverse
        is_column = first_lanes(work.model.shape.columns - j)
        store(out, j, where(is_column, where(load(scale, j) > 0.0, inverse, 0.0), 0.0))


@kernel
def has_own_penalty(work: Workspace) -> bool:
    """Whether the products are for the true penalty, and not the least that a metric may have."""
    penalties, scale, is_own = hessian_diagonal(work.model.penalty), work.diagonal.scale[0], True
    for j in range(work.model.shape.columns):
        is_own &= scale[j] == 0.0 or penalties[j] * scale[j] >= _LEAST_PENALTY
    return is_own


@kernel
def _copy_chunk(chunk: int, data: Data, first: int, panel: Array) -> None:
    roots = panel[data.matrix.rows]
    for i in range(data.bounds[chunk], data.bounds[chunk + 1]):
        row = panel[i]
        copy_row(data.matrix, i, first, 1.0, row)
        for j in range(0, row.size, WIDTH):
            store(row, j, load(row, j) * load(roots, j))


@kernel
def _copy_panel(data: Data, first: int, inverse: Array, panel: Array) -> None:
    """The columns from `first` on, over the roots of their penalties. The last row is scratch."""
    roots = panel[data.matrix.rows]
    for j in range(roots.size):
        roots[j] = math.sqrt(inverse[first + j]) if first + j < data.matrix.columns else 0.0
    for_each_chunk(data.launcher, chunk_count(data), _copy_chunk, (data, first, panel))


@allocating_kernel
def _accumulate_part(
    part: int, data: Data, span: tuple[int, int], roots: Array, accumulators: Array
) -> None:
    """This part's turns of the columns in `span`, which are transposed on the way."""
    width = accumulators.shape[2]
    line, vectors = empty(2 * HEIGHT), zeros((2 * HEIGHT + 1, width))
    for first in range(span[0] + part * line.size, span[1], len(accumulators) * line.size):
        count = smaller(line.size, span[1] - first)
        for i in range(data.matrix.rows):
            copy_row(data.matrix, i, first, 1.0, line)
            for j in range(0, count, WIDTH):
                scaled = load(line, j) * load(roots, first - span[0] + j)
                store_spaced(vectors, j * width + i, width, WIDTH, scaled)
        add_to_accumulator(vectors, count, accumulators[part])


@allocating_kernel
def _accumulate_columns(data: Data, first: int, inverse: Array, products: Array) -> None:
    """A slice of the columns, from `first` on."""
    size, roots = len(products), zeros(smaller(_COLUMN_SLICE, inverse.size))
    span = first, smaller(first + _COLUMN_SLICE, data.matrix.columns)
    for j in range(span[0], span[1]):
        roots[j - first] = math.sqrt(inverse[j])
    count = accumulator_count(data.launcher, size, span[1] - first)
    accumulators = zeros((count, *accumulator_shape(size)))
    for_each_chunk(data.launcher, count, _accumulate_part, (data, span, roots, accumulators))
    for part in range(len(accumulators)):
        flush_accumulator(accumulators[part], 1.0, products)


@kernel
def _add_sparse_row(data: Data, row: int, inverse: Array, scratch: Array, products: Array) -> None:
    """One row, spread out, against those up to it. There are fewer rows than columns."""
    spread, found = scratch[0], scratch[1]
    copy_row(data.matrix, row, 0, 1.0, spread)
    for j in range(0, spread.size, WIDTH):
        store(spread, j, load(spread, j) * load(inverse, j))
    predict(data.matrix, 0, row + 1, spread, found)
    for i in range(row + 1):
        products[row, i] = found[i]


@glue
def add_up_rows(work: Workspace, free: Array, uniform: bool, gram: Gram) -> bool:
    """False if the deadline passes."""
    data, shape, clock = work.model.data, work.model.shape, work.clock
    clear_gram(gram)
    gram.eliminated = empty((1, shape.size), gram.memory)
    inverse, products = gram.eliminated[0], zeros((1, shape.rows, shape.rows), gram.memory)
    _invert_penalty(work, free, uniform, inverse)
    if shape.sparse:
        scratch = empty((2, shape.size), work.scratch)
        for row in range(shape.rows):
            if is_late(clock):
                return False
            _add_sparse_row(data, row, inverse, scratch, products[0])
    elif shape.rows <= MOST_ACCUMULATED:
        for first in range(0, shape.columns, _COLUMN_SLICE):
            if is_late(clock):
                return False
            _accumulate_columns(data, first, inverse, products[0])
    else:
        panel = empty((shape.rows + 1, smaller(_PANEL, shape.size)), work.scratch)
        for first in range(0, shape.columns, _PANEL):
            if is_late(clock):
                return False
            _copy_panel(data, first, inverse, panel)
            add_row_products(data.launcher, panel, products[0], clock)
    gram.products, gram.of_rows, gram.all_rows = products, True, True
    return True


@kernel
def rescales_rows(work: Workspace) -> bool:
    """Fit the products to the model's penalty, if that is a multiple of theirs."""
    old, products, ratio = work.gram.eliminated[0], work.gram.products[0], 0.0
    new = empty(old.size, work.scratch)
    _invert_penalty(work, old[:0], False, new)
    for j in range(work.model.shape.columns):
        if ratio == 0.0 and old[j] > 0.0:
            ratio = new[j] / old[j]
        if abs(new[j] - ratio * old[j]) > _SAME * new[j]:
            return False
    copy(new, old)
    for i in range(len(products)):
        for j in range(i + 1):
            products[i, j] *= ratio
    return True


@kernel
def _find_roots(data: Data, point: Point, roots: Array) -> None:
    for start in range(0, data.matrix.rows, block_size(data)):
        block = block_at(data, 0, start, data.matrix.rows)
        weigh(data.rows, block, point)
        for c in range(len(roots)):
            for i in range(block.count):
                roots[c, start + i] = math.sqrt(block.derivative[c, i])


@kernel
def _assemble(metric: Metric, c: int, intercept: int) -> None:
    """Centre the rows' products by the curvature, as the metric's means centre the columns."""
    products, lower, roots = metric.gram.products[0], metric.lower[c], metric.pivots[c]
    means, share, overall = metric.buffer[0], metric.scale[c, intercept], 0.0
    for j in range(intercept):
        metric.scale[c, j] = metric.gram.eliminated[0, j]
    fill(means, 0.0)
    for i in range(len(lower)):
        weight, mean = share * roots[i] * roots[i], 0.0
        for j in range(i):
            mean += share * roots[j] * roots[j] * products[i, j]
            means[j] += weight * products[i, j]
        means[i] += mean + weight * products[i, i]
    for i in range(len(lower)):
        # The second term lifts the direction that centring removes, which no step has.
        overall += share * roots[i] * roots[i] * (means[i] + products[i, i] / len(lower))
    for i in range(len(lower)):
        for j in range(i + 1):
            lower[i, j] = roots[i] * roots[j] * (products[i, j] - means[i] - means[j] + overall)
        lower[i, i] += 1.0


@glue
def factor_rows(work: Workspace, point: Point, metric: Metric) -> None:
    """Make a cleared metric the row space's. `work.diagonal` must be from the same point."""
    model, memory, known = work.model, metric.memory, metric.scale
    rows, copies = model.shape.rows, len(known)
    metric.lower = zeros((copies, rows, rows), memory)
    metric.pivots = zeros((copies, padded(rows)), memory)
    metric.buffer = zeros((2 * model.shape.outputs, padded(rows)), memory)
    metric.scale = empty(known.shape, memory)
    copy(known, metric.scale)
    _find_roots(model.data, point, metric.pivots)
    diagonal, largest = empty(rows, work.scratch), 0.0
    is_bold = _least_share(work) < _LEAST_PENALTY
    for c in range(copies):
        _assemble(metric, c, model.shape.columns)
        for i in range(rows):
            diagonal[i] = metric.lower[c, i, i]
            largest = larger(largest, diagonal[i])
        is_sound = factorise(model.data.launcher, metric.lower[c], work.clock)
        for i in range(rows if is_bold else 0):
            is_sound &= metric.lower[c, i, i] ** 2 > _WEAK_PIVOT * diagonal[i]
        if not is_sound:
            work.plan.is_rank_deficient |= is_bold
            metric.gram.of_rows = metric.gram.all_rows = False
            return
    metric.kind = ROW_SPACE
    metric.refinements = int(math.log(largest) / math.log(_CANCELLED)) if is_bold else 0


@kernel
def _correct(data: Data, metric: Metric, first: int, vectors: Array, refines: bool) -> None:
    """For the outputs from `first` on, which meet the matrix together."""
    outputs, intercept = len(vectors), data.matrix.columns
    steps = as_rows(data.partial[0][: vectors.size], outputs)  # free between passes
    span, copies, work = (0, data.matrix.rows), len(metric.lower), metric.buffer[:outputs]
    taken = metric.buffer[outputs : 2 * outputs]  # minus the multiples of the rows so far
    copy(vectors, steps)
    for k in range(outputs):
        mean, scale = metric.mean[(first + k) % copies], metric.scale[(first + k) % copies]
        apply_diagonal(mean, scale, intercept, steps[k])
    predict_outputs(data, 0, span, steps, work)
    for k in range(outputs if refines else 0):
        roots = metric.pivots[(first + k) % copies]
        for i in range(work.shape[1]):
            work[k, i] += taken[k, i] / roots[i] / roots[i] if roots[i] else 0.0
    sharing = outputs if copies == 1 else 1
    for k in range(0, outputs, sharing):
        solve_scaled(metric, (first + k) % copies, work[k : k + sharing])
    for k in range(outputs):
        derivative_sum = 0.0
        for i in range(work.shape[1]):
            work[k, i] = -work[k, i]
            derivative_sum += work[k, i]
            taken[k, i] = work[k, i] + (taken[k, i] if refines else 0.0)
        add_multiple(vectors[k], -derivative_sum, metric.mean[(first + k) % copies], vectors[k])
    accumulate_outputs(data, 0, span, work, vectors)


@kernel
def apply_row_space(work: Workspace, metric: Metric, vectors: Array) -> None:
    """Woodbury's identity: take off what the rows account for, and apply the diagonal.

    The columns are centred first, as what is left of them may be far smaller than their means.
    """
    data, last, copies = work.model.data, work.model.shape.columns, len(metric.lower)
    own_steps = empty(len(vectors), work.scratch)
    for k in range(len(vectors)):
        own_steps[k] = metric.scale[k % copies, last] * vectors[k, last]
        add_multiple(vectors[k], -vectors[k, last], metric.mean[k % copies], vectors[k])
        vectors[k, last] = 0.0
    together = 1 if is_sparse(data.matrix) else len(vectors)  # or they would need interleaving
    for k in range(0, len(vectors), together):
        for turn in range(1 + metric.refinements):
            _correct(data, metric, k, vectors[k : k + together], turn > 0)
    for k in range(len(vectors)):
        apply_diagonal(metric.mean[k % copies], metric.scale[k % copies], last, vectors[k])
        vectors[k, last] += own_steps[k]
