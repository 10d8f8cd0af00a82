"""The lasso and the elastic net, with the penalty chosen by cross-validation along a path."""

from __future__ import annotations

import numbers
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from adaagm_fast._method.parameters import DEFAULT_MAX_ITER
from adaagm_fast._validation.rules import as_number, as_numbers
from adaagm_fast.sklearn._base import (
    TIGHT_TOL,
    Floats,
    product,
    public_estimator,
    row_weights,
    total_weight,
)
from adaagm_fast.sklearn._elastic_net import SparseRegressor
from adaagm_fast.sklearn._folds import CrossValidation, as_ratios, fold_weights

Fitted = TypeVar("Fitted", bound="_CrossValidated")

_ALPHAS = 100
_LEAST_ALPHA = 1e-15  # scikit-learn's whole grid where no column can enter


class _CrossValidated(CrossValidation, SparseRegressor):
    def _given_alphas(self) -> Floats | int:
        """In falling order, or their number."""
        name = "alphas" if self.n_alphas in (None, "deprecated") else "n_alphas"
        given = self.alphas if np.ndim(self.alphas) else getattr(self, name)
        given = _ALPHAS if given is None else given
        if isinstance(given, numbers.Integral) and int(given) > 0:
            return int(given)
        alphas = as_numbers(name, given)
        if alphas.ndim != 1 or alphas.size == 0:
            raise ValueError(f"{name} must be a positive count or a list, not {given!r:.60}")
        as_number(name, alphas.min())
        return np.sort(alphas)[::-1]

    def _falling_alphas(self, X: Any, y: Floats, weight: Any, ratios: Floats, count: int) -> Floats:
        """For each ratio, from the least alpha that leaves every coefficient 0."""
        if not ratios.all():
            raise ValueError("with l1_ratio=0 no alpha makes every coefficient 0: list the alphas")
        residuals = y
        if self.fit_intercept:
            # A column's mean multiplies the rounding that the first centring leaves in their sum.
            for _ in range(2):
                residuals = residuals - np.average(residuals, weights=weight)
        pulls = product(X.T, residuals if weight is None else weight * residuals)
        largest = (pulls if self.positive else abs(pulls)).max() / total_weight(weight, len(y))
        fall = np.geomspace(1.0, as_number("eps", self.eps, positive=True), count)
        if largest <= 0.0:
            return np.full((len(ratios), count), _LEAST_ALPHA)
        return np.outer(largest / ratios, fall)

    def _fold_errors(
        self, X: Any, y: Floats, weight: Any, fold: Any, alphas: Floats, ratios: Floats
    ) -> Floats:
        """The mean squared errors on a fold's test rows, of shape (ratios, alphas)."""
        (train, test), errors = fold, np.empty(alphas.shape)
        fitted, scored = fold_weights(weight, train, "training"), fold_weights(weight, test, "test")
        source, unseen = self._source(X[train], y[train], "least_squares", fitted), X[test]
        for k, ratio in enumerate(ratios):
            path = self._path(source, total_weight(fitted, source.shape.rows) * alphas[k], ratio)
            residuals = product(unseen, np.column_stack([fit.x for fit in path]))
            residuals += np.array([fit.intercept for fit in path]) - y[test, None]
            errors[k] = np.average(residuals**2, axis=0, weights=scored)
        return errors

    def fit(
        self: Fitted, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None, **params: Any
    ) -> Fitted:
        """Choose the penalty for `y`, of shape (n_samples,), and fit all the samples with it."""
        ratios, given = as_ratios("l1_ratio", self.l1_ratio), self._given_alphas()
        X, y = self._splittable_data(X, y, y_numeric=True)
        target, weight = as_numbers("y", y), row_weights(sample_weight, y)
        if isinstance(given, int):
            alphas = self._falling_alphas(X, target, weight, ratios, given)
            self.alphas_ = alphas if len(ratios) > 1 else alphas[0]
        else:
            alphas, self.alphas_ = np.tile(given, (len(ratios), 1)), given

        splitting, _ = self._routed("fit", weight, params)
        by_fold = self._on_each_fold(
            lambda fold: self._fold_errors(X, target, weight, fold, alphas, ratios),
            self._folds(X, target, splitting),
        )
        errors = np.stack(by_fold, axis=-1)
        k, i = np.unravel_index(errors.mean(axis=-1).argmin(), alphas.shape)
        self.mse_path_, self.alpha_ = errors.squeeze(), float(alphas[k, i])
        if "l1_ratio" in self.get_params(deep=False):
            self.l1_ratio_ = ratios[k]
        self._fit_penalty(X, target, weight, self.alpha_, float(ratios[k]))
        return self


@public_estimator
class ElasticNetCV(_CrossValidated):
    """The model of `sklearn.linear_model.ElasticNetCV`: `ElasticNet` with its best penalty.

    Parameters
    ----------
    l1_ratio : float or list of float
        Each is tried.
    alphas : int or list of float
        A number asks for that many, falling geometrically from the least that leaves every
        coefficient 0. Older versions of scikit-learn call it `n_alphas`, which is taken too.
    eps : float
        The last of those over the first.
    cv : int, splitter or iterable, optional
        As in scikit-learn: five folds by default.
    n_jobs, verbose
        The threads that share the folds, and how much they report.
    fit_intercept, positive, tol, max_iter, parallel
        As in `ElasticNet`.
    precompute, copy_X, random_state, selection
        No effect.

    Attributes
    ----------
    alpha_, l1_ratio_ : float
        Those with the least mean squared error.
    alphas_ : ndarray of shape (n_alphas,) or (n_l1_ratio, n_alphas)
    mse_path_ : ndarray of shape (n_l1_ratio, n_alphas, n_folds), without the axes of length 1
    coef_, intercept_, dual_gap_, n_iter_
        As in `ElasticNet`.
    """

    def __init__(
        self,
        *,
        l1_ratio: ArrayLike = 0.5,
        eps: float = 1e-3,
        alphas: ArrayLike | None = _ALPHAS,
        n_alphas: int | None = None,
        cv: Any = None,
        fit_intercept: bool = True,
        positive: bool = False,
        tol: float = TIGHT_TOL,
        max_iter: int = DEFAULT_MAX_ITER,
        parallel: bool = False,
        n_jobs: int | None = None,
        verbose: int = 0,
        precompute: Any = "auto",
        copy_X: bool = True,
        random_state: Any = None,
        selection: str = "cyclic",
    ) -> None:
        self._store(locals())


@public_estimator
class LassoCV(_CrossValidated):
    """The model of `sklearn.linear_model.LassoCV`, which is `ElasticNetCV` with ``l1_ratio=1``.

    Examples
    --------
    >>> X = [[row, row % 3] for row in range(20)]
    >>> LassoCV().fit(X, [2.0 * row for row in range(20)]).coef_.round(2)
    array([2., 0.])
    """

    l1_ratio = 1.0

    def __init__(
        self,
        *,
        eps: float = 1e-3,
        alphas: ArrayLike | None = _ALPHAS,
        n_alphas: int | None = None,
        cv: Any = None,
        fit_intercept: bool = True,
        positive: bool = False,
        tol: float = TIGHT_TOL,
        max_iter: int = DEFAULT_MAX_ITER,
        parallel: bool = False,
        n_jobs: int | None = None,
        verbose: int = False,
        precompute: Any = "auto",
        copy_X: bool = True,
        random_state: Any = None,
        selection: str = "cyclic",
    ) -> None:
        self._store(locals())
