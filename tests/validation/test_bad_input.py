"""Bad input gets an error that names the argument, the cause and the first bad position."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from adaagm_fast import Csr, Objective, huber, least_squares, logistic

A = np.random.default_rng(0).standard_normal((6, 3))
Y = np.arange(6.0) % 2


def spoilt(array, place, value, dtype=None):
    array = np.array(array, dtype)
    array[place] = value
    return array


def as_objective(A, y, **terms):
    return Objective(A, y, "logistic", **terms)


@pytest.mark.parametrize("solver", [least_squares, logistic, huber, as_objective])
@pytest.mark.parametrize("convert", [np.asarray, np.asfortranarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(("value", "cause"), [(np.nan, "NaN"), (-np.inf, "infinite")])
@pytest.mark.parametrize("weight", [0, 1])
def test_entries_that_are_not_finite(solver, convert, value, cause, weight):
    bad = convert(spoilt(A, ([3, 4], [2, 0]), value))
    with pytest.raises(ValueError, match=rf"A\[3, 2\] is {cause}"):
        solver(bad, Y, sample_weight=[1, 1, 1, weight, weight, 1], fit_intercept=True)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (spoilt(A, (1, 2), None, object), r"missing value \(None\) at A\[1, 2\]"),
        (spoilt(A, (1, 2), pd.NA, object), r"missing value \(<NA>\) at A\[1, 2\]"),
        (spoilt(A, (1, 2), pd.NaT, object), r"missing value \(NaT\) at A\[1, 2\]"),
        (np.ma.masked_equal(A, A[1, 2]), r"missing value \(masked\) at A\[1, 2\]"),
        (
            pd.DataFrame(spoilt(A, (1, 2), np.nan)).astype("Float64"),
            r"A\[1, 2\].*(NaN|missing)|missing.*A\[1, 2\]",
        ),
        (spoilt(A, (1, 2), "7", object).tolist(), r"A\[1, 2\] is text"),
        (spoilt(A, (1, 2), 10**400, object), r"too large for float64 at A\[1, 2\]"),
        (spoilt(A, (1, 2), 1j, complex), r"A\[1, 2\] is complex"),
        (scipy.sparse.csr_array(A * 1j), r"A.data\[0\] is complex"),
        (pd.DataFrame(A).assign(city="Oslo"), r"A\[0, 3\] \(column 'city'\) is text"),
        (pd.DataFrame(A).assign(day=pd.Timestamp(0)), r"column 'day'\) is a date or time"),
        (np.zeros(6, "f8,f8")[:, None], "A is a structured array"),
        ([[1, 2], [3]], r"A\[1\] has 1 entries, but A\[0\] has 2"),
        (A[:, 0], r"A must be 2-D.*reshape\(-1, 1\)"),
        (A[None], "A must be 2-D"),
        (A[:0], "A is empty"),
        (A[:, :0], "A is empty"),
        (scipy.sparse.csr_array((6, 0)), "A is empty"),
        (None, "A must be a 2-D array.*NoneType"),
        ("data.csv", "A must be a 2-D array.*str"),
    ],
)
def test_bad_matrices(matrix, message):
    with pytest.raises(ValueError, match=message):
        least_squares(matrix, Y)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("b", Y[:5], r"has shape \(5,\).*6 rows"),
        ("b", Y[None], r"has shape \(1, 6\)"),
        ("b", np.empty((6, 0)), "has shape"),
        ("b", spoilt(Y, 4, np.nan), r"b\[4\] is NaN"),
        ("b", [1, 2, None, 4, 5, 6], r"missing value \(None\) at b\[2\]"),
        ("b", list("123456"), r"b\[0\] is text"),
        ("b", scipy.sparse.csr_array(Y[:, None]), "must be dense"),
        ("sample_weight", spoilt(Y, 3, -1), r"negative.*sample_weight\[3\] is -1"),
        ("sample_weight", spoilt(Y, 3, np.inf), r"sample_weight\[3\] is infinite"),
        ("sample_weight", np.zeros(6), "zero in every row"),
        ("sample_weight", np.ones((6, 1)), "has shape"),
        ("offset", np.ones(5), "has shape"),
        ("offset", np.nan, "NaN"),
        ("l2", -1.0, "negative"),
        ("l2", [1, -1, 1], r"l2\[1\] is -1"),
        ("l2", [1, 1], "has shape.*3 columns"),
        ("l2", np.inf, "infinite"),
        ("l2", None, "missing"),
        ("x0", [1, 2], "has shape.*3 columns"),
        ("x0", [1, np.nan, 2], r"x0\[1\] is NaN"),
        ("delta", 0, "positive"),
        ("delta", np.nan, "finite"),
        ("tol", -1e-3, "not negative"),
        ("max_iter", 2.5, "whole number"),
        ("max_iter", -1, "negative"),
        ("max_time", np.nan, "finite"),
        ("initial_step", 0.0, "positive"),
    ],
)
def test_bad_values(name, value, message):
    with pytest.raises(ValueError, match=f"^{name} .*{message}"):
        huber(A, **{"b": Y, name: value})


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("fit_intercept", "False"),
        ("parallel", 2),
        ("tol", "1e-3"),
        ("max_iter", True),
        ("callback", 3),
    ],
)
def test_bad_types(name, value):
    with pytest.raises(TypeError, match=f"^{name} must be"):
        least_squares(A, Y, **{name: value})


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (np.ones(6), "only one class"),
        (spoilt(Y, 2, np.nan), r"y\[2\] is NaN"),
        (spoilt(np.ones(6), 2, np.inf), r"y\[2\] is infinite"),
        (["a", "b", None, "a", "b", "a"], r"missing value \(None\) at y\[2\]"),
        (["a", "b", np.nan, "a", "b", "a"], r"missing value \(nan\) at y\[2\]"),
        (pd.Series(["a", "b", None, "a", "b", "a"], dtype="string"), r"missing.*y\[2\]"),
        (pd.Categorical(["a", "b", None, "a", "b", "a"]), r"missing.*y\[2\]"),
        (["a", "b", 1, "a", "b", "a"], r"cannot be sorted.*y\[2\]"),
        (Y * 1j, r"y\[1\] is complex"),
        (A[:, 0], "looks continuous"),
        (np.eye(2)[Y.astype(int)], r"has shape \(6, 2\)"),
    ],
)
def test_bad_labels(labels, message):
    with pytest.raises(ValueError, match=f"^y .*{message}"):
        logistic(A, labels)


def test_one_class_among_the_weighted_rows():
    with pytest.raises(ValueError, match=r"only one class.*sample_weight"):
        logistic(A, Y, sample_weight=Y)


@pytest.mark.parametrize("layout", ["csr", "csc", "bsr"])
@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize(
    ("field", "spoil", "message"),
    [
        ("indices", lambda array: spoilt(array, 1, 10**9), r"indices\[1\] is 1000000000"),
        ("indices", lambda array: spoilt(array, 1, -1), r"indices\[1\] is -1"),
        ("indices", lambda array: array[:-1], "data has .* entries, but indices has"),
        ("indices", lambda array: array + 0.5, "indices must be 1-D integers"),
        ("indptr", lambda array: spoilt(array, 1, 17), "indptr decreases"),
        ("indptr", lambda array: spoilt(array, 1, -1), "indptr decreases"),
        ("indptr", lambda array: spoilt(array, 0, 1), r"indptr\[0\] is 1"),
        ("indptr", lambda array: spoilt(array, -1, 10**9), "only .* entries are stored"),
        ("indptr", lambda array: array[:-1], "indptr has .* entries"),
    ],
)
def test_broken_compressed_structure(layout, index, field, spoil, message):
    matrix = scipy.sparse.bsr_array(A, blocksize=(1, 1)).asformat(layout)
    matrix.indices, matrix.indptr = matrix.indices.astype(index), matrix.indptr.astype(index)
    setattr(matrix, field, spoil(getattr(matrix, field)))
    with pytest.raises(ValueError, match=f"A has a broken sparse structure: .*{message}"):
        least_squares(matrix, Y)


def test_other_broken_structures():
    coo, lil, dia = (scipy.sparse.coo_array(A.copy()).asformat(f) for f in ("coo", "lil", "dia"))
    coo.row[2], lil.rows[1][0], dia.offsets = 10**9, 10**9, dia.offsets[:-1]
    for matrix in coo, lil, dia, Csr([1.0], [3], [0, 1, 1, 1, 1, 1, 1], (6, 3)):
        with pytest.raises(ValueError, match="A has a broken sparse structure"):
            least_squares(matrix, Y)


@pytest.mark.parametrize(
    "arguments",
    [{"b": (2 * Y - 1) * 1e308, "offset": -(2 * Y - 1) * 1e308}, {"b": Y, "sample_weight": 1e308}],
)
def test_an_objective_that_overflows(arguments):
    with pytest.raises(ValueError, match="too large"):
        least_squares(A, **arguments)
