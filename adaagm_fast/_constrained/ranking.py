"""Which columns most ask to move, by their scaled violation of the optimality conditions."""

from __future__ import annotations

import math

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
from adaagm_fast._constrained.stage import Stage
from adaagm_fast._kernels.gram import LEFT_OUT
from adaagm_fast._method.faces import (
    BEST,
    LOWER,
    UPPER,
    drag,
    intercept_pull,
    least_subgradient,
    optimal_slopes,
    row_lanes,
)

_LEAST_SET = 64
_KEPT, _CAP, _NEVER = 4.0, 2.0, -4.0  # scores. The null model's violations are 1 at most
_SPARE = 1.1  # a set may be this much larger than was asked for
_BISECTIONS = 60


@kernel
def score_columns(stage: Stage, keeps_non_zero: bool, scores: Array) -> int:
    """Returns how many must be kept: the free, and on request those held at other than 0."""
    face, norm, x, kept = stage.face, stage.search.norm, stage.search.run.best_x, splat(0.0)
    fill(scores, _NEVER)
    for origin in range(0, x.size, scores.size):
        pull = intercept_pull(norm, face[BEST], origin)
        for j in range(origin, origin + scores.size, WIDTH):
            here, weight = load(x, j), load(norm.weight, j)
            least, most = optimal_slopes(face, j, here)
            slope = row_lanes(face, BEST, j) - drag(norm, pull, j)
            score = weight * where(least - slope > slope - most, least - slope, slope - most)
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
    return larger(_LEAST_SET, 2 * kept)


@kernel
def count_above(scores: Array, level: float) -> int:
    count = splat(0.0)
    for j in range(0, scores.size, WIDTH):
        count += where(load(scores, j) > level, 1.0, 0.0)
    return int(total(count))


@kernel
def place_best(scores: Array, wanted: int, place: Array) -> int:
    """Number about so many of the best columns, and last the intercept. Returns how many."""
    low, high = 0.5 * (_NEVER - _CAP), _CAP
    for _ in range(_BISECTIONS):
        middle = 0.5 * (low + high)
        count = count_above(scores, middle)
        low, high = (middle, high) if count > _SPARE * wanted else (low, middle)
        if wanted <= count <= _SPARE * wanted:
            break
    ties, count = wanted - count_above(scores, high), 0
    for j in range(place.size - 1):
        is_tie = ties > 0 and low < at(scores, j) <= high
        is_in = is_tie or at(scores, j) > high
        put(place, j, count if is_in else LEFT_OUT)
        count, ties = count + is_in, ties - is_tie
    place[place.size - 1] = count
    return count


@kernel
def violation_outside(stage: Stage, columns: Array) -> float:
    """The optimality of the other columns. Numbers beyond one output's are ignored."""
    run, norm, face = stage.search.run, stage.search.norm, stage.face
    size, worst = norm.weight.shape[1], 0.0
    for origin in range(0, run.x.size, size):
        pull = intercept_pull(norm, face[BEST], origin)
        for j in range(origin, origin + size, WIDTH):
            slope = row_lanes(face, BEST, j) - drag(norm, pull, j)
            violation = least_subgradient(face, j, load(run.best_x, j), slope)
            store(stage.proposal, j, violation * load(norm.weight, j))
        own = stage.proposal[origin : origin + size]
        own[norm.intercept] = 0.0
        for j in columns:
            own[j if j < size else norm.intercept] = 0.0
        worst = larger(worst, dot(own, own))
    return math.sqrt(worst)
