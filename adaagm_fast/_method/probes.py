"""What finite differences remember. As in state.py, one module writes each record."""

from __future__ import annotations

import math
from typing import Annotated, Any, NamedTuple

import numpy as np

from adaagm_fast._compile.allocation import zero_records, zeros
from adaagm_fast._compile.jit import allocating_kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.records import fields, layout
from adaagm_fast._compile.structs import Vector, array_of
from adaagm_fast._compile.vectors import larger, smaller

# Where the gradient comes from.
GIVEN, TWO_POINT, THREE_POINT = range(3)
EPSILON = 2.0**-52
SAMPLES = 8  # along a line: four differences of the fourth order
# A step is such that its second difference is this many times the noise of a value. A gradient that
# is lost in the noise then hides about 1 / CLEAR of it, and the step is still short.
CLEAR = 1e3
FORWARD_STEP = 1 / 16  # of that step: it balances a forward difference's bias with its noise


class Sweep:
    """The gradient that is being estimated (differences.py)."""

    value: float  # at `run.x`
    noise: float  # of that value
    measured_at: float  # the value where the noise was last measured
    reviewed_at: float  # the best value when the best point was last measured afresh
    signal: float  # the sum of the free unknowns' squared differences, over their noise
    free: int
    stage: int
    unknown: int
    gradients: int
    pardons: int  # the times that negative curvature was put down to stale steps
    lines_due: int  # the times that the noise must yet be measured here, to trust a lost gradient
    forward: bool  # forward differences still serve


class Line:
    """The points that show the noise (noise.py)."""

    spacing: float  # of the steps
    ceiling: float  # more than this is not noise
    noise: float
    count: int
    tries: int


class Stencil:
    """One unknown's two neighbours (stencil.py)."""

    near: float
    far: float
    near_value: float
    too_short: float  # the longest step found so, and the shortest found too long
    too_long: float
    signal: float  # the outcome's difference, over its noise
    side: int  # -1 or 1 if the function is finite on that side only
    tries: int
    has_near: bool


_STATE = np.dtype([(kind.__name__, layout(kind)) for kind in (Sweep, Line, Stencil)], align=True)


class Probes(NamedTuple):
    """With a gradient that is given, the vectors are empty."""

    state: Annotated[Any, array_of(_STATE)]
    steps: Vector
    gradient: Vector
    lower: Vector
    upper: Vector
    samples: Vector


@inlined
def sweep(probes: Probes) -> Sweep:
    return fields(probes.state["Sweep"])


@inlined
def line(probes: Probes) -> Line:
    return fields(probes.state["Line"])


@inlined
def stencil(probes: Probes) -> Stencil:
    return fields(probes.state["Stencil"])


@allocating_kernel
def new_probes(size: int) -> Probes:
    v = zeros((4, size))
    for j in range(size):
        v[2, j], v[3, j] = -math.inf, math.inf
    return Probes(zero_records(1, None, _STATE), v[0], v[1], v[2], v[3], zeros(SAMPLES))


@inlined
def inside(probes: Probes, j: int, coordinate: float) -> float:
    return smaller(larger(coordinate, probes.lower[j]), probes.upper[j])


@inlined
def one_way(probes: Probes, j: int, x: float, step: float, count: int) -> float:
    """The step towards the farther bound, cut so that `count` of them fit."""
    up, down = probes.upper[j] - x, x - probes.lower[j]
    return smaller(step, up / count) if up >= down else -smaller(step, down / count)
