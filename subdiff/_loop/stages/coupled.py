"""Solving the linearized equations of all the stages as one system.

Each stage has its own Jacobian and each species its own W, so this is Newton's method itself. It
needs no eigenvectors of W, which are ill-conditioned at a high degree. It is the fastest way for a
few unknowns, and the last resort for more.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from subdiff._loop.equation.equation import Jacobian
from subdiff._loop.equation.systems import LinearSystems
from subdiff._loop.stages.decoupled import Inverse, Stages
from subdiff._types import Array
from subdiff.failures import ConvergenceError
from subdiff.solvers.base import ShiftedSystem
from subdiff.solvers.direct import SINGULAR, row_scales
from subdiff.space.discrete.discretization import Discretization

DENSE = 320  # unknowns of all stages together, up to which this beats their decoupling
_ROUNDING = 1e-13  # of a solve
_LEAST_OF_MEAN = 0.85  # the least modulus of the eigenvalues of W, over their geometric mean


class Coupled(Stages):
    """Factorises one matrix for all stages: densely at a single node, and else sparsely."""

    shared, exact = False, True

    def __init__(self, weights: Array, systems: LinearSystems, space: Discretization) -> None:
        super().__init__(systems, space)
        self._systems, self._space = systems, space
        self._weights, stages = weights, weights.shape[-1]
        least = np.exp(np.linalg.slogdet(weights)[1] / stages) * _LEAST_OF_MEAN
        self.least_shift = least.item() if weights.ndim == 2 else space.by_species(least)

    def inverse(self, used: list[Jacobian], atol: float, rtol: float) -> Inverse:
        return Inverse(self.solves(used, atol, rtol), _ROUNDING)

    def solves(self, used: list[Jacobian], atol: float, rtol: float) -> Callable[[Array], Array]:
        space = self._space
        self._systems.count(factorizations=1)
        small = space.is_ode and used[0].transport is None and space.count * len(used) <= DENSE
        solve = self._dense(used) if small else self._sparse(used)

        def apply(left: Array) -> Array:
            self._systems.count(solves=1)
            return solve(left.ravel()).reshape(left.shape)

        return apply

    def _dense(self, used: list[Jacobian]) -> Callable[[Array], Array]:
        stages, count = len(used), self._space.count
        matrix = np.zeros((stages, count, stages, count))
        np.einsum("iaja->aij", matrix)[...] = self._weights
        if used[0].values is not None:
            blocks = np.array([jacobian.values for jacobian in used]).reshape(stages, count, count)
            np.einsum("iaib->iab", matrix)[...] -= blocks
        square = matrix.reshape(stages * count, -1)
        rows = row_scales(square, np.resize(self._units(), len(square)))
        factors, pivots, failed = lapack.dgetrf(square * rows[:, None], True)
        if failed:
            raise ConvergenceError(SINGULAR)
        return lambda rhs: lapack.dgetrs(factors, pivots, rows * rhs)[0]

    def _units(self) -> Array:
        """Return the size of each unknown of a stage."""
        scales = np.ones(1) if self._systems.scales is None else self._systems.scales
        return np.repeat(scales, math.prod(self._space.grid.shape))

    def _sparse(self, used: list[Jacobian]) -> Callable[[Array], Array]:
        space, stages = self._space, len(used)
        free = np.ones(math.prod(space.shape))
        free[space.fixed] = 0.0
        mask = sparse.diags_array(free)
        mass = mask if space.mass is None else mask @ space.mass @ mask
        weights = np.broadcast_to(self._weights, (space.count, stages, stages))
        entries, size = sparse.coo_array(mass), len(free)
        values = entries.data[:, None, None] * weights[entries.col // (size // space.count)]
        rows, columns = (
            np.broadcast_to(nodes[:, None, None] + size * stage, values.shape).ravel()
            for nodes, stage in zip(
                (entries.row, entries.col), np.indices((stages, stages)), strict=True
            )
        )
        rest = [
            ShiftedSystem(
                (j.transport or space).operator, 0.0, j.values, _space=j.transport or space
            ).matrix()
            for j in used
        ]
        matrix = sparse.coo_array(
            (values.ravel(), (rows, columns)), (size * stages,) * 2
        ) + sparse.block_diag(rest)
        scales = row_scales(matrix, np.resize(self._units(), size * stages))
        try:
            factors = splu(sparse.csc_array(sparse.diags_array(scales) @ matrix))
        except RuntimeError as error:
            raise ConvergenceError(SINGULAR) from error
        return lambda rhs: factors.solve(scales * rhs)
