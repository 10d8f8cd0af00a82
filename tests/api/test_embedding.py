"""The linear solvers inside @njit and prange."""

import os
import re
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from numba import njit, prange
from numba.core.errors import TypingError
from numba.core.runtime import _nrt_python, rtsys
from numpy.testing import assert_allclose, assert_array_equal

import adaagm_fast
from adaagm_fast import ConvergenceWarning, Csr, Status, huber, least_squares, logistic

RNG = np.random.default_rng(0)
ROWS, COLUMNS = 60, 4
# Small whole numbers, which every dtype holds exactly.
A = (RNG.integers(1, 9, (ROWS, COLUMNS)) * (RNG.random((ROWS, COLUMNS)) < 0.7)).astype(float)
B = A @ RNG.normal(size=(COLUMNS, 3)) + RNG.standard_t(3, (ROWS, 3))
b = B[:, 0].copy()
y = np.where(b + 4 * RNG.normal(size=ROWS) > np.median(b), 7.0, -2.0)
TERMS = {
    "l2": RNG.uniform(0, 2, COLUMNS),
    "sample_weight": RNG.integers(0, 4, ROWS).astype(float),
    "offset": RNG.normal(size=ROWS),
    "x0": RNG.normal(size=COLUMNS),
}
SOLVERS = least_squares, logistic, huber


@njit
def ridge(A, b):
    return least_squares(A, b, l2=2, fit_intercept=True)


@njit(fastmath=True)
def solve(which, A, target, l2, sample_weight, offset, x0, delta=1.0, tol=1e-9):
    w = sample_weight
    if which == 0:
        return least_squares(A, target, l2=l2, sample_weight=w, offset=offset, x0=x0, tol=tol)
    if which == 1:
        return logistic(A, target, l2=l2, sample_weight=w, offset=offset, x0=x0, tol=tol)
    return huber(A, target, delta=delta, l2=l2, sample_weight=w, offset=offset, x0=x0, tol=tol)


@njit
def robust(A, b, x0=None, max_time=None, parallel=False):
    return huber(A, b, fit_intercept=True, x0=x0, max_time=max_time, parallel=parallel)


@njit
def classify(A, y):
    return logistic(A, y, l2=1.0, fit_intercept=True, parallel=True)


@njit(parallel=True)
def classify_each(A, labels):
    x, success = np.zeros((len(labels), A.shape[1])), np.zeros(len(labels), np.bool_)
    for i in prange(len(labels)):
        result = classify(A, labels[i])
        x[i], success[i] = result.x, result.success
    return x, success


def assert_is_ridge(result, table):
    centred = table - table.mean(axis=0)
    x = np.linalg.solve(centred.T @ centred + 2 * np.eye(table.shape[1]), centred.T @ b)
    assert result.success
    assert_allclose([*result.x, result.intercept], [*x, np.mean(b - table @ x)], atol=1e-6)


def assert_same(compiled, python):
    assert compiled.status == python.status
    assert compiled.x.shape == python.x.shape
    for name in "x", "intercept", "fun":
        assert_allclose(getattr(compiled, name), python[name], rtol=1e-6, atol=1e-7)
    assert_allclose(compiled.delta, python.get("delta", np.nan), rtol=1e-6)


def changed(array, position, value):
    array = array.copy()
    array[position] = value
    return array


def csr(index=np.int32, dtype=np.float64, **fields):
    matrix = scipy.sparse.csr_array(A.astype(dtype))
    parts = matrix.data, matrix.indices.astype(index), matrix.indptr.astype(index), A.shape
    return Csr(*parts)._replace(**fields)


@pytest.mark.parametrize("which", range(3))
def test_every_term_means_what_it_does_in_python(which):
    target, before = y if which == 1 else b, [array.copy() for array in (A, b, y, *TERMS.values())]
    delta = {"delta": 1.0} if which == 2 else {}
    expected = SOLVERS[which](A, target, **TERMS, **delta, tol=1e-9)
    assert_same(solve(which, A, target, **TERMS), expected)
    for array, copy in zip((A, b, y, *TERMS.values()), before, strict=True):
        assert_array_equal(array, copy)


@pytest.mark.parametrize(
    "table",
    [
        A,
        np.asfortranarray(A),
        np.hstack([A, A])[:, 1:6],
        np.hstack([A, A])[:, ::3],
        A[::-1],
        np.asfortranarray(A.astype(np.int16)),
        A > 3,
        A.astype(np.float32),
    ],
    ids=["C", "F", "spaced rows", "spaced columns", "reversed", "int16", "bool", "float32"],
)
def test_dense_layouts_and_dtypes(table):
    assert_is_ridge(ridge(table, b), table.astype(float))


