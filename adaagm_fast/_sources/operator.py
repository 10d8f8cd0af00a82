"""A linear operator as `A`.

The objective is a function of the predictions, and that function is itself a linear model whose
matrix is the identity. So the ordinary kernels run on that model, between a product with A on
the way in and one with its adjoint on the way out.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from adaagm_fast._compile.simd import WIDTH, Array, padded
from adaagm_fast._kernels.directions import hessian_product, movement
from adaagm_fast._kernels.gram import Slice, add_gram
from adaagm_fast._kernels.passes import column_statistics, evaluate
from adaagm_fast._kernels.sampling import Sample, is_coupled
from adaagm_fast._kernels.statistics import residual_histogram
from adaagm_fast._losses.interface import Point
from adaagm_fast._model.model import Model
from adaagm_fast._sources.memory import MemorySource
from adaagm_fast._sources.products import FEW_COLUMNS, Columns, Products, examine
from adaagm_fast._sources.source import Source
from adaagm_fast._validation.arguments import Terms, as_flag, convert
from adaagm_fast._validation.rules import as_penalty, check_tikhonov

# A product's cost is unknown. The plan takes it for that of an FFT, in entries for each element.
_ENTRIES_PER_ELEMENT = 64
_FEW_TARGETS = 4
_MOST_FORMED = 2**22  # entries: as many as a metric may always have


class _Chain:
    """One model's sweeps, by the chain rule. `inner` is the model over the predictions."""

    def __init__(self, columns: Columns, inner: Model) -> None:
        self._columns, self._inner = columns, inner
        self._rows, self._count = columns.products.rows, columns.products.columns
        self._outputs, self._size = inner.shape.outputs, padded(self._count + 1)
        self._z, self._derivatives = np.zeros((2, self._outputs, inner.shape.size))

    def sweep(self, kernel: Any, *arguments: Any) -> None:
        steps: dict[Any, Any] = {
            evaluate: self._evaluate,
            column_statistics: self._column_statistics,
            add_gram: self._gram,
            hessian_product: self._hessian_product,
            movement: self._movement,
            residual_histogram: self._histogram,
        }
        # A step that overflows is the method's to take back.
        with np.errstate(over="ignore", invalid="ignore"):
            steps[kernel](*arguments)

    def _push(self, x: Array, intercepts_only: bool = False) -> Array:
        """The inner model's point: the products, then the intercept. `x` may be of one output."""
        parts = x.reshape(-1, self._size)
        for z, own in zip(self._z, parts, strict=False):
            if not intercepts_only:
                z[: self._rows] = self._columns.forward(own[: self._count])
            z[self._rows] = own[self._count]
        return self._z[: len(parts)].reshape(-1)

    def _room_for(self, gradient: Array) -> Array:
        return self._derivatives[: gradient.size // self._size].reshape(-1)

    def _pull(self, gradient: Array) -> None:
        gradient.fill(0.0)
        for derivatives, own in zip(
            self._derivatives, gradient.reshape(-1, self._size), strict=False
        ):
            own[: self._count] = self._columns.adjoint(derivatives[: self._rows])
            own[self._count] = derivatives[self._rows]

    def _evaluate(self, x: Array, old: int, new: int, outputs: tuple[Array, Array]) -> None:
        gradient, totals = outputs
        evaluate(self._inner.data, self._push(x), old, new, (self._room_for(gradient), totals))
        self._pull(gradient)

    def _hessian_product(self, sample: Sample, vector: Array, outputs: tuple[Array, Array]) -> None:
        product, totals = outputs
        hessian_product(
            self._inner.data, sample, self._push(vector), (self._room_for(product), totals)
        )
        self._pull(product)

    def _gram(
        self, sample: Sample, piece: Slice, index_map: Array, outputs: tuple[Array, ...]
    ) -> None:
        """One product for each Schur column. The slices are of those, not of the rows."""
        classes = self._outputs if is_coupled(sample) else 1
        schur = (self._size * np.arange(classes)[:, None] + np.flatnonzero(index_map >= 0)).ravel()
        product, totals = np.empty(classes * self._size), np.empty((classes, WIDTH))
        for i in range(piece.part, len(schur), piece.parts):
            unit = np.zeros(product.size)
            unit[schur[i]] = 1.0
            self._hessian_product(sample, unit, (product, totals))
            outputs[0][i, : i + 1] = product[schur[: i + 1]] * (-1.0 if classes > 1 else 1.0)

    def _column_statistics(
        self, x: Array, point: Point, at_null: bool, outputs: tuple[Array, Array, Array]
    ) -> None:
        gradient, totals, moments = outputs
        derivatives = self._room_for(gradient)
        inner, half = np.empty((len(moments), self._inner.shape.size)), len(moments) // 2
        column_statistics(
            self._inner.data, self._push(x, True), point, at_null, (derivatives, totals, inner)
        )
        self._pull(gradient)
        if half:
            moments.fill(0.0)
            moments[:, self._count] = inner[:, self._rows]
            # The identity's column sums are the rows' curvatures.
            sums, centred = moments[:, : self._count], self._inner.shape.fit_intercept
            self._columns.moments(inner[:half, : self._rows], centred, sums[:half], sums[half:])

    def _movement(self, direction: Array, squares: Array, floor: float, *rest: Any) -> None:
        """The entries are not known, so every row gets the rounding of the largest."""
        probe = np.sqrt(squares[: self._count]) * np.sin(np.arange(self._count) + 1.0)
        floor += float(np.max(self._columns.forward(probe) ** 2) + squares[self._count])
        movement(self._inner.data, self._push(direction), np.zeros(self._z.shape[1]), floor, *rest)

    def _histogram(self, *arguments: Any) -> None:
        residual_histogram(self._inner.data, *arguments)


def open_operator(A: Any, y: Any, loss: Any, terms: Terms, name: str) -> Source:
    products, targets = Products(A), (*getattr(y, "shape", ()), 1, 1)[1]
    few = FEW_COLUMNS * max(1, targets // _FEW_TARGETS)  # each target takes products of its own
    if products.columns > few or products.rows * products.columns > _MOST_FORMED:
        source = _OperatorSource(products, y, loss, terms, name)
        source.given = A, y, loss, terms
        return source
    # The columns' scales would take as many products, and a matrix allows every metric and check.
    columns = examine(products, np.ones(products.rows), False)
    matrix = np.column_stack([columns.forward(unit) for unit in np.eye(products.columns)])
    return MemorySource(matrix, y, loss, terms, name)


class _OperatorSource(Source):
    """A problem whose matrix is known through its products alone."""

    def __init__(self, products: Products, y: Any, loss: Any, terms: Terms, name: str) -> None:
        rows, columns = products.rows, products.columns
        self.l2 = as_penalty(terms.l2, columns)
        self.tikhonov = convert(Terms(tikhonov=terms.tikhonov)).tikhonov
        check_tikhonov(self.tikhonov, columns)
        as_flag("parallel", terms.parallel)  # the products' threads are the operator's own affair
        identity = scipy.sparse.identity(rows, format="csr")
        inner = MemorySource(
            identity, y, loss, terms._replace(l2=0.0, tikhonov=None, parallel=False), name
        )
        self._inner, self.classes, self.is_matrix = inner, inner.classes, inner.is_matrix
        entries = min(rows * columns, _ENTRIES_PER_ELEMENT * (rows + columns))
        self.shape = inner.shape._replace(
            columns=columns,
            size=padded(columns + 1),
            entries=entries,
            sparse=False,
            shows_entries=False,
            sums_rows=False,
        )
        self.parameter = inner.parameter
        weight = inner.problem.weight if inner.problem.weight.size else np.ones(rows)
        self._columns = examine(products, weight, self.shape.fit_intercept)

    def _around(self, inner: Model, columns: Columns) -> Model:
        shift = np.zeros(padded(self.shape.columns + 1))
        shift[: self.shape.columns] = columns.shift
        data: Any = _Chain(columns, inner)
        origin, penalty = inner.origin._replace(shift=shift), self.smooth_penalty()
        return inner._replace(data=data, shape=self.shape, origin=origin, penalty=penalty)

    def model(self, own_units: bool) -> Model:
        return self._around(self._inner.model(own_units), self._columns)

    def plain_model(self) -> Model:
        count = self.shape.columns
        columns = Columns(self._columns.products, np.zeros(count), np.ones(count, bool))
        return self._around(self._inner.plain_model(), columns)

    def multiply(self, coefficients: Array) -> Array:
        return np.column_stack([self._columns.products.forward(own) for own in coefficients.T])

    def check_entries(self) -> None:
        """Every product has been checked already."""
