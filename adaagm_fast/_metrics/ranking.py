"""Which columns most ask to move, by their scaled violation of the optimality conditions."""

from __future__ import annotations

import math

from adaagm_fast._compile.allocation import empty
from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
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
from adaagm_fast._compile.vectors import dot, fill, larger
from adaagm_fast._kernels.gram import LEFT_OUT
from adaagm_fast._method.faces import BEST, centring, intercept_gradient
from adaagm_fast._model.workspace import Workspace, face_of
from adaagm_fast._penalties.interface import LOWER, UPPER, row_lanes
from adaagm_fast._penalties.penalty import least_subgradient, optimal_derivatives

LEAST_SET = 64
_KEPT, _CAP, _NEVER = 4.0, 2.0, -4.0  # scores. The null model's violations are 1 at most
_SPARE = 1.1  # a set may be this much larger than was asked for
_BISECTIONS = 60


@kernel
def score_columns(work: Workspace, keeps_non_zero: bool, scores: Array) -> int:
    """Returns how many must be kept: the free, and on request those held at other than 0."""
    face, norm, x, kept = face_of(work), work.norm, work.run.best_x, splat(0.0)
    fill(scores, _NEVER)
    for origin in range(0, x.size, scores.size):
        g0 = intercept_gradient(norm, face[BEST], origin)
        for j in range(origin, origin + scores.size, WIDTH):
            here, weight = load(x, j), load(norm.weight, j)
            least, most = optimal_derivatives(face, j, here)
            derivative = row_lanes(face, BEST, j) - centring(norm, g0, j)
            below, above = least - derivative, derivative - most
            score = weight * where(below > above, below, above)
            score = where(score > _CAP, _CAP, where(score > -_CAP, score, -_CAP))
            score = where(least < most, score, _KEPT)
            is_movable = where(row_lanes(face, LOWER, j) < row_lanes(face, UPPER, j), weight, 0.0)
            score = where(is_movable > 0.0, score, _NEVER)
            if keeps_non_zero:
                score = where(magnitude(here) > 0.0, _KEPT, score)
            best = load(scores, j - origin)
            store(scores, j - origin, where(score > best, score, best))
    scores[norm.intercept] = _NEVER
    for j in range(0, scores.size, WIDTH):
        kept += where(load(scores, j) > _CAP, 1.0, 0.0)
    return int(total(kept))


@inlined
def set_size(kept: int) -> int:
    return larger(LEAST_SET, 2 * kept)


@kernel
def count_above(scores: Array, level: float) -> int:
    count = splat(0.0)
    for j in range(0, scores.size, WIDTH):
        count += where(load(scores, j) > level, 1.0, 0.0)
    return int(total(count))


@kernel
def number_best(scores: Array, wanted: int, index_map: Array) -> int:
    """Number about so many of the best columns, and last the intercept. Returns how many."""
    low, high = 0.5 * (_NEVER - _CAP), _CAP
    for _ in range(_BISECTIONS):
        middle = 0.5 * (low + high)
        count = count_above(scores, middle)
        low, high = (middle, high) if count > _SPARE * wanted else (low, middle)
        if wanted <= count <= _SPARE * wanted:
            break
    ties, count = wanted - count_above(scores, high), 0
    for j in range(index_map.size - 1):
        is_tie = ties > 0 and low < at(scores, j) <= high
        is_in = is_tie or at(scores, j) > high
        put(index_map, j, count if is_in else LEFT_OUT)
        count, ties = count + is_in, ties - is_tie
    index_map[index_map.size - 1] = count
    return count


@kernel
def violation_outside(work: Workspace, columns: Array) -> float:
    """The optimality of the other columns. Numbers beyond one output's are ignored."""
    run, norm, face = work.run, work.norm, face_of(work)
    size, worst, violations = norm.weight.shape[1], 0.0, empty(run.x.size, work.scratch)
    for origin in range(0, run.x.size, size):
        g0 = intercept_gradient(norm, face[BEST], origin)
        for j in range(origin, origin + size, WIDTH):
            derivative = row_lanes(face, BEST, j) - centring(norm, g0, j)
            violation = least_subgradient(face, j, load(run.best_x, j), derivative)
            store(violations, j, violation * load(norm.weight, j))
        own = violations[origin : origin + size]
        own[norm.intercept] = 0.0
        for j in columns:
            own[j if j < size else norm.intercept] = 0.0
        worst = larger(worst, dot(own, own))
    return math.sqrt(worst)
