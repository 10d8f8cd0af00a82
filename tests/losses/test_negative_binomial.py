"""The negative binomial, with its dispersion given or estimated, against statsmodels and SciPy."""

import decimal
import pickle
from decimal import Decimal

import dask.array as da
import numba
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.stats
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

from adaagm_fast import ConvergenceWarning, Objective, Status, fit_many, glm

NAME, ROWS = "negative_binomial", 500
RNG = np.random.default_rng(0)
PLAIN = RNG.normal(size=(ROWS, 4))
A = PLAIN * [1e-3, 1.0, 40.0, 1e5] + [0, 0, 2000, 0]
WEIGHT, OFFSET = RNG.integers(0, 4, ROWS), RNG.normal(0, 0.5, ROWS)
MEANS = np.exp(1.0 + PLAIN @ [0.4, -0.3, 0.2, 0.1] + OFFSET)
Y = 1.0 * RNG.poisson(MEANS * RNG.gamma(2.0, 0.5, ROWS))
TERMS = {"fit_intercept": True, "sample_weight": WEIGHT, "offset": OFFSET}


@pytest.mark.parametrize("dispersion", [1e-4, 0.7, 30.0])
def test_a_given_dispersion_has_statsmodels_fit_and_a_true_gap(dispersion):
    family, rows = sm.families.NegativeBinomial(alpha=dispersion), np.arange(ROWS).repeat(WEIGHT)
    theirs = sm.GLM(Y[rows], np.c_[A, np.ones(ROWS)][rows], family, offset=OFFSET[rows])
    theirs, ours = theirs.fit(tol=1e-13), glm(A, Y, NAME, dispersion=dispersion, tol=1e-9, **TERMS)
    assert ours.dispersion == dispersion and ours.gap <= 1e-9 * ours.fun
    assert_allclose([*ours.x, ours.intercept], theirs.params, rtol=1e-5)
    assert 2 * ours.fun == pytest.approx(theirs.deviance, rel=1e-9)
    for steps in 0, 2, 4:
        with pytest.warns(ConvergenceWarning):
            early = glm(A, Y, NAME, dispersion=dispersion, max_iter=steps, tol=1e-14, **TERMS)
        assert early.gap >= early.fun - theirs.deviance / 2


@pytest.mark.parametrize("dispersion", [1e-12, 0.5, 1e6])
@pytest.mark.parametrize("count", [0, 7, 10**12])
def test_values_keep_their_digits_near_a_perfect_fit_and_far_from_it(count, dispersion):
    objective = Objective([[1.0]], [count], NAME, dispersion=dispersion)
    for z in np.log(count or 1.0) + np.array([-800.0, -0.4, -1e-4, 0.05, 0.07, 3.0, 800.0]):
        with decimal.localcontext() as context:
            context.prec = 80
            y, size, mean = Decimal(count), 1 / Decimal(dispersion), Decimal(z).exp()
            exact = (y + size) * ((mean + size) / (y + size)).ln() + (y and y * (y / mean).ln())
            slope = (mean - y) * size / (mean + size)
        value, gradient = objective([z])
        assert_allclose([value, *gradient], [float(exact), float(slope)], rtol=1e-9)


def test_the_estimate_is_statsmodels_and_so_are_its_errors_nearly():
    rows = np.arange(ROWS).repeat(WEIGHT)
    model = sm.NegativeBinomial(Y[rows], np.c_[PLAIN, np.ones(ROWS)][rows], offset=OFFSET[rows])
    theirs, objective = model.fit(method="newton", disp=0), Objective(PLAIN, Y, NAME, **TERMS)
    ours = pickle.loads(pickle.dumps(objective)).solve(tol=1e-9)
    assert_allclose([*ours.x, ours.intercept, ours.dispersion], theirs.params, rtol=1e-6)
    # Theirs are from the observed information.
    assert_allclose(np.sqrt(objective.covariance(ours).diagonal()), theirs.bse[:5], rtol=0.1)


@pytest.mark.parametrize(("level", "spread"), [(3e3, 1e-4), (30, 0.05), (0.2, 2.0), (1e9, 8.0)])
def test_the_estimate_maximises_the_likelihood_at_any_size(level, spread):
    y = RNG.poisson(level * MEANS * RNG.gamma(1 / spread, spread, ROWS))
    result = glm(A, y, NAME, fit_intercept=True, offset=OFFSET)
    means = np.exp(A @ result.x + result.intercept + OFFSET)

    def cost(log):
        return -scipy.stats.nbinom.logpmf(y, np.exp(-log), 1 / (1 + np.exp(log) * means)).sum()

    best = scipy.optimize.minimize_scalar(cost, bounds=np.log(spread) + np.array([-3, 3]))
    assert result.success and result.dispersion == pytest.approx(np.exp(best.x), rel=1e-3)


