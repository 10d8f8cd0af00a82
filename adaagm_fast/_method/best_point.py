"""The newest evaluated point, and the best point so far."""

from __future__ import annotations

import math

from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.vectors import add_multiple, copy, dot, is_finite, smaller
from adaagm_fast._method.optimality import Norm, gradient_norm, is_callback, optimality
from adaagm_fast._method.quasi_newton import distrust_quadratic
from adaagm_fast._method.state import Run, points, progress, secants
from adaagm_fast._method.status import NOT_FINITE
from adaagm_fast._method.stopping import end_run, note_progress

VALUE_ERROR = 1e-12  # the relative error allowed in a value
_DRIFT = 1e-4  # the asymmetry at which a computed gradient is replaced by an evaluated one


@inlined
def use_slot(run: Run, slot: int) -> None:
    """Before the first `observe`: which of the two slots holds the predictions at `run.x`."""
    p = points(run)
    p.new_slot, p.best_slot = slot, 1 - slot


@inlined
def forget_predictions(run: Run) -> None:
    """`run.x` has jumped, so no slot holds the predictions of the point before it."""
    points(run).old_slot = -1


@inlined
def note_value(run: Run, value: float) -> None:
    p = points(run)
    p.value, p.old_slot = value, p.new_slot


@inlined
def note_divergence(run: Run, bregman: float) -> None:
    points(run).bregman = bregman


@inlined
def note_noise(run: Run, noise: float, doubt: float) -> None:
    p = points(run)
    p.noise, p.doubt = noise, doubt


@inlined
def note_rise(run: Run, rise: float, believed: float) -> None:
    """A value that is further than `believed` from the best overrules the sum of the rises."""
    p = points(run)
    p.excess += rise
    above = p.value - p.best_value
    is_far = above > abs(p.best_value) + abs(progress(run).first_value)  # the rises' sum cancels
    if is_far or abs(above) > believed:
        p.excess = above


@inlined
def note_overshoot(run: Run) -> None:
    """The newest point has a value alone."""
    p = points(run)
    p.excess, p.optimality = p.value - p.best_value, math.nan


@inlined
def note_asymmetry(run: Run) -> None:
    points(run).drifted |= secants(run).asymmetry > _DRIFT


@kernel
def rate(run: Run, norm: Norm, norm_of_gradient: float, both: bool) -> None:
    """Find the newest point's optimality. With `both`, a callback's best point is rated afresh."""
    p = points(run)
    if both and is_callback(norm):
        p.best_optimality = optimality(run, norm, run.best_x, p.best_value, p.best_norm)
    p.optimality = optimality(run, norm, run.x, p.value, norm_of_gradient)


@kernel
def rate_best(run: Run, norm: Norm) -> None:
    """After `run.best_gradient` has become that of another face."""
    p = points(run)
    p.best_norm = gradient_norm(norm, run.best_gradient)
    p.best_optimality = optimality(run, norm, run.best_x, p.best_value, p.best_norm)


@inlined
def cap_optimality(run: Run, most: float) -> None:
    """Of the best point."""
    p = points(run)
    p.best_optimality = smaller(p.best_optimality, most)


@kernel
def adopt(run: Run, norm_of_gradient: float) -> None:
    """Make the newest point the best."""
    p = points(run)
    copy(run.x, run.best_x)
    copy(run.gradient, run.best_gradient)
    p.best_value, p.best_optimality, p.best_norm = p.value, p.optimality, norm_of_gradient
    p.decrease -= p.excess
    p.excess, p.computed = 0.0, False
    p.best_slot, p.new_slot = p.new_slot, p.best_slot


@inlined
def take_start(run: Run, norm: Norm, norm_of_gradient: float, is_first: bool) -> None:
    """The newest point, which no step led to, becomes the best."""
    p = points(run)
    rate(run, norm, norm_of_gradient, False)
    spoilt = not p.value <= p.safe_value + VALUE_ERROR * abs(progress(run).first_value)
    if secants(run).quadratic and not is_first and spoilt:
        # Rounding has misled the hull's minimiser: go on from evaluated points alone.
        fall_back(run)
        distrust_quadratic(run)
        return
    p.excess, p.drifted = 0.0, False
    adopt(run, norm_of_gradient)
    note_progress(run)
    if is_first:
        keep_safe(run)
    if not (is_finite(p.value) and is_finite(norm_of_gradient)):
        p.best_optimality = math.inf
        end_run(run, NOT_FINITE)


@inlined
def keep_safe(run: Run) -> None:
    points(run).safe_value = points(run).value
    copy(run.x, run.safe_x)


@inlined
def keep_best_safe(run: Run) -> None:
    p = points(run)
    p.safe_value, p.safe_optimality, p.safe_norm = p.best_value, p.best_optimality, p.best_norm
    copy(run.best_x, run.safe_x)


@inlined
def restore_safe(run: Run) -> None:
    """Make the point of `keep_best_safe` the answer. The run cannot go on from it."""
    p = points(run)
    p.best_value, p.best_optimality = p.safe_value, p.safe_optimality
    copy(run.safe_x, run.best_x)


@inlined
def fall_back(run: Run) -> None:
    """Make the safe point the best. It must be evaluated again."""
    p = points(run)
    copy(run.safe_x, run.best_x)
    p.computed = p.drifted = True


@kernel
def minimise_over_hull(run: Run, norm: Norm) -> None:
    """A quadratic's minimiser over the epoch's affine hull, and its gradient, cost no pass."""
    p, q, pairs = points(run), secants(run), run.pairs
    row = pairs.order[q.kept + q.fresh - 1]
    slope = dot(pairs.steps[row], run.best_gradient)
    distance = -slope / pairs.table[row, row]
    add_multiple(run.best_x, distance, pairs.steps[row], run.best_x)
    add_multiple(run.best_gradient, distance, pairs.changes[row], run.best_gradient)
    decrease = -0.5 * distance * slope
    p.decrease += decrease
    p.excess += decrease
    p.best_value -= decrease
    p.best_optimality = p.best_norm = gradient_norm(norm, run.best_gradient)
    p.computed = True


@kernel
def return_to_best(run: Run) -> None:
    p = points(run)
    copy(run.best_x, run.x)
    copy(run.best_gradient, run.gradient)
    p.value, p.old_slot = p.best_value, p.best_slot
    p.decrease = p.excess = 0.0
