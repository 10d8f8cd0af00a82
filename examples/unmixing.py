"""Spectral unmixing: the non-negative amounts of six materials in each pixel of an image."""

import time

import numpy as np

from adaagm_fast import fit_many

rng = np.random.default_rng(0)
side, bands, materials = 200, np.linspace(0, 1, 64), 6
spectra = np.exp(-(((bands[:, None] - np.linspace(0.1, 0.9, materials)) / 0.15) ** 2))
amounts = rng.dirichlet(np.full(materials, 0.3), (side, side))
image = amounts @ spectra.T + rng.normal(0, 0.01, (side, side, len(bands)))

pixels = image.reshape(-1, len(bands))
fit_many(spectra, pixels[:100], "least_squares", lower=0.0, parallel=True)  # compiles
began = time.perf_counter()
fits = fit_many(spectra, pixels, "least_squares", lower=0.0, parallel=True)
print(f"{fits.success.sum():,} of {len(pixels):,} pixels in {time.perf_counter() - began:.2f} s")
print(
    f"The amounts are off by {abs(fits.x.reshape(amounts.shape) - amounts).mean():.4f} on average"
)
