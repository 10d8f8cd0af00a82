"""How small a gap must be, and how well the coefficients must be known besides.

A gap of `tol` of the value leaves the coefficients good to only about its square root. So where
there is a factor, the optimality must also be within `tol` in that better norm.
"""

from __future__ import annotations

import math

from adaagm_fast._certificate.proof import SLACK, has_stalled
from adaagm_fast._compile.jit import glue, kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import (
    WIDTH,
    Array,
    load,
    magnitude,
    part_of,
    splat,
    square_root,
    store,
    total,
)
from adaagm_fast._compile.vectors import dot, larger
from adaagm_fast._losses.interface import ALL_OUTPUTS, NEAR, Point
from adaagm_fast._losses.registry import is_regression
from adaagm_fast._method.state import points
from adaagm_fast._metrics.diagonal import moments_at
from adaagm_fast._model.workspace import NULL_VALUE, REFERENCE, Workspace, best_values, problem_sum

_VALUE_NOISE = 1e-12  # of the null model's value, which one outlier can make huge
_UNIT_ROUNDING = 4e-16  # of the root sum of squares of a prediction's terms, in a short row
_STALLED = 100.0  # times that rounding's share of the value, for a run that can get no further
_LINK_RANGE = 30.0  # the size of what a link adds to the terms: an offset, or a target's logarithm
_UNDERFLOW = 1e-130  # of the null model's value: soon after, the gradient's square is out of range
_WORTH_A_PASS = 1e-20  # of the null model's value: rounding is far below a larger allowance
_NEGLIGIBLE_TERM = 1e-15  # of the largest term in the predictions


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
def _allow_rounding(work: Workspace, lengths: Array, out: Array) -> None:
    """What the residuals' own rounding adds to the value at the best point.

    Each is uncertain by that of its terms, and costs its row's curvature times the square.
    """
    shape, x = work.model.shape, work.run.best_x
    unit = _UNIT_ROUNDING**2 * (1.0 + shape.entries / shape.rows / WIDTH)
    unit *= _STALLED if has_stalled(work.run) else 1.0
    for k in range(shape.outputs):
        own, terms = lengths[k % len(lengths)], splat(0.0)
        # An operator's products are of the raw columns: their shifts come off afterwards.
        raw = 0.0 if shape.sums_rows else own[shape.columns]
        for j in range(0, shape.size, WIDTH):
            length = load(own, j) + raw * magnitude(load(work.model.origin.shift, j))
            term = length * load(x, k * shape.size + j)
            terms += term * term
        link = 0.0 if is_regression(shape.loss) else _LINK_RANGE * own[shape.columns]
        rounding = unit * (total(terms) + link * link)
        out[k % len(out)] = larger(rounding if rounding < math.inf else 0.0, out[k % len(out)])


@glue
def _allow_measured_rounding(work: Workspace, out: Array) -> None:
    moments = moments_at(work, Point(points(work.run).best_slot, NEAR, ALL_OUTPUTS))
    lengths = moments[len(moments) // 2 :]
    for j in range(0, lengths.size, WIDTH):
        store(lengths, j, square_root(load(lengths, j)))
    _allow_rounding(work, lengths, out)


@kernel
def allow(work: Workspace, tol: float, out: Array) -> None:
    """Each problem's allowed gap: tol of its value, or that value's rounding if that is more."""
    is_small = has_stalled(work.run)
    for k in range(len(out)):
        out[k] = tol * abs(problem_sum(work.model.shape, best_values(work), k))
        out[k] = larger(out[k], _UNDERFLOW * null_scale(work, k))
        is_small |= out[k] < _WORTH_A_PASS * null_scale(work, k)
    if work.plan.quadratic:
        _allow_rounding(work, work.null.lengths, out)
    elif is_small:
        _allow_measured_rounding(work, out)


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
