"""SciPy's BLAS and LAPACK, from compiled code and on one thread.

Arrays here are C-ordered, so Fortran sees their transposes. A triangular factor is the lower
triangle of a square array.
"""

from __future__ import annotations

from adaagm_fast._compile.allocation import empty, integer_zeros
from adaagm_fast._compile.jit import allocating_kernel, kernel
from adaagm_fast._compile.simd import Array
from adaagm_fast._kernels.serial_blas import routine

_UPPER, _PLAIN, _TRANSPOSED, _LEFT, _RIGHT = map(ord, "UNTLR")


_dsyrk, _dtrsv, _dtrsm, _dtrmm = map(routine, ("dsyrk", "dtrsv", "dtrsm", "dtrmm"))
_dpotrf, _dpstrf = map(routine, ("dpotrf", "dpstrf"))


@kernel
def add_column_products(factor: float, rows: Array, count: int, out: Array) -> None:
    """Lower triangle of out += factor * B.T @ B, where B = rows[:count, :len(out)]."""
    size = len(out)
    _dsyrk((_UPPER, _PLAIN, size, count, factor, rows, rows.shape[1], 1.0, out, size))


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
def cholesky_solve_rows(factor: Array, vectors: Array) -> None:
    """`cholesky_solve` for each row."""
    size, (count, stride) = len(factor), vectors.shape
    if count == 1:
        cholesky_solve(factor, vectors[0])
        return
    _dtrsm((_LEFT, _UPPER, _TRANSPOSED, _PLAIN, size, count, 1.0, factor, size, vectors, stride))
    _dtrsm((_LEFT, _UPPER, _PLAIN, _PLAIN, size, count, 1.0, factor, size, vectors, stride))


@kernel
def cholesky_solve_columns(factor: Array, vectors: Array) -> None:
    """`cholesky_solve` for each column of a flat table with as many rows as the factor."""
    size, count = len(factor), vectors.size // len(factor)
    for form in _PLAIN, _TRANSPOSED:
        _dtrsm((_RIGHT, _UPPER, form, _PLAIN, count, size, 1.0, factor, size, vectors, count))


@kernel
def cholesky_multiply_columns(factor: Array, vectors: Array) -> None:
    """The inverse of `cholesky_solve_columns`."""
    size, count = len(factor), vectors.size // len(factor)
    for form in _TRANSPOSED, _PLAIN:
        _dtrmm((_RIGHT, _UPPER, form, _PLAIN, count, size, 1.0, factor, size, vectors, count))
