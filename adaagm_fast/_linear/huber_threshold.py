"""Huber's automatic threshold: 1.345 robust standard deviations of the residuals that it gives."""

from __future__ import annotations

import numpy as np

from adaagm_fast._compile.allocation import empty, integer_zeros, zeros
from adaagm_fast._compile.jit import kernel, portable
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.vectors import copy, larger, smaller
from adaagm_fast._kernels.statistics import residual_histogram
from adaagm_fast._linear.null_model import fill_norm, survey_null
from adaagm_fast._losses.interface import VALUE
from adaagm_fast._method.epochs import resume, start_over
from adaagm_fast._method.state import points, progress
from adaagm_fast._method.status import CONVERGED
from adaagm_fast._method.stopping import limit_iterations
from adaagm_fast._metrics.diagonal import from_moments
from adaagm_fast._model.model import Model
from adaagm_fast._model.search import (
    FIRST_DELTA,
    LAST_DELTA,
    LAST_MISS,
    NULL_VALUE,
    REFERENCE,
    Search,
)

# 1.345 gives 95% efficiency on normal noise, whose median size is 0.67449 standard deviations.
PER_MEDIAN = 1.345 / 0.6744897501960817
# The median is selected digit by digit from a float's bits, without a copy of the residuals.
_DIGIT_BITS, _FIRST_PLACE, _LAST_PLACE = 9, 54, 9
_TIE = 1e-12  # weights on either side of the median that differ by less are equal
# When most residuals vanish so does the threshold. It stops at this part of its first value.
_FLOOR = 1e-11
# Errors are measured against this part of its first value at least, as the residuals' rounding
# does not shrink with it.
_RESOLUTION = 1e-7
_MOST_CHANGE = 30.0  # in a round: after a larger fall, few rows would lie inside the threshold
_MOST_STRETCH = 20.0
ROUGH = 1e-3  # the loosest target while the threshold is still moving
_FINER = 0.1  # times tol: the threshold is known less well than the residuals are
_LEAST_THRESHOLD_TOL = 1e-11
_MAX_ROUNDS = 100


@kernel
def _descend(histograms: Array, prefixes: Array, ranks: Array, first: bool) -> None:
    """Append to each prefix the digit that holds its rank: the lower median, and the upper."""
    for k in range(len(prefixes)):
        for m in range(2):
            counts, digit = histograms[k, m], 0
            if first:
                whole = 0.0
                for count in counts:
                    whole += count
                ranks[k, m] = 0.5 * whole * (1.0 + _TIE * (2 * m - 1))
            while digit < len(counts) - 1 and ranks[k, m] > counts[digit]:
                ranks[k, m] -= counts[digit]
                digit += 1
            prefixes[k, m] = prefixes[k, m] * len(counts) + digit


@kernel
def _scale_medians(prefixes: Array, thresholds: Array) -> None:
    for k in range(len(prefixes)):
        for m in range(2):
            bits = np.int64(prefixes[k, m] << _LAST_PLACE)
            thresholds[k] += 0.5 * PER_MEDIAN * bits.view(np.float64)


@portable
def robust_thresholds(model: Model, slot: int) -> Array:
    """From the weighted median size of each output's residuals in `slot`."""
    outputs = model.shape.outputs
    prefixes, ranks = integer_zeros((outputs, 2)), empty((outputs, 2))
    for place in range(_FIRST_PLACE, _LAST_PLACE - 1, -_DIGIT_BITS):
        histograms = zeros((outputs, 2, 2**_DIGIT_BITS))
        residual_histogram(model.data, slot, prefixes, place, (histograms,))
        _descend(histograms, prefixes, ranks, place == _FIRST_PLACE)
    thresholds = zeros(outputs)
    _scale_medians(prefixes, thresholds)
    return thresholds


@kernel
def next_thresholds(delta: Array, wanted: Array, first: Array, memory: Array, tol: float) -> float:
    """Move `delta` towards its fixed point by the secant rule, unless it is within `tol` of it.

    Returns the largest relative miss.
    """
    worst = 0.0
    for k in range(len(delta)):
        wanted[k] = larger(wanted[k], _FLOOR * first[k])
        worst = larger(worst, abs(wanted[k] - delta[k]) / larger(delta[k], _RESOLUTION * first[k]))
    for k in range(len(delta) if worst > tol else 0):
        miss, stretch = wanted[k] - delta[k], 1.0
        if memory[LAST_DELTA, k] > 0.0:
            secant = (memory[LAST_DELTA, k] - delta[k]) / (miss - memory[LAST_MISS, k])
            stretch = smaller(secant, _MOST_STRETCH) if secant > 0.0 else 1.0
        memory[LAST_DELTA, k], memory[LAST_MISS, k] = delta[k], miss
        least = larger(delta[k] / _MOST_CHANGE, _FLOOR * first[k])
        delta[k] = smaller(larger(delta[k] + stretch * miss, least), delta[k] * _MOST_CHANGE)
    return worst


@kernel
def allow_for_rounding(delta: Array, search: Search) -> None:
    """Keep the optimality within reach where a vanishing threshold shrinks the null gradient."""
    outputs, weight = search.outputs, search.norm.weight
    for k in range(len(delta)):
        factor = larger(_RESOLUTION * outputs[FIRST_DELTA, k] / delta[k], 1.0)
        outputs[REFERENCE, k] *= factor
        for j in range(weight.shape[1]):
            weight[k, j] /= factor


@portable
def move_threshold(model: Model, search: Search) -> None:
    """Solve again with the threshold that the residuals ask for, until it stays."""
    run, p, outputs = search.run, search.plan[0], search.outputs
    s, tol = progress(run), larger(p["tol"], _LEAST_THRESHOLD_TOL)
    target = float(_FINER * p["tol"])
    wanted = robust_thresholds(model, int(points(run).best_slot))
    miss = next_thresholds(model.delta, wanted, outputs[FIRST_DELTA], outputs, tol)
    p["rounds"] += 1
    if miss > tol:
        null = survey_null(model)
        fill_norm(null, from_moments(model, null.moments), search.norm, outputs[REFERENCE])
        allow_for_rounding(model.delta, search)
        for k in range(model.shape.outputs):
            outputs[NULL_VALUE, k] = null.totals[k, VALUE]
        copy(run.best_x, run.x)
        start_over(run, float(larger(target, ROUGH * smaller(miss * miss, 1.0))))
        if p["rounds"] >= _MAX_ROUNDS:
            limit_iterations(run, s.nit)
    elif s.status == CONVERGED and points(run).best_optimality > target:
        resume(run, search.norm, target)
    else:
        p["moving"] = False
