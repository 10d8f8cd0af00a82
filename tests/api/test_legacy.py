"""What the releases stored still opens, and what is stored now names public paths only."""

import copy
import gzip
import importlib.machinery
import io
import pickle
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from processes import run_python
from stored_cases import FOLDER, OBJECTIVES, OTHERS, A, b

import adaagm_fast
from adaagm_fast import Objective
from adaagm_fast._api import legacy

FIRST = "54f2ba5"
STORED = {
    file.stem: pickle.loads(gzip.decompress(file.read_bytes())) for file in FOLDER.glob("*.gz")
}
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def opened(name, release=FIRST):
    if name == "own loss" and sys.version_info[:2] != (3, 11):
        pytest.skip("Numba pickles a function as bytecode, which only its own Python reads")
    return pickle.loads(STORED[release][name])


def stored(*names):
    """Each of these that each release has stored."""
    cases = [(name, release) for release in sorted(STORED) for name in STORED[release]]
    wanted = [case for case in cases if case[0] in names]
    return pytest.mark.parametrize(("name", "release"), wanted)


def assert_same_objective(ours, theirs):
    got, expected = ours.solve(tol=1e-9), theirs.solve(tol=1e-9)
    assert got.keys() == expected.keys()
    assert_array_equal(got.get("classes"), expected.get("classes"))
    for name in "x", "intercept", "fun":
        assert_allclose(got[name], expected[name], rtol=1e-6, atol=1e-8, strict=True)


@stored(*OBJECTIVES, "dense, protocol 0")
def test_a_stored_objective_is_the_one_that_was_stored(name, release):
    assert_same_objective(opened(name, release), OBJECTIVES[name.partition(",")[0]]())


def test_a_stored_objective_can_be_called_and_keeps_its_threads():
    x = np.array([1.0, -2.0, 0.5])
    value, gradient = opened("dense")(x)
    assert_allclose([value, *gradient], [((A @ x - b) ** 2).sum() / 2, *A.T @ (A @ x - b)])
    assert opened("parallel").__getstate__()["_arguments"]["parallel"] is True


def test_a_result_of_the_oldest_protocol():
    old = opened("result, protocol 0")
    assert old.gap == np.inf
    assert_array_equal(round_trip(old).x, opened("result").x)


def test_stored_results_are_whole_and_have_no_proof():
    old, new = opened("result"), OTHERS["result"]()
    assert (type(old), old.keys(), old.status) == (type(new), new.keys(), new.status)
    assert old.gap == np.inf
    assert len(old.history["fun"]) == old.nit + 1
    assert_allclose(old.x, new.x, atol=1e-5)
    assert_allclose(opened("compiled result").x, np.linalg.lstsq(A, b, rcond=None)[0])


@pytest.mark.parametrize("name", ["result", "path"])
def test_stored_results_of_the_second_release_keep_their_proof(name):
    old, new = opened(name, "3fbd655"), OTHERS[name]()
    assert (type(old), old.status) == (type(new), new.status) and old.keys() <= new.keys()
    assert old.gap <= 1e-6 * old.fun
    assert_allclose(old.x, new.x, atol=1e-5)


@stored("lasso", "elastic net", "poisson regressor")
def test_a_stored_estimator_of_the_second_release(name, release):
    old, new = opened(name, release), OTHERS[name]()
    assert old.get_params() == new.get_params()
    assert_allclose(old.predict(A), new.predict(A), atol=1e-4)
    assert_allclose(old.fit(A, abs(b)).coef_, new.fit(A, abs(b)).coef_)


@stored("status", "parameters", "functions")
def test_stored_constants(name, release):
    assert repr(opened(name, release)) == repr(OTHERS[name]())


def test_a_stored_csr():
    assert_allclose(adaagm_fast.least_squares(opened("csr"), b).x, opened("compiled result").x)


@stored("ridge", "logistic regression", "huber regressor")
def test_a_stored_estimator_predicts_and_fits_again(name, release):
    old, new = opened(name, release), OTHERS[name]()
    assert old.get_params() == new.get_params()
    assert_allclose(old.coef_, new.coef_, atol=1e-6)
    target = new.predict(A)
    assert old.score(A, target) == pytest.approx(1.0)
    assert_allclose(old.fit(A, target).coef_, new.fit(A, target).coef_)


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        assert not module.startswith("adaagm_fast._"), f"{module}.{name}"
        return super().find_class(module, name)


def round_trip(value):
    return PublicOnly(io.BytesIO(pickle.dumps(value))).load()


@pytest.mark.parametrize("name", OBJECTIVES)
def test_an_objective_is_stored_as_its_arguments(name):
    objective = OBJECTIVES[name]()
    assert_same_objective(round_trip(objective), objective)


@pytest.mark.parametrize("name", OTHERS)
def test_all_else_is_stored_under_public_paths(name):
    value = OTHERS[name]()
    assert repr(round_trip(value)) == repr(value)


def test_an_objective_is_stored_as_it_was_made():
    labels = b > 0
    objective = Objective(A.tolist(), labels, "logistic", l2=1.0)
    objective.note, labels[:] = "kept", ~labels
    assert copy.deepcopy(objective).note == "kept"
    assert_same_objective(round_trip(objective), objective)


def test_an_objective_with_its_own_loss_works_in_another_process(tmp_path):
    objective = OBJECTIVES["own loss"]()
    (tmp_path / "objective").write_bytes(pickle.dumps(objective))
    script = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')).solve().fun)"
    printed = run_python(["-c", script, tmp_path / "objective"], FOLDER.parent)
    assert float(printed) == pytest.approx(objective.solve().fun)


def test_no_old_path_hides_a_module():
    for name in legacy._OLD_MODULES:
        *folders, last = name.split(".")
        folder = "/".join([adaagm_fast.__path__[0], *folders])
        assert importlib.machinery.PathFinder.find_spec(last, [folder]) is None
