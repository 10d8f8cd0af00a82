"""Solves among signals, threads and processes. Run as a script, it tries the threading layer."""

import gc
import multiprocessing
import os
import signal
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import joblib
import numba
import numpy as np
import pytest
from numba.core.runtime import _nrt_python, rtsys
from numpy.testing import assert_allclose, assert_array_equal
from optimum import sample
from processes import run_python

from adaagm_fast import ConvergenceWarning, Objective, Status, huber, least_squares, logistic


def endless(rows, **options):
    """The plain method on columns of very different sizes."""
    A, b = sample("least_squares", rows, 12)
    options = {"max_iter": 10**15, "restart": False, "precondition": False} | options
    return least_squares(A * np.logspace(0, 12, 12), b, **options)


def warm_up(rows):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        endless(rows, max_iter=5)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        endless(rows, max_iter=5, history=True)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs interval timers")
@pytest.mark.parametrize("rows", [30, 200_000])
def test_ctrl_c_ends_a_solve_within_a_second(rows):
    # Processor time, which other work on the machine does not stretch.
    warm_up(rows)
    earlier = signal.signal(signal.SIGPROF, signal.default_int_handler)
    try:
        start = time.thread_time()
        signal.setitimer(signal.ITIMER_PROF, 0.3)
        with pytest.raises(KeyboardInterrupt):
            endless(rows)
        assert time.thread_time() - start < 1.3
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, earlier)


@pytest.mark.parametrize("rows", [30, 200_000])
@pytest.mark.parametrize("max_time", [0, 0.2])
def test_max_time_holds(rows, max_time):
    warm_up(rows)
    start = time.thread_time()
    with pytest.warns(ConvergenceWarning, match="max_time"):
        result = endless(rows, max_time=max_time)
    assert time.thread_time() - start < max_time + 1
    assert result.status is Status.MAX_TIME
    assert np.isfinite(result.x).all()


def test_ten_thousand_solves_leak_nothing():
    A, y = sample("logistic", 12, 2)

    def fail(iterate):
        raise ZeroDivisionError

    def ten_solves():
        least_squares(A, y), logistic(A, y, l2=1.0), huber(A, y), huber(A, y, max_iter=1)
        logistic(A, A[:, 0] > 0), Objective(A, y, "logistic").path([2.0, 1.0])
        for matrix, options in (A * np.nan, {}), (A * 1e200, {}), (A, {"callback": fail}):
            with pytest.raises((ValueError, ZeroDivisionError)):
                least_squares(matrix, y, **options)

    def held_after(rounds):
        for _ in range(rounds):
            ten_solves()
        gc.collect()
        # The cache of attribute look-ups keeps up to 4,096 names alive.
        getattr(sys, "_clear_internal_caches", sys._clear_type_cache)()
        counts = rtsys.get_allocation_stats()
        return counts.mi_alloc - counts.mi_free, sys.getallocatedblocks()

    _nrt_python.memsys_enable_stats()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            before, after = held_after(20), held_after(1000)
    finally:
        _nrt_python.memsys_disable_stats()
    assert after[0] == before[0]
    assert after[1] - before[1] < 500  # one object a round would be 1,000


@pytest.mark.parametrize("layer", ["workqueue", "omp", "tbb"])
def test_threads_forks_and_joblib(layer):
    path = os.pathsep.join([os.environ["PYTHONPATH"], str(Path(__file__).parents[1])])
    settings = {"NUMBA_THREADING_LAYER": layer, "NUMBA_NUM_THREADS": "2", "PYTHONPATH": path}
    output = run_python([__file__], **settings)
    if output.strip() == "absent":
        pytest.skip(f"Numba's {layer} layer is not installed")
    assert output.strip() == layer


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's process names")
def test_a_process_name_may_end_in_half_a_character():
    name = ("a) b" + "é" * 6).encode()  # Linux keeps 15 bytes
    script = f"open('/proc/self/comm', 'wb').write({name}); import adaagm_fast"
    assert run_python(["-c", script + "; print('imported')"]) == "imported\n"


def fit(parallel=True):
    return logistic(*sample("logistic", 30_000, 10), l2=1.0, parallel=parallel).x


def try_threading_layer():
    try:
        numba.get_num_threads()
    except ValueError:
        return "absent"
    expected = fit()
    assert_allclose(expected, fit(parallel=False), atol=1e-6)
    with ThreadPoolExecutor(4) as threads:
        running = [threads.submit(fit) for _ in range(16)]
        answers = [future.result() for future in running]
    if hasattr(os, "fork"):
        with multiprocessing.get_context("fork").Pool(2) as pool:
            answers += pool.map_async(fit, [True] * 4).get(timeout=120)
    answers += joblib.Parallel(2, backend="threading")(joblib.delayed(fit)() for _ in range(4))
    for answer in answers:
        assert_array_equal(answer, expected)
    # These workers are given fewer threads, and so add up in another order.
    for answer in joblib.Parallel(2, backend="loky")(joblib.delayed(fit)() for _ in range(2)):
        assert_allclose(answer, expected, atol=1e-6)
    return numba.threading_layer()


if __name__ == "__main__":
    print(try_threading_layer())
