"""What the solver asks of a problem, wherever its matrix is: in memory, in an operator, in Dask.

A source is made as `Source(A, y, loss, terms, name)` from the caller's own arguments, where `name`
is what the caller calls y, and checks them. Only the entries of A are left to the first pass.
"""

from __future__ import annotations

import abc
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adaagm_fast._linear.null_model import OVERFLOW, UNDERFLOW
from adaagm_fast._losses.registry import CUSTOM
from adaagm_fast._model.model import Model, Shape
from adaagm_fast._model.problem import Problem
from adaagm_fast._penalties.interface import Penalty
from adaagm_fast._sources.remote import Remote, remote_problem
from adaagm_fast._validation.arguments import Numbers, Terms

NO_SHELF = np.empty(0, np.int64)


class Source(abc.ABC):
    """A checked problem."""

    shape: Shape
    l2: NDArray[Any]  # a penalty for each column
    tikhonov: Numbers
    classes: NDArray[Any] | None
    is_matrix: bool  # whether the coefficients are a matrix to the user, even with one output
    parameter: float  # of the loss
    given: tuple[Any, Any, Any, Terms]  # as the caller gave them
    shelf: NDArray[Any] = NO_SHELF  # for the work on its matrix, if an `Objective` keeps that
    column_names: Sequence[Any] | None = None

    def open(self) -> tuple[Problem, object]:
        """For one call of the driver, with what must be kept alive until that returns."""
        remote = Remote(self.model)
        return remote_problem(self.shape, self.parameter, remote), remote

    def smooth_penalty(self) -> Penalty:
        """For evaluations from Python, which do not read its diagonal."""
        l2, entries = np.zeros(self.shape.size), self.tikhonov.values.copy()
        l2[: self.l2.size] = self.l2
        return Penalty(l2, np.empty((0, 0)), entries, np.ones(1), l2)

    @abc.abstractmethod
    def model(self, own_units: bool) -> Model:
        """A model for one solve, with scratch of its own.

        Data that is not in memory is an object with a `sweep` method: see `_compile.jit.sweep`.
        """

    @abc.abstractmethod
    def plain_model(self) -> Model:
        """A model in the user's own variables."""

    @abc.abstractmethod
    def check_entries(self) -> None:
        """Raise for the first entry of A that is not finite, if there is one."""

    @abc.abstractmethod
    def multiply(self, coefficients: NDArray[Any]) -> NDArray[Any]:
        """A @ coefficients, which have a column for each output."""

    def arguments(self) -> tuple[Any, Any, Any, Terms]:
        """A, y, the loss and the terms that make this source again: any copies of its own."""
        return self.given


def check_first_pass(source: Source, fault: int, column: int) -> None:
    """Raise if `prepare` found numbers that the solver cannot work with."""
    if fault == OVERFLOW:
        source.check_entries()
        if column < source.shape.columns:
            raise ValueError(
                f"A is too large in column {column}: the weighted sum of its squares "
                "overflows float64; divide the column by a power of ten"
            )
        if source.shape.loss == CUSTOM:
            raise ValueError("loss must be finite where every coefficient is 0, but is not")
        raise ValueError(
            "the target, offset or sample_weight is too large: the objective overflows float64; "
            "divide it by a power of ten"
        )
    if fault == UNDERFLOW:
        raise ValueError(
            f"A is too small in column {column}: the weighted sum of its squares underflows "
            "float64; multiply the column by a power of ten, or give it a positive l2"
        )
