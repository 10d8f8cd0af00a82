"""Dask arrays give the in-memory answer, and their data stays on the workers."""

import math
import pickle
import subprocess
import sys
import tracemalloc

import dask
import dask.array as da
import numba
import numpy as np
import psutil
import pytest
import scipy.sparse
from distributed import Client, LocalCluster, wait
from numpy.testing import assert_allclose, assert_array_equal

from adaagm_fast import ConvergenceWarning, Objective, Status, huber, least_squares, logistic
from adaagm_fast._sources.dask import blocks as dask_blocks
from adaagm_fast._sources.dask import schedulers as dask_runners
from adaagm_fast._sources.dask import sweeps as dask_sweeps
from adaagm_fast._sources.dask import workspace as dask_workspace

ROWS, COLUMNS = 900, 7
UNEVEN = (1, 250, 0, 349, 300)


def make():
    random = np.random.default_rng(0)
    A = random.standard_normal((ROWS, COLUMNS))
    b = A @ random.standard_normal(COLUMNS) / 2 + random.standard_normal(ROWS)
    A[random.random(A.shape) < 0.4] = 0.0
    return A * 10.0 ** random.uniform(-3, 3, COLUMNS), b, random


def chunked(array, rows=UNEVEN, columns=-1):
    return da.from_array(array, chunks=(rows, columns)[: array.ndim])


def with_sparse_blocks(A, kind=scipy.sparse.csr_array):
    return A.map_blocks(kind, meta=scipy.sparse.csr_array((0, 0)))


def assert_same_fit(ours, theirs):
    assert ours.success and theirs.success
    assert_allclose(ours.fun, theirs.fun, rtol=1e-6)  # an automatic threshold is no closer
    assert_allclose(ours.x, theirs.x, rtol=1e-4, atol=1e-9)
    assert_allclose(ours.intercept, theirs.intercept, rtol=1e-4, atol=1e-6)
    assert_array_equal(ours.get("classes"), theirs.get("classes"))


CASES = {
    "least_squares": (least_squares, lambda b: b),
    "two_targets": (least_squares, lambda b: np.c_[b, 1e3 * b**2]),
    "automatic_huber": (huber, lambda b: b),
    "logistic": (logistic, lambda b: np.where(b > 0, "yes", "no")),
    "multinomial": (logistic, lambda b: np.digitize(b, [-0.5, 0.5])),
}


def compare(case, sparse):
    A, b, random = make()
    solver, y = CASES[case][0], CASES[case][1](b)
    weight, offset = random.integers(0, 3, ROWS), random.standard_normal(ROWS)
    weight[:251] = 0
    shared = {"l2": 0.5, "fit_intercept": True, "offset": offset}
    lazy = chunked(A, columns=(3, 4))
    lazy = with_sparse_blocks(lazy) if sparse else lazy
    ours = solver(lazy, chunked(y, 400, 1), sample_weight=chunked(weight), **shared)
    assert_same_fit(ours, solver(A, y, sample_weight=weight, **shared))


@pytest.mark.parametrize("sparse", [False, True], ids=["dense", "sparse"])
@pytest.mark.parametrize("case", CASES)
def test_the_default_scheduler_gives_the_in_memory_answer(case, sparse):
    compare(case, sparse)


def test_unknown_chunk_sizes_stay_unknown_to_the_caller():
    A, b, _ = make()
    kept = chunked(b) > -1
    lazy = chunked(A)[kept]
    assert_same_fit(least_squares(lazy, chunked(b)[kept]), least_squares(A[b > -1], b[b > -1]))
    assert math.isnan(lazy.shape[0])


def test_classes_are_found_across_blocks():
    A, b, _ = make()
    y = np.sort(np.digitize(b, [-1, 0, 1]))
    weight = (y != 1).astype(float)
    ours = logistic(chunked(A), chunked(y), l2=1.0, sample_weight=weight)
    assert ours.classes.tolist() == [0, 2, 3]
    assert_same_fit(ours, logistic(A, y, l2=1.0, sample_weight=weight))


@pytest.mark.parametrize("blocks", ["dense", "sparse", "mixed"])
def test_a_column_far_from_zero(blocks):
    A, b, _ = make()
    A[:, 0] = 1.7e9 + b + np.cos(np.arange(ROWS))

    def convert(block, block_id=None):
        dense = blocks == "dense" or (blocks == "mixed" and block_id[0] % 2)
        return block if dense else scipy.sparse.coo_array(block)

    ours = least_squares(with_sparse_blocks(chunked(A, 300), convert), b, fit_intercept=True)
    assert_same_fit(ours, least_squares(A, b, fit_intercept=True))


