"""How a solve starts: its workspace, the null model, the first metric and the first point."""

from __future__ import annotations

import math

from adaagm_fast._certificate.proof import first_target, open_proof
from adaagm_fast._compile.allocation import zeros
from adaagm_fast._compile.clock import Clock
from adaagm_fast._compile.jit import glue, kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.regions import Region, new_region
from adaagm_fast._compile.simd import (
    WIDTH,
    Array,
    load,
    magnitude,
    part_of,
    splat,
    store,
    total,
    where,
)
from adaagm_fast._compile.structs import Table
from adaagm_fast._compile.vectors import copy, is_finite, larger, smaller
from adaagm_fast._compile.views import replaced
from adaagm_fast._kernels.blocks import new_data
from adaagm_fast._kernels.columns import shift_full_columns
from adaagm_fast._kernels.passes import evaluate
from adaagm_fast._linear.huber_threshold import ROUGH, guess_thresholds
from adaagm_fast._linear.null_model import (
    NULL_SLOT,
    OFF_CENTRE,
    UNDERFLOW,
    fit_null,
    inspect,
    refer_to_null,
)
from adaagm_fast._losses.interface import FALLING, NO_SLOT, RISING, balancing_step
from adaagm_fast._losses.registry import couples_outputs, has_log_link
from adaagm_fast._method.best_point import use_slot
from adaagm_fast._method.faces import FACE_ROWS, clip
from adaagm_fast._method.optimality import Norm, gradient_norm
from adaagm_fast._method.parameters import Settings
from adaagm_fast._method.state import renew_run
from adaagm_fast._method.stopping import count_evaluation, set_target
from adaagm_fast._metrics.diagonal import reset_diagonal
from adaagm_fast._metrics.plan import draw_up, note_start, secant_pairs
from adaagm_fast._metrics.rebuild import drop_factor
from adaagm_fast._model.evaluation import measure_newest, note_pass, take_in, whole_value
from adaagm_fast._model.metric import Gram
from adaagm_fast._model.model import from_user, remove_class_means
from adaagm_fast._model.problem import (
    AUTOMATIC,
    Problem,
    Request,
    centred_model,
    l2_of,
    set_l2,
    set_limit,
    strength_of,
)
from adaagm_fast._model.workspace import (
    REFERENCE,
    Workspace,
    face_of,
    is_constrained,
    new_workspace,
    newest_gradient,
)
from adaagm_fast._penalties.interface import L1, LOWER, UPPER
from adaagm_fast._penalties.penalty import is_separable, set_strength, with_tikhonov

_SCRATCH_SLAB = 12 * 1024  # bytes
_EXPONENT_RANGE, _MOST_STRIDES = 700.0, 60  # in the search for an intercept that does not overflow
_LEAST_REFERENCE = 1e-3  # of the gradient at the feasible point nearest to the null model


@inlined
def settings_for(request: Request) -> Settings:
    """A change of face is a restart, and faces are chosen in a metric, so neither is optional."""
    s, has_faces = request.settings, not request.is_smooth
    return replaced(s, restart=s.restart or has_faces, precondition=s.precondition or has_faces)


@glue
def add_tikhonov(work: Workspace, entries: Array) -> None:
    penalty = with_tikhonov(work.model.penalty, entries, work.memory)
    work.model = replaced(work.model, penalty=penalty)


@kernel
def open_workspace(
    memory: Region, problem: Problem, request: Request, gram: Gram, clock: Clock
) -> Workspace:
    shape, settings, is_smooth = problem.shape, settings_for(request), request.is_smooth
    face = zeros((0 if is_smooth else FACE_ROWS, shape.outputs * shape.size), memory)
    model = centred_model(problem, settings.precondition, face, memory)
    work = new_workspace(memory, model, settings, secant_pairs(shape, is_smooth))
    work.scratch, work.gram = new_region(memory, _SCRATCH_SLAB), gram
    work.clock, work.watcher = clock, request.watcher
    if request.tikhonov.size:
        add_tikhonov(work, request.tikhonov)
    return work


@kernel
def load_penalty(work: Workspace, request: Request, i: int) -> None:
    """That of solve number i."""
    model, work.solve_number = work.model, i
    set_l2(l2_of(request, i), model.shape.columns, model.penalty.l2)
    if not is_separable(model.penalty):
        set_strength(model.penalty, strength_of(request, i))
    if not request.is_smooth:
        set_limit(request.l1[i if len(request.l1) > 1 else 0], model, L1, 0.0)
        set_limit(request.lower, model, LOWER, -math.inf)
        set_limit(request.upper, model, UPPER, math.inf)


@glue
def _shift_full_columns(work: Workspace) -> None:
    model, data = work.model, work.model.data
    matrix = shift_full_columns(data.matrix, data.rows.weight)
    shifted = new_data(matrix, data.rows, data.launcher, 0, work.memory)
    work.model = replaced(model, data=shifted)


@kernel
def prepare(work: Workspace) -> tuple[int, int]:
    """Fit the null model. Returns what `inspect` finds."""
    if work.model.parameter[0] == AUTOMATIC:
        guess_thresholds(work)
    fit_null(work, False)
    fault, column = inspect(work)
    if fault == OFF_CENTRE and work.model.shape.shows_entries:
        _shift_full_columns(work)
        fit_null(work, False)
        fault, column = inspect(work)
    if fault < UNDERFLOW:
        refer_to_null(work)
    return fault, column


