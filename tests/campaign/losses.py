"""Each loss from its definition, with a way to draw its targets and to call the package on it.

Predictions `z` and targets `y` have a row for each row of the table, and a column for each class
of the multinomial loss or else one. A new loss is one more entry in `LOSSES`.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numba
import numpy as np
from numpy.random import Generator
from scipy.special import expit, softmax, xlogy

import adaagm_fast
from campaign.columns import Array, decades

RowFunction = Callable[[Array, Array, float], Array]  # of z, y, and the loss's parameter


class Loss(NamedTuple):
    argument: Any  # what `Objective` takes
    solver: Callable[..., Any] | None  # the function that fits it, if there is one
    draw: Callable[[Generator, Callable[[], Array]], Array]  # targets, from standardised effects
    value: RowFunction  # it must keep extended precision
    slope: RowFunction
    root: RowFunction  # for each row a matrix R, with R'R the second derivative
    # For each row, vectors v: its loss never rises along a move m that has v . m >= 0 for all of
    # them, and falls for ever if one is positive. None if a minimiser always exists.
    recession: Callable[[Array], Array] | None = None
    encode: Callable[[Array], Array] = lambda y: y.reshape(len(y), -1)  # targets as `y` above
    coupled: bool = False  # whether the columns of `y` are classes, not separate problems
    proved: bool = True  # whether `result.gap` is a bound
    terms: Callable[[Array], Array] = np.zeros_like  # that cancel in the value of a perfect fit


def _measurements(rng: Generator, effect: Callable[[], Array]) -> Array:
    def one() -> Array:
        y = effect()
        noise = rng.standard_t(rng.choice([1.5, 3, 30]), len(y))
        y = y + rng.choice([1.0, 0.3, decades(rng, -8, 1), 0.0], p=[0.4, 0.3, 0.25, 0.05]) * noise
        if rng.random() < 0.1:
            y = np.where(rng.random(len(y)) < rng.uniform(0.3, 0.9), 0.0, y)
        if rng.random() < 0.1:
            y = y.round()
        return (y + rng.choice([0, 0, 5, 1e4])) * rng.choice([1, decades(rng, -8, 8)])

    return one() if rng.random() < 0.85 else np.column_stack([one() for _ in range(3)])


def _labels(rng: Generator, effect: Callable[[], Array], classes: int) -> Array:
    strength = rng.choice([0.3, 1.0, 2.0, 20.0], p=[0.3, 0.4, 0.2, 0.1])
    scores = np.column_stack([strength * effect() + rng.normal(0, 0.7) for _ in range(classes)])
    labels = (scores + rng.gumbel(size=scores.shape)).argmax(1)
    labels[:classes] = np.arange(classes)
    return labels


def _counts(rng: Generator, effect: Callable[[], Array]) -> Array:
    counts = rng.poisson(np.exp(0.7 * effect().clip(-5, 5) + rng.uniform(-2, 4))) * 1.0
    counts[0] += 1
    return counts


def _events(rng: Generator, effect: Callable[[], Array]) -> Array:
    """Counts, some of them huge or in odd units."""
    level = rng.uniform(-2, 4) if rng.random() < 0.85 else rng.uniform(8, 28)
    counts = rng.poisson(np.exp(0.7 * effect().clip(-5, 5) + level)) * 1.0
    counts[0] += 1
    return counts * rng.choice([1, 1, decades(rng, -9, 12)]) if level < 8 else counts


def _amounts(rng: Generator, effect: Callable[[], Array]) -> Array:
    means, shape = np.exp(0.7 * effect().clip(-5, 5)), decades(rng, -0.7, 3)
    return rng.gamma(shape, means / shape) * rng.choice([1, decades(rng, -9, 12)])


def _claims(rng: Generator, effect: Callable[[], Array]) -> Array:
    return rng.gamma(_counts(rng, effect)) * rng.choice([1, decades(rng, -9, 12)])


def _shares(rng: Generator, effect: Callable[[], Array]) -> Array:
    chances = expit(rng.choice([0.5, 2.0, 6.0]) * effect() + rng.normal())
    trials = rng.integers(1, rng.choice([2, 10, 10**6]), len(chances))
    return rng.binomial(trials, chances) / trials


def _tweedie(z: Array, y: Array, power: float) -> Array:
    """Half the unit deviance, between Poisson's and Gamma's."""
    a, b = 2 - power, power - 1
    t = z - np.log(np.where(y > 0, y, 1).astype(z.dtype))
    rising, falling = np.expm1(a * t) / a if a else t, np.expm1(-b * t) / b if b else -t
    return np.where(y > 0, y**a * (rising + falling), np.exp(a * z) / (a or 1))


def _log_link(family: str, draw: Any, power: float | None = None) -> Loss:
    def terms(z: Array, y: Array, given: float) -> tuple[float, Array, Array]:
        p = power or given
        return p, np.exp((2 - p) * z), np.where(y > 0, y * np.exp((1 - p) * z), 0)

    def root(z: Array, y: Array, given: float) -> Array:
        p, rising, falling = terms(z, y, given)
        return np.sqrt((2 - p) * rising + (p - 1) * falling)[:, None]

    return Loss(
        family,
        partial(adaagm_fast.glm, family=family),
        draw,
        value=lambda z, y, given: _tweedie(z, y, power or given),
        slope=lambda z, y, given: np.subtract(*terms(z, y, given)[1:]),
        root=root,
        recession=lambda y: np.stack([-np.ones(y.shape), y > 0], axis=1),
    )


def _overdispersed(rng: Generator, effect: Callable[[], Array]) -> Array:
    counts, shape = _events(rng, effect), decades(rng, -0.7, 2)
    return counts * np.round(
        3 * rng.gamma(shape, 1 / shape, len(counts)) + (counts == counts.max())
    )


def _negative_binomial(z: Array, y: Array, dispersion: float) -> Array:
    """The divergence of log(1 + exp(u)) from a perfect fit, on the side where that is small."""
    odds = dispersion * y.astype(z.dtype)
    t = (z - np.log(np.where(y > 0, y, 1).astype(z.dtype))) * np.where(odds > 1, -1, 1)
    p = np.minimum(odds, 1) / (1 + odds)
    rise = np.where(t < 500, np.log1p(p * np.expm1(np.minimum(t, 500))), t + np.log(p + (y == 0)))
    at_zero = np.logaddexp(0, z + np.log(z.dtype.type(dispersion)))
    return (1 + odds) / dispersion * np.where(y > 0, rise - p * t, at_zero)


def _chances(z: Array, dispersion: float) -> tuple[Array, Array]:
    return expit(z + np.log(dispersion)), expit(-z - np.log(dispersion))


def _binomial(z: Array, y: Array, _: float) -> Array:
    exact = y.astype(z.dtype)
    entropy = sum(-p * np.log(np.where(p > 0, p, 1)) for p in (exact, 1 - exact))
    return exact * np.logaddexp(0, -z) + (1 - exact) * np.logaddexp(0, z) - entropy


def _huber(z: Array, y: Array, delta: float) -> Array:
    inside = np.minimum(abs(z - y), delta)
    return inside * (abs(z - y) - inside / 2)


def _huber_root(z: Array, y: Array, delta: float) -> Array:
    """Rows beyond the threshold keep a trace of curvature, so that a Newton step exists."""
    size = np.maximum(abs(z - y), delta)
    return np.where(size > delta, 1e-4 * np.sqrt(delta / size), 1.0)[:, None]


def _cross_entropy(z: Array, y: Array, _: float) -> Array:
    return np.logaddexp.reduce(z - (z * y).sum(1, keepdims=True), axis=1, keepdims=True)


def _class_slopes(z: Array, y: Array, _: float) -> Array:
    others = softmax(z, axis=1) * (1 - y)
    return others - y * others.sum(1, keepdims=True)


def _class_root(z: Array, y: Array, _: float) -> Array:
    p = softmax(z, axis=1)
    return np.sqrt(p)[:, :, None] * (np.eye(y.shape[1]) - p[:, None])


@numba.njit
def _own_poisson(prediction: float, count: float) -> tuple[float, float]:
    mean = np.exp(prediction)
    saturated = count * (np.log(count) - prediction - 1.0) if count > 0.0 else 0.0
    return mean + saturated, mean - count


LOSSES = {
    "least_squares": Loss(
        "least_squares",
        adaagm_fast.least_squares,
        _measurements,
        value=lambda z, y, _: (z - y) ** 2 / 2,
        slope=lambda z, y, _: z - y,
        root=lambda z, y, _: np.ones((len(z), 1, 1)),
    ),
    "huber": Loss(
        "huber",
        adaagm_fast.huber,
        _measurements,
        value=_huber,
        slope=lambda z, y, delta: np.clip(z - y, -delta, delta),
        root=_huber_root,
    ),
    "logistic": Loss(
        "logistic",
        adaagm_fast.logistic,
        lambda rng, effect: _labels(rng, effect, 2),
        value=lambda z, y, _: np.logaddexp(0, -y * z),
        slope=lambda z, y, _: -y * expit(-y * z),
        root=lambda z, y, _: np.sqrt(expit(z) * expit(-z))[:, None],
        recession=lambda y: y[:, None],
        encode=lambda labels: 2.0 * labels[:, None] - 1,
    ),
    "multinomial": Loss(
        "logistic",
        adaagm_fast.logistic,
        lambda rng, effect: _labels(rng, effect, rng.choice([3, 3, 4])),
        value=_cross_entropy,
        slope=_class_slopes,
        root=_class_root,
        recession=lambda y: y[:, None] - np.eye(y.shape[1]),
        encode=lambda labels: np.eye(labels.max() + 1)[labels],
        coupled=True,
    ),
    "poisson": _log_link("poisson", _events, 1.0),
    "gamma": _log_link("gamma", _amounts, 2.0),
    "tweedie": _log_link("tweedie", _claims),
    "binomial": Loss(
        "binomial",
        partial(adaagm_fast.glm, family="binomial"),
        _shares,
        value=_binomial,
        slope=lambda z, y, _: (1 - y) * expit(z) - y * expit(-z),
        root=lambda z, y, _: np.sqrt(expit(z) * expit(-z))[:, None],
        recession=lambda y: np.stack([-1.0 * (y < 1), y > 0], axis=1),
        terms=lambda y: -2 * (xlogy(y, y) + xlogy(1 - y, 1 - y)),
    ),
    "negative_binomial": Loss(
        "negative_binomial",
        partial(adaagm_fast.glm, family="negative_binomial"),
        _overdispersed,
        value=_negative_binomial,
        slope=lambda z, y, a: _chances(z, a)[0] / a - y * _chances(z, a)[1],
        root=lambda z, y, a: np.sqrt((y + 1 / a) * np.multiply(*_chances(z, a)))[:, None],
        recession=lambda y: np.stack([-np.ones(y.shape), y > 0], axis=1),
    ),
    "squared_hinge": Loss(
        "squared_hinge",
        None,
        lambda rng, effect: _labels(rng, effect, 2),
        value=lambda z, y, _: np.maximum(1 - y * z, 0) ** 2,
        slope=lambda z, y, _: -2 * y * np.maximum(1 - y * z, 0),
        root=lambda z, y, _: np.where(y * z < 1, np.sqrt(2), 1e-6)[:, None],
        recession=lambda y: np.stack([y, -y], axis=1),  # no move makes it fall for ever
        encode=lambda labels: 2.0 * labels[:, None] - 1,
    ),
    "own_poisson": Loss(
        _own_poisson,
        None,
        _counts,
        value=lambda z, y, _: np.exp(z) - y * (z + 1) + xlogy(y, y),
        slope=lambda z, y, _: np.exp(z) - y,
        root=lambda z, y, _: np.exp(z / 2)[:, None],
        recession=lambda y: np.stack([-np.ones(y.shape), y > 0], axis=1),
        proved=False,
        terms=lambda y: 2 * y + 2 * abs(xlogy(y, y)),
    ),
}
