"""A coupled penalty's part of a factor: its Hessian off the diagonal, at a strength of 1.

It is kept beside the Gram matrix, in the same layout, so that a new strength needs no new sums.
"""

from __future__ import annotations

from adaagm_fast._compile.allocation import empty, short_zeros, zeros
from adaagm_fast._compile.jit import ByFormat, glue, kernel
from adaagm_fast._compile.regions import Region
from adaagm_fast._compile.simd import Array, at, put
from adaagm_fast._compile.structs import Table, Vector
from adaagm_fast._compile.views import span
from adaagm_fast._kernels.any_matrix import AnyMatrix, erase, row_start
from adaagm_fast._kernels.column_graph import Lists
from adaagm_fast._kernels.gram import ELIMINATED
from adaagm_fast._kernels.sparse import ONES, Sparse
from adaagm_fast._penalties.tikhonov import ENTRY_FIELDS, column_at, row_end, value_at


@glue
def dense_couplings(entries: Array, index_map: Array, memory: Region) -> Table:
    """Of the Schur block, on both sides of the diagonal."""
    schur, first = index_map[index_map.size - 1] + 1, 0
    out = zeros((schur, schur), memory)
    while first < entries.size:
        end = row_end(entries, first)
        _add_pairs(entries[first:end], index_map, out)
        first = end
    return out


@kernel
def _add_pairs(row: Array, index_map: Array, out: Array) -> None:
    for a in range(0, row.size, ENTRY_FIELDS):
        i = at(index_map, column_at(row, a))
        for b in range(0, row.size if i >= 0 else 0, ENTRY_FIELDS):
            j = at(index_map, column_at(row, b))
            if j >= 0 and j != i:
                out[i, j] += value_at(row, a) * value_at(row, b)


@kernel
def sparse_couplings(entries: Array, later: Lists, scratch: Region, memory: Region) -> Table:
    """In the places of a pattern's `later` lists, each of which starts with the diagonal."""
    out, row, first = zeros((1, later.items.size), memory), zeros(later.start.size, scratch), 0
    while first < entries.size:
        end = row_end(entries, first)
        for a in range(first, end, ENTRY_FIELDS):
            put(row, column_at(entries, a), value_at(entries, a))
        for a in range(first, end, ENTRY_FIELDS):
            column = column_at(entries, a)
            for k in range(at(later.start, column) + 1, at(later.start, column + 1)):
                put(out, k, at(out, k) + value_at(entries, a) * at(row, at(later.items, k)))
        for a in range(first, end, ENTRY_FIELDS):
            put(row, column_at(entries, a), 0.0)
        first = end
    return out


@kernel
def add_couplings(couplings: Array, strength: float, out: Array) -> None:
    """To a dense Schur block, or to each class's part of one."""
    size = len(couplings)
    for origin in range(0, len(out), size):
        for i in range(size):
            start = (origin + i) * out.shape[1] + origin
            for j in range(size):
                put(out, start + j, at(out, start + j) + strength * at(couplings, i * size + j))


@kernel
def with_couplings(products: Array, couplings: Array, strength: float, memory: Region) -> Vector:
    """A sparse Gram matrix's entries."""
    out = empty(products.size, memory)
    for k in range(out.size):
        put(out, k, at(products, k) + strength * at(couplings, k))
    return out


@glue
def keep_coupled_columns(entries: Array, index_map: Array) -> int:
    """In the Schur block, whose new size is returned: the eliminated one must stay diagonal."""
    for k in range(ENTRY_FIELDS, entries.size, ENTRY_FIELDS):
        if entries[k] == entries[k - ENTRY_FIELDS]:
            index_map[column_at(entries, k)] = index_map[column_at(entries, k - ENTRY_FIELDS)] = 0
    schur = 0
    for j in range(index_map.size):
        if index_map[j] != ELIMINATED:
            index_map[j], schur = schur, schur + 1
    return schur


@kernel
def _copy_pattern(matrix: Sparse, indices: Array, indptr: Array) -> None:
    for row in range(matrix.rows + 1):
        put(indptr, row, at(matrix.indptr, row))
    for position in range(at(matrix.indptr, matrix.rows)):
        put(indices, position, at(matrix.indices, position))


_pattern_into = ByFormat({Sparse: _copy_pattern})


@glue
def stacked_pattern(matrix: AnyMatrix, entries: Array, memory: Region) -> AnyMatrix:
    """Of a sparse matrix with the penalty's rows below it. Its values are all 1."""
    more, rows, stored = entries.size // ENTRY_FIELDS, matrix.rows, row_start(matrix, matrix.rows)
    indices, indptr = short_zeros(stored + more, memory), short_zeros(rows + more + 1, memory)
    _pattern_into(matrix, indices, indptr)
    for k in range(0, entries.size, ENTRY_FIELDS):
        rows += k == 0 or entries[k] != entries[k - ENTRY_FIELDS]
        indices[stored], stored = column_at(entries, k), stored + 1
        indptr[rows] = stored
    parts = span(matrix.shift, 0), span(indices, stored), span(indptr, rows + 1)
    return erase(Sparse(*parts, rows, matrix.columns, matrix.shift, ONES))