@kernel
def open_run(work: Workspace) -> None:
    """For a first point, of this problem or of the next."""
    renew_run(work.run, work.settings, work.plan.quadratic and not is_constrained(work))
    open_proof(work)
    target = smaller(first_target(work), work.proof.target)
    set_target(work.run, larger(target, ROUGH) if len(work.thresholds.each) else target)


@inlined
def observe_first(work: Workspace, slot: int, totals: Array) -> None:
    """At `run.x`, whose predictions are in `slot`."""
    use_slot(work.run, slot)
    take_in(work, totals)
    note_start(work)


@kernel
def _tidy(work: Workspace, x: Array) -> None:
    """Clear what no prediction depends on, so that the answer does not depend on the start."""
    shape, face = work.model.shape, face_of(work)
    for j in range(0, x.size, WIDTH):
        store(x, j, where(load(work.norm.weight, j) > 0.0, load(x, j), 0.0))
    if len(face):
        clip(work.norm, face[LOWER], face[UPPER], x)
    elif couples_outputs(shape.loss):
        remove_class_means(x, shape.outputs)


@inlined
def _leaves_null(work: Workspace) -> bool:
    """Put the feasible point nearest to the null model in `run.x`. True if that is another."""
    x, face, moved = work.run.x, face_of(work), splat(0.0)
    copy(work.null.x, x)
    if len(face):
        clip(work.norm, face[LOWER], face[UPPER], x)
    for j in range(0, x.size if len(face) else 0, WIDTH):
        moved += magnitude(load(x, j) - load(work.null.x, j))
    return total(moved) > 0.0


@kernel
def _loosen_norm(work: Workspace) -> None:
    """Bounds can hold every feasible point so far off that rounding dwarfs the null gradient."""
    norm, size = work.norm, work.model.shape.size
    for k in range(len(norm.weight)):
        own = Norm(norm.weight[k : k + 1], norm.mean[k : k + 1], norm.intercept)
        factor = _LEAST_REFERENCE * gradient_norm(own, part_of(newest_gradient(work), k, size))
        if 1.0 < factor < math.inf:
            for j in range(size):
                norm.weight[k, j] /= factor
            work.outputs[REFERENCE, k] *= factor


@glue
def _balance_intercept(work: Workspace) -> None:
    """Of `run.x`. Newton's steps would come down an exponential by only 1 at a time."""
    x, totals, j = work.run.x, work.model.totals, work.model.shape.columns
    low, high, stride = -math.inf, math.inf, _EXPONENT_RANGE
    for _ in range(_MOST_STRIDES):
        evaluate(work.model.data, x, NO_SLOT, NO_SLOT, (x[:0], totals))
        rising, falling = totals[0, RISING], totals[0, FALLING]
        if 0.0 < rising < math.inf and 0.0 < falling < math.inf:
            x[j] += balancing_step(totals[0], 1)
            return
        low, high = (low, x[j]) if rising > falling else (x[j], high)
        further, stride = x[j] + (-stride if rising > falling else stride), 2.0 * stride
        x[j] = 0.5 * (low + high) if is_finite(low + high) else further
    _leaves_null(work)


@kernel
def _measure_default(work: Workspace) -> Table:
    """The default start, as the newest point. Returns its totals."""
    if _leaves_null(work):
        use_slot(work.run, NULL_SLOT)
        if has_log_link(work.model.shape.loss) and work.model.shape.fit_intercept:
            _balance_intercept(work)
        measure_newest(work, NO_SLOT)
        return work.model.totals
    copy(work.null.gradient, newest_gradient(work))
    note_pass(work)
    return work.null.totals


@kernel
def _starts_at_given(work: Workspace, x0: Array, intercepts: Array, default_value: float) -> bool:
    run = work.run
    from_user(work.model.origin, work.model.shape, x0, intercepts, run.x)
    if work.settings.precondition:
        _tidy(work, run.x)
    use_slot(run, 1 - NULL_SLOT)
    measure_newest(work, NO_SLOT)
    value = whole_value(work, run.x, work.model.totals)
    if value < default_value or not work.settings.precondition:
        observe_first(work, 1 - NULL_SLOT, work.model.totals)
        return True
    count_evaluation(run)
    return False


@inlined
def begin(work: Workspace, x0: Array, intercepts: Array, solves: int) -> None:
    """In a new workspace. `solves` counts those that may use this one's metric."""
    reset_plan(work, solves)
    start_run(work, x0, intercepts)


@kernel
def reset_plan(work: Workspace, solves: int) -> None:
    draw_up(work, solves)
    reset_diagonal(work)


@kernel
def start_run(work: Workspace, x0: Array, intercepts: Array) -> None:
    """Observe the first point: the one given, if any, or the feasible one nearest the null model.

    A worse start than that is dropped, except by the paper's own method.
    """
    work.proof.target = math.inf
    open_run(work)
    totals, settings = _measure_default(work), work.settings
    if work.plan.quadratic and is_constrained(work):
        _loosen_norm(work)
    is_binding = not settings.precondition or (settings.max_iter == 0 and x0.size > 0)
    if is_binding or (x0.size and not work.plan.minimum_norm):
        value = whole_value(work, work.run.x, totals)
        value = value if value == value and not is_binding else math.inf
        if _starts_at_given(work, x0, intercepts, value):
            return
        totals = _measure_default(work)
    observe_first(work, NULL_SLOT, totals)


@glue
def forget_subproblems(work: Workspace) -> None:
    """On faces, after the function or its norm has changed."""
    work.sets.columns, work.sets.stays_whole = work.sets.columns[:0], False
    drop_factor(work)
    reset_diagonal(work)
