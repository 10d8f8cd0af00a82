"""How small a gap must be, and how well the coefficients must be known besides.

A gap of `tol` of the value leaves the coefficients good to only about its square root. So where
there is a factor, the optimality must also be within `tol` in that better norm.
"""

from __future__ import annotations

import math

from adaagm_fast._certificate.duality import SLACK, best_values, problem_sum
from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.vectors import dot, larger
from adaagm_fast._losses.registry import is_regression
from adaagm_fast._model.model import Shape
from adaagm_fast._model.search import NULL_VALUE, REFERENCE, Search

_VALUE_NOISE = 1e-12  # of the null model's value, which one outlier can make huge
# Parts of the null model's value that count as no gap: the rounding of that value, and the square
# of the residuals' rounding, which holds while a regression's coefficients still move.
ROUNDING_GAP, _RESIDUAL_ROUNDING = 1e-14, 1e-26
_NEGLIGIBLE_TERM = 1e-15  # of the largest term in the predictions
_NEAR_ZERO = 0.05  # this part of the coefficients may be too small to settle, by chance


@kernel
def relative_decrement(search: Search, shape: Shape, step: Array) -> float:
    """The decrease that `step` promises, against the decrease so far, for the worst output."""
    outputs, size, worst = search.outputs, step.size // shape.outputs, 0.0
    for k in range(shape.outputs):
        null_value = problem_sum(shape, outputs[NULL_VALUE], k)
        gained = null_value - problem_sum(shape, best_values(search), k)
        gained -= _VALUE_NOISE * abs(null_value)
        promised = dot(step[k * size : (k + 1) * size], search.run.best_gradient[k * size :])
        reference = larger(2.0 * gained, outputs[REFERENCE, k] * outputs[REFERENCE, k])
        worst = larger(worst, abs(promised) / reference) if promised == promised else math.inf
    return worst


@kernel
def part_moving(search: Search, shape: Shape, step: Array, tol: float) -> float:
    """The part of an output's coefficients that the step changes by more than tol of themselves."""
    x, weight, most = search.run.best_x, search.norm.weight, 0.0
    for k in range(shape.outputs):
        start, largest, used, moving = k * weight.shape[1], 0.0, 0, 0
        for j in range(shape.columns):
            if weight[k, j] > 0.0:
                largest, used = larger(largest, abs(x[start + j]) / weight[k, j]), used + 1
        for j in range(shape.columns):
            least = _NEGLIGIBLE_TERM * largest * weight[k, j]
            moving += abs(step[start + j]) > tol * abs(x[start + j]) + least
        most = larger(most, moving / larger(used, 1))
    return most


@kernel
def null_scale(search: Search, shape: Shape, problem: int) -> float:
    """The null model's value, or for a user's loss, which may be negative, the fall from it."""
    null_value = problem_sum(shape, search.outputs[NULL_VALUE], problem)
    return larger(abs(null_value), null_value - problem_sum(shape, best_values(search), problem))


@kernel
def allow(search: Search, shape: Shape, tol: float, step: Array, out: Array) -> None:
    """Each problem's allowed gap. `step` is the next that the run would take; empty if none."""
    floor, needs_floor = ROUNDING_GAP, False
    for k in range(len(out)):
        out[k] = tol * abs(problem_sum(shape, best_values(search), k))
        needs_floor |= out[k] < floor * null_scale(search, shape, k)
    # A target that dwarfs its residuals looks like an exact fit, until its coefficients settle.
    if needs_floor and is_regression(shape.loss) and step.size:
        settled = part_moving(search, shape, step, math.sqrt(tol)) <= _NEAR_ZERO
        floor = floor if settled else _RESIDUAL_ROUNDING
    for k in range(len(out)):
        out[k] = larger(out[k], floor * null_scale(search, shape, k))


@kernel
def excess(gaps: Array, allowed: Array) -> float:
    """The most times that a gap is its allowance."""
    worst = 0.0
    for k in range(len(gaps)):
        ratio = gaps[k] / allowed[k] if gaps[k] != 0.0 else 0.0
        worst = larger(worst, ratio if ratio == ratio else math.inf)
    return worst


@kernel
def decrements(search: Search, step: Array, out: Array) -> None:
    """The decrease that Newton's `step` promises each problem."""
    span = step.size // len(out)
    for k in range(len(out)):
        out[k] = (
            0.5
            * SLACK
            * abs(dot(step[k * span : (k + 1) * span], search.run.best_gradient[k * span :]))
        )
