"""One pass over the matrix: the value and the gradient."""

import numpy as np
from suite import workloads

from adaagm_fast import Objective


class _Pass:
    def prepare(self, A, loss, parallel=False):
        y = workloads.target(A, loss)
        self.objective = Objective(A, y, loss, parallel=parallel, **workloads.settings(loss))
        self.x = np.random.default_rng(2).normal(scale=0.01, size=A.shape[1] + 1)
        self.objective(self.x)

    def time_pass(self, *params):
        self.objective(self.x)


class ByLoss(_Pass):
    param_names = ("loss", "format", "dtype")
    params = workloads.grid(
        workloads.LOSSES + workloads.FURTHER_LOSSES, workloads.FORMATS, workloads.DTYPES
    )

    def setup(self, loss, layout, dtype):
        self.prepare(workloads.matrix("medium", layout, dtype), loss)


class ByShape(_Pass):
    param_names = ("format", "shape", "parallel")
    params = workloads.grid(workloads.FORMATS, list(workloads.SHAPES), [False, True])

    def setup(self, layout, shape, parallel):
        self.prepare(workloads.matrix(shape, layout), "logistic", parallel)
