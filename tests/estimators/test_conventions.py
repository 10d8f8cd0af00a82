"""What every estimator does: scikit-learn's checks, containers, pickles and errors."""

import inspect
import pickle
import re
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from estimator_data import ESTIMATORS, WEIGHTS, X, assert_same_fit, namesake, target_for
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import exceptions
from sklearn.datasets import load_diabetes, load_wine
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import adaagm_fast
from adaagm_fast.sklearn import (
    ElasticNet,
    ElasticNetCV,
    GammaRegressor,
    HuberRegressor,
    Lasso,
    LassoCV,
    LinearRegression,
    LinearSVC,
    LogisticRegression,
    LogisticRegressionCV,
    PoissonRegressor,
    Ridge,
    RidgeClassifier,
    RidgeCV,
    TweedieRegressor,
)


@pytest.mark.filterwarnings("ignore:The least populated class")
@parametrize_with_checks(
    [
        *(kind(**{"alphas": 10} if hasattr(kind, "n_alphas") else {}) for kind in ESTIMATORS),
        TweedieRegressor(power=1.5),
        LogisticRegression(l1_ratio=0.5),
        Ridge(positive=True),
        RidgeCV(cv=3),
    ]
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_the_public_estimators_and_their_positional_arguments():
    names = "ElasticNetCV GammaRegressor HuberRegressor LassoCV LinearRegression"
    names += " LogisticRegressionCV PoissonRegressor TweedieRegressor"
    expected = {name: [] for name in names.split()}
    expected |= {name: ["alpha"] for name in ("ElasticNet", "Lasso", "Ridge", "RidgeClassifier")}
    expected |= {"RidgeCV": ["alphas"], "LogisticRegression": ["penalty"]}
    expected |= {"LinearSVC": ["penalty", "loss"]}
    assert {kind.__name__: inspect.getfullargspec(kind).args[1:] for kind in ESTIMATORS} == expected
    assert {name for name in dir(adaagm_fast.sklearn) if name[0] != "_"} == set(expected)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_the_fitted_attributes_are_the_namesakes(estimator):
    ours, theirs = (
        kind().fit(X, target_for(estimator)) for kind in (estimator, namesake(estimator))
    )
    assert {name for name in vars(theirs) if name[0] != "_"} <= set(dir(ours))
    assert type(ours.intercept_) is type(theirs.intercept_)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_one_weight_may_stand_for_all_in_a_score(estimator):
    y = target_for(estimator)
    model = estimator().fit(X, y)
    assert model.score(X, y, sample_weight=2.0) == pytest.approx(model.score(X, y))


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_float32_is_fitted_in_float64_and_left_as_it_was(estimator, form):
    narrow, y, weights = X.astype(np.float32), target_for(estimator), WEIGHTS.copy()
    given = form(narrow)
    model = estimator().fit(given, y, weights)
    assert model.coef_.dtype == np.float64
    assert_same_fit(model, estimator().fit(narrow.astype(float), y, WEIGHTS), atol=1e-4)
    assert_array_equal(scipy.sparse.csr_array(given).toarray(), narrow)
    assert_array_equal(weights, WEIGHTS)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_pickles_name_the_public_path(estimator):
    stored = pickle.dumps(estimator().fit(X, target_for(estimator)), protocol=0)
    assert set(re.findall(rb"adaagm_fast[\w.]*", stored)) == {b"adaagm_fast.sklearn"}
    assert pickle.loads(stored).predict(X).shape == (len(X),)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_every_argument_of_the_namesake_is_accepted(estimator):
    defaults = namesake(estimator)().get_params()
    theirs = {name: value for name, value in defaults.items() if name not in ("tol", "max_iter")}
    assert defaults.keys() <= estimator().get_params().keys()
    chosen = {"solver": "saga", "random_state": 3, "n_jobs": -1, "verbose": 1, "copy_X": False}
    theirs |= {name: value for name, value in chosen.items() if name in theirs}
    y = target_for(estimator)
    assert_same_fit(estimator(**theirs).fit(X, y), estimator().fit(X, y), atol=0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_frame_with_sparse_dummies_is_not_made_dense(estimator):
    """scikit-learn warns when it does that."""
    frame = pd.DataFrame({"size": X[:, 0], "shop": np.arange(len(X)) % 9})
    frame, y = pd.get_dummies(frame, columns=["shop"], sparse=True), target_for(estimator)
    model, dense = estimator().fit(frame, y), frame.to_numpy(float)
    assert model.feature_names_in_.tolist() == list(frame)
    assert model.score(frame, y) == pytest.approx(estimator().fit(dense, y).score(dense, y))


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_sparse_matrices_and_frames_give_the_dense_fit(estimator):
    y, frame = target_for(estimator), pd.DataFrame(X, columns=list("uvwxyz"))
    dense = estimator().fit(X, y)
    assert_same_fit(estimator().fit(scipy.sparse.csc_array(X), y), dense)
    named = estimator().fit(frame, pd.Series(y))
    assert_same_fit(named, dense)
    assert named.feature_names_in_.tolist() == list("uvwxyz")
    with pytest.raises(ValueError, match="feature names"):
        named.predict(frame[list("zyxwvu")])


@pytest.mark.parametrize(
    ("estimator", "name", "loader"),
    [
        (Ridge, "alpha", load_diabetes),
        (HuberRegressor, "alpha", load_diabetes),
        (LogisticRegression, "C", load_wine),
    ],
)
def test_grid_search_in_two_processes(estimator, name, loader):
    pipeline = make_pipeline(StandardScaler(), estimator(parallel=True))
    grid = {f"{estimator.__name__.lower()}__{name}": [0.01, 100.0]}
    scores = [
        GridSearchCV(pipeline, grid, cv=3, n_jobs=jobs, error_score="raise")
        .fit(*loader(return_X_y=True))
        .cv_results_["mean_test_score"]
        for jobs in (1, 2)
    ]
    assert_allclose(*scores)
    assert scores[0].max() > 0.4


@pytest.mark.parametrize("estimator", [Ridge, LogisticRegression, HuberRegressor, GammaRegressor])
@pytest.mark.parametrize("form", ["float64", "float32", "csr"])
def test_a_large_matrix_is_not_copied(estimator, form):
    table = np.random.default_rng(1).normal(size=(40_000, 100))
    y = table[:, 0] + np.random.default_rng(2).normal(size=len(table))
    y = y > 0 if estimator is LogisticRegression else np.exp(y)
    A = scipy.sparse.csr_array(table) if form == "csr" else table.astype(form)
    estimator().fit(A, y)  # compiling allocates too
    tracemalloc.start()
    estimator().fit(A, y).predict(A)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.5 * A.size * A.dtype.itemsize


@pytest.mark.parametrize(
    "category", [exceptions.ConvergenceWarning, adaagm_fast.ConvergenceWarning]
)
def test_a_failed_fit_warns_once_in_the_estimators_terms(category):
    with pytest.warns(category, match="Set C to a finite value") as caught:
        LogisticRegression(C=np.inf).fit([[0.0], [1.0], [2.0], [3.0]], [0, 0, 1, 1])
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (Ridge(alpha=-1.0), "alpha must be finite and not negative"),
        (Ridge(alpha=[1.0, 2.0]), "alpha has shape"),
        (Lasso(alpha=-1.0), "alpha must be finite and not negative"),
        (ElasticNet(l1_ratio=2), "l1_ratio must be from 0 to 1"),
        (ElasticNetCV(l1_ratio=[0.0, 1.0]), "l1_ratio=0 .* list the alphas"),
        (LassoCV(alphas=0), "alphas must be a positive count or a list"),
        (LassoCV(alphas=[1.0, -1.0]), "alphas must be finite and not negative"),
        (LassoCV(eps=0.0), "eps must be finite and positive"),
        (HuberRegressor(epsilon=2.0), "cannot fit epsilon=2.0"),
        (LogisticRegression("l0"), "cannot fit penalty='l0'"),
        (LogisticRegression("elasticnet", l1_ratio=None), "needs an l1_ratio"),
        (TweedieRegressor(power=3), "cannot fit power=3"),
        (TweedieRegressor(link="log"), "cannot fit link='log'"),
        (TweedieRegressor(power=1, link="identity"), "cannot fit link='identity'"),
        (TweedieRegressor(power=1.5), r"y must be at least 0 .* y\[\d+\] is -"),
        (PoissonRegressor(alpha=-1.0), "alpha must be finite and not negative"),
        (Ridge(tol=-1.0), "tol must be"),
        (HuberRegressor(delta=0.0), "delta must be finite and positive"),
        (LogisticRegression(C=2.0, alpha=2.0), "C and alpha both"),
        (LogisticRegression(C=0.0), "C must be finite and positive"),
        (LinearRegression(tol=-1.0), "tol must be"),
        (RidgeCV([1.0, 0.0]), r"alphas\[1\] must be finite and positive"),
        (RidgeCV([-1.0], cv=3), r"alphas\[0\] must be finite and not negative"),
        (RidgeCV([]), "alphas must be a number or a list"),
        (RidgeCV(cv=3, store_cv_results=True), "store_cv_results=True needs cv=None"),
        (RidgeCV(cv=3, alpha_per_target=True), "alpha_per_target=True needs cv=None"),
        (RidgeCV(scoring="best"), "scoring must be a callable or one of"),
        (RidgeCV(cv=[]), "cv gave no splits"),
        (RidgeClassifier(-1.0), "alpha must be finite and not negative"),
        (LinearSVC(loss="hinge"), "cannot fit loss='hinge'"),
        (LinearSVC(multi_class="crammer_singer"), "cannot fit multi_class='crammer_singer'"),
        (LinearSVC("elasticnet"), "cannot fit penalty='elasticnet'"),
        (LinearSVC(C=0), "C must be finite and positive"),
        (LinearSVC(intercept_scaling=0), "intercept_scaling must be finite and positive"),
        (LogisticRegressionCV(Cs=0), "Cs must be a positive count or a list"),
        (LogisticRegressionCV(Cs=[1.0, -1.0]), "Cs must be finite and positive"),
        (LogisticRegressionCV(l1_ratios=[2.0]), "l1_ratios must be from 0 to 1"),
        (LogisticRegressionCV(penalty="elasticnet"), "needs l1_ratios"),
        (LogisticRegressionCV(penalty=None), "cannot fit penalty=None"),
        (LogisticRegression(class_weight="even"), "class_weight must be a dict"),
        (LogisticRegression(class_weight={"low": -1.0}), "class_weight must be finite"),
    ],
)
def test_a_bad_parameter_is_named(model, words):
    with pytest.raises(ValueError, match=words):
        model.fit(X, target_for(type(model)))


def test_without_scikit_learn_the_error_gives_the_install_command():
    script = (
        "import sys; sys.modules['sklearn'] = None\n"
        "import adaagm_fast; print('the solvers need none')\n"
        "import adaagm_fast.sklearn"
    )
    folder = Path(adaagm_fast.__file__).parents[1]
    finished = subprocess.run(
        [sys.executable, "-c", script], cwd=folder, capture_output=True, text=True, check=False
    )
    assert "the solvers need none" in finished.stdout
    assert 'pip install ".[sklearn]"' in finished.stderr
