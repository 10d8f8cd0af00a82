"""Where a sparse Cholesky factor has its entries.

Adjacent columns of the factor that have nearly the same rows form a supernode, which is stored
densely by rows: first its square, of which the lower triangle counts, and then the rows below.
"""

from __future__ import annotations

from typing import NamedTuple

from adaagm_fast._compile.allocation import short_zeros
from adaagm_fast._compile.jit import glue, kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.regions import Region
from adaagm_fast._compile.simd import Array, at, put
from adaagm_fast._compile.structs import ShortIndices
from adaagm_fast._kernels.column_graph import Lists, span_of
from adaagm_fast._kernels.minimum_degree import (
    BELOW,
    NONE,
    PIVOTS,
    PRODUCTS,
    SCATTERED,
    STORED,
    Graph,
)

WIDEST = 128  # columns in a supernode: enough for BLAS, and its square stays in cache
_PADDING, _FREE_ZEROS = (
    0.1,
    4,
)  # zeros that a merged supernode may hold: this part, and so many more
_HEAD = 13  # numbers before the parts: their bounds, and the price
MICROSECONDS = _HEAD - 1  # the place of the price


class Pattern(NamedTuple):
    """Positions count in the order of elimination, where the intercept is last."""

    order: Array  # the column at each position
    position: Array  # of each column
    supernode: Array  # of each position
    first: Array  # each supernode's first position, and the end
    offset: Array  # of each supernode's entries, and their number
    below: Lists  # each supernode's further rows, as rising positions
    later: Lists  # for each column, itself and its neighbours that are eliminated after it
    rows: Lists  # of the matrix, that store each column


@inlined
def _part(packed: Array, k: int) -> Array:
    return packed[at(packed, k) : at(packed, k + 1)]


@kernel
def unpack(packed: Array) -> Pattern:
    """A pattern travels as one array, so that it adds little to the types of dense solves."""
    p = packed
    below, later = Lists(_part(p, 5), _part(p, 6)), Lists(_part(p, 7), _part(p, 8))
    rows = Lists(_part(p, 9), _part(p, 10))
    return Pattern(
        _part(p, 0), _part(p, 1), _part(p, 2), _part(p, 3), _part(p, 4), below, later, rows
    )


@kernel
def copy_indices(source: Array, target: Array) -> None:
    """As many as both have."""
    for k in range(source.size if source.size < target.size else target.size):
        put(target, k, at(source, k))


@glue
def blank_pattern(
    nodes: int, supernodes: int, below: int, later: int, entries: int, memory: Region
) -> ShortIndices:
    ends = nodes + 1
    sizes = (nodes, nodes, nodes, supernodes + 1, supernodes + 1, supernodes + 1, below)
    size = _HEAD + 3 * (nodes + supernodes + 1) + below + 2 * ends + later + entries
    packed = short_zeros(size, memory)
    packed[0] = _HEAD
    for k, size in enumerate(sizes + (ends, later, ends, entries)):  # noqa: RUF005
        packed[k + 1] = packed[k] + size
    return packed


@inlined
def _owner(g: Graph, i: int) -> int:
    """The pivot that a node has been merged into."""
    top = i
    while at(g.size, top) == 0:
        top = at(g.parent, top)
    while i != top:
        above = at(g.parent, i)
        put(g.parent, i, top)
        i = above
    return top


@kernel
def _amalgamate(g: Graph, zeros: Array) -> None:
    """Merge pivots into their parents where that adds few zeros. Sizes are negative."""
    for i in range(zeros.size):
        zeros[i] = 0
    for k in range(g.counts[PIVOTS]):
        child = at(g.pivots, k)
        parent = at(g.parent, child)
        if parent != NONE:
            width, below = -at(g.size, child) - at(g.size, parent), at(g.degree, parent)
            missing = below - at(g.size, parent) - at(g.degree, child)
            padding = at(zeros, child) + at(zeros, parent) - at(g.size, child) * missing
            if padding <= _PADDING * width * (0.5 * width + below) + _FREE_ZEROS:
                g.size[parent], g.size[child], zeros[parent] = -width, 0, padding


