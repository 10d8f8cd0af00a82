"""A slice of the generated campaign, and checks that its judge can tell right from wrong."""

import copy

import numpy as np
import pytest
from campaign.__main__ import main
from campaign.judge import FAULTS, judge
from campaign.losses import LOSSES
from campaign.reference import Problem, optimum
from campaign.tables import Table, draw, solve
from campaign.trials import KINDS, trials
from numpy.testing import assert_allclose

from adaagm_fast import Status


@pytest.mark.parametrize("kind", KINDS)
def test_generated_tables_get_the_right_verdicts(kind):
    outcomes = list(trials(range(300), list(LOSSES), "small", 1, kind))
    assert [outcome for outcome in outcomes if FAULTS.keys() & outcome[2].keys()] == []
    assert sum(status == "CONVERGED" for _, status, _ in outcomes) > len(outcomes) / 2


def test_the_command_counts_its_tables(capsys):
    assert main(["0", "3", "--losses", "least_squares"]) == 0
    assert "3 tables: 3 CONVERGED" in capsys.readouterr().out


def problem(loss, A, y):
    y = LOSSES[loss].encode(y)
    return Problem(LOSSES[loss], A, y, np.ones(len(y)), 0 * y, np.zeros(A.shape[1]), 0.5)


@pytest.mark.parametrize("name", LOSSES)
def test_slopes_and_curvatures_are_the_values_derivatives(name):
    rng, loss = np.random.default_rng(0), LOSSES[name]
    y = loss.encode(loss.draw(rng, lambda: rng.normal(size=50)))
    y = y if loss.recession else rng.normal(size=(50, 1))
    y = y / abs(y).max() if name in ("poisson", "gamma", "tweedie", "negative_binomial") else y
    z, move = rng.normal(size=(2, *y.shape))

    def derivative(function):
        return (function(z + 1e-6 * move, y, 1.5) - function(z - 1e-6 * move, y, 1.5)) / 2e-6

    assert_allclose(derivative(loss.value)[:, 0], (loss.slope(z, y, 1.5) * move).sum(1), atol=1e-6)
    root = loss.root(z, y, 1.5)
    assert_allclose(
        derivative(loss.slope), np.einsum("irk,irl,il->ik", root, root, move), atol=1e-6
    )


def test_the_reference_sees_through_columns_that_cancel():
    rng = np.random.default_rng(0)
    start, wait = rng.integers(10**6, size=100), rng.integers(50, size=100)
    y, one = wait + rng.normal(size=100), np.ones(100)
    raw = problem("least_squares", np.column_stack([1e12 + start, 1e12 + start + wait, one]), y)
    squares = np.linalg.lstsq(np.column_stack([start, wait, one]), y, rcond=None)[1][0]
    assert raw.value(optimum(raw).x) == pytest.approx(squares / 2, rel=1e-7)


@pytest.mark.parametrize(
    ("loss", "column", "y", "exists"),
    [
        ("logistic", [0, 1, 2, 3], [0, 0, 1, 1], False),
        ("logistic", [0, 1, 1, 3], [0, 0, 1, 1], False),
        ("logistic", [0, 2, 1, 3], [0, 0, 1, 1], True),
        ("multinomial", [0, 1, 0, 1, 5], [0, 0, 1, 1, 2], False),
        ("multinomial", [0, 1, 0, 1, 0.5], [0, 0, 1, 1, 2], True),
        ("own_poisson", [0, 0, 1, 1], [3, 1, 0, 0], False),
        ("own_poisson", [0, 0, 1, 1], [3, 1, 0, 1], True),
    ],
)
def test_the_reference_knows_whether_a_minimiser_exists(loss, column, y, exists):
    A = np.column_stack([column, np.ones(len(y))])
    assert optimum(problem(loss, A, np.array(y))).exists is exists


def faults_of(table, result, **changes):
    changed = copy.copy(result)
    changed.update(changes)
    return judge(table, changed).keys() & FAULTS.keys()


def test_the_judge_finds_planted_faults():
    rng = np.random.default_rng(0)
    A, terms = rng.normal(size=(40, 2)), {"l2": 0.0, "fit_intercept": True}
    table = Table("huber", [], "dense", A, A[:, 0] + rng.normal(size=40), terms, {}, "direct")
    right, early = solve(table), solve(table._replace(options={"max_iter": 0}))
    success = {"status": Status.CONVERGED, "success": True}
    assert faults_of(table, right) == set()
    assert faults_of(table, right, gap=np.inf) == {"unproved"}
    assert faults_of(table, right, fun=1.001 * right.fun) == {"wrong value"}
    assert faults_of(table, right, status=Status.ROUNDING, success=False) == {"false failure"}
    expected = {"false success", "broken bound", "wrong threshold"}
    assert faults_of(table, early, gap=0.0, **success) == expected

    table = table._replace(loss="logistic", y=(A[:, 0] > 0) * 1)
    separated = solve(table)
    assert faults_of(table, separated) == set()
    assert faults_of(table, separated, status=Status.ROUNDING) == {"wrong reason"}
    assert "false success" in faults_of(table, separated, **success)


def test_columns_that_only_rows_beyond_hubers_threshold_tell_apart():
    table = draw(71401, "huber")
    assert not judge(table, solve(table)).keys() & {"broken bound", "false success"}
