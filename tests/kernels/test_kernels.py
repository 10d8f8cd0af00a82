"""One battery over every loss, format and dtype, against the twins in naive_kernels.py."""

import os

import numba
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from naive_kernels import BINOMIAL, GAMMA, HINGE, POISSON, TWEEDIE, make_case, pad
from numpy.testing import assert_allclose, assert_array_equal
from processes import run_python, run_tests
from scipy.special import softmax

from adaagm_fast._compile.simd import WIDTH, padded
from adaagm_fast._compile.threads import SERIAL
from adaagm_fast._kernels import lapack, structure
from adaagm_fast._kernels.columns import split_columns
from adaagm_fast._kernels.directions import hessian_product, movement
from adaagm_fast._kernels.gram import ELIMINATED, LEFT_OUT, Slice, add_gram
from adaagm_fast._kernels.passes import column_statistics
from adaagm_fast._kernels.sampling import EVERY_ROW, Sample, leverage, sampling_mass
from adaagm_fast._kernels.statistics import residual_histogram
from adaagm_fast._kernels.tiles import add_row_products
from adaagm_fast._losses.interface import ALL_OUTPUTS, BREGMAN, MAGNITUDE, NEAR, VALUE, Point
from adaagm_fast._losses.registry import CUSTOM, HUBER, LEAST_SQUARES, LOGISTIC, MULTINOMIAL
from adaagm_fast._validation.matrices import as_matrix

LOSSES = {
    "squares": (LEAST_SQUARES, 1),
    "huber": (HUBER, 1),
    "logistic": (LOGISTIC, 1),
    "custom": (CUSTOM, 1),
    "poisson": (POISSON, 1),
    "gamma": (GAMMA, 1),
    "tweedie": (TWEEDIE, 1),
    "binomial": (BINOMIAL, 1),
    "hinge": (HINGE, 1),
    "squares3": (LEAST_SQUARES, 3),
    "huber9": (HUBER, 9),
    "classes10": (MULTINOMIAL, 10),
    "classes20": (MULTINOMIAL, 20),
}
FORMATS = {
    "C64": ("C", np.float64),
    "F64": ("F", np.float64),
    "csr64": ("csr", np.float64),
    "C32": ("C", np.float32),
    "F32": ("F", np.float32),
    "long32": ("csr64", np.float32),
}
# Fewer rows than lanes, ragged edges, whole lanes, and several blocks.
SHAPES = [(1, 1), (3, 2), (77, 11), (64, 16), (45, 5), (1100, 7), (530, 21), (70, 300)]
LARGE = 9001, 37  # enough work for two threads
POINT = Point(0, NEAR, ALL_OUTPUTS)

every_loss = pytest.mark.parametrize("loss", LOSSES.values(), ids=LOSSES)
every_format = pytest.mark.parametrize("form", FORMATS.values(), ids=FORMATS)
every_layout = pytest.mark.parametrize("layout", ["C", "F", "csr"])


def assert_close(actual, expected, tolerance=1e-12):
    assert_allclose(actual, expected, rtol=0, atol=tolerance * max(1.0, np.abs(expected).max()))


def cases(loss, form):
    for shape in SHAPES:
        yield make_case(*loss, *form, shape)
        yield make_case(*loss, *form, shape, extras=False)
    yield make_case(*loss, *form, ones=True)
    yield make_case(*loss, *form, LARGE, threads=True)


@every_format
@every_loss
def test_value_and_gradient(loss, form):
    for case in cases(loss, form):
        x = case.point(1)
        gradient, totals = case.evaluate(x, new=1)
        z = case.predictions(x)
        values, slopes = case.values_and_slopes(z)
        assert_close(totals[:, VALUE], values.sum(axis=1))
        assert_close(gradient, pad(slopes @ case.design))
        assert_close(case.data.rows.predictions[1, :, : z.shape[1]], z)


