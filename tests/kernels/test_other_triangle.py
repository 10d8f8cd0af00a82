"""LAPACK may overwrite the triangle that `dpotrf` is not asked for, as Accelerate's does."""

import json

from processes import run_python

SOLVES = """
import ctypes, json, sys
import numpy as np
import adaagm_fast
from adaagm_fast._compile import serial_blas

DPOTRF = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5)
real = DPOTRF(serial_blas.get_cython_function_address("scipy.linalg.cython_lapack", "dpotrf"))
calls = []

@DPOTRF
def scribbling(side, count, matrix, stride, info):
    real(side, count, matrix, stride, info)
    n, step = (ctypes.c_int.from_address(address).value for address in (count, stride))
    flat = np.ctypeslib.as_array((ctypes.c_double * (step * (n - 1) + n)).from_address(matrix))
    later, earlier = np.tril_indices(n, -1)
    is_upper = ctypes.c_char.from_address(side).value == b"U"
    flat[earlier * step + later if is_upper else later * step + earlier] = 7.0
    calls.append(n)

def address(module, name, find=serial_blas.get_cython_function_address):
    is_mocked = name == "dpotrf" and sys.argv[1] == "scribble"
    return ctypes.cast(scribbling, ctypes.c_void_p).value if is_mocked else find(module, name)

serial_blas.get_cython_function_address = address
rng = np.random.default_rng(0)
wide, tall = rng.normal(size=(70, 3000)), rng.normal(size=(600, 150)).cumsum(axis=1)
results = [
    adaagm_fast.logistic(wide, rng.random(70) < 0.5, l2=1.0),
    adaagm_fast.least_squares(wide, rng.normal(size=(70, 60)), l2=1.0),
    adaagm_fast.least_squares(tall, tall @ rng.normal(size=150), lower=-1.0),
    adaagm_fast.least_squares(tall, rng.normal(size=600)),
]
print(json.dumps([len(calls), [(result.fun, result.nfev) for result in results]]))
"""


def test_nothing_reads_it():
    (_, expected), (calls, found) = (
        json.loads(run_python(["-c", SOLVES, mode], OPENBLAS_NUM_THREADS="1"))
        for mode in ("plain", "scribble")
    )
    assert calls >= 4
    assert found == expected
