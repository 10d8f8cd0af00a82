"""`Objective.solve` with changed terms, from Python and inside @njit."""

import itertools
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from numba import njit, prange
from numba.core.runtime import _nrt_python, rtsys
from numpy.testing import assert_allclose, assert_array_equal
from optimum import FORMATS
from processes import run_python

from adaagm_fast import ConvergenceWarning, Csr, Objective, Status, least_squares

RNG = np.random.default_rng(0)
A = RNG.normal(size=(90, 5)) * [1e3, 1, 1, 1e-2, 1] + [0, 40, 0, 0, 0]
B = RNG.normal(size=(12, 90)) + 3
LOSSES = {
    "least_squares": ({}, lambda noise: noise),
    "huber": ({}, lambda noise: noise**3),
    "logistic": ({}, lambda noise: noise > 0),
    "squared_hinge": ({}, lambda noise: noise > 0),
    "poisson": ({}, lambda noise: np.floor(np.exp(noise))),
    "tweedie": ({"power": 1.3}, lambda noise: np.maximum(noise, 0)),
}


def changes(rng, rows, columns, target):
    """A run of them, in which each term comes, stays and goes."""
    draws = {
        "y": lambda: target(rng.normal(size=rows)),
        "offset": lambda: rng.normal(size=rows) / 2,
        "sample_weight": lambda: rng.integers(1, 4, rows),
        "l2": lambda: rng.uniform(0.5, 5, rng.choice([1, columns])).squeeze(),
        "l1": lambda: rng.uniform(0, 3),
        "lower": lambda: -rng.uniform(0, 0.2, columns),
        "upper": lambda: rng.uniform(0, 0.1),
    }
    for _ in range(25):
        yield {name: draw() for name, draw in draws.items() if rng.random() < 0.25}


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("shape", [(90, 5), (400, 70), (30, 120)], ids=str)
@pytest.mark.parametrize("loss", LOSSES)
def test_each_answer_is_that_of_a_new_objective(loss, shape, form):
    rng, (own, target) = np.random.default_rng(1), LOSSES[loss]
    table = FORMATS[form](rng.normal(size=shape) * (rng.random(shape) < 0.5))
    own = own | {"y": target(rng.normal(size=shape[0])), "l2": 2.0, "fit_intercept": True}
    own |= {"delta": 0.7} if loss == "huber" else {}
    kept, result = Objective(table, loss=loss, **own), None
    for change in changes(rng, *shape, target):
        result = kept.solve(**change, x0=result if rng.random() < 0.5 else None)
        fresh = Objective(table, loss=loss, **own | change).solve(tol=1e-9)
        assert result.success
        assert -2e-9 * fresh.fun <= result.fun - fresh.fun <= result.gap + 1e-12 * fresh.fun
        assert result.gap <= 1e-6 * result.fun


def test_the_number_of_targets_may_change():
    kept = Objective(A, B[0], "least_squares")
    for b in B[1], B[:3].T, B.T, B[2]:
        assert_allclose(kept.solve(y=b).x, np.linalg.lstsq(A, b, rcond=None)[0], rtol=1e-5)


def test_none_takes_a_term_away():
    kept = Objective(A, B[0], "least_squares", offset=B[1], sample_weight=B[2] ** 2, lower=0.0)
    result = kept.solve(offset=None, sample_weight=None, lower=None)
    assert_allclose(result.x, least_squares(A, B[0]).x, rtol=1e-6)