@pytest.mark.parametrize("step", [3.0, 0.1, 1e-3, 1e-6])
@every_loss
def test_divergence_has_no_cancellation(loss, step):
    case = make_case(*loss, shape=(29, 4))
    case.evaluate(case.point(1), new=0)
    _, totals = case.evaluate(case.point(1) + step * case.point(2), old=0, new=1)
    expected = case.divergence(*case.data.rows.predictions[:, :, :29])
    assert totals[:, BREGMAN].sum() == pytest.approx(
        expected, rel=1e-5 if loss[0] == CUSTOM else 1e-8, abs=0
    )


@every_layout
@every_loss
def test_one_slot_can_be_both_old_and_new(loss, layout):
    case = make_case(*loss, layout)
    answers = []
    for new in 1, 0:
        case.evaluate(case.point(1), new=0)
        answers.append(case.evaluate(case.point(2), old=0, new=new)[1])
    assert_array_equal(*answers)


@every_format
@every_loss
def test_survey(loss, form):
    tolerance = 1e-7 if loss[0] == CUSTOM else 1e-12
    for case in cases(loss, form):
        for at_null in True, False:
            x = case.point(1)
            if at_null:
                x[:, :-1] = 0
            else:
                case.evaluate(x, new=POINT.slot)
            z = case.predictions(x)
            second = case.curvatures(z)
            gradient = np.full(pad(x).size * at_null, np.nan)
            totals = np.full((len(x), WIDTH), np.nan)
            moments = np.full((2 * len(second), pad(x).shape[1]), np.nan)
            column_statistics(
                case.data, pad(x).ravel(), POINT, at_null, (gradient, totals, moments)
            )
            expected = np.r_[second @ case.design, second @ case.design**2]
            assert_close(moments, pad(expected), tolerance)
            if at_null:
                values, slopes = case.values_and_slopes(z)
                assert_close(gradient, pad(slopes @ case.design).ravel())
                assert_close(totals[:, VALUE], values.sum(axis=1))
                assert_close(totals[:, MAGNITUDE], abs(slopes).sum(axis=1))


@every_layout
def test_survey_without_moments(layout):
    case = make_case(HUBER, 1, layout)
    x = case.point(1) * (np.arange(12) == 11)
    gradient, totals = np.empty(16), np.empty((1, WIDTH))
    column_statistics(case.data, pad(x).ravel(), POINT, True, (gradient, totals, np.empty((0, 16))))
    assert_close(gradient, case.evaluate(x)[0][0])


def curved(loss, form, shape, threads=False):
    """A case with predictions in POINT's slot, its last output's curvature and that Hessian."""
    case = make_case(*loss, *form, shape, threads=threads)
    case.evaluate(case.point(1), new=POINT.slot)
    second = case.curvatures(case.predictions(case.point(1)))[-1]
    return case, second, case.design.T @ (second[:, None] * case.design)


def every_row(output=0):
    return Sample(POINT._replace(output=output), np.empty(0), EVERY_ROW)


def summed_gram(case, sample, place, parts=1, classes=1):
    size, columns = (place[-1] + 1) * classes, len(place) - 1
    coupling = np.zeros((columns * (ELIMINATED in place), padded(size)))
    heavy, light = np.zeros((size, size)), np.zeros(len(coupling))
    for part in range(parts):
        add_gram(case.data, sample, Slice(part, parts), place, (heavy, coupling, light))
    return heavy + heavy.T - np.diag(heavy.diagonal()), coupling[:, :size], light


def times_hessian(case, sample, vector):
    product, totals = np.full(pad(vector).shape, np.nan), np.full((len(vector), WIDTH), np.nan)
    hessian_product(case.data, sample, pad(vector).ravel(), (product.ravel(), totals))
    return product[:, : vector.shape[1]], totals


@every_format
@pytest.mark.parametrize("name", ["squares", "logistic", "huber9", "classes10"])
def test_gram_and_product(name, form):
    sample = every_row(LOSSES[name][1] - 1)
    for shape in (3, 2), (77, 11), (64, 15), LARGE:
        case, _, hessian = curved(LOSSES[name], form, shape, threads=True)
        assert_close(summed_gram(case, sample, np.arange(len(hessian)), 3)[0], hessian)
        kept = np.arange(len(hessian))[::-1] % 3 == 0
        place = np.where(kept, np.cumsum(kept) - 1, LEFT_OUT)
        assert_close(summed_gram(case, sample, place)[0], hessian[kept][:, kept])
        vector = case.point(2)[:1]
        product, totals = times_hessian(case, sample, vector)
        assert_close(product, vector @ hessian)
        assert_close(totals[0, BREGMAN], vector[0] @ hessian @ vector[0])


