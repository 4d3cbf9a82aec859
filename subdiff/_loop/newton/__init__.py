"""Solving the equations of a step, by one linearization or by Newton's method."""
