"""The Fisher equation in 3-D, across ranks: mpiexec -n 2 python examples/distributed_fisher.py."""

import numpy as np

import subdiff as sd
from subdiff.petsc import PetscGrid, PetscLaplacian

grid = PetscGrid([(0, np.pi)] * 3, cells=32)
stepper = sd.Stepper(
    mesh=sd.GradedMesh(t_end=1.0, steps=50, grading=3.0),
    caputo=sd.FastL1(alpha=0.5),
    operator=PetscLaplacian(grid),
    nonlinearity=sd.Fisher(),
    observers=[sd.Probes([(np.pi / 2,) * 3])],
)
solution = stepper.run(lambda x: np.sin(x[0]) * np.sin(x[1]) * np.sin(x[2]))
norm = grid.norm(solution.final)  # global, so every rank calls it
if grid.rank == 0:
    print(solution.stats)
    print(f"at t = 1: centre {solution.series['probes'].values[-1, 0]:.8f}, L2 norm {norm:.8f}")
