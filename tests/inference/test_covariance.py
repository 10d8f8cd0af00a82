"""`Objective.covariance` and `effective_parameters`, against statsmodels and their definitions."""

from fractions import Fraction

import numba
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator
from scipy.special import expit

from adaagm_fast import ConvergenceWarning, Objective
from adaagm_fast._inference import inverse, sparse_factor

ROWS = 400
RNG = np.random.default_rng(0)
PLAIN = RNG.normal(size=(ROWS, 4)) * (RNG.random((ROWS, 4)) < [1, 1, 1, 0.15])
A = (PLAIN * [1e-2, 1, 1, 1e3] + [0, 0, 50, 0]).astype(np.float32).astype(float)
WITH_ONES = np.c_[A, np.ones(ROWS)]
COUNTS, OFFSET = RNG.integers(0, 4, ROWS), RNG.normal(0, 0.3, ROWS)
SHOPS = RNG.integers(25, size=ROWS)
Z = PLAIN @ [0.4, -0.3, 0.2, 0.1] + OFFSET
NOISY = Z + RNG.normal(size=ROWS) * (1 + abs(Z))
EVENTS = 1.0 * RNG.poisson(np.exp(Z) * RNG.gamma(2, 1, ROWS))
F = sm.families
MODELS = {
    "least_squares": (F.Gaussian(), NOISY, {}),
    "logistic": (F.Binomial(), 1.0 * (NOISY > 0), {}),
    "binomial": (F.Binomial(), expit(NOISY), {}),
    "poisson": (F.Poisson(), EVENTS, {}),
    "gamma": (F.Gamma(F.links.Log()), RNG.gamma(3, np.exp(Z)), {}),
    "tweedie": (F.Tweedie(var_power=1.4), RNG.gamma(EVENTS), {"power": 1.4}),
    "negative_binomial": (F.NegativeBinomial(alpha=0.6), EVENTS, {"dispersion": 0.6}),
}
FORMS = {
    "dense": np.asarray,
    "float32 by columns": lambda A: np.asfortranarray(A, np.float32),
    "sparse": scipy.sparse.csr_array,
}


@pytest.fixture(autouse=True)
def sparse_factor_at_any_size(monkeypatch):
    monkeypatch.setattr(inverse, "_CHEAP", 0)


def solved(A=A, y=NOISY, loss="least_squares", **terms):
    objective = Objective(A, y, loss, **{"fit_intercept": True} | terms)
    return objective, objective.solve(tol=1e-10)


def assert_same_covariance(ours, theirs, tol=1e-6):
    errors = np.sqrt(np.diag(theirs))
    assert_allclose(ours / errors / errors[:, None], theirs / errors / errors[:, None], atol=tol)


def dummies(codes):
    return scipy.sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("loss", MODELS)
def test_weighted_covariances_are_statsmodels_on_repeated_rows(loss, form):
    (family, y, terms), rows = MODELS[loss], np.arange(ROWS).repeat(COUNTS)
    objective, result = solved(
        FORMS[form](A), y, loss, sample_weight=COUNTS, offset=OFFSET, **terms
    )
    model = sm.GLM(y[rows], WITH_ONES[rows], family, offset=OFFSET[rows])
    fit, n = model.fit(tol=1e-13), len(rows)
    assert_same_covariance(objective.covariance(result), fit.cov_params())
    assert objective.effective_parameters(result) == 5

    # Their own sandwich has the observed Hessian, which is the expected one for a canonical link.
    bread = np.linalg.inv(-model.hessian(fit.params, scale=1.0, observed=False))
    parts = model.score_obs(fit.params, scale=1.0), -model.hessian(fit.params, 1.0, False)
    robust = bread @ parts[0].T @ parts[0] @ bread * n / (n - 5)
    assert_same_covariance(objective.covariance(result, robust=True), robust)
    clustered = sm.stats.sandwich_covariance.cov_cluster((parts[0], bread), SHOPS[rows])
    assert_same_covariance(objective.covariance(result, clusters=SHOPS.astype(str)), clustered)


def test_least_squares_has_the_hc1_and_clustered_errors_of_ols():
    (objective, result), model = solved(), sm.OLS(NOISY, WITH_ONES)
    assert_same_covariance(objective.covariance(result, robust=True), model.fit().cov_HC1)
    theirs = model.fit(cov_type="cluster", cov_kwds={"groups": SHOPS}).cov_params()
    assert_same_covariance(objective.covariance(result, clusters=pd.Categorical(SHOPS)), theirs)
    block = objective.covariance(result, clusters=SHOPS, columns=[-1, 1])
    assert_same_covariance(block, theirs[np.ix_([4, 1], [4, 1])])


