"""The factored Hessian.

Light columns, such as the levels of a large fixed effect, have a diagonal block. They are
eliminated, and what remains of the heavy columns' block is factored by Cholesky's method. Sums of
squares lose the curvature of nearly dependent columns. A metric can do with damping those. A proof
leaves them out of the factor, for weak_directions.py to measure.
"""

from __future__ import annotations

import math

from adaagm_fast._compile.allocation import empty, integer_zeros, zeros
from adaagm_fast._compile.clock import seconds
from adaagm_fast._compile.jit import kernel, portable
from adaagm_fast._compile.simd import Array, at, padded, put
from adaagm_fast._compile.vectors import add_multiple, copy, dot, fill, length, smaller
from adaagm_fast._kernels.gram import LEFT_OUT, LIGHT
from adaagm_fast._kernels.lapack import cholesky_solve, pivoted_rank
from adaagm_fast._kernels.tiles import factorise
from adaagm_fast._losses.registry import is_quadratic
from adaagm_fast._metrics.elimination import eliminate_light
from adaagm_fast._metrics.hessian_sums import Recipe, count_places
from adaagm_fast._metrics.metric import (
    ABSENT,
    BLOCK,
    DAMPED,
    FACTOR,
    FLAWLESS,
    LEAST_CURVATURE,
    RESOLVED,
    Factors,
    Metric,
    Sums,
)
from adaagm_fast._metrics.sparse_factor import apply_sparse_factor
from adaagm_fast._model.model import Model, Shape, launcher_of

_WEAK_PIVOT = 1e-8  # a pivot can overstate the least eigenvalue
_FIRM = 1e-6  # of a diagonal entry: a pivot or a penalty that leaves nothing weak
_MOST_PIVOTED = 3000  # LAPACK's pivoted factor cannot be interrupted, and then takes a second
_INVERSE_STEPS = 3


