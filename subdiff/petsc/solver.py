"""Linear solves on PETSc's KSP."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import attrs
import numpy as np

from subdiff._checks import TINY
from subdiff._types import Array, Vector
from subdiff.failures import ConvergenceError
from subdiff.petsc.grid import PetscGrid
from subdiff.petsc.library import PETSc, check_indices
from subdiff.petsc.multigrid import Hierarchy
from subdiff.petsc.options import blamed_on_options, configure, defaults
from subdiff.solvers.base import LinearSolver, ShiftedSystem, misfit
from subdiff.space.operators.base import SpatialOperator

_DRIFT = 2.5  # the factor by which the shift may move before the preconditioner is renewed
_MOST_ITERATIONS = 1000  # multigrid needs about ten; this leaves room for Jacobi
_FEW_ITERATIONS = 15  # twice so many are no reason to renew, however few a fresh one took
_REASONS = PETSc.KSP.ConvergedReason


@runtime_checkable
class _Assembling(Protocol):
    """What the solver needs of `PetscLaplacian`, which imports it."""

    @property
    def grid(self) -> PetscGrid: ...

    def diagonal(self) -> Array: ...

    def couplings(self, row_scales: Array) -> object: ...


@attrs.frozen(slots=False)
class PetscSolver(LinearSolver):
    """GMRES with a multigrid preconditioner that is kept over steps; the default under MPI.

    The multigrid is geometric as far as the cell counts can be halved, and algebraic from there.
    PETSc's options database overrides all of it, from the command line, ``PETSC_OPTIONS`` or
    ``PETSc.Options()``. Complex shifts are solved as real systems of twice the size, with the same
    preconditioner, by a KSP whose options have ``complex_`` after the prefix.
    Every solve is tested for convergence, so GMRES stands in for ``preonly`` and ``richardson``.

    Parameters
    ----------
    prefix : str
        The prefix of this solver's options.
    """

    prefix: str = ""

    def check(self, operator: SpatialOperator) -> None:
        self._fitting(operator)

    def _fitting(self, operator: SpatialOperator) -> _Assembling:
        on_ranks = isinstance(operator.grid, PetscGrid)
        if not (on_ranks and isinstance(operator, _Assembling)):
            raise misfit(self, operator, "a PetscLaplacian")
        return operator

    def solve(self, system: ShiftedSystem, rhs: Vector) -> Vector:
        engine = system.cache(
            self, lambda: _Engine(self._fitting(system.operator), self.prefix, system)
        )
        return engine.solve(system, rhs)


def _solves(ksp: Any, b: Any, x: Any) -> bool:
    """Apply PETSc's default test, which is on the preconditioned residual."""
    residual, image = b.duplicate(), b.duplicate()
    ksp.getOperators()[0].mult(x, residual)
    residual.axpy(-1.0, b)
    norms = []
    for vector in (residual, b):
        ksp.getPC().apply(vector, image)
        norms.append(image.norm())
    residual.destroy()
    image.destroy()
    rtol, atol = ksp.getTolerances()[:2]
    return bool(norms[0] <= max(rtol * norms[1], atol))


