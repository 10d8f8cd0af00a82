"""Making Numba recompile a user's cached function that holds another version of our code.

Numba only watches the user's own file. But it takes an OSError while it unpickles a function for a
miss, so everything that ties such a function to this package raises one when it is out of date.
"""

from __future__ import annotations

import importlib.abc
import importlib.machinery
import os
import sys
import traceback
from types import ModuleType
from typing import Any

from numba import types
from numba.core.environment import Environment

from adaagm_fast._compile.fingerprint import PACKAGE, fingerprint

OUTDATED = f"this function was cached with another version of {PACKAGE}: delete its __pycache__"
_PATH_ENTRY = os.path.abspath(__file__)  # no folder, so that no other finder claims it


def check_version(source: str) -> None:
    """Users' caches name this function: its place and argument must never change."""
    if source != fingerprint():
        raise OSError(OUTDATED)


class _Version:
    def __reduce__(self) -> tuple[Any, ...]:
        return check_version, (fingerprint(),)


# Numba pickles with a function every environment whose symbol is in its code. So the stamp reaches
# the callers of a caller too, even of one that came from the cache.
STAMP = Environment(globals())
STAMP.env_name = f"_ZN08NumbaEnv{PACKAGE}"
STAMP.consts.append(_Version())
Environment._memo[STAMP.env_name] = STAMP


class Removed(types.Type):
    """Stands for a class that is gone, in a signature that no call will match again."""


class _RemovedModules(importlib.abc.Loader):
    """The last entry on our packages' paths. It answers Numba's cache, and nobody else."""

    def find_spec(self, name: str, target: Any = None) -> Any:
        for frame, _ in traceback.walk_stack(sys._getframe()):
            if frame.f_globals.get("__name__") == "numba.core.caching":
                if frame.f_code.co_name != "_load_index":
                    raise OSError(OUTDATED)
                # No error is a miss in the index of a function's signatures.
                spec = importlib.machinery.ModuleSpec(name, self)
                spec.submodule_search_locations = [_PATH_ENTRY]
                return spec
        return None

    def exec_module(self, module: ModuleType) -> None:
        def attribute(name: str) -> Any:
            if name.startswith("__"):
                raise AttributeError(name)
            sys.modules.pop(module.__name__, None)  # so that the function's code is refused
            return Removed

        vars(module)["__getattr__"] = attribute


def answer_for_removed_modules() -> None:
    """Only an import from inside this package that would otherwise fail gets that far."""
    sys.path_importer_cache[_PATH_ENTRY] = _RemovedModules()
    for name, module in list(sys.modules.items()):
        if name.partition(".")[0] == PACKAGE and hasattr(module, "__path__"):
            module.__path__.append(_PATH_ENTRY)
