"""Finite differences: in any units, through noise, and inside the bounds."""

import zlib

import numpy as np
import pytest
from numba import njit
from numba.core.errors import TypingError
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import xlogy

from adaagm_fast import Status, minimize

pytestmark = pytest.mark.filterwarnings("ignore::adaagm_fast.ConvergenceWarning")
both_kinds = pytest.mark.parametrize("jac", ["2-point", "3-point"])
either_shape = pytest.mark.parametrize("convex", [True, False])

CENTRE, WEIGHTS = np.array([0.3, -1.2, 2.0, 0.7]), np.array([1.0, 3.0, 10.0, 100.0])
ZERO, LEAST = np.zeros(4), WEIGHTS.sum()


def bowl(x):
    return np.sum(WEIGHTS * np.cosh(x - CENTRE))


def solve(fun, x0, jac, **options):
    with np.errstate(all="ignore"):
        return minimize(fun, x0, jac=jac, max_iter=1000, **options)


def scatter(x):
    return zlib.crc32(x.tobytes()) / 2**31 - 1


def test_every_call_is_counted_and_forward_differences_need_fewer():
    counts = []
    for jac in "2-point", "3-point":
        calls = []
        result = solve(lambda x, calls=calls: calls.append(x) or bowl(x), ZERO, jac)
        assert (result.success, result.nfev, result.fun) == (True, len(calls), bowl(result.x))
        counts.append(result.nfev)
    assert counts[0] < counts[1] < 250


@both_kinds
@either_shape
@pytest.mark.parametrize("units", [[1e-9, 1e-3, 1e3, 1e9], 1e-12, 1e12, 1], ids=str)
@pytest.mark.parametrize("start", [0, 1, 1e-200, 100])
def test_the_steps_suit_any_units_and_start(jac, convex, units, start):
    result = solve(lambda x: bowl(x / units), (ZERO + start) * units, jac, convex=convex)
    assert result.success
    assert_allclose(result.x / units, CENTRE, atol=1e-4)


@both_kinds
@either_shape
@pytest.mark.parametrize(
    ("fun", "error"),
    [
        (lambda x: bowl(x) + 1e-9 * scatter(x), 1e-9),
        (lambda x: bowl(x) - LEAST + 1e-6 * scatter(x), 1e-6),
        (lambda x: bowl(x) + 1e-3 * scatter(x), 1e-3),
        (lambda x: np.float32(bowl(x)), 1e-5),
        (lambda x: bowl(x.astype("f4")), 1e-9),
        (lambda x: bowl(x) + 1e9 - 1e9 - LEAST, 1e-7),
        (lambda x: 1e-200 * bowl(x), 1e-9),
        (lambda x: 1e200 * bowl(x), 1e-9),
    ],
)
def test_a_noisy_function_succeeds_within_its_noise(jac, convex, fun, error):
    result = solve(fun, ZERO, jac, convex=convex)
    assert result.success
    assert bowl(result.x) - LEAST <= error


@both_kinds
@pytest.mark.parametrize(
    ("lower", "upper"),
    [(0.0, 1.0), ([0.5, -5, 1, 0.7 - 1e-9], [0.5, -2, 9, 0.7 + 1e-9]), (1.0, 1.0), (0.3, np.inf)],
)
def test_no_call_is_outside_the_bounds(jac, lower, upper):
    def fun(x):
        assert_array_equal(x.clip(lower, upper), x)
        return bowl(x)

    result = solve(fun, ZERO, jac, lower=lower, upper=upper)
    assert result.success
    assert_allclose(result.x, CENTRE.clip(lower, upper), atol=1e-5)


@both_kinds
@pytest.mark.parametrize(
    ("fun", "x0", "lower", "least"),
    [
        (lambda x: xlogy(x, x).sum() + x @ [2, 9], [0, 1], 0.0, -np.exp([-3, -10]).sum()),
        (lambda x: np.sum(x**1.5 - x), [0, 1], -np.inf, -8 / 27),
        (lambda x: 1 + np.sum(np.maximum(x - CENTRE, 0) ** 2), ZERO + 1, -np.inf, 1),
        (lambda x: bowl(x) - LEAST, CENTRE, -np.inf, 0),
        (lambda x: bowl(x - 1e8), ZERO + 1e8, -np.inf, LEAST),
    ],
    ids=["steep bound", "edge of the domain", "level side", "at the answer", "far origin"],
)
def test_awkward_points(jac, fun, x0, lower, least):
    result = solve(fun, x0, jac, lower=lower)
    assert result.success
    assert result.fun == pytest.approx(least, rel=1e-9, abs=1e-12)


@both_kinds
@pytest.mark.parametrize(
    ("fun", "status"),
    [
        (lambda x: np.nan, Status.NOT_FINITE),
        (lambda x: 1.0 if np.all(x == 1) else np.nan, Status.NOT_FINITE),
        (lambda x: x.sum(), Status.UNBOUNDED),
        (lambda x: -x @ x, Status.NOT_CONVEX),
    ],
)
def test_a_bad_function_ends_with_its_status(jac, fun, status):
    assert solve(fun, ZERO + 1, jac).status == status


def test_watchers_see_iterates_and_no_neighbours():
    seen = []
    result = solve(bowl, ZERO, "2-point", callback=seen.append, history=True)
    assert [iterate.nit for iterate in seen] == list(range(1, result.nit + 1))
    assert_array_equal(result.history["fun"], [bowl(ZERO), *(bowl(it.x) for it in seen)])
    assert_array_equal(result.x, solve(bowl, ZERO, "2-point").x)


def test_time_can_run_out_inside_a_gradient():
    result = solve(bowl, ZERO, "3-point", max_time=0)
    assert (result.status, result.nfev, result.fun) == (Status.MAX_TIME, 1, bowl(ZERO))


def test_compiled_code_takes_the_same_steps():
    compiled = njit(bowl)
    inside = njit(lambda x0, jac: minimize(compiled, x0, jac=jac, lower=0.0))
    for jac in "2-point", "3-point":
        expected = minimize(lambda x: compiled(x), ZERO, jac=jac, lower=0.0)
        for result in inside(ZERO, jac), minimize(compiled, ZERO, jac=jac, lower=0.0):
            assert_array_equal(result.x, expected.x)
            assert result.nfev == expected.nfev
    assert njit(lambda x0: minimize(compiled, x0, jac="3-point", convex=False))(ZERO).success
    with pytest.raises(ValueError, match="jac must be"):
        inside(ZERO, "cs")


def test_a_function_that_returns_a_pair_is_refused():
    pair = njit(lambda x: (x[0], x))
    with pytest.raises(TypeError, match="value must be one real number"):
        minimize(pair, ZERO, jac="2-point")
    with pytest.raises(TypingError, match="value must be one real number"):
        njit(lambda x0: minimize(pair, x0, jac="2-point"))(ZERO)
