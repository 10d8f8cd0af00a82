"""Half the squared residual."""

from __future__ import annotations

from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.simd import WIDTH, load, magnitude, splat, store, total, where
from adaagm_fast._compile.vectors import fill
from adaagm_fast._losses.interface import (
    NO_SLOT,
    RESIDUALS,
    VALUE,
    Block,
    Loss,
    Point,
    Rows,
    add_sums,
    weighted,
    weights,
)


@kernel
def _evaluate(rows: Rows, block: Block, old: int) -> None:
    for k in range(len(block.z)):
        z, target, derivatives = block.z[k], rows.target[k], block.derivative[k]
        value = bregman = derivative_sum = splat(0.0)
        plain = 0 if rows.weight.size else block.count & -WIDTH
        for i in range(0, plain, WIDTH):
            residual = load(z, i) - load(target, block.start + i)
            store(derivatives, i, residual)
            derivative_sum += residual
            value += residual * residual
        for i in range(plain, block.count, WIDTH):
            weight = weights(rows, block.start + i, block.count - i)
            residual = where(weight > 0.0, load(z, i) - load(target, block.start + i), 0.0)
            store(derivatives, i, weight * residual)
            derivative_sum += weight * residual
            value += weight * residual * residual
        for i in range(0, block.count if old != NO_SLOT else 0, WIDTH):
            change = load(rows.predictions[old, k], block.start + i) - load(z, i)
            bregman += weighted(weights(rows, block.start + i, block.count - i), change * change)
        add_sums(block.sums, k, 0.5 * value, 0.5 * bregman, derivative_sum)


@kernel
def _curvature(rows: Rows, block: Block, point: Point, k: int) -> None:
    fill(block.derivative[k], 1.0)


@kernel
def _dual_term(rows: Rows, block: Block, slot: int, k: int) -> None:
    terms = splat(0.0)
    for i in range(0, block.count, WIDTH):
        move = load(block.derivative[k], i)
        terms += where(magnitude(move) > 0.0, move * load(block.z[k], i), 0.0)
    block.sums[0, VALUE] += 0.5 * total(terms)


LOSS = Loss(
    "least_squares",
    RESIDUALS,
    _evaluate,
    _curvature,
    _dual_term,
    exact_null_step=True,
    quadratic=True,
)
