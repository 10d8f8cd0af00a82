"""Passes decide the speed, so each kind of problem has a cap on them, at the default settings."""

import numpy as np
import pytest
import reference

import adaagm_fast

# For least squares, logistic and Huber.
CAPS = {
    reference.table: (4, 30, 30),
    reference.polynomial: (6, 40, 40),
    reference.independent: (12, 30, 25),
    reference.pixels: (25, 40, 40),
    reference.fixed_effects: (25, 40, 45),
    reference.word_counts: (300, 200, 400),
    reference.wide: (10, 90, 60),
}
LOSSES = ["least_squares", "logistic", "huber"]


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("kind", CAPS)
def test_evaluations_are_few_and_the_gap_is_closed(kind, loss):
    rng = np.random.default_rng(0)
    A = kind(rng)
    y = reference.target_for(loss, A, rng)
    options = {"l2": 1.0, "fit_intercept": True} | ({"delta": 1.0} if loss == "huber" else {})
    result = getattr(adaagm_fast, loss)(A, y, **options)
    assert result.success
    assert result.nfev <= CAPS[kind][LOSSES.index(loss)]

    value, gradient = reference.objective(A, y, loss, result.x, result.intercept, l2=1.0)
    start, first = reference.objective(A, y, loss, 0 * result.x, 0.0, l2=1.0)
    assert result.fun == pytest.approx(value, abs=1e-12 * start)
    assert np.linalg.norm(gradient) <= 1e-5 * np.linalg.norm(first)
