"""Problems on which a rule for success can be fooled, or a solver can give up too soon."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from optimum import FORMATS, is_separated

from adaagm_fast import ConvergenceWarning, Objective, Status, glm, huber, least_squares, logistic


def assert_reaches(result, least):
    assert result.success
    assert result.fun <= least * (1 + 2e-6)
    assert result.fun - least <= result.gap + 1e-7 * least < np.inf


def least_value(A, b):
    residual = A @ np.linalg.lstsq(A, b, rcond=0.0)[0] - b
    return residual @ residual / 2


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("signal", [1e5, 1e8])
def test_a_near_start_under_a_huge_signal(signal, form):
    rng = np.random.default_rng(1)
    A, x = rng.normal(size=(150, 7)), signal * rng.normal(size=7)
    b = A @ x + rng.normal(size=150)
    assert_reaches(least_squares(FORMATS[form](A), b, x0=x + 0.2), least_value(A, b))


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("weight", [1e10, 1e14])
def test_shares_that_a_heavy_row_sums_to_one(weight, form):
    rng = np.random.default_rng(2)
    A = np.vstack([np.ones(6), rng.random((40, 6))])
    b = np.append(1.0, A[1:] @ [0.5, 0.3, 0.2, 0, 0, 0] + 0.02 * rng.normal(size=40))
    weights = np.append(weight, np.ones(40))
    scaled = np.sqrt(weights)[:, None] * A, np.sqrt(weights) * b
    A = FORMATS[form](A)
    assert_reaches(least_squares(A, b, sample_weight=weights), least_value(*scaled))
    bounded = least_squares(A, b, sample_weight=weights, lower=0.0)
    assert_reaches(bounded, scipy.optimize.nnls(*scaled)[1] ** 2 / 2)


@pytest.mark.parametrize("terms", [{}, {"lower": 0.0}, {"fit_intercept": True}], ids=str)
def test_an_exact_fit_succeeds(terms):
    A = np.random.default_rng(3).normal(size=(30, 4)) * [1e-4, 1, 1, 1e6]
    x = np.array([2e4, 0.0, 1.0, 3e-6])
    result = least_squares(A, A @ x, **terms)
    assert result.success
    assert_allclose(A @ result.x + result.intercept, A @ x, atol=1e-9)


@pytest.mark.parametrize("heavy", ["columns", "weights"])
def test_a_wide_ridge_whose_penalty_is_tiny_beside_the_data(heavy):
    rng = np.random.default_rng(4)
    A, b, weights = rng.normal(size=(40, 300)), rng.normal(size=40), np.ones(40)
    if heavy == "columns":
        A *= 10 ** rng.uniform(5, 7, 300)
    else:
        weights = 10 ** rng.uniform(10, 12, 40)
    U, singular, Vt = np.linalg.svd(np.sqrt(weights)[:, None] * A, full_matrices=False)
    x = singular / (singular**2 + 2.0) * (U.T @ (np.sqrt(weights) * b)) @ Vt
    result = least_squares(A, b, l2=2.0, sample_weight=weights)
    assert result.success and result.nit < 50
    assert np.linalg.norm(result.x - x) < 1e-3 * np.linalg.norm(x)


def test_a_path_with_many_targets():
    rng = np.random.default_rng(5)
    A, B = rng.normal(size=(1500, 90)), rng.normal(size=(1500, 120))
    for l2, result in zip([3.0, 0.0], Objective(A, B, "least_squares").path([3, 0]), strict=True):
        assert_allclose(result.x, np.linalg.solve(A.T @ A + l2 * np.eye(90), A.T @ B), atol=1e-6)


def test_a_wide_lasso_that_is_all_but_basis_pursuit():
    rng = np.random.default_rng(6)
    A, b = rng.normal(size=(40, 110)), rng.normal(size=40)
    l1 = 1e-7 * abs(A.T @ b).max()
    least_norm = scipy.optimize.linprog(np.ones(220), A_eq=np.hstack([A, -A]), b_eq=b).fun
    result = least_squares(A, b, l1=l1)
    assert result.success and result.fun <= l1 * least_norm * (1 + 2e-6)


@pytest.mark.parametrize("noise", [1e-4, 1e-6])
def test_a_non_negative_spectrum_of_decay_times(noise):
    A = np.exp(-np.linspace(0.01, 5, 160)[:, None] / np.geomspace(0.01, 20, 80))
    b = A[:, [15, 40, 66]] @ [1.0, 0.4, 0.7] + noise * np.random.default_rng(7).normal(size=160)
    least = scipy.optimize.nnls(A, b, maxiter=10**5)[1] ** 2 / 2
    assert_reaches(least_squares(A, b, lower=0.0), least)


@pytest.mark.parametrize("bound", [30.0, 300.0])
def test_poisson_whose_bounds_are_far_from_the_null_model(bound):
    rng = np.random.default_rng(8)
    A, y = rng.normal(size=(120, 1)), rng.poisson(2.0, 120)
    result = glm(A, y, "poisson", upper=-bound, fit_intercept=True)
    assert result.success and result.nit < 500 and result.x == -bound
    balanced = np.log(y.sum()) - np.logaddexp.reduce(-bound * A[:, 0])
    assert result.intercept == pytest.approx(balanced, abs=0.05)


@pytest.mark.parametrize("terms", [{"lower": 0.0}, {"l1": 3.0}], ids=str)
def test_many_targets_with_automatic_thresholds_and_constraints(terms):
    rng = np.random.default_rng(9)
    A = rng.normal(size=(120, 8))
    B = A @ rng.normal(size=(8, 12)) + rng.standard_t(2, (120, 12))
    together = huber(A, B, fit_intercept=True, **terms)
    alone = [huber(A, b, fit_intercept=True, **terms).x for b in B.T]
    assert together.success
    assert_allclose(together.x.T, alone, atol=2e-3)


def test_a_bound_that_binds_nothing_keeps_the_sparse_factor():
    n = 8000
    curvature = sp.diags([200.0, -400.0, 200.0], [0, 1, 2], (n - 2, n))
    A = sp.csr_array(sp.vstack([sp.eye(n), curvature]))
    b = np.append(np.random.default_rng(10).normal(size=n), np.zeros(n - 2))
    free, bounded = least_squares(A, b), least_squares(A, b, upper=50.0)
    assert_reaches(bounded, free.fun)
    assert bounded.nit <= free.nit + 10


def test_an_unproved_success_cannot_be_improved():
    """Deblurring within bounds, too large for a factor, where the gradient is small early on."""
    side, rng = 64, np.random.default_rng(11)
    blur = np.exp(-0.5 * (np.subtract.outer(*[np.arange(side)] * 2) / 1.3) ** 2)

    def apply(x):
        return (blur @ x.reshape(side, side) @ blur).ravel()

    A = sp.linalg.LinearOperator((side**2, side**2), apply, apply, dtype=float)
    b = apply(1.0 * (rng.random(side**2) < 0.3)) + 0.3 * rng.normal(size=side**2)
    result = least_squares(A, b, lower=0.0, tol=1e-3)

    def fun(x):
        residual = apply(x) - b
        return residual @ residual / 2, apply(residual)

    options = {"ftol": 0, "gtol": 0, "maxiter": 1000}
    bounds = scipy.optimize.Bounds(0, np.inf)
    further = scipy.optimize.minimize(
        fun, result.x, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    assert result.success and result.fun <= further.fun * (1 + 1e-3)
    assert (result.gap == np.inf) == ("not proved" in result.message)


@pytest.mark.parametrize("form", FORMATS)
def test_an_infinite_l1_drops_its_column(form):
    rng = np.random.default_rng(12)
    A, y = rng.normal(size=(80, 4)), rng.random(80) < 0.5
    result = logistic(FORMATS[form](A), y, l1=[0.1, np.inf, 0.1, np.inf], x0=np.ones(4))
    assert_array_equal(result.x[1::2], 0.0)
    assert_allclose(result.x[::2], logistic(A[:, ::2], y, l1=0.1).x, atol=1e-4)


def test_a_category_of_integers_is_fitted_as_numbers_with_a_warning():
    frame, b = pd.DataFrame({"size": [1.0, 2, 4, 3], "ward": [7, 9, 7, 8]}), [1.0, 3, 2, 5]
    with pytest.warns(UserWarning, match="'ward'"):
        result = least_squares(frame.astype({"ward": "category"}), b)
    assert_array_equal(result.x, least_squares(frame, b).x)


def three_factors(rng, rows, levels):
    factors = [np.eye(count)[rng.integers(count, size=rows)] for count in levels]
    A = np.column_stack([rng.normal(size=rows), *factors])
    return A, A @ rng.normal(size=A.shape[1])


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("seed", range(3))
def test_dropping_the_separated_counts_leaves_a_minimiser(seed, form):
    rng = np.random.default_rng(seed)
    A, z = three_factors(rng, 300, (60, 25, 8))
    y = rng.poisson(np.exp(z - 1.5))
    with pytest.warns(ConvergenceWarning, match="result.separated"):
        result = glm(FORMATS[form](A), y, "poisson")
    assert result.status is Status.NO_MINIMISER and result.direction.shape == result.x.shape
    moves = A @ result.direction
    assert not y[result.separated].any() and np.all(moves[result.separated] < 0)
    assert abs(moves[~result.separated]).max() < 1e-6 * abs(moves).max()
    rest = glm(FORMATS[form](A), y, "poisson", sample_weight=~result.separated)
    assert rest.success and rest.separated is None and rest.direction is None


def test_dropping_the_separated_labels_leaves_a_minimiser():
    rng = np.random.default_rng(0)
    A, z = three_factors(rng, 400, (40, 10, 4))
    y = 1 * (z > rng.logistic(size=400))
    with pytest.warns(ConvergenceWarning, match="no minimiser"):
        kept = ~logistic(A, y).separated
    assert is_separated(A, y) and not is_separated(A[kept], y[kept])
    assert kept.sum() > 200


def test_a_path_that_drops_a_huge_penalty_reports_the_value_that_is_left():
    rng = np.random.default_rng(13)
    A = rng.normal(size=(30, 4))
    b = A @ np.full(4, 1e5) + 1e-4 * rng.normal(size=30)
    last = Objective(A, b, "least_squares", lower=1e5 - 1e-9).path([1e3, 0.0])[-1]
    least = scipy.optimize.nnls(A, b - A @ np.full(4, 1e5 - 1e-9))[1] ** 2 / 2
    assert last.success and last.fun == pytest.approx(least, rel=1e-4)
