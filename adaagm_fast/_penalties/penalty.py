"""The sum of the penalties: all that the solver knows of them.

The smooth part has a gradient and a Hessian. The rest is separable and piecewise linear: it has a
value, a subdifferential, a proximal step and edges, between which an unknown is free. Together they
have a conjugate term, which is what a coefficient adds to the duality gap.
"""

from __future__ import annotations

import math

from adaagm_fast._compile.allocation import empty, zeros
from adaagm_fast._compile.jit import glue, kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.regions import Region
from adaagm_fast._compile.simd import WIDTH, Array, Lanes, splat, where
from adaagm_fast._compile.structs import Table, Vector
from adaagm_fast._compile.vectors import copy, larger, smaller
from adaagm_fast._penalties import bounds, lasso, ridge, tikhonov
from adaagm_fast._penalties.interface import L1, Penalty


@inlined
def is_smooth(penalty: Penalty) -> bool:
    return len(penalty.limits) == 0


@inlined
def separable_penalty(l2: Vector, limits: Table) -> Penalty:
    return Penalty(l2, limits, l2[:0], l2[:0], l2)


@inlined
def is_separable(penalty: Penalty) -> bool:
    return penalty.tikhonov.size == 0


@glue
def with_tikhonov(penalty: Penalty, entries: Array, memory: Region) -> Penalty:
    """With a copy of them, whose strength is yet to be set."""
    own, diagonal = empty(entries.size, memory), zeros(penalty.l2.size, memory)
    for k in range(entries.size):
        own[k] = entries[k]
    return Penalty(penalty.l2, penalty.limits, own, zeros(WIDTH, memory), diagonal)


@kernel
def set_strength(penalty: Penalty, strength: float) -> None:
    """After `l2`."""
    penalty.strength[0] = strength
    copy(penalty.l2, penalty.diagonal)
    tikhonov.add_diagonal(penalty.tikhonov, strength, penalty.diagonal)


@inlined
def hessian_diagonal(penalty: Penalty) -> Vector:
    """For the columns of one output."""
    return penalty.diagonal


@inlined
def own_curvature(penalty: Penalty) -> Vector:
    """The part of that which no other coefficient can undo, and so can pay in a proof."""
    return penalty.l2


@inlined
def is_coupled_column(penalty: Penalty, column: int) -> bool:
    return penalty.diagonal[column] > penalty.l2[column]


@inlined
def add_smooth_part(penalty: Penalty, x: Array, last_x: Array, out: Array) -> tuple[float, float]:
    """Add one output's gradient. Returns its value, and the Bregman divergence from `last_x`."""
    value, divergence = ridge.add_gradient(penalty.l2, x, last_x, out)
    if is_separable(penalty):
        return value, divergence
    more = tikhonov.add_gradient(penalty.tikhonov, penalty.strength[0], x, last_x, out)
    return value + more[0], divergence + more[1]


@kernel
def add_hessian_product(penalty: Penalty, vector: Array, product: Array) -> float:
    """For any number of outputs. Returns v'Hv."""
    squares = 0.0
    for start in range(0, vector.size, penalty.l2.size):
        own = vector[start:]
        squares += 2.0 * add_smooth_part(penalty, own, own, product[start:])[0]
    return squares


@inlined
def add_coupled_product(penalty: Penalty, step: Array, product: Array) -> float:
    """To a proof, D's rows are more rows of least squares. Returns their term for this move."""
    term = 0.0
    for start in range(0, 0 if is_separable(penalty) else step.size, penalty.l2.size):
        own, strength = step[start:], penalty.strength[0]
        term += tikhonov.add_gradient(penalty.tikhonov, strength, own, own, product[start:])[0]
    return term


@inlined
def curves_along(penalty: Penalty, direction: Array, squares: Array) -> bool:
    """Whether the coupled part does, by more than the rounding that `squares` describe."""
    found = False
    for start in range(0, 0 if is_separable(penalty) else direction.size, penalty.l2.size):
        found |= tikhonov.moves_a_row(penalty.tikhonov, direction[start:], squares)
    return found and penalty.strength[0] > 0.0


@inlined
def nonsmooth_value(limits: Array, x: Array, first: int, last: int) -> float:
    return lasso.value(limits, x, first, last) if len(limits) else 0.0


@inlined
def nonsmooth_change(limits: Array, j: int, old: Lanes, new: Lanes) -> Lanes:
    return lasso.change(limits, j, old, new) if len(limits) else splat(0.0)


