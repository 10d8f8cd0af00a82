"""Opening the pickles of the first release, which name private modules that are gone.

Public objects are served from their old paths. An `Objective` was stored with all its workspaces:
those open as bare tuples and objects, from which its arguments are read back.
"""

from __future__ import annotations

import importlib
import math
import sys
import types
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from adaagm_fast._api.plots import plot_convergence
from adaagm_fast._api.result import ConvergenceWarning, Result, Solution
from adaagm_fast._api.scipy_method import scipy_method
from adaagm_fast._sources.dask import blocks
from adaagm_fast._validation.csr import Csr, CsrType
from adaagm_fast._validation.matrices import as_container

_LOSSES = "least_squares", "huber", "logistic", "logistic"  # by their numbers then


class _Object:
    pass


class _Tuple(tuple[Any, ...]):
    def __new__(cls, *fields: Any) -> _Tuple:
        return super().__new__(cls, fields)


class _ResultWithoutGap(Result):
    def __new__(cls) -> Any:
        return Result(gap=math.inf)

    def __reduce__(self) -> tuple[Any, ...]:
        return Result, ({"gap": math.inf} | self,)

    def __missing__(self, name: str) -> Any:
        """Protocols 0 and 1 go round `__new__`."""
        return math.inf if name == "gap" else super().__missing__(name)


def _task_parts(layout: Any, tiles: Any, *pieces: Any) -> tuple[Any, ...]:
    """Stands for the task that made a block. It gives what `_block_parts` does."""
    matrix, vectors = blocks.side_by_side(tiles), map(blocks.joined, pieces)
    rows = matrix.shape[0]
    return layout[3], matrix, *(v if v is None or v.ndim else np.full(rows, v) for v in vectors)


_OLD_MODULES: dict[str, dict[str, Any]] = {
    "_api.csr": {"Csr": Csr},
    "_api.csr_compiled": {"CsrType": CsrType},
    "_api.results": {
        "ConvergenceWarning": ConvergenceWarning,
        "Result": _ResultWithoutGap,
        "Solution": Solution,
    },
    "_api.sources": {"MemorySource": _Object},
    "_interop": {},
    "_interop.dask_blocks": {
        "Block": _Object,
        "Layout": _Tuple,
        "cut": blocks.cut,
        "make_block": _task_parts,
    },
    "_interop.dask_runners": {"Local": _Object},
    "_interop.dask_source": {"DaskSource": _Object},
    "_interop.dask_sweeps": {"Sweeper": _Object},
    "_interop.dask_workspace": {"Setting": _Tuple, "Slot": _Tuple},
    "_interop.operator": {"_OperatorSource": _Object, "_Chain": _Object},
    "_interop.plots": {"plot_convergence": plot_convergence},
    "_interop.products": {"Products": _Object, "Columns": _Tuple},
    "_interop.scipy_method": {"scipy_method": scipy_method},
    "_kernels.data": {"Data": _Tuple},
    "_kernels.formats": {"AnyMatrix": _Tuple},
    "_kernels.losses": {"Rows": _Tuple},
    "_linear.model": {"Model": _Tuple, "Shape": _Tuple},
    "_linear.problem": {"Problem": _Tuple, "Origin": _Tuple},
}
for _name, _contents in _OLD_MODULES.items():
    _module = sys.modules[f"adaagm_fast.{_name}"] = types.ModuleType(f"adaagm_fast.{_name}")
    vars(_module).update(_contents)


def objective_arguments(source: Any) -> dict[str, Any]:
    """The arguments of `Objective`, from the source that it held."""
    if hasattr(source, "_inner"):
        operator = source._columns[0]._operator
        return _from_memory(source._inner) | {"A": operator, "l2": source.l2}
    return _from_dask(source) if hasattr(source, "_blocks") else _from_memory(source)


def _delta(delta: float) -> float | None:
    return delta if 0.0 < delta < math.inf else None


def _by_row(table: Any, is_matrix: bool) -> Any:
    """From the shape (outputs, rows), where no outputs stood for None."""
    return None if not table.size else table.T if is_matrix else table[0]


def _matrix(erased: tuple[Any, ...]) -> Any:
    """Its form was 0 for rows, 2 for columns or 4 for CSR, plus 1 for float64 and 2 for int64."""
    form, values, indices, indptr, stride, rows, columns = erased[:7]
    values = values.view(np.float64 if form & 1 else np.float32)
    if form >= 4:
        kind = np.int64 if form & 2 else np.uint32
        return Csr(values, indices.view(kind), indptr.view(kind), (rows, columns))
    strides = stride * values.itemsize, values.itemsize
    return as_strided(values, (rows, columns), strides[:: -1 if form & 2 else 1])


def _from_memory(source: Any) -> dict[str, Any]:
    matrix, code, _, delta, target, weight, offset, _, l2, fit_intercept, launcher = source.problem
    labelled = source.classes is not None
    y = source.classes[target[0].astype(int)] if labelled else _by_row(target, source.is_matrix)
    own_loop = getattr(source, "_compiled_loss", None)
    return {
        "A": _matrix(matrix),
        "y": y,
        "loss": own_loop.py_func.__closure__[0].cell_contents if own_loop else _LOSSES[code],
        "delta": _delta(delta),
        "l2": l2,
        "fit_intercept": fit_intercept,
        "sample_weight": weight if weight.size else None,
        "offset": _by_row(offset, len(offset) > 1),
        "parallel": launcher != 0,  # an address in the process that stored it
    }


def _block_parts(block: Any, is_matrix: bool) -> tuple[Any, ...]:
    """The loss, and the block's rows of A, y, sample_weight and offset."""
    if isinstance(block, tuple):
        return block
    A = as_container(block._matrix)
    labelled = block._labels is not None
    return (
        block._layout[3],
        blocks.as_csr(block._matrix) if isinstance(A, Csr) else A,
        block._labels[block._target] if labelled else _by_row(block._target, is_matrix),
        block._weight if block._weight.size else None,
        _by_row(block._offset, len(block._offset) > 1),
    )


def _from_dask(source: Any) -> dict[str, Any]:
    """The matrix stays lazy, as it may not fit in memory."""
    dask, arrays = map(importlib.import_module, ("dask", "dask.array"))
    parts = [dask.delayed(_block_parts)(block, source.is_matrix) for block in source._blocks]
    loss, first, *rest = dask.compute(parts[0][0], parts[0][1][:0], *(part[2:] for part in parts))
    y, weight, offset = (
        None if v[0] is None else np.concatenate(v) for v in zip(*rest, strict=True)
    )
    tiles = [
        arrays.from_delayed(part[1], (len(vectors[0]), first.shape[1]), meta=first)
        for part, vectors in zip(parts, rest, strict=True)
    ]
    _, delta, _, _, fit_intercept, parallel = source._setting
    terms = {"delta": _delta(delta), "l2": source.l2, "fit_intercept": fit_intercept}
    terms |= {"sample_weight": weight, "offset": offset, "parallel": parallel}
    return {"A": arrays.concatenate(tiles), "y": y, "loss": loss} | terms
