"""Recover α and the diffusivity, with standard errors, from a noisy synthetic FRAP curve."""

import numpy as np
from scipy.optimize import least_squares

import subdiff as sd

TRUTH, NOISE = np.array([0.7, 1.5]), 0.01
TIMES = np.geomspace(0.01, 30, 80)
GRID = sd.RadialGrid(radius=5.0, cells=100, dim=2)
SPARED = np.clip((GRID.x[0] - 1) / GRID.spacing[0] + 0.5, 0, 1)


def curve(parameters):
    alpha, diffusivity = parameters
    # On fixed steps the curve is smooth in the parameters; adaptive steps would add tiny jumps.
    stepper = sd.Stepper(
        sd.GradedMesh(TIMES[-1], steps=30, grading=6),
        sd.Collocation(alpha, degree=3),
        sd.Laplacian(GRID, diffusivity, sd.Neumann(0)),
        observers=[sd.Average(lambda x: x[0] < 1, at=TIMES)],
    )
    return stepper.run(SPARED).series["average"].values


def fit():
    """Return the synthetic data, the estimates and their standard errors."""
    data = curve(TRUTH) + np.random.default_rng(0).normal(0, NOISE, len(TIMES))
    found = least_squares(lambda p: curve(p) - data, [0.9, 0.5], bounds=([0.05, 0], [1, np.inf]))
    variance = 2 * found.cost / (len(data) - 2)
    return data, found.x, np.sqrt(variance * np.linalg.inv(found.jac.T @ found.jac).diagonal())


if __name__ == "__main__":
    import matplotlib.pyplot as plt
    from pictures import save

    data, best, errors = fit()
    result = f"α = {best[0]:.3f} ± {errors[0]:.3f}, k = {best[1]:.3f} ± {errors[1]:.3f}"
    print(f"{result} (the data were made with {TRUTH[0]} and {TRUTH[1]})")
    figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
    ax.semilogx(TIMES, data, ".", label="synthetic data")
    ax.semilogx(TIMES, curve(best), label=result)
    ax.set(xlabel="t", ylabel="fluorescence of the spot")
    ax.legend()
    save(figure, "fit_frap.png")
