"""The newest evaluated point, and the best point so far."""

from __future__ import annotations

import math

from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.vectors import add_multiple, copy, dot
from adaagm_fast._method.optimality import Norm, gradient_norm, is_callback, optimality
from adaagm_fast._method.state import Run, points, progress, secants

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
def note_rise(run: Run, rise: float) -> None:
    p = points(run)
    p.excess += rise
    if p.value - p.best_value > abs(p.best_value) + abs(progress(run).first_value):
        p.excess = p.value - p.best_value  # this far up, it is the sum of the rises that cancels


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
def adopt_start(run: Run, norm_of_gradient: float, is_usable: bool) -> None:
    p = points(run)
    p.excess, p.drifted = 0.0, False
    adopt(run, norm_of_gradient)
    if not is_usable:
        p.best_optimality = math.inf


@inlined
def keep_safe(run: Run) -> None:
    points(run).safe_value = points(run).value
    copy(run.x, run.safe_x)


@inlined
def keep_best_safe(run: Run) -> None:
    p = points(run)
    p.safe_value, p.safe_optimality = p.best_value, p.best_optimality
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