@pytest.mark.parametrize("direct_bytes", [2**25, 0], ids=["direct", "tree"])
def test_a_nearly_singular_matrix_is_solved_however_its_sums_are_added(direct_bytes, monkeypatch):
    monkeypatch.setattr(dask_sweeps, "_DIRECT_BYTES", direct_bytes)
    merges, add = [], dask_sweeps._add
    monkeypatch.setattr(dask_sweeps, "_add", lambda *sums: merges.append(add(*sums)))
    A, b = np.vander(np.linspace(1, 2, 90), 7), np.cos(np.arange(90))
    assert_same_fit(least_squares(chunked(A, 9), b), least_squares(A, b))
    assert len(merges) >= 10


def test_a_gross_outlier_hides_no_column():
    random = np.random.default_rng(0)
    A = random.standard_normal((3_000, 600))
    b = A[:, 0] - A[:, 1] + random.standard_normal(len(A))
    A[7, :2] = 1e9
    result = huber(chunked(A, 1_500), b, delta=1.0)
    assert result.success
    assert_allclose(result.x[:2], [1.0, -1.0], atol=0.1)


def test_the_blocks_draw_a_sample_for_the_metric(monkeypatch):
    drawn, find = [], dask_workspace.leverage
    monkeypatch.setattr(dask_workspace, "leverage", lambda *a: drawn.append(find(*a)))
    random = np.random.default_rng(0)
    A = random.standard_normal((20_000, 100)).cumsum(axis=1)
    y = A[:, 3] > 2 * random.logistic(size=len(A))
    ours, theirs = logistic(chunked(A, 5_000), y, l2=1.0), logistic(A, y, l2=1.0)
    assert_allclose(ours.x, theirs.x, atol=1e-5)
    assert len(drawn) == 4
    assert ours.nfev <= 1.5 * theirs.nfev


def test_an_array_too_large_for_memory_is_read_in_every_pass(monkeypatch):
    A, b, _ = make()
    reads = []
    lazy = chunked(A, 450).map_blocks(lambda block: reads.append(1) or block, meta=A[:0, :0])
    kept = logistic(lazy, b > 0)
    assert len(reads) == 2
    monkeypatch.setattr(dask_runners, "_MEMORY_SHARE", 0.0)
    streamed = logistic(lazy, b > 0)
    assert len(reads) > 2 * streamed.nit
    # No block outlives its task here, so every earlier prediction was computed again.
    assert_array_equal(streamed.x, kept.x)


def test_an_objective_is_called_and_follows_a_path():
    A, b, random = make()
    terms = {"delta": 1.0, "fit_intercept": True, "sample_weight": 2.0, "offset": 0.5}
    ours, theirs = (Objective(M, b, "huber", **terms) for M in (chunked(A), A))
    x = 1e-3 * random.standard_normal(COLUMNS + 1)
    for got, expected in zip(ours(x), theirs(x), strict=True):
        assert_allclose(got, expected, rtol=1e-11)
    for fits in zip(ours.path([10.0, 1.0]), theirs.path([10.0, 1.0]), strict=True):
        assert_same_fit(*fits)


def test_separated_classes_are_no_success():
    A, _, _ = make()
    with pytest.warns(ConvergenceWarning):
        result = logistic(chunked(A), A[:, 0] > 0, fit_intercept=True)
    assert result.status is Status.NO_MINIMISER


def spoilt(array, index, value):
    array = array.astype(np.result_type(array, type(value)))
    array[index] = value
    return array


def bad_calls():
    A, b, _ = make()
    lazy, ones, gap = chunked(A, columns=4), np.ones(ROWS), spoilt(A, ([612, 800], 5), np.nan)
    return {
        r"A\[612, 5\] is NaN": (least_squares, chunked(gap, columns=4), b, {}),
        r"but A\[612, 5\]": (huber, with_sparse_blocks(chunked(gap, columns=4)), b, {}),
        r"masked\) at A\[612, 5\]": (huber, chunked(np.ma.masked_invalid(gap), 300, 4), b, {}),
        r"A\[0, 0\] is complex": (huber, lazy + 1j, b, {}),
        r"b\[700\] is infinite": (huber, lazy, chunked(spoilt(b, [700, 899], np.inf), 77), {}),
        r"y\[300\] is NaN": (logistic, lazy, spoilt(b > 0, 300, np.nan), {}),
        r"\(None\) at y\[300\]": (logistic, lazy, spoilt(b > 0, 300, None), {}),
        r"sample_weight\[400\] is -1": (huber, lazy, b, {"sample_weight": spoilt(ones, 400, -1)}),
        r"offset\[400\] is NaN": (huber, lazy, b, {"offset": spoilt(ones, 400, np.nan)}),
        "zero in every row": (huber, lazy, b, {"sample_weight": chunked(0 * ones)}),
        "only one class": (logistic, lazy, chunked(ones), {}),
        "where sample_weight is positive": (logistic, lazy, b > 0, {"sample_weight": b > 0}),
        "looks continuous": (logistic, lazy, chunked(b), {}),
        "cannot be sorted": (logistic, lazy, np.array([0] * 600 + ["a"] * 300, object), {}),
        r"b has shape \(899,\)": (huber, lazy, chunked(b[1:], 100), {}),
        r"b has shape \(\)": (huber, lazy, None, {}),
        r"offset has shape \(900, 2\)": (huber, lazy, b, {"offset": np.c_[b, b]}),
        "A must be 2-D": (huber, chunked(b), b, {}),
        "A is empty": (huber, lazy[:0], b[:0], {}),
        "where its chunks say": (huber, chunked(A, 300).map_blocks(lambda M: M[1:]), b, {}),
    }


