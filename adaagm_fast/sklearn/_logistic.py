"""Logistic and multinomial regression."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.special
from numpy.typing import ArrayLike, NDArray

from adaagm_fast._api.result import Result
from adaagm_fast._method.parameters import DEFAULT_MAX_ITER
from adaagm_fast._validation.rules import as_number
from adaagm_fast.sklearn._base import TIGHT_TOL, Floats, as_ratio, public_estimator
from adaagm_fast.sklearn._classifier import SparsifiableClassifier

NO_PENALTY = None, "none"
_NEVER = -750.0  # a score whose exponential is 0. Infinity would upset those who calibrate scores


class LogisticModel(SparsifiableClassifier):
    """The fit for one penalty, whether it was given or chosen, and its probabilities."""

    def _named_ratio(self) -> float | None:
        """The L1 part of the penalty, if the older argument `penalty` settles it."""
        if self.penalty not in ("l1", "l2", "elasticnet", "deprecated", *NO_PENALTY):
            raise self._unsupported("penalty", 'it must be "l1", "l2", "elasticnet" or None')
        return {"l1": 1.0, "l2": 0.0}.get(self.penalty)

    def _check_multinomial(self, classes: NDArray[Any]) -> None:
        if self.multi_class == "ovr" and len(classes) > 2:
            raise self._unsupported("multi_class", "wrap it in a OneVsRestClassifier")

    def _table(self, result: Result | None, present: NDArray[np.bool_]) -> Floats:
        """For each score its coefficients, then its intercept. A lone class needs no result."""
        table = np.zeros((len(present), self.n_features_in_ + 1))
        table[~present, -1] = _NEVER
        if result is not None:
            # Of two classes only the difference was fitted.
            shares = np.ones(1) if result.x.ndim == 2 else np.array([-0.5, 0.5])
            table[present, :-1] = shares[:, None] * result.x.T
            table[present, -1] = shares * result.intercept
        return table[1:] - table[:1] if len(present) == 2 else table

    def _fit_penalty(
        self, X: Any, codes: Any, weights: Any, strength: float, ratio: float, start: Any
    ) -> int:
        """`start(outputs)` is the first point, or None. Returns the number of iterations."""
        present, result = np.bincount(codes, weights) > 0, None
        if present.sum() > 1:
            source = self._source(X, codes, "logistic", weights, l2=strength * (1.0 - ratio))
            result = self._solve(X, source, start(source.shape.outputs), strength * ratio)
        self._keep_table(self._table(result, present))
        return 0 if result is None else result.nit

    def predict_proba(self, X: Any) -> Floats:
        """The probabilities, of shape (n_samples, n_classes), in the order of `classes_`."""
        scores = self.decision_function(X)
        if scores.ndim == 1:
            return scipy.special.expit(np.column_stack([-scores, scores]))
        return scipy.special.softmax(scores, axis=1)

    def predict_log_proba(self, X: Any) -> Floats:
        """The logarithms of `predict_proba`, finite even where a probability underflows."""
        scores = self.decision_function(X)
        if scores.ndim == 1:
            return scipy.special.log_expit(np.column_stack([-scores, scores]))
        return scipy.special.log_softmax(scores, axis=1)


def strength_of(name: str, C: Any) -> float:
    return 0.0 if math.inf == C else 1.0 / as_number(name, C, positive=True)


@public_estimator
class LogisticRegression(LogisticModel):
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
        ``C="deprecated"``, its default there, leaves `C` unset.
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
        C: float | str = 1.0,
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
        if (ratio := self._named_ratio()) is not None:
            return ratio
        if self.l1_ratio is None and self.penalty == "elasticnet":
            raise ValueError('penalty="elasticnet" needs an l1_ratio')
        return 0.0 if self.l1_ratio is None else as_ratio(self.l1_ratio)

    def _strength(self) -> float:
        if self.penalty in NO_PENALTY:
            return 0.0
        C = 1.0 if self.C == "deprecated" else self.C
        if self.alpha is None:
            return strength_of("C", C)
        if C != 1.0:
            raise ValueError("C and alpha both set the penalty; leave one of them out")
        return as_number("alpha", self.alpha)

    def fit(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> LogisticRegression:
        """Fit to the labels `y`, of shape (n_samples,), and return the estimator."""
        strength, ratio = self._strength(), self._l1_part()
        X, y = self._training_data(X, y)
        classes, codes = self._encoded(y)
        self._check_multinomial(classes)
        weights = self._weights(classes, codes, sample_weight)
        steps = self._fit_penalty(
            X, codes, weights, strength, ratio, lambda outputs: self._last_fit(outputs, X.shape[1])
        )
        self.classes_, self.n_iter_ = classes, np.array([steps])
        return self
