"""The families of `glm` and the squared hinge, against other software."""

import decimal
from decimal import Decimal

import dask.array as da
import numba
import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator
from scipy.special import expit
from sklearn.svm import LinearSVC

from adaagm_fast import ConvergenceWarning, Objective, Status, glm, logistic

ROWS = 600
RNG = np.random.default_rng(0)
PLAIN = RNG.normal(size=(ROWS, 5)) * (RNG.random((ROWS, 5)) < 0.7)
A = (PLAIN * [1e-3, 1.0, 40.0, 1e5, 1.0] + [0, 0, 2000, 0, 0]).astype(np.float32).astype(float)
TRIALS, OFFSET = RNG.integers(1, 9, ROWS).astype(float), RNG.normal(0, 0.5, ROWS)
SCORES = PLAIN @ RNG.normal(0, 0.4, 5) + OFFSET
TARGETS = {
    "poisson": RNG.poisson(np.exp(SCORES)).astype(float),
    "gamma": RNG.gamma(2.0, np.exp(SCORES)),
    "tweedie": RNG.gamma(RNG.poisson(np.exp(SCORES))),
    "binomial": RNG.binomial(TRIALS.astype(int), expit(SCORES)) / TRIALS,
    "squared_hinge": np.sign(SCORES + RNG.logistic(size=ROWS)),
}
THEIRS = {
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
    "tweedie": sm.families.Tweedie(var_power=1.4),
    "binomial": sm.families.Binomial(),
}
LOG_LINKS = ["poisson", "gamma", "tweedie"]


def objective(loss, A=A, y=None, **changes):
    terms = {"fit_intercept": True, "sample_weight": TRIALS, "offset": OFFSET} | changes
    y = TARGETS[loss] if y is None else y
    return Objective(A, y, loss, power=1.4 if loss == "tweedie" else None, **terms)


def assert_same_fit(ours, theirs):
    assert ours.success and ours.gap <= 1e-6 * ours.fun
    assert ours.fun == pytest.approx(theirs.fun, rel=1e-9)
    assert_allclose(ours.x * A.std(0), theirs.x * A.std(0), atol=1e-5)


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("family", THEIRS)
def test_the_fit_and_the_deviance_are_those_of_statsmodels(family, fit_intercept):
    design = np.column_stack([A, np.ones(ROWS)]) if fit_intercept else A
    model = sm.GLM(TARGETS[family], design, THEIRS[family], offset=OFFSET, var_weights=TRIALS)
    theirs, problem = model.fit(tol=1e-13), objective(family, fit_intercept=fit_intercept)
    ours = problem.solve(tol=1e-10)
    assert ours.success
    assert_allclose([*ours.x, ours.intercept][: design.shape[1]], theirs.params, rtol=1e-5)
    assert 2 * ours.fun == pytest.approx(theirs.deviance, rel=1e-10)
    for steps in 0, 2, 5:
        with pytest.warns(ConvergenceWarning):
            early = problem.solve(max_iter=steps, tol=1e-14)
        assert early.gap >= early.fun - theirs.deviance / 2


def test_the_squared_hinge_is_liblinears():
    labels = np.where(TARGETS["squared_hinge"] > 0, "yes", "no")
    theirs = LinearSVC(C=0.25, fit_intercept=False, dual=False, tol=1e-12)
    ours = Objective(PLAIN, labels, "squared_hinge", l2=4.0, sample_weight=TRIALS).solve(tol=1e-10)
    assert ours.classes.tolist() == ["no", "yes"]
    assert_allclose(ours.x, theirs.fit(PLAIN, labels, TRIALS).coef_[0], atol=1e-6)


@pytest.mark.parametrize(
    ("name", "family"), [("cpunish", "poisson"), ("star98", "binomial"), ("scotland", "gamma")]
)
def test_real_data_in_raw_units_is_fitted_as_by_statsmodels(name, family):
    data = getattr(sm.datasets, name).load_pandas()
    design, y, trials = data.exog.to_numpy(), data.endog.to_numpy(), None
    if family == "binomial":  # its two columns count successes and failures
        y, trials = y[:, 0] / y.sum(axis=1), y.sum(axis=1)
    ours = glm(design, y, family, fit_intercept=True, sample_weight=trials, tol=1e-10)
    theirs = sm.GLM(y, sm.add_constant(design), THEIRS[family], var_weights=trials).fit(tol=1e-12)
    assert_allclose([ours.intercept, *ours.x], theirs.params, rtol=1e-6)
    assert 2 * ours.fun == pytest.approx(theirs.deviance, rel=1e-9)


