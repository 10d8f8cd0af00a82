"""The noise in a function's values: what differences of a high order leave along a short line.

The idea is Hamming's, as Moré and Wild use it. It finds float32, cancellation and inner solvers.
"""

from __future__ import annotations

import math

from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.vectors import is_finite, larger, smaller
from adaagm_fast._method.probes import FORWARD_STEP, SAMPLES, Probes, inside, line, one_way

_ORDER = 4
_GAIN = math.sqrt(70.0)  # of independent errors in a fourth difference
_PLAUSIBLE = 1e-5  # of the value. More must show again on a shorter line, where shape would not
_CEILING = 1e-4  # of the values. A pole looks alike on every scale, as noise does, but is larger
_AGREES = 0.1  # a line a hundredth as long leaves a kink a hundredth of its size
_SHORTER, _LONGER = 0.01, 30.0  # unequal, so that the search cannot cycle
_LONGEST = 1e-3  # of an unknown, or of 1: a level function is searched no further
_MOST_LINES = 5


@kernel
def begin_line(probes: Probes, value: float, first_value: float) -> None:
    n = line(probes)
    n.ceiling = _CEILING * (abs(value) + abs(first_value))
    n.spacing, n.noise, n.count, n.tries = FORWARD_STEP, 0.0, 1, 0
    probes.samples[0] = value


@kernel
def place_on_line(probes: Probes, x: Array) -> None:
    n = line(probes)
    for j in range(len(x)):
        step = smaller(n.spacing * probes.steps[j], _LONGEST * larger(abs(x[j]), 1.0))
        step = one_way(probes, j, x[j], step, SAMPLES)
        x[j] = inside(probes, j, x[j] + n.count * step)


@kernel
def _scatter(samples: Array) -> tuple[float, float, int]:
    """The noise, the largest size and the count of repeats. Only the first sample is kept."""
    first, largest, repeats = samples[0], abs(samples[0]), 0
    for i in range(1, SAMPLES):
        largest = larger(largest, abs(samples[i]))
        repeats += samples[i] == samples[i - 1]
    for order in range(1, _ORDER + 1):
        for i in range(SAMPLES - order):
            samples[i] = samples[i + 1] - samples[i]
    size = 0.0
    for i in range(SAMPLES - _ORDER):
        size = math.hypot(size, samples[i])
    samples[0] = first
    return size / math.sqrt(SAMPLES - _ORDER) / _GAIN, largest, repeats


@kernel
def take_sample(probes: Probes, value: float) -> bool:
    """Whether `line(probes).noise` is now the answer."""
    n, factor = line(probes), _SHORTER
    probes.samples[n.count] = value
    n.count += 1
    if is_finite(value):
        if n.count < SAMPLES:
            return False
        noise, largest, repeats = _scatter(probes.samples)
        if 2 * repeats >= SAMPLES:  # the values are too coarse to show so short a line
            if n.noise > 0.0:
                return True
            factor = _LONGER
        elif is_finite(noise):
            is_confirmed = n.ceiling >= noise >= _AGREES * n.noise > 0.0
            # Larger values have more rounding than the point's own.
            n.noise = noise if is_confirmed else noise * (abs(probes.samples[0]) / largest)
            if is_confirmed or noise <= _PLAUSIBLE * largest:
                return True
            n.noise = noise
    n.spacing, n.count, n.tries = factor * n.spacing, 1, n.tries + 1
    if n.tries == _MOST_LINES:
        n.noise = 0.0
    return n.tries == _MOST_LINES
