"""What Python does between the slices of a compiled solve: the clock, callback, history and bar."""

from __future__ import annotations

import math
from collections.abc import Callable
from time import monotonic  # the clock that compiled code reads with `seconds`
from typing import Any, NamedTuple

import numpy as np

from adaagm_fast._api.options import Options
from adaagm_fast._api.progress import ProgressBar
from adaagm_fast._compile.simd import Array
from adaagm_fast._method.epochs import interrupt
from adaagm_fast._method.optimality import Norm
from adaagm_fast._method.state import START, Run, epoch, iteration, points, progress
from adaagm_fast._method.status import MAX_ITER, RUNNING, Status

_SLICE = 0.05  # seconds: Ctrl-C feels instant, and the returns to Python cost nothing
_STATUSES = {int(status): status for status in Status} | {RUNNING: Status.STOPPED}


class Iterate(NamedTuple):
    """What a callback is told of iteration `nit`."""

    x: Array
    fun: float
    nit: int


class _History:
    def __init__(self) -> None:
        self._rows: list[list[float]] = []

    def add(self, run: Run, value: float) -> None:
        if self._rows:
            # The step from an iterate is known only once it has been taken.
            restarted = epoch(run).steps == 1 and progress(run).nit > 1
            self._rows[-1][2:] = iteration(run).taken_step, iteration(run).smoothness, restarted
        self._rows.append([value, points(run).optimality, math.nan, math.nan, False])

    def refine_last(self, run: Run, value: float) -> None:
        self._rows[-1][:2] = value, points(run).optimality

    def arrays(self) -> dict[str, Array]:
        columns = np.array(self._rows, float).reshape(-1, 5).T.copy()
        names = "fun", "optimality", "step", "smoothness"
        return dict(zip(names, columns[:4], strict=True)) | {"restart": columns[4] > 0}


class Monitor:
    """Watches one solve. The clock of `max_time` starts when it is made."""

    def __init__(self, options: Options) -> None:
        self.options = options
        self.deadline = monotonic() + options.max_time
        self._history = _History() if options.history else None
        self._sees_all = options.history or options.callback is not None
        self.is_watching = self._sees_all or options.progress
        self._bar: ProgressBar | None = None
        self._nit = -1
        self._cause = Status.MAX_ITER

    def __enter__(self) -> Monitor:
        if self.options.progress:
            self._bar = ProgressBar(self.options.settings.tol)
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()

    @property
    def history(self) -> dict[str, Array] | None:
        return None if self._history is None else self._history.arrays()

    def until(self) -> float:
        """When a compiled loop must come back to Python. Zero means after every evaluation."""
        if self._sees_all or (self._bar is not None and self._nit < 0):
            return 0.0
        return min(monotonic() + _SLICE, self.deadline)

    def out_of_time(self) -> bool:
        return monotonic() >= self.deadline

    def status(self, code: int) -> Status:
        """The public status. The monitor ends a run by using up its iterations."""
        return self._cause if code == MAX_ITER else _STATUSES[code]

    def after_slice(
        self, run: Run, norm: Norm, point: Callable[[Array], Any], value_scale: float = 1.0
    ) -> None:
        """Report on `run.x`, just observed, and end the run if it is time to.

        `point` makes the caller's own copy of an iterate. The run may need one more evaluation.
        """
        if self.is_watching:
            try:
                self._report(run, point, value_scale)
            except StopIteration:
                self._end(run, norm, Status.STOPPED)
        if monotonic() >= self.deadline and progress(run).status == RUNNING:
            self._end(run, norm, Status.MAX_TIME)

    def _report(self, run: Run, point: Callable[[Array], Any], value_scale: float) -> None:
        s = progress(run)
        if s.nfev == 0:
            return
        nit, value = int(s.nit), float(points(run).value) * value_scale
        is_new, self._nit = nit > self._nit, nit
        if self._bar is not None:
            self._bar.update(nit, float(points(run).best_optimality))
        if self._history is not None:
            if is_new:
                self._history.add(run, value)
            elif epoch(run).phase == START and s.status != RUNNING:
                self._history.refine_last(run, value)
        if is_new and nit > 0 and self.options.callback is not None:
            # A run that is about to confirm a computed point has set the iterate aside.
            x = run.y if epoch(run).waiting else run.x
            self.options.callback(Iterate(point(x), value, nit))

    def _end(self, run: Run, norm: Norm, cause: Status) -> None:
        if self._cause is Status.MAX_ITER:
            self._cause = cause
        interrupt(run, norm)
