"""The public functions as @njit code calls them. Importing this registers them with Numba."""

from adaagm_fast._api.compiled import minimize, objective, solvers, stepper  # noqa: F401
