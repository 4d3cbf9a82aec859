"""Systems with no space, in the form of SciPy's ``solve_ivp``."""
