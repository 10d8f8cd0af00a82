"""From an answer's row to the fields of a result in compiled code."""

from __future__ import annotations

import math
from typing import Any

from adaagm_fast._compile.allocation import empty
from adaagm_fast._compile.jit import allocating_kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import Array, part_of
from adaagm_fast._compile.structs import Vector
from adaagm_fast._compile.views import with_shape
from adaagm_fast._linear.answers import (
    FUN,
    NFEV,
    NIT,
    OPTIMALITY,
    STATUS,
    answer_in,
    answer_size,
    write_bad_input,
)
from adaagm_fast._losses.negative_binomial import dispersion_of
from adaagm_fast._losses.registry import HUBER, takes_dispersion
from adaagm_fast._method.status import CONVERGED


@allocating_kernel
def bad_input(columns: int, outputs: int) -> Vector:
    row = empty(answer_size(columns, outputs))
    write_bad_input(row, columns, outputs)
    return row


@inlined
def _outcome_fields(outcome: Array) -> Any:
    status, nit, nfev = int(outcome[STATUS]), int(outcome[NIT]), int(outcome[NFEV])
    return outcome[FUN], outcome[OPTIMALITY], status == CONVERGED, status, nit, nfev


@inlined
def vector_fields(row: Array, loss: int, columns: int) -> Any:
    answer = answer_in(part_of(row, 0, row.size), columns, 1)
    delta = answer.thresholds[0] if loss == HUBER else math.nan
    delta = dispersion_of(answer.thresholds[0]) if takes_dispersion(loss) else delta
    return (row[:columns], answer.intercepts[0]) + _outcome_fields(answer.outcome) + (delta,)  # noqa: RUF005


@inlined
def matrix_fields(row: Array, loss: int, columns: int, outputs: int) -> Any:
    """With a column of `x`, an intercept and a threshold for each output."""
    x, intercepts, thresholds, outcome, _ = answer_in(row, columns, outputs)
    for k in range(0 if loss == HUBER else outputs):
        thresholds[k] = math.nan
    return (with_shape(x, columns, outputs), intercepts) + _outcome_fields(outcome) + (thresholds,)  # noqa: RUF005