@pytest.mark.parametrize("loss", ["huber", "squared_hinge"])
def test_a_loss_without_a_likelihood_always_gets_the_sandwich(loss):
    y = NOISY if loss == "huber" else np.sign(NOISY)
    objective, result = solved(A, y, loss)
    residuals = A @ result.x + result.intercept - y
    inside = abs(residuals) <= result.delta if loss == "huber" else y * residuals < 0
    slopes = residuals.clip(-result.delta, result.delta) if loss == "huber" else inside * residuals
    half = np.linalg.solve(WITH_ONES[inside].T @ WITH_ONES[inside], WITH_ONES.T * slopes)
    assert_same_covariance(objective.covariance(result), half @ half.T * ROWS / (ROWS - 5))


@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_a_ridge_path_has_each_penaltys_covariance_and_effective_parameters(form):
    table = np.c_[A, dummies(SHOPS).toarray()]
    objective, _ = solved(FORMS[form](table), l2=7.0)
    H = (design := np.c_[table, np.ones(ROWS)]).T @ design
    for result in objective.path([30.0, RNG.random(29), 1e-2], tol=1e-10):
        both = H + np.diag(np.append(result.l2 * np.ones(29), 0.0))
        parameters = np.trace(np.linalg.solve(both, H))
        assert objective.effective_parameters(result) == pytest.approx(parameters, rel=1e-6)
        squares = np.sum((table @ result.x + result.intercept - NOISY) ** 2)
        expected = np.linalg.inv(both) * squares / (ROWS - parameters)
        assert_same_covariance(objective.covariance(result), expected)


@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_raw_powers_of_a_year_keep_their_digits(form):
    year = RNG.integers(1990, 2020, ROWS).astype(float)
    table = np.c_[year, year**2, year**3, SHOPS == 0]
    objective, result = solved(FORMS[form](table))
    design = np.vectorize(Fraction, otypes=[object])(np.c_[table, np.ones(ROWS)])
    both = np.hstack([design.T @ design, np.eye(5, dtype=int)])
    for j in range(5):  # Gauss and Jordan's elimination, without rounding
        both[j] /= both[j, j]
        both -= np.outer(both[:, j] * (np.arange(5) != j), both[j])
    exact = both[:, 5:].astype(float) * 2 * result.fun / (ROWS - 5)
    assert_same_covariance(objective.covariance(result), exact)


@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_what_is_not_identified_is_nan_and_the_rest_is_unharmed(form):
    of_shop, years = np.sin(SHOPS) + 2000, dummies(np.arange(ROWS) % 7).toarray()
    effects = np.c_[dummies(SHOPS).toarray(), years[:, 1:]]
    table = np.c_[A, 3 * A[:, 0], of_shop, np.zeros(ROWS), effects]
    objective, result = solved(FORMS[form](table))
    theirs = sm.OLS(NOISY, np.c_[A, effects]).fit()
    assert objective.effective_parameters(result) == 35
    known = [1, 2, 3, *range(32, 38)]
    for robust, expected in (False, theirs.cov_params()), (True, theirs.cov_HC1):
        ours, same = objective.covariance(result, robust=robust), [1, 2, 3, *range(29, 35)]
        assert np.isfinite(ours).sum() == len(known) ** 2
        assert_same_covariance(ours[np.ix_(known, known)], expected[np.ix_(same, same)])


def test_slopes_beside_many_fixed_effects_are_those_of_the_within_estimator():
    units, periods = 20_000, 3
    unit, period = np.indices((units, periods)).reshape(2, -1)
    X = RNG.normal(size=(len(unit), 2)) * [1, 1e3] + [0, 1.7e9]
    y = X[:, 0] + RNG.normal(size=units)[unit] + RNG.normal(size=len(unit))
    objective = Objective(
        scipy.sparse.hstack([X, dummies(unit), dummies(period)], format="csr"), y, "least_squares"
    )
    result, cube = objective.solve(), np.c_[X - [0, 1.7e9], y].reshape(units, periods, 3)
    cube = cube - cube.mean(0)
    within = (cube - cube.mean(1, keepdims=True)).reshape(-1, 3)
    theirs = sm.OLS(within[:, 2], within[:, :2]).fit(cov_type="cluster", cov_kwds={"groups": unit})
    lost = (len(y) - 2) / (len(y) - 2 - (units + periods - 1))
    ours = objective.covariance(result, clusters=unit, columns=[0, 1, 2])
    assert_same_covariance(ours[:2, :2], theirs.cov_params() * lost, 1e-4)
    assert np.isnan(ours[2]).all()
    with pytest.raises(ValueError, match="list those that you need in columns"):
        objective.covariance(result)


