"""A bound from an exact factor of the unknowns that move the dual point.

With any weights W >= 0 for the rows, and Newton's step s over the movers in the Hessian with those
weights, the rows' derivatives u - W A s give every mover an optimal entry of the gradient.
"""

from __future__ import annotations

import math

from adaagm_fast._certificate.accuracy import excess
from adaagm_fast._certificate.dependence import (
    DEPENDENT,
    DOUBTFUL,
    INDEPENDENT,
    Movers,
    settle_movers,
)
from adaagm_fast._certificate.penalty_gap import (
    FREE,
    MAY_FALL,
    MAY_RISE,
    STILL,
    penalty_gap,
    wanted_derivative,
)
from adaagm_fast._certificate.proof import SLACK, give_up
from adaagm_fast._certificate.separation import LOOSE, TIGHT, moves_nothing
from adaagm_fast._certificate.strategies import (
    ALL_ROWS,
    MANY_ROWS,
    PENALTY,
    arrange_columns,
    must_move,
    rows_for,
)
from adaagm_fast._compile.allocation import empty, zeros
from adaagm_fast._compile.jit import glue, kernel
from adaagm_fast._compile.simd import WIDTH, Array, at, part_of, put
from adaagm_fast._compile.vectors import add_multiple, copy, dot, is_finite, smaller
from adaagm_fast._compile.views import replaced
from adaagm_fast._kernels.directions import hessian_product
from adaagm_fast._kernels.gram import LEFT_OUT
from adaagm_fast._kernels.sampling import EVERY_ROW, Sample
from adaagm_fast._losses.interface import DUAL, NEAR, OVERSHOOT, VALUE, Point
from adaagm_fast._losses.registry import couples_outputs, may_lack_minimiser
from adaagm_fast._method.state import points
from adaagm_fast._metrics.gram_matrix import Recipe, add_up, sample_of
from adaagm_fast._metrics.plan import has_exact_gram
from adaagm_fast._metrics.weak_directions import apply_factor, exact_factor
from adaagm_fast._model.metric import DIAGONAL, FACTOR, RESOLVED, UNRESOLVED, new_gram, new_metric
from adaagm_fast._model.model import remove_class_means
from adaagm_fast._model.workspace import (
    REFERENCE,
    Workspace,
    best_gradient,
    best_values,
    face_of,
    is_constrained,
    problem_sum,
)
from adaagm_fast._penalties.penalty import add_coupled_product, is_free, optimal_range

_UNEXPLAINED = 1e3  # times what Newton's step promises: such a gap comes from dependence
_MOST_CHANGES = 8  # of the movers, in one attempt


@kernel
def _choose_movers(work: Workspace, index_map: Array, moves: Array) -> bool:
    """The free unknowns of those columns. Returns whether all that must move do."""
    x, size, covers = work.run.best_x, work.model.shape.size, True
    for column in range(index_map.size):
        for j in range(column, x.size, size):
            if is_free(face_of(work), j, at(x, j)):
                put(moves, j, STILL if at(index_map, column) == LEFT_OUT else FREE)
                covers &= at(moves, j) == FREE or not must_move(work, column)
    return covers


@kernel
def _add_movers(work: Workspace, m: Movers, takes_any: bool, index_map: Array) -> int:
    """Held unknowns whose derivatives are wrong after the move. Returns how many."""
    x, size, count = work.run.best_x, work.model.shape.size, 0
    for j in range(x.size):
        least, most = optimal_range(face_of(work), j, x[j])
        is_wrong = not least <= m.gradient[j] <= most and at(work.norm.weight, j) > 0.0
        is_wanted = is_wrong and (takes_any or must_move(work, j % size))
        if is_wanted and m.moves[j] == STILL and least < most:
            m.moves[j], count = MAY_RISE if m.gradient[j] < least else MAY_FALL, count + 1
            index_map[j % size] = 0
    arrange_columns(work, index_map)
    return count


@kernel
def _drop_wrong_movers(moves: Array, step: Array) -> int:
    """Held unknowns that the step would move the way that they may not go."""
    count = 0
    for j in range(moves.size):
        if moves[j] != FREE and moves[j] * step[j] > 0.0:
            moves[j], count = STILL, count + 1
    return count


