"""A storm soaks into dry loam: Richards' equation D^α θ(h) = (K(h) (h_z - 1))_z, z the depth."""

import numpy as np

import subdiff as sd

# Loam after Carsel and Parrish (1988), in cm and days.
RESIDUAL, POROSITY, A, N, SATURATED = 0.078, 0.43, 0.036, 1.56, 24.96
RAIN, EVAPORATION, DRY = 40.0, 0.5, -1000.0
STORM, TIMES = 0.4, [0.02, 0.1, 0.4, 1, 3]


def saturation(h):
    return (1 + (A * np.maximum(-h, 0)) ** N) ** (1 / N - 1)


def water(h, x=None):
    """Van Genuchten's curve for the water content at the pressure head h."""
    return RESIDUAL + (POROSITY - RESIDUAL) * saturation(h)


def conductivity(h):
    """Mualem's."""
    s, m = saturation(h), 1 - 1 / N
    return SATURATED * np.sqrt(s) * (1 - (1 - s ** (1 / m)) ** m) ** 2


def weather(h, x, t):
    return RAIN if t < STORM else -EVAPORATION


def simulate(alpha=0.9):
    soil = sd.ConservationLaw(
        sd.Grid([(0, 80)], 160),
        lambda h, grad, x, t: [conductivity(h) * (1 - grad[0])],
        storage=water,
        boundary={"x-": sd.Inflow(weather, bounds=(-1e4, 0)), "x+": sd.Outflow()},
    )
    return sd.solve(
        soil, DRY, alpha=alpha, t_end=TIMES[-1], breakpoints=[STORM], save_at=TIMES, rtol=1e-4
    )


if __name__ == "__main__":
    import matplotlib.pyplot as plt
    from pictures import save

    found = simulate()
    figure, ax = plt.subplots(layout="constrained")
    for t, h in zip(found.t, found.u, strict=True):
        ax.plot(found.grid.x[0], water(h), "-" if t <= STORM else "--", label=f"{t:g} d")
    ax.set(xlabel="depth (cm)", ylabel="water content")
    ax.legend()
    save(figure, "infiltration.png")
