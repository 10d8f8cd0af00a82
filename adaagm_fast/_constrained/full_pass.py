"""Every column's gradient from a working set's predictions, which saves half of a pass.

The intercepts are first balanced on those predictions. The slopes are then a dual point as they
stand, which saves the proof a pass of its own.
"""

from __future__ import annotations

from adaagm_fast._compile.allocation import zeros
from adaagm_fast._compile.jit import allocating_kernel, kernel
from adaagm_fast._compile.simd import WIDTH, Array, as_rows, load, store
from adaagm_fast._compile.vectors import fill
from adaagm_fast._constrained.duality import is_balanced
from adaagm_fast._constrained.stage import Stage
from adaagm_fast._kernels.blocks import Data, block_at, block_size, chunk_count, interleaves
from adaagm_fast._kernels.passes import add_up_chunks, chunk_gradient
from adaagm_fast._kernels.products import accumulate_outputs
from adaagm_fast._kernels.threads import for_each_chunk
from adaagm_fast._losses.interface import NO_SLOT, SLOPE
from adaagm_fast._losses.registry import couples_outputs, evaluate_loss, is_quadratic
from adaagm_fast._method.faces import NEWEST
from adaagm_fast._model.model import Model, add_penalty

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
            accumulate_outputs(data, chunk, (start, block.count), block.slope, as_rows(own, lines))


@kernel
def _sweep(data: Data, slot: int, shifts: Array, gradient: Array, totals: Array) -> None:
    """With the predictions shifted: for good if there is a gradient to find, or else on trial."""
    for_each_chunk(data.launcher, chunk_count(data), _chunk, (data, slot, shifts, gradient))
    add_up_chunks(data, gradient, totals)


@allocating_kernel
def _balance(model: Model, whole: Stage, slot: int, shifts: Array) -> None:
    """By secants, from the null model's curvature, for as long as they help."""
    last, inverses, pulls = zeros((3, len(shifts)))
    for attempt in range(_MOST_SECANTS):
        _sweep(model.data, slot, shifts, shifts[:0], model.totals)
        is_done = True
        for k in range(len(shifts)):
            pull = model.totals[k, SLOPE]
            if attempt == 0:
                inverses[k] = whole.null_scale[k, model.shape.columns]
            elif abs(pull) < abs(pulls[k]):
                inverses[k] = (shifts[k] - last[k]) / (pull - pulls[k])
            else:
                shifts[k], inverses[k] = last[k], 0.0
            last[k], pulls[k] = shifts[k], pull
            if (
                inverses[k] > 0.0
                and not is_balanced(whole, k, pull)
                and attempt < _MOST_SECANTS - 1
            ):
                shifts[k], is_done = shifts[k] - inverses[k] * pull, False
        if is_done:
            break


@allocating_kernel
def measure_from_predictions(model: Model, whole: Stage, slot: int, balances: bool) -> None:
    """As `measure_by_pass`, at `run.x`, whose predictions are in `slot`."""
    shape, x, gradient = model.shape, whole.search.run.x, whole.face[NEWEST]
    shifts = zeros(shape.outputs)
    if (
        balances
        and shape.fit_intercept
        and not (is_quadratic(shape.loss) or couples_outputs(shape.loss))
    ):
        _balance(model, whole, slot, shifts)
    _sweep(model.data, slot, shifts, gradient, model.totals)
    for k in range(shape.outputs):
        x[k * model.l2.size + shape.columns] += shifts[k]
        gradient[k * model.l2.size + shape.columns] *= shape.fit_intercept
    add_penalty(model.l2, x, x, gradient, model.totals)
