"""A linear problem, and the function that the solver makes of it."""
