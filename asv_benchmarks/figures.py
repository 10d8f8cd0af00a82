"""Measure the figures of docs/performance.md, each beside its yardstick.

    OPENBLAS_NUM_THREADS=1 python -m asv_benchmarks.figures [section ...]

The contestants of a row run in turn, several times, and each keeps its best time.
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
from numba import njit

import adaagm_fast
from adaagm_fast import Objective, least_squares, logistic, minimize
from asv_benchmarks.compare.catalogue import PROBLEMS
from asv_benchmarks.compare.problem import Problem


def best_times(*calls: Callable[[], Any], rounds: int = 3) -> list[float]:
    """A first round, which may compile, is not timed."""
    best = [np.inf] * len(calls)
    for turn in range(rounds + 1):
        for k, call in enumerate(calls):
            start = time.perf_counter()
            call()
            if turn:
                best[k] = min(best[k], time.perf_counter() - start)
    return best


def objective_of(problem: Problem, **terms: Any) -> Objective:
    delta = problem.delta if problem.loss == "huber" else None
    return Objective(problem.A, problem.y, problem.loss, delta=delta, **terms)


def numpy_pass(problem: Problem, x: np.ndarray) -> np.ndarray:
    return problem.A.T @ problem.loss_and_slopes(problem.A @ x)[1]


def passes() -> None:
    print("| Problem | Pass, ms | NumPy / ours | One thread / two |\n|---|---:|---:|---:|")
    for name in ("ls-generated", "huber-flights", "logit-fertility", "logit-generated"):
        problem = PROBLEMS[name]()
        x = np.random.default_rng(0).normal(size=problem.A.shape[1])
        x /= (problem.A @ x).std()
        ours = (partial(objective_of(problem, parallel=flag), x) for flag in (False, True))
        one, two, theirs = best_times(*ours, partial(numpy_pass, problem, x), rounds=20)
        print(f"| {name} | {1e3 * one:.1f} | {theirs / one:.1f} | {one / two:.1f} |")


def cold_solves(problem: Problem, penalties: np.ndarray, parallel: bool = False) -> None:
    terms = {"fit_intercept": True, "parallel": parallel}
    terms |= {"delta": problem.delta} if problem.loss == "huber" else {}
    for l2 in penalties:
        getattr(adaagm_fast, problem.loss)(problem.A, problem.y, l2=l2, **terms)


def threads() -> None:
    print("| Problem | Solve, ms | One thread / two |\n|---|---:|---:|")
    for name in ("ls-generated", "huber-flights", "logit-fertility", "logit-generated"):
        problem = PROBLEMS[name]()
        calls = (partial(cold_solves, problem, [problem.l2], flag) for flag in (False, True))
        one, two = best_times(*calls, rounds=5)
        print(f"| {name} | {1e3 * one:.0f} | {one / two:.1f} |")


def whole_path(problem: Problem, penalties: np.ndarray) -> None:
    objective_of(problem, fit_intercept=True).path(penalties)


def paths() -> None:
    print("| Problem | Path, ms | Cold solves / path |\n|---|---:|---:|")
    for name in ("ls-military", "ls-generated", "logit-genes", "huber-ames", "logit-generated"):
        arguments = PROBLEMS[name](), np.geomspace(1e3, 0.1, 20)
        calls = (partial(solve, *arguments) for solve in (whole_path, cold_solves))
        path, cold = best_times(*calls, rounds=1)
        print(f"| {name} | {1e3 * path:.0f} | {cold / path:.1f} |")


def outputs() -> None:
    A = PROBLEMS["logit-generated"]().A
    rng = np.random.default_rng(0)
    B = A @ rng.normal(size=(A.shape[1], 16)) + rng.normal(size=(A.shape[0], 16))
    together, apart = best_times(
        lambda: least_squares(A, B, l2=1.0),
        lambda: [least_squares(A, b, l2=1.0) for b in B.T],
        rounds=1,
    )
    print(f"16 right-hand sides: {together:.2f} s, {apart / together:.1f}x 16 solves")


@njit
def soft_maximum(x: np.ndarray, A: np.ndarray) -> tuple[float, np.ndarray]:
    scores = A @ x
    weights = np.exp(scores - scores.max())
    value = scores.max() + np.log(weights.sum()) + 0.05 * (x @ x)
    return value, weights @ A / weights.sum() + 0.1 * x


def callbacks() -> None:
    A, x0 = np.random.default_rng(0).normal(size=(60, 8)), np.ones(8)
    ours, theirs = best_times(
        partial(minimize, soft_maximum, x0, (A,)),
        partial(scipy.optimize.minimize, soft_maximum, x0, (A,), "L-BFGS-B", True),
        rounds=500,
    )
    print(f"minimize: {1e6 * ours:.0f} us, {theirs / ours:.1f}x L-BFGS-B, both at their defaults")


def memory() -> None:
    rng = np.random.default_rng(0)
    A = rng.standard_normal((600_000, 200), np.float32) + rng.standard_normal((600_000, 1), "f4")
    y = A[:, 0] > rng.logistic(size=len(A))
    logistic(A, y, l2=1.0, fit_intercept=True)
    tracemalloc.start()
    logistic(A, y, l2=1.0, fit_intercept=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(f"600,000 x 200 float32 logistic: {peak / 1e6:.0f} MB beside {A.nbytes / 1e6:.0f} MB")


def startup() -> None:
    ours = "import adaagm_fast as a; a.least_squares([[1.], [2.], [4.]], [1, 2, 3], l2=1.)"
    bare = "import numba, scipy.sparse, scipy.optimize; numba.njit(lambda: None)()"
    with tempfile.TemporaryDirectory() as cache:
        run = partial(subprocess.run, check=True, env=os.environ | {"NUMBA_CACHE_DIR": cache})
        start = time.perf_counter()
        run([sys.executable, "-c", ours])
        first = time.perf_counter() - start
        later, floor = best_times(*(partial(run, [sys.executable, "-c", c]) for c in (ours, bare)))
    print(
        f"import and solve: {first:.1f} s at first, then {later:.2f} s, {later / floor:.2f}x Numba"
    )


SECTIONS = passes, threads, paths, outputs, callbacks, memory, startup

if __name__ == "__main__":
    for section in SECTIONS:
        if section.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            section()
