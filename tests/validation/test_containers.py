"""The same numbers give the same answer in any container, which is left as it was."""

import copy
import decimal
import fractions

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from adaagm_fast import Csr, least_squares, logistic

RNG = np.random.default_rng(0)
TABLE = RNG.integers(1, 10, (24, 4)) * (RNG.random((24, 4)) < 0.7) * 1.0
TARGET = RNG.integers(0, 20, 24) * 1.0


def assert_solves(A, b=TARGET, table=TABLE):
    result = least_squares(A, b, fit_intercept=True)
    expected = np.linalg.lstsq(np.c_[table, np.ones(len(table))], TARGET, rcond=None)[0]
    assert_allclose(np.r_[result.x, result.intercept], expected, rtol=1e-9)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def misaligned(array):
    moved = np.zeros(array.nbytes + 1, np.uint8)[1:].view(array.dtype).reshape(array.shape)
    moved[...] = array
    return moved


def among_nans(array, order):
    """A view of the inside of a larger array."""
    return np.array(np.pad(array, 2, constant_values=np.nan), order=order)[
        (np.s_[2:-2],) * array.ndim
    ]


def field(array):
    records = np.zeros(array.shape, [("flag", "u1"), ("value", float)])
    records["value"] = array
    return records["value"]


CONTAINERS = {
    "list": np.ndarray.tolist,
    "tuple of arrays": tuple,
    "fortran": np.asfortranarray,
    "read-only": read_only,
    "misaligned": misaligned,
    "reversed": lambda array: np.flip(np.flip(array).copy()),
    "every other": lambda array: array.repeat(2, -1)[..., ::2],
    "inside C": lambda array: among_nans(array, "C"),
    "inside F": lambda array: among_nans(array, "F"),
    "field": field,
    "nothing masked": np.ma.masked_invalid,
    "memoryview": memoryview,
    "decimals": np.vectorize(decimal.Decimal),
    "fractions": np.vectorize(fractions.Fraction),
    "pandas": lambda array: pd.DataFrame(array) if array.ndim == 2 else pd.Series(array),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_dense_containers(name):
    assert_solves(CONTAINERS[name](TABLE), CONTAINERS[name](TARGET))


@pytest.mark.parametrize("dtype", ["i1", "u2", ">i4", "u8", "f2", "f4", ">f4", ">f8", "g", "O"])
def test_dtypes(dtype):
    assert_solves(TABLE.astype(dtype), TARGET.astype(dtype))


def test_booleans():
    assert_solves(TABLE > 0, table=TABLE > 0)
    assert_solves(scipy.sparse.csr_array(TABLE > 0), table=TABLE > 0)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_numpy_matrix():
    assert_solves(np.asmatrix(TABLE))


@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (5, 1), (5, 3)])
def test_broadcast_views(shape):
    result = least_squares(np.broadcast_to(2.0, shape), np.broadcast_to(6.0, shape[:1]))
    assert_allclose(result.x.sum(), 3)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia", "dok", "lil"])
@pytest.mark.parametrize("family", ["array", "matrix"])
@pytest.mark.parametrize("dtype", [float, np.int8])
@pytest.mark.filterwarnings("ignore:.*_matrix", "ignore:.*spmatrix")
def test_sparse_formats(layout, family, dtype):
    assert_solves(getattr(scipy.sparse, f"{layout}_{family}")(TABLE.astype(dtype)))


@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
@pytest.mark.parametrize("copies", [1, 2])
def test_sparse_as_it_really_comes(index, layout, copies):
    """Unsorted, duplicated, with stored zeros, read-only, and claiming to be canonical."""
    lines = TABLE.T if layout == "csc" else TABLE
    count, width = lines.shape
    order = np.tile(np.arange(width)[::-1], copies)
    A = getattr(scipy.sparse, f"{layout}_array")(TABLE)
    A.data, minor = read_only(lines[:, order].ravel() / copies), np.tile(order, count).astype(index)
    if layout == "coo":
        A.row, A.col = np.arange(count, dtype=index).repeat(len(order)), read_only(minor)
    else:
        A.indices = read_only(minor)
        A.indptr = read_only(np.arange(count + 1, dtype=index) * index(len(order)))
    A.has_canonical_format = True
    before = copy.deepcopy(vars(A))
    assert_solves(A)
    np.testing.assert_equal(vars(A), before)


def test_spare_entries_and_no_entries():
    A = scipy.sparse.csr_array(TABLE)
    assert_solves(Csr(np.r_[A.data, np.nan], np.r_[A.indices, -1], A.indptr, A.shape))
    result = least_squares(scipy.sparse.csr_array(TABLE.shape), TARGET, fit_intercept=True)
    assert_array_equal(result.x, 0)
    assert_allclose(result.intercept, TARGET.mean())


@pytest.mark.parametrize(
    "dtypes",
    [
        ["int8", "float32", "uint64", "bool"],
        ["Int64", "Float64", "object", "boolean"],
        ["category", "float64", pd.SparseDtype(float), "bool"],
        [pd.SparseDtype(kind, kind(0)) for kind in (int, float, np.float32, bool)],
    ],
    ids=["numpy", "nullable", "mixed", "sparse"],
)
@pytest.mark.filterwarnings("ignore:A.s column .a. is categorical")
def test_frames_of_mixed_types(dtypes):
    table = np.c_[TABLE[:, :3], TABLE[:, 3] > 0]
    frame = pd.DataFrame(table).astype(dict(enumerate(dtypes)))
    frame.columns, frame.index = ["a", "a", 3, None], frame.index[::-1]
    assert_solves(frame, pd.Series(TARGET, dtype="Int32"), table)


@pytest.mark.parametrize(
    "classes",
    [
        [False, True],
        [-1, 1],
        [0.25, 0.5],
        [2**62, 2**62 + 1],
        ["no", "yes"],
        [b"a", b"b"],
        ["ant", "bee", "cat"],
        [1.0, 2.0, 7.0],
    ],
    ids=str,
)
@pytest.mark.parametrize("container", [list, np.array, pd.Series, pd.Categorical, pd.DataFrame])
def test_labels(classes, container):
    codes = TARGET.astype(int) % len(classes)
    result = logistic(TABLE, container([classes[code] for code in codes]), l2=1.0)
    assert result.classes.tolist() == classes
    assert_array_equal(result.x, logistic(TABLE, codes, l2=1.0).x)


def test_a_class_without_weight_is_dropped():
    codes = TARGET % 3
    result = logistic(TABLE, codes, sample_weight=codes != 1, l2=1.0)
    assert result.classes.tolist() == [0, 2]
    assert_allclose(result.x, logistic(TABLE[codes != 1], codes[codes != 1], l2=1.0).x, atol=1e-6)


def test_no_argument_is_changed_frozen_or_shared():
    arguments = {"A": TABLE, "b": TARGET, "sample_weight": TARGET + 1, "offset": TARGET[::-1]}
    arguments |= {"l2": np.ones(4), "x0": np.ones(4)}
    given = {name: array.copy() for name, array in arguments.items()}
    result = least_squares(**given, fit_intercept=True)
    assert result.x.flags.writeable
    for name, array in given.items():
        assert_array_equal(array, arguments[name])
        assert array.flags.writeable
        assert not np.shares_memory(array, result.x)
