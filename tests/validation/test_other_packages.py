"""Other packages' matrices are solved as they are, and what is sparse stays so."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from adaagm_fast import Objective, least_squares, logistic
from adaagm_fast._validation.containers import unwrap
from adaagm_fast.sklearn import Ridge

RANDOM = np.random.default_rng(0)
B = RANDOM.normal(size=60)
FRAME = pd.DataFrame(
    {
        "size": RANDOM.normal(size=60),
        "shop": pd.Categorical(np.arange(60) % 11),
        "rare": (np.arange(60) % 20 == 0) * 2.0,
        "count": pd.array(np.arange(60) % 3, "Int64"),
    }
)
DUMMIES = pd.get_dummies(FRAME, sparse=True)


def assert_is_ridge(A, table):
    expected = np.linalg.solve(table.T @ table + np.eye(table.shape[1]), table.T @ B)
    assert_allclose(least_squares(A, B, l2=1.0, tol=1e-9).x, expected, atol=1e-7)


def test_a_frame_of_dense_and_sparse_columns():
    assert scipy.sparse.issparse(unwrap(DUMMIES))
    assert_is_ridge(DUMMIES, DUMMIES.to_numpy(float))
    mostly_dense = DUMMIES.iloc[:, :4]
    assert unwrap(mostly_dense) is mostly_dense


@pytest.mark.parametrize(
    ("column", "words"),
    [
        (np.where(np.arange(60) == 7, np.nan, 0.0), r"A\[7, 0\] is NaN"),
        (pd.arrays.SparseArray(np.r_[1.0, [np.nan] * 59]), r"A\[1, 0\] is NaN"),
        ("Oslo", r"A\[0, 0\] \(column 'size'\) is text"),
    ],
)
def test_a_bad_column_beside_sparse_ones(column, words):
    with pytest.raises(ValueError, match=words):
        least_squares(DUMMIES.assign(size=column), B)


def test_tabmat():
    tabmat = pytest.importorskip("tabmat")
    split = tabmat.from_df(FRAME.astype({"count": float}), drop_first=True)
    assert len(split.matrices) == 3
    assert scipy.sparse.issparse(unwrap(split))
    for A in split, *split.matrices, split.standardize(np.full(60, 1 / 60), True, True)[0]:
        assert_is_ridge(A, A.toarray())
    assert_allclose(
        Ridge().fit(split, B).predict(split), Ridge().fit(split.toarray(), B).predict(split)
    )


def test_pydata_sparse():
    sparse = pytest.importorskip("sparse")
    table = DUMMIES.to_numpy(float)
    for layout in "coo", "gcxs", "dok":
        assert_is_ridge(sparse.COO.from_numpy(table).asformat(layout), table)
    with pytest.raises(ValueError, match="A has the fill value 1"):
        least_squares(sparse.COO.from_numpy(table, fill_value=1.0), B)


def test_a_lazy_frame_must_be_collected():
    lazy = type("LazyFrame", (), {})()  # polars' class is known by its name
    for call in lambda: least_squares(lazy, B), lambda: Ridge().fit(lazy, B):
        with pytest.raises(ValueError, match=r"pass A.collect\(\)"):
            call()
    with pytest.raises(ValueError, match=r"pass y.collect\(\)"):
        Objective(DUMMIES, lazy, "logistic")


@pytest.mark.parametrize("kind", [int, float])
def test_whole_numbers_are_labels_however_few_rows_each_has(kind):
    labels = (np.arange(60) % 55).astype(kind)
    assert len(logistic(FRAME[["size"]], labels, l2=1.0).classes) == 55
