"""The base metric of an epoch: an approximation of the Hessian whose inverse is cheap to apply.

DIAGONAL   the columns' variances, with the columns centred implicitly (diagonal.py)
FACTOR     a Cholesky factor over the heavy columns, the light ones eliminated (cholesky.py);
           or a sparse one over all the columns (sparse_factor.py)
BLOCK      such a factor for some columns, and the diagonal for the others (dense_block.py)
ROW_SPACE  the penalty, corrected through a factor over the rows (row_space.py)

A kind's file builds a `Metric`, says what that costs, and has a kernel for inverse.py to call.
"""

from __future__ import annotations

from typing import NamedTuple

from adaagm_fast._compile.allocation import empty, short_zeros
from adaagm_fast._compile.jit import kernel, portable
from adaagm_fast._compile.simd import WIDTH, Array, load, store
from adaagm_fast._kernels.lapack import cholesky_solve_rows

DIAGONAL, FACTOR, BLOCK, ROW_SPACE = range(4)
# What is wrong with a factor: nothing; its weak directions were damped; or some were lost.
FLAWLESS, DAMPED, UNRESOLVED = range(3)
LEAST_CURVATURE = 1e-290  # below it a column counts as empty, and keeps its coefficient
# With a unit diagonal, a smaller eigenvalue is not well clear of the rounding in the sums. It is
# also the damping, with which rounding moves x along a null direction by about 1e-6 of its size.
RESOLVED = 1e-10
ABSENT = -1.0  # the diagonal entry of an unknown that a factor does not cover


class Factors(NamedTuple):
    """There is a copy for each distinct curvature. A copy spans one output, or all the classes."""

    lower: Array  # (copies, heavy, heavy): of the block scaled to a unit diagonal
    heavy: Array  # their positions in the span
    diagonal: Array  # (copies, span): the Hessian's, or ABSENT
    pivots: Array  # (copies, span): 1 / diagonal if light, its root if heavy, 0 if not factored
    coupling: Array  # (copies, columns, padded heavy): light columns' products; or no columns
    work: Array  # (1, padded heavy), or for the row space (outputs, padded rows)
    given: Array  # (span,): the vector that the inverse was last applied to
    pattern: Array  # a sparse factor's, whose `lower` is (copies, 1, entries); or empty


class Weak(NamedTuple):
    """Directions whose curvature the sums of squares have lost (weak_directions.py)."""

    counts: Array  # (copies,)
    basis: Array  # (copies, room, span): orthonormal in the Hessian, and orthogonal to the factor
    leads: Array  # (copies, span): 1 for the dropped columns that they came from
    null: Array  # (copies, span): a mixture of those that have no curvature at all


class Metric(NamedTuple):
    kind: int
    flaw: int
    mean: Array  # (curvatures, size)
    scale: Array  # (curvatures, size): inverse diagonal entries
    factors: Factors
    weak: Weak


class Sums(NamedTuple):
    """The data's part of the Hessian, which outlives a change of penalty."""

    leverage: Array  # of the rows; empty before it is needed
    rates: Array  # (copies,): at which the rows were drawn
    products: Array  # (copies, heavy, heavy); for the row space (1, rows, rows); empty if unknown
    coupling: Array
    light: Array  # the light columns' diagonal
    pattern: Array  # packed, once a sparse factor has been found to be the cheapest; or empty


@portable
def no_sums() -> Sums:
    vector, cube = empty(0), empty((0, 0, 0))
    return Sums(vector, vector, cube, cube, empty((0, 0)), short_zeros(0))


@kernel
def solve_scaled(factors: Factors, c: int, vectors: Array) -> None:
    """Multiply each row by the pivots, the factor's inverse, and the pivots again."""
    pivots = factors.pivots[c]
    for side in range(2):
        for start in range(0, vectors.size, pivots.size):
            for j in range(0, pivots.size, WIDTH):
                store(vectors, start + j, load(pivots, j) * load(vectors, start + j))
        if side == 0:
            cholesky_solve_rows(factors.lower[c], vectors)
