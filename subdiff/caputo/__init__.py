"""Approximations of the Caputo derivative: local weights and history."""
