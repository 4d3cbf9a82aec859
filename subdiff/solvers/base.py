"""The abstract linear solver, and the system that it is given."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import TypeVar

import attrs
import numpy as np
from scipy import sparse

from subdiff._types import Array, Vector
from subdiff._workspace import Workspace
from subdiff.errors import ArgumentError
from subdiff.space.base import SpatialOperator

T = TypeVar("T")


@attrs.define(eq=False)
class ShiftedSystem:
    """The matrix M (shift - J) - A, with the rows and columns of the identity at fixed nodes.

    Attributes
    ----------
    operator : SpatialOperator
        The owner of A and M.
    shift : float, complex or array
        The weight of the present step; complex for some stages of `Collocation`. If species differ
        in their order, an array with one entry for each that broadcasts to a field.
    jacobian : array or None
        J = f′: a field, or (species, species, *grid shape); None without a nonlinearity.
    atol, rtol : float
        An error of Euclidean norm ``atol + rtol * ‖solution‖`` is small enough. The solution is a
        correction to a first guess, so an iteration should start from zero.
    """

    operator: SpatialOperator
    shift: complex | Array
    jacobian: Array | None = None
    atol: float = 0.0
    rtol: float = 1e-12
    _workspace: Workspace = attrs.field(factory=Workspace, repr=False, alias="_workspace")
    # Systems in one slot follow each other closely; each stage of a scheme has its own.
    _slot: int = attrs.field(default=0, repr=False, alias="_slot")
    # The least and the greatest of J, if known.
    _range: tuple[float, float] | None = attrs.field(default=None, repr=False, alias="_range")

    def matrix(self) -> sparse.csc_array:
        """Return the matrix, which acts on flattened fields."""
        operator = self.operator
        free, stiffness, mass = self.cache(ShiftedSystem, lambda: _free_parts(operator))
        pointwise = sparse.diags_array(np.broadcast_to(self.shift, operator.shape).ravel())
        if self.jacobian is not None:
            count = max(len(operator.species), 1)
            blocks = [
                [sparse.diags_array(entry) for entry in row]
                for row in self.jacobian.reshape(count, count, -1)
            ]
            pointwise = pointwise - sparse.block_array(blocks)
        return sparse.csc_array(mass @ pointwise @ free + stiffness)

    def apply(self, z: Vector) -> Vector:
        """Return the product of the matrix with a field, without assembling it."""
        operator, inner = self.operator, z.copy()
        inner.put(operator._fixed, 0)
        result = operator._weigh(self._pointwise(inner)) - by_parts(operator.apply, inner)
        result.put(operator._fixed, z.take(operator._fixed))
        return result

    def cache(self, key: Hashable, build: Callable[[], T]) -> T:
        """Return what ``build()`` gave the first time that this key was used in this run.

        A solver keeps factorisations and the like here, and so stays reusable itself.
        """
        return self._workspace.get(key, build)

    def count(self, *, iterations: int = 0, factorizations: int = 0) -> None:
        """Add to the work counters of the run."""
        self._workspace.linear_iterations += iterations
        self._workspace.factorizations += factorizations

    def _pointwise(self, z: Vector) -> Vector:
        """Return (shift - J) z."""
        return pointwise(self.shift, self.jacobian, z)


def pointwise(shift: complex | Array, jacobian: Array | None, z: Vector) -> Vector:
    """Return (shift - J) z as a new field."""
    if jacobian is None:
        return shift * z
    if jacobian.ndim == z.ndim:
        return (shift - jacobian) * z
    return shift * z - times_jacobian(jacobian, z)


def times_jacobian(jacobian: Array, z: Vector) -> Vector:
    """Return J z, for one species or several."""
    return jacobian * z if jacobian.ndim == z.ndim else np.einsum("ij...,j...->i...", jacobian, z)


def by_parts(function: Callable[[Array], Array], z: Vector) -> Vector:
    """Apply a real linear map to a field that may be complex."""
    if z.dtype.kind != "c":
        return function(z.real)
    result = np.empty(z.shape, np.complex128)
    result.real, result.imag = function(z.real.copy()), function(z.imag.copy())
    return result


def _free_parts(operator: SpatialOperator) -> tuple[sparse.csr_array, ...]:
    keep = np.ones(math.prod(operator.shape))
    keep[operator._fixed] = 0
    free = sparse.diags_array(keep, format="csr")
    stiffness = sparse.diags_array(1 - keep, format="csr") - free @ operator._matrix @ free
    return free, stiffness, free if operator._mass is None else free @ operator._mass


class LinearSolver(ABC):
    """A way to solve the linear systems of a step. Subclasses give `solve`.

    Examples
    --------
    >>> from scipy.sparse.linalg import spsolve
    >>> class Plain(sd.LinearSolver):
    ...     def solve(self, system, rhs):
    ...         return spsolve(system.matrix(), rhs.ravel()).reshape(rhs.shape)
    """

    @abstractmethod
    def solve(self, system: ShiftedSystem, rhs: Vector) -> Vector:
        """Return the field z with (M (shift - J) - A) z = rhs, or raise `ConvergenceError`.

        ``rhs`` is zero at the fixed nodes, and complex if the shift is.
        """

    def check(self, operator: SpatialOperator) -> None:
        """Raise `ArgumentError` if this solver does not fit the operator; called before any step.

        The default refuses only an operator that is split over MPI ranks.
        """
        if operator.grid._team.distributed:
            raise self._misfit(operator, "a serial operator")

    def _misfit(self, operator: SpatialOperator, needs: str) -> ArgumentError:
        return ArgumentError(
            f"solver={type(self).__name__} does not fit this {type(operator).__name__}: it needs "
            f"{needs}. Leave solver out, and the fastest that fits is chosen."
        )
