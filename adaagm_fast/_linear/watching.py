"""Showing a run to Python, for a callback, a history or a progress bar."""

from __future__ import annotations

import math

from adaagm_fast._compile.allocation import empty
from adaagm_fast._compile.interpreter import call_python
from adaagm_fast._compile.jit import glue
from adaagm_fast._method.epochs import interrupt
from adaagm_fast._method.glance import glance_at, newest_iterate
from adaagm_fast._method.state import points
from adaagm_fast._model.model import to_user, user_value
from adaagm_fast._model.workspace import Workspace


@glue
def show(work: Workspace) -> None:
    """The watcher says when to show it again, or NaN to stop the run."""
    run, shape, origin = work.run, work.model.shape, work.model.origin
    values, whole = work.outputs[points(run).old_slot], 0.0
    for k in range(shape.outputs):
        whole += values[k]
    scale = user_value(origin, values) / whole if 0.0 < abs(whole) < math.inf else 1.0
    x = empty(shape.columns * shape.outputs, work.scratch)
    to_user(origin, newest_iterate(run), 0, x, empty(shape.outputs, work.scratch))
    shown = work.solve_number, glance_at(run, scale), x, work.parent_columns
    work.show_at = call_python(work.watcher, shown, ())
    if math.isnan(work.show_at):
        work.show_at = 0.0
        interrupt(run, work.norm)  # the run may need one more evaluation
