"""The lasso and the elastic net, with the penalty chosen by cross-validation along a path."""

from __future__ import annotations

import numbers
from typing import Any, TypeVar

import numpy as np
import scipy.sparse
import sklearn
from numpy.typing import ArrayLike, NDArray
from sklearn.model_selection import check_cv
from sklearn.utils import assert_all_finite
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.parallel import Parallel, delayed

from adaagm_fast._api.paths import follow_path
from adaagm_fast._method.parameters import DEFAULT_MAX_ITER
from adaagm_fast._validation.rules import as_number, as_numbers, as_weights
from adaagm_fast.sklearn._base import TIGHT_TOL, as_ratio, product, public_estimator, total_weight
from adaagm_fast.sklearn._elastic_net import SparseRegressor

Fitted = TypeVar("Fitted", bound="_CrossValidated")
Floats = NDArray[np.float64]

_ALPHAS = 100
_LEAST_ALPHA = 1e-15  # scikit-learn's whole grid where no column can enter


class _CrossValidated(SparseRegressor):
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
        residuals = y - np.average(y, weights=weight) if self.fit_intercept else y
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
        fitted, scored = (None, None) if weight is None else (weight[train], weight[test])
        if scored is not None and not scored.any():
            raise ValueError("sample_weight is zero in every test row of a fold; choose another cv")
        source, unseen = self._source(X[train], y[train], "least_squares", fitted), X[test]
        limits, options = self._limits(source, 0.0), self._options(None)
        for k, ratio in enumerate(ratios):
            strengths = total_weight(fitted, source.shape.rows) * alphas[k]
            l2_values = (1.0 - ratio) * strengths if ratio < 1.0 else None
            path = follow_path(source, limits, l2_values, ratio * strengths, options)
            self._warn_of_failure(next((fit for fit in path if not fit.success), path[0]))
            residuals = product(unseen, np.column_stack([fit.x for fit in path]))
            residuals += np.array([fit.intercept for fit in path]) - y[test, None]
            errors[k] = np.average(residuals**2, axis=0, weights=scored)
        return errors

    def _folds(self, X: Any, y: Floats, sample_weight: Any, params: dict[str, Any]) -> Any:
        if sklearn.get_config()["enable_metadata_routing"]:
            routed = process_routing(self, "fit", sample_weight=sample_weight, **params)
            params = routed.splitter.split
        elif params:
            raise ValueError(
                f"{', '.join(params)} can reach cv only after "
                "sklearn.set_config(enable_metadata_routing=True)"
            )
        return check_cv(self.cv).split(X, y, **params)

    def get_metadata_routing(self) -> MetadataRouter:
        """Metadata such as `groups` goes to the splitter."""
        splitting = MethodMapping().add(caller="fit", callee="split")
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        return router.add(splitter=check_cv(self.cv), method_mapping=splitting)

    def fit(
        self: Fitted, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None, **params: Any
    ) -> Fitted:
        """Choose the penalty for `y`, of shape (n_samples,), and fit all the samples with it."""
        ratios = np.array([as_ratio(ratio) for ratio in np.ravel(self.l1_ratio)])
        if ratios.size == 0:
            raise ValueError("l1_ratio must not be empty")
        given, (X, y) = self._given_alphas(), self._training_data(X, y, y_numeric=True)
        X, target = X.tocsr() if scipy.sparse.issparse(X) else X, as_numbers("y", y)
        assert_all_finite(X, estimator_name=type(self).__name__, input_name="X")
        weight = None if sample_weight is None else as_weights(sample_weight, len(target))
        if isinstance(given, int):
            alphas = self._falling_alphas(X, target, weight, ratios, given)
            self.alphas_ = alphas if len(ratios) > 1 else alphas[0]
        else:
            alphas, self.alphas_ = np.tile(given, (len(ratios), 1)), given

        by_fold = Parallel(n_jobs=self.n_jobs, verbose=self.verbose, prefer="threads")(
            delayed(self._fold_errors)(X, target, weight, fold, alphas, ratios)
            for fold in self._folds(X, target, sample_weight, params)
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
