"""Sums of squares from Moré, Garbow and Hillstrom, Testing Unconstrained Optimization Software.

ACM Transactions on Mathematical Software 7 (1981). Each function here returns the residuals.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import arange, cos, exp, r_, sin, sqrt

from asv_benchmarks.functions.case import Case, with_gradient

CASES: list[Case] = []
_GRID = arange(1, 11) / 11


def _starts_at(*x0: float) -> Callable[[Any], Any]:
    def register(residuals: Any) -> Any:
        name = residuals.__name__.replace("_", " ").title()
        fun = with_gradient(lambda x: np.sum(residuals(x) ** 2))
        CASES.append(Case(name, fun, np.array(x0, float)))
        return residuals

    return register


def _numbers(text: str) -> Any:
    return np.array(text.split(), float)


@_starts_at(-1.2, 1)
def rosenbrock(x):
    return r_[10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]]


@_starts_at(0.5, -2)
def freudenstein_roth(x):
    a, b = x
    return r_[a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b]


@_starts_at(0, 1)
def powell_badly_scaled(x):
    return r_[1e4 * x[0] * x[1] - 1, exp(-x).sum() - 1.0001]


@_starts_at(1, 1)
def brown_badly_scaled(x):
    return r_[x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2]


@_starts_at(1, 1)
def beale(x):
    return r_[1.5, 2.25, 2.625] - x[0] * (1 - x[1] ** arange(1, 4))


@_starts_at(0.3, 0.4)
def jennrich_sampson(x):
    i = arange(1, 11)
    return 2 + 2 * i - exp(i * x[0]) - exp(i * x[1])


@_starts_at(-1, 0, 0)
def helical_valley(x):
    turns = np.arctan(x[1] / x[0]) / (2 * np.pi) + 0.5 * (x[0].real < 0)
    return r_[10 * (x[2] - 10 * turns), 10 * (sqrt(x[0] ** 2 + x[1] ** 2) - 1), x[2]]


@_starts_at(1, 1, 1)
def bard(x):
    y = _numbers(".14 .18 .22 .25 .29 .32 .35 .39 .37 .58 .73 .96 1.34 2.1 4.39")
    u = arange(1, 16)
    return y - x[0] - u / ((16 - u) * x[1] + np.minimum(u, 16 - u) * x[2])


@_starts_at(0.4, 1, 0)
def gaussian(x):
    half, t = _numbers(".0009 .0044 .0175 .054 .1295 .242 .3521"), (8 - arange(1, 16)) / 2
    return x[0] * exp(-x[1] * (t - x[2]) ** 2 / 2) - r_[half, 0.3989, half[::-1]]


@_starts_at(0.02, 4000, 250)
def meyer(x):
    y = "34780 28610 23650 19630 16370 13720 11540 9744 8261 7030 6005 5147 4427 3820 3307 2872"
    return x[0] * exp(x[1] / (45 + 5 * arange(1, 17) + x[2])) - _numbers(y)


@_starts_at(0, 10, 20)
def box_3d(x):
    t = arange(1, 11) / 10
    return exp(-t * x[0]) - exp(-t * x[1]) - x[2] * (exp(-t) - exp(-10 * t))


@_starts_at(3, -1, 0, 1)
def powell_singular(x):
    a, b, c, d = x.reshape(-1, 4).T
    return r_[a + 10 * b, sqrt(5) * (c - d), (b - 2 * c) ** 2, sqrt(10) * (a - d) ** 2]


@_starts_at(-3, -1, -3, -1)
def wood(x):
    a, b, c, d = x
    valleys = r_[10 * (b - a * a), 1 - a, sqrt(90) * (d - c * c), 1 - c]
    return r_[valleys, sqrt(10) * (b + d - 2), (b - d) / sqrt(10)]


@_starts_at(0.25, 0.39, 0.415, 0.39)
def kowalik_osborne(x):
    y = _numbers(".1957 .1947 .1735 .16 .0844 .0627 .0456 .0342 .0323 .0235 .0246")
    u = _numbers("4 2 1 .5 .25 .167 .125 .1 .0833 .0714 .0625")
    return y - x[0] * u * (u + x[1]) / (u * (u + x[2]) + x[3])


@_starts_at(25, 5, -5, -1)
def brown_dennis(x):
    t = arange(1, 21) / 5
    return (x[0] + t * x[1] - exp(t)) ** 2 + (x[2] + x[3] * sin(t) - cos(t)) ** 2


@_starts_at(0.5, 1.5, -1, 0.01, 0.02)
def osborne_1(x):
    y = "844 908 932 936 925 908 881 850 818 784 751 718 685 658 628 603 580 558 538 522 506 490 "
    y, t = _numbers(y + "478 467 457 448 438 431 424 420 414 411 406") / 1000, 10 * arange(33)
    return y - x[0] - x[1] * exp(-t * x[3]) - x[2] * exp(-t * x[4])


@_starts_at(1, 2, 1, 1, 1, 1)
def biggs_exp6(x):
    t = arange(1, 14) / 10
    y = exp(-t) - 5 * exp(-10 * t) + 3 * exp(-4 * t)
    return x[2] * exp(-t * x[0]) - x[3] * exp(-t * x[1]) + x[5] * exp(-t * x[4]) - y


@_starts_at(*[0] * 6)
def watson(x):
    powers = np.vander(arange(1, 30) / 29, len(x), increasing=True)
    slope = powers[:, :-1] @ (arange(1, len(x)) * x[1:])
    return r_[slope - (powers @ x) ** 2 - 1, x[0], x[1] - x[0] ** 2 - 1]


@_starts_at(*[-1.2, 1] * 5)
def extended_rosenbrock(x):
    return rosenbrock(x)


@_starts_at(*[3, -1, 0, 1] * 3)
def extended_powell(x):
    return powell_singular(x)


@_starts_at(*range(1, 11))
def penalty_1(x):
    return r_[sqrt(1e-5) * (x - 1), x @ x - 0.25]


@_starts_at(*[0.5] * 10)
def penalty_2(x):
    grown, y = exp(x / 10), exp(arange(1, len(x) + 1) / 10)
    small = r_[grown[1:] + grown[:-1] - y[1:] - y[:-1], grown[1:] - exp(-0.1)]
    return r_[x[0] - 0.2, sqrt(1e-5) * small, arange(len(x), 0, -1) @ x**2 - 1]


@_starts_at(*1 - arange(1, 11) / 10)
def variably_dimensioned(x):
    weighted = arange(1, len(x) + 1) @ (x - 1)
    return r_[x - 1, weighted, weighted**2]


@_starts_at(*[0.1] * 10)
def trigonometric(x):
    return len(x) - cos(x).sum() + arange(1, len(x) + 1) * (1 - cos(x)) - sin(x)


@_starts_at(*[0.5] * 10)
def brown_almost_linear(x):
    return r_[x[:-1] + x.sum() - len(x) - 1, x.prod() - 1]


@_starts_at(*_GRID * (_GRID - 1))
def boundary_value(x):
    return _GRID[0] ** 2 * (x + _GRID + 1) ** 3 / 2 - np.diff(r_[0, x, 0], 2)


@_starts_at(*_GRID * (_GRID - 1))
def integral_equation(x):
    green = np.minimum.outer(_GRID, _GRID) * (1 - np.maximum.outer(_GRID, _GRID))
    return x + _GRID[0] / 2 * green @ (x + _GRID + 1) ** 3


@_starts_at(*[-1] * 10)
def broyden_tridiagonal(x):
    return (3 - 2 * x) * x - r_[0, x[:-1]] - 2 * r_[x[1:], 0] + 1


@_starts_at(*[-1] * 10)
def broyden_banded(x):
    band = np.tri(len(x), k=1) - np.tri(len(x), k=-6) - np.eye(len(x))
    return x * (2 + 5 * x * x) + 1 - band @ (x * (1 + x))


@_starts_at(*arange(1, 9) / 9)
def chebyquad(x):
    integrals = [0 if degree % 2 else -1 / (degree**2 - 1) for degree in range(1, len(x) + 1)]
    return np.polynomial.chebyshev.chebvander(2 * x - 1, len(x)).mean(0)[1:] - integrals
