"""The default solver."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from importlib.util import find_spec

import attrs
import numpy as np

from subdiff._types import Vector
from subdiff.solvers.base import LinearSolver, ShiftedSystem
from subdiff.solvers.direct import BandedSolver, is_tridiagonal
from subdiff.solvers.krylov import KrylovSolver
from subdiff.solvers.reuse import Multigrid, ReusedLU
from subdiff.solvers.transform import bases, solve_in
from subdiff.space.base import SpatialOperator

logger = logging.getLogger("subdiff")

_LARGEST_LU_IN_3D = 20_000  # unknowns
_BUDGET = 60  # transform iterations that cost about what the general solver does
_PAUSE = 50  # solves before the transform is tried again


@attrs.frozen(slots=False)
class AutoSolver(LinearSolver):
    """The fastest built-in solver that fits the operator; the default.

    That is `BandedSolver` on a line or a radius, and `TransformSolver` on a box with constant
    coefficients. Otherwise, and while f′ varies too much for the transforms, it is `ReusedLU`;
    on large three-dimensional grids `Multigrid`, or without PyAMG a slower Jacobi iteration.
    Under MPI it is `subdiff.petsc.PetscSolver`.
    """

    def check(self, operator: SpatialOperator) -> None:
        """Accept any operator."""

    def solve(self, system: ShiftedSystem, rhs: Vector) -> Vector:
        return system.cache(AutoSolver, lambda: _choose(system.operator)).solve(system, rhs)


def _choose(operator: SpatialOperator) -> LinearSolver:
    solver: LinearSolver
    if isinstance(own := operator._own_solver, LinearSolver):
        solver = own
    elif is_tridiagonal(operator):
        solver = BandedSolver()
    else:
        solver = _TransformFirst(operator) if operator._separable else _general(operator)
    logger.debug("linear systems go to %s", type(solver).__name__)
    return solver


def _general(operator: SpatialOperator) -> LinearSolver:
    if len(operator.grid.x) < 3 or math.prod(operator.shape) <= _LARGEST_LU_IN_3D:
        return ReusedLU()
    if find_spec("pyamg"):
        return Multigrid()
    logger.warning("this large 3-D problem would run faster with the extra subdiff[amg]")
    return KrylovSolver("bicgstab", _jacobi, max_iterations=20_000)


def _jacobi(system: ShiftedSystem) -> Callable[[Vector], Vector]:
    diagonal = system.matrix().diagonal()
    return lambda r: r / diagonal


class _TransformFirst(LinearSolver):
    """Transforms, with the general solver standing in for a while whenever they are slow."""

    def __init__(self, operator: SpatialOperator) -> None:
        self._bases = bases(operator)

    def solve(self, system: ShiftedSystem, rhs: Vector) -> Vector:
        notes = system._workspace.notes
        pause = notes.pop("transform pause", (0,))[0]
        if not pause:
            z = solve_in(self._bases, system, rhs, _BUDGET)
            if z is not None:
                return z
        notes["transform pause"] = np.array([pause - 1.0 if pause else _PAUSE])
        return system.cache(_general, lambda: _general(system.operator)).solve(system, rhs)
