"""A matrix with its rows' targets, cut into a chunk for each thread and blocks that fit cache."""

from __future__ import annotations

from typing import Any, NamedTuple

from adaagm_fast._compile.allocation import empty, integer_zeros, zeros
from adaagm_fast._compile.jit import allocating_kernel, by_format, portable
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import WIDTH, Array, at, padded
from adaagm_fast._compile.vectors import larger, smaller
from adaagm_fast._kernels.any_matrix import COLUMN_MAJOR, SPARSE, AnyMatrix, erase, row_start
from adaagm_fast._kernels.matrix import Matrix
from adaagm_fast._kernels.sparse import ONES, Sparse
from adaagm_fast._kernels.threads import SERIAL, pool_size
from adaagm_fast._losses.interface import SPARE_ROWS, Block, Rows

_BLOCK_ENTRIES = 2**14  # a block is read twice, and must stay in the second-level cache
_MOST_ROWS = 512  # the loss's scratch must stay in the first
_COLUMN_RUN = 256  # shorter runs down a column defeat the hardware's prefetcher
_ROW_WORK = 6  # a row's loss costs about as much as this many entries
_THREAD_WORK = 60_000  # entries for which it pays to wake a thread
_LONG, _CACHE = 64, 2**24  # columns; bytes
_MANY_OUTPUTS = 16  # from here on BLAS earns the copy that it needs
_PANEL_ROWS, _PANEL_COLUMNS = 256, 248  # a power of two would crowd the rows into few cache sets
_BLOCK_SLOPES, _LEAST_ROWS = 2**16, 32  # of all outputs: they too should stay in the cache
_SLOTS = 2  # the predictions of the best point and of one other


class Data(NamedTuple):
    matrix: AnyMatrix
    rows: Rows
    launcher: int
    bounds: Array  # chunk c has the rows from bounds[c] to bounds[c + 1], multiples of WIDTH
    scratch: Array  # (chunks, lines, block size)
    sums: Array  # (chunks, outputs, WIDTH)
    partial: Array  # a gradient for each chunk; with interleaving, one more row for x
    panels: Array  # (chunks, rows, columns) of a dense matrix with many outputs; or empty


def is_sparse(matrix: Matrix | AnyMatrix) -> bool:
    return matrix.form >= SPARSE if isinstance(matrix, AnyMatrix) else isinstance(matrix, Sparse)


def entries_before(matrix: Any, row: int) -> int:
    """The stored entries in the rows before `row`."""
    if not is_sparse(matrix):
        return row * matrix.columns
    sparse: Any = matrix.restore() if isinstance(matrix, AnyMatrix) else matrix
    return int(sparse.indptr[row])


by_format(
    is_sparse,
    {Sparse: lambda matrix: True, AnyMatrix: lambda matrix: matrix.form >= SPARSE},
    lambda matrix: False,
)
by_format(
    entries_before,
    {
        Sparse: lambda matrix, row: at(matrix.indptr, row),
        AnyMatrix: lambda m, row: row_start(m, row) if m.form >= SPARSE else row * m.columns,
    },
    lambda matrix, row: row * matrix.columns,
)


@inlined
def holds_only_ones(matrix: AnyMatrix) -> bool:
    return matrix.reading == ONES


@inlined
def interleaves(matrix: AnyMatrix, outputs: int) -> bool:
    return outputs > 1 and is_sparse(matrix)


@inlined
def streams_rows(matrix: AnyMatrix) -> bool:
    """Whether the rows are long and come from memory, not from the cache."""
    return matrix.form < COLUMN_MAJOR and matrix.columns >= _LONG and matrix.values.size > _CACHE


@inlined
def _work_before(matrix: AnyMatrix, row: int) -> int:
    return entries_before(matrix, row) + _ROW_WORK * row


@portable
def new_data(matrix: Matrix | AnyMatrix, rows: Rows, launcher: int) -> Data:
    """The data with workspace, predictions and thresholds of its own, for one solve or call."""
    return _new_data(erase(matrix), rows, launcher)


@allocating_kernel
def _new_data(matrix: AnyMatrix, rows: Rows, launcher: int) -> Data:
    n, outputs, size = matrix.rows, len(rows.delta), padded(matrix.columns + 1)
    work = _work_before(matrix, n)
    chunks = 1
    if launcher != SERIAL:
        # Each further chunk also costs a gradient of its own to clear and add.
        chunks = larger(1, smaller(pool_size(), work * outputs // (_THREAD_WORK + size * outputs)))
    bounds = integer_zeros(chunks + 1)
    bounds[chunks] = n
    for chunk in range(1, chunks):
        low, high = 0, n
        while high - low > WIDTH:
            middle = (low + high) // 2
            if _work_before(matrix, middle) * chunks < work * chunk:
                low = middle
            else:
                high = middle
        bounds[chunk] = low // WIDTH * WIDTH

    least = _COLUMN_RUN if COLUMN_MAJOR <= matrix.form < SPARSE else WIDTH
    block = larger(_BLOCK_ENTRIES * n // work, least)
    by_blas = outputs >= _MANY_OUTPUTS and not is_sparse(matrix)
    most = smaller(larger(_BLOCK_SLOPES // outputs, _LEAST_ROWS), _MOST_ROWS)
    block = padded(smaller(smaller(_PANEL_ROWS if by_blas else block, most), n))
    panels = empty((chunks, block if by_blas else 0, smaller(size, _PANEL_COLUMNS)))
    scratch = zeros((chunks, 2 * outputs + SPARE_ROWS, block))
    if interleaves(matrix, outputs):
        partial = empty((chunks + 1, size * padded(outputs)))
    else:
        partial = empty((chunks, size * outputs))
    delta = empty(outputs)
    for k in range(outputs):
        delta[k] = rows.delta[k]
    predictions = empty((_SLOTS, outputs, padded(n)))
    own = Rows(rows.loss, delta, rows.custom, rows.target, rows.weight, rows.offset, predictions)
    sums = empty((chunks, outputs, WIDTH))
    return Data(matrix, own, launcher, bounds, scratch, sums, partial, panels)


@inlined
def chunk_count(data: Data) -> int:
    return len(data.sums)


@inlined
def block_size(data: Data) -> int:
    return data.scratch.shape[2]


@inlined
def block_at(data: Data, chunk: int, start: int, end: int) -> Block:
    """The block of `chunk` that begins at `start` and stops at `end` at the latest."""
    outputs, lines = len(data.rows.delta), data.scratch[chunk]
    z, slope, spare = lines[:outputs], lines[outputs : 2 * outputs], lines[2 * outputs :]
    return Block(start, smaller(end - start, block_size(data)), z, slope, spare, data.sums[chunk])
