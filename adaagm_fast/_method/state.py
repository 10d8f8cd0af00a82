"""Everything that a run remembers. Its vectors are padded with zeros to whole SIMD lanes.

Anyone may read a record, as in `progress(run).status`. Only the module that its docstring names
writes it, once `renew_run` has filled it.
"""

from __future__ import annotations

import math
from typing import Annotated, Any, NamedTuple

import numpy as np

from adaagm_fast._compile.allocation import empty, integer_zeros, zero_records, zeros
from adaagm_fast._compile.jit import constructor, kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.records import fields, layout
from adaagm_fast._compile.regions import Region
from adaagm_fast._compile.structs import Indices, Table, Vector, array_of
from adaagm_fast._compile.views import wipe
from adaagm_fast._method.parameters import ESTIMATE, Constants, Settings
from adaagm_fast._method.status import RUNNING

# What the point `run.x` is for: to start an epoch from, to estimate L_0, or the next iterate.
START, PROBE, STEP = range(3)
EPOCH_STEPS = 3  # the fewest steps in which the paper's step rule and momentum both act
MAX_PAIRS = 12  # more pairs save few passes
_RECENT_STEPS = 4  # a callback's curvature is the least of this many steps


class Iteration:
    """The paper's sequences (iteration.py)."""

    t: float
    step: float  # s_k
    taken_step: float  # the step that led to `run.x`
    smoothness: float  # the L_k that chose it


class Points:
    """The newest evaluated point and the best one (best_point.py)."""

    value: float
    optimality: float
    bregman: float  # the paper's D, from the point before
    excess: float  # value - best_value, free of cancellation
    best_value: float
    best_optimality: float
    best_norm: float  # of its gradient
    decrease: float  # of the best value, in this epoch
    safe_value: float  # at `run.safe_x`
    safe_optimality: float
    safe_norm: float
    noise: float  # of a value, as finite differences have measured it; else 0
    doubt: float  # what their errors can add to D
    # Where a linear model keeps the predictions of the newest, the next and the best point.
    old_slot: int
    new_slot: int
    best_slot: int
    computed: bool  # the best point comes from a quadratic's secant pairs, and is not evaluated
    drifted: bool  # rounding may have spoilt a computed gradient


class Secants:
    """The quasi-Newton correction of the base metric (quasi_newton.py)."""

    scale: float  # the base metric's factor
    asymmetry: float  # of the newest pair with the epoch's others
    memory: int  # the most pairs to keep
    kept: int  # pairs in the metric
    fresh: int  # pairs from this epoch
    quadratic: bool  # f is known to be quadratic
    calibrated: bool  # `scale` is right, and needs no fitting


class Epoch:
    """The stretch since the last restart (epochs.py)."""

    first_length: float  # of the first step, where a Newton step has 1
    sufficient: float  # the decrease that allows a restart
    decrease_rate: float  # `sufficient` over the squared gradient norm; 0 before the first step
    phase: int  # START, PROBE or STEP
    steps: int
    longest: int  # the steps after which a restart is due
    backtracks: int  # first steps abandoned in a row
    restart: bool  # the user's option
    precondition: bool  # the user's option
    nonconvex: bool  # the user's option
    must_guess: bool  # the base metric says nothing of the first step's length
    must_probe: bool  # s_0 is yet to be estimated
    restarting: bool  # the next move starts an epoch at the best point
    waiting: bool  # `run.x` is yet to be evaluated
    clipped: bool  # it has been moved back onto its face


class Progress:
    """The counts, and what the stop rule compares with (stopping.py)."""

    target: float  # for the optimality
    lowest_value: float
    lowest_optimality: float
    first_value: float
    first_norm: float  # of the first gradient
    first_size: float  # of the first point
    status: int
    nit: int
    nfev: int
    max_iter: int
    idle: int  # iterations since the last new low, in value or optimality
    fault: int  # the status that the last rejected step suggests, or 0
    fault_nit: int
    mismatches: int  # steps whose gradients contradicted their values


class Curvature:
    """What a callback's steps have shown of its scale (optimality.py)."""

    norm_floor: float  # the least reference for the gradient's norm
    steepest: float
    count: int  # of the curvatures noted in `run.curvatures`


class Scales:
    """A callback's curvature in each unknown, h, as its pairs show it (equilibration.py)."""

    flattest: float  # the least h
    squared_size: float  # of the best point, in the Hessian's norm
    promised: float  # the sum of g^2 / h there
    cancelled: float  # the size of the terms that cancel in g
    renewed_at: int  # the iteration
    fitted: bool  # the diagonal is not the identity
    uneven: bool  # the unknowns differ enough for the diagonal to stay in use


class Trial:
    """The steps that test a callback's success (confirmation.py)."""

    steps_left: int  # 0 outside a trial
    count: int  # of the trials begun
    is_detour: bool  # this one began with a detour, and is the last


