"""The Cholesky factor of a sparse matrix with a unit diagonal, by supernodes, and its solves.

The order is fixed, so a pivot alone cannot tell whether its column depends on the earlier ones:
rounding grows with the length of the combination that the pivot belongs to. Random probes, solved
along with the factor, estimate that length, and a column with too little curvature for it is
dropped. The factor's diagonal holds reciprocals, and 0 for such a column.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from adaagm_fast._compile.allocation import empty, short_zeros, zeros
from adaagm_fast._compile.jit import glue, kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.regions import Region
from adaagm_fast._compile.serial_blas import routine
from adaagm_fast._compile.simd import WIDTH, Array, at, load, put, splat, store, total
from adaagm_fast._compile.vectors import larger, smaller
from adaagm_fast._kernels.column_graph import span_of
from adaagm_fast._kernels.supernodes import WIDEST, Pattern

# The findings: columns dropped; and of the squared lengths of the inverse factor's rows, the
# largest, and the sum, which is about the trace of the matrix's inverse.
DROPPED, LONGEST, TRACE = range(3)

_SLICE_PRODUCTS = 2**28  # between two looks at the clock and at Ctrl-C
_SMALL = 256  # products for which calling BLAS does not pay
_STRIP = 256  # rows of an update that are formed at a time
_HUGE = 1e100  # dividing by it clears a dropped column
_MULTIPLIER, _INCREMENT = 6364136223846793005, 1442695040888963407  # Knuth's generator
_UNIT_VARIANCE = math.sqrt(3.0) / 2.0**63

_LEFT, _UPPER, _PLAIN, _TRANSPOSED = map(ord, "LUNT")
_dgemm, _dtrsm = routine("dgemm"), routine("dtrsm")


class System(NamedTuple):
    """The matrix to factor."""

    products: Array  # in the places of the pattern's `later`; the diagonal's are not read
    scale: Array  # of each column
    damping: float  # added to the unit diagonal
    least: float  # the curvature below which a column is dropped


class Scratch(NamedTuple):
    waiting: Array  # for each supernode, 1 + the first of the earlier ones that update it, or 0
    after: Array  # the same for the next in that list
    cursor: Array  # of each supernode, among its further rows: the first that it has yet to update
    local: Array  # for each position, its row in the current supernode
    probes: Array  # (positions * WIDTH,)
    buffer: Array
    findings: Array


class _Supernode(NamedTuple):
    first: int
    width: int
    height: int  # with its square
    offset: int


@glue
def new_scratch(positions: int, supernodes: int, memory: Region) -> Scratch:
    lists, probes = short_zeros((3, supernodes), memory), empty(positions * WIDTH, memory)
    _draw_probes(probes)
    local, buffer = short_zeros(positions, memory), empty(_STRIP * WIDEST, memory)
    return Scratch(lists[0], lists[1], lists[2], local, probes, buffer, zeros(TRACE + 1, memory))


@inlined
def _supernode(p: Pattern, s: int) -> _Supernode:
    first, below = at(p.first, s), at(p.below.start, s + 1) - at(p.below.start, s)
    width = at(p.first, s + 1) - first
    return _Supernode(first, width, width + below, at(p.offset, s))


@inlined
def _dot(a: Array, i: int, b: Array, j: int, count: int) -> float:
    result, k = 0.0, 0
    if count >= WIDTH:
        lanes = splat(0.0)
        while k + WIDTH <= count:
            lanes += load(a, i + k) * load(b, j + k)
            k += WIDTH
        result = total(lanes)
    while k < count:
        result += at(a, i + k) * at(b, j + k)
        k += 1
    return result


@inlined
def _subtract(factor: float, a: Array, i: int, out: Array, j: int, count: int) -> None:
    k = 0
    while k + WIDTH <= count:
        store(out, j + k, load(out, j + k) - factor * load(a, i + k))
        k += WIDTH
    while k < count:
        put(out, j + k, at(out, j + k) - factor * at(a, i + k))
        k += 1


@inlined
def _assemble(p: Pattern, system: System, s: int, local: Array, values: Array) -> None:
    own = _supernode(p, s)
    for k in range(own.width):
        put(local, own.first + k, k)
    for k in span_of(p.below.start, s):
        put(local, at(p.below.items, k), own.width + k - at(p.below.start, s))
    for k in range(own.offset, at(p.offset, s + 1)):
        put(values, k, 0.0)
    for j in range(own.width):
        column = at(p.order, own.first + j)
        put(values, own.offset + j * own.width + j, 1.0 + system.damping)
        for k in range(at(p.later.start, column) + 1, at(p.later.start, column + 1)):
            other = at(p.later.items, k)
            value = at(system.products, k) * at(system.scale, column) * at(system.scale, other)
            put(values, own.offset + at(local, at(p.position, other)) * own.width + j, value)


@inlined
def _enlist(p: Pattern, w: Scratch, s: int, cursor: int) -> None:
    """Let a supernode wait for the one that holds its next row."""
    if cursor < at(p.below.start, s + 1):
        target = at(p.supernode, at(p.below.items, cursor))
        put(w.cursor, s, cursor)
        put(w.after, s, at(w.waiting, target))
        put(w.waiting, target, s + 1)


@kernel
def _subtract_by_blas(
    rows: Array, count: int, source: Array, depth: int, own: _Supernode, w: Scratch, values: Array
) -> None:
    """`source` holds these rows of an earlier supernode. The first `count` are our columns."""
    t, n, target = _TRANSPOSED, _PLAIN, values[own.offset :]
    if count == own.width and rows.size == own.height:
        sizes = t, n, count, rows.size, depth
        _dgemm(sizes + (-1.0, source, depth, source, depth, 1.0, target, count))  # noqa: RUF005
        return
    is_run = at(rows, count - 1) - at(rows, 0) == count - 1
    for top in range(0, rows.size, _STRIP):
        height, strip = smaller(_STRIP, rows.size - top), source[top * depth :]
        _dgemm((t, n, count, height, depth, 1.0, source, depth, strip, depth, 0.0, w.buffer, count))
        for i in range(height):
            start = at(w.local, at(rows, top + i)) * own.width - own.first
            if is_run:
                _subtract(1.0, w.buffer, i * count, target, start + at(rows, 0), count)
            else:
                for j in range(count):
                    k = start + at(rows, j)
                    put(target, k, at(target, k) - at(w.buffer, i * count + j))


@inlined
def _update(p: Pattern, w: Scratch, earlier: int, own: _Supernode, values: Array) -> int:
    """Subtract an earlier supernode's share from this one. Returns the products that it took."""
    rows, source = p.below.items, _supernode(p, earlier)
    top, end, depth = at(w.cursor, earlier), at(p.below.start, earlier + 1), source.width
    split, origin = top + 1, source.offset + (source.height - end) * depth
    while split < end and at(rows, split) < own.first + own.width:
        split += 1
    products = (split - top) * (end - top) * depth
    if products > _SMALL and depth > 1:
        block = values[origin + top * depth :]
        _subtract_by_blas(rows[top:end], split - top, block, depth, own, w, values)
    else:
        for i in range(top, end):
            start = own.offset + at(w.local, at(rows, i)) * own.width - own.first
            for j in range(top, smaller(i + 1, split)):
                share = _dot(values, origin + i * depth, values, origin + j * depth, depth)
                put(values, start + at(rows, j), at(values, start + at(rows, j)) - share)
    _enlist(p, w, earlier, split)
    return products


