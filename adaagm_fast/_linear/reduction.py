"""A wide problem, from the same solve in its row space.

With P the penalty and B inverse(P) B' = L L', the minimiser is inverse(P) B' inverse(L') v, where v
solves the square problem with the matrix L and a unit penalty. A pass over L is far shorter than
one over B. The products in L lose digits, so its answer is only a start, which the solve evaluates
on the data itself, refines if need be, and proves. Only many targets, for which those passes would
be most of the work, take the answer as it is, if a bound on that rounding allows.
"""

from __future__ import annotations

import math

from adaagm_fast._compile.allocation import empty, zeros
from adaagm_fast._compile.clock import is_late
from adaagm_fast._compile.jit import glue, kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.serial_blas import routine
from adaagm_fast._compile.simd import Array, as_rows, padded, part_of
from adaagm_fast._compile.vectors import copy, fill, larger, smaller
from adaagm_fast._compile.views import replaced
from adaagm_fast._kernels.any_matrix import AnyMatrix, erase
from adaagm_fast._kernels.dense import RowMajor
from adaagm_fast._kernels.lapack import solve_upper
from adaagm_fast._kernels.matrix import accumulate, copy_row
from adaagm_fast._kernels.tiles import factorise
from adaagm_fast._linear.answers import FUN, GAP, OUTCOMES, STATUS, Answer
from adaagm_fast._linear.start import begin, prepare
from adaagm_fast._linear.subproblem import open_subproblem, subproblem_memory
from adaagm_fast._method.epochs import start_over
from adaagm_fast._method.parameters import ESTIMATE, Settings
from adaagm_fast._method.state import epoch, points, progress
from adaagm_fast._method.status import CONVERGED
from adaagm_fast._method.stopping import count_as_own
from adaagm_fast._metrics.offers import offer_row_space
from adaagm_fast._metrics.rebuild import rebuild
from adaagm_fast._metrics.row_space import has_own_penalty
from adaagm_fast._model.metric import GRAM_ROUNDING, LEAST_CURVATURE, ROW_SPACE
from adaagm_fast._model.model import resized
from adaagm_fast._model.problem import Problem, plain_origin
from adaagm_fast._model.workspace import Workspace, is_constrained

_SHORTER = 4  # times: a pass over the row space must be, to pay for its factor
_JITTER = 1e-13  # of the diagonal, so that dependent rows can be factored
_FAR = 1e-2  # an optimality from which the row space's answer will be a better start
_FINER, _FINEST = 1e-3, 1e-12  # its iterations are cheap, and the proof's bound is loose
_ITERATIONS = 500  # in the row space; a run that is allowed fewer takes none there
_VALUE_ACCURACY = 1e-9  # that is asked of a value which no pass has confirmed
_PANEL = 504  # columns copied at a time
_PLAIN, _TRANSPOSED, _UPPER, _RIGHT = map(ord, "NTUR")
_dgemm, _dtrsm = routine("dgemm"), routine("dtrsm")


@inlined
def wants_reduction(work: Workspace) -> bool:
    p, run, shape = work.plan, work.run, work.model.shape
    if p.kind != ROW_SPACE or p.reduced or p.quadratic or p.unconfined or is_constrained(work):
        return False
    is_able = epoch(run).restart and not work.watcher
    is_able &= progress(run).nit + _ITERATIONS <= progress(run).max_iter
    is_far = points(run).best_optimality > _FAR
    return is_able and is_far and shape.entries >= _SHORTER * shape.rows**2


@kernel
def factors_products(work: Workspace, lower: Array) -> bool:
    """Put L in `lower`, which holds zeros. False if that is not the true penalty's."""
    products, size = work.gram.products[0], len(lower)
    for i in range(size):
        for j in range(i):
            lower[i, j] = products[i, j]
        lower[i, i] = products[i, i] * (1.0 + _JITTER) if products[i, i] > 0.0 else LEAST_CURVATURE
    if not (has_own_penalty(work) and factorise(work.model.data.launcher, lower, work.clock)):
        return False
    for i in range(size):  # LAPACK may have written there
        for j in range(i + 1, size):
            lower[i, j] = 0.0
    return True


@inlined
def _as_matrix(lower: Array, shift: Array) -> AnyMatrix:
    return erase(RowMajor(part_of(lower, 0, lower.size), len(lower), len(lower), len(lower), shift))


@glue
def enters_row_space(work: Workspace) -> bool:
    """Its subproblem is then ready to be solved."""
    work.plan.reduced, rows, memory = True, work.model.shape.rows, subproblem_memory(work)
    lower, s = zeros((rows, rows), memory), work.settings
    if not factors_products(work, lower):
        return False
    origin = plain_origin(resized(work.model.shape, rows, 0, work.model.shape.outputs), memory)
    tol = larger(_FINER * progress(work.run).target, _FINEST)
    settings = Settings(tol, _ITERATIONS, True, True, ESTIMATE, s.constants)
    matrix = _as_matrix(lower, origin.shift)
    work.sets.subproblem = sub = open_subproblem(work, matrix, origin, settings)
    work.sets.lower = lower
    for j in range(rows):
        sub.model.penalty.l2[j] = 1.0
    prepare(sub)
    begin(sub, origin.unit[:0], origin.unit[:0], 1)
    # The square matrix has the same products of rows, which make the cheaper metric.
    sub.gram.products, sub.gram.eliminated = work.gram.products, as_rows(sub.model.penalty.l2, 1)
    sub.gram.of_rows = sub.gram.all_rows = sub.plan.reduced = True
    offer_row_space(sub)
    rebuild(sub, ROW_SPACE)
    return True


