"""Rain soaks into dry soil: Richards' equation D^α θ = (K (h_z - 1))_z, with z the depth."""

import numpy as np

import subdiff as sd

SATURATED, RAIN, TIMES = 1.0, 0.6, [2, 6, 12, 24]  # in cm and hours


def water(h):
    """Van Genuchten's curve for the water content at the pressure head h."""
    return 0.08 + 0.35 / np.sqrt(1 + (0.04 * h) ** 2)


def flux(u, grad, x, t):
    conductivity = SATURATED * ((u[0] - 0.08) / 0.35) ** 4
    return [[conductivity * (1 - grad[0][1]), 0]]


def simulate(alpha=0.9):
    sides = {"x-": sd.Neumann([RAIN, 0]), "x+": sd.Outflow()}
    soil = sd.ConservationLaw(sd.Grid([(0, 80)], 320), flux, boundary=sides, species=("θ", "h"))
    return sd.solve(
        soil,
        [water(-150), -150],
        alpha=[alpha, sd.Algebraic()],
        t_end=TIMES[-1],
        nonlinearity=sd.Reaction(lambda u, x, t: [0, u[0] - water(u[1])]),
        save_at=TIMES,
        rtol=1e-4,
    )


if __name__ == "__main__":
    from pictures import save

    ax = simulate().plot(species="θ")
    ax.set(xlabel="depth (cm)", ylabel="water content")
    save(ax.figure, "infiltration.png")
