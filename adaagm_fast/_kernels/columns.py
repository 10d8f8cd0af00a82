"""What the pattern of a sparse matrix says about its columns. Dense matrices have no pattern."""

from __future__ import annotations

from adaagm_fast._compile.allocation import integer_zeros
from adaagm_fast._compile.jit import ByFormat, allocating_kernel, kernel, sweep
from adaagm_fast._compile.simd import Array, at, put
from adaagm_fast._kernels.blocks import Data
from adaagm_fast._kernels.dense import ColumnMajor, RowMajor
from adaagm_fast._kernels.gram import ELIMINATED
from adaagm_fast._kernels.matrix import Matrix
from adaagm_fast._kernels.remote import COUNTS, ask_remote
from adaagm_fast._kernels.sparse import SHIFTED, Sparse


@allocating_kernel
def _count_rows(matrix: Sparse, weight: Array) -> Array:
    """For each column, then for the intercept, the rows of positive weight that store it."""
    counts = integer_zeros(matrix.columns + 1)
    for row in range(matrix.rows):
        if weight.size == 0 or weight[row] > 0.0:
            counts[matrix.columns] += 1
            for position in range(at(matrix.indptr, row), at(matrix.indptr, row + 1)):
                column = at(matrix.indices, position)
                put(counts, column, at(counts, column) + 1)
    return counts


@kernel
def _part_eliminated_columns(matrix: Sparse, counts: Array, index_map: Array) -> None:
    """Where two eliminated columns meet in a row, the rarer joins the Schur block."""
    for row in range(matrix.rows):
        kept = ELIMINATED
        for position in range(at(matrix.indptr, row), at(matrix.indptr, row + 1)):
            column = at(matrix.indices, position)
            if at(index_map, column) == ELIMINATED:
                if kept == ELIMINATED:
                    kept = column
                elif at(counts, column) > at(counts, kept):
                    put(index_map, kept, 0)
                    kept = column
                else:
                    put(index_map, column, 0)


@allocating_kernel
def _split_sparse(matrix: Sparse, weight: Array, index_map: Array) -> int:
    counts = _count_rows(matrix, weight)
    rarest_in = integer_zeros(matrix.columns + 1)
    for row in range(matrix.rows):
        rarest, least = matrix.columns, matrix.rows + 1
        for position in range(at(matrix.indptr, row), at(matrix.indptr, row + 1)):
            column = at(matrix.indices, position)
            if at(counts, column) < least:
                rarest, least = column, at(counts, column)
        put(rarest_in, rarest, at(rarest_in, rarest) + 1)
    for column in range(matrix.columns):
        index_map[column] = ELIMINATED if 2 * rarest_in[column] >= counts[column] else 0
    _part_eliminated_columns(matrix, counts, index_map)
    schur = 0
    for column in range(matrix.columns):
        if index_map[column] != ELIMINATED:
            index_map[column] = schur
            schur += 1
    index_map[matrix.columns] = schur
    return schur + 1


@kernel
def _split_dense(matrix: Matrix, weight: Array, index_map: Array) -> int:
    for column in range(matrix.columns + 1):
        index_map[column] = column
    return matrix.columns + 1


@allocating_kernel
def _shift_sparse(matrix: Sparse, weight: Array) -> Sparse:
    counts, row = _count_rows(matrix, weight), 0
    while weight.size and weight[row] == 0.0:
        row += 1
    for position in range(at(matrix.indptr, row), at(matrix.indptr, row + 1)):
        column = at(matrix.indices, position)
        if counts[column] == counts[matrix.columns]:
            matrix.shift[column] = at(matrix.values, position)
    m = matrix
    return Sparse(m.values, m.indices, m.indptr, m.rows, m.columns, m.shift, SHIFTED)


@allocating_kernel
def _shift_dense(matrix: Matrix, weight: Array) -> Matrix:
    return matrix


# (matrix, weight, index_map) -> the number of Schur columns. No row holds two eliminated ones.
# They are sought among those that are mostly their rows' rarest: the largest factor's levels.
split_columns = ByFormat({RowMajor: _split_dense, ColumnMajor: _split_dense, Sparse: _split_sparse})

# (matrix, weight) -> the matrix with each fully stored column shifted by its first entry
shift_full_columns = ByFormat(
    {RowMajor: _shift_dense, ColumnMajor: _shift_dense, Sparse: _shift_sparse}
)


@allocating_kernel
def _add_sparse_counts(matrix: Sparse, weight: Array, out: Array) -> None:
    counts = _count_rows(matrix, weight)
    for column in range(matrix.columns):
        out[column] += counts[column]


@allocating_kernel
def _add_dense_counts(matrix: Matrix, weight: Array, out: Array) -> None:
    for column in range(matrix.columns):
        out[column] += matrix.rows


_add_counts = ByFormat(
    {RowMajor: _add_dense_counts, ColumnMajor: _add_dense_counts, Sparse: _add_sparse_counts}
)


@sweep
def count_entries(data: Data, outputs: tuple[Array]) -> None:
    """Add up the rows that store each column."""
    if data.remote:
        return ask_remote(data, COUNTS, (), outputs)
    _add_counts(data.matrix, data.rows.weight, outputs[0])
