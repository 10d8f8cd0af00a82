"""`convex=False`: it reaches local minima, and calls nothing else a success."""

import copy

import numpy as np
import pytest
import scipy.optimize
from numba import njit
from numpy import cos, exp, log, sin
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from test_confirmation import LOSSES, many_units, minimiser, powers_of_a_year, regression, table

from adaagm_fast import Status, Stepper, minimize
from asv_benchmarks.functions import mgh
from asv_benchmarks.functions.case import with_gradient

pytestmark = pytest.mark.filterwarnings("ignore::adaagm_fast.ConvergenceWarning")
both_gradients = pytest.mark.parametrize("jac", [True, "2-point"])

TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 20)))[0]
CURVATURES = np.r_[np.logspace(0, 2, 19), -0.1]


@njit
def rosenbrock(x):
    bend = x[1] - x[0] ** 2
    gradient = np.array([-400 * x[0] * bend - 2 * (1 - x[0]), 200 * bend])
    return 100 * bend**2 + (1 - x[0]) ** 2, gradient


def solve(value, x0, jac=True, **options):
    fun = with_gradient(value) if jac is True else value
    with np.errstate(all="ignore"):
        return minimize(fun, x0, jac=jac, convex=False, max_iter=600, **options)


def test_the_default_reports_the_curvature_and_names_the_argument():
    result = minimize(rosenbrock, [-1.2, 1.0])
    assert result.status == Status.NOT_CONVEX
    assert "convex=False" in result.message


@pytest.mark.parametrize("options", [{}, {"restart": False}, {"precondition": False}], ids=str)
def test_rosenbrocks_valley(options):
    for x0 in np.random.default_rng(0).uniform(-2, 2, (10, 2)):
        result = minimize(rosenbrock, x0, convex=False, **options)
        assert result.success
        assert_allclose(result.x, 1, atol=1e-3)
        assert result.nfev <= 90 or "precondition" in options


def test_the_standard_functions_end_where_bfgs_finds_no_fall():
    counts = []
    for case in mgh.CASES:
        result = minimize(case.fun, case.x0, convex=False)
        polished = scipy.optimize.minimize(case.fun, result.x, jac=True, method="BFGS", tol=1e-12)
        assert result.success, case.name
        assert result.fun == pytest.approx(polished.fun, rel=1e-6, abs=1e-11), case.name
        counts.append(result.nfev)
    assert stats.gmean(counts) < 70


@both_gradients
@pytest.mark.parametrize(
    ("value", "starts"),
    [
        (lambda x: x[0] ** 2 - x[1] ** 2, [[1, 0], [0, 0], [1, 1e-30]]),
        (lambda x: 1e6 + x[0] ** 2 - x[1] ** 2, [[1, 0], [0, 0]]),
        (lambda x: 5 + x[0] ** 2 - 1e-5 * x[1] ** 2, [[1, 0], [0, 0]]),
        (lambda x: 1 + x[0] ** 2 - x[1] ** 4, [[1, 0], [0, 0]]),
        (lambda x: x.prod(), [[1, 1], [0, 0], [1, 1, 1], [0, 0, 0]]),
        (lambda x: x[0] ** 3 + x[1] ** 2, [[1, 1], [0, 0], [0, 1]]),
        (lambda x: 1 - x[0] ** 3 + x[1] ** 2, [[-1, 1], [0, 0], [0, 1]]),
        (lambda x: (x[0] + x[1]) ** 3 + 10 * (x[0] - x[1]) ** 2, [[1, 0.2], [0, 0]]),
        (lambda x: x[0] + sin(x[0]), [[4], [np.pi]]),
        (lambda x: 100 * (x[1] - x[0] ** 2) ** 2 - x[0], [[0, 0]]),
        (lambda x: (x[1] - x[0]) ** 2 - log(1 + x[0] ** 2), [[0, 0], [3, 1]]),
        (lambda x: x[0] ** 2 + 1e-8 * x[1], [[1, 0]]),
        (lambda x: log(x @ x), [[1, 2]]),
        (lambda x: 1 / (1 + x @ x), [[0, 0]]),
        (lambda x: CURVATURES @ (TURN @ x) ** 2, [np.zeros(20), TURN[:19].sum(0)]),
    ],
)
def test_a_function_without_a_bottom_never_succeeds(value, starts, jac):
    for x0 in starts:
        result = solve(value, x0, jac)
        assert not result.success
        assert -np.inf < result.fun <= value(np.array(x0, float))


def test_a_function_that_levels_off_has_no_minimum():
    assert not solve(lambda x: 1 + exp(-x[0]) + x[1] ** 2, [0, 1]).success
    assert not solve(lambda x: np.arctan(x[0]), [3]).success


@both_gradients
@pytest.mark.parametrize(
    ("value", "starts", "least"),
    [
        (lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [[1, 0], [0, 0], [0, 1e-20], [0, 1]], 0),
        (lambda x: (x @ x - 1) ** 2, [[0, 0, 0], [3, 1]], 0),
        (lambda x: CURVATURES @ (TURN @ x) ** 2 + (TURN[19] @ x) ** 4, [np.zeros(20)], -1 / 400),
        (lambda x: cos(x).sum(), [[0, 0]], -2),
        (lambda x: -exp(-(x - 3) @ (x - 3)), [[0, 0], [-5, -5], [3, 3]], -1),
        (lambda x: log(1 + ([1, 1e9] * x - [1e6, 2]) ** 2).sum(), [[1e6 + 3, 0], [0, 0]], 0),
        (lambda x: 5 * x[0] * x[1] - log(1 - x @ x), [[0, 0], [0.5, 0.5]], log(2.5) - 1.5),
        (lambda x: (x**4).sum(), [[0, 0], [1, 2]], 0),
        (lambda x: (x[0] - 1) ** 2, [[0, 0]], 0),
        (lambda x: 0 * x[0] + 1, [[0, 0]], 1),
    ],
)
def test_saddles_peaks_and_plateaus_are_left_for_a_minimum(value, starts, least, jac):
    for x0 in starts:
        result = solve(value, x0, jac)
        assert result.success
        assert result.fun == pytest.approx(least, abs=1e-8)


