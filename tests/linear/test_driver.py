"""One driver serves small and large problems, watched or not."""

import signal
import sys

import numpy as np
import pytest
from numba.core.runtime import _nrt_python, rtsys
from numpy.testing import assert_allclose

from adaagm_fast import ConvergenceWarning, Objective, Status, logistic

RANDOM = np.random.default_rng(0)
A = RANDOM.normal(size=(200, 6)) * np.logspace(0, -6, 6)
Y = A[:, 0] > RANDOM.logistic(size=200)
# The paper's own method would need billions of iterations in these units.
ENDLESS = {"restart": False, "precondition": False, "tol": 0.0, "max_iter": 10**12}


def test_a_path_is_the_same_compiled_and_watched():
    """The zero in the middle is solved afresh, and the others follow."""
    objective, penalties = Objective(A, Y, "logistic", fit_intercept=True), [9, 3, 1, 0, 0.5, 0.1]
    for plain, watched in zip(
        objective.path(penalties), objective.path(penalties, history=True), strict=True
    ):
        assert (plain.nit, plain.nfev, plain.status) == (watched.nit, watched.nfev, watched.status)
        assert len(watched.history["fun"]) == watched.nit + 1
        assert_allclose(plain.x, watched.x, rtol=1e-9)


def test_a_small_problem_that_takes_long_is_not_solved_again():
    with pytest.warns(ConvergenceWarning):
        result = logistic(A, Y, **ENDLESS | {"max_iter": 200_000})
    assert (result.status, result.nit) == (Status.MAX_ITER, 200_000)


@pytest.mark.parametrize("history", [False, True])
def test_each_solve_of_a_path_has_its_own_time(history):
    with pytest.warns(ConvergenceWarning, match="max_time") as caught:
        results = Objective(A, Y, "logistic").path([0, 0], max_time=0, history=history, **ENDLESS)
    assert [result.status for result in results] == [Status.MAX_TIME] * len(caught) != []


@pytest.mark.skipif(sys.platform == "win32", reason="there is no alarm signal")
def test_a_signal_ends_a_compiled_path_and_frees_its_memory():
    def ring(number, frame):
        raise TimeoutError

    objective = Objective(A, Y, "logistic")
    with pytest.warns(ConvergenceWarning):  # so that nothing is left to compile
        objective.path([0, 0], **ENDLESS | {"max_iter": 100})
    _nrt_python.memsys_enable_stats()
    before, earlier = rtsys.get_allocation_stats(), signal.signal(signal.SIGALRM, ring)
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.1)
        with pytest.raises(TimeoutError):
            objective.path([0] * 1000, max_time=60, **ENDLESS)
        after = rtsys.get_allocation_stats()
    finally:
        _nrt_python.memsys_disable_stats()
        signal.signal(signal.SIGALRM, earlier)
    assert after.alloc - before.alloc == after.free - before.free > 0
    assert objective.solve().success
