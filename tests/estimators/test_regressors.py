"""The regressors, against scikit-learn's answers."""

import numpy as np
import pytest
import statsmodels.api as sm
from estimator_data import AMOUNTS, TARGETS, WEIGHTS, X, assert_same_fit
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model

import adaagm_fast
from adaagm_fast.sklearn import HuberRegressor, LinearRegression, Ridge


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize(
    ("y", "alpha"),
    [(TARGETS[:, 0], 3.0), (TARGETS[:, :1], 3.0), (TARGETS, 0.0), (TARGETS, np.array([9, 1, 9]))],
    ids=["vector", "column", "matrix", "a penalty a target"],
)
def test_ridge_is_scikit_learns(y, alpha, fit_intercept):
    ours, theirs = (
        kind(alpha, fit_intercept=fit_intercept).fit(X, y, WEIGHTS)
        for kind in (Ridge, linear_model.Ridge)
    )
    assert_same_fit(ours, theirs)
    assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-5)


@pytest.mark.parametrize("settings", [{}, {"alpha": 0.0}, {"fit_intercept": False}], ids=str)
@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("PoissonRegressor", {}),
        ("GammaRegressor", {}),
        *(("TweedieRegressor", {"power": power}) for power in (0, 1, 1.3, 2)),
    ],
    ids=str,
)
def test_counts_and_amounts_are_fitted_and_scored_as_in_scikit_learn(name, family, settings):
    y = AMOUNTS if name == "GammaRegressor" or family.get("power") == 2 else np.floor(AMOUNTS)
    ours, theirs = (
        getattr(home, name)(**family, **settings, solver="newton-cholesky", tol=1e-10)
        for home in (adaagm_fast.sklearn, linear_model)
    )
    assert_same_fit(ours.fit(X, y, WEIGHTS), theirs.fit(X, y, WEIGHTS), atol=1e-7)
    assert_allclose(ours.predict(X), theirs.predict(X), rtol=1e-6)
    for weights in None, WEIGHTS:
        assert ours.score(X, y, weights) == pytest.approx(theirs.score(X, y, weights))


@pytest.mark.parametrize("y", [TARGETS[:, 0], TARGETS[:, :1], TARGETS], ids=np.shape)
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("Lasso", {"alpha": 0.2}),
        ("Lasso", {"alpha": 0.05, "positive": True, "fit_intercept": False}),
        ("ElasticNet", {"alpha": 0.3, "l1_ratio": 0.7}),
        ("Ridge", {"alpha": 5.0, "positive": True}),
    ],
    ids=str,
)
def test_sparse_and_positive_fits_are_scikit_learns(name, settings, y):
    ours = getattr(adaagm_fast.sklearn, name)(**settings).fit(X, y, WEIGHTS)
    theirs = getattr(linear_model, name)(**settings, tol=1e-12).fit(X, y, WEIGHTS)
    assert_same_fit(ours, theirs, atol=1e-4 if name == "Ridge" else 1e-8)
    assert_array_equal(ours.coef_ == 0, theirs.coef_ == 0)
    assert ours.predict(X).shape == theirs.predict(X).shape
    if name != "Ridge":
        assert_allclose(ours.dual_gap_, theirs.dual_gap_, atol=1e-8, strict=True)
        assert ours.sparse_coef_.nnz == theirs.sparse_coef_.nnz


def test_huber_is_statsmodels_robust_fit():
    ours = HuberRegressor(alpha=0.0).fit(X, TARGETS[:, 0])
    theirs = sm.RLM(TARGETS[:, 0], sm.add_constant(X)).fit(tol=1e-12, conv="coefs", maxiter=500)
    assert_allclose([ours.intercept_, *ours.coef_], theirs.params, atol=1e-4)
    assert ours.scale_ == pytest.approx(theirs.scale, rel=1e-4)
    assert_array_equal(ours.outliers_, theirs.weights < 1.0)


def test_the_documented_recipe_reproduces_scikit_learns_huber():
    theirs = linear_model.HuberRegressor(alpha=10.0, tol=1e-9).fit(X, TARGETS[:, 0])
    ours = HuberRegressor(delta=theirs.epsilon * theirs.scale_, alpha=10.0 * theirs.scale_)
    assert_same_fit(ours.fit(X, TARGETS[:, 0]), theirs, atol=1e-3)


@pytest.mark.parametrize("y", [TARGETS[:, 0], TARGETS[:, :1], TARGETS], ids=np.shape)
@pytest.mark.parametrize("settings", [{}, {"fit_intercept": False}, {"positive": True}], ids=str)
def test_linear_regression_is_scikit_learns(settings, y):
    ours = LinearRegression(**settings).fit(X, y, WEIGHTS)
    theirs = linear_model.LinearRegression(**settings).fit(X, y, WEIGHTS)
    assert_same_fit(ours, theirs, atol=1e-8)
    assert ours.predict(X).shape == theirs.predict(X).shape
    assert getattr(ours, "rank_", None) == getattr(theirs, "rank_", None)
    assert_allclose(getattr(ours, "singular_", []), getattr(theirs, "singular_", []))


DUMMIES = np.eye(4)[np.arange(len(X)) ** 2 % 7 % 4]
DEPENDENT = {
    "dummies": np.column_stack([X, DUMMIES, np.full(len(X), 0.1)]),
    "two units": np.column_stack([X, 1000 * X[:, 0]]),
    "wide": X[:5] * [1, 10, 100, 1, 1, 1],
    "constant": np.ones((9, 2)),
}


@pytest.mark.parametrize("name", DEPENDENT)
def test_dependent_columns_get_the_solution_of_least_norm(name):
    A = DEPENDENT[name]
    y = TARGETS[: len(A)]
    x, _, rank, singular = np.linalg.lstsq(A - A.mean(0), y - y.mean(0), rcond=1e-12)
    model = LinearRegression().fit(A, y)
    assert model.rank_ == rank
    assert_allclose(model.coef_, x.T, atol=1e-7)
    assert_allclose(model.intercept_, y.mean(0) - A.mean(0) @ x, atol=1e-7)
    assert_allclose(model.singular_, singular, atol=1e-9)


def test_no_column_is_dropped_for_its_units():
    units, y = np.array([1e-6, 1e9, 1, 1e-3, 1, 1e4]), TARGETS[:, 0]
    tame, raw = (LinearRegression().fit(np.hstack([A, DUMMIES]), y) for A in (X, X * units))
    assert raw.rank_ == tame.rank_
    assert_allclose(raw.coef_ * [*units, 1, 1, 1, 1], tame.coef_, atol=1e-8)


def test_the_small_singular_values_of_nearly_dependent_columns_are_accurate():
    powers = np.linspace(1, 3, len(X))[:, None] ** np.arange(1, 9)
    expected = np.linalg.svd(powers - powers.mean(0), compute_uv=False)
    assert_allclose(LinearRegression().fit(powers, TARGETS[:, 0]).singular_, expected, rtol=1e-5)


def test_ridge_takes_no_limit_on_iterations_and_names_its_solver():
    model = Ridge(max_iter=None, solver="svd").fit(X, TARGETS)
    assert_same_fit(model, Ridge().fit(X, TARGETS))
    assert model.solver_ == "adaagm"
