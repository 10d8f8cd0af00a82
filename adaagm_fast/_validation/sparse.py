"""Any sparse format as sound CSR arrays.

SciPy checks little when a matrix is made and nothing afterwards, and its conversions index
memory with what they find. So each format is checked first, and its cached flags are not trusted.
"""

from __future__ import annotations

import itertools
import operator
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from adaagm_fast._kernels import structure
from adaagm_fast._validation.arrays import FLOAT64, as_array, as_floats, place_in, read_only
from adaagm_fast._validation.limits import check_shape

_INT32, _UINT32, _INT64 = np.dtype(np.int32), np.dtype(np.uint32), np.dtype(np.int64)
Shape = tuple[int, int]
Parts = tuple[NDArray[Any], NDArray[Any], NDArray[Any]]  # data, indices, indptr


def _broken(cause: str) -> ValueError:
    return ValueError(f"A has a broken sparse structure: {cause}")


def _integers(field: str, value: Any) -> NDArray[Any]:
    array = as_array(f"A.{field}", value)
    if array.ndim != 1 or (array.dtype.kind not in "iu" and array.size):
        raise _broken(f"{field} must be 1-D integers, not {array.dtype} of shape {array.shape}")
    return array


def _data(value: Any, ndim: int) -> NDArray[Any]:
    """The stored values in a dtype that SciPy's conversions take. Booleans add up as in SciPy."""
    data = as_array("A.data", value)
    if data.ndim != ndim:
        raise _broken(f"data must be {ndim}-D, but has shape {data.shape}")
    return data if data.dtype.kind == "b" else as_floats("A", data, place_in("A.data", data.shape))


def _check_range(field: str, indices: NDArray[Any], limit: int) -> None:
    if indices.size and (indices.min() < 0 or int(indices.max()) >= limit):
        k = int(((indices < 0) | (indices >= limit)).argmax())
        raise _broken(f"{field}[{k}] is {indices[k]}, outside the range 0 to {limit - 1}")


def _pointer_fault(indptr: NDArray[Any], lines: int, stored: int) -> str:
    if len(indptr) != lines + 1:
        return f"indptr has {len(indptr)} entries, but the shape needs {lines + 1}"
    if indptr[0] != 0:
        return f"indptr[0] is {indptr[0]}, not 0"
    if (shrinks := indptr[1:] < indptr[:-1]).any():
        k = int(shrinks.argmax()) + 1
        return f"indptr decreases from {indptr[k - 1]} to {indptr[k]} at indptr[{k}]"
    return f"indptr[{lines}] is {indptr[-1]}, but only {stored} entries are stored"


def _scan(parts: Parts, lines: int, width: int) -> tuple[Parts, int]:
    """The parts without spare entries, their indices as the kernels take them, and their order."""
    data = parts[0]
    given = _integers("indices", parts[1]), _integers("indptr", parts[2])
    if len(data) != len(given[0]):
        raise _broken(f"data has {len(data)} entries, but indices has {len(given[0])}")
    if given[0].dtype == given[1].dtype and given[0].dtype in (_INT32, _UINT32) and width < 2**31:
        # A negative index turns into one past every limit.
        indices, indptr = (read_only(array).view(_UINT32) for array in given)
    else:
        indices, indptr = (read_only(array.astype(_INT64, copy=False)) for array in given)
    order = structure.scan_structure(indices, indptr, lines, width)
    if order == structure.BAD_POINTERS:
        raise _broken(_pointer_fault(given[1], lines, len(data)))
    stored = int(indptr[-1])
    if order == structure.BAD_INDEX:
        _check_range("indices", given[0][:stored], width)
    return (data[:stored], indices[:stored], indptr), order


def _for_scipy(parts: Parts) -> Parts:
    """Checked parts with the signed indices that SciPy wants."""
    data, indices, indptr = parts
    if indices.dtype == _UINT32 and len(indices) < 2**31:
        return data, indices.view(_INT32), indptr.view(_INT32)
    return data, indices.astype(_INT64, copy=False), indptr.astype(_INT64, copy=False)


def _parts(matrix: Any) -> Parts:
    return matrix.data, matrix.indices, matrix.indptr


def _from_csr(A: Any, shape: Shape) -> Parts:
    return _data(A.data, 1), A.indices, A.indptr


