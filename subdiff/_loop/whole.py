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

from subdiff._loop.equation import Jacobian
from subdiff._loop.linear import LinearSystems
from subdiff._loop.stages import Inverse, Stages
from subdiff._types import Array
from subdiff.failures import ConvergenceError
from subdiff.solvers.base import ShiftedSystem
from subdiff.solvers.direct import SINGULAR
from subdiff.space.discretization import Discretization

DENSE = 320  # unknowns of all stages together, up to which this beats their decoupling
_ROUNDING = 1e-13  # of a solve
_LEAST_OF_MEAN = 0.85  # the least modulus of the eigenvalues of W, over their geometric mean


class Whole(Stages):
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
        small = space.lone and used[0].transport is None and space.count * len(used) <= DENSE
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
        factors, pivots, failed = lapack.dgetrf(matrix.reshape(stages * count, -1).T, True)
        if failed:
            raise ConvergenceError(SINGULAR)
        return lambda rhs: lapack.dgetrs(factors, pivots, rhs, 1)[0]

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
        try:
            return splu(sparse.csc_array(matrix)).solve
        except RuntimeError as error:
            raise ConvergenceError(SINGULAR) from error
