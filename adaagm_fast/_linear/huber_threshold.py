"""Huber's automatic threshold: 1.345 robust standard deviations of the residuals that it gives.

It is a root of the miss, which is the threshold that a solve's residuals ask for less the one that
it used. The miss and the minimiser are both piecewise linear in the threshold.
"""

from __future__ import annotations

import math

import numpy as np

from adaagm_fast._compile.allocation import empty, integer_zeros, zero_records, zeros
from adaagm_fast._compile.jit import glue, kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.records import fields
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.structs import Vector
from adaagm_fast._compile.vectors import fill, larger, smaller
from adaagm_fast._kernels.passes import column_statistics
from adaagm_fast._kernels.statistics import residual_histogram
from adaagm_fast._linear.null_model import NULL_SLOT, fit_null, refer_to_null
from adaagm_fast._losses.interface import ALL_OUTPUTS, FAR, VALUE, Point
from adaagm_fast._method.epochs import resume, start_over
from adaagm_fast._method.parameters import DEFAULT_TOL
from adaagm_fast._method.state import points, progress
from adaagm_fast._method.status import CONVERGED, MAX_ITER, ROUNDING, RUNNING
from adaagm_fast._method.stopping import end_run, limit_iterations
from adaagm_fast._model.workspace import (
    NULL_VALUE,
    REFERENCE,
    THRESHOLD,
    Null,
    Threshold,
    Workspace,
)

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
_USUAL_ROUNDS, _MAX_ROUNDS = 20, 200  # after the first, rough solves may be what keeps it moving


@inlined
def _threshold(work: Workspace, k: int) -> Threshold:
    return fields(work.thresholds.each[k:])


@inlined
def is_moving(work: Workspace) -> bool:
    return len(work.thresholds.each) > 0 and not work.thresholds.settled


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


@glue
def _robust_thresholds(work: Workspace, slot: int) -> Vector:
    """From the weighted median size of each output's residuals in `slot`."""
    outputs, scratch = work.model.shape.outputs, work.scratch
    prefixes, ranks = integer_zeros((outputs, 2), scratch), empty((outputs, 2), scratch)
    histograms = empty((outputs, 2, 2**_DIGIT_BITS), scratch)
    for place in range(_FIRST_PLACE, _LAST_PLACE - 1, -_DIGIT_BITS):
        fill(histograms, 0.0)
        residual_histogram(work.model.data, slot, prefixes, place, (histograms,))
        _descend(histograms, prefixes, ranks, place == _FIRST_PLACE)
    thresholds = zeros(outputs, scratch)
    _scale_medians(prefixes, thresholds)
    return thresholds


@glue
def guess_thresholds(work: Workspace) -> None:
    """From the residuals at the origin."""
    model, x, point = work.model, work.run.x, Point(NULL_SLOT, FAR, ALL_OUTPUTS)
    column_statistics(model.data, x, point, True, (x[:0], model.totals, work.null.moments[:0]))
    wanted = _robust_thresholds(work, NULL_SLOT)
    work.thresholds.each = zero_records(len(wanted), work.memory, THRESHOLD)
    work.thresholds.earlier_x = zeros(x.size, work.memory)
    for k in range(len(wanted)):
        t = _threshold(work, k)
        model.parameter[k] = t.first = t.scale = wanted[k] if wanted[k] > 0.0 else 1.0


@inlined
def _floor(t: Threshold) -> float:
    return larger(_FLOOR * t.scale, t.raised_floor)


@inlined
def _least_threshold(work: Workspace, k: int) -> float:
    """Errors are measured against a threshold of at least this, so that tol is within reach."""
    tol = smaller(larger(work.settings.tol, _LEAST_THRESHOLD_TOL), DEFAULT_TOL)
    return _ROUNDING / tol * _threshold(work, k).scale


@kernel
def _note_misses(work: Workspace, delta: Array, wanted: Array) -> float:
    """Returns the largest relative miss, or 0 if all are within tol."""
    tol, worst = larger(work.settings.tol, _LEAST_THRESHOLD_TOL), 0.0
    for k in range(len(delta)):
        t = _threshold(work, k)
        miss = larger(wanted[k], _floor(t)) - delta[k]
        part = abs(miss) / larger(delta[k], _least_threshold(work, k))
        if part > _TRUSTED * points(work.run).best_optimality:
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
def _step(work: Workspace, delta: Array) -> None:
    """Move the thresholds, and extrapolate the last two minimisers to the next start, `run.x`.

    From the last one alone, most rows would start outside a threshold that has fallen far.
    """
    run, earlier, size = work.run, work.thresholds.earlier_x, work.run.x.size // len(delta)
    for k in range(len(delta)):
        t, old, ahead = _threshold(work, k), delta[k], 0.0
        if t.miss:
            delta[k] = _next_threshold(t, old)
            if t.last and abs(delta[k] - old) < _MOST_STRETCH * abs(old - t.last):
                ahead = (delta[k] - old) / (old - t.last)
            t.last, t.last_miss = old, t.miss
        for j in range(k * size, (k + 1) * size):
            run.x[j] = run.best_x[j] + ahead * (run.best_x[j] - earlier[j])
            earlier[j] = run.best_x[j] if t.miss else earlier[j]


