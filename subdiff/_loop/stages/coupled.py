"""Solving the linearized equations of all the stages as one system.

Each stage has its own Jacobian and each species its own W, so this is Newton's method itself. It
needs no eigenvectors of W, which are ill-conditioned at a high degree. It is the fastest way for a
few unknowns, and the last resort for more.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from subdiff._loop.equation.equation import Jacobian
from subdiff._loop.equation.systems import LinearSystems
from subdiff._loop.stages.base import Correction, Inverse, StageMethod
from subdiff._precision import OF_PRODUCTS
from subdiff._types import Array
from subdiff.failures import ConvergenceError
from subdiff.solvers.base import ShiftedSystem
from subdiff.solvers.direct import SINGULAR
from subdiff.solvers.scaling import row_scales

DENSE = 320  # unknowns of all stages together, up to which this beats their decoupling
_LEAST_OF_MEAN = 0.85  # the least modulus of the eigenvalues of W, over their geometric mean


class Coupled(StageMethod):
    """Factorises one matrix for all stages: densely at a single node, and else sparsely."""

    shared, exact = False, True

    def __init__(self, weights: Array, systems: LinearSystems) -> None:
        super().__init__(weights, systems)
        space = self.space
        stages = weights.shape[-1]
        least = np.exp(np.linalg.slogdet(weights)[1] / stages) * _LEAST_OF_MEAN
        self.least_shift = least.item() if weights.ndim == 2 else space.by_species(least)

    def inverse(self, jacobians: Sequence[Jacobian], atol: float, rtol: float) -> Inverse:
        return Inverse(self.solves(jacobians, atol, rtol), OF_PRODUCTS)

    def solves(self, jacobians: Sequence[Jacobian], atol: float, rtol: float) -> Correction:
        space = self.space
        self.systems.count(factorizations=1)
        small = jacobians[0].transport.is_still and space.count * len(jacobians) <= DENSE
        solve = self._dense(jacobians) if small else self._sparse(jacobians)

        def apply(residuals: Array) -> Array:
            self.systems.count(solves=1)
            return solve(residuals.ravel()).reshape(residuals.shape)

        return apply

    def _dense(self, jacobians: Sequence[Jacobian]) -> Correction:
        stages, count = len(jacobians), self.space.count
        matrix = np.zeros((stages, count, stages, count))
        np.einsum("iaja->aij", matrix)[...] = self.weights
        if jacobians[0].values is not None:
            blocks = np.array([jacobian.values for jacobian in jacobians]).reshape(
                stages, count, count
            )
            np.einsum("iaib->iab", matrix)[...] -= blocks
        square = matrix.reshape(stages * count, -1)
        rows = row_scales(square, self._units(stages))
        factors, pivots, failed = lapack.dgetrf(square * rows[:, None], True)
        if failed:
            raise ConvergenceError(SINGULAR)
        return lambda rhs: lapack.dgetrs(factors, pivots, rows * rhs)[0]

    def _units(self, stages: int) -> Array:
        """Return the size of each unknown."""
        units = np.ones((stages, self.space.count, math.prod(self.space.grid.shape)))
        if self.systems.scales is not None:
            units *= self.systems.scales[:, None]
        return units.ravel()

    def _sparse(self, jacobians: Sequence[Jacobian]) -> Correction:
        space, stages = self.space, len(jacobians)
        free = space.dirichlet.free().ravel().astype(float)
        mask = sparse.diags_array(free)
        mass = mask if space.mass is None else mask @ space.mass @ mask
        weights = np.broadcast_to(self.weights, (space.count, stages, stages))
        entries, size = sparse.coo_array(mass), len(free)
        values = entries.data[:, None, None] * weights[entries.col // (size // space.count)]
        rows, columns = (
            np.broadcast_to(nodes[:, None, None] + size * stage, values.shape).ravel()
            for nodes, stage in zip(
                (entries.row, entries.col), np.indices((stages, stages)), strict=True
            )
        )
        rest = [
            ShiftedSystem(j.transport.operator, 0.0, j.values, discretization=j.transport).matrix()
            for j in jacobians
        ]
        matrix = sparse.coo_array(
            (values.ravel(), (rows, columns)), (size * stages,) * 2
        ) + sparse.block_diag(rest)
        scales = row_scales(matrix, self._units(stages))
        try:
            factors = splu(sparse.csc_array(sparse.diags_array(scales) @ matrix))
        except RuntimeError as error:
            raise ConvergenceError(SINGULAR) from error
        return lambda rhs: factors.solve(scales * rhs)
