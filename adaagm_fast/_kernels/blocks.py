"""A matrix with its rows' targets, cut into a chunk for each thread and blocks that fit cache."""

from __future__ import annotations

from typing import Any, NamedTuple

from adaagm_fast._compile.allocation import empty, integer_zeros, zeros
from adaagm_fast._compile.jit import by_format, constructor, kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.regions import Region
from adaagm_fast._compile.simd import WIDTH, Array, at, padded
from adaagm_fast._compile.structs import Cube, Indices, Table
from adaagm_fast._compile.threads import SERIAL, pool_size
from adaagm_fast._compile.vectors import larger, smaller
from adaagm_fast._kernels.any_matrix import COLUMN_MAJOR, SPARSE, AnyMatrix, row_start
from adaagm_fast._kernels.matrix import Matrix
from adaagm_fast._kernels.sparse import ONES, Sparse
from adaagm_fast._losses.interface import SPARE_ROWS, Block, Rows

_BLOCK_ENTRIES = 2**14  # a block is read twice, and must stay in the second-level cache
_MOST_ROWS = 512  # the loss's scratch must stay in the first
_COLUMN_RUN = 256  # shorter runs down a column defeat the hardware's prefetcher
_ROW_WORK = 6  # a row's loss costs about as much as this many entries
_THREAD_WORK = 60_000  # entries for which it pays to wake a thread
_LONG, _CACHE = 64, 2**24  # columns; bytes
_MANY_OUTPUTS = 16  # from here on BLAS earns the copy that it needs
_PANEL_ROWS, _PANEL_COLUMNS = 256, 248  # a power of two would crowd the rows into few cache sets
_BLOCK_DERIVATIVES, _LEAST_ROWS = 2**16, 32  # of all outputs: they too should stay in the cache


class Data(NamedTuple):
    matrix: AnyMatrix
    rows: Rows
    launcher: int
    bounds: Indices  # chunk c has the rows from bounds[c] to bounds[c + 1], multiples of WIDTH
    scratch: Cube  # (chunks, lines, block size)
    sums: Cube  # (chunks, outputs, WIDTH)
    partial: Table  # a gradient for each chunk; with interleaving, one more row for x
    panels: Cube  # (chunks, rows, columns) of a dense matrix with many outputs; or empty
    remote: int  # 0, or the address of the Python object that sweeps rows which are elsewhere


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


@kernel
def _cut_chunks(matrix: AnyMatrix, bounds: Array) -> None:
    chunks, work = len(bounds) - 1, _work_before(matrix, matrix.rows)
    bounds[chunks] = matrix.rows
    for chunk in range(1, chunks):
        low, high = 0, matrix.rows
        while high - low > WIDTH:
            middle = (low + high) // 2
            if _work_before(matrix, middle) * chunks < work * chunk:
                low = middle
            else:
                high = middle
        bounds[chunk] = low // WIDTH * WIDTH


@constructor
def new_data(
    matrix: AnyMatrix, rows: Rows, launcher: int, remote: int, memory: Region | None
) -> Data:
    """The data with scratch of its own, for one solve or call."""
    n, outputs, size = matrix.rows, len(rows.parameter), padded(matrix.columns + 1)
    work, chunks = _work_before(matrix, n), 1
    if launcher != SERIAL:
        # Each further chunk also costs a gradient of its own to clear and add.
        chunks = larger(1, smaller(pool_size(), work * outputs // (_THREAD_WORK + size * outputs)))
    bounds = integer_zeros(chunks + 1, memory)
    _cut_chunks(matrix, bounds)

    least = _COLUMN_RUN if COLUMN_MAJOR <= matrix.form < SPARSE else WIDTH
    block = larger(_BLOCK_ENTRIES * n // (work + 1), least)
    by_blas = outputs >= _MANY_OUTPUTS and not is_sparse(matrix)
    most = smaller(larger(_BLOCK_DERIVATIVES // outputs, _LEAST_ROWS), _MOST_ROWS)
    block = padded(smaller(smaller(_PANEL_ROWS if by_blas else block, most), n))
    panels = empty((chunks, block if by_blas else 0, smaller(size, _PANEL_COLUMNS)), memory)
    scratch = zeros((chunks, 2 * outputs + SPARE_ROWS, block), memory)
    packs = interleaves(matrix, outputs)
    partial = empty((chunks + packs, size * (padded(outputs) if packs else outputs)), memory)
    sums = empty((chunks, outputs, WIDTH), memory)
    return Data(matrix, rows, launcher, bounds, scratch, sums, partial, panels, remote)


@inlined
def chunk_count(data: Data) -> int:
    return len(data.sums)


@inlined
def block_size(data: Data) -> int:
    return data.scratch.shape[2]


@inlined
def block_at(data: Data, chunk: int, start: int, end: int) -> Block:
    """The block of `chunk` that begins at `start` and stops at `end` at the latest."""
    outputs, lines = len(data.rows.parameter), data.scratch[chunk]
    z, derivative, spare = lines[:outputs], lines[outputs : 2 * outputs], lines[2 * outputs :]
    count = smaller(end - start, block_size(data))
    return Block(start, count, z, derivative, spare, data.sums[chunk])
