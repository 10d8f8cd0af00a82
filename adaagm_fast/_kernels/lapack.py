"""SciPy's BLAS and LAPACK, from compiled code and on one thread.

Arrays here are C-ordered, so Fortran sees their transposes. A triangular factor is the lower
triangle of a square array.
"""

from __future__ import annotations

from adaagm_fast._compile.allocation import empty, integer_zeros
from adaagm_fast._compile.jit import allocating_kernel, kernel
from adaagm_fast._compile.simd import Array
from adaagm_fast._kernels.serial_blas import routine

_UPPER, _PLAIN, _TRANSPOSED, _OVERWRITE = (ord(letter) for letter in "UNTO")
_PANEL = 16  # columns that LAPACK's blocked QR takes at a time

_dgemm, _dsyrk, _dtrsv = map(routine, ("dgemm", "dsyrk", "dtrsv"))
_dpotrf, _dpstrf, _dtpqrt, _dgesvd = map(routine, ("dpotrf", "dpstrf", "dtpqrt", "dgesvd"))


@kernel
def add_column_products(factor: float, rows: Array, count: int, out: Array) -> None:
    """Lower triangle of out += factor * B.T @ B, where B = rows[:count, :len(out)]."""
    size = len(out)
    _dsyrk((_UPPER, _PLAIN, size, count, factor, rows, rows.shape[1], 1.0, out, size))


@kernel
def add_row_products(rows: Array, out: Array) -> None:
    """Lower triangle of out += rows @ rows.T."""
    size, length = rows.shape
    _dsyrk((_UPPER, _TRANSPOSED, size, length, 1.0, rows, length, 1.0, out, size))


@allocating_kernel
def cholesky(matrix: Array) -> bool:
    """Factor the lower triangle in place. False if it is not positive definite."""
    info = integer_zeros(1)
    _dpotrf((_UPPER, len(matrix), matrix, len(matrix), info))
    return info[0] == 0


@allocating_kernel
def pivoted_rank(matrix: Array, least: float, order: Array) -> int:
    """Factor the lower triangle in place, largest pivot first, until none is above `least`.

    Returns how many were taken, and puts the columns' new order in `order`.
    """
    size = len(matrix)
    if size == 0:
        return 0
    pivots, rank, info = integer_zeros(size), integer_zeros(1), integer_zeros(1)
    _dpstrf((_UPPER, size, matrix, size, pivots, rank, least, empty(2 * size), info))
    is_narrow = pivots[0] >> 32 != 0  # LAPACK's integers have 32 bits, so two share a word
    for k in range(size):
        order[k] = (pivots[k // 2] >> 32 * (k % 2) & 0xFFFFFFFF if is_narrow else pivots[k]) - 1
    # LAPACK takes any positive first pivot.
    return rank[0] if matrix[0, 0] * matrix[0, 0] > least else 0


@kernel
def solve_lower(factor: Array, vector: Array) -> None:
    """vector = inverse(factor) @ vector."""
    size = len(factor)
    if size:
        _dtrsv((_UPPER, _TRANSPOSED, _PLAIN, size, factor, size, vector, 1))


@kernel
def solve_upper(factor: Array, vector: Array) -> None:
    """vector = inverse(factor.T) @ vector."""
    size = len(factor)
    if size:
        _dtrsv((_UPPER, _PLAIN, _PLAIN, size, factor, size, vector, 1))


@kernel
def cholesky_solve(factor: Array, vector: Array) -> None:
    """vector = inverse(factor @ factor.T) @ vector."""
    solve_lower(factor, vector)
    solve_upper(factor, vector)


@kernel
def multiply(left: Array, right: Array, out: Array, factor: float) -> None:
    """out += factor * left @ right.T. The rows of `out` may be longer than the product's."""
    rows, columns, length = len(left), len(right), left.shape[1]
    if rows and columns and length:
        operands = right, right.shape[1], left, length
        sizes = columns, rows, length
        _dgemm((_TRANSPOSED, _PLAIN, *sizes, float(factor), *operands, 1.0, out, out.shape[1]))


@allocating_kernel
def absorb_columns(factor: Array, columns: Array, count: int) -> None:
    """Update by QR so that factor @ factor.T grows by B @ B.T, where B = columns[:, :count].

    `columns` is overwritten.
    """
    size = len(factor)
    panel = _PANEL if size > _PANEL else size
    work, info = empty((2, panel * size)), integer_zeros(1)
    stride = columns.shape[1]
    _dtpqrt((count, size, 0, panel, factor, size, columns, stride, work[0], panel, work[1], info))


@allocating_kernel
def singular_vectors(matrix: Array, values: Array) -> bool:
    """Replace a square matrix by its left singular vectors, as columns. False if that fails."""
    size = len(matrix)
    work, info = empty(8 * _PANEL * size), integer_zeros(1)
    unused = work, 1, work, 1  # the two arrays of vectors that are not asked for
    _dgesvd((_PLAIN, _OVERWRITE, size, size, matrix, size, values, *unused, work, work.size, info))
    return info[0] == 0
