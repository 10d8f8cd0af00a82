"""Small calls that between them enter compiled code in every way that Python does.

A new metric or kernel needs no sample. A new call of a kernel from plain Python may.
"""

from __future__ import annotations

import copy
import importlib.util
import itertools
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numba
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

from adaagm_fast import (
    Csr,
    Objective,
    Stepper,
    fit_many,
    glm,
    huber,
    least_squares,
    logistic,
    minimize,
    scipy_method,
)
from adaagm_fast._compile.loader import jit_enabled
from adaagm_fast._sources.products import FEW_COLUMNS

_FLOATS: Any = np.float64, np.float32
_random = np.random.default_rng(0)
_A = _random.normal(size=(4 * FEW_COLUMNS, FEW_COLUMNS + 1))
_B = _random.normal(size=len(_A))
_TERMS: dict[str, Any] = {
    "l2": 1.0,
    "fit_intercept": True,
    "sample_weight": np.abs(_B),
    "offset": 0.5,
    "tikhonov": np.diff(np.eye(_A.shape[1]), axis=0),
}
_TARGETS = (
    ("least_squares", _B),
    ("least_squares", np.c_[_B, -_B]),
    ("huber", _B),
    ("logistic", _B > 0),
    ("logistic", np.arange(len(_B)) % 3),
    # Python calls each loss's own check of the targets.
    *((family, np.abs(np.tanh(_B))) for family in ("poisson", "binomial")),
)


def _unsorted_csr(dtype: Any, index: Any) -> Csr:
    rows, columns = _A.shape
    indices, indptr = np.tile(np.arange(columns)[::-1], rows), np.arange(rows + 1) * columns
    return Csr(_A.astype(dtype).ravel(), indices.astype(index), indptr.astype(index), _A.shape)


def _formats() -> list[Any]:
    dense = [order(_A, dtype) for dtype in _FLOATS for order in (np.asarray, np.asfortranarray)]
    return dense + [_unsorted_csr(*pair) for pair in itertools.product(_FLOATS, (np.int32, int))]


def _sources() -> list[Any]:
    sources = [_A, aslinearoperator(_A)]
    if importlib.util.find_spec("dask"):
        blocks = importlib.import_module("dask.array").from_array(_A, (len(_A) // 2, -1))
        sparse = scipy.sparse.csr_array
        sources += [blocks, blocks.map_blocks(sparse, meta=sparse((0, 0)))]
    return sources


def _linear(A: Any, loss: str, y: Any) -> None:
    objective = Objective(A, y, loss, parallel=True, **_TERMS)
    result = objective.solve()
    objective.path([4.0, 2.0, 1.0], x0=result, history=True, callback=lambda iterate: None)
    Objective(A, y, loss).solve(history=True)
    Objective(A, y, loss).solve(history=True, max_time=0)
    Objective(A, y, loss, delta=1.0 if loss == "huber" else None)(result.x)


def _constrained(A: Any, loss: str, y: Any) -> None:
    watched: dict[str, Any] = {"history": True, "callback": lambda iterate: None}
    objective = Objective(A, y, loss, l1=1.0, upper=0.1, **_TERMS)
    result = objective.solve()
    objective.path([4.0, 2.0], l1_values=2, **watched)
    objective.solve(x0=result, max_time=0, **watched)
    Objective(A, y, loss, lower=0.01).solve(**watched)


def _plain() -> None:
    least_squares(_A, _B)
    huber(_A, _B, delta=1.0)
    glm(_A, np.abs(_B), "tweedie", power=1.5)
    glm(_A, np.abs(_B), "negative_binomial")
    glm(_A, np.abs(_B), "negative_binomial", dispersion=1.0)


def _inference() -> None:
    Objective(_A, np.abs(_B), "negative_binomial").solve()
    levels = scipy.sparse.identity(2000, format="csr")  # too many to be taken as dense
    objective = Objective(levels, np.ones(2000), "least_squares", l2=1.0)
    objective.covariance(objective.solve(), columns=[0])


def _many() -> None:
    fit_many(_A, [_B, _B], "least_squares", parallel=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        logistic(_A, _A[:, 0] > 0)  # separated
        fit_many(_A, [_B * np.nan], "least_squares")


def _bowl(x: Any) -> tuple[float, Any]:
    return np.sum((x - 1.0) ** 2), 2.0 * (x - 1.0)


def _stop(iterate: Any) -> None:
    raise StopIteration


def _own_function() -> None:
    minimize(_bowl, _B)
    minimize(_bowl, _B, history=True, callback=_stop)
    minimize(_bowl, _B, max_time=0)
    minimize(_bowl, _B, lower=0.0)
    scipy_method(lambda x: _bowl(x)[0], _B)
    stepper = copy.deepcopy(Stepper(_B))
    stepper.tell(*_bowl(stepper.x))
    stepper.result()


def _linear_in_compiled_code(A: Any, b: Any) -> Any:
    return least_squares(A, b).x


def _terms_in_compiled_code(A: Any, b: Any, several: Any, weights: Any) -> Any:
    start = logistic(A, b > 0, fit_intercept=True, sample_weight=weights if b[0] > 0 else None)
    glm(A, weights, "poisson")
    return huber(A, several).x, least_squares(A, b, x0=start if b[0] > 0 else None).x


def _tikhonov_in_compiled_code(A: Any, b: Any, matrix: Any) -> Any:
    return least_squares(A, b, tikhonov=matrix if b[0] > 0 else None).x


def _objective_in_compiled_code(given: Any, A: Any, b: Any, several: Any) -> Any:
    own = Objective(A, b, "least_squares", lower=None, upper=None)
    return own, own.solve(y=several).x, given.solve().x


def _stepper_in_compiled_code(x0: Any) -> Any:
    stepper = Stepper(x0)
    while not stepper.done:
        stepper.tell(0.0, np.zeros(len(x0)))
    return stepper.result().x


def _compiled_callers(matrices: list[Any]) -> Iterator[Callable[[], object]]:
    """These leave a user's function only its own arguments' conversions to compile."""

    def run(caller: Any, *arguments: Any) -> None:
        with jit_enabled():
            compiled = numba.njit(caller)
            compiled.compile(tuple(map(numba.typeof, arguments)))
        compiled(*arguments)

    for A in *matrices, _A[::2, ::2], _A.astype(int), _unsorted_csr(int, np.int16):
        yield partial(run, _linear_in_compiled_code, A, _B[: A.shape[0]])
    yield partial(run, _terms_in_compiled_code, _A, _B, np.c_[_B, _B], np.abs(_B))
    objective = Objective(_A, _B, "least_squares")
    yield partial(run, _objective_in_compiled_code, objective, _A, _B, np.c_[_B, _B])
    for matrix in _A, _unsorted_csr(float, np.int32):
        yield partial(run, _tikhonov_in_compiled_code, _A, _B, matrix)
    yield partial(run, _stepper_in_compiled_code, _B)


def samples() -> Iterator[Callable[[], object]]:
    matrices = _formats()
    for A, (loss, y) in itertools.product(_sources(), _TARGETS):
        yield partial(_linear, A, loss, y)
        yield partial(_constrained, A, loss, y)
    for A in matrices:
        yield partial(_linear, A, "least_squares", _B)
    yield _plain
    yield _many
    yield _inference
    yield _own_function
    yield from _compiled_callers(matrices)
