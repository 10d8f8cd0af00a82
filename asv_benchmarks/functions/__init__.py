"""`minimize` on functions that users write, beside L-BFGS-B and beside parts of itself."""
