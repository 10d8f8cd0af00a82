"""Many solves on one matrix, and many small models: the jobs of the examples."""

import numpy as np
from numba import njit
from suite import workloads

from adaagm_fast import Objective, fit_many


@njit
def _track(objective, targets, plan):
    converged = 0
    for target in targets:
        result = objective.solve(y=target, x0=plan)
        plan, converged = result.x, converged + result.success
    return converged


class Controller:
    """A bounded 60 x 20 solve inside @njit, for each of 10,000 drifting targets."""

    def setup(self):
        rng = np.random.default_rng(0)
        drift = np.sin(np.arange(workloads.scaled(10_000))[:, None] * rng.uniform(0, 0.1, 60))
        A = rng.normal(size=(60, 20))
        self.arguments = Objective(A, drift[1], "least_squares", lower=-0.1, upper=0.1), drift[1:]
        if _track(*self.arguments, np.zeros(20)) < len(drift) - 1:
            raise RuntimeError("A solve did not converge.")

    def time_steps(self):
        _track(*self.arguments, np.zeros(20))


class NewTarget:
    """A second target on a kept dense factor."""

    def setup(self):
        rng = np.random.default_rng(0)
        A = rng.normal(size=(workloads.scaled(20_000), 150)).cumsum(axis=1)
        first, self.second = rng.normal(size=(2, len(A)))
        self.objective = Objective(A, first, "least_squares", l2=1.0)
        self.objective.solve()
        self.objective.solve(y=self.second)

    def time_solve(self):
        self.objective.solve(y=self.second)


def _pixels(rng, fits):
    spectra = rng.random((64, 6))
    pixels = rng.dirichlet(np.full(6, 0.3), fits) @ spectra.T + rng.normal(0, 0.01, (fits, 64))
    return (spectra, pixels, "least_squares"), {"lower": 0.0}


def _genes(rng, fits):
    design = rng.integers(2, size=(48, 3))
    counts = rng.poisson(np.exp(3 + rng.normal(0, 0.3, (fits, 3)) @ design.T))
    return (design, counts, "poisson"), {"fit_intercept": True}


def _tables(rng, fits):
    return (rng.normal(size=(fits, 100, 5)), rng.normal(size=(fits, 100)), "least_squares"), {}


_JOBS = {"unmixing": _pixels, "genes": _genes, "tables": _tables}


class FitMany:
    """10,000 fits."""

    param_names = ("job", "parallel")
    params = workloads.grid(list(_JOBS), [False, True])

    def setup(self, job, parallel):
        self.arguments, terms = _JOBS[job](np.random.default_rng(0), workloads.scaled(10_000))
        self.terms = terms | {"parallel": parallel}
        if not fit_many(*self.arguments, **self.terms).success.all():
            raise RuntimeError("A fit did not converge.")

    def time_fits(self, job, parallel):
        fit_many(*self.arguments, **self.terms)
