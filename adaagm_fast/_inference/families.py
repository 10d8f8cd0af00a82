"""Each loss as a statistical model: a row's derivative, and its expected curvature.

The solver's own curvatures are of no use here. They are observed, and stiffened to keep steps safe.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from adaagm_fast._compile.simd import Array
from adaagm_fast._losses.registry import CUSTOM, LOSSES, MULTINOMIAL

# Where the spread of the derivatives comes from: the model itself; Pearson's statistic; or, for a
# loss that is no likelihood, only the sandwich.
KNOWN, PEARSON, SANDWICH = range(3)
_SATURATED = 1e-9  # of the rows: fewer degrees of freedom are the rounding of none


class Family(NamedTuple):
    terms: Callable[[Array, Array, Any], tuple[Array, Array]]  # of y, z and the loss's parameter
    spread: int


class RowTerms(NamedTuple):
    """The last axis is the rows'. A row without weight has zeros."""

    weight: Array
    derivative: Array
    curvature: Array


def _least_squares(y: Array, z: Array, _: Any) -> tuple[Array, Array]:
    return z - y, np.ones(z.shape)


def _huber(y: Array, z: Array, delta: Any) -> tuple[Array, Array]:
    return np.clip(z - y, -delta, delta), 1.0 * (np.abs(z - y) <= delta)


def _binomial(y: Array, z: Array, _: Any) -> tuple[Array, Array]:
    success, failure = expit(z), expit(-z)
    return (1.0 - y) * success - y * failure, success * failure


def _tweedie(y: Array, z: Array, power: Any) -> tuple[Array, Array]:
    rising = np.exp((2.0 - power) * z)
    return rising - np.where(y > 0.0, y * np.exp((1.0 - power) * z), 0.0), rising


def _negative_binomial(y: Array, z: Array, dispersion: Any) -> tuple[Array, Array]:
    curvature = 1.0 / (np.exp(-z) + dispersion)
    return curvature - y / (1.0 + dispersion * np.exp(z)), curvature


def _squared_hinge(y: Array, z: Array, _: Any) -> tuple[Array, Array]:
    sign = 2.0 * y - 1.0
    return -2.0 * sign * np.maximum(1.0 - sign * z, 0.0), 2.0 * (sign * z < 1.0)


_FAMILIES = {
    "least_squares": Family(_least_squares, PEARSON),
    "huber": Family(_huber, SANDWICH),
    "logistic": Family(_binomial, KNOWN),
    "binomial": Family(_binomial, KNOWN),
    "poisson": Family(_tweedie, KNOWN),
    "gamma": Family(_tweedie, PEARSON),
    "tweedie": Family(_tweedie, PEARSON),
    "negative_binomial": Family(_negative_binomial, KNOWN),
    "squared_hinge": Family(_squared_hinge, SANDWICH),
}
_REASONS = {
    CUSTOM: "loss is your own, and gives no second derivative",
    MULTINOMIAL: "y has three or more classes, and only their differences are identified",
}


def family_of(loss: int) -> Family:
    if LOSSES[loss].name not in _FAMILIES:
        raise ValueError(f"there is no covariance: {_REASONS.get(loss, 'loss has no model')}")
    return _FAMILIES[LOSSES[loss].name]


def row_terms(family: Family, y: Array, z: Array, weight: Array, parameter: Any) -> RowTerms:
    """Two labels are 0 and 1."""
    with np.errstate(all="ignore"):  # a row without weight may be predicted anywhere
        terms = family.terms(y, z, parameter)
    return RowTerms(weight, *(np.where(weight > 0.0, term, 0.0) for term in terms))


def correction(family: Family, rows: RowTerms, parameters: Any, is_sandwich: bool) -> Array:
    """What multiplies the inverse or the sandwich. NaN if no degrees of freedom are left for it."""
    count = rows.weight.sum(axis=-1)
    freedom = np.where(count - parameters > _SATURATED * count, count - parameters, np.nan)
    if is_sandwich:
        return count / freedom
    if family.spread == KNOWN:
        return np.ones(count.shape)
    residuals = rows.derivative / np.sqrt(np.where(rows.curvature > 0.0, rows.curvature, 1.0))
    return (rows.weight * residuals**2).sum(axis=-1) / freedom
