"""Upper bounds on the value less the minimum, from a feasible dual point.

The rows' slopes u would be feasible if the gradient g were zero. With any weights W >= 0 for the
rows, and s = inverse(A'WA + diag(l2)) g over some of the columns, u - W A s is feasible in those
columns. The others must pay with their penalty. docs/method.md has the proof.
"""

from __future__ import annotations

import math

from adaagm_fast._compile.allocation import empty
from adaagm_fast._compile.jit import kernel, portable
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import WIDTH, Array, load, splat, total, where
from adaagm_fast._compile.vectors import copy, dot, is_finite
from adaagm_fast._kernels.directions import hessian_product
from adaagm_fast._kernels.gram import LEFT_OUT
from adaagm_fast._losses.interface import OVERSHOOT, VALUE
from adaagm_fast._losses.registry import couples_outputs, is_quadratic
from adaagm_fast._method.state import points
from adaagm_fast._metrics.cholesky import apply_factor
from adaagm_fast._metrics.hessian_sums import Recipe, sample_of
from adaagm_fast._metrics.metric import FACTOR
from adaagm_fast._metrics.rebuild import Metrics
from adaagm_fast._model.model import Model, Shape, remove_class_means
from adaagm_fast._model.search import REFERENCE, Search

SLACK = 1.01  # for the rounding in a factor


@inlined
def is_free(search: Search, l2: Array, column: int) -> bool:
    """Whether predictions depend on the column and no penalty holds it."""
    return l2[column] == 0.0 and search.norm.weight[0, column] > 0.0


@kernel
def count_free(search: Search, shape: Shape, l2: Array) -> int:
    count = 0
    for j in range(shape.columns):
        count += is_free(search, l2, j)
    return count


@kernel
def count_penalised(shape: Shape, l2: Array) -> int:
    count = 0
    for j in range(shape.columns):
        count += l2[j] > 0.0
    return count


@inlined
def problem_count(shape: Shape) -> int:
    """Outputs are separate problems, and classes are one."""
    return 1 if couples_outputs(shape.loss) else shape.outputs


@kernel
def problem_sum(shape: Shape, by_output: Array, problem: int) -> float:
    if not couples_outputs(shape.loss):
        return by_output[problem]
    whole = 0.0
    for k in range(shape.outputs):
        whole += by_output[k]
    return whole


@inlined
def best_values(search: Search) -> Array:
    return search.outputs[points(search.run).best_slot]


@kernel
def penalty_gaps(search: Search, shape: Shape, l2: Array, gaps: Array) -> None:
    """The bound in which only the intercept moves, weighted by the null model's curvature.

    It is a proof if no column is free, and that curvature still holds or there is no intercept.
    """
    norm, gradient = search.norm, search.run.best_gradient
    for k in range(len(gaps)):
        gaps[k] = 0.0
    for k in range(shape.outputs):
        own, mean = gradient[k * l2.size : (k + 1) * l2.size], norm.mean[k]
        pull, squares = own[shape.columns], splat(0.0)
        for j in range(0, l2.size, WIDTH):
            left = load(own, j) - pull * load(mean, j)
            squares += where(load(l2, j) > 0.0, left * (left / load(l2, j)), 0.0)
        scaled_pull = pull * norm.weight[k, shape.columns] * search.outputs[REFERENCE, k]
        gaps[k % len(gaps)] += 0.5 * SLACK * (total(squares) + scaled_pull * scaled_pull)


@kernel
def _penalty_terms(search: Search, l2: Array, place: Array, vectors: Array) -> float:
    """`vectors` are the gradient, the step and the Hessian's product with it."""
    gradient, step, product = vectors
    terms = 0.0
    for j in range(place.size):
        together = 0.0
        for position in range(j, step.size, l2.size):
            left, together = gradient[position] - product[position], together + step[position]
            if place[j] != LEFT_OUT:
                terms += l2[j] * step[position] * step[position]
            elif search.norm.weight[0, j] > 0.0:
                terms += left * (left / l2[j]) if l2[j] > 0.0 else math.inf
        # A class that was held still is left with minus the sum of the others' steps.
        terms += l2[j] * together * together if step.size > l2.size else 0.0
    return 0.5 * terms


@portable
def dual_gaps(
    model: Model, search: Search, recipe: Recipe, built: Metrics, gaps: Array, step: Array
) -> None:
    """A bound for each problem from the exact factor `built.newest`, and its Newton `step`."""
    shape, metric = model.shape, built.newest
    span, is_plain = metric.factors.given.size, is_quadratic(shape.loss) and metric.kind == FACTOR
    copy(search.run.best_gradient, step)
    if recipe.coupled:
        remove_class_means(step, shape.outputs)
    for k in range(len(gaps)):
        c, own = k % len(metric.factors.lower), step[k * span : (k + 1) * span]
        apply_factor(metric, c, own)
        gradient = search.run.best_gradient[k * span : (k + 1) * span]
        gap = 0.5 * dot(own, gradient)
        if not is_plain and is_finite(gap):
            product, sums = empty(span), empty((span // model.l2.size, WIDTH))
            hessian_product(model.data, sample_of(recipe, built.sums, c), own, (product, sums))
            gap = sums[0, VALUE] + _penalty_terms(
                search, model.l2, recipe.place, (gradient, own, product)
            )
            # Shrinking the dual point towards 0, whose value is 0, costs that part of the value.
            gap = abs(gap) + math.sqrt(sums[0, OVERSHOOT]) * abs(best_values(search)[k])
        gaps[k] = SLACK * abs(gap) if is_finite(gap) else math.inf
