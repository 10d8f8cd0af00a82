"""The Hessian of some columns: a model in which to find the face, and then the face's metric."""

from __future__ import annotations

import math
from typing import NamedTuple

from adaagm_fast._certificate.duality import problem_count
from adaagm_fast._compile.allocation import empty, integer_zeros, zeros
from adaagm_fast._compile.jit import allocating_kernel, kernel, portable
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import WIDTH, Array, at, load, padded, splat, store, total
from adaagm_fast._compile.vectors import add_multiple, copy, dot, fill, larger
from adaagm_fast._constrained.active_set import GRADIENT, POINT, TABLE_ROWS, changes_face, find_face
from adaagm_fast._constrained.updated_factor import (
    DAMPING,
    VACANT,
    Factor,
    clear_factor,
    solve_by_slot,
)
from adaagm_fast._losses.interface import VALUE
from adaagm_fast._losses.registry import couples_outputs, is_quadratic
from adaagm_fast._method.faces import BEST, L1, LOWER, UPPER
from adaagm_fast._method.optimality import Norm
from adaagm_fast._metrics.cholesky import couple_classes
from adaagm_fast._metrics.diagonal import diagonal_metric
from adaagm_fast._metrics.hessian_sums import Recipe, add_up
from adaagm_fast._metrics.metric import no_sums
from adaagm_fast._model.model import Model, Shape


class Hessian(NamedTuple):
    """A copy for each distinct curvature. It spans one output, or all the classes."""

    positions: Array  # of its unknowns in the span; empty if there is no Hessian
    intercepts: Array  # the unknowns that are eliminated, which centres the others
    reduced: Array  # (copies, unknowns, padded): what they leave, with l2 and damping
    couplings: Array  # (copies, intercepts, padded): their rows over their pivots
    pivots: Array  # (copies, intercepts)
    table: Array  # see active_set.py
    # The parts of a `Factor` for each problem; or of one that all use in turn, and is no metric.
    uppers: Array
    members: Array
    slots: Array
    # For a quadratic of no other columns: the data's Hessian, and a point with the data's gradient
    # and values there. They stand in for passes. Otherwise empty.
    products: Array
    anchor: Array
    anchor_values: Array


ANCHOR_POINT, ANCHOR_GRADIENT = range(2)
SUMS_ROUNDING = 4e-15  # in an entry, of the product of its columns' lengths

_TRUSTED = 1e-7  # of a value from the anchor: the most that this may change it
_ROOM = 8e6  # numbers in the factors of several outputs
_LEAST_SHARE = 1e-3  # of the null model's curvature: what the damping refers to, if more has faded


@portable
def no_hessian() -> Hessian:
    cube, table, numbers, lists = (
        empty((0, 0, 0)),
        empty((0, 0)),
        integer_zeros(0),
        integer_zeros((0, 0)),
    )
    return Hessian(
        numbers, numbers, cube, cube, table, table, cube, lists, lists, table, table, empty(0)
    )


@inlined
def factor_of(hessian: Hessian, problem: int) -> Factor:
    k = problem % len(hessian.uppers)
    return Factor(hessian.uppers[k], hessian.members[k], hessian.slots[k])


