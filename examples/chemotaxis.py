"""Cells that follow their own signal gather in clusters: the Keller-Segel equations."""

import numpy as np

import subdiff as sd

ATTRACTION, TIMES = 8.0, [3, 10, 60]


def flux(u, grad, x, t):
    drift = ATTRACTION * u[0] / (1 + u[0] ** 2)  # crowded cells move less
    return [[drift * d[1] - d[0], -d[1]] for d in grad]


def simulate(cells=64, times=TIMES):
    dish = sd.Grid([(0, 20)] * 2, cells)
    x, y = dish.x
    return sd.solve(
        sd.ConservationLaw(dish, flux, boundary=sd.Neumann(0), species=("cells", "signal")),
        [1 + 0.2 * np.exp(-((x - 8) ** 2 + (y - 11) ** 2) / 2), 1],
        alpha=0.8,
        t_end=times[-1],
        nonlinearity=sd.Reaction(lambda u, x, t: [0, u[0] - u[1]]),
        save_at=times,
        rtol=1e-4,
    )


if __name__ == "__main__":
    import matplotlib.pyplot as plt
    from pictures import save

    solution = simulate()
    figure, axes = plt.subplots(1, 3, figsize=(11, 3), layout="constrained")
    for ax, t in zip(axes, TIMES, strict=True):
        solution.plot(ax, t=t)
    save(figure, "chemotaxis.png")
