"""The factored Hessian.

Columns that never share a row, such as the levels of a large fixed effect, have a diagonal block.
It is eliminated, and the Schur complement is factored by Cholesky's method. A Gram matrix loses the
curvature of nearly dependent columns. A metric can do with damping those. A proof leaves them out
of the factor, for weak_directions.py to measure.

`free` has an entry for each unknown of each copy, which is 0 if it is held. Empty, it holds none.
"""

from __future__ import annotations

import math

from adaagm_fast._compile.allocation import empty, integer_zeros, zeros
from adaagm_fast._compile.clock import is_late
from adaagm_fast._compile.jit import glue, kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import WIDTH, Array, at, load, padded, put, store
from adaagm_fast._compile.vectors import add_multiple, dot, fill, length, smaller
from adaagm_fast._kernels.gram import ELIMINATED, LEFT_OUT
from adaagm_fast._kernels.lapack import cholesky_solve, cholesky_solve_rows, pivoted_rank
from adaagm_fast._kernels.tiles import factorise
from adaagm_fast._metrics.elimination import eliminate_block
from adaagm_fast._metrics.gram_matrix import count_marked
from adaagm_fast._metrics.penalty_matrix import add_couplings
from adaagm_fast._model.metric import (
    ABSENT,
    BLOCK,
    DAMPED,
    FACTOR,
    LEAST_CURVATURE,
    RESOLVED,
    Metric,
)
from adaagm_fast._model.model import Model, Shape
from adaagm_fast._model.workspace import Workspace
from adaagm_fast._penalties.interface import Penalty
from adaagm_fast._penalties.penalty import (
    hessian_diagonal,
    is_coupled_column,
    is_separable,
    own_curvature,
)

_WEAK_PIVOT = 1e-8  # a pivot can overstate the least eigenvalue
_FIRM = 1e-6  # of a diagonal entry: a pivot or a penalty that leaves nothing weak
_MOST_PIVOTED = 3000  # LAPACK's pivoted factor cannot be interrupted, and then takes a second
_GOLDEN = (math.sqrt(5) - 1) / 2
INVERSE_STEPS = 3
WELL_CONDITIONED = 1e-6  # a least eigenvalue that serves every purpose, so that a bound will do


@inlined
def generic_entry(i: int) -> float:
    """Of a vector to which no eigenvector of any data is likely to be orthogonal."""
    turns = _GOLDEN * (i + 1) * (i + 2)
    return turns - math.floor(turns) - 0.5


