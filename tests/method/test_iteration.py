"""The iteration is the paper's, keeps the paper's promises, and is the same in every metric."""

import functools
from types import SimpleNamespace

import naive_method as naive
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from adaagm_fast import Parameters, Stepper, minimize
from adaagm_fast._method import reverse_communication as dialogue
from adaagm_fast._method import state
from adaagm_fast._method.probes import GIVEN
from adaagm_fast._method.state import EPOCH_STEPS, MAX_PAIRS
from adaagm_fast._validation.arguments import Options
from adaagm_fast._validation.rules import as_options, settings_of

pytestmark = pytest.mark.filterwarnings("ignore::adaagm_fast.ConvergenceWarning")

PRESETS = ["corollary1", "corollary2", "corollary3", "corollary4"]
PLAIN = {"restart": False, "precondition": False, "tol": 0}
ITERATIONS = 150


@functools.cache
def problem(name):
    """A strongly convex function with its constants L and mu, and its minimiser."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(40, 11)) * np.logspace(0, -1.5, 11)
    b, ridge = rng.random(40), 0.01
    spectrum = np.linalg.eigvalsh(A.T @ A)

    def quadratic(x):
        return 0.5 * np.sum((A @ x - b) ** 2), A.T @ (A @ x - b)

    def logistic(x):
        z = A @ x
        value = np.sum(np.logaddexp(0, z) - b * z) + 0.5 * ridge * x @ x
        return value, A.T @ (expit(z) - b) + ridge * x

    if name == "quadratic":
        fun, L, mu, best = quadratic, spectrum[-1], spectrum[0], np.linalg.lstsq(A, b, None)[0]
    else:
        fun, L, mu, best = logistic, spectrum[-1] / 4 + ridge, ridge, np.zeros(11)
        for _ in range(20):
            hessian = A.T * (expit(A @ best) * expit(-A @ best)) @ A + ridge * np.eye(11)
            best = best - np.linalg.solve(hessian, fun(best)[1])
    return SimpleNamespace(fun=fun, L=L, mu=mu, best=best, x0=np.full(11, 3.0))


def traced(fun, x0, **options):
    """The result, and the iterates from x_0 on."""
    points = [x0]
    result = minimize(fun, x0, history=True, callback=lambda it: points.append(it.x), **options)
    return result, np.array(points)


@pytest.fixture(scope="module", params=["quadratic", "logistic"])
def case(request):
    return problem(request.param)


@pytest.fixture(scope="module", params=[(n, m) for n in PRESETS for m in (0.1, 0.5, 0.99)], ids=str)
def run(request, case):
    """The paper's sequences for k < ITERATIONS, from a run that estimates s_0."""
    name, m = request.param
    p = Parameters.preset(name, m=m)
    result, x = traced(case.fun, case.x0, parameters=p, max_iter=ITERATIONS, **PLAIN)
    assert result.nit == ITERATIONS
    values, gradients = map(np.array, zip(*map(case.fun, x[:-1]), strict=True))
    s, gap = result.history["step"][:-1], values - case.fun(case.best)[0]
    t = naive.momentum_sequence(p, ITERATIONS + 1)
    return SimpleNamespace(p=p, q=naive.step_floor(p), x=x, g=gradients, s=s, t=t, gap=gap)


@pytest.mark.parametrize(
    "p", [*map(Parameters.preset, PRESETS), Parameters(1.3, 0.2, 6.0, 0.7, 0.1, 0.3)], ids=str
)
def test_iterates_are_the_papers(case, p):
    s0 = 0.7 / case.L
    expected = naive.adaagm(case.fun, case.x0, p, s0, 60)
    result, x = traced(case.fun, case.x0, parameters=p, initial_step=s0, max_iter=60, **PLAIN)
    assert_allclose(x, expected.x, rtol=0, atol=1e-8)
    assert_allclose(result.history["step"][:-1], expected.s[:-1], rtol=1e-6)
    assert_allclose(result.history["smoothness"][:-1], expected.L[:-1], rtol=1e-6)
    assert not result.history["restart"].any()
    assert result.nfev == 61
    np.testing.assert_array_equal(result.x, x[-1])