class Detour:
    """The part of a trial that leaves the point, if the function is not convex (saddles.py)."""

    height: float  # of the nudged point above the safe one; NaN until it is evaluated
    lowest: float  # of the values at the safe point and the strides' ends
    tries: int  # of the nudge
    escapes: int  # the strides that have refuted a success
    steps_left: int  # after a stride
    away: bool
    is_striding: bool  # the nudge is yet to come
    two_sided: bool  # the opposite nudge is yet to be tried


_RECORDS = Constants, Iteration, Points, Secants, Epoch, Progress, Curvature, Scales, Trial, Detour
_STATE = np.dtype([(record.__name__, layout(record)) for record in _RECORDS], align=True)


class Pairs(NamedTuple):
    """Secant pairs. `order` lists their rows: the metric's, oldest first, then this epoch's."""

    steps: Table
    changes: Table  # of the gradient
    order: Indices
    table: Table  # steps[i] . changes[j] for i no newer than j; then two rows of scratch


class Run(NamedTuple):
    state: Annotated[Any, array_of(_STATE)]  # one of each record, in one allocation
    x: Vector  # where the value and the gradient are wanted
    gradient: Vector  # filled by the caller
    y: Vector
    last_x: Vector
    last_gradient: Vector
    direction: Vector  # inverse(M) @ last_gradient
    work: Vector  # where the base metric is applied
    best_x: Vector
    best_gradient: Vector
    safe_x: Vector  # an evaluated point to fall back on when the best is computed, or on trial
    curvatures: Vector  # along a callback's recent steps
    pairs: Pairs


class Extras(NamedTuple):
    """What a callback's run has, and a linear model's has not."""

    diagonal: Vector  # the base metric's inverse
    face: Table  # it has no rows without bounds
    safe_gradient: Vector
    extent: Vector  # each unknown's largest size at a best point
    shift: Vector  # of a detour, and without padding; empty for a convex function


@inlined
def constants(run: Run) -> Constants:
    return fields(run.state["Constants"])


@inlined
def iteration(run: Run) -> Iteration:
    return fields(run.state["Iteration"])


@inlined
def points(run: Run) -> Points:
    return fields(run.state["Points"])


@inlined
def secants(run: Run) -> Secants:
    return fields(run.state["Secants"])


@inlined
def epoch(run: Run) -> Epoch:
    return fields(run.state["Epoch"])


@inlined
def progress(run: Run) -> Progress:
    return fields(run.state["Progress"])


@inlined
def curvature(run: Run) -> Curvature:
    return fields(run.state["Curvature"])


@inlined
def scales(run: Run) -> Scales:
    return fields(run.state["Scales"])


@inlined
def trial(run: Run) -> Trial:
    return fields(run.state["Trial"])


@inlined
def detour(run: Run) -> Detour:
    return fields(run.state["Detour"])


@kernel
def renew_run(run: Run, settings: Settings, quadratic: bool) -> None:
    """Forget all but the vectors, to begin another solve."""
    rows = len(run.pairs.order)
    wipe(run.state)
    for row in range(rows):
        run.pairs.order[row] = row
    c, p, q, e, s = run.state[0].Constants, points(run), secants(run), epoch(run), progress(run)
    c.gamma, c.beta, c.t0, c.m, c.omega, c.delta = settings.constants
    iteration(run).step = settings.initial_step
    p.best_value, p.best_optimality, p.safe_value = math.nan, math.inf, math.inf
    p.old_slot, p.best_slot = -1, 1
    q.scale, q.memory = 1.0, rows - EPOCH_STEPS if rows > 1 else 0
    q.quadratic = quadratic and q.memory > 0
    e.restart, e.precondition = settings.restart, settings.precondition
    e.first_length, e.phase, e.waiting, e.longest = 1.0, START, True, EPOCH_STEPS
    e.must_probe = settings.initial_step == ESTIMATE and q.memory == 0
    s.status, s.target, s.max_iter = RUNNING, settings.tol, settings.max_iter
    s.lowest_value = s.lowest_optimality = math.inf


@constructor
def new_run(size: int, settings: Settings, most_pairs: int, memory: Region | None) -> Run:
    """A run at zero in `size` (padded) unknowns. `renew_run` makes it ready."""
    rows = most_pairs + EPOCH_STEPS if settings.restart and settings.precondition else 1
    steps, changes = empty((rows, size), memory), empty((rows, size), memory)
    pairs = Pairs(steps, changes, integer_zeros(rows, memory), empty((rows + 2, rows), memory))
    state, recent = zero_records(1, memory, _STATE), empty(_RECENT_STEPS, memory)
    v = zeros((10, size), memory)
    return Run(state, v[0], v[1], v[2], v[3], v[4], v[5], v[6], v[7], v[8], v[9], recent, pairs)