@pytest.mark.parametrize(
    "change",
    [
        {"y": B[1, 1:]},
        {"y": B[1] * np.nan},
        {"l2": -1.0},
        {"sample_weight": 0 * B[1]},
        {"l1": [1.0, 2.0]},
        {"offset": B[1] * np.inf},
        {"lower": 2.0, "upper": 1.0},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_bad_term_is_named_and_spoils_nothing(change):
    kept = Objective(A, B[0], "least_squares")
    before = kept.solve()
    with pytest.raises(ValueError, match=next(iter(change))):
        kept.solve(**change)
    assert_allclose(kept.solve().x, before.x, rtol=1e-7)


def test_a_kept_sparse_factor_solves_a_new_target_in_one_step():
    n = 3000
    table = sp.csr_array(sp.vstack([sp.eye(n), sp.diags([300.0, -300.0], [0, 1], (n - 1, n))]))
    first, second = RNG.normal(size=(2, 2 * n - 1))
    kept = Objective(table, first, "least_squares")
    kept.solve()
    result = kept.solve(y=second)
    assert result.success and result.nit <= 2
    assert_allclose(result.fun, least_squares(table, second).fun, rtol=1e-6)


def bounded_values(targets):
    return [scipy.optimize.lsq_linear(A, b, (0, 0.05), "bvls").cost for b in targets]


def test_threads_share_an_objective_that_was_pickled():
    kept = pickle.loads(pickle.dumps(Objective(A, B[0], "least_squares", lower=0.0, upper=0.05)))
    with ThreadPoolExecutor(4) as pool:
        values = list(pool.map(lambda b: kept.solve(y=b).fun, np.tile(B, (20, 1))))
    assert_allclose(values, bounded_values(B) * 20, rtol=1e-6)


@njit
def follow(table, targets):
    objective = Objective(table, targets[0], "least_squares", lower=0.0)
    result, values = objective.solve(upper=0.05), np.empty(len(targets))
    for i in range(len(targets)):
        result = objective.solve(y=targets[i], upper=0.05, x0=result.x)
        values[i] = result.fun if result.success and result.gap <= 1e-6 * result.fun else np.nan
    return values, result, objective


@pytest.mark.parametrize("table", [A, Csr.from_scipy(sp.csr_array(A))], ids=["dense", "csr"])
def test_an_objective_made_in_compiled_code(table):
    values, result, objective = follow(table, B)
    assert_allclose(values, bounded_values(B), rtol=1e-6)
    assert result._fields[-2:] == ("delta", "gap")
    assert_allclose(objective.solve().x, scipy.optimize.nnls(A, B[0])[0], atol=1e-6)


@njit(parallel=True)
def share(objective, targets):
    values, status = np.empty(len(targets)), np.empty(len(targets), np.int64)
    for i in prange(len(targets)):
        result = objective.solve(y=targets[i])
        values[i], status[i] = result.fun, result.status
    return values, status


def test_a_bad_target_in_prange_fails_alone():
    kept, targets = Objective(A, B[0], "least_squares", lower=0.0, upper=0.05), np.tile(B, (9, 1))
    targets[50, 3] = np.nan
    with pytest.warns(ConvergenceWarning, match=r"y\[3\] is NaN"):
        values, status = share(kept, targets)
    assert np.flatnonzero(status).tolist() == [50] and status[50] == Status.BAD_INPUT
    assert_allclose(np.delete(values, 50), np.delete(bounded_values(B) * 9, 50), rtol=1e-6)


def test_kept_work_is_freed_with_its_objective():
    def live_blocks():
        statistics = rtsys.get_allocation_stats()
        return statistics.alloc - statistics.free

    table, targets = RNG.normal(size=(500, 120)), RNG.normal(size=(3, 500))
    _nrt_python.memsys_enable_stats()
    counts = []
    for _ in range(3):
        for table_, b in itertools.product([table, sp.csr_array(table)], targets):
            kept = Objective(table_, b, "least_squares")
            kept.solve(), kept.solve(lower=0.0), kept.solve(y=-b)
        follow(table, targets)
        counts.append(live_blocks())
    _nrt_python.memsys_disable_stats()
    assert counts[1] == counts[2]


CACHED_CALLER = """
import numpy as np
from numba import njit
from adaagm_fast import Objective

@njit(cache=True)
def slope(objective, b):
    return objective.solve(y=b).x[0]

A = np.array([[1.0], [2.0]])
found = slope(Objective(A, A[:, 0], "least_squares"), 3 * A[:, 0])
print(round(found, 6), len(slope.stats.cache_hits))
"""


def test_a_cached_caller_takes_an_objective(tmp_path):
    (tmp_path / "caller.py").write_text(CACHED_CALLER)
    assert [run_python(["caller.py"], tmp_path) for _ in range(2)] == ["3.0 0\n", "3.0 1\n"]


def test_the_objective_does_not_see_later_changes_to_its_terms():
    b, lower = B[0].copy(), np.zeros(5)
    kept = Objective(A, b, "least_squares", lower=lower)
    before = kept.solve()
    lower[:] = 1.0
    assert_array_equal(kept.solve(y=B[0]).x == 0, before.x == 0)
