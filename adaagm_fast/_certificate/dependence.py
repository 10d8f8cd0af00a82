"""Directions that change no prediction: of dependent columns, and of all classes together.

Along one, only the penalty changes. If it does, no dual point can give every mover its derivative,
and the point must take a null-space step until a coefficient reaches zero or a bound.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from adaagm_fast._certificate.accuracy import null_scale
from adaagm_fast._certificate.penalty_gap import STILL, wanted_derivative
from adaagm_fast._compile.allocation import empty
from adaagm_fast._compile.jit import glue, kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import Array, at, part_of, put
from adaagm_fast._compile.structs import Vector
from adaagm_fast._compile.vectors import fill, larger, smaller
from adaagm_fast._losses.registry import couples_outputs, is_non_negative
from adaagm_fast._model.metric import ABSENT
from adaagm_fast._model.workspace import Workspace, best_values, face_of, problem_sum
from adaagm_fast._penalties.penalty import next_edge, own_curvature

# What the factor left out: nothing; directions that move no row; or some that do, if only a little.
INDEPENDENT, DEPENDENT, DOUBTFUL = range(3)

_DUST = 1e-8  # of a computed direction's largest term: a smaller one does not belong to it
_BALANCED = 1e-7  # of the penalty's derivatives along a direction: a smaller sum is rounding
_ROUNDING = 1e-10  # of the terms in a dependent column's derivative
_GRADIENT_ROUNDING = 1e-14  # of a column's length times that of the rows' derivatives


class Movers(NamedTuple):
    """Vectors over all the unknowns."""

    moves: Vector  # how each moves the dual point
    gradient: Vector  # what the move leaves
    null_step: Vector


@kernel
def _null_step(
    work: Workspace, m: Movers, along: tuple[int, int, int], direction: Array
) -> tuple[float, float]:
    """At the positions in the range `along`. Returns what it gains, which is NaN if the penalty is
    level there, and the size of the penalty's terms."""
    face, x, (first, last, spacing) = face_of(work), work.run.best_x, along
    penalties, slope, size, curvature = own_curvature(work.model.penalty), 0.0, 0.0, 0.0
    for j in range(first, last, spacing):
        if direction[j]:
            penalty = penalties[j % penalties.size]
            term = (penalty * x[j] - wanted_derivative(work, j, m.moves[j])) * direction[j]
            slope, size = slope + term, size + abs(term)
            curvature += penalty * direction[j] * direction[j]
    if not abs(slope) > _BALANCED * size:
        return math.nan, size
    length, sign = abs(slope) / curvature, math.copysign(1.0, slope)
    for j in range(first, last, spacing):
        if direction[j]:
            edge = next_edge(face, j, x[j], -sign * direction[j])
            length = smaller(length, abs((x[j] - edge) / direction[j]))
    length = length if length < math.inf else 0.0
    for j in range(first, last, spacing):
        m.null_step[j] = sign * length * direction[j]
    return length * (abs(slope) - 0.5 * curvature * length), size


@kernel
def _sweep_dust(lengths: Array, null: Array, first: int, moves: Array, direction: Array) -> None:
    largest = 0.0
    for i in range(null.size):
        direction[first + i] = abs(null[i]) * at(lengths, (first + i) % lengths.size)
        largest = larger(largest, direction[first + i])
    for i in range(null.size):
        is_real = direction[first + i] > _DUST * largest and moves[first + i] != STILL
        direction[first + i] = null[i] if is_real else 0.0


