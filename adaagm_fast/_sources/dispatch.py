"""The choice of a source, by the kind of `A`."""

from __future__ import annotations

from typing import Any

import numpy as np

from adaagm_fast._sources.dask.schedulers import is_dask_array
from adaagm_fast._sources.dask.source import DaskSource
from adaagm_fast._sources.memory import MemorySource
from adaagm_fast._sources.operator import open_operator
from adaagm_fast._sources.products import is_operator
from adaagm_fast._sources.source import Source
from adaagm_fast._validation.arguments import Terms
from adaagm_fast._validation.containers import unwrap


def open_source(A: Any, y: Any, loss: Any, terms: Terms, name: str) -> Source:
    if type(A) is np.ndarray:
        return MemorySource(A, y, loss, terms, name)
    if is_dask_array(A):
        return DaskSource(A, y, loss, terms, name)
    if is_operator(matrix := unwrap(A)):
        return open_operator(matrix, y, loss, terms, name)
    source = MemorySource(matrix, y, loss, terms, name)
    source.column_names = getattr(A, "columns", None)
    return source
