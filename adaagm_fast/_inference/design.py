"""The matrix with its intercept's column, and the rows that the quadratic penalties add to it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from adaagm_fast._compile.simd import Array
from adaagm_fast._kernels.matrix import Matrix
from adaagm_fast._kernels.sparse import Sparse
from adaagm_fast._penalties.tikhonov import ENTRY_FIELDS
from adaagm_fast._validation.matrices import as_container

_BLOCK = 2**16  # numbers in a block of rows, which should stay in the cache
_LEAST_ROWS = 1024  # or the square that a block is added to costs more than the block


def blocks(rows: int, width: int, least: int = _LEAST_ROWS) -> Iterator[slice]:
    step = max(_BLOCK // max(width, 1), least, 1)
    return (slice(first, first + step) for first in range(0, rows, step))


class Design(NamedTuple):
    table: Any  # the caller's array in place, or a CSR array of our own
    fit_intercept: bool

    @property
    def unknowns(self) -> int:
        return self.table.shape[1] + self.fit_intercept

    @property
    def is_sparse(self) -> bool:
        return scipy.sparse.issparse(self.table)

    def dense(self, rows: Any) -> Array:
        """A new float64 array."""
        part = self.table[rows].toarray() if self.is_sparse else self.table[rows]
        out = np.ones((len(part), self.unknowns))
        out[:, : part.shape[1]] = part
        return out

    def times(self, rows: slice, x: Array) -> Array:
        product = self.table[rows] @ x[: self.table.shape[1]]
        return product + x[-1] if self.fit_intercept else product

    def predictions(self, x: Array) -> Array:
        """In blocks, as NumPy makes a float64 copy of a float32 matrix."""
        if self.table.dtype == np.float64:
            return self.times(slice(None), x)
        return np.concatenate([self.times(rows, x) for rows in blocks(*self.table.shape)])


def design_of(matrix: Matrix, fit_intercept: bool) -> Design:
    if not isinstance(matrix, Sparse):
        return Design(as_container(matrix), fit_intercept)
    # Copies, because SciPy sorts and sums its operands in place.
    parts = matrix.values.astype(float), matrix.indices.astype(int), matrix.indptr.astype(int)
    table = scipy.sparse.csr_array(parts, shape=(matrix.rows, matrix.columns))
    table.sum_duplicates()
    return Design(table, fit_intercept)


def penalty_root(l2: Array, tikhonov: Array, unknowns: int) -> Any:
    """A CSR array D with a column for each unknown. The quadratic penalties' Hessian P is D'D."""
    held, (rows, columns, values) = np.flatnonzero(l2), tikhonov.reshape(-1, ENTRY_FIELDS).T
    rows = np.append(np.arange(held.size), held.size + np.unique(rows, return_inverse=True)[1])
    parts = np.append(np.sqrt(l2[held]), values), (rows, np.append(held, columns).astype(int))
    return scipy.sparse.csr_array(parts, shape=(rows.max(initial=-1) + 1, unknowns))
