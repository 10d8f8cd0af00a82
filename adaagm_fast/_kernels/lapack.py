"""SciPy's BLAS and LAPACK, from compiled code and on one thread.

Arrays here are C-ordered, so Fortran sees their transposes. A triangular factor is the lower
triangle of a square array.
"""

from __future__ import annotations

import math

from adaagm_fast._compile.allocation import empty, integer_zeros
from adaagm_fast._compile.jit import allocating_kernel, glue, kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.serial_blas import routine
from adaagm_fast._compile.simd import WIDTH, Array, at, load, put, splat, store, total

_UPPER, _PLAIN, _TRANSPOSED, _LEFT = map(ord, "UNTL")
SMALL = 48  # up to this size plain loops are over before LAPACK has begun
_FEW_VECTORS = 4  # BLAS packs the matrix first, which pays only for more


_dsyrk, _dtrsv, _dtrsm, _dsymm = map(routine, ("dsyrk", "dtrsv", "dtrsm", "dsymm"))
_dpotrf, _dpstrf = map(routine, ("dpotrf", "dpstrf"))


@kernel
def add_column_products(factor: float, rows: Array, count: int, out: Array) -> None:
    """Lower triangle of out += factor * B.T @ B, where B = rows[:count, :len(out)]."""
    size = len(out)
    _dsyrk((_UPPER, _PLAIN, size, count, factor, rows, rows.shape[1], 1.0, out, size))


@inlined
def _dot(a: Array, i: int, b: Array, j: int, count: int) -> float:
    """Of `count` entries from a[i] and b[j]. Short ones go singly, as they were just written."""
    result, whole = 0.0, count & -WIDTH
    if whole:
        products = splat(0.0)
        for k in range(0, whole, WIDTH):
            products += load(a, i + k) * load(b, j + k)
        result = total(products)
    k = whole
    while k < count:
        result, k = result + at(a, i + k) * at(b, j + k), k + 1
    return result


@inlined
def _add_scaled(factor: float, a: Array, i: int, out: Array, count: int) -> None:
    whole = count & -WIDTH
    for k in range(0, whole, WIDTH):
        store(out, k, load(out, k) + factor * load(a, i + k))
    k = whole
    while k < count:
        put(out, k, at(out, k) + factor * at(a, i + k))
        k += 1


@allocating_kernel
def _cholesky_by_lapack(matrix: Array) -> bool:
    info = integer_zeros(1)
    _dpotrf((_UPPER, len(matrix), matrix, len(matrix), info))
    return info[0] == 0


@kernel
def cholesky(matrix: Array) -> bool:
    """Factor the lower triangle in place. False if it is not positive definite."""
    size = len(matrix)
    if size > SMALL:
        return _cholesky_by_lapack(matrix)
    for j in range(size):
        pivot = at(matrix, j * size + j) - _dot(matrix, j * size, matrix, j * size, j)
        if not pivot > 0.0:
            return False
        root = math.sqrt(pivot)
        put(matrix, j * size + j, root)
        inverse = root * (1.0 / pivot)  # the division need not wait for the root
        for i in range(j + 1, size):
            left = at(matrix, i * size + j) - _dot(matrix, i * size, matrix, j * size, j)
            put(matrix, i * size + j, left * inverse)
    return True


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
    if size > SMALL:
        _dtrsv((_UPPER, _TRANSPOSED, _PLAIN, size, factor, size, vector, 1))
    for i in range(size if size <= SMALL else 0):
        left = at(vector, i) - _dot(factor, i * size, vector, 0, i)
        put(vector, i, left * (1.0 / at(factor, i * size + i)))


@kernel
def solve_upper(factor: Array, vector: Array) -> None:
    """vector = inverse(factor.T) @ vector."""
    size = len(factor)
    if size > SMALL:
        _dtrsv((_UPPER, _PLAIN, _PLAIN, size, factor, size, vector, 1))
    for i in range(size - 1 if size <= SMALL else -1, -1, -1):
        solved = at(vector, i) * (1.0 / at(factor, i * size + i))
        put(vector, i, solved)
        _add_scaled(-solved, factor, i * size, vector, i)


@inlined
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


@glue
def _add_by_blas(lower: Array, vectors: Array, out: Array) -> None:
    size, (count, stride) = len(lower), vectors.shape
    _dsymm((_LEFT, _UPPER, size, count, 1.0, lower, size, vectors, stride, 1.0, out, stride))


@inlined
def add_symmetric_products(lower: Array, vectors: Array, out: Array) -> None:
    """Add to each row of `out` that of `vectors` times the matrix with this lower triangle."""
    if len(vectors) > _FEW_VECTORS:
        _add_by_blas(lower, vectors, out)
        return
    size = len(lower)
    for k in range(len(vectors)):
        vector, own = vectors[k], out[k]
        for i in range(size):
            _add_scaled(at(vector, i), lower, i * size, own, i)
            put(own, i, at(own, i) + _dot(lower, i * size, vector, 0, i + 1))
