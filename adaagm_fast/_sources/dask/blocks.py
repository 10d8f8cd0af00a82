"""A block of rows on a worker: put together from its chunks, checked, and swept."""

from __future__ import annotations

import pickle
import re
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from adaagm_fast._compile.simd import Array
from adaagm_fast._kernels.any_matrix import erase
from adaagm_fast._kernels.blocks import entries_before, is_sparse
from adaagm_fast._kernels.sparse import SHIFTED, Sparse
from adaagm_fast._losses.compile_custom import compile_loss
from adaagm_fast._losses.registry import CUSTOM
from adaagm_fast._model.model import Origin
from adaagm_fast._model.problem import Problem
from adaagm_fast._sources.dask.workspace import Request, Setting, Workspace
from adaagm_fast._sources.memory import (
    loss_code,
    model_at,
    model_of,
    new_problem,
    product,
    read_target,
)
from adaagm_fast._validation.arguments import Terms, convert, to_numbers
from adaagm_fast._validation.containers import unwrap
from adaagm_fast._validation.labels import check_discrete, recode, weighted_labels
from adaagm_fast._validation.matrices import as_matrix, check_entries

_POSITION = re.compile(r"(?<![\w.])(A|b|y|sample_weight|offset)\[(\d+)")
_WORKSPACES = 2  # an Objective alternates between its own and a solve's
_LISTS = threading.Lock()  # guards every block's list of workspaces
_MANY_LABELS = 10_000  # a block with more is judged by itself, so that they need not travel
_OFF_CENTRE = 0.01  # a sparse column whose range is this small a part of its size is shifted


class Layout(NamedTuple):
    """What a block of rows is told when it is made."""

    start: int
    shape: tuple[int, int]
    name: str  # the caller's name for the target
    loss: Any
    terms: Terms = Terms()  # without the penalty, which is added once, and what belongs to rows


class Summary(NamedTuple):
    entries: int
    sparse: bool
    weighted_rows: int
    labels: Any  # the different ones, or None
    weighted_labels: Any  # those in rows of positive weight


def side_by_side(tiles: Sequence[Any]) -> Any:
    """Column chunks as one block."""
    tiles = list(map(unwrap, tiles))
    if len(tiles) == 1:
        return tiles[0]
    if any(map(scipy.sparse.issparse, tiles)):
        # SciPy's conversions trust the structure, so it is checked first.
        checked = (as_matrix(t) if scipy.sparse.issparse(t) else t for t in tiles if t.shape[1])
        return scipy.sparse.hstack([as_csr(tile) for tile in checked], format="csr")
    return np.ma.hstack(tiles) if any(map(np.ma.is_masked, tiles)) else np.hstack(tiles)


def as_csr(tile: Any) -> Any:
    if not isinstance(tile, tuple):
        return scipy.sparse.csr_array(tile)
    matrix: Any = tile
    parts = matrix.values, matrix.indices, matrix.indptr
    return scipy.sparse.csr_array(parts, shape=(matrix.rows, matrix.columns))


def cut(first: int, last: int, tiles: Sequence[Any]) -> Any:
    return side_by_side(tiles)[first:last].copy()


def joined(pieces: Sequence[Any]) -> Any:
    if len(pieces) <= 1:
        return pieces[0] if pieces else None
    return (np.ma if any(map(np.ma.is_masked, pieces)) else np).concatenate(pieces)


def _globally(error: ValueError, start: int) -> ValueError:
    """The same error, with its rows counted from the start of the whole array."""
    text, found = _POSITION.subn(lambda m: f"{m[1]}[{int(m[2]) + start}", str(error))
    return ValueError(text if found else f"{text} (in the block that starts at row {start})")