def exact_loss(family, z, y):
    z, y = Decimal(z), Decimal(y)
    if family == "binomial":
        return (1 + z.exp()).ln() - y * z + y * y.ln() + (1 - y) * (1 - y).ln()
    t, b = z - y.ln(), Decimal({"poisson": 1, "gamma": 2, "tweedie": 1.4}[family]) - 1
    return y ** (1 - b) * sum(((r * t).exp() - 1 - r * t) / abs(r) for r in (1 - b, -b) if r)


@pytest.mark.parametrize("distance", [-40.0, -0.4, -1e-5, 1e-5, 0.05, 0.3, 3.0, 40.0])
@pytest.mark.parametrize("family", THEIRS)
def test_values_keep_their_digits_near_a_perfect_fit_and_far_from_it(family, distance):
    y = 0.25 if family == "binomial" else 7.0
    z = np.log(1 / 3 if family == "binomial" else y) + distance
    one_row = objective(family, [[1.0]], [y], fit_intercept=False, sample_weight=None, offset=None)
    with decimal.localcontext() as context:
        context.prec = 60
        assert one_row([z])[0] == pytest.approx(float(exact_loss(family, z, y)), rel=1e-9, abs=0)


CONTAINERS = {
    "fortran": np.asfortranarray,
    "float32": lambda A: A.astype(np.float32),
    "csr": scipy.sparse.csr_array,
    "operator": aslinearoperator,
    "dask": lambda A: da.from_array(A, (250, -1)),
}


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("loss", TARGETS)
def test_every_source_gives_the_same_fit(loss, container):
    assert_same_fit(objective(loss, CONTAINERS[container](A)).solve(), objective(loss).solve())


@pytest.mark.parametrize("loss", TARGETS)
def test_threads_and_repeated_rows_give_the_weighted_fit(loss):
    rows = np.tile(np.arange(ROWS).repeat(TRIALS.astype(int)), 8)
    terms = {"sample_weight": 1 / 8, "offset": OFFSET[rows], "parallel": True}
    repeated = objective(loss, A[rows], TARGETS[loss][rows], **terms)
    assert_same_fit(repeated.solve(), objective(loss).solve())


@pytest.mark.parametrize("loss", TARGETS)
def test_a_path_gives_the_separate_fits(loss):
    for l2, result in zip([1e3, 10.0, 0.0], objective(loss).path([1e3, 10.0, 0.0]), strict=True):
        assert_same_fit(result, objective(loss, l2=l2).solve())


def test_compiled_callers_get_the_same_fit_and_the_same_error():
    @numba.njit
    def fit(A, y):
        return glm(A, y, "tweedie", power=1.4, fit_intercept=True).x

    y = TARGETS["tweedie"]
    assert_array_equal(fit(A, y), glm(A, y, "tweedie", power=1.4, fit_intercept=True).x)
    with pytest.raises(ValueError, match=r"y must be at least 0 .* y\[3\] is -1"):
        fit(A, np.where(np.arange(ROWS) == 3, -1.0, y))


@pytest.mark.parametrize("own_intercept", [False, True])
@pytest.mark.parametrize("unit", [1e-9, 1e12])
@pytest.mark.parametrize("family", LOG_LINKS)
def test_the_targets_units_move_only_the_intercept(family, unit, own_intercept):
    design = np.column_stack([A, np.ones(ROWS)]) if own_intercept else A
    scaled = objective(family, design, unit * TARGETS[family], fit_intercept=not own_intercept)
    ours, plain = scaled.solve(), objective(family).solve(tol=1e-10)
    assert ours.success
    assert_allclose(ours.x[:5] * A.std(0), plain.x * A.std(0), atol=1e-5)
    intercept = ours.x[5] if own_intercept else ours.intercept
    assert intercept == pytest.approx(plain.intercept + np.log(unit), abs=1e-3)


@pytest.mark.parametrize("family", LOG_LINKS)
def test_a_start_or_an_offset_that_overflows_is_recovered_from(family):
    plain = objective(family).solve()
    for start in 1.0, -1.0:
        assert_same_fit(objective(family).solve(x0=np.full(5, start)), plain)
        assert_same_fit(objective(family, offset=OFFSET + 900 * start).solve(), plain)


@pytest.mark.parametrize("family", LOG_LINKS)
def test_steps_that_overflow_are_recovered_from(family):
    result = objective(family).solve(initial_step=1e9, history=True)
    assert_same_fit(result, objective(family).solve())


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(("family", "value"), [("poisson", 0), ("tweedie", 0), ("binomial", 1)])
def test_a_level_without_events_has_no_minimiser_until_it_is_penalised(family, value, sparse):
    level = np.arange(ROWS) % 50 == 0
    design, y = np.column_stack([A, level]), np.where(level, value, TARGETS[family])
    design = scipy.sparse.csr_array(design) if sparse else design
    with pytest.warns(ConvergenceWarning, match="column 5"):
        assert objective(family, design, y).solve().status is Status.NO_MINIMISER
    assert objective(family, design, y, l2=[0, 0, 0, 0, 0, 1e-3]).solve().success


