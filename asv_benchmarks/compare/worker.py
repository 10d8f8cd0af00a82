"""Running a solver in a child process, the only way to stop compiled code that takes too long."""

from __future__ import annotations

import multiprocessing
import time
import warnings
from multiprocessing.connection import Connection
from typing import NamedTuple

from asv_benchmarks.compare.problem import Entrant, Problem


class Run(NamedTuple):
    seconds: float
    score: float


class SolverError(Exception):
    """The solver raised, or its process died."""


class Worker:
    """A forked child that shares the problem's memory, and solves it on request."""

    def __init__(self, entrant: Entrant, problem: Problem) -> None:
        self._pipe, childs_end = multiprocessing.Pipe()
        self._process = multiprocessing.get_context("fork").Process(
            target=_serve, args=(entrant, problem, childs_end), daemon=True
        )
        self._process.start()
        childs_end.close()

    def run(self, tol: float | None, limit: float) -> Run:
        """Solve once. Raises TimeoutError after `limit` seconds; scoring is not counted."""
        self._pipe.send(tol)
        if not self._pipe.poll(limit):
            raise TimeoutError
        return Run(self._receive(), self._receive())

    def close(self) -> None:
        self._process.kill()
        self._process.join()
        self._pipe.close()

    def _receive(self) -> float:
        try:
            reply = self._pipe.recv()
        except EOFError:
            raise SolverError("its process died") from None
        if isinstance(reply, SolverError):
            raise reply
        return reply


def _serve(entrant: Entrant, problem: Problem, pipe: Connection) -> None:
    # Answers are judged by their score, not by what a solver thinks of them.
    warnings.simplefilter("ignore")
    while True:
        tol = pipe.recv()
        try:
            start = time.perf_counter()
            answer = entrant.solve(tol)
            pipe.send(time.perf_counter() - start)
            pipe.send(problem.score(answer))
        except Exception as error:
            pipe.send(SolverError(repr(error)))
