"""Reducing the coupled linear system of several stages to shifted systems."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from subdiff._loop.equation.equation import Jacobian
from subdiff._loop.equation.step import combine
from subdiff._loop.equation.systems import OF_INCREMENT, LinearSystems
from subdiff._types import Array, Vector
from subdiff.failures import ConvergenceError
from subdiff.space.discrete.discretization import Discretization

_GRID = 2.0**-44  # W is rounded to this share of its size, so that steps of one shape are known
_USUAL_CONDITION = 1e3  # of the eigenvectors, for which the digits asked of solves are meant
_ATTAINABLE = 1e-12  # the least relative error that is asked of a solve
_DIRECT = 1e-6  # an inverse with less error than this is as good as solves are
_CLOSE = 0.01  # and one with less than this gains digits enough without mixing
_BATCH_DIGITS = 1e-4  # that an iteration asks of each application
_NEGLECTED = 0.2  # about the error of taking the W of different orders to share eigenvectors


class _Modes(NamedTuple):
    """W = back · blocks · into, with a row for each real eigenvalue and two for each pair."""

    values: Vector  # of a pair, the one above the real axis; by increasing modulus
    left: Vector  # the eigenvectors of these values, as rows and as columns
    right: Vector
    into: Array
    back: Array
    condition: float  # by how much the eigenvectors magnify errors, beyond what degree 7's do


@lru_cache(maxsize=16)
def _modes(entries: bytes, stages: int) -> _Modes:
    values, vectors = np.linalg.eig(np.frombuffer(entries).reshape(stages, stages))
    kept = [k for k in np.argsort(np.abs(values)).tolist() if values[k].imag >= 0]
    values, left, right = (
        values[kept].astype(complex),
        np.linalg.inv(vectors)[kept],
        vectors[:, kept],
    )
    columns = []
    for value, column in zip(values.tolist(), right.T, strict=True):
        columns += [2 * column.real, -2 * column.imag] if value.imag else [column.real]
    # Half of the complex inverse would undo this only to a rounding times the condition squared.
    back = np.column_stack(columns)
    condition = max(float(np.abs(left).max() * np.abs(right).max()) / _USUAL_CONDITION, 1.0)
    return _Modes(values, left, right, np.linalg.inv(back), back, condition)


class Inverse(NamedTuple):
    """Gives corrections for residuals; ``error`` is as in `BatchInverse`, or None for solves."""

    apply: Callable[[Array], Array]
    error: float | None


class Stages(ABC):
    """A way to solve the linearized equations of all the stages."""

    shared: bool  # whether all stages must have the same Jacobian
    exact: bool  # whether one solve would do for a linear problem
    approximate = False  # whether the solver has given a mere approximation of its inverse
    least_shift: float | Array

    def __init__(self, systems: LinearSystems, space: Discretization) -> None:
        self._systems, self._space = systems, space

    def expected_sizes(self, sizes: Array, residuals: Array) -> Array:
        """Return how large each species is, or is about to be."""
        shifts = np.ravel(self.least_shift)
        return np.maximum(
            sizes, self._space.max_norms(residuals) / np.where(shifts, shifts, np.inf)
        )

    def note_sizes(self, sizes: Array) -> None:
        """Tell the solver the size of each species; one that has none yet gets the largest."""
        self._systems.scales = np.where(sizes > 0, sizes, sizes.max() or 1.0)

    @abstractmethod
    def solves(self, used: list[Jacobian], atol: float, rtol: float) -> Callable[[Array], Array]:
        """Return the map from the residuals of the stages to their corrections, by solving."""

    def inverse(self, used: list[Jacobian], atol: float, rtol: float) -> Inverse:
        """Return the cheapest such map that an iteration can use."""
        return Inverse(self.solves(used, atol, rtol), None)

    def close_inverse(self, jacobian: Jacobian) -> Callable[[Array], Array] | None:
        """Return such a map that is cheap and yet gains digits at every call, if there is one."""
        return None


class Decoupled(Stages):
    """In the eigenvectors of W the stages decouple; of a conjugate pair, one is enough.

    The W of different orders are nearly powers of one matrix, so those of their mean serve them all
    well enough for an iteration. With ``at_once``, the solver is asked for one approximate inverse
    of all the systems; if it has none, it solves each.
    """

    shared = True

    def __init__(
        self, weights: Array, systems: LinearSystems, space: Discretization, at_once: bool
    ) -> None:
        super().__init__(systems, space)
        self._weights, self._at_once, self.exact = weights, at_once, weights.ndim == 2
        sizes = np.abs(weights).max(axis=(-2, -1), keepdims=True)
        if not np.isfinite(sizes).all():
            raise ConvergenceError("the step is so short that its weights overflow.")
        if self.exact:
            shape = weights / sizes
        else:
            moving = sizes.ravel() > 0
            shapes = weights[moving] / sizes[moving]
            shape = shapes.mean(axis=0)
            self.exact = not moving.all() and bool(np.abs(shapes - shape).max() < _GRID)
        self._modes = modes = _modes((np.rint(shape / _GRID) * _GRID + 0.0).tobytes(), len(shape))
        self._shifts: list[complex | Array]
        if weights.ndim == 2:
            values = (sizes.item() * modes.values).tolist()
            self._shifts = [value if value.imag else value.real for value in values]
            self.least_shift = abs(values[0])
        else:
            each = np.einsum("ki,sij,jk->ks", modes.left, weights, modes.right)
            pairs = zip(modes.values, each, strict=True)
            self._shifts = [space.by_species(row if v.imag else row.real) for v, row in pairs]
            self.least_shift = space.by_species(np.abs(each).min(axis=0))

    def _batch(self, jacobian: Jacobian, rtol: float) -> Inverse | None:
        batch = self._systems.batch_inverse(
            self._shifts, jacobian, rtol / self._modes.condition, of_step=True
        )
        if batch is None:
            return None
        into, back = self._modes.into, self._modes.back
        error = batch.error if self.exact else max(batch.error, _NEGLECTED)
        if self._modes.condition > 1:
            error = max(error, _GRID * _USUAL_CONDITION * self._modes.condition)
        return Inverse(lambda left: combine(back, batch.apply(combine(into, left))), error)

    def inverse(self, used: list[Jacobian], atol: float, rtol: float) -> Inverse:
        if self._at_once and (found := self._batch(used[0], _BATCH_DIGITS)):
            self.approximate |= (found.error or 0.0) > _DIRECT
            return found
        if not self.exact:  # solvers have never been promised a complex shift for each species
            raise ConvergenceError("the stages of different orders do not decouple.")
        return super().inverse(used, atol, rtol)

    def close_inverse(self, jacobian: Jacobian) -> Callable[[Array], Array] | None:
        found = self._batch(jacobian, OF_INCREMENT) if self._at_once else None
        return found.apply if found and (found.error or 0.0) < _CLOSE else None

    def solves(self, used: list[Jacobian], atol: float, rtol: float) -> Callable[[Array], Array]:
        if not self.exact:
            return Sweep(self._weights, self._systems, self._space).solves(used, atol, rtol)
        modes = self._modes
        atol, rtol = atol / modes.condition, max(rtol / modes.condition, min(rtol, _ATTAINABLE))

        def solve(left: Array) -> Array:
            rows, start = combine(modes.into, left), 0
            for k, shift in enumerate(self._shifts):
                if np.iscomplexobj(shift):
                    z = self._systems.solve(
                        shift, used[0], rows[start] + 1j * rows[start + 1], atol, rtol, k
                    )
                    rows[start], rows[start + 1], start = z.real, z.imag, start + 2
                else:
                    rows[start] = self._systems.solve(shift, used[0], rows[start], atol, rtol, k)
                    start += 1
            return combine(modes.back, rows)

        return solve


class Sweep(Stages):
    """Forward substitution with L from W = L U, where U has a unit diagonal.

    For one stage that is exact. For more, Newton's iteration makes up for U, at a rate that
    stiffness does not harm. It is slow, but sure: each stage has its own Jacobian, and each species
    its own W.
    """

    shared = False

    def __init__(self, weights: Array, systems: LinearSystems, space: Discretization) -> None:
        super().__init__(systems, space)
        stages = weights.shape[-1]
        self.exact = stages == 1
        lower = weights.copy()
        for k in range(stages - 1):
            pivots = lower[..., k : k + 1, k : k + 1]  # zero for an algebraic species
            ratios = lower[..., k : k + 1, k + 1 :] / np.where(pivots, pivots, 1.0)
            lower[..., k + 1 :] -= lower[..., k : k + 1] * ratios
        self._lower = lower
        self._shifts = [as_shift(lower[..., k, k], space) for k in range(stages)]
        self.least_shift = as_shift(lower.diagonal(axis1=-2, axis2=-1).min(axis=-1), space)

    def solves(self, used: list[Jacobian], atol: float, rtol: float) -> Callable[[Array], Array]:
        def solve(left: Array) -> Array:
            z = np.empty_like(left)
            for k, shift in enumerate(self._shifts):
                rhs = left[k]
                if k:
                    earlier = combine(self._lower[..., k : k + 1, :k], z[:k])[0]
                    rhs = rhs - self._space.weigh(earlier).real
                    rhs.put(self._space.fixed, 0.0)
                z[k] = self._systems.solve(shift, used[k], rhs, atol, rtol, k)
            return z

        return solve


def as_shift(weight: Array, space: Discretization) -> float | Array:
    """Return one weight as a number, or one per species so that it broadcasts to a field."""
    return weight.item() if weight.size == 1 else space.by_species(weight)
