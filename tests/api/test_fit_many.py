"""`fit_many`, against the same fits made one by one."""

import signal
import time
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numba import njit
from numpy.testing import assert_allclose, assert_array_equal
from optimum import FORMATS

from adaagm_fast import ConvergenceWarning, Objective, Status, fit_many

RNG = np.random.default_rng(0)
FITS, ROWS = 70, 50
TABLES = RNG.normal(size=(FITS, ROWS, 3)) * [1e-3, 1, 1e4] + [0, 9, 0]
NOISE, OFFSETS = RNG.normal(size=(2, FITS, ROWS))
WEIGHTS = RNG.integers(0, 4, (FITS, ROWS))
MODELS = [
    ("least_squares", NOISE, {}),
    ("least_squares", NOISE, {"l1": 2.0, "upper": [50.0, 0.05, 1.0]}),
    ("huber", NOISE**3, {}),
    ("logistic", np.where(NOISE > 0, "yes", "no"), {"l2": [1e-6, 1.0, 0.0]}),
    ("tweedie", np.maximum(NOISE, 0), {"power": 1.4, "l2": 0.1}),
    (njit(lambda z, y: (np.cosh(z - y), np.sinh(z - y))), NOISE, {}),
]
each_model = pytest.mark.parametrize(("loss", "Y", "terms"), MODELS, ids=range(len(MODELS)))


def assert_like_single_fits(many, tables, Y, loss, terms, weights, offsets):
    assert many.success.all()
    for i in range(0, len(many.x), 7):
        by_row = {"sample_weight": weights[i], "offset": offsets[i], "fit_intercept": True}
        alone = Objective(tables[i], Y[i], loss, **terms, **by_row).solve()
        assert many.fun[i] == pytest.approx(alone.fun, rel=1e-5)
        predictions = tables[i] @ many.x[i] + many.intercept[i]
        assert_allclose(predictions, tables[i] @ alone.x + alone.intercept, atol=3e-3)


@pytest.mark.parametrize("form", FORMATS)
@each_model
def test_responses_on_one_matrix(loss, Y, terms, form):
    by_row = {"sample_weight": WEIGHTS[0], "offset": OFFSETS, "fit_intercept": True}
    many = fit_many(FORMATS[form](TABLES[0]), Y, loss, **terms, **by_row)
    assert_like_single_fits(
        many, TABLES[:1].repeat(FITS, 0), Y, loss, terms, [WEIGHTS[0]] * FITS, OFFSETS
    )
    threaded = fit_many(FORMATS[form](TABLES[0]), Y, loss, **terms, **by_row, parallel=True)
    assert_array_equal(threaded.x, many.x)


@each_model
def test_a_stack_of_tables(loss, Y, terms):
    by_row = {"sample_weight": WEIGHTS, "offset": OFFSETS[0], "fit_intercept": True}
    many = fit_many(TABLES, Y, loss, **terms, **by_row)
    assert_like_single_fits(many, TABLES, Y, loss, terms, WEIGHTS, [OFFSETS[0]] * FITS)
    assert_array_equal(fit_many(TABLES, Y, loss, **terms, **by_row, parallel=True).x, many.x)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, pd.DataFrame])
def test_groups_of_any_size_in_any_order(form):
    A, y = TABLES.reshape(-1, 3), NOISE.ravel()
    groups = np.random.default_rng(1).choice(["north", "east", "west"], len(y), p=[0.9, 0.09, 0.01])
    many = fit_many(form(A), y, "least_squares", groups)
    assert many.groups.tolist() == ["east", "north", "west"]
    for name, x in zip(many.groups, many.x, strict=True):
        rows = groups == name
        assert_allclose(x, np.linalg.lstsq(A[rows], y[rows], rcond=None)[0], rtol=1e-5)


def test_each_bad_fit_fails_alone_and_one_warning_counts_them():
    tables, labels = TABLES.copy(), 1.0 * (NOISE > 0)
    tables[3, 7, 1], labels[20], labels[21, 0], labels[40] = np.inf, 1, np.nan, tables[40, :, 0] > 0
    with pytest.warns(ConvergenceWarning, match="4 of 70 fits failed.*fit 3, A must") as caught:
        many = fit_many(tables, labels, "logistic", fit_intercept=True)
    assert len(caught) == 1
    assert np.flatnonzero(many.status == Status.BAD_INPUT).tolist() == [3, 20, 21]
    assert np.isnan(many.x[[3, 20, 21]]).all() and many.status[40] == Status.NO_MINIMISER
    good = many.success
    assert_array_equal(
        many.x[good], fit_many(tables[good], labels[good], "logistic", fit_intercept=True).x
    )


def test_an_earlier_result_is_a_start():
    arguments = TABLES, NOISE > 0, "logistic"
    first = fit_many(*arguments, fit_intercept=True, tol=1e-10)
    assert fit_many(*arguments, fit_intercept=True, x0=first).nit.sum() < first.nit.sum() / 4


@pytest.mark.parametrize(
    ("arguments", "terms", "words"),
    [
        ((TABLES[0], NOISE.T), {}, "y has shape"),
        ((TABLES, NOISE[1:]), {}, "y has shape"),
        ((TABLES, NOISE), {"groups": np.arange(ROWS)}, "groups needs a 2-D A"),
        ((TABLES[0], NOISE[0]), {"groups": np.arange(9)}, "groups has shape"),
        ((TABLES[0], NOISE[0]), {"groups": np.full(ROWS, np.nan)}, "groups"),
        ((TABLES[0] * np.nan, NOISE), {}, "A must be finite"),
        ((TABLES, NOISE), {"offset": np.ones(FITS)}, "offset has shape"),
        ((TABLES, NOISE), {"l2": -1.0}, "l2 must not be negative"),
        ((TABLES, NOISE), {"x0": np.ones(4)}, "x0 has shape"),
        ((TABLES, NOISE), {"history": True}, "history"),
    ],
)
def test_what_all_the_fits_share_is_checked_first(arguments, terms, words):
    with pytest.raises(ValueError, match=words):
        fit_many(*arguments, "least_squares", **terms)


def test_the_bar_counts_the_fits(capsys):
    fit_many(TABLES, NOISE, "least_squares", progress=True)
    assert f"{FITS}/{FITS}" in capsys.readouterr().err


def test_memory_beyond_the_answers_does_not_grow():
    def spare_bytes(fits):
        Y = np.broadcast_to(NOISE[0].astype(np.float32), (fits, ROWS))
        tracemalloc.start()
        many = fit_many(TABLES[0], Y, "least_squares")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak - sum(v.nbytes for v in many.values() if isinstance(v, np.ndarray))

    spare_bytes(10)
    assert spare_bytes(150_000) < 150_000 * ROWS * 8 / 2


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs interval timers")
def test_ctrl_c_ends_a_long_call():
    Y = np.broadcast_to(NOISE[0] > 0, (2_000_000, ROWS))
    fit_many(TABLES[0], Y[:50], "logistic")
    earlier = signal.signal(signal.SIGPROF, signal.default_int_handler)
    try:
        start = time.thread_time()
        signal.setitimer(signal.ITIMER_PROF, 0.3)
        with pytest.raises(KeyboardInterrupt):
            fit_many(TABLES[0], Y, "logistic")
        assert time.thread_time() - start < 1.3
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, earlier)
