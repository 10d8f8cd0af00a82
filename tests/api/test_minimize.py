"""`minimize` from Python: its answers, its options, and functions that misbehave."""

import threading
import time

import numpy as np
import pytest
import scipy.optimize
from numba import njit, typed
from numpy.testing import assert_allclose, assert_array_equal

from adaagm_fast import ConvergenceWarning, Status, minimize
from adaagm_fast._api.result import MESSAGES

A = np.random.default_rng(0).normal(size=(60, 8))
X0 = np.ones(8)
CENTRE = np.array([0.3, -1.2, 2.0, 0.7])


def soft_maximum(x, A):
    value, gradient = 0.05 * np.sum(x * x), 0.1 * x
    weights = np.exp(A @ x - np.max(A @ x))
    return value + np.max(A @ x) + np.log(weights.sum()), gradient + weights @ A / weights.sum()


def bowl(x, centre):
    value, gradient = 0.0, np.empty(len(x))
    for j in range(len(x)):
        value += (j + 1) * np.cosh(x[j] - centre[j])
        gradient[j] = (j + 1) * np.sinh(x[j] - centre[j])
    return value, gradient


compiled_bowl = njit(bowl)
both_ways = pytest.mark.parametrize("fun", [bowl, compiled_bowl], ids=["python", "njit"])
either_way = pytest.mark.parametrize("compile_", [lambda f: f, njit], ids=["python", "njit"])


def quadratic(curvatures, centre, offset=0.0):
    return lambda x: (0.5 * curvatures @ (x - centre) ** 2 + offset, curvatures * (x - centre))


def failing(fun, x0, status, *args, **options):
    with np.errstate(all="ignore"), pytest.warns(ConvergenceWarning) as caught:
        result = minimize(fun, x0, args, **options)
    assert (result.status, result.success) == (status, False)
    assert [warning.filename for warning in caught] == [__file__]
    assert result.message in str(caught[0].message)
    return result


def test_agrees_with_scipy_in_few_evaluations():
    result = minimize(soft_maximum, X0, (A,))
    peer = scipy.optimize.minimize(soft_maximum, X0, (A,), jac=True, tol=1e-12)
    assert isinstance(result, scipy.optimize.OptimizeResult)
    assert (result.success, result.status, result.intercept) == (True, Status.CONVERGED, 0.0)
    assert result.optimality <= 1e-6
    assert result.fun == soft_maximum(result.x, A)[0]
    assert_allclose(result.x, peer.x, atol=1e-6)
    assert result.nfev <= 30


def test_every_status_has_its_own_message():
    assert len({MESSAGES[status] for status in Status}) == len(Status)


@both_ways
@pytest.mark.parametrize("x0", [[0, 0, 0, 0], np.zeros(4, "f4"), np.zeros(8)[::2]], ids=type)
def test_any_start_gives_the_same_answer_and_is_not_changed(fun, x0):
    assert_array_equal(minimize(fun, x0, CENTRE).x, minimize(fun, np.zeros(4), (CENTRE,)).x)
    assert not np.any(x0)


@either_way
def test_jac_as_a_function(compile_):
    value = compile_(lambda x, centre: compiled_bowl(x, centre)[0])
    gradient = compile_(lambda x, centre: compiled_bowl(x, centre)[1])
    result = minimize(value, np.zeros(4), CENTRE, jac=gradient)
    assert_array_equal(result.x, minimize(compiled_bowl, np.zeros(4), CENTRE).x)


@either_way
def test_a_function_may_reuse_its_gradient_and_overwrite_x(compile_):
    def fun(x, centre, buffer):
        value, gradient = compiled_bowl(x, centre)
        for j in range(len(x)):
            buffer[j], x[j] = gradient[j], np.nan
        return value, buffer

    result = minimize(compile_(fun), np.zeros(4), (CENTRE, np.empty(8)[::2]))
    assert_array_equal(result.x, minimize(compiled_bowl, np.zeros(4), CENTRE).x)


def test_compiled_args_of_many_types():
    @njit
    def fun(x, visited, nested, unused, scale):
        visited.append(x)
        value, gradient = compiled_bowl(x, nested[1][0])
        return scale * value, scale * gradient

    visited = typed.List([np.zeros(4)])
    result = minimize(fun, np.zeros(4), (visited, ("text", (CENTRE,)), None, 3))
    assert_allclose(result.x, CENTRE, atol=1e-6)
    assert len(visited) == result.nfev + 1
    assert_array_equal(visited[1], 0)


@either_way
def test_one_unknown_may_be_a_number(compile_):
    assert_allclose(minimize(compile_(lambda x: ((x - 2) ** 2, 2 * (x[0] - 2))), 0).x, [2.0])