@every_layout
def test_the_hessian_that_couples_the_classes(layout):
    case = curved((MULTINOMIAL, 3), (layout, np.float64), LARGE, threads=True)[0]
    shares, vector = softmax(case.predictions(case.point(1)), axis=0), case.point(2)
    spread = np.einsum("ki,ij->ikj", shares, case.design).reshape(LARGE[0], -1)
    outer = spread.T @ (case.weight[:, None] * spread)
    place = np.arange(LARGE[1] + 1)
    assert_close(summed_gram(case, every_row(ALL_OUTPUTS), place, classes=3)[0], outer)
    blocks = (case.design.T @ ((case.weight * p)[:, None] * case.design) for p in shares)
    hessian = scipy.linalg.block_diag(*blocks) - outer
    product, totals = times_hessian(case, every_row(ALL_OUTPUTS), vector)
    assert_close(product.ravel(), hessian @ vector.ravel())
    assert_close(totals[0, BREGMAN], vector.ravel() @ hessian @ vector.ravel())


def test_a_light_column_gets_its_coupling_and_its_diagonal():
    case, _, hessian = curved(LOSSES["logistic"], FORMATS["csr64"], LARGE, threads=True)
    is_heavy = np.arange(len(hessian)) != 2
    place = np.where(is_heavy, np.cumsum(is_heavy) - 1, ELIMINATED)
    heavy, coupling, light = summed_gram(case, every_row(), place)
    assert_close(heavy, hessian[is_heavy][:, is_heavy])
    assert_close(coupling[2], hessian[2, is_heavy])
    assert_close(light[2], hessian[2, 2])


@every_layout
def test_sampling_by_leverage(layout):
    case, second, hessian = curved(LOSSES["logistic"], (layout, np.float64), LARGE, threads=True)
    scales, scores = 1 / hessian.diagonal(), np.zeros(padded(LARGE[0]))
    leverage(case.data, pad(scales), scores)
    assert_close(scores[: LARGE[0]], case.design**2 @ scales)
    sample = every_row()._replace(leverage=scores)
    sums = np.zeros(1)
    sampling_mass(case.data, sample, (sums,))
    mass = sums[0]
    assert mass == pytest.approx(second @ scores[: LARGE[0]])
    estimate = summed_gram(case, sample._replace(rate=3000 / mass), np.arange(len(hessian)))[0]
    assert 0 < np.linalg.norm(estimate - hessian) < 0.15 * np.linalg.norm(hessian)


def test_the_largest_factor_is_light():
    rows = np.arange(400)
    table = np.c_[np.eye(3)[rows % 3], np.eye(50)[rows % 50]]
    place = np.empty(54, np.int64)
    assert split_columns(as_matrix(scipy.sparse.csr_array(table)), np.empty(0), place) == 4
    assert_array_equal(place, [0, 1, 2, *[ELIMINATED] * 50, 3])
    assert split_columns(as_matrix(table), np.empty(0), place) == 54


@every_layout
@pytest.mark.parametrize("name", ["logistic", "classes10"])
def test_movement(name, layout):
    case = make_case(*LOSSES[name], layout)
    step, sums = case.point(1), np.zeros(4)
    case.evaluate(case.point(2), new=0)
    movement(case.data, pad(step).ravel(), pad(np.full(12, 0.01)), 0.25, 0, (sums,))
    z, y, counts = step @ case.design.T, case.target, case.weight > 0
    margins = y * z if name == "logistic" else np.take_along_axis(z, y.astype(int), 0) - z
    rounding = 0.25 + 0.01 * (case.design**2).sum(axis=1)
    moved = (margins**2 > rounding) & counts
    gains, slopes = (
        margins[moved & (margins > 0)],
        case.values_and_slopes(case.predictions(case.point(2)))[1],
    )
    pull = abs(slopes[:, moved.any(axis=0)]).sum()
    assert_close(sums, [gains @ gains, (moved & (margins < 0)).sum(), pull, rounding @ counts])