def test_the_energy_decreases(case, run):
    p, t, s = run.p, run.t[:-1], run.s
    y_next = run.x[:-1] - s[:, None] * run.g
    phi = run.t[1:, None] * (run.x[1:] - y_next) + y_next - case.best
    energy = (
        0.5 * np.sum(phi**2, axis=1)
        + 0.5 * p.beta * (p.gamma * t * s) ** 2 * np.sum(run.g**2, axis=1)
        + p.gamma * t**2 * s * run.gap
    )
    assert np.all(np.diff(energy) <= 1e-11 * energy[0])
    assert energy[-1] < 0.9 * energy[0]


def test_the_step_keeps_its_floor_and_its_growth_bound(case, run):
    assert np.all(run.s >= run.q / case.L * (1 - 1e-9))
    power, k = 2 * (1 - run.p.m) / run.p.m, np.arange(1, ITERATIONS)
    assert np.all(run.s[1:] <= run.s[0] * np.exp(power) * k**power)


def test_the_value_keeps_both_rates(case, run):
    p, q, s0, L, mu = run.p, run.q, run.s[0], case.L, case.mu
    D = (
        np.sum((case.x0 - case.best) ** 2) / (2 * p.gamma)
        + s0 * p.t0 * ((1 + p.beta) * p.gamma * s0 * p.t0 * L - 1) / (2 * L) * run.g[0] @ run.g[0]
        + s0 * p.t0 * (p.t0 - 1) * run.gap[0]
    ) / q
    bound = D * L / run.t[:-1] ** 2
    assert np.all(run.gap <= bound)
    if p.omega == p.delta == 0.5:
        slowest = 2 * L / (p.beta * p.gamma) + (8 / (p.beta * p.gamma**2) + 2) * mu * q
        rho = min(mu * p.gamma * q / (4 * L), mu * q / slowest)
        assert np.all(run.gap <= bound * (1 - rho) ** np.arange(ITERATIONS))


def test_the_presets_have_the_papers_step_floors():
    floors = [naive.step_floor(Parameters.preset(name)) for name in PRESETS]
    assert_allclose(floors, [1 / 4, 1 / 5, 1 / 12, 1 / 16])


@pytest.mark.parametrize("preset", PRESETS)
def test_iterates_converge_where_the_minimiser_is_not_unique(preset):
    rng = np.random.default_rng(1)
    A, b, x0 = rng.normal(size=(3, 9)), rng.normal(size=3), rng.normal(size=9)

    def fun(x):
        return np.sum(np.logaddexp(A @ x - b, b - A @ x)), A.T @ np.tanh(A @ x - b)

    _, x = traced(fun, x0, parameters=Parameters.preset(preset), max_iter=1500, **PLAIN)
    # Gradients lie in the row space, so the limit is the minimiser nearest to the start.
    nearest = x0 + np.linalg.pinv(A) @ (b - A @ x0)
    assert np.abs(x[-20:] - nearest).max() < 1e-8


@pytest.mark.parametrize(
    ("values", "named"),
    [
        *[({"gamma": gamma}, "gamma") for gamma in (0.0, 2.0, np.nan)],
        *[({"beta": beta}, "beta") for beta in (0.0, np.inf)],
        *[({"m": m}, "m must") for m in (0.0, 1.0)],
        *[({name: value}, name) for name in ("omega", "delta") for value in (-0.1, 1.0)],
        ({"t0": 1.0}, "t0"),
        ({"gamma": 0.5, "beta": 1.0, "t0": 1.99}, "the paper needs"),
        ({"gamma": 1.0, "beta": 0.34, "t0": 3.0}, "the paper needs"),
    ],
)
def test_the_hypothesis_is_enforced(values, named):
    with pytest.raises(ValueError, match=named):
        Parameters(**values)
    with pytest.raises(ValueError, match=named):
        Stepper([1.0], parameters=Parameters()._replace(**values))


