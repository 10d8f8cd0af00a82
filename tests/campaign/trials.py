"""Drawing, solving and judging many tables, in one process or several."""

from __future__ import annotations

import concurrent.futures
import functools
import multiprocessing
from collections.abc import Iterator, Sequence

from threadpoolctl import threadpool_limits

from campaign.extremes import exaggerate
from campaign.judge import judge
from campaign.tables import draw, solve

KINDS = "smooth", "constrained", "combined"
Trial = tuple[str, str, dict[str, str]]  # the table's description, the status, and the findings


def trial(seed: int, losses: Sequence[str], size: str, kind: str) -> Trial:
    constrained = kind == "constrained" or (kind == "combined" and seed // len(losses) % 2 == 1)
    table = draw(seed, losses[seed % len(losses)], size, constrained)
    table = exaggerate(seed, table) if kind == "combined" else table
    try:
        result = solve(table)
    except Exception as error:
        return f"{seed} {table}", "raised", {"error": repr(error)}
    return f"{seed} {table}", result.status.name, judge(table, result)


def trials(
    seeds: range, losses: Sequence[str], size: str, processes: int, kind: str = "smooth"
) -> Iterator[Trial]:
    run = functools.partial(trial, losses=losses, size=size, kind=kind)
    if processes == 1:
        with threadpool_limits(1):
            yield from map(run, seeds)
        return
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(processes, context, _one_thread) as pool:
        yield from pool.map(run, seeds, chunksize=50 if size == "small" else 1)


def _one_thread() -> None:
    threadpool_limits(1)
