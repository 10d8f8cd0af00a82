"""Measure many small solves, kept work and penalty matrices, each beside its yardstick.

OPENBLAS_NUM_THREADS=1 python -m asv_benchmarks.repeated_solves [section ...]
"""

from __future__ import annotations

import sys
from functools import partial

import daqp
import numpy as np
import scipy.linalg
import scipy.sparse
from numba import njit
from scipy.interpolate import BSpline
from sklearn.linear_model import LogisticRegression

from adaagm_fast import Objective, fit_many, glm, least_squares
from asv_benchmarks.figures import best_times

RNG = np.random.default_rng(0)


def report(job: str, peer: str, ours: float, theirs: float, count: int = 1) -> None:
    print(f"| {job} | {1e6 * ours / count:,.1f} | {peer} | {theirs / ours:.2f} |", flush=True)


@njit
def each_table(tables: np.ndarray, targets: np.ndarray, by_hand: bool) -> float:
    total = 0.0
    for i in range(len(tables)):
        A, b = tables[i], targets[i]
        total += (np.linalg.solve(A.T @ A, A.T @ b) if by_hand else least_squares(A, b).x)[0]
    return total


def small() -> None:
    for shape in (20, 4), (300, 30):
        data = RNG.normal(size=(500, *shape)), RNG.normal(size=(500, shape[0]))
        times = best_times(*(partial(each_table, *data, flag) for flag in (False, True)), rounds=20)
        report(
            "Least squares of {} x {} inside `@njit`".format(*shape),
            "Normal equations",
            *times,
            500,
        )
    A, b = RNG.normal(size=(50, 5)), RNG.normal(size=50)
    times = best_times(partial(least_squares, A, b), partial(np.linalg.lstsq, A, b), rounds=2000)
    report("The same of 50 x 5 from Python", "`numpy.linalg.lstsq`", *times)


@njit
def track(objective: Objective, targets: np.ndarray, x: np.ndarray) -> None:
    for target in targets:
        x = objective.solve(y=target, x0=x).x


def bounded() -> None:
    A, room, count = RNG.normal(size=(60, 20)), np.full(20, 0.1), 2000
    objective, model = Objective(A, A[:, 0], "least_squares", lower=-0.1, upper=0.1), daqp.Model()
    model.setup(A.T @ A, np.zeros(20), np.zeros((0, 20)), room, -room)

    def by_daqp(targets: np.ndarray) -> None:
        for target in targets:
            model.update(f=-(target @ A))
            model.solve()

    drifting = np.sin(np.arange(1, count + 1)[:, None] * RNG.uniform(0, 0.1, 60))
    for name, targets in ("drifting", drifting), ("unrelated", RNG.normal(size=(count, 60))):
        ours = partial(track, objective, targets, np.zeros(20))
        times = best_times(ours, partial(by_daqp, targets), rounds=7)
        report(f"Bounded 60 x 20 inside `@njit`, {name} targets", "DAQP from Python", *times, count)


def second_target() -> None:
    A, (first, second) = RNG.normal(size=(4000, 600)).cumsum(axis=1), RNG.normal(size=(2, 4000))
    kept = Objective(A, first, "least_squares")
    times = best_times(partial(kept.solve, y=second), partial(least_squares, A, second))
    report("A second target on 4,000 x 600", "Our new solve", *times)


def many() -> None:
    count, share = 10_000, 100
    tables, y = RNG.normal(size=(count, 100, 5)), RNG.normal(size=(count, 100))

    def batched() -> None:
        transposed = tables.swapaxes(1, 2)
        np.linalg.solve(transposed @ tables, transposed @ y[:, :, None])

    ours = (partial(fit_many, tables, y, "least_squares", parallel=p) for p in (False, True))
    one, two, theirs = best_times(*ours, batched, rounds=10)
    report("`fit_many`, least squares of 100 x 5", "Batched normal equations", one, theirs, count)
    report("The same on two threads", "Our one thread", two, one, count)
    labels = tables.sum(axis=2) > RNG.logistic(size=y.shape)
    one, theirs = best_times(
        partial(fit_many, tables, labels, "logistic", l2=1.0, fit_intercept=True),
        lambda: [LogisticRegression().fit(tables[i], labels[i]) for i in range(count // share)],
    )
    report("`fit_many`, logistic of 100 x 5", "A scikit-learn loop", one, share * theirs, count)


def splines() -> None:
    time, strengths = np.sort(RNG.random(20_000)), np.geomspace(1e5, 1e-1, 30)
    B = scipy.sparse.csr_array(BSpline.design_matrix(time, np.arange(-3, 101) / 97, 3))
    D, counts = np.diff(np.eye(100), 2, axis=0), RNG.poisson(np.exp(1 + np.sin(9 * time)))

    def cached_gram() -> None:
        G, c, P = (B.T @ B).toarray(), B.T @ counts, D.T @ D
        for strength in strengths:
            scipy.linalg.cho_solve(scipy.linalg.cho_factor(G + strength * P), c)

    def irls() -> None:
        x, P = np.full(100, np.log(counts.mean())), 100 * D.T @ D
        while True:
            mean = np.exp(B @ x)
            gradient = B.T @ (mean - counts) + P @ x
            step = np.linalg.solve((B.T @ B.multiply(mean[:, None])).toarray() + P, gradient)
            x -= step
            if gradient @ step < 1e-6 * len(counts):
                break

    def path() -> None:
        Objective(B, counts, "least_squares", tikhonov=D).path(tikhonov_values=strengths)

    times = best_times(path, cached_gram, rounds=20)
    report("30 strengths on a 20,000 x 100 spline basis", "A cached Gram matrix", *times)
    times = best_times(partial(glm, B, counts, "poisson", tikhonov=10 * D), irls, rounds=20)
    report("A Poisson spline on it", "Hand-written IRLS", *times)


if __name__ == "__main__":
    print("| Job | Ours, µs | Beside | Theirs / ours |\n|---|---:|---|---:|")
    for section in small, bounded, second_target, many, splines:
        if section.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            section()
