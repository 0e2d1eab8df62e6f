"""Judging allocations, formulas and solvers against the proven optimum."""
