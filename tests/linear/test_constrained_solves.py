"""L1 penalties and bounds, against LARS, SciPy and the optimality conditions."""

import pickle

import dask.array
import numba
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator
from sklearn.linear_model import LassoLars

from adaagm_fast import ConvergenceWarning, Objective, Status, glm, huber, least_squares, logistic

CONTAINERS = {
    "dense": np.asarray,
    "fortran": np.asfortranarray,
    "float32": lambda A: A.astype(np.float32),
    "csr": scipy.sparse.csr_array,
    "operator": aslinearoperator,
    "dask": lambda A: dask.array.from_array(A, (len(A) // 2, -1)),
}


def table(rows, columns, seed=0):
    """Correlated columns off centre, which float32 holds exactly."""
    rng = np.random.default_rng(seed)
    A = (rng.normal(size=(rows, columns)) + rng.normal(size=(rows, 1)) + 2).astype(np.float32)
    signal = A[:, :6] @ [2.0, -2.0, 1.0, -1.0, 0.5, -0.5]
    return A.astype(float), signal + rng.normal(size=rows)


def assert_proved(result):
    assert result.success and result.gap <= 1e-6 * result.fun


def assert_stationary(objective, result, l1, lower=-np.inf, upper=np.inf, atol=1e-4):
    x = result.x.reshape(len(result.x), -1)
    point = np.vstack([x, np.reshape(result.intercept, -1)])
    value, gradient = objective(point if result.x.ndim == 2 else point[:, 0])
    gradient = gradient.reshape(point.shape)
    l1, lower, upper = (np.reshape(limit, (-1, 1)) for limit in (l1, lower, upper))
    least = np.where(x < upper, np.where(x < 0, l1, -l1), -np.inf)
    most = np.where(x > lower, np.where(x > 0, -l1, l1), np.inf)
    assert_array_equal(x.clip(lower, upper), x)
    assert_allclose(gradient[:-1], gradient[:-1].clip(least, most), atol=atol)
    assert_allclose(gradient[-1], 0, atol=atol)
    assert result.fun == pytest.approx(value + (l1 * abs(x)).sum(), rel=1e-9)


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("shape", [(200, 70), (40, 300)], ids=["tall", "wide"])
def test_the_lasso_is_that_of_lars(shape, container):
    A, b = table(*shape)
    expected = LassoLars(3.0 / len(A)).fit(A, b)
    result = least_squares(CONTAINERS[container](A), b, l1=3.0, fit_intercept=True)
    assert_proved(result)
    assert_array_equal(result.x != 0, abs(expected.coef_) > 1e-12)
    assert_allclose(result.x, expected.coef_, atol=1e-5)
    assert result.intercept == pytest.approx(expected.intercept_, abs=1e-4)


@pytest.mark.parametrize("container", ["dense", "csr", "operator", "dask"])
@pytest.mark.parametrize("shape", [(200, 70), (90, 200)], ids=["tall", "wide"])
def test_non_negative_least_squares_is_scipys(shape, container):
    A, b = table(*shape)
    expected, result = (
        scipy.optimize.nnls(A, b)[0],
        least_squares(CONTAINERS[container](A), b, lower=0),
    )
    assert_proved(result)
    assert_array_equal(result.x > 0, expected > 0)
    assert_allclose(result.x, expected, atol=1e-6)


def test_a_box_is_scipys_and_its_bounds_are_exact():
    A, b = table(120, 30)
    lower, upper = np.linspace(-0.3, 0.1, 30), 0.1 + 1 / 3
    expected = scipy.optimize.lsq_linear(A, 1e3 * b, (lower, upper), method="bvls", tol=1e-14)
    result = least_squares(A, 1e3 * b, lower=lower, upper=upper)
    assert_proved(result)
    assert_allclose(result.x, expected.x, atol=1e-7)
    assert_array_equal((result.x == upper) * 1 - (result.x == lower), expected.active_mask)


@numba.njit
def log_cosh(prediction, target):
    return np.log(np.cosh(prediction - target)), np.tanh(prediction - target)


LOSSES = {
    "least_squares": ("least_squares", lambda b: b, {}),
    "outputs": ("least_squares", lambda b: np.c_[b, -30 * b, b * b], {}),
    "huber": ("huber", lambda b: b, {"delta": 0.5}),
    "huber outputs": ("huber", lambda b: np.c_[b, -b], {"delta": 0.5}),
    "logistic": ("logistic", lambda b: b > 0, {}),
    "multinomial": ("logistic", lambda b: np.digitize(b, [-2, 0, 2]), {}),
    "squared_hinge": ("squared_hinge", lambda b: b > 0, {}),
    "poisson": ("poisson", lambda b: np.round(np.exp(b / 4)), {}),
    "gamma": ("gamma", lambda b: np.exp(b / 4), {}),
    "tweedie": ("tweedie", lambda b: np.maximum(b, 0), {"power": 1.5}),
    "binomial": ("binomial", lambda b: np.round(0.5 + np.tanh(b) / 2, 1), {}),
    "own": (log_cosh, lambda b: b, {}),
}


@pytest.mark.parametrize("container", ["dense", "csr"])
@pytest.mark.parametrize("name", LOSSES)
def test_every_loss_meets_the_optimality_conditions(name, container):
    (A, b), (loss, target, terms) = table(150, 140), LOSSES[name]
    rng = np.random.default_rng(1)
    limits = {
        "l1": np.r_[0.0, 0.0, rng.uniform(2, 6, 138)],
        "lower": np.r_[-np.inf, -0.1, 0.2, np.full(137, -np.inf)],
        "upper": np.r_[np.inf, np.inf, 0.2, np.full(137, 0.05)],
    }
    terms = terms | {"sample_weight": rng.integers(3, size=150), "offset": 0.1, "l2": 0.01}
    objective = Objective(
        CONTAINERS[container](A), target(b), loss, fit_intercept=True, **terms, **limits
    )
    result = objective.solve(tol=1e-9)
    assert_proved(result)
    assert_stationary(objective, result, **limits)
    assert (result.x == 0).any()


@pytest.mark.parametrize("name", ["least_squares", "huber", "logistic", "multinomial", "poisson"])
@pytest.mark.parametrize(
    "limits", [{"l1": 2.0}, {"lower": 0.0, "l2": 0.1}, {"lower": -0.2, "upper": 0.2}]
)
def test_the_gap_bounds_the_distance_from_the_minimum_whatever_the_status(name, limits):
    (A, b), (loss, target, terms) = table(100, 20), LOSSES[name]
    objective = Objective(A, target(b), loss, fit_intercept=True, **terms, **limits)
    least = objective.solve(tol=1e-10).fun
    with pytest.warns(ConvergenceWarning):
        results = [objective.solve(max_iter=count) for count in (0, 1, 2, 4, 8)]
    assert all(result.fun - least <= result.gap + 1e-12 * least for result in results)
    assert results[-1].gap < np.inf


def test_a_support_too_large_to_factor_is_found_by_epochs():
    rng = np.random.default_rng(0)
    A = scipy.sparse.random(6000, 9000, 0.002, format="csr", random_state=rng)
    y = A @ rng.normal(size=9000) > 0
    objective = Objective(A, y, "logistic", l1=0.3, l2=0.3, fit_intercept=True, parallel=True)
    result = objective.solve()
    assert_proved(result)
    assert_stationary(objective, result, 0.3, atol=1e-3)
    assert np.count_nonzero(result.x) > 3000 and result.nfev < 120


def test_a_working_set_reports_the_same_run_when_watched():
    A, b = table(60, 2000)
    seen = []
    quiet = logistic(A, b > 0, l1=1.0, fit_intercept=True)
    watched = logistic(A, b > 0, l1=1.0, fit_intercept=True, history=True, callback=seen.append)
    assert_array_equal(watched.x, quiet.x)
    assert [iterate.nit for iterate in seen] == list(range(1, quiet.nit + 1))
    assert len(watched.history["fun"]) == quiet.nit + 1
    assert_allclose(seen[-1].x, quiet.x, atol=1e-3)
    assert quiet.nfev < 60


def test_a_callback_can_stop_the_run_at_a_feasible_point():
    def stop(iterate):
        raise StopIteration

    A, b = table(60, 2000)
    result = logistic(A, b > 0, l1=0.1, lower=0.0, callback=stop)
    assert (result.status, result.nit, result.x.min()) == (Status.STOPPED, 1, 0.0)


@pytest.mark.parametrize("l1", [2.0, np.r_[0.0, np.full(23, 2.0)], np.tile([1.0, 2.0, 3.0], 8)])
def test_repeated_columns_cost_what_the_cheapest_copy_does(l1):
    A, b = table(50, 8)
    result = least_squares(np.tile(A, 3), b, l1=l1, fit_intercept=True)
    cheapest = np.broadcast_to(l1, 24).reshape(3, 8).min(0)
    assert_proved(result)
    assert result.fun == pytest.approx(least_squares(A, b, l1=cheapest, fit_intercept=True).fun)


def test_a_penalised_copy_of_a_huge_column_is_emptied():
    """Its penalty is far below the rounding of its Hessian, and falls along a null direction."""
    A, b = table(80, 6)
    A = np.c_[A, 1e7 * A[:, 0], 1e7 * A[:, 0]]
    l1 = np.r_[np.full(6, 1.0), 0.0, 1.0]
    result = least_squares(A, b, l1=l1, fit_intercept=True)
    assert_proved(result)
    assert result.x[0] == 0.0


@pytest.mark.parametrize("seed", range(8))
def test_a_penalty_at_rounding_on_one_of_a_full_set_of_dummies_is_proved(seed):
    rng = np.random.default_rng(seed)
    A, b = np.eye(7)[np.arange(100) % 7], rng.normal(size=100)
    assert_proved(least_squares(A, b, l1=3e-16 * np.eye(7)[5], fit_intercept=True))


def test_nearly_dependent_columns_are_resolved():
    rng = np.random.default_rng(0)
    start, wait = 1.7e9 + 3e7 * rng.random(500), rng.exponential(size=500)
    noise = rng.normal(size=(500, 20))
    b, l1 = wait + 0.1 * rng.normal(size=500), np.r_[0.0, 0.0, np.full(20, 3.0)]
    result = least_squares(np.c_[start, start + wait, noise], b, l1=l1, fit_intercept=True)
    plain = least_squares(np.c_[start - 1.7e9, wait, noise], b, l1=l1, fit_intercept=True)
    assert_proved(result)
    assert result.fun == pytest.approx(plain.fun, rel=1e-5)


def test_free_levels_beside_a_penalised_column_are_proved():
    rng = np.random.default_rng(0)
    levels = scipy.sparse.csr_array(
        (np.ones(20_000), (np.arange(20_000), np.arange(20_000) % 5000))
    )
    A = scipy.sparse.hstack([scipy.sparse.csr_array(rng.normal(size=(20_000, 2))), levels]).tocsr()
    b = A @ np.r_[1.0, 0.0, rng.normal(size=5000)] + rng.normal(size=20_000)
    result = least_squares(A, b, l1=np.r_[900.0, 900.0, np.zeros(5000)])
    assert_proved(result)
    assert result.x[0] > 0.9 and result.x[1] == 0.0


def test_a_penalty_that_overflows_in_the_targets_units_leaves_zeros():
    A, b = table(30, 8)
    result = least_squares(A, 1e-20 * b, l1=1e300)
    assert result.success and not result.x.any()


def test_a_bound_far_from_the_null_model_is_still_met():
    A, b = table(30, 8)
    result = least_squares(A, b, lower=np.r_[1e12, np.full(7, -np.inf)])
    assert_proved(result)
    assert_allclose(
        result.x[1:], np.linalg.lstsq(A[:, 1:], b - 1e12 * A[:, 0], rcond=None)[0], rtol=1e-6
    )


def test_equal_bounds_fix_every_coefficient():
    A, b = table(30, 8)
    x = np.linspace(-1, 1, 8)
    result = least_squares(A, b, lower=x, upper=x, fit_intercept=True)
    assert_proved(result)
    assert_array_equal(result.x, x)
    assert result.intercept == pytest.approx((b - A @ x).mean())


def test_an_empty_column_goes_to_its_nearest_point():
    A, b = table(30, 8)
    A[:, 6:] = 0.0
    result = least_squares(A, b, lower=np.r_[np.full(7, -9.0), 2.0], x0=np.full(8, 5.0))
    assert result.x[6:].tolist() == [0.0, 2.0]


def test_a_start_outside_the_bounds_is_moved_onto_them():
    A, b = table(30, 8)
    with pytest.warns(ConvergenceWarning):
        result = least_squares(A, b, upper=1.0, x0=np.arange(8.0), max_iter=0)
    assert result.x.tolist() == [0.0] + [1.0] * 7


def test_a_minimiser_is_missing_only_if_the_way_out_is_open():
    A, _ = table(60, 8)
    y, l1 = A[:, 0] > 2, np.r_[0.0, np.ones(7)]
    with pytest.warns(ConvergenceWarning, match="column 0 and"):
        assert logistic(A, y, l1=l1, lower=0, fit_intercept=True).status == Status.NO_MINIMISER
    for limits in {"l1": 1e-3}, {"l1": l1, "upper": 30.0}:
        assert_proved(logistic(A, y, fit_intercept=True, **limits))


def test_the_automatic_threshold_fits_the_constrained_residuals():
    A, b = table(300, 150)
    result = huber(A, b, l1=20.0, fit_intercept=True)
    sizes = abs(A @ result.x + result.intercept - b)
    assert_proved(result)
    assert result.delta == pytest.approx(1.345 * np.median(sizes) / 0.6744897501960817, rel=1e-5)


def test_limits_without_effect_give_the_smooth_solve():
    A, b = table(20, 30)
    result = least_squares(A, b, l1=np.zeros(30), lower=np.full(30, -np.inf), upper=None)
    assert_array_equal(result.x, least_squares(A, b).x)


def test_an_objective_keeps_its_own_limits_and_stays_smooth():
    (A, b), lower = table(30, 8), np.zeros(8)
    objective = Objective(A, b, "least_squares", l1=1.0, lower=lower)
    lower -= 1.0
    assert objective(np.ones(8))[0] == pytest.approx(((A.sum(1) - b) ** 2).sum() / 2)
    for each in objective, pickle.loads(pickle.dumps(objective)):
        assert_array_equal(each.solve().x, least_squares(A, b, l1=1.0, lower=0.0).x)


def test_inside_njit():
    @numba.njit
    def fit(A, y, l1):
        return glm(A, y, "poisson", l1=l1, upper=0.1, fit_intercept=True).x

    A, b = table(80, 200)
    y, l1 = np.round(np.exp(b / 4)), np.full(200, 4.0)
    assert_array_equal(fit(A, y, l1), glm(A, y, "poisson", l1=l1, upper=0.1, fit_intercept=True).x)
    with pytest.raises(ValueError, match=r"l1\[0\] is -4"):
        fit(A, y, -l1)


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"l1": -1.0}, "l1 must not be negative"),
        ({"l1": [0, 0, np.nan, 0, 0, 0]}, r"l1\[2\] is NaN"),
        ({"l1": [1.0, 2.0]}, r"l1 has shape \(2,\)"),
        ({"lower": np.zeros((6, 1))}, r"lower has shape \(6, 1\)"),
        ({"upper": []}, r"upper has shape \(0,\)"),
        ({"upper": [1, np.nan, 1, 1, 1, 1]}, r"upper\[1\] is nan"),
        ({"lower": np.inf}, "lower is inf"),
        ({"lower": [0, 0, 0, 2, 0, 0], "upper": 1}, r"lower\[3\] is 2.0 and upper is 1.0"),
    ],
)
def test_bad_limits_are_named(limits, message):
    with pytest.raises(ValueError, match=message):
        least_squares(*table(10, 6), **limits)
