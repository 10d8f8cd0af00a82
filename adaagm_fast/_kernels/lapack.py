"""SciPy's BLAS and LAPACK, from compiled code and on one thread.

Arrays here are C-ordered, so Fortran sees their transposes. A triangular factor is the lower
triangle of a square array. BLAS is held to one thread during each call: `parallel=False` means
one core, and with `parallel=True` the chunks already occupy the others.
"""

from __future__ import annotations

import ctypes
import os
from typing import Any

from numba import types
from numba.extending import get_cython_function_address
from scipy.linalg import cython_blas

from adaagm_fast._compile.allocation import empty, integer_zeros
from adaagm_fast._compile.jit import allocating_kernel, kernel
from adaagm_fast._compile.native import (
    BLAS_LOCK,
    BLAS_THREADS,
    BLAS_USERS,
    add_to_word,
    c_function,
    fortran_routine,
    swap_word,
    words,
)
from adaagm_fast._compile.simd import Array

_UPPER, _PLAIN, _TRANSPOSED, _OVERWRITE = (ord(letter) for letter in "UNTO")
_PANEL = 16  # columns that LAPACK's blocked QR takes at a time


def _routine(library: str, name: str) -> Any:
    return fortran_routine(name, get_cython_function_address(f"scipy.linalg.{library}", name))


_dgemm, _dsyrk, _dtrsv = (_routine("cython_blas", name) for name in ("dgemm", "dsyrk", "dtrsv"))
_dpotrf, _dtpqrt, _dgesvd = (
    _routine("cython_lapack", name) for name in ("dpotrf", "dtpqrt", "dgesvd")
)


def _thread_controls() -> list[Any]:
    """The BLAS library's functions that get and set its thread count, if it has any."""
    library = ctypes.CDLL(cython_blas.__file__)
    for names in (
        ("scipy_openblas_get_num_threads", "scipy_openblas_set_num_threads"),
        ("openblas_get_num_threads", "openblas_set_num_threads"),
        ("MKL_Get_Max_Threads", "MKL_Set_Num_Threads"),
    ):
        if all(hasattr(library, name) for name in names):
            return [getattr(library, name) for name in names]
    # A harmless C function stands in for both, so that cached code runs with any BLAS.
    return [ctypes.pythonapi.Py_IsInitialized] * 2


_controls = [ctypes.cast(f, ctypes.c_void_p).value or 0 for f in _thread_controls()]
_get_threads = c_function("get_blas_threads", _controls[0], types.int32())
_set_threads = c_function("set_blas_threads", _controls[1], types.void(types.int32))


@kernel
def _count_user(change: int) -> None:
    """The first user in sets one thread; the last one out restores the count."""
    while swap_word(BLAS_LOCK, 1):
        pass
    users = add_to_word(BLAS_USERS, change)
    if users == 0:
        threads = _get_threads()
        swap_word(BLAS_THREADS, threads)
        if threads > 1:
            _set_threads(1)
    elif users + change == 0:
        threads = swap_word(BLAS_THREADS, 0)
        if threads > 1:
            _set_threads(threads)
    swap_word(BLAS_LOCK, 0)


def _forget_users() -> None:
    """The threads that were inside BLAS do not exist in a forked child."""
    words[[BLAS_LOCK, BLAS_USERS]] = 0


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_users)


@kernel
def add_column_products(factor: float, rows: Array, count: int, out: Array) -> None:
    """Lower triangle of out += factor * B.T @ B, where B = rows[:count, :len(out)]."""
    size = len(out)
    _count_user(1)
    _dsyrk((_UPPER, _PLAIN, size, count, factor, rows, rows.shape[1], 1.0, out, size))
    _count_user(-1)


@kernel
def add_row_products(rows: Array, out: Array) -> None:
    """Lower triangle of out += rows @ rows.T."""
    size, length = rows.shape
    _count_user(1)
    _dsyrk((_UPPER, _TRANSPOSED, size, length, 1.0, rows, length, 1.0, out, size))
    _count_user(-1)


@allocating_kernel
def cholesky(matrix: Array) -> bool:
    """Factor the lower triangle in place. False if it is not positive definite."""
    info = integer_zeros(1)
    _count_user(1)
    _dpotrf((_UPPER, len(matrix), matrix, len(matrix), info))
    _count_user(-1)
    return info[0] == 0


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
        _count_user(1)
        _dgemm((_TRANSPOSED, _PLAIN, *sizes, float(factor), *operands, 1.0, out, out.shape[1]))
        _count_user(-1)


@allocating_kernel
def absorb_columns(factor: Array, columns: Array, count: int) -> None:
    """Update by QR so that factor @ factor.T grows by B @ B.T, where B = columns[:, :count].

    `columns` is overwritten.
    """
    size = len(factor)
    panel = _PANEL if size > _PANEL else size
    work, info = empty((2, panel * size)), integer_zeros(1)
    stride = columns.shape[1]
    _count_user(1)
    _dtpqrt((count, size, 0, panel, factor, size, columns, stride, work[0], panel, work[1], info))
    _count_user(-1)


@allocating_kernel
def singular_vectors(matrix: Array, values: Array) -> bool:
    """Replace a square matrix by its left singular vectors, as columns. False if that fails."""
    size = len(matrix)
    work, info = empty(8 * _PANEL * size), integer_zeros(1)
    _count_user(1)
    unused = work, 1, work, 1  # the two arrays of vectors that are not asked for
    _dgesvd((_PLAIN, _OVERWRITE, size, size, matrix, size, values, *unused, work, work.size, info))
    _count_user(-1)
    return info[0] == 0
