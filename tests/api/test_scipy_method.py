"""The method behind `scipy.optimize.minimize`."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from test_minimize import CENTRE, bowl, compiled_bowl

from adaagm_fast import ConvergenceWarning, Status, minimize, scipy_method


def solve(fun=bowl, jac=True, **keywords):
    return scipy.optimize.minimize(fun, np.zeros(4), (CENTRE,), scipy_method, jac, **keywords)


@pytest.mark.parametrize("fun", [bowl, compiled_bowl], ids=["python", "njit"])
@pytest.mark.parametrize("tol", [None, 1e-2, 1e-11])
def test_gives_what_minimize_gives(fun, tol):
    result, expected = solve(fun, tol=tol), minimize(fun, np.zeros(4), CENTRE, tol=tol)
    assert_array_equal(result.x, expected.x)
    assert (result.success, result.nfev) == (True, expected.nfev)


def test_jac_as_a_function():
    result = solve(lambda x, c: bowl(x, c)[0], lambda x, c: bowl(x, c)[1])
    assert_array_equal(result.x, solve().x)


@pytest.mark.parametrize("jac", [None, False, "2-point", "3-point"])
def test_without_a_gradient_it_takes_differences(jac):
    result = solve(lambda x, c: bowl(x, c)[0], jac)
    assert result.success
    assert_allclose(result.x, CENTRE, atol=1e-6)
    assert_allclose(result.jac, bowl(result.x, CENTRE)[1], atol=1e-7)
    assert 0 < 5 * result.njev <= result.nfev


def test_convex_is_an_option():
    def fun(x, centre):
        return scipy.optimize.rosen(x), scipy.optimize.rosen_der(x)

    result = solve(fun, options={"convex": False}, bounds=[(None, 2)] * 4)
    assert_allclose(result.x, 1, atol=1e-5)
    assert_array_equal(result.jac, scipy.optimize.rosen_der(result.x))


def test_options(capsys):
    with pytest.warns(ConvergenceWarning):
        result = solve(options={"maxiter": 2, "history": True, "disp": True})
    assert (result.status, result.nit, len(result.history["fun"])) == (Status.MAX_ITER, 2, 3)
    assert "MAX_ITER" in capsys.readouterr().out


def test_a_callback_gets_the_point():
    points = []
    result = solve(callback=points.append)
    assert np.shape(points) == (result.nit, 4)
    assert_array_equal(points[-1], result.x)


def test_a_callback_can_ask_for_a_result_and_stop():
    def callback(intermediate_result):
        assert intermediate_result["fun"] == bowl(intermediate_result.x, CENTRE)[0]
        if intermediate_result.nit == 3:
            raise StopIteration

    result = solve(callback=callback)
    assert (result.status, result.nit) == (Status.STOPPED, 3)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("bounds", [0, 1]),
        ("constraints", {"type": "eq", "fun": np.sum}),
        ("constraints", [scipy.optimize.LinearConstraint(np.ones(4), 0, 1)]),
        ("options", {"maxiter": 1, "max_iter": 1}),
    ],
)
def test_what_cannot_be_honoured_is_refused(name, value):
    with pytest.raises(ValueError, match=name):
        solve(**{name: value})


def test_what_is_not_used_is_pointed_out():
    with pytest.warns(scipy.optimize.OptimizeWarning, match="Unknown solver options: maxls"):
        assert solve(options={"maxls": 5}).success
    with pytest.warns(RuntimeWarning, match="does not use hess"):
        assert solve(hess=lambda x, centre: np.eye(4)).success


@pytest.mark.parametrize("fun", [bowl, compiled_bowl], ids=["python", "njit"])
@pytest.mark.parametrize("tol", [1e-1, 1e-9])
def test_the_result_has_the_gradient_at_its_point(fun, tol):
    result = solve(fun, tol=tol)
    assert_array_equal(result.jac, fun(result.x, CENTRE)[1])
    assert result.njev == result.nfev


@pytest.mark.parametrize("shape", [(4, 1), (1, 4)])
def test_a_gradient_may_be_a_column_or_a_row(shape):
    result = solve(lambda x, c: bowl(x, c)[0], lambda x, c: bowl(x, c)[1].reshape(shape))
    assert_array_equal(result.x, solve().x)
    with pytest.raises(ValueError, match=r"gradient has shape \(2, 2\)"):
        solve(lambda x, c: bowl(x, c)[0], lambda x, c: bowl(x, c)[1].reshape(2, 2))


@pytest.mark.parametrize(
    "bounds",
    [[(None, None)] * 4, np.tile([-np.inf, np.inf], (4, 1)), scipy.optimize.Bounds()],
    ids=["None", "array", "Bounds"],
)
def test_bounds_that_bind_nothing(bounds):
    assert_array_equal(solve(bounds=bounds).x, solve().x)
