"""What the compiled driver calls for each sweep, when the rows are not in this process's memory."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.threads import SERIAL
from adaagm_fast._kernels.any_matrix import ROW_MAJOR, AnyMatrix
from adaagm_fast._kernels.columns import count_entries
from adaagm_fast._kernels.directions import hessian_product, movement
from adaagm_fast._kernels.gram import add_gram
from adaagm_fast._kernels.passes import column_statistics, evaluate
from adaagm_fast._kernels.remote import (
    COUNTS,
    EVALUATE,
    GRAM,
    HISTOGRAM,
    MASS,
    MOVEMENT,
    OPEN,
    PRODUCT,
    STATISTICS,
)
from adaagm_fast._kernels.sampling import sampling_mass
from adaagm_fast._kernels.sparse import PLAIN
from adaagm_fast._kernels.statistics import residual_histogram
from adaagm_fast._model.model import Model, Shape
from adaagm_fast._model.problem import Problem
from adaagm_fast._validation.arrays import read_only

_SWEEPS: dict[int, Any] = {
    EVALUATE: evaluate,
    STATISTICS: column_statistics,
    GRAM: add_gram,
    PRODUCT: hessian_product,
    MOVEMENT: movement,
    HISTOGRAM: residual_histogram,
    MASS: sampling_mass,
    COUNTS: count_entries,
}
_NOTHING, _NO_BYTES = read_only(np.empty(0)), read_only(np.empty(0, np.uint8))


class Remote:
    def __init__(self, new_model: Callable[[bool], Model]) -> None:
        self._new_model = new_model

    def __call__(self, sweep: int, parameter: Array, inputs: Any, *outputs: Array) -> float:
        if sweep == OPEN:
            self._model = self._new_model(*inputs)
            for output, part in zip(outputs, self._model.origin, strict=True):
                output[:] = part
        else:
            self._model.parameter[:] = parameter
            _SWEEPS[sweep](self._model.data, *inputs, outputs)
        return 0.0


def remote_problem(shape: Shape, parameter: float, remote: Remote) -> Problem:
    matrix = AnyMatrix(
        ROW_MAJOR, _NO_BYTES, _NO_BYTES, _NO_BYTES, 0, 0, shape.columns, np.empty(0), PLAIN
    )
    offset = _NOTHING.reshape(0, 0)
    return Problem(shape, matrix, 0, parameter, _NOTHING, 0, _NOTHING, offset, SERIAL, id(remote))
