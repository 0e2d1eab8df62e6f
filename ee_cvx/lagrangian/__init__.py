"""The fast path: an exact Lagrangian solver, written by hand and compiled with numba."""
