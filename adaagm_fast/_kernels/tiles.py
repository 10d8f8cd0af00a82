"""Large symmetric products and Cholesky factors, in strips of rows.

One call of LAPACK can be neither interrupted nor shared with the package's threads. Strips can be
both. As in lapack.py, Fortran sees the transposes.
"""

from __future__ import annotations

from typing import NamedTuple

from adaagm_fast._compile.allocation import integer_zeros
from adaagm_fast._compile.clock import Clock, is_late
from adaagm_fast._compile.jit import allocating_kernel, glue, kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.serial_blas import routine
from adaagm_fast._compile.simd import Array, as_rows, padded
from adaagm_fast._compile.threads import SERIAL, for_each_chunk, pool_size
from adaagm_fast._compile.vectors import larger, smaller
from adaagm_fast._kernels.lapack import cholesky

_UPPER, _PLAIN, _TRANSPOSED, _LEFT = map(ord, "UNTL")
_dgemm, _dsyrk, _dtrsm, _dpotrf = map(routine, ("dgemm", "dsyrk", "dtrsm", "dpotrf"))

_PANEL, _STRIP = 256, 512  # columns and rows: enough for BLAS to reach its full speed
_SLICE = 2**32  # products between two looks at the clock, or about a fifth of a second
_WHOLE, _LEAST_SHARED = 4096, 512  # sizes: LAPACK takes under a second; threads begin to pay


class _Panel(NamedTuple):
    """`depth` columns of `source` from `column` on, and the square `out` that they update."""

    source: Array
    column: int
    depth: int
    out: Array
    origin: int  # the first row and column of `out` that is updated
    factor: float


@inlined
def _from(matrix: Array, row: int, column: int) -> Array:
    return as_rows(matrix, 1)[0][row * matrix.shape[1] + column :]


@inlined
def _strip_height(rows: int, threads: int) -> int:
    """Several for each thread, because the lower ones are longer."""
    return smaller(padded(rows // (4 * threads) + 1), _STRIP) if threads > 1 else rows


@kernel
def _solve_strips(thread: int, threads: int, p: _Panel, first: int, last: int) -> None:
    """Divide by the factor of the panel's diagonal block."""
    size, share = len(p.out), (last - first) // threads + 1
    start = first + thread * share
    rows = smaller(share, last - start)
    if rows > 0:
        operands = _from(p.out, p.column, p.column), size, _from(p.out, start, p.column), size
        _dtrsm((_LEFT, _UPPER, _TRANSPOSED, _PLAIN, p.depth, rows, 1.0, *operands))


@kernel
def _update_strips(thread: int, threads: int, p: _Panel, first: int, last: int) -> None:
    size, stride, height = len(p.out), p.source.shape[1], _strip_height(last - first, threads)
    for number in range((last - first + height - 1) // height):
        turn = number % (2 * threads)  # there and back, so that the threads' shares are even
        if thread in (turn, 2 * threads - 1 - turn):
            start = first + number * height
            rows, own = smaller(height, last - start), _from(p.source, start, p.column)
            if start > p.origin:
                sizes = (start - p.origin, rows, p.depth)
                above = _from(p.source, p.origin, p.column)
                beside = 1.0, _from(p.out, start, p.origin), size
                _dgemm((_TRANSPOSED, _PLAIN, *sizes, p.factor, above, stride, own, stride, *beside))
            diagonal = 1.0, _from(p.out, start, start), size
            _dsyrk((_UPPER, _TRANSPOSED, rows, p.depth, p.factor, own, stride, *diagonal))


@kernel
def _update(launcher: int, panel: _Panel, solves: bool, first: int, last: int) -> None:
    threads = pool_size() if launcher != SERIAL else 1
    if solves:
        for_each_chunk(launcher, threads, _solve_strips, (threads, panel, first, last))
    for_each_chunk(launcher, threads, _update_strips, (threads, panel, first, last))


@glue
def _update_in_slices(launcher: int, panel: _Panel, solves: bool, clock: Clock) -> None:
    size = len(panel.out)
    height = larger(_SLICE // (panel.depth * size), _STRIP)
    for first in range(panel.origin, size, height):
        is_late(clock)  # for Ctrl-C alone, as the caller needs the whole update
        _update(launcher, panel, solves, first, smaller(first + height, size))


@glue
def add_row_products(launcher: int, rows: Array, out: Array, clock: Clock) -> None:
    """Lower triangle of out += B @ B.T, where B = rows[:len(out)]."""
    _update_in_slices(launcher, _Panel(rows, 0, rows.shape[1], out, 0, 1.0), False, clock)


@allocating_kernel
def _factor_diagonal(matrix: Array, first: int, size: int) -> bool:
    info = integer_zeros(1)
    _dpotrf((_UPPER, size, _from(matrix, first, first), len(matrix), info))
    return info[0] == 0


@glue
def _factorise_in_panels(launcher: int, matrix: Array, clock: Clock) -> bool:
    size = len(matrix)
    for first in range(0, size, _PANEL):
        depth = smaller(_PANEL, size - first)
        if is_late(clock) or not _factor_diagonal(matrix, first, depth):
            return False
        panel = _Panel(matrix, first, depth, matrix, first + depth, -1.0)
        _update_in_slices(launcher, panel, True, clock)
    return True


@inlined
def factorise(launcher: int, matrix: Array, clock: Clock) -> bool:
    """Factor the lower triangle in place. False if it is not positive definite, or time is up."""
    if len(matrix) <= (_WHOLE if launcher == SERIAL else _LEAST_SHARED):
        return cholesky(matrix)
    return _factorise_in_panels(launcher, matrix, clock)
