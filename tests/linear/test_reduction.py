"""Wide problems: the start from the row space, and the minimum norm."""

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from optimum import newton_gap

import adaagm_fast


@pytest.mark.parametrize("loss", ["logistic", "huber"])
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_the_row_space_and_the_columns_give_one_answer(loss, fit_intercept):
    rng = np.random.default_rng(0)
    A = reference.wide(rng, 40, 400)
    A[1] = A[0]  # the rows' products are then singular
    y, solve = reference.target_for(loss, A, rng), getattr(adaagm_fast, loss)
    terms = {"l2": rng.uniform(50, 500, 400), "fit_intercept": fit_intercept}
    terms["sample_weight"] = rng.integers(3, size=40)
    own = {"delta": 0.05} if loss == "huber" else {}
    reduced, watched = (solve(A, y, history=flag, **terms, **own) for flag in (False, True))
    assert reduced.success and watched.success and reduced.nit > 0
    assert len(watched.history["fun"]) == watched.nit + 1
    assert reduced.fun == pytest.approx(watched.fun, rel=1e-6)
    assert newton_gap(loss, A, y, reduced, **terms) < 1e-9


def test_columns_too_unequal_for_the_minimum_norm_still_fit():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(30, 40)) * np.geomspace(1e-9, 1e9, 40), rng.normal(size=30)
    result = adaagm_fast.least_squares(A, b)
    assert result.success and result.nfev < 3000
    assert_allclose(A @ result.x, b, atol=1e-6)
