"""A stencil whose neighbours may be on other ranks."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from subdiff._types import Array, Indices
from subdiff.petsc.communicator import without_halo
from subdiff.petsc.grid import PetscGrid
from subdiff.petsc.library import PETSc, check_indices
from subdiff.space.grids.axis import cut
from subdiff.space.operators.stencil import Stencil


class DistributedStencil:
    """Applies this rank's part of a stencil, and assembles it for PETSc."""

    def __init__(self, grid: PetscGrid, stencil: Stencil) -> None:
        self._comm, self._stencil = grid.communicator, stencil

    def apply(self, u: Array) -> Array:
        """Return A u."""
        stencil, framed = self._stencil, self._comm.with_halo(u)
        result = stencil.rest * u
        for k in range(u.ndim):
            weights = stencil.lower[k], stencil.upper[k]
            for weight, neighbour in zip(weights, _neighbours(framed, k), strict=True):
                difference = neighbour - u
                difference *= weight
                result += difference
        return result

    def couplings(self, scale: Array, fixed: Indices) -> Any:
        """Return ``scale`` times -A off the diagonal, less the fixed nodes, as a PETSc matrix."""
        comm, stencil, ours = self._comm, self._stencil, np.ones(scale.shape)
        ours.put(fixed, 0.0)
        free, numbers = comm.with_halo(ours), comm.framed(comm.da.getLGMap().getIndices())
        columns, values = [numbers[(slice(1, -1),) * free.ndim]], [np.ones(scale.shape)]
        for k in range(free.ndim):
            columns += _neighbours(numbers, k)
            weights = stencil.lower[k], stencil.upper[k]
            for weight, theirs in zip(weights, _neighbours(free, k), strict=True):
                values.append(-scale * weight * theirs * ours)
        rows, width, total = scale.size, len(columns), int(np.prod(comm.da.getSizes()))
        check_indices(rows * width, "the matrix entries of one rank", "use more ranks")
        entries = np.stack(values, axis=-1).ravel(), np.stack(columns, axis=-1).ravel()
        matrix = sparse.csr_array((*entries, np.arange(rows + 1) * width), shape=(rows, total))
        matrix.sum_duplicates()
        csr = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
        comm.synchronize()
        return PETSc.Mat().createAIJ(
            ((rows, total), (rows, total)), csr=csr, comm=comm.da.getComm()
        )


def _neighbours(framed: Array, axis: int) -> tuple[Array, Array]:
    """Return the values at the lower and at the upper neighbour of each of our nodes."""
    line = without_halo(framed, axis)
    return line[cut(axis, None, -2)], line[cut(axis, 2, None)]
