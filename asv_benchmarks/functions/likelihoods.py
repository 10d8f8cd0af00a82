"""Negative log-likelihoods of R's public data sets, in the parameters that people first try."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import exp, log
from scipy.signal import lfilter
from scipy.special import loggamma

from asv_benchmarks.compare.catalogue import _table
from asv_benchmarks.functions.case import Case, with_gradient

_POSITIVE = 1e-6


def _case(name: str, value: Any, x0: Any, lower: Any = -np.inf, upper: Any = np.inf) -> Case:
    return Case(name, with_gradient(value), np.array(x0, float), np.array(lower), np.array(upper))


def mixture() -> Case:
    """Two normal laws for the waits between eruptions of Old Faithful."""
    waits = _table("datasets", "faithful").waiting.to_numpy()[:, None]

    def value(p):
        weights, means, spreads = np.array([p[0], 1 - p[0]]), p[1:3], p[3:]
        return -log(exp(-(((waits - means) / spreads) ** 2) / 2) @ (weights / spreads)).sum()

    lower, upper = [0.001, -np.inf, -np.inf, 0.1, 0.1], [0.999, *[np.inf] * 4]
    return _case("normal mixture", value, [0.5, 60, 70, 10, 10], lower, upper)


def survival() -> Case:
    """A censored Weibull regression of lung cancer patients' days on their age and sex."""
    table = _table("survival", "cancer")
    A, died = np.c_[np.ones(len(table)), table.age, table.sex], table.status.to_numpy() == 2
    times = log(table.time.to_numpy())

    def value(p):
        z = (times - A @ p[1:]) * exp(p[0])
        return exp(z).sum() - (z + p[0])[died].sum()

    return _case("Weibull regression", value, np.zeros(4))


def counts() -> Case:
    """A negative binomial regression of the days that children missed school."""
    table = _table("MASS", "quine")
    levels = [table[name] == v for name in table.columns[:4] for v in np.unique(table[name])[1:]]
    A, y = np.column_stack([np.ones(len(table)), *levels]), table.Days.to_numpy()

    def value(p):
        size, z = p[0], A @ p[1:]
        ways = loggamma(y + size) - loggamma(size)
        return -(ways + size * log(size) + y * z - (y + size) * log(size + exp(z))).sum()

    return _case("negative binomial", value, np.eye(8)[0], [_POSITIVE, *[-np.inf] * 7])


def volatility() -> Case:
    """GARCH(1, 1) for the daily returns of the DAX, in per cent."""
    returns = 100 * np.diff(log(_table("datasets", "EuStockMarkets").DAX.to_numpy()))

    def value(p):
        squares = (returns - p[0]) ** 2
        variances = lfilter([1], [1, -p[3]], np.r_[returns.var(), p[1] + p[2] * squares[:-1]])
        return (log(variances) + squares / variances).sum() / 2

    lower, upper = [-np.inf, _POSITIVE, 0, 0], [np.inf, np.inf, 1, 1]
    return _case("GARCH", value, [0, 0.5, 0.2, 0.3], lower, upper)


def tails() -> Case:
    """Student's t for the daily returns of the S&P 500."""
    returns = _table("MASS", "SP500").dat.to_numpy()

    def value(p):
        centre, spread, freedom = p
        peak = loggamma((freedom + 1) / 2) - loggamma(freedom / 2) - log(spread * freedom**0.5)
        squares = ((returns - centre) / spread) ** 2
        return ((freedom + 1) / 2 * log(1 + squares / freedom) - peak).sum()

    return _case("Student's t", value, [1, 3, 10], [-np.inf, _POSITIVE, _POSITIVE])


def cases() -> list[Case]:
    return [mixture(), survival(), counts(), volatility(), tails()]
