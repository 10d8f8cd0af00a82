"""The Hessian of some columns: a model in which to find the face, and then the face's metric."""

from __future__ import annotations

import math

from adaagm_fast._compile.allocation import empty, integer_zeros, zeros
from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import Array, at, padded, part_of, put
from adaagm_fast._compile.vectors import add_multiple, dot, fill, larger
from adaagm_fast._losses.registry import couples_outputs
from adaagm_fast._method.faces import BEST
from adaagm_fast._metrics.active_set import GRADIENT, POINT, TABLE_ROWS, find_face
from adaagm_fast._metrics.cholesky import (
    INVERSE_STEPS,
    WELL_CONDITIONED,
    couple_classes,
    generic_entry,
    list_positions,
)
from adaagm_fast._metrics.penalty_matrix import add_couplings
from adaagm_fast._metrics.updated_factor import (
    DAMPING,
    VACANT,
    Factor,
    clear_factor,
    slots_in_use,
    solve_by_slot,
)
from adaagm_fast._model.metric import FACE, FaceModel, Metric
from adaagm_fast._model.model import Shape, problem_count
from adaagm_fast._model.workspace import Workspace, face_of
from adaagm_fast._penalties.interface import L1, LOWER, UPPER
from adaagm_fast._penalties.penalty import (
    changes_face,
    hessian_diagonal,
    is_separable,
    own_curvature,
)

_ROOM = 8e6  # numbers in the factors of several outputs
_LEAST_SHARE = 1e-3  # of the null model's curvature: what the damping refers to, if more has faded


@inlined
def factor_of(h: FaceModel, problem: int) -> Factor:
    k = problem if len(h.uppers) > 1 else 0
    return Factor(h.uppers[k], h.members[k], h.slots[k])


@inlined
def is_metric(work: Workspace) -> bool:
    return len(work.face_model.uppers) == problem_count(work.model.shape)


@inlined
def _symmetrise(shape: Shape, products: Array, out: Array) -> None:
    size, width = out.shape
    if couples_outputs(shape.loss):
        couple_classes(products, shape.outputs, out)
    source, stride = (out, width) if couples_outputs(shape.loss) else (products, size)
    for i in range(size):
        for j in range(i + 1):
            entry = at(source, i * stride + j)
            put(out, i * width + j, entry)
            put(out, j * width + i, entry)


@inlined
def _reduce(work: Workspace, c: int) -> None:
    """Add the penalty and the damping, and eliminate the intercepts."""
    h, scale = work.face_model, work.null.diagonal.scale
    penalties = hessian_diagonal(work.model.penalty)
    matrix, span = h.reduced[c], scale.size // len(h.reduced)
    for i in range(len(matrix)):
        position, own = h.positions[i], matrix[i, i]
        inverse = at(scale, c * span + position)  # 0 for a column that is empty
        if own == 0.0 and not work.gram.all_rows:  # a sample has missed it
            own = 1.0 / inverse
        own += penalties[position % penalties.size]
        matrix[i, i] = own + DAMPING * larger(own, _LEAST_SHARE / inverse) if inverse else 1.0
    for k in range(h.intercepts.size):
        i, coupling = h.intercepts[k], h.couplings[c, k]
        h.pivots[c, k] = pivot = matrix[i, i]
        fill(coupling, 0.0)
        add_multiple(coupling, 1.0 / pivot, matrix[i], coupling)
        for j in range(len(matrix)):
            own = matrix[j, j]
            add_multiple(matrix[j], -pivot * coupling[j], coupling, matrix[j])
            matrix[j, i], matrix[j, j] = 0.0, larger(matrix[j, j], DAMPING * own)
        fill(matrix[i], 0.0)
        matrix[i, i], coupling[i] = 1.0, 0.0


