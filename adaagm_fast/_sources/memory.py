"""A problem whose data is in this process's memory. Dask's blocks are made of the same parts."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from adaagm_fast._compile.jit import kernel, portable
from adaagm_fast._compile.regions import Region
from adaagm_fast._compile.simd import Array, padded
from adaagm_fast._compile.threads import SERIAL, pool_launcher
from adaagm_fast._kernels.any_matrix import AnyMatrix, erase
from adaagm_fast._kernels.blocks import entries_before, is_sparse
from adaagm_fast._kernels.matrix import Matrix, predict
from adaagm_fast._losses.compile_custom import compile_loss, is_loss
from adaagm_fast._losses.registry import (
    CUSTOM,
    LOGISTIC,
    LOSSES,
    MULTINOMIAL,
    has_signs,
    is_family,
    is_regression,
)
from adaagm_fast._model.model import Model, Origin, Shape
from adaagm_fast._model.problem import Problem, centred_model, fill_rows, new_model, plain_origin
from adaagm_fast._sources.source import Source
from adaagm_fast._validation.arguments import (
    ABSENT,
    Numbers,
    Terms,
    convert,
    outline,
    spread,
    to_numbers,
)
from adaagm_fast._validation.arrays import as_array
from adaagm_fast._validation.labels import check_classes, encode, recode, weighted_labels
from adaagm_fast._validation.matrices import as_container, as_matrix, check_entries
from adaagm_fast._validation.penalty_matrix import as_csr_again
from adaagm_fast._validation.rules import (
    check_outputs,
    check_some_weight,
    check_terms,
    loss_parameter,
)

_NO_LIMITS = np.empty((0, 0))
LOSS_CODES = {loss.name: code for code, loss in enumerate(LOSSES) if loss.name}
FAMILIES = tuple(name for name, code in LOSS_CODES.items() if is_family(code))


def check_family(family: Any) -> None:
    if not (isinstance(family, str) and family in FAMILIES):
        error = ValueError if isinstance(family, str) else TypeError
        raise error(f"family must be one of {', '.join(FAMILIES)}, not {family!r:.60}")


def loss_code(loss: Any) -> int:
    if isinstance(loss, str):
        if loss not in LOSS_CODES:
            raise ValueError(f"loss must be one of {', '.join(LOSS_CODES)}, not {loss!r}")
        return LOSS_CODES[loss]
    if not is_loss(loss):
        raise TypeError(
            f"loss must be one of {', '.join(LOSS_CODES)}, or a function compiled with "
            f"numba.njit, not {loss!r:.32}"
        )
    return CUSTOM


def read_target(matrix: Matrix, y: Any, loss: int, terms: Terms, name: str) -> tuple[Any, Any]:
    """Check it, and the converted terms. Returns what `encode` does, or None and Numbers."""
    labels = as_array(name, y) if has_signs(loss) else None
    target = to_numbers(name, y) if labels is None else outline(name, labels)
    check_terms(loss, target, terms, matrix.rows, matrix.columns)
    return (None, target) if labels is None else encode(labels)


def count_outputs(loss: int, target: Any, classes: NDArray[Any] | None) -> tuple[int, int, bool]:
    """The loss, as three classes change it; the outputs; and `Source.is_matrix`."""
    if classes is None:
        return loss, int(target.width), target.ndim == 2 and is_regression(loss)
    if len(classes) > 2 and loss != LOGISTIC:
        raise ValueError(
            f'y has {len(classes)} classes, but "{LOSSES[loss].name}" takes two; fit each class '
            'against the rest, or use "logistic"'
        )
    return (MULTINOMIAL, len(classes), True) if len(classes) > 2 else (loss, 1, False)


@portable
def new_problem(
    matrix: AnyMatrix,
    loss: int,
    address: int,
    target: Numbers,
    terms: Terms,
    outputs: int,
    memory: Region | None,
) -> Problem:
    """From checked parts. `address` is that of a user's loss."""
    rows, columns, weight, offset = matrix.rows, matrix.columns, terms.sample_weight, terms.offset
    has_offset, entries = offset.ndim != ABSENT, entries_before(matrix, rows)
    size, intercept, sparse = padded(columns + 1), terms.fit_intercept, is_sparse(matrix)
    return Problem(
        Shape(
            rows, columns, size, entries, outputs, loss, intercept, has_offset, sparse, True, True
        ),
        matrix,
        address,
        loss_parameter(loss, terms),
        target.values,
        target.width,
        spread(weight, 1, 0 if weight.ndim == ABSENT else rows, memory)[0],
        spread(offset, outputs if has_offset else 0, rows, memory),
        pool_launcher() if terms.parallel else SERIAL,
        0,
    )