def test_without_overdispersion_it_is_poissons_fit():
    y = RNG.binomial(8, 0.5, ROWS) * 1.0
    poisson = glm(A, y, "poisson", fit_intercept=True)
    for dispersion in None, 0.0, 0:
        result = glm(A, y, NAME, dispersion=dispersion, fit_intercept=True)
        assert result.dispersion == 0.0 and result.fun == pytest.approx(poisson.fun, rel=1e-10)


@pytest.mark.parametrize(
    "container", [scipy.sparse.csr_array, aslinearoperator, lambda A: da.from_array(A, (200, -1))]
)
def test_every_source_gives_the_same_estimate(container):
    wide = np.c_[PLAIN, RNG.normal(size=(ROWS, 70))]
    ours, dense = (glm(table, Y, NAME, **TERMS) for table in (container(wide), wide))
    assert ours.success and ours.dispersion == pytest.approx(dense.dispersion, rel=1e-4)


def test_compiled_callers_and_many_fits_estimate_it_too():
    @numba.njit
    def fit(A, y, weight, offset, dispersion):
        return glm(
            A,
            y,
            NAME,
            fit_intercept=True,
            sample_weight=weight,
            offset=offset,
            dispersion=dispersion,
        )

    alone, terms = glm(A, Y, NAME, **TERMS), (A, Y, 1.0 * WEIGHT, OFFSET)
    assert fit(*terms, None).delta == pytest.approx(alone.dispersion, rel=1e-6)
    assert fit(*terms, alone.dispersion).fun == pytest.approx(alone.fun, rel=1e-9)
    with pytest.raises(ValueError, match="dispersion must be finite and not negative"):
        fit(*terms, -1.0)
    with pytest.warns(ConvergenceWarning, match="In fit 2"):
        several = fit_many(A, [Y, MEANS.round(), -Y], NAME, **TERMS)
    assert_allclose(several.dispersion, [alone.dispersion, 0.0, np.nan], rtol=1e-6)


def test_each_fit_of_a_path_has_its_own_estimate():
    objective = Objective(PLAIN, Y, NAME, **TERMS)
    path = objective.path(l1_values=3)
    assert not path[0].x.any() and objective.solve(l1=0.99 * path[0].l1).x.any()
    for result in path:
        assert result.dispersion == pytest.approx(
            objective.solve(l1=result.l1).dispersion, rel=1e-5
        )
    assert path[0].dispersion > 1.2 * path[-1].dispersion


def test_the_rounds_share_the_iterations_and_the_history():
    result = glm(A, Y, NAME, history=True, **TERMS)
    assert len(result.history["fun"]) == result.nit + 1 and result.history["fun"][-1] == result.fun
    with pytest.warns(ConvergenceWarning):
        short = glm(A, Y, NAME, max_iter=result.nit - 3, **TERMS)
    assert (short.status, short.nit) == (Status.MAX_ITER, result.nit - 3)


@pytest.mark.parametrize("dispersion", [None, 0.5])
def test_a_level_without_events_has_no_minimiser(dispersion):
    level = np.arange(ROWS) % 50 == 0
    with pytest.warns(ConvergenceWarning, match="column 4"):
        result = glm(np.c_[A, level], Y * ~level, NAME, dispersion=dispersion, fit_intercept=True)
    assert result.status is Status.NO_MINIMISER and (result.separated == level).all()


def test_bad_input_is_named():
    for dispersion in -0.1, np.nan, np.inf:
        for call in glm, Objective, lambda A, y, loss, **terms: fit_many(A, [y], loss, **terms):
            with pytest.raises(ValueError, match="dispersion must be finite and not negative"):
                call(A, Y, NAME, dispersion=dispersion)
    with pytest.raises(ValueError, match='dispersion belongs to "negative_binomial"'):
        glm(A, Y, "poisson", dispersion=1.0)
    with pytest.raises(ValueError, match='y must be at least 0 for "negative_binomial"'):
        glm(A, Y - 1, NAME)
    with pytest.raises(ValueError, match="dispersion is needed"):
        Objective(A, Y, NAME)(np.zeros(4))