@kernel
def _list_unknowns(place: Array, size: int, hessian: Hessian) -> None:
    count = place[place.size - 1] + 1
    for k in range(hessian.positions.size // count):
        for j in range(place.size):
            if place[j] >= 0:
                hessian.positions[k * count + place[j]] = k * size + j
    for k in range(hessian.intercepts.size):
        hessian.intercepts[k] = (k + 1) * count - 1


@kernel
def _symmetrise(shape: Shape, products: Array, out: Array) -> None:
    """From the sums of `gram`."""
    if couples_outputs(shape.loss):
        couple_classes(products, shape.outputs, out)
    for i in range(len(out)):
        for j in range(0 if couples_outputs(shape.loss) else i + 1):
            out[i, j] = products[i, j] + (products[j, i] if shape.sparse and j < i else 0.0)
        for j in range(i):
            out[j, i] = out[i, j]


@kernel
def _reduce(hessian: Hessian, c: int, l2: Array, scale: Array) -> None:
    """`scale` is the inverse of the null model's diagonal, and 0 for a column that is empty."""
    matrix, span = hessian.reduced[c], scale.size // len(hessian.reduced)
    for i in range(len(matrix)):
        inverse = at(scale, c * span + hessian.positions[i])
        own = matrix[i, i] + l2[hessian.positions[i] % l2.size]
        matrix[i, i] = own + DAMPING * larger(own, _LEAST_SHARE / inverse) if inverse else 1.0
    for k in range(hessian.intercepts.size):
        i, coupling = hessian.intercepts[k], hessian.couplings[c, k]
        hessian.pivots[c, k] = pivot = matrix[i, i]
        fill(coupling, 0.0)
        add_multiple(coupling, 1.0 / pivot, matrix[i], coupling)
        for j in range(len(matrix)):
            own = matrix[j, j]
            add_multiple(matrix[j], -pivot * coupling[j], coupling, matrix[j])
            matrix[j, i], matrix[j, j] = 0.0, larger(matrix[j, j], DAMPING * own)
        fill(matrix[i], 0.0)
        matrix[i, i], coupling[i] = 1.0, 0.0
    for k in range(c, len(hessian.uppers), len(hessian.reduced)):
        clear_factor(factor_of(hessian, k))


@kernel
def change_penalty(hessian: Hessian, l2: Array, scale: Array) -> None:
    """For a Hessian that has kept its products."""
    copy(hessian.products, hessian.reduced)
    _reduce(hessian, 0, l2, scale)


@kernel
def _assemble(
    hessian: Hessian, shape: Shape, sums: Array, l2: Array, scale: Array, is_sampled: bool
) -> None:
    """A column that a sample has missed gets the null model's curvature."""
    for c in range(len(sums)):
        _symmetrise(shape, sums[c], hessian.reduced[c])
        copy(hessian.reduced, hessian.products)
        for i in range(hessian.positions.size if is_sampled else 0):
            inverse = at(scale, c * (scale.size // len(sums)) + hessian.positions[i])
            if hessian.reduced[c, i, i] == 0.0 and inverse:
                hessian.reduced[c, i, i] = 1.0 / inverse
        _reduce(hessian, c, l2, scale)


@portable
def new_hessian(model: Model, recipe: Recipe, scale: Array, deadline: float) -> Hessian:
    """None if the deadline passes."""
    shape, size = model.shape, model.l2.size
    sums = add_up(model, recipe, no_sums(), diagonal_metric(scale, scale), deadline).products
    if sums.size == 0:
        return no_hessian()
    copies, count, problems = len(sums), sums.shape[1], problem_count(shape)
    width, intercepts = padded(count), shape.outputs // problems if shape.fit_intercept else 0
    factors = problems if problems * width * width <= _ROOM else 1
    anchors = is_quadratic(shape.loss) and count > shape.columns and recipe.rows >= shape.rows
    hessian = Hessian(
        integer_zeros(count),
        integer_zeros(intercepts),
        zeros((copies, count, width)),
        empty((copies, intercepts, width)),
        empty((copies, intercepts)),
        zeros((TABLE_ROWS, width)),
        empty((factors, width, width)),
        integer_zeros((factors, width + 1)),
        integer_zeros((factors, width)),
        empty((count if anchors else 0, width)),
        empty((2 if anchors else 0, shape.outputs * size)),
        empty(shape.outputs),
    )
    _list_unknowns(recipe.place, size, hessian)
    _assemble(hessian, shape, sums, model.l2, scale, recipe.rows < shape.rows)
    return hessian


@kernel
def _centre(hessian: Hessian, c: int, gradient: Array, out: Array) -> None:
    """Take the span's gradient to the reduced unknowns. The intercepts keep their own pulls."""
    for i in range(hessian.positions.size):
        out[i] = gradient[hessian.positions[i]]
    for k in range(hessian.intercepts.size):
        add_multiple(out, -out[hessian.intercepts[k]], hessian.couplings[c, k], out)


@kernel
def _complete_step(hessian: Hessian, c: int, pulls: Array, step: Array) -> None:
    """Give the intercepts their part of a step down the gradient."""
    for k in range(hessian.intercepts.size - 1, -1, -1):
        i = hessian.intercepts[k]
        step[i] = pulls[i] / hessian.pivots[c, k] - dot(hessian.couplings[c, k], step)


@allocating_kernel
def propose(
    hessian: Hessian, problem: int, face: Array, norm: Norm, x: Array, out: Array
) -> tuple[bool, float]:
    """Put the model's least point in `out`. Returns whether its face is another, and the work."""
    table, positions, c = hessian.table, hessian.positions, problem % len(hessian.reduced)
    size = norm.weight.shape[1]
    span = (positions[positions.size - 1] // size + 1) * size
    origin, pulls, step = problem * span, zeros(table.shape[1]), zeros(table.shape[1])
    _centre(hessian, c, face[BEST][origin : origin + span], pulls)
    for i in range(positions.size):
        j = origin + positions[i]
        is_held = at(norm.weight, j) == 0.0 or positions[i] % size == norm.intercept
        table[POINT, i], table[GRADIENT, i], table[L1, i] = x[j], pulls[i], face[L1, j]
        table[LOWER, i] = x[j] if is_held else face[LOWER, j]
        table[UPPER, i] = x[j] if is_held else face[UPPER, j]
    if len(hessian.uppers) * span < x.size:
        clear_factor(factor_of(hessian, problem))
    work, is_another = find_face(table, hessian.reduced[c], factor_of(hessian, problem)), False
    for i in range(positions.size):
        j = origin + positions[i]
        is_another |= changes_face(table, i, x[j], table[POINT, i])
        out[j], step[i] = table[POINT, i], x[j] - table[POINT, i]
    _complete_step(hessian, c, pulls, step)
    for i in hessian.intercepts:
        out[origin + positions[i]] -= step[i]
    return is_another, work


@kernel
def apply_hessian(hessian: Hessian, vector: Array) -> None:
    """Multiply by the inverse on the face that was last proposed, and by 0 elsewhere."""
    pulls, by_slot, step = hessian.table[0], hessian.table[1], hessian.table[2]
    span = vector.size // len(hessian.uppers)
    for problem in range(len(hessian.uppers)):
        own, factor = vector[problem * span : (problem + 1) * span], factor_of(hessian, problem)
        _centre(hessian, problem % len(hessian.reduced), own, pulls)
        fill(by_slot, 0.0)
        for i in range(hessian.positions.size):
            if factor.slots[i] != VACANT:
                by_slot[factor.slots[i]] = pulls[i]
        solve_by_slot(factor, by_slot)
        for i in range(hessian.positions.size):
            step[i] = 0.0 if factor.slots[i] == VACANT else by_slot[factor.slots[i]]
        _complete_step(hessian, problem % len(hessian.reduced), pulls, step)
        fill(own, 0.0)
        for i in range(hessian.positions.size):
            own[hessian.positions[i]] = step[i]


@kernel
def set_anchor(hessian: Hessian, l2: Array, x: Array, gradient: Array, values: Array) -> None:
    """At a point whose gradient and values, with those of l2, come from a pass."""
    for k in range(len(values) if hessian.anchor.size else 0):
        squares = splat(0.0)
        for j in range(k * l2.size, (k + 1) * l2.size, WIDTH):
            pull = load(l2, j - k * l2.size) * load(x, j)
            store(hessian.anchor[ANCHOR_POINT], j, load(x, j))
            store(hessian.anchor[ANCHOR_GRADIENT], j, load(gradient, j) - pull)
            squares += pull * load(x, j)
        hessian.anchor_values[k] = values[k] - 0.5 * total(squares)


@kernel
def measure_from_anchor(
    hessian: Hessian, shape: Shape, x: Array, gradient: Array, totals: Array
) -> bool:
    """The data's gradient and values, without a pass. False if rounding may have spoilt them."""
    start, first = hessian.anchor[ANCHOR_POINT], hessian.anchor[ANCHOR_GRADIENT]
    size = x.size // shape.outputs
    copy(first, gradient)
    for k in range(shape.outputs):
        own, change, distance = gradient[k * size : (k + 1) * size], splat(0.0), 0.0
        for i in range(len(hessian.products)):
            step = x[k * size + i] - start[k * size + i]
            if step:
                add_multiple(own, step, hessian.products[i], own)
                distance += abs(step) * math.sqrt(hessian.products[i, i])
        for j in range(k * size, (k + 1) * size, WIDTH):
            change += (load(x, j) - load(start, j)) * (load(first, j) + load(gradient, j))
        totals[k, VALUE] = hessian.anchor_values[k] + 0.5 * total(change)
        if not shape.fit_intercept:
            own[shape.columns] = 0.0
        if not SUMS_ROUNDING * distance * distance <= _TRUSTED * totals[k, VALUE]:
            return False
    return True
