"""Counts of evaluations, beside those of other solvers."""