def test_entangled_factors_give_the_dense_answer_or_are_refused(monkeypatch):
    codes = RNG.integers(150, size=(3, 3000))
    table = scipy.sparse.hstack([dummies(c)[:, 1:] for c in codes], format="csr")
    y = RNG.poisson(3.0, 3000)
    objective, result = solved(table, y, "poisson")
    dense = Objective(table.toarray(), y, "poisson", fit_intercept=True)
    assert_same_covariance(objective.covariance(result), dense.covariance(result))
    monkeypatch.setattr(inverse, "MOST_ENTRIES", 10**5)
    with pytest.raises(ValueError, match="A has 448 dense columns"):
        dense.covariance(result)
    monkeypatch.setattr(sparse_factor, "MOST_ENTRIES", 10**3)
    with pytest.raises(ValueError, match="too entangled"):
        objective.covariance(result)


def test_penalised_levels_alone_each_count_for_their_share():
    objective, result = solved(dummies(SHOPS), fit_intercept=False, l2=9.0)
    sizes = np.bincount(SHOPS)
    assert objective.effective_parameters(result) == pytest.approx(np.sum(sizes / (sizes + 9)))


def test_a_matrix_with_unsorted_and_repeated_entries_is_read_and_not_changed():
    parts = np.tile(A[:, ::-1] / 2, 2).ravel(), np.tile([3, 2, 1, 0], 2 * ROWS)
    table = scipy.sparse.csr_array((*parts, 8 * np.arange(ROWS + 1)))
    before = table.data.copy(), table.indices.copy()
    (objective, result), (dense, _) = solved(table), solved()
    assert_same_covariance(objective.covariance(result), dense.covariance(result))
    assert_array_equal([table.data, table.indices], before)


def test_a_bound_that_binds_nothing_changes_nothing():
    (objective, result), (free, _) = solved(upper=1e6), solved()
    assert_same_covariance(objective.covariance(result), free.covariance(result))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"clusters": SHOPS[1:]}, r"clusters has shape \(399,\)"),
        ({"clusters": np.c_[SHOPS, SHOPS]}, r"clusters has shape \(400, 2\)"),
        ({"clusters": np.where(SHOPS[0] == SHOPS, np.nan, SHOPS)}, r"clusters\[0\] is NaN"),
        ({"clusters": [None, *SHOPS[1:].astype(str)]}, r"missing .* clusters\[0\]"),
        ({"clusters": ["a"] * ROWS}, "clusters has only one"),
        ({"clusters": COUNTS > 0}, "clusters has only one"),
        ({"columns": [5]}, "columns has 5"),
        ({"columns": [0, -6]}, "columns has -6"),
        *(({"columns": bad}, "columns must be a list") for bad in ([], [0.5], [True], ["a"], 1)),
    ],
)
def test_bad_arguments_are_named(arguments, words):
    objective, result = solved(sample_weight=COUNTS)
    with pytest.raises(ValueError, match=words):
        objective.covariance(result, **arguments)


@pytest.mark.parametrize("method", [Objective.covariance, Objective.effective_parameters])
def test_results_without_a_covariance_are_refused_with_the_reason(method):
    objective, result = solved()
    with pytest.warns(ConvergenceWarning):
        early = objective.solve(max_iter=0)
    for given, words in [
        (early, "result must be a success, but ended with MAX_ITER"),
        (result.x, "result must come from solving"),
        (solved(A[:, :3])[1], "result is not this objective's: its x has shape"),
        (objective.solve(y=EVENTS), "result is not this objective's: its fun"),
        (objective.solve(l2=1.0), "result is not this objective's: its fun"),
        (objective.solve(lower=0.0), "result is not this objective's: it is no minimiser"),
        (objective.path(l1_values=[1.0])[0], "l1 must be 0"),
    ]:
        with pytest.raises(ValueError, match=words):
            method(objective, given)
    with pytest.raises(ValueError, match="it has no delta"):
        method(Objective(A, NOISY, "huber", fit_intercept=True), result)
    with pytest.raises(ValueError, match="l1 must be 0"):
        method(*solved(l1=1.0))
    with pytest.raises(ValueError, match="coefficient 1 on its bound in lower or upper"):
        method(*solved(lower=0.0))


def test_models_without_a_covariance_are_refused_with_the_reason():
    own, result = numba.njit(lambda z, y: ((z - y) ** 2, 2 * (z - y))), solved()[1]
    for arguments, words in [
        ((A, NOISY, own), "loss is your own"),
        ((A, SHOPS % 3, "logistic"), "y has three or more classes"),
        ((A, np.c_[NOISY, Z], "least_squares"), "y must be 1-D"),
        ((aslinearoperator(np.tile(A, 50)), NOISY, "least_squares"), "A must be an array"),
    ]:
        with pytest.raises(ValueError, match=words):
            Objective(*arguments).covariance(result)
    with pytest.raises(ValueError, match="no degrees of freedom"):
        Objective.covariance(*solved(sample_weight=1 / ROWS))
