"""Release of a drug from a sphere, through a coating in which it moves a hundred times slower."""

import numpy as np

import subdiff as sd

CORE, COATING = 0.8, 0.01
TIMES = np.geomspace(1e-2, 1e3, 51)


def release(alpha):
    """Return the solution and the fraction released."""
    grid = sd.RadialGrid(radius=1.0, cells=20, dim=3)
    operator = sd.Laplacian(grid, diffusivity=lambda x: np.where(x[0] < CORE, 1.0, COATING))
    solution = sd.solve(
        operator,
        lambda x: x[0] < CORE,
        alpha=alpha,
        t_end=1e3,
        save_at=[0.1, 1, 10, 100],
        observers=[sd.Integral(at=TIMES)],
        space_rtol=1e-5,
    )
    return solution, 1 - solution.series["integral"].values / (4 / 3 * np.pi * CORE**3)


if __name__ == "__main__":
    import matplotlib.pyplot as plt
    from pictures import save

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for alpha in (1.0, 0.8, 0.6):
        solution, released = release(alpha)
        right.semilogx(TIMES, released, label=f"α = {alpha}")
    solution.plot(left).set_title("concentration, α = 0.6")
    left.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    right.set(xlabel="t", title="fraction released")
    right.legend()
    save(figure, "drug_release.png")
