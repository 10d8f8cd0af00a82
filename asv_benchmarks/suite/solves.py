"""Whole solves at the default tolerance, input checks included.

The counts and gaps do not depend on the machine's load, and tell a slower kernel from a method
that needs more passes or stops earlier.
"""

import numpy as np
from suite import workloads
from suite._bases import _Solve, _TrackedSolve


class ByShape(_TrackedSolve):
    param_names = ("loss", "shape", "format")
    params = workloads.grid(workloads.LOSSES, list(workloads.SHAPES), ["C", "csr"])

    def setup(self, loss, shape, layout):
        self.prepare(workloads.matrix(shape, layout), loss)


class ByFamily(_TrackedSolve):
    param_names = ("loss", "shape", "format")
    params = workloads.grid(workloads.FURTHER_LOSSES, ["medium", "tall"], ["C", "csr"])

    def setup(self, loss, shape, layout):
        self.prepare(workloads.matrix(shape, layout), loss)


class FixedEffects(_TrackedSolve):
    """Poisson regression on three crossed factors, whose proof needs conjugate gradients."""

    def setup(self):
        side = round(workloads.scaled(100_000) ** (1 / 3))
        i, j, k = np.indices((side, side, side)).reshape(3, -1)
        A = workloads.indicators(i * side + j, j * side + k, k * side + i)
        self.solve = workloads.solver(A, workloads.target(A, "gamma"), "poisson", l2=0.0)


class ByStorage(_Solve):
    param_names = ("format", "dtype")
    params = workloads.grid(workloads.FORMATS, workloads.DTYPES)

    def setup(self, layout, dtype):
        self.prepare(workloads.matrix("medium", layout, dtype), "logistic")


class ByThreads(_Solve):
    param_names = ("parallel", "shape", "format")
    params = workloads.grid([False, True], ["medium", "tall", "small"], ["C", "csr"])

    def setup(self, parallel, shape, layout):
        self.prepare(workloads.matrix(shape, layout), "logistic", parallel=parallel)


class Growth(_TrackedSolve):
    """Ten times the rows should take about ten times as long."""

    param_names = ("format", "rows")
    params = workloads.grid(["C", "csr"], [10_000, 100_000, 1_000_000])

    def setup(self, layout, rows):
        self.prepare(workloads.matrix("tall", layout, rows=rows), "logistic")


class Multinomial(_TrackedSolve):
    param_names = ("format", "classes")
    params = workloads.grid(["C", "csr"], [3, 10])

    def setup(self, layout, classes):
        A = workloads.matrix("medium", layout, rows=5_000)
        self.solve = workloads.solver(A, workloads.signals(A, classes).argmax(axis=1), "logistic")


class RightHandSides(_TrackedSolve):
    param_names = ("format", "count")
    params = workloads.grid(["C", "csr"], [4, 16])

    def setup(self, layout, count):
        A = workloads.matrix("medium", layout, rows=5_000)
        self.solve = workloads.solver(A, workloads.signals(A, count), "least_squares")
