"""SciPy's Krylov methods, with a preconditioner of the user's."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal, get_args

import attrs
import numpy as np
from scipy.sparse import linalg

from subdiff import _checks as check
from subdiff import _fields
from subdiff._types import Array, Vector
from subdiff.errors import ArgumentError
from subdiff.failures import ConvergenceError
from subdiff.solvers.base import LinearSolver, ShiftedSystem
from subdiff.solvers.matrix_free import MatrixFree, attainable
from subdiff.solvers.reuse import ReusedLU

Map = Callable[[Vector], Vector]
Method = Literal["gmres", "lgmres", "gcrotmk", "bicgstab", "cgs", "cg"]
# The true residual may be so many times the one asked for, or as small as rounding lets it be.
_DRIFT, _ATTAINABLE = 1e3, 1e-9
_HELD = 1e12  # times the other rows: such a row would drown their residual in its rounding


@attrs.frozen(slots=False)
class KrylovSolver(LinearSolver):
    """One of the iterative methods of `scipy.sparse.linalg`.

    Parameters
    ----------
    method : str
        ``"gmres"``, ``"lgmres"``, ``"gcrotmk"``, ``"bicgstab"``, ``"cgs"`` or ``"cg"``. The last
        needs a self-adjoint system, so neither advection nor the complex shifts of `Collocation`.
    preconditioner : callable, optional
        Takes a `ShiftedSystem`, and returns a function that applies an approximate inverse of its
        matrix to a flat vector: the ``solve`` of `scipy.sparse.linalg.spilu`, say, or a
        ``LinearOperator``. To reuse work between steps, see `ShiftedSystem.cache`. By default
        there is none, but an operator with no matrix gets that of `AutoSolver`.
    rtol : float
        The residual to reach, relative to the right-hand side.
    max_iterations : int
        SciPy's ``maxiter``.
    """

    method: Method = "gmres"
    preconditioner: Callable[[ShiftedSystem], Callable[[Vector], Vector]] | None = None
    rtol: float = attrs.field(default=1e-11, kw_only=True, converter=_fields.real)
    max_iterations: int = attrs.field(default=2000, kw_only=True, converter=_fields.whole)

    def __attrs_post_init__(self) -> None:
        if self.method not in get_args(Method):
            raise ArgumentError(
                f"method={self.method!r} is unknown; use one of {get_args(Method)}."
            )
        if self.preconditioner is not None:
            check.function("preconditioner", self.preconditioner, "of a ShiftedSystem")
        check.store(
            self,
            rtol=check.tolerance("rtol", self.rtol, check.LEAST_RTOL),
            max_iterations=check.integer("max_iterations", self.max_iterations, 1),
        )

    def solve(self, system: ShiftedSystem, rhs: Vector) -> Vector:
        if self.method == "cg" and np.iscomplexobj(rhs):
            raise ArgumentError(
                'method="cg" cannot take the complex shifts of Collocation; use "gmres".'
            )
        if not rhs.any():
            return np.zeros_like(rhs)
        transport, rtol = system.discretization, self.rtol
        scale = system.cache((KrylovSolver, self.method), lambda: self._row_scale(system))
        held = _held_rows(system) if np.ndim(system.shift) else 1.0
        scale = scale * held
        product = _product(system)
        inverse = self.preconditioner(system) if self.preconditioner else lambda r: held * r
        if not transport.has_matrix:
            rtol = max(rtol, attainable(system))
            if self.preconditioner is None:
                inverse = system.cache(MatrixFree, _probing).preconditioner(system)
            if self.preconditioner is None and self.method != "cg":
                # From the left, it takes the rounding of the fastest modes out of the residual.
                z = self._iterate(lambda z: inverse(product(z)), inverse(rhs.ravel()), None, rtol)
                return z.reshape(rhs.shape)
        z = self._iterate(
            lambda z: scale * product(z), scale * rhs.ravel(), lambda r: inverse(r / scale), rtol
        )
        return z.reshape(rhs.shape)

    def _iterate(self, product: Map, rhs: Vector, inverse: Map | None, rtol: float) -> Vector:
        # Some methods test for breakdown against fixed thresholds, hence the unit right-hand side.
        size, shape = float(np.linalg.norm(rhs)) or 1.0, (rhs.size, rhs.size)
        target = rhs / size
        z, failed = getattr(linalg, self.method)(
            linalg.LinearOperator(shape, product, dtype=rhs.dtype),
            target,
            M=None if inverse is None else linalg.LinearOperator(shape, inverse, dtype=rhs.dtype),
            rtol=rtol,
            atol=0.0,
            maxiter=self.max_iterations,
        )
        # The residual that a method updates can drift away from the true one.
        residual = np.linalg.norm(target - product(z))
        if failed or not residual < max(_DRIFT * rtol, _ATTAINABLE):
            raise ConvergenceError(
                f"{self.method} stopped at a relative residual of {residual:.1e}, above "
                f"rtol={self.rtol:g}. Give a better preconditioner, raise max_iterations, or leave "
                "solver out."
            )
        return np.asarray(size * z)

    def _row_scale(self, system: ShiftedSystem) -> Array | float:
        """Return what makes finite-volume rows symmetric, as CG needs: the volumes."""
        operator = system.operator
        if self.method != "cg" or system.discretization.mass is not None:
            return 1.0
        capacities = operator.capacity_field()
        weights = operator.grid.weights * (1.0 if capacities is None else capacities)
        return np.broadcast_to(weights / weights.max(), operator.shape).ravel()


def _product(system: ShiftedSystem) -> Map:
    """Return the product of a system with a flat vector, which counts as an iteration."""
    matrix = system.matrix() if system.discretization.has_matrix else None

    def product(z: Vector) -> Vector:
        system.count(iterations=1)
        if matrix is None:
            return system.apply(z.reshape(system.operator.shape)).ravel()
        return np.asarray(matrix @ z)

    return product


def _probing() -> MatrixFree:
    return MatrixFree(lambda transport: ReusedLU())


def _held_rows(system: ShiftedSystem) -> Array:
    """Return weights that scale down the rows of species that a huge shift holds in place."""
    sizes = np.abs(system.shift) + system.discretization.stiffness
    least = sizes.min() or 1.0
    held = sizes > _HELD * least
    return np.broadcast_to(least / np.where(held, sizes, least), system.operator.shape).ravel()
