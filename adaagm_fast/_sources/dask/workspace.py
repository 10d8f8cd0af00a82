"""The message that asks a block for a sweep, and what the block keeps between two of them.

A sweep's result follows from the block and the message alone. What is kept only saves time, so a
block that was computed again after its worker died gives the same bits.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from adaagm_fast._compile.simd import Array, padded
from adaagm_fast._kernels.passes import evaluate
from adaagm_fast._kernels.sampling import Sample, leverage
from adaagm_fast._losses.interface import NO_SLOT
from adaagm_fast._model.model import Model, Origin


class Setting(NamedTuple):
    """What all blocks have in common."""

    loss: int
    parameter: float
    outputs: int
    classes: Any


class Slot(NamedTuple):
    """Whose predictions a slot holds."""

    version: int
    x: Array


class Request(NamedTuple):
    """All that a sweep depends on, apart from the block."""

    model: str  # names the workspace
    setting: Setting
    origin: Origin
    parameter: Array
    reads: dict[int, Slot]
    writes: dict[int, int]  # the versions that the sweep leaves in slots
    kernel: Any
    inputs: tuple[Any, ...]
    shapes: tuple[tuple[int, ...], ...]  # of the outputs


class Workspace:
    """One block's part of one model."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._versions: dict[int, int] = {}
        self._scales = self._leverage = np.empty(0)

    def _by_row(self, sample: Sample) -> Sample:
        """The sample with this block's leverages in place of the columns' scales."""
        if not np.array_equal(sample.leverage, self._scales):
            self._scales, self._leverage = sample.leverage, np.zeros(padded(self._model.shape.rows))
            leverage(self._model.data, self._scales, self._leverage)
        return sample._replace(leverage=self._leverage)

    def sweep(self, request: Request) -> tuple[Array, ...]:
        model, inputs = self._model, request.inputs
        model.parameter[:] = request.parameter
        for slot, (version, x) in request.reads.items():
            if self._versions.get(slot) != version:
                evaluate(model.data, x, NO_SLOT, slot, (np.empty(0), model.totals))
                self._versions[slot] = version
        if inputs and isinstance(inputs[0], Sample) and inputs[0].leverage.size:
            inputs = self._by_row(inputs[0]), *inputs[1:]
        outputs = tuple(map(np.zeros, request.shapes))
        request.kernel(model.data, *inputs, outputs)
        self._versions |= request.writes
        return outputs