@kernel
def _settle_columns(work: Workspace, m: Movers, c: int, first: int, rounding: float) -> None:
    """A dependent column gets its derivative if it has that but for `rounding` of its length."""
    metric, step, lengths = work.proof.factor, work.proof.step, work.null.lengths
    penalties, pivots = own_curvature(work.model.penalty), metric.pivots[c]
    leads = metric.weak_leads[c]
    for start in range(0, pivots.size, penalties.size):
        for column in range(work.model.shape.columns + 1):
            i, j = start + column, first + start + column
            if at(m.moves, j) != STILL:
                wanted = wanted_derivative(work, j, at(m.moves, j))
                wanted += at(penalties, column) * at(step, j)
                is_solved = at(pivots, i) > 0.0 or at(leads, i) > 0.0 or rounding == math.inf
                allowed = rounding * at(lengths, j % lengths.size)
                if is_solved or abs(at(m.gradient, j) - wanted) <= allowed:
                    put(m.gradient, j, wanted)


@kernel
def _settle_classes(work: Workspace, m: Movers, ones: Array) -> float:
    """The losses' derivatives add up to 0 over the classes, which gives that of one held still.

    Returns what null-space steps in those columns gain.
    """
    x, penalties, gains = work.run.best_x, own_curvature(work.model.penalty), 0.0
    fill(ones, 1.0)
    for column in range(work.norm.intercept + 1):
        still, rest, all_move, penalty = -1, 0.0, True, penalties[column]
        for j in range(column, x.size, penalties.size):
            all_move &= m.moves[j] != STILL
            if work.proof.factor.diagonal[0, j] == ABSENT:
                still = j
            else:
                rest += m.gradient[j] - penalty * x[j]
        if all_move and still >= 0:
            gain = _null_step(work, m, (column, x.size, penalties.size), ones)[0]
            is_level = math.isnan(gain) and penalty == 0.0
            wanted = wanted_derivative(work, still, m.moves[still])
            m.gradient[still] = wanted if is_level else penalty * x[still] - rest
            gains += gain if gain > 0.0 else 0.0
    return gains


@glue
def _settle_dependent(work: Workspace, m: Movers, c: int, problem: int, is_sure: bool) -> float:
    shape, null, lengths = work.model.shape, work.proof.factor.null[c], work.null.lengths
    first, direction = problem * null.size, empty(m.moves.size, work.scratch)
    value = abs(problem_sum(shape, best_values(work), problem))
    scale = math.sqrt(2.0 * (value if is_non_negative(shape.loss) else null_scale(work, problem)))
    along, terms = (first, first + null.size, 1), scale
    _sweep_dust(lengths, null, first, m.moves, direction)
    gain, size = _null_step(work, m, along, direction)
    for j in range(first, first + null.size):
        terms += abs(work.proof.step[j]) * at(lengths, j % lengths.size)
    # Unless the penalty is level along the dependence, only the gradient's own rounding counts.
    is_level = math.isnan(gain)
    rounding = _ROUNDING * terms if is_level else _GRADIENT_ROUNDING * scale
    rounding = math.inf if size == 0.0 else rounding
    # Rows that the factor hardly weighs may tell the columns apart, which the derivative shows.
    rounding = rounding if is_sure else smaller(rounding, _GRADIENT_ROUNDING * terms)
    _settle_columns(work, m, c, first, rounding)
    fill(part_of(m.null_step, problem, null.size), 0.0)
    gain = _settle_classes(work, m, direction) if couples_outputs(shape.loss) else 0.0
    if is_level or gain > 0.0:
        return gain
    # Beside a huge column, what looks like dust may keep the predictions.
    for i in range(null.size):
        direction[first + i] = null[i] if m.moves[first + i] != STILL else 0.0
    gain = _null_step(work, m, along, direction)[0]
    return gain if gain > 0.0 else 0.0


@inlined
def settle_movers(work: Workspace, m: Movers, c: int, problem: int, dependence: int) -> float:
    """Give one problem's movers the derivatives that the factor has solved for, free of rounding.

    Returns what the null-space step would gain.
    """
    if dependence != INDEPENDENT or couples_outputs(work.model.shape.loss):
        return _settle_dependent(work, m, c, problem, dependence != DOUBTFUL)
    _settle_columns(work, m, c, problem * work.model.shape.size, math.inf)
    return 0.0
