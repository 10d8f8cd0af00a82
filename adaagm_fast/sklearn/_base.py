"""What the scikit-learn estimators share: checking input, solving, warning and predicting."""

from __future__ import annotations

import inspect
import math
from time import monotonic
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse
import sklearn
from numpy.typing import ArrayLike, NDArray
from sklearn import exceptions
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import assert_all_finite
from sklearn.utils.validation import check_array, check_is_fitted, check_X_y, validate_data

from adaagm_fast._api.docstrings import Documented, documented
from adaagm_fast._api.linear import solve
from adaagm_fast._api.paths import follow_path
from adaagm_fast._api.result import MESSAGES, ConvergenceWarning, Result, describe_failure
from adaagm_fast._method.parameters import DEFAULT_MAX_ITER
from adaagm_fast._method.status import Status
from adaagm_fast._sources.dispatch import open_source
from adaagm_fast._sources.source import Source
from adaagm_fast._validation.arguments import Limits, Options, Terms, as_flag, to_float
from adaagm_fast._validation.containers import unwrap
from adaagm_fast._validation.rules import as_limits, as_options, as_weights
from adaagm_fast._validation.warning import warn_caller

Floats = NDArray[np.float64]

_DTYPES = [np.float64, np.float32]
_BLOCK_ENTRIES = 1 << 18  # of float32 data, widened at a time: two megabytes
# scikit-learn requires weighted and repeated samples to give the same predictions to seven digits.
# This costs about a quarter more iterations than the solvers' default.
TIGHT_TOL = 1e-10
_SHARED = """fit_intercept : bool
        Whether to fit an intercept. It is never penalised.
    tol : float
        The solver's `tol`: a bound on a relative measure of the gradient. It does not depend on
        the data's units, so values do not carry over from scikit-learn.
    max_iter : int
        The most iterations.
    warm_start : bool
        Whether to start from the last fit, if its shapes match. The answer stays the same.
    parallel : bool
        Whether the passes over the data use Numba's threads."""
# The solvers' own advice for these names arguments that an estimator does not have.
_ADVICE = {
    Status.MAX_ITER: "max_iter was reached before tol. Raise max_iter.",
    Status.NO_MINIMISER: (
        "There is no minimiser: the coefficients grow without end, as they do under perfect "
        "separation of the classes, or for a level without events. Set C to a finite value, or "
        "alpha to a positive one."
    ),
}


class FitWarning(ConvergenceWarning, exceptions.ConvergenceWarning):
    """A filter for either package's ConvergenceWarning catches it."""


def public_estimator(estimator: Documented) -> Documented:
    """Fill in its docstring, and give it the path that pickles name.

    The class also holds its defaults, for pickles and subclasses older than an argument.
    """
    estimator.__module__ = __package__
    for name, parameter in inspect.signature(estimator).parameters.items():  # type: ignore[arg-type]
        setattr(estimator, name, parameter.default)
    return documented(shared=_SHARED)(estimator)


