"""Seeded problems for the benchmarks, built with NumPy and SciPy alone."""

import os

import numpy as np
from scipy import sparse, special

import adaagm_fast

# Set by run_once.sh, which only checks that the benchmarks still run.
SMALL = os.environ.get("ADAAGM_BENCH_SMALL") == "1"

LOSSES = ["least_squares", "logistic", "huber"]
FURTHER_LOSSES = ["poisson", "gamma", "tweedie", "binomial", "squared_hinge"]
FORMATS = ["C", "F", "csr"]
DTYPES = ["float64", "float32"]
# Rows, columns of a dense matrix, and columns of a sparse one with as many entries a row.
SHAPES = {
    "small": (500, 10, 40),
    "tall": (400_000, 12, 300),
    "medium": (20_000, 200, 20_000),
    "wide": (400, 5_000, 100_000),
}
# Gaps below this are rounding, whose changes ASV would report as regressions.
GAP_FLOOR = 1e-13


def scaled(count):
    """A row or problem count, cut down for run_once.sh."""
    return max(count // 100, min(count, 100)) if SMALL else count


def grid(*axes):
    """ASV's `params`. run_once.sh takes only the first value of all axes but the first."""
    return [axes[0], *(axis[:1] for axis in axes[1:])] if SMALL else list(axes)


def matrix(shape, layout, dtype="float64", rows=None):
    """Columns as they come in raw data: correlated, off centre, and in mixed units."""
    usual_rows, entries, sparse_columns = SHAPES[shape]
    rows = scaled(rows or usual_rows)
    rng = np.random.default_rng(0)
    if layout == "csr":
        # A few columns are in most rows and most are rare, like words.
        columns = (sparse_columns ** rng.random(rows * entries)).astype(np.int32) - 1
        values = rng.exponential(size=rows * entries).astype(dtype)
        A = sparse.csr_matrix(
            (values, columns, np.arange(rows + 1) * entries), shape=(rows, sparse_columns)
        )
        A.sum_duplicates()
        return A
    A = rng.normal(loc=1.0, size=(rows, entries)) + rng.normal(size=(rows, 1))
    return np.asarray(A * np.geomspace(0.1, 10.0, entries), dtype=dtype, order=layout)


def correlated(rows, columns):
    """Each column is mostly the one before it, as in a spectrum."""
    return np.random.default_rng(0).normal(size=(rows, columns)).cumsum(axis=1)


def indicators(*factors):
    rows = np.arange(len(factors[0]))
    blocks = [sparse.csr_matrix((np.ones(len(rows)), (rows, codes))) for codes in factors]
    return sparse.hstack(blocks, format="csr")


def signals(A, count):
    """`count` noisy linear functions of the columns, each with a signal of unit variance."""
    rng = np.random.default_rng(1)
    clean = A @ rng.normal(size=(A.shape[1], count))
    return (clean - clean.mean(axis=0)) / clean.std(axis=0) + rng.standard_t(3, clean.shape)


def target(A, loss):
    values = signals(A, 1).ravel()
    if loss in ("logistic", "squared_hinge"):
        return (values > 0).astype(float)
    if loss == "binomial":
        return special.expit(values).round(1)
    amounts = np.exp(values.clip(-5, 5) / 2)
    return {"gamma": amounts, "poisson": amounts // 1, "tweedie": amounts // 1}.get(loss, values)


def settings(loss):
    own = {"huber": {"delta": 1.0}, "tweedie": {"power": 1.5}}
    return {"l2": 1.0, "fit_intercept": True} | own.get(loss, {})


def solver(A, y, loss, **fixed):
    """A function that solves the problem, already compiled."""
    terms = settings(loss) | fixed

    def solve(**options):
        if loss == "squared_hinge":
            return adaagm_fast.Objective(A, y, loss, **terms).solve(**options)
        if loss in FURTHER_LOSSES:
            return adaagm_fast.glm(A, y, loss, **terms, **options)
        return getattr(adaagm_fast, loss)(A, y, **terms, **options)

    # A time means nothing unless the solve gets there.
    result = solve()
    if not result.success:
        raise RuntimeError(result.message)
    return solve


def relative_gap(solve):
    """How far the default tolerance ends above a much tighter solve."""
    optimum = solve(tol=1e-11).fun
    return max((solve().fun - optimum) / optimum, GAP_FLOOR)


if SMALL:
    # run_once.sh forks every case from this process, and so loads the kernels only once.
    _table = matrix("small", "C")
    solver(_table, target(_table, "logistic"), "logistic")
