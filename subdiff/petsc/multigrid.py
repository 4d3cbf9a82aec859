"""The geometric multigrid hierarchy of a DMDA."""

from __future__ import annotations

import sys
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from subdiff._types import Array
from subdiff.errors import ArgumentError
from subdiff.petsc.library import PETSc

_LARGEST_DIRECT = 3000  # unknowns on the coarsest level that every rank factorises
# Unlike Chebyshev's, this smoother keeps no bound on eigenvalues, which a new shift would outdate.
_SMOOTHER = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}


def _coarser_grids(da: Any, levels: int | None) -> list[Any]:
    """Return the DMDA and its halvings, as far as they are wanted and leave each rank nodes."""
    grids = [da]
    while len(grids) < levels if levels else np.prod(grids[-1].getSizes()) > _LARGEST_DIRECT / 8:
        closed = np.array(da.getBoundaryType()) != PETSc.DM.BoundaryType.PERIODIC
        cells = np.array(grids[-1].getSizes()) - closed
        if (cells % 2).any() or (cells < 4 * np.array(da.getProcSizes())).any():
            break
        grids.append(grids[-1].coarsen())
    return grids


def _geometric_grids(da: Any, prefix: str) -> list[Any]:
    """Return the grids that the options ask for; PETSc crashes on levels that were not set up."""
    database, option = PETSc.Options(), prefix + "pc_mg_levels"
    if database.getString(prefix + "pc_type", "mg") != "mg":
        return [da]
    if not database.hasName(option):
        return _coarser_grids(da, None)
    levels = database.getInt(option, 0)
    grids = _coarser_grids(da, max(levels, 1))
    if len(grids) != levels:
        most = len(_coarser_grids(da, sys.maxsize))
        raise ArgumentError(
            f"-{option} is {levels}, but halving these cells on these ranks gives 1 to {most} "
            "levels; ask for one of those, or use -pc_type gamg."
        )
    return grids


class Hierarchy:
    """The matrices that a preconditioner is built on: a fixed part, plus a diagonal that moves.

    The fixed part is coarsened once, by Galerkin products. Redoing those at each renewal would
    keep a third more memory in parallel runs; the diagonal is lumped instead.
    """

    def __init__(self, da: Any, matrix: Any, ksp: Any, own: Callable[[Any], Any]) -> None:
        pc, prefix = ksp.getPC(), ksp.getOptionsPrefix() or ""
        grids = _geometric_grids(da, prefix)
        self._matrices, self._interpolations = [own(matrix.duplicate(copy=True))], []
        for fine, coarse in pairwise(grids):
            interpolation = own(coarse.createInterpolation(fine)[0])
            product = self._matrices[-1].ptap(interpolation)
            self._interpolations.append(interpolation)
            self._matrices.append(own(product.duplicate(copy=True)))
            product.destroy()
        self._diagonals = [own(level.getDiagonal()) for level in self._matrices]
        self._added = [own(diagonal.duplicate()) for diagonal in self._diagonals]
        ksp.setOperators(matrix, self._matrices[0])
        self.options: dict[str, object] = {"pc_type": "gamg", **_SMOOTHER}  # the defaults
        if len(grids) > 1:
            pc.setType("mg")
            pc.setMGLevels(len(grids))
            for level, coarse in enumerate(self._matrices[:0:-1]):  # PETSc counts from the coarsest
                pc.getMGSmoother(level).setOperators(coarse, coarse)
                pc.setMGInterpolation(level + 1, self._interpolations[-1 - level])
            self.options = {"pc_use_amat": "false", **_SMOOTHER}
            if np.prod(grids[-1].getSizes()) > _LARGEST_DIRECT:
                coarsest = {"pc_type": "gamg", **_SMOOTHER}
                self.options |= {f"mg_coarse_{key}": value for key, value in coarsest.items()}

    def renew(self, added: Array) -> None:
        """Make each level its fixed part plus this diagonal."""
        self._added[0].setArray(added.ravel())
        for k, interpolation in enumerate(self._interpolations):
            interpolation.multTranspose(self._added[k], self._added[k + 1])
        for matrix, diagonal, vector in zip(
            self._matrices, self._diagonals, self._added, strict=True
        ):
            vector.axpy(1.0, diagonal)
            matrix.setDiagonal(vector)