def epochs_of(case, evaluations):
    """For each epoch: its dense inverse metric, its s_0, and its points.

    The first step of each is cut to a fifth, so that it falls short and the epoch goes on.
    """
    size, settings = (
        len(case.x0),
        settings_of(as_options(Options(tol=0, initial_step=0.2 / case.L))),
    )
    handle, _owner, x = dialogue.begin(case.x0, settings, dialogue.Nature(True, GIVEN))
    run, _, _, extras, _ = dialogue.take_apart(handle)
    q, pairs, epochs = state.secants(run), run.pairs, []
    q.memory = MAX_PAIRS
    for _ in range(evaluations):
        dialogue.tell(handle, *case.fun(x), 0.0)
        state.epoch(run).first_length = 0.2
        assert dialogue.proceed(handle)
        if state.epoch(run).steps == 1:
            rows = pairs.order[: q.kept]
            steps, changes = pairs.steps[rows, :size], pairs.changes[rows, :size]
            base = extras.diagonal[:size].copy()
            inverse = naive.bfgs_inverse(q.scale * np.diag(base), steps, changes)
            epoch = SimpleNamespace(
                inverse=inverse, s0=state.iteration(run).step, steps=steps, changes=changes
            )
            epoch.scale, epoch.x, epoch.directions = q.scale, [run.last_x[:size].copy()], []
            epoch.base = base
            epochs.append(epoch)
        epochs[-1].directions.append(run.direction[:size].copy())
        epochs[-1].x.append(x.copy())
    return epochs


def test_the_secant_metric_is_dense_bfgs():
    case = problem("logistic")
    epochs = epochs_of(case, 30)
    assert len(epochs[-1].steps) == MAX_PAIRS
    for epoch in epochs:
        for x, direction in zip(epoch.x, epoch.directions, strict=False):
            expected = epoch.inverse @ case.fun(x)[1]
            assert_allclose(direction, expected, rtol=0, atol=1e-10 * np.abs(expected).max())
        if len(epoch.steps):
            step, change = epoch.steps[-1], epoch.changes[-1]
            assert epoch.scale == pytest.approx(step @ change / (change @ (epoch.base * change)))


def test_an_epochs_pairs_are_conjugate_on_a_quadratic():
    case = problem("quadratic")
    epoch = next(epoch for epoch in epochs_of(case, 9) if len(epoch.steps) == EPOCH_STEPS)
    products = epoch.steps @ epoch.changes.T
    lengths = np.sqrt(np.diag(products))
    assert_allclose(products / np.outer(lengths, lengths), np.eye(EPOCH_STEPS), atol=1e-8)
    for step, change in zip(epoch.steps, epoch.changes, strict=True):
        assert_allclose(case.fun(step)[1] - case.fun(0 * step)[1], change, atol=1e-10)


def test_an_epoch_is_the_papers_method_on_the_transformed_problem(case):
    epochs = epochs_of(case, 13)
    assert sum(len(epoch.directions) >= EPOCH_STEPS for epoch in epochs) >= 3
    for epoch in epochs:
        root = np.linalg.cholesky(epoch.inverse)

        def transformed(u, root=root):
            value, gradient = case.fun(root @ u)
            return value, root.T @ gradient

        start = np.linalg.solve(root, epoch.x[0])
        expected = naive.adaagm(transformed, start, Parameters(), epoch.s0, len(epoch.directions))
        assert_allclose(epoch.x, expected.x @ root.T, rtol=0, atol=1e-8)


def test_momentum_follows_only_a_step_that_fell_short():
    def second_step_restarts(initial_step):
        def fun(x):
            return x[0] ** 2 / 2 + 2 * x[1] ** 2, x * [1, 4]

        return minimize(fun, [4.0, 1.0], initial_step=initial_step, history=True).history[
            "restart"
        ][1]

    assert second_step_restarts(0.4) and not second_step_restarts(0.01)


def test_restarts_and_the_metric_each_save_evaluations(case):
    options = [{"restart": False, "precondition": False}, {"precondition": False}, {}]
    results = [minimize(case.fun, case.x0, **chosen) for chosen in options]
    for result in results:
        assert result.success
        assert_allclose(result.x, case.best, atol=1e-3)
    assert results[0].nfev > results[1].nfev > 4 * results[2].nfev
