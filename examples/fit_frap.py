"""Recover α and the diffusivity, with standard errors, from a noisy synthetic FRAP curve."""

import numpy as np
from scipy.optimize import least_squares

import subdiff as sd

TRUTH, GUESS, NOISE = np.array([0.7, 1.5]), [0.9, 0.5], 0.01
TIMES = np.geomspace(0.01, 30, 80)


def bleached(x):
    return x[0] < 1


def spared(x):
    return x[0] > 1


# One search finds a grid for the first guess, and the fit keeps it.
CELL = sd.Laplacian(sd.RadialGrid(radius=5.0, cells=20, dim=2), GUESS[1], sd.Neumann(0))
SPOT = sd.Average(bleached, at=TIMES)
GRID = sd.solve(
    CELL, spared, alpha=GUESS[0], t_end=TIMES[-1], observers=[SPOT], space_rtol=1e-5
).grid


def curve(parameters):
    alpha, diffusivity = parameters
    # On fixed steps the curve is smooth in the parameters; adaptive steps would add tiny jumps.
    stepper = sd.Stepper(
        sd.GradedMesh(TIMES[-1], steps=30, grading=7),
        sd.Collocation(alpha),
        sd.Laplacian(GRID, diffusivity, sd.Neumann(0)),
        observers=[SPOT],
    )
    return stepper.run(spared).series["average"].values


def fit(data):
    """Return the estimates and their standard errors."""
    found = least_squares(lambda p: curve(p) - data, GUESS, bounds=([0.05, 0], [1, np.inf]))
    variance = 2 * found.cost / (len(data) - 2)
    return found.x, np.sqrt(variance * np.linalg.inv(found.jac.T @ found.jac).diagonal())


def synthetic():
    return curve(TRUTH) + np.random.default_rng(0).normal(0, NOISE, len(TIMES))


if __name__ == "__main__":
    import matplotlib.pyplot as plt
    from pictures import save

    data = synthetic()
    best, errors = fit(data)
    result = f"α = {best[0]:.3f} ± {errors[0]:.3f}, k = {best[1]:.3f} ± {errors[1]:.3f}"
    print(f"{result} (the data were made with {TRUTH[0]} and {TRUTH[1]})")
    figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
    ax.semilogx(TIMES, data, ".", label="synthetic data")
    ax.semilogx(TIMES, curve(best), label=result)
    ax.set(xlabel="t", ylabel="fluorescence of the spot")
    ax.legend()
    save(figure, "fit_frap.png")
