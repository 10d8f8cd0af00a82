"""Secant pairs: collected during an epoch, they correct the base metric of the next ones.

The correction is limited-memory BFGS in its compact form, which reads each stored vector twice.
"""

from __future__ import annotations

import math

from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import WIDTH, Array, at, load, put, splat, store, total
from adaagm_fast._compile.vectors import dot, length
from adaagm_fast._method.state import EPOCH_STEPS, Pairs, Run, secants

_TILE = 2048  # entries of the one shared vector that stay in the first-level cache
# Pairs less symmetric than this do not come from one quadratic, and are not conjugated.
ASYMMETRY_LIMIT = 0.25
# What conjugation leaves of a pair's curvature must stand clear of rounding.
_LEAST_REMAINDER = 1e-10
_LEAST_SQUARE = 1e-290  # smaller sums of products have lost digits to underflow


@kernel
def _project(rows: Array, order: Array, vector: Array, out: Array) -> None:
    """out[i] = rows[order[i]] . vector."""
    size, start = vector.size, 0
    while start < size:
        end = start + _TILE if start + _TILE < size else size
        for i in range(len(order)):
            origin, products, j = at(order, i) * size, splat(0.0), start
            while j < end:
                products += load(rows, origin + j) * load(vector, j)
                j += WIDTH
            put(out, i, total(products) + (at(out, i) if start else 0.0))
        start = end


@kernel
def _subtract(
    factor: float, vector: Array, rows: Array, order: Array, weights: Array, out: Array
) -> None:
    """out = factor * vector - sum of weights[i] * rows[order[i]]."""
    size = vector.size
    for start in range(0, size, _TILE):
        end = start + _TILE if start + _TILE < size else size
        for j in range(start, end, WIDTH):
            store(out, j, factor * load(vector, j))
        for i in range(len(order)):
            origin, weight = at(order, i) * size, at(weights, i)
            for j in range(start, end, WIDTH):
                store(out, j, load(out, j) - weight * load(rows, origin + j))


@inlined
def _scratch(pairs: Pairs) -> tuple[Array, Array]:
    rows = len(pairs.order)
    return pairs.table[rows], pairs.table[rows + 1]


@inlined
def next_row(run: Run) -> int:
    """The row for the next pair. A long epoch keeps only its latest pairs."""
    s = secants(run)
    if s.fresh == EPOCH_STEPS:
        s.fresh = 0
    return at(run.pairs.order, s.kept + s.fresh)


@inlined
def collect(run: Run, curvature: float) -> bool:
    """Accept the pair in `next_row`, whose own product is `curvature`, if it is of use.

    An epoch's steps are nearly parallel. Made conjugate, they are worth as many separate ones.
    """
    s, pairs = secants(run), run.pairs
    row, earlier = next_row(run), pairs.order[s.kept : s.kept + s.fresh]
    step, change = pairs.steps[row], pairs.changes[row]
    s.asymmetry = 0.0
    if not 0.0 < curvature < math.inf:
        return False
    if s.fresh:
        weights, mirrored = _scratch(pairs)
        _project(pairs.steps, earlier, change, weights)
        _project(pairs.changes, earlier, step, mirrored)
        remainder, skew = curvature, 0.0
        for i in range(s.fresh):
            own = pairs.table[earlier[i], earlier[i]]
            difference = weights[i] - mirrored[i]
            skew += difference * (difference / own)
            remainder -= weights[i] * (mirrored[i] / own)
            weights[i] /= own
        usable = remainder > _LEAST_REMAINDER * curvature
        s.asymmetry = math.sqrt(skew / remainder) if usable else math.inf
        if s.asymmetry <= ASYMMETRY_LIMIT:
            _subtract(1.0, step, pairs.steps, earlier, weights, step)
            _subtract(1.0, change, pairs.changes, earlier, weights, change)
            # The remainder is exact only if the earlier pairs are conjugate to each other.
            curvature = dot(step, change)
            if not curvature > 0.0:
                return False
        elif s.quadratic:
            return False
    pairs.table[row, row] = curvature
    s.fresh += 1
    return True


