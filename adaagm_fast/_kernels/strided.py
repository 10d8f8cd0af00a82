"""The loops behind every dense product.

Both memory orders are made of lines (rows or columns) that are contiguous. A product either takes
a dot product with each line or adds up multiples of the lines, so the two orders share these
loops and swap their roles. A column's shift belongs to a lane in one order and to a line in the
other; the argument for the other is None, which is resolved at compile time.

A pass reads each block twice. Each reading prefetches half the lines of the next block, which
keeps the memory bus busy throughout.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import (
    WIDTH,
    Array,
    Lanes,
    add_totals,
    at,
    load,
    load_first,
    prefetch,
    put,
    splat,
    store,
    total,
)
from adaagm_fast._compile.vectors import smaller

_TILE = 32  # lines that several outputs sweep together, so that they stay in the nearest cache


class Lines(NamedTuple):
    values: Array
    origin: int
    stride: int
    number: int
    length: int
    ahead: int  # from an entry to its place in the next block


class _Line(NamedTuple):
    start: int
    shift: float


@inlined
def _line(lines: Lines, index: int, line_shift: Array | None) -> _Line:
    shift = 0.0 if line_shift is None else at(line_shift, index)
    return _Line(lines.origin + index * lines.stride, shift)


@inlined
def _after(lines: Lines, line: _Line, index: int, line_shift: Array | None) -> _Line:
    """Line `index`, given the one before. Past the end that one is repeated."""
    shift = 0.0 if line_shift is None else at(line_shift, smaller(index, lines.number - 1))
    return _Line(line.start + (lines.stride if index < lines.number else 0), shift)


@inlined
def _lines_from(lines: Lines, first: int, step: int, shift: Array | None) -> Any:
    a, b = _line(lines, first, shift), _line(lines, first + step, shift)
    return a, b, _line(lines, first + 2 * step, shift), _line(lines, first + 3 * step, shift)


@inlined
def _four(lines: Lines, first: int, shift: Array | None) -> tuple[int, Any]:
    """How many lines to take from `first`, and four lines. The last few come singly, repeated."""
    step = 1 if first + 4 <= lines.number else 0
    return 1 + 3 * step, _lines_from(lines, first, step, shift)


@inlined
def _factors(factors: Array, first: int, taken: int) -> tuple[float, float, float, float]:
    a = at(factors, first)
    if taken == 1:
        return a, 0.0, 0.0, 0.0
    return a, at(factors, first + 1), at(factors, first + 2), at(factors, first + 3)


@inlined
def _entries(lines: Lines, line: _Line, j: int, count: int, lane_shift: Array | None) -> Lanes:
    """`count` shifted entries. The test vanishes where the count is the constant WIDTH."""
    place = line.start + j
    values = lines.values
    entries = load(values, place) if count >= WIDTH else load_first(values, place, count)
    return entries - line.shift if lane_shift is None else entries - load(lane_shift, j)


@inlined
def _fetch(lines: Lines, first: _Line, second: _Line, j: int) -> None:
    prefetch(lines.values, first.start + lines.ahead + j)
    prefetch(lines.values, second.start + lines.ahead + j)


@inlined
def _term(entries: Lanes, factor: Any, square: bool | None) -> Lanes:
    # The factor goes first, so that a zero weight silences an entry whose square would overflow.
    return entries * factor if square is None else entries * factor * entries


@inlined
def _dot_step(
    lines: Lines, four: Any, j: int, count: int, shift: Any, v: Lanes, sums: Any, square: Any
) -> Any:
    a, b, c, d = four
    _fetch(lines, a, b, j)
    return (
        sums[0] + _term(_entries(lines, a, j, count, shift), v, square),
        sums[1] + _term(_entries(lines, b, j, count, shift), v, square),
        sums[2] + _term(_entries(lines, c, j, count, shift), v, square),
        sums[3] + _term(_entries(lines, d, j, count, shift), v, square),
    )


@inlined
def dot_lines(
    lines: Lines, vector: Array, out: Array, lane_shift: Any, line_shift: Any, square: bool | None
) -> None:
    """out[l] += line l . vector. Four lines share each load of the vector."""
    rest, zero = lines.length & (WIDTH - 1), splat(0.0)
    whole, first = lines.length - rest, 0
    while first < lines.number:
        (taken, four), sums, j = _four(lines, first, line_shift), (zero, zero, zero, zero), 0
        while j < whole:
            sums = _dot_step(lines, four, j, WIDTH, lane_shift, load(vector, j), sums, square)
            j += WIDTH
        if rest:
            sums = _dot_step(lines, four, j, rest, lane_shift, load(vector, j), sums, square)
        if taken == 4:
            add_totals(out, first, sums)
        else:
            put(out, first, at(out, first) + total(sums[0]))
        first += taken


@inlined
def _combination(
    lines: Lines, four: Any, j: int, count: int, shift: Any, factors: Any, square: Any
) -> Lanes:
    update = _term(_entries(lines, four[0], j, count, shift), factors[0], square)
    update += _term(_entries(lines, four[1], j, count, shift), factors[1], square)
    update += _term(_entries(lines, four[2], j, count, shift), factors[2], square)
    return update + _term(_entries(lines, four[3], j, count, shift), factors[3], square)


@inlined
def _add_step(
    lines: Lines, four: Any, j: int, count: int, shift: Any, factors: Any, out: Array, square: Any
) -> None:
    _fetch(lines, four[2], four[3], j)
    store(out, j, load(out, j) + _combination(lines, four, j, count, shift, factors, square))


@inlined
def add_lines(
    lines: Lines, factors: Array, out: Array, lane_shift: Any, line_shift: Any, square: bool | None
) -> None:
    """out += sum of factors[l] * line l. Four lines share each update of `out`."""
    rest = lines.length & (WIDTH - 1)
    whole, first = lines.length - rest, 0
    while first < lines.number:
        (taken, four), j = _four(lines, first, line_shift), 0
        multiples, first = _factors(factors, first, taken), first + taken
        while j < whole:
            _add_step(lines, four, j, WIDTH, lane_shift, multiples, out, square)
            j += WIDTH
        if rest:
            _add_step(lines, four, j, rest, lane_shift, multiples, out, square)


@inlined
def _relay_step(
    lines: Lines, old: Any, new: Any, j: int, count: int, shift: Array, work: Any, sums: Any
) -> Any:
    factors, out, vector = work
    _fetch(lines, new[2], new[3], j)
    sums = _dot_step(lines, new, j, count, shift, load(vector, j), sums, None)
    store(out, j, load(out, j) + _combination(lines, old, j, count, shift, factors, None))
    return sums


@inlined
def relay_lines(
    lines: Lines, factors: Array, out: Array, vector: Array, dots: Array, shift: Array
) -> None:
    """`add_lines`, and in the same loop `dot_lines` on as many lines after them, a multiple of 4.

    Memory is then read without a pause.
    """
    rest, zero = lines.length & (WIDTH - 1), splat(0.0)
    whole = lines.length - rest
    for first in range(0, lines.number, 4):
        old = _lines_from(lines, first, 1, None)
        new = _lines_from(lines, first + lines.number, 1, None)
        work, sums, j = (_factors(factors, first, 4), out, vector), (zero, zero, zero, zero), 0
        while j < whole:
            sums = _relay_step(lines, old, new, j, WIDTH, shift, work, sums)
            j += WIDTH
        if rest:
            sums = _relay_step(lines, old, new, j, rest, shift, work, sums)
        add_totals(dots, first, sums)


@inlined
def _add_down(lines: Lines, j: int, count: int, shift: Array, factors: Array, out: Array) -> None:
    even, odd, index = load(out, j), splat(0.0), lines.number & 1
    if index:
        even += _entries(lines, _line(lines, 0, None), j, count, shift) * at(factors, 0)
    while index < lines.number:
        a, b = _line(lines, index, None), _line(lines, index + 1, None)
        prefetch(lines.values, b.start + lines.ahead + j)
        even += _entries(lines, a, j, count, shift) * at(factors, index)
        odd += _entries(lines, b, j, count, shift) * at(factors, index + 1)
        index += 2
    store(out, j, even + odd)


@inlined
def add_short_lines(lines: Lines, factors: Array, out: Array, lane_shift: Array) -> None:
    """`add_lines`, a group of lanes at a time, whose sums then stay in registers."""
    rest = lines.length & (WIDTH - 1)
    for j in range(0, lines.length - rest, WIDTH):
        _add_down(lines, j, WIDTH, lane_shift, factors, out)
    if rest:
        _add_down(lines, lines.length - rest, rest, lane_shift, factors, out)


@inlined
def _moment_step(
    lines: Lines, four: Any, j: int, count: int, shift: Array, factors: Any, outs: Any
) -> None:
    _fetch(lines, four[0], four[1], j)
    a, b = _entries(lines, four[0], j, count, shift), _entries(lines, four[1], j, count, shift)
    c, d = _entries(lines, four[2], j, count, shift), _entries(lines, four[3], j, count, shift)
    fa, fb, fc, fd = a * factors[0], b * factors[1], c * factors[2], d * factors[3]
    store(outs[0], j, load(outs[0], j) + ((fa + fb) + (fc + fd)))
    store(outs[1], j, load(outs[1], j) + (fa * a + fb * b + fc * c + fd * d))


@inlined
def add_lines_and_squares(lines: Lines, factors: Array, outs: Any, lane_shift: Array) -> None:
    """`add_lines` into outs[0], and of the squares into outs[1], in one reading."""
    rest = lines.length & (WIDTH - 1)
    whole, first = lines.length - rest, 0
    while first < lines.number:
        (taken, four), j = _four(lines, first, None), 0
        multiples, first = _factors(factors, first, taken), first + taken
        while j < whole:
            _moment_step(lines, four, j, WIDTH, lane_shift, multiples, outs)
            j += WIDTH
        if rest:
            _moment_step(lines, four, j, rest, lane_shift, multiples, outs)


@inlined
def dot_lines_many(
    lines: Lines, vectors: Array, out: Array, lane_shift: Any, line_shift: Any
) -> None:
    """out[k, l] += line l . vectors[k]. Two lines meet two vectors, which fills 16 registers."""
    outputs, size, rest = len(out), vectors.shape[1], lines.length & (WIDTH - 1)
    whole = lines.length - rest
    for first in range(0, lines.number, 2):
        a = _line(lines, first, line_shift)
        b = _after(lines, a, first + 1, line_shift)
        for k in range(0, outputs, 2):
            one, other, j = k * size, smaller(k + 1, outputs - 1) * size, 0
            a_one = a_other = b_one = b_other = splat(0.0)
            while j < lines.length:
                if j < whole:
                    prefetch(lines.values, a.start + lines.ahead + j)
                    ea = _entries(lines, a, j, WIDTH, lane_shift)
                    eb = _entries(lines, b, j, WIDTH, lane_shift)
                else:
                    ea = _entries(lines, a, j, rest, lane_shift)
                    eb = _entries(lines, b, j, rest, lane_shift)
                u, v = load(vectors, one + j), load(vectors, other + j)
                a_one, b_one = a_one + ea * u, b_one + eb * u
                a_other, b_other = a_other + ea * v, b_other + eb * v
                j += WIDTH
            _add_pair(out, k, first, lines.number - first, a_one, b_one)
            if k + 1 < outputs:
                _add_pair(out, k + 1, first, lines.number - first, a_other, b_other)


@inlined
def _add_pair(out: Array, k: int, first: int, left: int, a: Lanes, b: Lanes) -> None:
    place = k * out.shape[1] + first
    put(out, place, at(out, place) + total(a))
    put(out, place + 1, at(out, place + 1) + (total(b) if left > 1 else 0.0))


@inlined
def _add_tile(
    lines: Lines,
    first: int,
    j: int,
    count: int,
    factors: Array,
    out: Array,
    lane_shift: Any,
    line_shift: Any,
) -> None:
    """One group of lanes from a tile of lines, for four outputs at a time."""
    last, size, spacing = len(out) - 1, out.shape[1], factors.shape[1]
    end = smaller(first + _TILE, lines.number)
    for k in range(0, last + 1, 4):
        # Past the end the last output is repeated, and stored again with the same value.
        kb, kc, kd = smaller(k + 1, last), smaller(k + 2, last), smaller(k + 3, last)
        a, b = load(out, k * size + j), load(out, kb * size + j)
        c, d = load(out, kc * size + j), load(out, kd * size + j)
        index = first
        while index < end:
            line = _line(lines, index, line_shift)
            entries = _entries(lines, line, j, count, lane_shift)
            prefetch(lines.values, line.start + lines.ahead + j)
            a += entries * at(factors, k * spacing + index)
            b += entries * at(factors, kb * spacing + index)
            c += entries * at(factors, kc * spacing + index)
            d += entries * at(factors, kd * spacing + index)
            index += 1
        store(out, k * size + j, a)
        store(out, kb * size + j, b)
        store(out, kc * size + j, c)
        store(out, kd * size + j, d)


@inlined
def add_lines_many(
    lines: Lines, factors: Array, out: Array, lane_shift: Any, line_shift: Any
) -> None:
    """out[k] += sum of factors[k, l] * line l."""
    rest = lines.length & (WIDTH - 1)
    whole = lines.length - rest
    for first in range(0, lines.number, _TILE):
        for j in range(0, whole, WIDTH):
            _add_tile(lines, first, j, WIDTH, factors, out, lane_shift, line_shift)
        if rest:
            _add_tile(lines, first, whole, rest, factors, out, lane_shift, line_shift)
