"""An order of elimination that keeps a Cholesky factor sparse, and a running count of its size.

This is the approximate minimum degree method of Amestoy, Davis and Duff (1996). An eliminated
variable becomes an element, which stands for the clique of its neighbours, so the fill is never
written out. Variables with the same neighbours merge, and are eliminated together.
"""

from __future__ import annotations

from typing import NamedTuple

from adaagm_fast._compile.allocation import integer_zeros, short_zeros, zeros
from adaagm_fast._compile.jit import glue, kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.regions import Region
from adaagm_fast._compile.simd import Array, at, put
from adaagm_fast._compile.vectors import smaller
from adaagm_fast._kernels.column_graph import Lists, span_of

NONE = -1
# The counts: pivots; variables left; a bound below their degrees; the pool's first free place;
# the stamp of this step; the entries of lists visited.
PIVOTS, LEFT, LEAST, _FREE, _NOW, VISITED = range(6)
# The factor so far: its entries, and the products that computing them takes.
# Supernodes also count their further rows, and the sums that their updates scatter.
STORED, PRODUCTS, BELOW, SCATTERED = range(4)

_DENSE = 10.0  # times the root of the variables: one with more neighbours is simply put last
_KEYS = 4096  # buckets in which to look for equal lists
_ABSORBED, _UNSEEN = 0, 1  # stamps


class Graph(NamedTuple):
    """Arrays over the nodes. The last node is the intercept, which is the last pivot."""

    start: Array  # of its list in the pool: a variable's elements, then its variables
    length: Array
    elements: Array  # how many of the list are elements
    size: Array  # the columns it stands for: 0 once merged, negative in or as an element
    degree: Array  # a bound on the columns that it meets; exact for an element
    parent: Array  # what it was merged into or absorbed by, or NONE
    head: Array  # for each degree, a doubly linked list of variables
    after: Array
    before: Array
    keyed: Array  # for each key, a list of variables, linked by `after`
    pivots: Array  # in order
    stamp: Array  # of an element: now, plus its columns outside the newest element
    counts: Array
    factor: Array


@inlined
def _link(g: Graph, i: int, degree: int) -> None:
    first = at(g.head, degree)
    put(g.degree, i, degree)
    put(g.after, i, first)
    put(g.before, i, NONE)
    put(g.head, degree, i)
    if first != NONE:
        put(g.before, first, i)
    g.counts[LEAST] = smaller(g.counts[LEAST], degree)


@inlined
def _unlink(g: Graph, i: int) -> None:
    before, after = at(g.before, i), at(g.after, i)
    if after != NONE:
        put(g.before, after, before)
    if before != NONE:
        put(g.after, before, after)
    else:
        put(g.head, at(g.degree, i), after)


@inlined
def _list(g: Graph, i: int) -> range:
    return range(at(g.start, i), at(g.start, i) + at(g.length, i))


@inlined
def _note_pivot(g: Graph, pivot: int, width: int, degree: int) -> None:
    put(g.pivots, g.counts[PIVOTS], pivot)
    put(g.size, pivot, -width)
    put(g.degree, pivot, degree)
    g.counts[PIVOTS] += 1
    g.counts[LEFT] -= width
    height = degree + 0.5 * (width + 1)
    g.factor[STORED] += width * height
    g.factor[PRODUCTS] += width * height * height


@kernel
def _classify(neighbours: Lists, g: Graph) -> None:
    """Set dense variables aside, and eliminate at once those that are far rarer than all they meet.

    One at a time, each of a firm's workers would have to visit the firm's whole list.
    """
    last, start = g.size.size - 1, neighbours.start
    g.counts[LEFT], g.counts[_NOW], g.size[last] = last, _UNSEEN + 1, -1
    for key in range(_KEYS):
        g.keyed[key] = NONE
    for i in range(last + 1):
        g.parent[i], g.head[i], g.stamp[i] = NONE, NONE, _UNSEEN
    for i in range(last):
        degree, is_rare = at(start, i + 1) - at(start, i), True
        for k in span_of(start, i):
            other = at(neighbours.items, k)
            is_rare &= 2 * degree <= at(start, other + 1) - at(start, other)
        if degree * degree > _DENSE * _DENSE * last:
            g.parent[i] = last
            g.size[last] -= 1
            g.counts[LEFT] -= 1
        else:
            g.size[i] = -1 if is_rare else 1


