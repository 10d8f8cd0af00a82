"""The Hessian of a wide matrix, through a factor of the size of its rows.

With P the penalty, C the curvatures and B the centred matrix, the inverse of P + B' C B needs
only a factor of I + sqrt(C) B inverse(P) B' sqrt(C). The product B inverse(P) B' is formed once.
The factors' `pivots` hold sqrt(C).
"""

from __future__ import annotations

import math

from adaagm_fast._compile.allocation import empty, zeros
from adaagm_fast._compile.clock import seconds
from adaagm_fast._compile.jit import allocating_kernel, kernel, portable
from adaagm_fast._compile.simd import WIDTH, Array, as_rows, load, padded, store, store_spaced
from adaagm_fast._compile.vectors import add_multiple, copy, fill, larger, smaller
from adaagm_fast._kernels.blocks import Data, block_at, block_size, chunk_count, is_sparse
from adaagm_fast._kernels.curvature import distinct_curvatures, weigh
from adaagm_fast._kernels.gram import DENSE_PRODUCT
from adaagm_fast._kernels.matrix import copy_row, predict
from adaagm_fast._kernels.products import accumulate_outputs, predict_outputs
from adaagm_fast._kernels.tally import (
    HEIGHT,
    TALLIED,
    add_to_tally,
    settle_tally,
    tally_count,
    tally_shape,
)
from adaagm_fast._kernels.threads import for_each_chunk
from adaagm_fast._kernels.tiles import add_row_products, factorise
from adaagm_fast._losses.interface import Point
from adaagm_fast._metrics.costs import SPARSE_ENTRY, Price, factoring_cost
from adaagm_fast._metrics.diagonal import apply_diagonal
from adaagm_fast._metrics.metric import FLAWLESS, ROW_SPACE, Factors, Metric, Sums, solve_scaled
from adaagm_fast._model.model import IN_MEMORY, Model, Shape

# The metric's penalty is at least this part of a column's curvature. Woodbury's identity
# cancels as many digits, and rounding leaves the row space by the square of it.
_LEAST_PENALTY = 1e-8
_SAME = 1e-15  # two penalties this close to proportional differ by rounding
_TALLY_SLICE = 2**15  # columns between two looks at the clock and at Ctrl-C
_PANEL = 504  # columns copied at a time; a power of two would crowd the rows into few cache sets


@kernel
def row_space_price(shape: Shape) -> Price:
    n, copies = float(shape.rows), distinct_curvatures(shape.loss, shape.outputs)
    fixed = (
        copies * factoring_cost(shape, n, copies * n * n) if shape.access == IN_MEMORY else math.inf
    )
    row = SPARSE_ENTRY / 4 * shape.entries if shape.sparse else DENSE_PRODUCT * n * shape.columns
    return Price(fixed, row + shape.columns)


@kernel
def _invert_penalty(l2: Array, scale: Array, columns: int, uniform: bool, out: Array) -> None:
    """With a `uniform` penalty every step stays in the row space, so x has the minimum norm."""
    largest = 0.0
    for j in range(columns):
        if scale[j] > 0.0:
            largest = larger(largest, 1.0 / scale[j])
    for j in range(columns):
        if scale[j] > 0.0:
            out[j] = 1.0 / larger(l2[j], _LEAST_PENALTY * (largest if uniform else 1.0 / scale[j]))


@kernel
def has_own_penalty(model: Model, diagonal: Metric) -> bool:
    """Whether the sums are for the true penalty, and not for the least that a metric may have."""
    scale, is_own = diagonal.scale[0], True
    for j in range(model.shape.columns):
        is_own &= scale[j] == 0.0 or model.l2[j] * scale[j] >= _LEAST_PENALTY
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
def _tally_part(part: int, data: Data, span: tuple[int, int], roots: Array, tallies: Array) -> None:
    """This part's turns of the columns in `span`, which are transposed on the way."""
    width = tallies.shape[2]
    line, vectors = empty(2 * HEIGHT), zeros((2 * HEIGHT + 1, width))
    for first in range(span[0] + part * line.size, span[1], len(tallies) * line.size):
        count = smaller(line.size, span[1] - first)
        for i in range(data.matrix.rows):
            copy_row(data.matrix, i, first, 1.0, line)
            for j in range(0, count, WIDTH):
                scaled = load(line, j) * load(roots, first - span[0] + j)
                store_spaced(vectors, j * width + i, width, WIDTH, scaled)
        add_to_tally(vectors, count, tallies[part])


@allocating_kernel
def _tally_columns(data: Data, first: int, inverse: Array, products: Array) -> None:
    """A slice of the columns, from `first` on."""
    size, roots = len(products), zeros(smaller(_TALLY_SLICE, inverse.size))
    span = first, smaller(first + _TALLY_SLICE, data.matrix.columns)
    for j in range(span[0], span[1]):
        roots[j - first] = math.sqrt(inverse[j])
    tallies = zeros((tally_count(data.launcher, size, span[1] - first), *tally_shape(size)))
    for_each_chunk(data.launcher, len(tallies), _tally_part, (data, span, roots, tallies))
    for part in range(len(tallies)):
        settle_tally(tallies[part], 1.0, products)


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


