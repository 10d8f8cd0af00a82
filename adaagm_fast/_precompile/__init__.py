"""Compiling every kernel ahead of time, into the disk cache or for a wheel."""
