"""`minimize` and `Stepper` inside other people's compiled code."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numba import njit, prange
from numba.core.errors import TypingError
from numpy.testing import assert_allclose, assert_array_equal
from test_minimize import CENTRE, compiled_bowl

import adaagm_fast
from adaagm_fast import Parameters, Status, minimize

FIELDS = "intercept", "fun", "optimality", "success", "status", "nit", "nfev"


@njit
def with_options(x0, centre, tol, max_iter, max_time, restart, parameters, step):
    result = minimize(
        compiled_bowl,
        x0,
        args=(centre,),
        jac=True,
        tol=tol,
        max_iter=max_iter,
        max_time=max_time,
        restart=restart,
        precondition=restart,
        parameters=parameters,
        initial_step=step,
    )
    return result, result.status == Status.CONVERGED


GIVEN = {
    "tol": 1e-7,
    "max_iter": 1000,
    "max_time": np.inf,
    "restart": True,
    "parameters": Parameters(),
    "initial_step": 0.1,
}


@pytest.mark.filterwarnings("ignore::adaagm_fast.ConvergenceWarning")
@pytest.mark.parametrize(
    "chosen",
    [
        {},
        {"tol": 1e-2},
        {"max_iter": 2},
        {"max_time": 0.0},
        {"restart": False, "parameters": Parameters.preset("corollary3")},
    ],
    ids=str,
)
def test_the_same_keywords_give_the_same_result(chosen):
    options = GIVEN | chosen
    result, converged = with_options(np.zeros(4), CENTRE, *options.values())
    options["precondition"] = options["restart"]
    expected = minimize(compiled_bowl, np.zeros(4), CENTRE, **options)
    assert_array_equal(result.x, expected.x)
    assert [getattr(result, name) for name in FIELDS] == [expected[name] for name in FIELDS]
    assert converged == expected.success


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("tol", np.nan),
        ("max_iter", -1),
        ("max_time", -1.0),
        ("initial_step", 0.0),
        ("parameters", Parameters()._replace(m=1.0)),
    ],
)
def test_bad_options_are_named(name, value):
    with pytest.raises(ValueError, match=name):
        with_options(np.zeros(4), CENTRE, *(GIVEN | {name: value}).values())


@pytest.mark.parametrize("x0", [np.zeros(0), np.full(4, np.inf)], ids=["empty", "infinite"])
def test_a_bad_start_is_refused(x0):
    with pytest.raises(ValueError, match="x0 must"):
        with_options(x0, CENTRE, *GIVEN.values())


first_entry = njit(lambda x: x[0])
too_short = njit(lambda x: (x[0], x[1:]))


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda x: minimize(first_entry, x), TypingError, r"must return \(value, gradient\)"),
        (lambda x: minimize(too_short, x[0]), TypingError, "x0 must be a 1-D array"),
        (lambda x: minimize(too_short, x, callback=1), TypingError, "callback is not"),
        (lambda x: minimize(too_short, x, history=True), ValueError, "history and progress"),
        (lambda x: minimize(too_short, x), ValueError, "gradient must have the length of x0"),
    ],
)
def test_misuse_is_explained(call, error, words):
    with pytest.raises(error, match=words):
        njit(call)(np.ones(3))


def test_functions_as_arguments_and_an_integer_start():
    value = njit(lambda x: compiled_bowl(x, CENTRE)[0])
    gradient = njit(lambda x: compiled_bowl(x, CENTRE)[1])
    solve = njit(lambda fun, jac, x0: minimize(fun, x0, jac=jac))
    assert_allclose(solve(value, gradient, np.arange(8)[::2]).x, CENTRE, atol=1e-6)


def test_inside_prange():
    @njit(parallel=True)
    def solve_all(centres, x0, found):
        for i in prange(len(centres)):
            result = minimize(compiled_bowl, x0, (centres[i],))
            for j in range(len(x0)):
                found[i, j] = result.x[j]

    centres, found = np.random.default_rng(0).normal(size=(200, 4)), np.empty((200, 4))
    solve_all(centres, np.zeros(4), found)
    assert_array_equal(found, [minimize(compiled_bowl, np.zeros(4), c).x for c in centres])


CALLER = """
import json
import numpy as np
from numba import njit
from numba.core.runtime import rtsys
from adaagm_fast import Stepper, minimize

@njit(cache=True)
def fun(x, shift):
    if shift < 0:
        raise ArithmeticError
    return x[0] * x[0] + shift, 2 * x

@njit(cache=True, fastmath=True)
def solve(x0, shift, tol):
    return minimize(fun, x0, (shift,), tol=tol).status

@njit(cache=True, fastmath=True)
def step(stepper, gradient):
    while not stepper.done:
        x = stepper.x[0]
        gradient[0] = 4 * x * x * x + 2 * x
        stepper.tell(x * x * x * x + x * x, gradient)
    return stepper.result().nfev

def attempt(function, *args):
    try:
        return int(function(*args))
    except (ValueError, ArithmeticError) as error:
        return str(error)

def counts(function):
    function()
    before = rtsys.get_allocation_stats()
    function()
    after = rtsys.get_allocation_stats()
    return after.alloc - before.alloc, after.free - before.free

one, nan = np.ones(1), np.nan
cases = (one, 1.0, 1e-7), (one, nan, 1e-7), (one * nan, 1.0, 1e-7), (one, 1.0, nan)
report = {"outcomes": [attempt(solve, *case) for case in cases]}
report["solve"] = counts(lambda: solve(one, 1.0, 1e-7))
report["python"] = counts(lambda: minimize(fun, one, 1.0))
report["raising"] = counts(lambda: attempt(minimize, fun, one, -1.0))
steppers = [Stepper([30.0], max_iter=budget) for budget in (100, 100, 0, 0)]
report["no steps"] = counts(lambda: step(steppers.pop(), np.empty(1)))
report["many steps"] = counts(lambda: step(steppers.pop(), np.empty(1)))
report["compiled"] = sum(sum(f.stats.cache_misses.values()) for f in (solve, step))
print(json.dumps(report))
"""


@pytest.fixture(scope="module")
def reports(tmp_path_factory):
    """What a fastmath caller finds in two processes, the first of which has an empty cache."""
    folder = tmp_path_factory.mktemp("caller")
    (folder / "caller.py").write_text(CALLER)
    environment = os.environ | {
        "PYTHONPATH": str(Path(adaagm_fast.__file__).parents[1]),
        "NUMBA_CACHE_DIR": str(folder / "cache"),
        "NUMBA_NRT_STATS": "1",
    }
    command = [sys.executable, "-W", "error", folder / "caller.py"]
    return [json.loads(subprocess.check_output(command, env=environment)) for _ in range(2)]


def test_a_callers_fastmath_disables_no_check(reports):
    for report in reports:
        good, nan_value, nan_start, nan_tol = report["outcomes"]
        assert (good, nan_value) == (Status.CONVERGED, Status.NOT_FINITE)
        assert nan_start.startswith("x0 must be finite")
        assert nan_tol.startswith("tol must be finite")


def test_a_second_process_loads_the_caller_from_its_cache(reports):
    assert [report["compiled"] for report in reports] == [2, 0]


def test_solves_free_what_they_allocate(reports):
    for name in "solve", "python":
        allocated, freed = reports[1][name]
        assert allocated == freed > 0
    # Numba does not release the arguments of a function that raises: the two copies of x.
    allocated, freed = reports[1]["raising"]
    assert allocated - freed <= 3


def test_steps_allocate_nothing(reports):
    assert reports[1]["many steps"][0] == reports[1]["no steps"][0]
