"""Kinds of data on which solvers are known to go wrong."""

import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from optimum import FIXED, FORMATS, LOSSES, newton_gap, sample, solve
from statsmodels.regression.tests.results.results_regression import Longley

from adaagm_fast import ConvergenceWarning, Objective, Status, huber, least_squares, logistic

REGRESSIONS = ["least_squares", "huber"]


@pytest.fixture(params=FORMATS)
def convert(request):
    return FORMATS[request.param]


def coefficients(result):
    return np.r_[result.intercept, result.x]


@pytest.mark.parametrize("loss", REGRESSIONS)
def test_timestamps(loss, convert):
    t = 1.7e12 + np.linspace(0, 20_000, 24).round()
    result = solve(loss, convert(t[:, None]), 5 + 0.002 * (t - t[0]), fit_intercept=True)
    assert_allclose(result.x, [0.002], rtol=1e-9)


@pytest.mark.parametrize("loss", LOSSES)
def test_units_and_origins_of_the_columns_change_nothing(loss, convert):
    A, y = sample(loss, 200, 5)
    A = (A * 1024).round() / 1024  # so that the origins round nothing away
    units, origins = np.array([1e4, 1, 1e-90, 1e90, 1]), np.array([0, 1e4, 0, 0, -1e12])
    result = solve(loss, convert(A * units + origins), y, fit_intercept=True)
    assert_allclose(result.x * units, solve(loss, A, y, fit_intercept=True).x, rtol=1e-5)


@pytest.mark.parametrize("loss", REGRESSIONS)
@pytest.mark.parametrize("unit", [1e-200, 1e140])
def test_units_of_the_target_change_nothing(loss, unit):
    A, b = sample(loss, 50, 3)
    assert_allclose(solve(loss, A, b * unit).x / unit, solve(loss, A, b).x, rtol=1e-5)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_units_of_the_weights_change_nothing(loss, unit):
    A, y = sample(loss, 50, 3)
    result = solve(loss, A, y, l2=unit, sample_weight=np.full(50, unit), fit_intercept=True)
    assert_allclose(result.x, solve(loss, A, y, l2=1.0, fit_intercept=True).x, rtol=1e-5)


def test_a_feature_of_0_and_1e100(convert):
    A = np.array([[0.0], [0.0], [1e100], [1e100]])
    result = logistic(convert(A), [0, 0, 1, 1], l2=1.0)
    assert result.nfev < 1000
    assert_allclose(result.fun, 2 * np.log(2))


@pytest.mark.parametrize("loss", LOSSES)
def test_a_penalised_row_whose_squares_underflow(loss, convert):
    A = np.zeros((30, 2))
    A[7] = 3.7e-208
    result = solve(loss, convert(A), np.arange(30) % 2, l2=1.0)
    assert result.nfev < 10
    assert_allclose(result.x, 0, atol=1e-207)


@pytest.mark.parametrize(("unit", "cause"), [(1e200, "overflows"), (1e-200, "underflows")])
def test_squares_out_of_range_are_refused(unit, cause, convert):
    A, b = sample("least_squares", 20, 3)
    with pytest.raises(ValueError, match=f"column 1.*{cause}"):
        least_squares(convert(A * [1, unit, 1]), b)


def test_nothing_to_fit(convert):
    A = convert([[10.0], [11.0], [28.0]])
    result = huber(A, [8.5] * 3, sample_weight=[2] * 3, fit_intercept=True)
    assert_array_equal(coefficients(result), [8.5, 0])
    assert_array_equal(least_squares(A, np.zeros(3), x0=[4.0]).x, [0])


