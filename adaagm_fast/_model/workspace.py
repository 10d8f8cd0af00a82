"""All that a solve remembers, in one mutable struct that is allocated once.

Anyone may read a part of it. Only the modules that its docstring names write it.
"""

from __future__ import annotations

from typing import Annotated, Any, NamedTuple

from adaagm_fast._compile.allocation import empty, new, zeros
from adaagm_fast._compile.clock import Clock
from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.records import layout
from adaagm_fast._compile.regions import Region
from adaagm_fast._compile.simd import WIDTH, Array
from adaagm_fast._compile.structs import (
    Indices,
    Pointer,
    ShortIndices,
    Struct,
    Table,
    Vector,
    array_of,
)
from adaagm_fast._kernels.curvature import distinct_curvatures
from adaagm_fast._losses.registry import couples_outputs, is_quadratic
from adaagm_fast._method.faces import BEST, NEWEST
from adaagm_fast._method.optimality import Norm
from adaagm_fast._method.parameters import Settings
from adaagm_fast._method.state import Run, new_run, points
from adaagm_fast._model.metric import Diagonal, FaceModel, Gram, Metric, new_metric
from adaagm_fast._model.model import Model, Shape
from adaagm_fast._penalties.penalty import is_smooth

# The rows of `Workspace.outputs` after the two slots' values. SPREAD bounds the terms that cancel
# in the best point's evaluation, if that was by the Gram matrix, and is 0 after a pass.
NULL_VALUE, REFERENCE, SMOOTH_VALUE, SPREAD, NEWEST_SPREAD = range(2, 7)


class Null(NamedTuple):
    """The null model (_linear/null_model.py)."""

    x: Vector
    gradient: Vector
    totals: Table
    moments: Table
    lengths: Table  # (curvatures, size): of the columns, in its curvature
    diagonal: Diagonal


class Expansion(Struct):
    """A point from which a quadratic's Gram matrix stands in for passes (evaluation.py)."""

    is_used: bool
    is_set: bool
    x: Vector
    gradient: Vector  # the data's, without the penalty
    values: Vector


class Offer(Struct):
    """A metric that could be built, and its price in nanoseconds."""

    kind: int
    fixed: float  # infinite if it is too large
    row: float  # for each row of its sample
    rows: float
    columns: int


class Plan(Struct):
    """What metrics cost, and what they have brought (_metrics/plan.py and offers.py)."""

    general: Offer  # over all the columns
    face: Offer  # a FACE metric over the most promising ones
    faces: float  # how many times the general metric is expected to be built
    pass_cost: float
    step_cost: float  # a pass and the method's work on vectors
    spent: float  # on this solve
    analysis_cost: float  # of counting a sparse factor; infinite if that is done, or pointless
    worth: float  # the work that a new metric was last expected to save
    credit: float  # a metric that costs no more has been seen to pay
    spent_before: float  # by a path's earlier solves, in the same metric
    lifetime: float  # of a diagonal, in evaluations. Only a log link's curvature drifts so fast
    data_share: float  # the part of the variances that a diagonal counts
    # Two earlier counts of evaluations with their optimality, which give the rate of progress.
    older_count: float
    older_optimality: float
    newer_count: float
    newer_optimality: float
    milestone: float  # the optimality when a new metric last brought a clear gain
    idle_builds: int  # since then
    purpose: int  # of the next metric's curvature: NEAR or SHARP
    solves: int  # those left that may use this one's metric
    first_nit: int  # the counts when the run came to this workspace
    first_nfev: int
    kind: int  # of the newest metric
    built_at: int  # the count of evaluations then
    renewed_at: int  # the same, or later where a drifting diagonal took the place of another
    unconfined: int  # columns whose coefficients the penalty does not keep from running off
    quadratic: bool
    minimum_norm: bool  # steps must stay in the row space
    correlated: bool  # the columns have shown that they are
    reduced: bool  # the start has been sought in the row space, or need not be
    unsplit: bool  # a block to eliminate is still to be sought
    resolving: bool  # factors are to have their weak directions measured, and couple the classes
    is_rank_deficient: bool  # the row space's products have turned out singular
    gave_up: bool  # a factor has failed
    was_shortened: bool  # a first step, more than once, since the face was last sought


class Proof(Struct):
    """How far a solve has come with its proof (_certificate/)."""

    gap: float  # at the best point, in the user's units
    target: float  # the optimality that a path's proofs have needed
    last_excess: float  # how many times too large this strategy's last bound was
    lowest_value: float  # at the last round
    due_at: int  # the count of evaluations at which a run is checked, though short of its target
    strategy: int  # for the dual point
    rounds: int  # times that the run has gone on after the last strategy
    futile_rounds: int  # the latest that gained nothing
    polishes: int  # Newton steps that only refined the last one
    older_mark: float  # the best values at two earlier counts of evaluations (evidence.py)
    newer_mark: float
    next_mark: int
    allowed_fall: float  # all the allowed gaps
    awaits_evidence: bool  # there is no proof, and the run goes on while its value falls
    is_borrowed: bool  # the epochs are in its factor until the next check
    existence: int  # what is known of a minimiser's
    final: bool  # the run's status stands
    # The check in hand. The first three have an entry for each problem.
    gaps: Vector  # infinite where nothing is known
    allowed: Vector
    promised: Vector  # the decrease that `step` promises
    step: Vector  # Newton's, in the best factor so far
    moves: Vector  # how each unknown moves the dual point, if a factor does that
    factor: Pointer[Metric]  # of the dual point; a diagonal if there is none
    is_proof: bool  # and not an estimate
    is_infeasible: bool  # the dual point would leave the loss's domain
    is_weak: bool  # some direction has so little curvature that rounding could hide separation
    is_null_step: bool  # `step` is not Newton's, but one that changes no prediction


