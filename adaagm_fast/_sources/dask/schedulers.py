"""Where a Dask problem's tasks run: on a cluster, or on this process's threads.

A handle stands for a value that stays where it was computed: a future, or a delayed object.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import sys
import uuid
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from adaagm_fast._validation.extras import require
from adaagm_fast._validation.limits import physical_memory

Task = Callable[[Any], Any]
_MEMORY_SHARE = 0.25  # without a cluster, a larger dense array is read anew in every pass


def _apply_to_each(task: Task, values: Sequence[Any]) -> list[Any]:
    return [task(value) for value in values]


def _in_order(groups: list[list[int]], answers: Sequence[list[Any]]) -> list[Any]:
    found = dict(zip(itertools.chain(*groups), itertools.chain(*answers), strict=True))
    return [found[k] for k in range(len(found))]


def _waiting() -> contextlib.AbstractContextManager[Any]:
    """Inside a task, give its place on the worker up meanwhile: ours may be queued behind it."""
    distributed = require("distributed", "dask")
    try:
        distributed.get_worker()
    except ValueError:
        return contextlib.nullcontext()
    return distributed.worker_client()


class Cluster:
    """The scheduler keeps each value's recipe, and computes it again if its worker is lost."""

    def __init__(self, client: Any) -> None:
        self._client, self._threads = client, client.nthreads()

    def start(self, arrays: Sequence[Any]) -> list[Any]:
        """The arrays, with their blocks on the way to the workers' memory."""
        return list(require("dask", "dask").persist(*arrays, scheduler=self._client))

    def handles(self, array: Any) -> Any:
        """An object array with a handle for each block of a started array."""
        futures = {f.key: f for f in require("distributed", "dask").futures_of(array)}
        grid = np.empty(array.numblocks, object)
        for index in np.ndindex(grid.shape):
            grid[index] = futures[(array.name, *index)]
        return grid

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self._client.submit(function, *arguments, pure=False)

    def fetch(self, handle: Any) -> Any:
        with _waiting():
            return handle.result()

    def keep(self, handles: list[Any]) -> list[Any]:
        """Have these values ready for many tasks."""
        with _waiting():
            require("distributed", "dask").wait(handles)
        return handles

    def each(self, name: str, task: Task, handles: Sequence[Any]) -> list[Any]:
        """The task's result for each value. The scheduler sees one task for each thread."""
        holders = self._client.who_has(handles)
        held: dict[Any, list[int]] = {}
        for k, handle in enumerate(handles):
            # A value that is being computed again goes alone, as nobody knows where it will be.
            workers = sorted(holders.get(handle.key) or [k])
            held.setdefault(min(workers, key=lambda w: len(held.get(w, ()))), []).append(k)
        groups = []
        for worker, own in held.items():
            count = min(self._threads.get(worker, 1), len(own))
            groups += [own[first::count] for first in range(count)]
        futures = self._client.map(
            functools.partial(_apply_to_each, task),
            [[handles[k] for k in group] for group in groups],
            key=[f"adaagm_{name}-{uuid.uuid4().hex}" for _ in groups],
            pure=False,
        )
        with _waiting():
            return _in_order(groups, self._client.gather(futures))


class Local:
    """Dask's own schedulers, with the methods of `Cluster`."""

    def __init__(self, streams: bool) -> None:
        self._dask, self._streams = require("dask", "dask"), streams

    def start(self, arrays: Sequence[Any]) -> list[Any]:
        return [array.copy() for array in arrays]

    def handles(self, array: Any) -> Any:
        return array.to_delayed(optimize_graph=False)

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self._dask.delayed(function, pure=False)(*arguments)

    def fetch(self, handle: Any) -> Any:
        return handle.compute(scheduler=None if self._streams else self._threads())

    def keep(self, handles: list[Any]) -> list[Any]:
        return handles if self._streams else list(self._dask.compute(*handles))

    def each(self, name: str, task: Task, handles: Sequence[Any]) -> list[Any]:
        if self._streams:
            return list(self._dask.compute(*(self.submit(task, handle) for handle in handles)))
        graph = {(name, k): (functools.partial(task, value),) for k, value in enumerate(handles)}
        return list(self._threads()(graph, list(graph)))

    def _threads(self) -> Any:
        """The scheduler for values in this process, which threads reach without a copy."""
        serial = self._dask.base.get_scheduler() is self._dask.get
        return self._dask.get if serial else require("dask.threaded", "dask").get


def is_dask_array(value: Any) -> bool:
    """Whoever holds one has imported its module already."""
    return isinstance(value, getattr(sys.modules.get("dask.array"), "Array", ()))


def choose_runner(A: Any) -> Cluster | Local:
    """The scheduler that `A.compute()` would use."""
    owner = getattr(require("dask.base", "dask").get_scheduler(collections=[A]), "__self__", None)
    if isinstance(owner, getattr(sys.modules.get("distributed"), "Client", ())):
        return Cluster(owner)
    # Unknown sizes give NaN. An array that may not fit must not be loaded to find out.
    fits = A.nbytes <= _MEMORY_SHARE * physical_memory()
    return Local(streams=isinstance(A._meta, np.ndarray) and not fits)
