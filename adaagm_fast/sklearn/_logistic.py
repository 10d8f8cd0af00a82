"""Logistic and multinomial regression."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.special
from numpy.typing import ArrayLike, NDArray
from sklearn.base import ClassifierMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets

from adaagm_fast._method.parameters import DEFAULT_MAX_ITER
from adaagm_fast._validation.labels import encode
from adaagm_fast._validation.rules import as_number, as_weights
from adaagm_fast.sklearn._base import TIGHT_TOL, LinearEstimator, as_ratio, public_estimator

_NO_PENALTY = None, "none"
_NEVER = -750.0  # a score whose exponential is 0. Infinity would upset those who calibrate scores


@public_estimator
class LogisticRegression(ClassifierMixin, LinearEstimator):
    """The model of `sklearn.linear_model.LogisticRegression`.

    Three or more classes get the multinomial model. A class whose samples all have zero weight
    stays in `classes_` with a probability of 0, and the others are fitted as if it were absent.

    Parameters
    ----------
    penalty : "l1", "l2", "elasticnet" or None, optional
        The older way to choose the penalty. All but "elasticnet" override `l1_ratio`.
    l1_ratio : float
        The part of the penalty that is ``sum(abs(coef_))``. The rest is ``sum(coef_**2) / 2``.
    C : float
        The inverse of the penalty's strength. ``numpy.inf`` means no penalty.
    alpha : float, optional
        The strength itself, ``1 / C``, as in scikit-learn from 1.10 on. Set one or the other.
    class_weight : dict or "balanced", optional
        A factor on the sample weights of each class. "balanced" gives all classes the same total.
    {shared}
    dual, intercept_scaling, random_state, solver, verbose, n_jobs
        No effect.
    multi_class : str
        With three or more classes "ovr" is refused; use ``OneVsRestClassifier``.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
    coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
    intercept_ : ndarray of shape (1,) or (n_classes,)
    n_iter_ : ndarray of shape (1,)

    Examples
    --------
    >>> model = LogisticRegression().fit([[0.0], [1.0], [2.0], [3.0]], ["no", "no", "yes", "yes"])
    >>> model.predict([[0.5], [2.5]]).tolist(), model.predict_proba([[1.5]]).round(6)
    (['no', 'yes'], array([[0.5, 0.5]]))
    """

    def __init__(
        self,
        penalty: str | None = "deprecated",
        *,
        C: float = 1.0,
        alpha: float | None = None,
        class_weight: dict[Any, float] | str | None = None,
        fit_intercept: bool = True,
        tol: float = TIGHT_TOL,
        max_iter: int = DEFAULT_MAX_ITER,
        warm_start: bool = False,
        parallel: bool = False,
        l1_ratio: float | None = 0.0,
        dual: bool = False,
        intercept_scaling: float = 1,
        random_state: Any = None,
        solver: str = "lbfgs",
        multi_class: str = "auto",
        verbose: int = 0,
        n_jobs: int | None = None,
    ) -> None:
        self._store(locals())

    def _l1_part(self) -> float:
        if self.penalty in ("l1", "l2"):
            return float(self.penalty == "l1")
        if self.penalty not in ("elasticnet", "deprecated", *_NO_PENALTY):
            raise self._unsupported("penalty", 'it must be "l1", "l2", "elasticnet" or None')
        if self.l1_ratio is None and self.penalty == "elasticnet":
            raise ValueError('penalty="elasticnet" needs an l1_ratio')
        return 0.0 if self.l1_ratio is None else as_ratio(self.l1_ratio)

    def _strength(self) -> float:
        if self.penalty in _NO_PENALTY:
            return 0.0
        if self.alpha is None:
            return 0.0 if math.inf == self.C else 1.0 / as_number("C", self.C, positive=True)
        if self.C != 1.0:
            raise ValueError("C and alpha both set the penalty; leave one of them out")
        return as_number("alpha", self.alpha)

    def _weights(self, y: NDArray[Any], sample_weight: Any) -> Any:
        if self.class_weight is None:
            return sample_weight
        weights = as_weights(1.0 if sample_weight is None else sample_weight, len(y))
        classes, codes = np.unique(y, return_inverse=True)
        if isinstance(self.class_weight, dict):
            factors = compute_class_weight(self.class_weight, classes=classes, y=y)
            as_number("class_weight", factors.min())
        elif self.class_weight == "balanced":
            totals = np.bincount(codes, weights)
            factors = totals[totals > 0].mean() / np.where(totals > 0, totals, 1.0)
        else:
            raise ValueError(
                f'class_weight must be a dict, "balanced" or None, not {self.class_weight!r:.60}'
            )
        return weights * factors[codes]

    def fit(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> LogisticRegression:
        """Fit to the labels `y`, of shape (n_samples,), and return the estimator."""
        strength, ratio = self._strength(), self._l1_part()
        X, y = self._training_data(X, y)
        check_classification_targets(y)
        classes, codes = encode(y)
        if self.multi_class == "ovr" and len(classes) > 2:
            raise self._unsupported("multi_class", "wrap it in a OneVsRestClassifier")
        weights = self._weights(y, sample_weight)
        present = np.bincount(codes, as_weights(1.0 if weights is None else weights, len(y))) > 0
        # A row of scores for each class: its coefficients, then its intercept.
        scores, nit = np.zeros((len(classes), X.shape[1] + 1)), 0
        scores[~present, -1] = _NEVER
        if present.sum() > 1 or present.all():
            source = self._source(X, y, "logistic", weights, l2=strength * (1.0 - ratio))
            last = self._last_fit(source.shape.outputs, X.shape[1])
            result = self._solve(X, source, last, strength * ratio)
            # Of two classes only the difference was fitted.
            shares = np.ones(1) if source.is_matrix else np.array([-0.5, 0.5])
            scores[present, :-1] = shares[:, None] * result.x.T
            scores[present, -1], nit = shares * result.intercept, result.nit
        if len(classes) == 2:
            scores = scores[1:] - scores[:1]
        self.classes_, self.n_iter_ = classes, np.array([nit])
        self.coef_, self.intercept_ = scores[:, :-1].copy(), scores[:, -1].copy()
        return self

    def decision_function(self, X: Any) -> NDArray[np.float64]:
        """The log-odds of ``classes_[1]``, or with more classes a column of scores for each."""
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> NDArray[Any]:
        """The most probable class of each sample."""
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]

    def predict_proba(self, X: Any) -> NDArray[np.float64]:
        """The probabilities, of shape (n_samples, n_classes), in the order of `classes_`."""
        scores = self.decision_function(X)
        if scores.ndim == 1:
            return scipy.special.expit(np.column_stack([-scores, scores]))
        return scipy.special.softmax(scores, axis=1)

    def predict_log_proba(self, X: Any) -> NDArray[np.float64]:
        """The logarithms of `predict_proba`, finite even where a probability underflows."""
        scores = self.decision_function(X)
        if scores.ndim == 1:
            return scipy.special.log_expit(np.column_stack([-scores, scores]))
        return scipy.special.log_softmax(scores, axis=1)
