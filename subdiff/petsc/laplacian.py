"""The Laplacian on a box that is split over MPI ranks."""

from __future__ import annotations

from functools import cached_property

import attrs
import numpy as np

from subdiff import _checks as check
from subdiff._types import Array, Matrix, SpaceData
from subdiff.errors import ArgumentError
from subdiff.petsc.grid import PetscGrid
from subdiff.petsc.solver import PetscSolver
from subdiff.petsc.stencil import DistributedStencil
from subdiff.solvers.base import LinearSolver
from subdiff.space.data.boundary import Boundary
from subdiff.space.operators.diffusion import Laplacian, stencil_of


@attrs.frozen(slots=False, eq=False, repr=False)
class PetscLaplacian(Laplacian):
    """`subdiff.Laplacian` on a `PetscGrid`, with the same discretisation.

    Parameters
    ----------
    grid : PetscGrid
        The nodes.
    diffusivity, boundary
        As for `subdiff.Laplacian`. Arrays are the rank's own part.
    """

    grid: PetscGrid
    diffusivity: SpaceData = 1.0
    boundary: Boundary | None = None

    def __attrs_post_init__(self) -> None:
        check.instance("grid", self.grid, PetscGrid, "PetscGrid([(0, 1), (0, 1)], cells=64)")
        super().__attrs_post_init__()
        if self.capacity_field() is not None:
            raise ArgumentError(
                "capacity is not supported under MPI; leave it out, or use Laplacian."
            )

    def matrix(self) -> Matrix:
        raise ArgumentError("a PetscLaplacian has no SciPy matrix; use PetscSolver, the default.")

    def apply(self, u: Array) -> Array:
        return self._distributed.apply(u)

    @cached_property
    def _distributed(self) -> DistributedStencil:
        return DistributedStencil(self.grid, stencil_of(self))

    def diagonal(self) -> Array:
        """Return this rank's part of the diagonal of A, as a field."""
        return stencil_of(self).diagonal()

    def couplings(self, row_scales: Array) -> object:
        """Return -A between free nodes as a new ``PETSc.Mat``, with rows scaled by a field.

        Its diagonal is 1, for a solver to set. All ranks must call this, and destroy the result.
        """
        return self._distributed.couplings(row_scales, np.flatnonzero(self.fixed()))

    def default_solver(self) -> LinearSolver:
        """Return the solver that a run uses unless it is given another."""
        return PetscSolver()
