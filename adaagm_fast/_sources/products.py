"""A linear operator's checked products, and what a few of them reveal about its columns."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from adaagm_fast._compile.simd import Array
from adaagm_fast._validation.limits import check_shape

_SEED = 0  # the same call must give the same bits
_ORDINARY = 1e20  # a vector with larger entries may overflow through no fault of the operator
_TRIALS = 4  # pairs of products that measure each column's size and its rounding
# A column this close to its own rounding is empty. Chance lifts an empty one past it 4 times in
# a million, and a gradient with so few digits is of no use.
_ROUNDING_MARGIN = 30.0
# The adjoint's relative error, by the operator's precision in bytes. Its square enters the value.
_MISMATCH = {4: 1e-3, 8: 1e-6}
_SHIFT_ROWS = 3  # rows that the shift is taken from: they are unlikely all to be outliers
_PROBES = 32  # products for an estimate of the columns' squares, which is then good to 25%
FEW_COLUMNS = 2 * _PROBES  # up to here, a product for each column is worth its exactness
_SCATTER = math.exp(4 * math.sqrt(2 / _PROBES))  # four standard deviations of an estimate


def is_operator(A: Any) -> bool:
    """SciPy's own test, which also admits the operators of other packages."""
    return hasattr(A, "matvec") and hasattr(A, "shape")


class Products:
    """A @ x and A.T @ u, as finite float64 vectors of the right length."""

    def __init__(self, A: Any) -> None:
        check_shape(tuple(A.shape))
        self.rows, self.columns = map(int, A.shape)
        dtype = np.dtype(getattr(A, "dtype", None))
        if dtype.kind == "c":
            raise ValueError(f"A must be a real operator, but its dtype is {dtype}")
        self.precision = 4 if dtype == np.float32 else 8
        self._operator = A

    def forward(self, x: Array) -> Array:
        return self._product("matvec", x, self.rows)

    def adjoint(self, u: Array) -> Array:
        try:
            if hasattr(self._operator, "rmatvec"):
                return self._product("rmatvec", u, self.columns)
        except NotImplementedError:
            pass
        raise ValueError("A has no adjoint: the gradient needs rmatvec(u), which gives A.T @ u")

    def _product(self, name: str, vector: Array, size: int) -> Array:
        wanted = f"A.{name} must turn a vector of {vector.size} entries into one of {size}"
        try:
            # Copies both ways: an operator may work in place, or reuse its output.
            product = np.asarray(getattr(self._operator, name)(vector.copy()))
        except ValueError as error:
            if "reshape" not in str(error):  # how SciPy's wrapper meets a wrong size
                raise
            raise ValueError(f"{wanted}, but: {error}") from error
        if product.shape not in ((size,), (size, 1)):
            raise ValueError(f"{wanted}, but returned shape {product.shape}")
        if product.dtype.kind not in "biuf":
            raise ValueError(f"A must be a real operator, but A.{name} returned {product.dtype}")
        if product.dtype == np.float32:
            self.precision = 4
        product = product.astype(np.float64).reshape(size)
        finite = np.isfinite(product)
        if not finite.all() and np.abs(vector).max() < _ORDINARY:
            k = int(finite.argmin())
            raise ValueError(f"A must be finite, but A.{name} returned {product[k]} in entry {k}")
        return product