def model_of(problem: Problem, own_units: bool) -> Model:
    """Without a penalty."""
    return centred_model(problem, own_units, _NO_LIMITS, None)


def model_at(problem: Problem, origin: Origin) -> Model:
    """The same, seen from a given origin."""
    model = new_model(problem, origin, _NO_LIMITS, None)
    fill_rows(problem, origin, False, model.data.rows)
    return model


@kernel
def _predict_all(matrix: AnyMatrix, x: Array, z: Array) -> None:
    predict(matrix, 0, matrix.rows, x, z)


def product(matrix: AnyMatrix, coefficients: Array) -> Array:
    """NumPy would make a float64 copy of a float32 matrix."""
    x, z = (
        np.zeros(padded(matrix.columns + 1)),
        np.empty((coefficients.shape[1], padded(matrix.rows))),
    )
    for own, out in zip(coefficients.T, z, strict=True):
        x[: matrix.columns] = own
        _predict_all(matrix, x, out)
    return z.T[: matrix.rows]


class MemorySource(Source):
    def __init__(self, A: Any, y: Any, loss: Any, terms: Terms, name: str) -> None:
        self.given = None, None, loss, terms
        code, matrix, terms = loss_code(loss), as_matrix(A), convert(terms)
        self.matrix = matrix
        found, target = read_target(matrix, y, code, terms, name)
        check_some_weight(terms.sample_weight.values)
        self.classes, address = None, 0
        if found is not None:
            self.classes = weighted_labels(found, target, terms.sample_weight.values)
            check_classes(found, self.classes, matrix.rows)
            target = to_numbers(name, recode(found, target, self.classes).astype(float))
        code, outputs, self.is_matrix = count_outputs(code, target, self.classes)
        check_outputs(terms, matrix.rows, matrix.columns, outputs)
        if code == CUSTOM:
            self._compiled_loss, address = compile_loss(loss)
        self.problem = new_problem(erase(matrix), code, address, target, terms, outputs, None)
        self.shape, self.parameter = self.problem.shape, self.problem.parameter
        self.l2, self.tikhonov = spread(terms.l2, 1, matrix.columns, None)[0], terms.tikhonov

    def open(self) -> tuple[Problem, object]:
        return self.problem, self

    def model(self, own_units: bool) -> Model:
        return model_of(self.problem, own_units)._replace(penalty=self.smooth_penalty())

    def plain_model(self) -> Model:
        model = model_at(self.problem, plain_origin(self.shape, None))
        return model._replace(penalty=self.smooth_penalty())

    def check_entries(self) -> None:
        check_entries(self.problem.matrix.restore())

    def multiply(self, coefficients: Array) -> Array:
        return product(self.problem.matrix, coefficients)

    def arguments(self) -> tuple[Any, Any, Any, Terms]:
        p, (_, _, loss, terms) = self.problem, self.given
        if self.classes is not None:
            y = self.classes[p.target.astype(int)]
        else:
            y = p.target.reshape(self.shape.rows, -1) if self.is_matrix else p.target
        weight, offset = p.weight if p.weight.size else None, p.offset.T if p.offset.size else None
        terms = terms._replace(l2=self.l2, sample_weight=weight, offset=offset)
        if terms.tikhonov is not None:
            own = self.tikhonov
            terms = terms._replace(tikhonov=as_csr_again(own.values, own.length, own.width))
        return as_container(p.matrix.restore()), y, loss, terms
