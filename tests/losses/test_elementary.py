"""The vector exp and log1p, and the logistic loss made of them, against 50-digit arithmetic."""

import platform
import re
from decimal import Decimal, localcontext

import numba
import numpy as np
import pytest
from naive_kernels import pad
from processes import run_tests

from adaagm_fast._compile.jit import allocating_kernel
from adaagm_fast._compile.simd import WIDTH, load, store
from adaagm_fast._compile.threads import SERIAL
from adaagm_fast._kernels.any_matrix import erase
from adaagm_fast._kernels.blocks import new_data
from adaagm_fast._kernels.passes import evaluate
from adaagm_fast._losses.elementary import EXP_LIMIT, exp, log1p
from adaagm_fast._losses.interface import NO_SLOT, VALUE, Rows
from adaagm_fast._losses.registry import LOGISTIC
from adaagm_fast._validation.matrices import as_matrix

rng = np.random.default_rng(0)
MAGNITUDES = np.r_[
    rng.uniform(0, 3, 800),
    rng.uniform(0, 750, 800),
    10 ** rng.uniform(-320, 300, 392),
    [0.0, 5e-324, 1.0, np.sqrt(2) - 1, 708.4, 745.1, 746.0, 1e300],
]


@numba.njit
def apply_exp(x, out):
    for i in range(0, x.size, WIDTH):
        store(out, i, exp(load(x, i)))


@numba.njit
def apply_log1p(x, out):
    for i in range(0, x.size, WIDTH):
        store(out, i, log1p(load(x, i)))


def exact_exp(x):
    return x.exp() if x > -1000 else Decimal(0)


def exact_log1p(x):
    return (1 + x).ln() if x > 1e-25 else x


def worst_ulps(actual, exact, arguments):
    with localcontext() as context:
        context.prec = 50
        expected = [exact(Decimal(x)) for x in arguments]
        pairs = zip(actual, expected, strict=True)
        return max(abs(Decimal(a) - e) / Decimal(np.spacing(abs(float(e)))) for a, e in pairs)


def test_accuracy_of_exp():
    x = pad(np.r_[-MAGNITUDES, MAGNITUDES[MAGNITUDES <= EXP_LIMIT], -np.inf])
    out = np.empty_like(x)
    apply_exp(x, out)
    assert worst_ulps(out, exact_exp, x) <= 2


def test_accuracy_of_log1p():
    out = np.empty_like(MAGNITUDES)
    apply_log1p(MAGNITUDES, out)
    assert worst_ulps(out, exact_log1p, MAGNITUDES) <= 3


def logistic(arguments):
    """log(1 + exp(z)) and its slope for each z, from a pass over a matrix of one row."""
    nothing = np.empty(0), np.empty((0, WIDTH)), np.empty((0, 0, 0))
    rows = Rows(LOGISTIC, np.ones(1), 0, pad(-np.ones((1, 1))), *nothing)
    data = new_data(
        erase(as_matrix(np.ones((1, 1)))),
        rows._replace(predictions=np.empty((2, 1, WIDTH))),
        SERIAL,
        0,
        None,
    )
    gradient, totals = np.empty(WIDTH), np.empty((1, WIDTH))
    for z in arguments:
        evaluate(data, pad(np.array([z])), NO_SLOT, NO_SLOT, (gradient, totals))
        yield totals[0, VALUE], gradient[0]


def test_accuracy_of_the_logistic_loss():
    z = np.r_[MAGNITUDES, -MAGNITUDES]
    values, slopes = zip(*logistic(z), strict=True)
    assert worst_ulps(values, lambda v: max(v, 0) + exact_log1p(exact_exp(-abs(v))), z) <= 4
    assert worst_ulps(slopes, lambda v: exact_exp(min(v, 0 * v)) / (1 + exact_exp(-abs(v))), z) <= 4


def test_nan_is_not_hidden():
    assert np.isnan(next(logistic([np.nan]))).all()


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="reads x86 assembly")
@pytest.mark.parametrize("function", [apply_exp, apply_log1p], ids=["exp", "log1p"])
def test_the_code_is_vectorised(function):
    kernel = allocating_kernel(function.py_func)
    kernel._cache = numba.core.caching.NullCache()  # cached code cannot be inspected
    kernel(np.ones(WIDTH), np.empty(WIDTH))
    assembly = kernel.inspect_asm(kernel.signatures[0])
    assert len(re.findall(r"(mul|madd\d+)pd", assembly)) >= 10
    assert not re.search(r"(mul|madd\d+|div)sd", assembly)


def test_a_cpu_without_wide_vectors_or_fused_products():
    run_tests(__file__, "accuracy or vectorised", NUMBA_CPU_NAME="generic")