@both_ways
@pytest.mark.parametrize("budget", [0, 1, 2])
def test_out_of_iterations(fun, budget):
    result = failing(fun, np.zeros(4), Status.MAX_ITER, CENTRE, max_iter=budget)
    assert result.nit == budget
    assert result.fun == fun(result.x, CENTRE)[0]


@both_ways
def test_out_of_time(fun):
    result = failing(fun, np.zeros(4), Status.MAX_TIME, CENTRE, max_time=0)
    assert (result.nit, result.fun) == (0, fun(np.zeros(4), CENTRE)[0])


def test_a_tol_of_zero_runs_to_rounding():
    result = failing(soft_maximum, X0, Status.ROUNDING, A, tol=0)
    assert result.optimality < 1e-13


@both_ways
def test_the_callback_sees_each_iterate_and_can_stop(fun):
    seen = []

    def callback(iterate):
        seen.append(iterate)
        if iterate.nit == 5:
            raise StopIteration

    result = minimize(fun, np.zeros(4), CENTRE, callback=callback, history=True)
    assert (result.status, result.success, result.nit) == (Status.STOPPED, False, 5)
    assert [iterate.nit for iterate in seen] == [1, 2, 3, 4, 5]
    assert [fun(iterate.x, CENTRE)[0] for iterate in seen] == list(result.history["fun"][1:])
    assert result.fun == min(iterate.fun for iterate in seen)


@both_ways
@pytest.mark.parametrize("option", ["history", "progress"])
def test_watching_changes_nothing(fun, option):
    watched = minimize(fun, np.zeros(4), CENTRE, **{option: True})
    assert_array_equal(watched.x, minimize(fun, np.zeros(4), CENTRE).x)


def test_a_start_at_the_answer_is_a_quick_success():
    first = minimize(soft_maximum, X0, A, tol=1e-13)
    again = minimize(soft_maximum, first, A)
    assert again.success
    assert again.nfev <= 8


@pytest.mark.parametrize("scale", [1e-200, 1e-12, 1e12, 1e200])
def test_the_units_of_the_value_do_not_matter(scale):
    result = minimize(lambda x: tuple(scale * part for part in soft_maximum(x, A)), X0)
    plain = minimize(soft_maximum, X0, A)
    assert result.nfev == plain.nfev
    assert_allclose(result.x, plain.x, atol=1e-9)


@pytest.mark.parametrize(
    ("fun", "distance"),
    [
        (quadratic(np.arange(1.0, 5), CENTRE), 1e15),
        (quadratic(np.arange(1.0, 5), CENTRE, offset=1e18), 1),
        (quadratic(np.array([1, 1e8, 1e8, 1e8]), CENTRE), 0),
        (quadratic(np.array([1, 1e10, 1e10, 1e10]), CENTRE, offset=-1e10), 0),
        (quadratic(np.array([1e-10, 1, 3, 9]), CENTRE), 0),
        (quadratic(np.logspace(-6, 6, 4), CENTRE), 0),
        (lambda x: bowl(x, CENTRE), 200),
        (lambda x: (np.logaddexp(x - CENTRE, CENTRE - x).sum(), np.tanh(x - CENTRE)), 1e8),
        (lambda x: ((np.exp(x - CENTRE) - x).sum(), np.expm1(x - CENTRE)), -100),
        (lambda x: (((x - CENTRE) ** 4).sum(), 4 * (x - CENTRE) ** 3), 1e4),
    ],
)
def test_far_starts_and_bad_scaling_reach_the_minimiser(fun, distance):
    with np.errstate(all="ignore"):
        result = minimize(fun, distance * np.array([1, -0.5, 2, 1]))
    assert_allclose(result.x, CENTRE, atol=1e-5)


