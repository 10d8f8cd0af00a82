"""The base metric of an epoch: an approximation of the Hessian whose inverse is cheap to apply.

DIAGONAL   the columns' variances, with the columns centred implicitly
FACTOR     a Cholesky factor of the Schur block, beside an eliminated block; or a sparse factor
BLOCK      such a factor for some columns, and the diagonal for the others
ROW_SPACE  the penalty, corrected through a factor over the rows
FACE       a factor that is updated as coefficients come and go, and so can also find the face

Each is built for a set of free coefficients. `_metrics/` has a file for each kind.
"""

from __future__ import annotations

from typing import NamedTuple

from adaagm_fast._compile.allocation import new
from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.regions import Region, clear, new_region
from adaagm_fast._compile.structs import (
    Cube,
    IndexTable,
    Indices,
    Pointer,
    ShortIndices,
    Struct,
    Table,
    Vector,
)

DIAGONAL, FACTOR, BLOCK, ROW_SPACE, FACE = range(5)
# What is wrong with a factor: nothing; its weak directions were damped; or some were lost.
FLAWLESS, DAMPED, UNRESOLVED = range(3)
LEAST_CURVATURE = 1e-290  # below it a column counts as empty, and keeps its coefficient
# With a unit diagonal, a smaller eigenvalue is not well clear of the Gram matrix's rounding. It is
# also the damping, with which rounding moves x along a null direction by about 1e-6 of its size.
RESOLVED = 1e-10
GRAM_ROUNDING = 4e-15  # in an entry, of the product of its columns' lengths
ABSENT = -1.0  # the diagonal entry of an unknown that a factor does not cover
_GRAM_SLAB, _METRIC_SLAB = 3 * 1024, 5 * 1024  # bytes: enough for a dozen columns


class Diagonal(NamedTuple):
    mean: Table  # (curvatures, size)
    scale: Table  # (curvatures, size): inverse diagonal entries


class Gram(Struct):
    """The data's part of the Hessian, which outlives a change of penalty, target or face."""

    memory: Pointer[Region]
    index_map: Indices  # each column's index in the Schur block, or ELIMINATED or LEFT_OUT
    slot: int  # of the predictions at which the curvature was taken
    purpose: int
    coupled: bool  # it is of all the classes together, and not of each by itself
    all_rows: bool
    of_rows: bool  # it is the row space's, and `eliminated` is the inverse penalty
    leverage: Vector  # of the rows, if they were drawn by it
    rates: Vector  # (copies,): at which they were drawn
    products: Cube  # (copies, Schur, Schur): lower triangles; or the entries of `pattern`
    coupling: Cube  # (copies, columns, padded Schur): of the eliminated block; or no columns
    eliminated: Table  # that block's diagonal
    pattern: ShortIndices  # a sparse factor's, packed; or empty
    penalty: Table  # what a coupled one adds off the diagonal (_metrics/penalty_matrix.py)


class Metric(Struct):
    """There is a copy for each distinct curvature. A copy spans one output, or all the classes."""

    memory: Pointer[Region]
    gram: Pointer[Gram]
    kind: int
    flaw: int
    least_eigenvalue: float  # of a quadratic's flawless factor, scaled to a unit diagonal
    refinements: int  # rounds that the row space's identity needs, as it cancels
    mean: Table  # these two are a `Diagonal`'s
    scale: Table
    own_diagonal: Cube  # room for them, where they are not shared
    lower: Cube  # (copies, Schur, Schur): the factor of the block scaled to a unit diagonal
    positions: Indices  # of the Schur block's unknowns in the span
    diagonal: Table  # (copies, span): the Hessian's, or ABSENT
    pivots: Table  # (copies, span): 1 / diagonal if eliminated, else its root; 0 if not factored
    buffer: Table  # (1, padded Schur), or for the row space (2 * outputs, padded rows)
    given: Vector  # (span,): the vector that the inverse was last applied to
    # Directions whose curvature the Gram matrix has lost. They are empty unless they were sought.
    weak_counts: Indices  # (copies,)
    weak_basis: Cube  # (copies, room, span): orthonormal in the Hessian, orthogonal to the factor
    weak_leads: Table  # (copies, span): 1 for the dropped columns that they came from
    null: Table  # (copies, span): a mixture of those that have no curvature at all


class FaceModel(Struct):
    """The Hessian of some columns: a model in which to find the face, and then a FACE metric."""

    positions: Indices  # of its unknowns in the span
    intercepts: Indices  # the unknowns that are eliminated, which centres the others
    reduced: Cube  # (copies, unknowns, padded): what they leave, with the penalty and damping
    couplings: Cube  # (copies, intercepts, padded): their rows over their pivots
    pivots: Table  # (copies, intercepts)
    table: Table  # the active-set method's vectors
    # An updated factor for each problem; or one that all use in turn, and that is no metric.
    uppers: Cube
    members: IndexTable
    slots: IndexTable


@kernel
def new_gram(memory: Region) -> Gram:
    gram = new(Gram, memory)
    gram.memory = new_region(memory, _GRAM_SLAB)
    return gram


@kernel
def new_metric(memory: Region) -> Metric:
    metric = new(Metric, memory)
    metric.memory = new_region(memory, _METRIC_SLAB)
    return metric


@kernel
def clear_metric(metric: Metric, gram: Gram, diagonal: Diagonal) -> None:
    """Give its memory back. It is left a diagonal, which is how a factor that fails ends too."""
    clear(metric.memory)
    metric.kind, metric.flaw, metric.least_eigenvalue, metric.gram = DIAGONAL, FLAWLESS, 0.0, gram
    metric.mean, metric.scale = diagonal.mean, diagonal.scale
    metric.weak_counts = metric.weak_counts[:0]
