"""The disk cache of compiled kernels. What is stale, damaged or foreign in it is only a miss.

Numba's own cache misses edits to a callee in another file, verifies nothing, and numbers its files
through an index that two processes can overwrite. Here an entry is one file that starts with its
checksum and is named after all that it depends on, so any versions can share a folder.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import io
import os
import sys
import time
import uuid
import zipfile
from collections.abc import Iterable, Iterator
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
import numba
from numba.core.registry import cpu_target
from numba.misc.appdirs import AppDirs

from adaagm_fast._compile.fingerprint import LAYERS, PACKAGE, digest, fingerprint

ARCHIVE = "kernels.zip"  # the entries that a precompiled wheel carries, in the package's folder
_OWN_FOLDER = Path(__file__).absolute().parent.parent / "__pycache__" / "kernels"
_KEPT_SECONDS = 7 * 24 * 3600  # an older version's entries outlive a change of mind this long
_SETTINGS = "BOUNDSCHECK", "OPT", "DEBUGINFO_DEFAULT", "DEBUG_NRT", "USING_SVML"
# Code for this level of the x86-64 ABI runs on every processor that has these features.
_PORTABLE_CPU = "x86-64-v3"
_PORTABLE_FEATURES = {
    *("+cx16", "+popcnt", "+sahf", "+sse3", "+sse4.1", "+sse4.2", "+ssse3", "+avx", "+avx2"),
    *("+bmi", "+bmi2", "+f16c", "+fma", "+lzcnt", "+movbe", "+xsave"),
}


class Key(NamedTuple):
    name: str
    source: str  # a fingerprint
    variant: str  # a digest of whatever else tells this entry from others


@functools.cache
def targets() -> list[str]:
    """The toolchains and processors whose code may run here. The first is what we compile for."""
    triple, cpu, features = cpu_target.target_context.codegen().magic_tuple()
    processors = [(cpu, features)]
    if set(features.split(",")) >= _PORTABLE_FEATURES:
        processors.append((_PORTABLE_CPU, ""))
    python = sys.implementation.cache_tag, getattr(sys, "abiflags", "")
    settings = [getattr(numba.config, name, None) for name in _SETTINGS]
    tools = python, numba.__version__, llvmlite.__version__, settings, triple
    return [digest(tools, processor) for processor in processors]


def _file_name(key: Key, target: str) -> str:
    return f"{key.name}-{key.source}-{digest(key.variant, target)}.nbc"


def _checksum(file_name: str, contents: bytes) -> bytes:
    return hashlib.sha256(file_name.encode() + contents).digest()


def is_writable(folder: Path) -> bool:
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return os.access(folder, os.W_OK)


@functools.cache
def folders() -> list[Path]:
    """Numba's places, in its order. All are read, and the first that allows it is written."""
    chosen = [Path(numba.config.CACHE_DIR).absolute() / PACKAGE] if numba.config.CACHE_DIR else []
    if chosen and is_writable(chosen[0]):
        return chosen
    # A frozen program may be unpacked to a new place for each run.
    own = [] if getattr(sys, "frozen", False) else [_OWN_FOLDER]
    users = Path(AppDirs("numba", False).user_cache_dir) / PACKAGE  # "~/..." without a home
    return [*chosen, *own, *[users] * users.is_absolute()]


@functools.cache
def _archive() -> Any:
    # In memory, because forked processes would share an open file's position.
    return zipfile.ZipFile(io.BytesIO((resources.files(PACKAGE) / ARCHIVE).read_bytes()))


def _copies(file_name: str) -> Iterator[bytes]:
    with contextlib.suppress(Exception):  # a damaged zip can raise nearly anything
        yield _archive().read(file_name)
    for folder in folders():
        with contextlib.suppress(OSError):
            yield (folder / file_name).read_bytes()


def read(key: Key) -> bytes | None:
    for target in targets():
        file_name = _file_name(key, target)
        for stored in _copies(file_name):
            if stored[:32] == _checksum(file_name, stored[32:]):
                return stored[32:]
    return None


def write(key: Key, contents: bytes) -> None:
    """Readers see all of the entry or none. With nowhere to write, nothing is kept."""
    file_name = _file_name(key, targets()[0])
    for folder in filter(is_writable, folders()):
        draft = folder / f"{uuid.uuid4().hex}.tmp"
        try:
            draft.write_bytes(_checksum(file_name, contents) + contents)
            draft.replace(folder / file_name)
        except OSError:
            with contextlib.suppress(OSError):
                draft.unlink()
        else:
            if folder == _OWN_FOLDER:
                _remove_outdated()
            return


@functools.cache
def _remove_outdated() -> None:
    """Only in the package's own folder is another version's entry known to be unwanted."""
    current = {fingerprint(top) for top in range(len(LAYERS) + 1)}
    with contextlib.suppress(OSError):
        for entry in _OWN_FOLDER.iterdir():
            is_outdated = current.isdisjoint(entry.name.split("-"))
            if is_outdated and time.time() - entry.stat().st_mtime > _KEPT_SECONDS:
                entry.unlink()


def write_archive(keys: Iterable[Key], path: str) -> None:
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for key in sorted(keys):
            file_name, contents = _file_name(key, targets()[0]), read(key)
            if contents is None:
                raise OSError(f"{key.name} is not in the cache")
            archive.writestr(file_name, _checksum(file_name, contents) + contents)
