"""Regression of counts and amounts."""

from __future__ import annotations

import contextlib
import functools
import math
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.metrics import mean_tweedie_deviance

from adaagm_fast._method.parameters import DEFAULT_MAX_ITER
from adaagm_fast._validation.arguments import to_float
from adaagm_fast._validation.rules import as_number
from adaagm_fast.sklearn._base import (
    TIGHT_TOL,
    LinearRegressor,
    public_estimator,
    row_weights,
    total_weight,
)

Fitted = TypeVar("Fitted", bound="_Family")

_LOSSES = {0.0: "least_squares", 1.0: "poisson", 2.0: "gamma"}


class _Family(LinearRegressor):
    """A Tweedie distribution: the normal one with the identity link, or another with the log."""

    def __init__(
        self,
        *,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        tol: float = TIGHT_TOL,
        max_iter: int = DEFAULT_MAX_ITER,
        warm_start: bool = False,
        parallel: bool = False,
        solver: str = "lbfgs",
        verbose: int = 0,
    ) -> None:
        self._store(locals())

    def _power(self) -> float:
        raise NotImplementedError

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        with contextlib.suppress(TypeError, ValueError):  # it is for `fit` to refuse an argument
            tags.target_tags.positive_only = self._power() > 0.0
        return tags

    def fit(self: Fitted, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Fitted:
        """Fit to `y`, of shape (n_samples,), and return the estimator."""
        alpha, power = as_number("alpha", self.alpha), self._power()
        X, y = self._training_data(X, y, y_numeric=True)
        terms = {"l2": alpha * total_weight(sample_weight, len(y))}
        if power not in _LOSSES:
            terms["power"] = power
        source = self._source(X, y, _LOSSES.get(power, "tweedie"), sample_weight, **terms)
        self._keep(self._solve(X, source, self._last_fit(1, X.shape[1])))
        return self

    def predict(self, X: Any) -> NDArray[np.float64]:
        """The means, of shape (n_samples,)."""
        return np.exp(self._scores(X)) if self._power() else self._scores(X)

    def score(self, X: Any, y: ArrayLike, sample_weight: Any = None) -> float:
        """D^2: the part of the deviance from the mean of `y` that is explained. NaN if it is 0."""
        means, power = self.predict(X), self._power()
        sample_weight = row_weights(sample_weight, means)
        if power:  # a mean that has underflowed is still positive
            means = np.maximum(means, np.finfo(float).tiny)
        deviance = functools.partial(
            mean_tweedie_deviance, y, sample_weight=sample_weight, power=power
        )
        left, targets = deviance(means), np.ravel(y).astype(float)
        counted = targets if sample_weight is None else targets[sample_weight > 0]
        if np.ptp(counted) == 0.0:
            return math.nan
        null = np.full(len(means), np.average(targets, weights=sample_weight))
        return float(1.0 - left / deviance(null))


@public_estimator
class PoissonRegressor(_Family):
    """The model of `sklearn.linear_model.PoissonRegressor`, for ``y >= 0`` with a log link.

    For rates, fit ``counts / exposure`` with the exposure as `sample_weight`.

    Parameters
    ----------
    alpha : float
        Adds ``alpha * sum(coef_**2)`` to the mean deviance. It may be 0.
    {shared}
    solver, verbose
        No effect.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
    intercept_ : float
    n_iter_ : int

    Examples
    --------
    >>> model = PoissonRegressor(alpha=0.0).fit([[0.0], [0.0], [1.0], [1.0]], [1, 3, 5, 7])
    >>> model.predict([[0.0], [2.0]]).round(6)
    array([ 2., 18.])
    """

    def _power(self) -> float:
        return 1.0


@public_estimator
class GammaRegressor(_Family):
    """The model of `sklearn.linear_model.GammaRegressor`, for ``y > 0`` with a log link.

    The parameters and the attributes are those of `PoissonRegressor`.

    Examples
    --------
    >>> model = GammaRegressor(alpha=0.0).fit([[0.0], [0.0], [1.0]], [100.0, 300.0, 500.0])
    >>> model.predict([[0.0]]).round(4)
    array([200.])
    """

    def _power(self) -> float:
        return 2.0


@public_estimator
class TweedieRegressor(_Family):
    """The model of `sklearn.linear_model.TweedieRegressor`, where it is smooth and convex.

    The other parameters and the attributes are those of `PoissonRegressor`.

    Parameters
    ----------
    power : float
        The variance goes as this power of the mean: 0 is least squares, 1 is Poisson and 2 is
        Gamma. Between 1 and 2 the amounts may be 0. Any other is refused.
    link : "auto", "identity" or "log"
        It must be the identity for a power of 0, and else the logarithm.

    Examples
    --------
    >>> model = TweedieRegressor(power=1.5, alpha=0.0).fit([[0.0], [0.0], [1.0]], [0.0, 8.0, 12.0])
    >>> model.predict([[0.0]]).round(6)
    array([4.])
    """

    def __init__(
        self,
        *,
        power: float = 0.0,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        link: str = "auto",
        tol: float = TIGHT_TOL,
        max_iter: int = DEFAULT_MAX_ITER,
        warm_start: bool = False,
        parallel: bool = False,
        solver: str = "lbfgs",
        verbose: int = 0,
    ) -> None:
        self._store(locals())

    def _power(self) -> float:
        power = to_float("power", self.power)
        if not (power == 0.0 or 1.0 <= power <= 2.0):
            raise self._unsupported("power", "it must be 0, or from 1 to 2, for a convex loss")
        link = "log" if power else "identity"
        if self.link not in ("auto", link):
            raise self._unsupported("link", f'with power={power:g} it must be "{link}" or "auto"')
        return power
