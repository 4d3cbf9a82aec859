"""Periodic Allen-Cahn coarsening, D^α u = ε² Δu + u - u³, on fixed and on adaptive steps."""

import numpy as np

import subdiff as sd

ALPHA, WIDTH = 0.7, 0.07


class Energy(sd.Observer):
    """Records ∫ ε²|∇u|²/2 + (1 - u²)²/4 and max|u|."""

    def on_start(self, state):
        self.on_step(state)

    def on_step(self, state):
        u, operator = state.u, state.operator
        state.record(
            "energy", operator.grid.integrate((1 - u**2) ** 2 / 4 - u * operator.apply(u) / 2)
        )
        state.record("peak", np.abs(u).max())


def coarsen(mesh, caputo, cells=128):
    grid = sd.Grid([(0, 2 * np.pi), (0, 2 * np.pi)], cells, periodic=True)
    noise = np.random.default_rng(1).uniform(-0.1, 0.1, grid.shape)
    stepper = sd.Stepper(
        mesh, caputo, sd.Laplacian(grid, WIDTH**2), sd.AllenCahn(), observers=[Energy()]
    )
    return stepper.run(noise, save_at=mesh.t_end * np.array([0.01, 0.1, 1]))


def fixed(t_end=500, cells=128):
    return coarsen(sd.GradedMesh(t_end, steps=8 * t_end, grading=2), sd.FastL1(ALPHA), cells)


def adaptive(t_end=500, cells=128):
    return coarsen(sd.AdaptiveMesh(t_end, rtol=1e-3), sd.Collocation(ALPHA, degree=3), cells)


if __name__ == "__main__":
    import matplotlib.pyplot as plt
    from pictures import save

    runs = {"FastL1, graded": fixed(), "Collocation, adaptive": adaptive()}
    figure, (maps, curves) = plt.subplots(2, 3, figsize=(10.5, 6), layout="constrained")
    for name, solution in runs.items():
        label = f"{name}: {solution.stats.steps} steps"
        solution.series["energy"].plot(curves[0])
        solution.series["peak"].plot(curves[1])
        curves[2].loglog(solution.times[1:], np.diff(solution.times), label=label)
        print(label)
    for ax, t in zip(maps, solution.t, strict=True):
        solution.plot(ax, t=t, cmap="RdBu_r", vmin=-1, vmax=1)
    for ax, name in zip(curves, ("energy", "max |u|", "step"), strict=True):
        ax.set(xscale="log", xlim=(1e-2, 500), xlabel="t", ylabel=name)
    curves[2].set_ylim(1e-3, 100)
    figure.legend(loc="outside lower center", ncols=2)
    save(figure, "coarsening.png")
