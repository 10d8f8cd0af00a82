"""The compiled loop that runs the method on faces, and its three base metrics."""

from __future__ import annotations

import math
from typing import NamedTuple

from adaagm_fast._compile.clock import seconds
from adaagm_fast._compile.jit import driver, kernel
from adaagm_fast._compile.simd import WIDTH, Array, load, splat, store, total, where
from adaagm_fast._constrained.hessian import apply_hessian
from adaagm_fast._constrained.schedule import is_due, note_shortening
from adaagm_fast._constrained.stage import Stage, measure_stage, take_in
from adaagm_fast._constrained.state import BY_HESSIAN, BY_PROOF, schedule
from adaagm_fast._method.epochs import move
from adaagm_fast._method.faces import drag, has_room, intercept_pull, stay_on_face
from adaagm_fast._method.state import points, progress
from adaagm_fast._method.status import RUNNING
from adaagm_fast._metrics.cholesky import apply_factor
from adaagm_fast._metrics.metric import Metric
from adaagm_fast._model.model import Model


class Base(NamedTuple):
    stage: Stage
    exact: Metric


@kernel
def _apply_diagonal(stage: Stage, vector: Array) -> None:
    norm, size = stage.search.norm, stage.scale.shape[1]
    for origin in range(0, vector.size, size):
        pull, drift = intercept_pull(norm, vector, origin), splat(0.0)
        scale = stage.scale[origin // size % len(stage.scale)]
        for j in range(origin, origin + size, WIDTH):
            step = load(scale, j - origin) * (load(vector, j) - drag(norm, pull, j))
            step = where(has_room(stage.face, j), step, 0.0)
            store(vector, j, step)
            drift += load(norm.mean, j) * step
        vector[origin + norm.intercept] -= total(drift)


@kernel
def _apply_base(base: Base, vector: Array) -> None:
    if schedule(base.stage.state).metric == BY_PROOF:
        copies, span = base.exact.factors.diagonal.shape
        for k in range(vector.size // span):
            apply_factor(base.exact, k % copies, vector[k * span : (k + 1) * span])
    elif schedule(base.stage.state).metric == BY_HESSIAN:
        apply_hessian(base.stage.hessian, vector)
    else:
        _apply_diagonal(base.stage, vector)


@driver()
def iterate(model: Model, stage: Stage, exact: Metric, until: float) -> None:
    """Run until the end, the time `until`, or the next review."""
    run, base = stage.search.run, Base(stage, exact)
    while progress(run).status == RUNNING and not is_due(stage.state, run):
        move(run, _apply_base, base)
        stay_on_face(run, stage.search.norm, stage.face)
        measure_stage(model, stage, int(points(run).old_slot))
        take_in(stage, model.shape, model.totals)
        note_shortening(stage.state, run)
        if until < math.inf and seconds() >= until:
            break