@kernel
def _drop_oldest(order: Array) -> None:
    oldest = order[0]
    for i in range(1, len(order)):
        order[i - 1] = order[i]
    order[len(order) - 1] = oldest


@kernel
def keep_newest(run: Run, count: int) -> None:
    s = secants(run)
    s.fresh = 0
    while s.kept > count:
        _drop_oldest(run.pairs.order)
        s.kept -= 1


@inlined
def discard_fresh(run: Run) -> None:
    secants(run).fresh = 0


@inlined
def set_scale(run: Run, scale: float, calibrated: bool) -> None:
    s = secants(run)
    s.scale, s.calibrated = scale, calibrated


@inlined
def distrust_quadratic(run: Run) -> None:
    """Treat f as any other function from here on, and drop the pairs."""
    s = secants(run)
    s.quadratic, s.calibrated, s.kept = False, False, 0


@inlined
def commit(run: Run) -> None:
    """Put this epoch's pairs into the metric, in place of the oldest."""
    s, pairs = secants(run), run.pairs
    order, count = pairs.order, s.kept + s.fresh
    while count > s.memory:
        _drop_oldest(order)
        count -= 1
    products = _scratch(pairs)[0]
    for new in range(count - s.fresh if count > s.fresh else 0, count):
        _project(pairs.steps, order[:new], pairs.changes[order[new]], products)
        for i in range(new):
            pairs.table[order[i], order[new]] = products[i]
    s.kept, s.fresh = count, 0


@inlined
def newest_change(run: Run) -> Array:
    return run.pairs.changes[run.pairs.order[secants(run).kept - 1]]


@kernel
def rescale(run: Run) -> None:
    """Fit the base metric's factor to the newest pair, whose change it has mapped to `work`."""
    s = secants(run)
    row = run.pairs.order[s.kept - 1]
    curvature, square = run.pairs.table[row, row], dot(newest_change(run), run.work)
    scale = curvature / square
    if not _LEAST_SQUARE < square < math.inf:
        scale = curvature / length(newest_change(run)) / length(run.work)
    if 0.0 < scale < math.inf:
        # The minimiser over a quadratic's hull does not depend on the scale, so one fit will do.
        s.scale, s.calibrated = scale, s.quadratic


@kernel
def before_base(run: Run) -> None:
    """The first half of work = inverse(M) @ gradient. The base metric comes next."""
    s, pairs = secants(run), run.pairs
    order, (alpha, scaled), rows = pairs.order[: s.kept], _scratch(pairs), len(pairs.order)
    _project(pairs.steps, order, run.gradient, alpha)
    # Both triangular solves go by columns, so that their products do not wait for each other.
    for j in range(len(order) - 1, -1, -1):
        row = at(order, j)
        solved = at(alpha, j) * (1.0 / at(pairs.table, row * rows + row))
        put(alpha, j, solved)
        put(scaled, j, s.scale * solved)
        for i in range(j):
            put(alpha, i, at(alpha, i) - solved * at(pairs.table, at(order, i) * rows + row))
    # The base's factor comes first, so that no product is as large as a gradient squared.
    _subtract(s.scale, run.gradient, pairs.changes, order, scaled, run.work)


@kernel
def after_base(run: Run) -> None:
    s, pairs = secants(run), run.pairs
    order, (alpha, beta), rows = pairs.order[: s.kept], _scratch(pairs), len(pairs.order)
    _project(pairs.changes, order, run.work, beta)
    for j in range(len(order)):
        row = at(order, j)
        solved = at(beta, j) * (1.0 / at(pairs.table, row * rows + row)) - at(alpha, j)
        put(beta, j, solved)
        for i in range(j + 1, len(order)):
            put(beta, i, at(beta, i) - solved * at(pairs.table, row * rows + at(order, i)))
    _subtract(1.0, run.work, pairs.steps, order, beta, run.work)