@pytest.mark.parametrize("outside", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("plain", [False, True])
def test_a_step_out_of_the_domain_is_retried_shorter(outside, plain):
    strays = []

    def barrier(x):
        if x.min() <= 0:
            strays.append(x)
            return outside, x
        return np.sum(x - np.log(x)), 1 - 1 / x

    options = {"initial_step": 100.0, "restart": not plain, "precondition": not plain}
    assert_allclose(minimize(barrier, [5.0, 3.0], **options).x, 1, atol=1e-5)
    assert strays


@pytest.mark.parametrize("returned", [(np.nan, [0, 0]), (np.inf, [1, 1]), (1.0, [1, np.nan])])
def test_not_finite_at_the_start(returned):
    result = failing(lambda x: returned, [1.0, 2.0], Status.NOT_FINITE)
    assert (result.nfev, list(result.x), result.optimality) == (1, [1, 2], np.inf)


@pytest.mark.parametrize(
    ("fun", "status"),
    [
        (lambda x: (x @ x if x[0] > 0.5 else np.inf, 2 * x), Status.NOT_FINITE),
        (lambda x: (x @ x if x[0] == 1 else np.nan, 2 * x), Status.NOT_FINITE),
        (lambda x: (x @ x, -2 * x), Status.BAD_GRADIENT),
        (lambda x: (x @ x, 20 * x), Status.BAD_GRADIENT),
        (lambda x: (x @ x, 2 * x + 3), Status.BAD_GRADIENT),
        (lambda x: (1.0, 2 * x), Status.BAD_GRADIENT),
        (lambda x: (-x @ x, -2 * x), Status.NOT_CONVEX),
        (lambda x: (x.sum(), np.ones(2)), Status.UNBOUNDED),
        (lambda x: (x[0] ** 2 + x[1], [2 * x[0], 1]), Status.UNBOUNDED),
        (lambda x: (-np.log(x).sum(), -1 / x), Status.UNBOUNDED),
        (lambda x: (np.exp(x).sum(), np.exp(x)), Status.UNBOUNDED),
    ],
)
def test_a_bad_function_ends_with_its_status_and_the_best_finite_point(fun, status):
    x0 = np.array([1.0, 2.0])
    result = failing(fun, x0, status)
    assert np.isfinite(result.x).all()
    assert -np.inf < result.fun == fun(result.x)[0] <= fun(x0)[0]


@either_way
@pytest.mark.parametrize("kind", [TypeError, StopIteration])
def test_exceptions_reach_the_caller(compile_, kind):
    def fun(x):
        if x[0] != 0:
            raise kind("from the function")
        return compiled_bowl(x, CENTRE.copy())

    with pytest.raises(kind, match="from the function"):
        minimize(compile_(fun), np.zeros(4))


def test_a_compiled_function_that_only_raises():
    @njit
    def fun(x):
        raise KeyError("from the function")

    with pytest.raises(KeyError, match="from the function"):
        minimize(fun, [1.0])


@either_way
@pytest.mark.parametrize(
    ("fun", "words"),
    [
        (lambda x: x[0], r"fun must return \(value, gradient\)"),
        (lambda x: (x[0], x, x), r"fun must return \(value, gradient\)"),
        (lambda x: (x, x[0]), "value must be one real number"),
        (lambda x: (1j, x), "value must .* real number"),
        (lambda x: (x[0], None), "gradient must be .*array"),
        (lambda x: (x[0], x[:1]), r"gradient has shape \(1,\).*\(2,\)"),
    ],
)
def test_wrong_returns_get_a_short_error(compile_, fun, words):
    with pytest.raises((TypeError, ValueError), match=words) as caught:
        minimize(compile_(fun), [1.0, 2.0])
    assert len(str(caught.value)) < 200
    assert caught.value.__context__ is None


@pytest.mark.parametrize(
    ("args", "words"), [((), "cannot compile fun"), ((object(),), r"args\[0\], of type object")]
)
def test_wrong_args_for_a_compiled_function_get_a_short_error(args, words):
    with pytest.raises(TypeError, match=words) as caught:
        minimize(compiled_bowl, np.zeros(4), args)
    assert len(str(caught.value)) < 200


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("x0", x0) for x0 in ([], [np.nan], [[1.0]], "text")],
        *[("jac", jac) for jac in (None, False, "cs")],
        *[("tol", tol) for tol in (-1, np.nan, "small")],
        *[("max_iter", count) for count in (-1, 2.5)],
        ("fun", None),
        ("max_time", -1),
        ("initial_step", 0),
        ("restart", "False"),
        ("convex", "False"),
        ("parameters", (1, 2)),
        ("callback", 3),
    ],
)
def test_bad_arguments_are_named(name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        minimize(**{"fun": bowl, "x0": np.zeros(4), "args": CENTRE, name: value})


@njit
def _waits_for_python(x, flags):
    """Goes on only once a Python thread has answered, which needs the GIL."""
    flags[0] = 1
    for _ in range(2_000_000_000):
        if flags[1] or np.random.random() > 1:  # the call makes the loop read the flag again
            return x[0] * x[0], 2 * x
    raise TimeoutError


def test_the_gil_is_released():
    flags = np.zeros(2)

    def answer():
        while not flags[0]:
            time.sleep(0.001)
        flags[1] = 1

    thread = threading.Thread(target=answer, daemon=True)
    thread.start()
    assert minimize(_waits_for_python, [1.0], flags).success
    thread.join()
