"""Sweep α over a process pool: steppers and solutions can be pickled."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import attrs
import numpy as np

import subdiff as sd

ALPHAS = (0.2, 0.4, 0.6, 0.8, 1.0)


def sweep():
    grid = sd.Grid([(0, np.pi)], cells=200)
    base = sd.Stepper(sd.AdaptiveMesh(t_end=2.0), sd.Collocation(0.5), sd.Laplacian(grid))
    steppers = [attrs.evolve(base, caputo=sd.Collocation(alpha)) for alpha in ALPHAS]
    with ProcessPoolExecutor(2, mp_context=get_context("spawn")) as pool:
        jobs = [pool.submit(stepper.run, np.sin(grid.x[0])) for stepper in steppers]
        return [job.result() for job in jobs]


if __name__ == "__main__":
    for alpha, solution in zip(ALPHAS, sweep(), strict=True):
        print(f"α = {alpha}: max u(2) = {solution.final.max():.5f} in {solution.stats.steps} steps")