@kernel
def _list_heavy(place: Array, scale: Array, factors: Factors) -> None:
    """An unknown whose `scale` is ABSENT is held by a constraint, and stays out of the factor."""
    count, size, heavy = place[place.size - 1] + 1, scale.shape[1], factors.heavy
    for k in range(heavy.size // count):
        for j in range(place.size):
            if place[j] >= 0:
                heavy[k * count + place[j]] = k * size + j
    for start in range(0, factors.pivots.size, factors.given.size):
        for position in heavy:
            if at(scale, start + position) == ABSENT:
                put(factors.pivots, start + position, ABSENT)


@kernel
def _leave_out(place: Array, scale: Array, out: Array) -> None:
    """The diagonal metric of the columns that are left out, and of the intercept."""
    for c in range(len(scale)):
        for j in range(place.size):
            out[c, j] = scale[c, j] if place[j] == LEFT_OUT or j == place.size - 1 else 0.0


@portable
def _blank(model: Model, recipe: Recipe, sums: Sums, diagonal: Metric) -> Metric:
    copies, size, span = len(sums.products), sums.products.shape[1], model.l2.size
    span *= model.shape.outputs if recipe.coupled else 1
    factors = Factors(
        zeros((copies, size, size)),
        integer_zeros(size),
        empty((copies, span)),
        zeros((copies, span)),
        sums.coupling,
        zeros((1, padded(size))),
        empty(span),
        diagonal.factors.pattern,
    )
    _list_heavy(recipe.place, diagonal.scale, factors)
    kind, scale = FACTOR, diagonal.scale
    if count_places(recipe.place, LEFT_OUT):
        kind, scale = BLOCK, zeros(scale.shape)
        _leave_out(recipe.place, diagonal.scale, scale)
    return Metric(kind, FLAWLESS, diagonal.mean, scale, factors, diagonal.weak)


@kernel
def couple_classes(products: Array, classes: int, lower: Array) -> None:
    """A diagonal block is minus the sum of the others in its row, in which nothing cancels."""
    size = len(lower) // classes
    for a in range(len(lower)):
        for b in range(a + 1):
            lower[a, b] = 0.0
    for a in range(size, len(lower)):
        k, i = a // size, a % size
        for other in range(k):
            for j in range(size):
                product = products[a, other * size + j]
                lower[a, other * size + j] = -product
                if j <= i:
                    lower[a, k * size + j] += product
                    lower[other * size + i, other * size + j] += product


@kernel
def _assemble(shape: Shape, l2: Array, sums: Sums, factors: Factors, c: int) -> None:
    """The heavy block, penalty included."""
    products, lower, heavy = sums.products[c], factors.lower[c], factors.heavy
    if factors.given.size > l2.size:
        couple_classes(products, shape.outputs, lower)
    else:
        for i in range(len(heavy)):
            for j in range(i + 1):
                lower[i, j] = products[i, j]
            for j in range(i if shape.sparse else 0):
                lower[i, j] += products[j, i]
    for i in range(len(heavy)):
        lower[i, i] += l2[heavy[i] % l2.size]


@kernel
def _note_diagonal(shape: Shape, l2: Array, place: Array, sums: Sums, f: Factors, c: int) -> None:
    diagonal, pivots = f.diagonal[c], f.pivots[c]
    fill(diagonal, ABSENT)
    for j in range(sums.light.shape[1]):
        if place[j] == LIGHT:
            diagonal[j] = sums.light[c, j] + l2[j]
            pivots[j] = 1.0 / diagonal[j] if diagonal[j] >= LEAST_CURVATURE else 0.0
    for i in range(len(f.heavy)):
        if pivots[f.heavy[i]] == ABSENT:
            pivots[f.heavy[i]] = 0.0
        elif shape.fit_intercept or f.heavy[i] % l2.size != shape.columns:
            diagonal[f.heavy[i]] = f.lower[c, i, i]
            pivots[f.heavy[i]] = 1.0 if f.lower[c, i, i] >= LEAST_CURVATURE else 0.0
    # Only the classes' differences count, so one is held still unless the penalty does that.
    for j in range(shape.columns + 1 if diagonal.size > l2.size else 0):
        held, is_held = j, False
        for position in range(j, diagonal.size, l2.size):
            is_held |= diagonal[position] == ABSENT
            held = position if diagonal[position] > diagonal[held] else held
        if l2[j] <= _FIRM * diagonal[held] and not is_held:
            diagonal[held], pivots[held] = ABSENT, 0.0


@kernel
def _equilibrate(factors: Factors, c: int, damping: float) -> None:
    """Scale to a unit diagonal, before elimination. What is not in the factor is cut loose."""
    lower, roots = factors.lower[c], factors.work[0]
    for i in range(len(lower)):
        position = factors.heavy[i]
        is_in = factors.pivots[c, position] > 0.0
        roots[i] = 1.0 / math.sqrt(factors.diagonal[c, position]) if is_in else 0.0
        for j in range(i + 1):
            lower[i, j] = lower[i, j] * roots[i] * roots[j]
        lower[i, i] += damping if is_in else 1.0
        factors.pivots[c, position] = roots[i]


@portable
def _prepare(model: Model, place: Array, sums: Sums, f: Factors, c: int, first: bool) -> None:
    _assemble(model.shape, model.l2, sums, f, c)
    if first:
        _note_diagonal(model.shape, model.l2, place, sums, f, c)
    if sums.light.size:
        eliminate_light(launcher_of(model), place, f, c)


@kernel
def least_eigenvalue(lower: Array, vector: Array) -> float:
    """Of the factored matrix: an estimate from above, by inverse iteration in `vector`."""
    fill(vector, 0.0)
    for i in range(len(lower)):
        vector[i] = math.sin(i + 1.0)
    size = 1.0
    for _ in range(_INVERSE_STEPS):
        size = length(vector)
        cholesky_solve(lower, vector)
    return size / length(vector)


@kernel
def _is_sound(lower: Array, strict: bool, vector: Array) -> bool:
    """Whether the pivots, or with `strict` the least eigenvalue, stand clear of rounding."""
    least = math.inf
    for i in range(len(lower)):
        least = smaller(least, lower[i, i] * lower[i, i])
    return (not strict and least >= _WEAK_PIVOT) or least_eigenvalue(lower, vector) >= RESOLVED


@kernel
def _stand_in(known: Array, factors: Factors, c: int) -> None:
    """A column that shows no curvature in the sample gets that of the diagonal metric."""
    for i in range(len(factors.heavy)):
        j = factors.heavy[i]
        if factors.diagonal[c, j] != ABSENT and factors.pivots[c, j] == 0.0:
            factors.pivots[c, j] = math.sqrt(known[j])


@portable
def damped_factor(
    model: Model, recipe: Recipe, sums: Sums, diagonal: Metric, deadline: float
) -> Metric:
    """A metric, for classes that are not coupled. `diagonal` if the sums are not finite."""
    metric, flaw = _blank(model, recipe, sums, diagonal), FLAWLESS
    f, strict = metric.factors, is_quadratic(model.shape.loss)
    for c in range(len(sums.products)):
        damping = 0.0
        while True:
            _prepare(model, recipe.place, sums, f, c, damping == 0.0)
            _equilibrate(f, c, damping)
            if factorise(launcher_of(model), f.lower[c], deadline) and (
                damping > 0.0 or _is_sound(f.lower[c], strict, f.work[0])
            ):
                break
            damping, flaw = 1000.0 * damping + RESOLVED, DAMPED
            if damping > 1.0 or seconds() > deadline:
                return diagonal
        _stand_in(diagonal.scale[c], f, c)
    return Metric(metric.kind, flaw, metric.mean, metric.scale, f, metric.weak)


@portable
def _drop_weak_columns(launcher: int, factors: Factors, c: int, deadline: float) -> None:
    lower, order = factors.lower[c], integer_zeros(len(factors.heavy))
    if len(lower) <= _MOST_PIVOTED:
        for i in range(pivoted_rank(lower, _WEAK_PIVOT, order), len(lower)):
            factors.pivots[c, factors.heavy[order[i]]] = 0.0
        return
    # Without pivoting a small pivot says less, so more columns go.
    for i in range(len(lower)):
        lower[i, i] += RESOLVED
    for i in range(len(lower) if factorise(launcher, lower, deadline) else 0):
        if lower[i, i] ** 2 < _FIRM:
            factors.pivots[c, factors.heavy[i]] = 0.0


@portable
def strong_factor(
    model: Model, recipe: Recipe, sums: Sums, diagonal: Metric, deadline: float
) -> Metric:
    """The exact factor of as many columns as the sums can tell apart. `diagonal` if it fails."""
    metric = _blank(model, recipe, sums, diagonal)
    f = metric.factors
    for c in range(len(sums.products)):
        _prepare(model, recipe.place, sums, f, c, True)
        _equilibrate(f, c, 0.0)
        if not (
            factorise(launcher_of(model), f.lower[c], deadline)
            and _is_sound(f.lower[c], True, f.work[0])
        ):
            _prepare(model, recipe.place, sums, f, c, False)
            _equilibrate(f, c, 0.0)
            _drop_weak_columns(launcher_of(model), f, c, deadline)
            _prepare(model, recipe.place, sums, f, c, False)
            _equilibrate(f, c, 0.0)
            if not factorise(launcher_of(model), f.lower[c], deadline):
                return diagonal
    return metric


@kernel
def _apply_dense_factor(f: Factors, c: int, vector: Array) -> None:
    heavy, coupling, pivots, work, given = f.heavy, f.coupling[c], f.pivots[c], f.work[0], f.given
    for i in range(len(heavy)):
        work[i] = given[heavy[i]]
    for j in range(len(coupling)):  # a heavy column's row of the coupling is zero
        add_multiple(work, -pivots[j] * given[j], coupling[j], work)
    for i in range(len(heavy)):
        work[i] *= pivots[heavy[i]]
    cholesky_solve(f.lower[c], work)
    for i in range(len(heavy)):
        work[i] *= pivots[heavy[i]]
    for j in range(len(coupling)):
        vector[j] = pivots[j] * (given[j] - dot(coupling[j], work))
    for i in range(len(heavy)):
        vector[heavy[i]] = work[i]


@kernel
def apply_factor(metric: Metric, c: int, vector: Array) -> None:
    """Multiply one span by the inverse of copy c. Columns that are left out get 0."""
    f, weak, given = metric.factors, metric.weak, metric.factors.given
    copy(vector, given)
    fill(vector, 0.0)
    if f.pattern.size:
        apply_sparse_factor(f, c, vector)
    else:
        _apply_dense_factor(f, c, vector)
    for i in range(weak.counts[c] if weak.counts.size else 0):
        add_multiple(vector, dot(weak.basis[c, i], given), weak.basis[c, i], vector)
