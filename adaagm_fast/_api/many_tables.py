"""The three ways in which `fit_many` is given its fits, and their rows a batch at a time."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from adaagm_fast._compile.simd import Array
from adaagm_fast._kernels.matrix import Matrix
from adaagm_fast._kernels.sparse import Sparse
from adaagm_fast._sources.dask.blocks import as_csr
from adaagm_fast._sources.dask.schedulers import is_dask_array
from adaagm_fast._sources.products import is_operator
from adaagm_fast._validation.arrays import as_array, as_floats, read_only
from adaagm_fast._validation.containers import is_frame, unwrap
from adaagm_fast._validation.csr import Csr
from adaagm_fast._validation.labels import encode
from adaagm_fast._validation.limits import check_size
from adaagm_fast._validation.matrices import as_container, as_matrix, check_entries
from adaagm_fast._validation.rules import as_numbers, as_weights

_IN_MEMORY = "A must be an array or a sparse matrix in memory, not an operator or a Dask array"


class Tables:
    """Only the shapes are checked here, and what all the fits share. Nothing large is copied."""

    def __init__(self, A: Any, y: Any, groups: Any, is_labelled: bool) -> None:
        if is_dask_array(A) or is_operator(A := unwrap(A)):
            raise ValueError(_IN_MEMORY)
        self.y = as_array("y", y)
        self.labels: Any = None
        if is_labelled and self.y.dtype.kind not in "biuf":
            self.y = encode(self.y)[1].reshape(self.y.shape)
        if not (scipy.sparse.issparse(A) or isinstance(A, Csr) or is_frame(A)):
            A = as_array("A", A)
        self.is_stack = isinstance(A, np.ndarray) and A.ndim == 3
        self.is_shared = not self.is_stack and groups is None
        if self.is_stack:
            self._open_stack(A, groups)
            return
        self.matrix = as_matrix(A)
        self.rows, self.columns = self.matrix.rows, self.matrix.columns
        if groups is not None:
            self._open_groups(as_array("groups", groups))
            return
        check_entries(self.matrix)
        self._check_y(
            (*self.y.shape[:1], self.rows), "(fits, rows of A), or (rows of A,) with groups"
        )
        self.count = len(self.y)

    def _check_y(self, shape: tuple[int, ...], words: str) -> None:
        if self.y.shape != shape:
            raise ValueError(
                f"y has shape {self.y.shape}, but must have shape {words}: {shape[-2:]}"
            )

    def _open_stack(self, A: Array, groups: Any) -> None:
        if groups is not None:
            raise ValueError("groups needs a 2-D A, but A is a stack of tables")
        self._stack, (self.count, self.rows, self.columns) = A, A.shape
        check_size(self.rows, self.columns)
        self._check_y(A.shape[:2], "(tables, rows)")

    def _open_groups(self, groups: Array) -> None:
        self._check_y((self.rows,), "(rows of A,)")
        if groups.shape != self.y.shape:
            raise ValueError(f"groups has shape {groups.shape}, but must have y's, {self.y.shape}")
        self.labels, codes = encode(groups, "groups")
        self.count, self._order = len(self.labels), np.argsort(codes, kind="stable")
        self._starts = np.append(0, np.bincount(codes).cumsum())
        is_sparse = isinstance(self.matrix, Sparse)
        self._table = as_csr(self.matrix) if is_sparse else as_container(self.matrix)

    def by_row(self, name: str, value: Any) -> Array | None:
        """An offset or weights. What all the fits share is checked, and raises."""
        if value is None:
            return None
        array = as_array(name, value)
        if array.shape == self.y.shape:
            return array
        if array.shape not in ((), (self.rows,)):
            shapes = f"{self.y.shape}, like y, or ({self.rows},)"
            raise ValueError(f"{name} has shape {array.shape}, but must have shape {shapes}")
        checked = (
            as_weights(array, self.rows) if name == "sample_weight" else as_numbers(name, array)
        )
        return np.broadcast_to(checked, self.rows)

    def starts(self, first: int, last: int) -> Array:
        if self.labels is None:
            return np.arange(last - first + 1) * self.rows
        return self._starts[first : last + 1] - self._starts[first]

    def fits_within(self, first: int, rows: int) -> int:
        """How many from `first` on have about so many rows in all."""
        if self.labels is None:
            return rows // self.rows
        return int(np.searchsorted(self._starts, self._starts[first] + rows)) - first

    def _rows(self, first: int, last: int) -> Array:
        return self._order[self._starts[first] : self._starts[last]]

    def part(self, name: str, array: Array | None, first: int, last: int) -> Array:
        """Flat float64, for these fits."""
        if array is None:
            return read_only(np.empty(0))
        if self.labels is not None:
            array = array[self._rows(first, last)]
        elif array.ndim == 2:
            array = array[first:last]
        return read_only(as_floats(name, array).astype(float, copy=False))

    def matrix_for(self, first: int, last: int) -> Matrix:
        """Row-major or sparse, unless it is shared."""
        if self.is_shared:
            return self.matrix
        if self.is_stack:
            return as_matrix(
                np.ascontiguousarray(self._stack[first:last]).reshape(-1, self.columns)
            )
        table = self._table[self._rows(first, last)]
        return as_matrix(table if scipy.sparse.issparse(table) else np.ascontiguousarray(table))
