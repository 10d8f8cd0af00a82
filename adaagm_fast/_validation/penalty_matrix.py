"""A penalty matrix, dense or sparse, as the list of entries that `_penalties/tikhonov.py` reads."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import scipy.sparse

from adaagm_fast._compile.allocation import empty, integer_zeros
from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.regions import Region
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.structs import Vector
from adaagm_fast._penalties.tikhonov import ENTRY_FIELDS
from adaagm_fast._validation.arrays import as_array, as_floats, read_only
from adaagm_fast._validation.csr import Csr, size_of
from adaagm_fast._validation.limits import MAX_COLUMNS
from adaagm_fast._validation.sparse import checked_csr


def list_entries(name: str, matrix: Any) -> tuple[Array, tuple[int, ...]]:
    """Those that are not 0, and the shape."""
    if isinstance(matrix, Csr) or scipy.sparse.issparse(matrix):
        try:
            values, columns, indptr, shape = checked_csr(matrix, getattr(matrix, "format", "csr"))
        except ValueError as error:
            raise ValueError(re.sub(r"\bA\b", name, str(error))) from None
        rows = np.repeat(np.arange(shape[0]), np.diff(indptr))
        table = np.column_stack([rows, columns[: len(rows)], values[: len(rows)]])
    else:
        array = as_floats(name, as_array(name, matrix))
        if array.ndim != 2:
            raise ValueError(f"{name} must be 2-D, but has shape {array.shape}")
        places, shape = np.nonzero(array), array.shape
        table = np.column_stack([*places, array[places]])
    return read_only(table[table[:, 2] != 0.0].astype(float, copy=False)), shape


def as_csr_again(entries: Array, rows: int, columns: int) -> Csr:
    row, column, values = entries.reshape(-1, ENTRY_FIELDS).T
    indptr = np.searchsorted(row, np.arange(max(rows, 1) + 1))
    return Csr(values.copy(), column.astype(np.int64), indptr, (max(rows, 1), columns))


@inlined
def _append(entries: Array, count: int, row: int, column: int, value: float) -> int:
    entries[count], entries[count + 1], entries[count + 2] = row, column, value
    return count + ENTRY_FIELDS


@kernel
def dense_entries(matrix: Array, memory: Region) -> Vector:
    count = 0
    for value in matrix.flat:
        count += value != 0
    entries, count = empty(ENTRY_FIELDS * count, memory), 0
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            if matrix[i, j] != 0:
                count = _append(entries, count, i, j, np.float64(matrix[i, j]))
    return entries


@kernel
def is_sound_csr(matrix: Csr) -> bool:
    indices, indptr = matrix.indices, matrix.indptr
    rows, columns = size_of(matrix)
    is_sound = rows > 0 and 0 < columns <= MAX_COLUMNS and indptr.size == rows + 1
    is_sound = is_sound and indptr[0] == 0 and indptr[rows] <= indices.size == matrix.data.size
    for i in range(rows if is_sound else 0):
        is_sound &= indptr[i] <= indptr[i + 1]
    for position in range(np.int64(indptr[rows]) if is_sound else 0):
        is_sound &= 0 <= indices[position] < columns
    return is_sound


@kernel
def sparse_entries(matrix: Csr, memory: Region) -> Vector:
    """Of a sound one. Repeated entries are summed."""
    indptr, entries, count = matrix.indptr, empty(ENTRY_FIELDS * matrix.data.size, memory), 0
    ends = integer_zeros(size_of(matrix)[1], memory)  # of each column's newest entry
    for i in range(indptr.size - 1):
        first = count
        for position in range(np.int64(indptr[i]), np.int64(indptr[i + 1])):
            j, value = matrix.indices[position], np.float64(matrix.data[position])
            if ends[j] > first:
                entries[ends[j] - 1] += value
            else:
                ends[j] = count = _append(entries, count, i, j, value)
    return entries[:count]
