"""Importing optional packages."""

from __future__ import annotations

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or raise an ImportError that says how to install the extra that has it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        # The missing package may be one that `module` needs: the extra installs those too.
        raise ImportError(
            f"This feature needs {module.partition('.')[0]}, which could not be imported "
            f'({error}). In a clone of adaagm_fast, run: pip install ".[{extra}]"',
            name=module,
        ) from error
