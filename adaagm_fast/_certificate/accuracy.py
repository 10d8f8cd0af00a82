"""How small a gap must be, and how well the coefficients must be known besides.

A gap of `tol` of the value leaves the coefficients good to only about its square root. So where
there is a factor, the optimality must also be within `tol` in that better norm.
"""

from __future__ import annotations

import math

from adaagm_fast._certificate.proof import SLACK
from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import Array, part_of
from adaagm_fast._compile.vectors import dot, larger
from adaagm_fast._losses.registry import is_regression
from adaagm_fast._model.workspace import NULL_VALUE, REFERENCE, Workspace, best_values, problem_sum

_VALUE_NOISE = 1e-12  # of the null model's value, which one outlier can make huge
# Parts of the null model's value that count as no gap: the rounding of that value, and the square
# of the residuals' rounding, which holds while a regression's coefficients still move.
ROUNDING_GAP, _RESIDUAL_ROUNDING = 1e-14, 1e-26
_NEGLIGIBLE_TERM = 1e-15  # of the largest term in the predictions
_NEAR_ZERO = 0.05  # this part of the coefficients may be too small to settle, by chance


@inlined
def relative_decrement(work: Workspace, step: Array) -> float:
    """The decrease that `step` promises, against the decrease so far, for the worst output."""
    outputs, size, worst = work.outputs, work.model.shape.size, 0.0
    for k in range(work.model.shape.outputs):
        null_value = problem_sum(work.model.shape, outputs[NULL_VALUE], k)
        gained = null_value - problem_sum(work.model.shape, best_values(work), k)
        gained -= _VALUE_NOISE * abs(null_value)
        promised = dot(part_of(step, k, size), part_of(work.run.best_gradient, k, size))
        reference = larger(2.0 * gained, outputs[REFERENCE, k] * outputs[REFERENCE, k])
        worst = larger(worst, abs(promised) / reference) if promised == promised else math.inf
    return worst


@kernel
def part_moving(work: Workspace, step: Array, tol: float) -> float:
    """The part of an output's coefficients that the step changes by more than tol of themselves."""
    x, weight, most = work.run.best_x, work.norm.weight, 0.0
    for k in range(work.model.shape.outputs):
        start, largest, used, moving = k * weight.shape[1], 0.0, 0, 0
        for j in range(work.model.shape.columns):
            if weight[k, j] > 0.0:
                largest, used = larger(largest, abs(x[start + j]) / weight[k, j]), used + 1
        for j in range(work.model.shape.columns):
            least = _NEGLIGIBLE_TERM * largest * weight[k, j]
            moving += abs(step[start + j]) > tol * abs(x[start + j]) + least
        most = larger(most, moving / larger(used, 1))
    return most


@kernel
def null_scale(work: Workspace, problem: int) -> float:
    """The null model's value, or for a user's loss, which may be negative, the fall from it."""
    null_value = problem_sum(work.model.shape, work.outputs[NULL_VALUE], problem)
    value = problem_sum(work.model.shape, best_values(work), problem)
    return larger(abs(null_value), null_value - value)


@kernel
def allow(work: Workspace, tol: float, step: Array, out: Array) -> None:
    """Each problem's allowed gap. `step` is the next that the run would take; empty if none."""
    floor, needs_floor = ROUNDING_GAP, False
    for k in range(len(out)):
        out[k] = tol * abs(problem_sum(work.model.shape, best_values(work), k))
        needs_floor |= out[k] < floor * null_scale(work, k)
    # A target that dwarfs its residuals looks like an exact fit, until its coefficients settle.
    if needs_floor and is_regression(work.model.shape.loss) and step.size:
        settled = part_moving(work, step, math.sqrt(tol)) <= _NEAR_ZERO
        floor = floor if settled else _RESIDUAL_ROUNDING
    for k in range(len(out)):
        out[k] = larger(out[k], floor * null_scale(work, k))


@kernel
def excess(gaps: Array, allowed: Array) -> float:
    """The most times that a gap is its allowance."""
    worst = 0.0
    for k in range(len(gaps)):
        ratio = gaps[k] / allowed[k] if gaps[k] != 0.0 else 0.0
        worst = larger(worst, ratio if ratio == ratio else math.inf)
    return worst


@inlined
def note_promise(work: Workspace) -> None:
    """The decrease that Newton's step promises each problem."""
    p, gradient = work.proof, work.run.best_gradient
    span = gradient.size // len(p.promised)
    for k in range(len(p.promised)):
        p.promised[k] = 0.5 * SLACK * abs(dot(part_of(p.step, k, span), part_of(gradient, k, span)))
