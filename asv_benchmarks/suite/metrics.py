"""For each factored metric, a problem that is many times slower if that metric is not chosen."""

import numpy as np
from scipy import sparse
from suite import workloads
from suite._bases import _TrackedSolve


def _differences(count):
    return sparse.diags([-1.0, 1.0], [0, 1], shape=(count - 1, count), format="csr")


def _band():
    """A series under a heavy penalty on its second differences."""
    count = workloads.scaled(100_000)
    bends = _differences(count - 1) @ _differences(count)
    return sparse.vstack([sparse.identity(count), 300.0 * bends])


def _grid():
    side = round(workloads.scaled(40_000) ** 0.5)
    steps, same = 100.0 * _differences(side), sparse.identity(side)
    pixels = sparse.identity(side * side)
    return sparse.vstack([pixels, sparse.kron(steps, same), sparse.kron(same, steps)])


def _panel():
    """Workers and firms, where a worker moves only between neighbouring firms."""
    rng, rows = np.random.default_rng(0), workloads.scaled(200_000)
    worker = np.arange(rows) // 10
    return workloads.indicators(worker, worker // 10 + rng.integers(3, size=rows))


STRUCTURES = {"band": _band, "grid": _grid, "panel": _panel}


class SparseFactor(_TrackedSolve):
    param_names = ("structure",)
    params = workloads.grid(list(STRUCTURES))

    def setup(self, structure):
        self.prepare(STRUCTURES[structure]().tocsr(), "least_squares")


class RowSpace(_TrackedSolve):
    param_names = ("loss",)
    params = workloads.grid(["least_squares", "logistic"])

    def setup(self, loss):
        self.prepare(workloads.correlated(workloads.scaled(300), workloads.scaled(10_000)), loss)


class LargeFactor(_TrackedSolve):
    def setup(self):
        A = workloads.correlated(workloads.scaled(5_000), workloads.scaled(2_500))
        self.prepare(A, "least_squares")


class ManyOutputs(_TrackedSolve):
    """One factor and matrix products serve all the right-hand sides."""

    param_names = ("shape", "count")
    params = workloads.grid(["tall", "wide"], [100, 2_000])

    def setup(self, shape, count):
        sizes = workloads.scaled(3_000), workloads.scaled(300)
        A = workloads.correlated(*(sizes if shape == "tall" else sizes[::-1]))
        self.solve = workloads.solver(A, workloads.signals(A, count), "least_squares")
