"""The accounts of a constrained solve: what it has spent, and when a Hessian is worth its cost."""

from __future__ import annotations

import math

from adaagm_fast._compile.allocation import zero_records
from adaagm_fast._compile.jit import kernel, portable
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.records import fields, layout
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.vectors import larger
from adaagm_fast._losses.interface import DUAL, NEAR
from adaagm_fast._losses.registry import couples_outputs, is_quadratic
from adaagm_fast._method.state import Run, points, progress
from adaagm_fast._metrics.costs import NEGLIGIBLE, pass_cost
from adaagm_fast._metrics.hessian_sums import factor_price
from adaagm_fast._model.model import Shape

_VECTOR_ENTRY = 12.0  # nanoseconds for each unknown in a step on a face
_FEW_STEPS = 12.0  # a Hessian that costs no more is built at once
_FACTORS = 4.0  # finding a face takes about as long as factoring it this many times
_CLEAR_GAIN, _PATIENCE = 0.2, 10  # in the optimality, within so many Hessians
_SLOWING = 2.0  # the rate so far flatters the diagonal by about this much
_LEAST_RATE = 1e-3  # the logarithm of a gain that counts as none


class Ledger:
    """Costs are in nanoseconds. All the stages of a solve share it."""

    target: float  # for the whole problem's optimality
    work: float
    marked_work: float  # when the solve began, or the newest Hessian was built
    marked_optimality: float
    milestone: float  # the optimality when a Hessian last brought a clear gain
    credit: float  # what doing without a Hessian has been seen to cost
    judged_value: float  # the best value at the last failed proof
    solves: int  # those left on a path
    review_at: int  # the count of evaluations after which the plan is next consulted
    renew_at: int  # and the diagonal is next measured
    idle_hessians: int  # since that milestone
    purpose: int  # of the next Hessian: NEAR or DUAL
    sharpenings: int  # times that a first-order bound has lowered the target
    rounds: int  # failed proofs
    futile_rounds: int  # of these, the latest that gained nothing
    on_part: bool  # a working set is being solved
    is_complete: bool  # it left out no column that asked to come in
    stays_whole: bool  # no working set is worth gathering
    has_factor: bool  # the epochs' metric is the face's Hessian
    was_shortened: bool  # a first step, more than once, since the last review
    resolving: bool  # it is the exact factor of a failed proof


_LAYOUT = layout(Ledger)


@portable
def blank_ledger(target: float) -> Array:
    record = zero_records(1, _LAYOUT)
    fields(record).target = target
    return record


@inlined
def accounts(record: Array) -> Ledger:
    return fields(record)


@kernel
def open_accounts(record: Array, solves: int) -> None:
    """For the next solve. The target and the credit carry over along a path."""
    a = accounts(record)
    a.work = a.marked_work = 0.0
    a.marked_optimality, a.judged_value, a.solves = 1.0, math.inf, solves
    a.review_at = a.renew_at = a.sharpenings = a.rounds = a.futile_rounds = 0
    a.milestone, a.idle_hessians, a.purpose = math.inf, 0, NEAR
    a.on_part = a.stays_whole = a.resolving = False


@inlined
def stay_whole(record: Array) -> None:
    accounts(record).stays_whole = True


@inlined
def step_cost(shape: Shape) -> float:
    return pass_cost(shape) + _VECTOR_ENTRY * shape.outputs * shape.columns


@kernel
def hessian_cost(shape: Shape, columns: int) -> float:
    """With the search for a face. Infinite if it is too large."""
    coupled = couples_outputs(shape.loss)
    price = factor_price(shape, columns + 1, 0, coupled)
    searches = shape.outputs if is_quadratic(shape.loss) else 1
    return _FACTORS * searches * price.fixed + shape.rows * price.row


@kernel
def is_cheap(record: Array, shape: Shape, cost: float) -> bool:
    """Whether to build a Hessian without trying the diagonal. A quadratic's serves a whole path."""
    a = accounts(record)
    uses = larger(1.0, a.solves / 4) if is_quadratic(shape.loss) else 1.0
    return cost <= uses * _FEW_STEPS * step_cost(shape) + NEGLIGIBLE


@kernel
def _cost_ahead(record: Array, optimality: float, target: float) -> float:
    a = accounts(record)
    rate = larger(math.log(a.marked_optimality / optimality), _LEAST_RATE)
    return (a.work - a.marked_work) * math.log(optimality / larger(target, 1e-15)) / rate


@kernel
def wants_first_hessian(record: Array, shape: Shape, run: Run, cost: float) -> bool:
    """As in renting or buying: once the work done is a fair part of its cost, and more is ahead."""
    a = accounts(record)
    if is_cheap(record, shape, cost) or cost <= a.credit:
        return True
    rented = a.work - a.marked_work
    ahead = _cost_ahead(record, points(run).best_optimality, a.target)
    if _FACTORS * rented < cost or _SLOWING * ahead < cost:
        return False
    a.credit = _SLOWING * cost
    return True


@kernel
def wants_new_hessian(record: Array, run: Run, cost: float) -> bool:
    a = accounts(record)
    rented = a.work - a.marked_work
    ahead = _cost_ahead(record, points(run).best_optimality, progress(run).target)
    return rented > 0.0 and (cost <= NEGLIGIBLE or (_FACTORS * rented >= cost and ahead > cost))


@kernel
def is_blind(record: Array) -> bool:
    """Whether Hessians bring little, after a failed proof has cast doubt on them."""
    a = accounts(record)
    found = a.rounds > 0 and a.idle_hessians == _PATIENCE
    a.idle_hessians += found
    return found


@kernel
def note_hessian(record: Array, run: Run, cost: float) -> None:
    """Where Hessians bring little, the other view of the loss's linear stretches is tried.

    A metric gives them some curvature, and a dual point hardly any.
    """
    a, optimality = accounts(record), points(run).best_optimality
    a.idle_hessians += 1
    if optimality < _CLEAR_GAIN * a.milestone or a.idle_hessians > _PATIENCE:
        a.purpose = a.purpose if a.idle_hessians <= _PATIENCE else NEAR + DUAL - a.purpose
        a.milestone, a.idle_hessians = optimality, 0
    a.work += cost
    a.marked_work, a.marked_optimality = a.work, points(run).best_optimality
