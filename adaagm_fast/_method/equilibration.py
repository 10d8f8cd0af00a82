"""The scales of a callback's unknowns, read from its secant pairs, as a diagonal base metric.

Over a full set of conjugate pairs (s, y), the sums of y y' / s'y and of s s' / s'y are the Hessian
and its inverse. The diagonals of these sums follow any change of the unknowns' units.
"""

from __future__ import annotations

import math

from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import WIDTH, Array, at, load, put, store
from adaagm_fast._compile.vectors import dot, fill, is_finite, larger, smaller
from adaagm_fast._method.epochs import note_new_diagonal
from adaagm_fast._method.state import MAX_PAIRS, Run, progress, scales, secants

# A diagonal must fit the pairs this many times better than the identity does. Where unknowns are
# alike, as on a grid, it follows noise and can treble the evaluations.
_WORTHWHILE = 10.0
_LEAST_FIT = 0.3  # of the mean product of the two estimates' roots
# Of an entry in one renewal. An unknown that a bound has just released is in few pairs, and would
# seem to have no curvature.
_MOST_GROWTH = 4.0


@kernel
def apply_diagonal(diagonal: Array, vector: Array) -> None:
    for j in range(0, vector.size, WIDTH):
        store(vector, j, load(vector, j) * load(diagonal, j))


@inlined
def _recent_rows(run: Run) -> Array:
    """Older pairs may come from where the function was steeper by many orders of magnitude."""
    kept = secants(run).kept
    return run.pairs.order[larger(kept - MAX_PAIRS, 0) : kept]


@kernel
def sum_squares(run: Run, rows: Array, out: Array) -> None:
    fill(out, 0.0)
    for row in _recent_rows(run):
        factor = 1.0 / math.sqrt(run.pairs.table[row, row])
        for j in range(0, out.size, WIDTH):
            entries = factor * load(rows, row * out.size + j)
            store(out, j, load(out, j) + entries * entries)


@kernel
def _squared_length(run: Run, x: Array) -> float:
    """x' H x, as far as the pairs know H."""
    squares = 0.0
    for row in _recent_rows(run):
        product = dot(run.pairs.changes[row], x)
        squares += product * (product / run.pairs.table[row, row])
    return squares


@kernel
def equilibrate(run: Run, diagonal: Array, bold: bool, bounded: bool) -> None:
    """Between epochs, renew `diagonal`, the inverse of the base metric.

    The geometric mean of the two estimates fits the pairs best. The `bold` choice is the Hessian's
    alone, which is too low for an unknown that has hardly moved, so that steps try it out.
    A bound that cuts an unknown's steps would make the other estimate shrink them for ever.
    """
    m, hessian, inverse = scales(run), run.work, run.last_gradient  # both are free between epochs
    sum_squares(run, run.pairs.changes, hessian)
    sum_squares(run, run.pairs.steps, inverse)
    trace = inverse_trace = misfit = terms = least = 0.0
    for j in range(diagonal.size if bounded else 0):
        least += _LEAST_FIT * math.sqrt(at(hessian, j)) * math.sqrt(at(inverse, j)) / diagonal.size
    is_gradual = bounded and m.uneven and not bold
    m.renewed_at, m.flattest, m.promised = progress(run).nit, math.inf, 0.0
    for j in range(diagonal.size):
        h, x, g = at(hessian, j), at(run.best_x, j), at(run.best_gradient, j)
        root, inverse_root = math.sqrt(h), math.sqrt(at(inverse, j))
        entry = 1.0 / h if bold else larger(least / h, inverse_root / root)
        # An idle unknown keeps its entry: the factor would compound until it overflowed.
        is_kept = m.fitted and (is_gradual or not g)
        old = at(diagonal, j) * (1.0 if is_kept else secants(run).scale)
        entry = entry if 0.0 < entry < math.inf else old
        put(diagonal, j, smaller(entry, _MOST_GROWTH * old) if is_gradual else entry)
        trace, inverse_trace = trace + h, inverse_trace + at(inverse, j)
        misfit += root * inverse_root
        m.flattest = smaller(m.flattest, h) if h > 0.0 else m.flattest
        terms += h * x * x
        m.promised += g * (g / h) if g else 0.0
    m.cancelled = math.sqrt(trace) * math.sqrt(terms) if is_finite(trace + terms) else 0.0
    m.squared_size = _squared_length(run, run.best_x)
    m.uneven |= trace * inverse_trace > _WORTHWHILE * misfit * misfit
    m.fitted = bold or m.uneven
    if not m.fitted:
        fill(diagonal, 1.0)
    note_new_diagonal(run)
