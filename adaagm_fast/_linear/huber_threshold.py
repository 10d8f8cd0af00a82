"""Huber's automatic threshold: 1.345 robust standard deviations of the residuals that it gives.

It is a root of the miss, which is the threshold that a solve's residuals ask for less the one that
it used. The miss and the minimiser are both piecewise linear in the threshold.
"""

from __future__ import annotations

import math

import numpy as np

from adaagm_fast._compile.allocation import empty, integer_zeros, zero_records, zeros
from adaagm_fast._compile.jit import kernel, portable
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.records import fields, layout
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.vectors import larger, smaller
from adaagm_fast._kernels.statistics import residual_histogram
from adaagm_fast._linear.null_model import fill_norm, survey_null
from adaagm_fast._losses.interface import VALUE
from adaagm_fast._method.epochs import resume, start_over
from adaagm_fast._method.state import points, progress
from adaagm_fast._method.status import CONVERGED, MAX_ITER
from adaagm_fast._method.stopping import end_run, limit_iterations
from adaagm_fast._metrics.diagonal import from_moments
from adaagm_fast._model.model import Model
from adaagm_fast._model.search import NULL_VALUE, REFERENCE, Search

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
# A step is at most this many misses, as there can be several roots, or this many earlier steps.
_MOST_STRETCH, _GROWTH = 20.0, 4.0
_TRUSTED = 100.0  # times the optimality: the sign of a smaller miss may be the solve's error
_PINNED = 1e-3  # times tol: a bracket this narrow holds a jump of the miss, not a root
ROUGH = 1e-3  # the loosest target while the threshold is still moving
_FINER = 0.1  # times tol: the threshold is known less well than the residuals are
_LEAST_THRESHOLD_TOL = 1e-11
_MAX_ROUNDS = 200


class Threshold:
    """The search for one output's threshold. A value of 0 is not known yet."""

    first: float  # from the null model's residuals
    miss: float  # of the present threshold; 0 if that is within tol
    last: float  # the one before it
    last_miss: float
    too_low: float  # a bracket of the root
    too_high: float
    # The first output's record holds these for all.
    rounds: int
    settled: bool


_LAYOUT = layout(Threshold)


@inlined
def _threshold(search: Search, k: int) -> Threshold:
    return fields(search.thresholds[k:])


@portable
def new_thresholds(delta: Array, automatic: bool) -> Array:
    """A record for each output, or none if the threshold is given."""
    records = zero_records(len(delta) if automatic else 0, _LAYOUT)
    for k in range(len(records)):
        fields(records[k:]).first = delta[k]
    return records


@inlined
def is_moving(search: Search) -> bool:
    return len(search.thresholds) > 0 and not _threshold(search, 0).settled


@inlined
def unsettle(search: Search) -> None:
    """The run goes on, and what it finds may change the residuals."""
    if len(search.thresholds):
        _threshold(search, 0).settled = False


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
def _note_misses(search: Search, delta: Array, wanted: Array) -> float:
    """Returns the largest relative miss, or 0 if all are within tol."""
    tol, worst = larger(search.tol, _LEAST_THRESHOLD_TOL), 0.0
    for k in range(len(delta)):
        t = _threshold(search, k)
        miss = larger(wanted[k], _FLOOR * t.first) - delta[k]
        part = abs(miss) / larger(delta[k], _RESOLUTION * t.first)
        if part > _TRUSTED * points(search.run).best_optimality:
            t.too_low, t.too_high = (delta[k], t.too_high) if miss > 0.0 else (t.too_low, delta[k])
        is_pinned = miss < 0.0 < t.too_high - t.too_low <= _PINNED * tol * delta[k]
        t.miss = miss if part > tol and not is_pinned else 0.0
        worst = larger(worst, part if t.miss else 0.0)
    return worst


@inlined
def _next_threshold(t: Threshold, delta: float) -> float:
    """The secant rule, or bisection where that makes no headway."""
    length = abs(t.miss)
    if t.last:
        moved, stretch = abs(delta - t.last), (t.last - delta) / (t.miss - t.last_miss)
        most = larger(_MOST_STRETCH * length, _GROWTH * moved)
        length = smaller(stretch * length, most) if stretch > 0.0 else larger(length, 2.0 * moved)
    least = larger(delta / _MOST_CHANGE, _FLOOR * t.first)
    proposed = smaller(larger(delta + math.copysign(length, t.miss), least), delta * _MOST_CHANGE)
    is_working = t.too_low < proposed < t.too_high and abs(t.miss) < 0.5 * abs(t.last_miss)
    if 0.0 < t.too_low < t.too_high and not is_working:
        return math.sqrt(t.too_low * t.too_high)
    return proposed


@kernel
def _step(search: Search, delta: Array) -> None:
    """Move the thresholds, and extrapolate the last two minimisers to the next start, `run.x`.

    From the last one alone, most rows would start outside a threshold that has fallen far.
    """
    run, earlier, size = search.run, search.earlier_x, search.run.x.size // len(delta)
    for k in range(len(delta)):
        t, old, ahead = _threshold(search, k), delta[k], 0.0
        if t.miss:
            delta[k] = _next_threshold(t, old)
            ahead = (delta[k] - old) / (old - t.last) if 0.0 < t.last != old else 0.0
            t.last, t.last_miss = old, t.miss
        for j in range(k * size, (k + 1) * size):
            run.x[j] = run.best_x[j] + ahead * (run.best_x[j] - earlier[j])
            earlier[j] = run.best_x[j] if t.miss else earlier[j]


@kernel
def _rescale(search: Search, delta: Array, totals: Array) -> None:
    """Keep the optimality within reach where a vanishing threshold shrinks the null gradient."""
    outputs, weight = search.outputs, search.norm.weight
    for k in range(len(delta)):
        factor = larger(_RESOLUTION * _threshold(search, k).first / delta[k], 1.0)
        outputs[NULL_VALUE, k] = totals[k, VALUE]
        outputs[REFERENCE, k] *= factor
        for j in range(weight.shape[1]):
            weight[k, j] /= factor


@kernel
def _settle(search: Search) -> None:
    _threshold(search, 0).settled = True
    for k in range(len(search.thresholds)):
        t = _threshold(search, k)
        t.last = t.too_low = t.too_high = 0.0  # they would be stale if the run went on


@portable
def move_threshold(model: Model, search: Search) -> None:
    """Solve again with the threshold that the residuals ask for, until it stays."""
    run, shared, target = search.run, _threshold(search, 0), _FINER * search.tol
    miss = _note_misses(search, model.delta, robust_thresholds(model, int(points(run).best_slot)))
    if miss and shared.rounds == _MAX_ROUNDS:
        limit_iterations(run, progress(run).nit)
        end_run(run, MAX_ITER)
    elif miss:
        shared.rounds += 1
        _step(search, model.delta)
        null = survey_null(model)
        fill_norm(null, from_moments(model, null.moments), search.norm, search.outputs[REFERENCE])
        _rescale(search, model.delta, null.totals)
        start_over(run, float(larger(target, ROUGH * smaller(miss * miss, 1.0))))
    elif progress(run).status == CONVERGED and points(run).best_optimality > target:
        resume(run, search.norm, target)
    else:
        _settle(search)
