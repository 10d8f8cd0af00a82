"""The bars behind `progress=True`."""

from __future__ import annotations

import math
import sys
from collections.abc import Generator, Iterable
from typing import Any

from adaagm_fast._validation.extras import require

_LAYOUT = "{desc}: {percentage:3.0f}%|{bar}| {n:.1f}/{total:.1f} decades [{elapsed}{postfix}]"


def path_bar(values: int) -> Any:
    return require("tqdm.auto", "progress").tqdm(total=values, desc="AdaAGM path", unit="fit")


def fits_bar(count: int, spans: Iterable[tuple[int, int]]) -> Generator[tuple[int, int]]:
    """Pass on the spans of fits, and count each once it is done."""
    with require("tqdm.auto", "progress").tqdm(total=count, desc="AdaAGM", unit="fit") as bar:
        for first, last in spans:
            yield first, last
            bar.update(last - first)


class ProgressBar:
    """Shows how many of the decades between the first optimality and `tol` have been gained.

    The iteration count is not known in advance, so it cannot be the bar's length.
    """

    def __init__(self, tol: float) -> None:
        # A run with tol=0 ends at rounding, so that is where its bar ends.
        self._goal = tol if tol > 0 else sys.float_info.epsilon
        self._first: float | None = None
        tqdm = require("tqdm.auto", "progress").tqdm
        # miniters=0 keeps the clock and the count moving while the optimality stalls.
        self._bar = tqdm(total=1.0, desc="AdaAGM", bar_format=_LAYOUT, miniters=0)

    def update(self, nit: int, optimality: float) -> None:
        """Report an iterate. The method is not monotone: the bar keeps the best so far."""
        if math.isfinite(optimality):
            self._bar.n = max(self._bar.n, self._decades_gained(optimality))
        self._bar.set_postfix_str(f"iteration {nit}, optimality {optimality:.1e}", refresh=False)
        self._bar.update(0)

    def close(self) -> None:
        """Draw the last state and release the line."""
        self._bar.close()

    def _decades_gained(self, optimality: float) -> float:
        if self._first is None:
            self._first = optimality
            if optimality > self._goal:
                self._bar.total = math.log10(optimality) - math.log10(self._goal)
        if optimality <= self._goal:
            return float(self._bar.total)
        return min(math.log10(self._first or self._goal) - math.log10(optimality), self._bar.total)
