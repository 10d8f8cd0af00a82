"""Users' own cached functions that call the solvers."""

import io
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest
from processes import run_python

BOWL = """
import numpy as np
from numba import njit
from adaagm_fast import minimize

@njit(cache=True)
def bowl(x):
    return ((x - {0}) ** 2).sum(), 2 * (x - {0})

@njit(cache=True)
def lowest():
    return minimize(bowl, np.zeros(1)).x[0]
"""
CALLERS = """
import sys
import numba
import numpy as np
from numba import njit, prange
from adaagm_fast import Csr, Stepper, least_squares
from three import lowest

A = Csr(np.array([1.0, 2.0]), np.array([0, 0]), np.array([0, 1, 2]), (2, 1))
b = np.array([5.0, 10.0])

@njit(cache=True)
def fit(A, b):
    return least_squares(A, b)

@njit(cache=True)
def step(stepper):
    stepper.tell((stepper.x[0] - 7) ** 2, 2 * (stepper.x - 7))
    return stepper.done

@njit(cache=True, parallel=True)
def outer_fit(A, b):
    slopes = np.zeros(2)
    for i in prange(2):
        slopes[i] = fit(A, b).x[0]
    return slopes[1]

@njit(cache=True)
def outer_lowest():
    return lowest()

@njit(cache=True)
def outer_steps(stepper):
    while not step(stepper):
        pass
    return stepper.x[0]

stepper = Stepper(np.zeros(1))
inner = [(fit, (A, b)), (lowest, ()), (step, (stepper,))]
outer = [(outer_fit, (A, b)), (outer_lowest, ()), (outer_steps, (stepper,))]

def store(calls):
    for function, arguments in calls:
        function.compile(tuple(map(numba.typeof, arguments)))
"""


def test_cached_callers_of_minimize_keep_their_own_functions(tmp_path):
    # With the kernels cached by the first, the other two count through the same symbols.
    for name, centre in ("warm", 0.5), ("one", 1.0), ("two", 2.0):
        (tmp_path / f"{name}.py").write_text(BOWL.format(centre))
        run_python(["-c", f"import {name}; {name}.lowest()"], tmp_path)
    script = """
import one, two
for function in one.lowest, two.lowest:
    print(round(function(), 4), len(function.stats.cache_hits))
"""
    assert run_python(["-c", script], tmp_path).split() == ["1.0", "1", "2.0", "1"]


@pytest.mark.parametrize("release", ["54f2ba5", "3fbd655"])
def test_functions_that_were_cached_under_a_release(release, tmp_path):
    command = ["git", "archive", release, "adaagm_fast"]
    try:
        archive = subprocess.check_output(command, cwd=Path(__file__).parents[2])
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("needs the repository's history")
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(tmp_path / "release", filter="data")
    (tmp_path / "three.py").write_text(BOWL.format(3.0))
    (tmp_path / "callers.py").write_text(CALLERS)
    # In two processes, because the first release left no mark in the caller of a cached function.
    for calls in "inner", "outer":
        script = f"import callers; callers.store(callers.{calls})"
        run_python(["-c", script], tmp_path, PYTHONPATH=str(tmp_path / "release"))
    script = """
import callers
for function, arguments in callers.outer:
    print(round(function(*arguments), 4), len(function.stats.cache_hits))
"""
    for hits in "0", "1":
        assert run_python(["-c", script], tmp_path).split() == [
            "5.0",
            hits,
            "3.0",
            hits,
            "7.0",
            hits,
        ]


def test_other_packages_imports_are_left_alone():
    assert not [hook for hook in sys.meta_path if "adaagm" in type(hook).__module__]
    with pytest.raises(ModuleNotFoundError):
        import adaagm_fast._linear.gone  # noqa: F401
