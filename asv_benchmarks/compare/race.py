"""Finding how long each solver takes to reach the common accuracy."""

from __future__ import annotations

import contextlib
import math
import sys
from collections import deque
from dataclasses import dataclass

from scipy import sparse

from asv_benchmarks.compare.entrants import ours, peers
from asv_benchmarks.compare.problem import POWERS, Entrant, Problem
from asv_benchmarks.compare.worker import Run, SolverError, Worker

ACCURACY = 1e-8
# The optimum is taken from a run at this tolerance, and then checked against a peer.
REFERENCE_TOLERANCE = 1e-10
# Seconds for one run. The field meets each limit in turn, so that no time is spent on a slow
# peer before a fast one has set the pace.
LIMITS = (0.5, 2.0, 8.0, 32.0, 128.0)
# A peer is stopped at this multiple of the best peer's time, plus room for a cold first run.
PATIENCE, COLD_START = 2.0, 0.1
# Long enough for the first call to compile.
OUR_LIMIT = 600.0
# A time is the best of this many runs, and of more until they add up to this many seconds.
MIN_RUNS, MIN_SECONDS = 3, 0.2


@dataclass
class Outcome:
    """Times are in seconds. A solver that did not finish has the time infinity."""

    name: str
    kind: str
    description: str
    shape: str
    seconds: float
    default_seconds: float
    default_gap: float
    peer_seconds: dict[str, float]

    @property
    def fastest_peer(self) -> str:
        name = min(self.peer_seconds, key=self.peer_seconds.__getitem__)
        return name if math.isfinite(self.best_peer_seconds) else "none finished"

    @property
    def best_peer_seconds(self) -> float:
        return min(self.peer_seconds.values())

    @property
    def speedup(self) -> float:
        """A lower bound if no peer finished."""
        return min(self.best_peer_seconds, LIMITS[-1]) / self.seconds


class _Search:
    """One solver's way down its tolerances, which can be resumed under a longer limit."""

    def __init__(self, entrant: Entrant, problem: Problem, target: float) -> None:
        self.entrant, self._problem, self._target = entrant, problem, target
        self._untried = deque(10.0**-k for k in range(1, 15 if entrant.has_tolerance else 2))
        self._limit_met = 0.0
        self.tolerance = math.nan
        self.seconds = math.inf

    def advance(self, limit: float) -> None:
        if not self._untried or limit <= self._limit_met:
            return
        self._limit_met = limit
        with contextlib.closing(Worker(self.entrant, self._problem)) as worker:
            try:
                self.descend(worker, limit)
            except TimeoutError:
                return
            except SolverError as error:
                print(f"{self.entrant.name} failed: {error}", file=sys.stderr)
                self._untried.clear()

    def descend(self, worker: Worker, limit: float) -> None:
        while self._untried:
            tolerance = self._untried[0]
            run = worker.run(tolerance, limit)
            if not run.score <= self._target:
                self._untried.popleft()
                continue
            if self.entrant.has_tolerance:
                looser = tolerance * math.sqrt(10)
                looser_run = worker.run(looser, limit)
                if looser_run.score <= self._target:
                    tolerance, run = looser, looser_run
            self.tolerance, self.seconds = tolerance, _best_time(worker, tolerance, run)
            self._untried.clear()


def _best_time(worker: Worker, tolerance: float | None, first: Run) -> float:
    times = [first.seconds]
    # The first run may be cold, so its time does not count towards MIN_SECONDS.
    while len(times) < MIN_RUNS or sum(times[1:]) < MIN_SECONDS:
        times.append(worker.run(tolerance, OUR_LIMIT).seconds)
    return min(times)


def _race_peers(problem: Problem, target: float) -> list[_Search]:
    field = [_Search(entrant, problem, target) for entrant in peers(problem)]
    for limit in LIMITS:
        for search in field:
            pace = min(rival.seconds for rival in field)
            search.advance(min(limit, PATIENCE * pace + COLD_START))
    return sorted(field, key=lambda search: search.seconds)


def _tighter_score(search: _Search, problem: Problem) -> float:
    """What a peer reaches when asked for a hundred times more than it needed to finish."""
    if math.isfinite(search.seconds):
        worker = Worker(search.entrant, problem)
        with contextlib.closing(worker), contextlib.suppress(TimeoutError, SolverError):
            return worker.run(search.tolerance / 100, 1.0 + 10 * search.seconds).score
    return math.inf


def _settle_the_optimum(
    problem: Problem, optimum: float, baseline: float
) -> tuple[float, list[_Search]]:
    """Race the peers. Our own optimum must not set an easy target: one that beats it moves it."""
    while True:
        allowance = ACCURACY * (baseline - optimum)
        field = _race_peers(problem, optimum + allowance)
        challenge = _tighter_score(field[0], problem)
        if not challenge < optimum - allowance / 100:
            return optimum, field
        print(f"{field[0].entrant.name} found a lower optimum", file=sys.stderr)
        optimum = challenge


def _kind(problem: Problem) -> str:
    if problem.is_constrained:
        return "L1 penalties and bounds"
    if problem.loss in (*POWERS, "squared_hinge"):
        return "Counts, amounts and the squared hinge"
    return "Least squares, logistic and Huber"


def race(name: str, description: str, problem: Problem, parallel: bool) -> Outcome:
    entrant, baseline = ours(problem, parallel), problem.baseline()
    with contextlib.closing(Worker(entrant, problem)) as worker:
        tight_score = worker.run(REFERENCE_TOLERANCE, OUR_LIMIT).score
        optimum, field = _settle_the_optimum(problem, tight_score, baseline)
        search = _Search(entrant, problem, optimum + ACCURACY * (baseline - optimum))
        search.descend(worker, OUR_LIMIT)
        default = worker.run(None, OUR_LIMIT)
        default_seconds = _best_time(worker, None, default)

    layout = "sparse" if sparse.issparse(problem.A) else "dense"
    return Outcome(
        name,
        _kind(problem),
        description,
        "{:,} x {:,} {}".format(*problem.A.shape, layout),
        search.seconds,
        default_seconds,
        (default.score - optimum) / (baseline - optimum),
        {peer.entrant.name: peer.seconds for peer in field},
    )