@pytest.mark.parametrize(("index", "dtype"), [(np.int32, np.float64), (np.int64, np.float32)])
def test_csr_with_and_without_duplicates(index, dtype):
    plain = csr(index, dtype)
    assert_is_ridge(ridge(plain, b), A)
    rows = np.repeat(np.arange(ROWS), np.diff(plain.indptr))
    order = np.argsort(np.tile(rows, 2), kind="stable")
    data, indices = np.tile(plain.data / 2, 2)[order], np.tile(plain.indices, 2)[order]
    assert_is_ridge(ridge(Csr(data, indices, 2 * plain.indptr, A.shape), b), A)
    assert_array_equal(data, np.tile(plain.data / 2, 2)[order])


def test_csr_from_scipy_and_with_spare_entries():
    assert_is_ridge(ridge(Csr.from_scipy(scipy.sparse.coo_array(A)), b), A)
    spare = csr(data=np.append(csr().data, np.nan), indices=np.append(csr().indices, np.int32(99)))
    assert_is_ridge(ridge(spare, b), A)


def test_a_csr_can_be_a_constant_a_result_or_built_in_compiled_code():
    constant = csr()

    @njit
    def rebuild():
        built = Csr(constant.data, constant.indices, constant.indptr, constant.shape)
        return constant, least_squares(built, b, l2=2, fit_intercept=True)

    returned, result = rebuild()
    assert isinstance(returned, Csr)
    assert_array_equal(returned.indices, constant.indices)
    assert_is_ridge(result, A)


def test_the_automatic_threshold_and_several_right_hand_sides():
    for target in b, B:
        assert_same(robust(A, target), huber(A, target, fit_intercept=True))


def test_an_earlier_result_is_a_start():
    first = ridge(A, b)
    assert_allclose(robust(A, b, first).x, robust(A, b).x, atol=1e-5)
    stopped = robust(A, b, first, 0.0)
    assert (stopped.status, stopped.success) == (Status.MAX_TIME, False)
    assert least_squares(A, b, l2=2.0, fit_intercept=True, x0=first).nit == 0


def test_threads_give_the_serial_answer():
    table = np.random.default_rng(1).normal(size=(30_000, 8))
    labels = (table[:, 0] > np.random.default_rng(2).logistic(size=len(table))).astype(float)
    assert_same(classify(table, labels), logistic(table, labels, l2=1.0, fit_intercept=True))


def test_a_class_without_weight_does_not_count():
    third = np.where(TERMS["sample_weight"] == 0, 3.0, y)
    assert_array_equal(solve(1, A, third, **TERMS).x, solve(1, A, y, **TERMS).x)


BAD = [
    (0, {"A": changed(A, (3, 1), np.nan)}, "A must be finite, but A[3, 1] is NaN"),
    (0, {"A": A * 1e200}, "A is too large in column 0"),
    (0, {"A": np.empty((0, COLUMNS))}, "A is empty"),
    (0, {"target": b[1:]}, "b has shape (59,)"),
    (2, {"target": changed(b, 5, np.inf)}, "b[5] is infinite"),
    (1, {"target": changed(y, 5, np.nan)}, "y[5] is NaN"),
    (1, {"target": np.ones(ROWS)}, "y has only one class"),
    (1, {"target": np.arange(ROWS) % 3.0}, "call it from Python"),
    (0, {"l2": -TERMS["l2"]}, "l2 must not be negative"),
    (0, {"l2": np.ones(1)}, "l2 has shape (1,)"),
    (0, {"sample_weight": np.zeros(ROWS)}, "sample_weight is zero in every row"),
    (0, {"sample_weight": changed(np.ones(ROWS), 9, np.nan)}, "sample_weight[9] is NaN"),
    (1, {"sample_weight": np.ones(3)}, "sample_weight has shape (3,)"),
    (1, {"offset": np.empty(0)}, "offset has shape (0,)"),
    (0, {"x0": np.ones(COLUMNS + 1)}, "x0 has shape (5,)"),
    (0, {"x0": np.full(COLUMNS, np.nan)}, "x0 must be finite"),
    (2, {"delta": np.nan}, "delta must be finite and positive"),
    (2, {"tol": np.nan}, "tol must be finite"),
]


def solve_with(which, changes):
    sound = {"A": A, "target": y if which == 1 else b, "delta": 1.0, "tol": 1e-9}
    return solve(which, **(sound | TERMS | changes))


@pytest.mark.parametrize(("which", "changes", "words"), BAD, ids=[case[2] for case in BAD])
def test_bad_input_is_named_even_under_fastmath(which, changes, words):
    with pytest.raises(ValueError, match=re.escape(words)):
        solve_with(which, changes)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"indices": changed(csr().indices, 2, -1)}, "indices[2] is -1"),
        ({"indices": changed(csr().indices, 2, COLUMNS)}, "indices[2] is 4"),
        ({"indptr": changed(csr().indptr, 1, 10**6)}, "indptr decreases"),
        ({"indptr": changed(csr().indptr, -1, 10**6)}, "entries are stored"),
        ({"indptr": csr().indptr[:0]}, "indptr has 0 entries"),
        ({"data": csr().data[1:]}, "but indices has"),
        ({"data": changed(csr().data, 0, np.inf)}, "A must be finite"),
        ({"shape": (-1, COLUMNS)}, "A is empty"),
        ({"shape": (ROWS, 2**40)}, "past the limit"),
    ],
)
def test_a_broken_csr_is_refused(fields, words):
    with pytest.raises(ValueError, match=re.escape(words)):
        ridge(csr(**fields), b)


