"""Runs across MPI ranks, on PETSc.

Every rank runs the same script. Fields, ``grid.x`` and ``grid.shape`` are the rank's own part;
norms, integrals and time series are global.
"""

from subdiff.petsc.grid import PetscGrid
from subdiff.petsc.laplacian import PetscLaplacian
from subdiff.petsc.solver import PetscSolver

__all__ = ["PetscGrid", "PetscLaplacian", "PetscSolver"]
