"""The coefficients' part of the duality gap, and the bounds that need no pass.

The rows' derivatives u would be a dual point if the gradient were optimal. Some unknowns move them
until their own entries are: see dual_point.py. Each other coefficient pays for what is wrong with
its entry, by the penalty's conjugate term. docs/method.md has the proof.
"""

from __future__ import annotations

import math

from adaagm_fast._certificate.accuracy import excess
from adaagm_fast._certificate.proof import EXISTS, SLACK, give_up
from adaagm_fast._compile.allocation import empty, zeros
from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import (
    WIDTH,
    Array,
    any_lane,
    at,
    load,
    magnitude,
    part_of,
    splat,
    store,
    total,
    where,
)
from adaagm_fast._compile.vectors import add_multiple, larger, smaller
from adaagm_fast._losses.registry import is_non_negative, may_lack_minimiser
from adaagm_fast._method.faces import centring, intercept_gradient
from adaagm_fast._metrics.face_model import is_metric, least_eigenvalue_on_face
from adaagm_fast._metrics.plan import has_exact_gram
from adaagm_fast._metrics.updated_factor import DAMPING, VACANT
from adaagm_fast._model.metric import FACE, FACTOR, FLAWLESS, GRAM_ROUNDING
from adaagm_fast._model.workspace import (
    NULL_VALUE,
    SMOOTH_VALUE,
    SPREAD,
    Workspace,
    best_gradient,
    best_values,
    face_of,
    is_constrained,
    problem_sum,
)
from adaagm_fast._penalties.penalty import (
    conjugate_term,
    is_confined,
    is_free,
    optimal_derivatives,
    optimal_range,
    own_curvature,
    smooth_conjugate_term,
)

# How an unknown moves the dual point: not at all; or as one that may fall, rise, or do both.
STILL, MAY_FALL, MAY_RISE, FREE = 0.0, -1.0, 1.0, 2.0

_BALANCED = 1e-14  # of the derivatives' root sum of squares, times the intercept's: their rounding
_CLOSE = 1e-14  # of the null model's value: at any tol, such a fit may turn out exact
_CLEAR_OF_DAMPING = 1e3  # times it: an eigenvalue that the damping leaves within the slack


@inlined
def _length(work: Workspace, j: int) -> float:
    return at(work.null.lengths, j % work.null.lengths.size)


@inlined
def _smooth_gap(work: Workspace, gradient: Array, origin: int, error: float) -> float:
    penalty, size, gap = work.model.penalty, work.model.shape.size, 0.0
    errors = zeros(size if error else 0, work.scratch)
    add_multiple(errors, error, work.null.lengths, errors)
    for first in range(0, gradient.size, size):
        own, unpaid = gradient[first:], splat(0.0)
        for j in range(0, size, WIDTH):
            counts = where(load(work.norm.weight, origin + first + j) > 0.0, load(own, j), 0.0)
            unpaid += where(load(own_curvature(penalty), j) > 0.0, 0.0, magnitude(counts))
        gap += smooth_conjugate_term(penalty, own, errors) if total(unpaid) == 0.0 else math.inf
    return gap


@kernel
def penalty_gap(work: Workspace, problem: int, gradient: Array, error: float, skip: Array) -> float:
    """Of the unknowns for which `skip` is empty or 0.

    `gradient` is the problem's, after the move. It may be wrong by `error` times a column's length.
    """
    shape, face, x = work.model.shape, face_of(work), work.run.best_x
    origin = problem * gradient.size
    if len(face) == 0:
        return _smooth_gap(work, gradient, origin, error)
    own = shared = ratio = 0.0
    for first in range(0, gradient.size, WIDTH):
        least, most = optimal_derivatives(face, origin + first, load(x, origin + first))
        doubt = error * load(work.null.lengths, first) if error else splat(0.0)
        entries = load(gradient, first)
        is_right = where(entries - doubt > least, most - doubt - entries, 0.0)
        if skip.size:
            is_right = where(magnitude(load(skip, origin + first)) > 0.0, 1.0, is_right)
        is_any_wrong = any_lane(where(is_right > 0.0, 0.0, 1.0) > 0.0)
        for i in range(first, first + WIDTH if is_any_wrong else 0):
            j = origin + i
            if at(work.norm.weight, j) == 0.0 or (skip.size > 0 and at(skip, j) != 0.0):
                continue
            for side in range(-1, 2 if error else 0, 2):
                entry = at(gradient, i) + (side * error * _length(work, i) if error else 0.0)
                whole, inwards, part = conjugate_term(work.model.penalty, j, at(x, j), entry)
                own, shared, ratio = own + whole, shared + inwards, larger(ratio, part)
    if not is_non_negative(shape.loss):
        return own
    # No minimiser's L1 penalty exceeds the value.
    return smaller(own, shared + ratio * problem_sum(shape, best_values(work), problem))


@inlined
def wanted_derivative(work: Workspace, j: int, move: float) -> float:
    least, most = optimal_range(face_of(work), j, work.run.best_x[j])
    return most if move == MAY_FALL else least


@inlined
def is_balanced(work: Workspace, k: int, g0: float) -> bool:
    """Whether output k's intercept, whose gradient this is, has nothing to do."""
    scale = work.null.diagonal.scale
    inverse = scale[k % len(scale), work.norm.intercept]
    return g0 * inverse * g0 <= _BALANCED * _BALANCED * abs(work.outputs[SMOOTH_VALUE, k])


