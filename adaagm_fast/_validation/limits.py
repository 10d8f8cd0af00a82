"""The shapes that a matrix may have."""

from __future__ import annotations

import math
import os

from adaagm_fast._compile.interpreter import in_python
from adaagm_fast._compile.linking import inlined
from adaagm_fast._validation.arrays import reject

# LAPACK counts in 32 bits, and a column vector also holds the intercept and padding.
MAX_COLUMNS = 2**31 - 16
# Even the leanest solve keeps this many float64 vectors over the columns, and over the rows.
_COLUMN_VECTORS, _ROW_VECTORS = 16, 2
_SURELY_AVAILABLE = 2**28  # bytes, for which compiled code need not take the GIL and ask


def physical_memory() -> float:
    try:
        size = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):  # Windows, where allocating fails cleanly
        return math.inf
    return size if size > 0 else math.inf


_MEMORY = physical_memory()


@in_python
def _exceeds_memory(needed: float) -> bool:
    """The answer depends on the machine, so it cannot be compiled in."""
    return needed > _MEMORY


def check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2:
        advice = "; for a single column use A.reshape(-1, 1)" if len(shape) == 1 else ""
        raise ValueError(f"A must be 2-D (rows, columns), but has shape {shape}{advice}")
    check_size(*shape)


@inlined
def check_size(rows: int, columns: int) -> None:
    if rows < 1 or columns < 1:
        reject("A is empty: it has shape ({}, {}), and needs a row and a column", rows, columns)
    if columns > MAX_COLUMNS:
        reject("A has {:,} columns, past the limit of {:,}", columns, MAX_COLUMNS)
    check_memory(rows, columns, 1)


@inlined
def check_memory(rows: int, columns: int, outputs: int) -> None:
    # Memory is promised lazily, so without this check the system would kill the process later.
    needed = 8.0 * outputs * (_COLUMN_VECTORS * float(columns) + _ROW_VECTORS * float(rows))
    if needed > _SURELY_AVAILABLE and _exceeds_memory(needed):
        message = (
            "A is too large: for its shape ({}, {}) and {:,} outputs or classes the solver's "
            "vectors need over {:,.0f} GB, past the limit of this machine's memory"
        )
        reject(message, rows, columns, outputs, needed / 1e9)
