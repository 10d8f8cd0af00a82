"""A rule has one message, whoever calls: Python, compiled code, or Python with a Dask array."""

from collections import namedtuple

import dask.array as da
import numpy as np
import pytest
from numba import njit

from adaagm_fast import Parameters, Stepper, huber

A = np.random.default_rng(0).normal(size=(9, 2))
ONES = np.ones(9)
SOUND = {
    "b": np.c_[A[:, 0], A[:, 1] ** 2],
    "delta": 1.0,
    "l2": np.ones(2),
    "sample_weight": ONES,
    "offset": np.ones((9, 2)),
    "x0": np.ones((3, 2)),
    "max_iter": 100.0,
    "parameters": Parameters(),
}


def solve(A, b, delta, l2, sample_weight, offset, x0, max_iter, parameters):
    return huber(
        A,
        b,
        delta=delta,
        l2=l2,
        fit_intercept=True,
        sample_weight=sample_weight,
        offset=offset,
        x0=x0,
        max_iter=max_iter,
        parameters=parameters,
    ).x


def start(x0, tol, max_time, initial_step):
    return Stepper(x0, tol=tol, max_time=max_time, initial_step=initial_step).done


compiled_solve, compiled_start = njit(solve), njit(start)


def message_of(function, *arguments):
    with pytest.raises(ValueError) as caught:
        function(*arguments)
    return str(caught.value)


def with_last(array, value):
    array = array.copy()
    array.flat[-1] = value
    return array


def test_sound_arguments_have_one_meaning():
    expected = solve(A, *SOUND.values())
    np.testing.assert_allclose(compiled_solve(A, *SOUND.values()), expected, atol=1e-6)
    np.testing.assert_allclose(solve(da.from_array(A, 4), *SOUND.values()), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("b", np.ones((8, 2))),
        ("b", np.ones((9, 0))),
        ("b", with_last(SOUND["b"], np.inf)),
        ("delta", 0.0),
        ("l2", np.ones(3)),
        ("l2", with_last(np.ones(2), -1.0)),
        ("sample_weight", ONES[1:]),
        ("sample_weight", with_last(ONES, -1.0)),
        ("sample_weight", 0 * ONES),
        ("offset", np.ones((9, 3))),
        ("offset", np.ones((2, 9))),
        ("offset", with_last(SOUND["offset"], np.nan)),
        ("x0", np.ones((4, 2))),
        ("x0", np.ones((2, 1))),
        ("x0", with_last(SOUND["x0"], np.nan)),
        ("max_iter", 0.5),
        ("parameters", Parameters()._replace(m=1.0)),
    ],
)
def test_linear_solvers(name, value):
    arguments = (SOUND | {name: value}).values()
    expected = message_of(solve, A, *arguments)
    assert expected.startswith(name)
    assert message_of(compiled_solve, A, *arguments) == expected
    assert message_of(solve, da.from_array(A, 4), *arguments) == expected


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("x0", ONES[:0]),
        ("x0", with_last(ONES, np.nan)),
        ("tol", -1.0),
        ("max_time", np.nan),
        ("initial_step", 0.0),
    ],
)
def test_the_stepper(name, value):
    arguments = (
        {"x0": ONES, "tol": 0.0, "max_time": 1.0, "initial_step": 1.0} | {name: value}
    ).values()
    expected = message_of(start, *arguments)
    assert expected.startswith(name)
    assert message_of(compiled_start, *arguments) == expected


def test_a_number_for_all_rows_is_not_blamed_on_a_block():
    expected = message_of(lambda: huber(A, ONES, sample_weight=-1))
    assert message_of(lambda: huber(da.from_array(A, 4), ONES, sample_weight=-1)) == expected


def test_a_named_tuple_of_coordinates_is_no_result():
    assert Stepper(namedtuple("Place", "x y")(1.0, 2.0)).x.tolist() == [1.0, 2.0]
