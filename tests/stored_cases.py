"""Objects that users store. Run with a release on the path, this writes `stored/COMMIT.gz`.

python stored_cases.py COMMIT
"""

import gzip
import pickle
import sys
from pathlib import Path

import cloudpickle
import dask.array as da
import numpy as np
import scipy.sparse
from numba import njit

import adaagm_fast
from adaagm_fast import Csr, Objective, Parameters, Status, sklearn
from adaagm_fast.sklearn import HuberRegressor, LogisticRegression, Ridge

FOLDER = Path(__file__).with_name("stored")
RELEASED = """ConvergenceWarning Csr Objective Parameters Status Stepper huber least_squares
logistic minimize plot_convergence scipy_method"""
ROWS = 12
A = np.cos(np.arange(3.0 * ROWS) ** 2).reshape(ROWS, 3).round(2)
B = np.sin(np.arange(2.0 * ROWS) ** 2).reshape(ROWS, 2).round(2)
b, LABELS, WEIGHTS = B[:, 0], np.array(list("abc" * 4)), np.arange(ROWS) % 4 / 2
TERMS = {"l2": [0.5, 1.0, 2.0], "fit_intercept": True, "sample_weight": WEIGHTS, "offset": B[:, 1]}


class Differences:
    """An operator with too many columns to be formed."""

    shape = 69, 70

    def matvec(self, x):
        return np.diff(x)

    def rmatvec(self, u):
        return -np.diff(u, prepend=0.0, append=0.0)


def log_cosh(z, y):
    return np.log(np.cosh(z - y)), np.tanh(z - y)


def in_blocks(array):
    return da.from_array(array, chunks=5)


def of_unknown_size(array):
    """Release 0.1.0 kept such an array as a graph of tasks."""
    return in_blocks(array)[in_blocks(np.ones(ROWS, bool))]


OBJECTIVES = {
    "dense": lambda: Objective(A, b, "least_squares"),
    "column-major float32": lambda: Objective(np.asfortranarray(A, "f4"), B, "huber", **TERMS),
    "spaced rows": lambda: Objective(A[:, 1:], b[:, None], "huber", delta=0.3, offset=1.0),
    "sparse": lambda: Objective(scipy.sparse.csr_array(A * (A > 0)), b > 0, "logistic", **TERMS),
    "classes": lambda: Objective(A, LABELS, "logistic", **TERMS | {"offset": A}),
    "parallel": lambda: Objective(A, B, "least_squares", parallel=True, **TERMS),
    "own loss": lambda: Objective(A, b, njit(log_cosh), **TERMS),
    "operator": lambda: Objective(Differences(), np.arange(69.0) % 5, "huber", delta=1.0, l2=0.1),
    "dask": lambda: Objective(in_blocks(A), B, "huber", delta=0.3, **TERMS),
    "dask classes": lambda: Objective(
        in_blocks(A).map_blocks(scipy.sparse.csr_array), LABELS, "logistic", **TERMS
    ),
    "dask graph": lambda: Objective(of_unknown_size(A), in_blocks(b), "least_squares", **TERMS),
}
OTHERS = {
    "result": lambda: adaagm_fast.logistic(A, LABELS, l2=1.0, history=True),
    "compiled result": lambda: njit(lambda A, b: adaagm_fast.least_squares(A, b))(A, b),
    "status": lambda: Status.NO_MINIMISER,
    "parameters": lambda: Parameters.preset("corollary3"),
    "csr": lambda: Csr.from_scipy(scipy.sparse.csr_array(A)),
    "functions": lambda: [getattr(adaagm_fast, name) for name in RELEASED.split()],
    "ridge": lambda: Ridge(alpha=2.0).fit(A, B),
    "logistic regression": lambda: LogisticRegression(C=3.0).fit(A, LABELS),
    "huber regressor": lambda: HuberRegressor(delta=0.3).fit(A, b),
}
if hasattr(adaagm_fast, "glm"):  # since the second release
    LIMITS = {"l1": [0.1, 0.0, 0.3], "lower": -0.2, "upper": np.array([0.1, 1.0, np.inf])}
    OBJECTIVES |= {
        "limits": lambda: Objective(A, B, "least_squares", **TERMS, **LIMITS),
        "tweedie": lambda: Objective(A, abs(b), "tweedie", power=1.5, **TERMS),
        "squared hinge": lambda: Objective(A, b > 0, "squared_hinge", **TERMS, l1=0.1),
    }
    OTHERS |= {
        "path": lambda: Objective(A, b, "least_squares").path(l1_values=[0.5, 0.1])[1],
        "lasso": lambda: sklearn.Lasso(alpha=0.01).fit(A, b),
        "elastic net": lambda: sklearn.ElasticNetCV(cv=3).fit(A, b),
        "poisson regressor": lambda: sklearn.PoissonRegressor(alpha=0.1).fit(A, abs(b)),
    }

if __name__ == "__main__":
    import stored_cases  # under its own name, which the pickles then hold

    stored = {}
    for name, make in (stored_cases.OBJECTIVES | stored_cases.OTHERS).items():
        # Only cloudpickle could store an objective over Dask.
        stored[name] = (cloudpickle if "dask" in name else pickle).dumps(make(), protocol=4)
    stored["dense, protocol 0"] = pickle.dumps(OBJECTIVES["dense"](), protocol=0)
    stored["result, protocol 0"] = pickle.dumps(OTHERS["result"](), protocol=0)
    data = pickle.dumps(stored, protocol=4)
    for folder in str(Path(adaagm_fast.__file__).parents[1]), sys.prefix:  # named by bytecode
        data = data.replace(folder.encode(), b"." * len(folder))
    (FOLDER / f"{sys.argv[1]}.gz").write_bytes(gzip.compress(data, mtime=0))
