"""Every column's gradient from a working set's predictions, which saves half of a pass.

The intercepts are first balanced on those predictions. The derivatives are then a dual point as
they stand, which saves the proof a pass of its own.
"""

from __future__ import annotations

from adaagm_fast._certificate.penalty_gap import is_balanced
from adaagm_fast._compile.allocation import zeros
from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.simd import WIDTH, Array, as_rows, load, store
from adaagm_fast._compile.threads import for_each_chunk
from adaagm_fast._compile.vectors import fill
from adaagm_fast._kernels.blocks import Data, block_at, block_size, chunk_count, interleaves
from adaagm_fast._kernels.passes import add_up_chunks, chunk_gradient
from adaagm_fast._kernels.products import accumulate_outputs
from adaagm_fast._losses.interface import DERIVATIVE, NO_SLOT
from adaagm_fast._losses.registry import couples_outputs, evaluate_loss
from adaagm_fast._model.evaluation import note_pass
from adaagm_fast._model.model import add_penalty
from adaagm_fast._model.workspace import Workspace, newest_gradient

_MOST_SECANTS = 8


@kernel
def _chunk(chunk: int, data: Data, slot: int, shifts: Array, gradient: Array) -> None:
    rows, outputs, end = data.rows, len(shifts), data.bounds[chunk + 1]
    own = chunk_gradient(data, chunk, outputs, gradient)
    if gradient.size:
        fill(own, 0.0)
    fill(data.sums[chunk], 0.0)
    for start in range(data.bounds[chunk], end, block_size(data)):
        block = block_at(data, chunk, start, end)
        for k in range(outputs):
            z, kept = block.z[k], rows.predictions[slot, k]
            for i in range(0, block.count, WIDTH):
                store(z, i, load(kept, start + i) + shifts[k])
                if gradient.size:
                    store(kept, start + i, load(z, i))
        evaluate_loss(rows.loss, rows, block, NO_SLOT)
        if gradient.size:
            lines = gradient.size // outputs if interleaves(data.matrix, outputs) else outputs
            sums = as_rows(own, lines)
            accumulate_outputs(data, chunk, (start, block.count), block.derivative, sums)


@kernel
def _sweep(data: Data, slot: int, shifts: Array, gradient: Array, totals: Array) -> None:
    """With the predictions shifted: for good if there is a gradient to find, or else on trial."""
    for_each_chunk(data.launcher, chunk_count(data), _chunk, (data, slot, shifts, gradient))
    add_up_chunks(data, gradient, totals)


@kernel
def _balance(work: Workspace, slot: int, shifts: Array) -> None:
    """By secants, from the null model's curvature, for as long as they help."""
    tables = zeros((3, len(shifts)), work.scratch)
    last, inverses, earlier = tables[0], tables[1], tables[2]
    for attempt in range(_MOST_SECANTS):
        _sweep(work.model.data, slot, shifts, shifts[:0], work.model.totals)
        is_done = True
        for k in range(len(shifts)):
            g0 = work.model.totals[k, DERIVATIVE]
            if attempt == 0:
                inverses[k] = work.null.diagonal.scale[k, work.model.shape.columns]
            elif abs(g0) < abs(earlier[k]):
                inverses[k] = (shifts[k] - last[k]) / (g0 - earlier[k])
            else:
                shifts[k], inverses[k] = last[k], 0.0
            last[k], earlier[k] = shifts[k], g0
            if inverses[k] > 0.0 and not is_balanced(work, k, g0) and attempt < _MOST_SECANTS - 1:
                shifts[k], is_done = shifts[k] - inverses[k] * g0, False
        if is_done:
            break


@kernel
def measure_from_predictions(work: Workspace, slot: int, balances: bool) -> None:
    """As `measure_newest`, at `run.x`, whose predictions are in `slot`."""
    model, shape, x, gradient = work.model, work.model.shape, work.run.x, newest_gradient(work)
    shifts = zeros(shape.outputs, work.scratch)
    balances &= shape.fit_intercept
    if balances and not (work.plan.quadratic or couples_outputs(shape.loss)):
        _balance(work, slot, shifts)
    _sweep(model.data, slot, shifts, gradient, model.totals)
    for k in range(shape.outputs):
        x[k * shape.size + shape.columns] += shifts[k]
    add_penalty(model.penalty, shape, x, x, (gradient, model.totals))
    note_pass(work)
    work.plan.spent += work.plan.step_cost
