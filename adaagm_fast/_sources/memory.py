"""A checked problem as the solvers see it, and the kind whose data is in memory."""

from __future__ import annotations

import abc
import math
from typing import Any, NamedTuple

from numpy.typing import NDArray

from adaagm_fast._api.callbacks import is_compiled
from adaagm_fast._kernels.any_matrix import erase
from adaagm_fast._kernels.threads import SERIAL, pool_launcher
from adaagm_fast._losses.compile_custom import compile_loss
from adaagm_fast._losses.registry import CUSTOM, HUBER, LEAST_SQUARES, LOGISTIC, MULTINOMIAL
from adaagm_fast._model.model import Model, Shape, new_model, shape_of
from adaagm_fast._model.problem import AUTOMATIC, Problem, choose_origin, plain_origin
from adaagm_fast._validation.inputs import (
    as_flag,
    as_labels,
    as_number,
    as_offset,
    as_penalty,
    as_target,
    as_weights,
)
from adaagm_fast._validation.limits import check_memory
from adaagm_fast._validation.matrices import as_matrix, refuse_bad_entries

_LOSSES = {"least_squares": LEAST_SQUARES, "logistic": LOGISTIC, "huber": HUBER}


class Terms(NamedTuple):
    """The arguments that, with the matrix, the target and the loss, define the objective."""

    delta: Any
    l2: Any
    fit_intercept: Any
    sample_weight: Any
    offset: Any
    parallel: Any


def loss_code(loss: Any) -> int:
    if isinstance(loss, str):
        if loss not in _LOSSES:
            raise ValueError(f"loss must be one of {', '.join(_LOSSES)}, not {loss!r}")
        return _LOSSES[loss]
    if not is_compiled(loss):
        raise TypeError(
            f"loss must be one of {', '.join(_LOSSES)}, or a function compiled with numba.njit, "
            f"not {loss!r:.60}"
        )
    return CUSTOM


def as_threshold(delta: Any, loss: int) -> float:
    if loss == HUBER:
        return AUTOMATIC if delta is None else as_number("delta", delta, positive=True)
    if delta is not None:
        raise ValueError("delta is the threshold of the Huber loss, and suits no other")
    return math.inf


class Source(abc.ABC):
    """A checked problem, wherever its data is."""

    shape: Shape
    l2: NDArray[Any]  # a penalty for each column
    classes: NDArray[Any] | None
    labels: Any = None  # the columns' names, if they have any
    is_matrix: bool  # whether the coefficients are a matrix to the user, even with one output

    @abc.abstractmethod
    def model(self, own_units: bool) -> Model:
        """A model for one solve, with workspace of its own."""

    @abc.abstractmethod
    def plain_model(self) -> Model:
        """A model in the user's own variables."""

    @abc.abstractmethod
    def refuse_bad_entries(self) -> None:
        """Raise for the first entry of A that is not finite, if there is one."""


class MemorySource(Source):
    """A problem in this process's memory."""

    def __init__(self, A: Any, y: Any, loss: Any, terms: Terms, name: str) -> None:
        """`name` is what the caller calls y."""
        code, address, self.classes = loss_code(loss), 0, None
        matrix, delta = as_matrix(A), as_threshold(terms.delta, code)
        self.labels = getattr(A, "columns", None)
        weight = as_weights(terms.sample_weight, matrix.rows)
        if code == LOGISTIC:
            target, self.classes = as_labels(y, matrix.rows, weight)
            self.is_matrix = len(self.classes) > 2
            code, outputs = (MULTINOMIAL, len(self.classes)) if self.is_matrix else (LOGISTIC, 1)
        else:
            target, self.is_matrix = as_target(name, y, matrix.rows)
            outputs = len(target)
        if outputs > 1:
            check_memory(matrix.rows, matrix.columns, outputs)
        if code == CUSTOM:
            if self.is_matrix:
                raise ValueError(f"{name} must be 1-D with a loss of your own")
            self._compiled_loss, address = compile_loss(loss)
        self.problem = Problem(
            erase(matrix),
            code,
            address,
            delta,
            target,
            weight,
            as_offset(terms.offset, matrix.rows, outputs),
            outputs,
            as_penalty(terms.l2, matrix.columns),
            as_flag("fit_intercept", terms.fit_intercept),
            pool_launcher() if as_flag("parallel", terms.parallel) else SERIAL,
        )
        self.shape, self.l2 = shape_of(self.problem), self.problem.l2

    def model(self, own_units: bool) -> Model:
        return new_model(self.problem, choose_origin(self.problem, own_units))

    def plain_model(self) -> Model:
        return new_model(self.problem, plain_origin(self.shape.columns, self.shape.outputs))

    def refuse_bad_entries(self) -> None:
        refuse_bad_entries(self.problem.matrix.restore())