@kernel
def list_positions(index_map: Array, size: int, positions: Array) -> None:
    """Of the Schur block's unknowns, for one output or all the classes."""
    count = index_map[index_map.size - 1] + 1
    for k in range(positions.size // count):
        for j in range(index_map.size):
            if at(index_map, j) >= 0:
                put(positions, k * count + at(index_map, j), k * size + j)


@kernel
def _leave_out(index_map: Array, scale: Array, out: Array) -> None:
    """The diagonal metric of the columns that are left out, and of the intercept."""
    for c in range(len(scale)):
        for j in range(index_map.size):
            out[c, j] = scale[c, j] if index_map[j] == LEFT_OUT or j == index_map.size - 1 else 0.0


@kernel
def _allocate(shape: Shape, metric: Metric) -> int:
    """Returns the kind that it will have."""
    gram, memory = metric.gram, metric.memory
    copies, size = len(gram.products), gram.products.shape[1]
    span = shape.size * (shape.outputs if gram.coupled else 1)
    metric.lower = zeros((copies, size, size), memory)
    metric.positions = integer_zeros(size, memory)
    metric.diagonal, metric.pivots = empty((copies, span), memory), zeros((copies, span), memory)
    metric.buffer, metric.given = zeros((1, padded(size)), memory), empty(span, memory)
    list_positions(gram.index_map, shape.size, metric.positions)
    if count_marked(gram.index_map, LEFT_OUT) == 0:
        return FACTOR
    whole, metric.scale = metric.scale, zeros(metric.scale.shape, memory)
    _leave_out(gram.index_map, whole, metric.scale)
    return BLOCK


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


@inlined
def _assemble(model: Model, metric: Metric, c: int) -> None:
    """The Schur block, penalty included."""
    products, lower, positions = metric.gram.products[c], metric.lower[c], metric.positions
    size, penalties = len(lower), hessian_diagonal(model.penalty)
    if metric.gram.coupled:
        couple_classes(products, model.shape.outputs, lower)
    for i in range(size):
        for j in range(i * size, i * size + (0 if metric.gram.coupled else i + 1)):
            put(lower, j, at(products, j))
        position = at(positions, i)
        lower[i, i] += at(penalties, position % penalties.size if metric.gram.coupled else position)
    if not is_separable(model.penalty):
        add_couplings(metric.gram.penalty, model.penalty.strength[0], lower)


@kernel
def _hold_one_class(shape: Shape, penalty: Penalty, diagonal: Array, pivots: Array) -> None:
    """Only the classes' differences count, so one is held still unless the penalty does that."""
    for j in range(shape.columns + 1):
        held, is_held = j, is_coupled_column(penalty, j)
        for position in range(j, diagonal.size, shape.size):
            is_held |= diagonal[position] == ABSENT
            held = position if diagonal[position] > diagonal[held] else held
        if own_curvature(penalty)[j] <= _FIRM * diagonal[held] and not is_held:
            diagonal[held], pivots[held] = ABSENT, 0.0


@inlined
def _note_diagonal(model: Model, free: Array, metric: Metric, c: int) -> None:
    shape, gram, penalties = model.shape, metric.gram, hessian_diagonal(model.penalty)
    diagonal, pivots, lower = metric.diagonal[c], metric.pivots[c], metric.lower[c]
    fill(diagonal, ABSENT)
    for j in range(gram.eliminated.shape[1]):
        if gram.index_map[j] == ELIMINATED and (free.size == 0 or free[c * diagonal.size + j]):
            diagonal[j] = gram.eliminated[c, j] + penalties[j]
            pivots[j] = 1.0 / diagonal[j] if diagonal[j] >= LEAST_CURVATURE else 0.0
    for i in range(len(lower)):
        j = at(metric.positions, i)
        is_unknown = shape.fit_intercept or (j % shape.size if gram.coupled else j) != shape.columns
        if is_unknown and (free.size == 0 or free[c * diagonal.size + j]):
            diagonal[j], pivots[j] = lower[i, i], 1.0 if lower[i, i] >= LEAST_CURVATURE else 0.0
    if gram.coupled:
        _hold_one_class(shape, model.penalty, diagonal, pivots)


@inlined
def _equilibrate(metric: Metric, c: int, damping: float) -> None:
    """Scale to a unit diagonal, before elimination. What is not in the factor is cut loose."""
    lower, roots, pivots = metric.lower[c], metric.buffer, metric.pivots[c]
    size = metric.lower.shape[1]
    for i in range(size):
        position = at(metric.positions, i)
        is_in = at(pivots, position) > 0.0
        root = 1.0 / math.sqrt(metric.diagonal[c, position]) if is_in else 0.0
        put(roots, i, root)
        put(pivots, position, root)
        for j in range(i + 1):
            put(lower, i * size + j, at(lower, i * size + j) * root * at(roots, j))
        lower[i, i] += damping if is_in else 1.0


@kernel
def _prepare(
    model: Model, free: Array, metric: Metric, c: int, first: bool, damping: float
) -> None:
    _assemble(model, metric, c)
    if first:
        _note_diagonal(model, free, metric, c)
    if metric.gram.eliminated.size:
        eliminate_block(model.data.launcher, metric, c)
    _equilibrate(metric, c, damping)


@kernel
def _by_inverse_iteration(lower: Array, vector: Array) -> float:
    fill(vector, 0.0)
    for i in range(len(lower)):
        vector[i] = generic_entry(i)
    size = 1.0
    for _ in range(INVERSE_STEPS):
        size = length(vector)
        cholesky_solve(lower, vector)
    return size / length(vector)


@kernel
def _is_sound(metric: Metric, c: int, strict: bool) -> bool:
    """Whether the pivots, or with `strict` the least eigenvalue, stand clear of rounding."""
    lower, least, determinant = metric.lower[c], math.inf, 1.0
    for i in range(len(lower)):
        least, determinant = smaller(least, lower[i, i] ** 2), determinant * lower[i, i] ** 2
    if not strict and least >= _WEAK_PIVOT:
        return True
    # The other eigenvalues add up to at most the size, so their product is below e.
    least = determinant / math.e
    if not least >= WELL_CONDITIONED:
        least = _by_inverse_iteration(lower, metric.buffer[0])
    metric.least_eigenvalue = least
    return least >= RESOLVED


@kernel
def stand_in(known: Array, metric: Metric, c: int) -> None:
    """A column that shows no curvature in the sample gets that of the diagonal metric."""
    diagonal, pivots, is_sparse = metric.diagonal[c], metric.pivots[c], metric.gram.pattern.size > 0
    for i in range(known.size if is_sparse else metric.positions.size):
        j = i if is_sparse else at(metric.positions, i)
        if at(diagonal, j) != ABSENT and at(pivots, j) == 0.0:
            put(pivots, j, math.sqrt(at(known, j)))


@kernel
def damped_factor(work: Workspace, free: Array, metric: Metric) -> None:
    """Make a cleared metric the factor of its Gram matrix, if that is finite and not coupled."""
    model, known = work.model, metric.scale
    kind, launcher = _allocate(model.shape, metric), model.data.launcher
    for c in range(len(metric.lower)):
        damping = 0.0
        while True:
            _prepare(model, free, metric, c, damping == 0.0, damping)
            if factorise(launcher, metric.lower[c], work.clock) and (
                damping > 0.0 or _is_sound(metric, c, work.plan.quadratic)
            ):
                break
            damping, metric.flaw = 1000.0 * damping + RESOLVED, DAMPED
            if damping > 1.0 or is_late(work.clock):
                return
        stand_in(known[c], metric, c)
    metric.kind = kind


@glue
def _drop_weak_columns(work: Workspace, metric: Metric, c: int) -> None:
    lower, order = metric.lower[c], integer_zeros(metric.positions.size, work.scratch)
    if len(lower) <= _MOST_PIVOTED:
        for i in range(pivoted_rank(lower, _WEAK_PIVOT, order), len(lower)):
            metric.pivots[c, metric.positions[order[i]]] = 0.0
        return
    # Without pivoting a small pivot says less, so more columns go.
    for i in range(len(lower)):
        lower[i, i] += RESOLVED
    for i in range(len(lower) if factorise(work.model.data.launcher, lower, work.clock) else 0):
        if lower[i, i] ** 2 < _FIRM:
            metric.pivots[c, metric.positions[i]] = 0.0


@kernel
def strong_factor(work: Workspace, free: Array, metric: Metric) -> None:
    """The exact factor of as many columns as the Gram matrix can tell apart."""
    model = work.model
    kind, launcher = _allocate(model.shape, metric), model.data.launcher
    for c in range(len(metric.lower)):
        _prepare(model, free, metric, c, True, 0.0)
        if not (factorise(launcher, metric.lower[c], work.clock) and _is_sound(metric, c, True)):
            _prepare(model, free, metric, c, False, 0.0)
            _drop_weak_columns(work, metric, c)
            _prepare(model, free, metric, c, False, 0.0)
            metric.least_eigenvalue = 0.0
            if not factorise(launcher, metric.lower[c], work.clock):
                return
    metric.kind = kind


@inlined
def apply_dense_factor(metric: Metric, c: int, vector: Array) -> None:
    """vector = inverse(copy c) @ metric.given, where the factor covers it."""
    positions, coupling, pivots = metric.positions, metric.gram.coupling[c], metric.pivots[c]
    work, given = metric.buffer[0], metric.given
    for i in range(positions.size):
        put(work, i, at(given, at(positions, i)))
    for j in range(len(coupling)):  # a Schur column's row of the coupling is zero
        add_multiple(work, -pivots[j] * given[j], coupling[j], work)
    for i in range(positions.size):
        put(work, i, at(work, i) * at(pivots, at(positions, i)))
    cholesky_solve(metric.lower[c], work)
    for i in range(positions.size):
        put(work, i, at(work, i) * at(pivots, at(positions, i)))
    for j in range(len(coupling)):
        vector[j] = pivots[j] * (given[j] - dot(coupling[j], work))
    for i in range(positions.size):
        put(vector, at(positions, i), at(work, i))


@kernel
def solve_scaled(metric: Metric, c: int, vectors: Array) -> None:
    """Multiply each row by the pivots, the factor's inverse, and the pivots again."""
    pivots = metric.pivots[c]
    for side in range(2):
        for start in range(0, vectors.size, pivots.size):
            for j in range(0, pivots.size, WIDTH):
                store(vectors, start + j, load(pivots, j) * load(vectors, start + j))
        if side == 0:
            cholesky_solve_rows(metric.lower[c], vectors)
