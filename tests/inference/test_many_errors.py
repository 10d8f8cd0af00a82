"""`fit_many`'s standard errors are those of each fit by itself."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

from adaagm_fast import ConvergenceWarning, Objective, fit_many

RNG = np.random.default_rng(0)
LOSSES = "least_squares", "huber", "logistic", "squared_hinge", "gamma", "negative_binomial"


def data(loss, *shape):
    A, noise = RNG.normal(size=(*shape, 3)), RNG.normal(size=shape)
    y = 0.5 * A[..., 0] + noise
    y = np.where(y > 0, 7.0, 3.0) if loss in ("logistic", "squared_hinge") else np.exp(y)
    return A * [1e-3, 1, 1e4] + [0, 2000, 0], y.round() if loss == "negative_binomial" else y


def errors_alone(A, y, loss, **terms):
    objective = Objective(A, y, loss, fit_intercept=True, **terms)
    return np.sqrt(objective.covariance(objective.solve(tol=1e-9)).diagonal())


def many(*arguments, **terms):
    return fit_many(*arguments, fit_intercept=True, standard_errors=True, tol=1e-9, **terms)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("loss", LOSSES)
def test_groups_of_any_length(loss, form):
    groups = RNG.permutation(np.repeat(np.arange(4), [61, 63, 150, 5000]))
    (A, y), weight = data(loss, len(groups)), RNG.integers(0, 4, len(groups))
    offset = RNG.normal(0, 0.1, len(groups))
    result = many(form(A), y, loss, groups, sample_weight=weight, offset=offset, l2=0.5)
    for errors, own in zip(result.standard_errors, groups == np.arange(4)[:, None], strict=True):
        terms = {"sample_weight": weight[own], "offset": offset[own], "l2": 0.5}
        assert_allclose(errors, errors_alone(A[own], y[own], loss, **terms), rtol=1e-5)


@pytest.mark.parametrize("rows", [80, 5000])
@pytest.mark.parametrize("loss", ["least_squares", "huber", "logistic"])
def test_responses_on_one_matrix(loss, rows):
    (A, y), weight = data(loss, 3, rows), RNG.integers(1, 4, rows)
    expected = [errors_alone(A[0], own, loss, sample_weight=weight) for own in y]
    assert_allclose(many(A[0], y, loss, sample_weight=weight).standard_errors, expected, rtol=1e-5)


def test_a_stack_is_as_in_statsmodels_and_has_nan_where_there_is_no_answer():
    A, y = data("least_squares", 40, 30)
    y[1, 0], A[2, :, 2], y[3] = np.nan, 5.0, y[3] + 100 * A[3, :, 1]
    with pytest.warns(ConvergenceWarning, match="1 of 40"):
        errors = many(A, y, "least_squares", upper=[np.inf, 50, np.inf]).standard_errors
        threaded = many(A, y, "least_squares", upper=[np.inf, 50, np.inf], parallel=True)
    assert_array_equal(threaded.standard_errors, errors)
    assert_allclose(errors[0], sm.OLS(y[0], np.c_[A[0], np.ones(30)]).fit().bse, rtol=1e-7)
    reduced = sm.OLS(y[2], A[2]).fit().bse
    assert_allclose(errors[2], [*reduced[:2], np.nan, np.nan], rtol=1e-7)
    assert np.isnan(errors[[1, 3]]).all() and np.isfinite(errors[4:]).all()


def test_they_are_there_only_if_asked_for_and_possible():
    A, y = data("least_squares", 2, 30)
    assert "standard_errors" not in fit_many(A, y, "least_squares")
    assert fit_many(A, y, "least_squares", standard_errors=True).standard_errors.shape == (2, 3)
    with pytest.raises(ValueError, match=r"standard_errors .* l1 must be 0"):
        many(A, y, "least_squares", l1=0.1)
    with pytest.raises(ValueError, match="standard_errors of 9,000 columns"):
        many(scipy.sparse.eye(30, 9000), y, "least_squares")


def test_memory_beyond_the_answers_does_not_grow_with_the_fits():
    A, y = data("least_squares", 400)
    responses = np.broadcast_to(y, (40_000, 400))
    many(A, responses[:2], "least_squares")
    tracemalloc.start()
    many(A, responses, "least_squares")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < responses.nbytes / 3
