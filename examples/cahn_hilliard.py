"""A quenched mixture separates and coarsens: D^α c = Δμ, with μ = -ε² Δc + c³ - c."""

import numpy as np

import subdiff as sd

EPSILON, TIMES = 0.12, [0, 0.3, 3, 30]


def simulate(cells=96, times=TIMES):
    box = sd.Grid([(0, 2 * np.pi)] * 2, cells, periodic=True)
    law = sd.ConservationLaw(
        box,
        lambda u, grad, x, t: [[-d[1], EPSILON**2 * d[0]] for d in grad],
        species=("c", "mu"),
    )
    waves = np.random.default_rng(1).integers(-6, 7, (20, 3))
    c0 = 0.03 * sum(np.sin(k * box.x[0] + m * box.x[1] + phase) for k, m, phase in waves)
    return sd.solve(
        law,
        [c0, 0],  # the chemical potential is found from c
        alpha=[0.7, sd.Algebraic()],
        t_end=times[-1],
        nonlinearity=sd.Reaction(lambda u, x, t: [0, (u[0] ** 2 - 1) * u[0] - u[1]]),
        save_at=times,
        rtol=1e-4,
    )


if __name__ == "__main__":
    import matplotlib.pyplot as plt
    from pictures import save

    solution = simulate()
    figure, axes = plt.subplots(1, 3, figsize=(11, 3), layout="constrained")
    for ax, t in zip(axes, TIMES[1:], strict=True):
        solution.plot(ax, t=t, cmap="RdBu", vmin=-1, vmax=1)
    save(figure, "cahn_hilliard.png")
