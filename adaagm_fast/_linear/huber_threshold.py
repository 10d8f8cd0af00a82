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
from adaagm_fast._linear.null_model import Null, fill_norm, survey_null
from adaagm_fast._losses.interface import VALUE
from adaagm_fast._method.epochs import resume, start_over
from adaagm_fast._method.parameters import DEFAULT_TOL
from adaagm_fast._method.state import points, progress
from adaagm_fast._method.status import CONVERGED, MAX_ITER, ROUNDING, RUNNING
from adaagm_fast._method.stopping import end_run, limit_iterations
from adaagm_fast._metrics.diagonal import from_moments
from adaagm_fast._model.model import Model
from adaagm_fast._model.search import NULL_VALUE, REFERENCE, Search

# 1.345 gives 95% efficiency on normal noise, whose median size is 0.67449 standard deviations.
PER_MEDIAN = 1.345 / 0.6744897501960817
# The median is selected digit by digit from a float's bits, without a copy of the residuals.
_DIGIT_BITS, _FIRST_PLACE, _LAST_PLACE = 9, 54, 9
_TIE = 1e-12  # weights on either side of the median that differ by less are equal
# When most residuals vanish so does the threshold. It stops at this part of its `scale`.
_FLOOR = 1e-11
_ROUNDING = 1e-13  # of its `scale`: the residuals' rounding, which does not shrink with it
_TERMS = 0.01  # with the above, a few roundings of the terms that a prediction adds up
# A penalty can make the loss all but |r| at so small a threshold, and the solve endless. The floor
# is then raised, up to this part of the first threshold, once a round has taken this many
# iterations more than twice those of all the earlier ones.
_HIGHEST_FLOOR, _LONG_ROUND = 1e-5, 300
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
    scale: float  # that, or more where the predictions' terms cancel
    raised_floor: float  # where it stops, if a lower one could not be solved for
    miss: float  # of the present threshold; 0 if that is within tol
    last: float  # the one before it
    last_miss: float
    too_low: float  # a bracket of the root
    too_high: float
    rechecked: bool  # a bracket has been dropped, to be found again
    # The first output's record holds these for all.
    rounds: int
    began: int  # the iteration at which this round did
    settled: bool


_LAYOUT = layout(Threshold)


@inlined
def _threshold(search: Search, k: int) -> Threshold:
    return fields(search.thresholds[k:])


@portable
def new_thresholds(first: Array) -> Array:
    """A record for each first threshold. There are none if the threshold is given."""
    records = zero_records(len(first), _LAYOUT)
    for k in range(len(records)):
        t = fields(records[k:])
        t.first = t.scale = first[k]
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


@inlined
def _floor(t: Threshold) -> float:
    return larger(_FLOOR * t.scale, t.raised_floor)


@inlined
def _least_threshold(search: Search, k: int) -> float:
    """Errors are measured against a threshold of at least this, so that tol is within reach."""
    tol = smaller(larger(search.tol, _LEAST_THRESHOLD_TOL), DEFAULT_TOL)
    return _ROUNDING / tol * _threshold(search, k).scale


@kernel
def _note_misses(search: Search, delta: Array, wanted: Array) -> float:
    """Returns the largest relative miss, or 0 if all are within tol."""
    tol, worst = larger(search.tol, _LEAST_THRESHOLD_TOL), 0.0
    for k in range(len(delta)):
        t = _threshold(search, k)
        miss = larger(wanted[k], _floor(t)) - delta[k]
        part = abs(miss) / larger(delta[k], _least_threshold(search, k))
        if part > _TRUSTED * points(search.run).best_optimality:
            t.too_low, t.too_high = (delta[k], t.too_high) if miss > 0.0 else (t.too_low, delta[k])
        if not t.rechecked and 0.0 < _TRUSTED * (t.too_high - t.too_low) < abs(miss):
            # So steep a miss is likelier to come from a solve that had further to go.
            t.too_low, t.too_high, t.rechecked = 0.0, 0.0, True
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
    least = larger(delta / _MOST_CHANGE, _floor(t))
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
            if t.last and abs(delta[k] - old) < _MOST_STRETCH * abs(old - t.last):
                ahead = (delta[k] - old) / (old - t.last)
            t.last, t.last_miss = old, t.miss
        for j in range(k * size, (k + 1) * size):
            run.x[j] = run.best_x[j] + ahead * (run.best_x[j] - earlier[j])
            earlier[j] = run.best_x[j] if t.miss else earlier[j]


