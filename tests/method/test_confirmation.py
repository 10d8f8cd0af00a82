"""A callback's success is held back until further steps find no fall."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from adaagm_fast import ConvergenceWarning, Status, Stepper, minimize

ROWS = 200
LOSSES = {
    "squares": lambda z, y: ((z - y) ** 2 / 2, z - y),
    "logistic": lambda z, y: (np.logaddexp(0, z) - (y > 2) * z, expit(z) - (y > 2)),
    "poisson": lambda z, y: (np.exp(z) - y * z, np.exp(z) - y),
}


def regression(loss, A, y, constant=0.0):
    def fun(x):
        with np.errstate(all="ignore"):
            values, slopes = LOSSES[loss](A @ x, y)
            return values.sum() + constant, A.T @ slopes

    return fun


def minimiser(loss, A, y):
    """By Newton's method in an orthonormal basis."""
    Q, R = np.linalg.qr(A)
    c = Q.T @ np.ones(len(y))
    for _ in range(30):
        z = Q @ c
        curvatures = (LOSSES[loss](z + 1e-5, y)[1] - LOSSES[loss](z - 1e-5, y)[1]) / 2e-5
        c -= np.linalg.solve(Q.T * curvatures @ Q, Q.T @ LOSSES[loss](z, y)[1])
    return np.linalg.solve(R, c)


def powers_of_an_amount(rng):
    return np.vander(rng.lognormal(rng.uniform(5, 12), 0.5, ROWS), 3, increasing=True)


def powers_of_a_year(rng):
    return np.vander(rng.uniform(1990, 2020, ROWS), 3, increasing=True)


def many_units(rng):
    return rng.normal(1, 1, (ROWS, 30)) * 10 ** rng.uniform(0, rng.uniform(4, 12), 30)


def table(kind, seed):
    rng = np.random.default_rng(seed)
    A = kind(rng)
    return A, rng.poisson(np.exp(0.8 + 0.3 * np.sin(2 * A[:, 1] / A[:, 1].std()))) * 1.0


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("kind", [powers_of_an_amount, powers_of_a_year, many_units])
@pytest.mark.parametrize("start", ["zero", "partly right"])
def test_raw_regressions_reach_their_minimum(loss, kind, start):
    for seed in range(5):
        A, y = table(kind, seed)
        fun, best = regression(loss, A, y), minimiser(loss, A, y)
        x0 = np.zeros(len(best))
        if start == "partly right":
            x0[-1] = minimiser(loss, A[:, -1:], y)[0]
        result = minimize(fun, x0)
        assert result.success
        assert result.optimality <= 1e-6
        assert result.fun == fun(result.x)[0] == pytest.approx(fun(best)[0], rel=1e-6)
        assert result.nfev <= 400


@pytest.mark.parametrize("constant", [1e7, -1e4, "to zero"])
def test_a_constant_in_the_value_hides_nothing(constant):
    A, y = table(powers_of_an_amount, 0)
    plain = regression("squares", A, y)
    least = plain(minimiser("squares", A, y))[0]
    fun = regression("squares", A, y, -least if constant == "to zero" else constant)
    assert plain(minimize(fun, np.zeros(3)).x)[0] == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("decades", [3, 6, 12])
def test_hundreds_of_separate_unknowns_in_their_own_units(decades):
    units = np.logspace(0, decades, 300)

    def fun(x):
        error = units * x - 1
        return np.hypot(1, error).sum(), units * error / np.hypot(1, error)

    result = minimize(fun, np.zeros(300), max_iter=300)
    assert_allclose(units * result.x, 1, atol=1e-3)


def test_no_budget_gives_a_false_success():
    A, y = table(powers_of_an_amount, 1)
    fun, statuses = regression("squares", A, y), set()
    least = fun(minimiser("squares", A, y))[0]
    for budget in range(70):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            result = minimize(fun, np.zeros(3), max_iter=budget)
        assert result.nit <= budget
        assert not result.success or result.fun == pytest.approx(least, rel=1e-6)
        statuses.add(result.status)
    assert statuses == {Status.MAX_ITER, Status.CONVERGED}


def test_a_callback_that_stops_a_trial_gets_no_success():
    A, y = table(lambda rng: rng.normal(size=(ROWS, 10)), 0)
    fun = regression("logistic", A, y)
    on_trial = minimize(fun, np.zeros(10)).nit - 1

    def stop(iterate):
        if iterate.nit == on_trial:
            raise StopIteration

    result = minimize(fun, np.zeros(10), callback=stop)
    assert (result.status, result.optimality <= 1e-6) == (Status.STOPPED, True)


def test_a_stepper_is_held_back_too():
    A, y = table(powers_of_an_amount, 2)
    fun, stepper = regression("squares", A, y), Stepper(np.zeros(3))
    while not stepper.done:
        stepper.tell(*fun(stepper.x))
    assert stepper.result().fun == pytest.approx(fun(minimiser("squares", A, y))[0], rel=1e-6)


@pytest.mark.parametrize("loss", LOSSES)
def test_an_ordinary_problem_pays_a_few_evaluations(loss):
    A, y = table(lambda rng: rng.normal(size=(ROWS, 10)), 0)
    result = minimize(regression(loss, A, y), np.zeros(10), history=True)
    assert result.nit <= np.argmax(result.history["optimality"] <= 1e-6) + 7


def test_alike_unknowns_on_a_grid_keep_the_plain_metric():
    spike = np.eye(200)[70]

    def fun(x):
        slopes = np.diff(x)
        pull = np.diff(slopes, prepend=0, append=0)
        return 50 * slopes @ slopes + (x - spike) @ (x - spike) / 2, x - spike - 100 * pull

    assert minimize(fun, np.zeros(200)).nfev <= 170
