"""Least squares with a ridge penalty."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import MultiOutputMixin
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.multiclass import is_multilabel
from sklearn.utils.validation import column_or_1d

from adaagm_fast._method.parameters import DEFAULT_MAX_ITER, DEFAULT_TOL
from adaagm_fast._validation.rules import as_number, as_numbers
from adaagm_fast.sklearn._base import (
    Floats,
    LinearEstimator,
    LinearRegressor,
    dense,
    public_estimator,
    row_weights,
)
from adaagm_fast.sklearn._classifier import LinearClassifier

_SOLVER = "adaagm"


class RidgeModel(LinearEstimator):
    """Least squares for several targets, each with its penalty, whether given or chosen."""

    def _penalties(self, alpha: ArrayLike, targets: int) -> Floats:
        alpha = as_numbers("alpha", alpha)
        if alpha.shape not in ((), (1,), (targets,)):
            raise ValueError(
                f"alpha has shape {alpha.shape}, but must be a number or have an entry for each "
                f"of the {targets} targets"
            )
        as_number("alpha", alpha.min())
        return np.broadcast_to(alpha, targets)

    def _fit_targets(
        self, X: Any, y: NDArray[Any], weight: Any, alpha: ArrayLike, start: Floats | None
    ) -> NDArray[np.int_]:
        """Returns each target's number of iterations."""
        targets = as_numbers("y", y).reshape(len(y), -1)
        count, columns = targets.shape[1], X.shape[1]
        penalties = self._penalties(alpha, count)
        coef, intercept, n_iter = np.empty((count, columns)), np.empty(count), np.empty(count, int)
        # Targets with the same penalty share their passes over X.
        for l2 in np.unique(penalties):
            group = slice(None) if (penalties == l2).all() else penalties == l2
            source = self._source(X, targets[:, group], "least_squares", weight, l2=l2)
            result = self._solve(X, source, None if start is None else start[:, group])
            coef[group], intercept[group], n_iter[group] = result.x.T, result.intercept, result.nit
        self.coef_ = coef[0] if count == 1 else coef
        self._keep_intercepts(intercept, y)
        return n_iter


@public_estimator
class Ridge(MultiOutputMixin, LinearRegressor, RidgeModel):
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
    solver_ : "adaagm"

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
        max_iter: int | None = DEFAULT_MAX_ITER,
        warm_start: bool = False,
        parallel: bool = False,
        copy_X: bool = True,
        solver: str = "auto",
        positive: bool = False,
        random_state: Any = None,
    ) -> None:
        self._store(locals())

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Ridge:
        """Fit to `y`, of shape (n_samples,) or (n_samples, n_targets), and return the estimator."""
        X, y = self._training_data(X, y, multi_output=True, y_numeric=True)
        last = self._last_fit(y.size // len(y), X.shape[1])
        self.n_iter_ = self._fit_targets(X, y, sample_weight, self.alpha, last)
        self.solver_ = _SOLVER
        return self


@public_estimator
class RidgeClassifier(LinearClassifier, RidgeModel):
    """The model of `sklearn.linear_model.RidgeClassifier`: `Ridge` on targets of -1 and 1.

    The other parameters and attributes are those of `Ridge`, with one target for two classes, and
    else one for each class.

    Parameters
    ----------
    class_weight : dict or "balanced", optional
        A factor on the sample weights of each class. "balanced" is inverse to its number of rows.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)

    Examples
    --------
    >>> RidgeClassifier().fit([[0.0], [1.0], [3.0]], ["no", "no", "yes"]).predict([[2.5]]).tolist()
    ['yes']
    """

    def __init__(
        self,
        alpha: ArrayLike = 1.0,
        *,
        class_weight: Any = None,
        fit_intercept: bool = True,
        positive: bool = False,
        tol: float = DEFAULT_TOL,
        max_iter: int | None = DEFAULT_MAX_ITER,
        parallel: bool = False,
        solver: str = "auto",
        copy_X: bool = True,
        random_state: Any = None,
    ) -> None:
        self._store(locals())

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> RidgeClassifier:
        """Fit to labels of shape (n_samples,), or to indicators of shape (n_samples, n_labels)."""
        X, y = self._training_data(X, y, multi_output=True)
        self._indicator_type = y.dtype if is_multilabel(y) else None
        if self._indicator_type is None:
            classes, codes = self._encoded(column_or_1d(y, warn=True), least=1)
            members = codes[:, None] == self._scored_classes(classes)
            factors = self._class_factors(classes, codes, None)[codes]
        else:
            y = dense(y)
            classes, members = np.arange(y.shape[1]), y > 0
            factors = compute_sample_weight(self.class_weight or [{}] * y.shape[1], y)
        weight = row_weights(sample_weight, y)
        if self.class_weight is not None:
            weight = factors if weight is None else weight * factors
        self.n_iter_ = self._fit_targets(X, 2.0 * members - 1.0, weight, self.alpha, None)
        self.classes_, self.solver_ = classes, _SOLVER
        return self

    def predict(self, X: Any) -> NDArray[Any]:
        """The class of each sample, or after a fit to indicators, indicators."""
        if getattr(self, "_indicator_type", None) is None:
            return super().predict(X)
        return (self.decision_function(X) > 0.0).astype(self._indicator_type)
