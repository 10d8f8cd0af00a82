"""The losses by number, which is how compiled code knows them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from adaagm_fast._compile.jit import Switch
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import WIDTH, load, store
from adaagm_fast._losses import (
    binomial,
    custom,
    huber,
    least_squares,
    logistic,
    multinomial,
    negative_binomial,
    squared_hinge,
    tweedie,
)
from adaagm_fast._losses.interface import (
    AMOUNTS,
    CLASSES,
    NO_SLOT,
    RESIDUALS,
    SHARES,
    SIGNS,
    Block,
    Loss,
    Rows,
)

LOSSES = (
    least_squares.LOSS,
    huber.LOSS,
    logistic.LOSS,
    multinomial.LOSS,
    custom.LOSS,
    tweedie.POISSON,
    tweedie.GAMMA,
    tweedie.LOSS,
    binomial.LOSS,
    squared_hinge.LOSS,
    negative_binomial.LOSS,
)
LEAST_SQUARES, HUBER, LOGISTIC, MULTINOMIAL, CUSTOM = range(5)

# Each takes the loss's number, then the arguments that `Loss` describes.
evaluate_loss = Switch([loss.evaluate for loss in LOSSES])
curvature = Switch([loss.curvature for loss in LOSSES])
dual_term = Switch([loss.dual_term for loss in LOSSES])
gains = Switch([loss.gains for loss in LOSSES])
null_step = Switch([loss.null_step for loss in LOSSES])
find_bad_target = Switch([loss.find_bad_target for loss in LOSSES])
prepare_targets = Switch([loss.prepare for loss in LOSSES])


def _trait(of: Callable[[Loss], Any]) -> Callable[[int], Any]:
    """The same fact from a loss's number, for Python and compiled code."""
    table = tuple(map(of, LOSSES))
    return inlined(lambda number: table[number])


is_quadratic = _trait(lambda loss: loss.quadratic)
is_regression = _trait(lambda loss: loss.targets == RESIDUALS)
has_signs = _trait(lambda loss: loss.targets == SIGNS)
couples_outputs = _trait(lambda loss: loss.targets == CLASSES)
is_non_negative = _trait(lambda loss: loss.non_negative)
has_exact_null_step = _trait(lambda loss: loss.exact_null_step)
may_lack_minimiser = _trait(lambda loss: loss.may_lack_minimiser)
has_log_link = _trait(lambda loss: loss.targets == AMOUNTS)
is_family = _trait(lambda loss: loss.targets in (AMOUNTS, SHARES))
takes_delta = _trait(lambda loss: loss.argument == "delta")
takes_power = _trait(lambda loss: loss.argument == "power")
takes_dispersion = _trait(lambda loss: loss.argument == "dispersion")
fixed_parameter = _trait(lambda loss: loss.parameter)
derived_rows = _trait(lambda loss: loss.derived_rows)


@inlined
def apply_loss(rows: Rows, block: Block, old: int, new: int) -> None:
    """Add the offsets to `block.z`, fill `block.derivative` and add to `block.sums`.

    The divergence is taken from the predictions in slot `old`; the new ones go to slot `new`.
    """
    for k in range(len(rows.offset)):
        z, offset = block.z[k], rows.offset[k]
        for i in range(0, block.count, WIDTH):
            store(z, i, load(z, i) + load(offset, block.start + i))
    evaluate_loss(rows.loss, rows, block, old)
    for k in range(len(block.z) if new != NO_SLOT else 0):
        z, kept = block.z[k], rows.predictions[new, k]
        for i in range(0, block.count, WIDTH):
            store(kept, block.start + i, load(z, i))
