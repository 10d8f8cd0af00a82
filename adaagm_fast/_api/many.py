"""`fit_many`: a model for each response, table or group, in one call."""

from __future__ import annotations

import collections
import contextlib
import math
from collections.abc import Generator
from time import monotonic, perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from adaagm_fast._api.linear import parameter_field, solve
from adaagm_fast._api.many_errors import ErrorsOf
from adaagm_fast._api.many_kernels import Batch, fit_batch
from adaagm_fast._api.many_tables import Tables
from adaagm_fast._api.objective import named_options
from adaagm_fast._api.progress import fits_bar
from adaagm_fast._api.result import ConvergenceWarning, Result
from adaagm_fast._compile.clock import SLICE
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.threads import pool_size
from adaagm_fast._kernels.any_matrix import erase
from adaagm_fast._kernels.blocks import is_sparse
from adaagm_fast._linear.answers import FUN, GAP, NFEV, NIT, OPTIMALITY, STATUS, answer_size
from adaagm_fast._losses.compile_custom import compile_loss
from adaagm_fast._losses.negative_binomial import LEAST_DISPERSION
from adaagm_fast._losses.registry import CUSTOM, has_signs
from adaagm_fast._method.status import BAD_INPUT, CONVERGED, Status
from adaagm_fast._sources.memory import MemorySource, loss_code
from adaagm_fast._validation.arguments import Limits, Options, Terms, as_flag, convert, spread
from adaagm_fast._validation.arrays import read_only
from adaagm_fast._validation.rules import (
    as_limits,
    as_numbers,
    as_options,
    as_penalty,
    check_parameter,
    check_tikhonov,
    given_or,
    settings_of,
)
from adaagm_fast._validation.warning import warn_caller

_MOST_NUMBERS = 2**20  # in a batch's rows, which may have to be copied
# A first batch that took less than waking the threads would make the pool rest for the next ones.
_FIRST_ENTRIES, _FIRST_FITS = 2**19, 1024
_LEAST_CHUNKS = 8  # so that threads have something to share
_DENSE_CHUNK, _SPARSE_CHUNK = 32, 256  # fits that pay for a factor of their own, at the least
_GROWTH = 64.0  # from one batch to the next, until one takes as long as Ctrl-C may wait
_OUTCOMES = {"fun": FUN, "optimality": OPTIMALITY, "gap": GAP}
_COUNTS = {"status": STATUS, "nit": NIT, "nfev": NFEV}


def _starts(x0: Any, tables: Tables, fit_intercept: bool) -> Array:
    """A row for each fit, or none. An earlier fit that failed starts from 0."""
    if x0 is None:
        return np.empty((0, 0))
    if isinstance(x0, OptimizeResult):
        intercept = [np.asarray(x0.intercept)[..., None]] * fit_intercept
        x0 = np.nan_to_num(np.concatenate([x0.x, *intercept], axis=-1), posinf=0.0, neginf=0.0)
    x0, columns = as_numbers("x0", x0), tables.columns
    widths = range(columns, columns + 1 + fit_intercept)
    if x0.shape[:-1] not in ((), (tables.count,)) or x0.ndim == 0 or x0.shape[-1] not in widths:
        shapes = f"({columns},) or ({tables.count}, {columns})"
        raise ValueError(f"x0 has shape {x0.shape}, but must have shape {shapes}")
    return np.broadcast_to(x0, (tables.count, x0.shape[-1]))


def _common(loss: Any, terms: Terms, limits: Limits, options: Options, columns: int) -> Any:
    """What `fit_batch` takes under that name, checked."""
    code, terms = loss_code(loss), convert(terms)
    check_parameter(code, terms)
    l2, bounds = as_penalty(terms.l2.values.reshape(terms.l2.shape), columns), convert(limits)
    as_limits(limits, columns)
    check_tikhonov(terms.tikhonov, columns)
    delta, *family = (given_or(v, math.nan) for v in (terms.delta, terms.power, terms.dispersion))
    own = delta, l2, terms.fit_intercept, *family
    vectors = tuple(spread(numbers, 1, columns, None)[0] for numbers in bounds)
    address, max_time = (
        compile_loss(loss)[1] if code == CUSTOM else 0,
        given_or(options.max_time, math.inf),
    )
    return code, address, own, vectors, terms.tikhonov.values, settings_of(options), max_time


