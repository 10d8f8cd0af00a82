"""`Stepper`, in Python, in compiled code, and passed between the two."""

import copy
import pickle

import numpy as np
import pytest
from numba import njit
from numba.core.errors import TypingError
from numpy.testing import assert_array_equal
from test_minimize import CENTRE, compiled_bowl

from adaagm_fast import ConvergenceWarning, Status, Stepper, minimize


def advance(stepper, centre, count):
    while count and not stepper.done:
        value, gradient = compiled_bowl(stepper.x, centre)
        stepper.tell(value, gradient)
        count -= 1
    return stepper


def make(x0, tol):
    return Stepper(x0, tol=tol)


compiled_advance, compiled_make = njit(advance), njit(make)
compiled_result = njit(lambda stepper: stepper.result())
drivers = pytest.mark.parametrize("drive", [advance, compiled_advance], ids=["python", "njit"])


@drivers
@pytest.mark.parametrize("create", [make, compiled_make], ids=["python", "njit"])
def test_takes_the_steps_of_minimize(create, drive):
    x0 = np.zeros(4)
    stepper = create(x0, 1e-9)
    drive(stepper, CENTRE, 1000)
    expected = minimize(compiled_bowl, x0, CENTRE, tol=1e-9)
    assert stepper.done is True
    assert_array_equal(stepper.x, expected.x)
    assert not x0.any()
    for result in stepper.result(), compiled_result(stepper):
        assert_array_equal(result.x, expected.x)
        assert (result.success, result.fun, result.nfev) == (True, expected.fun, expected.nfev)


@pytest.mark.parametrize("peek", [Stepper.result, compiled_result], ids=["python", "njit"])
def test_a_result_midway_is_the_best_so_far_and_ends_nothing(peek):
    stepper = Stepper(np.zeros(4))
    assert_array_equal(peek(stepper).x, 0)
    result = peek(advance(stepper, CENTRE, 6))
    assert (result.status, result.success, result.nfev) == (Status.STOPPED, False, 6)
    assert result.fun == compiled_bowl(result.x, CENTRE)[0]
    finished = advance(stepper, CENTRE, 1000).result()
    assert_array_equal(finished.x, minimize(compiled_bowl, np.zeros(4), CENTRE).x)


def test_a_copy_goes_on_by_itself():
    original = advance(Stepper(np.zeros(4)), CENTRE, 5)
    twin = copy.deepcopy(original)
    with pytest.raises(TypeError, match="store its result"):
        pickle.dumps(original)
    expected = advance(original, CENTRE, 1000).result()
    del original
    assert not twin.done
    assert_array_equal(advance(twin, CENTRE, 1000).result().x, expected.x)


@drivers
@pytest.mark.parametrize(
    ("options", "status"), [({"max_iter": 3}, Status.MAX_ITER), ({"max_time": 0}, Status.MAX_TIME)]
)
def test_budgets(drive, options, status):
    stepper = drive(Stepper(np.zeros(4), **options), CENTRE, 1000)
    with pytest.warns(ConvergenceWarning):
        assert stepper.result().status is status


def test_history_is_for_python_only():
    stepper = Stepper(np.zeros(4), history=True)
    with pytest.raises(ValueError, match="cannot go into @njit"):
        compiled_advance(stepper, CENTRE, 1000)
    result = advance(stepper, CENTRE, 1000).result()
    assert len(result.history["fun"]) == result.nit + 1


compiled_tell = njit(lambda stepper, value, gradient: stepper.tell(value, gradient))


@pytest.mark.parametrize("tell", [Stepper.tell, compiled_tell], ids=["python", "njit"])
def test_misuse_is_refused_and_harms_nothing(tell):
    stepper = Stepper(np.zeros(4))
    with pytest.raises(ValueError, match=r"gradient .*must have the .* of x0"):
        tell(stepper, 1.0, np.ones(5))
    with pytest.raises((ValueError, TypingError), match="value must be one real number"):
        tell(stepper, np.ones(4), np.ones(4))
    assert advance(stepper, CENTRE, 1000).result().success
    with pytest.raises(RuntimeError, match="has ended"):
        tell(stepper, 1.0, np.ones(4))
