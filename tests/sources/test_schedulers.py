"""Solves that are themselves Dask tasks."""

from processes import run_python

NESTED = """
import os, dask, dask.array, distributed, numpy as np
from adaagm_fast import least_squares

A = np.array([[1.0, 0], [0, 2], [1, 1]])

def fit(factor):
    return least_squares(dask.array.from_array(A, (2, 2)), factor * A @ [1, 2]).x.round(4).tolist()

print(*dask.compute(dask.delayed(fit)(1), num_workers=1))
client = distributed.Client(
    n_workers=1, threads_per_worker=1, processes=False, dashboard_address=None
)
try:
    for future in client.map(fit, [2, 3]):
        print(future.result(timeout=120), flush=True)
finally:
    os._exit(0)  # a deadlocked worker would never close
"""


def test_a_solve_inside_a_task_does_not_wait_for_its_own_thread():
    assert run_python(["-c", NESTED]).splitlines() == ["[1.0, 2.0]", "[2.0, 4.0]", "[3.0, 6.0]"]
