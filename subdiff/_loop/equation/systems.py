"""Handing the linear systems of a run to its solver."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from subdiff import _checks as check
from subdiff._loop.equation.equation import Jacobian
from subdiff._types import Array, Vector
from subdiff._workspace import Workspace
from subdiff.errors import ArgumentError
from subdiff.solvers.base import BatchInverse, LinearSolver, ShiftedSystem
from subdiff.space.discrete.field_space import FieldSpace

# The error of a linear solve that has the last word, relative to u and to its own solution: as
# small as rounding lets an iteration reach.
OF_FIELD, OF_INCREMENT = 1e-12, 1e-10


class LinearSystems:
    """Solves (M (shift - J) - A) z = rhs, and counts the work."""

    def __init__(self, space: FieldSpace, solver: LinearSolver, work: Workspace) -> None:
        self.space, self._solver, self._work = space, solver, work
        self._several = bool(space.species)
        self.scales: Array | None = None  # of the species, so that solvers are fair to small ones

    def solve(
        self,
        shift: complex | Array,
        jacobian: Jacobian,
        rhs: Vector,
        atol: float,
        rtol: float,
        stage: int = 0,
    ) -> Vector:
        """Return z, with an error of norm ``atol + rtol * ‖z‖`` at the most."""
        work, (values, low, high, transport) = self._work, jacobian
        work.linear_solves += 1
        system = ShiftedSystem(
            transport.operator,
            shift,
            values,
            atol,
            rtol,
            stage,
            (low, high),
            self.scales if self._several else None,
            work,
            transport,
        )
        z = self._solver.solve(system, rhs)
        if getattr(z, "shape", None) != rhs.shape:
            raise ArgumentError(
                f"{type(self._solver).__name__}.solve returned {check.show(z)}; "
                f"it must return a field like rhs, of shape {rhs.shape}."
            )
        return z

    def note_sizes(self, sizes: Array) -> None:
        """Tell the solver the size of each species; one that has none yet gets the largest."""
        self.scales = np.where(sizes > 0, sizes, sizes.max() or 1.0)

    def count(self, *, factorizations: int = 0, solves: int = 0) -> None:
        """Add work that has bypassed the solver."""
        self._work.factorizations += factorizations
        self._work.linear_solves += solves

    def batch_inverse(
        self, shifts: Sequence[complex | Array], jacobian: Jacobian, rtol: float, of_step: bool
    ) -> BatchInverse | None:
        """Return the solver's inverse for the stages of a step, or for several fields of one."""
        work, (values, low, high, transport) = self._work, jacobian
        systems = [
            ShiftedSystem(
                transport.operator,
                shift,
                values,
                0.0,
                rtol,
                k * of_step,
                (low, high),
                self.scales,
                work,
                transport,
            )
            for k, shift in enumerate(shifts)
        ]
        inverse = self._solver.batch_inverse(systems)
        if inverse is None:
            return None

        def apply(rows: Array) -> Array:
            work.linear_solves += len(systems)
            work.linear_iterations += len(systems)
            return inverse.apply(rows)

        return BatchInverse(apply, inverse.error)
