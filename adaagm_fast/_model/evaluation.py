"""Evaluating the run's newest point, by a pass or a Gram matrix, and handing it to the method."""

from __future__ import annotations

import math

from adaagm_fast._compile.allocation import empty
from adaagm_fast._compile.jit import glue, kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import (
    WIDTH,
    Array,
    as_rows,
    load,
    magnitude,
    part_of,
    splat,
    store,
    total,
)
from adaagm_fast._compile.vectors import add_multiple, copy
from adaagm_fast._kernels.lapack import add_symmetric_products
from adaagm_fast._kernels.passes import evaluate
from adaagm_fast._losses.interface import BREGMAN, NO_SLOT, VALUE
from adaagm_fast._method.epochs import QUADRATIC, observe, start_over
from adaagm_fast._method.faces import observe_on_face
from adaagm_fast._method.state import points, progress
from adaagm_fast._method.stopping import end_run
from adaagm_fast._model.metric import GRAM_ROUNDING
from adaagm_fast._model.model import add_penalty
from adaagm_fast._model.workspace import (
    NEWEST_SPREAD,
    SMOOTH_VALUE,
    SPREAD,
    Workspace,
    best_gradient,
    face_of,
    newest_gradient,
)
from adaagm_fast._penalties.penalty import add_smooth_part, nonsmooth_value

_VALUE_ACCURACY = 1e-10  # that is asked of a value which no pass has confirmed


@kernel
def _expand_at(work: Workspace, x: Array, gradient: Array) -> None:
    """At a point that a pass has evaluated. The values are the caller's to set."""
    e = work.expansion
    if e.x.size == 0:
        e.x, e.gradient = empty(x.size, work.memory), empty(x.size, work.memory)
        e.values = empty(work.model.shape.outputs, work.memory)
    copy(x, e.x)
    copy(gradient, e.gradient)
    e.is_set = True


@kernel
def expand_at_null(work: Workspace) -> None:
    _expand_at(work, work.null.x, work.null.gradient)
    for k in range(work.model.shape.outputs):
        work.expansion.values[k] = work.null.totals[k, VALUE]


@inlined
def expand_at_best(work: Workspace) -> None:
    """If the best point is from a pass, and the Gram matrix is to stand in for further ones."""
    e, x, shape = work.expansion, work.run.best_x, work.model.shape
    if not e.is_used or points(work.run).computed or work.outputs[SPREAD, 0] > 0.0:
        return
    _expand_at(work, x, best_gradient(work))
    opposite = empty(shape.size, work.scratch)
    for k in range(shape.outputs):
        for j in range(0, shape.size, WIDTH):
            store(opposite, j, 0.0 - load(x, k * shape.size + j))
        own = part_of(e.gradient, k, shape.size)
        value = add_smooth_part(work.model.penalty, opposite, opposite, own)[0]
        e.values[k] = work.outputs[SMOOTH_VALUE, k] - value


@inlined
def _evaluates_by_gram(work: Workspace, x: Array, gradient: Array) -> bool:
    """The data's gradient and values, without a pass. False if rounding may have spoilt them."""
    e, shape, steps = work.expansion, work.model.shape, empty(x.size, work.scratch)
    first, lengths = e.gradient, work.null.lengths
    add_multiple(x, -1.0, e.x, steps)
    copy(first, gradient)
    lower, outputs = work.gram.products[0], shape.outputs
    add_symmetric_products(lower, as_rows(steps, outputs), as_rows(gradient, outputs))
    for k in range(outputs):
        change = distance = splat(0.0)
        for column in range(0, shape.size, WIDTH):
            j = k * shape.size + column
            change += load(steps, j) * (load(first, j) + load(gradient, j))
            distance += magnitude(load(steps, j)) * load(lengths, column)
        value, terms = e.values[k] + 0.5 * total(change), total(distance) ** 2 + abs(e.values[k])
        work.model.totals[k, VALUE] = value
        work.outputs[NEWEST_SPREAD, k] = math.sqrt(terms) + 5e-324
        if not GRAM_ROUNDING * terms <= _VALUE_ACCURACY * value:
            return False
    return True


@inlined
def note_pass(work: Workspace) -> None:
    """The newest point's totals are from the data."""
    for k in range(work.model.shape.outputs):
        work.outputs[NEWEST_SPREAD, k] = 0.0


@kernel
def measure_newest(work: Workspace, old_slot: int) -> None:
    """At `run.x`, after `run.last_x`, whose predictions are in `old_slot` unless it is NO_SLOT."""
    run, model, e, gradient = work.run, work.model, work.expansion, newest_gradient(work)
    if not (e.is_used and e.is_set and _evaluates_by_gram(work, run.x, gradient)):
        # A quadratic's divergence follows from its gradients, which saves storing predictions.
        old, new = (NO_SLOT, NO_SLOT) if work.plan.quadratic else (old_slot, points(run).new_slot)
        evaluate(model.data, run.x, old, new, (gradient, model.totals))
        note_pass(work)
        if e.is_used:
            _expand_at(work, run.x, gradient)
            for k in range(model.shape.outputs):
                e.values[k] = model.totals[k, VALUE]
    add_penalty(model.penalty, model.shape, run.x, run.last_x, (gradient, model.totals))
    work.plan.spent += work.plan.step_cost


@kernel
def whole_value(work: Workspace, x: Array, totals: Array) -> float:
    value = nonsmooth_value(face_of(work), x, 0, x.size)
    for k in range(len(totals)):
        value += totals[k, VALUE]
    return value


@kernel
def take_in(work: Workspace, totals: Array) -> None:
    """Hand the method the smooth part's totals at `run.x`, and its `newest_gradient`."""
    run, outputs, face, size = work.run, work.outputs, face_of(work), work.model.shape.size
    slot, value, bregman = points(run).new_slot, 0.0, 0.0
    for k in range(len(totals)):
        outputs[slot, k] = totals[k, VALUE] + nonsmooth_value(face, run.x, k * size, (k + 1) * size)
        value, bregman = value + outputs[slot, k], bregman + totals[k, BREGMAN]
    bregman = QUADRATIC if work.plan.quadratic else bregman
    if len(face):
        observe_on_face(run, work.norm, face, value, bregman)
    else:
        observe(run, work.norm, value, bregman)
    for k in range(len(totals) if points(run).best_slot == slot else 0):
        outputs[SMOOTH_VALUE, k], outputs[SPREAD, k] = totals[k, VALUE], outputs[NEWEST_SPREAD, k]


@kernel
def recall_best(work: Workspace) -> None:
    """Make the best point, which is evaluated, the newest again, with `model.totals`."""
    copy(work.run.best_x, work.run.x)
    copy(best_gradient(work), newest_gradient(work))
    for k in range(work.model.shape.outputs):
        work.model.totals[k, VALUE] = work.outputs[SMOOTH_VALUE, k]
        work.outputs[NEWEST_SPREAD, k] = work.outputs[SPREAD, k]


@glue
def returns_to_data(work: Workspace) -> bool:
    """Use only passes from here on. True if the best point had to be evaluated again for that."""
    run, status = work.run, progress(work.run).status
    work.expansion.is_used = False
    if work.outputs[SPREAD, 0] == 0.0:
        return False
    copy(run.best_x, run.x)
    start_over(run, progress(run).target)
    measure_newest(work, NO_SLOT)
    take_in(work, work.model.totals)
    end_run(run, status)
    return True
