"""From a solver's arguments to a checked problem, and from that to a model that is ready."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from adaagm_fast._compile.simd import Array
from adaagm_fast._linear.null_model import OVERFLOW, UNDERFLOW
from adaagm_fast._linear.start import Start
from adaagm_fast._losses.registry import CUSTOM
from adaagm_fast._sources.dask.schedulers import is_dask_array
from adaagm_fast._sources.dask.source import DaskSource
from adaagm_fast._sources.memory import MemorySource, Source, Terms
from adaagm_fast._sources.operator import open_operator
from adaagm_fast._sources.products import is_operator
from adaagm_fast._validation.inputs import as_numbers

_NO_START = np.empty((0, 0)), np.empty(0)


def open_source(A: Any, y: Any, loss: Any, terms: Terms, name: str) -> Source:
    """`name` is what the caller calls y."""
    if type(A) is not np.ndarray:
        if is_dask_array(A):
            return DaskSource(A, y, loss, terms, name)
        if is_operator(A):
            return open_operator(A, y, loss, terms, name)
    return MemorySource(A, y, loss, terms, name)


def refuse_faults(source: Source, start: Start) -> None:
    """Raise if the first pass showed numbers that the solver cannot work with."""
    if start.fault == OVERFLOW:
        source.refuse_bad_entries()
        if start.column < source.shape.columns:
            raise ValueError(
                f"A is too large in column {start.column}: the weighted sum of its squares "
                "overflows float64; divide the column by a power of ten"
            )
        if source.shape.loss == CUSTOM:
            raise ValueError("loss must be finite where every coefficient is 0, but is not")
        raise ValueError(
            "the target, offset or sample_weight is too large: the objective overflows float64; "
            "divide it by a power of ten"
        )
    if start.fault == UNDERFLOW:
        raise ValueError(
            f"A is too small in column {start.column}: the weighted sum of its squares underflows "
            "float64; multiply the column by a power of ten, or give it a positive l2"
        )


def as_start(x0: Any, source: Source) -> tuple[Array, Array]:
    """The coefficients, of shape (columns, outputs), and the intercepts; both empty for None."""
    if x0 is None:
        return _NO_START
    shape = source.shape
    intercept: Any = 0.0
    if isinstance(x0, OptimizeResult) or (isinstance(x0, tuple) and hasattr(x0, "optimality")):
        x0, intercept = x0.x, getattr(x0, "intercept", 0.0)  # type: ignore[union-attr]
    given, intercept = as_numbers("x0", x0), as_numbers("x0.intercept", intercept)
    wanted = (shape.columns, shape.outputs) if source.is_matrix else (shape.columns,)
    if shape.fit_intercept and given.shape == (shape.columns + 1, *wanted[1:]):
        given, intercept = given[:-1], given[-1]
    if given.shape != wanted:
        raise ValueError(
            f"x0 has shape {given.shape}, but must have shape {wanted} to match the "
            f"{shape.columns} columns of A"
        )
    intercepts = np.zeros(shape.outputs)
    if shape.fit_intercept:
        intercepts[:] = intercept
    return np.array(given).reshape(shape.columns, shape.outputs), intercepts
