"""A block of rows times any number of outputs: by our own loops for a few, by BLAS for many."""

from __future__ import annotations

from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.serial_blas import routine
from adaagm_fast._compile.simd import Array, as_rows, at
from adaagm_fast._compile.vectors import fill, smaller
from adaagm_fast._kernels.blocks import Data
from adaagm_fast._kernels.matrix import accumulate, accumulate_many, copy_row, predict, predict_many

_PLAIN, _TRANSPOSED = map(ord, "NT")
_dgemm = routine("dgemm")


@kernel
def _by_panels(
    data: Data, chunk: int, span: tuple[int, int], x: Array, z: Array, forward: bool
) -> None:
    """Add the rows times x to z, or else their transpose times z to x. BLAS gets shifted copies."""
    matrix, panel, (start, count), size = data.matrix, data.panels[chunk], span, x.shape[1]
    height, stride = panel.shape
    for top in range(0, count, height):
        rows, by_row = smaller(height, count - top), (as_rows(z, 1)[0][top:], z.shape[1])
        for first in range(0, matrix.columns, stride):
            width = smaller(stride, matrix.columns - first)
            for i in range(rows):
                copy_row(matrix, start + top + i, first, 1.0, panel[i])
            by_column, copied = (as_rows(x, 1)[0][first:], size), (1.0, panel, stride)
            if forward:
                sizes = rows, len(z), width
                _dgemm((_TRANSPOSED, _PLAIN, *sizes, *copied, *by_column, 1.0, *by_row))
            else:
                _dgemm((_PLAIN, _PLAIN, width, len(z), rows, *copied, *by_row, 1.0, *by_column))


@inlined
def predict_outputs(data: Data, chunk: int, span: tuple[int, int], x: Array, z: Array) -> None:
    """`predict` for each row of z, over the `span` (start, count) of the matrix's rows."""
    if len(z) == 1:
        predict(data.matrix, span[0], span[1], x[0], z[0])
    elif data.panels.size:
        for k in range(len(z)):
            fill(z[k], at(x[k], data.matrix.columns))
        _by_panels(data, chunk, span, x, z, True)
    else:
        predict_many(data.matrix, span[0], span[1], x, z)


@inlined
def accumulate_outputs(data: Data, chunk: int, span: tuple[int, int], u: Array, out: Array) -> None:
    if len(u) == 1:
        accumulate(data.matrix, span[0], span[1], u[0], out[0])
    elif data.panels.size:
        _by_panels(data, chunk, span, out, u, False)
    else:
        accumulate_many(data.matrix, span[0], span[1], u, out)
