"""Measuring what a factor had to leave out, by passes over the data.

A column that is nearly a combination of the others differs from it by a weak direction v. The Gram
matrix loses v'Hv to cancellation, but a pass finds A v itself to rounding. So Gram-Schmidt with
one pass for each projection has the accuracy of QR, keeps sparse data sparse, and needs only
products. Columns that are exactly dependent are dismissed many at a time, in a mixture.
"""

from __future__ import annotations

import math

from adaagm_fast._compile.allocation import empty, integer_zeros, zeros
from adaagm_fast._compile.clock import is_late
from adaagm_fast._compile.jit import glue, kernel
from adaagm_fast._compile.regions import mark_of, release
from adaagm_fast._compile.simd import WIDTH, Array, at, put
from adaagm_fast._compile.vectors import add_multiple, copy, dot, fill, larger, length, smaller
from adaagm_fast._kernels.directions import hessian_product
from adaagm_fast._losses.interface import BREGMAN
from adaagm_fast._metrics.cholesky import apply_dense_factor, strong_factor
from adaagm_fast._metrics.gram_matrix import sample_of
from adaagm_fast._metrics.sparse_factor import apply_sparse_factor, strong_sparse_factor
from adaagm_fast._model.metric import (
    DIAGONAL,
    LEAST_CURVATURE,
    UNRESOLVED,
    Gram,
    Metric,
    clear_metric,
)
from adaagm_fast._model.workspace import Workspace
from adaagm_fast._penalties.penalty import add_hessian_product

_NULL = 5e-14  # of the columns that it combines: a shorter A v is the rounding of the product
DATA_ROUNDING = 2e-16  # the same of the columns before their shift: the rounding of the data itself
_MOST_PROJECTIONS = 8  # each gains five digits or more
_ROOM = 2**24  # numbers in the bases


@kernel
def _rounding(shift: Array, intercept: int, diagonal: Array, vector: Array) -> float:
    """The largest v'Hv that is no curvature at all."""
    computed = stored = weight = 0.0
    for position in range(intercept, vector.size, shift.size):
        weight = larger(weight, diagonal[position])
    for position in range(vector.size):
        entry = vector[position]
        computed += larger(diagonal[position], 0.0) * entry * entry
        stored += (entry * shift[position % shift.size]) ** 2
    return _NULL * _NULL * computed + DATA_ROUNDING * DATA_ROUNDING * weight * stored


@kernel
def apply_factor(metric: Metric, c: int, vector: Array) -> None:
    """Multiply one span by the inverse of copy c. Unknowns that it does not cover get 0."""
    given = metric.given
    copy(vector, given)
    fill(vector, 0.0)
    if metric.gram.pattern.size:
        apply_sparse_factor(metric, c, vector)
    else:
        apply_dense_factor(metric, c, vector)
    for i in range(metric.weak_counts[c] if metric.weak_counts.size else 0):
        add_multiple(vector, dot(metric.weak_basis[c, i], given), metric.weak_basis[c, i], vector)


@glue
def orthogonalise(work: Workspace, metric: Metric, c: int, vector: Array) -> float:
    """Take off all that copy c of the metric spans. Return v'Hv, or 0 if that is rounding."""
    model, mark, last, curvature = work.model, mark_of(work.scratch), math.inf, 0.0
    product = empty(vector.size, work.scratch)
    totals = empty((vector.size // model.shape.size, WIDTH), work.scratch)
    for _ in range(_MOST_PROJECTIONS):
        hessian_product(model.data, sample_of(metric.gram, c), vector, (product, totals))
        curvature = totals[0, BREGMAN] + add_hessian_product(model.penalty, vector, product)
        noise = _rounding(model.origin.shift, model.shape.columns, metric.diagonal[c], vector)
        if curvature <= noise:
            curvature = 0.0
        elif not curvature < 0.5 * last:
            break
        apply_factor(metric, c, product)
        add_multiple(vector, -1.0, product, vector)
        if curvature == 0.0:
            break
        last = curvature
    release(work.scratch, mark)
    return curvature


@kernel
def _list_dropped(metric: Metric, c: int, least: float, out: Array) -> int:
    """The unknowns that lead no direction, in the factor or weak, and have `least` curvature."""
    count, pivots, leads, diagonal = 0, metric.pivots[c], metric.weak_leads[c], metric.diagonal[c]
    for j in range(out.size):
        put(out, count, j)
        count += at(pivots, j) == 0.0 and at(leads, j) == 0.0 and at(diagonal, j) >= least
    return count


@kernel
def _mix(diagonal: Array, known: Array, positions: Array, out: Array) -> None:
    """Each at about its own column's scale, in proportions that no data will match."""
    fill(out, 0.0)
    for position in positions:
        own, fallback = diagonal[position], known[position % known.size]
        scale = 1.0 / own if own >= LEAST_CURVATURE else fallback
        out[position] = math.sqrt(scale) * (2.0 + math.sin(position + 1.0))


@glue
def _extend_basis(work: Workspace, metric: Metric, c: int, dropped: Array) -> None:
    """Try the dropped columns in groups that double while null and halve while not."""
    first, group, count = 0, 1, _list_dropped(metric, c, LEAST_CURVATURE, dropped)
    vector, counts = empty(dropped.size, work.scratch), metric.weak_counts
    while first < count and counts[c] < metric.weak_basis.shape[1] and not is_late(work.clock):
        group = smaller(group, count - first)
        _mix(metric.diagonal[c], metric.scale[c], dropped[first : first + group], vector)
        curvature = orthogonalise(work, metric, c, vector)
        if curvature == 0.0:
            first, group = first + group, 2 * group
        elif group > 1:
            group //= 2
        else:
            direction = metric.weak_basis[c, counts[c]]
            fill(direction, 0.0)
            add_multiple(direction, 1.0 / math.sqrt(curvature), vector, direction)
            counts[c] += 1
            metric.weak_leads[c, dropped[first]] = 1.0
            first += 1


@kernel
def _rest_is_null(work: Workspace, metric: Metric, c: int, dropped: Array) -> bool:
    """Whether a mixture of all the dropped columns has nothing that the metric does not span."""
    null, count = metric.null[c], _list_dropped(metric, c, 0.0, dropped)
    _mix(metric.diagonal[c], work.diagonal.scale[c], dropped[:count], null)
    return count == 0 or length(null) == 0.0 or orthogonalise(work, metric, c, null) == 0.0


@kernel
def exact_factor(work: Workspace, gram: Gram, free: Array, metric: Metric) -> None:
    """The inverse of the sample's Hessian in every free direction that has curvature."""
    clear_metric(metric, gram, work.diagonal)
    if gram.pattern.size:
        strong_sparse_factor(work, free, metric)
    else:
        strong_factor(work, free, metric)
    if metric.kind == DIAGONAL:
        return
    (copies, span), memory = metric.diagonal.shape, metric.memory
    metric.weak_counts = integer_zeros(copies, memory)
    metric.weak_leads, metric.null = zeros((copies, span), memory), empty((copies, span), memory)
    dropped, room = integer_zeros(span, work.scratch), 0
    for c in range(copies):
        room = larger(room, _list_dropped(metric, c, LEAST_CURVATURE, dropped))
    metric.weak_basis = empty((copies, smaller(room, _ROOM // (copies * span)), span), memory)
    for c in range(copies):
        if not _rest_is_null(work, metric, c, dropped):
            _extend_basis(work, metric, c, dropped)
            if not _rest_is_null(work, metric, c, dropped):
                metric.flaw = UNRESOLVED
