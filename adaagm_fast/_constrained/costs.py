"""When a Hessian is worth its cost, in nanoseconds, and from how many rows."""

from __future__ import annotations

import math

from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.vectors import larger
from adaagm_fast._constrained.state import costs, rounds
from adaagm_fast._losses.interface import NEAR, SHARP
from adaagm_fast._losses.registry import couples_outputs, is_quadratic
from adaagm_fast._method.state import Run, points, progress
from adaagm_fast._metrics.costs import NEGLIGIBLE, pass_cost
from adaagm_fast._metrics.hessian_sums import factor_price
from adaagm_fast._model.model import PRODUCTS, Shape

_VECTOR_ENTRY = 12.0  # for each unknown in a step on a face
_FEW_STEPS = 12.0  # a Hessian that costs no more is built at once
_FACTORS = 4.0  # finding a face takes about as long as factoring it this many times
_FAIR_PART = 0.25  # of a Hessian's cost, that is first spent without it
_SLOWING = 2.0  # the rate so far flatters the diagonal by about this much
_LEAST_RATE = 1e-3  # the logarithm of a gain that counts as none
_CLEAR_GAIN, _PATIENCE = 0.2, 10  # in the optimality, within so many Hessians
_ROWS_PER_UNKNOWN, _SAMPLE_STEPS = 16.0, 3.0  # a sample is no smaller, and need be no cheaper


@kernel
def open_costs(state: Array, solves: int) -> None:
    """For the next solve. The credit carries over along a path."""
    c = costs(state)
    c.work, c.marked_work, c.marked_optimality, c.solves = 0.0, 0.0, 1.0, solves
    c.milestone, c.idle_hessians, c.purpose = math.inf, 0, NEAR


@inlined
def spend(state: Array, cost: float) -> None:
    costs(state).work += cost


@inlined
def step_cost(shape: Shape) -> float:
    return pass_cost(shape) + _VECTOR_ENTRY * shape.outputs * shape.columns


@kernel
def hessian_cost(shape: Shape, columns: int, rows: float) -> float:
    """With the search for a face. Infinite if it is too large."""
    price = factor_price(shape, columns + 1, 0, couples_outputs(shape.loss))
    searches = shape.outputs if is_quadratic(shape.loss) else 1
    return _FACTORS * searches * price.fixed + rows * price.row


@kernel
def is_cheap(state: Array, shape: Shape, cost: float) -> bool:
    """Whether to build a Hessian without trying the diagonal. A quadratic's serves a whole path."""
    uses = larger(1.0, _FAIR_PART * costs(state).solves) if is_quadratic(shape.loss) else 1.0
    return cost <= uses * _FEW_STEPS * step_cost(shape) + NEGLIGIBLE


@kernel
def rows_to_draw(state: Array, shape: Shape, columns: int) -> float:
    """A sample doubles while Hessians bring little. A quadratic's every row can replace passes."""
    every, c = float(shape.rows), costs(state)
    whole, coupled = hessian_cost(shape, columns, every), couples_outputs(shape.loss)
    if whole <= _FACTORS * NEGLIGIBLE or (
        is_quadratic(shape.loss) and is_cheap(state, shape, whole)
    ):
        return every
    affordable = _SAMPLE_STEPS * step_cost(shape) / factor_price(shape, columns + 1, 0, coupled).row
    rows = larger(_ROWS_PER_UNKNOWN * (columns + 1) * (shape.outputs if coupled else 1), affordable)
    rows *= float(1 << c.idle_hessians)
    return rows if 2.0 * rows < every and c.purpose == NEAR and shape.access != PRODUCTS else every


@kernel
def _cost_ahead(state: Array, optimality: float, target: float) -> float:
    c = costs(state)
    rate = larger(math.log(c.marked_optimality / optimality), _LEAST_RATE)
    return (c.work - c.marked_work) * math.log(optimality / larger(target, 1e-15)) / rate


@kernel
def wants_first_hessian(state: Array, shape: Shape, run: Run, cost: float) -> bool:
    """As in renting or buying: once the work done is a fair part of its cost, and more is ahead."""
    c = costs(state)
    if is_cheap(state, shape, cost) or cost <= c.credit:
        return True
    ahead = _cost_ahead(state, points(run).best_optimality, rounds(state).target)
    if c.work - c.marked_work < _FAIR_PART * cost or _SLOWING * ahead < cost:
        return False
    c.credit = _SLOWING * cost
    return True


@kernel
def wants_new_hessian(state: Array, run: Run, cost: float) -> bool:
    rented = costs(state).work - costs(state).marked_work
    ahead = _cost_ahead(state, points(run).best_optimality, progress(run).target)
    return rented > 0.0 and (cost <= NEGLIGIBLE or (rented >= _FAIR_PART * cost and ahead > cost))


@kernel
def is_blind(state: Array) -> bool:
    """Whether Hessians bring little, after a failed proof has cast doubt on them."""
    c = costs(state)
    found = rounds(state).count > 0 and c.idle_hessians == _PATIENCE
    c.idle_hessians += found
    return found


@kernel
def note_hessian(state: Array, run: Run, cost: float, is_sampled: bool) -> None:
    """Where Hessians bring little, the other view of the loss's linear stretches is tried.

    NEAR gives them some curvature, and SHARP hardly any.
    """
    c, optimality = costs(state), points(run).best_optimality
    c.idle_hessians += 1
    if optimality < _CLEAR_GAIN * c.milestone or c.idle_hessians > _PATIENCE:
        c.purpose = c.purpose if c.idle_hessians <= _PATIENCE else NEAR + SHARP - c.purpose
        c.milestone, c.idle_hessians = optimality, 0
    c.work += cost
    c.marked_work, c.marked_optimality, c.is_sampled = c.work, optimality, is_sampled
