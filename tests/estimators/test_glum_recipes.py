"""The manual's calls for glum's families, read from the page and run."""

import re
from pathlib import Path

import pytest
from estimator_data import AMOUNTS, X
from numpy.testing import assert_allclose

import adaagm_fast

PAGE = (Path(__file__).parents[2] / "docs" / "migrating.md").read_text(encoding="utf-8")
RECIPES = dict(re.findall(r'^\| `"(.+?)"` \| `(.+\*\*terms\))` \|$', PAGE, re.MULTILINE))
TERMS = re.findall(r"`(dict\(l1=.+?)`", PAGE)[0]
SHARES = AMOUNTS / (1 + AMOUNTS)  # every family takes them


def follow(family):
    names = vars(adaagm_fast) | {"X": X, "y": SHARES, "n": len(X), "a": 0.01, "r": 0.3}
    return eval(RECIPES[family], names | {"terms": eval(TERMS, names)})


@pytest.mark.parametrize("family", ["normal", "poisson", "gamma", "binomial", "tweedie"])
def test_each_family_has_a_recipe_that_runs(family):
    assert follow(family).success


@pytest.mark.parametrize("family", RECIPES)
def test_the_recipe_gives_glums_fit(family):
    model = pytest.importorskip("glum").GeneralizedLinearRegressor
    theirs = model(family=family, alpha=0.01, l1_ratio=0.3, gradient_tol=1e-9).fit(X, SHARES)
    ours = follow(family)
    assert_allclose([ours.intercept, *ours.x], [theirs.intercept_, *theirs.coef_], atol=1e-5)
