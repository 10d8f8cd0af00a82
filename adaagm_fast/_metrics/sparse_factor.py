"""The Hessian's sparse Cholesky factor, for banded, grid and supernode structure.

As with the dense factor, a metric damps nearly dependent columns, and a proof leaves them out for
weak_directions.py to measure.
"""

from __future__ import annotations

import math

from adaagm_fast._compile.allocation import empty, zeros
from adaagm_fast._compile.clock import is_late
from adaagm_fast._compile.jit import glue, kernel
from adaagm_fast._compile.regions import mark_of, release
from adaagm_fast._compile.simd import Array, at, put
from adaagm_fast._compile.vectors import fill, length
from adaagm_fast._kernels.sparse_cholesky import (
    DROPPED,
    LONGEST,
    TRACE,
    System,
    factor_supernodes,
    new_scratch,
    solve_supernodes,
)
from adaagm_fast._kernels.supernodes import unpack
from adaagm_fast._metrics.cholesky import INVERSE_STEPS, generic_entry, stand_in
from adaagm_fast._metrics.penalty_matrix import with_couplings
from adaagm_fast._model.metric import ABSENT, DAMPED, FACTOR, LEAST_CURVATURE, RESOLVED, Metric
from adaagm_fast._model.model import Model
from adaagm_fast._model.workspace import Workspace
from adaagm_fast._penalties.penalty import hessian_diagonal, is_separable

# Many columns that each have enough curvature can together make a direction that has less. Spread
# so widely, it averages their rounding, and may have this little.
_LEAST_EIGENVALUE = 1e-12
_FAILED, _SOUND, _WEAK, _SINGULAR = range(4)


@kernel
def _note_diagonal(model: Model, free: Array, metric: Metric, c: int) -> None:
    start, products = unpack(metric.gram.pattern).later.start, metric.gram.products[c, 0]
    diagonal, roots = metric.diagonal[c], metric.pivots[c]
    penalties = hessian_diagonal(model.penalty)
    fill(diagonal, ABSENT)
    for j in range(model.shape.columns + model.shape.fit_intercept):
        if free.size == 0 or free[c * diagonal.size + j]:
            diagonal[j] = products[at(start, j)] + penalties[j]
            roots[j] = 1.0 / math.sqrt(diagonal[j]) if diagonal[j] >= LEAST_CURVATURE else 0.0


@glue
def _allocate(span: int, metric: Metric) -> None:
    copies, memory = len(metric.gram.products), metric.memory
    metric.lower = empty((copies, 1, int(unpack(metric.gram.pattern).offset[-1])), memory)
    metric.diagonal, metric.pivots = empty((copies, span), memory), zeros((copies, span), memory)
    metric.buffer, metric.given = zeros((1, span), memory), empty(span, memory)


@kernel
def _least_eigenvalue(metric: Metric, c: int) -> float:
    """An estimate from above, by inverse iteration."""
    p, vector, size = unpack(metric.gram.pattern), metric.buffer[0], 1.0
    for k in range(p.order.size):
        vector[k] = generic_entry(k)
    for _ in range(INVERSE_STEPS):
        size = length(vector)
        solve_supernodes(p, metric.lower[c, 0], vector)
    return size / length(vector)


@glue
def _factor(work: Workspace, metric: Metric, c: int, damping: float, least: float) -> int:
    p, s, mark = unpack(metric.gram.pattern), 0, mark_of(work.scratch)
    products, penalty = metric.gram.products[c, 0], work.model.penalty
    if not is_separable(penalty):
        products = with_couplings(products, metric.gram.penalty, penalty.strength[0], work.scratch)
    system = System(products, metric.pivots[c], damping, least)
    scratch = new_scratch(p.order.size, p.first.size - 1, work.scratch)
    while s < p.first.size - 1:
        if s and is_late(work.clock):
            return _FAILED
        s = factor_supernodes(p, system, scratch, s, metric.lower[c, 0])
    dropped, longest = scratch.findings[DROPPED], scratch.findings[LONGEST]
    trace = scratch.findings[TRACE]
    release(work.scratch, mark)
    if damping > 0.0 and dropped == 0.0:
        return _WEAK if damping * longest > 0.01 else _SOUND
    if trace * _LEAST_EIGENVALUE > 1.0 and not _least_eigenvalue(metric, c) >= _LEAST_EIGENVALUE:
        return _WEAK
    return _SINGULAR if dropped else _SOUND


@glue
def damped_sparse_factor(work: Workspace, free: Array, metric: Metric) -> None:
    """As `damped_factor`."""
    _allocate(work.model.shape.size, metric)
    for c in range(len(metric.lower)):
        _note_diagonal(work.model, free, metric, c)
        # Only a quadratic's factor can also be its proof, and so gains from being exact.
        damping = 0.0 if work.plan.quadratic else RESOLVED
        while True:
            state = _factor(work, metric, c, damping, 0.01 * damping if damping else RESOLVED)
            metric.flaw = metric.flaw if state == _SOUND else DAMPED
            if state == _SOUND or (state == _WEAK and damping > 0.0):
                break
            damping = 1000.0 * damping + RESOLVED
            if state == _FAILED or damping > 1.0:
                return
        stand_in(metric.scale[c], metric, c)
    metric.kind = FACTOR


@kernel
def _note_dropped(metric: Metric, c: int) -> None:
    p = unpack(metric.gram.pattern)
    for s in range(p.first.size - 1):
        width = at(p.first, s + 1) - at(p.first, s)
        for i in range(width):
            if metric.lower[c, 0, at(p.offset, s) + i * width + i] == 0.0:
                metric.pivots[c, at(p.order, at(p.first, s) + i)] = 0.0


@glue
def strong_sparse_factor(work: Workspace, free: Array, metric: Metric) -> None:
    """As `strong_factor`."""
    _allocate(work.model.shape.size, metric)
    for c in range(len(metric.lower)):
        _note_diagonal(work.model, free, metric, c)
        least, state = RESOLVED, _WEAK
        while state == _WEAK and least < 1.0:
            state, least = _factor(work, metric, c, 0.0, least), 100.0 * least
        if state in (_FAILED, _WEAK):
            return
        _note_dropped(metric, c)
    metric.kind = FACTOR


@kernel
def apply_sparse_factor(metric: Metric, c: int, vector: Array) -> None:
    """vector = inverse(copy c) @ metric.given."""
    p, roots, work = unpack(metric.gram.pattern), metric.pivots[c], metric.buffer[0]
    given = metric.given
    for j in range(p.order.size):
        put(work, at(p.position, j), at(roots, j) * at(given, j))
    solve_supernodes(p, metric.lower[c, 0], work)
    for j in range(p.order.size):
        put(vector, j, at(roots, j) * at(work, at(p.position, j)))
