"""AdaAGM, as in Wang and Peypouquet's paper (arXiv:2512.20478), in the inner product of M.

With h = inverse(M) @ gradient, t = t_k and t' = t_{k+1}:

    t'      = (m + sqrt(m^2 + 4 t^2)) / 2
    y_{k+1} = x_k - s_k h_k
    x_{k+1} = y_{k+1} + (t - 1)/t' (y_{k+1} - y_k) + (gamma - 1) t/t' (y_{k+1} - x_k)
    L_{k+1} = <g_{k+1} - g_k, h_{k+1} - h_k> / (2 D)
    s_{k+1} = min(A_k s_k, B_k s_k, C_k / L_{k+1})

where D = <g_{k+1}, x_{k+1} - x_k> - (f_{k+1} - f_k). Every iterate of the package is made here.
"""

from __future__ import annotations

import math

from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import WIDTH, load, splat, store, total
from adaagm_fast._method.parameters import Constants
from adaagm_fast._method.state import Run, constants, epoch, iteration, points


@inlined
def _next_t(p: Constants, t: float) -> float:
    return (p.m + math.sqrt(p.m * p.m + 4.0 * t * t)) / 2.0


@inlined
def step_floor(p: Constants) -> float:
    """The paper's q: no step falls below q / L."""
    momentum_term = (1.0 + p.beta) * p.gamma * p.t0 / (p.t0 - 1.0)
    return (1.0 - p.omega) / (momentum_term + 1.0 / (p.beta * p.gamma * (1.0 - p.delta)))


@inlined
def unit_step(p: Constants) -> float:
    """The s_0 for which x_1 = x_0 - h_0."""
    return 1.0 / (1.0 + (p.gamma * p.t0 - 1.0) / _next_t(p, p.t0))


@inlined
def _next_step(p: Constants, t: float, step: float, L: float) -> float:
    A = (t - p.m) / (t - 1.0)
    B = 2.0 * (1.0 - 1.0 / t) / ((1.0 + p.beta) * p.gamma)
    C = (1.0 - p.omega) / (2.0 / B + 1.0 / (p.beta * (1.0 - p.delta) * p.gamma * A))
    grown = step * (A if A < B else B)
    return C / L if grown * L > C else grown


@kernel
def smoothness(run: Run) -> float:
    """L_{k+1}, with h_{k+1} in `run.work`. It is 0 where the function shows no curvature."""
    products = splat(0.0)
    for j in range(0, run.x.size, WIDTH):
        change = load(run.gradient, j) - load(run.last_gradient, j)
        products += change * (load(run.work, j) - load(run.direction, j))
    numerator, D = total(products), points(run).bregman
    return numerator / (2.0 * D) if numerator > 0.0 and D > 0.0 else 0.0


@inlined
def set_step(run: Run, step: float) -> None:
    """Choose s_0, before an epoch starts."""
    iteration(run).step = step


@inlined
def take_step(run: Run) -> None:
    """Move from x_k to x_{k+1}, given g_k in `run.gradient` and h_k in `run.work`."""
    s, p, is_first = iteration(run), constants(run), epoch(run).steps == 0
    if is_first:
        s.t, s.smoothness = p.t0, math.nan
    else:
        s.smoothness = smoothness(run)
        s.step = _next_step(p, s.t, s.step, s.smoothness)
    t_next = _next_t(p, s.t)
    step, momentum, correction = s.step, (s.t - 1.0) / t_next, (p.gamma - 1.0) * s.t / t_next
    previous_y = run.x if is_first else run.y
    for j in range(0, run.x.size, WIDTH):
        x, h = load(run.x, j), load(run.work, j)
        y = x - step * h
        store(run.x, j, y + momentum * (y - load(previous_y, j)) + correction * (y - x))
        store(run.y, j, y)
        store(run.last_x, j, x)
        store(run.last_gradient, j, load(run.gradient, j))
        store(run.direction, j, h)
    s.t, s.taken_step = t_next, step
