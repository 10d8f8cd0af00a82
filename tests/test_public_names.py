"""What is public stays public: these lists may grow, and nothing in them may change."""

import inspect
import pickle
import pkgutil

import pytest

import adaagm_fast
from adaagm_fast import Csr, Objective, Parameters, Status, Stepper

OPTIONS = "tol max_iter max_time restart precondition parameters initial_step"
WATCHERS = "callback history progress"
TERMS = "l1 lower upper l2 tikhonov fit_intercept sample_weight offset parallel"
SIGNATURES = {
    adaagm_fast.least_squares: ("A b", f"{TERMS} x0 {OPTIONS} {WATCHERS}"),
    adaagm_fast.logistic: ("A y", f"{TERMS} x0 {OPTIONS} {WATCHERS}"),
    adaagm_fast.huber: ("A b", f"delta {TERMS} x0 {OPTIONS} {WATCHERS}"),
    adaagm_fast.glm: ("A y family", f"power dispersion {TERMS} x0 {OPTIONS} {WATCHERS}"),
    adaagm_fast.minimize: ("fun x0 args", f"jac convex lower upper {OPTIONS} {WATCHERS}"),
    Objective: ("A y loss", f"delta power dispersion {TERMS}"),
    Objective.solve: ("self", "y offset sample_weight l1 l2 lower upper x0"),
    adaagm_fast.fit_many: ("A y loss groups", f"delta power dispersion {TERMS} x0 standard_errors"),
    Objective.path: ("self l2_values", "l1_values tikhonov_values x0"),
    Objective.covariance: ("self result", "robust clusters columns"),
    Objective.effective_parameters: ("self result", ""),
    Parameters: ("gamma beta t0 m omega delta", ""),
    Parameters.preset: ("name", "m"),
    Csr: ("data indices indptr shape", ""),
    Csr.from_scipy: ("A", ""),
    Stepper.tell: ("self value gradient", ""),
}


def public(names):
    return {name for name in names if not name.startswith("_")}


def test_the_names():
    names = {"least_squares", "logistic", "huber", "minimize", "Objective", "Stepper", "Csr"}
    names |= {"Parameters", "Status", "ConvergenceWarning", "scipy_method", "plot_convergence"}
    names |= {"glm", "fit_many"}
    assert set(adaagm_fast.__all__) == names
    assert public(dir(adaagm_fast)) - {"sklearn"} == names
    assert public(module.name for module in pkgutil.iter_modules(adaagm_fast.__path__)) == {
        "sklearn"
    }
    assert public(dir(Objective)) == {"solve", "path", "covariance", "effective_parameters"}
    assert public(dir(Stepper)) == {"x", "done", "tell", "result"}


@pytest.mark.parametrize("function", SIGNATURES, ids=lambda function: function.__qualname__)
def test_the_arguments(function):
    arguments = inspect.signature(function).parameters.values()
    positional = [a.name for a in arguments if a.kind is a.POSITIONAL_OR_KEYWORD]
    keywords = {a.name for a in arguments if a.kind is a.KEYWORD_ONLY}
    assert (positional, keywords) == (
        SIGNATURES[function][0].split(),
        set(SIGNATURES[function][1].split()),
    )


def test_the_statuses_keep_their_numbers():
    names = "CONVERGED MAX_ITER MAX_TIME STOPPED ROUNDING NO_MINIMISER NOT_FINITE NOT_CONVEX"
    names += " BAD_GRADIENT UNBOUNDED BAD_INPUT"
    assert [(int(status), status.name) for status in Status] == list(enumerate(names.split()))


def test_the_fields_of_a_result():
    fields = {"x", "intercept", "fun", "optimality", "success", "status", "message", "nit", "nfev"}
    fields.add("gap")
    A, y = [[0.0], [1.0], [2.0], [3.0]], [0, 1, 0, 1]
    assert set(adaagm_fast.least_squares(A, y)) == fields
    assert set(adaagm_fast.glm(A, y, "poisson")) == fields
    assert set(adaagm_fast.huber(A, y)) == fields | {"delta"}
    result = adaagm_fast.logistic(A, y, history=True)
    assert set(result) == fields | {"classes", "history"}
    assert set(result.history) == {"fun", "optimality", "step", "smoothness", "restart"}


def test_what_users_have_pickled_still_opens():
    """The texts are pickles of protocol 0, which name a class by its module."""
    status = b"cadaagm_fast._method.status\nStatus\n(I5\ntR"
    result = pickle.loads(b"cadaagm_fast._api.results\nResult\n(tRVstatus\n" + status + b"s.")
    assert result.status is Status.NO_MINIMISER
    constants = b"cadaagm_fast._method.parameters\nParameters\n(F0.5\nF1.0\nF2.0\ntR."
    assert pickle.loads(constants) == Parameters.preset("corollary1")
    fitted = adaagm_fast.huber([[0.0], [1.0], [2.0], [3.0]], [0.0, 1.0, 2.5, 9.0], history=True)
    assert repr(pickle.loads(pickle.dumps(fitted))) == repr(fitted)