def _from_csc(A: Any, shape: Shape) -> Parts:
    parts, _ = _scan(_from_csr(A, shape), shape[1], shape[0])
    return _parts(scipy.sparse.csc_array(_for_scipy(parts), shape=shape).tocsr())


def _from_bsr(A: Any, shape: Shape) -> Parts:
    blocks = _data(A.data, 3)
    height, width = blocks.shape[1:]
    if height == 0 or width == 0 or shape[0] % height or shape[1] % width:
        raise _broken(f"blocks of {height} x {width} do not tile the shape {shape}")
    parts, _ = _scan((blocks, A.indices, A.indptr), shape[0] // height, shape[1] // width)
    return _parts(scipy.sparse.bsr_array(_for_scipy(parts), shape=shape).tocsr())


def _from_coo(A: Any, shape: Shape) -> Parts:
    data, row, col = _data(A.data, 1), _integers("row", A.row), _integers("col", A.col)
    if not len(data) == len(row) == len(col):
        raise _broken(f"data, row and col have {len(data)}, {len(row)} and {len(col)} entries")
    _check_range("row", row, shape[0])
    _check_range("col", col, shape[1])
    return _parts(scipy.sparse.coo_array((data, (row, col)), shape=shape).tocsr())


def _from_dia(A: Any, shape: Shape) -> Parts:
    data, offsets = _data(A.data, 2), _integers("offsets", A.offsets)
    if not len(data) == len(offsets) == len(np.unique(offsets)):
        raise _broken(f"its {len(data)} diagonals need as many different offsets, not {offsets}")
    inside = (offsets > -shape[0]) & (offsets < shape[1])
    return _parts(scipy.sparse.dia_array((data[inside], offsets[inside]), shape=shape).tocsr())


def _from_lil(A: Any, shape: Shape) -> Parts:
    if not len(A.rows) == len(A.data) == shape[0]:
        raise _broken(f"rows and data have {len(A.rows)} and {len(A.data)} lists, not {shape[0]}")
    for i, (columns, values) in enumerate(zip(A.rows, A.data, strict=True)):
        if len(columns) != len(values):
            raise _broken(f"rows[{i}] has {len(columns)} entries, but data[{i}] has {len(values)}")
    indptr = np.cumsum([0, *map(len, A.rows)])
    indices = _integers("rows", list(itertools.chain.from_iterable(A.rows)))
    _check_range("indices", indices, shape[1])
    narrowest = _INT32 if len(indices) < 2**31 else _INT64
    data = _data(list(itertools.chain.from_iterable(A.data)), 1)
    return data, indices.astype(narrowest), indptr.astype(narrowest)


_READERS = {
    "csr": _from_csr,
    "csc": _from_csc,
    "bsr": _from_bsr,
    "coo": _from_coo,
    "dok": lambda A, shape: _from_coo(A.tocoo(), shape),  # this conversion is plain Python
    "dia": _from_dia,
    "lil": _from_lil,
}


def _sum_duplicates(parts: Parts, shape: Shape) -> Parts:
    data, indices, indptr = _for_scipy(parts)
    data = data.copy() if data.dtype.kind == "b" else data.astype(FLOAT64)
    matrix = scipy.sparse.csr_array((data, indices.copy(), indptr.copy()), shape=shape)
    matrix.sum_duplicates()
    return _parts(matrix)


def checked_csr(A: Any, layout: str) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any], Shape]:
    """Read-only values, indices and indptr, and the shape, of `A` in SciPy's format `layout`."""
    try:
        sizes = tuple(map(operator.index, A.shape))
    except TypeError:
        raise ValueError(f"A.shape must be two integers, not {A.shape!r}") from None
    check_shape(sizes)
    shape = sizes[0], sizes[1]
    if layout not in _READERS:
        raise ValueError(f"A has the unknown sparse format {layout!r}; pass A.tocsr()")
    parts, order = _scan(_READERS[layout](A, shape), *shape)
    if order == structure.UNSORTED and structure.has_duplicates(
        parts[1], parts[2], np.zeros(shape[1], _INT64)
    ):
        parts, _ = _scan(_sum_duplicates(parts, shape), *shape)
    return read_only(as_floats("A", parts[0])), parts[1], parts[2], shape