class _Engine:
    """The matrices and solvers of one run. Rows are scaled by their volumes, for symmetry."""

    def __init__(self, operator: _Assembling, prefix: str, system: ShiftedSystem) -> None:
        grid = operator.grid
        self._at_end = system.at_end
        self._fixed = np.flatnonzero(~system.discretization.free)
        self._prefix, self._comm = prefix, grid.communicator
        self._scale = grid.weights / np.prod(grid.spacing)
        self._diagonal = -self._scale * operator.diagonal()
        self._matrix = self._own(operator.couplings(self._scale))
        self._x, self._b = map(self._own, self._matrix.createVecs())
        self._ksp = self._new_ksp(prefix)
        # Fixed nodes are cut loose, and keep a diagonal like that of their neighbours.
        self._scale.put(self._fixed, 0.0)
        self._diagonal.put(self._fixed, np.abs(self._diagonal.take(self._fixed)) + 1.0)
        self._set_diagonal(0.0)
        with blamed_on_options():
            self._levels = Hierarchy(self._comm.da, self._matrix, self._ksp, self._own)
        self._pair: _Pair | None = None
        self._shift = 0.0  # that of the preconditioner
        self._fresh_iterations = 0

    def _own(self, thing: Any) -> Any:
        """Destroy a PETSc object when the run ends, which all ranks do together."""
        self._at_end(thing.destroy)
        return thing

    def _new_ksp(self, prefix: str) -> Any:
        ksp = self._own(PETSc.KSP().create(self._matrix.getComm()))
        ksp.setOptionsPrefix(prefix or None)
        ksp.setTolerances(max_it=_MOST_ITERATIONS)
        return ksp

    def _set_diagonal(self, pointwise: Array | float) -> None:
        self._b.setArray((self._diagonal + self._scale * pointwise).ravel())
        self._matrix.setDiagonal(self._b)

    def solve(self, system: ShiftedSystem, rhs: Vector) -> Vector:
        shift = complex(np.ravel(system.shift)[0])
        jacobian = 0.0 if system.jacobian is None else system.jacobian
        self._comm.synchronize()
        self._set_diagonal(shift.real - jacobian)
        target = shift.real + abs(shift.imag)
        for renew in (not self._shift / _DRIFT < target < self._shift * _DRIFT, True):
            if renew:
                # Where f′ outweighs the shift, multigrid could meet an indefinite matrix.
                self._levels.renew(self._scale * np.maximum(target - jacobian, target / 2))
                with blamed_on_options(), defaults(self._prefix, self._levels.options):
                    if not self._fresh_iterations:
                        configure(self._ksp)
                    self._ksp.setUp()
                    self._ksp.setUpOnBlocks()
                self._shift = target
                system.count(factorizations=1)
            ksp, z = (
                self._complex(system, rhs, shift.imag) if shift.imag else self._real(system, rhs)
            )
            iterations, reason = ksp.getIterationNumber(), ksp.getConvergedReason()
            system.count(iterations=iterations)
            if renew:
                self._fresh_iterations = max(iterations, _FEW_ITERATIONS)
            elif iterations > 2 * self._fresh_iterations:
                self._shift = 0.0
            if reason > 0:
                z.put(self._fixed, 0.0)
                return z
            if renew:
                break
        names = {code: name for name, code in vars(_REASONS).items() if name.isupper()}
        raise ConvergenceError(
            f"PETSc's KSP stopped with {names.get(reason, reason)} after {iterations} iterations. "
            "Use shorter steps, or other options, such as -pc_type gamg."
        )

    def _run(self, ksp: Any, system: ShiftedSystem, b: Any, x: Any) -> None:
        database, prefix = PETSc.Options(), ksp.getOptionsPrefix() or ""
        ksp.setTolerances(
            rtol=database.getReal(prefix + "ksp_rtol", system.rtol),
            atol=database.getReal(prefix + "ksp_atol", max(system.atol, TINY)),
        )
        with blamed_on_options():
            ksp.solve(b, x)
        # This reason means that the iterations are used up and nothing was tested.
        if ksp.getConvergedReason() == _REASONS.CONVERGED_ITS and not _solves(ksp, b, x):
            ksp.setConvergedReason(_REASONS.DIVERGED_MAX_IT)

    def _real(self, system: ShiftedSystem, rhs: Vector) -> tuple[Any, Vector]:
        self._b.setArray((self._scale * rhs).ravel())
        self._run(self._ksp, system, self._b, self._x)
        return self._ksp, np.array(self._x.array_r).reshape(rhs.shape)

    def _complex(self, system: ShiftedSystem, rhs: Vector, imaginary: float) -> tuple[Any, Vector]:
        if self._pair is None:
            self._pair = _Pair(self._matrix, self._ksp.getPC())
            self._pair_ksp = self._pair.attach(self._new_ksp(self._prefix + "complex_"), self._own)
        self._pair.coupling = imaginary * self._scale.ravel()
        x, b = self._pair.vectors
        scaled = (self._scale * rhs).ravel()
        b.setArray(np.concatenate([scaled.real, scaled.imag]))
        self._run(self._pair_ksp, system, b, x)
        real, imag = x.array_r.reshape(2, *rhs.shape)
        return self._pair_ksp, real + 1j * imag


class _Pair:
    """The system (S + iB)(x + iy) = f + ig in real form, with B diagonal and positive.

    Its preconditioner is the inverse of [[S, -B], [B, S + 2B]], which takes two solves with S + B,
    here multigrid cycles, and leaves eigenvalues between 1/2 and 1.
    """

    def __init__(self, matrix: Any, pc: Any) -> None:
        self._matrix, self._pc = matrix, pc
        self._in, self._out = matrix.createVecs()
        self.coupling: Array = np.empty(0)

    def attach(self, ksp: Any, own: Callable[[Any], Any]) -> Any:
        """Make a KSP solve this system."""
        sizes = tuple(2 * n for n in self._in.getSizes())
        check_indices(sizes[1], "the unknowns of a complex stage", "use FastL1 or fewer cells")
        shell = own(PETSc.Mat().createPython((sizes, sizes), self, comm=ksp.getComm()))
        shell.setUp()
        self.vectors = [own(vector) for vector in shell.createVecs()]
        ksp.setOperators(shell)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(self)
        with blamed_on_options():
            configure(ksp)
        return ksp

    def _through(self, operation: Any, values: Array) -> Array:
        self._in.setArray(values)
        operation(self._in, self._out)
        return np.array(self._out.array_r)

    def mult(self, shell: Any, source: Any, target: Any) -> None:
        """Apply the matrix; called by PETSc."""
        x, y = source.array_r.reshape(2, -1)
        real = self._through(self._matrix.mult, x) - self.coupling * y
        target.setArray(
            np.concatenate([real, self._through(self._matrix.mult, y) + self.coupling * x])
        )

    def apply(self, shell: Any, source: Any, target: Any) -> None:
        """Apply the preconditioner; called by PETSc."""
        f, g = source.array_r.reshape(2, -1)
        both = self._through(self._pc.apply, f + g)
        y = self._through(self._pc.apply, g - self.coupling * both)
        target.setArray(np.concatenate([both - y, y]))
