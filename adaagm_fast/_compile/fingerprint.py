"""Hashes of the package's source, which tie compiled code to the text that it came from."""

from __future__ import annotations

import functools
import hashlib
import sys
import uuid
from collections.abc import Iterator
from importlib import resources
from typing import Any

PACKAGE = "adaagm_fast"
# A part imports only those before it, so an edit spares their kernels. A part that is not named
# here counts towards every fingerprint.
LAYERS = (
    "_compile",
    "_penalties",
    "_method",
    "_losses",
    "_kernels",
    "_model",
    "_metrics",
    "_certificate",
    "_linear",
    "_validation",
    "_sources",
    "_inference",
    "_api",
    "sklearn",
    "_precompile",
)


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


def _modules(folder: Any, prefix: str = "") -> Iterator[tuple[str, bytes]]:
    """The files that Python imports, from a folder or a zip."""
    for entry in folder.iterdir():
        if entry.name.endswith((".py", ".pyc")) and entry.name[0] != ".":
            yield prefix + entry.name, entry.read_bytes()
        elif entry.name != "__pycache__" and entry.is_dir():
            yield from _modules(entry, f"{prefix}{entry.name}.")


def _hash_files() -> dict[str, str]:
    try:
        files = sorted(_modules(resources.files(PACKAGE)))
    except (OSError, ValueError):
        files = []
    return {name: hashlib.sha256(text).hexdigest() for name, text in files}


def _without_files() -> str:
    """A frozen program holds the modules itself. Of any other nothing is known, so none matches."""
    if not getattr(sys, "frozen", False):
        return uuid.uuid4().hex
    with open(sys.executable, "rb") as program:
        blocks = iter(functools.partial(program.read, 2**20), b"")
        return digest([hashlib.sha256(block).digest() for block in blocks])


# Read with the package's first modules, because an upgrade may replace the files later.
_FILES = _hash_files()
_HAS_FILES = any(name.startswith("_compile.fingerprint.") for name in _FILES)
_PROGRAM = "" if _HAS_FILES else _without_files()


def is_unchanged() -> bool:
    """Whether a module that is imported now is of the version that was hashed."""
    return _hash_files() == _FILES


def layer(module: str) -> int:
    """How far up the package a module is. One that is in no layer may use them all."""
    part = module.removeprefix(f"{PACKAGE}.").partition(".")[0]
    return LAYERS.index(part) if part in LAYERS else len(LAYERS)


@functools.cache
def fingerprint(top: int = len(LAYERS)) -> str:
    """Changes with any source that the layers up to `top` can use."""
    above = LAYERS[top + 1 :]
    return digest(_PROGRAM, [f for f in _FILES.items() if f[0].partition(".")[0] not in above])
