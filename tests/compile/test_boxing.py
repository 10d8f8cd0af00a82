"""Values on their way from Python into a kernel and back."""

from __future__ import annotations

import gc
import sys
import weakref
from typing import Any, NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_equal

from adaagm_fast._compile.allocation import zeros
from adaagm_fast._compile.jit import allocating_kernel, kernel

RECORDS = np.array([(1.5, True)], np.dtype([("size", float), ("flag", bool)], align=True))
FROZEN = np.frombuffer(bytes(range(8)), np.uint32)


class Mixed(NamedTuple):
    first: Any
    second: Any
    third: Any


class Refusing(NamedTuple("Refusing", [("values", Any)])):
    def __new__(cls, values):
        raise ZeroDivisionError


@allocating_kernel
def swap(first, second):
    return second, first


@kernel
def tail(values):
    return values[1:]


@kernel
def checked(values, count) -> None:
    if count < 0:
        raise ValueError("negative")


@pytest.mark.parametrize(
    "value",
    [
        None,
        -(2**62),
        (True, False, True),
        Mixed(False, 2.5, (True, ())),
        Mixed((True, False), Mixed(True, FROZEN, False), (np.eye(3)[:, 1:], None, RECORDS)),
    ],
    ids=["none", "int", "flags", "padding", "nested"],
)
def test_a_value_comes_back_as_it_went(value):
    assert repr(swap(True, value)) == repr((value, True))
    assert repr(swap(value, 0.5)) == repr((0.5, value))
    assert "wrapped" not in vars(swap)


def test_other_types_get_a_wrapper_from_numba():
    twin = allocating_kernel(swap.py_func)
    assert twin("text", np.float32(0.5)) == (0.5, "text")
    assert "wrapped" in vars(twin)


def test_a_view_keeps_its_array_alive_and_no_longer():
    values = np.arange(4.0)
    values.setflags(write=False)
    view, watch = tail(values), weakref.ref(values)
    del values
    assert_equal(view, [1, 2, 3])
    assert watch() is not None and not view.flags.writeable
    del view
    assert watch() is None


def test_no_way_out_leaks_a_reference():
    values, refusing = np.ones(2), tuple.__new__(Refusing, (zeros(2),))
    swap(values, 1), checked(values, 1)
    gc.collect()
    before = sys.getrefcount(values)
    for _ in range(3):
        assert swap(values, 1)[1] is values
        with pytest.raises(ValueError, match="negative"):
            checked(values, -1)
        with pytest.raises(ZeroDivisionError):
            swap(values, refusing)
    gc.collect()
    assert sys.getrefcount(values) == before
