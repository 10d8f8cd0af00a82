"""Products of a dense matrix with a batch of least-squares targets, which are read in place.

Every array here has a column for each output of the batch, as the caller's targets and
coefficients do. Rows are centred, and multiplied by the roots of their weights.
"""

from __future__ import annotations

from typing import NamedTuple

from adaagm_fast._compile.allocation import empty
from adaagm_fast._compile.jit import allocating_kernel, kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import WIDTH, Array, Lanes, as_rows, load, load_first, padded, store
from adaagm_fast._compile.vectors import fill, smaller
from adaagm_fast._kernels.any_matrix import AnyMatrix
from adaagm_fast._kernels.matrix import copy_row
from adaagm_fast._kernels.serial_blas import routine

_PLAIN, _TRANSPOSED = map(ord, "NT")
_dgemm = routine("dgemm")
_TILE_ROWS, _PANEL_COLUMNS = 128, 504  # a power of two would crowd the rows into few cache sets


class Table(NamedTuple):
    matrix: AnyMatrix  # shifted by the columns' means, if there is an intercept
    roots: Array  # of the rows' weights
    target: Array  # flat, row by row
    outputs: int


class Batch(NamedTuple):
    first: int
    size: int
    means: Array  # (padded size,): of its targets, or zeros


@inlined
def _targets(table: Table, batch: Batch, row: int, k: int) -> Lanes:
    position, left = row * table.outputs + batch.first + k, batch.size - k
    if left >= WIDTH:
        return load(table.target, position)
    return load_first(table.target, position, left)


@kernel
def find_means(table: Table, batch: Batch) -> None:
    whole = 0.0
    for row in range(table.matrix.rows):
        weight = table.roots[row] * table.roots[row]
        whole += weight
        for k in range(0, batch.size, WIDTH):
            store(batch.means, k, load(batch.means, k) + weight * _targets(table, batch, row, k))
    for k in range(batch.size):
        batch.means[k] /= whole


@kernel
def fill_tile(table: Table, batch: Batch, top: int, tile: Array) -> None:
    for i in range(len(tile)):
        root, line = table.roots[top + i], tile[i]
        for k in range(0, batch.size, WIDTH):
            store(line, k, root * (_targets(table, batch, top + i, k) - load(batch.means, k)))


@kernel
def add_column_dots(first: Array, second: Array, out: Array) -> None:
    for start in range(0, first.size, out.size):
        for k in range(0, out.size, WIDTH):
            store(out, k, load(out, k) + load(first, start + k) * load(second, start + k))


@allocating_kernel
def _multiply(table: Table, top: int, tile: Array, x: Array, span: Batch, forward: bool) -> None:
    """Take the rows from `top` times x off the tile, or else add their transpose times it to x.

    Only the `span` of x's columns takes part. The top rows' product replaces what x held.
    """
    matrix, rows = table.matrix, len(tile)
    panel = empty((rows, smaller(padded(matrix.columns), _PANEL_COLUMNS)))
    by_row, copied = (tile, tile.shape[1]), (panel, panel.shape[1])
    for first in range(0, matrix.columns, _PANEL_COLUMNS):
        width = smaller(_PANEL_COLUMNS, matrix.columns - first)
        for i in range(rows):
            copy_row(matrix, top + i, first, table.roots[top + i], panel[i])
        by_column = as_rows(x, 1)[0][first * x.shape[1] + span.first :], x.shape[1]
        if forward:
            sizes = span.size, rows, width
            _dgemm((_PLAIN, _PLAIN, *sizes, -1.0, *by_column, *copied, 1.0, *by_row))
        else:
            sizes, kept = (span.size, width, rows), 1.0 if top else 0.0
            _dgemm((_PLAIN, _TRANSPOSED, *sizes, 1.0, *by_row, *copied, kept, *by_column))


@allocating_kernel
def sum_targets(table: Table, batch: Batch, x: Array, is_fit: bool, squares: Array) -> None:
    """Put the matrix's transpose times the targets in x, and their sums of squares in `squares`.

    If x `is_fit`, it holds all outputs' coefficients, and the squares are of their residuals.
    """
    rows, span = table.matrix.rows, batch if is_fit else Batch(0, batch.size, batch.means)
    room = empty((smaller(_TILE_ROWS, rows), squares.size))
    fill(squares, 0.0)
    for top in range(0, rows, _TILE_ROWS):
        tile = room[: rows - top]
        fill_tile(table, batch, top, tile)
        _multiply(table, top, tile, x, span, is_fit)
        add_column_dots(tile, tile, squares)


@allocating_kernel
def combine_rows(table: Table, batch: Batch, multiples: Array, coefficients: Array) -> None:
    """The batch's coefficients become the matrix's transpose times `multiples`."""
    for top in range(0, len(multiples), _PANEL_COLUMNS):
        _multiply(table, top, multiples[top : top + _PANEL_COLUMNS], coefficients, batch, False)