@inlined
def _solve_row(values: Array, own: _Supernode, i: int, count: int, inverse: Array) -> None:
    row = own.offset + i * own.width
    for j in range(count):
        known = _dot(values, row, values, own.offset + j * own.width, j)
        put(values, row + j, (at(values, row + j) - known) * at(inverse, j))


@inlined
def _pass_probes(
    values: Array, own: _Supernode, i: int, count: int, probes: Array, to: int
) -> None:
    lanes, row = load(probes, to * WIDTH), own.offset + i * own.width
    for j in range(count):
        lanes -= at(values, row + j) * load(probes, (own.first + j) * WIDTH)
    store(probes, to * WIDTH, lanes)


@inlined
def _finish(p: Pattern, w: Scratch, s: int, least: float, values: Array) -> None:
    """Factor the supernode's square, and solve its further rows."""
    own, inverse, findings = _supernode(p, s), w.buffer, w.findings
    width, below = own.width, own.height - own.width
    for i in range(width):
        row, at_probe = own.offset + i * width, (own.first + i) * WIDTH
        _solve_row(values, own, i, i, inverse)
        _pass_probes(values, own, i, i, w.probes, own.first + i)
        pivot = at(values, row + i) - _dot(values, row, values, row, i)
        probe = load(w.probes, at_probe)
        squared_length = larger(1.0, total(probe * probe) / WIDTH)
        is_kept = pivot > least * squared_length
        put(values, row + i, math.sqrt(pivot) if is_kept else _HUGE)
        put(inverse, i, 1.0 / at(values, row + i) if is_kept else 0.0)
        store(w.probes, at_probe, probe * at(inverse, i))
        findings[DROPPED] += not is_kept
        findings[TRACE] += squared_length * at(inverse, i) ** 2
        findings[LONGEST] = larger(findings[LONGEST], squared_length * at(inverse, i) ** 2)
    if below * width * width > 4 * _SMALL and width > 2:
        square, rest = values[own.offset :], values[own.offset + width * width :]
        _dtrsm((_LEFT, _UPPER, _TRANSPOSED, _PLAIN, width, below, 1.0, square, width, rest, width))
    else:
        for i in range(width, own.height):
            _solve_row(values, own, i, width, inverse)
    for i in range(width):
        put(values, own.offset + i * width + i, at(inverse, i))
    for i in range(below):
        position = at(p.below.items, at(p.below.start, s) + i)
        _pass_probes(values, own, width + i, width, w.probes, position)


