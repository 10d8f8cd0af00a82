"""What Python does between the slices of a solve: the callback, the history and the bar."""

from __future__ import annotations

import math
from collections.abc import Callable
from time import monotonic  # the clock that compiled code reads with `seconds`
from typing import Any, NamedTuple

import numpy as np

from adaagm_fast._api.progress import ProgressBar
from adaagm_fast._compile.simd import Array
from adaagm_fast._linear.driver import SLICE
from adaagm_fast._method.epochs import interrupt
from adaagm_fast._method.optimality import Norm
from adaagm_fast._method.state import START, Run, epoch, iteration, points, progress
from adaagm_fast._method.status import RUNNING
from adaagm_fast._validation.arguments import Options
from adaagm_fast._validation.rules import settings_of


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


def is_watched(options: Options) -> bool:
    return bool(options.history or options.progress or options.callback is not None)


class Monitor:
    """Watches one solve."""

    def __init__(self, options: Options) -> None:
        self.is_watching, self.has_stopped = is_watched(options), False
        self.history = _History() if options.history else None
        self._bar = ProgressBar(settings_of(options).tol) if options.progress else None
        self._callback, self._nit = options.callback, -1

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def until(self) -> float:
        """When a compiled loop must come back to Python. Zero means after every evaluation."""
        if self.history or self._callback is not None or (self._bar and self._nit < 0):
            return 0.0
        return monotonic() + SLICE

    def observe(
        self, run: Run, norm: Norm, point: Callable[[Array], Any], value_scale: float = 1.0
    ) -> None:
        """Report on `run.x`, just evaluated. `point` makes the caller's own copy of an iterate."""
        s = progress(run)
        if s.nfev == 0:
            return
        nit, value = int(s.nit), float(points(run).value) * value_scale
        is_new, self._nit = nit > self._nit, nit
        if self._bar is not None:
            self._bar.update(nit, float(points(run).best_optimality))
        if self.history is not None:
            if is_new:
                self.history.add(run, value)
            elif epoch(run).phase == START and s.status != RUNNING:
                self.history.refine_last(run, value)
        if is_new and nit > 0 and self._callback is not None:
            # A run that is about to confirm a computed point has set the iterate aside.
            x = run.y if epoch(run).waiting else run.x
            try:
                self._callback(Iterate(point(x), value, nit))
            except StopIteration:
                self.has_stopped = True
                interrupt(run, norm)  # the run may need one more evaluation
