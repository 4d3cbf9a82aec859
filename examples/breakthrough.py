"""A tracer pulse through an aquifer with immobile water: u_t + β D^α u = k u_xx - v u_x."""

import numpy as np

import subdiff as sd

ALPHA, VELOCITY, DISPERSION, PULSE = 0.5, 1.0, 0.02, 0.1
TIMES = np.geomspace(0.2, 1e3, 150)


def inflow(x, t):
    return VELOCITY * (t < PULSE)


def breakthrough(capacity):
    """Return the concentration at the outlet."""
    operator = sd.AdvectionDiffusion(
        sd.Grid([(0, 1)], cells=400),
        diffusivity=DISPERSION,
        velocity=VELOCITY,
        boundary={"x-": sd.Robin(VELOCITY, inflow), "x+": sd.Neumann(0)},
    )
    solution = sd.solve(
        operator,
        0.0,
        alpha=sd.MultiTerm([(1, 1), (ALPHA, capacity)]),
        t_end=TIMES[-1],
        rtol=1e-5,
        atol=1e-11,
        breakpoints=[PULSE],
        observers=[sd.Probes([1.0], at=TIMES)],
    )
    return solution.series["probes"].values[:, 0]


if __name__ == "__main__":
    import matplotlib.pyplot as plt
    from pictures import save

    figure, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
    for capacity in (0, 0.1, 1):
        ax.loglog(TIMES, np.maximum(breakthrough(capacity), 1e-12), label=f"β = {capacity}")
    ax.loglog(TIMES[70:], 0.1 * TIMES[70:] ** (-1 - ALPHA), "k--", label="slope -1 - α")
    ax.set(xlabel="t", ylabel="concentration at the outlet", ylim=(1e-7, 1))
    ax.legend()
    save(figure, "breakthrough.png")