@kernel
def arrange(g: Graph, order: Array, position: Array, supernode: Array) -> int:
    """Number a finished graph's columns, keeping each subtree together. Returns the supernodes."""
    _amalgamate(g, g.stamp)
    nodes, count, subtree, begin = order.size, g.counts[PIVOTS], g.length, g.start
    g.pivots[count] = nodes - 1
    for i in range(nodes):
        subtree[i] = -g.size[i]
    for k in range(count):
        i = at(g.pivots, k)
        if g.size[i] != 0 and g.parent[i] != NONE:
            g.parent[i] = _owner(g, at(g.parent, i))
            subtree[g.parent[i]] += subtree[i]
    unused, ends = nodes, g.elements  # a subtree's next child ends there
    for k in range(count, -1, -1):
        i = at(g.pivots, k)
        if g.size[i] != 0:
            parent = at(g.parent, i)
            end = unused if parent == NONE else at(ends, parent)
            if parent == NONE:
                unused -= subtree[i]
            else:
                ends[parent] -= subtree[i]
            begin[i] = ends[i] = end + g.size[i]
            supernode[begin[i]] = 1
    for i in range(nodes):
        owner = _owner(g, i)
        position[i], order[begin[owner]] = begin[owner], i
        begin[owner] += 1
    supernodes = width = 0
    for k in range(nodes):
        if supernode[k] or width == WIDEST:
            supernodes, width = supernodes + 1, 0
        supernode[k], width = supernodes - 1, width + 1
    return supernodes


@inlined
def _climb(s: int, row: int, own: int, tree: Array, ends: Array, out: Array) -> None:
    parent, seen = tree[0], tree[1]
    while s != own and at(seen, s) != row:
        put(seen, s, row)
        if out.size:
            put(out, at(ends, s), row)
        put(ends, s, at(ends, s) + 1)
        if at(parent, s) == 0:
            put(parent, s, own)
        s = at(parent, s)


@kernel
def trace_rows(
    neighbours: Lists, numbers: Array, intercept: bool, tree: Array, ends: Array, out: Array
) -> None:
    """List each supernode's further rows from `ends` on, or with an empty `out` only count them.

    A row has entries in the supernodes of its earlier neighbours, and in their ancestors. `numbers`
    are the order, positions and supernodes. `tree` is two rows of zeros over the supernodes.
    """
    order, position, supernode = numbers[0], numbers[1], numbers[2]
    for row in range(order.size):
        for k in span_of(neighbours.start, at(order, row)):
            other = at(position, at(neighbours.items, k))
            if other < row:
                _climb(at(supernode, other), row, at(supernode, row), tree, ends, out)
    for s in range(at(supernode, order.size - 1) if intercept else 0):
        _climb(s, order.size - 1, at(supernode, order.size - 1), tree, ends, out)


@kernel
def measure_supernodes(supernode: Array, heights: Array, out: Array) -> None:
    """Replace the graph's count of the factor by the exact one."""
    out[STORED] = out[PRODUCTS] = 0.0
    width = 0
    for k in range(supernode.size):
        width += 1
        if k + 1 == supernode.size or supernode[k + 1] != supernode[k]:
            below = float(heights[supernode[k]])
            out[BELOW] += below
            out[STORED] += width * (width + below)
            out[PRODUCTS] += width * (below + 0.5 * width) ** 2
            out[SCATTERED] += 0.5 * below * below
            width = 0


@kernel
def lay_out(neighbours: Lists, intercept: bool, heights: Array, p: Pattern) -> None:
    """Fill in what follows from the order. `heights` become the starts of the further rows."""
    last, end = p.order.size - 1, 0
    for k in range(last + 1):
        p.first[p.supernode[k] + 1] = k + 1
    for s in range(heights.size):
        width = at(p.first, s + 1) - at(p.first, s)
        p.offset[s + 1] = p.offset[s] + width * (width + heights[s])
        p.below.start[s + 1], heights[s] = p.below.start[s] + heights[s], p.below.start[s]
    for column in range(last + 1):
        put(p.later.items, end, column)
        end += 1
        for k in span_of(neighbours.start, column):
            other = at(neighbours.items, k)
            put(p.later.items, end, other)
            end += at(p.position, other) > at(p.position, column)
        if intercept and column < last:
            put(p.later.items, end, last)
            end += 1
        put(p.later.start, column + 1, end)