@pytest.mark.parametrize("message", bad_calls())
def test_bad_input_is_refused_with_its_place_in_the_whole_array(message):
    solver, A, y, terms = bad_calls()[message]
    with pytest.raises(ValueError, match=message):
        solver(A, y, **terms)


def test_dask_is_not_imported_unless_it_is_used():
    script = "import sys, adaagm_fast; assert 'dask' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_block_reports_its_size_and_travels_without_its_workspace():
    A, b, _ = make()
    layout = dask_blocks.Layout(0, A.shape, "b", "huber")
    block = dask_blocks.make_block(layout, [A], [b], [], [])
    assert A.nbytes < dask.sizeof.sizeof(block) < 1.2 * A.nbytes
    block._workspaces["name"] = A.copy()
    assert len(pickle.dumps(block)) < 1.2 * A.nbytes


class TestOnACluster:
    @pytest.fixture(scope="class")
    @staticmethod
    def client():
        loopback = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
        # Even without a dashboard the scheduler serves its health over HTTP.
        loopback["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
        with (
            LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **loopback) as cluster,
            Client(cluster) as client,
        ):
            yield client

    @pytest.mark.parametrize(
        "case, sparse", [("two_targets", False), ("automatic_huber", False), ("multinomial", True)]
    )
    def test_the_answer_is_the_in_memory_one(self, client, case, sparse):
        compare(case, sparse)

    def test_the_bits_do_not_depend_on_where_the_blocks_are(self, client, monkeypatch):
        A, b, _ = make()
        lazy = chunked(A, 90)[chunked(b, 90) < 2]
        for direct_bytes in 2**25, 1000:
            monkeypatch.setattr(dask_sweeps, "_DIRECT_BYTES", direct_bytes)
            with dask.config.set(scheduler="sync"):
                local = logistic(lazy, b[b < 2] > 0)
            assert_array_equal(logistic(lazy, b[b < 2] > 0).x, local.x)

    def test_a_loss_of_ones_own(self, client):
        @numba.njit
        def poisson(z, y):
            return math.exp(z) - y * z, math.exp(z) - y

        A, b, random = make()
        counts = random.poisson(np.exp(b / 2))
        assert_same_fit(*(Objective(M, counts, poisson).solve() for M in (chunked(A), A)))

    def test_errors_come_back(self, client):
        A, b, _ = make()
        with pytest.raises(ValueError, match=r"b\[700\] is NaN"):
            least_squares(chunked(A), chunked(spoilt(b, 700, np.nan)))

    def test_the_matrix_stays_on_the_workers(self, client):
        random = da.random.default_rng(0)
        A = random.standard_normal((400_000, 25), chunks=(50_000, -1))
        A, y = dask.persist(A, A[:, 0] > random.standard_normal(400_000, chunks=50_000))
        wait([A, y])
        logistic(A, y)  # loads the client's compiled code, which is not what is measured

        def received(dask_worker):
            return sum(entry["total"] for entry in dask_worker.transfer_incoming_log)

        before = sum(client.run(received).values())
        tracemalloc.start()
        try:
            result = logistic(A, y)
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
        assert result.success
        assert peak < A.blocks[0].nbytes / 2
        assert sum(client.run(received).values()) - before < A.blocks[0].nbytes / 2

    def test_killing_a_worker_loses_nothing(self, client):
        A, b, _ = make()
        lazy, killed = chunked(A, 100).map_blocks(np.copy), []
        undisturbed = huber(lazy, b, delta=0.2, fit_intercept=True)

        def kill(iterate):
            if iterate.nit == 2:
                held = client.has_what()
                busiest = max(held, key=lambda worker: len(held[worker]))
                assert any("make_block" in str(key) for key in held[busiest])
                pid = client.run(lambda: psutil.Process().pid, workers=[busiest])[busiest]
                psutil.Process(pid).kill()
                killed.append(pid)

        result = huber(lazy, b, delta=0.2, fit_intercept=True, callback=kill)
        client.wait_for_workers(2)
        assert killed and result.success
        assert result.nit == undisturbed.nit > 3
        assert_array_equal(result.x, undisturbed.x)
