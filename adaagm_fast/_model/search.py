"""One solve's state. Each record is declared, and written, in the module named beside it."""

from __future__ import annotations

from typing import NamedTuple

from adaagm_fast._compile.simd import Array
from adaagm_fast._method.optimality import Norm
from adaagm_fast._method.state import Run

# The rows of `Search.outputs` after the two slots' values.
NULL_VALUE, REFERENCE, FIRST_DELTA, LAST_DELTA, LAST_MISS = range(2, 7)
OUTPUT_ROWS = 7


class Search(NamedTuple):
    run: Run
    norm: Norm
    tol: float
    plan: Array  # _metrics/plan.py
    proof: Array  # _certificate/verdict.py
    separating: Array  # 1 for each column, then the intercept, that NO_MINIMISER's direction uses
    outputs: Array  # numbers that each output has: first its value at each slot's point
