"""Turning any container of real numbers into a float array, or saying what is in the way."""

from __future__ import annotations

import decimal
import numbers
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from adaagm_fast._compile.interpreter import raises

FLOAT32, FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)
_REAL_TYPES = (numbers.Real, decimal.Decimal, np.bool_)
# From this many entries, halving the memory of a copy is worth compiling float32 kernels.
_LARGE_COPY = 1 << 22

# Words for the entry at a flat position, such as "A[3, 1]".
L2_IS_NO_MATRIX = "l2 takes a number, or one for each column; for a penalty matrix use tikhonov"
Place = Callable[[int], str]


@raises
def reject(message: str, *values: object) -> NoReturn:
    """Raise a ValueError. Compiled code cannot format, so the values come separately."""
    raise ValueError(message.format(*values))


def place_in(name: str, shape: tuple[int, ...]) -> Place:
    def place(position: int) -> str:
        index = ", ".join(str(i) for i in np.unravel_index(position, shape)) if shape else ""
        return f"{name}[{index}]" if shape else name

    return place


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """A flat, contiguous, aligned, read-only view, or such a copy. The original stays writable."""
    flat = array.ravel()
    if not flat.flags.aligned:
        flat = flat.copy()
    flat.setflags(False)  # type: ignore[call-arg]  # the keyword is five times slower
    return flat


def is_missing(item: Any) -> bool:
    """None, NaN, NaT, pandas' NA or NumPy's masked constant."""
    if item is None or item is np.ma.masked or type(item).__name__ == "NAType":
        return True
    return np.ndim(item) == 0 and bool(item != item)


def non_finite_error(name: str, where: str, value: float) -> ValueError:
    cause = "NaN (a missing value)" if np.isnan(value) else "infinite"
    return ValueError(f"{name} must be finite, but {where} is {cause}")


def missing_error(name: str, where: str, spelling: object) -> ValueError:
    return ValueError(f"{name} has a missing value ({spelling}) at {where}; drop or fill it")


def check_collected(name: str, value: Any) -> None:
    if type(value).__name__ == "LazyFrame":
        raise ValueError(f"{name} is a LazyFrame, which holds no data yet; pass {name}.collect()")


def as_array(name: str, value: Any) -> NDArray[Any]:
    """A plain array of any dtype, without what NumPy would drop or invent on the way."""
    if type(value) is np.ndarray:
        return value
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        where = place_in(name, value.shape)(int(np.ma.getmaskarray(value).argmax()))
        raise missing_error(name, where, "masked")
    if scipy.sparse.issparse(value):
        if name == "l2":
            raise ValueError(L2_IS_NO_MATRIX)
        raise ValueError(f"{name} must be dense, not a sparse matrix; pass {name}.toarray()")
    check_collected(name, value)
    is_list = isinstance(value, list | tuple)
    if is_list and any(issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, value))):
        for i, item in enumerate(value):
            as_array(f"{name}[{i}]", item)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {_ragged(name, value)}") from error
    # One string in a list turns its numbers and NaNs into text too.
    return np.array(value, dtype=object) if is_list and array.dtype.kind in "US" else array


def _ragged(name: str, value: Any) -> str:
    if isinstance(value, list | tuple):
        lengths = [len(item) if hasattr(item, "__len__") else "no" for item in value]
        for i, length in enumerate(lengths):
            if length != lengths[0]:
                return f"{name}[{i}] has {length} entries, but {name}[0] has {lengths[0]}"
    return "its items differ in shape"


def _entry_error(name: str, where: str, item: Any) -> ValueError:
    if isinstance(item, str | bytes):
        text = item.item() if isinstance(item, np.generic) else item
        cause = f"text ({text!r:.40}); encode it as numbers"
    elif isinstance(item, complex | np.complexfloating):
        cause = f"complex ({item})"
    elif is_missing(item):
        return missing_error(name, where, item)
    elif hasattr(item, "isoformat") or isinstance(item, np.datetime64 | np.timedelta64):
        cause = f"a date or time ({item}); convert it to a number in a unit of your choice"
    else:
        cause = f"of type {type(item).__name__}"
    return ValueError(f"{name} must hold real numbers, but {where} is {cause}")


def _from_objects(name: str, array: NDArray[Any], place: Place) -> NDArray[Any]:
    # NumPy's own cast would parse text and turn None into NaN.
    kinds = set(map(type, array.flat))
    refused = {kind for kind in kinds if not issubclass(kind, _REAL_TYPES)} | {np.timedelta64}
    if kinds & refused:
        position = next(k for k, item in enumerate(array.flat) if type(item) in refused)
        raise _entry_error(name, place(position), array.flat[position])
    try:
        return array.astype(FLOAT64)
    except OverflowError as error:
        largest = float(np.finfo(FLOAT64).max)
        position = next(k for k, item in enumerate(array.flat) if abs(item) > largest)
        raise ValueError(f"{name} is too large for float64 at {place(position)}") from error


def as_floats(name: str, array: NDArray[Any], place: Place | None = None) -> NDArray[Any]:
    """`array` itself if it is float32 or float64, or else a copy in one of them."""
    dtype = array.dtype
    if dtype in (FLOAT64, FLOAT32):
        return array
    if dtype.kind in "biuf":
        narrow = array.size >= _LARGE_COPY and np.can_cast(dtype, FLOAT32)
        with np.errstate(over="ignore"):  # a huge long double is reported later, as infinite
            return array.astype(FLOAT32 if narrow else FLOAT64)
    if array.size == 0:
        return np.empty(array.shape)
    place = place or place_in(name, array.shape)
    if dtype.kind == "O":
        return _from_objects(name, array, place)
    if dtype.names:
        raise ValueError(
            f"{name} is a structured array; convert it with "
            "numpy.lib.recfunctions.structured_to_unstructured"
        )
    position = int((array.imag != 0).argmax()) if dtype.kind == "c" else 0
    raise _entry_error(name, place(position), array.flat[position])
