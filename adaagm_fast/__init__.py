"""Fast linear models, robust and generalised ones too, and convex minimisation, by AdaAGM."""

from adaagm_fast._api import compiled as _compiled  # noqa: F401
from adaagm_fast._api.many import fit_many
from adaagm_fast._api.minimize import minimize
from adaagm_fast._api.objective import Objective
from adaagm_fast._api.plots import plot_convergence
from adaagm_fast._api.result import ConvergenceWarning
from adaagm_fast._api.result import ProvedSolution as _ProvedSolution  # noqa: F401
from adaagm_fast._api.result import Result as _Result  # noqa: F401
from adaagm_fast._api.result import Solution as _Solution  # noqa: F401
from adaagm_fast._api.scipy_method import scipy_method
from adaagm_fast._api.solvers import glm, huber, least_squares, logistic
from adaagm_fast._api.stepper import Stepper
from adaagm_fast._compile import stale as _stale
from adaagm_fast._method.parameters import Parameters
from adaagm_fast._method.status import Status
from adaagm_fast._validation.csr import Csr

__version__ = "0.3.0"
__all__ = [
    "ConvergenceWarning",
    "Csr",
    "Objective",
    "Parameters",
    "Status",
    "Stepper",
    "fit_many",
    "glm",
    "huber",
    "least_squares",
    "logistic",
    "minimize",
    "plot_convergence",
    "scipy_method",
]

# Pickles name these paths, which stay whatever moves inside the package.
for _name in *__all__, "_Result", "_Solution", "_ProvedSolution":
    globals()[_name].__module__, globals()[_name].__qualname__ = __name__, _name
_stale.answer_for_removed_modules()
