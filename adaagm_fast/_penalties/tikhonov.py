"""Half of strength * |D x|^2, which may couple the coefficients.

D is a flat list of entries, row after row, each a row, a column and a value. None is repeated. All
is summed from D x, because x'(D'D)x would cancel for just the smooth x that the penalty asks for.
"""

from __future__ import annotations

from adaagm_fast._compile.allocation import empty
from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.regions import Region
from adaagm_fast._compile.simd import Array, at, put
from adaagm_fast._compile.structs import Vector

ENTRY_FIELDS = 3


@inlined
def column_at(entries: Array, k: int) -> int:
    return int(at(entries, k + 1))


@inlined
def value_at(entries: Array, k: int) -> float:
    return at(entries, k + 2)


@inlined
def row_end(entries: Array, first: int) -> int:
    end = first + ENTRY_FIELDS
    while end < entries.size and at(entries, end) == at(entries, first):
        end += ENTRY_FIELDS
    return end


@kernel
def add_gradient(
    entries: Array, strength: float, x: Array, last_x: Array, gradient: Array
) -> tuple[float, float]:
    """Of one output. Returns the value, and the Bregman divergence from `last_x`."""
    value, divergence, first = 0.0, 0.0, 0
    while first < entries.size:
        end, product, change = row_end(entries, first), 0.0, 0.0
        for k in range(first, end, ENTRY_FIELDS):
            j = column_at(entries, k)
            product += value_at(entries, k) * at(x, j)
            change += value_at(entries, k) * (at(x, j) - at(last_x, j))
        for k in range(first, end, ENTRY_FIELDS):
            j = column_at(entries, k)
            put(gradient, j, at(gradient, j) + strength * product * value_at(entries, k))
        value, divergence, first = value + product * product, divergence + change * change, end
    return 0.5 * strength * value, 0.5 * strength * divergence


@kernel
def add_diagonal(entries: Array, strength: float, out: Array) -> None:
    for k in range(0, entries.size, ENTRY_FIELDS):
        out[column_at(entries, k)] += strength * value_at(entries, k) ** 2


@kernel
def moves_a_row(entries: Array, direction: Array, squares: Array) -> bool:
    """By more than rounding, whose square is the sum of squares[j] * D[i, j]^2."""
    first, found = 0, False
    while first < entries.size:
        end, move, rounding = row_end(entries, first), 0.0, 0.0
        for k in range(first, end, ENTRY_FIELDS):
            move += value_at(entries, k) * direction[column_at(entries, k)]
            rounding += value_at(entries, k) ** 2 * squares[column_at(entries, k)]
        found, first = found or not move * move <= rounding, end
    return found


@kernel
def restricted(entries: Array, index_map: Array, memory: Region) -> Vector:
    """To the columns that have an index, under those indices."""
    out, count = empty(entries.size, memory), 0
    for k in range(0, entries.size, ENTRY_FIELDS):
        index = index_map[column_at(entries, k)]
        out[count], out[count + 1], out[count + 2] = entries[k], index, value_at(entries, k)
        count += ENTRY_FIELDS if index >= 0 else 0
    return out[:count]
