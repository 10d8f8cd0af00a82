"""Sums of outer products of moderate size, where BLAS spends its time on packing the vectors.

An accumulator holds such a sum's lower triangle, and room for the lanes and rows that overhang it.
"""

from __future__ import annotations

from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import WIDTH, Array, Lanes, at, load, padded, put, splat, store
from adaagm_fast._compile.threads import SERIAL, pool_size
from adaagm_fast._compile.vectors import smaller

MOST_ACCUMULATED = 520  # the size beyond which BLAS is as fast
HEIGHT = 128  # vectors at a time: one group of lanes from each then stays in the nearest cache
_THREAD_PRODUCTS = 2**20  # for which it pays to wake a thread
_SPAN = 6  # entries that meet a group of lanes, whose sums fill 12 of AVX2's 16 registers


@inlined
def accumulator_shape(size: int) -> tuple[int, int]:
    return (size + _SPAN, padded(size)) if size <= MOST_ACCUMULATED else (0, 0)


@kernel
def accumulator_count(launcher: int, size: int, vectors: int) -> int:
    """How many threads should share these vectors, each with an accumulator of its own."""
    most = 1 if launcher == SERIAL or size > MOST_ACCUMULATED else pool_size()
    return smaller(most, smaller(vectors // size, vectors * size * size // _THREAD_PRODUCTS) + 1)


@inlined
def _add_three(accumulator: Array, position: int, a: Lanes, b: Lanes, c: Lanes) -> None:
    second, third = position + accumulator.shape[1], position + 2 * accumulator.shape[1]
    store(accumulator, position, load(accumulator, position) + a)
    store(accumulator, second, load(accumulator, second) + b)
    store(accumulator, third, load(accumulator, third) + c)


@kernel
def add_to_accumulator(vectors: Array, count: int, accumulator: Array) -> None:
    """The first `count` rows of `vectors`, as long as the accumulator's. One more is read."""
    size, width = len(accumulator) - _SPAN, accumulator.shape[1]
    for top in range(0, count, HEIGHT):
        end = smaller(top + HEIGHT, count) * width
        for j in range(0, size, WIDTH):
            for i in range(j, size, _SPAN):
                a = b = c = d = e = f = splat(0.0)  # short sums round less
                for start in range(top * width, end, width):
                    lanes = load(vectors, start + j)
                    a += lanes * at(vectors, start + i)
                    b += lanes * at(vectors, start + i + 1)
                    c += lanes * at(vectors, start + i + 2)
                    d += lanes * at(vectors, start + i + 3)
                    e += lanes * at(vectors, start + i + 4)
                    f += lanes * at(vectors, start + i + 5)
                _add_three(accumulator, i * width + j, a, b, c)
                _add_three(accumulator, (i + 3) * width + j, d, e, f)


@kernel
def flush_accumulator(accumulator: Array, factor: float, out: Array) -> None:
    """Lower triangle of out += factor * accumulator."""
    for i in range(len(accumulator) - _SPAN):
        source, target = accumulator[i], out[i]
        for j in range(i + 1):
            put(target, j, at(target, j) + factor * at(source, j))