def test_residual_histogram():
    case, histograms = make_case(HUBER, 2), np.zeros((2, 1, 2048))
    case.evaluate(case.point(1), new=0)
    residual_histogram(case.data, 0, np.zeros((2, 1), np.int64), 52, (histograms,))
    exponents = abs(case.predictions(case.point(1)) - case.target).view(np.int64) >> 52
    assert_close(histograms[:, 0], [np.bincount(e, case.weight, 2048) for e in exponents])


def test_lapack():
    table = np.random.default_rng(0).standard_normal((40, 20))
    square, outer = np.zeros((20, 20)), np.zeros((40, 40))
    add_row_products(SERIAL, table, outer, np.full(2, np.inf))
    assert_close(outer, np.tril(table @ table.T))
    lapack.add_column_products(2.0, table, 30, square)
    expected = 2 * table[:30].T @ table[:30]
    assert_close(square, np.tril(expected))
    assert not lapack.cholesky(-square)
    assert lapack.cholesky(square)
    vector = table[0].copy()
    lapack.cholesky_solve(square, vector)
    assert_close(expected @ vector, table[0])
    assert lapack.pivoted_rank(outer, 1e-9, np.empty(40, np.int64)) == 20


@pytest.mark.parametrize("dtype", [np.uint32, np.int64])
def test_scan_structure(dtype):
    rng = np.random.default_rng(0)
    matrix = scipy.sparse.csr_array(rng.random((40, 9)) < rng.random((40, 1)) - 0.2)
    indices, indptr = matrix.indices.astype(dtype), matrix.indptr.astype(dtype)
    assert structure.scan_structure(indices, indptr, 40, 9) == structure.SORTED
    for k in range(len(indices)):
        changed = indices.copy()
        for bad in 9, -1:
            changed[k] = np.array(bad).astype(dtype)
            assert structure.scan_structure(changed, indptr, 40, 9) == structure.BAD_INDEX
        if k not in indptr:
            changed[k] = changed[k - 1]
            assert structure.scan_structure(changed, indptr, 40, 9) == structure.UNSORTED
            assert structure.has_duplicates(changed, indptr, np.zeros(9, np.int64))
    for i in range(len(indptr)):
        changed = indptr.copy()
        changed[i] = len(indices) + 1
        assert structure.scan_structure(indices, changed, 40, 9) == structure.BAD_POINTERS


@every_layout
def test_threads_repeat_bit_for_bit(layout):
    case = make_case(LOGISTIC, 1, layout, shape=LARGE, threads=True)
    assert len(case.data.sums) > 1 or numba.config.NUMBA_NUM_THREADS == 1
    first = case.evaluate(case.point(1))
    for _ in range(20):
        for expected, actual in zip(first, case.evaluate(case.point(1)), strict=True):
            assert_array_equal(actual, expected)


def test_a_pass_allocates_nothing():
    script = f"""
import sys
sys.path.insert(0, {os.path.dirname(os.path.dirname(__file__))!r})
from naive_kernels import *
from numba.core.runtime import rtsys
cases = [make_case(LOGISTIC, 1, "C"), make_case(MULTINOMIAL, 10, "csr")]
before = rtsys.get_allocation_stats().alloc
for case in cases:
    case.evaluate(case.point(1), new=0)
    case.evaluate(case.point(2), old=0, new=1)
print(before > 0, rtsys.get_allocation_stats().alloc - before)
"""
    assert run_python(["-c", script], NUMBA_NRT_STATS="1").split() == ["True", "0"]


def test_no_access_is_out_of_bounds():
    chosen = "(value_and_gradient or test_survey) and (logistic or tweedie or classes10) and 64"
    run_tests(__file__, chosen, NUMBA_BOUNDSCHECK="1")
