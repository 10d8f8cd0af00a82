"""Sweeps that judge predictions: how far a step moves them, and the sizes of the residuals."""

from __future__ import annotations

import numpy as np

from adaagm_fast._compile.jit import sweep
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.vectors import larger
from adaagm_fast._kernels.blocks import Data, block_at, block_size
from adaagm_fast._kernels.passes import arrange, predict_block
from adaagm_fast._losses.registry import CUSTOM, LOGISTIC

FAR, HELPED, HARMED, CONTESTED = range(4)
_CUSTOM_SHARE = 1e-3  # a user's predictions have units: a move must also be this part of them
_DECIDED = 7.0  # a margin whose row has under a hundredth of the largest curvature
_SATURATED = 1e3  # a move in a larger margin counts relative to it, so that outliers drown nothing


@sweep()
def movement(data: Data, step: Array, slot: int, far: float, outputs: tuple[Array]) -> None:
    """Add up the rows that `step` moves by more than `far`, the squared gains and losses in their
    margins, and those of the undecided rows. It starts from the predictions in `slot`."""
    rows, sums, x, z = data.rows, outputs[0], arrange(data, step), data.rows.predictions[slot]
    for start in range(0, data.matrix.rows, block_size(data)):
        block = block_at(data, 0, start, data.matrix.rows)
        predict_block(data.matrix, block, x)
        for i in range(block.count):
            row, label, threshold = start + i, rows.target[0, start + i], far
            if rows.weight.size and rows.weight[row] == 0.0:
                continue
            for k in range(len(block.z)):
                if rows.loss == CUSTOM:
                    threshold = larger(far, _CUSTOM_SHARE * (abs(z[0, row]) + abs(label)))
                    margin, move = 0.0, -abs(block.z[0, i])
                elif rows.loss == LOGISTIC:
                    margin, move = label * z[0, row], label * block.z[0, i]
                else:
                    own = int(label)
                    margin, move = z[own, row] - z[k, row], block.z[own, i] - block.z[k, i]
                if margin > _SATURATED:
                    move *= _SATURATED / margin
                sums[FAR] += not abs(move) <= threshold
                sums[HELPED if move > 0.0 else HARMED] += move * move
                sums[CONTESTED] += move * move if margin < _DECIDED else 0.0


@sweep()
def residual_histogram(
    data: Data, slot: int, prefixes: Array, place: int, outputs: tuple[Array]
) -> None:
    """Add up the weights by one digit of |residual|'s bits, the one `place` bits from the end.

    Histogram [k, m] counts the rows of output k whose higher bits are prefixes[k, m].
    """
    rows, histograms = data.rows, outputs[0]
    digits = histograms.shape[2]
    for k in range(len(histograms)):
        for i in range(data.matrix.rows):
            size = np.float64(abs(rows.predictions[slot, k, i] - rows.target[k, i]))
            leading = np.int64(size.view(np.int64) >> place)
            for m in range(histograms.shape[1]):
                digit = leading - prefixes[k, m] * digits
                if 0 <= digit < digits:
                    histograms[k, m, digit] += rows.weight[i] if rows.weight.size else 1.0