@kernel
def _covers(index_map: Array, wanted: Array) -> bool:
    found = True
    for j in range(wanted.size):
        found &= at(wanted, j) == LEFT_OUT or at(index_map, j) != LEFT_OUT
    return found


@kernel
def _has_faded_column(work: Workspace, diagonal: Array) -> bool:
    """Whether an unconfined column has lost nearly all its curvature, which scaling would hide."""
    found, size = False, work.model.shape.size
    for k in range(diagonal.size // size):
        for j in range(work.model.shape.columns + 1):
            root = work.norm.weight[k, j] * work.outputs[REFERENCE, k]
            if 0.0 <= at(diagonal, k * size + j) * root * root < RESOLVED:
                found |= must_move(work, j)
    return found


@kernel
def _solve_for_move(work: Workspace, moves: Array, c: int, problem: int) -> float:
    """Newton's step over one problem's movers. Returns the decrease that it promises."""
    metric, gradient = work.proof.factor, best_gradient(work)
    span, step = metric.given.size, part_of(work.proof.step, problem, metric.given.size)
    copy(part_of(gradient, problem, span), step)
    for j in range(problem * span, (problem + 1) * span if is_constrained(work) else 0):
        work.proof.step[j] = gradient[j] - wanted_derivative(work, j, moves[j]) if moves[j] else 0.0
    if metric.gram.coupled and not is_constrained(work):
        remove_class_means(step, work.model.shape.outputs)
    apply_factor(metric, c, step)
    return 0.5 * abs(dot(step, metric.given))


@kernel
def _bound_problem(work: Workspace, m: Movers, c: int, k: int) -> None:
    p, shape, metric = work.proof, work.model.shape, work.proof.factor
    span, null, dependence = metric.given.size, metric.null[c], INDEPENDENT
    if dot(null, null) > 0.0:
        # A direction without curvature in the sample is a dependence only if it is on all rows.
        dependence = DEPENDENT if moves_nothing(work, null, k, TIGHT) else DOUBTFUL
    step, gradient = part_of(p.step, k, span), part_of(m.gradient, k, span)
    p.gaps[k] = SLACK * p.promised[k]
    if is_constrained(work) or not (work.plan.quadratic and metric.kind == FACTOR):
        totals = empty((span // shape.size, WIDTH), work.scratch)
        sample = sample_of(metric.gram, c)  # a quadratic's own Gram matrix was for another purpose
        sample = replaced(sample, point=replaced(sample.point, purpose=DUAL))
        hessian_product(work.model.data, sample, step, (gradient, totals))
        totals[0, VALUE] += add_coupled_product(work.model.penalty, step, gradient)
        add_multiple(part_of(best_gradient(work), k, span), -1.0, gradient, gradient)
        gain = settle_movers(work, m, c, k, dependence)
        value = problem_sum(shape, best_values(work), k)
        # Shrinking the dual point towards 0, whose value is at least 0, costs that part.
        rows = abs(totals[0, VALUE]) + math.sqrt(totals[0, OVERSHOOT]) * abs(value)
        gap = SLACK * (rows + penalty_gap(work, k, gradient, 0.0, step[:0]))
        p.gaps[k] = gap if gap == gap else math.inf
        p.is_infeasible = p.is_infeasible or not is_finite(rows)
        is_unexplained = is_finite(rows) and p.gaps[k] > _UNEXPLAINED * p.promised[k]
        if gain > (0.0 if is_unexplained else p.promised[k]):
            p.promised[k], p.is_null_step = gain, True
            copy(part_of(m.null_step, k, span), step)
    is_lost = metric.flaw == UNRESOLVED
    if dependence == DOUBTFUL:
        p.is_weak = True
        is_lost |= not (metric.gram.all_rows and moves_nothing(work, null, k, LOOSE))
    if is_lost:
        p.gaps[k] = math.inf


@kernel
def factor_movers(work: Workspace, recipe: Recipe, m: Movers, may_keep: bool) -> None:
    """Find the step, and if the recipe is a dual point's, the gaps. Otherwise they are estimates.

    A quadratic's outputs have one curvature but many faces, so on faces they get a factor each.
    """
    p, shape, gram = work.proof, work.model.shape, work.gram
    if not work.has_trial:
        work.trial, work.trial_gram = new_metric(work.memory), new_gram(work.memory)
        work.has_trial = True
    p.factor, p.is_infeasible, p.is_weak, p.is_null_step = work.plain, False, False, False
    give_up(p.gaps)
    is_kept = may_keep and has_exact_gram(work) and _covers(gram.index_map, recipe.index_map)
    if not is_kept:
        gram = work.trial_gram
        if not add_up(work, recipe, gram):
            return None
    span, copies = m.moves.size // len(p.gaps), len(gram.products)
    for k in range(len(p.gaps)):
        if is_kept and work.plan.resolving and not is_constrained(work):
            p.factor = work.factor
        elif k == 0 or (copies == 1 and is_constrained(work)):
            exact_factor(work, gram, m.moves[k * span :], work.trial)
            p.factor = work.trial
        if p.factor.kind == DIAGONAL:
            return give_up(p.gaps)
        c = k if copies > 1 else 0
        p.promised[k] = _solve_for_move(work, m.moves, c, k)
        p.is_weak |= p.factor.weak_counts[c] > 0
        if recipe.purpose != DUAL:
            p.gaps[k] = SLACK * p.promised[k]
        elif is_finite(p.promised[k]):
            _bound_problem(work, m, c, k)
        else:
            p.is_infeasible = True
    if recipe.purpose == DUAL and may_lack_minimiser(shape.loss) and work.plan.unconfined:
        p.is_weak |= _has_faded_column(work, p.factor.diagonal[0])
    return None


@kernel
def bound_by_factor(work: Workspace, strategy: int, index_map: Array) -> None:
    """Movers are added until the gap is small enough, or the step shows a decrease to be had."""
    p, shape, vectors = work.proof, work.model.shape, zeros((3, work.run.x.size), work.scratch)
    m, slot = Movers(vectors[0], vectors[1], vectors[2]), points(work.run).best_slot
    p.is_proof, p.moves = _choose_movers(work, index_map, m.moves), m.moves
    purpose, coupled = DUAL if p.is_proof else NEAR, couples_outputs(shape.loss)
    rows = rows_for(shape, strategy)
    recipe = Recipe(index_map, slot, purpose, coupled, rows, strategy == MANY_ROWS, False)
    for _ in range(_MOST_CHANGES):
        factor_movers(work, recipe, m, strategy == ALL_ROWS)
        is_done = excess(p.gaps, p.allowed) <= 1.0 or p.factor.kind == DIAGONAL
        if is_done or not (is_constrained(work) and p.is_proof):
            break
        if p.is_infeasible or p.is_null_step or excess(p.promised, p.allowed) > 0.5:
            if not _drop_wrong_movers(m.moves, p.step):
                break
        elif not _add_movers(work, m, strategy != PENALTY, index_map):
            break


@glue
def bound_by_step(work: Workspace) -> None:
    """The move is the run's own Newton step, and the penalty pays for what that leaves.

    It needs no factor over the columns, so it suits the row space. All of them must be able to pay.
    """
    p, shape, data = work.proof, work.model.shape, work.model.data
    vectors, totals = zeros((3, shape.size), work.scratch), empty((1, WIDTH), work.scratch)
    move, left, ones, last = vectors[0], vectors[1], vectors[2], shape.columns
    for k in range(shape.outputs):
        point = Point(points(work.run).best_slot, DUAL, 0 if work.plan.quadratic else k)
        sample, gradient = (
            Sample(point, move[:0], EVERY_ROW),
            part_of(work.run.best_gradient, k, shape.size),
        )
        copy(part_of(p.step, k, shape.size), move)
        hessian_product(data, sample, move, (left, totals))
        if shape.fit_intercept:  # its entry must vanish
            ones[last], excess_derivative = 1.0, gradient[last] - left[last]
            hessian_product(data, sample, ones, (left, totals))
            move[last] += excess_derivative / left[last]
            hessian_product(data, sample, move, (left, totals))
        add_multiple(gradient, -1.0, left, left)
        left[last], value = 0.0, abs(best_values(work)[k])
        rows = abs(totals[0, VALUE]) + math.sqrt(totals[0, OVERSHOOT]) * value
        gap = SLACK * (rows + penalty_gap(work, k, left, 0.0, move[:0]))
        p.gaps[k] = smaller(gap, p.gaps[k] if p.is_proof else math.inf)
    p.is_proof = True
