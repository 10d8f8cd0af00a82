"""What Python does between the slices of a solve: the callback, the history and the bar."""

from __future__ import annotations

import math
from time import monotonic  # the clock that compiled code reads with `seconds`
from typing import NamedTuple

import numpy as np

from adaagm_fast._api.progress import ProgressBar
from adaagm_fast._compile.clock import SLICE
from adaagm_fast._compile.simd import Array
from adaagm_fast._method.glance import Glance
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

    def add(self, glance: Glance) -> None:
        if self._rows:
            # The step from an iterate is known only once it has been taken.
            self._rows[-1][2:] = glance.step, glance.smoothness, glance.restarted
        self._rows.append([glance.value, glance.optimality, math.nan, math.nan, False])

    def refine_last(self, glance: Glance) -> None:
        self._rows[-1][:2] = glance.value, glance.optimality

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

    def observe(self, glance: Glance, x: Array) -> bool:
        """Report on the iterate `x`, the caller's own copy. Returns whether to stop the run."""
        if glance.nfev == 0:
            return False
        is_new, self._nit = glance.nit > self._nit, glance.nit
        if self._bar is not None:
            self._bar.update(glance.nit, glance.best_optimality)
        if self.history is not None and is_new:
            self.history.add(glance)
        elif self.history is not None and glance.is_final:
            self.history.refine_last(glance)
        if is_new and glance.nit > 0 and self._callback is not None:
            try:
                self._callback(Iterate(x, glance.value, glance.nit))
            except StopIteration:
                self.has_stopped = True
                return True
        return False
