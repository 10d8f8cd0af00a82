"""Separation under constraints: only unpenalised coefficients can run off, and not past a bound."""

from __future__ import annotations

import math

from adaagm_fast._certificate.separation import is_separated
from adaagm_fast._compile.allocation import integer_zeros, zeros
from adaagm_fast._compile.jit import kernel, portable
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.vectors import is_finite
from adaagm_fast._constrained.active_set import is_inside
from adaagm_fast._constrained.stage import Stage
from adaagm_fast._method.faces import L1, LOWER, UPPER
from adaagm_fast._metrics.diagonal import diagonal_metric
from adaagm_fast._metrics.metric import no_sums
from adaagm_fast._metrics.rebuild import Metrics
from adaagm_fast._model.model import Model, Shape

_TRIES = 3


@kernel
def _mark_anchored(stage: Stage, shape: Shape, l2: Array, out: Array) -> None:
    """A penalty of 1 for each column that cannot run off from where it is."""
    face, x = stage.face, stage.search.run.best_x
    for j in range(shape.columns):
        is_open = face[UPPER, j] - face[LOWER, j] == math.inf and face[L1, j] + l2[j] == 0.0
        out[j] = 0.0 if is_open and (shape.outputs > 1 or is_inside(face, j, x[j])) else 1.0


@kernel
def _anchor_blocked(stage: Stage, shape: Shape, out: Array) -> bool:
    """The same for those that the direction takes towards a bound, if there are any.

    None stops classes, as the same amount can be added to all of them.
    """
    direction, found = stage.search.separating, False
    for j in range(shape.columns if shape.outputs == 1 else 0):
        if direction[j] and is_finite(stage.face[UPPER if direction[j] > 0.0 else LOWER, j]):
            out[j], found = 1.0, True
    for j in range(direction.size if found else 0):
        direction[j] = 0.0
    return found


@portable
def runs_away(model: Model, stage: Stage, step: Array, deadline: float) -> bool:
    """Whether there is a proof, whose columns are then in the search's `separating`."""
    penalty, diagonal = (
        zeros(model.l2.size),
        diagonal_metric(stage.search.norm.mean, stage.null_scale),
    )
    _mark_anchored(stage, model.shape, model.l2, penalty)
    marked = Model(model.data, model.shape, model.origin, penalty, model.delta, model.totals)
    metrics = Metrics(diagonal, diagonal, diagonal, integer_zeros(0), no_sums())
    for _ in range(_TRIES):
        if not is_separated(marked, stage.search, metrics, step, False, deadline):
            break
        if not _anchor_blocked(stage, model.shape, penalty):
            return True
    return False
