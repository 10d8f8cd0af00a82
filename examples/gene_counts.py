"""A Poisson fit for each gene: how much a treatment changes its count, beside a batch effect."""

import time

import numpy as np

from adaagm_fast import fit_many

rng = np.random.default_rng(0)
genes, samples = 20_000, 48
design = np.column_stack([np.arange(samples) % 2, np.arange(samples) >= samples // 2])
depth = rng.uniform(0.5, 2.0, samples)  # how deeply each sample was sequenced
effects = rng.normal(size=(genes, 2)) * [1.0, 0.2] * (rng.random((genes, 2)) < [0.05, 1.0])
counts = rng.poisson(depth * np.exp(rng.uniform(1, 6, (genes, 1)) + effects @ design.T))

terms = {"offset": np.log(depth), "fit_intercept": True, "parallel": True}
fit_many(design, counts[:100], "poisson", **terms)  # compiles
began = time.perf_counter()
fits = fit_many(design, counts, "poisson", **terms)
print(f"{fits.success.sum():,} of {genes:,} genes in {time.perf_counter() - began:.2f} s")

print(" gene  fold change  true")
for gene in np.argsort(-abs(fits.x[:, 0]))[:5]:
    print(f"{gene:5}  {np.exp(fits.x[gene, 0]):11.2f}  {np.exp(effects[gene, 0]):.2f}")
