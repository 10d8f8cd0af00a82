"""Everything that a few sample calls can reach, whether or not they do.

Compiled code names each kernel that it may call, for every loss and format, with its types. So only
Python's own calls need samples, and the rest follows without being run.
"""

from __future__ import annotations

import pickle
import sys
import time
import warnings

from adaagm_fast._compile import cache, loader
from adaagm_fast._compile.fingerprint import PACKAGE
from adaagm_fast._compile.linking import find
from adaagm_fast._precompile.samples import samples

_QUIET_SECONDS = 10.0  # between the lines of a log; a terminal's one line is redrawn at every step


class _Progress:
    def __init__(self) -> None:
        self._began = self._shown = time.monotonic()

    def show(self, stage: str, done: int, total: int) -> None:
        now, at_terminal = time.monotonic(), sys.stdout.isatty()
        if at_terminal or done == total or now > self._shown + _QUIET_SECONDS:
            line = f"{stage} [{'#' * (30 * done // total):30}] {done}/{total}"
            end = "\r" if at_terminal and done < total else "\n"
            print(f"{line}, {now - self._began:.0f} s ", end=end, flush=True)
            self._shown = now


def _run_samples(progress: _Progress) -> None:
    calls = list(samples())
    for done, call in enumerate(calls, 1):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # how a sample ends does not matter
            call()
        progress.show("Sample calls", done, len(calls))


def _load_closure(progress: _Progress) -> set[cache.Key]:
    ours = [kernel for kernel in loader.kernels.values() if kernel.module.startswith(PACKAGE)]
    reached = [(kernel, kinds) for kernel in ours for kinds in kernel.binaries]
    seen = set(reached)
    for done, (kernel, kinds) in enumerate(reached, 1):
        for callee in map(find, kernel.load(kinds).callees):
            if callee not in seen:
                seen.add(callee)
                reached.append(callee)
        progress.show("Kernels     ", done, len(reached))
    return {kernel.key(kinds) for kernel, kinds in reached}


def precompile(archive: str | None = None) -> None:
    """Fill the cache. An `archive` is the path of a file that gets a copy, for a wheel to carry."""
    loader.notice.is_due = False
    del cache.targets()[1:]  # code for any processor would stand in for faster code for this one
    if cache.read(loader.MANIFEST) is None and not any(map(cache.is_writable, cache.folders())):
        raise OSError("no cache folder is writable; set NUMBA_CACHE_DIR to one")
    progress = _Progress()
    _run_samples(progress)
    keys = _load_closure(progress)
    if missing := [key.name for key in keys if cache.read(key) is None]:
        raise OSError(f"{len(missing)} kernels could not be stored, such as {min(missing)}")
    if (stored := cache.read(loader.MANIFEST)) is None or pickle.loads(stored) != keys:
        cache.write(loader.MANIFEST, pickle.dumps(keys))
    if archive:
        cache.write_archive([*keys, loader.MANIFEST], archive)
    print(f"{len(keys)} kernels are ready.")
