"""Solves and paths with an L1 penalty or bounds."""

import numpy as np
from suite import workloads
from suite._bases import _TrackedSolve

from adaagm_fast import Objective


class Lasso(_TrackedSolve):
    param_names = ("loss", "shape", "format")
    params = workloads.grid(["least_squares", "logistic"], ["wide", "medium"], ["C", "csr"])

    def setup(self, loss, shape, layout):
        A = workloads.matrix(shape, layout)
        y = workloads.target(A, loss)
        self.solve = workloads.solver(A, y, loss, l2=0.0, l1=0.01 * abs((y - y.mean()) @ A).max())


class Bounds(_TrackedSolve):
    """A box that cuts off about half of the coefficients."""

    param_names = ("format", "shape")
    params = workloads.grid(["C", "csr"], ["medium", "tall"])

    def setup(self, layout, shape):
        A = workloads.matrix(shape, layout)
        self.prepare(A, "least_squares")
        half = np.median(abs(self.solve().x))
        self.prepare(A, "least_squares", lower=-half, upper=half)


class Path:
    param_names = ("format", "loss")
    params = workloads.grid(["C", "csr"], ["least_squares", "logistic"])

    def setup(self, layout, loss):
        self.A = workloads.matrix("wide", layout)
        self.y = workloads.target(self.A, loss)
        if not all(result.success for result in self.sweep(loss)):
            raise RuntimeError("A solve on the path did not converge.")

    def sweep(self, loss):
        return Objective(self.A, self.y, loss, fit_intercept=True).path(l1_values=30)

    def time_path(self, layout, loss):
        self.sweep(loss)