@kernel
def rescale_norm(work: Workspace, delta: Array, null: Null) -> None:
    """Keep the optimality within reach where a vanishing threshold shrinks the null gradient."""
    outputs, weight = work.outputs, work.norm.weight
    for k in range(len(delta)):
        t, terms = _threshold(work, k), 0.0
        for j in range(weight.shape[1]):
            x = work.run.best_x[k * weight.shape[1] + j]
            terms += x * x * null.moments[len(delta) + k, j]
        mass = null.moments[k, work.norm.intercept]
        scale = larger(t.first, _TERMS * math.sqrt(terms / mass))
        t.scale = t.scale if 0.5 < scale / t.scale < 2.0 else scale  # the floor must come to rest
        factor = larger(_least_threshold(work, k) / delta[k], 1.0)
        outputs[NULL_VALUE, k] = null.totals[k, VALUE]
        outputs[REFERENCE, k] *= factor
        for j in range(weight.shape[1]):
            weight[k, j] /= factor


@kernel
def _settle(work: Workspace) -> None:
    work.thresholds.settled = True
    for k in range(len(work.thresholds.each)):
        t = _threshold(work, k)
        t.last = t.too_low = t.too_high = 0.0  # they would be stale if the run went on


@glue
def _solve_again(work: Workspace, target: float) -> None:
    work.thresholds.rounds += 1
    work.thresholds.began = progress(work.run).nit
    fit_null(work, False)
    refer_to_null(work)
    rescale_norm(work, work.model.parameter, work.null)
    tol = work.settings.tol
    tol = smaller(tol, DEFAULT_TOL) if work.thresholds.rounds > _USUAL_ROUNDS else tol
    start_over(work.run, larger(_FINER * tol, target))


@kernel
def _raise_floors(work: Workspace, delta: Array) -> bool:
    """Put the vanishing thresholds back up, and `run.x` where it last fitted them."""
    run, size, raised = work.run, work.run.x.size // len(delta), False
    for k in range(len(delta)):
        raised |= delta[k] < _HIGHEST_FLOOR * _threshold(work, k).first
    for k in range(len(delta) if raised else 0):
        t, source = _threshold(work, k), run.best_x
        if delta[k] < _HIGHEST_FLOOR * t.first:
            source = work.thresholds.earlier_x if t.last > delta[k] else source
            delta[k] = t.raised_floor = smaller(_MOST_CHANGE * delta[k], _HIGHEST_FLOOR * t.first)
            t.last = t.too_low = t.too_high = 0.0
        for j in range(k * size, (k + 1) * size):
            run.x[j] = source[j]
    return raised


@glue
def retreats(work: Workspace) -> bool:
    """Start again with larger thresholds, if the solve has stalled or drags on at tiny ones."""
    if len(work.thresholds.each) == 0:
        return False
    s = progress(work.run)
    is_long = s.status == RUNNING and s.nit > _LONG_ROUND + 3 * work.thresholds.began
    tol = larger(work.settings.tol, DEFAULT_TOL)
    is_stuck = s.status == ROUNDING and points(work.run).best_optimality > tol
    if not ((is_long or is_stuck) and _raise_floors(work, work.model.parameter)):
        return False
    _solve_again(work, ROUGH)
    return True


@glue
def move_threshold(work: Workspace) -> None:
    """Solve again with the threshold that the residuals ask for, until it stays."""
    run, shared, target = work.run, work.thresholds, _FINER * work.settings.tol
    if retreats(work):
        return
    miss = _note_misses(work, work.model.parameter, _robust_thresholds(work, points(run).best_slot))
    if miss and shared.rounds >= _MAX_ROUNDS:
        limit_iterations(run, progress(run).nit)
        end_run(run, MAX_ITER)
    elif miss:
        _step(work, work.model.parameter)
        _solve_again(work, ROUGH * smaller(miss * miss, 1.0))
    elif progress(run).status == CONVERGED and points(run).best_optimality > target:
        resume(run, work.norm, target)
    else:
        _settle(work)
