"""Linear solvers for the shifted systems of a step."""
