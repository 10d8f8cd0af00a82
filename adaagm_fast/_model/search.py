"""One solve's state. Each record is declared, and written, in the module named beside it."""

from __future__ import annotations

from typing import NamedTuple

from adaagm_fast._compile.simd import Array
from adaagm_fast._method.optimality import Norm
from adaagm_fast._method.state import Run

# The rows of `Search.outputs` after the two slots' values.
NULL_VALUE, REFERENCE = 2, 3
OUTPUT_ROWS = 4


class Search(NamedTuple):
    run: Run
    norm: Norm
    tol: float
    plan: Array  # _metrics/plan.py
    proof: Array  # _certificate/verdict.py
    thresholds: Array  # _linear/huber_threshold.py
    earlier_x: Array  # the minimiser for an automatic threshold's last value
    separating: Array  # NO_MINIMISER's direction: an entry for each column, then the intercept
    outputs: Array  # numbers that each output has: first its value at each slot's point
