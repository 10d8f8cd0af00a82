"""Poisson regression of claims per year of insurance, on generated policies."""

import numpy as np
import scipy.sparse

from adaagm_fast import glm

rng = np.random.default_rng(0)
policies, districts = 200_000, 300
age, mileage = rng.uniform(18, 80, policies), rng.gamma(4.0, 3000.0, policies)
district, years = rng.integers(districts, size=policies), rng.uniform(0.1, 5.0, policies)

# Two columns in their own units, and an indicator for each district.
indicators = scipy.sparse.csr_array((np.ones(policies), (np.arange(policies), district)))
A = scipy.sparse.hstack([np.column_stack([age, mileage]), indicators], format="csr")
truth = np.concatenate([[-0.01, 3e-5], rng.normal(scale=0.2, size=districts)])
claims = rng.poisson(years * np.exp(A @ truth - 1.5))

# Only the districts are shrunk, by the inverse of their variance. The offset makes it a rate.
l2 = np.concatenate([[0.0, 0.0], np.full(districts, 25.0)])
result = glm(A, claims, "poisson", l2=l2, fit_intercept=True, offset=np.log(years))

print(f"{result.status.name} after {result.nit} iterations")
print(f"ten more years of age: claims x {np.exp(10 * result.x[0]):.3f} (truly {np.exp(-0.1):.3f})")
print(f"10,000 more miles:     claims x {np.exp(1e4 * result.x[1]):.3f} (truly {np.exp(0.3):.3f})")
print(f"districts: correlation {np.corrcoef(result.x[2:], truth[2:])[0, 1]:.3f} with the truth")