@kernel
def _fill_pool(neighbours: Lists, g: Graph, pool: Array) -> None:
    end = 0
    for sign in (-1, 1):  # the elements first, for their degrees
        for i in range(g.size.size - 1):
            if at(g.size, i) != sign:
                continue
            first, degree = end, 0
            for k in span_of(neighbours.start, i):
                other = at(neighbours.items, k)
                if at(g.size, other) < 0:
                    put(pool, end, other)
                    end, degree = end + 1, degree + at(g.degree, other) - 1
            g.start[i], g.elements[i] = first, end - first
            for k in span_of(neighbours.start, i):
                other = at(neighbours.items, k)
                if at(g.size, other) > 0:
                    put(pool, end, other)
                    end, degree = end + 1, degree + 1
            g.length[i] = end - first
            if sign < 0:
                _note_pivot(g, i, 1, degree)
            else:
                _link(g, i, smaller(degree, g.counts[LEFT] - 1))
    g.counts[_FREE] = end


@glue
def new_graph(neighbours: Lists, pool: Array, memory: Region) -> Graph:
    """`pool` must have room for the lists."""
    n = neighbours.start.size - 1
    t, keyed = short_zeros((10, n), memory), short_zeros(_KEYS, memory)
    stamp = integer_zeros(n, memory)
    counts, factor = integer_zeros(VISITED + 1, memory), zeros(SCATTERED + 1, memory)
    g = Graph(
        t[0], t[1], t[2], t[3], t[4], t[5], t[6], t[7], t[8], keyed, t[9], stamp, counts, factor
    )
    _classify(neighbours, g)
    _fill_pool(neighbours, g, pool)
    return g


@inlined
def _form_element(g: Graph, pool: Array, pivot: int) -> None:
    """Its list becomes the variables that it meets, directly or in the elements that it absorbs."""
    own, elements, end = at(g.start, pivot), at(g.elements, pivot), g.counts[_FREE]
    for k in range(elements + 1):
        first, last = own + elements, own + at(g.length, pivot)
        if k < elements:
            e = at(pool, own + k)
            first, last = at(g.start, e), at(g.start, e) + at(g.length, e)
            put(g.parent, e, pivot)
            put(g.stamp, e, _ABSORBED)
        for position in range(first, last):
            i = at(pool, position)
            if at(g.size, i) > 0:
                put(g.size, i, -at(g.size, i))
                put(pool, end, i)
                end += 1
                _unlink(g, i)
    put(g.start, pivot, g.counts[_FREE])
    put(g.length, pivot, end - g.counts[_FREE])


@inlined
def _measure_overlaps(g: Graph, pool: Array, i: int, now: int) -> None:
    size = at(g.size, i)
    for position in range(at(g.start, i), at(g.start, i) + at(g.elements, i)):
        e = at(pool, position)
        stamp = at(g.stamp, e)
        if stamp != _ABSORBED:
            put(g.stamp, e, (stamp if stamp >= now else now + at(g.degree, e)) + size)


