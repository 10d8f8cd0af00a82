"""The compiled loop that hands the method its passes over the data."""

from __future__ import annotations

import math

from adaagm_fast._certificate.proof import is_overdue
from adaagm_fast._compile.clock import seconds
from adaagm_fast._compile.jit import driver, kernel
from adaagm_fast._compile.simd import Array
from adaagm_fast._losses.interface import BREGMAN, NO_SLOT, VALUE
from adaagm_fast._losses.registry import may_lack_minimiser
from adaagm_fast._method.epochs import move, observe
from adaagm_fast._method.state import epoch, points, progress, secants
from adaagm_fast._method.status import CONVERGED, RUNNING
from adaagm_fast._method.stopping import end_run
from adaagm_fast._metrics.inverse import Base, apply_metric
from adaagm_fast._metrics.metric import Metric
from adaagm_fast._metrics.plan import KEEP, wanted_metric
from adaagm_fast._model.model import Model, measure
from adaagm_fast._model.search import Search


@kernel
def take_in(search: Search, totals: Array) -> None:
    """Hand the method the sums of a pass at `run.x`."""
    value = bregman = 0.0
    slot = points(search.run).new_slot
    for k in range(len(totals)):
        search.outputs[slot, k] = totals[k, VALUE]
        value += totals[k, VALUE]
        bregman += totals[k, BREGMAN]
    observe(search.run, search.norm, value, bregman)


@driver()
def iterate(model: Model, search: Search, metric: Metric, until: float) -> int:
    """Run until the end, the time `until`, or the need for a metric, whose kind is returned."""
    run, base = search.run, Base(model.data, model.shape, metric)
    s, e, p, q = progress(run), epoch(run), points(run), secants(run)
    while s.status == RUNNING:
        if e.restarting and may_lack_minimiser(model.shape.loss) and is_overdue(search):
            end_run(run, CONVERGED)  # which only asks for a verdict
            break
        if e.restarting:
            kind = wanted_metric(search, model.shape)
            if kind != KEEP:
                return kind
        move(run, apply_metric, base)
        # A quadratic's divergence follows from its gradients, which saves storing predictions.
        if q.quadratic:
            measure(model, run.x, run.x, (NO_SLOT, NO_SLOT), run.gradient)
        else:
            measure(model, run.x, run.last_x, (int(p.old_slot), int(p.new_slot)), run.gradient)
        take_in(search, model.totals)
        if until < math.inf and seconds() >= until:
            break
    return KEEP
