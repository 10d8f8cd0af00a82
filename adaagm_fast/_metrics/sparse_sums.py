"""Adding up the Hessian's entries where a sparse factor's pattern has them."""

from __future__ import annotations

from adaagm_fast._compile.allocation import empty, zeros
from adaagm_fast._compile.clock import seconds
from adaagm_fast._compile.jit import portable
from adaagm_fast._compile.simd import padded
from adaagm_fast._kernels.column_graph import row_weights, sum_products
from adaagm_fast._kernels.sampling import EVERY_ROW, Sample
from adaagm_fast._kernels.supernodes import unpack
from adaagm_fast._losses.interface import Point
from adaagm_fast._metrics.metric import Sums, no_sums
from adaagm_fast._model.model import Model


@portable
def add_up_sparse(model: Model, point: Point, copies: int, old: Sums, deadline: float) -> Sums:
    """From all the rows, or none if the deadline passes."""
    shape, p = model.shape, unpack(old.pattern)
    products, rates = empty((copies, 1, p.later.items.size)), empty(copies)
    weights, scratch = empty(padded(shape.rows)), zeros(shape.columns + 1)
    for c in range(copies):
        rates[c], column = EVERY_ROW, 0
        sample = Sample(Point(point.slot, point.purpose, c), weights[:0], EVERY_ROW)
        row_weights(model.data, sample, weights)
        while column <= shape.columns:
            if (c or column) and seconds() > deadline:
                return no_sums()
            column = sum_products(
                model.data.matrix, p.rows, p.later, weights, column, scratch, products[c, 0]
            )
    coupling, light = empty((copies, 0, 0)), empty((copies, 0))
    return Sums(old.leverage, rates, products, coupling, light, old.pattern)
