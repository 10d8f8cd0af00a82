"""Convex functions on drawn data, for the control."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import expit, logsumexp, softmax

from asv_benchmarks.functions.case import Case


def _regression(name: str, A: Any, loss: Any, ridge: float, lower: float = -np.inf) -> Case:
    def fun(x):
        with np.errstate(all="ignore"):
            value, slopes = loss(A @ x)
            return value + ridge * (x @ x) / 2, slopes @ A + ridge * x

    return Case(name, fun, np.zeros(A.shape[1]), lower)


def _chain(name: str, load: Any, energy: Any) -> Case:
    """A string that is fixed at both ends. `energy` gives its links' total and their tensions."""

    def fun(x):
        value, tension = energy(np.diff(x, prepend=0, append=0))
        return value - load @ x, -np.diff(tension) - load

    return Case(name, fun, np.zeros(len(load)))


def cases(seed: int = 0) -> list[Case]:
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(500, 60))
    mixed = A @ (np.eye(60) + rng.normal(size=(60, 60)) / 6)
    signal = A @ rng.normal(size=60) / 6
    labels, events = rng.random(500) < expit(2 * signal), rng.poisson(np.exp(signal / 2))
    y, load = signal + rng.standard_t(2, 500), rng.normal(size=150)
    wide = rng.normal(size=(500, 1000)) / np.arange(1, 1001) ** 0.7

    def logistic(z):
        return np.logaddexp(0, z).sum() - z @ labels, expit(z) - labels

    def poisson(z):
        return np.exp(z).sum() - z @ events, np.exp(z) - events

    def robust(z):
        return np.hypot(0.1, z - y).sum(), (z - y) / np.hypot(0.1, z - y)

    def largest(z):
        return logsumexp(10 * (z - signal**2)) / 10, softmax(10 * (z - signal**2))

    def squares(z):
        return (z - y) @ (z - y) / 2, z - y

    return [
        _regression("logistic, correlated", mixed, logistic, 0.1),
        _regression("logistic, wide", wide, logistic, 0.01),
        _regression("Poisson, in mixed units", A * np.logspace(-1.5, 1.5, 60), poisson, 0.0),
        _regression("smoothed absolute error", mixed, robust, 0.0),
        _regression("log-sum-exp", A, largest, 0.0),
        _regression("non-negative squares", np.abs(mixed) - 0.7, squares, 0.0, 0.0),
        _chain("linear string", load, lambda d: (d @ d / 2, d)),
        _chain("stiffening string", load, lambda d: (np.sum(d**2 / 2 + d**4 / 4), d + d**3)),
    ]
