"""A Dask array as `A`: its rows become checked blocks that stay on the workers."""

from __future__ import annotations

import bisect
import functools
import itertools
import operator
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adaagm_fast._compile.simd import WIDTH, padded
from adaagm_fast._losses.compile_custom import compile_loss
from adaagm_fast._losses.registry import CUSTOM
from adaagm_fast._model.model import Model, Origin, Shape
from adaagm_fast._model.problem import plain_origin
from adaagm_fast._sources.dask.blocks import Layout, Summary, cut, make_block, summarise
from adaagm_fast._sources.dask.schedulers import Cluster, Local, choose_runner, is_dask_array
from adaagm_fast._sources.dask.sweeps import Blocks, Sweeper
from adaagm_fast._sources.dask.workspace import Setting
from adaagm_fast._sources.memory import count_outputs, loss_code
from adaagm_fast._sources.source import Source
from adaagm_fast._validation.arguments import Terms, convert, outline, spread, to_numbers
from adaagm_fast._validation.arrays import as_array
from adaagm_fast._validation.labels import check_classes
from adaagm_fast._validation.limits import check_shape, check_size
from adaagm_fast._validation.rules import (
    check_outputs,
    check_some_weight,
    check_terms,
    loss_parameter,
)

_BY_ROW = "sample_weight", "offset"  # the terms that are cut up with the rows


def _started(runner: Cluster | Local, named: dict[str, Any]) -> dict[str, Any]:
    """The arguments that were given, as arrays of known shape."""
    arrays = {
        name: value if is_dask_array(value) else as_array(name, value)
        for name, value in named.items()
        if value is not None or name not in _BY_ROW
    }
    lazy = [name for name, array in arrays.items() if is_dask_array(array)]
    for name, array in zip(lazy, runner.start([arrays[name] for name in lazy]), strict=True):
        if np.isnan(array.size):
            array.compute_chunk_sizes()
        arrays[name] = array if array.ndim else np.asarray(array)
    return arrays


def _spans(array: Any) -> list[tuple[int, int]]:
    return list(itertools.pairwise(itertools.accumulate(map(int, array.chunks[0]), initial=0)))


def _pieces(runner: Cluster | Local, array: Any, spans: list[tuple[int, int]]) -> list[list[Any]]:
    """For each span of rows, the consecutive pieces of `array` that make it up."""
    if array is None:
        return [[] for _ in spans]
    if not is_dask_array(array):
        return [[array[start:stop] if array.ndim else array] for start, stop in spans]
    own = _spans(array)
    grid, ends, found = runner.handles(array).reshape(len(own), -1), [s[1] for s in own], []
    for start, stop in spans:
        pieces = []
        for k in range(bisect.bisect_right(ends, start), bisect.bisect_left(ends, stop) + 1):
            first, last = own[k]
            if own[k] == (start, stop) and grid.shape[1] == 1:
                pieces.append(grid[k, 0])
            elif first < last:
                # A task of its own, so that the piece travels to the matrix and not the reverse.
                bounds = max(start - first, 0), stop - first
                pieces.append(runner.submit(cut, *bounds, list(grid[k])))
        found.append(pieces)
    return found


def _raise_first(answers: Iterable[Any]) -> None:
    for answer in answers:
        if isinstance(answer, ValueError):
            raise answer


def _classes(summaries: list[Summary], rows: int) -> NDArray[Any]:
    try:
        if len({summary.labels.dtype.kind in "biuf" for summary in summaries}) > 1:
            raise TypeError("NumPy would turn the numbers into text")
        labels = np.unique(np.concatenate([summary.labels for summary in summaries]))
    except TypeError:
        raise ValueError(
            "y has labels that cannot be sorted, in different blocks; use only numbers or only text"
        ) from None
    classes = np.unique(np.concatenate([summary.weighted_labels for summary in summaries]))
    check_classes(labels, classes, rows)
    return classes