@both_gradients
@pytest.mark.parametrize(
    ("value", "x0", "lower", "upper", "least"),
    [
        (lambda x: -x[0] * x[1], [0, 0], 0, 2, -4),
        (lambda x: -x @ x, [0, 0], -1, 1, -2),
        (lambda x: cos(x[0]), [0], 2 * np.pi, 11, -1),
        (lambda x: cos(x[0]) + x[1] ** 2, [0, 0], [-9, 3], [9, 3], 8),
        (lambda x: cos(x).sum(), [5, 5], 0, 0, 2),
        (lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [-1, 1], -2, [0.5, 2], 0.25),
    ],
)
def test_bounds(value, x0, lower, upper, least, jac):
    def within(x):
        assert_array_equal(x.real.clip(lower, upper), x.real)
        return value(x)

    result = solve(within, x0, jac, lower=lower, upper=upper)
    assert result.success
    assert result.fun == pytest.approx(least, abs=1e-8)
    assert result.nit <= 60


def test_a_weibull_likelihood_from_starts_that_run_into_the_bounds():
    rng = np.random.default_rng(0)
    y = 70 * rng.weibull(2.5, 100)

    def value(p):
        return np.sum((y / p[1]) ** p[0] - log(p[0] / p[1]) - (p[0] - 1) * log(y / p[1]))

    shape, _, scale = stats.weibull_min.fit(y, floc=0)
    for x0 in rng.uniform([0.2, 10], [15, 300], (150, 2)):
        result = solve(value, x0, lower=1e-3)
        assert result.success and result.nfev < 150
        assert result.fun == pytest.approx(value([shape, scale]), rel=1e-8)


@pytest.mark.parametrize("outside", [np.nan, np.inf, -np.inf])
def test_a_normal_likelihood_steps_back_into_its_domain(outside):
    y, strays = np.random.default_rng(0).normal(5, 0.01, 50), []

    def fun(p):
        if p[1] <= 0:
            strays.append(p)
            return outside, p
        z = (y - p[0]) / p[1]
        return z @ z / 2 + len(y) * log(p[1]), np.array([-z.sum(), len(y) - z @ z]) / p[1]

    result = minimize(fun, [0.0, 1.0], convex=False)
    assert result.success and strays
    assert_allclose(result.x, [y.mean(), y.std()], rtol=1e-6)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("kind", [powers_of_a_year, many_units])
def test_a_convex_function_loses_none_of_its_care(loss, kind):
    for seed in range(5, 8):
        A, y = table(kind, seed)
        fun, x0 = regression(loss, A, y), np.zeros(A.shape[1])
        x0[-1] = minimiser(loss, A[:, -1:], y)[0]
        result = minimize(fun, x0, convex=False)
        assert result.success
        assert result.fun == pytest.approx(fun(minimiser(loss, A, y))[0], rel=1e-6)


@pytest.mark.parametrize("wrong", [lambda x: -2 * x, lambda x: 2 * x + 3])
def test_a_wrong_gradient_is_blamed(wrong):
    result = minimize(lambda x: (x @ x, wrong(x)), [1.0, 2.0], convex=False)
    assert result.status == Status.BAD_GRADIENT
    assert result.fun <= 5


def test_a_gradient_that_is_always_zero_neither_succeeds_nor_outruns_the_budget():
    result = minimize(lambda x: (x[0], [0.0]), [0.0], convex=False, max_iter=20, history=True)
    assert (result.status, result.nit, len(result.history["fun"])) == (Status.MAX_ITER, 20, 21)
    assert result.nfev < 100


def test_the_best_value_never_rises_and_no_budget_succeeds_at_a_saddle():
    fun = with_gradient(lambda x: x[0] ** 2 + cos(3 * x[1]) + x[1] ** 2)
    stepper, values = Stepper([1.0, 0.0], convex=False), []
    while not stepper.done:
        stepper.tell(*fun(stepper.x))
        stepper = copy.deepcopy(stepper)
        result = stepper.result()
        values.append(result.fun)
        assert result.fun == fun(result.x)[0]
    assert result.success and result.fun < 0
    assert np.all(np.diff(values) <= 1e-15)
    for budget in range(result.nit):
        cut = minimize(fun, [1.0, 0.0], convex=False, max_iter=budget, history=True)
        assert (cut.status, cut.nit) == (Status.MAX_ITER, budget)
        assert len(cut.history["fun"]) == budget + 1
        assert cut.fun in values


def test_compiled_code_takes_the_same_steps():
    @njit
    def inside(x0, convex):
        stepper = Stepper(x0, upper=3.0, convex=convex)
        while not stepper.done:
            value, gradient = rosenbrock(stepper.x)
            stepper.tell(value, gradient)
        return minimize(rosenbrock, x0, upper=3.0, convex=convex), stepper.result()

    x0 = np.array([-1.2, 1.0])
    for convex in True, False:
        expected = minimize(rosenbrock, x0, upper=3.0, convex=convex)
        for result in inside(x0, convex):
            assert_array_equal(result.x, expected.x)
            assert (result.status, result.nfev) == (expected.status, expected.nfev)
