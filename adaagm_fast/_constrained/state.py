"""What the stages of one constrained solve share.

Anyone may read a record. Only the module that its docstring names writes it.
"""

from __future__ import annotations

import numpy as np

from adaagm_fast._compile.allocation import zero_records
from adaagm_fast._compile.jit import portable
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.records import fields, layout
from adaagm_fast._compile.simd import Array

# The epochs' base metric: the diagonal, the face's Hessian, or the exact factor of a failed proof.
BY_DIAGONAL, BY_HESSIAN, BY_PROOF = range(3)


class Costs:
    """What has been spent, in nanoseconds, and what Hessians have brought (costs.py)."""

    work: float
    marked_work: float  # when the solve began, or the newest Hessian was built
    marked_optimality: float
    milestone: float  # the optimality when a Hessian last brought a clear gain
    credit: float  # a Hessian that costs no more has been seen to pay
    solves: int  # those left on a path
    idle_hessians: int  # since the milestone
    purpose: int  # of the next Hessian: NEAR or SHARP
    is_sampled: bool  # the newest is not of all the rows


class Schedule:
    """The epochs' metric, and when it is reconsidered (schedule.py)."""

    metric: int
    review_at: int  # a count of evaluations
    renew_at: int  # the same for the diagonal
    was_shortened: bool  # a first step, more than once, since the last review


class Sets:
    """Which columns are being solved for (working_set.py)."""

    on_part: bool  # those of a working set
    is_complete: bool  # it left out no column that asked to come in
    stays_whole: bool  # no working set is worth gathering


class Rounds:
    """The proofs that have failed (resumption.py)."""

    target: float  # the optimality that proofs have needed. It carries over along a path
    value: float  # the best at the last of them
    count: int
    futile: int  # the latest that gained nothing
    sharpenings: int  # times that a first-order bound has lowered the target


_STATE = np.dtype([(r.__name__, layout(r)) for r in (Costs, Schedule, Sets, Rounds)], align=True)


@portable
def blank_state() -> Array:
    return zero_records(1, _STATE)


@inlined
def costs(state: Array) -> Costs:
    return fields(state["Costs"])


@inlined
def schedule(state: Array) -> Schedule:
    return fields(state["Schedule"])


@inlined
def sets(state: Array) -> Sets:
    return fields(state["Sets"])


@inlined
def rounds(state: Array) -> Rounds:
    return fields(state["Rounds"])
