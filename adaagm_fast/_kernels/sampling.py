"""Drawing rows by their curvature and leverage. The same sample is drawn every time."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from adaagm_fast._compile.jit import kernel, sweep
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import WIDTH, Array, any_lane, load, splat, store, total, where
from adaagm_fast._compile.threads import for_each_chunk
from adaagm_fast._kernels.blocks import Data, block_at, block_size, chunk_count
from adaagm_fast._kernels.curvature import class_shares, weigh
from adaagm_fast._kernels.matrix import row_squares
from adaagm_fast._kernels.remote import MASS, ask_remote
from adaagm_fast._losses.interface import ALL_OUTPUTS, DUAL, Block, Point, Rows, weighted, weights

EVERY_ROW = math.inf  # the rate that leaves nothing to chance
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples, modulo 1, sample evenly without a seed
_TURNS = _GOLDEN * np.arange(1.0, WIDTH + 1) - 0.5
_WHOLE = 1.5 * 2.0**52  # adding this rounds to a whole number


class Sample(NamedTuple):
    """Row i is drawn with probability rate * curvature * leverage[i]. No leverage counts as 1.

    A metric's sample is scaled up to stand for all the rows. A dual point's is not. A point of all
    outputs stands for the Hessian that couples the classes. For data that is elsewhere, `leverage`
    holds the scales from which each block finds its own.
    """

    point: Point
    leverage: Array
    rate: float


@inlined
def is_coupled(sample: Sample) -> bool:
    return sample.point.output == ALL_OUTPUTS


@kernel
def _score(rows: Rows, block: Block, sample: Sample) -> None:
    """Put the rows' weights in the first spare row, and their chances at rate 1 in the second."""
    if is_coupled(sample):
        class_shares(rows, block, sample.point)
    else:
        weigh(rows, block, sample.point)
    for i in range(0, block.count, WIDTH):
        if is_coupled(sample):
            weight, trace = weights(rows, block.start + i, block.count - i), splat(0.0)
            for k in range(len(block.z)):
                share = load(block.derivative[k], i)
                trace += share * (load(block.spare, i) - share)
            score = weighted(weight, trace)
        else:
            weight = score = load(block.derivative[sample.point.output], i)
        if sample.leverage.size:
            score = weighted(score, load(sample.leverage, block.start + i))
        store(block.spare[0], i, weight)
        store(block.spare[1], i, score)


@kernel
def draw(rows: Rows, block: Block, sample: Sample) -> None:
    """Leave each row's weight, 0 unless it is drawn, in the first spare row.

    For coupled classes it multiplies the Hessian of `class_shares`.
    """
    _score(rows, block, sample)
    drawn, scores = block.spare[0], block.spare[1]
    for i in range(0, block.count if sample.rate != EVERY_ROW else 0, WIDTH):
        chance, turns = sample.rate * load(scores, i), (block.start + i) * _GOLDEN + load(_TURNS, 0)
        is_drawn, weight = turns - ((turns + _WHOLE) - _WHOLE) + 0.5 < chance, load(drawn, i)
        if sample.point.purpose != DUAL and any_lane(is_drawn):
            weight = where(chance < 1.0, weight / chance, weight)
        store(drawn, i, where(is_drawn, where(chance > 0.0, weight, 0.0), 0.0))


@sweep
def sampling_mass(data: Data, sample: Sample, outputs: tuple[Array]) -> None:
    """Add up the chances at rate 1."""
    if data.remote:
        return ask_remote(data, MASS, (sample,), outputs)
    mass = splat(0.0)
    for start in range(0, data.matrix.rows, block_size(data)):
        block = block_at(data, 0, start, data.matrix.rows)
        _score(data.rows, block, sample)
        for i in range(0, block.count, WIDTH):
            mass += load(block.spare[1], i)
    outputs[0][0] += total(mass)


@kernel
def _leverage_chunk(chunk: int, data: Data, scales: Array, out: Array) -> None:
    end = data.bounds[chunk + 1]
    for start in range(data.bounds[chunk], end, block_size(data)):
        block = block_at(data, chunk, start, end)
        row_squares(data.matrix, start, block.count, scales, block.z[0])
        for i in range(0, block.count, WIDTH):
            store(out, start + i, load(block.z, i))


@kernel
def leverage(data: Data, scales: Array, out: Array) -> None:
    """out[i] = sum of scales[j] * A[i, j]^2. A row with a rare feature stands out."""
    for_each_chunk(data.launcher, chunk_count(data), _leverage_chunk, (data, scales, out))
