"""Solvers that keep a costly preconditioner over many steps."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import attrs
import numpy as np
from scipy import sparse

from subdiff._extras import needs_extra
from subdiff._overrides import inherits
from subdiff._types import Array, Vector
from subdiff.errors import ArgumentError, held_warnings
from subdiff.failures import ConvergenceError
from subdiff.solvers.base import (
    BatchInverse,
    LinearSolver,
    ShiftedSystem,
    by_parts,
    pointwise,
    ratio,
    require_matrix,
)
from subdiff.solvers.direct import factorize, same_matrix
from subdiff.solvers.iteration import iterate
from subdiff.solvers.kept_factors import KeptFactors
from subdiff.solvers.renewal import Upkeep, jacobian_note, noted_system
from subdiff.space.discrete.discretization import DiscreteOperator
from subdiff.space.grids.structured import StructuredGrid, degree_of, regridded
from subdiff.space.operators.base import SpatialOperator

Preconditioner = Callable[[Vector], Vector]

_DRIFT = 10.0  # the factor by which the shift may move before an old preconditioner is not tried
_BUDGET_LU, _BUDGET_MULTIGRID = 20, 400  # iterations; new factors are exact, a new hierarchy is not
_COARSEST = 300  # unknowns that multigrid solves directly


class _Reusing(LinearSolver):
    """Keeps a preconditioner for each stage until its `Upkeep` is due."""

    def check(self, operator: SpatialOperator) -> None:
        super().check(operator)
        require_matrix(self, operator)

    @abstractmethod
    def _prepare(self, system: ShiftedSystem) -> Preconditioner:
        """Return the preconditioner."""

    @abstractmethod
    def _attempt(
        self, system: ShiftedSystem, rhs: Vector, basis: ShiftedSystem, inverse: Preconditioner
    ) -> Vector | None:
        """Solve with the preconditioner that was made for ``basis``, or give up."""

    def solve(self, system: ShiftedSystem, rhs: Vector) -> Vector:
        notes, name = system.notes, f"{type(self).__name__}/{system.stage}{rhs.dtype.kind}"
        kept: list[tuple[ShiftedSystem, Preconditioner]] = system.cache(name, list)
        upkeep = Upkeep(system, name)
        for renew in (upkeep.is_due(), True):
            if renew:
                kept.clear()
                upkeep.renew()
                notes[f"{name}/shift"] = np.array(system.shift, complex).ravel().view(float)
                notes[f"{name}/jacobian"] = jacobian_note(system)
            if not kept:
                shifts = notes[f"{name}/shift"].view(complex)
                shifts = shifts if np.iscomplexobj(system.shift) else shifts.real
                basis = noted_system(system, shifts, notes[f"{name}/jacobian"])
                kept.append((basis, self._prepare(basis)))
            before = system.count()
            drift = np.abs(ratio(system.shift, kept[0][0].shift))
            near = np.all((drift > 1 / _DRIFT) & (drift < _DRIFT))
            z = self._attempt(system, rhs, *kept[0]) if near else None
            if z is not None:
                upkeep.begin_use()
                upkeep.spend(system.count() - before)
                return z
            if renew:
                break
        raise ConvergenceError(
            f"{type(self).__name__} did not converge. Use shorter steps, or solver=SparseLU()."
        )


def _margin(system: ShiftedSystem, basis: ShiftedSystem) -> float:
    """Allow for the residual understating the error, as far as the shift has fallen."""
    return min(float(np.min(np.abs(ratio(system.shift, basis.shift)))), 1.0) / 2


@attrs.frozen(slots=False)
class ReusedLU(_Reusing):
    """GMRES, preconditioned with the sparse LU of an earlier step. Fits any matrix."""

    def batch_inverse(self, systems: Sequence[ShiftedSystem]) -> BatchInverse | None:
        if not inherits(self, ReusedLU, "solve"):
            return None
        return systems[0].cache(KeptFactors, KeptFactors).inverse(systems)

    def _prepare(self, system: ShiftedSystem) -> Preconditioner:
        return factorize(system)

    def _attempt(
        self, system: ShiftedSystem, rhs: Vector, basis: ShiftedSystem, inverse: Preconditioner
    ) -> Vector | None:
        if same_matrix(system, basis):
            system.count(iterations=1)
            return inverse(rhs)
        transport = system.discretization

        def drift(z: Vector) -> Vector:  # (K - P) z, in which a constant A cancels
            if system.operator is not basis.operator:
                return system.apply(z) - basis.apply(z)
            change = transport.weigh(
                pointwise(system.shift, system.jacobian, z)
                - pointwise(basis.shift, basis.jacobian, z)
            )
            transport.clear_fixed(change)
            return change

        first = inverse(rhs)
        return iterate(
            system, lambda z: z + inverse(drift(z)), first, _BUDGET_LU, _margin(system, basis)
        )


def _of_degree_one(transport: DiscreteOperator) -> tuple[SpatialOperator, Array | float]:
    """Return the operator of degree 1 on the same nodes, and the factor for its right sides."""
    grid = transport.operator.grid
    if isinstance(grid, StructuredGrid) and degree_of(grid) > 1:
        linear = regridded(grid, [axis.closed_nodes() for axis in grid.axes], 1)
        with suppress(ArgumentError), held_warnings():  # a user's operator may have no other form
            return transport.operator.on_grid(linear), grid.weights / linear.weights
    return transport.operator, 1.0


@attrs.frozen(slots=False)
class Multigrid(_Reusing):
    """GMRES, preconditioned with PyAMG's hierarchy of an earlier step. Needs ``subdiff[amg]``.

    It fits any matrix, and is meant for three dimensions, where LU factors are too large. At a
    high degree the hierarchy is that of degree 1 on the same nodes, which keeps iterations level.
    """

    def check(self, operator: SpatialOperator) -> None:
        super().check(operator)
        with needs_extra("amg", "Multigrid"):
            import pyamg  # noqa: F401

    def _prepare(self, system: ShiftedSystem) -> Preconditioner:
        import pyamg

        system.count(factorizations=1)
        # A real, definite stand-in: the modulus of the shift, and the decay of each species alone.
        jacobian = system.jacobian
        if jacobian is not None:
            jacobian = np.minimum(jacobian, 0)
            if count := len(system.operator.species):
                jacobian = np.einsum("ij,ij...->ij...", np.eye(count), jacobian)
        coarse, rows = system.discretization.kept(_of_degree_one)
        stand_in = ShiftedSystem(coarse, np.abs(system.shift), jacobian)
        matrix = sparse.csr_matrix(stand_in.matrix())
        matrix.indices, matrix.indptr = (
            matrix.indices.astype(np.int32),
            matrix.indptr.astype(np.int32),
        )
        cycle = pyamg.ruge_stuben_solver(
            matrix, coarse_solver="splu", max_coarse=_COARSEST
        ).aspreconditioner()
        return partial(by_parts, lambda rhs: cycle((rows * rhs).ravel()).reshape(rhs.shape))

    def _attempt(
        self, system: ShiftedSystem, rhs: Vector, basis: ShiftedSystem, inverse: Preconditioner
    ) -> Vector | None:
        first = inverse(rhs)
        return iterate(
            system,
            lambda z: inverse(system.apply(z)),
            first,
            _BUDGET_MULTIGRID,
            _margin(system, basis) / 2,
        )
