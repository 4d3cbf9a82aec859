"""The fractional Fisher equation D^α u = Δu + u (1 - u): a colony spreads from two seeds."""

import numpy as np

import subdiff as sd


def seeds(x):
    return np.exp(-((x[0] - 14) ** 2) - (x[1] - 15) ** 2) + np.exp(
        -((x[0] - 27) ** 2) - (x[1] - 25) ** 2
    )


def simulate(steps=400):
    grid = sd.Grid([(0, 40), (0, 40)], cells=128)
    stepper = sd.Stepper(
        mesh=sd.GradedMesh(t_end=10.0, steps=steps, grading=2.0),
        caputo=sd.FastL1(alpha=0.7),
        operator=sd.Laplacian(grid),
        nonlinearity=sd.Fisher(),
    )
    return stepper.run(seeds, save_at=[0.5, 4.0, 10.0])


if __name__ == "__main__":
    import matplotlib.pyplot as plt
    from pictures import save

    solution = simulate()
    print(solution)
    figure, axes = plt.subplots(1, 3, figsize=(10.5, 2.9), layout="constrained")
    for ax, t in zip(axes, solution.t, strict=True):
        solution.plot(ax, t=t, vmin=0, vmax=1)
    save(figure, "fisher.png")