@kernel
def _rescale(search: Search, delta: Array, null: Null) -> None:
    """Keep the optimality within reach where a vanishing threshold shrinks the null gradient."""
    outputs, weight = search.outputs, search.norm.weight
    for k in range(len(delta)):
        t, terms = _threshold(search, k), 0.0
        for j in range(weight.shape[1]):
            x = search.run.best_x[k * weight.shape[1] + j]
            terms += x * x * null.moments[len(delta) + k, j]
        mass = null.moments[k, search.norm.intercept]
        scale = larger(t.first, _TERMS * math.sqrt(terms / mass))
        t.scale = t.scale if 0.5 < scale / t.scale < 2.0 else scale  # the floor must come to rest
        factor = larger(_least_threshold(search, k) / delta[k], 1.0)
        outputs[NULL_VALUE, k] = null.totals[k, VALUE]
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
def _solve_again(model: Model, search: Search, target: float) -> None:
    shared, null = _threshold(search, 0), survey_null(model)
    shared.rounds, shared.began = shared.rounds + 1, progress(search.run).nit
    fill_norm(null, from_moments(model, null.moments), search.norm, search.outputs[REFERENCE])
    _rescale(search, model.delta, null)
    start_over(search.run, float(larger(_FINER * search.tol, target)))


@kernel
def _raise_floors(search: Search, delta: Array) -> bool:
    """Put the vanishing thresholds back up, and `run.x` where it last fitted them."""
    run, size, raised = search.run, search.run.x.size // len(delta), False
    for k in range(len(delta)):
        raised |= delta[k] < _HIGHEST_FLOOR * _threshold(search, k).first
    for k in range(len(delta) if raised else 0):
        t, source = _threshold(search, k), run.best_x
        if delta[k] < _HIGHEST_FLOOR * t.first:
            source = search.earlier_x if t.last > delta[k] else source
            delta[k] = t.raised_floor = smaller(_MOST_CHANGE * delta[k], _HIGHEST_FLOOR * t.first)
            t.last = t.too_low = t.too_high = 0.0
        for j in range(k * size, (k + 1) * size):
            run.x[j] = source[j]
    return raised


@portable
def retreats(model: Model, search: Search) -> bool:
    """Start again with larger thresholds, if the solve has stalled or drags on at tiny ones."""
    if len(search.thresholds) == 0:
        return False
    s = progress(search.run)
    is_long = s.status == RUNNING and s.nit > _LONG_ROUND + 3 * _threshold(search, 0).began
    is_stuck = s.status == ROUNDING and points(search.run).best_optimality > larger(
        search.tol, DEFAULT_TOL
    )
    if not ((is_long or is_stuck) and _raise_floors(search, model.delta)):
        return False
    _solve_again(model, search, ROUGH)
    return True


@portable
def move_threshold(model: Model, search: Search) -> None:
    """Solve again with the threshold that the residuals ask for, until it stays."""
    run, shared, target = search.run, _threshold(search, 0), _FINER * search.tol
    if retreats(model, search):
        return
    miss = _note_misses(search, model.delta, robust_thresholds(model, int(points(run).best_slot)))
    if miss and shared.rounds >= _MAX_ROUNDS:
        limit_iterations(run, progress(run).nit)
        end_run(run, MAX_ITER)
    elif miss or (shared.rounds == 0 and model.delta[0] != shared.first):
        # Along a path, the null model is at first that of the first threshold.
        _step(search, model.delta)
        _solve_again(model, search, ROUGH * smaller(miss * miss, 1.0))
    elif progress(run).status == CONVERGED and points(run).best_optimality > target:
        resume(run, search.norm, target)
    else:
        _settle(search)
