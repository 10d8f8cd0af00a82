"""The Schur complement: the Schur block less the eliminated block's share."""

from __future__ import annotations

import math

from adaagm_fast._compile.allocation import empty, integer_zeros
from adaagm_fast._compile.jit import allocating_kernel, kernel
from adaagm_fast._compile.simd import (
    WIDTH,
    Array,
    at,
    load,
    magnitude,
    put,
    splat,
    store,
    total,
    where,
)
from adaagm_fast._compile.threads import SERIAL, for_each_chunk, pool_size
from adaagm_fast._compile.vectors import smaller
from adaagm_fast._kernels.gram import ELIMINATED
from adaagm_fast._kernels.lapack import add_column_products
from adaagm_fast._model.metric import Metric

_BATCH = 64  # eliminated columns at a time, whose products with the Schur ones stay in the cache
_SPARSE_SHARE = 0.3  # of those products: if more are not zero, BLAS is faster
_LANES = 4 * WIDTH  # enough sums under way to keep the multipliers busy


@allocating_kernel
def _by_blas(metric: Metric, c: int) -> None:
    coupling, count, buffer = metric.gram.coupling[c], 0, empty((4 * _BATCH, metric.buffer.size))
    for j in range(len(coupling)):
        if metric.gram.index_map[j] == ELIMINATED:
            root = math.sqrt(metric.pivots[c, j])
            for i in range(0, buffer.shape[1], WIDTH):
                store(buffer[count], i, root * load(coupling[j], i))
            count += 1
        if count == len(buffer) or j == len(coupling) - 1:
            add_column_products(-1.0, buffer, count, metric.lower[c])
            count = 0


@kernel
def _subtract_rows(table: Array, starts: Array, multiples: Array, last: int, out: Array) -> None:
    """From out[: last + 1], and perhaps from some entries after those."""
    j = 0
    while j <= last and j + _LANES <= out.size:
        a, b = load(out, j), load(out, j + WIDTH)
        c, d = load(out, j + 2 * WIDTH), load(out, j + 3 * WIDTH)
        for k in range(starts.size):
            start, multiple = at(starts, k) + j, at(multiples, k)
            a -= multiple * load(table, start)
            b -= multiple * load(table, start + WIDTH)
            c -= multiple * load(table, start + 2 * WIDTH)
            d -= multiple * load(table, start + 3 * WIDTH)
        store(out, j, a)
        store(out, j + WIDTH, b)
        store(out, j + 2 * WIDTH, c)
        store(out, j + 3 * WIDTH, d)
        j += _LANES
    for k in range(starts.size):
        for i in range(j, last + 1):
            put(out, i, at(out, i) - at(multiples, k) * at(table, at(starts, k) + i))


@allocating_kernel
def _by_nonzeros(thread: int, threads: int, metric: Metric, c: int) -> None:
    """Threads take turns at the block's rows. A Schur column's row of the coupling is zero."""
    coupling, lower, pivots = metric.gram.coupling[c], metric.lower[c], metric.pivots[c]
    starts, multiples, width = integer_zeros(_BATCH), empty(_BATCH), coupling.shape[1]
    for first in range(0, len(coupling), _BATCH):
        for i in range(thread, len(lower), threads):
            count = 0
            for j in range(first, smaller(first + _BATCH, len(coupling))):
                product = at(coupling, j * width + i)
                put(starts, count, j * width)
                put(multiples, count, product * at(pivots, j))
                count += product != 0.0
            if count:
                _subtract_rows(coupling, starts[:count], multiples, i, lower[i])


@kernel
def eliminate_block(launcher: int, metric: Metric, c: int) -> None:
    coupling, nonzeros = metric.gram.coupling[c], splat(0.0)
    for j in range(0, coupling.size, WIDTH):
        nonzeros += where(magnitude(load(coupling, j)) > 0.0, 1.0, 0.0)
    if total(nonzeros) > _SPARSE_SHARE * coupling.size or coupling.shape[1] < 2 * _LANES:
        _by_blas(metric, c)
    else:
        threads = pool_size() if launcher != SERIAL else 1
        for_each_chunk(launcher, threads, _by_nonzeros, (threads, metric, c))