def _chunk_size(tables: Tables) -> int:
    """It follows from the shapes alone, as a fit's rounding depends on those before it."""
    if not tables.is_shared:
        return 0
    least = _SPARSE_CHUNK if is_sparse(tables.matrix) else _DENSE_CHUNK
    size = least + min(tables.rows, tables.columns) // 2
    return max(min(size, -(-tables.count // _LEAST_CHUNKS)), min(least, tables.count) // 4, 1)


def _spans(tables: Tables, unit: int) -> Generator[tuple[int, int]]:
    """Each batch's first and last fit. It has whole units, and is sized by the time of the last."""
    rows = _MOST_NUMBERS // (1 if tables.is_shared else tables.columns + 1)
    first, most = 0, _MOST_NUMBERS // answer_size(tables.columns, 1)
    wanted = min(tables.fits_within(0, _FIRST_ENTRIES // (tables.columns + 1)), _FIRST_FITS)
    while first < tables.count:
        count, began = min(wanted, tables.fits_within(first, rows), most), perf_counter()
        last = min(first + max(count // unit, 1) * unit, tables.count)
        yield first, last
        growth = min(SLICE / max(perf_counter() - began, 1e-6), _GROWTH)
        first, wanted = last, int(growth * (last - first))


def _batch(tables: Tables, terms: Terms, x0: Array, first: int, last: int, chunk: int) -> Batch:
    named = {"y": tables.y, "sample_weight": terms.sample_weight, "offset": terms.offset}
    y, weight, offset = (tables.part(name, array, first, last) for name, array in named.items())
    matrix, x0 = erase(tables.matrix_for(first, last)), x0[first:last]
    starts, x0 = tables.starts(first, last), read_only(x0).reshape(x0.shape)
    answers = np.empty((last - first, answer_size(tables.columns, 1)))
    return Batch(matrix, tables.is_shared, starts, y, weight, offset, x0, chunk, answers)


def _blank_result(tables: Tables, loss: int) -> Result:
    result = Result(x=np.empty((tables.count, tables.columns)), intercept=np.empty(tables.count))
    result.update(
        {name: np.empty(tables.count) for name in (*_OUTCOMES, *parameter_field(loss, 0.0))}
    )
    result.update({name: np.empty(tables.count, np.int64) for name in _COUNTS})
    if tables.labels is not None:
        result["groups"] = tables.labels
    return result


def _store(answers: Array, fits: slice, fit_intercept: bool, result: Result) -> None:
    columns = result.x.shape[1]
    outcomes = answers[:, columns + 2 :]
    result.x[fits], result.intercept[fits] = answers[:, :columns], answers[:, columns]
    if not fit_intercept:
        result.intercept[fits] = np.where(outcomes[:, STATUS] == BAD_INPUT, math.nan, 0.0)
    if "delta" in result:
        result.delta[fits] = answers[:, columns + 1]
    if "dispersion" in result:
        used = answers[:, columns + 1]
        result.dispersion[fits] = np.where(used <= LEAST_DISPERSION, 0.0, used)
    for name, position in (_OUTCOMES | _COUNTS).items():
        result[name][fits] = outcomes[:, position]


def _fault_of(tables: Tables, i: int, loss: Any, terms: Terms) -> str:
    """In the words of Python's checks."""
    by_row = {"sample_weight": terms.sample_weight, "offset": terms.offset}
    own = {
        name: None if v is None else tables.part(name, v, i, i + 1) for name, v in by_row.items()
    }
    try:
        y = tables.part("y", tables.y, i, i + 1)
        source = MemorySource(tables.matrix_for(i, i + 1), y, loss, terms._replace(**own), "y")
        if source.classes is not None and len(source.classes) > 2:
            return f"y has {len(source.classes)} classes, but fit_many takes two"
        solve(source, as_options(Options(max_iter=0)), monotonic())
    except ValueError as error:
        return str(error)
    return "its numbers are out of range"


def _summary(result: Result, tables: Tables, loss: Any, terms: Terms) -> str:
    failed = np.flatnonzero(~result.success)
    if not failed.size:
        return "Every fit has converged."
    counts = collections.Counter(Status(code).name for code in result.status[failed].tolist())
    kinds = ", ".join(f"{count:,} {name}" for name, count in counts.most_common())
    text = f"{failed.size:,} of {tables.count:,} fits failed: {kinds}. See result.status."
    for i in np.flatnonzero(result.status == BAD_INPUT)[:1].tolist():
        name = f"fit {i}" if tables.labels is None else f"group {tables.labels[i]}"
        text += f" In {name}, {_fault_of(tables, i, loss, terms)}."
    return text


def fit_many(
    A: Any,
    y: ArrayLike,
    loss: Any,
    groups: ArrayLike | None = None,
    *,
    delta: float | None = None,
    power: float | None = None,
    l2: ArrayLike = 0.0,
    fit_intercept: bool = False,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    parallel: bool = False,
    l1: ArrayLike = 0.0,
    lower: ArrayLike = -math.inf,
    upper: ArrayLike = math.inf,
    x0: Any = None,
    dispersion: float | None = None,
    tikhonov: Any = None,
    standard_errors: bool = False,
    **options: Any,
) -> Result:
    """Fit k separate models in compiled code. One that fails does not stop the others.

    Parameters
    ----------
    A, y, groups : array_like
        One dense or sparse matrix (n, d) with k responses (k, n); a stack of tables (k, n, d) with
        theirs (k, n); or one matrix (n, d) and one response (n,), with each row's group.
    loss, delta, power, dispersion, l2, l1, tikhonov, lower, upper, fit_intercept
        As in `Objective`, for every fit. Each fit of labels must have two.
    sample_weight, offset : array_like shaped like `y`, or of shape (n,), optional
    parallel : bool
        Whether Numba's threads share the fits. The answers have the same bits.
    x0 : array_like of shape (d,) or (k, d), or an earlier result, optional
    standard_errors : bool
        Whether the result has ``standard_errors``, from each fit's plain `Objective.covariance`,
        the intercept's last. They are NaN where that is refused: for a failure, or a binding bound.
    **options
        As in `least_squares`, for each fit, but for `callback` and `history`. With
        ``progress=True`` one bar counts the fits.

    Returns
    -------
    OptimizeResult
        ``x``, ``intercept``, ``fun``, ``optimality``, ``gap``, ``status``, ``success``, ``nit``,
        ``nfev``, Huber's ``delta`` and the negative binomial's ``dispersion`` have a leading axis
        k. ``groups`` has the sorted labels. A fit with bad entries has ``Status.BAD_INPUT`` and
        NaN. One warning counts the failures.

    Examples
    --------
    >>> A, y = [[1.0], [2.0], [1.0], [2.0]], [3.0, 6.0, 5.0, 10.0]
    >>> fit_many(A, y, "least_squares", groups=["a", "a", "b", "b"]).x.round(6)
    array([[3.],
           [5.]])
    """
    chosen, parallel = named_options(None, options), as_flag("parallel", parallel)
    if chosen.history or chosen.callback is not None:
        raise ValueError("callback and history are not available in fit_many; progress is")
    tables = Tables(A, y, groups, has_signs(loss_code(loss)))
    terms = Terms(delta, l2, fit_intercept, None, None, False, power, dispersion, tikhonov)
    common = _common(loss, terms, Limits(l1, lower, upper), chosen, tables.columns)
    weight, offset = tables.by_row("sample_weight", sample_weight), tables.by_row("offset", offset)
    terms = terms._replace(fit_intercept=bool(fit_intercept), sample_weight=weight, offset=offset)
    starts, result = (
        _starts(x0, tables, terms.fit_intercept),
        _blank_result(tables, loss_code(loss)),
    )
    if wants_errors := as_flag("standard_errors", standard_errors):
        errors = ErrorsOf(loss_code(loss), terms, Limits(l1, lower, upper), tables.columns)
        result["standard_errors"] = np.empty((tables.count, tables.columns + terms.fit_intercept))
    chunk, threads = _chunk_size(tables), pool_size() if parallel else 1
    spans = _spans(tables, max(chunk, 1) * threads)
    with contextlib.closing(fits_bar(tables.count, spans) if chosen.progress else spans) as batches:
        for first, last in batches:
            size = chunk or -(-(last - first) // (_LEAST_CHUNKS * threads))
            batch = _batch(tables, terms, starts, first, last, size)
            fit_batch(batch, common, parallel)
            _store(batch.answers, slice(first, last), terms.fit_intercept, result)
            if wants_errors:
                result.standard_errors[first:last] = errors(batch)
    result["success"] = result.status == CONVERGED
    result["message"] = _summary(result, tables, loss, terms)
    if not result.success.all():
        warn_caller(result.message, ConvergenceWarning)
    return result
