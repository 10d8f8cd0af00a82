"""Ridge regression, with the penalty chosen by leaving out single rows or folds."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin

from adaagm_fast._method.parameters import DEFAULT_TOL
from adaagm_fast._validation.arguments import as_flag
from adaagm_fast._validation.rules import as_number, as_numbers
from adaagm_fast.sklearn._base import Floats, LinearRegressor, public_estimator, row_weights
from adaagm_fast.sklearn._folds import CrossValidation, Metadata, best, fold_metadata, fold_weights
from adaagm_fast.sklearn._leave_one_out import LeaveOneOut
from adaagm_fast.sklearn._ridge import Ridge, RidgeModel


class _Echo(RegressorMixin, BaseEstimator):
    """Lets a scorer, which wants an estimator and its input, judge finished predictions."""

    def predict(self, predictions: Floats) -> Floats:
        return predictions


@public_estimator
class RidgeCV(MultiOutputMixin, CrossValidation, LinearRegressor, RidgeModel):
    """The model of `sklearn.linear_model.RidgeCV`: `Ridge` with its best penalty.

    Parameters
    ----------
    alphas : list of float
        Each is tried. With ``cv=None`` they must be positive.
    cv : int, splitter or iterable, optional
        By default each row is left out in turn, by a formula. That takes a dense matrix whose
        sides are the lesser of n_samples and n_features, so give `cv` if both are very large.
    scoring : str or callable, optional
        By default the negative mean squared error, or with `cv`, R^2.
    store_cv_results, alpha_per_target : bool
        Whether to keep `cv_results_`, and to choose for each target. Both need ``cv=None``.
        scikit-learn 1.6 also calls the first `store_cv_values`, which is taken too.
    fit_intercept, parallel
        As in `Ridge`.
    gcv_mode
        No effect.

    Attributes
    ----------
    alpha_, best_score_ : float, or with `alpha_per_target` ndarray of shape (n_targets,)
    cv_results_ : ndarray of shape (n_samples, n_alphas) or (n_samples, n_targets, n_alphas)
        Each row's weighted squared error when it is left out, or with `scoring` its prediction.
    coef_, intercept_
        As in `Ridge`.

    Examples
    --------
    >>> RidgeCV().fit([[0.0], [1.0], [2.0], [3.0]], [0.1, 0.9, 2.1, 2.9]).alpha_
    0.1
    """

    tol = DEFAULT_TOL
    _usual_scoring = "r2"

    def __init__(
        self,
        alphas: ArrayLike = (0.1, 1.0, 10.0),
        *,
        cv: Any = None,
        scoring: Any = None,
        store_cv_results: bool | None = False,
        alpha_per_target: bool = False,
        fit_intercept: bool = True,
        parallel: bool = False,
        gcv_mode: str | None = None,
        store_cv_values: bool | str = "deprecated",
    ) -> None:
        self._store(locals())

    def _stores(self) -> bool:
        name = "store_cv_results" if self.store_cv_values == "deprecated" else "store_cv_values"
        return getattr(self, name) is not None and as_flag(name, getattr(self, name))

    def _given_alphas(self) -> Floats:
        alphas = np.atleast_1d(as_numbers("alphas", self.alphas))
        if alphas.ndim != 1 or alphas.size == 0:
            raise ValueError(f"alphas must be a number or a list, not {self.alphas!r:.60}")
        as_number(f"alphas[{alphas.argmin()}]", alphas.min(), positive=self.cv is None)
        return alphas

    def fit(
        self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None, **params: Any
    ) -> RidgeCV:
        """Choose the penalty for `y`, of shape (n_samples,) or (n_samples, n_targets), and fit."""
        alphas = self._given_alphas()
        per_target = as_flag("alpha_per_target", self.alpha_per_target)
        for name, is_set in ("store_cv_results", self._stores()), ("alpha_per_target", per_target):
            if is_set and self.cv is not None:
                raise ValueError(f"{name}=True needs cv=None, which leaves out one row at a time")
        X, y = self._splittable_data(X, y, multi_output=True, y_numeric=True)
        y, weight, start = as_numbers("y", y), row_weights(sample_weight, y), None
        splitting, scoring = self._routed("fit", weight, params)
        self.__dict__.pop("cv_results_", None)
        if self.cv is None:
            start = self._leave_rows_out(X, y, weight, alphas, scoring)
        else:
            folds = self._folds(X, y, splitting)
            scores = [self._fold_scores(X, y, weight, fold, alphas, scoring) for fold in folds]
            self._choose(alphas, np.mean(scores, axis=0)[None])
        self._fit_targets(X, y, weight, self.alpha_, start)
        return self

    def _choose(self, alphas: Floats, scores: Floats) -> None:
        """From a row of scores for each choice."""
        places = best(scores, axis=1)
        chosen = alphas[places], scores[np.arange(len(scores)), places]
        self.alpha_, self.best_score_ = (v if len(scores) > 1 else v.item() for v in chosen)

    def _fold_scores(
        self, X: Any, y: Floats, weight: Any, fold: Any, alphas: Floats, metadata: Metadata
    ) -> list[float]:
        (train, test), scorer, scores = fold, self._scorer(), []
        fitted, scored = (
            fold_weights(weight, train, "training"),
            fold_metadata(metadata, test, len(y)),
        )
        source, unseen = self._source(X[train], y[train], "least_squares", fitted), X[test]
        for alpha, result in zip(alphas, self._path(source, alphas), strict=True):
            model = Ridge(alpha, fit_intercept=self.fit_intercept)
            model.coef_, model.intercept_ = result.x.T, result.intercept
            scores.append(scorer(model, unseen, y[test], **scored))
        return scores

    def _leave_rows_out(
        self, X: Any, y: Floats, weight: Any, alphas: Floats, metadata: Metadata
    ) -> Floats:
        """Choose, and return the formula's fit, which the solver then has only to prove."""
        weight = np.ones(len(y)) if weight is None else weight
        kept: Any = slice(None) if weight.all() else np.flatnonzero(weight)
        centre = as_flag("fit_intercept", self.fit_intercept)
        if np.count_nonzero(weight) <= centre:
            raise ValueError("X has only 1 sample with weight: to leave it out leaves none to fit")
        targets, scored = y.reshape(len(y), -1)[kept], fold_metadata(metadata, kept, len(y))
        X, weight, scores = X if weight.all() else X[kept], weight[kept], []
        formula = LeaveOneOut(X, targets, weight, alphas.min(), centre)
        if self._stores():
            self.cv_results_ = np.full((*y.shape, len(alphas)), np.nan if self.scoring else 0.0)
        for k, errors in enumerate(formula.errors(alphas)):
            results = targets - errors if self.scoring else weight[:, None] * errors**2
            if self.scoring:
                scores.append(self._judged(results, y[kept], scored))
            else:
                means = -results.sum(axis=0) / len(y)
                scores.append(means if self.alpha_per_target else means.mean(keepdims=True))
            if self._stores():
                self.cv_results_[kept, ..., k] = results.reshape(-1, *y.shape[1:])
        self._choose(alphas, np.transpose(scores))
        x, intercepts = formula.fit(np.broadcast_to(self.alpha_, targets.shape[1]))
        return np.vstack([x, intercepts]) if centre else x

    def _judged(self, predictions: Floats, y: Floats, metadata: Metadata) -> Any:
        """The scorer's verdict on each target, or on all together."""
        scorer, pairs = self._scorer(), [(predictions.reshape(y.shape), y)]
        if self.alpha_per_target and y.ndim == 2:
            pairs = list(zip(predictions.T, y.T, strict=True))
        return [scorer(_Echo(), predicted, true, **metadata) for predicted, true in pairs]
