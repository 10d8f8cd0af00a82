"""BLAS runs on the caller's thread, and other threads keep their setting."""

import os
import sys

import numpy as np
import pytest
import threadpoolctl
from processes import run_python

from adaagm_fast._kernels.lapack import cholesky

SOLVES = """
import hashlib, os, threading, time
import numpy as np, threadpoolctl
from adaagm_fast import least_squares

A = np.random.default_rng(0).normal(size=(1500, 500)).cumsum(1)
pools = threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
threads, cores = len(os.listdir("/proc/self/task")), os.sched_getaffinity(0)
x = least_squares(A, A[:, 0] ** 2).x
assert (len(os.listdir("/proc/self/task")), os.sched_getaffinity(0)) == (threads, cores)

def spent():
    # The ticks of the threads that existed before, but for this one: BLAS's own.
    fields = (open(f"/proc/self/task/{t}/stat").read().split() for t in helpers)
    return sum(int(f[13]) + int(f[14]) for f in fields)

helpers, seen = set(os.listdir("/proc/self/task")) - {str(os.getpid())}, set()
while any(open(f"/proc/self/task/{t}/stat").read().split()[2] == "R" for t in helpers):
    time.sleep(0.05)  # they spin for a while after they start
before = spent()
solver = threading.Thread(target=lambda: [least_squares(A, A[:, 0] ** 2) for _ in range(10)])
solver.start()
while solver.is_alive():
    seen |= {pool.num_threads for pool in pools}
    time.sleep(1e-4)
print(*seen, spent() - before, hashlib.sha256(x).hexdigest())
"""


@pytest.mark.skipif(
    sys.platform != "linux"
    or len(os.sched_getaffinity(0)) < 2
    or {pool["internal_api"] for pool in threadpoolctl.threadpool_info()} & {"mkl", "blis"},
    reason="needs OpenBLAS on two cores of Linux",
)
def test_a_threaded_blas_is_neither_changed_nor_used():
    one, two = (run_python(["-c", SOLVES], OPENBLAS_NUM_THREADS=n).split() for n in "12")
    assert one[:2] == ["1", "0"]
    assert two == ["2", "0", one[2]]


@pytest.mark.parametrize("threads", [1, 2])
def test_either_instance_factors(threads):
    rows = np.random.default_rng(0).normal(size=(400, 200))
    matrix = rows.T @ rows
    expected = np.linalg.cholesky(matrix)
    with threadpoolctl.threadpool_limits(threads):
        assert cholesky(matrix)
    np.testing.assert_allclose(np.tril(matrix), expected, atol=1e-12)
