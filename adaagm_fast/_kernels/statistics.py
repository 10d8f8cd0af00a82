"""The sizes of the residuals, as histograms from which a median is selected."""

from __future__ import annotations

import numpy as np

from adaagm_fast._compile.jit import sweep
from adaagm_fast._compile.simd import Array
from adaagm_fast._kernels.blocks import Data
from adaagm_fast._kernels.remote import HISTOGRAM, ask_remote


@sweep
def residual_histogram(
    data: Data, slot: int, prefixes: Array, place: int, outputs: tuple[Array]
) -> None:
    """Add up the weights by one digit of |residual|'s bits, the one `place` bits from the end.

    Histogram [k, m] counts the rows of output k whose higher bits are prefixes[k, m].
    """
    if data.remote:
        return ask_remote(data, HISTOGRAM, (slot, prefixes, place), outputs)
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
