"""What the pattern of a sparse matrix says about its columns. Dense matrices have no pattern."""

from __future__ import annotations

from adaagm_fast._compile.allocation import integer_zeros
from adaagm_fast._compile.jit import ByFormat, allocating_kernel, kernel, sweep
from adaagm_fast._compile.simd import Array, at, put
from adaagm_fast._kernels.blocks import Data
from adaagm_fast._kernels.dense import ColumnMajor, RowMajor
from adaagm_fast._kernels.gram import LIGHT
from adaagm_fast._kernels.matrix import Matrix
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
def _part_light_columns(matrix: Sparse, counts: Array, place: Array) -> None:
    """Where two light columns meet in a row, the rarer becomes heavy."""
    for row in range(matrix.rows):
        kept = LIGHT
        for position in range(at(matrix.indptr, row), at(matrix.indptr, row + 1)):
            column = at(matrix.indices, position)
            if at(place, column) == LIGHT:
                if kept == LIGHT:
                    kept = column
                elif at(counts, column) > at(counts, kept):
                    put(place, kept, 0)
                    kept = column
                else:
                    put(place, column, 0)


@allocating_kernel
def _split_sparse(matrix: Sparse, weight: Array, place: Array) -> int:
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
        place[column] = LIGHT if 2 * rarest_in[column] >= counts[column] else 0
    _part_light_columns(matrix, counts, place)
    heavy = 0
    for column in range(matrix.columns):
        if place[column] != LIGHT:
            place[column] = heavy
            heavy += 1
    place[matrix.columns] = heavy
    return heavy + 1


@kernel
def _split_dense(matrix: Matrix, weight: Array, place: Array) -> int:
    for column in range(matrix.columns + 1):
        place[column] = column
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


# (matrix, weight, place) -> the number of heavy columns. Light columns never meet in a row.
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


@sweep(allocates=True)
def count_entries(data: Data, outputs: tuple[Array]) -> None:
    """Add up the rows that store each column."""
    _add_counts(data.matrix, data.rows.weight, outputs[0])