class Columns(NamedTuple):
    """An operator's columns less `shift`. Those that are not `live` count as zero."""

    products: Products
    shift: Array
    live: Array

    def forward(self, x: Array) -> Array:
        x = x * self.live
        z = self.products.forward(x)
        z -= self.shift @ x
        return z

    def adjoint(self, u: Array) -> Array:
        return (self.products.adjoint(u) - self.shift * u.sum()) * self.live

    def moments(self, curvatures: Array, centred: bool, sums: Array, squares: Array) -> None:
        """Fill in the sums of c a and of c a^2, for each row c of `curvatures` and column a."""
        count = self.products.columns
        if count <= FEW_COLUMNS:
            for j, unit in enumerate(np.eye(count)):
                column = self.forward(unit)
                sums[:, j], squares[:, j] = curvatures @ column, curvatures @ (column * column)
            return
        for k, curvature in enumerate(curvatures):
            whole = curvature.sum()
            sums[k] = self.adjoint(curvature)
            # The means are known exactly, so only the spread around them is left to chance.
            share = 1.0 / whole if centred and whole > 0.0 else 0.0
            squares[k] = _pooled(self._spread(curvature, share)) + sums[k] * (share * sums[k])

    def _spread(self, curvature: Array, share: float) -> Array:
        """Normal probes, because signs alone can cancel exactly and hide a column."""
        random, roots = np.random.default_rng(_SEED), np.sqrt(curvature)
        squares = np.zeros(self.products.columns)
        for _ in range(_PROBES):
            probe = roots * random.standard_normal(roots.size)
            squares += self.adjoint(probe - share * probe.sum() * curvature) ** 2
        return squares / _PROBES


def _pooled(estimates: Array) -> Array:
    """Estimates that differ from the typical one by chance alone are replaced by it.

    Many operators, such as convolutions, have equal columns, which noisy scales would spoil.
    """
    positive = estimates[estimates > 0.0]
    typical = np.median(positive) if positive.size else 0.0
    alike = (estimates < typical * _SCATTER) & (estimates > typical / _SCATTER)
    return np.where(alike, typical, estimates)


def _smallest_entries(products: Products, weight: Array) -> Array:
    """Of a few rows. Subtracting the smallest cannot swamp a column's ordinary values."""
    rows, samples = np.flatnonzero(weight), np.empty((_SHIFT_ROWS, products.columns))
    for k in range(_SHIFT_ROWS):
        unit = np.zeros(products.rows)
        unit[rows[(2 * k + 1) * len(rows) // (2 * _SHIFT_ROWS)]] = 1.0
        samples[k] = products.adjoint(unit)
    return samples[np.abs(samples).argmin(axis=0), np.arange(products.columns)]


def _refuse_wrong_adjoint(products: Products, x: Array, u: Array) -> None:
    left, right = u * products.forward(x), x * products.adjoint(u)
    size = math.hypot(np.linalg.norm(left), np.linalg.norm(right))
    if abs(left.sum() - right.sum()) > _MISMATCH[products.precision] * size:
        raise ValueError(
            "A.rmatvec is not the adjoint of a linear A.matvec: for random vectors, "
            f"u @ A.matvec(x) is {left.sum():.9g}, but A.rmatvec(u) @ x is {right.sum():.9g}"
        )


@np.errstate(over="ignore", invalid="ignore")
def examine(products: Products, weight: Array, centred: bool) -> Columns:
    """Check the adjoint, and find the columns that hold nothing but rounding.

    A product through an FFT leaves noise in an empty column, which the metric would magnify.
    Tripling the input changes the rounding and nothing else, which tells noise from small units.
    """
    random, roots = np.random.default_rng(_SEED + 1), np.sqrt(weight / weight.max())
    shift = _smallest_entries(products, weight) if centred else np.zeros(products.columns)
    size, signal, noise = np.zeros((3, products.columns))
    for _ in range(_TRIALS):
        u = roots * random.standard_normal(products.rows)
        product = products.adjoint(u)
        size += np.abs(product)
        signal += np.abs(product - shift * u.sum())
        noise += np.abs(products.adjoint(3.0 * u) / 3.0 - product)
        noise += np.finfo(float).eps * np.abs(shift) * np.linalg.norm(u)
    # In the columns' own units a fault in a small one shows as well as in a large one.
    seen = size > _ROUNDING_MARGIN * noise
    units = np.where(seen, size, size.max() or 1.0)
    x = random.standard_normal(products.columns) * (units.min() / units)
    _refuse_wrong_adjoint(products, x, roots * random.standard_normal(products.rows))
    return Columns(products, shift, signal > _ROUNDING_MARGIN * noise)
