"""Estimating the error of each step, and that of the run."""
