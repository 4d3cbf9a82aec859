"""The default solver for an operator that gives only its products."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import attrs
import numpy as np

from subdiff._precision import EPS, HALF_THE_DIGITS, OF_PRODUCTS
from subdiff._types import Vector
from subdiff.failures import ConvergenceError
from subdiff.solvers.base import (
    BatchInverse,
    LinearSolver,
    ShiftedSystem,
    in_complex_form,
    least_shift,
)
from subdiff.solvers.iteration import iterate
from subdiff.space.discrete.discretization import DiscreteOperator
from subdiff.space.discrete.probing import all_entries, is_small, sparse_entries
from subdiff.space.discrete.waves import Spectrum, exact_spectra, near_spectra
from subdiff.space.operators.nonlinear import Frozen

_BUDGET = 50  # iterations, beyond which the factors of a small full matrix are cheaper
_LAST_BUDGET = 3000  # where there is nothing else to try
_MARGIN = 0.1  # of the tolerance, as a preconditioned residual may understate the error
_WORST_RATE = 0.5  # up to which the iteration of a step beats GMRES for each of its systems
_BY_ENTRIES = "matrix-free/by entries"  # the note that waves have failed


class MatrixFree(LinearSolver):
    """GMRES, preconditioned in waves; or a solver for the entries, if a few products tell them.

    ``choose`` returns the solver for an operator that has a matrix.
    """

    def __init__(self, choose: Callable[[DiscreteOperator], LinearSolver]) -> None:
        self._choose = choose
        self._tried = np.inf  # the least shift at which a solve has told if waves will do
        self._chosen: LinearSolver | None = None
        self._spectra: list[Spectrum] | None = None

    def _with_entries(
        self, systems: Sequence[ShiftedSystem]
    ) -> tuple[LinearSolver, list[ShiftedSystem]] | None:
        """Return the same systems with a matrix, and their solver, unless waves serve better."""
        transport = systems[0].discretization
        if _BY_ENTRIES not in systems[0].notes and (
            transport.kept(exact_spectra) or transport.kept(sparse_entries) is None
        ):
            return None
        if (found := transport.kept(_assembled)) is None:
            return None
        self._chosen = self._chosen or self._choose(found)
        changes = [attrs.evolve(s, operator=found.operator, discretization=found) for s in systems]
        return self._chosen, changes

    def _inverse(self, system: ShiftedSystem, renew: bool = False) -> _WaveInverse:
        """Return the inverse by waves; those of one linearization serve the next ones too."""
        if self._spectra is None or renew:
            self._spectra = system.discretization.kept(near_spectra)
        return _WaveInverse(self._spectra, system)

    def preconditioner(self, system: ShiftedSystem) -> Callable[[Vector], Vector]:
        """Return an approximate inverse that acts on flat vectors, for `KrylovSolver`."""
        transport, shift = system.discretization, least_shift(system.shift)
        if shift < self._tried / 2 and is_small(transport):
            self._tried = shift
            self.solve(system, np.where(transport.free, transport.scattered, 0 * system.shift))
        if found := self._with_entries([system]):
            solver, (assembled,) = found
            return lambda r: solver.solve(assembled, r.reshape(system.operator.shape)).ravel()
        return self._inverse(system)

    def batch_inverse(self, systems: Sequence[ShiftedSystem]) -> BatchInverse | None:
        if found := self._with_entries(systems):
            return found[0].batch_inverse(found[1])
        if not systems[0].discretization.kept(exact_spectra):
            return None
        inverses = [self._inverse(system) for system in systems]
        rate = max(inverse.rate() for inverse in inverses)
        if not rate < _WORST_RATE:
            return None

        def solve(fields: Vector) -> Vector:
            return np.array([inverse(f) for inverse, f in zip(inverses, fields, strict=True)])

        error = max(rate / (1 - rate), OF_PRODUCTS, *map(attainable, systems))
        return BatchInverse(in_complex_form(systems, solve), error)

    def solve(self, system: ShiftedSystem, rhs: Vector) -> Vector:
        if found := self._with_entries([system]):
            return found[0].solve(found[1][0], rhs)
        system = attrs.evolve(system, rtol=max(system.rtol, attainable(system)))
        replaceable = system.discretization.kept(_is_replaceable)
        z = _gmres(system, rhs, self._inverse(system), _BUDGET if replaceable else _LAST_BUDGET)
        if z is None and system.discretization.kept(all_entries) is not None:
            system.notes[_BY_ENTRIES] = np.ones(1)
            return self.solve(system, rhs)
        if z is None and replaceable:
            z = _gmres(system, rhs, self._inverse(system, renew=True), _LAST_BUDGET)
        if z is None:
            raise ConvergenceError(
                f"GMRES did not converge in {_LAST_BUDGET} iterations for this "
                f"{type(system.operator).__name__}, which has no matrix. Give it matrix(), or use "
                "a KrylovSolver with a preconditioner of your own."
            )
        return z


def attainable(system: ShiftedSystem) -> float:
    """Return the relative error that the rounding of products leaves in any solution."""
    return min(EPS * system.discretization.stiffness / least_shift(system.shift), HALF_THE_DIGITS)


def _is_replaceable(transport: DiscreteOperator) -> bool:
    """Tell whether there is anything else to try if the waves fail."""
    return not transport.lasting or is_small(transport)


def _assembled(transport: DiscreteOperator) -> DiscreteOperator | None:
    matrix = transport.kept(all_entries)
    return None if matrix is None else DiscreteOperator(Frozen(transport.operator, matrix))


def _gmres(system: ShiftedSystem, rhs: Vector, inverse: _WaveInverse, budget: int) -> Vector | None:
    return iterate(system, lambda z: inverse(system.apply(z)), inverse(rhs), budget, _MARGIN)


class _WaveInverse:
    """The inverse of a system with A replaced by its spectra, and f′ by its mean.

    Species that share their waves are coupled mode by mode.
    """

    def __init__(self, spectra: list[Spectrum], system: ShiftedSystem) -> None:
        self._waves = [spectrum.waves for spectrum in spectra]
        self._transport, count = system.discretization, len(spectra)
        self._shape = count, *system.operator.grid.shape
        self._real = not np.iscomplexobj(system.shift)
        jacobian = np.zeros(count**2) if system.jacobian is None else system.jacobian
        entries = jacobian.reshape(count, count, -1)
        self._coupled = count > 1 and len(set(self._waves)) == 1
        mean = entries.mean(axis=2) * (1.0 if self._coupled else np.eye(count))
        self._left = np.maximum(entries.max(axis=2) - mean, mean - entries.min(axis=2))
        own = np.diag(np.broadcast_to(np.ravel(system.shift), count)) - mean
        diagonals = [_nonzero(own[i, i] + rates) for i, (_, rates) in enumerate(spectra)]
        self._factors: list[Vector] | Vector = [1 / diagonal for diagonal in diagonals]
        if self._coupled:
            blocks = np.zeros((*diagonals[0].shape, count, count), np.result_type(*diagonals)) + own
            np.einsum("...ii->i...", blocks)[...] = diagonals
            try:
                self._factors = np.moveaxis(np.linalg.inv(blocks), (-2, -1), (0, 1)).copy()
            except np.linalg.LinAlgError:
                self._coupled = False
                self._left = np.full((count, count), np.inf)

    def rate(self) -> float:
        """Return about the rate of the plain iteration, if the spectra are exact."""
        if not np.isfinite(self._left).all():
            return np.inf
        if self._coupled:
            gains = np.abs(self._factors).reshape(*self._left.shape, -1).max(axis=2)
        else:
            gains = np.diag([np.abs(factors).max() for factors in self._factors])
        return float(np.abs(np.linalg.eigvals(gains @ self._left)).max())

    def __call__(self, rhs: Vector) -> Vector:
        transport = self._transport
        if transport.mass is not None:
            rhs = rhs / transport.mass.diagonal().reshape(rhs.shape)
        fields = (rhs.real if self._real else rhs).reshape(self._shape)
        modes = [waves.to_modes(u) for waves, u in zip(self._waves, fields, strict=True)]
        if self._coupled:
            modes = list(np.einsum("ij...,j...->i...", np.asarray(self._factors), np.array(modes)))
        else:
            modes = [factors * part for factors, part in zip(self._factors, modes, strict=True)]
        z = np.array([waves.to_nodes(m) for waves, m in zip(self._waves, modes, strict=True)])
        z = np.ascontiguousarray(z.real if self._real else z).reshape(rhs.shape)
        transport.clear_fixed(z)
        return z


def _nonzero(diagonal: Vector) -> Vector:
    """Give a mode that nothing holds, as of an algebraic species, the least of the other rates."""
    sizes = np.abs(diagonal)
    held = sizes > EPS * sizes.max()
    if held.all():
        return diagonal
    return np.where(held, diagonal, sizes[held].min() if held.any() else 1.0)
