"""A sweep over blocks that are elsewhere: one message out, and their sums added up in order."""

from __future__ import annotations

import functools
import pickle
import uuid
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from adaagm_fast._compile.simd import Array
from adaagm_fast._kernels.directions import hessian_product
from adaagm_fast._kernels.gram import Slice, add_gram
from adaagm_fast._kernels.passes import column_statistics, evaluate
from adaagm_fast._losses.interface import NO_SLOT
from adaagm_fast._model.model import Origin
from adaagm_fast._sources.dask.blocks import sweep_block
from adaagm_fast._sources.dask.schedulers import Cluster, Local
from adaagm_fast._sources.dask.workspace import Request, Setting, Slot

Sums = tuple[Array, ...]

_DIRECT_BYTES = 2**25  # if the blocks' sums are larger, together, the workers add them up first
_FAN_IN = 8  # sums that one task adds up
# A long sum comes in slices, between which the clock is read. Each costs every block a matrix to
# send, so a round takes this many for each block: about a second's work.
_SLICES_PER_BLOCK = 10


def _add(target: Sums, sums: Sums) -> None:
    for total, part in zip(target, sums, strict=True):
        with np.errstate(over="ignore", invalid="ignore"):  # the solver looks at the sums
            total += part


def _added(parts: Sequence[Sums]) -> Sums:
    target = tuple(map(np.array, parts[0]))
    for sums in parts[1:]:
        _add(target, sums)
    return target


class Blocks(NamedTuple):
    runner: Cluster | Local
    handles: list[Any]


class Sweeper:
    """One model's data. It remembers the point behind each slot, and the workers need not."""

    def __init__(self, blocks: Blocks, setting: Setting, origin: Origin) -> None:
        self._runner, self._blocks = blocks
        self._setting, self._origin = setting, origin
        self._name, self._version = uuid.uuid4().hex, 0
        self._slots: dict[int, Slot] = {}
        self.parameter = setting.parameter / origin.unit

    def sweep(self, kernel: Any, *arguments: Any) -> None:
        inputs, outputs = arguments[:-1], arguments[-1]
        reads, written = dict(self._slots), NO_SLOT
        if kernel is evaluate:
            _, old, written = inputs
            reads = {slot: held for slot, held in reads.items() if slot == old}
        elif kernel is column_statistics:
            _, point, at_null = inputs
            reads, written = ({}, point.slot) if at_null else (reads, NO_SLOT)
        elif kernel is add_gram:
            (sample, piece, index_map), stride = inputs, _SLICES_PER_BLOCK * len(self._blocks)
            if piece.part % stride:
                return
            inputs = sample, Slice(piece.part // stride, -(-piece.parts // stride)), index_map

        self._version += 1
        writes = {} if written == NO_SLOT else {written: self._version}
        model = self._name, self._setting, self._origin, self.parameter
        request = Request(*model, reads, writes, kernel, inputs, tuple(a.shape for a in outputs))
        parts = self._collect(request, sum(output.nbytes for output in outputs))
        if writes:
            self._slots[written] = Slot(self._version, inputs[0].copy())
        for output in outputs if kernel in (evaluate, column_statistics, hessian_product) else ():
            output.fill(0.0)
        for sums in parts:
            _add(outputs, sums)

    def _collect(self, request: Request, size: int) -> list[Sums]:
        """Sums to add. Their grouping depends on sizes alone, never on where the blocks are."""
        # Dask would search a named tuple for futures. This protocol also keeps arrays writable.
        message = pickle.dumps(request, protocol=4)
        task = functools.partial(sweep_block, message)
        runner, name = self._runner, request.kernel.__name__
        if size * len(self._blocks) <= _DIRECT_BYTES:
            return runner.each(name, task, self._blocks)
        sent = runner.submit(bytes, message)  # it may be large too, so each worker gets it once
        level = [runner.submit(sweep_block, sent, block) for block in self._blocks]
        while len(level) > 1:
            starts = range(0, len(level), _FAN_IN)
            level = [runner.submit(_added, level[k : k + _FAN_IN]) for k in starts]
        return [runner.fetch(level[0])]
