"""From a measured breakthrough curve to the parameters of a soil, with their standard errors."""

from pathlib import Path

import numpy as np
from scipy.optimize import curve_fit

import subdiff as sd

TABLE = Path(__file__).with_name("tritium.csv")
DAYS, MEASURED = np.loadtxt(TABLE, delimiter=",", unpack=True, encoding="utf-8-sig")
LENGTH, VELOCITY, PULSE = 30.0, 37.5, 2.4816  # cm, cm/day, days
NAMES = "K (cm²/day)", "β (day^(α-1))", "α"
# The cells shrink towards both ends, where the solution has thin layers.
GRID = sd.Grid.from_edges([[0, 0.5, 2, 7, 16, 24, 28.5, LENGTH]], degree=8)


def effluent(days, dispersion, capacity, alpha):
    pulse = sd.Table([0, PULSE, DAYS[-1]], [VELOCITY, 0, 0], kind="previous")
    sides = {"x-": sd.Robin(VELOCITY, pulse), "x+": sd.Outflow()}
    solution = sd.solve_linear(
        sd.AdvectionDiffusion(GRID, dispersion, sides, velocity=VELOCITY),
        0.0,
        alpha=sd.MultiTerm([(alpha, capacity)]),
        t_end=days[-1],
        observers=[sd.Probes([LENGTH], at=days)],
    )
    return solution.series["probes"].values[:, 0]


def fit(measured=MEASURED):
    """Return the estimates and their standard errors."""
    limits = [5, 0.1, 0.1], [500, 10, 1]
    best, covariance = curve_fit(effluent, DAYS, measured, [30, 1, 0.9], bounds=limits, xtol=1e-4)
    return best, np.sqrt(covariance.diagonal())


if __name__ == "__main__":
    import matplotlib.pyplot as plt
    from pictures import save

    best, errors = fit()
    lines = [f"{name} = {b:.4g} ± {e:.2g}" for name, b, e in zip(NAMES, best, errors, strict=True)]
    print(*lines, sep="\n")
    days = np.linspace(0, DAYS[-1], 300)
    figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
    ax.plot(DAYS, MEASURED, "o", label="measured")
    ax.plot(days, effluent(days, *best), label="fitted")
    ax.set(xlabel="time (days)", ylabel="relative concentration")
    ax.legend()
    ax.text(3.5, 0.5, "\n".join(lines), fontsize="small")
    save(figure, "fit_column.png")
