"""What a penalty is made of. Its vectors are padded with zeros, and laid out like a point's."""

from __future__ import annotations

from typing import NamedTuple

from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import Array, Lanes, load
from adaagm_fast._compile.structs import Table, Vector

# The rows of `limits`. The intercept has no L1 penalty, and the padding has both bounds at 0.
L1, LOWER, UPPER = range(3)


class Penalty(NamedTuple):
    l2: Vector  # for the columns of one output
    limits: Table  # for every unknown; it has no rows if the penalty is smooth
    tikhonov: Vector  # the matrix's entries; or empty
    strength: Vector  # its first entry multiplies that term; or empty
    diagonal: Vector  # of the Hessian. Without such a term it is `l2` itself


@inlined
def row_lanes(table: Array, row: int, j: int) -> Lanes:
    return load(table, row * table.shape[1] + j)