class DaskSource(Source):
    """A problem in blocks of whole rows."""

    def __init__(self, A: Any, y: Any, loss: Any, terms: Terms, name: str) -> None:
        self.given, code = (A, y, loss, terms), loss_code(loss)
        if code == CUSTOM:
            compile_loss(loss)  # a fault is reported from here, not from a worker
        if A.ndim != 2:
            check_shape(A.shape)
        shared = terms._replace(**dict.fromkeys(_BY_ROW))
        checked, self._runner = convert(shared), choose_runner(A)
        arrays = _started(self._runner, {"A": A, name: y} | {n: getattr(terms, n) for n in _BY_ROW})
        rows, columns = map(int, arrays["A"].shape)
        check_size(min(rows, 1) if columns else rows, columns)  # the rows need not fit in memory
        # Here the shapes are judged, and in the blocks the values.
        target = outline(name, arrays[name])
        for term in arrays.keys() & _BY_ROW:
            read = outline if arrays[term].ndim else to_numbers
            checked = checked._replace(**{term: read(term, arrays[term])})
        check_terms(code, target, checked, rows, columns)
        self.l2, self.tikhonov = spread(checked.l2, 1, columns, None)[0], checked.tikhonov

        self._blocks = self._make_blocks(
            arrays, Layout(0, (0, 0), name, loss, shared._replace(l2=0.0, tikhonov=None))
        )
        summaries = self._runner.each("check", summarise, self._blocks)
        _raise_first(summaries)
        weighted = [summary.weighted_rows for summary in summaries]
        check_some_weight(to_numbers("sample_weight", weighted).values)
        self._fullest = self._blocks[int(np.argmax(weighted))]

        self.classes = None if summaries[0].labels is None else _classes(summaries, rows)
        code, outputs, self.is_matrix = count_outputs(code, target, self.classes)
        check_outputs(checked, 0, columns, outputs)
        self.parameter = loss_parameter(code, checked)
        self._setting = Setting(code, self.parameter, outputs, self.classes)
        entries = sum(summary.entries for summary in summaries)
        sparse, has_offset = any(summary.sparse for summary in summaries), "offset" in arrays
        self.shape = Shape(
            rows,
            columns,
            padded(columns + 1),
            entries,
            outputs,
            code,
            checked.fit_intercept,
            has_offset,
            sparse,
            False,
            True,
        )

    def _make_blocks(self, arrays: dict[str, Any], common: Layout) -> list[Any]:
        runner, A = self._runner, arrays["A"]
        filled = [(k, span) for k, span in enumerate(_spans(A)) if span[0] < span[1]]
        spans, tiles = [span for _, span in filled], runner.handles(A)
        vectors = [_pieces(runner, arrays.get(n), spans) for n in (common.name, *_BY_ROW)]
        blocks = []
        for (k, (start, stop)), *pieces in zip(filled, *vectors, strict=True):
            layout = common._replace(start=start, shape=(stop - start, int(A.shape[1])))
            task = functools.partial(make_block, layout)
            blocks.append(runner.submit(task, list(tiles[k]), *pieces))
        return runner.keep(blocks)

    def _ask(self, blocks: list[Any], method: str, *arguments: Any) -> list[Any]:
        return self._runner.each(method, operator.methodcaller(method, *arguments), blocks)

    def _seen_from(self, origin: Origin) -> Model:
        blocks = Blocks(self._runner, self._blocks)
        data: Any = Sweeper(blocks, self._setting, origin)
        totals = np.empty((self.shape.outputs, WIDTH))
        return Model(data, self.shape, origin, data.parameter, self.smooth_penalty(), totals)

    def model(self, own_units: bool) -> Model:
        chosen = self._ask([self._fullest], "origin", self._setting, own_units)[0]
        origin = Origin(*map(np.array, chosen))
        if self.shape.sparse and self.shape.fit_intercept:
            # Only a column that every row stores can be shifted.
            first, *others = self._ask(self._blocks, "far_columns")
            origin.shift.fill(0.0)
            for column in set(first).intersection(*others):
                origin.shift[column] = min((far[column] for far in (first, *others)), key=abs)
        return self._seen_from(origin)

    def plain_model(self) -> Model:
        return self._seen_from(plain_origin(self.shape, None))

    def multiply(self, coefficients: NDArray[Any]) -> NDArray[Any]:
        return np.vstack(self._ask(self._blocks, "multiply", coefficients))

    def check_entries(self) -> None:
        _raise_first(self._ask(self._blocks, "bad_entry"))
