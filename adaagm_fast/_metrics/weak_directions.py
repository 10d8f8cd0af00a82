"""Measuring what a factor had to leave out, by passes over the data.

A column that is nearly a combination of the others differs from it by a weak direction v. The sums
of squares lose v'Hv to cancellation, but a pass finds A v itself to rounding. So Gram-Schmidt with
one pass for each projection has the accuracy of QR, keeps sparse data sparse, and needs only
products. Columns that are exactly dependent are dismissed many at a time, in a mixture.
"""

from __future__ import annotations

import math

from adaagm_fast._compile.allocation import empty, integer_zeros, zeros
from adaagm_fast._compile.clock import seconds
from adaagm_fast._compile.jit import kernel, portable
from adaagm_fast._compile.simd import WIDTH, Array, load, splat, store, total
from adaagm_fast._compile.vectors import add_multiple, fill, larger, length, smaller
from adaagm_fast._kernels.directions import hessian_product
from adaagm_fast._kernels.sampling import Sample
from adaagm_fast._losses.interface import BREGMAN
from adaagm_fast._metrics.cholesky import apply_factor, strong_factor
from adaagm_fast._metrics.hessian_sums import Recipe, has_pattern, sample_of
from adaagm_fast._metrics.metric import (
    DIAGONAL,
    FLAWLESS,
    LEAST_CURVATURE,
    UNRESOLVED,
    Factors,
    Metric,
    Sums,
    Weak,
)
from adaagm_fast._metrics.sparse_factor import strong_sparse_factor
from adaagm_fast._model.model import Model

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
def _add_penalty_product(l2: Array, vector: Array, product: Array) -> float:
    squares = splat(0.0)
    for j in range(0, vector.size, WIDTH):
        pull = load(l2, j % l2.size) * load(vector, j)
        store(product, j, load(product, j) + pull)
        squares += pull * load(vector, j)
    return total(squares)


@portable
def orthogonalise(model: Model, sample: Sample, metric: Metric, c: int, vector: Array) -> float:
    """Take off all that copy c of the metric spans. Return v'Hv, or 0 if that is rounding."""
    product, totals = empty(vector.size), empty((vector.size // model.l2.size, WIDTH))
    diagonal, last, curvature = metric.factors.diagonal[c], math.inf, 0.0
    for _ in range(_MOST_PROJECTIONS):
        hessian_product(model.data, sample, vector, (product, totals))
        curvature = totals[0, BREGMAN] + _add_penalty_product(model.l2, vector, product)
        is_null = curvature <= _rounding(model.origin.shift, model.shape.columns, diagonal, vector)
        if not is_null and not curvature < 0.5 * last:
            break
        apply_factor(metric, c, product)
        add_multiple(vector, -1.0, product, vector)
        if is_null:
            return 0.0
        last = curvature
    return float(curvature)


@kernel
def _list_dropped(factors: Factors, leads: Array, c: int, least: float, out: Array) -> int:
    """The unknowns that lead no direction, in the factor or weak, and have `least` curvature."""
    count = 0
    for position in range(out.size):
        out[count] = position
        is_dropped = factors.pivots[c, position] == 0.0 and leads[position] == 0.0
        count += is_dropped and factors.diagonal[c, position] >= least
    return count


@kernel
def _mix(diagonal: Array, known: Array, positions: Array, out: Array) -> None:
    """Each at about its own column's scale, in proportions that no data will match."""
    fill(out, 0.0)
    for position in positions:
        own, fallback = diagonal[position], known[position % known.size]
        scale = 1.0 / own if own >= LEAST_CURVATURE else fallback
        out[position] = math.sqrt(scale) * (2.0 + math.sin(position + 1.0))


@portable
def _extend_basis(model: Model, sample: Sample, metric: Metric, c: int, deadline: float) -> None:
    """Try the dropped columns in groups that double while null and halve while not."""
    f, weak = metric.factors, metric.weak
    dropped, vector = integer_zeros(f.given.size), empty(f.given.size)
    first, group, count = 0, 1, _list_dropped(f, weak.leads[c], c, LEAST_CURVATURE, dropped)
    while first < count and weak.counts[c] < weak.basis.shape[1] and seconds() <= deadline:
        group = smaller(group, count - first)
        _mix(f.diagonal[c], metric.scale[c], dropped[first : first + group], vector)
        curvature = orthogonalise(model, sample, metric, c, vector)
        if curvature == 0.0:
            first, group = first + group, 2 * group
        elif group > 1:
            group //= 2
        else:
            direction = weak.basis[c, weak.counts[c]]
            fill(direction, 0.0)
            add_multiple(direction, 1.0 / math.sqrt(curvature), vector, direction)
            weak.counts[c] += 1
            weak.leads[c, dropped[first]] = 1.0
            first += 1


@portable
def _rest_is_null(model: Model, sample: Sample, metric: Metric, c: int, known: Array) -> bool:
    """Whether a mixture of all the dropped columns has nothing that the metric does not span."""
    f, null, dropped = metric.factors, metric.weak.null[c], integer_zeros(metric.factors.given.size)
    count = _list_dropped(f, metric.weak.leads[c], c, 0.0, dropped)
    _mix(f.diagonal[c], known, dropped[:count], null)
    return length(null) == 0.0 or orthogonalise(model, sample, metric, c, null) == 0.0


@portable
def exact_factor(
    model: Model, recipe: Recipe, sums: Sums, diagonal: Metric, deadline: float
) -> Metric:
    """The inverse of the sample's Hessian in every direction that has curvature."""
    if has_pattern(sums, recipe.place, recipe.coupled):
        strong = strong_sparse_factor(model, sums, diagonal, deadline)
    else:
        strong = strong_factor(model, recipe, sums, diagonal, deadline)
    if strong.kind == DIAGONAL:
        return Metric(DIAGONAL, UNRESOLVED, strong.mean, strong.scale, strong.factors, strong.weak)
    f, flaw = strong.factors, FLAWLESS
    copies, span = f.diagonal.shape
    dropped, room = integer_zeros(span), 0
    for c in range(copies):
        room = larger(room, _list_dropped(f, f.pivots[c], c, LEAST_CURVATURE, dropped))
    basis = empty((copies, smaller(room, _ROOM // (copies * span)), span))
    weak = Weak(integer_zeros(copies), basis, zeros((copies, span)), zeros((copies, span)))
    metric = Metric(strong.kind, flaw, strong.mean, strong.scale, f, weak)
    for c in range(copies):
        sample = sample_of(recipe, sums, c)
        if not _rest_is_null(model, sample, metric, c, diagonal.scale[c]):
            _extend_basis(model, sample, metric, c, deadline)
            if not _rest_is_null(model, sample, metric, c, diagonal.scale[c]):
                flaw = UNRESOLVED
    return Metric(metric.kind, flaw, metric.mean, metric.scale, f, weak)
