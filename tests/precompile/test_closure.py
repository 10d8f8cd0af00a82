"""After `precompile`, nothing compiles. Run as a script, this precompiles and reports.

It uses the cache that the other tests do, so the compiling is done once for them all.
"""

import copy
import importlib
import itertools
import json
import os
import pickle
import pkgutil
import subprocess
import sys
import warnings

import dask.array
import numba.core.event
import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import adaagm_fast
from adaagm_fast import Objective, Stepper, huber, least_squares, logistic, minimize
from adaagm_fast._compile import cache, loader
from adaagm_fast._compile.jit import kernel
from adaagm_fast._precompile.closure import precompile


@pytest.fixture(scope="module")
def report():
    output = subprocess.check_output([sys.executable, __file__], text=True, timeout=1200)
    return json.loads(output.splitlines()[-1]) | {"output": output}


def test_every_kernel_is_reached_and_one_that_is_not_would_show(report):
    """A kernel that fails this is unused, or needs a call in `_precompile/samples.py`."""
    assert report["unreached"] == ["__main__.forgotten"]


def test_no_kernel_needs_a_wrapper_that_every_process_would_compile(report):
    assert report["wrapped"] == []


def test_other_solves_need_nothing_more(report):
    assert report["needed"] == []
    assert report["compilations"] == 0


def test_progress_is_shown(report):
    assert "kernels are ready" in report["output"] and "[###" in report["output"]


def test_the_command_fails_plainly_with_nowhere_to_write():
    script = """
import os, runpy
os.access = lambda path, mode: False
runpy.run_module("adaagm_fast", run_name="__main__")
"""
    environment = os.environ | {"NUMBA_OPT": "1"}  # for which nothing is cached
    command = [sys.executable, "-c", script, "precompile"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 1
    assert done.stderr.strip().endswith("set NUMBA_CACHE_DIR to one")


@kernel
def forgotten() -> None:
    """Nothing calls this."""


def tables(random):
    """Shapes and faults that the samples do not have."""
    tall = random.normal(size=(3000, 40)).cumsum(1)
    levels = np.eye(30)[random.integers(30, size=600)]
    yield tall
    yield np.asfortranarray(tall[:300, :3], np.float32)[::2]
    yield np.c_[tall[:200, :6], tall[:200, :2] * (1 + 1e-9 * random.normal(size=(200, 2)))]
    yield random.normal(size=(30, 300))
    yield random.integers(5, size=(50, 4))
    yield scipy.sparse.csc_array(np.c_[levels, 1e6 + tall[:600, :2]])
    yield scipy.sparse.random(400, 3000, 0.01, "coo", np.float32, random_state=0)
    yield aslinearoperator(random.normal(size=(150, 100)))
    yield dask.array.from_array(np.asfortranarray(tall[:400, :12], np.float32), (150, 5))


def solve_in_many_ways():
    random = np.random.default_rng(1)
    for A, watched in itertools.product(tables(random), (False, True)):
        rows, columns = A.shape
        b = np.asarray(A @ random.normal(size=columns)) + random.standard_cauchy(rows)
        options = {"history": watched, "max_iter": 60, "parallel": not watched}
        terms = {"l2": np.ones(columns), "sample_weight": random.integers(3, size=rows)}
        start = least_squares(A, b, fit_intercept=True, **options)
        least_squares(A, np.c_[b, b**2], offset=np.ones((rows, 2)), tol=0, **terms, **options)
        huber(A, b, x0=start.x, fit_intercept=True, **options)
        huber(A, b, delta=1, restart=False, precondition=False, initial_step=1, **options)
        logistic(A, b > np.median(b), fit_intercept=True, **options)
        logistic(A, np.argsort(b) % 4, offset=0, **terms, **options)
        objective = pickle.loads(pickle.dumps(Objective(A, b > np.median(b), "logistic")))
        objective.path([10, 1, 0.1], history=watched, max_iter=60)
        objective(np.zeros(columns, np.float32))
        least_squares(A, np.c_[b, -b], l1=np.arange(columns) % 2, fit_intercept=True, **options)
        huber(A, b, x0=start, lower=np.zeros(columns, int), **options)
        logistic(A, np.argsort(b) % 3, l1=1, upper=2, **terms, **options)
        logistic(A, b > np.median(b), lower=-1, fit_intercept=True, **options)
        objective.path(l1_values=3, history=watched, max_iter=60)
    for shape, parallel in itertools.product([(400, 300), (300, 600)], (False, True)):
        # Large enough for the driver to run as Python.
        least_squares(random.normal(size=shape), np.eye(shape[0]), l2=1.0, parallel=parallel)
    with pytest.raises(ValueError, match="A"):
        least_squares([[1.0], [np.nan]], [1, 2])
    for dtype in np.float32, int, float:
        minimize(lambda x, t=dtype: (x @ x, (2 * x).astype(t)[::-1][::-1]), [5, 7], max_iter=9)
        minimize(lambda x: (x @ x, 2 * x), [5, 7], lower=np.ones(2, dtype), history=True)
        minimize(lambda x: x @ x, np.ones(4, dtype)[::2], jac=lambda x: list(2 * x), history=True)
    stepper = copy.copy(Stepper([1.0, 2.0]))
    while not stepper.done:
        stepper.tell(stepper.x @ stepper.x, np.frombuffer((2 * stepper.x).tobytes()))


def names(kernels):
    return sorted(f"{k.module}.{k.name}" for k in kernels)


def precompile_and_report():
    precompile()
    keys = pickle.loads(cache.read(loader.MANIFEST))
    for module in pkgutil.walk_packages(adaagm_fast.__path__, "adaagm_fast."):
        importlib.import_module(module.name)
    kernels = list(loader.kernels.values())
    # A portable function that only Python calls is never compiled.
    wanted = [k for k in kernels if getattr(sys.modules[k.module], k.name, None) is not k.py_func]
    unreached = names(k for k in wanted if not k.binaries)
    with numba.core.event.install_recorder("numba:compile") as record, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solve_in_many_ways()
    needed = [
        f"{k.name}{kinds}" for k in kernels for kinds in k.binaries if k.key(kinds) not in keys
    ]
    wrapped = names(k for k in kernels if "wrapped" in vars(k))
    found = {"unreached": unreached, "needed": needed, "wrapped": wrapped}
    return found | {"compilations": len(record.buffer)}


if __name__ == "__main__":
    print(json.dumps(precompile_and_report()))
