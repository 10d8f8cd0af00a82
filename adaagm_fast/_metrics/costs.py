"""Costs in nanoseconds of one core, from shapes alone: the clock never changes a result."""

from __future__ import annotations

import math
from typing import NamedTuple

from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.vectors import larger, smaller
from adaagm_fast._model.model import Shape

DENSE_ENTRY, SPARSE_ENTRY, ROW = 0.4, 1.0, 4.0  # in a pass
_FURTHER_OUTPUT = 0.3  # of the first output's cost for an entry
_CHOLESKY, _SQUARE_ENTRY = 0.012, 3.0  # times h^3 and h^2
NEGLIGIBLE = 2e5  # a cost that no caller notices
# Numbers that a factor may hold, or else nearly as many as the matrix. Its sums take as many again.
_LEAST_CAP, _CAP_SHARE = 15e6, 0.95
_VECTORS = 16  # about as many as any solve holds
_ANALYSED_PAIR, _ANALYSED_COLUMN = 5.0, 100.0
_MOST_INDICES = 2**28  # a sparse factor's pattern has 32-bit indices, and several such parts


class Price(NamedTuple):
    """Of a factored metric."""

    fixed: float  # infinite if it is too large
    row: float  # for each row that is drawn


@inlined
def pass_cost(shape: Shape) -> float:
    entry = (SPARSE_ENTRY if shape.sparse else DENSE_ENTRY) * shape.entries
    return entry * (1.0 + _FURTHER_OUTPUT * (shape.outputs - 1)) + ROW * shape.rows * shape.outputs


@inlined
def factoring_cost(shape: Shape, size: float, stored: float) -> float:
    """For each copy of that size, where all of them hold `stored` numbers."""
    fits = stored <= larger(_LEAST_CAP, _CAP_SHARE * shape.entries)
    return size * size * (_CHOLESKY * size + _SQUARE_ENTRY) if fits else math.inf


@inlined
def analysis_cost(shape: Shape, pairs: float) -> float:
    """Of counting a sparse factor's entries. `pairs` is the sum of the rows' squared lengths."""
    fits = shape.entries + shape.rows + shape.columns < _MOST_INDICES
    return _ANALYSED_PAIR * pairs + _ANALYSED_COLUMN * shape.columns if fits else math.inf


@inlined
def sparse_room(shape: Shape) -> float:
    """Numbers that a sparse factor may hold. It may also be as large as the solve's vectors."""
    room = larger(larger(_LEAST_CAP, shape.entries), _VECTORS * shape.columns)
    return float(smaller(room, _MOST_INDICES))
