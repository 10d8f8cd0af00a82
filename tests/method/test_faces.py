"""Bounds on a user's own function."""

import copy

import numba
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

from adaagm_fast import Stepper, minimize, scipy_method


def quadratic(seed, size=30, decades=1.0):
    rng = np.random.default_rng(seed)
    units = np.logspace(-decades, decades, size)
    B = (rng.normal(size=(2 * size, size)) + 0.5) * units
    return B, 3 * rng.normal(size=2 * size), -0.1 / units, 0.2 / units


def squares(x, B, b):
    residual = B @ x - b
    return residual @ residual / 2, B.T @ residual


@pytest.mark.parametrize("options", [{}, {"restart": False}, {"precondition": False}])
@pytest.mark.parametrize("seed", range(6))
def test_the_minimum_is_scipys_and_no_call_is_outside(seed, options):
    B, b, lower, upper = quadratic(seed, decades=0.3 if options else 2.0)

    def fun(x):
        assert_array_equal(x.clip(lower, upper), x)
        return squares(x, B, b)

    result = minimize(fun, np.full(30, 50.0), lower=lower, upper=upper, **options)
    expected = scipy.optimize.lsq_linear(B, b, (lower, upper), method="bvls", tol=1e-14)
    assert result.success and result.nfev < 2000
    assert result.fun == pytest.approx(expected.cost, rel=1e-6)
    assert_array_equal((result.x == upper) * 1 - (result.x == lower), expected.active_mask)


@pytest.mark.parametrize("seed", range(8))
def test_unknowns_that_come_and_go_at_a_bound_do_not_spoil_the_diagonal(seed):
    rng = np.random.default_rng(seed)
    blur = np.exp(-((np.subtract.outer(np.arange(200) / 2, np.arange(100)) / 1.5) ** 2))
    counts = rng.poisson(1 + blur @ (100 * rng.exponential(size=100) * (rng.random(100) < 0.3)))

    def fun(x):
        mean = 1 + blur @ x
        return mean.sum() - counts @ np.log(mean), blur.T @ (1 - counts / mean)

    result = minimize(fun, np.ones(100), lower=0.0)
    peer = scipy.optimize.minimize(fun, result.x, jac=True, bounds=[(0, None)] * 100, tol=1e-14)
    assert result.success and result.nfev < 600
    assert result.fun == pytest.approx(peer.fun, rel=1e-9)


def test_a_linear_function_ends_in_a_corner():
    slopes = np.array([1.0, -2.0, 0.0, 1e-3])
    result = minimize(lambda x: (slopes @ x, slopes), np.zeros(4), lower=-3.0, upper=5.0)
    assert result.success and result.x.tolist() == [-3.0, 5.0, 0.0, -3.0]


def test_a_slope_that_is_infinite_on_the_bound_is_kept_clear_of():
    costs = np.array([2.0, 5.0])

    def entropy(x):
        with np.errstate(divide="ignore", invalid="ignore"):
            return x @ (np.log(x) + costs), np.log(x) + costs + 1

    result = minimize(entropy, [1.0, 1.0], lower=0.0)
    assert result.success
    assert_allclose(result.x, np.exp([-3.0, -6.0]), rtol=1e-3)


def test_equal_bounds_leave_nothing_to_do():
    result = minimize(lambda x: (x @ x, 2 * x), [0.0, 9.0], lower=[1.0, 2.0], upper=[1.0, 2.0])
    assert (result.success, result.x.tolist(), result.nfev) == (True, [1.0, 2.0], 1)


def test_every_entry_point_takes_the_same_steps():
    B, b, lower, upper = quadratic(0)
    compiled = numba.njit(squares)
    expected = minimize(compiled, np.zeros(30), (B, b), lower=lower, upper=upper)

    @numba.njit
    def inside(B, b, lower, upper):
        return minimize(compiled, np.zeros(30), (B, b), lower=lower, upper=upper).x

    stepper = copy.deepcopy(Stepper(np.zeros(30), lower=lower, upper=upper))
    while not stepper.done:
        stepper.tell(*compiled(stepper.x, B, b))
    assert_array_equal(inside(B, b, lower, upper), expected.x)
    assert_array_equal(stepper.result().x, expected.x)


@pytest.mark.parametrize(
    "bounds", [[(0, None)] * 30, [(0, None)], scipy.optimize.Bounds(0, np.inf)]
)
def test_scipys_bounds(bounds):
    B, b, _, _ = quadratic(1)
    result = scipy.optimize.minimize(
        squares, np.ones(30), (B, b), scipy_method, True, bounds=bounds
    )
    assert_allclose(result.x, scipy.optimize.nnls(B, b)[0], atol=1e-4)
    assert_allclose(result.jac, squares(result.x, B, b)[1])


def test_bad_bounds_are_named():
    with pytest.raises(ValueError, match=r"lower has shape \(3,\).*2 entries of x0"):
        Stepper([0.0, 0.0], lower=[0, 0, 0])
    with pytest.raises(ValueError, match=r"lower is 1.0 and upper\[1\] is 0.0"):
        Stepper([0.0, 0.0], lower=1, upper=[2, 0])
