"""The Hessian's sparse Cholesky factor, for banded, grid and panel structure.

As with the dense factor, a metric damps nearly dependent columns, and a proof leaves them out for
weak_directions.py to measure.
"""

from __future__ import annotations

import math

from adaagm_fast._compile.allocation import empty, zeros
from adaagm_fast._compile.clock import seconds
from adaagm_fast._compile.jit import kernel, portable
from adaagm_fast._compile.simd import Array, at, put
from adaagm_fast._compile.vectors import fill, length
from adaagm_fast._kernels.sparse_cholesky import (
    DROPPED,
    LONGEST,
    TRACE,
    System,
    factor_panels,
    new_workspace,
    solve_panels,
)
from adaagm_fast._kernels.supernodes import unpack
from adaagm_fast._losses.registry import is_quadratic
from adaagm_fast._metrics.metric import (
    ABSENT,
    DAMPED,
    FACTOR,
    FLAWLESS,
    LEAST_CURVATURE,
    RESOLVED,
    Factors,
    Metric,
    Sums,
)
from adaagm_fast._model.model import Model, Shape

# Many columns that each have enough curvature can together make a direction that has less. Spread
# so widely, it averages their rounding, and may have this little.
_LEAST_EIGENVALUE = 1e-12
_INVERSE_STEPS = 3
_FAILED, _SOUND, _WEAK, _SINGULAR = range(4)


@kernel
def _note_diagonal(shape: Shape, l2: Array, sums: Sums, f: Factors, c: int) -> None:
    start, diagonal, roots = unpack(f.pattern).later.start, f.diagonal[c], f.pivots[c]
    fill(diagonal, ABSENT)
    for j in range(shape.columns + shape.fit_intercept):
        diagonal[j] = sums.products[c, 0, at(start, j)] + l2[j]
        roots[j] = 1.0 / math.sqrt(diagonal[j]) if diagonal[j] >= LEAST_CURVATURE else 0.0


@portable
def _blank(model: Model, sums: Sums, diagonal: Metric) -> Metric:
    copies, span, f = len(sums.products), model.l2.size, diagonal.factors
    factors = Factors(
        empty((copies, 1, int(unpack(sums.pattern).offset[-1]))),
        f.heavy,
        empty((copies, span)),
        zeros((copies, span)),
        sums.coupling,
        zeros((1, span)),
        empty(span),
        sums.pattern,
    )
    return Metric(FACTOR, FLAWLESS, diagonal.mean, diagonal.scale, factors, diagonal.weak)


@kernel
def _least_eigenvalue(f: Factors, c: int) -> float:
    """An estimate from above, by inverse iteration."""
    p, vector, size = unpack(f.pattern), f.work[0], 1.0
    for k in range(p.order.size):
        vector[k] = math.sin(k + 1.0)
    for _ in range(_INVERSE_STEPS):
        size = length(vector)
        solve_panels(p, f.lower[c, 0], vector)
    return size / length(vector)


@portable
def _factor(f: Factors, c: int, system: System, deadline: float) -> int:
    p, s = unpack(f.pattern), 0
    work = new_workspace(p.order.size, p.first.size - 1)
    while s < p.first.size - 1:
        if s and seconds() > deadline:
            return _FAILED
        s = factor_panels(p, system, work, s, f.lower[c, 0])
    if system.damping > 0.0 and work.findings[DROPPED] == 0.0:
        return _WEAK if system.damping * work.findings[LONGEST] > 0.01 else _SOUND
    is_doubtful = work.findings[TRACE] * _LEAST_EIGENVALUE > 1.0
    if is_doubtful and not _least_eigenvalue(f, c) >= _LEAST_EIGENVALUE:
        return _WEAK
    return _SINGULAR if work.findings[DROPPED] else _SOUND


@kernel
def _stand_in(known: Array, f: Factors, c: int) -> None:
    """A column that shows no curvature gets that of the diagonal metric."""
    for j in range(known.size):
        if f.diagonal[c, j] != ABSENT and f.pivots[c, j] == 0.0:
            f.pivots[c, j] = math.sqrt(known[j])


@portable
def damped_sparse_factor(model: Model, sums: Sums, diagonal: Metric, deadline: float) -> Metric:
    """`diagonal` if the sums are not finite, or the deadline passes."""
    metric, flaw = _blank(model, sums, diagonal), FLAWLESS
    f = metric.factors
    for c in range(len(sums.products)):
        _note_diagonal(model.shape, model.l2, sums, f, c)
        # Only a quadratic's factor can also be its proof, and so gains from being exact.
        damping = 0.0 if is_quadratic(model.shape.loss) else RESOLVED
        while True:
            least = 0.01 * damping if damping else RESOLVED
            state = _factor(
                f, c, System(sums.products[c, 0], f.pivots[c], damping, least), deadline
            )
            flaw = flaw if state == _SOUND else DAMPED
            if state == _SOUND or (state == _WEAK and damping > 0.0):
                break
            damping = 1000.0 * damping + RESOLVED
            if state == _FAILED or damping > 1.0:
                return diagonal
        _stand_in(diagonal.scale[c], f, c)
    return Metric(FACTOR, flaw, metric.mean, metric.scale, f, metric.weak)


@kernel
def _note_dropped(f: Factors, c: int) -> None:
    p = unpack(f.pattern)
    for s in range(p.first.size - 1):
        width = at(p.first, s + 1) - at(p.first, s)
        for i in range(width):
            if f.lower[c, 0, at(p.offset, s) + i * width + i] == 0.0:
                f.pivots[c, at(p.order, at(p.first, s) + i)] = 0.0


@portable
def strong_sparse_factor(model: Model, sums: Sums, diagonal: Metric, deadline: float) -> Metric:
    """The exact factor of as many columns as the sums can tell apart. `diagonal` if it fails."""
    metric = _blank(model, sums, diagonal)
    f = metric.factors
    for c in range(len(sums.products)):
        _note_diagonal(model.shape, model.l2, sums, f, c)
        least, state = RESOLVED, _WEAK
        while state == _WEAK and least < 1.0:
            state = _factor(f, c, System(sums.products[c, 0], f.pivots[c], 0.0, least), deadline)
            least *= 100.0
        if state in (_FAILED, _WEAK):
            return diagonal
        _note_dropped(f, c)
    return metric


@kernel
def apply_sparse_factor(f: Factors, c: int, vector: Array) -> None:
    """vector = inverse(copy c) @ f.given."""
    p, roots, work = unpack(f.pattern), f.pivots[c], f.work[0]
    for j in range(p.order.size):
        put(work, at(p.position, j), at(roots, j) * at(f.given, j))
    solve_panels(p, f.lower[c, 0], work)
    for j in range(p.order.size):
        put(vector, j, at(roots, j) * at(work, at(p.position, j)))
