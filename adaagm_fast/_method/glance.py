"""What a callback, a history or a progress bar is told of a run."""

from __future__ import annotations

from typing import NamedTuple

from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import Array
from adaagm_fast._method.state import START, Run, epoch, iteration, points, progress
from adaagm_fast._method.status import RUNNING


class Glance(NamedTuple):
    nit: int
    nfev: int
    value: float
    optimality: float
    best_optimality: float
    step: float  # that led to the iterate, and the smoothness that chose it
    smoothness: float
    restarted: bool  # that step began an epoch
    is_final: bool  # the point is not an iterate, but the evaluated best one that ends the run


@inlined
def newest_iterate(run: Run) -> Array:
    """A run that is about to confirm a computed point has set the iterate aside."""
    return run.y if epoch(run).waiting else run.x


@kernel
def glance_at(run: Run, value_scale: float) -> Glance:
    s, p, e, i = progress(run), points(run), epoch(run), iteration(run)
    restarted, is_final = e.steps == 1 and s.nit > 1, e.phase == START and s.status != RUNNING
    value, best, step = p.value * value_scale, p.best_optimality, i.taken_step
    return Glance(s.nit, s.nfev, value, p.optimality, best, step, i.smoothness, restarted, is_final)
