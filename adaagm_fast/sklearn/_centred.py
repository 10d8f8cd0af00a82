"""The weighted, centred design as a matrix, and an accurate root of its Gram matrix.

A Gram matrix is cheap, but loses whatever lies below 1e-8 of the matrix. So columns that nearly
depend on others are replaced by their residuals, which get a Gram matrix of their own.
"""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.linalg import lapack, solve_triangular

from adaagm_fast.sklearn._base import Floats, dense

_CLEAR = 1e-6  # a pivot of the scaled Gram matrix above this has ten good digits
_DEPENDENT = 1e-11  # a residual below this part of the terms that cancelled is their rounding
TRUSTED = 1e-8  # so is the eighth digit of an eigenvalue at this part of the largest


class Centred:
    """``roots[:, None] * (X - means)``, held as `body` less an outer product if `X` is sparse."""

    def __init__(self, X: Any, weight: Floats, centre: bool) -> None:
        rows, columns = X.shape
        self.roots, self.means = np.sqrt(weight), np.zeros(columns)
        self._shares = weight / weight.sum() if centre else np.zeros(rows)
        self.is_sparse = scipy.sparse.issparse(X)
        if self.is_sparse:
            self.body = self._sparse_body(scipy.sparse.csr_array(X, dtype=np.float64))
        else:
            # From a row that counts, so that a constant column becomes exactly 0.
            self.means += centre * X[weight.argmax()]
            self.body = X - self.means
        rest = self._shares @ self.body
        self.means += rest
        self._left, self._right = self.roots, rest if self.is_sparse else np.zeros(columns)
        if self.is_sparse:
            self.body = self.body.multiply(self.roots[:, None]).tocsr()
        else:
            self.body -= rest
            if (weight != 1.0).any():
                self.body *= self.roots[:, None]

    def _sparse_body(self, X: Any) -> Any:
        """Only a mostly full column can have a mean that dwarfs its spread. It is moved now."""
        is_full = self._shares @ (X != 0.0) > 0.5
        if not is_full.any():
            return X
        self.means[is_full] = (self._shares @ X)[is_full]
        ones = scipy.sparse.csr_array(np.ones((X.shape[0], 1)))
        return X - ones @ scipy.sparse.csr_array(self.means[None])

    @property
    def T(self) -> Centred:
        turned = copy.copy(self)
        turned.body, turned._left, turned._right = self.body.T, self._right, self._left
        return turned

    def times(self, V: Floats, rows: slice = slice(None)) -> Floats:
        product = self.body @ V if rows == slice(None) else self.body[rows] @ V
        if self.is_sparse:
            product -= np.outer(self._left[rows], self._right @ V)
        return product

    def gram(self) -> Floats:
        gram = dense(self.body.T @ self.body)
        if self.is_sparse:
            half = self.body.T @ self._left - 0.5 * (self._left @ self._left) * self._right
            cross = np.outer(half, self._right)
            gram -= cross + cross.T
        return gram


def root(times: Any, gram: Floats, sizes: Floats | None = None) -> tuple[Floats, Floats]:
    """For the matrix M that `times` multiplies by: R with ``R.T @ R = M.T @ M``, and null vectors.

    R has a row for each independent column. That is judged in each column's own units, or against
    `sizes`.
    """
    norms = np.sqrt(np.maximum(gram.diagonal(), 0.0))
    sizes = norms if sizes is None else sizes
    is_live = norms > _DEPENDENT * sizes
    if not is_live.any():
        return np.empty((0, len(gram))), np.eye(len(gram))
    R, strong, weak = _clear_rows(gram, np.where(is_live, norms, np.inf))
    R *= norms
    mixes = np.zeros((len(gram), len(weak)))
    if not weak.size:
        return R, mixes
    mixes[weak, np.arange(len(weak))] = 1.0
    mixes[strong] = -solve_triangular(R[:, strong], R[:, weak], check_finite=False)
    residuals = times(mixes)
    finer, null = root(residuals.__matmul__, residuals.T @ residuals, sizes @ abs(mixes))
    below = np.zeros((len(finer), len(gram)))
    below[:, weak] = finer
    null = mixes @ null
    # Rounding in the entry of a column with small units would look large.
    parts = sizes[:, None] * abs(null)
    null[(parts < _DEPENDENT * parts.sum(axis=0))] = 0.0
    return np.vstack([R, below]), null


def _clear_rows(gram: Floats, norms: Floats) -> tuple[Floats, NDArray[Any], NDArray[Any]]:
    """The scaled, pivoted Cholesky factor as far as it is accurate; its pivots; and the others."""
    factor, order, rank, _ = lapack.dpstrf(gram / norms / norms[:, None], tol=_CLEAR)
    order -= 1
    return np.triu(factor[:rank])[:, np.argsort(order)], order[:rank], order[rank:]
