"""Fluorescence recovery after photobleaching, in a round cell where the protein binds."""

import numpy as np

import subdiff as sd

ALPHA, DIFFUSIVITY, CELL, SPOT, OFF = 0.75, 2.0, 4.0, 1.0, 0.2
TIMES = np.geomspace(1e-3, 1e3, 60)


def recovery(on):
    """Return the mean fluorescence of the bleached spot, at binding rate ``on``."""
    grid = sd.RadialGrid(CELL, cells=20, dim=2)
    free, bound = sd.Laplacian(grid, DIFFUSIVITY, sd.Neumann(0)), sd.Laplacian(grid, diffusivity=0)
    share = on / (on + OFF)  # of the protein that is bound
    solution = sd.solve(
        sd.Species({"free": free, "bound": bound}),
        [lambda x: (x[0] > SPOT) * (1 - share), lambda x: (x[0] > SPOT) * share],
        alpha=ALPHA,
        t_end=TIMES[-1],
        nonlinearity=sd.Linear([[-on, OFF], [on, -OFF]]),
        observers=[sd.Average(lambda x: x[0] < SPOT, at=TIMES)],
        space_rtol=1e-5,
    )
    return solution.series["average"].values.sum(axis=1)


if __name__ == "__main__":
    import matplotlib.pyplot as plt
    from pictures import save

    figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
    for on in (0, 0.2, 2):
        ax.semilogx(TIMES, recovery(on), label=f"binding rate {on}")
    ax.set(xlabel="t", ylabel="fluorescence of the spot")
    ax.legend()
    save(figure, "frap.png")
