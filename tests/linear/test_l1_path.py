"""`Objective.path(l1_values=...)`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import lasso_path
from test_constrained_solves import LOSSES, assert_proved, table

from adaagm_fast import Objective, least_squares


@pytest.mark.parametrize("shape", [(400, 30), (50, 500)], ids=["tall", "wide"])
def test_the_lasso_path_is_scikit_learns_and_keeps_its_work(shape):
    A, b = table(*shape)
    results = Objective(A, b, "least_squares", fit_intercept=True).path(l1_values=20)
    centred, values = A - A.mean(0), np.array([result.l1 for result in results])
    expected = lasso_path(centred, b - b.mean(), alphas=values / len(A), tol=1e-12, max_iter=10**5)
    top = abs(centred.T @ b).max()
    assert_allclose(values, np.geomspace(top, top * (1e-3 if shape[0] > shape[1] else 1e-2), 20))
    assert_allclose([result.x for result in results], expected[1].T, atol=1e-5)
    for result in results:
        assert_proved(result)
    assert sum(result.nfev for result in results) < 6 * 20


@pytest.mark.parametrize("name", ["outputs", "huber", "logistic", "multinomial", "poisson", "own"])
@pytest.mark.parametrize("limits", [{}, {"upper": 0.0}, {"l1": np.r_[0.0, np.arange(1.0, 12.0)]}])
def test_the_first_value_is_the_least_that_leaves_zeros(name, limits):
    (A, b), (loss, target, terms) = table(100, 12), LOSSES[name]
    objective = Objective(A, target(b), loss, fit_intercept=True, **terms, **limits)
    first, penalised = objective.path(l1_values=3)[0], slice("l1" in limits, None)
    at, below = objective.path(l1_values=[first.l1, 0.99 * first.l1])
    assert not first.x[penalised].any() and abs(at.x[penalised]).max() < 1e-5
    assert below.x[penalised].any()


def test_an_automatic_threshold_settles_at_each_value():
    A, b = table(100, 12)
    results = Objective(A, b, "huber", fit_intercept=True).path(l1_values=4)
    assert not results[0].x.any() and all(result.success for result in results)
    assert results[-1].delta < results[0].delta / 2


@pytest.mark.parametrize("shape", [(400, 30), (50, 500)], ids=["tall", "wide"])
def test_both_penalties_are_taken_in_pairs_and_in_any_order(shape):
    A, b = table(*shape)
    pairs = [(50.0, 9.0), (2.0, 1.0), (20.0, 0.0), (0.0, 3.0)]
    l1_values, l2_values = zip(*pairs, strict=True)
    results = Objective(A, b, "least_squares", lower=-1.0).path(l2_values, l1_values=l1_values)
    for result, (l1, l2) in zip(results, pairs, strict=True):
        assert_proved(result)
        assert result.fun == pytest.approx(least_squares(A, b, l1=l1, l2=l2, lower=-1.0).fun)


def test_a_path_of_l2_keeps_the_objectives_l1():
    A, b = table(60, 12)
    results = Objective(A, b, "least_squares", l1=5.0).path([10.0, 1.0])
    assert_allclose(results[1].x, least_squares(A, b, l1=5.0, l2=1.0).x, atol=1e-6)


def test_one_bar_serves_the_whole_path(capsys):
    Objective(*table(60, 12), "least_squares").path(l1_values=7, progress=True)
    shown = capsys.readouterr().err
    assert "7/7" in shown and "decades" not in shown


def test_no_values_give_no_results():
    objective = Objective(*table(60, 12), "least_squares", l1=1.0)
    assert objective.path(l1_values=[]) == objective.path([]) == []


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({}, TypeError, "l2_values or l1_values"),
        ({"l1_values": 0}, ValueError, "at least 1"),
        ({"l1_values": 2.5}, TypeError, "l1_values must be a sequence"),
        ({"l1_values": [1.0, -1.0]}, ValueError, r"l1_values\[1\]: l1 must not be negative"),
        ({"l1_values": [1.0], "l2_values": [1.0, 2.0]}, ValueError, "l2_values has 2"),
    ],
)
def test_bad_values_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        Objective(*table(10, 6), "least_squares").path(**arguments)
