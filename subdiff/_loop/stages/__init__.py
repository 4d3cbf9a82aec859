"""Solving the linearized equations of all the stages of a step."""