@kernel
def _expand(work: Workspace, reduced: Array, x: Array) -> None:
    shape, lower, inverse = work.model.shape, work.sets.lower, work.gram.eliminated[0]
    duals, part = zeros(padded(shape.rows), work.scratch), reduced.size // shape.outputs
    fill(x, 0.0)
    for k in range(shape.outputs):
        own = part_of(x, k, shape.size)
        for i in range(shape.rows):
            duals[i] = reduced[k * part + i]
        solve_upper(lower, duals)
        accumulate(work.model.data.matrix, 0, shape.rows, duals, own)
        for j in range(shape.columns):
            own[j] *= inverse[j]
        own[shape.columns] = reduced[k * part + shape.rows]


@glue
def leave_row_space(work: Workspace) -> None:
    """Start the run again, from the row space's minimiser if that is lower."""
    run, inner = work.run, work.sets.subproblem.run
    count_as_own(run, inner)
    work.plan.spent += work.sets.subproblem.plan.spent
    if points(inner).best_value < points(run).best_value:
        _expand(work, inner.best_x, run.x)
    else:
        copy(run.best_x, run.x)
    start_over(run, progress(run).target)


@kernel
def square_problem(work: Workspace, p: Problem, lower: Array) -> Problem:
    shape = resized(p.shape, len(lower), lower.size, p.shape.outputs)
    return replaced(p, shape=shape, matrix=_as_matrix(lower, work.model.origin.shift))


@kernel
def _rounding_bound(work: Workspace, duals: Array, loss: float) -> float:
    """How far the products' rounding can move the value, whose losses add up to at most `loss`."""
    products, weight, trace = work.gram.products[0], work.model.data.rows.weight, 0.0
    sums = zeros(duals.shape[1], work.scratch)
    jitter = 0.0
    for i in range(len(duals)):
        trace += products[i, i] * (weight[i] if weight.size else 1.0)
        root, own = math.sqrt(products[i, i]), duals[i]
        for k in range(sums.size):
            sums[k] += root * abs(own[k])
            jitter += _JITTER * (root * own[k]) ** 2
    squares = 0.0
    for k in range(sums.size):
        squares += sums[k] * sums[k]
    error = GRAM_ROUNDING * math.sqrt(squares) + math.sqrt(_JITTER * jitter / len(duals))
    return error * (math.sqrt(2.0 * loss * trace) + math.sqrt(squares) + error * trace) + jitter


@kernel
def expands_answer(work: Workspace, lower: Array, reduced: Answer, answer: Answer) -> bool:
    """For least squares with many targets. False unless the reduced answer proves the whole."""
    shape, outputs, outcome = work.model.shape, answer.intercepts.size, reduced.outcome
    duals, x, penalty = reduced.coefficients, answer.coefficients, 0.0
    for j in range(duals.size):
        penalty += 0.5 * duals[j] * duals[j]
    sizes = outputs, shape.rows
    _dtrsm((_RIGHT, _UPPER, _TRANSPOSED, _PLAIN, *sizes, 1.0, lower, shape.rows, duals, outputs))
    loss = abs(outcome[FUN] - penalty) + outcome[GAP]
    error = _rounding_bound(work, as_rows(duals, shape.rows), loss)
    allowed = smaller(_VALUE_ACCURACY, 0.01 * work.settings.tol) * outcome[FUN]
    if not (outcome[STATUS] == CONVERGED and error + outcome[GAP] <= allowed):
        return False
    for k in range(OUTCOMES):
        answer.outcome[k] = outcome[k] + (2.0 * error if k == GAP else 0.0)
    for k in range(outputs):
        answer.intercepts[k] = reduced.intercepts[k]
    panel = empty((shape.rows, smaller(_PANEL, shape.size)), work.scratch)
    for first in range(0, shape.columns, _PANEL):
        width, out = smaller(_PANEL, shape.columns - first), x[first * outputs :]
        for i in range(shape.rows):
            copy_row(work.model.data.matrix, i, first, 1.0, panel[i])
        operands = 1.0, duals, outputs, panel, panel.shape[1], 0.0, out, outputs
        _dgemm((_PLAIN, _TRANSPOSED, outputs, width, shape.rows) + operands)  # noqa: RUF005
        for j in range(first, first + width):
            inverse, shift = work.gram.eliminated[0, j], work.model.origin.shift[j]
            own = part_of(x, j, outputs)
            for k in range(outputs):
                own[k] *= inverse
                answer.intercepts[k] -= shift * own[k]
        is_late(work.clock)  # for Ctrl-C
    return True
