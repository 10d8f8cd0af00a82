"""Sums of outer products of moderate size, where BLAS spends its time on packing the vectors.

A tally holds the lower triangle of such a sum, and room for the lanes and rows that overhang it.
"""

from __future__ import annotations

from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import WIDTH, Array, Lanes, at, load, padded, put, splat, store
from adaagm_fast._compile.vectors import smaller
from adaagm_fast._kernels.threads import SERIAL, pool_size

TALLIED = 520  # the size beyond which BLAS is as fast
HEIGHT = 128  # vectors at a time: one group of lanes from each then stays in the nearest cache
_THREAD_PRODUCTS = 2**20  # for which it pays to wake a thread
_SPAN = 6  # entries that meet a group of lanes, whose sums fill 12 of AVX2's 16 registers


@inlined
def tally_shape(size: int) -> tuple[int, int]:
    return (size + _SPAN, padded(size)) if size <= TALLIED else (0, 0)


@kernel
def tally_count(launcher: int, size: int, vectors: int) -> int:
    """How many threads should share these vectors, each with a tally of its own."""
    most = 1 if launcher == SERIAL or size > TALLIED else pool_size()
    return smaller(most, smaller(vectors // size, vectors * size * size // _THREAD_PRODUCTS) + 1)


@inlined
def _add_three(tally: Array, position: int, a: Lanes, b: Lanes, c: Lanes) -> None:
    second, third = position + tally.shape[1], position + 2 * tally.shape[1]
    store(tally, position, load(tally, position) + a)
    store(tally, second, load(tally, second) + b)
    store(tally, third, load(tally, third) + c)


@kernel
def add_to_tally(vectors: Array, count: int, tally: Array) -> None:
    """The first `count` rows of `vectors`, which are as long as the tally's. One more is read."""
    size, width = len(tally) - _SPAN, tally.shape[1]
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
                _add_three(tally, i * width + j, a, b, c)
                _add_three(tally, (i + 3) * width + j, d, e, f)


@kernel
def settle_tally(tally: Array, factor: float, out: Array) -> None:
    """Lower triangle of out += factor * tally."""
    for i in range(len(tally) - _SPAN):
        source, target = tally[i], out[i]
        for j in range(i + 1):
            put(target, j, at(target, j) + factor * at(source, j))
