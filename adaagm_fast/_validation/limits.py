"""The shapes that a matrix may have."""

from __future__ import annotations

import math
import os

# LAPACK counts in 32 bits, and a column vector also holds the intercept and padding.
MAX_COLUMNS = 2**31 - 16
# Even the leanest solve keeps this many float64 vectors over the columns, and over the rows.
_COLUMN_VECTORS, _ROW_VECTORS = 16, 2


def physical_memory() -> float:
    try:
        size = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):  # Windows, where allocating fails cleanly
        return math.inf
    return size if size > 0 else math.inf


_MEMORY = physical_memory()


def check_shape(shape: tuple[int, ...]) -> None:
    """Refuse a matrix that is not 2-D, is empty, or is too large to solve."""
    if len(shape) != 2:
        advice = "; for a single column use A.reshape(-1, 1)" if len(shape) == 1 else ""
        raise ValueError(f"A must be 2-D (rows, columns), but has shape {shape}{advice}")
    rows, columns = shape
    if rows < 1 or columns < 1:
        raise ValueError(f"A is empty: it has shape {shape}, and needs a row and a column")
    if columns > MAX_COLUMNS:
        raise ValueError(f"A has {columns:,} columns, past the limit of {MAX_COLUMNS:,}")
    check_memory(rows, columns, 1)


def check_memory(rows: int, columns: int, outputs: int) -> None:
    # Memory is promised lazily, so without this check the system would kill the process later.
    needed = 8 * outputs * (_COLUMN_VECTORS * columns + _ROW_VECTORS * rows)
    if needed > _MEMORY:
        many = f" and {outputs:,} outputs or classes" if outputs > 1 else ""
        raise ValueError(
            f"A is too large: for its shape {rows, columns}{many} the solver's vectors need over "
            f"{needed / 1e9:,.0f} GB, past the limit of this machine's {_MEMORY / 1e9:,.0f} GB "
            "of memory"
        )
