"""What every matrix format can do with the block of `count` rows from `start`.

Vectors over the columns have the intercept's entry after the last column, and zeros up to a
multiple of the SIMD width. Vectors over a block are padded likewise. Two-dimensional arguments
have a row for each output, except that with several outputs a sparse matrix takes and gives
its column vectors interleaved: transposed, with the outputs padded.
"""

from __future__ import annotations

from typing import Any

from adaagm_fast._compile.jit import ByFormat
from adaagm_fast._kernels import dense, sparse
from adaagm_fast._kernels.dense import ColumnMajor, RowMajor
from adaagm_fast._kernels.sparse import Sparse

Matrix = RowMajor | ColumnMajor | Sparse


def _family(row_major: Any, column_major: Any, compressed: Any) -> ByFormat:
    return ByFormat({RowMajor: row_major, ColumnMajor: column_major, Sparse: compressed})


# (matrix, start, count, x, z): z = block @ x + intercept
predict = _family(dense.predict_row_major, dense.predict_column_major, sparse.predict)

# (matrix, start, count, u, out): out += block.T @ u, leaving the intercept's entry alone
accumulate = _family(dense.accumulate_row_major, dense.accumulate_column_major, sparse.accumulate)

# (matrix, start, count, (u, out, x, z)): `accumulate` this block and `predict` the next, which
# is as long. For row-major matrices only.
relay = _family(dense.relay_row_major, None, None)

# `predict` and `accumulate` for several outputs.
predict_many = _family(
    dense.predict_many_row_major, dense.predict_many_column_major, sparse.predict_many
)
accumulate_many = _family(
    dense.accumulate_many_row_major, dense.accumulate_many_column_major, sparse.accumulate_many
)

# `predict` with the entries squared
row_squares = _family(
    dense.row_squares_row_major, dense.row_squares_column_major, sparse.row_squares
)

# (matrix, start, count, u, sums, squares): `accumulate` into sums, and with the entries squared
# into squares. Squares that are known to equal the sums are left alone: see `holds_only_ones`.
add_moments = _family(
    dense.add_moments_row_major, dense.add_moments_column_major, sparse.add_moments
)

# (matrix, row, first, factor, out): out = factor * matrix[row, first:], cut or padded to fit
copy_row = _family(dense.copy_row_row_major, dense.copy_row_column_major, sparse.copy_row)
# (matrix, rows, factors, out): out[i, :columns] = factors[i] * matrix[rows[i]]
gather = _family(dense.gather_row_major, dense.gather_column_major, sparse.gather)