@kernel
def build_face_model(work: Workspace, metric: Metric) -> None:
    """Make a cleared metric one of this kind, from its Gram matrix."""
    h, shape, products = work.face_model, work.model.shape, metric.gram.products
    memory = metric.memory
    copies, count, problems = len(products), products.shape[1], problem_count(shape)
    width, intercepts = padded(count), shape.outputs // problems if shape.fit_intercept else 0
    factors = problems if problems * width * width <= _ROOM else 1
    h.positions, h.intercepts = integer_zeros(count, memory), integer_zeros(intercepts, memory)
    h.reduced, h.table = zeros((copies, count, width), memory), zeros((TABLE_ROWS, width), memory)
    h.couplings = empty((copies, intercepts, width), memory)
    h.pivots, h.uppers = empty((copies, intercepts), memory), empty((factors, width, width), memory)
    h.members = integer_zeros((factors, width + 1), memory)
    h.slots = integer_zeros((factors, width), memory)
    list_positions(metric.gram.index_map, shape.size, h.positions)
    for k in range(intercepts):
        h.intercepts[k] = (k + 1) * (count // intercepts) - 1
    for c in range(copies):
        _symmetrise(shape, products[c], h.reduced[c])
        if not is_separable(work.model.penalty):
            add_couplings(metric.gram.penalty, work.model.penalty.strength[0], h.reduced[c])
        _reduce(work, c)
    for k in range(factors):
        clear_factor(factor_of(h, k))
    metric.kind = FACE


@kernel
def _centre(h: FaceModel, c: int, gradient: Array, out: Array) -> None:
    """Take the span's gradient to the reduced unknowns. The intercepts keep their own entries."""
    for i in range(h.positions.size):
        put(out, i, at(gradient, at(h.positions, i)))
    for k in range(h.intercepts.size):
        add_multiple(out, -out[h.intercepts[k]], h.couplings[c, k], out)


@inlined
def _complete_step(h: FaceModel, c: int, gradient: Array, step: Array) -> None:
    """Give the intercepts their part of a step down the gradient."""
    for k in range(h.intercepts.size - 1, -1, -1):
        i = h.intercepts[k]
        step[i] = gradient[i] / h.pivots[c, k] - dot(h.couplings[c, k], step)


@inlined
def propose(work: Workspace, problem: int, out: Array) -> bool:
    """Put the model's least point in `out`. Returns whether its face is another."""
    h, face, norm, x = work.face_model, face_of(work), work.norm, work.run.best_x
    table, positions, c = h.table, h.positions, problem if len(h.reduced) > 1 else 0
    span = x.size // problem_count(work.model.shape)
    vectors = zeros((2, table.shape[1]), work.scratch)
    origin, gradient, step = problem * span, vectors[0], vectors[1]
    _centre(h, c, part_of(face[BEST], problem, span), gradient)
    for i in range(positions.size):
        j = origin + at(positions, i)
        table[POINT, i], table[GRADIENT, i], table[L1, i] = x[j], gradient[i], face[L1, j]
        table[LOWER, i] = face[LOWER, j] if at(norm.weight, j) else x[j]
        table[UPPER, i] = face[UPPER, j] if at(norm.weight, j) else x[j]
    for i in h.intercepts:
        table[LOWER, i] = table[UPPER, i] = table[POINT, i]
    if not is_metric(work):
        clear_factor(factor_of(h, problem))
    work.plan.spent += find_face(table, h.reduced[c], factor_of(h, problem))
    is_another = False
    for i in range(positions.size):
        j = origin + at(positions, i)
        is_another |= changes_face(table, i, x[j], table[POINT, i])
        out[j], step[i] = table[POINT, i], x[j] - table[POINT, i]
    _complete_step(h, c, gradient, step)
    for i in h.intercepts:
        out[origin + positions[i]] -= step[i]
    return is_another


@kernel
def apply_face_model(h: FaceModel, vector: Array) -> None:
    """Multiply by the inverse on the face that was last proposed, and by 0 elsewhere."""
    gradient, by_slot, step, span = h.table[0], h.table[1], h.table[2], vector.size // len(h.uppers)
    for problem in range(len(h.uppers)):
        own, factor = part_of(vector, problem, span), factor_of(h, problem)
        c = problem % len(h.reduced)
        _centre(h, c, own, gradient)
        fill(by_slot, 0.0)
        for i in range(h.positions.size):
            if factor.slots[i] != VACANT:
                by_slot[factor.slots[i]] = gradient[i]
        solve_by_slot(factor, by_slot)
        for i in range(h.positions.size):
            step[i] = 0.0 if factor.slots[i] == VACANT else by_slot[factor.slots[i]]
        _complete_step(h, c, gradient, step)
        fill(own, 0.0)
        for i in range(h.positions.size):
            own[h.positions[i]] = step[i]


@kernel
def least_eigenvalue_on_face(work: Workspace, problem: int) -> float:
    """Of a quadratic's factor, scaled by the columns' lengths. As in cholesky.py."""
    h, factor = work.face_model, factor_of(work.face_model, problem)
    used, penalties = slots_in_use(factor), own_curvature(work.model.penalty)
    tables, determinant = zeros((2, padded(used)), work.scratch), 1.0
    squares, vector = tables[0], tables[1]
    for slot in range(used):
        if factor.members[slot] != VACANT:
            j = h.positions[factor.members[slot]]
            squares[slot] = work.null.lengths[0, j] ** 2 + penalties[j]
            determinant *= factor.upper[slot, slot] ** 2 / squares[slot]
            vector[slot] = generic_entry(slot) / math.sqrt(squares[slot])
    if determinant >= math.e * WELL_CONDITIONED:
        return determinant / math.e
    least = 0.0
    for _ in range(INVERSE_STEPS - 1):
        before = 0.0
        for slot in range(used):
            before += vector[slot] * squares[slot] * vector[slot]
            vector[slot] *= squares[slot]
        solve_by_slot(factor, vector)
        after = 0.0
        for slot in range(used):
            after += vector[slot] * squares[slot] * vector[slot]
        least = math.sqrt(before / after)
    return least
