"""Sweeps over rows that are elsewhere: compiled code hands them to a Python object."""

from __future__ import annotations

from typing import Any

from adaagm_fast._compile.interpreter import call_python
from adaagm_fast._compile.linking import inlined
from adaagm_fast._kernels.blocks import Data

# What is asked for: a new model's origin, and then each kernel that is marked as a `sweep`.
OPEN, EVALUATE, STATISTICS, GRAM, PRODUCT, MOVEMENT, HISTOGRAM, MASS, COUNTS = range(9)


@inlined
def ask_remote(data: Data, sweep: int, inputs: tuple[Any, ...], outputs: tuple[Any, ...]) -> None:
    call_python(data.remote, (sweep, data.rows.parameter, inputs), outputs)
