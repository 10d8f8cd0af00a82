"""Estimators for scikit-learn, each named after the one that it can replace.

They take arrays, sparse matrices and DataFrames, in any units. Float64 and float32 arrays and CSR
matrices are read in place. Coefficients and predictions are always float64.

Each accepts its namesake's arguments. Those that only choose an algorithm have no effect, and one
that asks for a model which cannot be fitted here is refused by `fit`.
"""

from adaagm_fast._validation.extras import require as _require

_require("sklearn", "sklearn")

from adaagm_fast.sklearn._cross_validated import ElasticNetCV, LassoCV
from adaagm_fast.sklearn._elastic_net import ElasticNet, Lasso
from adaagm_fast.sklearn._glm import GammaRegressor, PoissonRegressor, TweedieRegressor
from adaagm_fast.sklearn._huber import HuberRegressor
from adaagm_fast.sklearn._linear_regression import LinearRegression
from adaagm_fast.sklearn._logistic import LogisticRegression
from adaagm_fast.sklearn._logistic_cv import LogisticRegressionCV
from adaagm_fast.sklearn._ridge import Ridge, RidgeClassifier
from adaagm_fast.sklearn._ridge_cv import RidgeCV
from adaagm_fast.sklearn._svm import LinearSVC

__all__ = [
    "ElasticNet",
    "ElasticNetCV",
    "GammaRegressor",
    "HuberRegressor",
    "Lasso",
    "LassoCV",
    "LinearRegression",
    "LinearSVC",
    "LogisticRegression",
    "LogisticRegressionCV",
    "PoissonRegressor",
    "Ridge",
    "RidgeCV",
    "RidgeClassifier",
    "TweedieRegressor",
]