@pytest.mark.parametrize(
    ("caller", "words"),
    [
        (lambda A, b: least_squares(b, b), "A must be a 2-D array of real numbers or a Csr"),
        (lambda A, b: least_squares(A, b, l2="1"), "l2 must be a number or a 1-D array"),
        (lambda A, b: logistic(A, b, delta=1.0), "unexpected keyword argument 'delta'"),
        (lambda A, b: huber(A, b, callback=1), "callback is not available inside @njit"),
    ],
)
def test_a_wrong_type_is_refused_when_compiling(caller, words):
    with pytest.raises(TypingError, match=words):
        njit(caller)(A, b)


@njit
def repeat(A, b, times):
    failures = 0
    for _ in range(times):
        try:
            ridge(A, b)
        except Exception:
            failures += 1
    return failures


def test_solves_give_back_their_memory_failing_or_not():
    def live_blocks():
        statistics = rtsys.get_allocation_stats()
        return statistics.alloc - statistics.free

    _nrt_python.memsys_enable_stats()
    for table, failures in (A, 0), (changed(A, (3, 1), np.nan), 1):
        growth = []
        for times in 1, 10, 1000:
            before = live_blocks()
            assert repeat(table, b, times) == failures * times
            growth.append(live_blocks() - before)
        assert growth[1] == growth[2]
    _nrt_python.memsys_disable_stats()


@njit
def small_fits(A, b, y, kind, times):
    for _ in range(times):
        if kind == 0:
            least_squares(A, b)
        elif kind == 1:
            least_squares(A, b, lower=0.0)
        else:
            logistic(A, y, l2=1.0, fit_intercept=True)


@pytest.mark.parametrize("kind", range(3), ids=["plain", "bounded", "logistic"])
def test_a_small_solve_allocates_its_workspace_and_its_answer(kind):
    rng = np.random.default_rng(0)
    arguments = rng.normal(size=(22, 4)), rng.normal(size=22), np.arange(22.0) % 2, kind
    _nrt_python.memsys_enable_stats()
    counts = []
    for times in 1, 1, 101:
        before = rtsys.get_allocation_stats().alloc
        small_fits(*arguments, times)
        counts.append(rtsys.get_allocation_stats().alloc - before)
    _nrt_python.memsys_disable_stats()
    assert 100 <= counts[2] - counts[1] <= 300


@pytest.mark.parametrize("matrix", [A, csr()], ids=["dense", "csr"])
def test_fits_in_prange_equal_those_one_by_one(matrix):
    labels = np.array([np.roll(y, shift) for shift in range(40)])
    x, success = classify_each(matrix, labels)
    assert success.all()
    assert_array_equal(x, [classify(matrix, row).x for row in labels])


@pytest.mark.parametrize("action", ["always", "error"])
def test_bad_input_in_prange_fails_that_fit_alone_and_warns(action):
    labels, bad = np.tile(y, (40, 1)), [0, 17, 39]  # on the starting thread and on others
    labels[bad] = 1.0
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter(action, ConvergenceWarning)
        x, success = classify_each(A, labels)
    assert np.flatnonzero(~success).tolist() == bad
    assert np.isnan(x[bad]).all()
    assert_array_equal(x[success], np.tile(classify(A, y).x, (37, 1)))
    assert ["y has only one class" in str(warning.message) for warning in caught] == [True] * 3


CACHED_CALLER = """
import numpy as np
from numba import njit
from adaagm_fast import least_squares

@njit(cache=True)
def slope(A, b):
    return least_squares(A, b).x[0]

A = np.arange(1.0, 7.0).reshape(3, 2)
print(round(slope(A, 3 * A[:, 0]), 5), len(slope.stats.cache_hits))
try:
    slope(A, np.ones(2))
except ValueError as error:
    print(str(error)[:11])
"""


def test_a_cached_caller_is_loaded_by_a_second_process(tmp_path):
    script = tmp_path / "caller.py"
    script.write_text(CACHED_CALLER)
    environment = os.environ | {"PYTHONPATH": str(Path(adaagm_fast.__file__).parents[1])}
    for hits in 0, 1:
        command = [sys.executable, "-W", "error", script]
        output = subprocess.check_output(command, env=environment, text=True)
        assert output.splitlines() == [f"3.0 {hits}", "b has shape"]