@kernel
def _draw_probes(probes: Array) -> None:
    """The same every time."""
    state = 0
    for k in range(probes.size):
        state = state * _MULTIPLIER + _INCREMENT
        put(probes, k, state * _UNIT_VARIANCE)


@kernel
def factor_supernodes(p: Pattern, system: System, w: Scratch, s: int, values: Array) -> int:
    """From supernode s on, for a slice of work. Returns the supernode to go on from."""
    products = 0
    while s < w.waiting.size and products < _SLICE_PRODUCTS:
        own, earlier = _supernode(p, s), at(w.waiting, s)
        _assemble(p, system, s, w.local, values)
        while earlier:
            following = at(w.after, earlier - 1)
            products += _update(p, w, earlier - 1, own, values)
            earlier = following
        _finish(p, w, s, system.least, values)
        _enlist(p, w, s, at(p.below.start, s))
        s, products = s + 1, products + _SMALL + own.height * own.width * own.width
    return s


@kernel
def solve_supernodes(p: Pattern, values: Array, x: Array) -> None:
    """Multiply x, which is by positions, by the inverse of the matrix."""
    rows, supernodes = p.below.items, p.first.size - 1
    for s in range(supernodes):
        first, width, _, row = _supernode(p, s)
        for i in range(width):
            left = at(x, first + i) - _dot(values, row, x, first, i)
            put(x, first + i, left * at(values, row + i))
            row += width
        for k in span_of(p.below.start, s):
            put(x, at(rows, k), at(x, at(rows, k)) - _dot(values, row, x, first, width))
            row += width
    for s in range(supernodes - 1, -1, -1):
        first, width, height, offset = _supernode(p, s)
        row = offset + height * width
        for k in range(at(p.below.start, s + 1) - 1, at(p.below.start, s) - 1, -1):
            row -= width
            _subtract(at(x, at(rows, k)), values, row, x, first, width)
        for i in range(width - 1, -1, -1):
            row -= width
            put(x, first + i, at(x, first + i) * at(values, row + i))
            _subtract(at(x, first + i), values, row, x, first, i)
