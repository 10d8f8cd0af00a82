"""Approximations of the Hessian that are cheap to invert, and the choice among them."""