def trade(countries=40, years=12):
    """Flows with effects for exporter and year, importer and year, and the pair."""
    rng = np.random.default_rng(1)
    i, j, t = np.indices((countries, countries, years)).reshape(3, -1)
    codes = [i * years + t, j * years + t, i * countries + j]
    treaty = (rng.random(len(t)) < 0.2).astype(float)
    effects = sum(rng.normal(size=code.max() + 1)[code] for code in codes)
    dummies = [scipy.sparse.csr_array((np.ones(len(t)), (np.arange(len(t)), c))) for c in codes]
    design = scipy.sparse.hstack([treaty[:, None], *dummies], format="csr")
    return design, rng.gamma(5.0, np.exp(8.0 + 0.3 * treaty + effects)), codes


def test_several_large_factors_are_fitted_in_few_passes_and_proved():
    design, flows, codes = trade()
    result = glm(design, flows, "poisson", fit_intercept=True)
    assert result.success and result.gap <= 1e-6 * result.fun
    assert result.nfev <= 120

    # Iterative proportional fitting, in which each level in turn gets its own total.
    means = np.ones(len(flows))
    for code in [design[:, [0]].toarray().ravel().astype(int), *codes] * 300:
        means *= (np.bincount(code, flows) / np.bincount(code, means))[code]
    least = THEIRS["poisson"].deviance(flows, means) / 2
    assert result.fun - result.gap <= least * (1 + 1e-12)
    assert result.fun == pytest.approx(least, rel=1e-8)


@pytest.mark.parametrize("lazy", [False, True])
def test_correlated_controls_beside_large_factors_cost_few_more_passes(lazy):
    design, flows, _ = trade()
    age = np.random.default_rng(2).uniform(18, 70, len(flows))
    powers = np.column_stack([age, age**2, age**3])
    raw, tame = (
        scipy.sparse.hstack([controls, design], format="csr")
        for controls in (powers, np.linalg.qr(powers - powers.mean(0))[0])
    )
    raw = da.from_array(raw, (10_000, -1), asarray=False) if lazy else raw
    ours, reference = (glm(A, flows * age, "poisson", fit_intercept=True) for A in (raw, tame))
    assert ours.success and ours.gap <= 1e-6 * ours.fun
    assert ours.fun == pytest.approx(reference.fun, rel=1e-7)
    assert ours.nfev <= 2 * reference.nfev


def test_a_pair_that_never_trades_has_no_minimiser():
    design, flows, codes = trade()
    with pytest.warns(ConvergenceWarning):
        result = glm(design, flows * (codes[2] != 7), "poisson", fit_intercept=True)
    assert result.status is Status.NO_MINIMISER


@pytest.mark.parametrize(
    ("y", "family", "power", "words"),
    [
        ([1, 0, -2], "poisson", None, r'y must be at least 0 for "poisson", but y\[2\] is -2'),
        ([1, 0, 0], "gamma", None, r'y must be positive for "gamma", but y\[1\] is 0'),
        ([1, 0, 2], "tweedie", 2, r"positive if power is 2.* y\[1\] is 0"),
        ([1, 0, 2], "binomial", None, r"y must be a share from 0 to 1 .* y\[2\] is 2"),
        ([1, np.nan, 2], "poisson", None, r"y\[1\] is NaN"),
        ([[1, 1]] * 3, "poisson", None, r"y has shape \(3, 2\)"),
        ([1, 0, 2], "tweedie", None, "power must be from 1 to 2"),
        ([1, 0, 2], "tweedie", 2.5, "power must be from 1 to 2.* is 2.5"),
        ([1, 0, 2], "poisson", 1, 'power belongs to "tweedie"'),
        ([1, 0, 2], "poison", None, "family must be .*poisson.*poison"),
        ([1, 0, 2], "huber", None, "family must be"),
    ],
)
def test_bad_input_is_named(y, family, power, words):
    with pytest.raises(ValueError, match=words):
        glm([[0.0], [1.0], [2.0]], y, family, power=power)


def test_shares_passed_to_logistic_point_to_the_binomial_family():
    with pytest.warns(UserWarning, match='glm.A, y, "binomial"') as caught:
        logistic(PLAIN, TARGETS["binomial"].round(1), l2=1.0)
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.raises(ValueError, match=r"looks continuous.*binomial"):
        logistic(PLAIN, expit(SCORES))
