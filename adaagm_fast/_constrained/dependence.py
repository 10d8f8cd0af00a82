"""Directions that change no prediction: of dependent columns, and of all classes together.

Along one, only the penalty changes. If it does, no dual point can give every mover its slope, and
the point must slide along it until a coefficient reaches zero or a bound.
"""

from __future__ import annotations

import math

from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.simd import Array, at
from adaagm_fast._compile.vectors import fill, larger, smaller
from adaagm_fast._constrained.active_set import next_edge
from adaagm_fast._constrained.duality import MOVES, SLIDE, SLOPES, STEP, STILL, wanted_slope
from adaagm_fast._constrained.stage import Stage
from adaagm_fast._metrics.metric import ABSENT, Metric

_DUST = 1e-8  # of a computed direction's largest term: a smaller one does not belong to it
_BALANCED = 1e-7  # of the penalty's slopes along a direction: a smaller sum is rounding
_ROUNDING = 1e-10  # of the terms in a dependent column's slope
_GRADIENT_ROUNDING = 1e-14  # of a column's length times that of the rows' slopes


@kernel
def _slide(
    stage: Stage, l2: Array, moves: Array, along: tuple[int, int, int], direction: Array, out: Array
) -> float:
    """Put the step in `out`, at the positions in the range `along`. Returns what it gains.

    That is NaN if the penalty is level there.
    """
    face, x, (first, last, spacing) = stage.face, stage.search.run.best_x, along
    slope = size = curvature = 0.0
    for j in range(first, last, spacing):
        pull = l2[j % l2.size] * x[j] - wanted_slope(stage, j, moves[j]) if direction[j] else 0.0
        slope, size = slope + pull * direction[j], size + abs(pull * direction[j])
        curvature += l2[j % l2.size] * direction[j] * direction[j]
    if not abs(slope) > _BALANCED * size:
        return math.nan
    length, sign = abs(slope) / curvature, math.copysign(1.0, slope)
    for j in range(first, last, spacing):
        if direction[j]:
            length = smaller(
                length, abs((x[j] - next_edge(face, j, x[j], -sign * direction[j])) / direction[j])
            )
    length = length if length < math.inf else 0.0
    for j in range(first, last, spacing):
        out[j] = sign * length * direction[j]
    return length * (abs(slope) - 0.5 * curvature * length)


@kernel
def _sweep_dust(stage: Stage, null: Array, first: int, moves: Array, direction: Array) -> None:
    largest = 0.0
    for i in range(null.size):
        direction[first + i] = abs(null[i]) * at(stage.sizes, (first + i) % stage.sizes.size)
        largest = larger(largest, direction[first + i])
    for i in range(null.size):
        is_real = direction[first + i] > _DUST * largest and moves[first + i] != STILL
        direction[first + i] = null[i] if is_real else 0.0


@kernel
def _settle_columns(
    stage: Stage,
    metric: Metric,
    first: int,
    l2: Array,
    scale: float,
    is_level: bool,
    vectors: Array,
) -> None:
    """A dependent column gets its slope if it has that but for rounding.

    Unless the penalty `is_level` along the dependence, only the gradient's own rounding counts.
    """
    moves, step, slopes = vectors[MOVES], vectors[STEP], vectors[SLOPES]
    f, terms = metric.factors, scale
    c = first // f.given.size % len(f.pivots)
    for i in range(f.given.size):
        terms += abs(step[first + i]) * at(stage.sizes, (first + i) % stage.sizes.size)
    rounding = _ROUNDING * terms if is_level else _GRADIENT_ROUNDING * scale
    for i in range(f.given.size):
        j = first + i
        if moves[j] != STILL:
            wanted = wanted_slope(stage, j, moves[j]) + l2[i % l2.size] * step[j]
            is_solved = f.pivots[c, i] > 0.0 or metric.weak.leads[c, i] > 0.0
            if is_solved or abs(slopes[j] - wanted) <= rounding * at(
                stage.sizes, j % stage.sizes.size
            ):
                slopes[j] = wanted


@kernel
def _settle_classes(stage: Stage, metric: Metric, l2: Array, vectors: Array) -> float:
    """The losses' slopes add up to 0 over the classes, which gives that of one held still.

    Returns what sliding those columns gains.
    """
    moves, slopes, x, gains = vectors[MOVES], vectors[SLOPES], stage.search.run.best_x, 0.0
    fill(stage.proposal, 1.0)
    for column in range(stage.search.norm.intercept + 1):
        still, rest, all_move = -1, 0.0, True
        for j in range(column, x.size, l2.size):
            all_move &= moves[j] != STILL
            if metric.factors.diagonal[0, j] == ABSENT:
                still = j
            else:
                rest += slopes[j] - l2[column] * x[j]
        if all_move and still >= 0:
            gain = _slide(
                stage, l2, moves, (column, x.size, l2.size), stage.proposal, vectors[SLIDE]
            )
            is_level = math.isnan(gain) and l2[column] == 0.0
            slopes[still] = (
                wanted_slope(stage, still, moves[still])
                if is_level
                else l2[column] * x[still] - rest
            )
            gains += gain if gain > 0.0 else 0.0
    return gains


@kernel
def settle_movers(
    stage: Stage, metric: Metric, first: int, l2: Array, scale: float, vectors: Array
) -> float:
    """Give one problem's movers the slopes that the factor has solved for, free of rounding.

    Returns what the step in SLIDE would gain.
    """
    span, slide = metric.factors.given.size, vectors[SLIDE]
    null = metric.weak.null[first // span % len(metric.weak.null)]
    along, moves = (first, first + span, 1), vectors[MOVES]
    _sweep_dust(stage, null, first, moves, stage.proposal)
    is_level = math.isnan(_slide(stage, l2, moves, along, stage.proposal, slide))
    _settle_columns(stage, metric, first, l2, scale, is_level, vectors)
    fill(slide[first : first + span], 0.0)
    gain = _settle_classes(stage, metric, l2, vectors) if span > l2.size else 0.0
    if is_level or gain > 0.0:
        return gain
    for i in range(span):  # beside a huge column, what looks like dust may keep the predictions
        stage.proposal[first + i] = null[i] if moves[first + i] != STILL else 0.0
    gain = _slide(stage, l2, moves, along, stage.proposal, slide)
    return gain if gain > 0.0 else 0.0
