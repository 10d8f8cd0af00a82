"""Least squares with a ridge penalty."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import MultiOutputMixin, RegressorMixin

from adaagm_fast._method.parameters import DEFAULT_MAX_ITER, DEFAULT_TOL
from adaagm_fast._validation.rules import as_number, as_numbers
from adaagm_fast.sklearn._base import LinearEstimator, public_estimator


@public_estimator
class Ridge(MultiOutputMixin, RegressorMixin, LinearEstimator):
    """Least squares with a ridge penalty: the model of `sklearn.linear_model.Ridge`.

    Parameters
    ----------
    alpha : float or array_like of shape (n_targets,)
        Adds ``alpha * sum(coef_**2)`` to the sum of squared residuals. It may be 0.
    {shared}
    copy_X, solver, random_state
        No effect: there is one solver, and `X` is never changed.
    positive : bool
        Whether to keep the coefficients from being negative.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
    intercept_ : float or ndarray of shape (n_targets,)
    n_iter_ : ndarray of shape (n_targets,)

    Examples
    --------
    >>> Ridge(alpha=2.0).fit([[0.0], [1.0], [2.0]], [0.0, 2.0, 4.0]).predict([[3.0]]).round(6)
    array([4.])
    """

    def __init__(
        self,
        alpha: ArrayLike = 1.0,
        *,
        fit_intercept: bool = True,
        tol: float = DEFAULT_TOL,
        max_iter: int = DEFAULT_MAX_ITER,
        warm_start: bool = False,
        parallel: bool = False,
        copy_X: bool = True,
        solver: str = "auto",
        positive: bool = False,
        random_state: Any = None,
    ) -> None:
        self._store(locals())

    def _penalties(self, targets: int) -> NDArray[np.float64]:
        alpha = as_numbers("alpha", self.alpha)
        if alpha.shape not in ((), (1,), (targets,)):
            raise ValueError(
                f"alpha has shape {alpha.shape}, but must be a number or have an entry for each "
                f"of the {targets} targets"
            )
        as_number("alpha", alpha.min())
        return np.broadcast_to(alpha, targets)

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Ridge:
        """Fit to `y`, of shape (n_samples,) or (n_samples, n_targets), and return the estimator."""
        X, y = self._training_data(X, y, multi_output=True, y_numeric=True)
        targets = as_numbers("y", y).reshape(len(y), -1)
        count, columns = targets.shape[1], X.shape[1]
        penalties, last = self._penalties(count), self._last_fit(count, columns)
        coef, intercept, n_iter = np.empty((count, columns)), np.empty(count), np.empty(count, int)
        # Targets with the same penalty share their passes over X.
        for alpha in np.unique(penalties):
            group = slice(None) if (penalties == alpha).all() else penalties == alpha
            source = self._source(X, targets[:, group], "least_squares", sample_weight, l2=alpha)
            result = self._solve(X, source, None if last is None else last[:, group])
            coef[group], intercept[group], n_iter[group] = result.x.T, result.intercept, result.nit
        self.coef_, self.n_iter_ = coef[0] if count == 1 else coef, n_iter
        self.intercept_ = intercept if y.ndim == 2 and self.fit_intercept else float(intercept[0])
        return self

    def predict(self, X: Any) -> NDArray[np.float64]:
        """The predictions, of shape (n_samples,) or with several targets (n_samples, n_targets)."""
        return self._scores(X)
