"""Warnings that point at the line which called into this package."""

from __future__ import annotations

import sys
import warnings
from types import FrameType


def warn_caller(message: str, category: type[Warning] = UserWarning) -> None:
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "adaagm_fast":
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