@pytest.mark.parametrize("last", [1e3, 1e9, 1e30])
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_zero_robust_scale(last, fit_intercept):
    x = np.arange(1.0, 17)
    result = huber(x[:, None], np.r_[x[:-1], last], fit_intercept=fit_intercept)
    assert_allclose(coefficients(result), [0, 1], atol=1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_an_exact_fit_to_most_rows(seed):
    rng = np.random.default_rng(seed)
    A = rng.integers(-4, 5, (60, 2))
    b = A @ [3, -2] + 1 + (np.arange(60) < 6) * rng.normal(0, 100, 60)
    assert_allclose(coefficients(huber(A, b, fit_intercept=True)), [1, 3, -2], atol=1e-8)


def test_the_threshold_follows_noise_far_below_the_signal():
    A, b = sample("huber", 200, 1)
    result = huber(A, b + 1e9 * A[:, 0], fit_intercept=True)
    assert_allclose(result.delta, huber(A, b, fit_intercept=True).delta, rtol=1e-3)


def robust_fit(A, b):
    return sm.RLM(b, sm.add_constant(A)).fit(conv="coefs", tol=1e-12, maxiter=2000)


def test_stackloss(convert):
    data = sm.datasets.stackloss.load_pandas()
    result = huber(convert(data.exog.to_numpy()), data.endog, fit_intercept=True)
    assert_allclose(coefficients(result), robust_fit(data.exog, data.endog).params, atol=5e-5)


@pytest.mark.parametrize("seed", range(6))
def test_automatic_threshold_with_weights_and_outputs(seed):
    rng = np.random.default_rng(seed)
    A, counts = rng.standard_normal((30 + seed, 3)), rng.integers(0, 4, 30 + seed)
    b = (A @ rng.standard_normal((3, 2)) + rng.standard_t(2, (len(A), 2))) * [1e-6, 1e6]
    result = huber(A, b, sample_weight=counts, fit_intercept=True)
    for k in range(2):
        expected = robust_fit(A.repeat(counts, 0), b[:, k].repeat(counts))
        assert_allclose(result.delta[k], 1.345 * expected.scale, rtol=2e-5)
        assert_allclose(result.x[:, k], expected.params[1:], atol=2e-5 * expected.scale)


@pytest.mark.parametrize("delta", [None, 0.4])
@pytest.mark.parametrize("share", [1, 10])
def test_the_size_of_outliers_in_the_target_does_not_matter(delta, share):
    A, b = sample("huber", 200, 4)
    fits = [
        huber(A, np.where(np.arange(200) % 100 < share, size, b), delta=delta, fit_intercept=True)
        for size in (1e4, 1e9, 1e30)
    ]
    for fit in fits[1:]:
        assert_allclose(coefficients(fit), coefficients(fits[0]), atol=1e-4)


@pytest.mark.parametrize("offset", [30, -300, 1e4])
def test_a_logistic_offset_that_saturates_every_row(offset):
    A, y = sample("logistic", 200, 4)
    expected = coefficients(logistic(A, y, fit_intercept=True)) - np.r_[offset, np.zeros(4)]
    fitted = logistic(A, y, offset=offset, fit_intercept=True)
    assert_allclose(coefficients(fitted), expected, atol=1e-5)
    assert_allclose(logistic(sm.add_constant(A), y, offset=offset).x, expected, atol=1e-5)


def test_the_intercept_is_not_penalised():
    result = logistic(sample("logistic", 10, 2)[0], [1] * 7 + [0] * 3, l2=1e9, fit_intercept=True)
    assert_allclose(result.intercept, np.log(7 / 3), rtol=1e-7)


@pytest.mark.parametrize("loss", LOSSES)
def test_weights(loss):
    A, y = sample(loss, 120, 4)
    A[abs(A) < 0.7] = 0
    rng, sparse = np.random.default_rng(1), scipy.sparse.csr_array(A)
    options = {"sample_weight": 10 ** rng.uniform(-2, 2, 120), "fit_intercept": True}
    assert_allclose(solve(loss, sparse, y, **options).x, solve(loss, A, y, **options).x, atol=1e-5)
    counts = rng.integers(0, 10, 120)
    weighted = solve(loss, sparse, y, sample_weight=counts, fit_intercept=True)
    repeated = solve(loss, A.repeat(counts, 0), y.repeat(counts), fit_intercept=True)
    assert_allclose(coefficients(weighted), coefficients(repeated), atol=1e-5)
    assert_allclose(weighted.fun, repeated.fun, rtol=1e-5)


@pytest.mark.parametrize("loss", LOSSES)
def test_a_row_without_weight_may_hold_anything_finite(loss, convert):
    A, y = sample(loss, 40, 3)
    A[::4], weights = 1e300, np.arange(40) % 4 > 0
    result = solve(loss, convert(A), y, sample_weight=weights, fit_intercept=True)
    assert_allclose(result.x, solve(loss, A[weights], y[weights], fit_intercept=True).x, atol=1e-5)


def test_float32_is_accumulated_in_float64():
    A = np.random.default_rng(0).integers(1000, 10_000, (3_000_000, 3)).astype(np.float32)
    result = least_squares(A, A @ np.float32([3, 1, -5]) + 7, fit_intercept=True)
    assert_allclose(coefficients(result), [7, 3, 1, -5], atol=1e-6)


@pytest.mark.parametrize("loss", LOSSES)
def test_degenerate_columns(loss, convert):
    A, y = sample(loss, 60, 3)
    dummies = np.eye(3)[np.arange(60) % 3]
    full = np.c_[A, np.zeros(60), A[:, 0], np.full(60, 0.1), dummies]
    result = solve(loss, convert(full), y, fit_intercept=True, x0=np.ones(9))
    reduced = np.c_[A, dummies]
    assert result.x[3] == 0
    assert abs(result.x).max() < 10
    assert_allclose(
        full @ result.x + result.intercept, reduced @ solve(loss, reduced, y).x, atol=1e-4
    )


@pytest.mark.parametrize("shape", [(1, 2), (20, 50), (300, 900)])
def test_wide_least_squares_has_the_minimum_norm(shape, convert):
    A, b = sample("least_squares", *shape)
    A *= np.logspace(-1, 1, shape[1])
    A[-1] = A[0]
    result = least_squares(convert(A), b, x0=np.ones(shape[1]))
    expected = np.linalg.pinv(A, 1e-10) @ b
    assert_allclose(result.x, expected, atol=1e-5 * abs(expected).max())


@pytest.mark.parametrize("loss", ["logistic", "huber"])
@pytest.mark.parametrize("max_iter", [0, 1, 2])
def test_out_of_budget(loss, max_iter):
    objective = Objective(*sample(loss, 80, 5), loss, fit_intercept=True, **FIXED[loss])
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        result = objective.solve(max_iter=max_iter)
    assert (result.success, result.status, result.nit) == (False, Status.MAX_ITER, max_iter)
    assert_allclose(result.fun, objective(np.r_[result.x, result.intercept])[0], rtol=1e-12)


def certified(name):
    """Regressions of NIST's Statistical Reference Datasets, with their coefficients."""
    if name == "Longley":
        data = sm.datasets.longley.load_pandas()
        return data.exog.to_numpy(), data.endog.to_numpy(), np.roll(Longley().params, 1)
    powers = np.arange(21.0)[:, None] ** np.arange(6)
    known = np.ones(6) if name == "Wampler1" else 0.1 ** np.arange(6)
    return powers[:, 1:], powers @ known, known


@pytest.mark.filterwarnings("ignore:Rounding error ended progress")
@pytest.mark.parametrize("name", ["Longley", "Wampler1", "Wampler2"])
@pytest.mark.parametrize(("tol", "error"), [(None, 1e-6), (0, 1e-8)])
def test_certified_regressions(name, tol, error, convert):
    A, b, known = certified(name)
    fitted = least_squares(convert(A), b, fit_intercept=True, tol=tol)
    assert_allclose(coefficients(fitted), known, rtol=error)
    assert_allclose(least_squares(convert(sm.add_constant(A)), b, tol=tol).x, known, rtol=error)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("rows", [100, 20_000])
def test_polynomial_features_fit_like_an_orthogonal_basis(loss, rows, convert):
    A, y = sample(loss, rows, 1)
    t = np.tanh(A[:, 0])
    basis, powers = np.polynomial.legendre.legvander(t, 8), (t[:, None] + 3) ** np.arange(1, 9)
    result = solve(loss, convert(powers), y, fit_intercept=True, **FIXED[loss])
    assert_allclose(result.fun, solve(loss, basis, y, **FIXED[loss]).fun, rtol=1e-8)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("size", [1e3, 1e30, 1e300])
def test_far_starts(loss, size):
    A, y = sample(loss, 60, 4)
    assert_allclose(solve(loss, A, y, x0=np.full(4, size)).x, solve(loss, A, y).x, atol=1e-5)


@pytest.mark.parametrize("weight", [1, 1e-6, 1e-12])
def test_a_rare_class(weight):
    A, y = sample("logistic", 5000, 4)
    y[30:] = 0
    options = {"sample_weight": np.where(y, weight, 1), "fit_intercept": True}
    assert newton_gap("logistic", A, y, logistic(A, y, **options), **options) < 1e-10


@pytest.mark.parametrize("loss", LOSSES)
def test_one_huge_weight(loss):
    A, y = sample(loss, 100, 4)
    options = {"sample_weight": np.r_[1e10, np.ones(99)], "fit_intercept": True}
    assert newton_gap(loss, A, y, solve(loss, A, y, **options, **FIXED[loss]), **options) < 1e-8


@pytest.mark.parametrize("size", [1e9, 1e30, 1e100])
@pytest.mark.parametrize("l2", [0.0, 1.0])
def test_a_huge_entry_hides_no_column_from_a_classifier(size, l2, convert):
    A, y = sample("logistic", 100, 4)
    options, y[0] = {"l2": l2, "fit_intercept": True}, 1
    # The row is as good as dropped if it agrees with the others. If not, the column is.
    A[0, 0] = size
    expected = logistic(A[1:], y[1:], **options).x
    assert_allclose(logistic(convert(A), y, **options).x, expected, atol=1e-5)
    A[0, 0] = -size
    expected = np.r_[0, logistic(A[1:, 1:], y[1:], **options).x]
    assert_allclose(logistic(convert(A), y, **options).x, expected, atol=1e-5)


@pytest.mark.parametrize("kind", ["row", "sentinel", "column", "target", "coefficient"])
def test_large_numbers_hide_nothing_where_a_factor_is_costly(kind):
    A, b = sample("least_squares", 2500, 400)
    A[:, -1] = 1
    if kind == "row":
        A[3], b[3] = 1e8 * A[3], 1e8 * b[3]
    elif kind == "sentinel":
        A[::25, :3] = 999_999_999
    elif kind == "column":
        A[:, 0] += 1e9
    else:
        b += 1e9 * A[:, -1 if kind == "target" else 0]
    sizes = np.linalg.norm(A, axis=0)
    expected = np.linalg.lstsq(A / sizes, b, rcond=1e-15)[0] / sizes
    assert_allclose(least_squares(A, b).x[1:-1], expected[1:-1], atol=1e-4)


@pytest.mark.parametrize("loss", REGRESSIONS)
def test_columns_lost_to_rounding_are_no_success(loss):
    A, b = sample(loss, 100, 4)
    A[::25, :3] = 1e30
    with pytest.warns(ConvergenceWarning, match="Rounding"):
        assert solve(loss, A, b, fit_intercept=True).status is Status.ROUNDING