@kernel
def _excuse_unconfined(work: Workspace, gradient: Array, skip: Array) -> int:
    """Those that are free, and so could move the dual point. Returns how many there are."""
    shape, x, count = work.model.shape, work.run.best_x, 0
    for column in range(shape.columns):
        if not is_confined(work.model.penalty, column, is_non_negative(shape.loss)):
            for j in range(column, x.size, shape.size):
                if is_free(face_of(work), j, x[j]) and at(work.norm.weight, j) > 0.0:
                    gradient[j], skip[j], count = 0.0, FREE, count + 1
    return count


@kernel
def estimate_gaps(work: Workspace) -> int:
    """The bound in which only the intercepts move, weighted by the null model's curvature.

    It is a proof if that curvature still holds or they have nothing to do, and unless it has
    excused free coefficients that cannot pay. Returns how many it has.
    """
    p, shape, norm, gradient = work.proof, work.model.shape, work.norm, best_gradient(work)
    left, skip = empty(gradient.size, work.scratch), zeros(gradient.size, work.scratch)
    gaps = p.gaps
    scale, span, p.is_proof = work.null.diagonal.scale, gradient.size // len(gaps), True
    for k in range(len(gaps)):
        gaps[k] = 0.0
    for k in range(shape.outputs):
        g0 = intercept_gradient(norm, gradient, k * shape.size)
        intercept = k * shape.size + shape.columns
        for j in range(k * shape.size, (k + 1) * shape.size, WIDTH):
            store(left, j, load(gradient, j) - centring(norm, g0, j))
        left[intercept], skip[intercept] = 0.0, FREE
        gaps[k % len(gaps)] += 0.5 * g0 * scale[k % len(scale), shape.columns] * g0
        p.is_proof &= work.plan.quadratic or is_balanced(work, k, g0)
    excused = _excuse_unconfined(work, left, skip) if work.plan.unconfined else 0
    for k in range(len(gaps)):
        spread = work.outputs[SPREAD, k]
        error = 2.0 * GRAM_ROUNDING * spread  # of an entry, and of the intercept's part in it
        gaps[k] += error * spread + penalty_gap(work, k, part_of(left, k, span), error, skip)
        gaps[k] = SLACK * gaps[k] if gaps[k] == gaps[k] else math.inf
    p.is_proof &= excused == 0
    return excused


@inlined
def has_exact_factor(work: Workspace) -> bool:
    """Whether the solve's own factor has no weak pivot, and so serves as it is."""
    metric = work.factor
    is_flawless = metric.flaw == FLAWLESS and not metric.weak_counts.size
    return has_exact_gram(work) and is_flawless and (metric.kind == FACTOR or is_metric(work))


@kernel
def _mark_covered(work: Workspace, problem: int, moves: Array) -> bool:
    """The unknowns in the solve's factor. False unless all of them are free."""
    h, size, x, are_free = work.face_model, work.model.shape.size, work.run.best_x, True
    own = part_of(moves, problem, size)
    if work.factor.kind == FACE:
        for i in range(h.positions.size):
            own[h.positions[i]] = h.slots[problem, i] != VACANT
        own[work.norm.intercept] = work.model.shape.fit_intercept
    else:
        for j in range(size):
            own[j] = work.factor.pivots[0, j] > 0.0 and work.factor.diagonal[0, j] > 0.0
    for j in range(problem * size, (problem + 1) * size):
        are_free &= moves[j] == 0.0 or is_free(face_of(work), j, x[j])
    return are_free


@inlined
def exact_gaps(work: Workspace) -> None:
    """From Newton's step in an exact factor, which moves no entry of the gradient by more than its
    own length in the Hessian, times the column's."""
    p, shape, gradient = work.proof, work.model.shape, best_gradient(work)
    least = work.factor.least_eigenvalue
    moves = zeros(gradient.size if is_constrained(work) else 0, work.scratch)
    for k in range(shape.outputs):
        if work.factor.kind == FACE:
            least = least_eigenvalue_on_face(work, k)
        is_blurred = work.factor.kind == FACE and not least >= _CLEAR_OF_DAMPING * DAMPING
        if moves.size and (is_blurred or not _mark_covered(work, k, moves)):
            return give_up(p.gaps)
        spread, reach = work.outputs[SPREAD, k], math.sqrt(2.0 * p.promised[k])
        error = GRAM_ROUNDING * spread
        reach += error * math.sqrt(shape.size / least) if spread else 0.0
        p.gaps[k] = 0.5 * reach * reach + error * spread
        if moves.size:
            own = part_of(gradient, k, shape.size)
            p.gaps[k] += SLACK * penalty_gap(work, k, own, reach + error, moves)
    p.is_proof = True
    return None


@inlined
def bound_by_value(work: Workspace) -> None:
    """A loss that is never negative has a gap of at most its value. That proves an exact fit.

    It replaces an estimate if it holds, or if going on may make it hold.
    """
    p, shape, tol = work.proof, work.model.shape, larger(work.settings.tol, _CLOSE)
    if not is_non_negative(shape.loss) or (
        may_lack_minimiser(shape.loss) and p.existence != EXISTS
    ):
        return
    values, is_close = empty(len(p.gaps), work.scratch), True
    for k in range(len(p.gaps)):
        values[k] = problem_sum(shape, best_values(work), k)
        is_small = values[k] <= tol * problem_sum(shape, work.outputs[NULL_VALUE], k)
        p.gaps[k] = smaller(p.gaps[k], values[k]) if is_small and p.is_proof else p.gaps[k]
        is_close &= is_small
    if is_close and (p.is_proof or p.strategy == 0 or excess(values, p.allowed) <= 1.0):
        for k in range(len(p.gaps)):
            p.gaps[k] = smaller(p.gaps[k], values[k]) if p.is_proof else values[k]
        p.is_proof, p.is_infeasible = True, False