@portable
def add_up_rows(model: Model, sums: Sums, diagonal: Metric, uniform: bool, deadline: float) -> Sums:
    """Sums whose `light` is the inverse penalty."""
    shape = model.shape
    inverse, products = zeros((1, model.l2.size)), zeros((1, shape.rows, shape.rows))
    _invert_penalty(model.l2, diagonal.scale[0], shape.columns, uniform, inverse[0])
    if shape.sparse:
        scratch = empty((2, model.l2.size))
        for row in range(shape.rows):
            if seconds() > deadline:
                return sums
            _add_sparse_row(model.data, row, inverse[0], scratch, products[0])
    elif shape.rows <= TALLIED:
        for first in range(0, shape.columns, _TALLY_SLICE):
            if seconds() > deadline:
                return sums
            _tally_columns(model.data, first, inverse[0], products[0])
    else:
        panel = empty((shape.rows + 1, smaller(_PANEL, model.l2.size)))
        for first in range(0, shape.columns, _PANEL):
            if seconds() > deadline:
                return sums
            _copy_panel(model.data, first, inverse[0], panel)
            add_row_products(model.data.launcher, panel, products[0])
    return Sums(sums.leverage, sums.rates, products, sums.coupling, inverse, sums.pattern)


@allocating_kernel
def rescale_rows(model: Model, sums: Sums, diagonal: Metric) -> bool:
    """Fit the sums to the model's penalty, if that is a multiple of theirs."""
    old, new, ratio = sums.light[0], zeros(model.l2.size), 0.0
    _invert_penalty(model.l2, diagonal.scale[0], model.shape.columns, False, new)
    for j in range(model.shape.columns):
        if ratio == 0.0 and old[j] > 0.0:
            ratio = new[j] / old[j]
        if abs(new[j] - ratio * old[j]) > _SAME * new[j]:
            return False
    copy(new, old)
    for i in range(model.shape.rows):
        for j in range(i + 1):
            sums.products[0, i, j] *= ratio
    return True


@kernel
def _find_roots(data: Data, point: Point, roots: Array) -> None:
    for start in range(0, data.matrix.rows, block_size(data)):
        block = block_at(data, 0, start, data.matrix.rows)
        weigh(data.rows, block, point)
        for c in range(len(roots)):
            for i in range(block.count):
                roots[c, start + i] = math.sqrt(block.slope[c, i])


@kernel
def _assemble(sums: Sums, metric: Metric, c: int, intercept: int) -> None:
    """Centre the rows' products by the curvature, as the metric's means centre the columns."""
    products, lower, roots = sums.products[0], metric.factors.lower[c], metric.factors.pivots[c]
    means, share, overall = metric.factors.work[0], metric.scale[c, intercept], 0.0
    for j in range(intercept):
        metric.scale[c, j] = sums.light[0, j]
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


@portable
def by_rows(model: Model, sums: Sums, diagonal: Metric, point: Point, deadline: float) -> Metric:
    """`diagonal` must be from the same point. It is returned if the factor fails."""
    rows, copies = model.shape.rows, len(diagonal.scale)
    lower, roots = zeros((copies, rows, rows)), zeros((copies, padded(rows)))
    f, scale = diagonal.factors, empty(diagonal.scale.shape)
    work = zeros((model.shape.outputs, padded(rows)))
    factors = Factors(lower, f.heavy, f.diagonal, roots, f.coupling, work, f.given, f.pattern)
    metric = Metric(ROW_SPACE, FLAWLESS, diagonal.mean, scale, factors, diagonal.weak)
    copy(diagonal.scale, metric.scale)
    _find_roots(model.data, point, roots)
    for c in range(copies):
        _assemble(sums, metric, c, model.shape.columns)
        if not factorise(model.data.launcher, lower[c], deadline):
            return diagonal
    return metric


@kernel
def _correct(data: Data, metric: Metric, first: int, vectors: Array) -> None:
    """For the outputs from `first` on, which meet the matrix together."""
    f, outputs, intercept = metric.factors, len(vectors), data.matrix.columns
    steps = as_rows(data.partial[0][: vectors.size], outputs)  # free between passes
    span, copies, work = (0, data.matrix.rows), len(f.lower), f.work[:outputs]
    copy(vectors, steps)
    for k in range(outputs):
        mean, scale = metric.mean[(first + k) % copies], metric.scale[(first + k) % copies]
        apply_diagonal(mean, scale, intercept, steps[k])
        steps[k, intercept] -= scale[intercept] * vectors[k, intercept]
    predict_outputs(data, 0, span, steps, work)
    sharing = outputs if copies == 1 else 1
    for k in range(0, outputs, sharing):
        solve_scaled(f, (first + k) % copies, work[k : k + sharing])
    for k in range(outputs):
        slope_sum = 0.0
        for i in range(work.shape[1]):
            work[k, i] = -work[k, i]
            slope_sum += work[k, i]
        add_multiple(vectors[k], -slope_sum, metric.mean[(first + k) % copies], vectors[k])
    accumulate_outputs(data, 0, span, work, vectors)


@kernel
def correct_in_row_space(data: Data, metric: Metric, vectors: Array) -> None:
    """Woodbury's identity: take off what the rows account for. The diagonal is applied next."""
    together = 1 if is_sparse(data.matrix) else len(vectors)  # or they would need interleaving
    for k in range(0, len(vectors), together):
        _correct(data, metric, k, vectors[k : k + together])