class Block:
    """Checked rows of the matrix, with their targets, weights and offsets."""

    def __init__(self, layout: Layout, tiles: Any, target: Any, weight: Any, offset: Any) -> None:
        self._layout = layout
        self._matrix: Any = as_matrix(side_by_side(tiles))
        if (shape := (self._matrix.rows, self._matrix.columns)) != layout.shape:
            raise ValueError(f"A has a block of shape {shape} where its chunks say {layout.shape}")
        terms = layout.terms._replace(sample_weight=joined(weight), offset=joined(offset))
        self._terms = convert(terms)
        self._labels, self._target = read_target(
            self._matrix, joined(target), loss_code(layout.loss), self._terms, layout.name
        )
        if self._labels is not None:
            self._target = self._target.astype(np.min_scalar_type(len(self._labels)))
            if len(self._labels) > _MANY_LABELS:
                check_discrete(self._labels, self._matrix.rows)
        self._workspaces: dict[str, Workspace] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_workspaces": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Arrays lose their read-only flag on a journey, and would be compiled for anew."""
        self.__dict__.update(state)
        for array in self._arrays():
            array.setflags(write=False)

    def __sizeof__(self) -> int:
        """The scheduler moves tasks to the data only if it knows how large the data is."""
        return sum(array.nbytes for array in self._arrays())

    def _arrays(self) -> list[Array]:
        """Those that kernels only read."""
        records = self._matrix._replace(shift=None), self._target, *self._terms
        fields = (field for r in records for field in (r if isinstance(r, tuple) else (r,)))
        return [field for field in fields if isinstance(field, np.ndarray)]

    def summary(self) -> Summary:
        matrix, labels, weights = self._matrix, self._labels, self._terms.sample_weight.values
        present = None if labels is None else weighted_labels(labels, self._target, weights)
        weighted = np.count_nonzero(weights) if weights.size else matrix.rows
        entries = entries_before(matrix, matrix.rows)
        return Summary(entries, is_sparse(matrix), int(weighted), labels, present)

    def _problem(self, setting: Setting) -> Problem:
        target, address, matrix = self._target, 0, erase(self._matrix)
        if self._labels is not None:
            target = to_numbers("y", recode(self._labels, target, setting.classes).astype(float))
        if setting.loss == CUSTOM:
            self._compiled_loss, address = compile_loss(self._layout.loss)
        return new_problem(
            matrix, setting.loss, address, target, self._terms, setting.outputs, None
        )

    def origin(self, setting: Setting, own_units: bool) -> Origin:
        return model_of(self._problem(setting), own_units).origin

    def far_columns(self) -> dict[int, float]:
        """The columns that are far from zero in every row, such as timestamps, with an entry."""
        matrix = self._matrix
        if not is_sparse(matrix):
            return {}
        full = np.flatnonzero(np.bincount(matrix.indices) == matrix.rows)
        table = as_csr(matrix)[:, full].toarray()
        with np.errstate(invalid="ignore", over="ignore"):
            far = np.ptp(table, axis=0) < _OFF_CENTRE * np.abs(table[0])
        return dict(zip(full[far].tolist(), table[0, far].tolist(), strict=True))

    def multiply(self, coefficients: Array) -> Array:
        return product(erase(self._matrix), coefficients)

    def bad_entry(self) -> ValueError | None:
        try:
            check_entries(self._matrix)
        except ValueError as error:
            return _globally(error, self._layout.start)
        return None

    def _take_workspace(self, request: Request) -> Workspace:
        """It is off the list while in use, so that no two threads can share it."""
        with _LISTS:
            if request.model in self._workspaces:
                return self._workspaces.pop(request.model)
        problem = self._problem(request.setting)
        if isinstance(self._matrix, Sparse) and request.origin.shift.any():
            problem = problem._replace(matrix=problem.matrix._replace(reading=SHIFTED))
        return Workspace(model_at(problem, request.origin))

    def sweep(self, request: Request) -> tuple[Array, ...]:
        workspace = self._take_workspace(request)
        sums = workspace.sweep(request)
        with _LISTS:
            self._workspaces[request.model] = workspace
            if len(self._workspaces) > _WORKSPACES:
                del self._workspaces[next(iter(self._workspaces))]
        return sums


def make_block(layout: Layout, *pieces: Any) -> Block | ValueError:
    """An error is returned, so that the first in the array is reported, not the first in time."""
    try:
        return Block(layout, *pieces)
    except ValueError as error:
        return _globally(error, layout.start)


def summarise(block: Block | ValueError) -> Summary | ValueError:
    return block if isinstance(block, ValueError) else block.summary()


def sweep_block(message: bytes, block: Block | ValueError) -> tuple[Array, ...]:
    if isinstance(block, ValueError):  # the block was read again, and has changed
        raise block
    return block.sweep(pickle.loads(message))