class Threshold:
    """The search for one output's threshold. A value of 0 is not known yet."""

    first: float  # from the null model's residuals
    scale: float  # that, or more where the predictions' terms cancel
    raised_floor: float  # where it stops, if a lower one could not be solved for
    miss: float  # of the present threshold; 0 if that is within tol
    last: float  # the one before it
    last_miss: float
    too_low: float  # a bracket of the root
    too_high: float
    rechecked: bool  # a bracket has been dropped, to be found again


THRESHOLD = layout(Threshold)


class Thresholds(Struct):
    """Huber's, if they are automatic (_linear/huber_threshold.py)."""

    each: Annotated[Any, array_of(THRESHOLD)]
    earlier_x: Vector  # the minimiser for their last values
    rounds: int
    began: int  # the iteration at which this round did
    settled: bool


class Trail(Struct):
    """A path's latest solutions, newest first (_linear/path.py)."""

    points: Table
    log_sizes: Vector  # of their total penalties; NaN where there is no solution


class Sets(Struct):
    """The subproblem, if there is one (_linear/working_set.py and reduction.py)."""

    memory: Pointer[Region]  # of any subproblem
    subproblem: Pointer[Workspace]  # on the newest working set, if there are `columns`
    columns: Indices  # and last the intercept
    room: Vector  # for a sparse copy
    lower: Table  # the row space's square matrix
    has_memory: bool
    stays_whole: bool  # no working set is worth gathering
    is_complete: bool  # of a subproblem: its set left out no column that asked to come in


class Workspace(Struct):
    memory: Pointer[Region]  # for what lasts as long as the workspace
    lasting: Pointer[Region]  # for the pattern, which may outlast it
    scratch: Pointer[Region]  # the driver releases it after each piece of work
    clock: Clock
    settings: Settings
    model: Model
    null: Null
    run: Run
    norm: Norm
    outputs: Table  # numbers that each output has: first its value at each slot's point
    expansion: Expansion
    plan: Plan
    proof: Proof

    metric: Pointer[Metric]  # the epochs': one of the next three
    plain: Metric  # a diagonal
    factor: Pointer[Metric]  # the newest that the plan has bought
    trial: Pointer[Metric]  # the newest that a proof has built
    gram: Pointer[Gram]  # of `factor`
    trial_gram: Pointer[Gram]
    has_trial: bool
    diagonal: Diagonal  # at the last point where one was taken
    face_model: FaceModel

    # These are empty until a solve first needs them.
    index_map: Indices  # of the general factor
    pattern: ShortIndices  # of a sparse factor, once that has been found to be the cheapest
    leverage: Vector  # of the rows
    has_leverage: bool
    direction: Vector  # NO_MINIMISER's, laid out like a point
    thresholds: Thresholds
    trail: Trail
    sets: Sets

    is_subproblem: bool  # its answer is a start for its parent, and needs no proof
    parent_columns: Indices  # of a working set
    watcher: int
    show_at: float
    solve_number: int


@inlined
def face_of(work: Workspace) -> Table:
    """It has no rows if the penalty is smooth."""
    return work.model.penalty.limits


@inlined
def is_constrained(work: Workspace) -> bool:
    return not is_smooth(work.model.penalty)


@inlined
def newest_gradient(work: Workspace) -> Vector:
    """The smooth part's. On faces the run has that of the face."""
    return face_of(work)[NEWEST] if is_constrained(work) else work.run.gradient


@inlined
def best_gradient(work: Workspace) -> Vector:
    return face_of(work)[BEST] if is_constrained(work) else work.run.best_gradient


@inlined
def best_values(work: Workspace) -> Vector:
    return work.outputs[points(work.run).best_slot]


@inlined
def problem_sum(shape: Shape, by_output: Array, problem: int) -> float:
    if not couples_outputs(shape.loss):
        return by_output[problem]
    whole = 0.0
    for k in range(shape.outputs):
        whole += by_output[k]
    return whole


@inlined
def _new_diagonal(curvatures: int, size: int, memory: Region) -> Diagonal:
    return Diagonal(zeros((curvatures, size), memory), zeros((curvatures, size), memory))


@kernel
def new_workspace(memory: Region, model: Model, settings: Settings, pairs: int) -> Workspace:
    """Its scratch, its clock and its Gram matrix are yet to be set."""
    work, outputs, size = new(Workspace, memory), model.shape.outputs, model.shape.size
    work.memory, work.model, work.settings = memory, model, settings
    work.run = new_run(outputs * size, settings, pairs, memory)
    norms = empty((2, outputs, size), memory)
    work.norm = Norm(norms[0], norms[1], model.shape.columns)
    work.outputs = zeros((NEWEST_SPREAD + 1, outputs), memory)
    curvatures = distinct_curvatures(model.shape.loss, outputs)
    vectors = empty((2, outputs * size), memory)
    totals, moments = empty((outputs, WIDTH), memory), empty((2 * curvatures, size), memory)
    lengths, diagonal = empty((curvatures, size), memory), _new_diagonal(curvatures, size, memory)
    work.null = Null(vectors[0], vectors[1], totals, moments, lengths, diagonal)
    if is_quadratic(model.shape.loss):
        work.diagonal = diagonal
    else:
        work.diagonal = _new_diagonal(curvatures, size, memory)
    work.metric, work.factor, work.lasting = work.plain, new_metric(memory), memory
    return work
