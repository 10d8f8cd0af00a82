"""Mutable records with declared fields, which read alike in Python and in compiled code."""

from __future__ import annotations

import typing
from typing import Any

import numpy as np

from adaagm_fast._compile.jit import inlined_as


def layout(declaration: type) -> np.dtype[Any]:
    """The dtype of a class whose fields are annotated `float`, `int` or `bool`."""
    return np.dtype(list(typing.get_type_hints(declaration).items()), align=True)


class _Fields:
    """NumPy's own `record` is several times slower."""

    def __init__(self, array: Any) -> None:
        self.__dict__["_record"] = array[0]

    def __getattr__(self, name: str) -> Any:
        return self._record[name]

    def __setattr__(self, name: str, value: Any) -> None:
        self._record[name] = value


@inlined_as(lambda array: array[0])
def fields(array: Any) -> Any:
    """The one record of `array`, whose fields are attributes."""
    return _Fields(array)
