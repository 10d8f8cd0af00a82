"""Every keyword means inside @njit what it does in Python, in a try block and in prange too."""

import inspect

import numpy as np
import pytest
from numba import njit, prange
from numpy.testing import assert_allclose

import adaagm_fast
from adaagm_fast import Objective, Parameters, Stepper

RNG = np.random.default_rng(0)
A, COUNTS = RNG.normal(size=(40, 3)) * [1, 3, 9], RNG.poisson(1.0, 40).astype(float)
# None is a default, so a keyword that is lost or misplaced changes the outcome.
VALUES = {
    "y": COUNTS[::-1].copy(),
    "delta": 0.2,
    "power": 1.3,
    "l1": 2.0,
    "l2": 7.0,
    "tikhonov": np.array([[3.0, -3.0, 0.0]]),
    "lower": 0.01,
    "upper": 0.05,
    "fit_intercept": True,
    "sample_weight": RNG.uniform(0, 3, 40),
    "offset": RNG.normal(size=40),
    "x0": np.array([3.0, -2.0, 0.5]),
    "tol": 0.01,
    "max_iter": 3,
    "max_time": 1e6,
    "restart": False,
    "precondition": False,
    "parameters": Parameters.preset("corollary2"),
    "initial_step": 1e-4,
    "parallel": True,
}
UNCOMPILED = {"callback", "history", "progress"}


@njit
def bowl(x):
    scaled = x * np.array([1.0, 3.0, 9.0])
    return np.cosh(scaled).sum(), np.sinh(scaled) * np.array([1.0, 3.0, 9.0])


@njit
def run(stepper):
    while not stepper.done:
        value, gradient = bowl(stepper.x)
        stepper.tell(value, gradient)
    return stepper.result()


SCOPE = vars(adaagm_fast) | {"np": np, "prange": prange, "bowl": bowl, "run": run}
# The call, with a place for keywords; what lists them; and those that the call itself settles.
CALLS = {
    "least_squares": ("least_squares(A, b, {})", adaagm_fast.least_squares, ""),
    "logistic": ("logistic(A, b > 0, {})", adaagm_fast.logistic, ""),
    "huber": ("huber(A, b, {})", adaagm_fast.huber, ""),
    "glm": ("glm(A, b, 'tweedie', {})", adaagm_fast.glm, "dispersion"),
    "Objective": ("Objective(A, b, 'huber', {}).solve()", Objective, "power dispersion"),
    "solve": ("Objective(A, b, 'poisson').solve({})", Objective.solve, ""),
    "minimize": ("minimize(bowl, b[:3] / 9 + 0.1, {})", adaagm_fast.minimize, "jac convex"),
    "Stepper": ("run(Stepper(b[:3] / 9 + 0.1, {}))", Stepper, "convex"),
}
FORMS = {
    "try": "def call(A, b, v, out):\n try:\n  {}\n except Exception:\n  out[:] = np.nan",
    "prange": "def call(A, b, v, out):\n for _ in prange(1):\n  {}",
}


def keywords_of(name):
    _, public, settled = CALLS[name]
    parameters = inspect.signature(public).parameters.values()
    names = {p.name for p in parameters if p.kind is p.KEYWORD_ONLY}
    names |= {"tol", "max_iter"} if name == "solve" else set()
    return sorted(names - UNCOMPILED - set(settled.split()))


@pytest.mark.filterwarnings("ignore::adaagm_fast.ConvergenceWarning")
@pytest.mark.parametrize("name", CALLS)
def test_keywords_keep_their_meaning(name):
    """Each of two calls has half of the keywords, in mixed order."""
    names = keywords_of(name)
    mixed = np.random.default_rng(1).permutation(names).tolist()
    groups = [mixed[::2], mixed[1::2]]
    groups = [["power", *(n for n in g if n != "power")] if name == "glm" else g for g in groups]
    given = tuple(VALUES[n] for n in names)
    lines = []
    for i, group in enumerate(groups):
        call = CALLS[name][0].format(", ".join(f"{n}={n}" for n in group))
        lines.append(f"r = {call}; out[{i}, :3] = r.x; out[{i}, 3] = r.fun; out[{i}, 4] = r.nit")
    for form, text in FORMS.items():
        scope = dict(SCOPE)
        exec(text.replace(" v,", f" {', '.join(names)},").format("; ".join(lines)), scope)
        expected, found = np.zeros((2, len(groups), 5))
        scope["prange"] = range
        scope["call"](A, COUNTS, *given, expected)
        scope["prange"] = prange
        njit(scope["call"], parallel=form == "prange")(A, COUNTS, *given, found)
        assert np.isfinite(expected).all()
        assert_allclose(found, expected, rtol=1e-7, atol=1e-9, err_msg=f"{form}: {groups}")


@njit
def line(x, slope=1.0, level=2.0):
    if x < 0:
        raise ValueError("x is negative")
    return slope * x + level


def test_users_own_calls_in_a_try_block_still_compile_and_raise():
    @njit
    def store(x, out):
        try:
            out[0] = line(x, level=7.0)
        except Exception:
            out[:] = -1.0
        return out[0]

    assert [store(x, np.zeros(1)) for x in (3.0, -3.0)] == [10.0, -1.0]
