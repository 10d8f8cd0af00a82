"""What a result says about its proof, and about a missing minimiser."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numba import njit

from adaagm_fast import ConvergenceWarning, Objective, least_squares, logistic, minimize
from adaagm_fast._api import linear
from adaagm_fast._api.result import name_direction
from adaagm_fast._linear.answers import GAP, answer_in
from adaagm_fast.sklearn import LogisticRegression

A = np.random.default_rng(0).normal(size=(40, 3))


@pytest.fixture
def overwrite(monkeypatch):
    """Set what the driver found, to reach every message."""

    def set_answers(gap):
        def drive(problem, request, answers, real=linear._drive):
            fault = real(problem, request, answers)
            answer_in(answers[0], problem.shape.columns, 1).outcome[GAP] = gap
            return fault

        monkeypatch.setattr(linear, "_drive", drive)

    return set_answers


@pytest.mark.parametrize(("gap", "words"), [(1e-12, "proves"), (np.inf, "is not proved")])
def test_a_success_says_whether_it_is_proved(overwrite, gap, words):
    overwrite(gap)
    result = least_squares(A, A[:, 0] ** 2, max_iter=99)
    assert result.gap == gap
    assert words in result.message


def test_nothing_is_promised_for_a_users_own_function(overwrite):
    overwrite(np.inf)
    result = Objective(A, A[:, 0] ** 2, njit(lambda z, y: ((z - y) ** 2 / 2, z - y))).solve()
    assert "is not proved" in result.message
    assert minimize(lambda x: (x @ x, 2 * x), [1.0]).gap == np.inf


@pytest.mark.parametrize(
    "fit", [partial(logistic, fit_intercept=True), LogisticRegression(C=np.inf).fit]
)
def test_separation_names_a_frames_columns(fit):
    frame = pd.DataFrame({"size": A[:, 0], "age": 1.0 + (np.arange(40) < 3), "cost": A[:, 2]})
    with pytest.warns(ConvergenceWarning, match="separation.*uses column 'age' and the intercept"):
        fit(frame, (A[:, 1] > 0) | (frame["age"] > 1))


def test_many_columns_are_counted():
    assert name_direction(np.zeros(4), None) == ""
    assert name_direction(np.r_[0, np.ones(20), 0], None).endswith(
        "columns 1, 2, 3, 4, 5, 6, 7, 8, ... (20 in all)."
    )
