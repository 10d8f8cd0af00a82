"""The squared hinge of two labels, max(0, 1 - y z)^2, as in a support vector machine."""

from __future__ import annotations

import math

from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import (
    WIDTH,
    Lanes,
    first_lanes,
    load,
    magnitude,
    splat,
    store,
    total,
    where,
)
from adaagm_fast._compile.vectors import smaller
from adaagm_fast._losses.interface import (
    DUAL,
    NO_SLOT,
    SIGNS,
    VALUE,
    Block,
    Loss,
    Point,
    Rows,
    add_sums,
    bounding_share,
    weighted,
    weights,
)

# A row with less shortfall takes that much less of the dual move, so that steps up to this size
# cannot turn its derivative round.
_TAPER = 1e-2
_ROUNDING = 1e-13  # of a shortfall: a derivative that passes 0 by less has only reached it
# A metric forgets a row that is past the hinge by more than so many mean shortfalls. Where classes
# are separable those shrink with the penalty, which the far rows would otherwise swamp.
_REACH, _MOST_REACH = 300.0, 1.0


@inlined
def _shortfall(label: Lanes, z: Lanes) -> Lanes:
    missing = 1.0 - label * z
    return where(missing < 0.0, 0.0, missing)


@kernel
def _evaluate(rows: Rows, block: Block, old: int) -> None:
    value = bregman = derivative_sum = splat(0.0)
    for i in range(0, block.count, WIDTH):
        row = block.start + i
        weight, label = weights(rows, row, block.count - i), load(rows.target, row)
        short = _shortfall(label, load(block.z, i))
        contribution = weighted(weight, -2.0 * label * short)
        store(block.derivative, i, contribution)
        derivative_sum += contribution
        value += weighted(weight, short * short)
        if old != NO_SLOT:
            old_z = load(rows.predictions, old * rows.target.size + row)
            old_short = _shortfall(label, old_z)
            change, spare = old_short - short, old_short - (1.0 - label * old_z)
            bregman += weighted(weight, change * change + 2.0 * short * spare)
    add_sums(block.sums, 0, value, bregman, derivative_sum)


@kernel
def _curvature(rows: Rows, block: Block, point: Point, k: int) -> None:
    z, share, shortfalls = rows.predictions[point.slot], bounding_share(point.purpose), splat(0.0)
    for i in range(0, block.count, WIDTH):
        missing = 1.0 - load(rows.target, block.start + i) * load(z, block.start + i)
        store(block.derivative, i, missing)
        shortfalls += where(first_lanes(block.count - i), where(missing > 0.0, missing, 0.0), 0.0)
    reach = smaller(_MOST_REACH, _REACH * total(shortfalls) / block.count + _ROUNDING)
    for i in range(0, block.count, WIDTH):
        missing = load(block.derivative, i)
        if point.purpose == DUAL:
            part = where(missing > _TAPER, 1.0, where(missing > 0.0, missing / _TAPER, 0.0))
        else:
            nearness = reach / (reach - missing)
            part = where(missing > 0.0, 1.0, share * nearness * nearness)
        store(block.derivative, i, 2.0 * part)


@kernel
def _dual_term(rows: Rows, block: Block, slot: int, k: int) -> None:
    """The conjugate is a parabola on one side of 0. A minimiser always exists, so 0 is allowed."""
    terms = splat(0.0)
    for i in range(0, block.count, WIDTH):
        row, move = block.start + i, load(block.derivative, i)
        label, half = load(rows.target, row), 0.5 * move / weights(rows, row, block.count - i)
        left = _shortfall(label, load(rows.predictions[slot], row)) + label * half
        term = where(left > -_ROUNDING, 0.5 * move * half, math.inf)
        terms += where(magnitude(move) > 0.0, term, 0.0)
    block.sums[0, VALUE] += total(terms)


LOSS = Loss("squared_hinge", SIGNS, _evaluate, _curvature, _dual_term)
