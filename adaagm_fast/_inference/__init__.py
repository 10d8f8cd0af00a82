"""What is estimated beside the coefficients: their covariance, and a dispersion."""