class LinearEstimator(BaseEstimator):
    """Coefficients and intercepts, fitted by a solver and stored in scikit-learn's layout."""

    coef_: Any
    intercept_: Any

    if TYPE_CHECKING:  # the arguments that `_store` sets

        def __getattr__(self, name: str) -> Any: ...

    def _store(self, arguments: dict[str, Any]) -> None:
        """From the constructor's `locals()`."""
        self.__dict__.update({name: value for name, value in arguments.items() if name != "self"})

    def _unsupported(self, name: str, advice: str) -> ValueError:
        model = f"{type(self).__name__} cannot fit {name}={getattr(self, name)!r}"
        return ValueError(f"{model}: {advice}")

    def _validated(self, X: Any, *y: Any, reset: bool, **checks: Any) -> Any:
        """scikit-learn itself would make a frame dense if one of its columns is."""
        matrix = unwrap(X)
        if matrix is X:
            return validate_data(self, X, *y, reset=reset, dtype=_DTYPES, **checks)
        validate_data(self, X, reset=reset, skip_check_array=True)
        return (check_X_y if y else check_array)(
            matrix, *y, dtype=_DTYPES, estimator=self, **checks
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _training_data(self, X: Any, y: Any, **checks: bool) -> tuple[Any, NDArray[Any]]:
        if _are_plain(X, y):
            return validate_data(self, X, y, skip_check_array=True)
        # The solver's first pass finds NaN in X, so a pass for that alone is saved.
        formats = ["csr", "csc", "coo"]
        return self._validated(
            X, y, reset=True, accept_sparse=formats, ensure_all_finite=False, **checks
        )

    def _check_entries(self, X: Any) -> None:
        assert_all_finite(X, estimator_name=type(self).__name__, input_name="X")

    def _source(self, X: Any, y: Any, loss: str, weight: Any, **terms: Any) -> Source:
        terms = {"fit_intercept": self.fit_intercept, "parallel": self.parallel} | terms
        source = open_source(X, y, loss, Terms(sample_weight=weight, **terms), "y")
        source.column_names = getattr(self, "feature_names_in_", None)
        return source

    def _last_fit(self, outputs: int, columns: int) -> Floats | None:
        """For a warm start, a column for each output. None if the shapes have changed."""
        if not (as_flag("warm_start", self.warm_start) and hasattr(self, "coef_")):
            return None
        last = np.atleast_2d(dense(self.coef_)).T
        if last.shape != (columns, outputs):
            return None
        intercepts = np.broadcast_to(getattr(self, "intercept_", 0.0), outputs)
        return np.vstack([last, intercepts]) if self.fit_intercept else last

    def _limits(self, source: Source, l1: float) -> Limits | None:
        lower = 0.0 if as_flag("positive", getattr(self, "positive", False)) else -math.inf
        return as_limits(Limits(l1, lower), source.shape.columns)

    def _tolerance(self, X: Any) -> float:
        return self.tol

    def _options(self, tol: float, x0: Floats | None) -> Options:
        max_iter = getattr(self, "max_iter", DEFAULT_MAX_ITER)
        return as_options(Options(x0=x0, tol=tol, max_iter=max_iter))

    def _warn_of_failure(self, result: Result) -> None:
        if not result.success:
            usual = MESSAGES[result.status]
            text = describe_failure(result).replace(usual, _ADVICE.get(result.status, usual))
            warn_caller(f"{type(self).__name__}: {text}", FitWarning)

    def _solve(self, X: Any, source: Source, x0: Floats | None, l1: float = 0.0) -> Result:
        options = self._options(
            self._tolerance(X), x0 if x0 is None or source.is_matrix else x0[:, 0]
        )
        try:
            result = solve(source, options, monotonic(), self._limits(source, l1))
        except ValueError:
            self._check_entries(X)
            raise
        self._warn_of_failure(result)
        return result

    def _path(self, source: Source, strengths: Floats, ratio: float = 0.0) -> list[Result]:
        """A fit for each strength, of which `ratio` is the L1 part. They are solved falling."""
        order = np.argsort(-strengths)
        l2 = (1.0 - ratio) * strengths[order] if ratio < 1.0 else None
        l1 = ratio * strengths[order] if ratio > 0.0 else None
        limits, options = self._limits(source, 0.0), self._options(self.tol, None)
        path = follow_path(source, limits, {"l2": l2, "l1": l1}, options)
        self._warn_of_failure(next((fit for fit in path if not fit.success), path[0]))
        return [path[place] for place in np.argsort(order)]

    def _keep_intercepts(self, intercepts: Floats, y: NDArray[Any]) -> None:
        """A NumPy scalar, unless `y` is a matrix and intercepts were fitted."""
        self.intercept_ = intercepts if y.ndim == 2 and self.fit_intercept else intercepts[0]

    def _scores(self, X: Any) -> Floats:
        check_is_fitted(self)
        X = self._validated(X, reset=False, accept_sparse="csr")
        return product(X, dense(self.coef_).T) + self.intercept_


class LinearRegressor(RegressorMixin, LinearEstimator):
    def _keep(self, result: Result) -> None:
        self.coef_, self.n_iter_ = result.x, result.nit
        self.intercept_ = np.float64(result.intercept)

    def predict(self, X: Any) -> Floats:
        """The predictions, of shape (n_samples,) or with several targets (n_samples, n_targets)."""
        return self._scores(X)

    def score(self, X: Any, y: ArrayLike, sample_weight: Any = None) -> float:
        """R^2: the part of the variance of `y` that is explained."""
        return super().score(X, y, row_weights(sample_weight, y))


def _are_plain(X: Any, y: Any) -> bool:
    """Whether scikit-learn's checks, which take longer than a small fit, would change nothing."""
    if not (type(X) is np.ndarray and X.ndim == 2 and X.size and X.dtype in _DTYPES):
        return False
    if not (type(y) is np.ndarray and y.shape == X.shape[:1] and y.dtype.kind in "biuf"):
        return False
    return y.flags.c_contiguous and bool(np.isfinite(y).all())


def dense(matrix: Any) -> Any:
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def as_sparse(coefficients: Any) -> Any:
    """Of the kind that scikit-learn is set to return."""
    if sklearn.get_config().get("sparse_interface") == "sparray":
        return scipy.sparse.csr_array(np.atleast_2d(dense(coefficients)))
    return scipy.sparse.csr_matrix(coefficients)


def row_weights(sample_weight: Any, y: Any) -> Any:
    """A checked weight for each row of `y`, or None."""
    if sample_weight is None:
        return None
    return as_weights(sample_weight, (y if hasattr(y, "shape") else np.asarray(y)).shape[0])


def as_ratio(l1_ratio: Any, name: str = "l1_ratio") -> float:
    ratio = to_float(name, l1_ratio)
    if not 0.0 <= ratio <= 1.0:
        raise ValueError(f"{name} must be from 0 to 1, but is {ratio}")
    return ratio


def total_weight(sample_weight: Any, rows: int) -> float:
    """What turns a penalty on the mean of the losses into one on their sum."""
    return rows if sample_weight is None else float(as_weights(sample_weight, rows).sum())


def product(X: Any, coefficients: Floats) -> Floats:
    """`X @ coefficients` in float64. The plain product would copy all of a float32 matrix."""
    if X.dtype == np.float64 or (scipy.sparse.issparse(X) and X.format != "csr"):
        return np.asarray(X @ coefficients)
    rows, coefficients = X.shape[0], np.ascontiguousarray(coefficients)
    step = max(1, _BLOCK_ENTRIES * rows // max(X.size, 1))
    scores = np.empty((rows, *coefficients.shape[1:]))
    for start in range(0, rows, step):
        scores[start : start + step] = X[start : start + step] @ coefficients
    return scores
