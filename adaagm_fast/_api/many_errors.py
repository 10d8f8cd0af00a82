"""`fit_many`'s standard errors, from each batch while its rows are at hand."""

from __future__ import annotations

import numpy as np

from adaagm_fast._api.inference import NO_L1, on_bounds
from adaagm_fast._api.many_kernels import Batch
from adaagm_fast._compile.simd import Array
from adaagm_fast._inference.covariance import MOST_NUMBERS
from adaagm_fast._inference.design import design_of, penalty_root
from adaagm_fast._inference.families import family_of
from adaagm_fast._inference.stacks import Fits, standard_errors
from adaagm_fast._linear.answers import STATUS
from adaagm_fast._losses.registry import has_signs
from adaagm_fast._method.status import CONVERGED
from adaagm_fast._validation.arguments import Limits, Terms, convert
from adaagm_fast._validation.rules import as_penalty


def _later_labels(batch: Batch) -> Array:
    """1 for each fit's later label, among its rows that have weight, and else 0."""
    weight = np.resize(batch.weight, batch.y.size) if batch.weight.size else 1.0
    later = np.maximum.reduceat(np.where(weight > 0.0, batch.y, -np.inf), batch.starts[:-1])
    return 1.0 * (batch.y == np.repeat(later, np.diff(batch.starts)))


class ErrorsOf:
    """What can have none is refused before any fit is made."""

    def __init__(self, loss: int, terms: Terms, limits: Limits, columns: int) -> None:
        self._loss, self._family, self._limits = loss, family_of(loss), convert(limits)
        if self._limits.l1.values.any():
            raise ValueError(f"standard_errors are not available, as {NO_L1}")
        if columns**2 > MOST_NUMBERS:
            raise ValueError(
                f"standard_errors of {columns:,} columns would take too much memory; "
                "Objective.covariance gives those of a few"
            )
        self._columns, self._fit_intercept = columns, terms.fit_intercept
        l2, tikhonov = (
            as_penalty(terms.l2, columns),
            convert(Terms(tikhonov=terms.tikhonov)).tikhonov,
        )
        self._penalty = penalty_root(l2, tikhonov.values, columns + terms.fit_intercept)

    def __call__(self, batch: Batch) -> Array:
        columns, answers = self._columns, batch.answers
        design = design_of(batch.matrix.restore(), self._fit_intercept)
        y = _later_labels(batch) if has_signs(self._loss) else batch.y
        rows = design, batch.is_shared, batch.starts, y, batch.weight, batch.offset
        x, parameter = answers[:, : design.unknowns], answers[:, columns + 1]
        is_free = ~on_bounds(x[:, :columns], self._limits).any(axis=1)
        is_wanted = is_free & (answers[:, columns + 2 + STATUS] == CONVERGED)
        return standard_errors(Fits(*rows, self._family, self._penalty, x, parameter), is_wanted)