@inlined
def optimal_derivatives(limits: Array, j: int, x: Lanes) -> tuple[Lanes, Lanes]:
    """The least and the most that the smooth part's gradient can be, for x to stay where it is."""
    kink, cone = lasso.subdifferential(limits, j, x), bounds.subdifferential(limits, j, x)
    return 0.0 - (kink[1] + cone[1]), 0.0 - (kink[0] + cone[0])


@inlined
def optimal_range(limits: Array, j: int, x: float) -> tuple[float, float]:
    """`optimal_derivatives` of one unknown, under any penalty."""
    if len(limits) == 0:
        return 0.0, 0.0
    kink, cone = lasso.one_subdifferential(limits, j, x), bounds.one_subdifferential(limits, j, x)
    return -(kink[1] + cone[1]), -(kink[0] + cone[0])


@inlined
def least_subgradient(limits: Array, j: int, x: Lanes, gradient: Lanes) -> Lanes:
    """Its size is the distance from the subdifferential."""
    least, most = optimal_derivatives(limits, j, x)
    return where(gradient < least, gradient - least, where(gradient > most, gradient - most, 0.0))


@inlined
def proximal_step(limits: Array, j: int, x: float, derivative: float, curvature: float) -> float:
    """The minimum of this parabola around x plus the non-smooth part."""
    return bounds.project(limits, j, lasso.proximal_step(limits, j, x, derivative, curvature))


@inlined
def is_free(limits: Array, j: int, x: float) -> bool:
    """Whether the penalty is smooth around x."""
    if len(limits) == 0:
        return True
    return bounds.is_inside(limits, j, x) and not (x == 0.0 and lasso.has_kink(limits, j))


@inlined
def changes_face(limits: Array, j: int, old: float, new: float) -> bool:
    if not (is_free(limits, j, old) and is_free(limits, j, new)):
        return old != new
    return len(limits) > 0 and lasso.has_kink(limits, j) and (old < 0.0) != (new < 0.0)


@inlined
def next_edge(limits: Array, j: int, x: float, direction: float) -> float:
    """Where a move from x meets a bound or a kink."""
    if len(limits) == 0:
        return math.inf if direction > 0.0 else -math.inf
    edge = bounds.edge(limits, j, direction)
    return 0.0 if (x < 0.0 < edge or edge < 0.0 < x) and lasso.has_kink(limits, j) else edge


@inlined
def step_to_edge(limits: Array, j: int, x: float, step: float) -> float:
    """x + step, or the first edge on the way."""
    edge = next_edge(limits, j, x, step)
    return smaller(x + step, edge) if step > 0.0 else larger(x + step, edge)


@inlined
def is_confined(penalty: Penalty, column: int, by_kink: bool) -> bool:
    """Whether the penalty keeps the column's coefficients from running off. L1 counts `by_kink`."""
    limits = penalty.limits
    if penalty.l2[column] > 0.0 or len(limits) == 0:
        return penalty.l2[column] > 0.0
    return (by_kink and lasso.has_kink(limits, column)) or bounds.width(limits, column) < math.inf


@inlined
def smooth_conjugate_term(penalty: Penalty, gradient: Array, errors: Array) -> float:
    """`conjugate_term` of one output's confined coefficients, if the penalty is smooth."""
    return ridge.conjugate_term(penalty.l2, gradient, errors)


@kernel
def conjugate_term(
    penalty: Penalty, j: int, x: float, derivative: float
) -> tuple[float, float, float]:
    """What unknown j can gain, if the smooth part's gradient were constant but for the penalty's.

    That is the first number. It can also be bounded by the second, plus the third times the whole
    L1 penalty at the minimum.
    """
    limits, l2 = penalty.limits, penalty.l2[j % penalty.l2.size]
    least, most = optimal_range(limits, j, x)
    direction, rate = (1.0, least - derivative) if derivative < least else (-1.0, derivative - most)
    if not rate > 0.0:
        unknown = 0.0 if derivative == derivative else math.inf
        return unknown, unknown, 0.0
    edge, inwards = next_edge(limits, j, x, direction), 0.0
    if len(limits) == 0 or not lasso.has_kink(limits, j):
        gain = ridge.gain(rate, abs(edge - x), l2)
        return gain, gain, 0.0
    if direction * x < 0.0:
        inwards = ridge.gain(rate, abs(edge - x), l2)
        x, rate = edge, larger(rate - l2 * abs(edge - x) - 2.0 * limits[L1, j], 0.0)
    outwards = ridge.gain(rate, abs(bounds.edge(limits, j, direction) - x), l2)
    return inwards + outwards, inwards, rate / limits[L1, j] if outwards else 0.0