@inlined
def _prune(g: Graph, pool: Array, i: int, pivot: int, now: int) -> None:
    """Shorten i's list to what lies outside the pivot's element, and file it under a key."""
    first = end = at(g.start, i)
    split, outside, key = first + at(g.elements, i), 0, 0
    for position in range(first, split):
        e = at(pool, position)
        if at(g.stamp, e) > now:
            put(pool, end, e)
            end, outside, key = end + 1, outside + at(g.stamp, e) - now, key + e
        elif at(g.stamp, e) == now:
            put(g.parent, e, pivot)
            put(g.stamp, e, _ABSORBED)
    elements = end - first
    for position in range(split, first + at(g.length, i)):
        j = at(pool, position)
        if at(g.size, j) > 0:
            put(pool, end, j)
            end, outside, key = end + 1, outside + at(g.size, j), key + j
    g.counts[VISITED] += at(g.length, i) + at(g.elements, i)
    if end == first:
        _merge(g, i, pivot)
        return
    put(pool, end, at(pool, first + elements))  # the pivot or one of its elements has left room
    put(pool, first + elements, pivot)
    put(g.elements, i, elements + 1)
    put(g.length, i, end + 1 - first)
    put(g.degree, i, smaller(at(g.degree, i), outside))
    put(g.before, i, key & (_KEYS - 1))
    put(g.after, i, at(g.keyed, key & (_KEYS - 1)))
    put(g.keyed, key & (_KEYS - 1), i)


@inlined
def _merge(g: Graph, i: int, target: int) -> None:
    put(g.size, target, at(g.size, target) + at(g.size, i))
    put(g.size, i, 0)
    put(g.parent, i, target)


@kernel
def _merge_twins(g: Graph, pool: Array, i: int) -> None:
    """Among the variables that are filed after i, and i itself."""
    while at(g.after, i) != NONE:
        if at(g.size, i) != 0:
            g.counts[_NOW] += 1
            now, j = g.counts[_NOW], at(g.after, i)
            for position in _list(g, i):
                put(g.stamp, at(pool, position), now)
            while j != NONE:
                position, end = at(g.start, j), at(g.start, j) + at(g.length, j)
                if at(g.size, j) != 0 and at(g.length, j) == at(g.length, i):
                    while position < end and at(g.stamp, at(pool, position)) == now:
                        position += 1
                if position == end:
                    _merge(g, j, i)
                g.counts[VISITED] += 1
                j = at(g.after, j)
        i = at(g.after, i)


@inlined
def _finish_element(g: Graph, pool: Array, pivot: int) -> None:
    """Keep the variables that have not merged, and give them their new degrees."""
    first = end = at(g.start, pivot)
    inside = 0
    for position in _list(g, pivot):
        i = at(pool, position)
        if at(g.size, i) != 0:
            put(pool, end, i)
            end, inside = end + 1, inside - at(g.size, i)
    put(g.length, pivot, end - first)
    g.counts[_FREE] = end
    _note_pivot(g, pivot, -at(g.size, pivot), inside)
    for position in range(first, end):
        i = at(pool, position)
        put(g.size, i, -at(g.size, i))
        _link(g, i, smaller(at(g.degree, i) + inside, g.counts[LEFT]) - at(g.size, i))


@kernel
def eliminate(g: Graph, pool: Array, visits: int, most_stored: float) -> bool:
    """Until no variable is left, or a count has passed its limit. False if the pool is full."""
    counts = g.counts
    while counts[LEFT] and counts[VISITED] < visits and g.factor[STORED] <= most_stored:
        if counts[_FREE] + counts[LEFT] > pool.size:
            return False
        while at(g.head, counts[LEAST]) == NONE:
            counts[LEAST] += 1
        pivot, now = at(g.head, counts[LEAST]), counts[_NOW]
        _unlink(g, pivot)
        put(g.size, pivot, -at(g.size, pivot))
        _form_element(g, pool, pivot)
        for position in _list(g, pivot):
            _measure_overlaps(g, pool, at(pool, position), now)
        for position in _list(g, pivot):
            _prune(g, pool, at(pool, position), pivot, now)
        counts[_NOW] += g.size.size
        for position in _list(g, pivot):
            i = at(pool, position)
            if at(g.size, i) != 0 and at(g.keyed, at(g.before, i)) != NONE:
                first = at(g.keyed, at(g.before, i))
                put(g.keyed, at(g.before, i), NONE)
                if at(g.after, first) != NONE:
                    _merge_twins(g, pool, first)
        counts[_NOW] += 1
        _finish_element(g, pool, pivot)
    return True
